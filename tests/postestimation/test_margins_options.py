"""Levels, several grids, balance, elasticities and unconditional errors, by slower routes."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mixedord as mo
import surveys
from invented import Reference, delta_errors, invent, sample_frame

STUDENTS = mo.datasets.students(500).with_columns(
    weight=1 + pl.int_range(pl.len()) % 3, district=pl.col("school") % 7, half=pl.col("school") % 2
)
FORMULA = "grade ~ pretest * program + female + hours"


@pytest.fixture(scope="module")
def fit():
    return mo.ologit(FORMULA, STUDENTS)


def numbers(margins):
    return margins.tidy()["estimate", "std_error"].to_numpy()


def test_levels_are_a_grid(fit):
    grid = {"program": ["standard", "tutoring", "online"], "female": [False, True], "hours": 3}
    found = fit.margins("pretest", levels=["program", "female"], at={"hours": 3})
    assert found.tidy().equals(fit.margins("pretest", at=grid).tidy())


@pytest.mark.parametrize("atmeans", [False, True])
def test_several_grids(fit, atmeans):
    grids = [{"pretest": [0, 1.5]}, {"program": "online", "hours": 2}, {}]
    options = {"outcome": "A", "atmeans": atmeans}
    found = fit.margins(at=grids, **options)
    assert_allclose(
        numbers(found), np.vstack([numbers(fit.margins(at=x, **options)) for x in grids])
    )
    assert found.tidy()["pretest"].to_list() == [0, 1.5, None, None]
    assert found.tidy()["program"].to_list() == [None, None, "online", None]
    policy = fit.margins(at=[{}, {"program": "online"}], **options).contrast()
    assert policy.tidy()["contrast"].item() == "online - observed"


@pytest.mark.parametrize("options", [{"outcome": "A"}, {"statistic": "xb"}, {"statistic": "mean"}])
@pytest.mark.parametrize("dydx", [None, "pretest", "female"])
def test_balance_is_an_average_over_every_cell(fit, dydx, options):
    cells = STUDENTS["program", "female"].unique()
    everyone = STUDENTS.drop("program", "female").join(cells, how="cross")
    wanted = fit.margins(dydx, data=everyone, **options)
    assert_allclose(
        numbers(fit.margins(dydx, balanced=True, **options)), numbers(wanted), rtol=1e-6
    )
    at_means = fit.margins(dydx, balanced=True, atmeans=True, **options)
    means = {name: STUDENTS[name].mean() for name in ("pretest", "hours")}
    wanted = fit.margins(dydx, at=means, data=everyone, **options)
    assert_allclose(numbers(at_means), numbers(wanted), rtol=1e-6)


def test_the_groups_of_over_are_not_balanced(fit):
    found = fit.margins(over="female", balanced=True, outcome="A")
    girls = STUDENTS.filter("female")
    wanted = fit.margins(at={"female": True}, balanced=True, outcome="A", data=girls)
    assert_allclose(numbers(found)[1:], numbers(wanted))


def test_a_loaded_model_needs_no_rows_where_all_is_set(fit):
    loaded = pickle.loads(pickle.dumps(fit))
    options = {"at": {"pretest": 0, "hours": 4}, "balanced": True, "statistic": "mean"}
    for more in ({"levels": "program"}, {"dydx": "*"}):
        found = loaded.margins(**options, **more)
        assert_allclose(numbers(found), numbers(fit.margins(**options, **more)))
        assert found.nobs == 0
    with pytest.raises(mo.ModelError, match="training rows of 'hours'"):
        loaded.margins(at={"pretest": 0}, balanced=True)
    with pytest.raises(mo.ModelError, match="training rows of 'school'"):
        loaded.margins(over="school", **options)


@pytest.mark.parametrize("elasticity", ["eyex", "dyex", "eydx"])
def test_elasticities_of_a_mixed_model(elasticity):
    data = sample_frame()
    results = invent("y ~ x * text + (1 + x | school)", data, link="logit", het="x")
    rows = data[:20]

    def wanted(params, step=1e-3):
        def at(k):
            x = pl.col("x") + k * step if elasticity == "eydx" else pl.col("x") * np.exp(k * step)
            found = Reference(results, rows.with_columns(x), "marginal").pr(params)
            return (found if elasticity == "dyex" else np.log(found)).mean(axis=0)

        return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)

    found = numbers(mo.Fit(results).margins("x", elasticity=elasticity, data=rows))
    assert_allclose(found[:, 0], wanted(results.estimates), rtol=1e-7, atol=1e-10)
    assert_allclose(found[:, 1], delta_errors(wanted, results), rtol=1e-5)


def test_the_elasticity_of_a_power_law():
    fit = mo.intreg("log10(hours) ~ log10(weight) + female", STUDENTS.filter(pl.col("hours") > 0))
    slopes = [[fit.params[x], fit.std_errors[x]] for x in ("log10(weight)", "female[True]")]
    found = fit.margins("*", elasticity="eyex", original=True)
    assert_allclose(numbers(found), slopes[:1], rtol=1e-5)
    assert "leaves out 'female'" in found.notes[0]
    found = fit.margins("female", elasticity="eydx", original=True)
    assert_allclose(numbers(found), np.log(10) * np.array(slopes[1:]))


def test_an_elasticity_needs_a_positive_statistic(fit):
    with pytest.warns(mo.MixedordWarning, match="positive in every row"):
        table = fit.margins("hours", elasticity="eyex", statistic="xb").tidy()
    assert table["estimate"].item() is None


DESIGNS = {
    "robust": {"vce": "robust"},
    "frequencies": {"vce": "robust", "weights": mo.fweight("weight")},
    "sampling weights": {"weights": mo.pweight("weight")},
    "clusters": {"vce": mo.cluster("district"), "weights": mo.pweight("weight")},
    "survey": {"survey": mo.Survey(psu="school", strata="half", weight="weight")},
    "subpopulation": {"survey": mo.Survey(psu="school", weight="weight", subpop="female")},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_the_unconditional_error_of_a_mean_is_that_of_the_sample_mean(design):
    """The mean of a regression's predictions is the outcome's mean, whatever its covariates."""
    options = DESIGNS[design]
    found = mo.intreg("hours ~ pretest + program", STUDENTS, **options).margins(vce="unconditional")
    wanted = mo.intreg("hours ~ 1", STUDENTS, **options).tidy()[0]
    names = ["estimate", "std_error", "conf_low"]
    assert_allclose(found.tidy()[names], wanted[names], rtol=1e-6, equal_nan=False)


def test_unconditional_errors_leave_out_rows_with_no_group():
    """With a mean for each group, the margins are the groups' sample means."""
    rows = STUDENTS.with_columns(known=pl.when(pl.col("program") != "tutoring").then("program"))
    fit = mo.intreg("hours ~ program * pretest", rows, vce=mo.cluster("school"))
    found = fit.margins(over="known", vce="unconditional").contrast()
    wanted = mo.intreg("hours ~ program", rows, vce=mo.cluster("school")).lincom("program[online]")
    assert_allclose(numbers(found), wanted["estimate", "std_error"], rtol=1e-6)


