"""The values that the reported parameters may take together.

Constraints and covariance structures are all linear in the reported values, so those lie on a flat
surface through the estimates.
"""

from dataclasses import dataclass, replace

import numpy as np

from mixedord.arrays import Flags, Floats, Indices
from mixedord.estimation.pipeline import Estimation
from mixedord.parameters.basis import independent_columns
from mixedord.parameters.model import RandomBlock
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.parameters.reported import ReportedParameters


@dataclass(frozen=True)
class Block:
    """One covariance matrix."""

    fitted: RandomBlock
    level: str
    rows: Indices  # each entry's position among the parameters, or -1 where it is always zero

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def positions(self) -> list[int]:
        return sorted({int(row) for row in self.rows.ravel() if row >= 0})

    @property
    def is_correlated(self) -> bool:
        return len(self.positions) > self.size

    @property
    def order(self) -> list[int]:
        """The effects by dimension of integration, as in the fit where its factor is triangular."""
        reach = (self.fitted.structure.support * np.arange(1, self.size + 1)).max(axis=1)
        return sorted(range(self.size), key=lambda i: (reach[i], self.fitted.columns[i] == 0))


class Surface:
    """Its quantities are the reported values and then the layout's theta: `base + slopes @ t`.
    Of theta, only the coefficients and cutpoints mean anything."""

    def __init__(self, estimation: Estimation) -> None:
        solver, values = estimation.solver, estimation.results.estimates
        model = solver.model
        self.parameter_map = ParameterMap(model, recentre=False)
        self.reported = reported = ReportedParameters(self.parameter_map)
        self.recentred = solver.reported.parameter_map.recentred
        self.blocks = [
            Block(
                block,
                model.design.levels[block.level].name,
                reported.positions[block.level][np.ix_(block.effects, block.effects)],
            )
            for block in model.blocks
        ]
        self.theta, unit = (
            reported.to_standardized(values),
            solver.reported.unit(estimation.estimates.standardized),
        )
        sizes = np.full(self.parameter_map.size, unit)
        sizes[self.parameter_map.slices["scale"]] = 1.0
        jacobian = np.vstack([reported.values(self.theta)[1], np.eye(len(sizes))]) * sizes
        for block, at in zip(self.blocks, self.parameter_map.block_slices, strict=True):
            jacobian[block.positions] = 0
            jacobian[block.positions, at] = _directions(block, values, unit * model.origin.unit)
        self.base = np.concatenate([values, self.theta])
        self._sizes = np.linalg.norm(jacobian, axis=1)
        self.constraints = solver.space.matrix
        normals = unit_rows(self.constraints @ jacobian[: len(values)])
        self.slopes = jacobian @ np.linalg.qr(normals.T, mode="complete")[0][:, len(normals) :]
        self.slopes[np.linalg.norm(self.slopes, axis=1) <= 1e-11 * self._sizes] = 0
        self.parameters = tuple(
            replace(p, status="fixed") if p.status == "free" and not moves else p
            for p, moves in zip(reported.parameters, self.slopes.any(axis=1), strict=False)
        )

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return int(self.slopes.shape[1])

    def thetas(self, name: str) -> Indices:
        """Where a part of the layout's theta is among the quantities."""
        return len(self.parameters) + self.parameter_map.indices(name)

    def direction(self, weights: dict[int, float]) -> Floats:
        """The slopes of a weighted sum of quantities, which are zeros if it cannot vary."""
        at, by = list(weights), np.array(list(weights.values()))
        found = by @ self.slopes[at]
        return np.asarray(found * (np.linalg.norm(found) > 1e-11 * np.abs(by) @ self._sizes[at]))

    def undetermined(self, positions: list[int]) -> Flags:
        """Which of these parameters are not determined by those before them in the list."""
        tied = np.array([p.role == "random" for p in self.parameters]) | self.constraints.any(0)
        found = self.slopes[positions].any(axis=1)
        found[tied[positions]] = independent_rows(self.slopes[positions][tied[positions]])
        return np.asarray(found)


def _directions(block: Block, values: Floats, unit: float) -> Floats:
    """(block.positions, free parameters): a basis of the changes that the structure allows, which
    is orthonormal in units of the effects' standard deviations."""
    structure = block.fitted.structure
    variances = values[block.rows.diagonal()] + unit**2 * block.fitted.typical.diagonal()
    # A factor's derivatives lose rank on the boundary, so they are taken well inside.
    factor, slopes = structure.factor(structure.nearest(np.diag(variances)))
    half, units = slopes @ factor.T, np.sqrt(np.outer(variances, variances))
    i, j = np.array([np.argwhere(block.rows == position)[0] for position in block.positions]).T
    basis = np.linalg.qr(((half[:, i, j] + half[:, j, i]) / units[i, j]).T)[0]
    return np.asarray(basis * (units * ~structure.fixed)[i, j, None])


def unit_rows(matrix: Floats) -> Floats:
    sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.asarray(matrix / np.where(sizes > 0, sizes, 1.0))


def independent_rows(matrix: Floats) -> Flags:
    rows = unit_rows(matrix)
    return independent_columns(rows @ rows.T)
