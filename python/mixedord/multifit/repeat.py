"""Fitting a table of subsets in parallel, on threads or on a cluster, to one frame."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import polars as pl

from mixedord.data.frames import column, require_columns
from mixedord.design.build import columns
from mixedord.design.shifts import clock
from mixedord.design.survey import SUBPOP
from mixedord.design.variables import arguments
from mixedord.distributed.cluster import Cluster
from mixedord.distributed.source import Source, collected, open_source, run_near_data
from mixedord.errors import FormulaError, InternalError, MixedordError, ModelError
from mixedord.estimation.pipeline import design_request
from mixedord.estimation.training import Training
from mixedord.fit import Fit
from mixedord.formula.nodes import Node
from mixedord.formula.terms import parse_formula, parse_side
from mixedord.models import estimate
from mixedord.multifit.calls import ModelFunction, specify
from mixedord.multifit.subset_results import (
    FitStatistics,
    SubsetResult,
    check_keys,
    describe,
    tabulate,
)
from mixedord.options.survey import Survey
from mixedord.progress import Progress
from mixedord.specification import Specification
from mixedord.threads import in_threads, processors

START, END = "start", "end"
_INSIDE = "__inside"
_MOST_IN_BATCH = 64  # subsets that share one pass over the data


@dataclass(frozen=True)
class SubsetFitter:
    """A subset is a row of values of `keys`, and if `windowed` a first and a last period."""

    specification: Specification
    statistics: FitStatistics | None
    keys: tuple[str, ...]
    windowed: bool
    reach: int  # how many periods the formula's lags and leads may look outside a subset
    cluster: Cluster | None

    @classmethod
    def of(
        cls,
        model: ModelFunction,
        formula: str,
        options: dict[str, Any],
        statistics: FitStatistics | None,
        keys: tuple[str, ...],
        windowed: bool = False,
    ) -> Self:
        client = options.pop("client", None)
        specification = specify(model, formula, options)
        if statistics is not None and not callable(statistics):
            raise ModelError("statistics= takes a function of a fit, such as mo.Fit.glance.")
        check_keys(keys, (START, END) if windowed else (), statistics is not None)
        cluster = None if client is None else Cluster(client)
        return cls(specification, statistics, keys, windowed, _reach(specification), cluster)

    def open(self, data: object) -> Source:
        names = [*self.keys, *columns(design_request(self.specification))]
        names = [name for name in dict.fromkeys(names) if name != SUBPOP]
        if self.statistics is None and self.specification.options.get("survey") is None:
            return open_source(data, names, self.cluster)
        # The statistics and a survey's design may read any column.
        source = open_source(data, None, self.cluster)
        require_columns(names, source.collect_schema().names())
        return source

    def run(self, source: Source, subsets: pl.DataFrame) -> pl.DataFrame:
        options, found = self.specification.options, {}
        with Progress(self.specification.model, options.get("progress"), len(subsets)) as progress:
            for first, results in self._batches(source, subsets):
                for position, result in enumerate(results, first):
                    found[position] = result
                    progress.advance()
        results = [found[position] for position in range(len(subsets))]
        return tabulate(subsets, results, self.statistics is not None)

    def _batches(
        self, source: Source, subsets: pl.DataFrame
    ) -> Iterator[tuple[int, list[SubsetResult]]]:
        options, cluster, count = self.specification.options, self.cluster, len(subsets)
        threads = options.get("threads")
        if cluster is None:
            width = threads or processors()
            threads = max(width // count, 1)
        else:
            width = sum(cluster.workers().values())
        each = replace(
            self.specification, options=options | {"threads": threads or 1, "progress": False}
        )
        job = replace(self, specification=each, cluster=None)
        size = min(max(count // (4 * width), 1), _MOST_IN_BATCH)
        firsts = range(0, count, size)
        batches = [subsets.slice(first, size) for first in firsts]
        clock, time = None, options.get("time")
        if time is not None and (self.windowed or self.reach):
            clock = run_near_data(source, cluster, partial(_periods, time))
        if cluster is None:
            found = in_threads(partial(job._fit_batch, clock, source), batches, width)
            yield from zip(firsts, found, strict=True)
            return
        futures = []
        for batch in batches:
            rows = job._narrow(clock, source, batch) if isinstance(source, pl.DataFrame) else source
            futures.append(cluster.submit(partial(job._fit_batch, clock, rows, batch)))
        for position, results in cluster.completed(futures):
            yield firsts[position], results

    def _fit_batch(
        self, clock: pl.Expr | None, source: Source, batch: pl.DataFrame
    ) -> list[SubsetResult]:
        rows = self._narrow(clock, source, batch)
        if len(batch) == 1:
            return [self._fit(rows)]
        return [self._fit(self._narrow(clock, rows, one)) for one in batch.iter_slices(1)]

    def _narrow(self, clock: pl.Expr | None, source: Source, subsets: pl.DataFrame) -> pl.DataFrame:
        """The rows of one subset; of several, at least theirs. They are only marked where others
        must come too: those that lags may read, or the rest of a survey's design."""
        inside = pl.lit(True)
        for key in self.keys:
            inside &= _among(key, subsets.get_column(key))
        if self.windowed and clock is not None:
            inside &= clock.is_between(subsets[START].min(), subsets[END].max())
        if self.specification.options.get("survey") is not None:
            return collected(source.with_columns(inside.fill_null(False).alias(_INSIDE)))
        if not self.reach or clock is None:
            return collected(source.filter(inside))
        first, last = (
            at.cast(pl.Int128) for at in (clock.filter(inside).min(), clock.filter(inside).max())
        )
        near = clock.is_between(first - self.reach, last + self.reach)
        if (panel := self.specification.options.get("panel")) is not None:
            near &= column(panel).is_in(column(panel).filter(inside).implode())
        return collected(source.with_columns(inside.alias(_INSIDE)).filter(near | pl.col(_INSIDE)))

    def _fit(self, rows: pl.DataFrame) -> SubsetResult:
        specification = self.specification
        if (survey := specification.options.get("survey")) is not None:
            options = specification.options | {"survey": _within(survey)}
            specification = replace(specification, options=options)
        elif _INSIDE in rows:
            formula = f"{specification.formula} + subset({_INSIDE})"
            specification = replace(specification, formula=formula)
        try:
            estimation = estimate(specification, rows)
            results = replace(estimation.results, command=self.specification.formula)
            fit = Fit(results, Training(estimation, rows))
            return describe(fit, self.statistics, bool(estimation.warnings))
        except (FormulaError, InternalError):
            raise
        except Exception as error:
            kind = "" if isinstance(error, MixedordError) else f"{type(error).__name__}: "
            return SubsetResult(error=f"{kind}{error}")


