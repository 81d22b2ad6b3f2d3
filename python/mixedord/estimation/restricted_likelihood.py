"""The restricted likelihood behind `small=True`, and its maximum.

The parameters divide into coefficients b (slopes, intercepts and cutpoints) and spreads s (the
Cholesky factors, ln sigma and the scale equation). With I the information in b, the spreads
maximize Cox and Reid's adjusted profile likelihood, max_b l(b, s) - ln det I / 2. For point data
that is REML. See "Few groups" in docs/methods.md.
"""

from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats, Indices
from mixedord.estimation.directions import direction
from mixedord.likelihood.kernel import Evaluation
from mixedord.likelihood.objective import Objective
from mixedord.parameters.constraints import FreeParameters
from mixedord.parameters.parameter_map import ParameterMap

# Newton's decrements, g'(-H)^-1 g, at which the searches end. The adjustment is differenced twice,
# so the coefficients must be very near their maximum.
_COEFFICIENTS_FOUND = 1e-16
_SPREADS_FOUND = 1e-9
# Below these, a decrement that has stopped falling is rounding or quadrature error.
_COEFFICIENTS_NOISE = 1e-8
_SPREADS_NOISE = 1e-4
_SAFE_DECREMENT = 0.01  # a step of a tenth of a standard error needs no line search
_MOST_STEPS = 50
_MOST_HALVINGS = 12
_DIFFERENCE = 0.02  # in standard errors, or else as a share of the spread's size
_LEAST_SIZE = 0.3  # that a spread is taken to have, so that one of zero can move
# Where the coefficients use up the groups, the adjustment cancels all but this share of the
# likelihood's curvature.
_CANCELLED = 2e-3
_MOVES_A_SPREAD = 1e-8  # the least length by which a unit step in the free parameters does


class NoMaximumError(Exception):
    """The restricted likelihood cannot be evaluated here, or has no maximum."""


class Point(NamedTuple):
    """The likelihood at its maximum over the coefficients, for some spreads."""

    coefficients: Floats
    spreads: Floats
    loglik: float
    gradient: Floats  # of the log likelihood, in the spreads
    hessian: Floats  # in the coefficients and then the spreads; it may be approximate
    information: Floats  # in the coefficients
    adjustment: float

    @property
    def value(self) -> float:
        return self.loglik + self.adjustment


class Derivatives(NamedTuple):
    """In the spreads, as the coefficients follow their maximum."""

    gradient: Floats
    hessian: Floats
    adjustment_hessian: Floats
    coefficients: Floats  # (spreads, coefficients)
    information: Floats  # (spreads, coefficients, coefficients)


def spread_positions(parameter_map: ParameterMap) -> Indices:
    """Among the standardized parameters."""
    return np.concatenate([parameter_map.indices(part) for part in ("scale", "sigma", "random")])


def _split_basis(space: FreeParameters, free: Floats) -> tuple[Floats, int]:
    """Orthonormal directions in the free parameters, and how many of them move no spread. Those
    come first."""
    spreads = spread_positions(space.parameter_map)
    if not space.texts:
        coefficients = np.delete(np.arange(space.size), spreads)
        return np.eye(space.size)[:, np.r_[coefficients, spreads]], len(coefficients)
    _, lengths, directions = np.linalg.svd(space.to_standardized(free)[1][spreads])
    return directions[::-1].T, space.size - int((lengths > _MOVES_A_SPREAD).sum())


