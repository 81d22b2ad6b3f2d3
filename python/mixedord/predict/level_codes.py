"""The code of a fitted level or id, however the new data spell it."""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from mixedord import _core
from mixedord.data.columns import label
from mixedord.design.factors import level_index
from mixedord.design.info import Scalar

_NUMBER = re.compile(r"-?[0-9]{1,40}(\.[0-9]+)?(e[-+][0-9]+)?")
_MIDNIGHT = "T00:00:00"


class LevelCodes:
    """Values first, then labels. 2, 2.0 and "2" are alike, and so are a date and its midnight.

    The code after the last level is kept for new values, and the next one is for missing values.
    """

    def __init__(self, levels: Sequence[Scalar], labels: Sequence[str] = ()) -> None:
        self.levels = levels
        self.missing = len(levels) + 1
        self.codes: dict[Any, int] = {None: self.missing}
        self.codes.update(level_index(levels, labels))
        for key, code in list(self.codes.items()):
            if type(key) is not int and (alias := _alias(key)) is not None:
                self.codes.setdefault(alias, code)

    def find(self, value: Any) -> int | None:
        """The code of any value; None for a new one."""
        value = plain(value)
        code = self.codes.get(value)
        if code is None and isinstance(value, str) and (alias := _alias(value)) is not None:
            return self.codes.get(alias)
        return code

    @cached_property
    def lookup(self) -> _core.Lookup:
        """The same, for a column of numbers."""
        return lookup({k: code for k, code in self.codes.items() if isinstance(k, int | float)})

    def recode(self, values: Sequence[Any]) -> _core.Lookup:
        """The same, for a column of positions in `values`."""
        codes = enumerate(map(self.find, values))
        return lookup({position: code for position, code in codes if code is not None})


def lookup(codes: Mapping[Any, int]) -> _core.Lookup:
    """The engine's table for these numbers."""
    wholes = {}
    others = []
    for key, code in codes.items():
        if -(2**63) <= key < 2**63 and key == int(key):  # an int64
            wholes[int(key)] = code
        elif isinstance(key, float) or (abs(key) < 1e300 and key == float(key)):
            others.append((float(key), code))
    return _core.Lookup(list(wholes), list(wholes.values()), others)


def plain(value: Any) -> Scalar | None:
    """A value as a fit would hold it, or None if it is missing."""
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
    return str(value.isoformat() if hasattr(value, "isoformat") else value)


def _alias(key: object) -> Scalar | None:
    """Another form in which the same value may arrive."""
    if isinstance(key, float) and abs(key) < 1e38:  # within the range of a float32
        short = np.float32(key)
        return float(str(short)) if float(short) == key else float(short)
    if not isinstance(key, str):
        return None
    if _NUMBER.fullmatch(key):
        number = int(key) if key.lstrip("-").isdigit() else float(key)
        return number if label(number) == key else None
    if key.endswith(_MIDNIGHT):
        return key.removesuffix(_MIDNIGHT)
    return {"True": True, "False": False}.get(key)