def _among(key: str, values: pl.Series) -> pl.Expr:
    """A test of one column, which a Parquet scan can use to skip what it need not read."""
    return column(key).is_in(values.unique().implode(), nulls_equal=True)


def _within(survey: Survey) -> Survey:
    """A subset is a subpopulation: without the other rows, its variance would be wrong."""
    if survey.subpop is None:
        return replace(survey, subpop=_INSIDE)
    test = column(survey.subpop) if isinstance(survey.subpop, str) else survey.subpop
    return replace(survey, subpop=pl.when(_INSIDE).then(test))


def _periods(time: str, source: Source) -> pl.Expr:
    return clock(source.lazy(), time, source.collect_schema()[time])


def _reach(specification: Specification) -> int:
    def periods(node: Node) -> int:
        own = 0
        if node.calls("lag", "lead", "diff", "sdiff"):
            given = arguments(node).get("n")
            own = abs(given.value) if given is not None and isinstance(given.value, int) else 1
        return own + max(map(periods, node.args), default=0)

    formula, options = parse_formula(specification.formula), specification.options
    given = {"het": options.get("het"), "nominal": options.get("nominal")}
    sides = [formula.right, *(parse_side(text, name) for name, text in given.items() if text)]
    nodes = [node for side in sides for node in (*side.variables(), *side.offsets, *side.subsets)]
    return max(map(periods, [formula.outcome, *nodes]))
