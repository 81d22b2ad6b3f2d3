"""Scores against finite differences, the variances made of them, and the model tests."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mixedord as mo

DATA = mo.datasets.students(800, seed=1).with_columns(district=pl.col("school") % 7)
FIXED, MIXED = "grade ~ pretest + hours", "grade ~ pretest + hours + (1 | school)"


def log_likelihoods(values, by_school):
    """Of each row, or by the trapezoid rule of each school."""
    y = DATA["grade"].to_physical().to_numpy()
    eta = DATA.select("pretest", "hours").to_numpy() @ values[:2]
    cuts = np.array([-np.inf, *values[2:6], np.inf])
    v = np.linspace(-6, 6, 301)[:, None]
    eta = eta + v * np.sqrt(values[6]) if by_school else eta
    rows = np.log(special.expit(cuts[y + 1] - eta) - special.expit(cuts[y] - eta))
    if not by_school:
        return rows
    members = DATA["school"].to_numpy()[:, None] == np.arange(1, 17)
    return special.logsumexp(rows @ members - v * v / 2, axis=0)


def differenced_scores(fit):
    values, mixed = fit.e["b"], len(fit.groups) > 0
    steps = 1e-5 * np.eye(len(values))
    changes = [
        log_likelihoods(values + h, mixed) - log_likelihoods(values - h, mixed) for h in steps
    ]
    return np.transpose(changes) / 2e-5


@pytest.mark.parametrize("formula", [FIXED, MIXED])
def test_variances_from_differenced_scores(formula):
    options = {"intpoints": 15} if formula == MIXED else {}
    plain = mo.ologit(formula, DATA, **options)
    scores, bread = differenced_scores(plain), plain.vcov
    assert_allclose(plain.scores()[list(plain.params)].to_numpy(), scores, atol=1e-6)

    def vcov(vce):
        fit = mo.ologit(formula, DATA, vce=vce, **options)
        assert_allclose(fit.e["V_modelbased"], bread)
        return fit.vcov

    n, units = len(scores), DATA.unique("school").sort("school") if options else DATA
    assert_allclose(vcov("opg"), np.linalg.inv(scores.T @ scores), 1e-5)
    assert_allclose(vcov("robust"), bread @ scores.T @ scores @ bread * n / (n - 1), 1e-5)
    totals = (units["district"].to_numpy() == np.arange(7)[:, None]) @ scores
    assert_allclose(vcov(mo.cluster("district")), bread @ totals.T @ totals @ bread * 7 / 6, 1e-5)


def test_scores_are_weighted_and_keyed():
    weights = mo.pweight("student_weight", groups={"school": "school_weight"})
    fit = mo.meologit(MIXED + " + school", DATA, weights=weights)
    scores = fit.scores()
    assert scores.columns == ["[group]school", *fit.params]
    assert scores["[group]school"].to_list() == list(range(1, 17))
    scores, bread = scores[:, 1:].to_numpy(), fit.e["V_modelbased"]
    assert_allclose(scores.sum(axis=0) / scores.std(axis=0), 0, atol=1e-5)
    assert_allclose(fit.vcov, bread @ scores.T @ scores @ bread * 16 / 15, 1e-5)


def test_scores_under_a_constraint_are_those_of_the_free_model():
    fit = mo.ologit(FIXED, DATA, constraints="pretest = 2*hours")
    assert_allclose(fit.scores().to_numpy(), differenced_scores(fit), atol=1e-6)


@pytest.mark.parametrize("vce", ["opg", "robust", mo.cluster("school"), mo.bootstrap(8, seed=0)])
@pytest.mark.parametrize("random", ["", " + (1 | school)"])
def test_a_constraint_equals_the_reparameterized_model(vce, random):
    bound = mo.ologit(FIXED + random, DATA, constraints="pretest = 2*hours", vce=vce)
    free = mo.ologit("grade ~ I(2*pretest + hours)" + random, DATA, vce=vce)
    assert_allclose(bound.vcov[1:, 1:], free.vcov, 1e-5)
    assert bound.e["rank"] == free.e["rank"] and bound.comparison_test is None
    test, z = bound.model_test, free.tidy()["statistic"][0]
    assert (test.kind, test.df, test.note) == ("Wald", 1, "")
    assert test.statistic == pytest.approx(z * z, rel=1e-5)


def test_likelihood_ratios_give_way():
    plain, robust = (mo.ologit(FIXED, DATA, vce=vce) for vce in ("opg", "robust"))
    assert (plain.model_test.kind, robust.model_test.kind) == ("LR", "Wald")
    assert robust.model_test.statistic == pytest.approx(robust.test("pretest", "hours").statistic)
    assert robust.e["r2_p"] == plain.e["r2_p"]
    assert "Log pseudolikelihood" in str(robust) and "Log likelihood" in str(plain)
    with pytest.raises(mo.ModelError, match="not valid"):
        mo.lrtest(mo.ologit("grade ~ hours", DATA), robust)
    assert mo.meologit(MIXED, DATA, vce="robust").comparison_test is None
    for option in ({"vce": "robust"}, {"constraints": "cut1 = -1"}):
        fit = mo.hetoprobit(FIXED, DATA, het="female", **option)
        assert (fit.model_test.kind, fit.model_test.df, fit.e["chi2_ct"]) == ("Wald", 2, "Wald")
        assert fit.comparison_test.statistic == pytest.approx(fit.test("[lnsigma]").statistic)


def test_the_outer_product_takes_a_variance_of_zero_as_known():
    data = DATA.with_columns(even=pl.int_range(pl.len()).over("grade") % 30)
    fit = mo.meologit(FIXED + " + (1 | even)", data, vce="opg")
    assert fit.status == "boundary"
    scores = mo.ologit(FIXED, data).scores().group_by(data["even"]).sum().drop("even").to_numpy()
    assert_allclose(fit.vcov[:-1, :-1], np.linalg.inv(scores.T @ scores), 1e-4)


def test_bhhh_makes_opg_the_default():
    bhhh = mo.Maximize(technique="bhhh")
    fit = mo.ologit(FIXED, DATA, maximize=bhhh)
    assert_allclose(fit.vcov, mo.ologit(FIXED, DATA, vce="opg").vcov, 1e-5)
    assert mo.ologit(FIXED, DATA, maximize=bhhh, vce="oim").e["vce"] == "oim"
    assert mo.ologit(FIXED, DATA, maximize=bhhh, weights=mo.pweight("weight")).e["vce"] == "robust"


def test_too_few_clusters_leave_no_model_test():
    fit = mo.ologit(FIXED + " + program", DATA, vce=mo.cluster("stratum"))
    assert (fit.e["rank"], fit.e["N_clust"], fit.model_test.df) == (3, 4, 4)
    assert np.isnan(fit.model_test.statistic) and "too few clusters" in str(fit)


def test_badly_scaled_columns_keep_the_rank():
    data = DATA.with_columns(year=2020 + pl.col("hours") / 10, income=1e6 * pl.col("pretest"))
    fit, plain = (mo.ologit(f, data, vce="robust") for f in ("grade ~ income + year", FIXED))
    assert (fit.e["rank"], fit.notes) == (6, [])
    assert fit.model_test.statistic == pytest.approx(plain.model_test.statistic, rel=1e-6)


def test_a_variance_on_the_boundary_keeps_the_other_errors():
    data = pl.concat([DATA.head(100).with_columns(school=copy) for copy in range(6)])
    data = data.with_columns(pl.col("hours") + pl.col("school") * pl.col("female") / 50)
    mixed = mo.meologit(MIXED, data, vce="robust")
    assert mixed.params["[school]var(Intercept)"] == 0
    assert_allclose(mixed.vcov[:6, :6], mo.ologit(FIXED, data, vce=mo.cluster("school")).vcov, 1e-4)


@pytest.mark.parametrize("dtype", [pl.String, pl.Float64, pl.Date, pl.UInt8])
def test_cluster_ids_of_any_type_and_missing_ones(dtype):
    data = DATA.with_columns(id=pl.when(pl.col("school") > 2).then("school").cast(dtype))
    expected = mo.ologit(FIXED, data.drop_nulls(), vce=mo.cluster("school"))
    assert_allclose(mo.ologit(FIXED, data, vce=mo.cluster("id")).vcov, expected.vcov)


@pytest.mark.parametrize(
    ("formula", "vce", "message"),
    [
        (MIXED, mo.cluster("class"), "group school = 1 has more than one value of 'class'"),
        (MIXED, mo.bootstrap(strata="class"), "not nested"),
        (FIXED + " + subset(stratum == 1)", mo.cluster("stratum"), "at least two"),
        (MIXED + " + subset(school < 5)", "opg", "singular"),
        (FIXED, "cluster", r"mo.cluster\('id'\)"),
        (FIXED, "robuts", "Did you mean 'robust'"),
        (FIXED, mo.cluster("schol"), "Did you mean 'school'"),
        *((MIXED + " + (1 | class)", vce, "crossed") for vce in ("opg", "robust", "bootstrap")),
    ],
)
def test_refusals(formula, vce, message):
    with pytest.raises(mo.MixedordError, match=message):
        mo.ologit(formula, DATA, vce=vce)
