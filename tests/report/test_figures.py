"""Whole figures of real fits: their panels, their room and their residuals."""

import warnings

import matplotlib
import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot
from scipy import stats

import mixedord as mo

LIKERT = ["Strongly agree", "Somewhat agree", "Neither", "Somewhat disagree", "Strongly disagree"]
GROUPS = ["White", "Black", "Hispanic", "Asian"]


def survey(labels=LIKERT):
    random = np.random.default_rng(0)
    data = {
        "y": random.choice(labels, 600),
        "race": random.choice(GROUPS, 600),
        "age": random.uniform(18, 85, 600),
    }
    return mo.ologit("y ~ age + race", data, order=labels)


FIT = survey()
GRID = {"age": range(20, 81, 10), "race": GROUPS}
MARGINS = FIT.margins(at=GRID)


@pytest.fixture(autouse=True)
def closed_figures():
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


def marks(ax):
    return [line.get_xydata() for line in ax.lines if line.get_marker() != "None"]


def texts(items):
    return [item.get_text() for item in items]


def check_room(ax, inches):
    """The data have that width, ticks do not touch, and the legend is whole and hides nothing."""
    figure = ax.figure
    figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert legend.x1 <= figure.bbox.x1 and legend.y0 >= 0
    assert legend.x1 / figure.dpi <= figure.get_tightbbox().x1 + 1e-9  # as a notebook crops it
    for panel in figure.axes:
        assert panel.bbox.width / figure.dpi > inches
        assert not legend.overlaps(panel.bbox)
        ticks = [tick.get_window_extent() for tick in panel.get_xticklabels()]
        assert all(tick.count_overlaps(ticks) == 1 for tick in ticks)


def test_series_that_multiply_get_a_panel_for_each_outcome():
    ax = MARGINS.plot()
    panels = ax.figure.axes
    assert ax is panels[0] and (ax.get_xlabel(), ax.get_ylabel()) == ("age", "Probability")
    assert [panel.get_title() for panel in panels] == [f"y = {label}" for label in LIKERT]
    assert texts(ax.get_legend().get_texts()) == GROUPS
    for panel, label in zip(panels, LIKERT, strict=True):
        for points, group in zip(marks(panel), GROUPS, strict=True):
            expected = MARGINS.tidy().filter(outcome=label, race=group)
            np.testing.assert_array_equal(points, expected.select("age", "estimate"))
        low, high = panel.get_ylim()
        assert low < MARGINS.tidy()["conf_low"].min() and MARGINS.tidy()["conf_high"].max() < high
    check_room(ax, 2.5)


@pytest.mark.parametrize(
    ("outcomes", "groups", "facet", "panels"),
    [(2, 2, None, 1), (3, 2, None, 3), (5, 1, None, 1), (2, 2, True, 2), (5, 4, "race", 4)],
)
def test_the_number_of_panels(outcomes, groups, facet, panels):
    margins = FIT.margins(at=GRID | {"race": GROUPS[:groups]}, outcome=LIKERT[:outcomes])
    axes = margins.plot(facet=facet).figure.axes
    assert len(axes) == panels
    assert sum(len(marks(ax)) for ax in axes) == outcomes * groups


def test_one_panel_keeps_its_width_beside_a_legend_of_long_labels():
    labels = [f"{label}, as far as I am able to tell from what I have heard" for label in LIKERT]
    ax = survey(labels).margins(at=GRID).plot(facet=False)
    assert len(marks(ax)) == 20 and len(ax.get_legend().get_texts()) == 5 + 4
    check_room(ax, 4.3)
    check_room(survey(labels).plot("shares"), 4.3)


def test_a_few_series_are_each_in_the_legend():
    ax = FIT.margins(at=GRID | {"race": GROUPS[:2]}, outcome=LIKERT[2:4]).plot()
    assert ax.get_legend().get_title().get_text() == "y, race"
    assert texts(ax.get_legend().get_texts())[:2] == ["Neither, White", "Neither, Black"]


