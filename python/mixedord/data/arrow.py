"""Parquet and Arrow files.

polars reads them, but drops a dictionary's order and refuses some sound files. pyarrow is called
for those alone, so that most files need no extra.
"""

import base64
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from mixedord.data.arrow_bands import with_band_labels
from mixedord.data.arrow_order import chunk_categories, in_order, warn_of_lost_order
from mixedord.data.arrow_schema import dictionary_fields
from mixedord.data.frames import as_frame, column
from mixedord.errors import DataError, first_line, listing
from mixedord.extras import has_extra, import_extra, install_command

_FILE_MARK = b"ARROW1"
_FEATHER_1_MARK = b"FEA1"
_MESSAGE_MARK = b"\xff\xff\xff\xff"  # before each message's length, since Arrow 0.15
_END_OF_STREAM = _MESSAGE_MARK + bytes(4)
_LENGTH = 4  # bytes
_MOST_DIGITS = 38  # of a decimal in polars
_CUT_SHORT = "It is cut short, or is not in an Arrow format."


def scan_parquet(file: Path) -> pl.LazyFrame:
    frame = pl.scan_parquet(file, glob=False)
    schema = frame.collect_schema()
    if wide := [name for name, dtype in schema.items() if _is_wide_decimal(dtype)]:
        purpose = f"{listing(wide)} has decimals too wide for polars. The other reader"
        with import_extra("pyarrow.parquet", "arrow", purpose).ParquetFile(file) as source:
            return _checked(source.read())
    # Parquet keeps a dictionary only for text.
    names = [name for name, dtype in schema.items() if dtype == pl.Categorical]
    if not names:
        return frame
    message = base64.b64decode(pl.read_parquet_metadata(file).get("ARROW:schema", ""))
    fields = _message_fields(message) if message else {}
    ordered = _to_order(frame, {name: fields.get(name, False) for name in names})
    if not ordered:
        return frame
    parquet = import_extra("pyarrow.parquet", "arrow", "The order of categories")
    with parquet.ParquetFile(file) as source:
        listed = [name for name in ordered if _lists_categories(source.metadata, name)]
        if unlisted := [name for name in ordered if name not in listed]:
            warn_of_lost_order(unlisted, "the file does not hold it")
        groups = range(source.num_row_groups)
        return _with_order(frame, listed, (source.read_row_group(i, listed) for i in groups))


def scan_arrow(file: Path) -> pl.LazyFrame:
    with file.open("rb") as stream:
        start = stream.read(len(_FILE_MARK))
    if start.startswith(_FEATHER_1_MARK):
        feather = import_extra("pyarrow.feather", "arrow", "Reading a Feather file of version 1")
        return _checked(feather.read_table(file))
    content = None if start == _FILE_MARK else file.read_bytes()  # a stream is held whole
    if content is not None and not content.endswith(_END_OF_STREAM):
        raise DataError(_CUT_SHORT)
    fields = _footer_fields(file) if content is None else _message_fields(content)
    try:
        frame = (
            pl.scan_ipc(file, glob=False) if content is None else pl.read_ipc_stream(content).lazy()
        )
        frame.head(1).collect()  # which meets any type that polars lacks
        # pandas leaves -1 under a missing category, as Arrow allows. polars refuses it when met.
        frame.select(column(name).null_count() for name in fields).collect(engine="streaming")
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        purpose = f"polars cannot read {file.name} ({first_line(error)}). The other reader"
        pyarrow = import_extra("pyarrow", "arrow", purpose)
        opener = pyarrow.ipc.open_file if content is None else pyarrow.ipc.open_stream
        with file.open("rb") as stream:
            return _checked(opener(stream).read_all())
    frame = with_band_labels(frame, [name for name, ordered in fields.items() if ordered])
    ordered = _to_order(frame, fields)
    return _with_order(frame, ordered, _batches(file, content)) if ordered else frame


def _is_wide_decimal(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.Decimal) and (dtype.precision or 0) > _MOST_DIGITS


def _checked(table: Any) -> pl.LazyFrame:
    table.validate(full=True)  # polars trusts the offsets and codes that it is handed
    for position, field in enumerate(table.schema):
        if str(field.type).startswith("decimal256"):
            table = table.set_column(position, field.name, table[position].cast("float64"))
    return as_frame(table).lazy()


def _footer_fields(file: Path) -> dict[str, bool]:
    """A file ends with its footer, the footer's length and the mark."""
    with file.open("rb") as stream:
        end = max(stream.seek(0, os.SEEK_END) - _LENGTH - len(_FILE_MARK), 0)
        stream.seek(end)
        length = int.from_bytes(stream.read(_LENGTH), "little")
        if stream.read() != _FILE_MARK or length > end:
            raise DataError(_CUT_SHORT)
        stream.seek(end - length)
        return dictionary_fields(stream.read(length), in_footer=True)


def _message_fields(content: bytes) -> dict[str, bool]:
    start = _LENGTH + (len(_MESSAGE_MARK) if content.startswith(_MESSAGE_MARK) else 0)
    length = int.from_bytes(content[start - _LENGTH : start], "little")
    return dictionary_fields(content[start : start + length], in_footer=False)


def _to_order(frame: pl.LazyFrame, fields: Mapping[str, bool]) -> list[str]:
    """The ordered columns that polars has not made Enums, if pyarrow is there to give the order."""
    schema = frame.collect_schema()
    names = [name for name, ordered in fields.items() if ordered and schema[name] != pl.Enum]
    if names and not has_extra("pyarrow"):
        warn_of_lost_order(names, f"that needs pyarrow ({install_command('pyarrow')})")
        return []
    return names


def _lists_categories(metadata: Any, name: str) -> bool:
    """Whether a Parquet file has the column's own dictionary, not one in order of appearance."""
    if not metadata.created_by.startswith("parquet-cpp"):  # pyarrow, and R's arrow
        return False
    paths = [metadata.schema.column(i).path for i in range(metadata.num_columns)]
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return all(group.column(paths.index(name)).has_dictionary_page for group in groups)


def _batches(file: Path, content: bytes | None) -> Iterator[Any]:
    pyarrow = import_extra("pyarrow", "arrow", "The order of categories")
    if content is not None:
        yield from pyarrow.ipc.open_stream(content)
        return
    with file.open("rb") as stream:
        source = pyarrow.ipc.open_file(stream)
        yield from map(source.get_batch, range(source.num_record_batches))


def _with_order(frame: pl.LazyFrame, names: list[str], batches: Iterable[Any]) -> pl.LazyFrame:
    dictionaries: dict[str, set[tuple[Any, ...]]] = {name: set() for name in names}
    for batch in batches:
        for name in names:
            dictionaries[name].update(map(tuple, chunk_categories(batch.column(name))))
    return frame.with_columns(in_order(column(name), name, dictionaries[name]) for name in names)
