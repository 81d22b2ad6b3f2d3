"""Steps that keep every row's cutpoints in order, so that no probability is negative.

With `nominal=`, each row has cutpoints of its own. Their order is a set of linear inequalities, of
which few ever bind. Newton's quadratic model is maximized under those that a step would break.
"""

from operator import methodcaller

import numpy as np
import scipy

from mixedord.arrays import Floats
from mixedord.estimation.data import Data
from mixedord.estimation.directions import Direction, direction, inverse_root
from mixedord.likelihood.kernel import Evaluation
from mixedord.likelihood.objective import Objective
from mixedord.parameters.parameter_map import ParameterMap

# The least width of a category, in error units. Rounding in a prediction must not cross it.
_MARGIN = 1e-8
_MOST_ROUNDS = 200
_STIFFNESS = 1e4  # times the largest curvature
_RIDGE = 1e-10  # likewise


class Ordering:
    """The inequalities that one search has met so far, as rows in the kernel parameters."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._met: dict[bytes, Floats] = {}

    def repair(self, free: Floats) -> Floats:
        """The nearest free parameters that are in order."""
        if self._objective.narrowest is None:
            return free
        return free + self._ordered_step(free, np.zeros(len(free)), np.eye(len(free)))

    def direction(self, free: Floats, current: Evaluation, difficult: bool) -> Direction:
        _, gradient, hessian = current
        weight = self._objective.weight
        if self._objective.narrowest is None:
            return direction(gradient, hessian, difficult, weight)
        # Empty cells leave directions flat. A move along one must cost next to nothing, since it
        # may be what lets an inequality give way.
        curvatures, vectors = np.linalg.eigh(-hessian / weight)
        least = _RIDGE * curvatures.max(initial=0.0)
        if abs(curvatures.min(initial=1.0)) < least:
            root = vectors / np.sqrt(curvatures.clip(least))
            step = self._ordered_step(free, root @ (gradient @ root) / weight, root)
            return Direction(step, True, float(step @ gradient) / weight)
        newton = direction(gradient, hessian, difficult, weight)
        if not newton.concave:
            # The likelihood need only be concave along the inequalities that bind.
            hessian = stiffened(hessian, self.binding(free))
            newton = direction(gradient, hessian, difficult, weight)
        step = self._ordered_step(free, newton.step, inverse_root(hessian / weight, difficult))
        return Direction(step, newton.concave, float(step @ gradient) / weight)

    def binding(self, free: Floats) -> Floats:
        """The gradients of the widths that are at their least: (inequalities, free)."""
        if not self._met:
            return np.zeros((0, len(free)))
        kernel_params, jacobian = self._objective.parameterization.to_kernel(free)
        rows = np.array(list(self._met.values()))
        return np.asarray(rows[rows @ kernel_params < 10 * _MARGIN] @ jacobian)

    def _ordered_step(self, free: Floats, wanted: Floats, root: Floats) -> Floats:
        """The step in order that is nearest to `wanted`: it adds `root` times a shortest vector."""
        assert self._objective.narrowest is not None
        kernel_params, jacobian = self._objective.parameterization.to_kernel(free)
        step = wanted
        for round in range(_MOST_ROUNDS):
            reached = kernel_params + jacobian @ step
            narrowest = self._objective.narrowest(reached)
            broken = {row.tobytes(): row for row in narrowest if row @ reached < _MARGIN / 2}
            if not broken or (round and broken.keys() <= self._met.keys()):
                break
            self._met |= broken
            rows = np.array(list(self._met.values()))
            shortfalls = _MARGIN - rows @ (kernel_params + jacobian @ wanted)
            step = wanted + root @ _shortest(rows @ jacobian @ root, shortfalls)
        return step


def narrowest_widths(data: Data, parameter_map: ParameterMap, kernel_params: Floats) -> Floats:
    """See `Objective.narrowest`. Each part of the data gives its own rows."""
    positions = parameter_map.width_positions()
    slopes = kernel_params[positions[1:]]
    parts = [slopes.T]  # with no nominal columns, every row has the same widths
    if len(slopes):
        parts = data.each_part(methodcaller("narrowest", parameter_map.nominal.positions, slopes))
    rows = np.zeros((len(parts), positions.shape[1], len(kernel_params)))
    categories = np.arange(positions.shape[1])
    rows[:, categories, positions[0]] = 1.0
    rows[:, categories[:, None], positions[1:].T] = parts
    return rows.reshape(-1, len(kernel_params))


def stiffened(hessian: Floats, binding: Floats) -> Floats:
    """The Hessian with a steep fall added across the inequalities that bind."""
    normals = binding / np.linalg.norm(binding, axis=1, keepdims=True).clip(1e-300)
    return np.asarray(hessian - _STIFFNESS * np.abs(hessian).max() * normals.T @ normals)


def _shortest(matrix: Floats, least: Floats) -> Floats:
    """The shortest x with matrix @ x >= least, or zero if there is none. This is least-distance
    programming, by way of nonnegative least squares (Lawson and Hanson 1974, chapter 23)."""
    norms = np.linalg.norm(matrix, axis=1).clip(1e-300)
    distances = least / norms
    size = distances.max()
    if not 0 < size < 1e100:
        return np.zeros(matrix.shape[1])
    system = np.vstack([matrix.T / norms, (distances / size).clip(-1e6)])
    target = np.eye(len(system))[-1]
    residual = system @ scipy.optimize.nnls(system, target, maxiter=100 * len(least))[0] - target
    if residual[-1] > -1e-14:
        return np.zeros(matrix.shape[1])
    return np.asarray(-size * residual[:-1] / residual[-1])