def test_unconditional_errors_of_a_mixed_model_against_the_jackknife():
    students = mo.datasets.students(600).with_columns(pl.col("pretest") + pl.col("school") % 3)
    formula = "grade ~ pretest + (1 | school)"

    def mean(fit, vce="delta"):
        return numbers(fit.margins(statistic="mean", vce=vce))[0]

    schools = students["school"].unique()
    left = [mean(mo.meoprobit(formula, students.filter(pl.col("school") != x)))[0] for x in schools]
    jackknife = np.sqrt((len(schools) - 1) * np.var(left))
    fit = mo.meoprobit(formula, students, vce="robust")
    assert mean(fit, "unconditional")[1] == pytest.approx(jackknife, rel=0.05)
    assert mean(fit)[1] != pytest.approx(jackknife, rel=0.2)


@pytest.mark.parametrize(
    ("design", "errors"),
    [
        ({}, [0.04191087622, 0.03043435163, 0.03725270175]),
        ({"subpop": "part"}, [0.05539456000, 0.04761053750, 0.05331876446]),
    ],
)
def test_unconditional_errors_of_a_survey_agree_with_r(design, errors):
    """survey 4.1: svyby(~passed, ~program, d, svymean), where d is svydesign(~school, strata =
    ~stratum, weights = ~weight, fpc = ~schools), or its subset(part == 1)."""
    survey = mo.Survey(psu="school", strata="stratum", weight="weight", fpc="schools", **design)
    fit = mo.ologit("passed ~ pretest + hours + program", surveys.sample(), survey=survey)
    found = fit.margins(over="program", outcome=1, vce="unconditional")
    assert_allclose(found.tidy()["std_error"], errors, rtol=1e-7)


