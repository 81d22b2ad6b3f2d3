"""Figures of several panels, and room beside the data for their labels and legends."""

from dataclasses import dataclass
from math import ceil
from typing import TYPE_CHECKING, Any

from mixedord.errors import ModelError
from mixedord.rendering import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In inches: what the data of a lone panel get at the least, and what each of several gets.
_LONE_WIDTH = 4.6
_PANEL_WIDTH = 2.9
_PANEL_HEIGHT = 2.5
_GAP = 0.3  # inches, that the layout puts around the axes and before a legend
PANEL_CHARACTERS = 34  # that fit side by side under one of several panels


@dataclass(frozen=True)
class Panels:
    """Axes in rows of `columns`. `own` says that the figure was made for them, and may grow."""

    axes: list["Axes"]
    columns: int
    own: bool

    def is_left(self, number: int) -> bool:
        return number % self.columns == 0

    def legend(self, handles: list[Any], names: list[str], heading: str) -> None:
        """One legend, to the right of all the panels."""
        corner = self.axes[self.columns - 1]
        if not self.own or corner is self.axes[0]:
            drawing.legend(corner, handles, names, heading)
            return
        # The caller gets the first axes, and looks for the legend there. The layout would make
        # room for it beside those, so `make_room` does that instead.
        made = drawing.legend(self.axes[0], handles, names, heading)
        made.set_bbox_to_anchor((1.0, 1.0), corner.transAxes)
        made.set_in_layout(False)

    def make_room(self) -> None:
        """Enlarge a figure of our own, so that labels and legends take nothing from the data."""
        if not self.own:
            return
        first = self.axes[0]
        figure: Any = first.figure
        legend = first.get_legend()
        beside, tall = (legend.get_window_extent().size / figure.dpi) if legend else (0.0, 0.0)
        labels = 0.0
        for ax in self.axes[: self.columns]:
            box = ax.yaxis.get_tightbbox()
            labels += box.width / figure.dpi if box else 0.0
        data = _LONE_WIDTH if len(self.axes) == 1 else _PANEL_WIDTH * self.columns
        width = max(figure.get_figwidth(), data + labels + beside + _GAP)
        figure.set_size_inches(width, max(figure.get_figheight(), tall + 3 * _GAP))
        if legend and not legend.get_in_layout():
            start = 1 - (beside + _GAP / 2) / width
            figure.get_layout_engine().set(rect=(0, 0, start, 1))
            # A notebook crops a figure to what is in its layout, which this blank strip is.
            rectangle = drawing.import_plotting("matplotlib.patches").Rectangle
            figure.add_artist(rectangle((start, 0.5), 1 - start, 0.01, fill=False, linewidth=0))


def panels(ax: "Axes | None", count: int, height: float | None = None) -> Panels:
    """`count` panels, in a new figure or in the place of `ax`, which becomes the first of them.

    `height` is that of one panel, in inches.
    """
    if count == 1:
        return Panels([drawing.axes(ax, height)], 1, ax is None)
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    rows = ceil(count / columns)
    first = drawing.axes(ax, 0.8 + rows * (_PANEL_HEIGHT if height is None else height))
    place = first.get_subplotspec()
    if place is None:
        raise ModelError(
            f"This figure has {count} panels, and the axes in ax= are not a subplot that can be "
            "divided. Make them with pyplot.subplots, or leave ax= out."
        )
    grid = place.subgridspec(rows, columns)
    first.set_subplotspec(grid[0])
    made = [first, *(first.figure.add_subplot(grid[number]) for number in range(1, count))]
    for other in made[1:]:
        for side, spine in first.spines.items():
            other.spines[side].set_visible(spine.get_visible())
    return Panels(made, columns, ax is None)
