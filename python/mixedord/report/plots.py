"""Figures of a fit. Each function draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Callable, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

import numpy as np
import polars as pl

from mixedord.arrays import Codes, Floats
from mixedord.data.columns import label
from mixedord.errors import ModelError, check_choice, suggestion
from mixedord.extras import import_extra
from mixedord.inference.intervals import check_level, critical_value, slopes, tidy
from mixedord.report.coefficients import estimate_title
from mixedord.report.render import visible
from mixedord.results import Results
from mixedord.scoring.predict import predict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mixedord.training import Training

Kind = Literal["coefficients", "random_effects", "shares"]


class PlotOptions(TypedDict, total=False):
    ax: "Axes | None"
    exponentiate: bool
    level: float | None
    group: str | None
    term: str | None


_OPTIONS = {
    "coefficients": ("exponentiate", "level"),
    "random_effects": ("group", "term", "level"),
    "shares": (),
}
_MARKERS = "os^Dv<>PXh"
_DASHES = ("-", "--", ":", "-.")
_REFERENCE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}
_MOST_NAMED_GROUPS = 40
_BINS = 10


def plot(
    results: Results,
    training: Callable[[str], "Training"],
    kind: Kind = "coefficients",
    **options: Unpack[PlotOptions],
) -> "Axes":
    """`Fit.plot`. `training` gives the rows behind the fit, for the purpose that it is told."""
    check_choice("kind", kind, _OPTIONS)
    given: dict[str, Any] = dict(options)
    for name in given.keys() - {"ax", *_OPTIONS[kind]}:
        hint = suggestion(name, ("ax", *_OPTIONS[kind]))
        raise ModelError(f"The plot of {kind} has no option {name!r}. {hint}")
    if kind == "coefficients":
        return plot_coefficients(results, **given)
    if kind == "random_effects":
        return plot_random_effects(results, **given)
    if results.coding.outcome.kind == "interval":
        raise ModelError("An interval outcome has no shares to plot. Look at fit.residuals().")
    rows = training("The plot of shares")
    observed = rows.local.rows.categories
    assert observed is not None
    # Posterior means were fitted to these same rows, and would flatter the model.
    predicted = predict(results, rows.frame(), "pr", effects="marginal", new_levels="null")
    return plot_shares(
        results, observed, predicted.filter(rows.sample).to_numpy(), rows.weights, **given
    )


def plot_margins(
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
    keys = frame.columns[: frame.columns.index("estimate")]
    grid = [key for key in keys if key not in ("term", "level", "outcome")]
    columns = {key: frame[key].to_list() for key in keys if key != "level"}
    if "level" in keys:
        pairs = zip(columns["term"], frame["level"], strict=True)
        columns["term"] = [t if level is None else f"{t}[{level}]" for t, level in pairs]
    varying = [key for key in (*grid, "term", "outcome") if len(set(columns.get(key, ()))) > 1]
    if x is not None:
        check_choice("x", x, columns)
    effects = any(columns.get("term", ()))
    axis = x or next(iter(varying), "term" if effects else "outcome")
    others = sorted((key for key in varying if key != axis), key=lambda key: key != "outcome")
    series: dict[tuple[Any, ...], list[int]] = {}
    for row in range(frame.height):
        series.setdefault(tuple(columns[key][row] for key in others), []).append(row)

    places = columns.get(axis, [None] * frame.height)
    ticks = list(dict.fromkeys(places))
    numeric = axis in grid and frame[axis].dtype.is_numeric() and None not in ticks
    sideways = axis == "term"
    ax = _axes(ax, 1.6 + len(ticks) * (0.2 + 0.09 * len(series)) if sideways else None)
    figures = frame.select("estimate", "conf_low", "conf_high").to_numpy()
    hues = list(dict.fromkeys(name[:1] for name in series))
    dashes = list(dict.fromkeys(name[1:] for name in series))
    colors = _colors(len(hues), ordered and others[:1] == ["outcome"])
    handles = []
    for number, (name, rows) in enumerate(series.items()):
        hue, dash = hues.index(name[:1]), dashes.index(name[1:])
        style = {"color": colors[hue], "marker": _MARKERS[(dash if dashes[1:] else hue) % 10]}
        if numeric:
            rows = sorted(rows, key=places.__getitem__)
            where = np.array([places[row] for row in rows], dtype=float)
            handles.append(_curve(ax, where, figures[rows], _DASHES[dash % 4], style))
        else:
            where = np.array([ticks.index(places[row]) for row in rows], dtype=float)
            where += _dodge(number, len(series))
            handles.append(_points(ax, where, figures[rows], sideways, style))

    names = {"outcome": outcome, "term": ""}
    if not numeric:
        _categories(ax, ["" if tick is None else label(tick) for tick in ticks], sideways)
    elif len(ticks) <= 8:
        ax.set_xticks(ticks)
    if effects:
        (ax.axvline if sideways else ax.axhline)(0.0, **_REFERENCE)
    (ax.set_xlabel if sideways else ax.set_ylabel)(_text(title))
    (ax.set_ylabel if sideways else ax.set_xlabel)(_text(names.get(axis, axis)))
    held = [key for key in columns if key not in (axis, *others) and columns[key][0] is not None]
    said = [f"{names.get(k, k)} = {label(columns[k][0])}".removeprefix(" = ") for k in held]
    said += ["gaps are not estimable"] * bool(np.isnan(figures[:, 0]).any())
    ax.set_title(_text(", ".join(said)), fontsize="medium")
    if others:
        heading = ", ".join(names.get(key, key) or "term" for key in others)
        _legend(ax, handles, [", ".join(map(label, name)) for name in series], heading)
    return ax


def plot_coefficients(
    results: Results,
    *,
    exponentiate: bool = False,
    level: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The slopes and their intervals, with a series for each equation."""
    level = check_level(level, results.level)
    scale = np.array([p.role == "scale" for p in results.parameters], dtype=bool)
    constants = {c.name for c in results.coding.mean.columns if c.value is None and not c.cell}
    shown = (slopes(results) | (scale & (not exponentiate))) & np.array(
        [
            p.status not in ("omitted", "empty") and p.term not in constants
            for p in results.parameters
        ]
    )
    frame = tidy(results, exponentiate, level).filter(shown)
    if frame.is_empty():
        raise ModelError("The model has no slopes to plot. Add a covariate to the formula.")
    terms = frame["term"].unique(maintain_order=True).to_list()
    equations = frame.partition_by("equation", maintain_order=True)
    ax = _axes(ax, 1.4 + len(terms) * (0.25 + 0.1 * len(equations)))
    handles = []
    styles = zip(equations, _colors(len(equations), False), cycle(_MARKERS))
    for number, (part, color, marker) in enumerate(styles):
        where = np.array([terms.index(term) for term in part["term"]], dtype=float)
        figures = part.select("estimate", "conf_low", "conf_high").to_numpy()
        where += _dodge(number, len(equations))
        handles.append(_points(ax, where, figures, True, {"color": color, "marker": marker}))
    _categories(ax, terms, sideways=True)
    ax.axvline(float(exponentiate), **_REFERENCE)
    if exponentiate:
        ticker = import_extra("matplotlib.ticker", "plot", "Plotting")
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        if high / low < 100:
            ax.xaxis.set_major_locator(
                ticker.LogLocator(subs=(1, 2, 5)) if high / low > 8 else ticker.MaxNLocator(6)
            )
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.set_xlabel(f"{estimate_title(results, exponentiate)}, with {100 * level:.10g}% interval")
    outcome = results.coding.outcome
    base = "" if outcome.base is None else f", against {outcome.labels[outcome.base]}"
    ax.set_title(_text(outcome.name + base), fontsize="medium")
    if len(equations) > 1 or frame["equation"][0]:
        _legend(ax, handles, [part["equation"][0] or outcome.name for part in equations], "")
    return ax


