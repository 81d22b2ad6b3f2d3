"""Whether the design can tell the variances and the scale apart.

With normal errors, all that the outcomes reveal is each row's bounds, in units of its latent
standard deviation, and the latent correlations between rows. The parameters are identified only if
the Jacobian of those has full rank. No integral is involved, so quadrature cannot hide a fault.
Other links add only the shape of the error, which identifies nothing in practice.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Flags, Floats, Indices
from mixedord.estimation import starts
from mixedord.estimation.data import LocalData
from mixedord.estimation.estimates import moves_along
from mixedord.estimation.solver import Solved, Solver
from mixedord.likelihood.latent_rows import LatentRows, effect_columns, in_chunks
from mixedord.parameters.constraints import row_norms
from mixedord.parameters.latent import error_variance
from mixedord.parameters.parameter_map import ParameterMap

_NULL = 1e-12  # an eigenvalue of the Jacobian's Gram matrix, over the largest: rounding
# Full rank on some of the rows proves it for all, so these many are tried first.
_FIRST_ROWS = 200
_FIRST_GROUPS = 20


class Unidentified(NamedTuple):
    parameters: Flags  # the reported ones that can change while the likelihood does not
    searched: Floats  # a basis of the other directions among the free parameters


def is_plainly_identified(solver: Solver) -> bool:
    """Nested intercepts alone need only that each level splits a group of the one above."""
    model = solver.model
    group_sizes = [sizes for sizes, _ in solver.group_sizes]
    if len(model.scale) or any(block.columns != (0,) for block in model.blocks):
        return not model.blocks
    if len(model.blocks) > len(group_sizes) or (model.design.crossed and len(group_sizes) > 2):
        return False
    counts = [*sorted(map(len, group_sizes)), model.statistics.count]
    return all(outer < inner for outer, inner in pairwise(counts))


def find_unidentified(solver: Solver, solved: Solved) -> Unidentified | None:
    parameter_map = solved.parameter_map
    if not (parameter_map.blocks or parameter_map.has_scale) or not solver.space.size:
        return None
    free = _typical_point(solver, solved)
    standardized, inner = solver.space.to_standardized(free)
    point = _Point(parameter_map, standardized)
    spread = np.concatenate([parameter_map.indices(x) for x in ("scale", "sigma", "random")])
    for every_row in (False, True):
        gram = sum(solver.data.each_part(partial(_gram, point, every_row)))
        values, vectors = np.linalg.eigh(inner.T @ gram @ inner)
        null = values <= _NULL * values[-1]
        # A rare level that the first rows lack frees only its own coefficient.
        if not moves_along(inner[spread], vectors[:, null]).any():
            return None
    moving = moves_along(solver.space.values(free)[1], vectors[:, null])
    return Unidentified(moving, vectors[:, ~null]) if moving.any() else None


def _typical_point(solver: Solver, solved: Solved) -> Floats:
    """Free parameters with nothing special about them. The estimates may lie on a boundary."""
    parameter_map = solved.parameter_map
    point = starts.constants_only(parameter_map)
    uneven = 0.3 + 0.1 * np.sin(np.arange(parameter_map.size))
    for name in ("intercept", "mean"):
        positions = parameter_map.indices(name)
        point[positions] += uneven[positions] / np.sqrt(len(positions))
    error = error_variance(parameter_map, point)
    for block, own in zip(parameter_map.blocks, parameter_map.block_slices, strict=True):
        point[own] = block.structure.nearest(error * block.typical) + 0.1 * uneven[own] ** 2
    free = solver.space.from_standardized(point)
    possible = np.isfinite(solver.space.to_kernel(free)[0]).all()
    return free if possible else solved.optimum.free


class _Variances(NamedTuple):
    """Of some rows' latent variables. The last axis of a gradient is the standardized one."""

    total: Floats  # (rows,)
    log_gradient: Floats  # (rows, parameters)
    effects: list[Floats]  # z L by block: (rows, dimensions)
    effect_gradients: list[Floats]  # by block: (rows, dimensions, the block's parameters)


