"""The constraining transform: from the sampler's unconstrained coordinates to the parameters.

Each coordinate gives one linear combination of the subspace's quantities. Bounded combinations come
first, by logs or logits: variances, gaps between cutpoints, and what a prior bounds. Then come
covariances, by partial correlations, and then coefficients as they are. Each depends only on
earlier ones, so the Jacobian is triangular. A bound on a combination that the earlier ones
determine cannot be built in: beyond it, the density is zero.
"""

from collections.abc import Iterator
from itertools import compress
from math import inf, isfinite

import numpy as np
import scipy

from mixedord.arrays import Floats
from mixedord.bayes.priors import Priors
from mixedord.bayes.subspace import CovarianceBlock, independent_rows, unit_rows
from mixedord.parameters.cholesky import CholeskyBuilder, angle_of, semidefinite_cholesky
from mixedord.parameters.constraints import row_norms, split_space
from mixedord.parameters.tape import Tape, Value, exp, linear, log, require_between, softplus, sqrt

# An estimate on a bound has an infinite coordinate, so the start is moved inside: by this share of
# the combination's typical size, by this much of a correlation, and by at most this share of the
# interval.
_START_MARGIN = 1e-3
_CORRELATION_MARGIN = 0.01
_INTERVAL_MARGIN = 0.01
_ROUNDING = 1e-14  # a weight below this share of a quantity's greatest is left off the tape


