"""The few sums over the rows from which parameters are scaled and started."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from mixedord.arrays import Floats, Indices
from mixedord.design.info import DesignInfo
from mixedord.design.matrices import Matrix, ModelMatrices
from mixedord.families import family_of

_GLIMPSE = 1000  # rows
_FAR_FROM_ZERO = 10  # mean absolute deviations, beyond which a column's squares lose two digits


@dataclass(frozen=True)
class SampleSums:
    """Sums, so those of several shards add."""

    count: int
    weight: float  # the rows' overall weights
    frequency: float  # the rows, counting frequency weights
    mean: Floats  # X'X of the mean and nominal columns; the constant is first in each X'X
    scale: Floats
    random: Floats
    categories: Floats  # the weight in each outcome category
    censoring: Floats  # uncensored, left, right, interval
    offsets: Floats  # of the mean and the scale equation

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


@dataclass(frozen=True)
class Placed:
    """Where an equation's kept columns are in a design of the core, and what was taken off them."""

    positions: tuple[int, ...]  # in Equation.columns, ascending
    index: Indices
    centres: Floats


@dataclass(frozen=True)
class Origin:
    """Rough centres that keep digits in the sums. Every shard of a fit must use the same ones."""

    mean: Placed
    nominal: Placed  # in the mean's design, where they are only checked for collinearity
    scale: Placed
    mean_size: int
    scale_size: int
    outcome: float = 0.0  # of an interval outcome
    unit: float = 1.0  # its spread


def glimpse_step(count: int) -> int:
    """`find_origin` looks at one row in this many."""
    return max(count // _GLIMPSE, 1)


def find_origin(design: DesignInfo, rows: ModelMatrices) -> Origin:
    """From a glimpse of the rows. The estimates do not depend on it."""
    step = glimpse_step(rows.count)
    mean, end = _place(rows.mean, 1, 1 + len(rows.mean.dense) + _width(rows.nominal), step)
    nominal, _ = _place(densified(rows.nominal), 1 + len(rows.mean.dense), end, step)
    scale, scale_end = _place(rows.scale, 1, 1 + len(rows.scale.dense), step)
    location, unit = family_of(design).location_and_unit(rows, step)
    return Origin(mean, nominal, scale, end, scale_end, location, unit)


def densified(matrix: Matrix) -> Matrix:
    dense = dict(matrix.dense)
    for coded in matrix.coded:
        values = 1.0 if coded.values is None else coded.values
        for code, position in enumerate(coded.columns):
            dense[position] = (coded.codes == code) * values
    return Matrix(dict(sorted(dense.items())), (), matrix.offset)


def _width(matrix: Matrix) -> int:
    return len(matrix.dense) + sum(len(coded.columns) for coded in matrix.coded)


def _place(matrix: Matrix, dense_at: int, coded_at: int, step: int) -> tuple[Placed, int]:
    found: dict[int, tuple[int, float]] = {}
    if matrix.dense:
        glimpse = np.array([column[::step] for column in matrix.dense.values()])
        means = glimpse.mean(axis=1)
        # Centring costs a copy, so it is kept for columns that are far from zero.
        spreads = np.abs(glimpse.T - means).mean(axis=0)
        centres = np.where(np.abs(means) > _FAR_FROM_ZERO * spreads, means, 0.0)
        found = dict(zip(matrix.dense, enumerate(centres.tolist(), dense_at), strict=True))
    for coded in matrix.coded:
        found |= {position: (at, 0.0) for at, position in enumerate(coded.columns, coded_at)}
        coded_at += len(coded.columns) + 1
    positions = tuple(sorted(found))
    index = np.array([found[position][0] for position in positions], dtype=np.intp)
    centres = np.array([found[position][1] for position in positions])
    return Placed(positions, index, centres), coded_at
