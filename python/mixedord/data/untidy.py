"""Columns of text cells that are not plain numbers: text, Booleans, and numbers as people type."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import polars as pl

from mixedord.data.censored_cells import LOOKS_CENSORED, looks_censored, plain_number
from mixedord.errors import DataError, listing, warn

# A column is meant as numbers, and so earns a warning, if at most one cell in this many is text.
_CELLS_PER_STRAY = 5
_MOST_WORDS = 20  # that a message lists

MISSING = ["", ".", "NA"]
# These are missing only among numbers: elsewhere they may be answers.
_MISSING_NUMBER = r"(?i)^(\.[a-z]|n/a|#n/a|na|null|none)$"
PADDING = " \t\r\n\0\xa0\u200b\u3000\ufeff"
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|insgesamt|totale|totaal):?")
LOOKS_NUMERIC = re.compile(r"[-+]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?")


def may_be_numbers(cells: pl.Series, missing: Sequence[str] | None) -> bool:
    """Whether each cell is missing, or a number under either decimal mark, and not an id."""
    text = _in_ascii(pl.lit(cells).str.strip_chars(PADDING))
    fits = text.is_in(MISSING if missing is None else ["", *missing])
    if missing is None:
        fits |= text.str.contains(_MISSING_NUMBER)
    for mark in ".,":
        fits |= plain_number(text, mark).is_not_null()
    fits &= ~_is_identifier(text)
    return bool(pl.select((fits | text.is_null()).all()).item())


def summarize(cells: pl.LazyFrame, wanted: Mapping[str, pl.Expr]) -> dict[str, dict[str, Any]]:
    """Each column's struct of summaries, from one pass."""
    return cells.select(**wanted).collect(engine="streaming").row(0, named=True) if wanted else {}


def _in_ascii(text: pl.Expr) -> pl.Expr:
    """Plain digits, signs and spaces. A raised digit keeps a mark, since 10³ is not 103."""
    marked = text.str.replace_all(r"[\xb2\xb3\xb9\u2070-\u2079]+", "^$0")
    return marked.str.normalize("NFKC").str.replace("\u2212", "-", literal=True)


def _is_identifier(text: pl.Expr) -> pl.Expr:
    """As numbers, 007 would lose its zeros and a very long id its last digits."""
    digits = text.str.contains(r"^(0[0-9]+|[0-9]{19,})$")
    return digits & (text.str.starts_with("0") | text.cast(pl.Int64, strict=False).is_null())


