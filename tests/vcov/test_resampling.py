"""The bootstrap and the jackknife, against fits to data that were really resampled."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mixedord as mo
from mixedord.vcov import resampling
from simulated import grouped

DATA = mo.datasets.students(600, seed=2).with_columns(
    district=pl.col("school") // 2, copies=1 + pl.int_range(pl.len()) % 3
)
FIXED, MIXED = "grade ~ pretest", "grade ~ pretest + (1 | school)"


def draws(fit):
    return fit._results.vcov_info.replicates


@pytest.fixture
def plans(monkeypatch):
    """The plan of each resampling that is run."""
    seen, replicate = [], resampling.replicate

    def watched(at, plan, *rest):
        seen.append(plan)
        return replicate(at, plan, *rest)

    monkeypatch.setattr(resampling, "replicate", watched)
    return seen


@pytest.mark.parametrize("intmethod", ["mvaghermite", "laplace"])
def test_a_group_drawn_twice_is_two_groups(plans, intmethod):
    fit = mo.meologit(MIXED, DATA, vce=mo.bootstrap(5, seed=1), intmethod=intmethod)
    refits = []
    for number in range(5):
        schools = np.repeat(np.arange(1, 13), plans[0].multipliers(number).astype(int))
        assert len(schools) == 12 > len(set(schools))
        parts = [DATA.filter(school=s).with_columns(school=new) for new, s in enumerate(schools)]
        refits.append(mo.meologit(MIXED, pl.concat(parts), intmethod=intmethod).e["b"])
    assert_allclose(draws(fit), refits, atol=2e-6)
    assert_allclose(fit.vcov, np.cov(np.transpose(refits)), atol=1e-6)
    assert (fit.e["N_reps"], fit.e["N_clust"], fit.comparison_test) == (5, 12, None)
    assert "Replications based on 12 clusters in school" in str(fit)


@pytest.mark.parametrize(
    ("formula", "cluster"), [(FIXED, "school"), (MIXED, None), (MIXED, "district")]
)
def test_jackknife(formula, cluster):
    key = pl.col(cluster or "school")
    ids = DATA.select(key.unique()).to_series()
    refits = np.array([mo.ologit(formula, DATA.filter(key != i)).e["b"] for i in ids])
    n = len(ids)
    for mse in (False, True):
        fit = mo.ologit(formula, DATA, vce=mo.jackknife(cluster=cluster, mse=mse))
        gaps = refits - (fit.e["b"] if mse else refits.mean(axis=0))
        assert_allclose(fit.vcov, (n - 1) / n * gaps.T @ gaps, atol=1e-6)
    assert (fit.e["df_r"], fit.model_test.kind, fit.model_test.df_denominator) == (
        n - 1,
        "F",
        n - 1,
    )


def test_the_jackknife_of_a_mean_is_its_usual_error():
    data = DATA.head(40)
    fit = mo.intreg("hours ~ 1", data, vce="jackknife", weights=mo.fweight("copies"))
    hours = np.repeat(data["hours"].to_numpy(), data["copies"])
    assert fit.std_errors["Intercept"] == pytest.approx(hours.std(ddof=1) / len(hours) ** 0.5)
    assert fit.e["df_r"] == len(hours) - 1


@pytest.mark.parametrize("bayesian", [False, True])
@pytest.mark.parametrize("weights", [None, mo.fweight("copies")])
def test_draws_have_the_right_moments(plans, bayesian, weights):
    data = DATA.head(30).with_columns(stratum=pl.int_range(30) % 4)
    vce = mo.bootstrap(2, strata="stratum", seed=0, bayesian=bayesian)
    mo.intreg("hours ~ 1", data, vce=vce, weights=weights)
    copies = data["copies"].to_numpy() if weights else np.ones(30)
    counts = np.array([plans[0].multipliers(number) for number in range(2000)]) * copies
    strata = data["stratum"].to_numpy()
    sizes = np.bincount(strata, copies)
    assert_allclose(counts @ (strata[:, None] == np.arange(4)) / sizes, 1)
    assert (counts > 0).all() if bayesian else np.allclose(counts, counts.round())
    n = sizes[strata]
    # Multinomial and Dirichlet moments, within five standard errors of the simulation.
    variances = copies * (1 - copies / n) * (n / (n + 1) if bayesian else 1)
    assert_allclose((counts.mean(axis=0) - copies) / np.sqrt(variances / 2000), 0, atol=5)
    assert_allclose(counts.var(axis=0), variances, 0.25)


def test_clusters_are_drawn_whole_within_strata(plans):
    fit = mo.ologit(FIXED, DATA, vce=mo.bootstrap(2, cluster="school", strata="stratum", seed=3))
    drawn = DATA.with_columns(times=plans[0].multipliers(0)).unique(["school", "times"])
    assert drawn.height == 12 and (fit.e["N_clust"], fit.e["N_strata"]) == (12, 4)
    assert drawn.group_by("stratum").agg(pl.sum("times"))["times"].to_list() == [3] * 4


def test_the_seed_alone_decides_the_result():
    def fit(seed, threads=None):
        return mo.meologit(MIXED, DATA, vce=mo.bootstrap(20, seed=seed), threads=threads)

    first = fit(None, 1)
    assert np.array_equal(first.vcov, fit(first.e["seed"], 3).vcov)
    assert not np.array_equal(first.vcov, fit(first.e["seed"] + 1).vcov)


def test_intervals_and_saving(tmp_path):
    fit = mo.ologit(FIXED, DATA, vce=mo.bootstrap(100, seed=0))
    limits = fit.tidy(interval="percentile", level=0.9).select("conf_low", "conf_high").to_numpy()
    expected = np.quantile(draws(fit), [0.05, 0.95], axis=0, method="averaged_inverted_cdf")
    assert_allclose(limits, expected.T)
    fit.save(tmp_path / "model.json")
    assert mo.load(tmp_path / "model.json").tidy(interval="bc").equals(fit.tidy(interval="bc"))


@pytest.mark.parametrize("lost", ["level", "top", "middle"])
def test_replicates_that_lose_a_parameter_are_counted(plans, lost):
    first, y = pl.col("school") == 1, pl.col("grade").to_physical().cast(pl.Float64)
    rare = first & pl.col("female")
    y = y if lost == "level" else pl.when(rare).then(9 if lost == "top" else 1.5).otherwise(y)
    data = DATA.with_columns(y=y, rare=rare)
    formula = "y ~ pretest" + " + rare" * (lost == "level")
    with pytest.warns(mo.MixedordWarning, match="of 20 bootstrap replicates failed"):
        fit = mo.ologit(formula, data, vce=mo.bootstrap(20, cluster="school", seed=0))
    without = sum(plans[0].multipliers(number)[0] == 0 for number in range(20))
    assert (fit.e["N_misreps"], fit.e["N_reps"]) == (without, 20 - without)
    assert_allclose(fit.vcov, np.cov(draws(fit).T))


def test_a_variance_of_zero_is_no_failure():
    formula, data = "hours ~ pretest + (1 | school)", DATA
    fit = mo.meintreg(formula, data, vce=mo.bootstrap(40, seed=0))
    variances = draws(fit)[:, 2]
    assert fit.e["N_misreps"] == 0 and variances.min() < 1e-10 and variances.max() > 1e-3


def test_a_progress_bar_counts_the_draws(capsys):
    mo.ologit(FIXED, DATA, vce=mo.bootstrap(7), progress=True)
    assert "0/7" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("vce", "message"),
    [
        (lambda: mo.bootstrap(rep=9), "Did you mean 'reps'"),
        (lambda: mo.bootstrap(1), "reps=1"),
        (lambda: mo.bootstrap(seed=-1), "seed=-1"),
        (lambda: mo.bootstrap(bayesian="yes"), "True or False"),
        (lambda: mo.bootstrap(cluster="school", strata="school"), "only one unit"),
        (lambda: mo.jackknife(cluster=["school"]), "name of a column"),
    ],
)
def test_refusals(vce, message):
    with pytest.raises(mo.MixedordError, match=message):
        mo.ologit(FIXED, DATA, vce=vce())


@pytest.mark.parametrize("interval", ["percentile", "bc"])
def test_no_draws_give_no_interval(interval):
    rare = DATA.head(60).with_columns(z=pl.int_range(pl.len()) % 20)
    with pytest.warns(mo.MixedordWarning):
        fit = mo.ologit("grade ~ C(z)", rare, vce=mo.bootstrap(2, seed=1))
    assert fit.e["N_reps"] == 0
    assert fit.tidy(interval=interval)["conf_low"].is_null().all()


def test_only_a_survey_adjusts_the_jackknifes_f():
    # Stata's manual, [XT] vce_options, has F(2, 65) for 66 clusters.
    data = grouped([15] * 12)
    plain = mo.ologit("y ~ x + w", data, vce=mo.jackknife(cluster="g"))
    slopes = np.array([plain.params["x"], plain.params["w"]])
    chi2 = slopes @ np.linalg.solve(plain.vcov[:2, :2], slopes)
    for test in (plain.model_test, plain.test("x", "w")):
        assert (test.df, test.df_denominator, test.statistic) == (2, 11, pytest.approx(chi2 / 2))
    assert plain.margins("x").test("m0 = 0", "m1 = 0").df_denominator == 11
    survey = mo.ologit("y ~ x + w", data, survey=mo.Survey(psu="g", method="jackknife"))
    for test in (survey.model_test, survey.test("x", "w")):
        assert (test.df_denominator, test.statistic) == (10, pytest.approx(chi2 * 10 / 22, 1e-5))
