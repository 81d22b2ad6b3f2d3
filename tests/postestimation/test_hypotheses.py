import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import mixedord as mo
import records
from mixedord import FormulaError, MixedordWarning, ModelError
from mixedord.inference import Covariance, likelihood_ratio, wald
from mixedord.postestimation import hypotheses
from mixedord.postestimation.hypotheses import lincom, lrtest
from mixedord.results import VcovInfo

RANDOM = np.random.default_rng(3)
ROOT = RANDOM.normal(size=(5, 9))
B, V, R = RANDOM.normal(size=5), ROOT @ ROOT.T / 9, RANDOM.normal(size=(3, 5))
W = (R @ B - 1) @ np.linalg.inv(R @ V @ R.T) @ (R @ B - 1)


def test_wald_is_the_quadratic_form():
    found = wald(B, Covariance(V), R, np.ones(3))
    assert (found.kind, found.df, found.note) == ("Wald", 3, "")
    assert (found.statistic, found.p_value) == pytest.approx((W, stats.chi2.sf(W, 3)))


def test_wald_does_not_depend_on_units():
    units = 10.0 ** np.array([-9, 0, 9, 4, -4])
    found = wald(B * units, Covariance(V * np.outer(units, units)), np.eye(5))
    assert (found.statistic, found.df) == (pytest.approx(B @ np.linalg.solve(V, B)), 5)


def test_redundant_rows_are_dropped():
    found = wald(
        B, Covariance(V), np.vstack([R, R[0] + R[1], np.zeros(5)]), np.array([1, 1, 1, 2, 0])
    )
    assert (found.statistic, found.df) == (pytest.approx(W), 3)
    assert found.note.startswith("2 of 5")


def test_the_rank_of_a_singular_covariance_is_found():
    random = np.random.default_rng(0)
    for _ in range(30):
        scores = random.normal(size=(12, 7)) * 10.0 ** random.integers(-5, 5, (12, 1))
        for root in (None, scores, np.c_[scores, scores] / np.sqrt(2)):
            assert wald(np.ones(12), Covariance(scores @ scores.T, root), np.eye(12)).df == 7


def test_the_adjusted_f():
    found = wald(B, Covariance(V, df=20, is_survey=True), R, np.ones(3))
    assert (found.kind, found.df, found.df_denominator) == ("F", 3, 18)
    assert (found.statistic, found.p_value) == pytest.approx((W * 0.3, stats.f.sf(W * 0.3, 3, 18)))


@pytest.mark.parametrize(
    ("vcov", "contrast", "df"),
    [(V * np.nan, R, None), (V * 0, R, None), (V, R[:0], None), (V, R, 2), (V * 0, R, 9)],
)
def test_what_cannot_be_tested_is_nan(vcov, contrast, df):
    found = wald(B, Covariance(vcov, df=df), contrast)
    assert math.isnan(found.statistic) and math.isnan(found.p_value)


def test_likelihood_ratios_are_the_stata_manuals():
    one = likelihood_ratio(-2125.1032, -2119.7428, 1, boundary=True)
    assert (one.kind, round(one.statistic, 2), round(one.p_value, 4)) == ("chibar2", 10.72, 0.0005)
    two = likelihood_ratio(-2125.1032, -2114.5881, 2, boundary=True)
    assert (two.kind, round(two.statistic, 2)) == ("LR", 21.03) and "conservative" in two.note
    het = likelihood_ratio(-2716.9679, -2708.5491, 2)
    assert (round(het.statistic, 2), round(het.p_value, 4), het.note) == (16.84, 0.0002, "")


@pytest.mark.parametrize("noise", [0, 1e-9, -1e-9])
def test_a_zero_variance_has_p_one(noise):
    found = likelihood_ratio(-30.0, -30.0 + noise, 1, boundary=True)
    assert (found.statistic, found.p_value) == (0, 1)


