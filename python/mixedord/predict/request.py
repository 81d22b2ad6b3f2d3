"""The options of a prediction, checked against a fit."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from math import inf, isnan
from numbers import Real
from typing import Any, get_args

from mixedord.design.factors import find_level
from mixedord.errors import ModelError, check_choice, listing, suggestion
from mixedord.families import FAMILIES, Family, family_of
from mixedord.options.prediction import EffectsChoice, NewGroups, NewLevels
from mixedord.results import Results

# An end of an interval: a number, a column's name, or None where it is open.
Bound = float | str | None

# The values of effects= under which a row's prediction uses its groups' own effects.
CONDITIONAL = ("conditional", "modes")
OPTIONS = ("effects", "outcome", "bounds", "se", "offset", "new_groups", "new_levels")
STATISTICS = tuple(dict.fromkeys(x for family in FAMILIES.values() for x in family.statistics))


@dataclass(frozen=True)
class PredictionRequest:
    statistic: str
    outcomes: tuple[int, ...] | None = None  # None unless there is a column for each
    bounds: tuple[float | str, float | str] = (-inf, inf)
    effects: str = "conditional"
    se: bool = False
    offset: bool = True
    new_groups: str = "marginal"
    new_levels: str = "error"


def check_request(
    results: Results, statistic: str | None, options: Mapping[str, Any]
) -> PredictionRequest:
    for name in options:
        if name not in OPTIONS:
            hint = suggestion(name, OPTIONS)
            raise ModelError(f"Predictions have no option {name!r}. {hint}")
    given = dict(options)
    outcome = given.pop("outcome", None)
    bounds = given.pop("bounds", None)
    family = family_of(results.design)
    if statistic is None:
        statistic = family.default_statistic if bounds is None else "pr"
    if isinstance(statistic, str) and statistic in STATISTICS - family.statistics.keys():
        raise ModelError(
            f"statistic={statistic!r} is not defined for the {family.kind} outcome of "
            f"{results.model}. Choose from: {listing(family.statistics)}."
        )
    check_choice("statistic", statistic, family.statistics)
    outcomes = _outcomes(results, statistic, outcome)
    request = PredictionRequest(statistic, outcomes, _bounds(family, statistic, bounds), **given)
    check_choice("effects", request.effects, get_args(EffectsChoice))
    check_choice("new_groups", request.new_groups, get_args(NewGroups))
    check_choice("new_levels", request.new_levels, get_args(NewLevels))
    for name, value in (("se", request.se), ("offset", request.offset)):
        if not isinstance(value, bool):
            raise ModelError(f"{name}={value!r} must be True or False.")
    if request.se and statistic in ("class", "stdp"):
        other = "pr" if statistic == "class" else "xb"
        raise ModelError(f"statistic={statistic!r} has no standard error. Use se with {other!r}.")
    return request


def is_list(value: object) -> bool:
    """Whether an option holds several values in order, rather than one."""
    single = isinstance(value, str | bytes | Mapping | Set) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not single


def as_list(value: Any) -> list[Any]:
    """The values of an option that takes one or several."""
    return list(value) if is_list(value) else [value]


def _outcomes(results: Results, statistic: str, chosen: Any) -> tuple[int, ...] | None:
    outcome = results.design.outcome
    family = family_of(results.design)
    if not family.statistics[statistic].each_outcome:
        if chosen is None:
            return None
        remedy = "Leave it out" if outcome.levels else "Use bounds=(a, b)"
        raise ModelError(f"outcome= does not apply to {statistic!r} in {results.model}. {remedy}.")
    if chosen is None:
        return tuple(range(len(outcome.levels)))
    values = as_list(chosen)
    if not values:
        raise ModelError(f"outcome= is empty. Choose from: {listing(outcome.labels)}.")
    positions = (
        find_level(outcome.levels, outcome.labels, v, "outcome", outcome.name) for v in values
    )
    return tuple(dict.fromkeys(positions))


def _bounds(family: Family, statistic: str, bounds: Any) -> tuple[float | str, float | str]:
    if family.statistics[statistic].at != "bounds":
        if bounds is not None:
            raise ModelError("bounds= applies only to 'pr', 'e', 'ystar' in an interval model.")
        return -inf, inf
    ends = as_list(bounds)
    if len(ends) != 2 or not all(isinstance(end, Real | str | None) for end in ends):
        raise ModelError(
            f"statistic={statistic!r} needs bounds=(a, b), not {bounds!r}. Each is a number, a "
            "column's name, or None for no bound."
        )
    lower, upper = map(_bound, ends, (-inf, inf))
    least, most = numeric_limits(lower, upper)
    if least >= most:
        raise ModelError(f"In bounds={bounds!r}, the lower bound must be below the upper.")
    return lower, upper


def _bound(end: Any, open_end: float) -> float | str:
    if isinstance(end, str):
        return end
    return open_end if end is None or isnan(end) else float(end)


def numeric_limits(lower: float | str, upper: float | str) -> tuple[float, float]:
    """The widest that the bounds can be: a column may hold anything."""
    return -inf if isinstance(lower, str) else lower, inf if isinstance(upper, str) else upper
