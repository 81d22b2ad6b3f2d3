"""From a table of text cells to named, typed columns, for delimited files and sheets alike."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import polars as pl

from mixedord.data.censored_cells import LOOKS_CENSORED, looks_censored, plain_number
from mixedord.data.settings import ColumnTypes
from mixedord.errors import DataError, listing, warn

SAMPLE_ROWS = 200  # the first rows, from which the separator, header and types are guessed
# A column is meant as numbers, and so earns a warning, if at most one cell in this many is text.
_CELLS_PER_STRAY = 5
_MOST_WORDS = 20  # that a message lists

_MISSING = ["", ".", "NA"]
# These are missing only among numbers: elsewhere they may be answers.
_MISSING_NUMBER = r"(?i)^(\.[a-z]|n/a|#n/a|na|null|none)$"
PADDING = " \t\r\n\0\xa0\u200b\u3000\ufeff"
_INTEGER = re.compile(r"-?[0-9]+")
_FRACTION = re.compile(r"(?!-?[1-9][0-9]{0,2}\.[0-9]{3}$)-?[0-9]*\.[0-9]+([eE][-+]?[0-9]+)?")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|insgesamt|totale|totaal):?")
_DOTTED = r"^[0-9]+\.[0-9]+$"  # as ids such as 1.10 are, and some measurements
LOOKS_NUMERIC = re.compile(r"[-+]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?")


def infer_types(
    cells: pl.LazyFrame,
    names: Sequence[str],
    missing: Sequence[str] | None,
    decimal: str | None,
    default_decimal: str | None = ".",
    types: ColumnTypes | None = None,
) -> pl.LazyFrame:
    """Trim the cells, drop blank rows, and give each column the type that all its values have.

    `decimal` is the decimal mark if it is known. The default is assumed if no value shows it.
    A cell in a column of the given `types` is read the same way whatever the other cells are.
    """
    keys = [str(position) for position in range(len(names))]
    cells = cells.select(pl.nth(i).alias(key) for i, key in enumerate(keys))
    tokens = _MISSING if missing is None else ["", *missing]
    missing_codes = list(filter(LOOKS_NUMERIC.fullmatch, tokens))  # such as -99
    titles = dict(zip(keys, column_titles(names), strict=True))
    types = types or ColumnTypes({}, {})
    texts = {key: types.texts[title] for key, title in titles.items() if title in types.texts}
    numbers = {key: types.numbers[title] for key, title in titles.items() if title in types.numbers}
    labelled = _with_words(cells, numbers)
    words = texts | {key: numbers[key] for key in labelled}

    # Most columns are plain numbers, which need none of the slower work below. The first rows
    # suggest a type, and one cast of the whole column confirms it.
    head = cells.head(0 if missing_codes else SAMPLE_ROWS).collect()
    guesses = {
        text.name: _guess_type(text, tokens, decimal) for text in head if text.name not in words
    }
    checks = _summarize(
        cells, {key: _check_type(key, dtype, tokens) for key, dtype in guesses.items() if dtype}
    )
    dtypes = {key: dtype for key, dtype in guesses.items() if dtype and checks[key]["confirmed"]}
    values = {key: pl.col(key).cast(dtype, strict=False) for key, dtype in dtypes.items()}

    trimmed = {key: pl.col(key).str.strip_chars(PADDING) for key in keys if key not in values}
    if not any(checks[key]["full"] for key in values):
        cells = cells.filter(pl.any_horizontal(trimmed.get(k, pl.col(k)) != "" for k in keys))
    cells = cells.with_columns(
        _text(key, tokens, words.get(key, ()), missing or ()).alias(key) for key in trimmed
    )
    guessed = {key: titles[key] for key in trimmed if key not in texts}
    untidy = _UntidyColumns(cells, guessed, missing is None)
    decimal = decimal or untidy.decimal_mark(pl.Float64 in dtypes.values(), default_decimal)
    untidy.report_strays(decimal, len(values), numbers)
    untidy.report_totals()
    values |= untidy.values(decimal, missing_codes)
    padded = [key for key in dtypes if checks[key]["padded"]]
    padded = [key for key in padded if not head[key].str.starts_with("-").any()]
    padded += [key for key, marks in untidy.marks.items() if decimal == "." and "." in marks]
    copied = [key for key, title in titles.items() if title in types.copied]
    doubtful = [key for key in padded if key not in numbers and key not in copied]
    for key, twins in _merged_ids(cells, doubtful).items():
        if titles[key] in types.ids:
            copied.append(key)
        warn(_twins_warning(titles[key], twins, key in copied))
    for key in copied:
        if dtypes.get(key) == pl.Float64:
            values[key] = pl.when(values[key].is_not_null()).then(pl.col(key))
        elif decimal in untidy.marks.get(key, ()):
            values[key] = pl.when(values[key].is_not_null()).then(untidy.digits(key, decimal))
    values |= {key: pl.col(key) for key in texts}
    for key in numbers.keys() & guessed.keys():
        if key in labelled or untidy.is_text(key, decimal):
            values[key] = untidy.cell_by_cell(key, decimal, missing_codes, numbers[key])
    empty = {key for key, summary in untidy.summaries.items() if not summary["filled"]}
    return cells.select(
        values[key].alias(titles[key])
        for key, name in zip(keys, names, strict=True)
        if name or key not in empty
    )


def _merged_ids(cells: pl.LazyFrame, keys: Sequence[str]) -> dict[str, list[str]]:
    """For each column that has them, two ids that are one number, as 1.1 and 1.10 are.

    No program writes a number in two such ways.
    """
    found = {}
    shapes = _summarize(cells, {key: _decimals_summary(pl.col(key)) for key in keys})
    for key, shape in shapes.items():
        if not all(shape.values()):
            continue
        text = pl.col(key)
        spellings = cells.select(text).filter(text.str.contains(_DOTTED)).unique()
        merged = spellings.filter(text.cast(pl.Float64).is_duplicated()).sort(
            text.cast(pl.Float64), text
        )
        if twins := merged.head(2).collect(engine="streaming").to_series().to_list():
            found[key] = twins
    return found


def _twins_warning(title: str, twins: Sequence[str], stays_text: bool) -> str:
    start = f"Column {title!r} has {twins[0]!r} and {twins[1]!r}, which"
    if stays_text:
        return f"{start} would be one number, so it is kept as text."
    return (
        f"{start} are read as one number. If they are different ids, put a letter before each id, "
        "or read the file with polars and give that column the type String."
    )


def _decimals_summary(text: pl.Expr) -> pl.Expr:
    """Whether ids such as 1.1 and 1.10 could be among the cells. This needs no memory."""
    decimals = text.str.len_bytes() - text.str.find(".", literal=True)
    return pl.struct(
        unsigned=~text.str.starts_with("-").any(),
        uneven=decimals.min() < decimals.max(),
        padded=(_ends_in_spare_zero(text) & decimals.is_not_null()).any(),
    )


def _ends_in_spare_zero(text: pl.Expr) -> pl.Expr:
    return text.str.ends_with("0") & ~text.str.ends_with(".0")


def _with_words(cells: pl.LazyFrame, words: Mapping[str, Collection[str]]) -> set[str]:
    """The columns in which some cell is one of their `words`."""
    found = {
        key: pl.struct(found=_tidy(pl.col(key)).is_in(list(map(_tidied, own))).any())
        for key, own in words.items()
        if own
    }
    return {key for key, summary in _summarize(cells, found).items() if summary["found"]}


def _tidy(text: pl.Expr) -> pl.Expr:
    return text.str.strip_chars(PADDING).str.normalize("NFC")


def _tidied(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip(PADDING))


def _text(key: str, tokens: list[str], known: Collection[str], declared: Sequence[str]) -> pl.Expr:
    """The trimmed cells, with null for the `tokens` of missing values.

    A `known` value keeps its spaces, and is missing only if the user has `declared` it so.
    """
    cell = pl.col(key)
    trimmed = cell.str.strip_chars(PADDING)
    text = pl.when(~trimmed.is_in(tokens)).then(trimmed)
    unusual = [x for x in known if (x in tokens or x != x.strip(PADDING)) and x not in declared]
    if not unusual:
        return text
    restored = {x.strip(PADDING): x for x in sorted(unusual) if x.strip(PADDING)}
    restored = {bare: bare if bare in known else x for bare, x in restored.items()}
    found = trimmed.replace_strict(restored, default=None, return_dtype=pl.String)
    return pl.coalesce(pl.when(cell.is_in(unusual)).then(cell), found, text)


def find_decimal_mark(cells: pl.DataFrame, missing: Sequence[str] | None) -> str:
    """The decimal mark that these cells show, by the rules of a file with commas between cells."""
    tokens = _MISSING if missing is None else ["", *missing]
    titles = {str(position): name for position, name in enumerate(cells.columns)}
    keyed = cells.lazy().select(pl.nth(int(key)).alias(key) for key in titles)
    trimmed = keyed.select(_text(key, tokens, (), ()).alias(key) for key in titles)
    return _UntidyColumns(trimmed, titles, missing is None).decimal_mark(False, ".")


def may_be_numbers(cells: pl.Series, missing: Sequence[str] | None) -> bool:
    """Whether each cell is missing, or a number under either decimal mark, and not an id."""
    text = _in_ascii(pl.lit(cells).str.strip_chars(PADDING))
    fits = text.is_in(_MISSING if missing is None else ["", *missing])
    if missing is None:
        fits |= text.str.contains(_MISSING_NUMBER)
    for mark in ".,":
        fits |= plain_number(text, mark).is_not_null()
    fits &= ~_is_identifier(text)
    return bool(pl.select((fits | text.is_null()).all()).item())


def column_titles(names: Sequence[str]) -> list[str]:
    """The names, with one made from its position for each column that has none."""
    titles = []
    for position, name in enumerate(names, 1):
        title = name or f"column_{position}"
        while not name and title in names:
            title += "_"
        titles.append(title)
    return titles


def _summarize(cells: pl.LazyFrame, wanted: Mapping[str, pl.Expr]) -> dict[str, dict[str, Any]]:
    """Each column's struct of summaries, from one pass."""
    return cells.select(**wanted).collect(engine="streaming").row(0, named=True) if wanted else {}


