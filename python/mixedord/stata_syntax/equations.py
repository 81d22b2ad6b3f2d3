"""A command's outcome, terms and random-effects equations as a formula."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mixedord.arrays import Floats
from mixedord.design.levels import level_name
from mixedord.errors import ModelError, suggestion
from mixedord.families.presets import PRESETS
from mixedord.formula.tokens import quote_name
from mixedord.stata_syntax.conditions import add_condition
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.spans import Option, Options, Span, read_options
from mixedord.stata_syntax.syntax import Command, RandomEquation
from mixedord.stata_syntax.varlists import (
    Product,
    labelled,
    number,
    plain_atom,
    read_single,
    read_varlist,
    write_terms,
)

_STRUCTURES = "INDependent EXChangeable IDentity UNstructured FIXed( PATtern("


@dataclass(frozen=True)
class Structure:
    """The covariance of one equation. A matrix is in the formula's order, intercept first."""

    name: str
    matrix: Floats | None = None


@dataclass
class Equations:
    formula: str = ""
    outcome: str = ""  # the first dependent variable
    het: str | None = None
    structures: dict[str, list[Structure]] = field(default_factory=dict)  # by level, then block
    weights: list[tuple[str, Option]] = field(default_factory=list)  # each with its level
    unit_scale: bool = False  # the scale equation of an interval model has no constant
    crossed: bool = False  # written with R.


def write_equations(
    command: Command, data: Dataset, matrices: Mapping[str, object], by: list[str]
) -> Equations:
    found = Equations()
    terms = read_varlist(command.variables, data)
    count = PRESETS[command.model].family.outcome_columns
    if len(terms) < count:
        wanted = (
            "two dependent variables, lower then upper" if count == 2 else "a dependent variable"
        )
        raise command.place.error(f"{command.model} needs {wanted}.")
    outcome = [plain_atom(term, "a dependent variable") for term in terms[:count]]
    found.outcome = outcome[0].name
    if count == 2:
        left = f"interval({number(outcome[0], data)}, {number(outcome[1], data)})"
    else:
        left = labelled(outcome[0], data) if outcome[0].name in data.labels else outcome[0].series

    right = _linear(terms[count:], command.options, data)
    right += _random(command.equations, data, matrices, found)
    test, rows = command.clauses.get("if"), command.clauses.get("in")
    if test is not None or rows is not None:
        right.append(f"subset({quote_name(add_condition(data, test, rows, by))})")
    found.formula = f"{left} ~ {' + '.join(right) or '1'}"

    if het := command.options.get("het"):
        variables, options = het.argument.partition(",")
        own = read_options(options, "OFFset( NOCONStant" if count == 2 else "OFFset(", "het()")
        found.unit_scale = own.pop("noconstant", None) is not None
        found.het = " + ".join(_linear(read_varlist(variables, data), own, data))
        if not found.het:
            raise het.place.error("het() needs at least one variable.")
    elif PRESETS[command.model].needs_het:
        raise command.place.error("hetoprobit needs the option het(varlist).")
    return found


def _linear(terms: list[Product], options: Options, data: Dataset) -> list[str]:
    # Without its constant, Stata still leaves out each factor's base level.
    parts = ["omit(1)"] if "noconstant" in options else []
    parts += write_terms(terms, data)
    if offset := options.get("offset"):
        parts.append(f"offset({number(read_single(offset.argument, data, 'the offset'), data)})")
    return parts


def _random(
    equations: list[RandomEquation], data: Dataset, matrices: Mapping[str, object], found: Equations
) -> list[str]:
    """One bar term for each equation. Each level is nested in those to its left."""
    bars: list[str] = []
    path: tuple[str, ...] = ()
    with_constant = set()
    for equation in equations:
        keys: tuple[str, ...] = ()
        if equation.level.text != "_all":
            name = data.variable(equation.level)
            if name in path[:-1]:
                raise equation.level.error(
                    f"The equations of {name!r} must stand together, before those nested in it."
                )
            keys = path = path if name in path else (*path, name)
        options = equation.options
        found.weights += [(level_name(keys), options[k]) for k in options if k.endswith("weight")]
        factor = re.match(r"[Rr]\.", equation.effects.text)
        structure, matrix = _structure(options, "identity" if factor else "independent")
        constant = "noconstant" not in options and keys not in with_constant
        if factor:
            found.crossed = True
            if len(equation.effects.words()) > 1:
                raise equation.effects.error("R. takes one variable, in an equation of its own.")
            atom = read_single(equation.effects[2:], data, "the factor of R.")
            if structure == "identity" and atom.series == quote_name(atom.name):
                keys, effects, constant = (*keys, atom.name), ["1"], True
                structure = "unstructured"
            else:
                effects, constant = ["0", labelled(atom, data)], False
        else:
            effects = write_terms(read_varlist(equation.effects, data), data)
            if not effects and not constant:
                raise equation.level.error("This equation has no random effects. Remove it.")
            effects.insert(0, "1" if constant else "omit(1)")
        if constant:
            with_constant.add(keys)
        values = None if matrix is None else _reordered(matrix, matrices, constant)
        found.structures.setdefault(level_name(keys), []).append(Structure(structure, values))
        bar = "||" if structure == "independent" and len(effects) > 1 else "|"
        bars.append(f"({' + '.join(effects)} {bar} {':'.join(map(quote_name, keys)) or '_all'})")
    return bars


def _structure(options: Options, default: str) -> tuple[str, Span | None]:
    if "covariance" not in options:
        return default, None
    argument = options["covariance"].argument
    chosen = list(read_options(argument, _STRUCTURES, "covariance()").values())
    if len(chosen) != 1:
        raise argument.error("covariance() takes one structure.")
    return chosen[0].name, chosen[0].argument or None


def find_matrix(name: Span, matrices: Mapping[str, object]) -> object:
    if name.text not in matrices:
        hint = suggestion(name.text, map(str, matrices)) if matrices else "Pass it in matrices=."
        raise name.error(f"There is no matrix {name.text!r}. {hint}")
    return matrices[name.text]


def numeric_matrix(name: Span, matrices: Mapping[str, object]) -> Floats:
    """A named matrix with two axes. None, like NaN, is Stata's missing value."""
    given = find_matrix(name, matrices)
    try:
        values = np.array(given, dtype=float, ndmin=2)
    except (TypeError, ValueError, OverflowError):
        values = np.empty(0)
    if values.ndim != 2 or not values.size:
        raise ModelError(f"Matrix {name.text!r} must be rows of numbers, with None for missing.")
    return values


def _reordered(name: Span, matrices: Mapping[str, object], constant: bool) -> Floats:
    """Stata reads the lower triangle, and has the constant last."""
    values = numeric_matrix(name, matrices)
    if values.shape[0] != values.shape[1]:
        raise ModelError(f"Matrix {name.text!r} must be square, but has shape {values.shape}.")
    values = np.where(np.tri(len(values), dtype=bool), values, values.T)
    return np.roll(values, 1, axis=(0, 1)) if constant else values
