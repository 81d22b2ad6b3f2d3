"""Distinct values and row codes, by lookup table wherever the values are small integers."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mixedord import _core
from mixedord.arrays import Codes, Floats, Indices

_SIGNED: set[type] = {pl.Int8, pl.Int16, pl.Int32, pl.Int64}
_NATIVE = _SIGNED | {pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64, pl.Float32, pl.Float64, pl.Boolean}


class Distinct(NamedTuple):
    values: pl.Series  # ascending; an Enum's in its own order
    codes: Codes  # per row, an index into `values`


def is_native(dtype: pl.DataType) -> bool:
    """Whether a column's numbers or Booleans have a NumPy type."""
    return type(dtype) in _NATIVE


def distinct(series: pl.Series) -> Distinct:
    """Code a column that has no nulls."""
    dtype = series.dtype
    if isinstance(dtype, pl.Enum):
        present, codes = compact(series.to_physical().to_numpy())
        return Distinct(dtype.categories.gather(present).cast(dtype).alias(series.name), codes)
    if isinstance(dtype, pl.String | pl.Categorical):
        values = series.unique().cast(pl.String).sort()
        codes = series.cast(pl.Enum(values)).to_physical().to_numpy()
        return Distinct(values, codes.astype(np.uint32, copy=False))
    if is_native(dtype) or isinstance(dtype, pl.Date):
        array = (series.to_physical() if isinstance(dtype, pl.Date) else series).to_numpy()
        if ranked := _by_table(array):
            numbers, codes = ranked
            return Distinct(pl.Series(series.name, numbers).cast(dtype), codes)
    values = series.unique().sort()
    return Distinct(values, series.rank("dense").to_numpy().astype(np.uint32) - np.uint32(1))


def compact(codes: NDArray[Any]) -> tuple[Indices, Codes]:
    """The codes that occur, ascending, and each row's position among them."""
    values, positions = _by_table(codes) or np.unique(codes, return_inverse=True)
    return values.astype(np.intp, copy=False), positions.astype(np.uint32, copy=False)


def tally(codes: Codes, size: int, weights: Floats | None = None) -> Floats:
    """The number, or the weight, of the rows with each code below `size`."""
    totals = _core.tally(codes, size) if weights is None else np.bincount(codes, weights, size)
    return totals.astype(np.float64, copy=False)


def pair(outer: Codes, outers: int, inner: Codes, inners: int) -> tuple[Indices, Indices, Codes]:
    """The pairs of codes that occur, sorted, as two arrays; and each row's position among them."""
    if outers * inners > len(outer):
        # Ids that are unique across their parents need no sort of the rows.
        owner = np.zeros(inners, np.uint32)
        owner[inner] = outer
        if np.array_equal(owner.take(inner), outer):
            order = np.argsort(owner, kind="stable")
            return owner[order].astype(np.intp), order, order.argsort().astype(np.uint32)[inner]
    present, codes = compact(outer.astype(np.int64) * inners + inner)
    return *np.divmod(present, max(inners, 1)), codes


def _by_table(values: NDArray[Any]) -> tuple[NDArray[np.int64], Codes] | None:
    """For whole numbers that are close together."""
    kind = next((t for t in (np.uint32, np.int64) if np.can_cast(values.dtype, t)), np.float64)
    return _core.rank(np.ascontiguousarray(values, kind))