class UntidyColumns:
    """What each column's cells show of its type, and the conversion to that type."""

    def __init__(self, cells: pl.LazyFrame, titles: Mapping[str, str], lenient: bool) -> None:
        self.cells = cells
        self.titles = titles
        self.lenient = lenient  # whether words such as "n/a" are missing among numbers
        self.summaries = summarize(cells, {key: _text_summary(pl.col(key)) for key in titles})
        numeric = [key for key, summary in self.summaries.items() if summary["numeric"]]
        # Each reading is a column, so that its patterns are compiled and run once.
        cells = cells.select(self._normalized(key).alias(key) for key in numeric).with_columns(
            plain_number(pl.col(key), mark).alias(key + mark) for key in numeric for mark in ".,"
        )
        wanted = {key: _number_summary(key) for key in numeric}
        # For each column that may be numbers, the decimal marks under which all its values are.
        self.marks: dict[str, list[str]] = {}
        for key, summary in summarize(cells.with_row_index("row", 1), wanted).items():
            self.summaries[key] |= summary
            if summary["count"] and not summary["identifier"]:
                self.marks[key] = [mark for mark in ".," if summary[mark] == summary["count"]]

    def _normalized(self, key: str) -> pl.Expr:
        """The cells in ASCII digits, signs and spaces, without the words for a missing number."""
        text = pl.col(key)
        if not self.summaries[key]["ascii"]:
            text = _in_ascii(text)
        return pl.when(~text.str.contains(_MISSING_NUMBER)).then(text) if self.lenient else text

    def decimal_mark(self, point_seen: bool, default: str | None) -> str:
        """The mark that the values show. If in doubt, refuse a value whose size depends on it."""
        evident = {marks[0] for marks in self.marks.values() if len(marks) == 1}
        if point_seen:
            evident.add(".")
        decimal = evident.pop() if len(evident) == 1 else None
        if decimal is None or default not in (None, decimal):
            for key, marks in self.marks.items():
                example = self.summaries[key]["comma" if default and not decimal else "marked"]
                if len(marks) == 2 and example:
                    raise DataError(
                        f"Column {self.titles[key]!r} has {example!r}, whose mark may set off "
                        "decimals or thousands. Pass decimal='.' or decimal=','."
                    )
        return decimal or default or ","

    def is_text(self, key: str, decimal: str) -> bool:
        summary = self.summaries[key]
        typed = decimal in self.marks.get(key, ()) or summary["boolean"] or not summary["filled"]
        return not typed

    def digits(self, key: str, decimal: str) -> pl.Expr:
        """The numbers as text, with a decimal point and no thousands marks."""
        return plain_number(self._normalized(key), decimal)

    def cell_by_cell(
        self, key: str, decimal: str, missing_codes: Sequence[str], words: Collection[str]
    ) -> pl.Expr:
        """Text in which each number is written plainly, and what is missing among them is null."""
        cell = pl.col(key)
        normalized = self._normalized(key)
        number = plain_number(normalized, decimal)
        is_code = number.cast(pl.Float64).is_in(_code_values(missing_codes, decimal))
        is_missing = normalized.is_null() | is_code.fill_null(False)
        value = pl.when(~is_missing).then(pl.coalesce(number, cell))
        return pl.when(cell.is_in(list(words))).then(cell).otherwise(value)

    def values(self, decimal: str, missing_codes: Sequence[str]) -> dict[str, pl.Expr]:
        codes = _code_values(missing_codes, decimal)
        values = {}
        for key, summary in self.summaries.items():
            value = pl.col(key)
            if decimal in self.marks.get(key, ()):
                dtype = pl.Int64 if summary[f"whole {decimal}"] == summary["count"] else pl.Float64
                value = self.digits(key, decimal).cast(dtype)
                if codes:
                    value = pl.when(~value.cast(pl.Float64).is_in(codes)).then(value)
            elif not summary["filled"]:
                value = value.cast(pl.Float64)
            elif summary["boolean"]:
                value = value.str.to_lowercase() == "true"
            elif not summary["ascii"]:
                value = value.str.normalize("NFC")
            values[key] = value
        return values

    def report_totals(self) -> None:
        """Warn of a last row that has a word such as "Total" where no other row has it."""
        for key, summary in self.summaries.items():
            word = summary["last"]
            if word and _TOTAL.fullmatch(word):
                count = self.cells.select((pl.col(key) == word).sum())
                if count.collect(engine="streaming").item() == 1:
                    warn(
                        f"The last row has {word!r} in {self.titles[key]!r}, and is read as data. "
                        "If it is a row of totals, remove it."
                    )
                    return

    def report_strays(self, decimal: str, plain_columns: int, expected: Collection[str]) -> None:
        """Refuse a row of text among numbers, and warn of numbers with a few cells of text."""
        nearly_numeric = {}
        by_row: dict[int, list[str]] = {}  # the columns whose stray text may be a second header
        for key, marks in self.marks.items():
            summary = self.summaries[key]
            strays = summary["strays"]
            tolerated = max(1, summary["count"] // _CELLS_PER_STRAY)
            if key in expected:  # whoever asked for numbers judges each cell
                continue
            if summary["limits"]:
                if strays <= tolerated and strays < summary["count"]:
                    warn(_censored_warning(self.titles[key], summary["limit"]))
            elif decimal not in marks and strays <= tolerated and strays < summary["count"]:
                nearly_numeric[self.titles[key]] = summary
                if strays == 1 or summary["stray"] == self.titles[key]:
                    by_row.setdefault(summary["stray_row"], []).append(self.titles[key])
        row, titles = max(by_row.items(), key=lambda item: len(item[1]), default=(0, []))
        if len(titles) > 1 and (row == 1 or len(titles) > (plain_columns + len(self.marks)) / 2):
            words = [*self._words_among_numbers(row), *filter(None, MISSING)]
            raise DataError(
                f"Row {row:,} below the header has text where other rows have numbers, such "
                f"as {nearly_numeric[titles[0]]['stray']!r} in {titles[0]!r}. If it is a second "
                "header, remove it. If it holds units or words for no answer, list them in "
                f"missing=, with the usual ones: {listing(words, _MOST_WORDS)}."
            )
        for title, summary in nearly_numeric.items():
            cause = f"it has {summary['stray']!r}. Mend that, or list it in missing="
            if not summary["strays"]:
                example = summary["comma" if decimal == "." else "marked"]
                cause = f"not all its values, such as {example!r}, fit decimal={decimal!r}"
            warn(f"Column {title!r} looks like numbers but is read as text: {cause}.")

    def _words_among_numbers(self, row: int) -> list[str]:
        """The text that a row, counted from 1, has in the columns that are mostly numbers."""
        keys = [
            key
            for key in self.marks
            if 2 * (self.summaries[key]["strays"] - self.summaries[key]["limits"])
            <= self.summaries[key]["count"]
        ]
        cells = self.cells.select(keys).slice(row - 1, 1).collect().row(0)
        words = (x for x in cells if x and not LOOKS_NUMERIC.fullmatch(x) and not looks_censored(x))
        return list(dict.fromkeys(words))


def _censored_warning(title: str, cell: str) -> str:
    return (
        f"Column {title!r} is read as text: it has {cell!r}, which looks like a value beyond a "
        "limit. Keep such cells, and give the column to intreg or meintreg inside censored()."
    )


def _code_values(missing_codes: Sequence[str], decimal: str) -> list[float]:
    """A code for missing is a value: -99 is also -99.0."""
    parsed = pl.select(plain_number(pl.lit(pl.Series(missing_codes, dtype=pl.String)), decimal))
    return parsed.to_series().cast(pl.Float64).drop_nulls().to_list()


def _text_summary(text: pl.Expr) -> pl.Expr:
    return pl.struct(
        filled=text.count(),
        last=text.last(),
        boolean=text.str.contains("(?i)^(true|false)$").all(),
        ascii=(text.str.len_bytes() == text.str.len_chars()).all(),
        numeric=text.str.contains(r"^\W*\d").any(),
    )


def _number_summary(key: str) -> pl.Expr:
    """How many cells are numbers under each decimal mark, with examples for messages."""
    text = pl.col(key)
    stray = text.is_not_null()
    is_limit = text.str.contains(LOOKS_CENSORED)
    counts = []
    for mark in ".,":
        number = pl.col(key + mark)
        stray &= number.is_null()
        counts.append(number.count().alias(mark))
        counts.append(number.cast(pl.Int64, strict=False).count().alias(f"whole {mark}"))
    return pl.struct(
        counts,
        count=text.count(),
        identifier=_is_identifier(text).any(),
        marked=pl.when(text.str.contains("[.,]")).then(text).max(),
        comma=pl.when(text.str.contains(",")).then(text).max(),
        limits=is_limit.sum(),
        limit=pl.when(is_limit).then(text).min(),
        strays=stray.sum(),
        stray=pl.when(stray).then(text).max(),
        stray_row=pl.when(stray).then("row").min(),
    )
