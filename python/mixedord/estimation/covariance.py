"""A fit's covariance under the estimator that was asked for."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import ModelError, Notes, listing
from mixedord.estimation.estimates import Estimates
from mixedord.estimation.optimizer import maximize
from mixedord.estimation.solver import Solved, Solver
from mixedord.inference import least_degrees
from mixedord.options.maximize import Maximize
from mixedord.options.model import ModelOptions
from mixedord.options.variance import Estimator
from mixedord.results import VcovInfo, VcovUncertainty
from mixedord.vcov.choice import find_variance
from mixedord.vcov.factored import FactoredCovariance, loses_digits, singular_spreads
from mixedord.vcov.fitted import FittedLikelihood
from mixedord.vcov.units import Units

# The search stops within 1e-4 standard errors of the maximum, and then takes one more step.
_SEARCH = Maximize(iterate=60, ltolerance=1.0, nrtolerance=1e-8)
# A replicate with less than this share of the full fit's information in some direction has lost
# a category or a level, or is separated.
_LEAST_INFORMATION = 1e-6
# With a combination of the coefficients that has only this share of their standard errors, even a
# root of their covariance has few digits left.
_FEW_DIGITS = 1e-10
_INVOLVED = 0.01  # a coefficient's least weight in that combination, to be named


class EstimatedCovariance(NamedTuple):
    vcov: Floats
    root: Floats | None  # see `Results.vcov_root`
    rank: int
    vcov_info: VcovInfo
    stored: dict[str, Any]

    def with_degrees(self, uncertainty: VcovUncertainty) -> "EstimatedCovariance":
        """With the degrees of freedom of small=True."""
        info = VcovInfo(df=least_degrees(uncertainty), uncertainty=uncertainty)
        return self._replace(vcov_info=info)


def estimate_covariance(
    solver: Solver,
    solved: Solved,
    estimates: Estimates,
    units: Units,
    estimator: Estimator,
    options: ModelOptions,
    notes: Notes,
) -> EstimatedCovariance:
    model_based = estimates.vcov(estimates.inverse)
    factored = FactoredCovariance(estimates.jacobian, estimates.inverse)
    root = factored.root() if loses_digits(factored, model_based) else None
    if root is not None:
        _check_digits(estimates, root, len(solver.space.matrix), notes)
    if estimator.kind == "oim":
        return EstimatedCovariance(model_based, root, estimates.rank, VcovInfo(), {})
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
    vcov = found.covariance.matrix()
    fixed = ~estimates.jacobian.any(axis=1)
    vcov[fixed] = vcov[:, fixed] = 0
    if root is not None:
        root = found.covariance.root() if np.isfinite(vcov).all() and vcov.any() else None
    rank = min(estimates.rank, _rank(vcov, root, at.jacobian @ at.root))
    if rank < estimates.rank and solved.optimum.converged and not estimates.unknown.any():
        cause = "there are few clusters or replicates, or a term is confined to one cluster"
        notes.add(
            f"The covariance matrix has rank {rank} for {estimates.rank} parameters, as happens "
            f"when {cause if rank else 'fpc= says that the whole population was sampled'}."
        )
    vcov[estimates.unknown, estimates.unknown] = np.nan
    vcov_info = replace(found.vcov_info, model_based=model_based)
    return EstimatedCovariance(vcov, root, rank, vcov_info, found.stored)


def _check_digits(estimates: Estimates, root: Floats, constraints: int, notes: Notes) -> None:
    # Variances are left out: on their boundary they are collinear, and no digits are lost by it.
    is_coefficient = np.array([parameter.role != "random" for parameter in estimates.parameters])
    chosen = is_coefficient & root.any(axis=1)
    independent = int(chosen.sum()) - constraints
    if independent < 2 or estimates.unknown.any():
        return
    if singular_spreads(root[chosen])[:independent].min() < _FEW_DIGITS:
        rows = root[chosen] / np.linalg.norm(root[chosen], axis=1, keepdims=True)
        weakest = np.linalg.svd(rows)[0][:, independent - 1]
        chosen[chosen] = np.abs(weakest) > _INVOLVED
        notes.warn(
            f"The estimates of {listing(estimates.names(chosen))} are so nearly collinear that "
            "predictions, margins and joint tests lose most of their digits. Centre the columns, "
            "as in center(year), or use poly()."
        )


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


def _rank(vcov: Floats, root: Floats | None, model_root: Floats) -> int:
    """Measured against the model-based covariance, so that units do not matter."""
    if not np.isfinite(vcov).all():
        return len(vcov)
    sizes = np.linalg.norm(model_root, axis=1)
    sizes[sizes == 0] = 1.0
    back = np.linalg.pinv(model_root / sizes[:, None], 1e-12) / sizes
    # Rounding is magnified by the whitening of nearly collinear estimates.
    magnified = np.abs(back) @ np.sqrt(np.abs(vcov.diagonal()))
    if root is None:
        values = np.linalg.eigvalsh(back @ vcov @ back.T)
        noise = 1e-15 * magnified @ magnified
    else:
        values = np.linalg.svd(back @ root, compute_uv=False) ** 2
        noise = 1e-28 * magnified @ magnified
    return int((values > 1e-10 * values.max(initial=0.0) + noise).sum())
