"""The posterior's mode and its spread there, which place and scale the sampler."""

from collections.abc import Callable

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import ModelError

# The log density and its gradient.
Evaluate = Callable[[Floats], tuple[float, Floats]]

# The mode only places the sampler, whose warm-up does the rest, so all of this may be rough.
_MOST_ITERATIONS = 60
_LONGEST_STEP = 3.0  # in coordinates of size one
_STEP_LENGTHS = 0.5 ** np.arange(20)  # of the line search
_ENOUGH_GAIN = 0.01  # in log density: the point is then about a seventh of an SD from the mode
_CURVATURE_TOLERANCE = 0.7  # around the 1 of a perfect scale: the SDs are within a factor of two
_LEAST_CURVATURE = 1e-4  # so that a flat direction's scale grows at most a hundredfold at a time
_ENDLESS_SCALE = 1e30  # the posterior is improper, which the diagnostics will show
# In posterior SDs. The first is long enough to smooth a prior's kink; the rest stay within a bound.
_DIFFERENCE_STEPS = 0.5 * 0.1 ** np.arange(8)
_SEARCH_RADII = (0.0, *np.geomspace(0.01, 5, 500))  # for a possible start, nearest first
_DISPERSION = 2  # posterior SDs on each side, for a chain's start
_GREATEST_DROP = 10  # in log density for each coordinate, where a normal's is at most 2


def possible_start(evaluate: Evaluate, start: Floats, random: np.random.Generator) -> Floats:
    """`start`, or a point near it if the density is zero there."""
    for radius in _SEARCH_RADII:
        point: Floats = start + radius * random.standard_normal(len(start))
        if np.isfinite(evaluate(point)[0]):
            return point
    raise ModelError(
        "No parameters were found that the priors, the constraints and the data all allow. Widen "
        "the bounded priors: cutpoints must increase, and a covariance matrix must be possible."
    )


def find_mode(evaluate: Evaluate, point: Floats, observations: float) -> tuple[Floats, Floats]:
    """The mode, and a scale such that `mode + scale @ x` is about the posterior if x is standard
    normal. By Newton's method, with each Hessian differenced in the scale that the last gave."""
    scale = np.eye(len(point)) / np.sqrt(observations)
    value, gradient = evaluate(point)
    for _ in range(_MOST_ITERATIONS):
        hessian = np.array([_hessian_times(evaluate, point, column) for column in scale.T]) @ scale
        curvatures, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2)
        # The symmetric root keeps each x near one coordinate, where the warm-up can rescale it.
        scale = scale @ (vectors / np.sqrt(np.abs(curvatures).clip(_LEAST_CURVATURE))) @ vectors.T
        step = scale @ (gradient @ scale)
        longest = _LONGEST_STEP * max(1.0, np.abs(point).max())
        step *= longest / max(np.abs(step).max(), longest)
        before = value
        for length in _STEP_LENGTHS:
            trial = evaluate(point + length * step)
            if trial[0] > value:
                point = point + length * step
                value, gradient = trial
                break
        is_scaled = np.abs(curvatures - 1).max() < _CURVATURE_TOLERANCE
        if (is_scaled and value - before < _ENOUGH_GAIN) or np.abs(scale).max() > _ENDLESS_SCALE:
            break
    return point, scale


def _hessian_times(evaluate: Evaluate, point: Floats, direction: Floats) -> Floats:
    """By central differences of the gradient. If no step is possible, the curvature is one."""
    for step in _DIFFERENCE_STEPS:
        above, gradient_above = evaluate(point + step * direction)
        below, gradient_below = evaluate(point - step * direction)
        if np.isfinite(above + below):
            return np.asarray((gradient_above - gradient_below) / (2 * step))
    return np.asarray(-direction / (direction @ direction))


def dispersed_start(
    evaluate: Evaluate, mode: Floats, scale: Floats, random: np.random.Generator
) -> Floats:
    """A chain's first x: more dispersed than the posterior, so that R-hat can tell chains apart."""
    x = random.uniform(-_DISPERSION, _DISPERSION, len(mode))
    floor = evaluate(mode)[0] - _GREATEST_DROP * (len(x) + 1)
    while not evaluate(mode + scale @ x)[0] > floor and x.any():
        x /= 2
    return x
