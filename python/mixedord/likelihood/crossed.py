"""The kernels of a model with crossed random effects: Laplace's method, or quadrature if small."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import polars as pl

from mixedord import _core
from mixedord.arrays import Floats, Indices
from mixedord.design.info import Level
from mixedord.design.matrices import Grouping
from mixedord.likelihood.integration import Integration, check_affordable
from mixedord.likelihood.kernel import Evaluation, GroupPosteriors, Kernel
from mixedord.likelihood.nested import NestedKernel, Nesting
from mixedord.parameters.parameter_map import ParameterMap

if TYPE_CHECKING:
    from mixedord.likelihood.model_data import ModelData

_WHOLE = -1  # the level whose one group is the whole sample


def crossed_kernel(
    shard: "ModelData", parameter_map: ParameterMap, integration: Integration
) -> Kernel:
    if integration.points == 1:
        return LaplaceKernel(shard, parameter_map)
    return SeatedKernel(shard, parameter_map, integration)


class LaplaceKernel(Kernel):
    hessian = "approximate"

    def __init__(self, shard: "ModelData", parameter_map: ParameterMap) -> None:
        groups, dims = shard.rows.groups, parameter_map.model.dims
        codes, rows = [grouping.codes for grouping in groups], shard.bounded(parameter_map)
        core = _core.crossed(
            rows, shard.z, codes, dims, parameter_map.cholesky_entries, shard.tree, shard.threads
        )
        super().__init__(core, shard.threads, None)
        self._shapes = [(len(g.keys), own, 1 + own) for g, own in zip(groups, dims, strict=True)]
        self._found: tuple[object, list[GroupPosteriors]] = (None, [])

    def modes(self, kernel_params: Floats, rough: bool = False) -> list[GroupPosteriors]:
        # They stand in for the means too, and each search costs as much as a gradient.
        if self._found[0] != (key := (kernel_params.tobytes(), rough)):
            self.core.modes(kernel_params, self.state, self.threads, rough)
            ends = np.cumsum(np.prod(self._shapes, axis=1))
            parts = np.split(self.state[: ends[-1]].copy(), ends[:-1])
            levels = [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]
            self._found = key, [GroupPosteriors(x[:, :, 0], x[:, :, 1:]) for x in levels]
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

    def __init__(
        self, shard: "ModelData", parameter_map: ParameterMap, integration: Integration
    ) -> None:
        dims, groups = parameter_map.model.dims, shard.rows.groups
        check_affordable(integration, seated_dims(shard, dims), shard.rows.count)
        self._seating = _best_seating(shard, dims)
        self._chain = sorted({seats.host for seats in self._seating})
        nested = _with_levels(shard, self._chain)
        sizes = dict.fromkeys(self._chain, 0)
        self._dims: list[Indices] = []  # by level, (seats, own dimensions) among the host's
        for seats, own in zip(self._seating, dims, strict=True):
            self._dims.append(sizes[seats.host] + np.arange(seats.count * own).reshape(-1, own))
            sizes[seats.host] += seats.count * own
        columns, cholesky_entries, sources = list(shard.slopes), [], []
        placed: dict[tuple[int, int, int], int] = {}  # the column of each level, seat and slope
        places = [(level, d) for level, own in enumerate(dims) for d in range(own)]
        for source, (column, dimension) in enumerate(parameter_map.cholesky_entries):
            level, d = places[dimension]
            seats = self._seating[level]
            above = sum(size for host, size in sizes.items() if host < seats.host)
            for seat in range(seats.count):
                if seats.count > 1 and (level, seat, column) not in placed:
                    inside = (seats.numbers == seat)[groups[level].codes]
                    columns.append(inside * (shard.slopes[column - 1] if column else 1.0))
                    placed[level, seat, column] = len(columns)
                own_column = placed.get((level, seat, column), column)
                cholesky_entries.append((own_column, above + int(self._dims[level][seat, d])))
                sources.append(source)
        assert nested.tree is not None
        rows, z = nested.bounded(parameter_map), nested.core_design(columns)
        nesting = Nesting(
            rows,
            shard.rows.count,
            nested.tree,
            z,
            [*sizes.values()],
            cholesky_entries,
            [None] * len(sizes),
        )
        self._inner = inner = NestedKernel(nesting, integration, shard.threads)
        super().__init__(inner.core, shard.threads, None)
        self.state, self.hessian, self.ignores_node_movement = (
            inner.state,
            inner.hessian,
            inner.ignores_node_movement,
        )
        fixed = inner.core.size - len(cholesky_entries)
        # Each loading is repeated for every seat.
        self.repeated = [*range(fixed), *(fixed + source for source in sources)]
        self._repeat = np.eye(fixed + len(parameter_map.cholesky_entries))[self.repeated]

    def evaluate(self, kernel_params: Floats, order: int, frozen: bool = False) -> Evaluation:
        value, gradient, hessian = self._inner.evaluate(self._repeat @ kernel_params, order, frozen)
        return Evaluation(
            value,
            gradient @ self._repeat if order > 0 else gradient,
            self._repeat.T @ hessian @ self._repeat if order > 1 else hessian,
        )

    def scores(self, kernel_params: Floats) -> Iterator[tuple[slice, Floats]]:
        return (
            (run, x @ self._repeat) for run, x in self._inner.scores(self._repeat @ kernel_params)
        )

    def fork(self, multipliers: Floats | None = None, threads: int | None = None) -> Self:
        forked = copy(self)
        forked._inner = inner = self._inner.fork(multipliers, threads)
        forked.state, forked.threads = inner.state, inner.threads
        forked.multipliers = inner.multipliers
        return forked

    def modes(self, kernel_params: Floats, rough: bool = False) -> list[GroupPosteriors]:
        return self._by_level(self._inner.modes(self._repeat @ kernel_params, rough))

    def means(self, kernel_params: Floats) -> list[GroupPosteriors]:
        return self._by_level(self._inner.means(self._repeat @ kernel_params))

    def _by_level(self, hosts: list[GroupPosteriors]) -> list[GroupPosteriors]:
        found = []
        for seats, dims in zip(self._seating, self._dims, strict=True):
            centres, covariances = hosts[self._chain.index(seats.host)]
            holders, own = seats.holders[:, None], dims[seats.numbers]
            blocks = covariances[holders[:, :, None], own[:, :, None], own[:, None, :]]
            found.append(GroupPosteriors(centres[holders, own], blocks))
        return found


def seated_dims(shard: "ModelData", dims: list[int]) -> int:
    """How many dimensions quadrature must integrate over at once."""
    return _total(_best_seating(shard, dims), dims)


def _total(seating: list[_Seats], dims: list[int]) -> int:
    return sum(seats.count * own for seats, own in zip(seating, dims, strict=True))


def _best_seating(shard: "ModelData", dims: list[int]) -> list[_Seats]:
    return min((_seat(shard, leaf) for leaf in range(len(dims))), key=lambda x: _total(x, dims))


def _seat(shard: "ModelData", leaf: int) -> list[_Seats]:
    """Each level's seats, if `leaf` and the levels that it is nested in stay nested."""
    levels, groups = shard.design.levels, shard.rows.groups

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


def _with_levels(shard: "ModelData", chain: list[int]) -> "ModelData":
    """The same rows, sorted for this chain of levels."""
    whole = Grouping(np.zeros(shard.rows.count, np.uint32), pl.DataFrame(), ())
    groups = tuple(whole if level == _WHOLE else shard.rows.groups[level] for level in chain)
    levels = tuple(Level("", (), (), i - 1 if i else None) for i in range(len(chain)))
    design, rows = replace(shard.design, levels=levels), replace(shard.rows, groups=groups)
    return type(shard)(design, rows, shard.origin, shard.weights, shard.threads)
