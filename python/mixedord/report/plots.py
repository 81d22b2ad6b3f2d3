"""Figures of a fit. Each function draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Callable, Iterable
from itertools import cycle
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mixedord.arrays import Codes, Floats
from mixedord.data.columns import label
from mixedord.design.info import Outcome
from mixedord.errors import ModelError, check_choice
from mixedord.families import family_of
from mixedord.inference import check_level, critical_value
from mixedord.options.checks import check_names
from mixedord.postestimation.columns import caution
from mixedord.postestimation.intervals import slopes, tidy
from mixedord.postestimation.simulation import residuals
from mixedord.predict.batch import predict
from mixedord.rendering import drawing
from mixedord.rendering.panels import Panels
from mixedord.report.coefficients import estimate_title
from mixedord.report.residual_plot import plot_residuals
from mixedord.results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mixedord.estimation.training import Training

Kind = Literal["coefficients", "random_effects", "shares", "residuals"]

_OPTIONS = {
    "coefficients": ("exponentiate", "level"),
    "random_effects": ("group", "term", "level"),
    "shares": (),
    "residuals": ("seed",),
}
# Groups are named if each has a line of this many points, at which a new figure of 100 is
# 15 inches high. The first few are named in any axes, in type as small as it takes.
_NAME_POINTS = 10.0
_MOST_NAMED_GROUPS = 100
_ALWAYS_NAMED_GROUPS = 40
_MOST_VECTOR_GROUPS = 2000  # more are rasterized, since a vector file would hold every line
_BINS = 10


def check_options(kind: str, names: Iterable[str]) -> None:
    check_choice("kind", kind, _OPTIONS)
    check_names(f"The plot of {kind}", names, ("ax", *_OPTIONS[kind]))


def plot(
    results: Results,
    training: Callable[[str], "Training"],
    kind: Kind = "coefficients",
    **options: Any,
) -> "Axes":
    """`Fit.plot`. `training` gives the rows behind the fit, for the purpose that it is told."""
    check_options(kind, options)
    if kind == "coefficients":
        ax = plot_coefficients(results, **options)
    elif kind == "random_effects":
        ax = plot_random_effects(results, **options)
    elif kind == "shares":
        ax = _shares(results, training, **options)
    else:
        ax = _residuals(results, training("The plot of residuals"), **options)
    if warning := caution(results):
        title = "\n".join(filter(None, [warning, ax.get_title()]))
        ax.set_title(title, fontsize="medium", wrap=True)
    Panels([ax], 1, own=options.get("ax") is None and kind != "residuals").make_room()
    return ax


def _residuals(
    results: Results, rows: "Training", seed: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    frame = rows.frame()
    values = residuals(results, frame, rows.sample, seed).filter(rows.sample)
    # The residuals still hold the groups' effects, and would rise with a prediction that did too.
    predicted = predict(results, frame, "xb", new_levels="null").filter(rows.sample)
    title = "Linear prediction, fixed part"
    predictions = predicted.to_series().to_numpy()
    if predicted.width > 1:
        # Each category has a predictor. The residuals take the categories in their listed order.
        title = "Expected position of the category"
        shares = predict(results, frame, "pr", effects="marginal", new_levels="null")
        predictions = shares.filter(rows.sample).to_numpy() @ np.arange(1, shares.width + 1)
    return plot_residuals(values.to_numpy(), predictions, rows.weights, title, ax)


def _shares(
    results: Results, training: Callable[[str], "Training"], ax: "Axes | None" = None
) -> "Axes":
    if not results.design.outcome.levels:
        raise ModelError("An interval outcome has no shares to plot. Use fit.plot('residuals').")
    if results.design.outcome.has_ranges:
        raise ModelError(
            "Ranges of categories do not show each category's share. Use fit.plot('residuals')."
        )
    rows = training("The plot of shares")
    observed = rows.local.rows.categories
    assert observed is not None
    # Posterior means were fitted to these same rows, and would flatter the model.
    predicted = predict(results, rows.frame(), "pr", effects="marginal", new_levels="null")
    return plot_shares(
        results, observed, predicted.filter(rows.sample).to_numpy(), rows.weights, ax=ax
    )


def plot_coefficients(
    results: Results,
    *,
    exponentiate: bool = False,
    level: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The slopes and their intervals, with a series for each equation."""
    level = check_level(level, results.level)
    constants = {c.name for c in results.design.mean.columns if c.value is None and not c.cell}
    shown = [
        (is_slope or (p.role == "scale" and not exponentiate))
        and p.status not in ("omitted", "empty")
        and p.term not in constants
        for p, is_slope in zip(results.parameters, slopes(results), strict=True)
    ]
    frame = tidy(results, exponentiate, level).filter(np.array(shown, dtype=bool))
    if frame.is_empty():
        raise ModelError("The model has no slopes to plot. Add a covariate to the formula.")
    terms = frame["term"].unique(maintain_order=True).to_list()
    equations = frame.partition_by("equation", maintain_order=True)
    ax = drawing.axes(ax, 1.4 + len(terms) * (0.25 + 0.1 * len(equations)))
    handles = []
    styles = zip(equations, drawing.colors(len(equations), False), cycle(drawing.MARKERS))
    for number, (part, color, marker) in enumerate(styles):
        where = np.array([terms.index(term) for term in part["term"]], dtype=float)
        figures = part.select("estimate", "conf_low", "conf_high").to_numpy()
        where += drawing.dodge(number, len(equations))
        handles.append(drawing.points(ax, where, figures, True, {"color": color, "marker": marker}))
    drawing.categories(ax, terms, sideways=True)
    ax.axvline(float(exponentiate), **drawing.REFERENCE)
    if exponentiate:
        ticker = drawing.import_plotting("matplotlib.ticker")
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        if high / low < 100:
            ax.xaxis.set_major_locator(
                ticker.LogLocator(subs=(1, 2, 5)) if high / low > 8 else ticker.MaxNLocator(6)
            )
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.set_xlabel(f"{estimate_title(results, exponentiate)}, with {100 * level:.10g}% interval")
    outcome = results.design.outcome
    ax.set_title(_outcome_title(outcome), fontsize="medium")
    if len(equations) > 1 or frame["equation"][0]:
        drawing.legend(ax, handles, [part["equation"][0] or outcome.name for part in equations], "")
    return ax


