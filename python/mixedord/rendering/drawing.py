"""The marks, colours and labels that all figures are drawn with."""

from collections.abc import Sequence
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import ModelError
from mixedord.extras import import_extra
from mixedord.rendering.blocks import visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MARKERS = "os^Dv<>PXh"
REFERENCE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}
_CYCLE_COLORS = 10  # in matplotlib's default style
_MOST_MARKERS = 12  # on a curve
_AXIS_CHARACTERS = 60  # that fit side by side under the axis
_LEGEND_ROWS = 16


def import_plotting(module: str) -> Any:
    return import_extra(module, "plot", "Plotting")


def axes(ax: "Axes | None", height: float | None = None) -> "Axes":
    kind: type[Axes] = import_plotting("matplotlib.axes").Axes
    if ax is not None:
        if not isinstance(ax, kind):
            raise ModelError(f"ax= must be one matplotlib Axes, not {type(ax).__name__}.")
        return ax
    pyplot = import_plotting("matplotlib.pyplot")
    size = (7.0, 4.4 if height is None else min(max(height, 2.6), 30.0))
    made: Axes = pyplot.subplots(figsize=size, layout="constrained")[1]
    made.spines[["top", "right"]].set_visible(False)
    return made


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


def categories(ax: "Axes", names: Sequence[str], sideways: bool) -> None:
    texts = [literal(name) for name in names]
    if sideways:
        ax.set_yticks(range(len(texts)), texts)
        ax.set_ylim(len(texts) - 0.5, -0.5)
    else:
        crowded = len(texts) * max(map(len, texts)) > _AXIS_CHARACTERS
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if crowded else {}
        ax.set_xticks(range(len(texts)), texts, **slant)
        ax.set_xlim(-0.5, len(texts) - 0.5)


def legend(ax: "Axes", handles: list[Any], names: Sequence[str], heading: str) -> None:
    ax.legend(
        handles,
        [literal(name) for name in names],
        title=literal(heading),
        loc="upper left",
        bbox_to_anchor=(1.0, 1.0),
        frameon=False,
        ncols=ceil(len(names) / _LEGEND_ROWS),
    )
