"""Predictive margins, marginal effects and discrete changes, with delta-method errors."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np
import polars as pl

from mixedord.arrays import Flags, Floats
from mixedord.design.info import Scalar
from mixedord.errors import MixedordWarning, ModelError, Notes
from mixedord.families import family_of
from mixedord.families.categories import categories, shown
from mixedord.postestimation.margins.averages import Average, MarginAverager, means
from mixedord.postestimation.margins.covariates import Covariate, covariates
from mixedord.postestimation.margins.options import (
    MAX_MARGINS,
    ColumnNames,
    Effect,
    check_effects,
    check_grid,
    check_names,
)
from mixedord.postestimation.margins.result import Margins
from mixedord.postestimation.margins.rows import Population, population, split
from mixedord.predict.compiler import Compiler, HeldValues
from mixedord.predict.linear_predictors import LinearPredictors
from mixedord.predict.request import Bound, PredictionRequest, check_request
from mixedord.results import Results

_COLUMNS = (
    "term",
    "level",
    "outcome",
    "estimate",
    "std_error",
    "statistic",
    "p_value",
    "conf_low",
    "conf_high",
)
_QUANTITIES = {
    "pr": "Probability",
    "cumulative": "Cumulative probability",
    "xb": "Linear prediction, fixed part",
    "eta": "Linear prediction",
    "sigma": "Standard deviation of the error",
    "e": "Truncated mean",
    "ystar": "Censored mean",
}


def margins(
    results: Results,
    frame: object,
    sample: Flags | None,
    weights: Floats | None,
    dydx: ColumnNames = None,
    *,
    at: Mapping[str, Any] | None = None,
    over: ColumnNames = None,
    atmeans: bool = False,
    statistic: str | None = None,
    outcome: Any = None,
    effects: str = "marginal",
    bounds: tuple[Bound, Bound] | None = None,
) -> Margins:
    """`sample` picks the rows of `frame` that were fitted, and `weights` has one for each."""
    options = {"effects": effects, "outcome": outcome, "bounds": bounds}
    request = check_request(results, statistic, options)
    if request.statistic not in _QUANTITIES:
        raise ModelError(
            f"statistic={statistic!r} has no margins: it must be a smooth function of the "
            "covariates and the parameters alone, such as 'pr' or 'xb'."
        )
    if not isinstance(atmeans, bool):
        raise ModelError(f"atmeans={atmeans!r} must be True or False.")
    known, notes = covariates(results.design), Notes()
    grid, by = check_grid(known, at), check_names("over", over)
    wanted = check_effects(known, dydx, grid, notes)
    everyone = population(results, request, known, grid, by, frame, sample, weights, notes)
    groups, members = split(everyone, by)
    outcomes = request.outcomes or (None,)
    shape = (len(wanted) or 1, len(outcomes), prod(map(len, grid.values())), groups.height)
    if prod(shape) > MAX_MARGINS:
        raise ModelError(
            f"That makes {prod(shape):,} margins, and the limit is {MAX_MARGINS:,}. "
            "Use fewer values in at=, fewer groups in over=, or one outcome=."
        )
    points = list(product(*grid.values()))
    predictors = LinearPredictors(results, request, Compiler())
    estimability = _Estimability(predictors, notes)
    found: Floats = np.empty((*shape, 1 + predictors.zero))
    # At the means, each group has its own setting. Otherwise they share one program.
    for batch in [[g] for g in range(len(members))] if atmeans else [list(range(len(members)))]:
        start = means(known.values(), grid, members[batch[0]]) if atmeans else HeldValues()
        for place, point in enumerate(points):
            held_values = start
            for name, value in zip(grid, point, strict=True):
                held_values = known[name].held(value, held_values)
            for effect, sums in _evaluate(
                results, request, held_values, wanted, [members[g] for g in batch], estimability
            ):
                found[effect, :, place][:, batch] = sums.swapaxes(0, 1)
    found = found.reshape(-1, found.shape[-1])
    if any(effect.label is not None for effect in wanted):
        notes.add("For a level of a factor, dy/dx is the change from the base level.")
    if not results.converged:
        notes.warn("The fit did not converge, so its margins are not reliable.")
    for doubt in notes.warnings:
        warnings.warn(doubt, MixedordWarning, stacklevel=4)
    keys = _keys(results, wanted, outcomes, _points(known, grid, points), groups, shape)
    heading, quantity = _titles(results, request, bool(wanted), atmeans)
    rows = sum(member.frame.height for member in members)
    return Margins(
        results, keys, found[:, 0], found[:, 1:], heading, quantity, rows, notes.sentences
    )


def _evaluate(
    results: Results,
    request: PredictionRequest,
    held_values: HeldValues,
    wanted: Sequence[Effect],
    members: Sequence[Population],
    estimability: "_Estimability",
) -> Iterator[tuple[int, Floats]]:
    """Each effect's position, and its (groups, outcomes, 1 + parameters) values and gradients."""

    def average(held_values: HeldValues, along: Sequence[str] = ()) -> Floats:
        averager = MarginAverager(results, request, held_values, along)
        return np.stack([estimability.sums(averager.over(member)) for member in members], axis=1)

    slopes = [i for i, effect in enumerate(wanted) if effect.label is None]
    if slopes or not wanted:
        sums = average(held_values, [wanted[i].covariate.name for i in slopes])
        yield from zip(slopes or [0], estimability.estimable(sums, np.abs(sums)), strict=True)
    bases: dict[str, Floats] = {}
    for i, (covariate, level, label) in enumerate(wanted):
        if label is not None:
            if covariate.name not in bases:
                bases[covariate.name] = average(
                    covariate.held(covariate.changes()[0], held_values)
                )[0]
            base, moved = bases[covariate.name], average(covariate.held(level, held_values))[0]
            yield i, estimability.estimable(moved - base, np.abs(moved) + np.abs(base))


