"""The codes of fitted levels and ids, as the engine's tables. The rules are in design.identity."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from mixedord import _core
from mixedord.design.identity import KnownValues


class LevelCodes(KnownValues):
    @cached_property
    def lookup(self) -> _core.Lookup:
        """`find`, for a column of numbers."""
        return lookup(self.numbers)

    def recode(self, values: Sequence[Any]) -> _core.Lookup:
        """`find`, for a column of positions in `values`."""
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
