"""Excel sheets, read as text cells so that they mean what the same CSV would."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from mixedord.data.cells import (
    SAMPLE_ROWS,
    column_titles,
    find_decimal_mark,
    infer_types,
)
from mixedord.data.censored_cells import first_censored
from mixedord.data.columns import with_one_reading
from mixedord.data.header import find_header
from mixedord.data.settings import ColumnTypes, ReadOptions
from mixedord.data.untidy import may_be_numbers
from mixedord.errors import DataError, listing, suggestion
from mixedord.extras import import_extra

_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")  # the part that holds a locked workbook
_THOUSANDS = r"^[-+]?[1-9][0-9]{0,2}\.[0-9]{3}$"  # if the decimal mark is a comma
_TIME_OF_DAY = r"^1899-12-31 (\d\d:\d\d:\d\d(\.\d+)?)$"  # on the day before Excel's first


def scan_excel(file: Path, options: ReadOptions) -> pl.LazyFrame:
    fastexcel = import_extra("fastexcel", "excel", "Reading an Excel file")
    content = file.read_bytes()  # so that the content, not the suffix, chooses .xls or .xlsx
    if not content.startswith(b"PK") and _ENCRYPTED in content:
        raise DataError("It is locked with a password. Save a copy without one.")
    book = fastexcel.read_excel(content)
    sheet, texts = _chosen_sheet(book, options.sheet)
    numbers = pl.DataFrame(_load(book, sheet, "float"))
    cells = pl.DataFrame([_exact(*pair) for pair in zip(texts, numbers, strict=True)])
    skipped = options.skip_rows or 0
    head = [[cell or "" for cell in row] for row in cells.slice(skipped, SAMPLE_ROWS).rows()]
    header, names = find_header(head, search=options.skip_rows is None)
    start = skipped + header + 1
    cells = cells.slice(start)
    cells.columns = column_titles(names)

    decimal = options.decimal
    if decimal == "," or any(text.str.contains("[0-9],[0-9]").any() for text in cells):
        # Asked for Booleans, the reader gives a value for each number and null for text.
        flags = pl.DataFrame(_load(book, sheet, "boolean")).slice(start)
        cells, decimal = _with_one_mark(cells, flags, options)
    return infer_types(cells.lazy(), names, options.missing, decimal or ".", types=options.types)


def _with_one_mark(
    cells: pl.DataFrame, flags: pl.DataFrame, options: ReadOptions
) -> tuple[pl.DataFrame, str]:
    """The cells with their numbers in the decimal mark of their text, and that mark.

    A cell that is a number, whose flag is not null, has no mark of its own and cannot show one.
    """
    types = options.types or ColumnTypes({}, {})
    typed = pl.DataFrame(
        text.set(flag.is_not_null(), None)
        for text, flag in zip(cells, flags, strict=True)
        if text.name not in types.texts
    )
    decimal = options.decimal or find_decimal_mark(typed, options.missing)
    cells = cells.with_columns(
        _beside_limits(text, flag.is_not_null(), decimal)
        for text, flag in zip(cells, flags, strict=True)
        if first_censored(text)
    )
    if decimal == ",":
        cells = cells.with_columns(
            _with_commas(cells[text.name], text)
            for text in typed
            if text.name in types.numbers or may_be_numbers(text, options.missing)
        )
    return cells, decimal


def _beside_limits(cells: pl.Series, is_number: pl.Series, decimal: str) -> pl.Series:
    """A column with cells such as "<0,5" stays text, in which 1.234 must not become 1234."""
    numbers = with_one_reading(cells).str.replace(".", decimal, literal=True)
    is_number &= cells.cast(pl.Float64, strict=False).is_not_null()  # and not a date
    return numbers.zip_with(is_number, cells)


def _load(book: Any, sheet: str, kind: str) -> Any:
    return book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind)


def _chosen_sheet(book: Any, asked: str | None) -> tuple[str, pl.DataFrame]:
    """The sheet that was asked for, or else the first that its user sees; and its text."""
    if asked is not None:
        if asked not in book.sheet_names:
            raise DataError(f"It has no sheet {asked!r}. {suggestion(asked, book.sheet_names)}")
        return asked, pl.DataFrame(_load(book, asked, "string"))
    visible = _visible_sheets(book)
    sheet = next(visible, None)
    if sheet is None:
        raise DataError(
            f"Its sheets are all hidden. Pass sheet= with one of: {listing(book.sheet_names)}."
        )
    texts = pl.DataFrame(sheet)
    # A hidden sheet behind an empty one may be what is wanted.
    has_rival = len(book.sheet_names) > 1 and texts.is_empty()
    if min(texts.shape) < 2 and (has_rival or next(visible, None) is not None):
        raise DataError(
            "Its first sheet may be only a note or a chart. Pass sheet= with one of: "
            f"{listing(book.sheet_names)}."
        )
    return sheet.name, texts


def _visible_sheets(book: Any) -> Iterator[Any]:
    sheets = (_load(book, name, "string") for name in book.sheet_names)
    return (sheet for sheet in sheets if sheet.visible == "visible")


def _exact(texts: pl.Series, numbers: pl.Series) -> pl.Series:
    """The reader's text, but with the digits that it rounds away, dates without a midnight, and
    times of day without a date."""
    parsed = texts.cast(pl.Float64, strict=False)
    exact = numbers.cast(pl.String).zip_with((parsed != numbers).fill_null(False), texts)
    exact = exact.str.replace(_TIME_OF_DAY, "$1")
    return exact.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "$1").alias(texts.name)


def _with_commas(cells: pl.Series, typed: pl.Series) -> pl.Series:
    """The numbers with decimal commas. `typed` has the cells of text, where 1.250 is thousands."""
    is_number = cells.cast(pl.Float64, strict=False).is_not_null()
    has_thousands = typed.str.contains(_THOUSANDS).fill_null(False)
    return cells.str.replace(".", ",", literal=True).zip_with(is_number & ~has_thousands, cells)
