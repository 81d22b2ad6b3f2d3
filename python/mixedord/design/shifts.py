"""Lags and leads, matched by time value within a panel."""

from collections.abc import Sequence
from typing import TypeVar

import polars as pl

from mixedord.data.columns import MAX_EXACT_INTEGER
from mixedord.data.frames import column, reading, require_columns
from mixedord.design.info import DesignInfo, Shift
from mixedord.errors import DataError

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


def add_shifts(frame: Frame, design: DesignInfo) -> Frame:
    """Add the lags and leads of `design`, matched by time value within panel; a gap is null.

    Rows keep their order. A shift is skipped if its own column is absent, as an outcome may be,
    or if it has been added before, so that rows may be sampled after this step.
    """
    if not design.shifts or design.time is None:
        return frame
    schema = frame.collect_schema()
    shifts = [s for s in design.shifts if s.column in schema and s.name not in schema]
    return join_shifts(frame, shifts, design.panel, design.time) if shifts else frame


def join_shifts(frame: Frame, shifts: Sequence[Shift], panel: str | None, time: str) -> Frame:
    schema = frame.collect_schema()
    names = [name for name in (panel, time) if name is not None]
    require_columns(names, schema.names())
    keys = [clock(frame.lazy(), time, schema[time]).alias("__time")]
    if panel is not None:
        unit = column(panel).alias("__panel")
        keys.insert(0, unit.fill_nan(None) if schema[panel].is_float() else unit)
    on = [key.meta.output_name() for key in keys]
    keyed = frame.lazy().with_columns(keys)
    with reading():
        repeats = keyed.drop_nulls(on).group_by(on).len().filter(pl.col("len") > 1).sort(on)
        repeated = repeats.head(1).collect()
    if repeated.height:
        where = " and ".join(f"{n} = {v!r}" for n, v in zip(names, repeated.row(0), strict=False))
        raise DataError(
            f"Several rows have {where}, so lags are ambiguous. Each time may occur once in a "
            "panel: check panel= and time=."
        )
    joined = keyed
    for periods in dict.fromkeys(shift.periods for shift in shifts):
        values = [column(s.column).alias(s.name) for s in shifts if s.periods == periods]
        moved = keyed.select(*on[:-1], pl.col("__time") + periods, *values)
        joined = joined.join(moved, on=on, how="left", maintain_order="left")
    joined = joined.drop(on)
    return joined.collect() if isinstance(frame, pl.DataFrame) else joined


def clock(frame: pl.LazyFrame, name: str, dtype: pl.DataType) -> pl.Expr:
    """The time column as whole periods; a Date counts days."""
    time = column(name)
    if dtype.is_integer() or dtype == pl.Date:
        return time.cast(pl.Int64, strict=False)
    problem = f"has type {dtype}"
    if dtype.is_numeric() or dtype == pl.Null:
        time = time.cast(pl.Float64).fill_nan(None)
        with reading():
            odd = frame.select(
                time.filter((time % 1 != 0) | (time.abs() > MAX_EXACT_INTEGER)).first()
            )
            value = odd.collect().item()
        if value is None:
            return time.cast(pl.Int64)
        problem = f"holds {value!r}"
    raise DataError(f"Time column {name!r} {problem}. Give whole periods, or a Date for days.")