def squares(results, *names):
    """The Wald statistic of uncorrelated estimates."""
    at = [[p.name for p in results.parameters].index(name) for name in names]
    return pytest.approx(sum(results.estimates[at] ** 2 / results.vcov.diagonal()[at])), len(at)


SITES = [f"[{outcome}]site[{site}]" for outcome in ("Prepaid", "Uninsure") for site in (2, 3)]


@pytest.mark.parametrize(
    ("build", "texts", "names"),
    [
        (records.two_level, ["prethk"], ["prethk"]),
        (records.two_level, ["cc[1] = tv[1] = 0"], ["cc[1]", "tv[1]"]),
        (records.two_level, ["C(tv):C(cc)", ["cc"]], ["cc[1]", "cc[1]:tv[1]"]),
        (records.two_level, ["cc[1] = cc[0]"], ["cc[1]"]),
        (records.health, ["exercise"], ["exercise[Yes]"]),
        (records.health, ["[lnsigma]"], ["[lnsigma]age", "[lnsigma]exercise[Yes]"]),
        (records.health, ["[lnsigma]exercise"], ["[lnsigma]exercise[Yes]"]),
        (records.health, ["[health]"], ["age", "bmi", "exercise[Yes]"]),
        (records.insurance, ["site"], SITES),
        (records.insurance, ["site[2]"], SITES[::2]),
        (records.insurance, ["[Prepaid]C(site)"], SITES[:2]),
        (records.insurance, ["age"], ["[Prepaid]age", "[Uninsure]age"]),
        (records.insurance, ["[Prepaid]age = [Indemnity]age"], ["[Prepaid]age"]),
    ],
)
def test_hypotheses_name_parameters_terms_and_equations(build, texts, names):
    found = hypotheses.test(build(), *texts)
    assert (found.statistic, found.df) == squares(build(), *names)


def test_equations_are_compared_without_their_intercepts():
    results = records.insurance()
    gaps, variances = results.estimates[1:6] - results.estimates[7:], results.vcov.diagonal()
    found = hypotheses.test(results, "[Prepaid] = [Uninsure]")
    assert found.statistic == pytest.approx(sum(gaps**2 / (variances[1:6] + variances[7:])))
    assert hypotheses.test(results, "[Prepaid]").df == found.df == 5


def test_a_whole_factor_skips_its_omitted_columns():
    results = records.with_status(records.insurance(), SITES[0], "omitted")
    found = hypotheses.test(results, "site")
    assert (found.statistic, found.df) == squares(results, *SITES[1:])


@pytest.mark.parametrize(
    ("status", "texts", "error", "message"),
    [
        ("free", [], FormulaError, "needs a hypothesis"),
        ("free", [3], FormulaError, "is text"),
        ("free", ["pretkh"], FormulaError, "Did you mean 'prethk'"),
        ("free", ["[thc]"], FormulaError, "Did you mean 'thk'"),
        ("free", ["tv[1] = 0", "2*tv[1] = 1e-9"], ModelError, "cannot all hold"),
        ("free", ["tv[0]"], ModelError, "nothing to test"),
        ("fixed", ["tv[1] = 3"], ModelError, "nothing to test"),
        ("omitted", ["tv"], ModelError, "nothing to test"),
        ("omitted", ["tv[1] = cc[1]"], ModelError, "collinear"),
        ("empty", ["tv[1]"], ModelError, "not estimable"),
        ("boundary", ["tv[1]"], ModelError, "mo.lrtest"),
    ],
)
def test_refused_hypotheses(status, texts, error, message):
    with pytest.raises(error, match=message):
        hypotheses.test(records.with_status(records.two_level(), "tv[1]", status), *texts)


def test_a_test_of_a_variance_carries_a_caution():
    assert "lrtest" in hypotheses.test(records.two_level(), "[school]var(Intercept)").note


