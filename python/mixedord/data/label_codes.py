"""The codes behind the Enums that `read` has made of labelled columns.

A polars Enum has no room for codes. They are kept here, so that a fit to the labels can be given
the codes later. A column is recognized by its name together with all its labels, in order.
"""

from collections.abc import Mapping

import polars as pl

_Column = tuple[str, tuple[str, ...]]

# None where two files gave the same column different codes, so that neither can be trusted.
_CODES: dict[_Column, tuple[int, ...] | None] = {}


def remember_codes(name: str, labels: Mapping[int, str]) -> None:
    """Note the codes of a column that has become an Enum of these labels."""
    column = (name, tuple(labels.values()))
    codes = tuple(labels)
    if _CODES.setdefault(column, codes) != codes:
        _CODES[column] = None


def recall_codes(name: str, dtype: pl.DataType) -> dict[int, str]:
    """The label of each code, if `read` made this column. Otherwise there are none."""
    if not _CODES or not isinstance(dtype, pl.Enum):
        return {}
    labels = tuple(dtype.categories.to_list())
    codes = _CODES.get((name, labels))
    return {} if codes is None else dict(zip(codes, labels, strict=True))
