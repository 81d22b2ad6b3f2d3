"""The groups that some further rows move, and what the model held of them before."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from mixedord.arrays import Flags, Floats, Indices
from mixedord.design.info import Level
from mixedord.likelihood.kernel import Centre
from mixedord.postestimation.update.rows import FurtherRows
from mixedord.predict.layers import LayeredResults
from mixedord.results import Effects, Results


class MovedGroups(ABC):
    """A level's `keys` are its groups with rows, and then the others inside any group with rows."""

    def __init__(
        self, layered: LayeredResults, rows: FurtherRows, enclosing: Sequence[Sequence[int]]
    ) -> None:
        """`enclosing` has, for each level, the levels whose groups take its own with them."""
        self.layered = layered
        self.rows = rows
        self._levels = layered.without_effects.design.levels
        self.keys = []
        for level, layers in enumerate(layered.levels):
            keys = list(rows.keys[level])
            for outer in enclosing[level]:
                places = key_positions(self._levels[level], self._levels[outer])
                keys += [] if places is None else layers.inside(rows.keys[outer], places)
            self.keys.append(list(dict.fromkeys(keys)))
        self._known = [x.find(keys) for x, keys in zip(layered.levels, self.keys, strict=True)]

    @abstractmethod
    def effects(self) -> list[Effects]:
        """Each level's moved groups after the rows, but without `Effects.responses`."""

    @abstractmethod
    def modes(self, results: Results, rows: FurtherRows, before: list[Floats]) -> list[Floats]:
        """Their modes alone, with other parameters or other prior means."""

    def is_known(self, level: int) -> Flags:
        flags = np.zeros(len(self.keys[level]), np.bool_)
        flags[self._known[level][0]] = True
        return flags

    def stored(self, field: str) -> list[Floats | None]:
        """A field of `Effects`, with zeros for new groups; None for a level that lacks it."""
        found: list[Floats | None] = []
        for keys, (positions, effects) in zip(self.keys, self._known, strict=True):
            known = getattr(effects, field)
            values = None
            if known is not None:
                values = np.zeros((len(keys), *known.shape[1:]))
                values[positions] = known
            found.append(values)
        return found

    def centres(self, centre: Centre) -> list[Floats]:
        return [values for values in self.stored(centre) if values is not None]

    def positions(self, level: int, outer: int) -> Indices:
        """For each moved group, the position among the moved groups of `outer` of the one that its
        ids put it in, or else -1."""
        places = key_positions(self._levels[level], self._levels[outer])
        if places is None:
            return np.full(len(self.keys[level]), -1, np.intp)
        numbers = {key: number for number, key in enumerate(self.keys[outer])}
        found = [numbers.get(tuple(key[i] for i in places), -1) for key in self.keys[level]]
        return np.array(found, np.intp)


def key_positions(level: Level, outer: Level) -> tuple[int, ...] | None:
    """Where the key columns of `outer` stand among those of `level`, if it has them all."""
    return tuple(map(level.keys.index, outer.keys)) if set(outer.keys) <= set(level.keys) else None
