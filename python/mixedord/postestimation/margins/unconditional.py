"""Standard errors that count the covariates as sampled, by linearization.

A margin errs by its gradient times the parameters' error, plus the sampling error of the mean of
the rows' values. Both are sums over the likelihood's independent units, so the fit's own estimator
gives their joint covariance. Each margin's sampling error becomes one more parameter.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from mixedord.arrays import Floats, Indices
from mixedord.data.distinct import distinct
from mixedord.errors import ModelError, Notes
from mixedord.estimation.pipeline import Estimation
from mixedord.estimation.training import Training
from mixedord.linalg import covariance_root
from mixedord.postestimation.margins.estimates import DeltaEstimates
from mixedord.results import VcovUncertainty
from mixedord.vcov.factored import FactoredCovariance
from mixedord.vcov.linearized import variance_of_totals
from mixedord.vcov.survey import SurveyUnits
from mixedord.vcov.units import sum_by, weighted_scores

_MODEL_BASED = ("oim", "opg")
_LINEARIZED = (*_MODEL_BASED, "robust", "cluster", "linearized")
_MOST_MARGINS = 2000
_MOST_TOTALS = 50_000_000  # margins times units: 400 MB


class SampledUnits(NamedTuple):
    """The rows, or the top-level groups, that were drawn independently."""

    of_rows: Indices  # the unit of each row in the fit's sample
    number: int
    copies: Floats | None  # their frequency weights


def sampled_units(training: Training) -> SampledUnits:
    estimation = training.estimation
    data = training.local
    if (kind := estimation.results.vcov_info.kind) not in _LINEARIZED:
        raise ModelError(
            f"vce='unconditional' linearizes the margins, and this fit has {kind} standard errors. "
            "Fit with vce='robust' or mo.cluster(), or with a linearized survey."
        )
    copies = estimation.units.copies()
    if not data.rows.groups:
        return SampledUnits(np.arange(data.rows.count), data.rows.count, copies)
    top = data.top_groups
    if len(top.keys) < 2:
        raise ModelError(
            "vce='unconditional' needs two or more independent groups, and this model's groups "
            "are all tied together by their rows. Leave it out."
        )
    return SampledUnits(top.codes.astype(np.intp), len(top.keys), copies)


def check_size(margins: int, units: SampledUnits) -> None:
    most = min(_MOST_MARGINS, max(_MOST_TOTALS // units.number, 1))
    if margins > most:
        raise ModelError(
            f"That makes {margins:,} margins. With vce='unconditional' and {units.number:,} "
            f"independent units the limit is {most:,}. Ask for fewer at a time."
        )


def with_sampling_error(
    fixed: DeltaEstimates, totals: Floats, training: Training
) -> DeltaEstimates:
    """`totals` is (margins, units): each unit's part of each margin's sampling error."""
    estimation = training.estimation
    given = fixed.covariance
    size = len(given.matrix)
    identity = np.eye(len(totals))
    if estimation.results.vcov_info.kind in _MODEL_BASED:
        # If the model is right, the scores have mean zero whatever the covariates, so the two
        # errors are uncorrelated.
        outer = scipy.linalg.block_diag(given.known_root(), identity)
        sampling = _variance_of_totals(totals.T, estimation)
        inner = scipy.linalg.block_diag(np.eye(outer.shape[1] - len(totals)), sampling)
    else:
        estimates = estimation.estimates
        outer = scipy.linalg.block_diag(estimates.jacobian @ estimates.bounded_inverse, identity)
        inner = _variance_of_totals(np.c_[_scores(estimation), totals.T], estimation)
    joint = FactoredCovariance(outer, inner)
    matrix = joint.matrix()
    matrix[:size, :size] = given.matrix
    keeps_root = given.root is not None and np.isfinite(inner).all()
    covariance = given._replace(matrix=matrix, root=joint.root() if keeps_root else None)
    if given.uncertainty:
        uncertainty = _widened(given.uncertainty, matrix[size:, size:], estimation.units.count())
        covariance = covariance._replace(uncertainty=uncertainty)
    jacobian = np.c_[fixed.jacobian, identity * np.isfinite(fixed.values)]
    return replace(fixed, jacobian=jacobian, covariance=covariance)


def _widened(uncertainty: VcovUncertainty, sampling: Floats, units: float) -> VcovUncertainty:
    """With the sampling covariance, whose degrees of freedom are one fewer than the units."""
    root = scipy.linalg.block_diag(uncertainty.root, covariance_root(sampling))
    own = uncertainty.root.shape[1]
    added = root.shape[1] - own
    changes = np.pad(uncertainty.changes, ((0, 1), (0, added), (0, added)))
    changes[-1, own:, own:] = np.sqrt(2 / (units - 1)) * np.eye(added)
    return VcovUncertainty(root, changes)


def _scores(estimation: Estimation) -> Floats:
    """(units, free parameters), weights included."""
    kernel_params, jacobian = estimation.solver.space.to_kernel(estimation.solved.optimum.free)
    kernel = estimation.solved.objective.kernel.fork()
    return np.vstack([part @ jacobian for _, part in weighted_scores(kernel, kernel_params)])


def _variance_of_totals(terms: Floats, estimation: Estimation) -> Floats:
    """Of the sums of these columns over the units, under the fit's clusters or survey design."""
    units = estimation.units
    info = estimation.results.vcov_info
    if isinstance(units, SurveyUnits):
        return variance_of_totals(terms, units.survey_design, Notes())  # the fit has those notes
    count = units.count()
    if info.kind == "cluster":
        ids, codes = distinct(units.column(str(info.cluster)))
        count = len(ids)
        terms = sum_by(terms, codes, len(ids))
    elif (copies := units.copies()) is not None:
        terms = terms / np.sqrt(np.where(copies > 0, copies, 1.0))[:, None]
    return np.asarray(terms.T @ terms * count / max(count - 1, 1))