def test_lincom_uses_covariances_and_constants():
    results = records.two_level()
    results.vcov[1, 3] = results.vcov[3, 1] = -0.04
    value, error = 0.9237904 - 0.4659256 + 1, math.sqrt(0.204074**2 + 0.2845963**2 - 0.08)
    low, high = stats.norm.interval(0.9, value, error)
    p = 2 * stats.norm.sf(value / error)
    text = "cc[1] + cc[1]:tv[1] + 1"
    assert lincom(results, text, level=0.9).row(0)[1:] == pytest.approx(
        (value, error, value / error, p, low, high)
    )
    assert lincom(results, text, True, 0.9).row(0)[1:] == pytest.approx(
        (math.exp(value), math.exp(value) * error, value / error, p, math.exp(low), math.exp(high))
    )


def test_a_combination_that_a_constraint_fixes_has_no_error():
    results = records.two_level()
    results.vcov[:2, :2] = np.outer([0.1, -0.3], [0.1, -0.3])
    assert lincom(results, "3*prethk + cc[1]")["std_error"].item() is None


def test_lrtest_is_the_stata_manuals_in_either_order():
    found = lrtest(records.two_level(), records.three_level())
    assert (round(found.statistic, 2), found.df, round(found.p_value, 4)) == (10.31, 1, 0.0013)
    assert "No boundary correction" in found.note
    assert lrtest(records.three_level(), records.two_level()) == found


def test_lrtest_counts_a_variance_that_ended_at_zero():
    big = records.with_status(records.three_level(), "[school>class]var(Intercept)", "boundary")
    found = lrtest(records.two_level(), replace(big, loglik=-2119.7428))
    assert (found.statistic, found.df, found.p_value) == (0, 1, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vcov_info": VcovInfo("robust")}, "robust errors"),
        ({"pseudolikelihood": True}, "sampling weights"),
        ({"nobs": 1599}, "1,599"),
        ({"stored": {"datasignature": "other"}}, "different rows or outcomes"),
        ({"stored": {"wexp": "= w"}}, "different weights"),
        ({"stored": {"wtype": "iweight", "iweight1": "w"}}, "different weights"),
        ({"link": "probit"}, "different families"),
        ({"intmethod": "laplace"}, "Laplace"),
        ({"rank": 8}, "neither is nested"),
        ({"loglik": -2200.0}, "lower log likelihood"),
    ],
)
def test_lrtest_refuses(change, message):
    with pytest.raises(ModelError, match=message):
        lrtest(records.two_level(), replace(records.three_level(), **change))


def test_lrtest_doubts():
    with pytest.warns(MixedordWarning, match="did not converge"):
        found = lrtest(records.two_level(), replace(records.three_level(), converged=False))
    assert "did not converge" in found.note
    found = lrtest(records.two_level(), replace(records.three_level(), intpoints=12))
    assert "different integration rules" in found.note


def test_lrtest_counts_only_what_the_data_identify():
    data = mo.datasets.students(300).with_columns(minutes=60 * pl.col("hours"))
    small, big = (mo.ologit(f"grade ~ {terms}", data) for terms in ("pretest", "pretest + hours"))
    with pytest.warns(MixedordWarning, match="do not identify"):
        twice = mo.ologit("grade ~ pretest + hours + minutes", data, collinear=True)
    assert mo.lrtest(small, twice).df == 1
    assert mo.lrtest(small, twice).p_value == pytest.approx(mo.lrtest(small, big).p_value)


def test_lrtest_follows_a_weight_to_its_level():
    data, weights = mo.datasets.students(300), mo.iweight(groups={"school": "school_weight"})
    small = mo.meologit("grade ~ pretest + (1 | school)", data, weights=weights)
    big = mo.meologit("grade ~ pretest + (1 | school/class)", data, weights=weights)
    assert mo.lrtest(small, big).df == 1
    with pytest.raises(ModelError, match="different weights"):
        mo.lrtest(small, mo.meologit("grade ~ pretest + hours + (1 | school)", data))
