"""Excel sheets, read as text cells so that they mean what the same CSV would."""

from pathlib import Path

import polars as pl

from mixedord.data.cells import SAMPLE_ROWS, infer_types
from mixedord.data.header import find_header
from mixedord.data.settings import ReadOptions
from mixedord.errors import DataError, listing, suggestion
from mixedord.extras import import_extra


def scan_excel(file: Path, options: ReadOptions) -> pl.LazyFrame:
    book = import_extra("fastexcel", "excel", "Reading an Excel file").read_excel(file)
    sheet = options.sheet or book.sheet_names[0]
    if sheet not in book.sheet_names:
        raise DataError(f"It has no sheet {sheet!r}. {suggestion(sheet, book.sheet_names)}")
    texts, numbers = (
        pl.DataFrame(book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind))
        for kind in ("string", "float")
    )
    if not options.sheet and len(book.sheet_names) > 1 and min(texts.shape) < 2:
        raise DataError(
            "Its first sheet may be only a note. Pass sheet= with one of: "
            f"{listing(book.sheet_names)}."
        )
    decimal = options.decimal or "."
    cells = pl.DataFrame([_exact(*pair, decimal) for pair in zip(texts, numbers, strict=True)])
    skipped = options.skip_rows or 0
    head = [[cell or "" for cell in row] for row in cells.slice(skipped, SAMPLE_ROWS).rows()]
    header, names = find_header(head, search=options.skip_rows is None)
    return infer_types(
        cells.slice(skipped + header + 1).lazy(),
        names,
        options.missing,
        decimal,
        types=options.types,
    )


def _exact(texts: pl.Series, numbers: pl.Series, decimal: str) -> pl.Series:
    """The reader's text, but with the digits that it rounds away, and dates without a midnight."""
    parsed = texts.cast(pl.Float64, strict=False)
    exact = numbers.cast(pl.String).zip_with((parsed != numbers).fill_null(False), texts)
    if decimal != ".":
        exact = exact.str.replace(".", decimal, literal=True).zip_with(parsed.is_not_null(), exact)
    return exact.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "$1").alias(texts.name)
