"""Whether the random effects can fit rows perfectly, so that a variance is really infinite.

The integrand is then a step, which no quadrature follows, so the rows are asked instead. Either
every bound on the rows' errors can be met, or every bound that the growing effects move: those
that involve one outcome of a multinomial model, say, or the rows where a slope's column is not 0.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from mixedord.arrays import Floats, Indices
from mixedord.estimation.data import LocalData
from mixedord.estimation.solver import Solved, Solver
from mixedord.estimation.verdict.runaway import no_maximum
from mixedord.estimation.verdict.separation import NoMaximum
from mixedord.likelihood.latent_rows import LatentRows, effect_columns, in_chunks
from mixedord.parameters.constraints import holds_in_any_unit, row_norms
from mixedord.parameters.latent import error_variance, random_variance
from mixedord.parameters.parameter_map import ParameterMap

# The question arises when the random effects have this many times the error's variance.
_STEP_LIKE = 25.0
_ROWS_AT_ONCE = 2000  # most data fail on their first groups
_LEAST_ROOM = 1e-6  # in error units, beyond the linear program's own tolerance
_ROUNDING = 1e-9  # a change in a bound, relative to the direction's length


class _Direction(NamedTuple):
    """Coefficients and random effects that may grow together without limit."""

    level: int
    coefficients: Floats
    effects: Floats  # a basis, as (the level's columns, m), in units of each column's size
    # If so, the bounds' known parts grow too, which is the same as the error shrinking to nothing.
    is_whole: bool


def find_perfect_groups(solver: Solver, solved: Solved) -> NoMaximum | None:
    parameter_map = solved.parameter_map
    scale_free = all(block.structure.scale_free for block in parameter_map.blocks)
    variances = [p.role in ("random", "residual") for p in solver.reported.parameters]
    if not (parameter_map.blocks and scale_free) or solver.space.matrix[:, variances].any():
        return None
    standardized = solver.space.to_standardized(solved.optimum.free)[0]
    error = error_variance(parameter_map, standardized)
    if random_variance(parameter_map, standardized) < _STEP_LIKE * error:
        return None
    for direction in _directions(solver, parameter_map, standardized):
        if all(solver.data.each_part(partial(_fits, parameter_map, direction))):
            found = _describe(solver, direction)
            return found._replace(infinite=np.ones_like(found.infinite))
    return None


def _directions(
    solver: Solver, parameter_map: ParameterMap, standardized: Floats
) -> Iterator[_Direction]:
    """The estimates as they are. Then the part of them that leaves alone the constraints, and every
    bound whose random variance has stayed small."""
    levels = sorted({block.level for block in parameter_map.blocks})
    to_coefficients = parameter_map.to_coefficients
    # The coefficients can all grow against the error under "x = z", but not under "x = 2".
    has_fixed_unit = parameter_map.family.has_residual_variance
    can_all_grow = has_fixed_unit or holds_in_any_unit(solver.reported, solver.constraints)
    if can_all_grow:
        coefficients = to_coefficients @ standardized + parameter_map.coefficient_shift
        for level in levels:
            yield _Direction(level, coefficients, np.eye(len(_columns(parameter_map, level))), True)
    sources = solver.reported.sources
    constraints = solver.space.matrix[:, list(sources)] @ to_coefficients[list(sources.values())]
    constraints /= row_norms(constraints)[:, None]
    for level in levels:
        parts = solver.data.each_part(partial(_steady_bounds, parameter_map, standardized, level))
        by_effects, by_parameters = (np.vstack(rows) for rows in zip(*parts, strict=True))
        effects = _null_space(by_effects)
        if effects.size and (len(by_effects) or not can_all_grow):
            free = _null_space(np.vstack([by_parameters, constraints]))
            yield _Direction(level, to_coefficients @ free @ (standardized @ free), effects, False)


def _null_space(rows: Floats) -> Floats:
    if not len(rows):
        return np.eye(rows.shape[1])
    return np.asarray(scipy.linalg.null_space(rows, _ROUNDING))


def _steady_bounds(
    parameter_map: ParameterMap, standardized: Floats, level: int, data: LocalData
) -> tuple[Floats, Floats]:
    """How the level's effects and the parameters move the bounds whose random variance is small,
    each as a triangular factor. Evenly spaced rows will do, since `_fits` reads them all."""
    count = data.rows.count
    width = parameter_map.size * (2 + parameter_map.equations)
    rows = np.linspace(0, count - 1, len(next(in_chunks(count, width)))).round().astype(np.intp)
    latent = LatentRows(data.rows, parameter_map, rows)
    bounds = latent.bounds(parameter_map.to_coefficients)
    z = effect_columns(data.slopes, rows[bounds.rows], latent.loadings())
    variances = np.zeros(len(z))
    for block, factor in zip(
        parameter_map.blocks, parameter_map.factors(standardized), strict=True
    ):
        if block.level == level:
            variances += np.square(z[:, block.columns] @ factor).sum(axis=1)
    # Halfway, in logarithms, between the error's variance and one that has run off.
    at = (parameter_map, standardized)
    steady = variances < np.sqrt(error_variance(*at) * random_variance(*at))
    by_effects = _in_own_units(parameter_map, level, z[steady])
    return _triangular(by_effects), _triangular(bounds.linear[steady])


def _triangular(rows: Floats) -> Floats:
    """A few rows with the same null space."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _fits(parameter_map: ParameterMap, direction: _Direction, data: LocalData) -> bool:
    """Whether each group has effects with which the direction meets every bound that it moves."""
    codes = data.rows.groups[direction.level].codes.astype(np.intp)
    order = codes.argsort(kind="stable")
    starts = np.unique(codes[order].searchsorted(codes[order[::_ROWS_AT_ONCE]]))
    for rows in np.split(order, starts[1:]):
        latent = LatentRows(data.rows, parameter_map, rows)
        bounds = latent.bounds(direction.coefficients[:, None])
        known = bounds.known if direction.is_whole else 0.0
        room = (known + bounds.linear[:, 0]) / parameter_map.model.origin.unit
        own = rows[bounds.rows]
        z = effect_columns(data.slopes, own, latent.loadings())
        z = _in_own_units(parameter_map, direction.level, z) @ direction.effects
        moved = (np.abs(z) > _ROUNDING).any(axis=1) | (np.abs(room) > _LEAST_ROOM)
        moved |= direction.is_whole
        if moved.any() and not _has_room(z[moved], codes[own[moved]], room[moved]):
            return False
    return True


