"""The levels, labels and base of a categorical variable, and the checks on its values."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from mixedord.data.censored_cells import BAND, LOOKS_CENSORED, first_censored
from mixedord.data.columns import MAX_EXACT_INTEGER, label
from mixedord.data.frames import AnyFrame, column, is_text, reading
from mixedord.design.identity import KnownValues
from mixedord.design.info import Expr, Factor, Scalar
from mixedord.design.sample import Sample
from mixedord.errors import DataError, ModelError, Notes, listing, suggestion
from mixedord.formula.tokens import quote_name

MAX_COLUMNS = 5_000
# Labels such as 0, 1, 2, 3+ are a fair factor. Many numbers and a few words are not.
_MANY_NUMBERS = 10
_NUMBERS_PER_WORD = 4

# As people and spreadsheets write them, accountants' (1.5) and 1.5- among them.
_NUMBER = r"^[\s($€£]*[-+\u2212]?[$€£]?\s?[\d.,'\u2019\s]*\d\.?([eE][-+]?\d+)?[-\s%$€£)]*$"
_MISSING = r"(?i)^\s*(|\.[a-z]?|-+|\?|na|n/a|#n/a|nan|null|none|missing|-?inf)\s*$"


@dataclass(frozen=True)
class Contrast:
    """What C() asked for."""

    declared: bool = False  # written with C()
    rule: str = "first"  # how the base is found: first, last, frequent, nth, value or none
    base: Scalar = 0  # the value, or the position from 1
    only: tuple[Scalar, ...] | None = None
    omit: tuple[Scalar, ...] = ()
    labels: Mapping[Scalar, str] | None = None


def scalars(values: pl.Series) -> list[Scalar]:
    """Levels or ids as plain values: whole numbers as int, dates and times as ISO text."""
    items: list[Any] = values.to_list()
    if values.dtype.is_float() or values.dtype.is_decimal():
        return [_number(item) for item in items]
    if values.dtype.is_temporal():
        return [item.isoformat() if hasattr(item, "isoformat") else str(item) for item in items]
    return items


def _number(value: float | Decimal) -> int | float:
    exact = isinstance(value, Decimal) or abs(value) < MAX_EXACT_INTEGER
    return int(value) if exact and value == int(value) else float(value)


def check_groupable(name: str, dtype: pl.DataType) -> None:
    """Refuse a column whose values cannot be levels or ids."""
    if dtype.is_nested() or isinstance(dtype, pl.Object | pl.Binary):
        raise DataError(f"Column {name!r} has type {dtype}. Use numbers, text, Booleans or dates.")


def not_numeric(frame: AnyFrame, name: str) -> DataError:
    """The error for a column that is used as a number and is not one."""
    dtype = frame.collect_schema()[name]
    if not is_text(dtype):
        remedy = f", or write C({name}) for a factor" if dtype.is_temporal() else ""
        return DataError(f"Column {name!r} has type {dtype}. Convert it to a number{remedy}.")
    texts = frame.lazy().select(column(name).cast(pl.String)).drop_nulls()
    with reading():
        values = texts.head(100_000).collect().to_series()
        limits = texts.filter(pl.first().str.contains(LOOKS_CENSORED)).head(100).collect()
    cell = first_censored(limits.to_series())
    if cell and values.str.contains("[0-9]").any():  # among words alone, "ND" is one more word
        return DataError(f"Column {name!r} must be a number here but {censored_advice(name, cell)}")
    if len(values) and values.str.contains(BAND).all():
        return DataError(
            f"Column {name!r} must be a number here but holds intervals, such as {values[0]!r}. As "
            f"the outcome of intreg or meintreg, write interval({quote_name(name)})."
        )
    return DataError(
        f"Column {name!r} must be a number here but is text{_example(values)}. "
        "Convert it to numbers, with null for missing values."
    )


def censored_advice(name: str, cell: str) -> str:
    """The rest of a sentence about a column that has this cell, with the remedies."""
    own = quote_name(name)
    return (
        f"has {cell!r}, which looks like a value beyond a limit. Keep such cells: without them a "
        f"fit is biased. As the outcome of intreg or meintreg, write censored({own}) or "
        f"censored(log({own})). As a term, use an indicator of those rows, beside a column that "
        "has the measured values and a constant elsewhere."
    )


def _example(values: pl.Series) -> str:
    """A value to show: if there is one, a value that kept the column from being numeric."""
    odd = values.filter(values.cast(pl.Float64, strict=False).is_null())
    shown = odd if len(odd) else values
    return f", such as {shown[0]!r}" if len(shown) else ""


def _check_not_numbers(name: str, values: pl.Series, dtype: pl.DataType) -> None:
    # About 50 values tell labels from numbers, without the slower patterns.
    if not any(re.search("[0-9]", value) for value in values.gather_every(len(values) // 50 + 1)):
        return
    numbers = int(values.str.contains(_NUMBER).sum())
    others = len(values) - numbers - int(values.str.contains(_MISSING).sum())
    mostly_numbers = numbers > _MANY_NUMBERS and numbers >= _NUMBERS_PER_WORD * others
    if mostly_numbers and (cell := first_censored(values)):
        raise DataError(
            f"Column {name!r} looks like numbers but {censored_advice(name, cell)} Write C({name}) "
            "if it is a factor."
        )
    if mostly_numbers or (numbers and not others and dtype == pl.String):
        raise DataError(
            f"Column {name!r} looks like numbers but is text{_example(values)}. Convert it to "
            f"numbers, with null for missing values, or write C({name}) if it is a factor."
        )


def warn_of_spelling(name: str, values: pl.Series, notes: Notes) -> None:
    """Warn of distinct text values that differ only by case, spaces, width or a final stop."""
    if not is_text(values.dtype):
        return
    text = pl.first().cast(pl.String)
    folded = text.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s|\.+\s*$", "")
    keys = values.to_frame().select(folded).to_series()
    if keys.n_unique() < len(keys):
        shared = keys.is_duplicated()
        alike = sorted(zip(keys.filter(shared), values.filter(shared), strict=True))
        notes.warn(
            f"Values of {name!r} differ only by case, spaces or a final stop, and are kept apart: "
            f"{listing(value for _, value in alike)}."
        )


def describe_levels(
    name: str, values: pl.Series, contrast: Contrast, notes: Notes
) -> tuple[tuple[Scalar, ...], tuple[str, ...]]:
    """Levels and their labels, which are all different."""
    warn_of_spelling(name, values, notes)
    levels = scalars(values)
    labels = [label(level) for level in levels]
    if values.dtype == pl.Float32:
        labels = [str(np.float32(v)) if isinstance(v, float) else str(v) for v in levels]
    if contrast.labels:
        given = [contrast.labels.get(v, text) for v, text in zip(levels, labels, strict=True)]
        counts = Counter(given)
        labels = [g if counts[g] == 1 else f"{g} ({t})" for g, t in zip(given, labels, strict=True)]
    return tuple(levels), tuple(labels)


def note_unused(name: str, declared: Sequence[Scalar], notes: Notes) -> None:
    if declared:
        notes.add(f"Categories of {name!r} with no rows were dropped: {listing(declared)}.")


def unused_categories(values: pl.Series) -> list[str]:
    if not isinstance(values.dtype, pl.Enum) or len(values) == len(values.dtype.categories):
        return []
    present = set(values)
    return [category for category in values.dtype.categories if category not in present]


def find_levels(
    levels: Sequence[Scalar], labels: Sequence[str], values: Iterable[Any], option: str, name: str
) -> list[int]:
    """The position of each value that an option gives."""
    known = KnownValues(levels, labels, name=name)
    positions = []
    for value in values:
        position = known.position(value)
        if position is None:
            hint = f"It has: {listing(levels)}."
            if isinstance(value, str):
                hint = suggestion(value, labels)
            raise ModelError(f"{option}={value!r} is not a level of {name!r} in the sample. {hint}")
        positions.append(position)
    return positions


def find_level(
    levels: Sequence[Scalar], labels: Sequence[str], value: object, option: str, name: str
) -> int:
    return find_levels(levels, labels, [value], option, name)[0]


def learn_factor(
    name: str, source: Expr, contrast: Contrast, sample: Sample, weight: str | None, notes: Notes
) -> Factor:
    values = sample.levels(source)
    if values.dtype == pl.String and not contrast.declared:
        _check_not_numbers(name, values, sample.frame.collect_schema()[source.text])
    if len(values) > MAX_COLUMNS:
        raise ModelError(
            f"Factor {name!r} has {len(values):,} levels, and the limit is {MAX_COLUMNS:,} "
            f"columns. Use it as a number, or as a grouping: (1 | {name})."
        )
    levels, labels = describe_levels(name, values, contrast, notes)
    note_unused(name, unused_categories(values), notes)
    base: int | None = None
    match contrast.rule:
        case "first":
            base = 0
        case "last":
            base = len(levels) - 1
        case "frequent":
            base = int(sample.totals(source, weight).argmax())
        case "value":
            base = find_level(levels, labels, contrast.base, "base", name)
        case "nth":
            base = int(contrast.base) - 1
            if base >= len(levels):
                raise ModelError(
                    f"Level {base + 1} cannot be the base: {name!r} has {len(levels)}."
                )
    return Factor(name, source, levels, labels, base)
