"""Delimited text: its encoding, its separator, and where its table starts.

polars reads a regular UTF-8 file in place. Any other is first copied to a regular one, row by row,
which also finds the line of a fault. Neither way holds the file in memory.
"""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path

import polars as pl

from mixedord.data.cells import SAMPLE_ROWS, infer_types
from mixedord.data.header import find_header
from mixedord.data.scratch import new_folder
from mixedord.data.settings import ReadOptions
from mixedord.errors import DataError, warn

_CHUNK = 1 << 22  # bytes read at a time
_UTF16_ZEROS = 0.6  # in UTF-16, most letters of a table have a high byte of zero
_LEAST_AGREEMENT = 1 / 3  # a mark that splits fewer of the rows alike is punctuation
_SEPARATORS = "\t;,|"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {
    b"PK\x03\x04": "a zip archive or an .xlsx workbook",
    b"\xd0\xcf\x11\xe0": "an .xls workbook",
    b"\x1f\x8b": "a gzip archive, whose name should end in .gz",
    b"$FL2@(#)": "a .sav file",
    b"PAR1\x15": "a .parquet file",
    b"ARROW1\0": "an .arrow file",
    b"<stata_dta>": "a .dta file",
}
# polars takes a file that starts so, as one with a column x^2 does, for a zlib stream.
_ZLIB_STARTS = (b"x\x01", b"x^", b"x\xda")
# Western text in Windows-1252 has no run of accented letters, none of that page's rare signs,
# and nothing that is valid UTF-8.
_NOT_WESTERN = re.compile(
    rb"[\xc0-\xff]{3}|[\x80-\xff]{4}|[\x81\x83\x86-\x89\x8d\x8f\x90\x98\x9d]|[\xc2-\xf4][\x80-\xbf]"
)

_Record = tuple[int, list[str]]  # a row's last line, and its cells


def scan_delimited(file: Path, options: ReadOptions, scratch: ExitStack) -> pl.LazyFrame:
    """A query for the file's table. A copy, if one is needed, lasts as long as `scratch`."""
    encoding = options.encoding or _encoding(file)
    try:
        with file.open(encoding=encoding, newline="") as stream:
            skipped = options.skip_rows or 0
            lines = list(islice(stream, skipped, skipped + SAMPLE_ROWS))
        separator = options.separator
        if lines and (declared := re.match(r'"?sep=([^"\r\n])"?\s*$', lines[0])):
            separator = separator or declared[1]
            skipped += 1
            del lines[0]
        separator = separator or _separator(lines)
        head = _sample(lines, separator)
        header, names = find_header([cells for _, cells in head], search=options.skip_rows is None)
        above = skipped + head[header][0]
        if not (encoding.startswith("utf-8") and _is_regular(file, above, separator, len(names))):
            copy = new_folder(scratch) / "regular.csv"
            _regularize(file, encoding, above, separator, names, copy)
            file = copy
            above = 1
    except UnicodeError as error:
        raise DataError(f"It is not in {encoding}. Pass the right encoding=.") from error
    schema = {str(position): pl.String for position in range(len(names))}
    cells = pl.scan_csv(
        file,
        has_header=False,
        separator=separator,
        skip_lines=above,
        schema=schema,
        raise_if_empty=False,
        glob=False,
    )
    default_decimal = None if separator == ";" else "."
    return infer_types(
        cells, names, options.missing, options.decimal, default_decimal, options.types
    )


def _chunks(file: Path, skipped: int = 0) -> Iterator[bytes]:
    """Whole lines, a few megabytes at a time."""
    with file.open("rb") as stream:
        for _ in range(skipped):
            stream.readline()
        while chunk := stream.read(_CHUNK):
            yield chunk + stream.readline()


def _encoding(file: Path) -> str:
    with file.open("rb") as stream:
        start = stream.read(4096)
    for magic, kind in _BINARY.items():
        if start.startswith(magic):
            raise DataError(f"It is {kind}, not text. Unpack it, or give it the right suffix.")
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > _UTF16_ZEROS * len(zeros):
            return encoding
    line = 1
    for chunk in _chunks(file):
        try:
            if not chunk.isascii():
                chunk.decode()
        except UnicodeDecodeError as error:
            line += chunk.count(b"\n", 0, error.start)
            shown = chunk[max(error.start - 12, 0) : error.start + 12].decode("cp1252", "replace")
            break
        line += chunk.count(b"\n")
    else:
        return "utf-8"
    if any(not chunk.isascii() and _NOT_WESTERN.search(chunk) for chunk in _chunks(file)):
        raise DataError(
            f"Line {line:,} is not in UTF-8, and the encoding cannot be told from the file. Save "
            "it as UTF-8, or pass encoding=, such as 'cp1252', 'cp1251', 'gbk' or 'cp932'."
        )
    warn(
        f"{file.name} is not in UTF-8 and was read as Windows-1252, so that line {line:,} has "
        f"{shown!r}. Pass encoding= to confirm or change that."
    )
    return "cp1252"


