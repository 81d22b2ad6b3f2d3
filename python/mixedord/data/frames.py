"""Any accepted kind of data as a polars DataFrame."""

import re
import sys
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from typing import Any

import polars as pl

from mixedord.data.arrow_bands import with_band_labels
from mixedord.data.arrow_order import chunk_categories, in_order, is_ordered
from mixedord.data.columns import as_series
from mixedord.errors import DataError, suggestion

AnyFrame = pl.DataFrame | pl.LazyFrame


class AbsentColumnError(DataError):
    """The data lack the column `name`."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


def as_frame(
    data: object, columns: Iterable[str] | None = None, *, borrow: bool = False
) -> pl.DataFrame:
    """The named columns of `data`, or all of them. Only those are collected or converted.

    An Arrow stream may be readable only once, so keep the result rather than call again.
    `borrow` saves copying NumPy and pandas columns, for a caller that does not keep the frame.
    """
    wanted = None if columns is None else list(dict.fromkeys(columns))
    if isinstance(data, pl.DataFrame):
        if wanted is None:
            return data
        require_columns(wanted, data.columns)
        series = list(map(data.get_column, wanted))
        return pl.DataFrame(series) if series else pl.DataFrame(height=data.height)
    if isinstance(data, pl.LazyFrame):
        with reading():
            if wanted == []:
                return pl.DataFrame(height=data.select(pl.len()).collect().item())
            return select_lazily(data, wanted).collect()
    pandas = sys.modules.get("pandas")
    if isinstance(data, Mapping) or (pandas and isinstance(data, pandas.DataFrame)):
        return _from_columns(data, wanted, borrow)
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pl.Series):
        with reading():
            return _from_arrow(data, wanted)
    hint = " Read a file with mixedord.read(path)." if isinstance(data, str | PathLike) else ""
    raise DataError(
        "The data must be a polars or pandas DataFrame, a LazyFrame, a mapping of columns or an "
        f"Arrow stream, not {type(data).__name__}.{hint}"
    )


def is_rereadable(data: object) -> bool:
    """Whether the data are a frame or a mapping, and not a stream that reading may use up."""
    pandas = sys.modules.get("pandas")
    is_pandas = pandas is not None and isinstance(data, pandas.DataFrame)
    return is_pandas or isinstance(data, pl.DataFrame | pl.LazyFrame | Mapping)


def rereadable(data: object) -> object:
    """The data, with a stream read into a frame."""
    return data if is_rereadable(data) else as_frame(data)


def column_names(data: Any) -> list[str]:
    """Of data that are `rereadable`."""
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        with reading():
            return data.collect_schema().names()
    return [str(key) for key in data]


def select_lazily(data: pl.LazyFrame, columns: Collection[str] | None) -> pl.LazyFrame:
    """The named columns of a query, which is not run."""
    if columns is None:
        return data
    with reading():
        require_columns(columns, data.collect_schema().names())
    return data.select(column(name) for name in columns)


def require_columns(wanted: Iterable[str], present: Collection[str]) -> None:
    """Refuse a column that is absent, offering the nearest name."""
    known = set(present)
    for name in wanted:
        if not isinstance(name, str):
            raise DataError(f"A column is named by a string, not by {type(name).__name__}.")
        if name not in known:
            hint = suggestion(name, present) if known else "They have no columns at all."
            raise AbsentColumnError(f"The data have no column {name!r}. {hint}", name)


def column(name: str) -> pl.Expr:
    """`pl.col` for a name that is never to be read as a pattern."""
    if name == "*" or (name.startswith("^") and name.endswith("$")):
        return pl.col("^" + re.sub(r"([\\.+*?()|\[\]{}^$])", r"\\\1", name) + "$")
    return pl.col(name)


def is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


@contextmanager
def reading() -> Iterator[None]:
    """Turn the failure of a user's query or stream into a DataError."""
    try:
        yield
    except DataError:
        raise
    except (pl.exceptions.PolarsError, OSError, TypeError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise DataError(f"The data could not be read: {cause}") from error


def _from_arrow(data: Any, wanted: list[str] | None) -> pl.DataFrame:
    pyarrow = sys.modules.get("pyarrow")
    schema = getattr(data, "schema", None)
    if not (pyarrow and isinstance(schema, pyarrow.Schema) and any(map(is_ordered, schema or ()))):
        return as_frame(pl.DataFrame(data), wanted)
    table = pyarrow.table(data)
    frame = as_frame(pl.DataFrame(table), wanted)
    ordered = [field.name for field in table.schema if is_ordered(field)]
    frame = with_band_labels(frame.lazy(), ordered).collect()
    return frame.with_columns(
        in_order(column(name), name, chunk_categories(table[name]))
        for name in ordered
        if frame.schema.get(name, pl.Enum) != pl.Enum
    )


def _from_columns(data: Any, wanted: list[str] | None, borrow: bool) -> pl.DataFrame:
    keys = {str(key): key for key in data}
    names = list(keys) if wanted is None else wanted
    require_columns(names, keys)
    counts = Counter(str(key) for key in data)
    for name in names:
        if counts[name] > 1:
            raise DataError(f"The data have {counts[name]} columns named {name!r}. Rename them.")
    if not names and keys:
        name, key = next(iter(keys.items()))
        return pl.DataFrame(height=len(as_series(name, data[key])))
    series = [as_series(name, data[keys[name]], borrow) for name in names]
    for other in series[1:]:
        if len(other) != len(series[0]):
            raise DataError(
                f"Column {other.name!r} has {len(other):,} values but {series[0].name!r} has "
                f"{len(series[0]):,}. All columns must have one length."
            )
    return pl.DataFrame(series)