def _has_room(z: Floats, codes: Indices, room: Floats) -> bool:
    """Whether some effects for each group make `room + z @ effects` positive in every bound."""
    places = (np.arange(len(z)), codes - codes.min())
    parts = [scipy.sparse.csr_array((column, places)) for column in z.T]
    # Maximize the least room, which is the last unknown.
    matrix = scipy.sparse.hstack([*parts, scipy.sparse.csr_array(np.ones((len(z), 1)))])
    cost = -np.eye(1, matrix.shape[1], matrix.shape[1] - 1)[0]
    limits = [(None, None)] * (len(cost) - 1) + [(None, 1.0)]
    answer = scipy.optimize.linprog(cost, matrix, room, bounds=limits)
    return bool(answer.success and -answer.fun >= _LEAST_ROOM)


def _columns(parameter_map: ParameterMap, level: int) -> list[int]:
    """The level's columns in the random effects' design, block by block."""
    return [c for block in parameter_map.blocks if block.level == level for c in block.columns]


def _in_own_units(parameter_map: ParameterMap, level: int, z: Floats) -> Floats:
    """The level's columns of `z`, each over its root mean square in the whole sample."""
    blocks = [block for block in parameter_map.blocks if block.level == level]
    sizes = np.sqrt(np.concatenate([block.moments.diagonal() for block in blocks]))
    return np.asarray(z[:, _columns(parameter_map, level)] / sizes)


def _describe(solver: Solver, direction: _Direction) -> NoMaximum:
    level = repr(solver.model.design.levels[direction.level].name)
    parameters = list(enumerate(solver.reported.parameters))
    own = [(i, p) for i, p in parameters if p.is_variance and p.index[:1] == (direction.level,)]
    if not direction.is_whole:
        blocks = [block for block in solver.model.blocks if block.level == direction.level]
        effects = np.concatenate([block.effects for block in blocks])
        growing = effects[np.abs(direction.effects).max(axis=1) > _LEAST_ROOM]
        return no_maximum(
            solver,
            [i for i, p in own if p.index[1] in growing],
            f"is really infinite, because the effects of {level} can predict some outcomes "
            "perfectly in each group. Merge categories, drop a random term, or put a prior on the "
            "variances with fit.bayes().",
        )
    residual = [i for i, p in parameters if p.role == "residual"]
    return no_maximum(
        solver,
        residual or [i for i, _ in own],
        f"is really {'zero' if residual else 'infinite'}, because the effects of {level} can fit "
        "every row of each group. Drop a random term; if the outcome was measured once for each "
        "group, fit one row a group.",
    )
