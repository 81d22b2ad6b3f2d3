"""One pandas, NumPy or Python column as a polars Series, without pyarrow."""

import sys
from collections.abc import Iterable, Mapping, Set
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from mixedord.arrays import Flags
from mixedord.data.arrow_order import chunk_categories, in_order, is_ordered
from mixedord.errors import DataError, first_line

MAX_EXACT_INTEGER = 2**53  # from here on, a float cannot tell whole numbers apart
_LIMIT_WITH_COMMA = r"^\s*[<>\u2264\u2265].*[0-9],[0-9]"  # as pandas reads "<0,5" from a sheet


def as_series(name: str, values: Any, borrow: bool = False) -> pl.Series:
    """Polars shares NumPy's memory, which its owner can edit, so it is copied unless `borrow`."""
    if isinstance(values, pl.Series):
        return values.alias(name)
    pandas = sys.modules.get("pandas")
    editable = isinstance(values, np.ndarray) or (pandas and isinstance(values, pandas.Series))
    if editable and not borrow:
        values = values.copy()
    try:
        if pandas and isinstance(values, pandas.Series | pandas.Index):
            return _from_pandas(name, values, pandas)
        if pandas and isinstance(values, pandas.api.extensions.ExtensionArray):
            return _from_pandas(name, pandas.Series(values), pandas)
        if isinstance(values, np.ma.MaskedArray):
            return _with_nulls(_from_array(name, values.data), np.ma.getmaskarray(values))
        if isinstance(values, np.ndarray):
            return _from_array(name, values)
        if hasattr(values, "__arrow_c_array__") or hasattr(values, "__arrow_c_stream__"):
            return _from_arrow(name, values)
        if isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping | Set):
            return _from_objects(name, values)
    except DataError:
        raise
    except (pl.exceptions.PolarsError, TypeError, ValueError, OverflowError) as error:
        raise DataError(f"Column {name!r} could not be converted: {first_line(error)}.") from error
    raise DataError(
        f"Column {name!r} must be a list, an array or a Series, not {type(values).__name__}."
    )


def label(value: object) -> str:
    """A level as it is shown: 2.0 is "2"."""
    if isinstance(value, float) and value.is_integer() and abs(value) < MAX_EXACT_INTEGER:
        value = int(value)
    return str(value)


def with_one_reading(numbers: pl.Series) -> pl.Series:
    """Numbers as text in which the point cannot be taken for a thousands mark: "1.2340"."""
    return numbers.str.replace(r"^(-?[1-9][0-9]{0,2}\.[0-9]{3})$", "${1}0")


def _from_pandas(name: str, values: Any, pandas: Any) -> pl.Series:
    dtype = values.dtype
    if isinstance(dtype, pandas.CategoricalDtype):
        # An Enum asserts an order. Unordered text has none, and numbers have that of their values.
        array = values.array
        ordered = dtype.ordered or dtype.categories.dtype.kind in "biufM"
        if ordered and not dtype.ordered:
            array = array.reorder_categories(array.categories.sort_values())
        labels = [label(category) for category in array.categories.tolist()]
        codes = array.codes
        levels = pl.Series(name, labels, pl.Enum(labels) if ordered else pl.Categorical)
        return levels.gather(_with_nulls(pl.Series(codes), codes < 0))
    if getattr(getattr(dtype, "pyarrow_dtype", None), "ordered", False):
        return _from_arrow(name, values.array.__arrow_array__())
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return _from_array(name, values.to_numpy())
    if isinstance(dtype, pandas.DatetimeTZDtype):
        instants = pandas.DatetimeIndex(values).tz_convert(None).to_numpy()
        return _from_array(name, instants).dt.replace_time_zone("UTC")
    missing = np.asarray(values.isna())
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        filled = values.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return _with_nulls(_from_array(name, filled), missing)
    objects = np.array(values, dtype=object)
    objects[missing] = None
    return _from_objects(name, objects.tolist())


def _from_arrow(name: str, values: Any) -> pl.Series:
    series = pl.Series(values).alias(name)
    if not is_ordered(values):
        return series
    return pl.select(in_order(pl.lit(series), name, chunk_categories(values))).to_series()


def _from_array(name: str, array: np.ndarray[Any, Any]) -> pl.Series:
    if array.ndim != 1:
        raise DataError(f"Column {name!r} has shape {array.shape}. It must have one dimension.")
    kind = array.dtype.kind
    if kind in "OUT":
        return _from_objects(name, array.tolist())
    if kind == "S":
        return pl.Series(name, np.char.decode(array, "utf-8").tolist(), pl.String)
    if kind in "Mm":
        unit = np.datetime_data(array.dtype)[0]
        if unit not in ("ms", "us", "ns"):
            daily = kind == "M" and unit in ("Y", "M", "W", "D")
            array = array.astype("M8[D]" if daily else f"{kind}8[ms]")
    elif kind == "f" and array.itemsize not in (4, 8):
        array = array.astype(np.float64)
    elif kind in "cV":
        raise DataError(f"Column {name!r} has type {array.dtype}. Use real numbers or text.")
    return pl.Series(name, array.astype(array.dtype.newbyteorder("="), copy=False))


def _from_objects(name: str, values: Iterable[Any]) -> pl.Series:
    items = list(values)
    kinds = set(map(type, items)) - {type(None)}
    if kinds not in ({str}, {int}, {float}, {bool}):
        items = [_python_value(item) for item in items]
        kinds = set(map(type, items)) - {type(None)}
    if len(kinds) > 1 and kinds <= {bool, int, float, Decimal}:
        return pl.Series(name, [None if v is None else float(v) for v in items], pl.Float64)
    if len(kinds) <= 1:
        series = pl.Series(name, items)
        if series.dtype != pl.Object:
            return series
    # Mixed values become text, so that a stray "NA" among numbers is reported when it is used.
    texts = pl.Series(name, [None if v is None else label(v) for v in items], pl.String)
    if float in kinds and texts.str.contains(_LIMIT_WITH_COMMA).any():
        is_number = pl.Series([isinstance(item, float) for item in items])
        return with_one_reading(texts).zip_with(is_number, texts)
    return texts


def _python_value(item: Any) -> Any:
    if isinstance(item, np.generic):
        item = item.item()
    missing = type(item).__name__ in ("NAType", "NaTType") or (
        isinstance(item, float | Decimal) and item != item
    )
    return None if missing else item


def _with_nulls(series: pl.Series, missing: Flags) -> pl.Series:
    return series.set(pl.Series(missing), None) if missing.any() else series
