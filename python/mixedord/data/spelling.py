"""The plain form of a level or id, and what a text spells: a number, a Boolean or a time."""

import re
import unicodedata
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from mixedord.arrays import Scalar

_NUMBER = re.compile(r"[-+]?([0-9]{1,40}(\.[0-9]{0,40})?|\.[0-9]{1,40})([eE][-+]?[0-9]{1,2})?")
_ZERO_PADDED = re.compile(r"[-+]?0[0-9]")
_BOOLEANS = {"true": True, "false": False}
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:.*)?")
_TIME = re.compile(r"[0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]+)?")


def plain(value: Any) -> Scalar | None:
    """A value as a fit would hold it, or None if it is missing."""
    if type(value) is str or type(value) is int:
        return value
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]")
    if isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, Decimal):
        value = int(value) if value.is_finite() and value == int(value) else float(value)
    if isinstance(value, Scalar):
        return value if value == value else None
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, timedelta):  # pandas' own kind prints in another way
        return str(timedelta(value.days, value.seconds, value.microseconds))
    return str(value.isoformat() if hasattr(value, "isoformat") else value)


def number_in(text: str) -> int | float | None:
    """The number or Boolean that a text spells. A whole number keeps all its digits."""
    if _NUMBER.fullmatch(text):
        exact = Decimal(text)
        return int(exact) if exact == int(exact) else float(exact)
    return _BOOLEANS.get(text.lower())


def is_zero_padded(text: str) -> bool:
    """Whether a number is written like 007, which is the mark of an identifier."""
    return _ZERO_PADDED.match(text) is not None


def instant_in(text: str) -> datetime | None:
    """The date and time that a text spells in ISO form. A date alone is its midnight."""
    if not _DATE.fullmatch(text):
        return None
    try:
        return datetime.fromisoformat(text.replace(" UTC", "Z"))
    except ValueError:
        return None


def meaning(text: str) -> datetime | time | str:
    """What is the same in all the ways of writing a time, or a word with accents."""
    instant = instant_in(text)
    if instant is not None:
        if instant.tzinfo is None:
            return instant.replace(tzinfo=UTC)  # as NumPy holds the times of any zone
        return instant
    if _TIME.fullmatch(text):
        try:
            return time.fromisoformat(text)
        except ValueError:
            return text
    return unicodedata.normalize("NFC", text)
