"""The value labels of Stata, SPSS and SAS files, and what both readers of Stata's must know."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import TypeVar

import polars as pl

from mixedord.data.label_codes import remember_codes
from mixedord.errors import listing, warn

Labels = dict[str, dict[int, str]]
_Code = TypeVar("_Code", int, str)

FIRST_UNICODE_FORMAT = 118
SHOWS_DAY = re.compile(r"CC|cc|YY|yy|JJJ|jjj|[Mm]on|NN|nn|DD|dd|[Dd]a|WW|ww|q")  # in a %tc format

# With more values than this that have no label, a column is a quantity with a few special codes.
_MOST_UNLABELLED = 20


def with_labels(frame: pl.LazyFrame, labels: Labels) -> pl.LazyFrame:
    """Labelled columns as Enums in code order. A code with no label stands for itself."""
    if not labels:
        return frame
    seen = frame.select(pl.col(name).drop_nulls().unique().implode() for name in labels)
    enums = []
    numeric = []
    for name, values in seen.collect(engine="streaming").row(0, named=True).items():
        unlabelled = [value for value in values if value not in labels[name]]
        if values and len(unlabelled) == len(values):
            continue
        if len(unlabelled) > _MOST_UNLABELLED or not all(
            float(value).is_integer() for value in unlabelled
        ):
            numeric.append(name)
            continue
        texts = {int(value): str(int(value)) for value in unlabelled} | labels[name]
        names = _distinct_labels(texts)
        remember_codes(name, names)
        enum = pl.Enum(list(names.values()))
        enums.append(pl.col(name).cast(pl.Int64).replace_strict(names, return_dtype=enum))
    if numeric:
        special = dict(list(labels[numeric[0]].items())[:3])
        warn(
            f"Most values of {listing(numeric)} have no label, so they stay numbers. The labelled "
            f"codes, such as {special} in {numeric[0]!r}, count as ordinary values."
        )
    return frame.with_columns(enums)


def with_text_labels(codes: pl.Series, table: Mapping[str, str]) -> pl.Series:
    """A column whose codes are text, such as "M", with its labels in their place."""
    table = {code: text for code, text in table.items() if code and isinstance(code, str)}
    present = set(codes.drop_nulls().unique())
    if present.isdisjoint(table):
        return codes
    # Not an Enum, which would order "High" before "Low" for the sake of the codes "H" and "L".
    return codes.replace(_distinct_labels({code: code for code in present} | table))


def _distinct_labels(texts: Mapping[_Code, str]) -> dict[_Code, str]:
    """The labels in code order. Codes that share a label are told apart."""
    counts = Counter(texts.values())
    return {
        code: text if counts[text] == 1 else f"{text} ({code})"
        for code, text in sorted(texts.items())
    }
