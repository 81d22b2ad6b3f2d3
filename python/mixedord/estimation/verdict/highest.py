"""Whether a higher maximum lies elsewhere.

Without random effects or a scale equation the log likelihood is concave, and has one maximum.
Otherwise other starts are tried wherever several are known to arise.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mixedord.arrays import Floats
from mixedord.estimation import starts
from mixedord.estimation.estimates import Estimates
from mixedord.estimation.optimizer import explore, has_covariance_search, maximize
from mixedord.estimation.solver import Solved, Solver
from mixedord.estimation.verdict.balance import is_balanced_crossing
from mixedord.likelihood.integration import LAPLACE
from mixedord.options.maximize import Maximize
from mixedord.parameters.latent import error_variance
from mixedord.parameters.parameter_map import Submodel
from mixedord.threads import in_threads

HIGHER = 1e-3  # in observations: what another maximum must gain to count as another
# A variance is ill determined when its standard error is this share of it, as with eight groups.
_ILL_DETERMINED = 0.5
_ILL_DETERMINED_SCALE = 0.15  # a standard error of ln sigma, for a typical row
# Groups are unequal when the largest is this many times the lower quartile: small and large groups
# may then favour different variances. Beyond the second figure, each may be sure of its own.
_UNEQUAL = 5
_VERY_UNEQUAL = 50
_SCANNED = np.geomspace(1e-4, 1e4, 33)  # multiples of an estimated variance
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
    weight = solved.objective.weight
    inner = solver.space.to_standardized(solved.optimum.free)[1][parameter_map.slices["scale"]]
    scale_variances = weight * np.einsum("ij,ij->i", inner @ estimates.inverse, inner)
    if len(inner) and (parameter_map.cuts == 1 or scale_variances.max() > _ILL_DETERMINED_SCALE**2):
        return True
    if not parameter_map.blocks:
        return False
    variances = [p.role == "random" and p.is_variance for p in estimates.parameters]
    jacobian = estimates.jacobian[variances]
    errors = np.sqrt(weight * np.einsum("ij,ij->i", jacobian @ estimates.inverse, jacobian).clip(0))
    vague = (
        bool(estimates.boundaries) or (errors > _ILL_DETERMINED * estimates.values[variances]).any()
    )
    inequality = max(
        x.max() / np.partition(x, len(x) // 4)[len(x) // 4] for x, _ in solver.group_sizes
    )
    has_slopes = any(block.columns != (0,) for block in parameter_map.blocks)
    if vague and has_slopes and not is_balanced_crossing(solver, _UNEQUAL):
        return True
    is_unequal = inequality > (_UNEQUAL if vague else _VERY_UNEQUAL)
    if is_unequal and _groups_may_disagree(solved, estimates):
        return True
    if not has_slopes:
        return False
    levels = solved.objective.kernel.modes(parameter_map.to_kernel(estimates.standardized)[0], True)
    return any(np.abs(level.centres).max() > _OUTLYING for level in levels)


def _groups_may_disagree(solved: Solved, estimates: Estimates) -> bool:
    """Whether small and large groups may favour different variances.

    Ratings are nearly always very unequal, and other starts would take most of their time. So on
    the iterative path each variance is scanned first, with each group's likelihood as a normal one.
    A variance of zero leaves no modes to scan with.
    """
    kernel = solved.objective.kernel
    if not kernel.has_probes or estimates.boundaries:
        return True
    for level in kernel.modes(solved.parameter_map.to_kernel(estimates.standardized)[0]):
        variances = np.einsum("gdd->dg", level.covariances)
        if any(map(has_several_peaks, level.centres.T, variances)):
            return True
    return False


def has_several_peaks(modes: Floats, variances: Floats) -> bool:
    """Whether the likelihood of these groups does, as their prior variance moves away from one."""
    information = (1 / variances - 1).clip(0)
    squared_scores = (modes / variances) ** 2
    rises = []
    for multiple in _SCANNED:
        shrinkage = 1 / (1 + multiple * information)
        rises.append((squared_scores * shrinkage - information) @ shrinkage > 0)
    # With one peak it never rises again once it has fallen.
    return rises != sorted(rises, reverse=True)


def find_higher(solver: Solver, solved: Solved) -> Floats | None:
    """Free parameters near the highest maximum that other starts reach, if it is above this one."""
    rule = solved.integration.for_exploring(sum(solver.model.dims))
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
    for end, value in in_threads(search, _promising_starts(solver, solved), workers):
        if value > to_beat:
            best = end
            to_beat = value
    return best


def _promising_starts(solver: Solver, solved: Solved) -> Iterator[Floats]:
    """With many effects, each start is first followed by Laplace's method. Those that lead to the
    same maximum of that likelihood as the estimates do are replaced by that one maximum."""
    others = _other_starts(solver, solved)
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


def _other_starts(solver: Solver, solved: Solved) -> Iterator[Floats]:
    parameter_map = solved.parameter_map
    submodel = _submodel(solver)
    plain = parameter_map.carry(submodel.parameter_map, submodel.optimum.free)
    found = solver.space.to_standardized(solved.optimum.free)[0]
    error = error_variance(parameter_map, plain)

    def with_covariances(covariances: list[Floats]) -> Floats:
        start = plain.copy()
        for k, block in enumerate(parameter_map.blocks):
            start[parameter_map.block_slices[k]] = block.structure.nearest(covariances[k])
        return starts.make_room(parameter_map, start, error)

    typical = [error * block.typical for block in parameter_map.blocks]
    if typical:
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
    base = found if typical else plain
    if len(parameter_map.scale) and not typical:
        yield plain
    scale = parameter_map.slices["scale"]
    each = np.eye(len(parameter_map.scale))
    further = (
        [_FAR_SCALE * found[scale] / np.linalg.norm(found[scale])] if found[scale].any() else []
    )
    for slopes in (*each, *-each, *further):
        start = base.copy()
        start[scale] = slopes
        yield start
