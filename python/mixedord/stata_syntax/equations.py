"""A command's outcome, terms and random-effects equations as a formula."""

from dataclasses import dataclass, field

import numpy as np

from mixedord.arrays import Floats
from mixedord.design.levels import level_name
from mixedord.errors import ModelError
from mixedord.families.presets import PRESETS
from mixedord.formula.tokens import quote_name
from mixedord.options.covariance import fixed, pattern
from mixedord.stata_syntax.conditions import add_condition
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.options import (
    CommandOptions,
    Option,
    read_options,
)
from mixedord.stata_syntax.spans import Span
from mixedord.stata_syntax.syntax import Command, RandomEquation
from mixedord.stata_syntax.varlists import (
    Interaction,
    labelled,
    number,
    plain_atom,
    read_single,
    read_varlist,
    write_terms,
)

_STRUCTURES = "INDependent EXChangeable IDentity UNstructured FIXed() PATtern()"


@dataclass
class Equations:
    formula: str = ""
    outcome: str = ""  # the first dependent variable
    het: str | None = None
    structures: dict[str, list[object]] = field(default_factory=dict)  # by level, then block
    weights: list[tuple[str, Option]] = field(default_factory=list)  # each with its level
    unit_scale: bool = False  # the scale equation of an interval model has no constant
    crossed: bool = False  # written with R.


def write_equations(command: Command, data: Dataset) -> Equations:
    written = Equations()
    terms = read_varlist(command.variables, data)
    count = PRESETS[command.model].family.outcome_columns
    if len(terms) < count:
        wanted = (
            "two dependent variables, lower then upper" if count == 2 else "a dependent variable"
        )
        raise command.place.error(f"{command.model} needs {wanted}.")
    outcome = [plain_atom(term, "a dependent variable") for term in terms[:count]]
    written.outcome = outcome[0].name
    if count == 2:
        left = f"interval({number(outcome[0], data)}, {number(outcome[1], data)})"
    else:
        left = labelled(outcome[0], data) if outcome[0].name in data.labels else outcome[0].series

    right = _linear(terms[count:], command.options, data)
    right += _random(command.equations, data, written, "base" in PRESETS[command.model].options)
    if command.clauses.keys() & {"if", "in"}:
        subset = add_condition(data, command.clauses.get("if"), command.clauses.get("in"), data.by)
        right.append(f"subset({quote_name(subset)})")
    written.formula = f"{left} ~ {' + '.join(right) or '1'}"

    if het := command.options.get("het"):
        variables, options = het.argument.partition(",")
        own = read_options(options, "OFFset() NOCONStant" if count == 2 else "OFFset()", "het()")
        written.unit_scale = own.pop("noconstant", None) is not None
        written.het = " + ".join(_linear(read_varlist(variables, data), own, data))
        if not written.het:
            raise het.place.error("het() needs at least one variable.")
    elif PRESETS[command.model].needs_het:
        raise command.place.error("hetoprobit needs the option het(varlist).")
    return written


def _linear(terms: list[Interaction], options: CommandOptions, data: Dataset) -> list[str]:
    # Without its constant, Stata still leaves out each factor's base level.
    parts = ["omit(1)"] if "noconstant" in options else []
    parts += write_terms(terms, data)
    if offset := options.get("offset"):
        parts.append(f"offset({number(read_single(offset.argument, data, 'the offset'), data)})")
    return parts


def _random(
    equations: list[RandomEquation],
    data: Dataset,
    written: Equations,
    has_base: bool,
) -> list[str]:
    """One bar term for each equation. Each level is nested in those to its left.

    A model with a base outcome has no such syntax in Stata. Its effects are unstructured by
    default, so that the base does not matter, and a matrix lists them in our order.
    """
    usual = "unstructured" if has_base else "independent"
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
            if name not in path:
                path += (name,)
            keys = path
        options = equation.options
        written.weights += [(level_name(keys), options[k]) for k in options if k.endswith("weight")]
        factor = equation.effects.text.startswith(("R.", "r."))
        structure, matrix = _structure(options, "identity" if factor else usual)
        constant = "noconstant" not in options and keys not in with_constant
        if factor:
            written.crossed = True
            if len(equation.effects.words()) > 1:
                raise equation.effects.error("R. takes one variable, in an equation of its own.")
            atom = read_single(equation.effects[2:], data, "the factor of R.")
            if structure == "identity" and atom.series == quote_name(atom.name):
                keys += (atom.name,)
                effects = ["1"]
                constant = True
                structure = "unstructured"
            else:
                effects = ["0", labelled(atom, data)]
                constant = False
        else:
            effects = write_terms(read_varlist(equation.effects, data), data)
            if not effects and not constant:
                raise equation.level.error("This equation has no random effects. Remove it.")
            effects.insert(0, "1" if constant else "omit(1)")
        if constant:
            with_constant.add(keys)
        blocks = written.structures.setdefault(level_name(keys), [])
        if matrix:
            build = fixed if structure == "fixed" else pattern
            blocks.append(build(_reordered(matrix, data, constant and not has_base)))
        else:
            blocks.append(structure)
        bar = "||" if structure == "independent" and (has_base or len(effects) > 1) else "|"
        bars.append(f"({' + '.join(effects)} {bar} {':'.join(map(quote_name, keys)) or '_all'})")
    return bars


def _structure(options: CommandOptions, default: str) -> tuple[str, Span | None]:
    if "covariance" not in options:
        return default, None
    argument = options["covariance"].argument
    chosen = list(read_options(argument, _STRUCTURES, "covariance()").values())
    if len(chosen) != 1:
        raise argument.error("covariance() takes one structure.")
    return chosen[0].name, chosen[0].argument


def _reordered(name: Span, data: Dataset, constant: bool) -> Floats:
    """Stata reads the lower triangle, and has the constant last."""
    values = data.numeric_matrix(name)
    if values.shape[0] != values.shape[1]:
        raise ModelError(f"Matrix {name.text!r} must be square, but has shape {values.shape}.")
    values = np.where(np.tri(len(values), dtype=bool), values, values.T)
    return np.roll(values, 1, axis=(0, 1)) if constant else values
