"""The columns of `Effects.crossed_factors`, a factor of a crossed model's posterior covariance.

The errors of a group's effects are its factor times standard normals, which are of three kinds:

sums       The same for all groups. They tie the levels together, since the rows cannot tell a rise
           in all of one level's effects from a fall in all of another's.
remainder  For each level, its variance that comes from groups that the record cannot name. It is
           taken to be shared by the whole level, which errs towards wide intervals.
own        For each level, those of one group: this one, or the one that encloses it.
"""

from dataclasses import replace
from itertools import accumulate
from typing import Self

import numpy as np

from mixedord.arrays import Floats
from mixedord.design.info import DesignInfo
from mixedord.linalg import covariance_root
from mixedord.parameters.cholesky import semidefinite_cholesky
from mixedord.results import Effects, Results

_ROUNDING = 1e-13  # a singular value's share of the largest


class FactorColumns:
    """Where the normals of each kind stand. The last two have one for each dimension of a level."""

    def __init__(self, design: DesignInfo, sums: int) -> None:
        self._starts = [0, *accumulate(level.dims for level in design.levels)]
        self.sums = sums
        self.shared = sums + self._starts[-1]  # those before the own normals
        self.count = self.shared + self._starts[-1]

    @classmethod
    def of(cls, design: DesignInfo, factors: Floats) -> Self:
        return cls(design, factors.shape[2] - cls(design, 0).count)

    def remainder(self, level: int) -> slice:
        return slice(self.sums + self._starts[level], self.sums + self._starts[level + 1])

    def own(self, level: int) -> slice:
        return slice(self.shared + self._starts[level], self.shared + self._starts[level + 1])


def with_crossed_factors(results: Results, sums: list[Floats]) -> Results:
    """From each level's loadings on the sums. The rest of a group's covariance is its own."""
    columns = FactorColumns(results.design, sums[0].shape[2])
    completed = []
    for level, (effects, loadings) in enumerate(zip(results.effects, sums, strict=True)):
        kept = [column.status == "kept" for column in results.design.levels[level].columns]
        rest = mode_covariances(effects) - loadings @ loadings.swapaxes(1, 2)
        factors = np.zeros((*effects.modes.shape, columns.count))
        factors[:, :, : columns.sums] = loadings
        factors[:, :, columns.own(level)] = semidefinite_cholesky(rest)[:, :, kept]
        completed.append(replace(effects, crossed_factors=factors + 0.0))
    return replace(results, effects=tuple(completed))


def mode_covariances(effects: Effects) -> Floats:
    """Of each group's own effects, in a crossed model."""
    plain = effects.mode_errors[:, :, None]
    factors = plain if effects.mode_factors is None else effects.mode_factors
    return np.asarray(factors @ factors.swapaxes(1, 2))


def sums_without_rows(results: Results) -> list[Floats]:
    """Loadings on the sums, for a model whose rows are gone.

    Where several levels have an effect of one column, the rows see only the total of those levels'
    average effects. Given the totals, the averages keep their prior distribution, exactly.
    """
    names = [column.name for level in results.design.levels for column in level.columns]
    starts = [0, *accumulate(len(level.columns) for level in results.design.levels)]
    roots = []
    for start, summary, effects in zip(starts, results.levels, results.effects, strict=False):
        root = covariance_root(summary.covariance / len(effects.modes))
        roots.append(np.pad(root, ((start, len(names) - start - len(root)), (0, 0))))
    averages = np.hstack(roots)
    totals = (np.unique(names)[:, None] == names) @ averages
    sizes = np.linalg.norm(totals, axis=1, keepdims=True)
    _, values, directions = np.linalg.svd(totals / np.where(sizes > 0, sizes, 1.0))
    unseen = directions[np.count_nonzero(values > _ROUNDING) :]
    by_level = np.split(averages @ unseen.T, starts[1:-1])
    return [
        np.tile(loadings, (len(effects.modes), 1, 1))
        for loadings, effects in zip(by_level, results.effects, strict=True)
    ]