def test_uneven_values_do_not_crowd_the_axis():
    check_room(FIT.margins(at={"age": [20, 20.5, 21, 80]}).plot(), 4.3)


def test_given_axes_are_divided_only_when_asked():
    figure, (left, right) = pyplot.subplots(1, 2)
    size = figure.get_size_inches().tolist()
    assert MARGINS.plot(ax=left) is left and len(marks(left)) == 20 and len(figure.axes) == 2
    place = right.get_position().padded(1e-9)
    assert MARGINS.plot(ax=right, facet="race") is right and len(figure.axes) == 5
    assert all(place.contains(*ax.get_position().p1) for ax in figure.axes[1:])
    assert figure.get_size_inches().tolist() == size
    with pytest.raises(mo.ModelError, match="not a subplot"):
        MARGINS.plot(ax=figure.add_axes((0, 0, 1, 1)), facet="race")


def test_only_effects_of_one_covariate_share_a_scale():
    margins = FIT.margins(dydx=["age", "race"], at={"age": [30, 60]})
    age, *races = margins.plot().figure.axes
    assert age.get_title() == "age" and len(races) == 3
    assert len({ax.get_ylim() for ax in races}) == 1
    assert np.ptp(age.get_ylim()) < np.ptp(races[0].get_ylim()) / 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"facet": "rac"}, "Did you mean 'race'"),
        ({"facet": "term"}, "not known"),
        ({"facet": "race", "x": "race"}, "different columns"),
        ({"facet": "age"}, "37 panels, and the limit is 36"),
    ],
)
def test_bad_facets(options, message):
    with pytest.raises(mo.ModelError, match=message):
        FIT.margins(at=GRID | {"age": range(37)}, outcome="Neither").plot(**options)


@pytest.mark.parametrize(
    ("groups", "inches", "named"),
    [(100, None, True), (101, None, False), (40, 4.8, True), (60, 4.8, False), (60, 12, True)],
)
def test_groups_are_named_when_they_fit(groups, inches, named):
    data = mo.datasets.students(1000).sort("school")
    data = data.with_columns(site=pl.format("site {}", pl.int_range(1000) * groups // 1000))
    fit = mo.meologit("grade ~ pretest + (1 | site)", data)
    ax = fit.plot("random_effects", ax=inches and pyplot.subplots(figsize=(6, inches))[1])
    ax.figure.draw_without_rendering()
    labels = ax.get_yticklabels()
    assert (set(texts(labels)) == set(data["site"])) == named
    middles = [label.get_window_extent().y0 * 72 / ax.figure.dpi for label in labels]
    assert np.abs(np.diff(middles)).min() >= labels[0].get_fontsize()


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (mo.meologit, "grade ~ hours + (1 | school)"),
        (mo.intreg, "censored(pretest, upper=1) ~ hours"),
        (mo.mprobit, "program ~ hours"),
    ],
)
def test_the_plot_of_residuals_holds_the_residuals(model, formula):
    data = mo.datasets.students(500)
    data = data.with_columns(hours=pl.when(pl.int_range(500) > 9).then("hours"))
    fit = model(formula, data)
    left = fit.plot("residuals", seed=3)
    residuals = fit.residuals(seed=3).drop_nulls().to_numpy()
    normal = stats.norm.ppf((np.arange(490) + 0.5) / 490)
    np.testing.assert_allclose(marks(left)[0], np.c_[normal, np.sort(residuals)])
    points = marks(left.figure.axes[1])[0]
    np.testing.assert_array_equal(points[:, 1], residuals)
    if model is mo.mprobit:
        expected = fit.predict(data[10:]).to_numpy() @ [1, 2, 3]
    else:
        expected = fit.predict(data[10:], "xb").to_series()
    np.testing.assert_allclose(points[:, 0], expected)


