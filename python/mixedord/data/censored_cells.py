"""Text that states a bound: a laboratory's "<0.5", and a band such as "(20, 40]"."""

import re
from typing import NamedTuple

import polars as pl

from mixedord.data.frames import is_text

# Only these are folded. Unicode's own folding would turn 10³ into 103.
_PLAIN = {
    **dict.fromkeys(("\u2264", "\u2266", "\u2a7d", "\uff1c", "<=", "=<"), "<"),
    **dict.fromkeys(("\u2265", "\u2267", "\u2a7e", "\uff1e", ">=", "=>"), ">"),
    **dict.fromkeys("\xa0\u2009\u202f\u3000", " "),
    **dict.fromkeys("\u200b\ufeff", ""),
    "\u2212": "-",
}
_BLANK = r"(?i)^(|\.[a-z]?|na|n/a|#n/a|nan|null)$"
# One that may be a thousand and more, or else a number with three decimals.
_TWO_READINGS = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}([eE][-+]?[0-9]+)?$"
_NAMED_LIMIT = r"(?i)^(l?l?o[dq]|uloq|m?[dr]l|[mp]?ql|ld|lq|limit)$"
# All that a message should treat as a censored value, whether or not it can be read.
LOOKS_CENSORED = (
    r"(?i)^\s*([<>\u2264\u2265\u2266\u2267\u2a7d\u2a7e\uff1c\uff1e]\s*(=\s*)?([-\u2212.,]*\d|"
    r"(l?l?o[dq]|uloq|m?[dr]l|[mp]?ql|ld|lq|limit)\b)|=[<>]\s*\d|"
    r"(n\.?d\.?|n/d|bdl|bl?o?[dq]|bql|l?lo[dq]|tntc|"
    r"no[nt][- ]?detect\w*|undetect\w*)\s*$|below\b)"
)
_UNIT = re.compile(r"(?i)[(\[]?(%|pp[mbt]|([pn\xb5\u03bcumk]?(g|mol|eq)|i?u|cfu|mpn) ?/.+?)[)\]]?")
BAND = r"^\s*[(\[]\s*([^,\s]+)\s*,\s*([^,\s]+)\s*[)\]]\s*$"


def plain_number(text: pl.Expr, decimal: str) -> pl.Expr:
    """The text with a decimal point and no thousands marks; null if it is not such a number."""
    other = "," if decimal == "." else "."
    thousands = rf"[1-9][0-9]{{0,2}}([{other} '\x{{2019}}][0-9]{{3}})+"
    number = rf"({thousands}|[0-9]+)([{decimal}][0-9]*)?|[{decimal}][0-9]+"
    valid = text.str.contains(rf"(?i)^[-+]?(({number})(e[-+]?[0-9]+)?|nan|inf|infinity)$")
    bare = text.str.replace_all(rf"[{other} '\x{{2019}}]", "").str.replace(",", ".", literal=True)
    return pl.when(valid).then(bare)


def _tidy(cells: pl.Expr) -> pl.Expr:
    return cells.cast(pl.String).str.replace_many(_PLAIN).str.strip_chars()


def _unsigned(text: pl.Expr) -> pl.Expr:
    return text.str.replace(r"^[<>]\s*", "")


def _readings(body: pl.Expr) -> list[pl.Expr]:
    return [plain_number(body, mark).cast(pl.Float64, strict=False) for mark in ".,"]


def cell_numbers(cells: pl.Series, decimal: str) -> pl.Series:
    """The number in each cell. It is null for a blank or a limit by name, and NaN if unreadable.

    `decimal` decides only the cells that have two readings. If it is empty, a point is the decimal
    mark, and such a cell with a comma is unreadable.
    """
    if not is_text(cells.dtype):
        return cells.cast(pl.Float64).fill_nan(None)
    cells = cells.cast(pl.String)
    # Most cells are plain numbers, which need none of the slower patterns.
    numbers = cells.cast(pl.Float64, strict=False).fill_nan(None)
    if decimal == ",":
        numbers = numbers.set(cells.str.contains(".", literal=True).fill_null(False), None)
    rest = (numbers.is_null() & cells.is_not_null()).arg_true()
    if rest.is_empty():
        return numbers
    odd = cells.gather(rest)
    table = pl.DataFrame({"cell": odd.unique()}).with_columns(text=_tidy(pl.col("cell")))
    text = pl.col("text")
    body = _unsigned(text)
    point, comma = _readings(body)
    if not decimal:
        point, comma = (
            pl.when(~(body.str.contains(_TWO_READINGS) & body.str.contains(","))).then(reading)
            for reading in (point, comma)
        )
    number = pl.coalesce(comma, point) if decimal == "," else pl.coalesce(point, comma)
    is_empty = text.str.contains(_BLANK) | ((body != text) & body.str.contains(_NAMED_LIMIT))
    values = table.select(pl.when(~is_empty).then(number.fill_null(float("nan")))).to_series()
    return numbers.scatter(rest, odd.replace_strict(table["cell"], values, return_dtype=pl.Float64))