class RestrictedLikelihood:
    def __init__(self, objective: Objective, space: FreeParameters, free: Floats) -> None:
        self.objective = objective
        self.basis, split = _split_basis(space, free)
        self.b = slice(0, split)
        self.s = slice(split, None)

    def free(self, point: Point) -> Floats:
        return np.asarray(self.basis @ np.concatenate([point.coefficients, point.spreads]))

    def at(self, spreads: Floats, coefficients: Floats) -> Point:
        """By Newton's method from these coefficients, in which the log likelihood is concave."""
        b, s = self.b, self.s
        last = np.inf
        step = np.zeros_like(coefficients)
        loglik = -np.inf
        for _ in range(_MOST_STEPS):
            value, gradient, hessian = self._evaluate(
                np.concatenate([coefficients + step, spreads])
            )
            if value == -np.inf or (value < loglik and last > _SAFE_DECREMENT):
                if not step.any():
                    break
                step = step / 2
                continue
            coefficients = coefficients + step
            loglik = value
            information = -hessian[b, b]
            step, concave, decrement = direction(gradient[b], hessian[b, b], False)
            if not concave:
                break
            if decrement < _COEFFICIENTS_FOUND or last / 2 < decrement < _COEFFICIENTS_NOISE:
                adjustment = -float(np.linalg.slogdet(information)[1]) / 2
                slope = gradient[s] + hessian[s, b] @ step
                return Point(
                    coefficients + step, spreads, value, slope, hessian, information, adjustment
                )
            last = decrement
        raise NoMaximumError

    def moved(self, point: Point, step: Floats, tangents: Floats) -> Point:
        return self.at(point.spreads + step, point.coefficients + step @ tangents)

    def derivatives(self, point: Point) -> Derivatives:
        """By central differences. The likelihood's own gradient is analytic."""
        cross = point.hessian[self.b, self.s]
        tangents = np.linalg.solve(point.information, cross).astype(float).T
        curvatures = np.abs((point.hessian[self.s, self.s] + tangents @ cross).diagonal())
        sizes = np.maximum(np.abs(point.spreads), _LEAST_SIZE)
        lengths = _DIFFERENCE / np.sqrt(curvatures + sizes**-2)
        steps = np.diag(lengths)

        def pair(step: Floats) -> tuple[Point, Point]:
            return self.moved(point, step, tangents), self.moved(point, -step, tangents)

        def second_difference(up: Point, down: Point) -> float:
            return up.adjustment + down.adjustment - 2 * point.adjustment

        pairs = [pair(step) for step in steps]

        def slopes(field: str) -> Floats:
            changes = np.array([getattr(up, field) - getattr(down, field) for up, down in pairs])
            return np.asarray((changes.T / (2 * lengths)).T)

        second = np.diag([second_difference(*both) for both in pairs])
        for i, j in combinations(range(len(steps)), 2):
            together = second_difference(*pair(steps[i] + steps[j]))
            second[i, j] = second[j, i] = (together - second[i, i] - second[j, j]) / 2
        second /= np.outer(lengths, lengths)
        of_loglik = slopes("gradient")
        return Derivatives(
            gradient=point.gradient + slopes("adjustment"),
            hessian=(of_loglik + of_loglik.T) / 2 + second,
            adjustment_hessian=second,
            coefficients=slopes("coefficients"),
            information=slopes("information"),
        )

    def maximum(self, free: Floats) -> tuple[Point, Derivatives]:
        start = free @ self.basis
        point = self.at(start[self.s], start[self.b])
        last = np.inf
        for _ in range(_MOST_STEPS):
            found = self.derivatives(point)
            if self._is_flat(point, found):
                break
            step, concave, decrement = direction(found.gradient, found.hessian, False)
            if concave and (decrement < _SPREADS_FOUND or last / 2 < decrement < _SPREADS_NOISE):
                return self.moved(point, step, found.coefficients), found
            last = decrement if concave else np.inf
            point = self._climb(point, step, found.coefficients, last < _SAFE_DECREMENT)
        raise NoMaximumError

    def _is_flat(self, point: Point, found: Derivatives) -> bool:
        """Whether the restricted likelihood says nothing about some combination of the spreads."""
        curvatures, vectors = np.linalg.eigh(found.hessian)
        for curvature, vector in zip(curvatures, vectors.T, strict=True):
            adjustment = abs(vector @ found.adjustment_hessian @ vector)
            if abs(curvature) < _CANCELLED * adjustment:
                # It may only be level here, as when a variance is about to leave zero.
                far = self.moved(point, vector / np.sqrt(adjustment), found.coefficients)
                if abs(far.value - point.value) < _CANCELLED:
                    return True
        return False

    def _climb(self, point: Point, step: Floats, tangents: Floats, is_safe: bool) -> Point:
        longest = max(float(np.abs(point.spreads).max()), _LEAST_SIZE)
        step = step * min(1.0, longest / np.abs(step).max())
        for _ in range(_MOST_HALVINGS):
            with suppress(NoMaximumError):
                reached = self.moved(point, step, tangents)
                if is_safe or reached.value > point.value:
                    return reached
            step = step / 2
        raise NoMaximumError

    def _evaluate(self, parameters: Floats) -> Evaluation:
        free = self.basis @ parameters
        value, gradient, hessian = self.objective(free)
        if value == -np.inf:
            return Evaluation(value, gradient, hessian)
        if self.objective.kernel.hessian == "poor":
            hessian = self.objective.differenced_hessian(free, hessian)
        return Evaluation(value, gradient @ self.basis, self.basis.T @ hessian @ self.basis)

    def true_information(self, point: Point) -> Floats:
        """Standard errors need it where the kernel's Hessian is only good enough to step with."""
        if self.objective.kernel.hessian != "approximate":
            return point.information
        rough = self.basis @ point.hessian @ self.basis.T
        hessian = self.objective.differenced_hessian(self.free(point), rough)
        return -(self.basis.T @ hessian @ self.basis)[self.b, self.b]
