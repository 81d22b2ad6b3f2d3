"""The kernels of a model with crossed random effects: Laplace's method, or quadrature if small."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import polars as pl

from mixedord import _core
from mixedord.arrays import Floats, Indices
from mixedord.design.coding import Level
from mixedord.design.rows import Grouping
from mixedord.likelihood.integration import Integration, check_affordable
from mixedord.likelihood.kernel import Evaluation, Kernel, Posterior
from mixedord.likelihood.layout import Layout
from mixedord.likelihood.nested import NestedKernel, Nesting

if TYPE_CHECKING:
    from mixedord.likelihood.shard import Shard

_WHOLE = -1  # the level whose one group is the whole sample


def crossed_kernel(shard: "Shard", layout: Layout, integration: Integration) -> Kernel:
    if integration.points == 1:
        return LaplaceKernel(shard, layout)
    return SeatedKernel(shard, layout, integration)


class LaplaceKernel(Kernel):
    hessian = "approximate"

    def __init__(self, shard: "Shard", layout: Layout) -> None:
        groups, dims = shard.rows.groups, layout.model.dims
        codes, rows = [grouping.codes for grouping in groups], shard.bounded(layout)
        core = _core.crossed(rows, shard.z, codes, dims, layout.loadings, shard.tree, shard.threads)
        super().__init__(core, shard.threads, None)
        self._shapes = [(len(g.keys), own, 1 + own) for g, own in zip(groups, dims, strict=True)]
        self._found: tuple[object, list[Posterior]] = (None, [])

    def modes(self, raw: Floats, rough: bool = False) -> list[Posterior]:
        # They stand in for the means too, and each search costs as much as a gradient.
        if self._found[0] != (key := (raw.tobytes(), rough)):
            self.core.modes(raw, self.state, self.threads, rough)
            ends = np.cumsum(np.prod(self._shapes, axis=1))
            parts = np.split(self.state[: ends[-1]].copy(), ends[:-1])
            levels = [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]
            self._found = key, [Posterior(x[:, :, 0], x[:, :, 1:]) for x in levels]
        return self._found[1]


@dataclass(frozen=True)
class _Seats:
    """Where a level's groups are integrated: as dimensions of the host group that holds them."""

    host: int
    holders: Indices  # each group's host group
    numbers: Indices  # and its number among those that the host group holds

    @property
    def count(self) -> int:
        return int(self.numbers.max()) + 1


