"""Predictive margins, marginal effects and discrete changes, with delta-method errors."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np
import polars as pl

from mixedord.arrays import Flags, Floats
from mixedord.design.info import Scalar
from mixedord.errors import ModelError, Notes, warn
from mixedord.families import family_of
from mixedord.families.categories import categories, shown
from mixedord.forks import never_hanging
from mixedord.postestimation.intervals import ESTIMATE_COLUMNS
from mixedord.postestimation.margins.averages import MarginAverager, means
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
from mixedord.postestimation.margins.rows import population, split
from mixedord.predict.compiler import HeldValues
from mixedord.predict.log_outcome import scale_note
from mixedord.predict.request import PredictionRequest, check_request, rule_of
from mixedord.results import Results

_QUANTITIES = {
    "pr": "Probability",
    "cumulative": "Cumulative probability",
    "mean": "Mean",
    "median": "Median",
    "xb": "Linear prediction, fixed part",
    "eta": "Linear prediction",
    "sigma": "Standard deviation of the error",
    "e": "Truncated mean",
    "ystar": "Censored mean",
}


@never_hanging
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
    effects: str = "marginal",
    **options: Any,
) -> Margins:
    """`sample` picks the rows of `frame` that were fitted, and `weights` has one for each."""
    request = check_request(results, statistic, {"effects": effects, **options})
    if request.statistic not in _QUANTITIES:
        raise ModelError(
            f"statistic={statistic!r} has no margins: it must be a smooth function of the "
            "covariates and the parameters alone, such as 'pr' or 'xb'."
        )
    if not isinstance(atmeans, bool):
        raise ModelError(f"atmeans={atmeans!r} must be True or False.")
    notes = Notes()
    known = covariates(results.design)
    grid = check_grid(known, at)
    by = check_names("over", over)
    wanted = check_effects(known, dydx, grid, notes)
    all_rows = population(results, request, known, grid, by, frame, sample, weights, notes)
    groups, members = split(all_rows, by)
    outcomes = request.outcomes or (None,)
    shape = (len(wanted) or 1, len(outcomes), prod(map(len, grid.values())), groups.height)
    if prod(shape) > MAX_MARGINS:
        raise ModelError(
            f"That makes {prod(shape):,} margins, and the limit is {MAX_MARGINS:,}. "
            "Use fewer values in at=, fewer groups in over=, or one outcome=."
        )
    points = list(product(*grid.values()))
    averager = MarginAverager(results, request, notes)
    by_batch = []
    # At the means, each group holds its own values. Otherwise the groups share one program.
    for batch in [[member] for member in members] if atmeans else [members]:
        held = means(results.design, known.values(), grid, batch[0]) if atmeans else HeldValues()
        by_point = []
        for point in points:
            for name, value in zip(grid, point, strict=True):
                held = known[name].held(value, held)
            by_point.append(averager.margins(wanted, held, batch))
        by_batch.append(np.stack(by_point, axis=2))
    table = np.concatenate(by_batch, axis=3).reshape(prod(shape), -1)
    if any(effect.label is not None for effect in wanted):
        notes.add("For a level of a factor, dy/dx is the change from the base level.")
    rule = rule_of(results.design, request)
    if not request.original and (note := scale_note(results.design.outcome, rule.at == "bounds")):
        notes.add(note)
    for sentence in results.warnings:
        notes.warn(sentence)
    if results.status in ("separated", "unidentified"):
        notes.warn(
            f"The fit {results.fault}. Margins that depend on those have no standard errors, and "
            "are not reliable."
        )
    elif results.fault:
        notes.warn(f"The fit {results.fault}, so its margins are not reliable.")
    for warning in notes.warnings:
        warn(warning)
    keys = _keys(results, wanted, outcomes, _points(known, grid, points), groups, shape)
    heading, quantity = _titles(results, request, bool(wanted), atmeans)
    rows = sum(member.frame.height for member in members)
    return Margins(
        results, keys, table[:, 0], table[:, 1:], heading, quantity, rows, notes.sentences
    )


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
    text = partial(pl.Series, dtype=pl.String)
    columns = {
        "term": text([x.covariate.name for x in wanted] or [None]).gather(effect),
        "level": text([x.label for x in wanted] or [None]).gather(effect),
        "outcome": text([None if k is None else labels[k] for k in outcomes]).gather(outcome),
    }
    for prefix, frame, rows in (("at_", points, point), ("over_", groups, group)):
        for series in frame:
            name = series.name
            while name in columns or name in ESTIMATE_COLUMNS:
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
        lower, upper = (end if isinstance(end, str) else f"{end:g}" for end in request.bounds)
        quantity += f" between {lower} and {upper}"
    if results.design.levels and request.statistic not in ("xb", "sigma"):
        heading += {
            "marginal": ", random effects integrated out",
            "zero": ", random effects at zero",
            "conditional": ", random effects at their posterior means",
            "modes": ", random effects at their posterior modes",
        }[request.effects]
    return heading, quantity
