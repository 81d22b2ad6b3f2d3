"""Predictions for a frame, and the same as an expression for lazy and streaming queries."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import polars as pl

from mixedord import pickles
from mixedord.data.frames import column
from mixedord.families.categories import categories
from mixedord.predict.frames import feed, gather, sources
from mixedord.predict.new_groups import GroupTally
from mixedord.predict.plan import PredictionPlan
from mixedord.predict.request import check_request, is_list
from mixedord.results import Results


def predict(
    results: Results, data: object, statistic: str | None = None, **options: Any
) -> pl.DataFrame:
    """One row for each row of `data`, with nulls where an input is missing."""
    plan = PredictionPlan(results, check_request(results, statistic, options))
    with plan.explaining_absent_groups():
        frame = gather(results.design, plan.compiler.columns, data)
    groups = GroupTally()
    predictions = score_frame(plan, frame, groups, numbered=True)
    groups.report(plan.compiler)
    return predictions


def expr(results: Results, statistic: str | None = None, **options: Any) -> pl.Expr:
    """A struct named "prediction", whose fields are the columns of `predict`."""
    return BatchScorer(results, statistic, **options).expr()


class BatchScorer:
    """The function inside an expression, which polars calls with each batch of rows."""

    def __init__(self, results: Results, statistic: str | None = None, **options: Any) -> None:
        options = {name: list(x) if is_list(x) else x for name, x in options.items()}
        self.plan = PredictionPlan(results, check_request(results, statistic, options))
        self._results = results
        self._keywords = {"statistic": statistic, **options}
        self._sources = sources(results.design, self.plan.compiler.columns)
        # A query's end is never seen here, so the batches so far stand for it. Those with other
        # types belong to another query.
        self._groups: dict[tuple[bool, ...], GroupTally] = defaultdict(GroupTally)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickles.reduce("expr", self._results, **self._keywords)

    def __call__(self, columns: Sequence[pl.Series]) -> pl.Series:
        compiler = self.plan.compiler
        frame = gather(self._results.design, compiler.columns, pl.DataFrame(columns[:-1]))
        groups = self._groups[tuple(series.dtype.is_numeric() for series in columns)]
        predictions = score_frame(self.plan, frame, groups, numbered=False)
        groups.report(compiler)
        return predictions.to_struct()

    def expr(self) -> pl.Expr:
        plan = self.plan
        # With no inputs, any column gives the number of rows.
        inputs = [column(name) for name in self._sources] or [pl.nth(0)]
        # polars may run a function on rows that an earlier filter or join removes, unless it sees
        # that the expression can fail. This input, which is not used, shows it that.
        can_fail = pl.lit([0]).list.get(0)
        dtype = pl.Float64() if plan.classes is None else categories(plan.classes).dtype
        return pl.map_batches(
            [*inputs, can_fail],
            self,
            pl.Struct(dict.fromkeys(plan.names, dtype)),
            # A lag needs other rows, so it needs the whole column.
            is_elementwise=self._sources == plan.compiler.columns,
        ).alias("prediction")


def score_frame(
    plan: PredictionPlan, frame: pl.DataFrame, groups: GroupTally, numbered: bool
) -> pl.DataFrame:
    """The predictions for a frame that has the plan's inputs. Its ids are counted in `groups`."""
    inputs = feed(plan.compiler, frame, numbered)
    outputs, may_have_nan = plan.run(inputs)
    groups.count(plan.compiler, inputs)
    columns = [
        pl.Series(name, values, nan_to_null=may_have_nan)
        for name, values in zip(plan.names, outputs, strict=True)
    ]
    if plan.classes is not None:
        return categories(plan.classes).gather(columns[0].cast(pl.UInt32)).to_frame("class")
    return pl.DataFrame(columns)
