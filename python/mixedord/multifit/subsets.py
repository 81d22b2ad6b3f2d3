"""One model on many subsets of the rows: by, statsby and rolling."""

from collections.abc import Sequence
from datetime import date
from functools import partial
from typing import Literal

import polars as pl

from mixedord.arrays import Scalar
from mixedord.data.frames import column
from mixedord.design.factors import check_groupable
from mixedord.design.screen import aggregate
from mixedord.distributed.source import Source, collected, run_near_data
from mixedord.docstrings import MANY_FITS_OPTIONS, shared_parameters
from mixedord.errors import DataError, ModelError
from mixedord.families.links import LinkName
from mixedord.forks import never_hanging
from mixedord.multifit.calls import ModelFunction, specify
from mixedord.multifit.repeat import END, START, SubsetFitter, periods
from mixedord.multifit.subset_results import FitStatistics
from mixedord.options.checks import check_count, names_checked
from mixedord.options.covariance import CovarianceByLevel
from mixedord.options.maximize import Maximize
from mixedord.options.model import IntegrationMethod
from mixedord.options.survey import Survey
from mixedord.options.variance import Vce
from mixedord.options.weights import Weighting

_MOST_WINDOWS = 1_000_000
_LATEST = 2**62  # so that the sum of two periods fits in 64 bits


@never_hanging
@names_checked
@shared_parameters(MANY_FITS_OPTIONS)
def by(
    model: ModelFunction,
    formula: str,
    data: object,
    by: str | Sequence[str],
    *,
    statistics: FitStatistics | None = None,
    weights: Weighting | None = None,
    vce: Vce | None = None,
    survey: Survey | None = None,
    constraints: str | Sequence[str] | None = None,
    maximize: Maximize | None = None,
    level: float | None = None,
    collinear: bool | None = None,
    panel: str | None = None,
    time: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: object = None,
    het: str | None = None,
    waldhet: bool | None = None,
    covariance: CovarianceByLevel | None = None,
    intmethod: IntegrationMethod | None = None,
    intpoints: int | None = None,
    small: bool | None = None,
    order: Sequence[Scalar] | None = None,
    nominal: str | None = None,
    base: Scalar | None = None,
    probitparam: bool | None = None,
    link: LinkName | None = None,
) -> pl.DataFrame:
    """Fit one model to each combination of some columns, in parallel.

    This stands for Stata's `by` and `statsby`. A subset that fails has one row, with nulls beside
    its `error`, and the others go on. One warning counts the failures, and another the fits that
    gave warnings. A mistake in the formula, a column's name or an option's name is raised.

    Parameters
    ----------
    by : str or sequence of str
        The columns whose combinations make the subsets. Null is a value too, and comes last.
    statistics : callable, optional
        A function from a fit to a DataFrame or a mapping, such as `mo.Fit.glance`. What it gives
        replaces the columns from `name` to `converged`, and an exception in it is that subset's
        `error`.
    {shared}

    Returns
    -------
    polars.DataFrame
        The subsets in sorted order, with a row for each parameter: the `by` columns, those of
        `Fit.tidy`, the fit's `nobs`, `loglik` and `converged`, its `notes`, and the `error` if it
        failed.

    Notes
    -----
    Each subset learns its own levels and transforms. Where it lacks an outcome category, or has
    another base outcome or base level than most subsets, the same name stands for another
    parameter, and `notes` says so. With `survey`, each subset is a subpopulation of the whole
    design. Lags and leads read rows outside the subset.

    Examples
    --------
    >>> import mixedord as mo
    >>> students = mo.datasets.students(500)
    >>> fits = mo.by(mo.ologit, "grade ~ pretest", students, by="program")
    >>> fits.filter(name="pretest")["estimate"].round(2).to_list()
    [0.85, 0.78, 0.6]
    >>> fits = mo.by("ologit", "grade ~ pretest", students, "female", statistics=mo.Fit.glance)
    >>> fits.select("female", "nobs").rows()
    [(False, 243), (True, 257)]
    """

    keys = _names(by)
    if not keys:
        raise ModelError("by= needs at least one column.")
    job = SubsetFitter(specify(locals()), statistics, keys)
    source = job.open(data)
    return job.run(source, run_near_data(source, job.cluster, partial(_combinations, keys)))


