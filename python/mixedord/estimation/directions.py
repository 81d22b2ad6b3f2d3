"""Directions of ascent from a gradient and a matrix that stands for the Hessian."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.linalg import spectrum

# These are eigenvalues of minus the Hessian, scaled to a unit diagonal.
FLAT = 1e-11  # what rounding leaves of a curvature of zero
_UPWARD = -1e-7
_LEAST_CURVATURE = 1e-3  # that a reflected one is raised to

_OFF_A_SADDLE = 0.3  # the least step along an upward curvature
_POWELL_DAMPING = 0.2


class Direction(NamedTuple):
    step: Floats
    concave: bool
    decrement: float  # g'(-H)^-1 g, in units of one observation's weight

    @property
    def length(self) -> float:
        return float(np.abs(self.step).max(initial=0.0))


def direction(gradient: Floats, hessian: Floats, difficult: bool, weight: float = 1.0) -> Direction:
    """Newton's step. Where the curvature is upward it is taken with the opposite sign, or with
    `difficult` the step there is one of steepest ascent."""
    with suppress(np.linalg.LinAlgError):
        pivots = np.linalg.cholesky(-hessian).diagonal()
        if (pivots**2 > -1e3 * FLAT * hessian.diagonal()).all():
            step = np.linalg.solve(-hessian, gradient).astype(float)
            return Direction(step, True, float(step @ gradient) / weight)
    values, vectors = spectrum(hessian)
    upward = values < _UPWARD
    lengths = gradient @ vectors / _curvatures(values, difficult)
    # At a saddle, such as a variance of zero that should be larger, there is no slope to follow.
    lengths[upward] = np.copysign(np.maximum(np.abs(lengths), _OFF_A_SADDLE), lengths)[upward]
    step = vectors @ lengths
    return Direction(step, not upward.any(), float(step @ gradient) / weight)


def inverse_root(hessian: Floats, difficult: bool) -> Floats:
    """R such that R R' g is the step of `direction`, away from a saddle."""
    values, vectors = spectrum(hessian)
    return np.asarray(vectors / np.sqrt(_curvatures(values, difficult)))


def _curvatures(values: Floats, difficult: bool) -> Floats:
    reflected = 1.0 if difficult else np.maximum(-values, _LEAST_CURVATURE)
    curvatures = np.where(values < _UPWARD, reflected, np.abs(values))
    return np.where(np.abs(values) > FLAT, curvatures, 1.0)


def downward(hessian: Floats) -> Floats:
    """The nearby negative definite matrix that a secant method can start from."""
    values, vectors = spectrum(hessian)
    if values.min(initial=1.0) > FLAT:
        return hessian
    back = np.linalg.inv(vectors)
    return np.asarray(-(back.T * np.maximum(np.abs(values), _LEAST_CURVATURE)) @ back)


def secant_update(hessian: Floats, step: Floats, change: Floats, technique: str) -> Floats:
    """The BFGS or DFP update for a step and the gradient's change over it."""
    predicted = hessian @ step
    expected = predicted @ step
    seen = change @ step
    if not expected < 0:
        return hessian
    if seen > _POWELL_DAMPING * expected:
        # Powell's damping keeps the matrix negative definite.
        share = (1 - _POWELL_DAMPING) * expected / (expected - seen)
        change = share * change + (1 - share) * predicted
        seen = _POWELL_DAMPING * expected
    updated = hessian - np.outer(predicted, predicted) / expected + np.outer(change, change) / seen
    if technique == "dfp":
        gap = change / seen - predicted / expected
        updated += expected * np.outer(gap, gap)
    return np.asarray(updated)
