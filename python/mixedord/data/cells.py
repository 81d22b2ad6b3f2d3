"""From a table of text cells to named, typed columns, for delimited files and sheets alike."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from mixedord.errors import DataError, MixedordWarning

SAMPLE_ROWS = 200

_MISSING = ("", ".", "NA")
# These are missing only among numbers: elsewhere they may be answers.
_MISSING_NUMBER = r"(?i)^(\.[a-z]|n/a|#n/a|na|null|none)$"
PADDING = " \t\r\n\0\xa0\u200b\u3000\ufeff"
_INTEGER = re.compile(r"-?[0-9]+")
_FRACTION = re.compile(r"(?!-?[1-9][0-9]{0,2}\.[0-9]{3}$)-?[0-9]*\.[0-9]+([eE][-+]?[0-9]+)?")
LOOKS_NUMERIC = re.compile(r"[-+]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?")


def typed(
    cells: pl.LazyFrame,
    names: Sequence[str],
    missing: Sequence[str] | None,
    decimal: str | None,
    usual: str | None = ".",
) -> pl.LazyFrame:
    """Trim the cells, drop blank rows, and give each column the type that all its values have.

    `decimal` is the decimal mark if it is known; `usual` is assumed if no value shows it.
    """
    keys = [str(position) for position in range(len(names))]
    cells = cells.select(pl.nth(i).alias(key) for i, key in enumerate(keys))
    tokens = _MISSING if missing is None else ("", *missing)
    # Most columns are plain numbers, which need none of the slower work below. The first rows
    # suggest a type, and one cast of the whole column confirms it.
    codes = [token for token in tokens if LOOKS_NUMERIC.fullmatch(token)]  # such as -99
    first = cells.head(0 if codes else SAMPLE_ROWS).collect()
    kinds = {s.name: kind for s in first if (kind := _plain_kind(s, tokens, decimal))}
    plain = _facts(cells, {k: _plain_facts(pl.col(k), kind, tokens) for k, kind in kinds.items()})
    kinds = {key: kind for key, kind in kinds.items() if plain[key]["confirmed"]}
    values = {key: pl.col(key).cast(kind, strict=False) for key, kind in kinds.items()}
    trimmed = {key: pl.col(key).str.strip_chars(PADDING) for key in keys if key not in values}
    if not any(plain[key]["full"] for key in values):
        cells = cells.filter(pl.any_horizontal(trimmed.get(k, pl.col(k)) != "" for k in keys))
    cells = cells.with_columns(
        pl.when(~text.is_in(list(tokens))).then(text).alias(key) for key, text in trimmed.items()
    )
    titles = dict(zip(keys, _titles(names), strict=True))
    reader = _Untidy(cells, {key: titles[key] for key in trimmed}, missing is None, codes)
    shown = "." if pl.Float64 in kinds.values() else None
    values |= reader.values(decimal, shown, usual, len(values))
    empty = {key for key, facts in reader.facts.items() if not facts["filled"]}
    return cells.select(
        values[key].alias(titles[key])
        for key, name in zip(keys, names, strict=True)
        if name or key not in empty
    )


def _titles(names: Sequence[str]) -> list[str]:
    titles = []
    for position, name in enumerate(names, 1):
        title = name or f"column_{position}"
        while not name and title in names:
            title += "_"
        titles.append(title)
    return titles


def _facts(
    cells: pl.LazyFrame, wanted: Mapping[str, Mapping[str, pl.Expr]]
) -> dict[str, dict[str, Any]]:
    """Summaries of each column, from one pass."""
    named = [e.alias(f"{key} {fact}") for key, each in wanted.items() for fact, e in each.items()]
    row = iter(cells.select(named).collect(engine="streaming").row(0) if named else ())
    return {key: {fact: next(row) for fact in each} for key, each in wanted.items()}


def _plain_kind(first: pl.Series, tokens: Sequence[str], decimal: str | None) -> pl.DataType | None:
    """Int64 or Float64 if the first cells are plainly that. 1.234 may be a thousand and more."""
    texts = [text for text in first.to_list() if text and text not in tokens]
    if texts and all(map(_INTEGER.fullmatch, texts)):
        return pl.Int64()
    shows_point = decimal != "," and any(map(_FRACTION.fullmatch, texts))
    return pl.Float64() if shows_point and all(map(LOOKS_NUMERIC.fullmatch, texts)) else None


def _plain_facts(text: pl.Expr, kind: pl.DataType, tokens: Sequence[str]) -> dict[str, pl.Expr]:
    size = text.str.len_bytes().fill_null(0)
    fits = text.cast(kind, strict=False).is_not_null()
    if kind == pl.Int64:
        fits &= (size == 1) | ~text.str.starts_with("0")
    # A cell must be a number or missing. One that is both, as "inf" may be, is not plain.
    return {"confirmed": (fits ^ text.is_in(list(tokens))).all(), "full": size.min() > 0}


def _identifier(text: pl.Expr) -> pl.Expr:
    """As numbers, 007 would lose its zeros and a very long id its last digits."""
    digits = text.str.contains(r"^(0[0-9]+|[0-9]{19,})$")
    return digits & (text.str.starts_with("0") | text.cast(pl.Int64, strict=False).is_null())


def _as_number(text: pl.Expr, decimal: str) -> pl.Expr:
    """The text with a decimal point and no thousands marks; null if it is not such a number."""
    other = "," if decimal == "." else "."
    thousands = rf"[1-9][0-9]{{0,2}}([{other} '\x{{2019}}][0-9]{{3}})+"
    number = rf"({thousands}|[0-9]+)([{decimal}][0-9]*)?|[{decimal}][0-9]+"
    valid = text.str.contains(rf"(?i)^[-+]?(({number})(e[-+]?[0-9]+)?|nan|inf|infinity)$")
    bare = text.str.replace_all(rf"[{other} '\x{{2019}}]", "").str.replace(",", ".", literal=True)
    return pl.when(valid).then(bare)


class _Untidy:
    """The columns that are not plain numbers: text, flags, and numbers as people write them."""

    def __init__(
        self, cells: pl.LazyFrame, titles: Mapping[str, str], lenient: bool, codes: Sequence[str]
    ) -> None:
        self.titles, self.lenient, self.codes = titles, lenient, codes
        self.facts = _facts(cells, {key: self._text_facts(pl.col(key)) for key in titles})
        numeric = [key for key, facts in self.facts.items() if facts["numeric"]]
        # Each reading is a column, so that its patterns are compiled and run once.
        cells = cells.select(self._folded(key).alias(key) for key in numeric).with_columns(
            _as_number(pl.col(key), mark).alias(key + mark) for key in numeric for mark in ".,"
        )
        wanted = {key: self._number_facts(key) for key in numeric}
        for key, facts in _facts(cells.with_row_index("row", 1), wanted).items():
            self.facts[key] |= facts

    def _text_facts(self, text: pl.Expr) -> dict[str, pl.Expr]:
        return {
            "filled": text.count(),
            "flags": text.str.contains("(?i)^(true|false)$").all(),
            "ascii": (text.str.len_bytes() == text.str.len_chars()).all(),
            "numeric": text.str.contains(r"^\W*\d").any(),
        }

    def _folded(self, key: str) -> pl.Expr:
        """The cells in ASCII digits, signs and spaces, without the words for a missing number."""
        text = pl.col(key)
        if not self.facts[key]["ascii"]:
            text = text.str.normalize("NFKC").str.replace("\u2212", "-", literal=True)
        return pl.when(~text.str.contains(_MISSING_NUMBER)).then(text) if self.lenient else text

    def _number_facts(self, key: str) -> dict[str, pl.Expr]:
        text, point, comma = pl.col(key), pl.col(f"{key}."), pl.col(f"{key},")
        odd = text.is_not_null() & point.is_null() & comma.is_null()
        return {
            "values": text.count(),
            "identifier": _identifier(text).any(),
            ".": point.count(),
            ",": comma.count(),
            "whole .": point.cast(pl.Int64, strict=False).count(),
            "whole ,": comma.cast(pl.Int64, strict=False).count(),
            "marked": pl.when(text.str.contains("[.,]")).then(text).max(),
            "comma": pl.when(text.str.contains(",")).then(text).max(),
            "odd": odd.sum(),
            "odd row": pl.when(odd).then("row").min(),
            "odd value": pl.when(odd).then(text).max(),
        }

    def values(
        self, decimal: str | None, shown: str | None, usual: str | None, plain: int
    ) -> dict[str, pl.Expr]:
        """Each column's expression. `plain` other columns are numbers, and have `shown` a mark."""
        readings = {
            key: [mark for mark in ".," if facts[mark] == facts["values"]]
            for key, facts in self.facts.items()
            if facts["numeric"] and facts["values"] and not facts["identifier"]
        }
        if decimal is None:
            evident = {marks[0] for marks in readings.values() if len(marks) == 1}
            evident |= {shown} if shown else set()
            decimal = evident.pop() if len(evident) == 1 else None
            if decimal is None or (usual and decimal != usual):
                self._refuse_ambiguous(readings, "comma" if usual and not decimal else "marked")
            decimal = decimal or usual or ","
        # A code for missing is a value: -99 is also -99.0.
        codes = pl.select(_as_number(pl.lit(pl.Series(self.codes, dtype=pl.String)), decimal))
        absent = codes.to_series().cast(pl.Float64).drop_nulls().unique().to_list()
        values = {}
        for key, facts in self.facts.items():
            text = pl.col(key)
            if decimal in readings.get(key, ()):
                kind = pl.Int64 if facts[f"whole {decimal}"] == facts["values"] else pl.Float64
                values[key] = _as_number(self._folded(key), decimal).cast(kind)
                if absent:
                    is_code = values[key].cast(pl.Float64).is_in(absent)
                    values[key] = pl.when(~is_code).then(values[key])
            elif not facts["filled"]:
                values[key] = text.cast(pl.Float64)
            elif facts["flags"]:
                values[key] = text.str.to_lowercase() == "true"
            else:
                values[key] = text if facts["ascii"] else text.str.normalize("NFC")
        unread = [key for key, marks in readings.items() if decimal not in marks]
        self._report(unread, decimal, plain + len(readings))
        return values

    def _refuse_ambiguous(self, readings: Mapping[str, list[str]], fact: str) -> None:
        """Where the decimal mark is in doubt, refuse a value whose size depends on it."""
        for key, marks in readings.items():
            doubtful = self.facts[key][fact]
            if len(marks) == 2 and doubtful:
                raise DataError(
                    f"Column {self.titles[key]!r} has {doubtful!r}, whose mark may set off "
                    "decimals or thousands. Pass decimal='.' or decimal=','."
                )

    def _report(self, unread: list[str], decimal: str, numeric: int) -> None:
        """Speak of the columns that are numbers but for a few cells."""
        facts = self.facts
        nearly = [k for k in unread if facts[k]["odd"] <= max(1, facts[k]["values"] // 5)]
        nearly = [key for key in nearly if facts[key]["odd"] < facts[key]["values"]]
        once = [
            k for k in nearly if facts[k]["odd"] == 1 or facts[k]["odd value"] == self.titles[k]
        ]
        rows = Counter(facts[key]["odd row"] for key in once)
        for row, count in rows.most_common(1):
            if count > 1 and (row == 1 or count > numeric / 2):
                key = next(key for key in once if facts[key]["odd row"] == row)
                raise DataError(
                    f"Row {row:,} below the header has text where other rows have numbers, such "
                    f"as {facts[key]['odd value']!r} in {self.titles[key]!r}. Remove it if it is "
                    "a second header or a row of units; list words for no answer in missing=."
                )
        for key in nearly:
            cause = f"it has {facts[key]['odd value']!r}. Mend that, or list it in missing="
            if not facts[key]["odd"]:
                example = facts[key]["comma"] if decimal == "." else facts[key]["marked"]
                cause = f"not all its values, such as {example!r}, fit decimal={decimal!r}"
            warnings.warn(
                f"Column {self.titles[key]!r} looks like numbers but is read as text: {cause}.",
                MixedordWarning,
                stacklevel=2,
            )
