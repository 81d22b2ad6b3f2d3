"""Predictions for a frame, and the same as an expression for lazy and streaming queries."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from mixedord.data.frames import column
from mixedord.families.categories import categories
from mixedord.predict.frames import feed, gather, sources
from mixedord.predict.plan import PredictionPlan
from mixedord.predict.request import check_request
from mixedord.results import Results


def predict(
    results: Results, data: object, statistic: str | None = None, **options: Any
) -> pl.DataFrame:
    """One row for each row of `data`, with nulls where an input is missing."""
    plan = PredictionPlan(results, check_request(results, statistic, options))
    with plan.explaining_absent_groups():
        frame = gather(results.design, plan.compiler.columns, data)
    return _score(plan, frame, numbered=True)


def expr(results: Results, statistic: str | None = None, **options: Any) -> pl.Expr:
    """A struct named "prediction", whose fields are the columns of `predict`."""
    plan = PredictionPlan(results, check_request(results, statistic, options))
    design = results.design
    wanted = plan.compiler.columns
    names = sources(design, wanted)

    def score(columns: Sequence[pl.Series]) -> pl.Series:
        frame = gather(design, wanted, pl.DataFrame(columns))
        return _score(plan, frame, numbered=False).to_struct()

    dtype = pl.Float64() if plan.classes is None else categories(plan.classes).dtype
    return pl.map_batches(
        # With no inputs, any column gives the number of rows.
        [column(name) for name in names] or [pl.nth(0)],
        score,
        pl.Struct(dict.fromkeys(plan.names, dtype)),
        # A lag needs other rows, so it needs the whole column.
        is_elementwise=names == wanted,
    ).alias("prediction")


def _score(plan: PredictionPlan, frame: pl.DataFrame, numbered: bool) -> pl.DataFrame:
    outputs, may_have_nan = plan.run(feed(plan.compiler, frame, numbered))
    columns = [
        pl.Series(name, values, nan_to_null=may_have_nan)
        for name, values in zip(plan.names, outputs, strict=True)
    ]
    if plan.classes is not None:
        return categories(plan.classes).gather(columns[0].cast(pl.UInt32)).to_frame("class")
    return pl.DataFrame(columns)
