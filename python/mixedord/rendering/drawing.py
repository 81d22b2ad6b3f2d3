"""The marks, colours and labels that all figures are drawn with."""

import textwrap
from collections.abc import Sequence
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from mixedord.arrays import Codes, Floats
from mixedord.errors import ModelError
from mixedord.extras import import_extra
from mixedord.rendering.blocks import visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend


MARKERS = "os^Dv<>PXh"
REFERENCE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}
_CYCLE_COLORS = 10  # in matplotlib's default style
_MOST_MARKERS = 12  # on a curve
AXIS_CHARACTERS = 60  # that fit side by side under the axis of a figure with one panel
_MOST_TICKS = 8  # beyond which a label at each value would crowd the axis
_MOST_TICK_LINES = 3
_LEGEND_ROWS = 16
_LEGEND_CHARACTERS = 28  # in a line of an entry
_TALLEST = 30.0  # inches


def import_plotting(module: str) -> Any:
    return import_extra(module, "plot", "Plotting")


def axes(ax: "Axes | None", height: float | None = None) -> "Axes":
    kind: type[Axes] = import_plotting("matplotlib.axes").Axes
    if ax is not None:
        if not isinstance(ax, kind):
            raise ModelError(f"ax= must be one matplotlib Axes, not {type(ax).__name__}.")
        return ax
    pyplot = import_plotting("matplotlib.pyplot")
    size = (7.0, 4.4 if height is None else min(max(height, 2.6), _TALLEST))
    made: Axes = pyplot.subplots(figsize=size, layout="constrained")[1]
    made.spines[["top", "right"]].set_visible(False)
    return made


def titled(text: str, caution: str) -> str:
    """A title, under any warning about the fit."""
    return "\n".join(literal(line) for line in (caution, text) if line)


def literal(text: str) -> str:
    """matplotlib would read text between two dollar signs as mathematics."""
    return visible(text).replace("$", r"\$")


def colors(count: int, ordered: bool) -> list[Any]:
    """Ordered outcomes run from dark to light; anything else follows the style's own cycle."""
    if (not ordered or count < 3) and count <= _CYCLE_COLORS:
        return [f"C{number}" for number in range(count)]
    palette = import_plotting("matplotlib").colormaps["plasma"]
    return [palette(place) for place in np.linspace(0.0, 0.85, count)]


def dodge(number: int, count: int) -> float:
    """A series' shift from its tick, so that intervals do not overlap."""
    return (number - (count - 1) / 2) * min(0.2, 0.75 / count)


def equal_bins(values: Floats, weights: Floats, count: int) -> Codes:
    """Each row's bin, from 0 up, among at most `count` of about equal weight.

    Rows with one value share a bin, so that a model of factors shows its cells.
    """
    distinct, which = np.unique(values, return_inverse=True)
    bins = np.arange(len(distinct))
    if len(distinct) > count:
        mass = np.bincount(which, weights)
        middle = (mass.cumsum() - mass / 2) / mass.sum()
        bins = np.unique((middle * count).astype(np.intp), return_inverse=True)[1]
    return bins[which].astype(np.uint32)


def points(ax: "Axes", where: Floats, figures: Floats, sideways: bool, style: Any) -> Any:
    """Estimates with interval lines. `figures` is (points, 3): estimate, low and high."""
    estimate, low, high = figures.T
    draw_intervals = ax.hlines if sideways else ax.vlines
    draw_intervals(where, low, high, color=style["color"], linewidth=1.3)
    pair = (estimate, where) if sideways else (where, estimate)
    return ax.plot(*pair, linestyle="", markersize=4.5, **style)[0]


def curve(ax: "Axes", where: Floats, figures: Floats, dash: str, style: Any) -> Any:
    estimate, low, high = figures.T
    if len(where) > 3:
        ax.fill_between(where, low, high, color=style["color"], alpha=0.15, linewidth=0)
    else:
        ax.vlines(where, low, high, color=style["color"], linewidth=1.3)
    every = ceil(len(where) / _MOST_MARKERS)
    return ax.plot(where, estimate, linestyle=dash, markersize=4.5, markevery=every, **style)[0]


def categories(
    ax: "Axes", names: Sequence[str], sideways: bool, room: int = AXIS_CHARACTERS
) -> None:
    """`room` is the number of characters that fit under the axis."""
    texts = [literal(name) for name in names]
    if sideways:
        ax.set_yticks(range(len(texts)), texts)
        ax.set_ylim(len(texts) - 0.5, -0.5)
    else:
        wrapped = _wrapped_ticks(names, room // len(names))
        if wrapped is None:
            ax.set_xticks(range(len(texts)), texts, rotation=30, ha="right")
        else:
            ax.set_xticks(range(len(texts)), wrapped)
        ax.set_xlim(-0.5, len(texts) - 0.5)


def _wrapped_ticks(names: Sequence[str], width: int) -> list[str] | None:
    """Each name in a few lines of whole words, or None if some name cannot be made to fit."""
    ticks = []
    for name in map(visible, names):
        lines = [name]
        if len(name) > width:
            lines = textwrap.wrap(name, max(width - 1, 1), break_long_words=False) or lines
        if len(lines) > _MOST_TICK_LINES or max(map(len, lines)) > width:
            return None
        ticks.append("\n".join(map(literal, lines)))
    return ticks


def mark_values(ax: "Axes", values: Sequence[float], room: int) -> None:
    """A tick at each value, unless their labels would touch."""
    ordered = np.unique(values)
    if len(ordered) > _MOST_TICKS:
        return
    characters = max(len(f"{value:g}") for value in ordered) + 1
    if len(ordered) == 1 or np.diff(ordered).min() / np.ptp(ordered) * room >= characters:
        ax.set_xticks(values)


def legend(ax: "Axes", handles: list[Any], names: Sequence[str], heading: str) -> "Legend":
    """To the right of the axes, where it hides no data."""

    def wrapped(text: str) -> str:
        return "\n".join(map(literal, textwrap.wrap(visible(text), _LEGEND_CHARACTERS)))

    return ax.legend(
        handles,
        [wrapped(name) for name in names],
        title=wrapped(heading),
        loc="upper left",
        bbox_to_anchor=(1.0, 1.0),
        frameon=False,
        alignment="left",
        ncols=ceil(len(names) / _LEGEND_ROWS),
    )
