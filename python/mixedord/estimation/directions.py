"""Directions of ascent from a gradient and a matrix that stands for the Hessian."""

from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.linalg import spectrum

# An eigenvalue of the Hessian, scaled to a unit diagonal, below which a direction is flat.
FLAT = 1e-11


class Direction(NamedTuple):
    step: Floats
    concave: bool


def direction(gradient: Floats, hessian: Floats, difficult: bool) -> Direction:
    """Newton's step. Where the curvature is upward it is taken with the opposite sign, or with
    `difficult` the step there is one of steepest ascent."""
    try:
        pivots = np.linalg.cholesky(-hessian).diagonal()
        if (pivots * pivots > -1e3 * FLAT * hessian.diagonal()).all():
            return Direction(np.linalg.solve(-hessian, gradient).astype(float), True)
    except np.linalg.LinAlgError:
        pass
    values, vectors = spectrum(hessian)
    slopes, upward = gradient @ vectors, values < -1e-7
    curvatures = np.where(upward, 1.0 if difficult else np.maximum(-values, 1e-3), np.abs(values))
    lengths = np.where(np.abs(values) > FLAT, slopes / np.maximum(curvatures, FLAT), slopes)
    # At a saddle, such as a variance of zero that should be larger, there is no slope to follow.
    lengths[upward] = np.copysign(np.maximum(np.abs(lengths), 0.3), lengths)[upward]
    return Direction(vectors @ lengths, not upward.any())


def downward(hessian: Floats) -> Floats:
    """The nearby negative definite matrix that a secant method can start from."""
    values, vectors = spectrum(hessian)
    if values.min(initial=1.0) > FLAT:
        return hessian
    back = np.linalg.inv(vectors)
    return np.asarray(-(back.T * np.maximum(np.abs(values), 1e-3)) @ back)


def secant_update(hessian: Floats, step: Floats, change: Floats, technique: str) -> Floats:
    """The BFGS or DFP update for a step and the gradient's change over it."""
    predicted = hessian @ step
    expected, seen = predicted @ step, change @ step
    if not expected < 0:
        return hessian
    if seen > 0.2 * expected:
        # Powell's damping keeps the matrix negative definite.
        share = 0.8 * expected / (expected - seen)
        change, seen = share * change + (1 - share) * predicted, 0.2 * expected
    updated = hessian - np.outer(predicted, predicted) / expected + np.outer(change, change) / seen
    if technique == "dfp":
        gap = change / seen - predicted / expected
        updated += expected * np.outer(gap, gap)
    return np.asarray(updated)