@never_hanging
@names_checked
@shared_parameters(MANY_FITS_OPTIONS)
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
    weights: Weighting | None = None,
    vce: Vce | None = None,
    survey: Survey | None = None,
    constraints: str | Sequence[str] | None = None,
    maximize: Maximize | None = None,
    level: float | None = None,
    collinear: bool | None = None,
    panel: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: object = None,
    het: str | None = None,
    waldhet: bool | None = None,
    covariance: CovarianceByLevel | None = None,
    intmethod: IntegrationMethod | None = None,
    intpoints: int | None = None,
    small: bool | None = None,
    order: Sequence[Scalar] | None = None,
    nominal: str | None = None,
    base: Scalar | None = None,
    probitparam: bool | None = None,
    link: LinkName | None = None,
) -> pl.DataFrame:
    """Fit one model in windows of time, in parallel.

    Lags and leads read rows outside the window, so a window keeps its first period if the data
    have the one before. Failures and warnings are handled as in `mo.by`.

    Parameters
    ----------
    time : str
        A column of whole numbers, or of dates, which count days.
    window : int
        A window's length in periods, not rows: a gap in time leaves fewer rows. Only whole windows
        are fitted.
    step : int, default 1
        The periods from one window to the next.
    recursive : bool or "reverse", default False
        True holds the start, so windows grow. "reverse" holds the end, so they shrink.
    start, end : int or datetime.date, optional
        The first and the last period. The defaults are those of the data.
    by : str or sequence of str, optional
        Columns whose subsets are each fitted in every window. Without it a window pools all panels.
    statistics : callable, optional
        A function from a fit to a DataFrame or a mapping, as in `mo.by`.
    {shared}

    Returns
    -------
    polars.DataFrame
        The table of `mo.by`, with each window's first and last period under `start` and `end`.

    Examples
    --------
    >>> import mixedord as mo
    >>> import polars as pl
    >>> years = mo.datasets.students(600).with_columns(year=2010 + pl.int_range(pl.len()) % 6)
    >>> fits = mo.rolling(mo.ologit, "grade ~ pretest", years, time="year", window=4, step=2)
    >>> fits.filter(name="pretest").select("start", "end", pl.col("estimate").round(2)).rows()
    [(2010, 2013, 0.94), (2012, 2015, 0.97)]
    """

    window = check_count("window", window, 1)
    step = check_count("step", step, 1, _LATEST)
    if not (isinstance(recursive, bool) or recursive == "reverse"):
        raise ModelError(f"recursive={recursive!r} is not valid. Pass True, False or 'reverse'.")
    if not isinstance(time, str):
        raise ModelError(f"time={time!r} is not valid. Pass the name of the column of periods.")
    keys = () if by is None else _names(by)
    job = SubsetFitter(specify(locals()), statistics, keys, windowed=True)
    source = job.open(data)
    dated = source.collect_schema()[time] == pl.Date
    first, last = run_near_data(source, job.cluster, partial(_span, time))
    first = _period("start", start, dated, first)
    last = _period("end", end, dated, last)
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
    subsets = pl.select(start=starts, end=starts + (window - 1))
    if recursive == "reverse":
        subsets = subsets.with_columns(end=pl.lit(last, pl.Int64))
    elif recursive:
        subsets = subsets.with_columns(start=pl.lit(first, pl.Int64))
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
    combinations = collected(source.lazy().select(map(column, keys)).unique())
    if not combinations.height:
        raise DataError("There are no rows to fit. The data are empty.")
    return combinations.sort(pl.all(), nulls_last=True)


def _span(time: str, source: Source) -> tuple[int, int]:
    clock = periods(time, source)
    first, last = aggregate(source, clock.min(), clock.max())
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