class _Estimability:
    """Decides which margins the data determine, and notes why the others are left out."""

    def __init__(self, predictors: LinearPredictors, notes: Notes) -> None:
        self.notes, self.jacobian = notes, predictors.jacobian
        self.null_space = predictors.null_space()

    def sums(self, average: Average) -> Floats:
        if average.crossed:
            self._refuse("the cutpoints cross for some of their rows")
        elif not np.isfinite(average.sums).all():
            self._refuse(
                "they need a cell in which the fit had no rows, or a transform or its slope "
                "where it is undefined"
            )
        return np.where(np.isfinite(average.sums), average.sums, np.nan)

    def estimable(self, sums: Floats, sizes: Floats) -> Floats:
        """The sums over the fit's parameters: NaN with no gradient for one that is not estimable.

        A margin is estimable if it does not move in a direction that the data could not see.
        `sizes` are the magnitudes of what was summed, against which rounding is judged.
        """
        finite = np.isfinite(sums).all(axis=-1, keepdims=True)
        sums, sizes = np.where(finite, sums, 0.0), np.where(finite, sizes, 0.0)
        noise = 1e-6 * sizes[..., 1:] @ np.abs(self.null_space).T + 1e-14 * sizes.max(
            -1, keepdims=True
        )
        moves = (np.abs(sums[..., 1:] @ self.null_space.T) > noise).any(axis=-1, keepdims=True)
        if moves.any():
            self._refuse("they separate columns that are collinear in the fit")
        own = sums[..., : 1 + len(self.jacobian)] * np.append(1.0, self.jacobian)
        return np.where(finite & ~moves, own, np.append(np.nan, 0 * self.jacobian))

    def _refuse(self, reason: str) -> None:
        self.notes.warn(f"Some margins are not estimable, because {reason}.")


def _points(
    known: Mapping[str, Covariate], names: Iterable[str], points: list[tuple[Scalar, ...]]
) -> pl.DataFrame:
    columns = []
    for name, values in zip(names, zip(*points, strict=True), strict=True):
        if factor := known[name].factor:
            levels = categories(shown(factor.levels, factor.labels))
            columns.append(levels.gather([factor.levels.index(v) for v in values]).alias(name))
        else:
            columns.append(pl.Series(name, values, strict=False))
    return pl.DataFrame(columns)


def _keys(
    results: Results,
    wanted: Sequence[Effect],
    outcomes: Sequence[int | None],
    points: pl.DataFrame,
    groups: pl.DataFrame,
    shape: tuple[int, ...],
) -> pl.DataFrame:
    effect, outcome, point, group = np.indices(shape).reshape(4, -1)
    labels = results.design.outcome.labels
    texts: dict[str, tuple[list[str | None], Any]] = {
        "term": ([e.covariate.name for e in wanted], effect),
        "level": ([e.label for e in wanted], effect),
        "outcome": ([None if k is None else labels[k] for k in outcomes], outcome),
    }
    columns = {
        n: pl.Series(v or [None], dtype=pl.String).gather(at) for n, (v, at) in texts.items()
    }
    for prefix, frame, rows in (("at_", points, point), ("over_", groups, group)):
        for series in frame:
            name = series.name
            while name in columns or name in _COLUMNS:
                name = prefix + name
            columns[name] = series.gather(rows)
    return pl.DataFrame(columns)


def _titles(
    results: Results, request: PredictionRequest, changes: bool, atmeans: bool
) -> tuple[str, str]:
    heading = "Average marginal effects" if changes else "Predictive margins"
    if atmeans:
        heading = "Marginal effects at the means" if changes else "Predictions at the means"
    quantity = _QUANTITIES[request.statistic]
    if family_of(results.design).statistics[request.statistic].at == "bounds":
        quantity += " between {} and {}".format(
            *(e if isinstance(e, str) else f"{e:g}" for e in request.bounds)
        )
    if results.design.levels and request.statistic not in ("xb", "sigma"):
        heading += {
            "marginal": ", random effects integrated out",
            "zero": ", random effects at zero",
            "conditional": ", random effects at their posterior means",
            "modes": ", random effects at their posterior modes",
        }[request.effects]
    return heading, quantity
