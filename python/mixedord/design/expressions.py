"""Stored expressions on frames: the columns they read, and their values."""

import math
import operator
from collections.abc import Callable, Iterator
from functools import partial, reduce

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.data.censored_cells import band_ends, cell_numbers, cell_signs
from mixedord.data.elementwise import elementwise
from mixedord.data.frames import column
from mixedord.design.info import TEXT_LEAVES, DesignInfo, Equation, Expr

# The base of each.
LOGARITHMS = {"log": math.e, "log10": 10.0, "log2": 2.0}
_ARITHMETIC: dict[str, Callable[..., pl.Expr]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "log": pl.Expr.log,
    # polars divides two logarithms, so its log10(1000) would miss a censoring limit of 3.
    "log10": partial(elementwise, np.log10),
    "log2": partial(elementwise, np.log2),
    "exp": pl.Expr.exp,
    "sqrt": pl.Expr.sqrt,
    "abs": pl.Expr.abs,
    "missing": lambda a: a.is_nan().fill_null(True).cast(pl.Float64),
    "or zero": lambda a: a.fill_null(0.0),
}
_TEXT_READERS: dict[str, Callable[[Expr, pl.Series], pl.Series]] = {
    "cell": lambda leaf, cells: cell_numbers(cells, leaf.label),
    "cell sign": lambda leaf, cells: cell_signs(cells),
    "band left": lambda leaf, cells: band_ends(cells, 0).clip(*leaf.numbers[:1]),
    "band right": lambda leaf, cells: band_ends(cells, 1),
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
    if expr.op in _TEXT_READERS:
        read = partial(_read_text, expr)
        return column(expr.text).map_batches(read, pl.Float64, is_elementwise=True)
    args = [to_polars(arg) for arg in expr.args]
    if expr.op == "bspline":
        return _bspline(args[0], int(expr.numbers[0]), int(expr.numbers[1]), expr.numbers[2:])
    if expr.op == "div" and not columns_read(expr.args[1]):
        # polars multiplies by a constant's reciprocal, which makes 49 / 49 less than 1.
        return elementwise(np.divide, *args)
    if expr.op in _ARITHMETIC:
        return _ARITHMETIC[expr.op](*args)
    # fill_nan would repeat its input, and so take exponential time on a deep expression.
    present = [arg.replace(np.nan, None) for arg in args]
    return _ABSORBING[expr.op](*present).cast(pl.Float64)


def _read_text(leaf: Expr, cells: pl.Series) -> pl.Series:
    return _TEXT_READERS[leaf.op](leaf, cells)


def leaves(expr: Expr) -> Iterator[Expr]:
    """The nodes of an expression that read a column."""
    if expr.op in ("col", "is", *TEXT_LEAVES):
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


def columns_read(expr: Expr) -> tuple[str, ...]:
    """The columns that an expression reads, in order of first use. Some may be time shifts."""
    return tuple(dict.fromkeys(leaf.text for leaf in leaves(expr)))


def design_columns(design: DesignInfo) -> tuple[str, ...]:
    """The user's columns that a design reads: for a shift, its source, the panel and the time."""
    read = [*design.outcome.parts, design.subset]
    read += [expr for equation in equations(design) for expr, _ in expressions(equation)]
    names = [leaf.text for expr in read if expr for leaf in leaves(expr)]
    names += [key for level in design.levels for key in level.keys]
    sources = {shift.name: shift.column for shift in design.shifts}
    if any(name in sources or name in sources.values() for name in names):
        names += [name for name in (design.panel, design.time) if name is not None]
    return tuple(dict.fromkeys(sources.get(name, name) for name in names))


def _bspline(x: pl.Expr, degree: int, index: int, knots: tuple[float, ...]) -> pl.Expr:
    """One basis function as a piecewise polynomial."""
    value = x * 0.0
    support_end = None
    for number, (start, end, piece) in enumerate(spline_pieces(degree, index, knots)):
        if not piece.any():
            continue
        t = x - start
        horner = reduce(lambda total, c: total * t + float(c), piece[::-1], x * 0.0)
        # The first piece extrapolates to the left.
        value = pl.when(x >= start).then(horner).otherwise(value) if number else horner
        support_end = end
    if support_end is not None:
        value = pl.when(x >= support_end).then(x * 0.0).otherwise(value)
    return value


def spline_pieces(
    degree: int, index: int, knots: tuple[float, ...]
) -> Iterator[tuple[float, float | None, Floats]]:
    """Of a basis function: each span's start, its end (None for the last), and the coefficients."""
    spans = [i for i in range(degree, len(knots) - degree - 1) if knots[i] < knots[i + 1]]
    for span in spans:
        end = None if span == spans[-1] else knots[span + 1]
        inside = index <= span <= index + degree
        piece = _polynomial_piece(degree, index, span, knots) if inside else np.zeros(degree + 1)
        yield knots[span], end, piece


def _polynomial_piece(degree: int, index: int, span: int, knots: tuple[float, ...]) -> Floats:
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
            total += np.convolve(ramp, _polynomial_piece(degree - 1, start, span, knots))
    return total
