"""A fit's covariance under the estimator that was asked for."""

from dataclasses import replace

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import ModelError, Notes
from mixedord.estimation.estimates import Estimates
from mixedord.estimation.optimizer import maximize
from mixedord.estimation.solver import Solved, Solver
from mixedord.options.maximize import Maximize
from mixedord.options.model import ModelOptions
from mixedord.options.variance import Estimator
from mixedord.results import VcovInfo
from mixedord.vcov.choice import find_variance
from mixedord.vcov.fitted import FittedLikelihood, VcovResult
from mixedord.vcov.units import Units

# The search stops within 1e-4 standard errors of the maximum, and then takes one more step.
_SEARCH = Maximize(iterate=60, ltolerance=1.0, nrtolerance=1e-8)
# A replicate with less than this share of the full fit's information in some direction has lost
# a category or a level, or is separated.
_LEAST_INFORMATION = 1e-6


def estimate_covariance(
    solver: Solver,
    solved: Solved,
    estimates: Estimates,
    units: Units,
    estimator: Estimator,
    options: ModelOptions,
    notes: Notes,
) -> tuple[VcovResult, int]:
    """The covariance with its description, and its rank."""
    model_based = estimates.vcov(estimates.inverse)
    if estimator.kind == "oim":
        return VcovResult(model_based, VcovInfo()), estimates.rank
    at = FittedLikelihood(
        solved.objective,
        solver.space,
        solved.optimum.free,
        estimates.values,
        estimates.jacobian,
        estimates.bounded_inverse,
        units,
        _refit,
    )
    found = find_variance(at, estimator, options, solver.model.design, notes)
    vcov = (found.vcov + found.vcov.T) / 2
    fixed = ~estimates.jacobian.any(axis=1)
    vcov[fixed] = vcov[:, fixed] = 0
    rank = min(estimates.rank, _rank(vcov, at.jacobian @ at.root))
    if rank < estimates.rank and solved.optimum.converged and not estimates.unknown.any():
        cause = "there are few clusters or replicates, or a term is confined to one cluster"
        notes.add(
            f"The covariance matrix has rank {rank} for {estimates.rank} parameters, as happens "
            f"when {cause if rank else 'fpc= says that the whole population was sampled'}."
        )
    vcov[estimates.unknown, estimates.unknown] = np.nan
    vcov_info = replace(found.vcov_info, model_based=model_based)
    return replace(found, vcov=vcov, vcov_info=vcov_info), rank


def _refit(at: FittedLikelihood, multipliers: Floats, start: Floats) -> Floats | None:
    """The reported estimates, if the replicate has them."""
    try:
        found = maximize(at.objective.fork(multipliers, threads=1), start, _SEARCH)
        information = np.linalg.eigvalsh(-at.root.T @ found.hessian @ at.root)
    except (ModelError, np.linalg.LinAlgError):
        return None
    if not found.converged or information.min(initial=1.0) < _LEAST_INFORMATION:
        return None
    return at.space.values(found.free)[0]


def _rank(vcov: Floats, root: Floats) -> int:
    """Measured against the model-based covariance, root root', so that units do not matter."""
    if not np.isfinite(vcov).all():
        return len(vcov)
    sizes = np.linalg.norm(root, axis=1)
    sizes[sizes == 0] = 1.0
    back = np.linalg.pinv(root / sizes[:, None], 1e-12) / sizes
    values = np.linalg.eigvalsh(back @ vcov @ back.T)
    # Rounding in vcov is magnified by the whitening of nearly collinear estimates.
    noise = np.abs(back) @ np.sqrt(np.abs(vcov.diagonal()))
    return int((values > 1e-10 * values.max(initial=0.0) + 1e-15 * noise @ noise).sum())