def _guess_type(head: pl.Series, tokens: list[str], decimal: str | None) -> pl.DataType | None:
    """Int64 or Float64 if the first cells are plainly that. 1.234 may be a thousand and more."""
    texts = [text for text in head.to_list() if text and text not in tokens]
    if texts and all(map(_INTEGER.fullmatch, texts)):
        return pl.Int64()
    shows_point = decimal != "," and any(map(_FRACTION.fullmatch, texts))
    return pl.Float64() if shows_point and all(map(LOOKS_NUMERIC.fullmatch, texts)) else None


def _check_type(key: str, dtype: pl.DataType, tokens: list[str]) -> pl.Expr:
    text = pl.col(key)
    size = text.str.len_bytes().fill_null(0)
    fits = text.cast(dtype, strict=False).is_not_null()
    if dtype == pl.Int64:
        fits &= (size == 1) | ~text.str.starts_with("0")
    # A cell must be a number or missing. One that is both, as "inf" may be, is not plain.
    confirmed = (fits ^ text.is_in(tokens)).all()
    padded = _ends_in_spare_zero(text).any() if dtype == pl.Float64 else pl.lit(False)
    return pl.struct(confirmed=confirmed, full=size.min() > 0, padded=padded)


def _in_ascii(text: pl.Expr) -> pl.Expr:
    """Plain digits, signs and spaces. A raised digit keeps a mark, since 10³ is not 103."""
    marked = text.str.replace_all(r"[\xb2\xb3\xb9\u2070-\u2079]+", "^$0")
    return marked.str.normalize("NFKC").str.replace("\u2212", "-", literal=True)