def _outcome_title(outcome: Outcome) -> str:
    base = "" if outcome.base is None else f", against {outcome.labels[outcome.base]}"
    return drawing.literal(outcome.name + base)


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
    levels = results.design.levels
    if not results.effects:
        raise ModelError("The model has no random effects. Add a term such as (1 | group).")
    known = {each.keys[-1]: i for i, each in enumerate(levels) if each.keys}
    known |= {each.name: i for i, each in enumerate(levels)}
    index = 0
    if group is not None:
        check_choice("group", group, known)
        index = known[group]
    terms = [column.name for column in levels[index].columns]
    column = 0
    if term is not None:
        check_choice("term", term, terms)
        column = terms.index(term)
    effects = results.effects[index]
    order = np.argsort(effects.means[:, column], kind="stable")
    means = effects.means[order, column]
    half_width = critical_value(level) * effects.mean_errors[order, column]
    figures = np.column_stack([means, means - half_width, means + half_width])
    name = levels[index].name
    ranks = np.arange(len(order), dtype=float)
    quantity = drawing.literal(
        f"{terms[column]} effect of {name}, with {100 * level:.10g}% interval"
    )
    if ax is None:
        named = len(order) <= _MOST_NAMED_GROUPS
        line = 12.0 if len(order) <= _ALWAYS_NAMED_GROUPS else _NAME_POINTS
        ax = drawing.axes(None, 1.4 + line / 72 * len(order) if named else None)
    else:
        ax = drawing.axes(ax)
        line = 72 * ax.get_window_extent().height / ax.figure.dpi / len(order)
        named = len(order) <= _ALWAYS_NAMED_GROUPS or line >= _NAME_POINTS
    if named:
        drawing.points(ax, ranks, figures[::-1], True, {"color": "C0", "marker": "o"})
        ids = [" / ".join(label(key[row]) for key in effects.keys) for row in order[::-1]]
        drawing.categories(ax, ids, sideways=True)
        usual = float(ax.get_yticklabels()[0].get_fontsize())
        ax.tick_params(axis="y", labelsize=min(usual, 0.85 * line))
        ax.axvline(0.0, **drawing.REFERENCE)
        ax.set(xlabel=quantity, ylabel=drawing.literal(name))
    else:
        many = len(order) > _MOST_VECTOR_GROUPS
        ax.vlines(ranks + 1, *figures[:, 1:].T, color="#9ec4e0", linewidth=0.8, rasterized=many)
        ax.plot(ranks + 1, means, ".", color="C0", markersize=3, rasterized=many)
        ax.axhline(0.0, **(drawing.REFERENCE | {"zorder": 3}))
        ax.set(xlabel=drawing.literal(f"Rank of {name}"), ylabel=quantity)
    if results.design.outcome.base is not None:
        ax.set_title(_outcome_title(results.design.outcome), fontsize="medium")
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
    outcome = results.design.outcome
    weights = np.ones(len(observed)) if weights is None else weights
    ax = drawing.axes(ax)
    colors = drawing.colors(len(outcome.labels), family_of(results.design).has_cutpoints)
    handles = []
    for k, (color, marker) in enumerate(zip(colors, cycle(drawing.MARKERS))):
        bins = drawing.equal_bins(predicted[:, k], weights, _BINS)
        total = np.bincount(bins, weights)
        x, y = (
            np.bincount(bins, weights * share)[total > 0] / total[total > 0]
            for share in (predicted[:, k], observed == k)
        )
        handles += ax.plot(x, y, marker, color=color, markersize=5)
    top = min(1.05 * max(ax.dataLim.xmax, ax.dataLim.ymax), 1.02)
    ax.plot([0, top], [0, top], **drawing.REFERENCE)
    ax.set(xlim=(-0.02 * top, top), ylim=(-0.02 * top, top))
    ax.set(xlabel="Predicted share", ylabel="Observed share")
    drawing.legend(ax, handles, outcome.labels, outcome.name)
    return ax
