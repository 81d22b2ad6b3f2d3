"""The figure of a fit's margins."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.data.columns import label
from mixedord.errors import ModelError, check_choice
from mixedord.families import family_of
from mixedord.postestimation.columns import caution
from mixedord.postestimation.margins.table import MarginsView
from mixedord.rendering import drawing
from mixedord.rendering.panels import PANEL_CHARACTERS, Panels, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_DASHES = ("-", "--", ":", "-.")
_MOST_CROSSED_SERIES = 4  # two colours by two dashes can still be told apart in one panel
_MOST_DEFAULT_PANELS = 12
_MOST_PANELS = 36
_MOST_LABELS = 5000  # of ticks or of series: a factor has no more levels, and more take minutes

_Keys = dict[str, list[Any]]  # each margin's term, outcome and settings, by column


def plot_margins(
    view: MarginsView,
    *,
    x: str | None = None,
    ax: "Axes | None" = None,
    facet: str | bool | None = None,
) -> "Axes":
    design = view.results.design
    return plot_frame(
        view.keys.hstack(view.numbers),
        title=view.axis_title,
        outcome=design.outcome.name,
        ordered=family_of(design).has_cutpoints,
        null_value=view.null_value,
        warning=caution(view.results),
        factors=view.factors,
        contrast=view.contrast,
        x=x,
        ax=ax,
        facet=facet,
    )


def plot_frame(
    frame: pl.DataFrame,
    *,
    title: str = "Estimate",
    outcome: str = "outcome",
    ordered: bool = True,
    null_value: float | None = None,
    warning: str = "",
    factors: Sequence[str] = (),
    contrast: str | None = None,
    x: str | None = None,
    ax: "Axes | None" = None,
    facet: str | bool | None = None,
) -> "Axes":
    """Margins and their intervals, from `Margins.tidy()`. It returns the first panel.

    `title` names the quantity and `outcome` the response. A line is drawn at `null_value`.
    `factors` and `contrast` are as in `MarginsView`.
    """
    grid = frame.columns[3 : frame.columns.index("estimate")]  # after term, level and outcome
    keys = {key: frame[key].to_list() for key in ("term", "outcome", *grid)}
    pairs = frame.select("term", "level").rows()
    keys["term"] = [term if level is None else f"{term}[{level}]" for term, level in pairs]
    varying = [key for key in (*grid, "term", "outcome") if len(set(keys[key])) > 1]
    if {*factors, contrast} & set(varying):
        # A curve for each level reads better than a series for each value of a covariate.
        covariates = {key for key in grid if frame[key].dtype.is_numeric()} - set(factors)
        varying.sort(key=lambda key: key not in covariates)
    elif contrast and not varying:
        varying = [contrast]
    axis, split = _axis_and_facet(keys, varying, x, facet, may_split=ax is None)
    others = [key for key in varying if key not in (axis, split)]
    others.sort(key=lambda key: key != "outcome")
    names = {key: key for key in keys} | {"outcome": outcome, "term": ""}
    if contrast:
        names[contrast] = ""

    series = _Series.of(keys, others, ordered)
    ticks = {value: place for place, value in enumerate(dict.fromkeys(keys[axis]))}
    numeric = axis in grid and frame[axis].dtype.is_numeric() and None not in ticks
    _check_labels(max(len(series.names), 0 if numeric else len(ticks)))
    sideways = axis in ("term", contrast)
    parts = _rows_by(keys, [split] if split else [], range(frame.height))
    height = len(ticks) * (0.2 + 0.09 * len(series.names)) + (0.6 if split else 1.6)
    figure = panels(ax, len(parts), height if sideways else None)
    room = drawing.AXIS_CHARACTERS if len(parts) == 1 else PANEL_CHARACTERS
    figures = frame.select("estimate", "conf_low", "conf_high").to_numpy()
    for panel, rows in zip(figure.axes, parts.values(), strict=True):
        for name, members in _rows_by(keys, others, rows).items():
            places = [keys[axis][row] for row in members]
            if numeric:
                series.curve(panel, name, np.array(places, dtype=float), figures[members])
            else:
                where = np.array([ticks[place] for place in places], dtype=float)
                series.points(panel, name, where, figures[members], sideways)
        if numeric:
            drawing.mark_values(panel, list(ticks), room)
        else:
            drawing.categories(panel, [_text(tick) for tick in ticks], sideways, room)
        if null_value is not None:
            (panel.axvline if sideways else panel.axhline)(null_value, **drawing.REFERENCE)

    # Effects of different covariates are in different units, so each has its own scale.
    scales = [pairs[rows[0]][0] if split == "term" else None for rows in parts.values()]
    _label_axes(figure, title, names[axis], sideways, scales)
    held = [key for key in keys if key not in (axis, split, *others) and keys[key][0] is not None]
    caption = [_setting(names[key], keys[key][0]) for key in held]
    if frame["estimate"].has_nulls():
        caption.append("gaps are not estimable")
    headings = [_setting(names[split], value) for (value,) in parts] if split else []
    _title_panels(figure, headings, ", ".join(caption), warning)
    if others:
        series.legend(figure, [names[key] or key for key in others], lines=numeric)
    figure.make_room()
    return figure.axes[0]


def _check_labels(count: int) -> None:
    if count > _MOST_LABELS:
        raise ModelError(
            f"The figure would name {count:,} series or values, and the limit is "
            f"{_MOST_LABELS:,}. Compute fewer margins, or pass a numeric setting as x=."
        )


def _axis_and_facet(
    keys: _Keys, varying: list[str], x: str | None, facet: str | bool | None, may_split: bool
) -> tuple[str, str | None]:
    """The column along the axis, and the one that has a panel for each value, if any."""
    sizes = {key: len(set(values)) for key, values in keys.items()}
    present = [key for key in keys if any(value is not None for value in keys[key])]
    if x is not None:
        check_choice("x", x, keys)
    if facet is not None and not isinstance(facet, bool):
        check_choice("facet", facet, present)
        if facet == x:
            raise ModelError(f"x= and facet= both name {x!r}. Give them different columns.")
        if sizes[facet] > _MOST_PANELS:
            raise ModelError(
                f"facet={facet!r} makes {sizes[facet]:,} panels, and the limit is {_MOST_PANELS}. "
                "Pass it as x=, or compute the margins at fewer values."
            )
    fallback = ["term", "outcome"] if "term" in present else ["outcome", "term"]
    axis = x or next(key for key in (*varying, *fallback) if key != facet)
    if isinstance(facet, str):
        return axis, facet
    others = [key for key in varying if key != axis]
    multiplied = len(others) > 1 and prod(sizes[key] for key in others) > _MOST_CROSSED_SERIES
    if facet or (facet is None and may_split and multiplied):
        # Groups are compared best within a panel, so they are the last to be split up.
        for key in ("term", "outcome", *reversed(others)):
            if key in others and sizes[key] <= _MOST_DEFAULT_PANELS:
                return axis, key
    return axis, None


def _rows_by(keys: _Keys, by: Sequence[str], rows: Sequence[int]) -> dict[Any, list[int]]:
    found: dict[Any, list[int]] = {}
    for row in rows:
        found.setdefault(tuple(keys[key][row] for key in by), []).append(row)
    return found


def _text(value: Any) -> str:
    """A setting is null where one of several grids does not set it."""
    return "as observed" if value is None else label(value)


def _setting(name: str, value: Any) -> str:
    return f"{name} = {_text(value)}" if name else _text(value)


@dataclass(frozen=True)
class _Series:
    """How each series looks in every panel: a colour by its first key, and a dash by the rest."""

    names: list[tuple[Any, ...]]
    hues: list[tuple[Any, ...]]
    dashes: list[tuple[Any, ...]]
    colors: list[Any]

    @classmethod
    def of(cls, keys: _Keys, by: list[str], ordered: bool) -> "_Series":
        names = list(_rows_by(keys, by, range(len(keys["term"]))))
        hues = list(dict.fromkeys(name[:1] for name in names))
        dashes = list(dict.fromkeys(name[1:] for name in names))
        return cls(
            names, hues, dashes, drawing.colors(len(hues), ordered and by[:1] == ["outcome"])
        )

    def _look(self, name: tuple[Any, ...]) -> tuple[str, dict[str, Any]]:
        """A series' dash, and its colour and marker."""
        hue = self.hues.index(name[:1])
        dash = self.dashes.index(name[1:])
        marker = drawing.MARKERS[(dash if len(self.dashes) > 1 else hue) % len(drawing.MARKERS)]
        return _DASHES[dash % len(_DASHES)], {"color": self.colors[hue], "marker": marker}

    def curve(self, ax: "Axes", name: tuple[Any, ...], where: Floats, figures: Floats) -> None:
        order = np.argsort(where, kind="stable")
        drawing.curve(ax, where[order], figures[order], *self._look(name))

    def points(
        self, ax: "Axes", name: tuple[Any, ...], where: Floats, figures: Floats, sideways: bool
    ) -> None:
        shift = drawing.dodge(self.names.index(name), len(self.names))
        drawing.points(ax, where + shift, figures, sideways, self._look(name)[1])

    def legend(self, figure: Panels, headings: list[str], lines: bool) -> None:
        """Each series, or if there are many, the colours and then the dashes."""
        line = drawing.import_plotting("matplotlib.lines").Line2D

        def handle(name: tuple[Any, ...], **changes: Any) -> Any:
            dash, style = self._look(name)
            return line([], [], linestyle=dash if lines else "", markersize=4.5, **style | changes)

        if len(headings) == 1 or len(self.names) <= _MOST_CROSSED_SERIES:
            texts = [", ".join(map(_text, name)) for name in self.names]
            figure.legend([handle(name) for name in self.names], texts, ", ".join(headings))
            return
        handles = [handle(hue + self.dashes[0]) for hue in self.hues]
        handles += [handle(self.hues[0] + dash, color="0.3") for dash in self.dashes]
        texts = [_text(value) for (value,) in self.hues]
        texts += [", ".join(map(_setting, headings[1:], dash)) for dash in self.dashes]
        figure.legend(handles, texts, headings[0])


