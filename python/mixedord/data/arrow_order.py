"""The order of pyarrow's ordered dictionaries, which polars drops when it takes them over."""

from collections.abc import Iterable, Sequence
from typing import Any

import polars as pl

from mixedord.errors import listing, warn


def chunk_categories(values: Any) -> list[list[Any]]:
    """The dictionary of each chunk of a pyarrow array, without a null."""
    chunks = getattr(values, "chunks", [values])
    return [chunk.dictionary.drop_null().to_pylist() for chunk in chunks]


def is_ordered(values: Any) -> bool:
    """Whether this is a pyarrow array or field of an ordered dictionary."""
    return getattr(getattr(values, "type", None), "ordered", False) is True


def in_order(values: pl.Expr, name: str, dictionaries: Iterable[Sequence[Any]]) -> pl.Expr:
    """The column as an Enum in the order that its chunks' dictionaries give."""
    distinct = {tuple(dict.fromkeys(dictionary)) for dictionary in dictionaries}
    categories = max(distinct, key=len, default=())
    for others in distinct:
        present = set(others)
        if others != tuple(category for category in categories if category in present):
            warn_of_lost_order([name], "its parts list them differently")
            return values
    if all(isinstance(category, str) for category in categories):
        return values.cast(pl.String).cast(pl.Enum(categories))
    if list(categories) == sorted(categories):
        return values  # numbers and dates have that order already
    texts = pl.Series(categories).cast(pl.String).str.strip_suffix(".0")
    return values.replace_strict(categories, texts, return_dtype=pl.Enum(texts))


def warn_of_lost_order(names: Sequence[str], cause: str) -> None:
    warn(
        f"The categories of {listing(names)} are ordered, but are read without their order, since "
        f"{cause}. Until a column is cast to a polars Enum, its first level is the alphabet's."
    )