class SeatedKernel(Kernel):
    """Quadrature on the same model written as a nested one, like the manual's `_all: R.a || b:`.

    One chain of nested levels stays. The groups of any other level become random slopes on their
    indicators, in the deepest level of the chain that holds them whole.
    """

    def __init__(self, shard: "Shard", layout: Layout, integration: Integration) -> None:
        dims, groups = layout.model.dims, shard.rows.groups
        check_affordable(integration, seated_dims(shard, dims), shard.rows.count)
        self._seating = _best_seating(shard, dims)
        self._chain = sorted({seats.host for seats in self._seating})
        nested = _with_levels(shard, self._chain)
        sizes = dict.fromkeys(self._chain, 0)
        self._dims: list[Indices] = []  # by level, (seats, own dimensions) among the host's
        for seats, own in zip(self._seating, dims, strict=True):
            self._dims.append(sizes[seats.host] + np.arange(seats.count * own).reshape(-1, own))
            sizes[seats.host] += seats.count * own
        columns, loadings, sources = list(shard.slopes), [], []
        placed: dict[tuple[int, int, int], int] = {}  # the column of each level, seat and slope
        places = [(level, d) for level, own in enumerate(dims) for d in range(own)]
        for source, (column, dimension) in enumerate(layout.loadings):
            level, d = places[dimension]
            seats = self._seating[level]
            above = sum(size for host, size in sizes.items() if host < seats.host)
            for seat in range(seats.count):
                if seats.count > 1 and (level, seat, column) not in placed:
                    inside = (seats.numbers == seat)[groups[level].codes]
                    columns.append(inside * (shard.slopes[column - 1] if column else 1.0))
                    placed[level, seat, column] = len(columns)
                own_column = placed.get((level, seat, column), column)
                loadings.append((own_column, above + int(self._dims[level][seat, d])))
                sources.append(source)
        assert nested.tree is not None
        rows, z = nested.bounded(layout), nested.design(columns)
        nesting = Nesting(
            rows, shard.rows.count, nested.tree, z, [*sizes.values()], loadings, [None] * len(sizes)
        )
        self._inner = inner = NestedKernel(nesting, integration, shard.threads)
        super().__init__(inner.core, shard.threads, None)
        self.state, self.hessian, self.drifts = inner.state, inner.hessian, inner.drifts
        fixed = inner.core.size - len(loadings)
        # Each loading is repeated for every seat.
        self.repeated = [*range(fixed), *(fixed + source for source in sources)]
        self._repeat = np.eye(fixed + len(layout.loadings))[self.repeated]

    def evaluate(self, raw: Floats, order: int, frozen: bool = False) -> Evaluation:
        value, gradient, hessian = self._inner.evaluate(self._repeat @ raw, order, frozen)
        return Evaluation(
            value,
            gradient @ self._repeat if order > 0 else gradient,
            self._repeat.T @ hessian @ self._repeat if order > 1 else hessian,
        )

    def scores(self, raw: Floats) -> Iterator[tuple[slice, Floats]]:
        return ((run, x @ self._repeat) for run, x in self._inner.scores(self._repeat @ raw))

    def fork(self, multipliers: Floats | None = None, threads: int | None = None) -> Self:
        forked = copy(self)
        forked._inner = inner = self._inner.fork(multipliers, threads)
        forked.state, forked.threads = inner.state, inner.threads
        forked.multipliers = inner.multipliers
        return forked

    def modes(self, raw: Floats, rough: bool = False) -> list[Posterior]:
        return self._by_level(self._inner.modes(self._repeat @ raw, rough))

    def means(self, raw: Floats) -> list[Posterior]:
        return self._by_level(self._inner.means(self._repeat @ raw))

    def _by_level(self, hosts: list[Posterior]) -> list[Posterior]:
        found = []
        for seats, dims in zip(self._seating, self._dims, strict=True):
            centres, covariances = hosts[self._chain.index(seats.host)]
            holders, own = seats.holders[:, None], dims[seats.numbers]
            blocks = covariances[holders[:, :, None], own[:, :, None], own[:, None, :]]
            found.append(Posterior(centres[holders, own], blocks))
        return found


def seated_dims(shard: "Shard", dims: list[int]) -> int:
    """How many dimensions quadrature must integrate over at once."""
    return _total(_best_seating(shard, dims), dims)


def _total(seating: list[_Seats], dims: list[int]) -> int:
    return sum(seats.count * own for seats, own in zip(seating, dims, strict=True))


def _best_seating(shard: "Shard", dims: list[int]) -> list[_Seats]:
    return min((_seat(shard, leaf) for leaf in range(len(dims))), key=lambda x: _total(x, dims))


def _seat(shard: "Shard", leaf: int) -> list[_Seats]:
    """Each level's seats, if `leaf` and the levels that it is nested in stay nested."""
    levels, groups = shard.coding.levels, shard.rows.groups

    def ancestry(level: int | None) -> list[int]:
        return [_WHOLE] if level is None else [level, *ancestry(levels[level].parent)]

    seating = []
    for level, grouping in enumerate(groups):
        host = next(outer for outer in ancestry(level) if outer in ancestry(leaf))
        holders = np.zeros(len(grouping.keys), np.intp)
        if host != _WHOLE:
            holders[grouping.codes] = groups[host].codes
        order, numbers = holders.argsort(kind="stable"), np.empty_like(holders)
        numbers[order] = np.arange(len(order)) - holders[order].searchsorted(holders[order])
        seating.append(_Seats(host, holders, numbers))
    return seating


def _with_levels(shard: "Shard", chain: list[int]) -> "Shard":
    """The same rows, sorted for this chain of levels."""
    whole = Grouping(np.zeros(shard.rows.count, np.uint32), pl.DataFrame(), ())
    groups = tuple(whole if level == _WHOLE else shard.rows.groups[level] for level in chain)
    levels = tuple(Level("", (), (), i - 1 if i else None) for i in range(len(chain)))
    coding, rows = replace(shard.coding, levels=levels), replace(shard.rows, groups=groups)
    return type(shard)(coding, rows, shard.origin, shard.weights, shard.threads)