def cell_signs(cells: pl.Series) -> pl.Series:
    """-1 for a cell such as "<0.5", 1 for one such as ">100", and 0 for any other."""
    signs = pl.zeros(len(cells), pl.Float64, eager=True)
    if not is_text(cells.dtype):
        return signs
    cells = cells.cast(pl.String)
    rest = cells.cast(pl.Float64, strict=False).is_null().arg_true()
    text = _tidy(pl.first())
    sign = pl.when(text.str.starts_with("<")).then(-1.0).when(text.str.starts_with(">")).then(1.0)
    return signs.scatter(
        rest, cells.gather(rest).to_frame().select(sign.otherwise(0.0)).to_series()
    )


def band_ends(cells: pl.Series, end: int) -> pl.Series:
    """The left (0) or right (1) end of each band. It is null for a blank, and NaN if unreadable."""
    text = cells.cast(pl.String)
    bands = text.drop_nulls().unique()
    ends = bands.str.extract(BAND, end + 1).cast(pl.Float64, strict=False).fill_null(float("nan"))
    ends = ends.set(bands.str.strip_chars().str.contains(_BLANK), None)
    return text.replace_strict(bands, ends, default=None, return_dtype=pl.Float64)


class CellSurvey(NamedTuple):
    """What a column's cells show of the way that they are written."""

    decimal: str  # empty if they do not show it
    doubtful: str | None  # a cell whose size depends on a mark that the others leave open
    limit_names: tuple[list[str], list[str]]  # such as "<LOD", on the left and on the right
    signs: tuple[float, ...]  # -1 if some cell starts with "<", and 1 if some does with ">"


def survey_cells(cells: pl.LazyFrame) -> CellSurvey:
    """Of a frame with one column of text."""
    # With no more than one point and no three digits after it, a cell needs no closer look.
    cell = pl.first().cast(pl.String).alias("cell")
    is_plain = pl.col("cell").str.contains(r"^[0-9]+\.([0-9]{1,2}|[0-9]{4,})$|^0\.[0-9]+$")
    cells = cells.select(cell).with_columns(
        pl.when(is_plain).then(pl.lit("0.5")).otherwise(cell).alias("cell")
    )
    texts = cells.unique().select(text=_tidy(pl.col("cell"))).sort("text")
    text = pl.col("text")
    body = _unsigned(text)
    point, comma = (reading.is_not_null() for reading in _readings(body))
    is_doubtful = body.str.contains(_TWO_READINGS)
    names = text.str.replace_all(" ", "").str.to_uppercase().filter(body.str.contains(_NAMED_LIMIT))
    found = texts.select(
        point=(point & ~comma).any(),
        comma=(comma & ~point).any(),
        whole=text.str.contains("^[0-9]+$").any(),
        doubtful=text.filter(is_doubtful).first(),
        doubtful_comma=text.filter(is_doubtful & body.str.contains(",")).first(),
        below=text.str.starts_with("<").any(),
        above=text.str.starts_with(">").any(),
        names=names.unique().sort().implode(),
    )
    seen = found.collect(engine="streaming").row(0, named=True)
    left, right = ([name for name in seen["names"] if name[0] == sign] for sign in "<>")
    signs = tuple(sign for sign, side in ((-1.0, "below"), (1.0, "above")) if seen[side])
    if seen["point"] != seen["comma"]:
        return CellSurvey("." if seen["point"] else ",", None, (left, right), signs)
    # Where every measurement has a point and three digits, those are decimals.
    is_mixed = seen["comma"] or seen["whole"]
    doubtful = seen["doubtful_comma"] or (seen["doubtful"] if is_mixed else None)
    return CellSurvey("", doubtful, (left, right), signs)


def looks_censored(cell: object) -> bool:
    return isinstance(cell, str) and re.match(LOOKS_CENSORED, cell) is not None


def looks_like_unit(cell: str) -> bool:
    """Whether a cell is a unit of concentration, such as "mg/L"."""
    return _UNIT.fullmatch(cell.strip()) is not None


def first_censored(cells: pl.Series) -> str | None:
    """A cell that looks like a censored value. One that states its limit comes first."""
    found = cells.filter(cells.str.contains(LOOKS_CENSORED))
    numbered = found.filter(found.str.contains(r"\d"))
    return next(iter(numbered), next(iter(found), None))
