"""A maximum on the reported scale: its values, its covariance, and which lie on a boundary."""

from dataclasses import dataclass, replace

import numpy as np

from mixedord.arrays import Flags, Floats
from mixedord.errors import ModelError, listing
from mixedord.estimation.directions import FLAT
from mixedord.estimation.ordering import stiffened
from mixedord.estimation.solver import Solved
from mixedord.linalg import spectrum
from mixedord.parameters.constraints import FreeParameters, row_norms
from mixedord.results import Parameter

# Newton's method nears a factor's entry of zero but never lands on it. An entry is zero when it is
# this small, and is so in standard errors too.
_ZERO_ENTRY = 1e-4
_ZERO_SQUARED_Z = 1e-9
_SINGULAR_CORRELATIONS = 1e-11  # their least eigenvalue
# A parameter moves along a direction when this share of its gradient lies along it.
MOVES = 1e-4


@dataclass(frozen=True)
class Estimates:
    """The maximum on the reported scale, with the observed-information covariance."""

    standardized: Floats
    parameters: tuple[Parameter, ...]
    values: Floats
    jacobian: Floats  # (reported, free); zero for those that have no standard error
    inverse: Floats  # of minus the Hessian in the free parameters, where it is curved
    unknown: Flags  # the parameters that the data do not determine
    rank: int
    boundaries: tuple[str, ...]  # a sentence for each

    def vcov(self, of_free: Floats) -> Floats:
        vcov = self.jacobian @ of_free @ self.jacobian.T
        vcov = (vcov + vcov.T) / 2
        vcov[self.unknown, self.unknown] = np.nan
        return vcov

    @property
    def bounded_inverse(self) -> Floats:
        """`inverse` without the directions along which only the unknown parameters move."""
        if not self.unknown.any():
            return self.inverse
        variances, vectors = np.linalg.eigh(self.inverse)
        shares = (self.jacobian[~self.unknown] @ vectors) ** 2 * variances
        matters = (shares > MOVES**2 * shares.sum(axis=1, keepdims=True)).any(axis=0)
        return np.asarray((vectors * variances * matters) @ vectors.T)

    def names(self, chosen: Flags) -> list[str]:
        return [self.parameters[position].name for position in np.flatnonzero(chosen)]


def examine(solved: Solved, space: FreeParameters, searched: Floats | None = None) -> Estimates:
    """`searched` spans the free parameters that are identified, if not all are."""
    optimum = solved.optimum
    weight = solved.objective.weight
    hessian = optimum.hessian / weight
    if len(optimum.binding) and spectrum(hessian)[0].min() <= 10 * FLAT:
        # A cutpoint between two empty categories is held in place by the order alone.
        hessian = stiffened(hessian, optimum.binding)
    curvatures, vectors = spectrum(hessian if searched is None else searched.T @ hessian @ searched)
    if searched is not None:
        vectors = searched @ vectors
    curved = curvatures > 10 * FLAT
    inverse = (vectors[:, curved] / curvatures[curved]) @ vectors[:, curved].T / weight
    standardized, inner = space.to_standardized(optimum.free)
    standardized = standardized.copy()
    if optimum.converged and solved.parameter_map.blocks:
        own = solved.parameter_map.slices["random"]
        entries = standardized[own]
        information = np.abs(np.einsum("ij,ij->i", inner[own] @ hessian, inner[own]))
        entries[(entries**2 * information < _ZERO_SQUARED_Z) & (np.abs(entries) < _ZERO_ENTRY)] = 0
    values, jacobian = space.reported.values(standardized)
    finite = np.isfinite(values).all() and np.isfinite(jacobian).all()
    if not (finite and space.reported.unit(standardized) > 1e-100):
        raise ModelError(
            "The estimates overflow, because sigma is one where the columns of het= are zero and "
            "that is far from the data. Centre them: het='center(year)'."
        )
    values[space.fixed & (np.abs(values) < 1e-12 * np.abs(jacobian).max(axis=1))] = 0
    jacobian = jacobian @ inner
    parameters, boundaries = _boundaries(space, values)
    if len(optimum.binding):
        boundaries.append(
            "The cutpoints are kept in order on every row, and that binds: in some rows two of "
            "them meet, so the category between has probability zero there. The standard errors "
            "ignore this boundary. Merging rare categories, or fewer nominal= terms, avoids it."
        )
    jacobian[[parameter.status != "free" for parameter in parameters]] = 0
    rank = int(curved.sum())
    if solved.parameter_map.blocks and boundaries:
        # A variance of zero or a correlation of one takes a dimension from the reported estimates.
        rank = min(rank, _rank(jacobian))
    unknown = moves_along(jacobian, vectors[:, ~curved])
    return Estimates(
        standardized, parameters, values, jacobian, inverse, unknown, rank, tuple(boundaries)
    )


def moves_along(jacobian: Floats, directions: Floats) -> Flags:
    """Which rows of the Jacobian change along any of the columns of `directions`."""
    if not directions.size:
        return np.zeros(len(jacobian), dtype=bool)
    changes = np.abs(jacobian @ (directions / row_norms(directions.T))).max(axis=1)
    return np.asarray(changes > MOVES * row_norms(jacobian))


def in_reported_parameters(jacobian: Floats, gradients: Floats) -> Floats:
    """Columns of derivatives as ones in the reported parameters: the shortest solution g of
    jacobian' g = gradients."""
    sizes = np.linalg.norm(jacobian, axis=1, keepdims=True)
    sizes[sizes == 0] = 1.0
    return np.asarray(np.linalg.lstsq((jacobian / sizes).T, gradients, 1e-13)[0] / sizes)


def _rank(jacobian: Floats) -> int:
    sizes = row_norms(jacobian)
    rows = jacobian[sizes > 0] / sizes[sizes > 0, None]
    return int(np.linalg.matrix_rank(rows, 1e-12)) if rows.size else 0


def _boundaries(space: FreeParameters, values: Floats) -> tuple[tuple[Parameter, ...], list[str]]:
    """The parameters with their statuses, and a sentence for each covariance on its boundary."""
    pairs = zip(space.reported.parameters, space.fixed, strict=True)
    parameters = [replace(p, status="fixed") if fixed else p for p, fixed in pairs]
    sentences = []
    for block in space.parameter_map.blocks:
        rows = space.reported.block_positions(block)
        listed = rows >= 0
        covariance = np.where(listed, values[rows], 0.0)
        varies = covariance.diagonal() > 0
        both_vary = np.outer(varies, varies)
        for row in rows[listed & ~both_vary]:
            parameters[row] = replace(parameters[row], status="boundary")
        for row in rows[listed & block.structure.fixed]:
            parameters[row] = replace(parameters[row], status="fixed")
        zero = [parameters[i].name for i in rows.diagonal() if parameters[i].status == "boundary"]
        if zero:
            sentences.append(
                f"{listing(zero)} {'is' if len(zero) == 1 else 'are'} estimated as zero, on the "
                "boundary. The other standard errors take that as known."
            )
        if varies.sum() > 1 and block.structure.size:
            sds = np.sqrt(covariance.diagonal()[varies])
            correlations = covariance[varies][:, varies] / np.outer(sds, sds)
            if np.linalg.eigvalsh(correlations)[0] < _SINGULAR_CORRELATIONS:
                names = [parameters[i].name for i in rows[np.tril(both_vary & listed, -1)]]
                sentences.append(
                    f"{listing(names)} {'puts' if len(names) == 1 else 'put'} the covariance "
                    "matrix on the boundary: some effects are perfectly correlated (a correlation "
                    "of 1 or -1)."
                )
    return tuple(parameters), sentences
