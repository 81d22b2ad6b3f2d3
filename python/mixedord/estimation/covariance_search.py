"""A search over covariance matrices themselves, for crossed models with random slopes.

Such a model's maximum often has a singular covariance matrix. In the entries of its Cholesky factor
the log likelihood then has long curved ridges, along which Newton's method creeps. In the entries
of the matrix it is nearly quadratic, and the boundary is that of a convex set. So each step here
maximizes a quadratic model over the positive semidefinite matrices.

Far from the maximum the model has the expected information, as in Fisher scoring. Near it, the
model starts from the observed information and takes BFGS updates. Both informations are sums over
groups, which leave out the posterior covariances between groups; they only steer.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats, Indices
from mixedord.estimation.directions import downward, secant_update
from mixedord.estimation.line_search import is_uphill, value_noise
from mixedord.likelihood.kernel import Evaluation, GroupPosteriors
from mixedord.likelihood.objective import Objective
from mixedord.parameters.cholesky import semidefinite_cholesky
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.parameters.structures import Linear

# Added to each variance, of standardized effects. The gradient in a factor gives that in its
# matrix only if the factor can be inverted.
_RIDGE = 1e-10
_RIDGE_WITH_PROBES = 1e-6  # the iterative path solves to fewer digits
_NEAR = 0.5  # a squared step, in standard errors for each parameter, from which BFGS takes over
_LEAST_OBSERVED = 0.25  # the share of the expected information that the model keeps at least
_MOST_ITERATIONS = 40
_MOST_TRIALS = 8
_SHORTENING = 0.3
_MOST_PROJECTIONS = 200
_STEP_ACCURACY = 3e-3  # projections end when they change the step by less than this share


@dataclass(frozen=True)
class _Covariance:
    """An unstructured block. Its standardized parameters are a lower triangle T, row by row. Its
    coordinates, in the same positions, are those of T T' in an orthonormal basis."""

    positions: slice
    level: int
    dims: slice  # among those of its level
    lower: tuple[Indices, ...]
    basis: Floats  # (coordinates, entries of the matrix)

    @property
    def side(self) -> int:
        return int(self.dims.stop - self.dims.start)

    def triangle(self, free: Floats) -> Floats:
        triangle = np.zeros((self.side, self.side))
        triangle[self.lower] = free[self.positions]
        return triangle

    def matrix(self, coordinates: Floats) -> Floats:
        return (coordinates @ self.basis).reshape(self.side, self.side)

    def jacobian(self, triangle: Floats) -> Floats:
        """(coordinates, parameters)."""
        products = self.basis.reshape(-1, self.side, self.side) @ triangle
        return 2 * products[:, self.lower[0], self.lower[1]]

    def bilinear(self, left: Floats, right: Floats) -> Floats:
        """The matrix of the form sum of tr(A left B right), over stacks of symmetric matrices."""
        side = self.side
        products = left.reshape(len(left), -1).T @ right.reshape(len(right), -1)
        by_entries = products.reshape((side,) * 4).transpose(0, 2, 1, 3).reshape(side**2, -1)
        return np.asarray(self.basis @ by_entries @ self.basis.T)

    def nearest_possible(self, coordinates: Floats) -> Floats:
        values, vectors = np.linalg.eigh(self.matrix(coordinates))
        return np.asarray(self.basis @ (vectors * np.maximum(values, 0) @ vectors.T).ravel())


class _Point(NamedTuple):
    coordinates: Floats
    free: Floats
    evaluation: Evaluation
    gradient: Floats  # in the coordinates


class Iterate(NamedTuple):
    """Where an iteration has arrived."""

    free: Floats
    evaluation: Evaluation  # its Hessian may be empty
    step: Floats  # the next one, in the coordinates
    decrement: float  # as in `Direction`