@dataclass(frozen=True)
class _Point:
    parameter_map: ParameterMap
    standardized: Floats

    @property
    def coefficients(self) -> Floats:
        """Their Jacobian, with their values as a last column."""
        matrix = self.parameter_map.to_coefficients
        values = matrix @ self.standardized + self.parameter_map.coefficient_shift
        return np.column_stack([matrix, values])

    def variances(self, data: LocalData, rows: Indices, loadings: Floats) -> _Variances:
        """Of the combination of each row's equations that its `loadings` give."""
        parameter_map = self.parameter_map
        ln_sigma = LatentRows(data.rows, parameter_map, rows).ln_sigma(self.coefficients)
        offset = data.rows.scale.offset
        total = np.exp(2 * (ln_sigma[:, -1] + (0.0 if offset is None else offset[rows])))
        total *= parameter_map.model.error_variance
        gradient = 2 * total[:, None] * ln_sigma[:, :-1]
        z = effect_columns(data.slopes, rows, loadings)
        effects = []
        effect_gradients = []
        for block, own in zip(parameter_map.blocks, parameter_map.block_slices, strict=True):
            factor, derivatives = block.structure.factor(self.standardized[own])
            effects.append(z[:, block.columns] @ factor)
            effect_gradients.append(
                np.tensordot(z[:, block.columns], derivatives.transpose(1, 2, 0), 1)
            )
            total += (effects[-1] ** 2).sum(axis=1)
            gradient[:, own] += 2 * np.einsum("nd,ndp->np", effects[-1], effect_gradients[-1])
        return _Variances(total, gradient / total[:, None], effects, effect_gradients)

    def of_bounds(self, data: LocalData, chosen: Indices) -> Floats:
        """The gradients of these rows' standardized bounds."""
        rows = LatentRows(data.rows, self.parameter_map, chosen)
        bounds = rows.bounds(self.coefficients)
        variances = self.variances(data, chosen[bounds.rows], rows.loadings())
        values = bounds.known + bounds.linear[:, -1]
        gradients = bounds.linear[:, :-1] - values[:, None] * variances.log_gradient / 2
        gradients /= np.sqrt(variances.total[:, None])
        if not self.parameter_map.family.has_residual_variance:
            return np.asarray(gradients)
        # A known width reveals the scale, and so does the density of a point.
        closed = np.bincount(bounds.rows, minlength=len(chosen))[bounds.rows] == 2
        return np.vstack([gradients, variances.log_gradient[closed]])

    def of_correlations(self, data: LocalData, pairs: Indices, shared: Flags) -> Floats:
        """The gradients for pairs of rows (pairs, 2), which share a group at some levels."""
        parameter_map = self.parameter_map
        # Where rows have several equations, each pair compares one of each.
        each = np.eye(parameter_map.equations)
        random = np.random.default_rng(0)
        a, b = (self.variances(data, x, random.choice(each, len(x))) for x in pairs.T)
        covariance = np.zeros(len(pairs))
        gradients = np.zeros_like(a.log_gradient)
        for k, block in enumerate(parameter_map.blocks):
            together = shared[:, block.level]
            covariance += together * (a.effects[k] * b.effects[k]).sum(axis=1)
            own = np.einsum("nd,ndp->np", a.effects[k], b.effect_gradients[k])
            own += np.einsum("nd,ndp->np", b.effects[k], a.effect_gradients[k])
            gradients[:, parameter_map.block_slices[k]] = together[:, None] * own
        gradients -= covariance[:, None] * (a.log_gradient + b.log_gradient) / 2
        return np.asarray(gradients / np.sqrt(a.total * b.total)[:, None])


def _gram(point: _Point, every_row: bool, data: LocalData) -> Floats:
    """J'J, for the Jacobian J of the bounds and correlations on these data."""
    chosen = np.arange(data.rows.count) if every_row else _first_rows(data)
    size = point.parameter_map.size
    dims = point.parameter_map.model.dims
    equations = point.parameter_map.equations
    pairs, shared = _pairs(
        data, chosen, rounds=equations * (2 * max(dims, default=0) if every_row else 1)
    )
    gram = np.zeros((size, size))

    def add(jacobian: Floats) -> None:
        # No row may swamp the others, as a far outlier would. That leaves the rank as it is.
        jacobian /= row_norms(jacobian).clip(1.0)[:, None]
        gram[:] += jacobian.T @ jacobian

    for chunk in in_chunks(len(chosen), 4 * size * equations):
        add(point.of_bounds(data, chosen[chunk]))
    for chunk in in_chunks(len(pairs), size * (2 + sum(dims))):
        add(point.of_correlations(data, pairs[chunk], shared[chunk]))
    return gram


def _first_rows(data: LocalData) -> Indices:
    """Some rows of the first groups, of each factor if they are crossed. They are drawn at random,
    since rows at even steps may all have one condition of an experiment."""
    groups = data.rows.groups if data.design.crossed else data.rows.groups[:1]
    pools = [np.flatnonzero(grouping.codes < _FIRST_GROUPS) for grouping in groups]
    random = np.random.default_rng(0)
    drawn = [
        pool if len(pool) <= _FIRST_ROWS else random.choice(pool, _FIRST_ROWS, replace=False)
        for pool in pools or [np.arange(data.rows.count)]
    ]
    return np.unique(np.concatenate(drawn))


def _pairs(data: LocalData, chosen: Indices, rounds: int) -> tuple[Indices, Flags]:
    """Pairs of rows in one group, and the levels at which each pair shares a group. In each round,
    every row gets a partner at every level. A row that counts twice is its own partner too."""
    groups = data.rows.groups
    random = np.random.default_rng(0)
    pairs = [np.zeros((0, 2), np.intp)]
    shared = [np.zeros((0, len(groups)), bool)]
    for level, grouping in enumerate(groups):
        for _ in range(rounds):
            order = chosen[np.argsort(grouping.codes[chosen] + random.random(len(chosen)))]
            pairs.append(np.c_[order[:-1], order[1:]][np.diff(grouping.codes[order]) == 0])
            first, second = pairs[-1].T
            shared.append(np.array([g.codes[first] == g.codes[second] for g in groups]).T)
        copies = data.weights.on_rows(data.rows, level) if data.weights.frequency else None
        if copies is not None:
            repeated = chosen[copies[chosen] > 1]
            pairs.append(np.c_[repeated, repeated])
            shared.append(np.tile(np.arange(len(groups)) <= level, (len(repeated), 1)))
    return np.concatenate(pairs), np.concatenate(shared)
