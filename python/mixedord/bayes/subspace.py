"""The values that the reported parameters may take together.

Constraints and covariance structures are all linear in the reported parameters, so they leave an
affine subspace through the estimates. Its directions come from the fit's own structures and
constraints. The sampler cannot simply move the fit's free parameters: a prior is a density of the
reported ones, and the map to those is many to one, and singular where a variance is zero.
"""

from dataclasses import replace

import numpy as np

from mixedord.arrays import Flags, Floats, Indices
from mixedord.estimation.pipeline import Estimation
from mixedord.parameters.basis import independent_columns
from mixedord.parameters.constraints import FIXED_SHARE, row_norms
from mixedord.parameters.model import RandomBlock
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.parameters.reported import ReportedParameters


class CovarianceBlock:
    """One covariance matrix, and where its entries are among the reported parameters."""

    def __init__(
        self, fitted: RandomBlock, reported: ReportedParameters, estimates: Floats, unit: float
    ) -> None:
        self.fitted = fitted
        self.structure = fitted.structure
        self.size = len(fitted.effects)
        self.level = reported.parameter_map.model.design.levels[fitted.level].name
        # Each entry's position, or -1 where it is always zero.
        self.entries = reported.block_positions(fitted)
        self._is_reported = np.tril(self.entries >= 0)
        self.positions: list[int] = self.entries[self._is_reported].tolist()
        self.is_correlated = len(self.positions) > self.size
        # Standard deviations of the right magnitude, even where the estimate is zero.
        self.sizes = np.sqrt(
            estimates[self.entries.diagonal()] + unit**2 * fitted.typical.diagonal()
        )
        # The effects by dimension of integration, as in the fit where its factor is triangular.
        last = (self.structure.support * np.arange(1, self.size + 1)).max(axis=1)
        self.order = sorted(range(self.size), key=lambda i: (last[i], fitted.intercepts[i]))
        self.ordered_entries = self.entries[self.order][:, self.order]

    def directions(self) -> Floats:
        """(positions, parameters): a basis of the changes that the structure allows, which
        is orthonormal in units of `sizes`."""
        # A factor's Jacobian loses rank on the boundary, so it is taken well inside.
        factor, jacobian = self.structure.factor(self.structure.nearest(np.diag(self.sizes**2)))
        half = jacobian @ factor.T
        units = np.outer(self.sizes, self.sizes)
        changes = (half + half.transpose(0, 2, 1)) / units
        basis = np.linalg.qr(changes[:, self._is_reported].T)[0]
        return np.asarray(basis * (units * ~self.structure.fixed)[self._is_reported, None])


class ReportedSubspace:
    """Its *quantities* are the reported parameters and then the standardized ones, of which only
    the coefficients and cutpoints mean anything. They may be `estimates + basis @ t`, for any t."""

    def __init__(self, estimation: Estimation) -> None:
        solver = estimation.solver
        values = estimation.results.estimates
        self.constraints = solver.space.matrix
        # Without recentring, the reported coefficients are linear in the standardized ones.
        self.parameter_map = parameter_map = ParameterMap(solver.model, recentre=False)
        self.reported = reported = ReportedParameters(parameter_map)
        self.is_fit_recentred = solver.reported.parameter_map.recentred
        self.standardized = reported.to_standardized(values)
        self.estimates = np.concatenate([values, self.standardized])

        unit = solver.reported.unit(estimation.estimates.standardized)
        sizes = np.full(parameter_map.size, unit)
        sizes[parameter_map.slices["scale"]] = 1.0
        jacobian = np.vstack([reported.values(self.standardized)[1], np.eye(len(sizes))]) * sizes
        self.blocks = [
            CovarianceBlock(fitted, reported, values, unit * solver.model.origin.unit)
            for fitted in solver.model.blocks
        ]
        for block, columns in zip(self.blocks, parameter_map.block_slices, strict=True):
            jacobian[block.positions, columns] = block.directions()
        self._sizes = row_norms(jacobian)
        self.basis = solver.space.restrict(jacobian)
        self.size = self.basis.shape[1]
        self.parameters = tuple(
            replace(p, status="fixed") if p.status == "free" and not row.any() else p
            for p, row in zip(reported.parameters, self.basis, strict=False)
        )

    def indices(self, part: str) -> Indices:
        """Where a part of the standardized parameters is among the quantities."""
        return len(self.parameters) + self.parameter_map.indices(part)

    def gradients(self, weights: Floats) -> Floats:
        """With respect to t, of each row's linear combination of the quantities. They are zeros
        for one that cannot vary."""
        gradients = weights @ self.basis
        gradients[row_norms(gradients) <= FIXED_SHARE * np.abs(weights) @ self._sizes] = 0
        return gradients

    def undetermined(self, positions: list[int]) -> Flags:
        """Which of these parameters are not determined by those before them in the list."""
        rows = self.basis[positions]
        found: Flags = np.any(rows, axis=1)
        # The others are independent, however nearly collinear their columns are.
        may_be_tied = np.array([p.role == "random" for p in self.parameters])
        may_be_tied |= self.constraints.any(axis=0)
        found[may_be_tied[positions]] = independent_rows(rows[may_be_tied[positions]])
        return found


def unit_rows(matrix: Floats) -> Floats:
    norms = row_norms(matrix)[:, None]
    return matrix / np.where(norms > 0, norms, 1.0)


def independent_rows(matrix: Floats) -> Flags:
    rows = unit_rows(matrix)
    return independent_columns(rows @ rows.T)
