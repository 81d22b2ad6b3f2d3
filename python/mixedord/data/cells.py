"""From a table of text cells to named, typed columns, for delimited files and sheets alike."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

import polars as pl

from mixedord.data.settings import ColumnTypes
from mixedord.data.untidy import LOOKS_NUMERIC, MISSING, PADDING, UntidyColumns, summarize
from mixedord.errors import warn

SAMPLE_ROWS = 200  # the first rows, from which the separator, header and types are guessed
_INTEGER = re.compile(r"-?[0-9]+")
_FRACTION = re.compile(r"(?!-?[1-9][0-9]{0,2}\.[0-9]{3}$)-?[0-9]*\.[0-9]+([eE][-+]?[0-9]+)?")
_DOTTED = r"^[0-9]+\.[0-9]+$"  # as ids such as 1.10 are, and some measurements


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
    tokens = MISSING if missing is None else ["", *missing]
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
    checks = summarize(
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
    untidy = UntidyColumns(cells, guessed, missing is None)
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
    shapes = summarize(cells, {key: _decimals_summary(pl.col(key)) for key in keys})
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
    return {key for key, summary in summarize(cells, found).items() if summary["found"]}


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
    tokens = MISSING if missing is None else ["", *missing]
    titles = {str(position): name for position, name in enumerate(cells.columns)}
    keyed = cells.lazy().select(pl.nth(int(key)).alias(key) for key in titles)
    trimmed = keyed.select(_text(key, tokens, (), ()).alias(key) for key in titles)
    return UntidyColumns(trimmed, titles, missing is None).decimal_mark(False, ".")


def column_titles(names: Sequence[str]) -> list[str]:
    """The names, with one made from its position for each column that has none."""
    titles = []
    for position, name in enumerate(names, 1):
        title = name or f"column_{position}"
        while not name and title in names:
            title += "_"
        titles.append(title)
    return titles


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
