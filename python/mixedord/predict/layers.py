"""A fit's group effects, held so that reading or changing a few costs the same in any model.

Each level is a stack of layers, in which a later one overrides the earlier. An update adds a small
layer and shares the rest, which never change, with the fit that it came from.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from mixedord.arrays import Indices, Scalar
from mixedord.data.frames import as_frame, column_names, is_rereadable
from mixedord.design.factors import check_groupable, scalars
from mixedord.design.identity import KnownValues
from mixedord.design.info import ValueLabels
from mixedord.errors import DataError
from mixedord.forks import never_hanging
from mixedord.results import Effects, Results

# A group's ids, one for each key column. Those of the group around it come first.
Key = tuple[Scalar, ...]

_ARRAYS = [field.name for field in fields(Effects) if field.name != "keys"]
# Each layer is kept this many times as large as the next, so there are few, and seldom merged.
_SIZE_RATIO = 4
# A prediction makes a table of all groups, unless there are this many in all and for each row.
_MANY_GROUPS = 1000
_GROUPS_PER_ROW = 10


def group_keys(effects: Effects) -> list[Key]:
    return list(zip(*effects.keys, strict=True)) if effects.keys else [()] * len(effects.means)


def key_columns(keys: Sequence[Key]) -> tuple[tuple[Scalar, ...], ...]:
    """The inverse of `group_keys`."""
    return tuple(zip(*keys, strict=True))


class Layer:
    """Some groups of one level. Each index is built when it is first needed."""

    def __init__(self, effects: Effects, columns: dict[str, ValueLabels | None]) -> None:
        self.effects = effects
        self.columns = columns  # of keys
        self._inside: dict[tuple[int, ...], dict[Key, list[Key]]] = {}

    def __len__(self) -> int:
        return len(self.effects.means)

    @cached_property
    def ids(self) -> dict[str, KnownValues]:
        """The distinct ids of each key column."""
        return {
            name: KnownValues(list(dict.fromkeys(ids)), (), labels, name)
            for (name, labels), ids in zip(self.columns.items(), self.effects.keys, strict=True)
        }

    @cached_property
    def _rows(self) -> dict[Key, int]:
        return {key: row for row, key in enumerate(group_keys(self.effects))}

    def row(self, key: Key) -> int | None:
        if len(key) != 1:
            return self._rows.get(key)
        (known,) = self.ids.values()  # the ids are distinct, so an id's code is its row
        return known.codes.get(key[0])

    def inside(self, outer: Key, places: tuple[int, ...]) -> list[Key]:
        """The groups that have the ids `outer` at these places in their keys."""
        if places not in self._inside:
            members = defaultdict(list)
            for key in self._rows:
                members[tuple(key[place] for place in places)].append(key)
            self._inside[places] = members
        return self._inside[places].get(outer, [])

    def overridden(self, later: "Layer") -> "Layer":
        """These groups in their places, and then those that only `later` has."""
        keys = group_keys(later.effects)
        rows = np.array([-1 if row is None else row for row in map(self.row, keys)])
        new = np.flatnonzero(rows < 0)
        rows[new] = len(self) + np.arange(len(new))
        added = _taken(later.effects, new)
        merged = _joined([self.effects, added])
        for name in _ARRAYS:
            if getattr(merged, name) is not None:
                getattr(merged, name)[rows] = getattr(later.effects, name)
        return Layer(merged, self.columns)


@dataclass(frozen=True)
class LevelLayers:
    """All the groups of one level, oldest layer first."""

    layers: tuple[Layer, ...]

    def keys(self, ids: pl.DataFrame, may_add: bool) -> list[Key]:
        """The rows of complete key columns, spelt as the model holds ids. With `may_add`, an id
        that it could not hold is refused."""
        columns = []
        for column in ids:
            values = scalars(column)
            spelt = {x: self._spelling(column.name, x, may_add) for x in dict.fromkeys(values)}
            columns.append([spelt[value] for value in values])
        return list(zip(*columns, strict=True)) if columns else [()]

    def _spelling(self, name: str, value: Scalar, may_add: bool) -> Scalar:
        matches = []
        for layer in self.layers:
            known = layer.ids[name]
            position = known.position(value)
            if position is not None:
                matches.append(known.levels[position])
        if len(set(matches)) == 1:
            return matches[0]
        usual = self.layers[0].ids[name].as_fitted(value)
        if matches and usual not in matches:
            return matches[0]
        if usual is None and may_add:
            raise DataError(
                f"{name!r} was fitted as numbers, and {value!r} is not one. Give the new group a "
                "number, or fit the model with its ids as text."
            )
        return value if usual is None else usual

    def find(self, keys: Sequence[Key]) -> tuple[Indices, Effects]:
        """The positions in `keys` of the groups that are known, and their latest effects."""
        positions = []
        parts = []
        sought = dict(enumerate(keys))
        for layer in reversed(self.layers):
            rows = {position: layer.row(key) for position, key in sought.items()}
            found = {position: row for position, row in rows.items() if row is not None}
            positions += list(found)
            parts.append(_taken(layer.effects, np.array(list(found.values()), np.intp)))
            sought = {position: key for position, key in sought.items() if position not in found}
        return np.array(positions, np.intp), _joined(parts)

    def inside(self, outer: Iterable[Key], places: tuple[int, ...]) -> list[Key]:
        """The groups that lie in any of these, as in `Layer.inside`. Some may be listed twice."""
        return [x for key in outer for layer in self.layers for x in layer.inside(key, places)]

    def with_layer(self, effects: Effects) -> Self:
        layers = [*self.layers, Layer(effects, self.layers[0].columns)]
        while len(layers) > 1 and len(layers[-2]) < _SIZE_RATIO * len(layers[-1]):
            latest = layers.pop()
            layers[-1] = layers[-1].overridden(latest)
        return type(self)(tuple(layers))

    def whole(self) -> Effects:
        """Every group: the fitted ones in their order, and then the others as they came."""
        merged = self.layers[-1]
        for layer in reversed(self.layers[:-1]):
            merged = layer.overridden(merged)
        return merged.effects

    def around(self, ids: pl.DataFrame | None) -> Effects:
        """The known groups among these rows of the key columns. A level is never left empty."""
        keys = []
        if ids is not None:
            complete = ids.drop_nulls().drop_nans().unique(maintain_order=True)
            keys = self.keys(complete, may_add=False)
        keys.append(tuple(column[0] for column in self.layers[0].effects.keys))
        return self.find(list(dict.fromkeys(keys)))[1]


@dataclass(frozen=True)
class LayeredResults:
    """A `Results` whose effects are kept apart."""

    without_effects: Results
    levels: tuple[LevelLayers, ...]

    @classmethod
    def of(cls, results: Results) -> Self:
        design = results.design
        levels = []
        for level, effects in zip(design.levels, results.effects, strict=False):
            columns = {name: design.labels_of(name) for name in level.keys}
            levels.append(LevelLayers((Layer(effects, columns),)))
        return cls(replace(results, effects=()), tuple(levels))

    def whole(self) -> Results:
        return replace(self.without_effects, effects=tuple(x.whole() for x in self.levels))

    @never_hanging
    def for_rows(self, data: object) -> Results | None:
        """A record that predicts these rows as `whole` does, from their groups alone. None if that
        would save little, or if the data are dear to read twice."""
        groups = sum(len(layer) for level in self.levels for layer in level.layers)
        if groups < _MANY_GROUPS or isinstance(data, pl.LazyFrame) or not is_rereadable(data):
            return None
        levels = self.without_effects.design.levels
        present = column_names(data)
        names = [name for level in levels for name in level.keys if name in present]
        ids = as_frame(data, names, borrow=True)
        if ids.height * _GROUPS_PER_ROW > groups:
            return None
        for column in ids:
            check_groupable(column.name, column.dtype)
        effects = []
        for level, layers in zip(levels, self.levels, strict=True):
            given = level.keys and all(name in ids for name in level.keys)
            effects.append(layers.around(ids[list(level.keys)] if given else None))
        return replace(self.without_effects, effects=tuple(effects))


def _taken(effects: Effects, rows: Indices) -> Effects:
    keys = tuple(tuple(ids[row] for row in rows.tolist()) for ids in effects.keys)
    arrays = {name: getattr(effects, name) for name in _ARRAYS}
    return Effects(keys, **{name: x[rows] for name, x in arrays.items() if x is not None})


def _joined(parts: Sequence[Effects]) -> Effects:
    """A copy of the parts, end to end."""
    keys = tuple(sum(ids, ()) for ids in zip(*(part.keys for part in parts), strict=True))
    present = [name for name in _ARRAYS if getattr(parts[0], name) is not None]
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in present}
    return Effects(keys, **arrays)