def test_sampled_groups_have_few_degrees_of_freedom():
    """A mean of eight groups has t on 7, where their covariate explains nearly all."""
    rng = np.random.default_rng(0)
    g = np.arange(80) % 8
    x, u = rng.normal(size=(2, 8))[:, g]
    data = pl.DataFrame({"g": g, "x": x, "y": 100 * x + u + rng.normal(size=80)})
    fit = mo.meintreg("y ~ x + (1 | g)", data, small=True)
    found = fit.margins(vce="unconditional").tidy()
    means = data.group_by("g").mean()["y"]
    assert found["std_error"].item() == pytest.approx(means.std() / np.sqrt(8), rel=1e-3)
    assert found["df"].item() == pytest.approx(7, abs=0.01)


def test_rows_of_data_are_said_to_be_unweighted(fit):
    weighted = mo.ologit(FORMULA, STUDENTS, weights=mo.pweight("weight"))
    assert "count equally" in weighted.margins(data=STUDENTS).notes[0]
    assert weighted.margins().notes == fit.margins(data=STUDENTS).notes == []


def test_a_slope_warns_that_it_holds_its_own_bound_fixed():
    fit = mo.intreg("hours ~ pretest", STUDENTS)
    with pytest.warns(mo.MixedordWarning, match="holds the bound fixed"):
        fit.margins("pretest", bounds=("pretest", None))


def test_model_based_errors_add_the_variance_of_the_rows(fit):
    found = fit.margins(vce="unconditional")
    sampling = np.cov(fit.predict().to_numpy().T) / fit.nobs
    assert_allclose(found.vcov, fit.margins().vcov + sampling, rtol=1e-8)
    assert found.lincom("m0 + m1 + m2 + m3 + m4")["std_error"].item() is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": "hours"}, r"fit it as C\(hours\)"),
        ({"levels": "program", "at": {"program": "online"}}, "Both levels= and at="),
        ({"levels": "program", "dydx": "program"}, "both changed"),
        ({"at": []}, "list of such"),
        ({"at": [{"hours": 1}, 3]}, "list of such"),
        ({"balanced": "yes"}, "True or False"),
        ({"elasticity": "eyex"}, "needs the covariates"),
        ({"elasticity": "eyex", "dydx": "program"}, "Use 'eydx'"),
        ({"elasticity": "dydx", "dydx": "hours"}, "Did you mean"),
        ({"vce": "robust"}, "unconditional"),
        ({"vce": "unconditional", "atmeans": True}, "Leave one out"),
        ({"vce": "unconditional", "data": STUDENTS}, "cannot take data="),
        ({"vce": "unconditional", "at": {"hours": range(401)}}, "limit is 2,000"),
    ],
)
def test_mistakes(fit, options, message):
    with pytest.raises(mo.ModelError, match=message):
        fit.margins(**options)


def test_unconditional_errors_are_not_resampled():
    fit = mo.ologit("grade ~ pretest", STUDENTS, vce=mo.jackknife(cluster="district"))
    with pytest.raises(mo.ModelError, match="has jackknife standard errors"):
        fit.margins(vce="unconditional")
