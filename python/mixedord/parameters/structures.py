"""Covariance structures, as a factor L of the covariance L L' of one block of random effects.

A variance of zero and a correlation of one are ordinary points in L. The rows of L are the
effects in the formula's order; its columns are the standard normal dimensions that are integrated.
L is a function of the block's standardized parameters, which are of size one.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mixedord.arrays import Flags, Floats
from mixedord.parameters.cholesky import semidefinite_cholesky

# Only rounding is cut from a least-squares fit, since a whitened basis may be ill-conditioned.
_RANK_TOLERANCE = 1e-14


class Structure(Protocol):
    name: str
    size: int  # the number of parameters
    support: Flags  # the entries of L that may be nonzero
    fixed: Flags  # the entries of the covariance that the user has set
    correlated: bool  # whether covariances are reported
    scale_free: bool  # whether any multiple of an allowed covariance is allowed

    def factor(self, standardized: Floats) -> tuple[Floats, Floats]:
        """L, with NaN where the parameters are impossible, and its Jacobian (parameters, q, q)."""

    def second_order_term(self, standardized: Floats, weights: Floats) -> Floats | None:
        """The Hessian of sum(weights * L), or None if L is linear."""

    def nearest(self, covariance: Floats) -> Floats:
        """Parameters whose covariance is this one, or is near it if this is not allowed."""


class Linear:
    """L is the sum of the parameters times `basis`, which is (parameters, q, q). `root` takes a
    covariance to a factor in or near the basis's span."""

    scale_free = True

    def __init__(
        self, name: str, basis: Floats, root: Callable[[Floats], Floats], correlated: bool
    ) -> None:
        self.name = name
        self.basis = basis
        self.root = root
        self.correlated = correlated
        self.size = len(basis)
        self.support: Flags = np.any(basis, axis=0)
        self.fixed = np.zeros_like(self.support)

    def factor(self, standardized: Floats) -> tuple[Floats, Floats]:
        return self.basis.transpose(1, 2, 0) @ standardized, self.basis

    def second_order_term(self, standardized: Floats, weights: Floats) -> None:
        return None

    def nearest(self, covariance: Floats) -> Floats:
        # Each effect's row is brought to one size, so that large units do not swamp small ones.
        sizes = np.abs(self.basis).max(axis=(0, 2))[:, None]
        flat = (self.basis / sizes).reshape(self.size, -1)
        target = (self.root(covariance) / sizes).ravel()
        if self.size == 1:  # the usual case, which needs no decomposition
            return np.asarray(flat @ target / (flat @ flat[0]))
        return np.asarray(np.linalg.lstsq(flat.T, target, rcond=_RANK_TOLERANCE)[0])


def linear_structure(name: str, moments: Floats, order: list[int], unit: float) -> Linear:
    """`moments` is Z'Z / n, and dimension d belongs to effect `order[d]`. A parameter of one moves
    the linear predictor by about `unit`."""
    q = len(order)
    permutation = np.eye(q)[:, order]
    sizes = np.sqrt(moments.diagonal()) / unit

    def diagonal_root(covariance: Floats) -> Floats:
        return np.asarray(np.sqrt(covariance.diagonal())[:, None] * permutation)

    def triangular_root(covariance: Floats) -> Floats:
        return permutation @ semidefinite_cholesky(permutation.T @ covariance @ permutation)

    if name == "identity" or q == 1:
        return Linear(name, permutation[None] / sizes.mean(), diagonal_root, correlated=False)
    if name == "independent":
        basis = np.eye(q)[:, :, None] * (permutation / sizes[:, None])
        return Linear(name, basis, diagonal_root, correlated=False)
    if name == "exchangeable":
        # The two eigenspaces of an exchangeable matrix: the effects' mean, and their contrasts.
        common = np.full((q, q), 1 / q)
        basis = np.array([common, np.eye(q) - common]) / sizes.mean()
        return Linear(name, basis, symmetric_root, correlated=True)
    # Orthonormalizing from the last dimension to the first keeps L triangular.
    backwards = permutation[:, ::-1]
    whiten = backwards @ np.linalg.inv(np.linalg.cholesky(backwards.T @ moments @ backwards)).T
    columns = unit * whiten[:, ::-1]
    basis = np.array([np.outer(columns[:, i], np.eye(q)[j]) for i, j in np.argwhere(np.tri(q))])
    return Linear(name, basis, triangular_root, correlated=True)


def symmetric_root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(values.clip(0)) @ vectors.T)
