"""Dates and times, which Stata, SPSS and SAS store as numbers with a display format."""

from collections.abc import Mapping
from datetime import date
from typing import Literal, NamedTuple

import polars as pl

from mixedord.data.frames import column
from mixedord.errors import listing, warn

MS_PER_SECOND = 1000
MS_PER_DAY = 86_400_000
_NS_PER_MS = 1_000_000
_UNIX_EPOCH = date(1970, 1, 1)


class Clock(NamedTuple):
    """What a column's numbers count, and how they are displayed."""

    epoch: date
    unit: int  # in milliseconds
    shows: Literal["date", "datetime", "time", "duration"]


def with_dates(frame: pl.LazyFrame, clocks: Mapping[str, Clock]) -> pl.LazyFrame:
    """The columns as dates and times. No value is lost: one that would be keeps its numbers."""
    if not clocks:
        return frame
    elapsed = {name: column(name).cast(pl.Float64) * clock.unit for name, clock in clocks.items()}
    extremes = frame.select(
        pl.concat_list(ms.min(), ms.max()).alias(name) for name, ms in elapsed.items()
    )
    converted = []
    impossible = []
    for name, ends in extremes.collect(engine="streaming").row(0, named=True).items():
        clock = clocks[name]
        earliest = ends[0] or 0
        latest = ends[1] or 0
        first = (date.min - clock.epoch).days * MS_PER_DAY
        last = ((date.max - clock.epoch).days + 1) * MS_PER_DAY
        if earliest < first or latest >= last:
            impossible.append(name)
        else:
            within_a_day = earliest >= 0 and latest < MS_PER_DAY
            converted.append(_converted(elapsed[name], clock, within_a_day))
    if impossible:
        warn(
            f"The dates in {listing(impossible)} do not all lie in the years 1 to 9999, so they "
            "stay numbers. Their display format may be the wrong one."
        )
    return frame.with_columns(converted)


def _converted(elapsed: pl.Expr, clock: Clock, within_a_day: bool) -> pl.Expr:
    offset = (clock.epoch - _UNIX_EPOCH).days
    if clock.shows == "date":
        return ((elapsed / MS_PER_DAY).cast(pl.Int64) + offset).cast(pl.Date)
    # Seconds have fractions that a float holds only nearly.
    whole = (elapsed if clock.unit == 1 else elapsed.round()).cast(pl.Int64)
    if clock.shows != "datetime" and within_a_day:
        return (whole.clip(upper_bound=MS_PER_DAY - 1) * _NS_PER_MS).cast(pl.Time)
    if clock.shows == "duration":
        return whole.cast(pl.Duration("ms"))
    return (whole + offset * MS_PER_DAY).cast(pl.Datetime("ms"))