class ConstrainingTransform:
    """`quantities`, each block's Cholesky factor and `log_jacobian`, on a tape whose inputs are the
    coordinates. `start` is near the estimates. `widths` are combinations that must be positive."""

    def __init__(self, priors: Priors, widths: Floats) -> None:
        self._priors = priors
        self._widths = widths
        self._subspace = subspace = priors.subspace
        self.tape = Tape(subspace.size)
        self.start = np.zeros(subspace.size)
        self.log_jacobian: Value = 0.0  # up to a constant, and NaN beyond a bound

        # A linear combination is a row of weights, and row i of this is quantity i alone.
        self._alone = np.eye(len(subspace.estimates))
        bounded = list(self._bounded())
        covariances = list(self._covariances())
        candidates = np.vstack([*(weights for weights, _, _ in bounded), self._alone[covariances]])
        gradients = subspace.gradients(candidates)
        is_chosen = independent_rows(gradients)
        coefficients = self._coefficients(gradients[is_chosen])
        self._express_in(np.vstack([candidates[is_chosen], self._alone[coefficients]]))

        # The coordinates are numbered in the same order.
        numbers = iter(range(subspace.size))
        for _, low, high in compress(bounded, is_chosen):
            k = next(numbers)
            margin = _START_MARGIN * self._sizes[k]
            self._values[k] = self._constrain(k, low, high, self._estimates[k], margin)
        partials = {row: next(numbers) for row in compress(covariances, is_chosen[len(bounded) :])}
        self._add_coefficients(dict(zip(coefficients, numbers, strict=True)))
        self.factors = [self._add_factor(block, partials) for block in subspace.blocks]
        self.quantities = [self._quantity(row) for row in range(len(subspace.estimates))]
        # A bound on something that varies, but has no coordinate of its own.
        for weights, low, high in compress(bounded, gradients.any(axis=1) & ~is_chosen):
            self.log_jacobian += require_between(linear(weights, self.quantities), low, high)

    def _bounded(self) -> Iterator[tuple[Floats, float, float]]:
        """The combinations that have bounds. The priors' come first, being the tightest."""
        parameters = self._subspace.parameters
        for position, prior in self._priors.single.items():
            parameter = parameters[position]
            if parameter.is_variance or parameter.role != "random":
                bounds = prior.bounds(parameter)
                if bounds != (0.0 if parameter.is_variance else -inf, inf):
                    yield self._alone[position], *bounds
        for block in self._subspace.blocks:
            if block.structure.name == "exchangeable" and block.size > 1:
                variance, covariance = self._alone[block.entries[0, :2]]
                # Its two eigenvalues.
                yield variance - covariance, 0, inf
                yield variance + (block.size - 1) * covariance, 0, inf
        for position, parameter in enumerate(parameters):
            if parameter.is_variance:
                yield self._alone[position], 0, inf
        for width in self._widths:
            yield width, 0, inf
        for gap in np.diff(self._alone[self._subspace.indices("cuts")], axis=0):
            yield gap, 0, inf

    def _covariances(self) -> Iterator[int]:
        """Their positions, in the order in which the factors meet them."""
        for block in self._subspace.blocks:
            positions = block.ordered_entries[np.tril_indices(block.size, -1)]
            yield from positions[positions >= 0]

    def _coefficients(self, taken: Floats) -> list[int]:
        """The standardized coefficients that best span what the gradients `taken` leave."""
        parts = ("intercept", "mean", "scale", "cuts", "nominal")
        rows = np.concatenate([self._subspace.indices(part) for part in parts])
        _, left = split_space(unit_rows(taken))
        if not left.size:
            return []
        spanning = unit_rows(self._subspace.basis[rows]) @ left
        _, pivots = scipy.linalg.qr(spanning.T, mode="r", pivoting=True)
        return sorted(rows[pivots[: left.shape[1]]])

    def _express_in(self, combinations: Floats) -> None:
        """Find the weights that give the quantities from the combinations."""
        gradients = self._subspace.gradients(combinations)
        self._sizes = row_norms(gradients)
        weights = np.linalg.solve(unit_rows(gradients).T, self._subspace.basis.T).T
        weights[np.abs(weights) < _ROUNDING * np.abs(weights).max(axis=1, keepdims=True)] = 0
        self._weights = weights / self._sizes
        self._estimates = combinations @ self._subspace.estimates
        self._values: dict[int, Value] = {}  # the combinations that are on the tape so far

    def _quantity(self, row: int) -> Value:
        """From the combinations so far, which are all that it depends on when it is due."""
        used = [k for k in np.flatnonzero(self._weights[row]).tolist() if k in self._values]
        weights = self._weights[row, used]
        constant = self._subspace.estimates[row] - weights @ self._estimates[used]
        return linear(weights, [self._values[k] for k in used], constant)

    def _constrain(self, k: int, low: float, high: float, estimate: float, margin: float) -> Value:
        """Map coordinate k onto an interval, and start it at `estimate`, or `margin` inside."""
        x = self.tape.inputs[k]
        width = high - low
        margin = min(margin, _INTERVAL_MARGIN * width)
        above_low, below_high = np.log(np.clip([estimate - low, high - estimate], margin, width))
        if isfinite(width):
            self.start[k] = above_low - below_high
            log_share = -softplus(-x)
            self.log_jacobian += log_share - softplus(x)
            return low + width * exp(log_share)
        self.start[k] = min(above_low, below_high)
        self.log_jacobian += x
        return low + exp(x) if isfinite(low) else high - exp(x)

    def _add_coefficients(self, coordinates: dict[int, int]) -> None:
        """An ordered model's coefficients are measured in its sigma at the scale columns' means,
        as in the fit. Otherwise a scale column far from zero would make a funnel of them."""
        subspace = self._subspace
        scale_rows = subspace.indices("scale").tolist()
        for row in scale_rows:
            if row in coordinates:
                k = coordinates.pop(row)
                self._values[k] = self.tape.inputs[k]
                self.start[k] = self._estimates[k]
        scale = subspace.parameter_map.scale
        means = scale.means @ scale.whiten if subspace.is_fit_recentred else np.zeros(len(scale))
        ln_sigma = linear(means, map(self._quantity, scale_rows))
        sigma = exp(ln_sigma)
        for k in coordinates.values():
            self._values[k] = self.tape.inputs[k] * sigma
            self.start[k] = self._estimates[k] / np.exp(means @ subspace.estimates[scale_rows])
        self.log_jacobian += len(coordinates) * ln_sigma

    def _add_factor(self, block: CovarianceBlock, coordinates: dict[int, int]) -> list[list[Value]]:
        """The rows of the factor, with the effects in `block.order`. Given the entries before it, a
        covariance may lie in an interval, and its place there is a partial correlation."""
        entries = block.ordered_entries
        fitted = semidefinite_cholesky(np.where(entries >= 0, self._subspace.estimates[entries], 0))
        builder = CholeskyBuilder(block.sizes[block.order])
        for i, positions in enumerate(entries):
            builder.start_row(self._quantity(positions[i]))
            for j, position in enumerate(positions[:i]):
                if position not in coordinates:
                    builder.solve(self._quantity(position) if position >= 0 else 0.0)
                    continue
                k = coordinates[position]
                # Only in the first column is a partial correlation the correlation itself.
                low, high = self._priors.correlation_bounds(position) if j == 0 else (-1, 1)
                estimate = np.sin(angle_of(fitted, i, j))
                partial = self._constrain(k, low, high, estimate, _CORRELATION_MARGIN)
                self.log_jacobian += log(builder.rows[j][j] * builder.radius)
                builder.turn(partial, sqrt(1 - partial * partial))
                self._values[k] = builder.covariance(j)
            builder.row.append(builder.radius)
        self.log_jacobian += builder.validity
        return builder.rows