def _label_axes(
    figure: Panels, quantity: str, axis: str, sideways: bool, scales: list[Any]
) -> None:
    """Labels under each panel and at the left. Panels alike in `scales` share their scale."""
    one_scale = len(set(scales)) == 1
    for number, panel in enumerate(figure.axes):
        leader = figure.axes[scales.index(scales[number])]
        if leader is not panel:
            (panel.sharex if sideways else panel.sharey)(leader)
            leader.autoscale(axis="x" if sideways else "y")
        panel.set_xlabel(drawing.literal(quantity if sideways else axis))
        if figure.is_left(number):
            panel.set_ylabel(drawing.literal(axis if sideways else quantity))
        elif sideways or one_scale:
            panel.tick_params(labelleft=False)


def _title_panels(figure: Panels, headings: list[str], caption: str, warning: str) -> None:
    if figure.own and len(headings) > 1:
        if caption or warning:
            figure.axes[0].figure.suptitle(drawing.titled(caption, warning), fontsize="medium")
        titles = [drawing.literal(heading) for heading in headings]
    else:
        # The title of the caller's figure is the caller's, so the first panel says it all.
        first = ", ".join(filter(None, [*headings[:1], caption]))
        titles = [drawing.titled(first, warning), *map(drawing.literal, headings[1:])]
    for panel, title in zip(figure.axes, titles, strict=True):
        panel.set_title(title, fontsize="medium")
