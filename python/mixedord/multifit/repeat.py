"""Fitting a table of subsets in parallel, on threads or on a cluster, to one frame."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial

import polars as pl

from mixedord.data.frames import column, require_columns
from mixedord.design.build import columns
from mixedord.design.shifts import clock
from mixedord.design.survey import SUBPOP
from mixedord.design.variables import arguments
from mixedord.distributed.cluster import Cluster
from mixedord.distributed.source import Source, collected, open_source, run_near_data
from mixedord.errors import (
    FormulaError,
    InternalError,
    MixedordError,
    ModelError,
    holding_warnings,
    warn,
)
from mixedord.estimation.pipeline import design_request
from mixedord.estimation.training import Training
from mixedord.fit import Fit
from mixedord.formula.nodes import Node
from mixedord.formula.terms import parse_formula, parse_side
from mixedord.models import estimate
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
_BATCHES_PER_THREAD = 4  # so that one slow batch leaves no thread idle for long
_MOST_IN_BATCH = 64  # subsets that share one pass over the data


class SubsetFitter:
    """A subset is a row of values of `keys`, and if `windowed` a first and a last period."""

    def __init__(
        self,
        specification: Specification,
        statistics: FitStatistics | None,
        keys: tuple[str, ...],
        windowed: bool = False,
    ) -> None:
        if statistics is not None and not callable(statistics):
            raise ModelError("statistics= takes a function of a fit, such as mo.Fit.glance.")
        check_keys(keys, (START, END) if windowed else (), statistics is not None)
        self.options = specification.options.copy()
        client = self.options.pop("client", None)
        self.cluster = None if client is None else Cluster(client)
        self.specification = specification
        self.statistics = statistics
        self.keys = keys
        self.windowed = windowed
        self.reach = _reach(specification)  # how many periods its lags look outside a subset
        self.clock: pl.Expr | None = None  # the period of each row, where that is needed

    def open(self, data: object) -> Source:
        names = [*self.keys, *columns(design_request(self.specification))]
        names = [name for name in dict.fromkeys(names) if name != SUBPOP]
        if self.statistics is None and "survey" not in self.options:
            return open_source(data, names, self.cluster)
        # The statistics and a survey's design may read any column.
        source = open_source(data, None, self.cluster)
        require_columns(names, source.collect_schema().names())
        return source

    def run(self, source: Source, subsets: pl.DataFrame) -> pl.DataFrame:
        results = [SubsetResult()] * len(subsets)
        with Progress(self.specification.model, self.options.get("progress"), len(subsets)) as bar:
            for first, batch in self._batches(source, subsets):
                for position, result in enumerate(batch, first):
                    results[position] = result
                    bar.advance()
        return tabulate(subsets, results, self.statistics is not None)

    def _batches(
        self, source: Source, subsets: pl.DataFrame
    ) -> Iterator[tuple[int, list[SubsetResult]]]:
        """The position of each batch's first subset and its results, as they finish."""
        cluster = self.cluster
        count = len(subsets)
        threads = self.options.get("threads")
        if cluster is None:
            width = threads or processors()
            threads = width // count
        else:
            width = sum(cluster.workers().values())
        job = copy(self)  # which goes to the threads or the workers
        job.cluster = None
        job.options = self.options | {"threads": threads or 1, "progress": False}
        job.specification = replace(self.specification, options=job.options)
        time = self.options.get("time")
        if time is not None and (self.windowed or self.reach):
            job.clock = run_near_data(source, cluster, partial(periods, time))
        size = min(max(count // (_BATCHES_PER_THREAD * width), 1), _MOST_IN_BATCH)
        firsts = range(0, count, size)
        batches = subsets.iter_slices(size)
        if cluster is None:
            results = in_threads(partial(job._fit_batch, source), batches, width)
            yield from zip(firsts, results, strict=True)
            return
        futures = []
        for batch in batches:
            rows = job._narrow(source, batch) if isinstance(source, pl.DataFrame) else source
            futures.append(cluster.submit(partial(job._fit_remotely, rows, batch)))
        for position, (finished, warnings) in cluster.completed(futures):
            for sentence in warnings:
                warn(sentence)
            yield firsts[position], finished

    def _fit_remotely(
        self, source: Source, batch: pl.DataFrame
    ) -> tuple[list[SubsetResult], list[str]]:
        """With the warnings of `statistics`, which nobody would see on a worker."""
        with holding_warnings() as warnings:
            return self._fit_batch(source, batch), warnings

    def _fit_batch(self, source: Source, batch: pl.DataFrame) -> list[SubsetResult]:
        rows = self._narrow(source, batch)
        if len(batch) == 1:
            return [self._fit(rows)]
        return [self._fit(self._narrow(rows, one)) for one in batch.iter_slices(1)]

    def _narrow(self, source: Source, subsets: pl.DataFrame) -> pl.DataFrame:
        """The rows of one subset; of several, at least theirs. They are only marked where others
        must come too: those that lags may read, or the rest of a survey's design."""
        clock = self.clock
        inside = pl.lit(True)
        for key in self.keys:
            # A Parquet scan can use a test of one column to skip what it need not read.
            inside &= column(key).is_in(subsets[key].unique().implode(), nulls_equal=True)
        if self.windowed and clock is not None:
            inside &= clock.is_between(subsets[START].min(), subsets[END].max())
        if "survey" in self.options:
            return collected(source.with_columns(inside.fill_null(False).alias(_INSIDE)))
        if not self.reach or clock is None:
            return collected(source.filter(inside))
        first = clock.filter(inside).min().cast(pl.Int128)
        last = clock.filter(inside).max().cast(pl.Int128)
        near = clock.is_between(first - self.reach, last + self.reach)
        if (panel := self.options.get("panel")) is not None:
            near &= column(panel).is_in(column(panel).filter(inside).implode())
        return collected(source.with_columns(inside.alias(_INSIDE)).filter(near | pl.col(_INSIDE)))

    def _fit(self, rows: pl.DataFrame) -> SubsetResult:
        specification = self.specification
        if survey := self.options.get("survey"):
            options = self.options | {"survey": _within(survey)}
            specification = replace(specification, options=options)
        elif _INSIDE in rows:
            formula = f"{specification.formula} + subset({_INSIDE})"
            specification = replace(specification, formula=formula)
        try:
            estimation = estimate(specification, rows)
            results = replace(estimation.results, command=self.specification.formula)
            fit = Fit(results, Training(estimation, rows))
            return describe(fit, self.statistics)
        except (FormulaError, InternalError):
            raise
        except Exception as error:
            kind = "" if isinstance(error, MixedordError) else f"{type(error).__name__}: "
            return SubsetResult(error=f"{kind}{error}")


def _within(survey: Survey) -> Survey:
    """A subset is a subpopulation: without the other rows, its variance would be wrong."""
    if survey.subpop is None:
        return replace(survey, subpop=_INSIDE)
    test = column(survey.subpop) if isinstance(survey.subpop, str) else survey.subpop
    return replace(survey, subpop=pl.when(_INSIDE).then(test))


def periods(time: str, source: Source) -> pl.Expr:
    return clock(source.lazy(), time, source.collect_schema()[time])


def _reach(specification: Specification) -> int:
    def reach(node: Node) -> int:
        own = 0
        if node.calls("lag", "lead", "diff", "sdiff"):
            given = arguments(node).get("n")
            own = abs(given.value) if given is not None and isinstance(given.value, int) else 1
        return own + max(map(reach, node.args), default=0)

    formula = parse_formula(specification.formula)
    options = specification.options
    given = {"het": options.get("het"), "nominal": options.get("nominal")}
    sides = [formula.right, *(parse_side(text, name) for name, text in given.items() if text)]
    nodes = [node for side in sides for node in (*side.variables(), *side.offsets, *side.subsets)]
    return max(map(reach, [formula.outcome, *nodes]))
