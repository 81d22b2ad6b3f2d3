"""A fit's covariance under the estimator that was asked for."""

from dataclasses import replace

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import Notes
from mixedord.estimation.diagnosis import Estimates
from mixedord.estimation.solver import Solved, Solver
from mixedord.options.model import AnyOptions
from mixedord.options.variance import Estimator
from mixedord.results import Variance
from mixedord.variance.choice import find_variance
from mixedord.variance.maximum import Found, Maximum
from mixedord.variance.units import Units


def estimate_covariance(
    solver: Solver,
    solved: Solved,
    estimates: Estimates,
    units: Units,
    estimator: Estimator,
    options: AnyOptions,
    notes: Notes,
) -> tuple[Found, int]:
    """The covariance with its description, and its rank."""
    model_based = estimates.vcov(estimates.inverse)
    if estimator.kind == "oim":
        return Found(model_based, Variance()), estimates.rank
    at = Maximum(
        solved.objective,
        solver.space,
        solved.optimum.theta,
        estimates.values,
        estimates.jacobian,
        estimates.inverse,
        units,
    )
    found = find_variance(at, estimator, options, solver.model.coding, notes)
    vcov = (found.vcov + found.vcov.T) / 2
    fixed = ~estimates.jacobian.any(axis=1)
    vcov[fixed] = vcov[:, fixed] = 0
    rank = min(estimates.rank, _rank(vcov, at.jacobian @ at.root))
    if rank < estimates.rank and estimates.converged:
        cause = "there are few clusters or replicates, or a term is confined to one cluster"
        notes.add(
            f"The covariance matrix has rank {rank} for {estimates.rank} parameters, as happens "
            f"when {cause if rank else 'fpc= says that the whole population was sampled'}."
        )
    vcov[estimates.unknown, estimates.unknown] = np.nan
    variance = replace(found.variance, model_based=model_based)
    return replace(found, vcov=vcov, variance=variance), rank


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
