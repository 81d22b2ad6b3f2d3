"""Some rows' linear predictors and bounds in NumPy, for questions about the design itself."""

from collections.abc import Iterator

import numpy as np

from mixedord.arrays import Floats, Indices
from mixedord.design.matrices import Matrix, ModelMatrices
from mixedord.families.family import Bounds, Cutpoints
from mixedord.parameters.parameter_map import ParameterMap

_NUMBERS_AT_ONCE = 1 << 22
_OPEN_BEYOND = 1e12  # spreads of the outcome: a bound such as 1e30 stands for infinity


class LatentRows:
    """The methods take `coefficients` as (coefficients, m): m points or directions at once."""

    def __init__(self, matrices: ModelMatrices, parameter_map: ParameterMap, rows: Indices) -> None:
        self.matrices = matrices
        self.parameter_map = parameter_map
        self.rows = rows
        self._nominal = dense_columns(matrices.nominal, parameter_map.nominal.positions, rows)

    def bounds(self, coefficients: Floats) -> Bounds:
        """Every finite bound on a row's error, without random effects."""
        parameter_map = self.parameter_map
        count = coefficients.shape[1]
        x = dense_columns(self.matrices.mean, parameter_map.mean.positions, self.rows)
        slopes = coefficients[parameter_map.slices["mean"]]
        eta = x @ slopes.reshape(parameter_map.equations, x.shape[1], count)
        for equation, intercept in enumerate(coefficients[parameter_map.slices["intercept"]]):
            eta[equation] += intercept

        def cutpoints(rows: Indices, which: Indices) -> Floats:
            values = coefficients[parameter_map.slices["cuts"]][which]
            for column, own in zip(
                self._nominal.T, self._nominal_slopes(coefficients), strict=True
            ):
                values -= column[rows, None] * own[which]
            return values

        return self._finite_bounds(eta, cutpoints)

    def loadings(self) -> Floats:
        """How much each of those bounds grows with each equation's eta: (bounds, equations)."""
        count = self.parameter_map.equations
        eta = np.repeat(np.eye(count)[:, None], len(self.rows), axis=1)
        return self._finite_bounds(eta, lambda rows, _: np.zeros((len(rows), count))).linear

    def _finite_bounds(self, eta: Floats, cutpoints: Cutpoints) -> Bounds:
        parameter_map = self.parameter_map
        outcome = parameter_map.model.design.outcome
        bounds = parameter_map.family.bounds(outcome, self.matrices, self.rows, eta, cutpoints)
        if (offset := self.matrices.mean.offset) is not None:
            bounds = bounds._replace(
                known=bounds.known - bounds.signs * offset[self.rows][bounds.rows]
            )
        origin = parameter_map.model.origin
        closed = np.abs(bounds.known) < _OPEN_BEYOND * origin.unit + abs(origin.outcome)
        return Bounds._make(field[closed] for field in bounds)

    def widths(self, coefficients: Floats) -> Floats:
        """The distance between each row's neighbouring cutpoints, where rows differ in that."""
        if not self._nominal.size:
            return np.zeros((0, coefficients.shape[1]))
        shifts = np.tensordot(self._nominal, self._nominal_slopes(coefficients), 1)
        cutpoints = coefficients[self.parameter_map.slices["cuts"]] - shifts
        return np.diff(cutpoints, axis=1).reshape(-1, coefficients.shape[1])

    def ln_sigma(self, coefficients: Floats) -> Floats:
        """Without the offset: (rows, m)."""
        parameter_map = self.parameter_map
        columns = dense_columns(self.matrices.scale, parameter_map.scale.positions, self.rows)
        if parameter_map.recentred:
            columns -= parameter_map.scale.means
        constant = coefficients[parameter_map.slices["sigma"]].sum(axis=0)
        return np.asarray(constant + columns @ coefficients[parameter_map.slices["scale"]])

    def _nominal_slopes(self, coefficients: Floats) -> Floats:
        """(columns, cutpoints, m)."""
        shape = (self._nominal.shape[1], self.parameter_map.cuts, coefficients.shape[1])
        return coefficients[self.parameter_map.slices["nominal"]].reshape(shape)


def dense_columns(matrix: Matrix, positions: tuple[int, ...], rows: Indices) -> Floats:
    """These columns of an equation, on these rows."""
    columns = {position: values[rows] for position, values in matrix.dense.items()}
    for coded in matrix.coded:
        codes = coded.codes[rows]
        values = 1.0 if coded.values is None else coded.values[rows]
        columns |= {
            position: (codes == code) * values for code, position in enumerate(coded.columns)
        }
    return np.array([columns[position] for position in positions]).reshape(-1, len(rows)).T


def effect_columns(slopes: list[Floats], rows: Indices, loadings: Floats) -> Floats:
    """How far each random effect moves a combination of each row's etas: (rows, effects)."""
    z = np.array([np.ones(len(rows)), *(slope[rows] for slope in slopes)]).T
    return (loadings[:, :, None] * z[:, None]).reshape(len(rows), loadings.shape[1] * z.shape[1])


def in_chunks(count: int, width: int) -> Iterator[Indices]:
    """The numbers up to `count`, in runs whose arrays of `width` columns stay small."""
    step = max(_NUMBERS_AT_ONCE // max(width, 1), 1)
    for start in range(0, count, step):
        yield np.arange(start, min(start + step, count))