class CovarianceSearch:
    """`objective` takes the standardized parameters of `parameter_map`."""

    def __init__(self, objective: Objective, parameter_map: ParameterMap) -> None:
        self._objective = objective
        self._ridge = _RIDGE_WITH_PROBES if objective.kernel.has_probes else _RIDGE
        self._covariances = list(_unstructured(parameter_map))
        self._is_entry = np.zeros(parameter_map.size, dtype=bool)
        for covariance in self._covariances:
            self._is_entry[covariance.positions] = True
        self._information = np.zeros((0, 0))
        # Coordinates times this have an expected information near the identity. It keeps matrices
        # positive semidefinite, and leaves the other parameters alone.
        self._whiten = np.eye(parameter_map.size)
        self._aim = np.zeros(parameter_map.size)  # the maximum of the last quadratic model

    @property
    def is_worthwhile(self) -> bool:
        """A single variance has no ridges."""
        return any(covariance.side > 1 for covariance in self._covariances)

    def iterations(self, start: Floats) -> Iterator[Iterate]:
        """The start, and each later point for as long as the search gains."""
        point = self._evaluate(self._coordinates(start), 2)
        near = False
        for _ in range(_MOST_ITERATIONS):
            if point is None:
                return
            try:
                if not near:
                    observed = self._renew_information(point)
                step = self._step(point)
                if not near and self._squared_length(step) < _NEAR * len(step):
                    near = True
                    self._information = observed
                    step = self._step(point)
            except np.linalg.LinAlgError:
                return  # some direction has no information, which Newton's method allows for
            self._aim = point.coordinates + step
            decrement = float(point.gradient @ step) / self._objective.weight
            yield Iterate(point.free, point.evaluation, step, decrement)
            reached = self._line_search(point, step, 1 if near else 2)
            if near and reached is not None:
                moved = reached.coordinates - point.coordinates
                change = reached.gradient - point.gradient
                self._information = -secant_update(-self._information, moved, change, "bfgs")
            point = reached

    def aim(self) -> Floats:
        """The free parameters that the next step would reach, with no ridge."""
        return self._free(self._aim, 0.0)

    def zeros_of_aim(self) -> Indices:
        """The free parameters in the columns of zeros that a singular matrix has there."""
        free = self.aim()
        zeros = np.zeros(len(free), dtype=bool)
        for covariance in self._covariances:
            columns = covariance.triangle(free)[:, covariance.lower[1]]
            zeros[covariance.positions] = ~columns.any(axis=0)
        return np.flatnonzero(zeros)

    def distance_of_aim(self, free: Floats) -> float:
        """From these parameters, in standard errors."""
        return float(np.sqrt(self._squared_length(self._aim - self._coordinates(free))))

    def _squared_length(self, step: Floats) -> float:
        return abs(float(step @ self._information @ step)) / self._objective.weight

    def _coordinates(self, free: Floats) -> Floats:
        coordinates = free.copy()
        for covariance in self._covariances:
            triangle = covariance.triangle(free)
            coordinates[covariance.positions] = covariance.basis @ (triangle @ triangle.T).ravel()
        return coordinates

    def _free(self, coordinates: Floats, ridge: float) -> Floats:
        free = coordinates.copy()
        for covariance in self._covariances:
            matrix = covariance.matrix(coordinates[covariance.positions])
            triangle = semidefinite_cholesky(matrix + ridge * np.eye(covariance.side))
            free[covariance.positions] = triangle[covariance.lower]
        return free

    def _evaluate(self, coordinates: Floats, order: int) -> _Point | None:
        free = self._free(coordinates, self._ridge)
        evaluation = self._objective(free, order)
        if evaluation.value == -np.inf:
            return None
        gradient = evaluation.gradient.copy()
        for covariance in self._covariances:
            triangle = covariance.triangle(free)
            if not triangle.diagonal().all():
                return None  # a variance is so large that the ridge is lost in rounding
            own = covariance.positions
            gradient[own] = np.linalg.solve(covariance.jacobian(triangle).T, gradient[own])
        return _Point(coordinates, free, evaluation, gradient)

    def _line_search(self, point: _Point, step: Floats, order: int) -> _Point | None:
        value = point.evaluation.value
        noise = value_noise(self._objective, value)
        for trial in range(_MOST_TRIALS):
            reached = self._evaluate(point.coordinates + _SHORTENING**trial * step, order)
            if reached is None:
                continue
            gain = reached.evaluation.value - value
            if is_uphill(gain, noise, point.gradient, reached.gradient, step):
                return reached
        return None

    def _renew_information(self, point: _Point) -> Floats:
        """Take the expected information at the point last evaluated, and give the observed."""
        others = np.ix_(~self._is_entry, ~self._is_entry)
        expected = np.zeros_like(self._whiten)
        expected[others] = -downward(point.evaluation.hessian[others])
        observed = expected.copy()
        levels = self._objective.kernel.last_posteriors()
        for covariance in self._covariances:
            scores, precisions = _group_terms(covariance, point.free, levels[covariance.level])
            fisher = covariance.bilinear(precisions, precisions) / 2
            twice_average = covariance.bilinear(precisions, scores[:, :, None] * scores[:, None, :])
            own = (covariance.positions, covariance.positions)
            expected[own] = fisher
            observed[own] = _at_least(twice_average - fisher, _LEAST_OBSERVED * fisher)
            typical = precisions.mean(axis=0) * np.sqrt(len(precisions) / 2)
            root = np.linalg.cholesky(typical).T
            self._whiten[own] = covariance.basis @ np.kron(root, root) @ covariance.basis.T
        self._information = expected
        return observed

    def _step(self, point: _Point) -> Floats:
        """To the quadratic model's maximum over the possible matrices."""
        entries = self._is_entry
        back = np.linalg.inv(self._whiten)
        information = back.T @ self._information @ back
        gradient = point.gradient @ back
        # The other parameters are free, so they are profiled out.
        across = information[~entries][:, entries]
        profile = np.linalg.solve(
            information[~entries][:, ~entries], np.column_stack([gradient[~entries], across])
        )
        step = np.zeros_like(gradient)
        step[entries] = self._projected_step(
            (self._whiten @ point.coordinates)[entries],
            gradient[entries] - across.T @ profile[:, 0],
            information[entries][:, entries] - across.T @ profile[:, 1:],
        )
        step[~entries] = profile[:, 0] - profile[:, 1:] @ step[entries]
        return np.asarray(back @ step)

    def _projected_step(self, start: Floats, gradient: Floats, information: Floats) -> Floats:
        """Projected gradient ascent with Nesterov's momentum, on the covariances' coordinates."""
        curvatures = np.linalg.eigvalsh(information)
        ratio = np.sqrt(max(curvatures[0], 0.0) / curvatures[-1])
        momentum = (1 - ratio) / (1 + ratio)
        step = ahead = np.zeros_like(start)
        for _ in range(_MOST_PROJECTIONS):
            target = start + ahead + (gradient - information @ ahead) / curvatures[-1]
            first = 0
            for covariance in self._covariances:
                own = slice(first, first + len(covariance.basis))
                target[own] = covariance.nearest_possible(target[own])
                first = own.stop
            change = target - start - step
            step = target - start
            ahead = step + momentum * change
            if change @ change <= _STEP_ACCURACY**2 * (step @ step):
                break
        return step


