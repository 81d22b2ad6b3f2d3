"""Predictions for a frame, and the same as an expression for lazy and streaming queries."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from mixedord import pickles
from mixedord.data.frames import column
from mixedord.families.categories import categories
from mixedord.forks import never_hanging
from mixedord.predict.frames import feed, gather, sources
from mixedord.predict.plan import PredictionPlan
from mixedord.predict.request import check_request, is_list
from mixedord.predict.shutdown import delaying_exit
from mixedord.predict.tally import BatchTally
from mixedord.results import Results


@never_hanging
def predict(
    results: Results, data: object, statistic: str | None = None, **options: Any
) -> pl.DataFrame:
    """One row for each row of `data`, with nulls where an input is missing."""
    plan = PredictionPlan(results, check_request(results, statistic, options))
    with plan.explaining_absent_groups():
        frame = gather(results.design, plan.compiler.columns, data)
    tally = BatchTally()
    predictions = score_frame(plan, frame, tally, numbered=True)
    tally.report(plan.compiler)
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
        self.sources = sources(results.design, self.plan.compiler.columns)
        # A query's end is never seen here, so the batches so far stand for it. Those with other
        # types belong to another query.
        self._tallies: dict[tuple[bool, ...], BatchTally] = defaultdict(BatchTally)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickles.reduce("expr", self._results, **self._keywords)

    @delaying_exit()
    def __call__(self, columns: Sequence[pl.Series]) -> pl.Series:
        earlier = self._tallies[tuple(series.dtype.is_numeric() for series in columns)]
        # The copy shares what is known of the groups.
        tally = replace(earlier, rows=0, crossed=0, inaccuracy=0.0)
        predictions = self.score(columns, tally)
        tally.report(self.plan.compiler)
        return predictions

    def score(self, columns: Sequence[pl.Series], tally: BatchTally) -> pl.Series:
        """The predictions for the inputs of `expr`. What deserves a warning goes to `tally`."""
        wanted = self.plan.compiler.columns
        frame = gather(self._results.design, wanted, pl.DataFrame(columns[:-1]))
        return score_frame(self.plan, frame, tally, numbered=False).to_struct()

    def expr(self, function: Callable[[Sequence[pl.Series]], pl.Series] | None = None) -> pl.Expr:
        """The expression, which calls this object or a `function` that wraps its `score`."""
        plan = self.plan
        # With no inputs, any column gives the number of rows.
        inputs = [column(name) for name in self.sources] or [pl.nth(0)]
        # polars may run a function on rows that an earlier filter or join removes, unless it sees
        # that the expression can fail. This input, which is not used, shows it that.
        can_fail = pl.lit([0]).list.get(0)
        dtype = pl.Float64() if plan.classes is None else categories(plan.classes).dtype
        return pl.map_batches(
            [*inputs, can_fail],
            function or self,
            pl.Struct(dict.fromkeys(plan.names, dtype)),
            # A lag needs other rows, so it needs the whole column.
            is_elementwise=self.sources == plan.compiler.columns,
        ).alias("prediction")


def score_frame(
    plan: PredictionPlan, frame: pl.DataFrame, tally: BatchTally, numbered: bool
) -> pl.DataFrame:
    """The predictions for a frame that has the plan's inputs. It is counted in `tally`."""
    inputs = feed(plan.compiler, frame, numbered)
    outputs, may_have_nan, counts = plan.fill(inputs)
    tally.add(BatchTally(inputs.rows, counts.crossed, counts.inaccuracy))
    tally.count(plan.compiler, inputs)
    columns = [
        pl.Series(name, values, nan_to_null=may_have_nan)
        for name, values in zip(plan.names, outputs, strict=True)
    ]
    if plan.classes is not None:
        return categories(plan.classes).gather(columns[0].cast(pl.UInt32)).to_frame("class")
    return pl.DataFrame(columns)
