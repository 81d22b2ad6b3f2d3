"""Fitting a table of subsets in parallel, on threads or on a cluster, to one frame."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import polars as pl

from mixedord.data.frames import column, require_columns
from mixedord.design.build import columns
from mixedord.design.coding import Coding
from mixedord.design.expressions import clock, equations
from mixedord.design.variables import arguments
from mixedord.distributed.cluster import Cluster
from mixedord.distributed.source import Source, beside, collected, open_source
from mixedord.errors import (
    DataError,
    FormulaError,
    MixedordError,
    MixedordWarning,
    ModelError,
    listing,
)
from mixedord.estimation.pipeline import design_request, estimate
from mixedord.fit import Fit
from mixedord.formula.nodes import Node
from mixedord.formula.terms import parse_formula, parse_side
from mixedord.options.model import Specification
from mixedord.options.survey import Survey
from mixedord.prefixes.calls import Model, specify
from mixedord.progress import Progress
from mixedord.threads import in_threads, processors
from mixedord.training import Training
from mixedord.variance.design import SUBPOP

Statistics = Callable[[Fit], pl.DataFrame | Mapping[str, Any]]

START, END = "start", "end"
_INSIDE = "__inside"
_TIDY = dict.fromkeys(("name", "equation", "term"), pl.String()) | dict.fromkeys(
    ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"), pl.Float64()
)
_DEFAULT = pl.Schema({**_TIDY, "nobs": pl.Int64, "loglik": pl.Float64, "converged": pl.Boolean})
_REMARKS = pl.Schema({"notes": pl.String, "error": pl.String})
_MOST_IN_BATCH = 64  # subsets that share one pass over the data


@dataclass(frozen=True)
class Outcome:
    """What became of one subset."""

    rows: pl.DataFrame | None = None
    error: str | None = None
    notes: tuple[str, ...] = ()
    doubtful: bool = False
    # What the parameters are measured against, which a subset learns for itself.
    references: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Repetition:
    """A subset is a row of values of `keys`, and if `windowed` a first and a last period."""

    specification: Specification
    statistics: Statistics | None
    keys: tuple[str, ...]
    windowed: bool
    reach: int  # how many periods the formula's lags and leads may look outside a subset
    cluster: Cluster | None

    @classmethod
    def of(
        cls,
        model: Model,
        formula: str,
        options: dict[str, Any],
        statistics: Statistics | None,
        keys: tuple[str, ...],
        windowed: bool = False,
    ) -> Self:
        client = options.pop("client", None)
        specification = specify(model, formula, options)
        if statistics is not None and not callable(statistics):
            raise ModelError("statistics= takes a function of a fit, such as mo.Fit.glance.")
        taken = [*_REMARKS, *(() if statistics else _DEFAULT), *((START, END) if windowed else ())]
        _check_distinct(keys, taken)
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
            for first, outcomes in self._batches(source, subsets):
                for position, outcome in enumerate(outcomes, first):
                    found[position] = outcome
                    progress.advance()
        outcomes = _with_differences([found[position] for position in range(len(subsets))])
        _warn(outcomes)
        return self._stack(subsets, outcomes)

    def _batches(
        self, source: Source, subsets: pl.DataFrame
    ) -> Iterator[tuple[int, list[Outcome]]]:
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
            clock = beside(source, cluster, partial(_periods, time))
        if cluster is None:
            found = in_threads(partial(job._fit_batch, clock, source), batches, width)
            yield from zip(firsts, found, strict=True)
            return
        futures = []
        for batch in batches:
            rows = job._narrow(clock, source, batch) if isinstance(source, pl.DataFrame) else source
            futures.append(cluster.submit(partial(job._fit_batch, clock, rows, batch)))
        for position, outcomes in cluster.completed(futures):
            yield firsts[position], outcomes

    def _fit_batch(
        self, clock: pl.Expr | None, source: Source, batch: pl.DataFrame
    ) -> list[Outcome]:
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

    def _fit(self, rows: pl.DataFrame) -> Outcome:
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
            found = (self.statistics or _tidy)(Fit(results, Training(estimation, rows)))
            table = _as_rows(found)
        except FormulaError:
            raise
        except Exception as error:
            kind = "" if isinstance(error, MixedordError) else f"{type(error).__name__}: "
            return Outcome(error=f"{kind}{error}")
        doubtful = bool(estimation.doubts)
        return Outcome(table, None, results.notes, doubtful, _references(results.coding))

    def _stack(self, subsets: pl.DataFrame, outcomes: list[Outcome]) -> pl.DataFrame:
        tables = [pl.DataFrame(schema=None if self.statistics else _DEFAULT)]
        tables += [outcome.rows for outcome in outcomes if outcome.rows is not None]
        try:
            body = pl.concat(tables, how="diagonal_relaxed", rechunk=True)
        except pl.exceptions.PolarsError as error:
            raise ModelError(f"statistics= gave columns whose types differ: {error}") from error
        _check_distinct(body.columns, [*subsets.columns, *_REMARKS])
        owners: list[int] = []
        positions: list[int | None] = []
        used = 0
        for owner, outcome in enumerate(outcomes):
            height = 0 if outcome.rows is None else len(outcome.rows)
            positions += range(used, used + height) or [None]
            owners += [owner] * (height or 1)
            used += height
        remarks = [(" ".join(outcome.notes) or None, outcome.error) for outcome in outcomes]
        taken = pl.Series(positions, dtype=pl.UInt32)
        return pl.DataFrame(
            [
                *subsets[owners],
                *(series.gather(taken) for series in body),
                *pl.DataFrame(remarks, _REMARKS, orient="row")[owners],
            ]
        )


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


def _tidy(fit: Fit) -> pl.DataFrame:
    return fit.tidy().with_columns(
        nobs=pl.lit(fit.nobs, pl.Int64), loglik=fit.loglik, converged=bool(fit.converged)
    )


def _as_rows(found: object) -> pl.DataFrame:
    if isinstance(found, Mapping):
        return pl.DataFrame(dict(found))
    if not isinstance(found, pl.DataFrame):
        raise ModelError(
            f"statistics= gave a {type(found).__name__}. Give a polars DataFrame, or a mapping "
            "such as {'loglik': fit.loglik}."
        )
    return found


def _check_distinct(names: Sequence[str], taken: Sequence[str]) -> None:
    if clashes := [name for name in names if name in taken]:
        raise DataError(f"The result would have two columns named {clashes[0]!r}. Rename one.")


def _references(coding: Coding) -> dict[str, str]:
    outcome, found = coding.outcome, {}
    if outcome.kind == "ordered":
        found["the cutpoints divide"] = listing(outcome.labels, len(outcome.labels))
    elif outcome.base is not None:
        found["the base outcome is"] = repr(outcome.labels[outcome.base])
    factors = (f for equation in equations(coding) for term in equation.terms for f in term.factors)
    return found | {
        f"the base of {f.name!r} is": repr(f.labels[f.base]) for f in factors if f.base is not None
    }


def _with_differences(outcomes: list[Outcome]) -> list[Outcome]:
    """Doubt the subsets in which a parameter's name means something else than in most."""
    usual: dict[str, str] = {}
    for (what, value), _ in Counter(
        p for o in outcomes for p in o.references.items()
    ).most_common():
        usual.setdefault(what, value)
    marked = []
    for outcome in outcomes:
        notes = [
            f"Here {what} {value}, but in other subsets {usual[what]}: estimates do not compare."
            for what, value in outcome.references.items()
            if value != usual[what]
        ]
        marked.append(
            replace(outcome, notes=(*outcome.notes, *notes), doubtful=True) if notes else outcome
        )
    return marked


def _warn(outcomes: list[Outcome]) -> None:
    count, sentences = len(outcomes), []
    if errors := [outcome.error for outcome in outcomes if outcome.error is not None]:
        sentences.append(
            f"{len(errors):,} of {count:,} fits failed: see the column 'error'. "
            f"The first: {errors[0]}"
        )
    if doubtful := sum(outcome.doubtful for outcome in outcomes):
        sentences.append(f"{doubtful:,} of {count:,} fits are in doubt: see the column 'notes'.")
    for sentence in sentences:
        warnings.warn(sentence, MixedordWarning, stacklevel=4)
