"""Small matrix decompositions that several stages share."""

import numpy as np

from mixedord.arrays import Floats

_ROUNDING = 1e-13  # an eigenvalue below this share of the largest is zero


def spectrum(hessian: Floats) -> tuple[Floats, Floats]:
    """Values and vectors with -H^-1 = V diag(1 / values) V', found on a unit diagonal."""
    sizes = np.sqrt(np.abs(hessian.diagonal()))
    sizes = np.maximum(sizes, 1e-12 * sizes.max(initial=0.0) + 1e-150)
    values, vectors = np.linalg.eigh(-hessian / np.outer(sizes, sizes))
    return values, vectors / sizes[:, None]


def covariance_root(covariance: Floats) -> Floats:
    """R with R R' = covariance, and a column for each direction that has variance."""
    sizes = np.sqrt(covariance.diagonal().clip(0))
    units = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    varies = values > _ROUNDING * values.max(initial=0.0)
    return np.asarray(sizes[:, None] * vectors[:, varies] * np.sqrt(values[varies]))


def narrowed(root: Floats) -> Floats:
    """A triangular root of the same matrix, which has no more columns than rows."""
    return np.asarray(np.linalg.qr(root.T, mode="r")).T
