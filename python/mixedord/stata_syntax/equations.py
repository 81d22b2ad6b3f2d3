"""A command's outcome, terms and random-effects equations as a formula."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mixedord.arrays import Floats
from mixedord.design.levels import level_name
from mixedord.errors import ModelError
from mixedord.families.presets import PRESETS
from mixedord.formula.tokens import NUMBER, quote_name
from mixedord.options.covariance import fixed, pattern
from mixedord.stata_syntax.conditions import add_condition
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.options import CommandOptions, Option, read_options
from mixedord.stata_syntax.spans import Span
from mixedord.stata_syntax.syntax import Command
from mixedord.stata_syntax.varlists import (
    Interaction,
    labelled,
    merged,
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
    nominal: str | None = None
    structures: dict[str, list[object]] = field(default_factory=dict)  # by level, then block
    weights: list[tuple[str, Option]] = field(default_factory=list)  # each with its level
    unit_scale: bool = False  # the scale equation of an interval model has no constant
    crossed: bool = False  # written with R.
    notes: list[str] = field(default_factory=list)


def write_equations(
    command: Command, data: Dataset, extremes: Mapping[str, float] | None = None
) -> Equations:
    """`extremes` has the limits that ll and ul stand for when they have no value."""
    written = Equations()
    terms = read_varlist(command.variables, data)
    is_tobit = command.name.endswith("tobit")
    count = 1 if is_tobit else PRESETS[command.model].family.outcome_columns
    if len(terms) < count:
        wanted = (
            "two dependent variables, lower then upper" if count == 2 else "a dependent variable"
        )
        raise command.place.error(f"{command.name} needs {wanted}.")
    outcome = [plain_atom(term, "a dependent variable") for term in terms[:count]]
    written.outcome = outcome[0].name
    if is_tobit:
        left = _censored(number(outcome[0], data), command.options, data, extremes or {})
    elif count == 2:
        left = f"interval({number(outcome[0], data)}, {number(outcome[1], data)})"
    else:
        left = labelled(outcome[0], data) if outcome[0].name in data.labels else outcome[0].series

    right = _linear(terms[count:], command.options, data)
    right += _random(command, data, written)
    if command.name == "gologit2":
        written.nominal = " + ".join(_not_parallel(terms[count:], command.options, data)) or None
    if command.clauses.keys() & {"if", "in"}:
        subset = add_condition(data, command.clauses.get("if"), command.clauses.get("in"), data.by)
        right.append(f"subset({quote_name(subset)})")
    written.formula = f"{left} ~ {' + '.join(right) or '1'}"

    scales = [x for name, x in command.options.items() if name in ("het", "hetero", "scale", "eq2")]
    if len(scales) > 1:
        raise scales[1].place.error(f"{scales[0].name}() already gives the scale equation.")
    if scales:
        (het,) = scales
        variables, options = het.argument.partition(",")
        own = read_options(options, "OFFset() NOCONStant" if count == 2 else "OFFset()", "het()")
        written.unit_scale = own.pop("noconstant", None) is not None
        written.het = " + ".join(_linear(read_varlist(variables, data), own, data))
        if not written.het:
            raise het.place.error("het() needs at least one variable.")
    elif PRESETS[command.model].needs_het:
        raise command.place.error("hetoprobit needs the option het(varlist).")
    return written


def _censored(y: str, options: CommandOptions, data: Dataset, extremes: Mapping[str, float]) -> str:
    limits = []
    for name, side in (("ll", "lower"), ("ul", "upper")):
        if name not in options or options[name].argument.text == ".":
            continue
        given = options[name].argument
        if given.matches(f"[-+]?{NUMBER}"):
            limits.append(f"{side}={given.number()!r}")
        elif given:
            limits.append(f"{side}={number(read_single(given, data, 'a limit'), data)}")
        elif name in extremes:
            limits.append(f"{side}={extremes[name]!r}")
    return f"censored({', '.join([y, *limits])})" if limits else y


def _not_parallel(terms: list[Interaction], options: CommandOptions, data: Dataset) -> list[str]:
    """The terms of gologit2 that have a slope at each cutpoint: all, unless an option says."""
    if search := options.get("autofit"):
        raise search.place.error("autofit is not offered. Test with brant, and then give npl().")
    if "pl" in options and "npl" in options:
        raise options["npl"].place.error("pl and npl cannot be combined.")

    def key(term: Interaction) -> tuple[tuple[str, bool], ...]:
        return tuple(sorted((atom.series, atom.kind == "i") for atom in term))

    written = dict(zip(map(key, merged(terms)), write_terms(terms, data), strict=True))
    option = options.get("pl") or options.get("npl")
    named = set(written)
    if option and option.argument:
        listed = read_varlist(option.argument, data)
        for term in listed:
            if key(term) not in written or any(atom.only for atom in term):
                raise term[0].place.error(f"{option.name}() takes whole terms of the model.")
        named = set(map(key, listed))
    return [text for term, text in written.items() if (term in named) != ("pl" in options)]


def _linear(terms: list[Interaction], options: CommandOptions, data: Dataset) -> list[str]:
    # Without its constant, Stata still leaves out each factor's base level.
    parts = ["omit(1)"] if "noconstant" in options else []
    parts += write_terms(terms, data)
    if offset := options.get("offset"):
        parts.append(f"offset({number(read_single(offset.argument, data, 'the offset'), data)})")
    return parts


def _random(command: Command, data: Dataset, written: Equations) -> list[str]:
    """One bar term for each equation. Each level is nested in those to its left.

    A model with a base outcome has no such syntax in Stata. Its effects are unstructured by
    default, so that the base does not matter, and a matrix lists them in our order.
    """
    has_base = "base" in PRESETS[command.model].options
    usual = "unstructured" if has_base and command.name != "xtmlogit" else "independent"
    bars: list[str] = []
    path: tuple[str, ...] = ()
    with_constant = set()
    for equation in command.equations:
        if equation.level.text == "_all" and path:
            written.notes.append(
                f"As in Stata, an _all equation that follows {path[-1]!r} is nested in it. "
                "For crossed effects, put the _all equation first."
            )
        elif equation.level.text != "_all":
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
