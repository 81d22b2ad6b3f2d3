"""The Hessian on the iterative path, from a few gradients however many parameters there are.

The kernel's own Hessian leaves out a small part of the log determinant's, nearly all of it in the
variances. Differences of the gradient correct it in those directions. Further differences then
seek the direction in which it is still most wrong, until that no longer matters.
"""

import numpy as np

from mixedord.arrays import Floats
from mixedord.estimation.directions import inverse_root
from mixedord.likelihood.iterative import IterativeKernel, ProbeErrors
from mixedord.likelihood.objective import Objective

# A forward difference takes the shorter of these steps: in standard errors, and in parameters of
# size one. It then errs by about a fifth of a percent of the curvature, unless a variance is tiny.
_STEP_IN_ERRORS = 0.1
_LONGEST_STEP = 7e-4
# The relative error in a curvature that may be left, which is twice that in a standard error.
_TOLERATED = 0.015
_DEPENDENT = 1e-8  # a singular value, over the largest


def corrected_hessian(objective: Objective, free: Floats) -> Floats:
    """The same differences show how far the probes disagree, which is left with the kernel."""
    differences = _Differences(objective, free)
    for direction in differences.variance_directions():
        differences.measure(direction)
    others = len(free) - len(differences.directions)
    # Every other direction has an equal share in this one, and so in what is found along it.
    direction = np.random.default_rng(0).choice([-1.0, 1.0], len(free))
    for tried in range(others):
        dilution = np.sqrt(others) if tried == 0 else 1.0
        error = differences.measure(differences.unit_beyond(direction), dilution)
        direction = differences.beyond(error)
        along = error @ differences.directions[-1]
        if dilution * np.hypot(np.linalg.norm(direction), along) < _TOLERATED:
            break
    differences.kernel.errors = differences.probe_errors()
    return differences.hessian()


class _Differences:
    """Directions are in units in which the kernel's own Hessian is minus the identity."""

    def __init__(self, objective: Objective, free: Floats) -> None:
        assert isinstance(objective.kernel, IterativeKernel)
        self.kernel = objective.kernel
        self.objective = objective
        self.free = free
        self.centre = objective(free, 2)
        self.probe_values = self.kernel.probe_terms().values
        self.root = inverse_root(self.centre.hessian, difficult=False)
        self.directions: list[Floats] = []  # orthonormal
        self.errors: list[Floats] = []  # the true Hessian less the kernel's, times each
        self.probe_slopes: list[Floats] = []  # each probe's part of the slope along each

    def variance_directions(self) -> Floats:
        """As rows. In any direction at right angles to these, the Cholesky factor stays put."""
        jacobian = self.objective.parameterization.to_kernel(self.free)[1]
        moves = jacobian[-self.kernel.cholesky_entries :] @ self.root
        _, sizes, directions = np.linalg.svd(moves, full_matrices=False)
        return np.asarray(directions[sizes > _DEPENDENT * sizes.max(initial=0.0)])

    def beyond(self, vector: Floats) -> Floats:
        """Its part outside the directions that have been measured."""
        for direction in self.directions:
            vector = vector - (vector @ direction) * direction
        return vector

    def unit_beyond(self, vector: Floats) -> Floats:
        """That part with length one, or else that of the axis that has been measured least."""
        outside = self.beyond(vector)
        if np.linalg.norm(outside) <= _DEPENDENT * np.linalg.norm(vector):
            outside = max(map(self.beyond, np.eye(len(vector))), key=lambda x: float(x @ x))
        return np.asarray(outside / np.linalg.norm(outside))

    def measure(self, direction: Floats, dilution: float = 1.0) -> Floats:
        """The error along a direction, which stands for `dilution` squared directions."""
        step = self.root @ direction
        length = min(_STEP_IN_ERRORS * self.objective.weight**0.5, _LONGEST_STEP / abs(step).max())
        sides: list[Floats] = []
        for signed in (length, -length):
            moved = self.objective.fork()
            reached = moved(self.free + signed * step, 1)
            if reached.value == -np.inf:
                continue
            assert isinstance(moved.kernel, IterativeKernel)
            if not sides:
                self.probe_slopes.append(dilution * moved.kernel.probe_terms().gains / signed)
            change = (reached.gradient - self.centre.gradient) / signed
            sides.append(self.root.T @ (change - self.centre.hessian @ step))
            # A larger error may be the difference's own, as it is near a variance of zero.
            if np.linalg.norm(sides[0]) < _TOLERATED:
                break
        error = np.mean(sides, axis=0) if sides else np.zeros(len(step))
        self.directions.append(direction)
        self.errors.append(error)
        return error

    def hessian(self) -> Floats:
        """The kernel's, with the least symmetric change that has the measured errors."""
        if not self.directions:
            return self.centre.hessian
        directions = np.array(self.directions)
        errors = np.array(self.errors)
        half = directions.T @ (errors - errors @ directions.T @ directions / 2)
        back = np.linalg.inv(self.root)
        return np.asarray(self.centre.hessian + back.T @ (half + half.T) @ back)

    def probe_errors(self) -> ProbeErrors:
        count = len(self.probe_values)
        loglik = float(self.probe_values.std(ddof=1) / np.sqrt(count))
        if not self.probe_slopes:
            return ProbeErrors(0.0, loglik)
        slopes = np.array(self.probe_slopes)
        largest = np.linalg.norm(slopes - slopes.mean(axis=1, keepdims=True), 2)
        variance = largest**2 / (count * (slopes.shape[1] - 1))
        return ProbeErrors(float(np.sqrt(variance)), loglik)
