"""Weights at each level, as the likelihood takes them."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import polars as pl

from mixedord.arrays import Codes, Floats
from mixedord.data.distinct import tally
from mixedord.design.info import DesignInfo
from mixedord.design.levels import level_index
from mixedord.design.matrices import ModelMatrices
from mixedord.errors import DataError, ModelError
from mixedord.options.weights import Weighting, WeightScale

Values = TypeVar("Values", Floats, Codes)

# The largest weight must lie between these, which leaves room for squares and products.
_MIN_SIZE = 1e-50
_MAX_SIZE = 1e50


@dataclass(frozen=True)
class Weights:
    """A row's weight multiplies its log probability, and a group's its log integral."""

    rows: Floats | None = None
    groups: tuple[Floats | None, ...] = ()  # by level and group code; empty if there are none
    frequency: bool = False  # whether they count as copies
    unscaled: "Weights | None" = None  # as they were given, if `scale=` has changed them

    def by_level(self, matrices: ModelMatrices) -> list[Floats | None]:
        return list(self.groups) or [None] * len(matrices.groups)

    def on_rows(self, matrices: ModelMatrices, below: int = -1) -> Floats | None:
        """Each row's weight times those of its groups at the levels inside level `below`."""
        product = self.rows
        for level, weights in enumerate(self.groups):
            if level > below and weights is not None:
                own = weights[matrices.groups[level].codes]
                product = own if product is None else own * product
        return product

    def group_sizes(self, matrices: ModelMatrices, level: int) -> tuple[Floats, Floats]:
        """Each group's rows, and how many copies of it there are, counting frequency weights."""
        codes = matrices.groups[level].codes
        count = len(matrices.groups[level].keys)
        inner = self.on_rows(matrices, level) if self.frequency else None
        overall = self.on_rows(matrices) if self.frequency else None
        sizes = tally(codes, count, inner)
        copies = np.ones(count) if overall is None else tally(codes, count, overall) / sizes
        return sizes, copies


def resolve_weights(
    weighting: Weighting | None, design: DesignInfo, matrices: ModelMatrices
) -> Weights:
    """From the columns in `matrices.extra`. It needs whole top-level groups, and no other rows."""
    if weighting is None:
        return Weights()
    frequency = weighting.kind == "fweight"
    values = {name: weight_values(matrices.extra[name], frequency) for name in weighting.columns}
    groups: list[Floats | None] = [None] * len(design.levels)
    for level, name in weighted_levels(weighting, design).items():
        groups[level] = group_weights(values[name], name, matrices, level)
    own = None if weighting.rows is None else values[weighting.rows]
    given = Weights(own, tuple(groups), frequency)
    if weighting.scale is None:
        return given
    own = None if own is None else _rescaled(own, matrices.groups[-1].codes, weighting.scale)
    for level, weights in enumerate(groups):
        if level and weights is not None:
            outer, inner = matrices.groups[level - 1 : level + 1]
            parents = by_code(outer.codes, inner.codes, len(weights))[0]
            groups[level] = _rescaled(weights, parents, weighting.scale)
    return Weights(own, tuple(groups), frequency, given)


def weighted_levels(weighting: Weighting, design: DesignInfo) -> dict[int, str]:
    """The weight column of each level that has one. Refuses weights that the model cannot take."""
    if design.crossed and weighting.scale is not None:
        raise ModelError(
            "scale= rescales weights within the group that holds a row, and in a crossed model "
            "there are several. Rescale the column itself, for example to a mean of one."
        )
    if weighting.scale is not None and not design.levels:
        raise ModelError("scale= rescales weights within groups, so it needs a random term.")
    columns: dict[int, str] = {}
    for key, name in weighting.groups:
        level = level_index(design.levels, key, "groups=")
        if level in columns:
            raise ModelError(f"groups= gives {design.levels[level].name!r} two weights. Keep one.")
        if design.crossed and (level or any(inner.parent is None for inner in design.levels[1:])):
            raise ModelError(
                f"groups= weights {design.levels[level].name!r}, whose groups have no integrals of "
                "their own in a crossed model. Weight the rows, or a level that contains all the "
                "others."
            )
        columns[level] = name
    return columns


def group_weights(values: Floats, name: str, matrices: ModelMatrices, level: int) -> Floats:
    """Each group's weight, from its rows."""
    grouping = matrices.groups[level]
    each, row = by_code(values, grouping.codes, len(grouping.keys))
    if row is not None:
        raise DataError(
            f"The weight {name!r} varies within {group_phrase(matrices, level, row)}: it is both "
            f"{values[row]:.15g} and {each[grouping.codes[row]]:.15g}. A group's weight must be "
            "the same on all its rows."
        )
    return each


def weight_values(
    column: pl.Series, whole: bool = False, signed: bool = False, what: str = "weight"
) -> Floats:
    """A column as numbers, refused unless it can be a weight."""
    subject = f"The {what} {column.name!r}"
    if not (column.dtype.is_numeric() or column.dtype == pl.Boolean):
        raise DataError(f"{subject} has type {column.dtype}. Convert it to numbers.")
    values = column.cast(pl.Float64).to_numpy()
    if missing := np.count_nonzero(np.isnan(values)):
        raise DataError(f"{subject} is missing in {missing:,} of the rows. Fill it in.")
    lowest = values.min(initial=0.0)
    if lowest < 0 and not signed:
        raise DataError(
            f"{subject} is negative in {np.count_nonzero(values < 0):,} of the rows, down to "
            f"{lowest:g}. Correct it, or leave those rows out."
        )
    highest = values.max(initial=0.0)
    if highest and not _MIN_SIZE < highest < _MAX_SIZE:
        raise DataError(f"{subject} is of size {highest:g}. Rescale it.")
    if whole and (values != np.floor(values)).any():
        example = values[values % 1 != 0][0]
        raise DataError(
            f"The frequency weight {column.name!r} has the value {example:.15g}, but "
            "it counts copies, so it must be a whole number. Use mo.pweight() or mo.iweight()."
        )
    return values


def by_code(values: Values, codes: Codes, count: int) -> tuple[Values, int | None]:
    """The value on each code's last row, and the first row that differs from it, if any does."""
    each = np.zeros(count, values.dtype)
    each[codes] = values
    differs = each.take(codes) != values
    return each, int(differs.argmax()) if differs.any() else None


def group_phrase(matrices: ModelMatrices, level: int, row: int) -> str:
    """The group that a row is in, for a message."""
    grouping = matrices.groups[level]
    keys = grouping.keys.row(int(grouping.codes[row]), named=True) if grouping.keys.width else {}
    return "the group " + (", ".join(f"{key} = {x!r}" for key, x in keys.items()) or "_all")


def _rescaled(weights: Floats, parents: Codes, scale: WeightScale) -> Floats:
    totals = np.bincount(parents, weights)
    if scale == "size":
        return weights * (np.bincount(parents) / totals)[parents]
    return weights * (totals / np.bincount(parents, weights * weights))[parents]