def _is_identifier(text: pl.Expr) -> pl.Expr:
    """As numbers, 007 would lose its zeros and a very long id its last digits."""
    digits = text.str.contains(r"^(0[0-9]+|[0-9]{19,})$")
    return digits & (text.str.starts_with("0") | text.cast(pl.Int64, strict=False).is_null())


class _UntidyColumns:
    """The columns that are not plain numbers: text, Booleans, and numbers as people write them."""

    def __init__(self, cells: pl.LazyFrame, titles: Mapping[str, str], lenient: bool) -> None:
        self.cells = cells
        self.titles = titles
        self.lenient = lenient  # whether words such as "n/a" are missing among numbers
        self.summaries = _summarize(cells, {key: _text_summary(pl.col(key)) for key in titles})
        numeric = [key for key, summary in self.summaries.items() if summary["numeric"]]
        # Each reading is a column, so that its patterns are compiled and run once.
        cells = cells.select(self._normalized(key).alias(key) for key in numeric).with_columns(
            plain_number(pl.col(key), mark).alias(key + mark) for key in numeric for mark in ".,"
        )
        wanted = {key: _number_summary(key) for key in numeric}
        # For each column that may be numbers, the decimal marks under which all its values are.
        self.marks: dict[str, list[str]] = {}
        for key, summary in _summarize(cells.with_row_index("row", 1), wanted).items():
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
            words = [*self._words_among_numbers(row), *_MISSING[1:]]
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
