"""One model on many subsets of the rows: by, statsby and rolling."""

from collections.abc import Sequence
from datetime import date
from functools import partial
from typing import Any, Literal

import polars as pl

from mixedord.data.frames import column
from mixedord.design.factors import check_groupable
from mixedord.design.screen import aggregate
from mixedord.design.shifts import clock
from mixedord.distributed.source import Source, collected, run_near_data
from mixedord.errors import DataError, ModelError
from mixedord.multifit.calls import ModelFunction, check_keywords
from mixedord.multifit.repeat import END, START, SubsetFitter
from mixedord.multifit.subset_results import FitStatistics
from mixedord.options.checks import check_count

_MOST_WINDOWS = 1_000_000
_LATEST = 2**62


def by(
    model: ModelFunction,
    formula: str,
    data: object,
    by: str | Sequence[str],
    *,
    statistics: FitStatistics | None = None,
    **options: Any,
) -> pl.DataFrame:
    """Fit `model(formula, rows, **options)` to each combination of the `by` columns, in parallel.

    The result has a row for each subset and parameter, or those that `statistics(fit)` gives.
    A subset that fails has one row, with the reason under `error`.
    """
    check_keywords(_BY, options)
    keys = _names(by)
    if not keys:
        raise ModelError("by= needs at least one column.")
    job = SubsetFitter.of(model, formula, options, statistics, keys)
    source = job.open(data)
    return job.run(source, run_near_data(source, job.cluster, partial(_combinations, keys)))


_BY = by  # which its own argument hides


def rolling(
    model: ModelFunction,
    formula: str,
    data: object,
    *,
    time: str,
    window: int,
    step: int = 1,
    recursive: bool | Literal["reverse"] = False,
    start: int | date | None = None,
    end: int | date | None = None,
    by: str | Sequence[str] | None = None,
    statistics: FitStatistics | None = None,
    **options: Any,
) -> pl.DataFrame:
    """Fit the model in windows of `window` periods of `time`, each `step` later than the last.

    `recursive=True` holds the start, and "reverse" the end. The result is that of `by`, with
    each window's first and last period under `start` and `end`.
    """
    check_keywords(rolling, options)
    window, step = check_count("window", window, 1), check_count("step", step, 1, _LATEST)
    if not (isinstance(recursive, bool) or recursive == "reverse"):
        raise ModelError(f"recursive={recursive!r} is not valid. Pass True, False or 'reverse'.")
    if not isinstance(time, str):
        raise ModelError(f"time={time!r} is not valid. Pass the name of the column of periods.")
    keys = () if by is None else _names(by)
    job = SubsetFitter.of(model, formula, options | {"time": time}, statistics, keys, windowed=True)
    source = job.open(data)
    dated = source.collect_schema()[time] == pl.Date
    first, last = run_near_data(source, job.cluster, partial(_span, time))
    first, last = _period("start", start, dated, first), _period("end", end, dated, last)
    count = (last - first + 1 - window) // step + 1
    if count < 1:
        raise ModelError(
            f"window={window:,} is longer than the {max(last - first + 1, 0):,} periods of "
            f"{time!r} from start to end. Shorten it."
        )
    if count > _MOST_WINDOWS:
        raise ModelError(
            f"That makes {count:,} windows, and the limit is {_MOST_WINDOWS:,}. Windows are in "
            f"the units of {time!r}: raise step=."
        )
    starts = pl.int_range(count, dtype=pl.Int64) * step + first
    subsets = pl.select(starts.alias(START), (starts + (window - 1)).alias(END))
    if recursive:
        held, period = (END, last) if recursive == "reverse" else (START, first)
        subsets = subsets.with_columns(pl.lit(period, pl.Int64).alias(held))
    if keys:
        groups = run_near_data(source, job.cluster, partial(_combinations, keys))
        subsets = groups.join(subsets, how="cross", maintain_order="left_right")
    return job.run(source, subsets).cast(dict.fromkeys((START, END), pl.Date) if dated else {})


def _names(by: object) -> tuple[str, ...]:
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"by={by!r} is not valid. Pass a column's name, or a list of names.")
    return tuple(dict.fromkeys(names))


def _combinations(keys: tuple[str, ...], source: Source) -> pl.DataFrame:
    schema = source.collect_schema()
    for key in keys:
        check_groupable(key, schema[key])
    found = collected(source.lazy().select(map(column, keys)).unique())
    if not found.height:
        raise DataError("There are no rows to fit. The data are empty.")
    return found.sort(pl.all(), nulls_last=True)


def _span(time: str, source: Source) -> tuple[int, int]:
    periods = clock(source.lazy(), time, source.collect_schema()[time])
    first, last = aggregate(source, periods.min(), periods.max())
    if first is None:
        raise DataError(f"There are no rows to fit. Time column {time!r} has no values.")
    return first, last


def _period(option: str, value: object, dated: bool, default: int) -> int:
    if value is None:
        return default
    if not dated:
        return check_count(option, value, -_LATEST, _LATEST)
    if not isinstance(value, date):
        raise ModelError(f"{option}={value!r} is not valid. The times are dates, so pass a date.")
    return value.toordinal() - date(1970, 1, 1).toordinal()