def test_the_residuals_show_a_spread_that_the_model_lacks():
    random = np.random.default_rng(1)
    x = random.uniform(-1, 1, 30_000)
    data = {"x": x, "y": x + np.exp(x) * random.normal(size=len(x))}
    for het, least, most in ((None, 4, 9), ("x", 0.93, 1.07)):
        fit = mo.intreg("y ~ x", data, het=het)
        left, right = fit.plot("residuals").figure.axes
        points, means, _, upper = marks(right)
        spread = (upper - means)[:, 1]
        assert least < spread[-1] / spread[0] < most
        assert len(points) == 5000 and right.get_title() == "5,000 of 30,000 rows drawn"
        assert marks(left)[0][-1, 1] == fit.residuals().max()


def test_frequency_weights_count_in_the_plot_of_residuals():
    data = pl.DataFrame({"y": [0.0, 1, 2, 7], "n": [1, 3, 5, 1]})
    ax = mo.intreg("y ~ 1", data, weights=mo.fweight("n")).plot("residuals")
    np.testing.assert_allclose(marks(ax)[0][:, 0], stats.norm.ppf([0.05, 0.25, 0.65, 0.95]))
    np.testing.assert_allclose(marks(ax.figure.axes[1])[3], [(2, 1)], atol=1e-6)


def test_a_figure_warns_of_a_fit_without_a_maximum():
    data = mo.datasets.students(300).with_columns(top=pl.col("grade") == "A")
    with warnings.catch_warnings(action="ignore", category=mo.MixedordWarning):
        fit = mo.ologit("grade ~ pretest + top", data)
        margins = fit.margins(at={"pretest": [0, 1]})
    for ax in (*map(fit.plot, ("coefficients", "shares", "residuals")), margins.plot()):
        assert ax.get_title().startswith("Warning: the fit has no maximum")
    assert "no maximum" in margins.plot(facet="outcome").figure.get_suptitle()


def test_levels_get_a_curve_each_and_contrasts_a_line_each():
    ax = FIT.margins(levels="race", at={"age": [20, 50, 80]}, statistic="mean").plot()
    assert ax.get_xlabel() == "age" and len(marks(ax)) == 4
    ratios = FIT.margins(levels="race", outcome="Neither").contrast(ratio=True)
    ax = ratios.plot()
    assert texts(ax.get_yticklabels()) == ratios.tidy()["contrast"].to_list()
    np.testing.assert_array_equal(marks(ax)[0][:, 0], ratios.tidy()["estimate"])
    assert list(ax.lines[-1].get_xdata()) == [1, 1]


def test_long_names_under_a_panel_are_wrapped_and_long_words_slanted():
    def ticks(names):
        items = pl.Series(names).gather(np.arange(600) % 3)
        data = mo.datasets.students(600).with_columns(item=items)
        ax = mo.ologit("grade ~ item + female", data).margins(levels=["item", "female"]).plot()
        return ax, ax.get_xticklabels()

    ax, labels = ticks(["Get angry easily", "Often feel blue", "Panic easily"])
    assert texts(labels) == ["Get angry\neasily", "Often feel\nblue", "Panic\neasily"]
    assert labels[0].get_rotation() == 0
    check_room(ax, 2.5)
    assert ticks(["Conscientiousness", "Extraversion", "Openness"])[1][0].get_rotation() == 30


def test_the_effects_of_an_unordered_outcome_name_its_base():
    data = mo.datasets.students(300)
    with warnings.catch_warnings(action="ignore", category=mo.MixedordWarning):
        fit = mo.mlogit("female ~ pretest + (1 | school)", data, base=True)
    assert fit.plot("random_effects").get_title().endswith("female, against True")


def test_too_many_names_are_refused_before_a_figure_is_made():
    pairs = FIT.margins(at={"age": range(101)}, outcome="Neither").contrast()
    with pytest.raises(mo.ModelError, match="5,050 series or values, and the limit is 5,000"):
        pairs.plot()
    assert not pyplot.get_fignums()
