import io
import itertools
import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

import mixedord as mo
import records
from mixedord import MixedordError, ModelError
from mixedord.postestimation.margins.plot import plot_frame
from mixedord.report.plots import (
    plot,
    plot_coefficients,
    plot_random_effects,
    plot_shares,
)
from mixedord.results import Effects


@pytest.fixture
def ax():
    return Figure().subplots()


def marks(ax):
    """Each series' points, without the reference lines."""
    return [line.get_xydata() for line in ax.lines if line.get_marker() != "None"]


def texts(items):
    return [item.get_text() for item in items]


def margins(terms=(None,), outcomes="abcdefg", **grid):
    keys = {"term": terms, "level": [None], "outcome": outcomes, **grid}
    frame = pl.DataFrame(list(itertools.product(*keys.values())), list(keys), orient="row")
    estimate = pl.int_range(pl.len()) / 100
    return frame.with_columns(
        estimate=estimate, conf_low=estimate - 0.02, conf_high=estimate + 0.03
    )


def test_margins_over_a_grid_are_a_curve_for_each_outcome(ax):
    assert plot_frame(margins(age=[70, 30, 50]), outcome="health", ax=ax) is ax
    assert len(marks(ax)) == 7
    np.testing.assert_allclose(marks(ax)[1], [(30, 0.04), (50, 0.05), (70, 0.03)])
    np.testing.assert_allclose(ax.collections[1].get_segments()[0], [(30, 0.02), (30, 0.07)])
    legend = ax.get_legend()
    assert (legend.get_title().get_text(), texts(legend.get_texts())) == ("health", [*"abcdefg"])
    assert ax.get_xlabel() == "age"


def test_margins_choose_their_axis(ax):
    frame = margins(outcomes=["poor"], age=[30, 50], sex=["f", "m"])
    plot_frame(frame, x="sex", ax=ax)
    assert texts(ax.get_xticklabels()) == ["f", "m"]
    assert texts(ax.get_legend().get_texts()) == ["30", "50"]
    assert ax.get_title() == "outcome = poor"
    with pytest.raises(ModelError, match="Did you mean 'age'"):
        plot_frame(frame, x="ag", ax=ax)


def test_effects_are_listed_by_term(ax):
    frame = margins(["age", "site"], "ab").with_columns(level=pl.Series([None, None, "2", "2"]))
    plot_frame(frame.with_columns(pl.col("estimate").replace(0.01, None)), ax=ax)
    assert texts(ax.get_yticklabels()) == ["age", "site[2]"]
    assert list(marks(ax)[0][:, 0]) == [0, 0.02]
    assert "not estimable" in ax.get_title()


def test_coefficients_by_equation(ax):
    plot_coefficients(records.insurance(), ax=ax)
    assert texts(ax.get_yticklabels()) == ["age", "male", "nonwhite", "site[2]", "site[3]"]
    assert texts(ax.get_legend().get_texts()) == ["Prepaid", "Uninsure"]
    np.testing.assert_allclose(
        ax.collections[0].get_segments()[1][:, 0], [0.1406841, 0.8142515], 1e-6
    )


def test_odds_ratios_are_on_a_log_axis(ax):
    plot_coefficients(records.two_level(), exponentiate=True, level=0.9, ax=ax)
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Odds ratio, with 90% interval")
    assert marks(ax)[0][0, 0] == pytest.approx(np.exp(0.4032892))


def with_effects(count):
    means = np.cos(np.arange(count))[:, None]
    effects = Effects((tuple(range(100, 100 + count)),), means, means * 0 + 0.5, means, means)
    return replace(records.two_level(), effects=(effects,))


def test_random_effects_are_ranked_and_named(ax):
    plot_random_effects(with_effects(4), ax=ax)
    assert texts(ax.get_yticklabels()) == ["100", "101", "102", "103"]
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], [0.02, 1.98], 1e-3)
    ax.clear()
    plot_random_effects(with_effects(90), group="school", term="Intercept", ax=ax)
    np.testing.assert_allclose(marks(ax)[0][:, 1], np.sort(np.cos(np.arange(90))))
    with pytest.raises(ModelError, match="Intercept"):
        plot_random_effects(with_effects(4), term="x", ax=ax)
    with pytest.raises(ModelError, match="no random effects"):
        plot_random_effects(records.health(), ax=ax)


def test_shares_are_weighted_within_cells(ax):
    predicted = np.repeat([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]], 2, axis=0)
    weights = np.array([1.0, 3.0, 2.0, 2.0])
    plot_shares(records.insurance(), np.array([0, 2, 0, 1]), predicted, weights, ax=ax)
    np.testing.assert_allclose(marks(ax)[0], [(0.2, 0.25), (0.6, 0.5)])
    np.testing.assert_allclose(marks(ax)[1], [(0.3, 0.25)])


def test_dollar_signs_are_not_mathematics(ax):
    plot_coefficients(records.health(yes=r"$5 \to^ $10"), ax=ax)
    ax.figure.savefig(io.BytesIO(), format="svg")
    assert r"exercise[\$5 \to^ \$10]" in texts(ax.get_yticklabels())


def test_a_missing_matplotlib_and_wrong_axes_are_named(monkeypatch):
    with pytest.raises(ModelError, match="not Figure"):
        plot_coefficients(records.health(), ax=Figure())
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(MixedordError, match=r"mixedord\[plot\]"):
        plot_coefficients(records.health())


def test_a_right_model_has_its_shares_on_the_diagonal(ax):
    data = mo.datasets.students(8000).with_columns(pl.col("hours").replace(3.0, None))
    fit = mo.meologit("grade ~ pretest + hours + (1 | school)", data)
    plot(fit._results, fit._training, "shares", ax=ax)
    points = np.vstack(marks(ax))
    assert points.shape == (50, 2) and np.ptp(points[:, 0]) > 0.3
    assert np.abs(points[:, 0] - points[:, 1]).max() < 0.06
    for kind in ("coefficients", "random_effects"):
        ax.clear()
        plot(fit._results, None, kind, level=0.9, ax=ax)
        assert "90%" in ax.get_xlabel() + ax.get_ylabel()


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("coefs", {}, "'coefficients'"),
        ("coefficients", {"group": "farm"}, "no option 'group'"),
        ("shares", {}, "interval outcome"),
    ],
)
def test_plots_that_do_not_apply(kind, options, message):
    with pytest.raises(ModelError, match=message):
        plot(records.mastitis(), None, kind, **options)
