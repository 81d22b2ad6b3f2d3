"""A command's options as the keywords of a model function."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mixedord.errors import FormulaError, ModelError, listing
from mixedord.formula.tokens import NUMBER
from mixedord.options.covariance import fixed, pattern
from mixedord.options.maximize import Maximize
from mixedord.report.options import check_options
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.equations import Equations, find_matrix, numeric_matrix
from mixedord.stata_syntax.names import Names
from mixedord.stata_syntax.spans import Option, Options, Span, full_names, keyword, read_options
from mixedord.stata_syntax.syntax import DISPLAY

Constraints = Mapping[int, str] | Sequence[str] | str

_FLAGS = ("difficult", "nonrtolerance", "noestimate", "dnumerical")
_LOGS = ("log", "trace", "gradient", "showstep", "hessian", "showtolerance")


def display_settings(options: Options) -> dict[str, object]:
    """The defaults of `Fit.summary` that a command asks for."""
    found: dict[str, object] = {"exponentiate": True} if "or" in options else {}
    for name in (*full_names(DISPLAY), "nogroup"):
        if (option := options.get(name)) is None or name == "level":
            continue
        found[name] = option.argument.text or True
        if name == "fvwrap":
            found[name] = option.argument.integer()
        elif name == "fvwrapon":
            found[name] = keyword(option.argument, "word width", "a way to wrap labels")
    check_options(found)
    return found


def model_settings(options: Options, equations: Equations, data: Dataset) -> dict[str, Any]:
    """All that decides which parameters there are, and how the likelihood is computed."""
    found: dict[str, Any] = {
        name: True for name in ("collinear", "waldhet", "probitparam") if name in options
    }
    if equations.het is not None:
        found["het"] = equations.het
    if level := options.get("level"):
        if not 10 <= level.argument.number() <= 99.99:
            raise level.argument.error("level() is a percentage, from 10 to 99.99.")
        found["level"] = level.argument.number() / 100
    if points := options.get("intpoints"):
        found["intpoints"] = points.argument.integer()
    if method := options.get("intmethod"):
        methods = "MVaghermite MCaghermite GHermite LAPlace"
        found["intmethod"] = keyword(method.argument, methods, "an integration method")
    elif equations.crossed and not points:
        found["intmethod"] = "laplace"
    if base := options.get("baseoutcome"):
        found["base"] = base.argument.unquoted()
        if re.fullmatch(f"-?{NUMBER}", base.argument.text):
            found["base"] = code = base.argument.number()
            data.check_code(equations.outcome, code, base.argument, "Give the base's label")
    # The formula's bars already say independent or unstructured.
    covariance = {
        level: [
            s.name if s.matrix is None else (fixed if s.name == "fixed" else pattern)(s.matrix)
            for s in structures
        ]
        for level, structures in equations.structures.items()
        if any(s.name not in ("independent", "unstructured") for s in structures)
    }
    return found | ({"covariance": covariance} if covariance else {})


def maximize_setting(
    options: Options, names: Names, matrices: Mapping[str, object]
) -> Maximize | None:
    found: dict[str, Any] = {name: True for name in (*_FLAGS, *_LOGS) if name in options}
    for first, second in (("log", "nolog"), ("nrtolerance", "nonrtolerance")):
        if first in options and second in options:
            raise options[second].place.error(f"{first} and {second} cannot be combined.")
    for name, option in options.items():
        argument = option.argument
        if name in ("tolerance", "ltolerance", "nrtolerance"):
            found[name] = argument.number()
        elif name == "iterate":
            found[name] = argument.integer()
        elif name == "technique":
            found[name] = argument.text
        elif name == "startvalues":
            if suboptions := argument.partition(",")[1]:
                raise suboptions.error("The suboptions of startvalues() are not offered.")
            found[name] = keyword(argument, "Zero CONstantonly FIXedonly iv", "a way to start")
        elif name == "startgrid":
            found[name] = _grid(argument, names) if argument else True
        elif name == "from":
            found["start"] = _start(argument, names, matrices)
    return Maximize(**found) if found else None


def _grid(span: Span, names: Names) -> list[float] | dict[str, list[float]]:
    """A numlist, or effects such as _cons[school], each with a numlist or the usual three."""
    marks = [word for word in span.words() if re.match(r"[\d.]*[A-Za-z_].*\]\Z", word.flat)]
    if not marks:
        return span.numbers()
    shared = span[: marks[0].start - span.start]
    grid = {}
    for mark, end in zip(marks, [*(mark.start for mark in marks[1:]), span.end], strict=True):
        if not (found := names.variances("var", mark)):
            raise mark.error(f"{mark.text} is not a random effect, such as _cons[school].")
        values = span[mark.end - span.start : end - span.start] or shared
        grid[found[0].name] = values.numbers() if values else [0.1, 1.0, 10.0]
    return grid


def _start(span: Span, names: Names, matrices: Mapping[str, object]) -> dict[str, float]:
    """from(): a matrix, name = value pairs, or with `copy` a list of values in our order."""
    body, more = span.partition(",")
    options = read_options(more, "skip copy", "from()")
    pairs: list[tuple[Span, float]] = []
    values: list[float] = []
    for item in body.split(r"(?<![\s=])\s+(?![\s=])"):
        name, value = item.partition("=")
        if value is not None:
            pairs.append((name, value.number()))
        elif re.fullmatch(f"[-+]?{NUMBER}", item.text):
            values.append(item.number())
        elif isinstance(given := getattr(m := find_matrix(item, matrices), "params", m), Mapping):
            if "copy" in options:
                values += given.values()
            else:
                pairs += [(Span(str(k), 0, len(str(k))), v) for k, v in given.items()]
        else:
            values += numeric_matrix(item, matrices).ravel().tolist()
    if values:
        if "copy" not in options or pairs or len(values) != len(names.ours):
            raise span.error(
                f"Values without names need the option copy, and one for each of the "
                f"{len(names.ours)} parameters: {listing(names.ours, 30)}."
            )
        return dict(zip(names.ours, values, strict=True))
    start = {}
    for name, number in pairs:
        try:
            start[names.find(name)] = number
        except FormulaError:
            if "skip" not in options:
                raise
    return start


def constraint_settings(
    option: Option, defined: Constraints | None, names: Names, matrices: Mapping[str, object]
) -> list[str]:
    """The numbered constraints that a command picks, or the rows of a matrix [R, r]."""
    argument = option.argument
    if re.fullmatch(r"[A-Za-z_]\w*", argument.text):
        matrix = numeric_matrix(argument, matrices)
        if matrix.shape[1] != len(names.ours) + 1 or not np.isfinite(matrix).all():
            raise ModelError(
                f"Matrix {argument.text!r} needs a finite column for each of "
                f"{listing(names.ours, 30)}, and a last one for the right-hand side."
            )
        return [
            " + ".join(f"{w!r}*{name}" for w, name in zip(row, names.ours, strict=False) if w)
            + f" = {row[-1]!r}"
            for row in matrix.tolist()
        ]
    if isinstance(defined, str):
        defined = [defined]
    if isinstance(defined, Sequence):
        defined = dict(enumerate(defined, 1))
    if defined is not None and not isinstance(defined, Mapping):
        raise ModelError("constraints= takes definitions by number, such as {1: 'x1 = x2'}.")
    texts = []
    # Here, unlike in other lists, 1-3 is a range too.
    ranges = Span(re.sub(r"(?<=\d)-(?=\d)", "/", argument.command), argument.start, argument.end)
    for number in dict.fromkeys(ranges.integers()):
        if defined is None or number not in defined:
            raise argument.error(
                f"Constraint {number} is not defined. Pass constraints={{{number}: 'x1 = x2'}}."
            )
        texts += names.constraints(defined[number])
    return texts
