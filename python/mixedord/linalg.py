"""Small matrix decompositions that several stages share."""

import numpy as np

from mixedord.arrays import Floats


def spectrum(hessian: Floats) -> tuple[Floats, Floats]:
    """Values and vectors with -H^-1 = V diag(1 / values) V', found on a unit diagonal."""
    sizes = np.sqrt(np.abs(hessian.diagonal()))
    sizes = np.maximum(sizes, 1e-12 * sizes.max(initial=0.0) + 1e-150)
    values, vectors = np.linalg.eigh(-hessian / np.outer(sizes, sizes))
    return values, vectors / sizes[:, None]
