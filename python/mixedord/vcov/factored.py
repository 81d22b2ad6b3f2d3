"""A covariance matrix in factors, which keep the digits that their product loses.

With nearly collinear columns, such as the powers of a calendar year, a prediction's variance is a
small difference of huge covariances. A root R, with R R' the covariance, has only the square root
of that matrix's condition number.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.linalg import covariance_root, narrowed

# With a combination of the estimates that has only this share of their variances, the matrix has
# lost half its digits.
_HALF_THE_DIGITS = 1e-8
# Below this, a singular value of a root with rows of length one is zero, as under a constraint.
_ZERO = 1e-14


class FactoredCovariance(NamedTuple):
    """outer @ inner @ outer', where `inner` is well conditioned. None is the identity."""

    outer: Floats  # (reported parameters, any)
    inner: Floats | None = None

    @classmethod
    def constant(cls, size: int, value: float) -> "FactoredCovariance":
        """With every entry zero, or NaN."""
        return cls(np.full((size, 1), value))

    def times(self, factor: float) -> "FactoredCovariance":
        return self._replace(outer=self.outer * np.sqrt(factor))

    def matrix(self) -> Floats:
        half = self.outer if self.inner is None else self.outer @ self.inner
        product = half @ self.outer.T
        return np.asarray((product + product.T) / 2)

    def root(self) -> Floats:
        if self.inner is None:
            return narrowed(self.outer)
        return self.outer @ covariance_root(self.inner)


def loses_digits(covariance: FactoredCovariance, matrix: Floats) -> bool:
    """Whether the product, `matrix`, is a poor stand-in for its factors."""
    varies = matrix.diagonal() > 0
    if not varies.any():
        return False
    errors = np.sqrt(matrix.diagonal()[varies])
    correlations = matrix[varies][:, varies] / np.outer(errors, errors)
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(correlations - _HALF_THE_DIGITS * np.eye(len(errors)))
        return False
    spreads = singular_spreads(covariance.root()[varies])
    return bool(((spreads > _ZERO) & (spreads**2 < _HALF_THE_DIGITS)).any())


def singular_spreads(root: Floats) -> Floats:
    """The standard errors of the standardized estimates' principal components, largest first."""
    return np.linalg.svd(root / np.linalg.norm(root, axis=1, keepdims=True), compute_uv=False)
