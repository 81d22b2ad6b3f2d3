"""The options of `read` that say how to take an ambiguous text file or sheet."""

import codecs
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from mixedord.errors import DataError


class ColumnTypes(NamedTuple):
    """Columns whose type is not to be guessed from a text file's cells, since a model knows it."""

    texts: Mapping[str, Collection[str]]  # each with values that must be kept as they are
    numbers: Mapping[str, Collection[str]]  # each with the labels that may stand for its numbers
    copied: Collection[str] = ()  # others, whose fractions stay text, since 1.10 may be an id
    ids: Collection[str] = ()  # others, which stay text if two of their cells would be one number


@dataclass
class ReadOptions:
    """As `read` describes them. None leaves the choice to the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: Any = None
    skip_rows: int | None = None
    sheet: str | None = None
    types: ColumnTypes | None = None  # not the user's to give

    def check(self, usable: Collection[str], suffix: str) -> None:
        """Refuse a bad value, and put `encoding` and `missing` in their standard forms."""
        for name, value in vars(self).items():
            if value is None or name == "types":
                continue
            if name not in usable:
                raise DataError(f"{name}= does not apply to a {suffix} file. Leave it out.")
            if expected := _expected(name, value):
                raise DataError(f"{name}={value!r} must be {expected}.")
        if isinstance(self.missing, str):
            self.missing = [self.missing]
        elif self.missing is not None:
            self.missing = list(map(str, self.missing))
        if self.encoding:
            try:
                "".encode(self.encoding)  # which refuses codecs that are not for text, such as zip
            except (LookupError, ValueError):
                raise DataError(f"encoding={self.encoding!r} is not known. Try 'cp1252'.") from None
            codec = codecs.lookup(self.encoding).name
            self.encoding = "utf-8-sig" if codec == "utf-8" else codec


def _expected(name: str, value: object) -> str | None:
    """What an option must be, if its value is not that."""
    text = value if isinstance(value, str) else ""
    if name == "separator":
        return (
            None if len(text) == 1 and text.isascii() and text not in '"\r\n' else "one character"
        )
    if name == "decimal":
        return None if text in (".", ",") else "'.' or ','"
    if name == "skip_rows":
        return None if isinstance(value, int) and value >= 0 else "a number of lines"
    if name == "missing":
        return None if isinstance(value, Iterable) else "a list of texts"
    return None if text else "a name"
