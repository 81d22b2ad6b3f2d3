"""The figure of a fit's margins."""

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from mixedord.data.columns import label
from mixedord.errors import check_choice
from mixedord.families import family_of
from mixedord.postestimation.margins.table import MarginsView
from mixedord.rendering import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_TICKS = 8  # beyond which a label at each value would crowd the axis
_DASHES = ("-", "--", ":", "-.")


def plot_margins(view: MarginsView, *, x: str | None = None, ax: "Axes | None" = None) -> "Axes":
    design = view.results.design
    return plot_frame(
        view.keys.hstack(view.numbers),
        title=view.axis_title,
        outcome=design.outcome.name,
        ordered=family_of(design).has_cutpoints,
        x=x,
        ax=ax,
    )


def plot_frame(
    frame: pl.DataFrame,
    *,
    title: str = "Estimate",
    outcome: str = "outcome",
    ordered: bool = True,
    x: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Margins and their intervals, from `Margins.tidy()`, with a series for each outcome.

    The axis is `x`, else the first `at` or `over` column that varies, else the terms, else the
    outcomes. `title` names the quantity and `outcome` the response.
    """
    grid = frame.columns[3 : frame.columns.index("estimate")]  # after term, level and outcome
    columns = {key: frame[key].to_list() for key in ("term", "outcome", *grid)}
    pairs = frame.select("term", "level").rows()
    columns["term"] = [term if level is None else f"{term}[{level}]" for term, level in pairs]
    varying = [key for key in (*grid, "term", "outcome") if len(set(columns[key])) > 1]
    if x is not None:
        check_choice("x", x, columns)
    effects = any(columns["term"])
    axis = x or next(iter(varying), "term" if effects else "outcome")
    others = sorted((key for key in varying if key != axis), key=lambda key: key != "outcome")
    series: dict[tuple[Any, ...], list[int]] = {}
    for row in range(frame.height):
        series.setdefault(tuple(columns[key][row] for key in others), []).append(row)

    places = columns[axis]
    ticks = list(dict.fromkeys(places))
    numeric = axis in grid and frame[axis].dtype.is_numeric() and None not in ticks
    sideways = axis == "term"
    ax = drawing.axes(ax, 1.6 + len(ticks) * (0.2 + 0.09 * len(series)) if sideways else None)
    figures = frame.select("estimate", "conf_low", "conf_high").to_numpy()
    hues = list(dict.fromkeys(name[:1] for name in series))
    dashes = list(dict.fromkeys(name[1:] for name in series))
    colors = drawing.colors(len(hues), ordered and others[:1] == ["outcome"])
    handles = []
    for number, (name, rows) in enumerate(series.items()):
        hue = hues.index(name[:1])
        dash = dashes.index(name[1:])
        marker = dash if len(dashes) > 1 else hue
        style = {"color": colors[hue], "marker": drawing.MARKERS[marker % 10]}
        if numeric:
            rows = sorted(rows, key=places.__getitem__)
            where = np.array([places[row] for row in rows], dtype=float)
            handles.append(drawing.curve(ax, where, figures[rows], _DASHES[dash % 4], style))
        else:
            where = np.array([ticks.index(places[row]) for row in rows], dtype=float)
            where += drawing.dodge(number, len(series))
            handles.append(drawing.points(ax, where, figures[rows], sideways, style))

    names = {"outcome": outcome, "term": ""}
    if not numeric:
        drawing.categories(ax, ["" if tick is None else label(tick) for tick in ticks], sideways)
    elif len(ticks) <= _MOST_TICKS:
        ax.set_xticks(ticks)
    if effects:
        (ax.axvline if sideways else ax.axhline)(0.0, **drawing.REFERENCE)
    (ax.set_xlabel if sideways else ax.set_ylabel)(drawing.literal(title))
    (ax.set_ylabel if sideways else ax.set_xlabel)(drawing.literal(names.get(axis, axis)))
    held = [key for key in columns if key not in (axis, *others) and columns[key][0] is not None]
    caption = [f"{names.get(k, k)} = {label(columns[k][0])}".removeprefix(" = ") for k in held]
    if frame["estimate"].has_nulls():
        caption.append("gaps are not estimable")
    ax.set_title(drawing.literal(", ".join(caption)), fontsize="medium")
    if others:
        heading = ", ".join(names.get(key, key) or "term" for key in others)
        drawing.legend(ax, handles, [", ".join(map(label, name)) for name in series], heading)
    return ax
