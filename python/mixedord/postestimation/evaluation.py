"""How well a fit predicts rows whose outcomes are known."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from mixedord.arrays import Flags, Floats
from mixedord.data.frames import as_frame, column_names, rereadable
from mixedord.design.encode import encode
from mixedord.design.expressions import columns_read
from mixedord.design.info import Equation, Outcome
from mixedord.design.shifts import add_shifts
from mixedord.design.weights import weight_values
from mixedord.errors import DataError, warn
from mixedord.families import family_of
from mixedord.forks import never_hanging
from mixedord.options.checks import check_column
from mixedord.postestimation.new_weights import present_factors, weight_factors
from mixedord.predict.frames import feed, sources
from mixedord.predict.plan import PredictionPlan
from mixedord.predict.request import check_request
from mixedord.predict.tally import BatchTally
from mixedord.results import Results


@never_hanging
def evaluate(
    results: Results, data: object, weights: str | None = None, **options: Any
) -> pl.DataFrame:
    """One row: the number of rows scored, and the mean of each of the family's scores."""
    design = results.design
    request = check_request(results, "density", options)
    density = PredictionPlan(results, request)
    data = rereadable(data)
    weight_names = _weight_names(results, weights, column_names(data))
    with density.explaining_absent_groups():
        frame = as_frame(data, [*sources(design, density.compiler.columns), *weight_names])
    frame = add_shifts(frame, design)
    inputs = feed(density.compiler, frame)
    scored = ~np.isnan(density.run(inputs)[0][0])
    if design.outcome.has_ranges and design.nominal.terms:
        # A range's own two cutpoints may be in order where others cross.
        whole = PredictionPlan(results, replace(request, statistic="pr", outcomes=(0,)))
        scored &= ~np.isnan(whole.run(feed(whole.compiler, frame))[0][0])
    BatchTally().count(density.compiler, inputs).report(density.compiler)
    _warn_of_unscored(design.outcome, frame, scored)
    empty = Equation()
    outcome_only = replace(
        design, mean=empty, scale=empty, nominal=empty, levels=(), shifts=(), subset=None
    )
    observed = encode(outcome_only, frame, weights=weight_names, keep=scored)
    if not observed.count:
        raise DataError(
            "No row can be scored. Each needs the outcome, the model's other columns and a weight "
            "above zero."
        )
    frame = frame.filter(observed.sample)
    family = family_of(design)

    def predict(statistic: str) -> Floats:
        rule = family.statistics.get(statistic)
        outcomes = tuple(range(len(design.outcome.levels))) if rule and rule.each_outcome else None
        plan = PredictionPlan(results, replace(request, statistic=statistic, outcomes=outcomes))
        return np.array(plan.run(feed(plan.compiler, frame, numbered=False))[0])

    are_copies = weights is None and results.stored.get("wtype") == "fweight"
    overall = np.ones(observed.count)
    for name in weight_names:
        overall *= weight_values(observed.extra[name], whole=are_copies)
    scores = family.held_out_scores(design.outcome, observed, predict)
    means = {name: float(np.average(values, weights=overall)) for name, values in scores.items()}
    count = round(overall.sum()) if are_copies else observed.count
    return pl.DataFrame({"nobs": count, **means}).fill_nan(None)


def _weight_names(results: Results, given: str | None, columns: Collection[str]) -> list[str]:
    """The columns whose product is a row's weight."""
    if given is not None:
        check_column("weights", given)
        return [given]
    factors = present_factors(weight_factors(results), columns)
    return [name for names in factors.values() for name in names]


def _warn_of_unscored(outcome: Outcome, frame: pl.DataFrame, scored: Flags) -> None:
    """Leaving out a row that has an outcome may flatter the model."""
    has_outcome = np.zeros(frame.height, np.bool_)
    for part in filter(None, (outcome.source, outcome.lower, outcome.upper)):
        for column in map(frame.get_column, columns_read(part)):
            present = column.fill_nan(None) if column.dtype.is_float() else column
            has_outcome |= present.is_not_null().to_numpy()
    if unscored := np.count_nonzero(has_outcome & ~scored):
        warn(
            f"{unscored:,} of the {np.count_nonzero(has_outcome):,} rows with an outcome have no "
            "prediction of it, and were left out. predict(data, 'density') is null for them. "
            "Compare models only on the same rows."
        )
