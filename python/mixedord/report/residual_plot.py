"""The figure of a fit's quantile residuals."""

from typing import TYPE_CHECKING

import numpy as np
import scipy

from mixedord.arrays import Floats
from mixedord.rendering import drawing
from mixedord.rendering.panels import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 5000  # in a panel: more only blacken it, and swell a vector file
_TAIL = 500  # residuals at each end, all of which the quantile plot keeps
_BINS = 10
_HEIGHT = 2.9  # inches


def plot_residuals(
    residuals: Floats,
    predictions: Floats,
    weights: Floats | None,
    title: str,
    ax: "Axes | None" = None,
) -> "Axes":
    """A normal quantile plot, which is returned, beside the residuals against the predictions.

    `title` says what the predictions are.
    """
    finite = np.isfinite(residuals)
    weights = np.ones(len(residuals)) if weights is None else weights
    residuals, predictions, weights = residuals[finite], predictions[finite], weights[finite]
    figure = panels(ax, 2, _HEIGHT)
    left, right = figure.axes
    _quantiles(left, residuals, weights)
    _against(right, residuals, predictions, weights)
    right.set(xlabel=title, ylabel="Quantile residual")
    if not finite.all():
        left.set_title(f"Not shown: {np.sum(~finite):,} not finite", fontsize="medium")
    figure.make_room()
    return left


def _quantiles(ax: "Axes", residuals: Floats, weights: Floats) -> None:
    order = np.argsort(residuals)
    mass = weights[order]
    normal = scipy.special.ndtri((mass.cumsum() - mass / 2) / mass.sum())
    ranks = np.arange(len(order))
    shown = (ranks < _TAIL) | (ranks >= len(ranks) - _TAIL)
    shown[:: len(ranks) // _MOST_POINTS + 1] = True
    ax.plot(normal[shown], residuals[order][shown], ".", color="C0", markersize=3)
    ax.axline((0, 0), slope=1, **drawing.REFERENCE)
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual")


def _against(ax: "Axes", residuals: Floats, predictions: Floats, weights: Floats) -> None:
    """With the mean, and a standard deviation to each side, which should be 0, -1 and 1."""
    shown = np.arange(len(residuals))
    if len(shown) > _MOST_POINTS:
        shown = np.random.default_rng(0).choice(shown, _MOST_POINTS, replace=False)
        ax.set_title(f"{_MOST_POINTS:,} of {len(residuals):,} rows drawn", fontsize="medium")
    ax.plot(predictions[shown], residuals[shown], ".", color="C0", markersize=3, alpha=0.3)
    bins = drawing.equal_bins(predictions, weights, _BINS)
    total = np.bincount(bins, weights)
    centres, means, squares = (
        np.bincount(bins, weights * values) / total
        for values in (predictions, residuals, residuals**2)
    )
    spread = np.sqrt(np.maximum(squares - means**2, 0))
    for side, dash in ((0, "-"), (-1, "--"), (1, "--")):
        ax.axhline(side, **drawing.REFERENCE)
        ax.plot(centres, means + side * spread, dash, color="0.1", marker="o", markersize=3)