def _records(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[_Record]:
    if strict:  # spaces after a closing quote are no fault
        padding = re.compile(f'(?<=[^" {re.escape(separator)}]") +(?=[{re.escape(separator)}\r\n])')
        lines = (padding.sub("", line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    return ((reader.line_num, cells) for cells in reader)


def _sample(lines: list[str], separator: str) -> list[_Record]:
    rows: list[_Record] = []
    with suppress(csv.Error):  # the copy reports it, with its line
        rows.extend(_records(lines, separator))
    return rows


def _separator(lines: list[str]) -> str:
    """The one that gives most rows the same number of cells."""

    def agreeing(separator: str) -> float:
        sizes = [len(cells) for _, cells in _sample(lines, separator) if "".join(cells).strip()]
        counts = Counter(size for size in sizes if size > 1)
        return max(counts.values()) / len(sizes) if counts else 0.0

    best = max(_SEPARATORS, key=agreeing)
    return best if agreeing(best) > _LEAST_AGREEMENT else ","


def _is_regular(file: Path, above: int, separator: str, width: int) -> bool:
    """Whether every row has `width` cells and plain quoting. polars would pad a short row."""
    mark = separator.encode()
    content = bytes(set(range(256)) - set(mark + b'"\n'))
    row = mark * (width - 1) + b"\n"
    # A quote that neither opens nor closes a cell, and is not doubled.
    stray = re.compile(rb'"(?<=[^,"\n]")[^,"\r\n]'.replace(b",", re.escape(mark)))
    with file.open("rb") as stream:
        if stream.peek().startswith(_ZLIB_STARTS):
            return False
        if any(b"\r" in stream.readline(_CHUNK).rstrip(b"\n")[:-1] for _ in range(above)):
            return False
    for chunk in _chunks(file, above):
        if b"\r" in chunk and chunk.count(b"\r") != chunk.count(b"\r\n"):
            return False
        # Only the separators, quotes and line ends.
        skeleton = chunk.translate(None, content)
        if not chunk.endswith(b"\n"):
            skeleton += b"\n"
        if b'"' in skeleton:
            if stray.search(chunk):
                return False
            skeleton = re.sub(rb'"[^"]*"', b"", skeleton.replace(b'""', b""))
        if skeleton != row * (len(skeleton) // len(row)):
            return False
    return True


def _regularize(
    file: Path, encoding: str, above: int, separator: str, names: list[str], copy: Path
) -> None:
    """Copy the rows below the header as UTF-8, with one cell for each name, after a blank line."""
    width = len(names)
    last_named = max(position for position, name in enumerate(names, 1) if name)
    with (
        file.open(encoding=encoding, newline="") as source,
        copy.open("w", encoding="utf-8", newline="") as target,
    ):
        target.write("\n")  # so that no cell is taken for the mark of a compressed file
        writer = csv.writer(target, delimiter=separator, lineterminator="\r\n")
        line = 0
        try:
            for line, cells in _records(islice(source, above, None), separator, strict=True):
                if len(cells) != width:
                    if "".join(cells).strip(" \t\0\x1a") in ("", "```"):
                        continue
                    if len(cells) < last_named or "".join(cells[width:]).strip():
                        raise DataError(
                            f"Line {above + line:,} has {len(cells)} cells, but the header on line "
                            f"{above:,} has {width}: {separator.join(cells)[:60]!r}. Mend or "
                            "remove the line, or pass separator= or skip_rows=."
                        )
                    cells = [*cells, *[""] * width][:width]
                writer.writerow(cells)
        except csv.Error as error:
            raise DataError(
                f"The quotes from line {above + line + 1:,} on do not pair up ({error}). "
                'Close the cell, and write a quote inside one as "".'
            ) from None
