"""The posterior's mode and its spread there, which place and scale the sampler."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import ModelError

# The log density and its gradient.
Evaluate = Callable[[Floats], tuple[float, Floats]]

_MOST_ITERATIONS = 60
_LONGEST_STEP = 3.0  # in coordinates of size one


class Whitening(NamedTuple):
    """Near the mode, the coordinates are `centre + factor @ x` with x standard normal."""

    centre: Floats
    factor: Floats


def possible_start(evaluate: Evaluate, start: Floats, random: np.random.Generator) -> Floats:
    """`start`, or a point near it if it lies beyond a wall."""
    for reach in (0.0, *np.geomspace(0.01, 5, 500)):
        point = start + reach * random.standard_normal(len(start))
        if np.isfinite(evaluate(point)[0]):
            return np.asarray(point)
    raise ModelError(
        "No parameters were found that the priors, the constraints and the data all allow. Widen "
        "the bounded priors: cutpoints must increase, and a covariance matrix must be possible."
    )


def whiten(evaluate: Evaluate, start: Floats, observations: float) -> Whitening:
    """By Newton's method. Each Hessian is differenced in the units that the last one gave."""
    point, factor = start, np.eye(len(start)) / np.sqrt(observations)
    value, gradient = evaluate(point)
    for _ in range(_MOST_ITERATIONS):
        hessian = np.array([_bend(evaluate, point, along) for along in factor.T]) @ factor
        curvatures, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2)
        # The symmetric root keeps each x near one coordinate, where the warm-up can rescale it.
        factor = factor @ (vectors / np.sqrt(np.abs(curvatures).clip(1e-4))) @ vectors.T
        step, before = factor @ (gradient @ factor), value
        longest = _LONGEST_STEP * max(1.0, np.abs(point).max())
        step *= longest / max(np.abs(step).max(), longest)
        for length in 0.5 ** np.arange(20):
            if (tried := evaluate(point + length * step))[0] > value:
                point, (value, gradient) = point + length * step, tried
                break
        if value - before < 0.01 and np.abs(curvatures - 1).max() < 0.7:
            break
        if np.abs(factor).max() > 1e30:  # a direction with no end: the diagnostics will show it
            break
    return Whitening(point, factor)


def _bend(evaluate: Evaluate, point: Floats, along: Floats) -> Floats:
    """The gradient's rate of change: over a step long enough to smooth a prior's kink, unless
    that meets a wall."""
    for step in 0.5 * 0.1 ** np.arange(8):
        (up, above), (down, below) = (evaluate(point + side * along) for side in (step, -step))
        if np.isfinite(up + down):
            return np.asarray((above - below) / (2 * step))
    return np.asarray(-along / (along @ along))


def scatter(evaluate: Evaluate, whitening: Whitening, random: np.random.Generator) -> Floats:
    """A chain's first x: more dispersed than the posterior, so that R-hat can tell chains apart."""
    x = random.uniform(-2, 2, len(whitening.centre))
    floor = evaluate(whitening.centre)[0] - 10 * len(x) - 10
    while not evaluate(whitening.centre + whitening.factor @ x)[0] > floor and x.any():
        x = x / 2
    return x
