"""A command's options as the keywords of a model function."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mixedord.errors import FormulaError, ModelError, listing
from mixedord.formula.tokens import NUMBER
from mixedord.options.maximize import Maximize
from mixedord.report.options import check_options
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.equations import Equations
from mixedord.stata_syntax.names import StataNames
from mixedord.stata_syntax.options import (
    CommandOptions,
    Option,
    as_keywords,
    by_full_name,
    keyword,
    read_options,
)
from mixedord.stata_syntax.spans import Span
from mixedord.stata_syntax.syntax import DISPLAY

Constraints = Mapping[int, str] | Sequence[str] | str | None

_MAXIMIZE = """difficult technique iterate tolerance ltolerance nrtolerance nonrtolerance noestimate
    dnumerical log trace gradient showstep hessian showtolerance"""
_DEFAULT_GRID = [0.1, 1.0, 10.0]  # Stata's, for startgrid()


def display_settings(options: CommandOptions) -> dict[str, object]:
    """The defaults of `Fit.summary` that a command asks for."""
    display: dict[str, object] = {"exponentiate": True} if options.keys() & {"or", "rrr"} else {}
    for name in (*by_full_name(DISPLAY), "nogroup"):
        if name in options and name != "level":
            display[name] = options[name].value
    if wrap := options.get("fvwrapon"):
        display["fvwrapon"] = keyword(wrap.argument, "word width", "a way to wrap labels")
    check_options(display)
    return display


def model_settings(options: CommandOptions, equations: Equations, data: Dataset) -> dict[str, Any]:
    """All that decides which parameters there are, and how the likelihood is computed."""
    settings = as_keywords(options, "collinear waldhet probitparam intpoints")
    if equations.het:
        settings["het"] = equations.het
    if level := options.get("level"):
        if not 10 <= level.value <= 99.99:
            raise level.argument.error("level() is a percentage, from 10 to 99.99.")
        settings["level"] = level.value / 100
    if method := options.get("intmethod"):
        methods = "MVaghermite MCaghermite GHermite LAPlace"
        settings["intmethod"] = keyword(method.argument, methods, "an integration method")
    elif equations.crossed and "intpoints" not in options:
        settings["intmethod"] = "laplace"
    if base := options.get("baseoutcome"):
        settings["base"] = base.argument.unquoted()
        if base.argument.matches(f"-?{NUMBER}"):
            settings["base"] = code = base.argument.number()
            data.check_code(equations.outcome, code, base.argument, "Give the base's label")
    # The formula's bars already say independent or unstructured.
    covariance = {
        level: structures
        for level, structures in equations.structures.items()
        if any(structure not in ("independent", "unstructured") for structure in structures)
    }
    if covariance:
        settings["covariance"] = covariance
    return settings


def maximize_setting(options: CommandOptions, names: StataNames) -> Maximize | None:
    for name in ("log", "nrtolerance"):
        if name in options and f"no{name}" in options:
            raise options[f"no{name}"].place.error(f"{name} and no{name} cannot be combined.")
    settings = as_keywords(options, _MAXIMIZE)
    if start := options.get("startvalues"):
        if suboptions := start.argument.partition(",")[1]:
            raise suboptions.error("The suboptions of startvalues() are not offered.")
        ways = "Zero CONstantonly FIXedonly iv"
        settings["startvalues"] = keyword(start.argument, ways, "a way to start")
    if grid := options.get("startgrid"):
        settings["startgrid"] = _grid(grid.argument, names) if grid.argument else True
    if start := options.get("from"):
        settings["start"] = _start(start.argument, names)
    return Maximize(**settings) if settings else None


def _grid(span: Span, names: StataNames) -> list[float] | dict[str, list[float]]:
    """A numlist, or effects such as _cons[school], each with a numlist or the usual three."""
    marks = [word for word in span.words() if word.matches(r"[\d.]*[A-Za-z_].*\]")]
    if not marks:
        return span.numbers()
    shared = span[: marks[0].start - span.start]
    grid = {}
    for mark, end in zip(marks, [*(mark.start for mark in marks[1:]), span.end], strict=True):
        variances = names.variances("var", mark)
        if not variances:
            raise mark.error(f"{mark.text} is not a random effect, such as _cons[school].")
        values = span[mark.end - span.start : end - span.start] or shared
        grid[variances[0].name] = values.numbers() if values else _DEFAULT_GRID
    return grid


def _start(span: Span, names: StataNames) -> dict[str, float]:
    """from(): a matrix, name = value pairs, or with `copy` a list of values in our order."""
    body, more = span.partition(",")
    options = read_options(more, "skip copy", "from()")
    pairs: list[tuple[Span, float]] = []
    values: list[float] = []
    for item in body.split(r"(?<![\s=])\s+(?![\s=])"):
        name, value = item.partition("=")
        if value is not None:
            pairs.append((name, value.number()))
        elif item.matches(f"[-+]?{NUMBER}"):
            values.append(item.number())
        else:
            matrix = names.data.find_matrix(item)
            by_name = getattr(matrix, "params", matrix)  # a Fit stands for its estimates
            if not isinstance(by_name, Mapping):
                values += names.data.numeric_matrix(item).ravel().tolist()
            elif "copy" in options:
                values += by_name.values()
            else:
                pairs += [(Span(str(k), 0, len(str(k))), v) for k, v in by_name.items()]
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


def constraint_settings(option: Option, defined: Constraints, names: StataNames) -> list[str]:
    """The numbered constraints that a command picks, or the rows of a matrix [R, r]."""
    argument = option.argument
    if argument.matches(r"[A-Za-z_]\w*"):
        matrix = names.data.numeric_matrix(argument)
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
    if not isinstance(defined, Mapping | None):
        raise ModelError("constraints= takes definitions by number, such as {1: 'x1 = x2'}.")
    texts = []
    # Here, unlike in other lists, 1-3 is a range too.
    ranges = Span(re.sub(r"(?<=\d)-(?=\d)", "/", argument.command), argument.start, argument.end)
    for number in dict.fromkeys(ranges.integers()):
        if defined is None or number not in defined:
            remedy = names.data.remedy(
                f"Pass constraints={{{number}: 'x1 = x2'}}.", f"Write: constraint {number} x1 = x2"
            )
            raise argument.error(f"Constraint {number} is not defined. {remedy}")
        texts += names.constraints(defined[number])
    return texts