def _unstructured(parameter_map: ParameterMap) -> Iterator[_Covariance]:
    for block, positions in zip(parameter_map.blocks, parameter_map.block_slices, strict=True):
        side = len(block.structure.support)
        is_unstructured = side == 1 or block.structure.name == "unstructured"
        if isinstance(block.structure, Linear) and is_unstructured:
            lower = np.tril_indices(side)
            halves = np.zeros((len(lower[0]), side, side))
            halves[np.arange(len(halves)), lower[0], lower[1]] = 1
            basis = (halves + halves.transpose(0, 2, 1)).reshape(len(halves), -1)
            basis /= np.linalg.norm(basis, axis=1, keepdims=True)
            first = block.first - sum(parameter_map.model.dims[: block.level])
            yield _Covariance(positions, block.level, slice(first, first + side), lower, basis)


def _group_terms(
    covariance: _Covariance, free: Floats, posteriors: GroupPosteriors
) -> tuple[Floats, Floats]:
    """Each group's Z'V^-1 r and Z'V^-1 Z in the working linear model, for standardized effects."""
    dims = covariance.dims
    back = np.linalg.inv(covariance.triangle(free))
    removed = np.eye(covariance.side) - posteriors.covariances[:, dims, dims]
    return posteriors.centres[:, dims] @ back, back.T @ removed @ back


def _at_least(matrix: Floats, least: Floats) -> Floats:
    """Raised in the directions in which it is below the positive definite matrix `least`."""
    root = np.linalg.cholesky(least)
    back = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(back @ matrix @ back.T)
    half = root @ vectors * np.sqrt(np.maximum(values, 1))
    return np.asarray(half @ half.T)
