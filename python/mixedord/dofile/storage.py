"""Stata's storage types, and what becomes of a value that does not fit one."""

import re

import polars as pl

from mixedord.errors import DataError
from mixedord.stata_syntax.spans import Span

MAX_TEXT = 2_045  # bytes in one cell, as in Stata's longest str#

TYPES: dict[str, pl.DataType] = {
    "byte": pl.Int8(),
    "int": pl.Int16(),
    "long": pl.Int32(),
    "float": pl.Float32(),
    "double": pl.Float64(),
}
# The values above these ranges stand for . and .a to .z.
_WHOLE_RANGES: dict[pl.DataType, tuple[int, int]] = {
    pl.Int8(): (-127, 100),
    pl.Int16(): (-32_767, 32_740),
    pl.Int32(): (-2_147_483_647, 2_147_483_620),
}
FLOAT_LIMIT = 2.0**127


def split_type(span: Span) -> tuple[str, Span]:
    """The storage type that may stand before a new variable's name, and the rest."""
    word, rest = span.head()
    is_type = word.text in TYPES or re.fullmatch(r"str([0-9]{0,4}|L)", word.text)
    return (word.text, rest) if is_type and rest else ("", span)


def stored_as(values: pl.Series, dtype: pl.DataType) -> pl.Series:
    """Numbers as `generate` stores them: cut or rounded, and missing if out of range."""
    if dtype in _WHOLE_RANGES:
        whole = values.cast(pl.Int64, strict=False)
        return whole.set(~whole.is_between(*_WHOLE_RANGES[dtype]).fill_null(True), None).cast(dtype)
    values = values.cast(dtype)
    if dtype == pl.Float32:
        return values.set(values.abs().fill_null(0) >= FLOAT_LIMIT, None)
    return values


def smallest_whole_type(values: pl.Series) -> pl.DataType | None:
    """The first of byte, int and long that holds all the values exactly."""
    if (values != values.floor()).any():
        return None
    fitting = (dtype for dtype, ends in _WHOLE_RANGES.items() if values.is_between(*ends).all())
    return next(fitting, None)


def promoted(old: pl.Series, new: pl.Series) -> pl.Series:
    """The new values in the type that `replace` leaves, which widens as the rows call for it."""
    dtype = pl.Int8() if old.dtype in (pl.Boolean, pl.Null) else old.dtype
    if dtype == pl.Float32 and (new.abs() >= FLOAT_LIMIT).any():
        raise DataError(f"A new value is too large for the float {old.name!r}. Make it a double.")
    if not dtype.is_integer():
        return new.cast(dtype if dtype == pl.Float32 else pl.Float64)
    widths = [*_WHOLE_RANGES, pl.Float64()]
    fractions = (new != new.floor()).arg_true()
    needed = smallest_whole_type(new.head(fractions[0]) if len(fractions) else new) or pl.Float64()
    own = dtype if dtype in widths else smallest_whole_type(old.cast(pl.Float64)) or pl.Float64()
    if dtype not in widths:  # a type that Stata lacks counts as a long, or else a double
        own = max(own, pl.Int32(), key=widths.index)
    widest = max(own, needed, key=widths.index)
    if len(fractions):
        return stored_as(new, pl.Float32() if widest in (pl.Int8, pl.Int16) else pl.Float64())
    return new.cast(widest)


def stored_text(values: pl.Series, name: str, width: int = MAX_TEXT) -> pl.Series:
    if (values.str.len_bytes() > width).any():
        raise DataError(f"A value of {name!r} would be longer than {width:,} bytes.")
    return values.replace("", None)
