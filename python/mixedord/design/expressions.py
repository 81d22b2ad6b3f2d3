"""Stored expressions on frames: the columns they read, their values, and time shifts."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import TypeVar

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.data.frames import column, reading, require_columns
from mixedord.design.info import DesignInfo, Equation, Expr, Shift
from mixedord.errors import DataError

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)

_ARITHMETIC: dict[str, Callable[..., pl.Expr]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "log": pl.Expr.log,
    "exp": pl.Expr.exp,
    "sqrt": pl.Expr.sqrt,
    "abs": pl.Expr.abs,
}
# These would turn a NaN into a number, so their arguments' NaNs are made null first.
_ABSORBING: dict[str, Callable[..., pl.Expr]] = {
    "pow": operator.pow,
    "and": lambda a, b: a.sign() * b.sign() != 0,
    "or": lambda a, b: a.abs() + b.abs() != 0,
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
}


def col(name: str) -> Expr:
    return Expr("col", text=name)


def num(value: float) -> Expr:
    return Expr("num", numbers=(float(value),))


def fold(op: str, parts: list[Expr]) -> Expr:
    """The sum, product or conjunction of one or more parts, as a balanced tree."""
    if len(parts) == 1:
        return parts[0]
    half = (len(parts) + 1) // 2
    return Expr(op, (fold(op, parts[:half]), fold(op, parts[half:])))


def to_polars(expr: Expr) -> pl.Expr:
    """The Float64 value of `expr`. A missing result is null or NaN."""
    if expr.op == "col":
        return column(expr.text).cast(pl.Float64)
    if expr.op == "is":
        return (column(expr.text).cast(pl.String) == expr.label).cast(pl.Float64)
    if expr.op == "num":
        return pl.lit(expr.numbers[0], pl.Float64)
    args = [to_polars(arg) for arg in expr.args]
    if expr.op == "bspline":
        return _bspline(args[0], int(expr.numbers[0]), int(expr.numbers[1]), expr.numbers[2:])
    if expr.op in _ARITHMETIC:
        return _ARITHMETIC[expr.op](*args)
    # fill_nan would repeat its input, and so take exponential time on a deep expression.
    present = [arg.replace(np.nan, None) for arg in args]
    return _ABSORBING[expr.op](*present).cast(pl.Float64)


def leaves(expr: Expr) -> Iterator[Expr]:
    """The "col" and "is" nodes of an expression."""
    if expr.op in ("col", "is"):
        yield expr
    for arg in expr.args:
        yield from leaves(arg)


def expressions(equation: Equation) -> Iterator[tuple[Expr, str]]:
    """Every factor source, value and offset of an equation, each with a name for messages."""
    for term in equation.terms:
        yield from ((factor.source, factor.name) for factor in term.factors)
        yield from ((c.value, term.name) for c in term.columns if c.value is not None)
    if equation.offset is not None:
        yield equation.offset, equation.offset_name or "offset"


def coefficient_equations(design: DesignInfo) -> dict[str, Equation]:
    """The equations whose columns have coefficients, by the role of those parameters."""
    return {"mean": design.mean, "scale": design.scale, "nominal": design.nominal}


def equations(design: DesignInfo) -> tuple[Equation, ...]:
    """The mean, scale and nominal equations, then those of the random effects."""
    blocks = (block.equation for level in design.levels for block in level.blocks)
    return (design.mean, design.scale, design.nominal, *blocks)


def columns_read(
    item: Expr | Equation | DesignInfo, *, outcome: bool = True, groups: bool = True
) -> tuple[str, ...]:
    """The columns that `item` reads, in order of first use.

    An Expr or Equation may name derived columns of `Coding.shifts`. A Coding names the user's
    own: those behind the shifts, with the panel and time. `outcome=False` leaves out what only
    estimation needs (the outcome and the subset), and `groups=False` the grouping keys.
    """
    if isinstance(item, Expr):
        return tuple(dict.fromkeys(leaf.text for leaf in leaves(item)))
    if isinstance(item, Equation):
        return tuple(dict.fromkeys(x.text for e, _ in expressions(item) for x in leaves(e)))
    response = (item.outcome.source, item.outcome.lower, item.outcome.upper, item.subset)
    names = [name for e in response if outcome and e is not None for name in columns_read(e)]
    names += [name for equation in equations(item) for name in columns_read(equation)]
    names += [key for level in item.levels for key in level.keys if groups]
    behind = {shift.name: shift.column for shift in item.shifts}
    if any(name in behind or name in behind.values() for name in names):
        names += [name for name in (item.panel, item.time) if name is not None]
    return tuple(dict.fromkeys(behind.get(name, name) for name in names))


def add_shifts(frame: Frame, design: DesignInfo) -> Frame:
    """Add the lags and leads of `coding`, matched by time value within panel; a gap is null.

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
    found = f"has type {dtype}"
    if dtype.is_numeric() or dtype == pl.Null:
        time = time.cast(pl.Float64).fill_nan(None)
        with reading():
            odd = frame.select(time.filter((time % 1 != 0) | (time.abs() > 2**53)).first())
            value = odd.collect().item()
        if value is None:
            return time.cast(pl.Int64)
        found = f"holds {value!r}"
    raise DataError(f"Time column {name!r} {found}. Give whole periods, or a Date for days.")


def _bspline(x: pl.Expr, degree: int, index: int, knots: tuple[float, ...]) -> pl.Expr:
    """One basis function as a piecewise polynomial."""
    spans = [i for i in range(degree, len(knots) - degree - 1) if knots[i] < knots[i + 1]]
    inside = [span for span in spans if index <= span <= index + degree]
    value = x * 0.0
    for span in inside:
        piece = _piece(degree, index, span, knots)
        t = x - knots[span]
        horner = reduce(lambda total, c: total * t + float(c), piece[::-1], x * 0.0)
        value = (
            horner if span == spans[0] else pl.when(x >= knots[span]).then(horner).otherwise(value)
        )
    if inside and inside[-1] != spans[-1]:
        value = pl.when(x >= knots[inside[-1] + 1]).then(x * 0.0).otherwise(value)
    return value


def _piece(degree: int, index: int, span: int, knots: tuple[float, ...]) -> Floats:
    """Cox and de Boor's recursion on coefficients, in rising powers of x - knots[span]."""
    if degree == 0:
        return np.array([float(index == span)])
    total = np.zeros(degree + 1)
    for start, zero, one in (
        (index, index, index + degree),
        (index + 1, index + degree + 1, index + 1),
    ):
        if width := knots[one] - knots[zero]:
            ramp = np.array([knots[span] - knots[zero], 1.0]) / width
            total += np.convolve(ramp, _piece(degree - 1, start, span, knots))
    return total
