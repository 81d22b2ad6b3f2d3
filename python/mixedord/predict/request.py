"""The options of a prediction, checked against a fit."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from math import inf, isnan
from numbers import Real
from typing import Any, get_args

from mixedord.data.spelling import plain
from mixedord.design.factors import find_level
from mixedord.design.info import DesignInfo, Outcome
from mixedord.errors import ModelError, check_choice, listing, shown, suggestion, warn
from mixedord.families import FAMILIES, Family, family_of
from mixedord.families.family import StatisticRule
from mixedord.options.prediction import EffectsChoice, NewGroups, NewLevels
from mixedord.predict.log_outcome import far_bound_warning, original_units
from mixedord.results import Results

# An end of an interval: a number, a column's name, or None where it is open.
Bound = float | str | None

# The values of effects= under which a row's prediction uses its groups' own effects.
CONDITIONAL = ("conditional", "modes")
OPTIONS = (
    *("effects", "outcome", "scores", "bounds", "original"),
    *("se", "offset", "new_groups", "new_levels"),
)
STATISTICS = tuple(dict.fromkeys(x for family in FAMILIES.values() for x in family.statistics))
_LARGEST_SCORE = 1e100  # which leaves room for squares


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
    scores: tuple[float, ...] | None = None  # of the categories, for their mean
    original: bool = False  # whether results and bounds are in the units of a logged column


def rule_of(design: DesignInfo, request: PredictionRequest) -> StatisticRule:
    family = family_of(design)
    rules = family.original_statistics if request.original else family.statistics
    return rules[request.statistic]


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
    scores = given.pop("scores", None)
    family = family_of(results.design)
    if statistic is None and bounds is not None:
        statistic = "pr"
    elif statistic is None:
        is_mean = scores is not None or given.get("original") is True
        statistic = "mean" if is_mean else family.default_statistic
    if isinstance(statistic, str) and statistic in STATISTICS - family.statistics.keys():
        raise ModelError(
            f"statistic={statistic!r} is not defined for the {family.kind} outcome of "
            f"{results.model}. Choose from: {listing(family.statistics)}."
        )
    check_choice("statistic", statistic, family.statistics)
    outcomes = _outcomes(results, statistic, outcome)
    if family.statistics[statistic].scored:
        given["scores"] = _scores(results.design.outcome, scores)
    elif scores is not None:
        raise ModelError("scores= applies only to statistic='mean' in an ordered model.")
    request = PredictionRequest(statistic, outcomes, _bounds(family, statistic, bounds), **given)
    check_choice("effects", request.effects, get_args(EffectsChoice))
    check_choice("new_groups", request.new_groups, get_args(NewGroups))
    check_choice("new_levels", request.new_levels, get_args(NewLevels))
    for name in ("se", "offset", "original"):
        if not isinstance(value := getattr(request, name), bool):
            raise ModelError(f"{name}={value!r} must be True or False.")
    if request.se and statistic in ("class", "stdp"):
        other = "pr" if statistic == "class" else "xb"
        raise ModelError(f"statistic={statistic!r} has no standard error. Use se with {other!r}.")
    if request.original:
        _check_original(results.design, request)
    for warning in far_bound_warnings(results, request):
        warn(warning)
    return request


def far_bound_warnings(
    results: Results, request: PredictionRequest, medians: Mapping[str, float] | None = None
) -> list[str]:
    """Of the bounds that are numbers, or else of the columns whose `medians` are given."""
    if medians is None:
        named = {f"The bound {end:g}": end for end in request.bounds if not isinstance(end, str)}
    else:
        named = {f"The bound {name!r}, typically {x:.4g},": x for name, x in medians.items()}
    found = (far_bound_warning(results, x, request.original, name) for name, x in named.items())
    return [warning for warning in found if warning]


def _check_original(design: DesignInfo, request: PredictionRequest) -> None:
    original_units(design.outcome)
    possible = family_of(design).original_statistics
    if request.statistic not in possible:
        raise ModelError(
            f"statistic={request.statistic!r} has no original units. With original=True, choose "
            f"from: {listing(possible)}."
        )
    if (upper := numeric_limits(*request.bounds)[1]) <= 0:
        raise ModelError(
            f"With original=True the outcome is positive, so the upper bound cannot be {upper:g}. "
            "Give bounds= in the column's own units, not as logarithms."
        )


def _scores(outcome: Outcome, given: Any) -> tuple[float, ...]:
    """One for each category: as given, or else the categories' own values, or else 1 to K."""
    count = len(outcome.levels)
    if given is None:
        is_numeric = all(isinstance(level, Real) for level in outcome.levels)
        given = outcome.levels if is_numeric else range(1, count + 1)
    values = as_list(given)
    if isinstance(given, Mapping):
        by_position = {
            find_level(outcome.levels, outcome.labels, category, "scores", outcome.name): score
            for category, score in given.items()
        }
        values = [by_position[k] for k in sorted(by_position)]
    if len(values) != count:
        raise ModelError(
            f"scores= needs a number for each of the {count} categories, as a mapping or in their "
            f"order: {listing(outcome.labels)}. It has {len(values)}."
        )
    for value in map(plain, values):
        if not (isinstance(value, int | float) and abs(value) < _LARGEST_SCORE):
            raise ModelError(
                f"scores= needs a finite number for each category, not {shown(value)}."
            )
    return tuple(map(float, values))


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
