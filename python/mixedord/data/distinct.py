"""Distinct values and row codes, by lookup table wherever the values are small integers."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mixedord.arrays import Codes, Indices

# Most factors show all their levels in this many rows, which saves a pass over the rest.
_HEAD = 4096
_NATIVE: set[type] = {
    pl.Int8,
    pl.Int16,
    pl.Int32,
    pl.Int64,
    pl.UInt8,
    pl.UInt16,
    pl.UInt32,
    pl.UInt64,
}
_NATIVE |= {pl.Float32, pl.Float64, pl.Boolean}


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
        present, codes = compact(series.to_physical().to_numpy(), len(dtype.categories))
        return Distinct(dtype.categories.gather(present).cast(dtype).alias(series.name), codes)
    if isinstance(dtype, pl.String | pl.Categorical):
        values = series.unique().cast(pl.String).sort()
        codes = series.cast(pl.Enum(values)).to_physical().to_numpy()
        return Distinct(values, codes.astype(np.uint32, copy=False))
    if len(series) and (is_native(dtype) or isinstance(dtype, pl.Date)):
        array = (series.to_physical() if isinstance(dtype, pl.Date) else series).to_numpy()
        low, high = array.min().item(), array.max().item()
        if max(-low, high) < 2**53 and _fits_table(high - low, len(array)):
            whole = array.astype(np.int64, copy=False)
            if not dtype.is_float() or np.array_equal(whole, array):
                offsets = np.empty(len(whole), np.uint32)
                np.subtract(whole, int(low), out=offsets, casting="unsafe")
                present, codes = compact(offsets, int(high - low) + 1)
                return Distinct(pl.Series(series.name, present + int(low)).cast(dtype), codes)
    values = series.unique().sort()
    return Distinct(values, series.rank("dense").to_numpy().astype(np.uint32) - np.uint32(1))


def compact(codes: NDArray[Any], span: int) -> tuple[Indices, Codes]:
    """The codes below `span` that occur, ascending, and each row's position among them."""
    if not _fits_table(span, len(codes)):
        values, positions = np.unique(codes, return_inverse=True)
        return values.astype(np.intp), positions.astype(np.uint32)
    seen = np.zeros(span, np.bool_)
    seen[codes[:_HEAD]] = True
    if not seen.all():
        seen[codes] = True
    present = np.flatnonzero(seen)
    if len(present) == span:
        return present, codes.astype(np.uint32, copy=False)
    table = np.zeros(span, np.uint32)
    table[present] = np.arange(len(present))
    return present, table.take(codes)


def pair(outer: Codes, outers: int, inner: Codes, inners: int) -> tuple[Indices, Indices, Codes]:
    """The pairs of codes that occur, sorted, as two arrays; and each row's position among them."""
    if not _fits_table(outers * inners, len(outer)):
        # Ids that are unique across their parents need no sort of the rows.
        owner = np.zeros(inners, np.uint32)
        owner[inner] = outer
        if np.array_equal(owner.take(inner), outer):
            order = np.argsort(owner, kind="stable")
            return owner[order].astype(np.intp), order, order.argsort().astype(np.uint32)[inner]
    present, codes = compact(outer.astype(np.int64) * inners + inner, outers * inners)
    return present // max(inners, 1), present % max(inners, 1), codes


def _fits_table(span: float, rows: int) -> bool:
    return span <= min(4 * rows + 65_536, 2**31)
