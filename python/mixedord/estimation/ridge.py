"""A ridge penalty on the standardized slopes, for the scikit-learn estimators.

It takes alpha / 2 times the sum of (slope * sd / sigma)^2 from the log likelihood. Here sd is that
of the slope's column, and sigma is the error's scale at the means of the scale columns, both under
the rows' weights. Neither the data's units nor the base of an unordered outcome then matter.
"""

from functools import partial

import numpy as np

from mixedord.arrays import Floats
from mixedord.design.matrices import Matrix
from mixedord.errors import Notes
from mixedord.estimation.data import Data, LocalData
from mixedord.likelihood.kernel import Evaluation
from mixedord.likelihood.latent_rows import dense_columns, in_chunks
from mixedord.likelihood.objective import Penalty
from mixedord.parameters.basis import Basis
from mixedord.parameters.model import Model
from mixedord.parameters.parameter_map import ParameterMap

_CONSTANT = 1e-13  # a column whose deviation is this share of its mean varies only by rounding
_MOST_LN_PRECISION = 300.0  # keeps 1 / sigma^2 finite during a line search


class Ridge:
    """The penalty on one sample, for its whole model or a part."""

    def __init__(self, alpha: float, data: Data, model: Model, notes: Notes) -> None:
        assert isinstance(data, LocalData)  # the estimators take no client=
        self.alpha = alpha
        self._mean_variances = _variances(data, data.rows.mean, model.mean)
        self._nominal_variances = _variances(data, data.rows.nominal, model.nominal)
        self._scale_means = _average(data, data.rows.scale, model.scale)
        offset = data.rows.scale.offset
        self._scale_offset = 0.0 if offset is None else np.average(offset, weights=data.overall)
        notes.add(
            f"The slopes have a ridge penalty, with alpha = {alpha:g}. The log likelihood includes "
            "it, so there are no likelihood-ratio tests. Standard errors ignore its bias."
        )

    def penalty(self, parameter_map: ParameterMap) -> Penalty | None:
        if not parameter_map.submodel.mean:
            return None
        mean, nominal = parameter_map.slope_positions()
        ln_sigma = parameter_map.ln_sigma_at(self._scale_means)
        across = np.eye(len(mean))
        if parameter_map.model.design.outcome.base is not None:
            # About the average of all the outcomes' slopes, with the base's at zero.
            across -= 1 / (len(mean) + 1)
        matrix = np.zeros((len(ln_sigma), len(ln_sigma)))
        matrix[np.ix_(mean.ravel(), mean.ravel())] = np.kron(across, np.diag(self._mean_variances))
        matrix[nominal, nominal] = self._nominal_variances
        return partial(_evaluate, self.alpha * matrix, ln_sigma, float(self._scale_offset))


def _evaluate(matrix: Floats, ln_sigma: Floats, offset: float, kernel_params: Floats) -> Evaluation:
    """-b' matrix b / (2 sigma^2), with its derivatives."""
    precision = np.exp(min(-2 * (float(ln_sigma @ kernel_params) + offset), _MOST_LN_PRECISION))
    in_slopes = -precision * (matrix @ kernel_params)
    value = float(in_slopes @ kernel_params) / 2
    mixed = -2 * np.outer(in_slopes, ln_sigma)
    hessian = -precision * matrix + mixed + mixed.T + 4 * value * np.outer(ln_sigma, ln_sigma)
    return Evaluation(value, in_slopes - 2 * value * ln_sigma, hessian)


def _variances(data: LocalData, matrix: Matrix, basis: Basis) -> Floats:
    """A constant column counts as one of its own size, so that its slope has one best value."""
    means = _average(data, matrix, basis)
    variances = _average(data, matrix, basis, about=means)
    return np.where(variances > (_CONSTANT * means) ** 2, variances, means**2 + 1)


def _average(data: LocalData, matrix: Matrix, basis: Basis, about: Floats | None = None) -> Floats:
    """The weighted mean of each column, or of its squared distance from `about`."""
    total = np.zeros(len(basis))
    if not len(basis):
        return total
    weights = np.ones(data.rows.count) if data.overall is None else data.overall
    for chunk in in_chunks(data.rows.count, len(basis)):
        columns = dense_columns(matrix, basis.positions, chunk)
        total += weights[chunk] @ (columns if about is None else (columns - about) ** 2)
    return np.asarray(total / weights.sum())