def plot_random_effects(
    results: Results,
    *,
    group: str | None = None,
    term: str | None = None,
    level: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One level's posterior means of one effect, in rank order; by default the first of each."""
    level = check_level(level, results.level)
    levels = results.coding.levels
    if not results.effects:
        raise ModelError("The model has no random effects. Add a term such as (1 | group).")
    known = {each.keys[-1]: i for i, each in enumerate(levels) if each.keys}
    known |= {each.name: i for i, each in enumerate(levels)}
    if group is not None:
        check_choice("group", group, known)
    index = 0 if group is None else known[group]
    terms = [c.name for block in levels[index].blocks for c in block.equation.columns]
    if term is not None:
        check_choice("term", term, terms)
    effects, column = results.effects[index], 0 if term is None else terms.index(term)
    order = np.argsort(effects.means[:, column], kind="stable")
    means = effects.means[order, column]
    reach = critical_value(level) * effects.mean_errors[order, column]
    figures = np.column_stack([means, means - reach, means + reach])
    name, ranks = levels[index].name, np.arange(len(order), dtype=float)
    quantity = _text(f"{terms[column]} effect of {name}, with {100 * level:.10g}% interval")
    if len(order) <= _MOST_NAMED_GROUPS:
        ax = _axes(ax, 1.4 + 0.17 * len(order))
        _points(ax, ranks, figures[::-1], True, {"color": "C0", "marker": "o"})
        ids = [" / ".join(label(key[row]) for key in effects.keys) for row in order[::-1]]
        _categories(ax, ids, sideways=True)
        ax.axvline(0.0, **_REFERENCE)
        ax.set(xlabel=quantity, ylabel=_text(name))
    else:
        ax = _axes(ax)
        many = len(order) > 2000  # a vector file would hold every line
        ax.vlines(ranks + 1, *figures[:, 1:].T, color="#9ec4e0", linewidth=0.8, rasterized=many)
        ax.plot(ranks + 1, means, ".", color="C0", markersize=3, rasterized=many)
        ax.axhline(0.0, **(_REFERENCE | {"zorder": 3}))
        ax.set(xlabel=_text(f"Rank of {name}"), ylabel=quantity)
    return ax


def plot_shares(
    results: Results,
    observed: Codes,
    predicted: Floats,
    weights: Floats | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each outcome's observed against its predicted share, in tenths of the rows by prediction.

    `observed` indexes the outcomes, and `predicted` is (rows, outcomes).
    """
    outcome = results.coding.outcome
    weights = np.ones(len(observed)) if weights is None else weights
    ax = _axes(ax)
    colors = _colors(len(outcome.labels), outcome.kind == "ordered")
    handles = []
    for k, (color, marker) in enumerate(zip(colors, cycle(_MARKERS))):
        # Rows with one prediction share a bin, so that a model of factors shows its cells.
        values, which = np.unique(predicted[:, k], return_inverse=True)
        mass = np.bincount(which, weights)
        middle = (mass.cumsum() - mass / 2) / mass.sum()
        bins = which if len(values) <= _BINS else (middle * _BINS).astype(np.intp)[which]
        total = np.bincount(bins, weights)
        x, y = (
            np.bincount(bins, weights * share)[total > 0] / total[total > 0]
            for share in (predicted[:, k], observed == k)
        )
        handles += ax.plot(x, y, marker, color=color, markersize=5)
    top = min(1.05 * max(ax.dataLim.xmax, ax.dataLim.ymax), 1.02)
    ax.plot([0, top], [0, top], **_REFERENCE)
    ax.set(xlim=(-0.02 * top, top), ylim=(-0.02 * top, top))
    ax.set(xlabel="Predicted share", ylabel="Observed share")
    _legend(ax, handles, outcome.labels, outcome.name)
    return ax


def _axes(ax: "Axes | None", height: float | None = None) -> "Axes":
    kind: type[Axes] = import_extra("matplotlib.axes", "plot", "Plotting").Axes
    if ax is not None:
        if not isinstance(ax, kind):
            raise ModelError(f"ax= must be one matplotlib Axes, not {type(ax).__name__}.")
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    size = (7.0, 4.4 if height is None else min(max(height, 2.6), 30.0))
    made: Axes = pyplot.subplots(figsize=size, layout="constrained")[1]
    made.spines[["top", "right"]].set_visible(False)
    return made


def _text(text: str) -> str:
    """matplotlib would read text between two dollar signs as mathematics."""
    return visible(text).replace("$", r"\$")


def _colors(count: int, ordered: bool) -> list[Any]:
    """Ordered outcomes run from dark to light; anything else follows the style's own cycle."""
    if (not ordered or count < 3) and count <= 10:
        return [f"C{number}" for number in range(count)]
    palette = import_extra("matplotlib", "plot", "Plotting").colormaps["plasma"]
    return [palette(place) for place in np.linspace(0.0, 0.85, count)]


def _dodge(number: int, count: int) -> float:
    """A series' shift from its tick, so that intervals do not overlap."""
    return (number - (count - 1) / 2) * min(0.2, 0.75 / count)


def _points(ax: "Axes", where: Floats, figures: Floats, sideways: bool, style: Any) -> Any:
    """Estimates with interval lines. `figures` is (points, 3): estimate, low and high."""
    estimate, low, high = figures.T
    (ax.hlines if sideways else ax.vlines)(where, low, high, color=style["color"], linewidth=1.3)
    pair = (estimate, where) if sideways else (where, estimate)
    return ax.plot(*pair, linestyle="", markersize=4.5, **style)[0]


def _curve(ax: "Axes", where: Floats, figures: Floats, dash: str, style: Any) -> Any:
    estimate, low, high = figures.T
    if len(where) > 3:
        ax.fill_between(where, low, high, color=style["color"], alpha=0.15, linewidth=0)
    else:
        ax.vlines(where, low, high, color=style["color"], linewidth=1.3)
    every = -(-len(where) // 12)
    return ax.plot(where, estimate, linestyle=dash, markersize=4.5, markevery=every, **style)[0]


def _categories(ax: "Axes", names: Sequence[str], sideways: bool) -> None:
    texts = [_text(name) for name in names]
    if sideways:
        ax.set_yticks(range(len(texts)), texts)
        ax.set_ylim(len(texts) - 0.5, -0.5)
    else:
        crowded = len(texts) * max(map(len, texts)) > 60
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if crowded else {}
        ax.set_xticks(range(len(texts)), texts, **slant)
        ax.set_xlim(-0.5, len(texts) - 0.5)


def _legend(ax: "Axes", handles: list[Any], names: Sequence[str], heading: str) -> None:
    ax.legend(
        handles,
        [_text(name) for name in names],
        title=_text(heading),
        loc="upper left",
        bbox_to_anchor=(1.0, 1.0),
        frameon=False,
        ncols=-(-len(names) // 16),
    )
