"""The matching of levels and ids, by the tables and rules of design/identity.py.

A query is written without the types of the table's columns, so it asks for them as it runs.
"""

import re
from collections.abc import Mapping
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal
from math import isfinite
from typing import Any

from mixedord.data.spelling import meaning
from mixedord.predict.level_codes import LevelCodes
from mixedord.sql.query import Query

CODE = "BIGINT"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# A duration as a fit holds it, which is as Python prints one.
_DURATION = re.compile(r"(?:(-?\d{1,8}) days?, )?(\d{1,2}):(\d\d):(\d\d)(?:\.(\d{6}))?", re.ASCII)
_WIDEST_INTEGER = 1e38  # in DuckDB


def number_keys(codes: Mapping[Any, int]) -> dict[str, int]:
    """The codes of numbers, under each text that `Dialect.number_key` may give for them."""
    keys = {}
    for value, code in codes.items():
        if isinstance(value, float) and isfinite(value):
            shortest = Decimal(repr(value))
            keys[format(shortest.normalize(), "f")] = code
            is_whole = value.is_integer() and abs(value) < _WIDEST_INTEGER
            keys[str(int(value)) if is_whole else repr(value)] = code
        elif isinstance(value, int):
            keys[str(int(value))] = code
    return keys


def is_missing(query: Query, value: str) -> str:
    """Whether a value of any type is null, or is the number NaN."""
    is_number = query.let(query.dialect.is_number(value), None)
    text = query.let(value, "TEXT")
    return f"({value} IS NULL OR {is_number} AND lower({text}) IN ('nan', '-nan'))"


class SqlCodes(LevelCodes):
    def find_in(self, query: Query, value: str) -> str:
        """`find`, for a column of any type. A new value gives null."""
        text = query.let(value, "TEXT")
        is_number = query.let(query.dialect.is_number(value), None)
        spelled = (
            f"CASE lower({text}) WHEN 'true' THEN '1' WHEN 'false' THEN '0' "
            f"ELSE {query.dialect.number_key(text)} END"
        )
        of_number = query.look_up(spelled, number_keys(self.numbers), CODE)
        of_spelled = of_number
        if self.is_text:
            coded = {number: code for number, code in self._coded.items() if code is not None}
            of_spelled = query.look_up(spelled, number_keys(coded), CODE)
        # A label whose code the fit never saw is new, whatever number it spells.
        unseen = [label for label, code in self._labelled.items() if code is None]
        new = len(self.levels)
        of_text = query.look_up(text, dict.fromkeys(unseen, new) | self.texts, CODE)
        found = ", ".join([of_text, of_spelled, *self._by_meaning(query, value, text)])
        return f"CASE WHEN {is_number} THEN {of_number} ELSE NULLIF(COALESCE({found}), {new}) END"

    def _by_meaning(self, query: Query, value: str, text: str) -> list[str]:
        """The look-ups of times, durations and words with accents."""
        instants = {}
        durations = {}
        words = {}
        for fitted, code in reversed(self.texts.items()):
            meant = meaning(fitted)
            if isinstance(meant, datetime):
                instants[str((meant - _EPOCH) // _MICROSECOND)] = code
            elif isinstance(meant, time):
                words[meant.isoformat("microseconds").rstrip("0").rstrip(".")] = code
            elif not meant.isascii():
                words[meant] = code
            if parts := _DURATION.fullmatch(fitted):
                days, hours, minutes, seconds, microseconds = map(int, parts.groups("0"))
                length = timedelta(days, seconds, microseconds, minutes=minutes, hours=hours)
                durations[str(length // _MICROSECOND)] = code
        dialect = query.dialect
        tables = [
            (dialect.microseconds(value), instants),
            (dialect.duration(value), durations),
            (dialect.normalized(text), words),
        ]
        return [query.look_up(key, codes, CODE) for key, codes in tables if codes]
