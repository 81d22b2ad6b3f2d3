"""Whether a higher maximum lies elsewhere.

Without random effects or a scale equation the log likelihood is concave, and has one maximum.
Otherwise other starts are tried wherever several are known to arise.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from mixedord.arrays import Floats
from mixedord.estimation import starts
from mixedord.estimation.estimates import Estimates
from mixedord.estimation.optimizer import explore, has_covariance_search, maximize
from mixedord.estimation.solver import Solved, Solver
from mixedord.estimation.verdict.balance import is_balanced_crossing
from mixedord.estimation.verdict.unequal_groups import UNEQUAL, may_disagree
from mixedord.likelihood.integration import LAPLACE
from mixedord.options.maximize import Maximize
from mixedord.parameters.latent import error_variance
from mixedord.parameters.parameter_map import Submodel
from mixedord.threads import in_threads

HIGHER = 1e-3  # in observations: what another maximum must gain to count as another
# A variance is ill determined when its standard error is this share of it, as with eight groups.
_ILL_DETERMINED = 0.5
_ILL_DETERMINED_SCALE = 0.15  # a standard error of ln sigma, for a typical row
_OUTLYING = 4.0  # a group's effect, in standard deviations
# Variances to start from, as shares of the error's.
_LARGE = 10.0
_MIDDLE = 0.5
_SMALL = 0.003
_FAR_SCALE = 6.0  # the spread of ln sigma at which some rows are all but fitted exactly
_SCREENED_DIMS = 4  # from here on, a search by quadrature costs many by Laplace's method
_ROUGHLY = Maximize(iterate=40, ltolerance=1.0, nrtolerance=1e-3)


def may_be_local(solver: Solver, solved: Solved, estimates: Estimates) -> bool:
    parameter_map = solved.parameter_map
    if not (parameter_map.blocks or len(parameter_map.scale)):
        return False
    if not solved.optimum.converged or _is_below_submodel(solver, solved):
        return True
    is_binary = parameter_map.cuts == 1
    if len(parameter_map.scale) and (is_binary or _has_vague_scale(solver, solved, estimates)):
        return True
    if not parameter_map.blocks:
        return False
    weight = solved.objective.weight
    variances = [p.role == "random" and p.is_variance for p in estimates.parameters]
    jacobian = estimates.jacobian[variances]
    errors = np.sqrt(weight * np.einsum("ij,ij->i", jacobian @ estimates.inverse, jacobian).clip(0))
    values = estimates.values[variances]
    relative_error = float((errors[values > 0] / values[values > 0]).max(initial=0.0))
    is_vague = bool(estimates.boundaries) or relative_error > _ILL_DETERMINED
    has_slopes = any(block.columns != (0,) for block in parameter_map.blocks)
    if is_vague and has_slopes and not is_balanced_crossing(solver, UNEQUAL):
        return True
    if may_disagree(solver, solved, estimates, relative_error, is_vague):
        return True
    if not has_slopes:
        return False
    levels = solved.objective.kernel.modes(parameter_map.to_kernel(estimates.standardized)[0], True)
    return any(np.abs(level.centres).max() > _OUTLYING for level in levels)


def _has_vague_scale(solver: Solver, solved: Solved, estimates: Estimates) -> bool:
    scale = solved.parameter_map.slices["scale"]
    jacobian = solver.space.to_standardized(solved.optimum.free)[1][scale]
    variances = np.einsum("ij,ij->i", jacobian @ estimates.inverse, jacobian)
    return bool(solved.objective.weight * variances.max(initial=0.0) > _ILL_DETERMINED_SCALE**2)


def find_higher(solver: Solver, solved: Solved, estimates: Estimates) -> Floats | None:
    """Free parameters near the highest maximum that other starts reach, if it is above this one."""
    rule = solved.integration.for_exploring(solver.integrated_dims)
    objective = replace(
        solver.objective(solved.parameter_map, rule=rule), parameterization=solver.space
    )
    known = solved.optimum.free if solved.optimum.converged else None
    best = None
    to_beat = solved.optimum.value + HIGHER * objective.weight

    def search(start: Floats) -> tuple[Floats, float]:
        """Where it ends, and the log likelihood there."""
        free = solver.space.from_standardized(start)
        own = objective.fork()
        if solver.model.design.crossed and rule.points == 1:
            end = explore(own, free, _ROUGHLY, solver.quiet_log, known)
            return (free, -np.inf) if end is None else (end, solved.objective.fork()(end, 0).value)
        if own(free, 1).value == -np.inf:
            return free, -np.inf
        optimum = maximize(own, free, _ROUGHLY, solver.quiet_log)
        if rule != solved.integration or optimum.frozen:
            return optimum.free, solved.objective.fork()(optimum.free, 0).value
        return optimum.free, optimum.value

    workers = objective.kernel.side_by_side() if solver.model.design.crossed else 1
    others = chain(_variance_starts(solver, solved), _scale_starts(solver, solved, estimates))
    for end, value in in_threads(search, _promising(solver, solved, others), workers):
        if value > to_beat:
            best = end
            to_beat = value
    return best


def _promising(solver: Solver, solved: Solved, others: Iterator[Floats]) -> Iterator[Floats]:
    """With many effects, each start is first followed by Laplace's method. Those that lead to the
    same maximum of that likelihood as the estimates do are replaced by that one maximum."""
    is_dear = solver.integrated_dims >= _SCREENED_DIMS and solved.integration.points > 1
    if solver.model.design.crossed or not (is_dear and solved.optimum.converged):
        yield from others
        return
    laplace = solver.objective(solved.parameter_map, rule=LAPLACE)
    laplace = replace(laplace, parameterization=solver.space)

    def follow(start: Floats, known: Floats | None) -> Floats | None:
        return explore(laplace.fork(), start, _ROUGHLY, solver.quiet_log, known)

    nearest = follow(solved.optimum.free, None) if has_covariance_search(laplace) else None
    if nearest is None:
        yield from others
        return
    yield nearest
    yield from (start for start in others if follow(start, nearest) is not None)


def _submodel(solver: Solver) -> Solved:
    """The model that the footer compares with."""
    return solver.part(Submodel(scale=bool(solver.model.blocks), random=False))


def _is_below_submodel(solver: Solver, solved: Solved) -> bool:
    nested = all(block.structure.scale_free for block in solver.model.blocks)
    if solver.space.texts or not nested:
        return False
    return _submodel(solver).optimum.value > solved.optimum.value + 1e-6 * solved.objective.weight


def _submodel_start(solver: Solver, solved: Solved) -> Floats:
    submodel = _submodel(solver)
    return solved.parameter_map.carry(submodel.parameter_map, submodel.optimum.free)


def _variance_starts(solver: Solver, solved: Solved) -> Iterator[Floats]:
    """These, and the next, are standardized parameters."""
    parameter_map = solved.parameter_map
    if not parameter_map.blocks:
        return
    plain = _submodel_start(solver, solved)
    error = error_variance(parameter_map, plain)

    def with_covariances(covariances: list[Floats]) -> Floats:
        start = plain.copy()
        for k, block in enumerate(parameter_map.blocks):
            start[parameter_map.block_slices[k]] = block.structure.nearest(covariances[k])
        return starts.make_room(parameter_map, start, error)

    typical = [error * block.typical for block in parameter_map.blocks]
    has_slopes = any(block.columns != (0,) for block in parameter_map.blocks)
    # A slope's variance may suit the one group whose covariate has a short range.
    for share in (_LARGE, _SMALL, _LARGE**2) if has_slopes else (_LARGE, _SMALL):
        yield with_covariances([share * covariance for covariance in typical])
    if sum(parameter_map.model.dims) > 1:
        # The variance may belong to another effect: each in turn takes nearly all of it.
        for k, covariance in enumerate(typical):
            for column in np.linalg.cholesky(covariance).T:
                covariances = [_SMALL * each for each in typical]
                covariances[k] += _MIDDLE * len(column) * np.outer(column, column)
                yield with_covariances(covariances)


def _scale_starts(solver: Solver, solved: Solved, estimates: Estimates) -> Iterator[Floats]:
    parameter_map = solved.parameter_map
    if not len(parameter_map.scale):
        return
    scale = parameter_map.slices["scale"]
    found = solver.space.to_standardized(solved.optimum.free)[0]

    def with_slopes(base: Floats, slopes: Floats) -> Floats:
        start = base.copy()
        start[scale] = slopes
        return start

    each = np.eye(len(parameter_map.scale))
    axes = [*each, *-each]
    onwards = [found[scale] / np.linalg.norm(found[scale])] if found[scale].any() else []
    base = found
    if not parameter_map.blocks:
        base = _submodel_start(solver, solved)
        yield base
    yield from (with_slopes(base, axis) for axis in axes)
    yield from (with_slopes(base, _FAR_SCALE * direction) for direction in onwards)
    if not parameter_map.blocks and _has_vague_scale(solver, solved, estimates):
        # Weak data may fit best with a few rows fitted exactly, which may lie at any edge.
        yield from (with_slopes(found, _FAR_SCALE * direction) for direction in axes + onwards)
