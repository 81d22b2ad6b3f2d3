"""Pooled margins, against Rubin's rules by hand and against the pooled coefficients."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mixedord as mo

STUDENTS = mo.datasets.students(600)
GAP = pl.int_range(pl.len()) % 4 == 0
IMPUTED = [
    STUDENTS.with_columns(pl.when(GAP).then(pl.col("hours").shift(-k)).otherwise("hours"))
    for k in (1, 2, 3)
]
FORMULA = "grade ~ hours + program"


@pytest.fixture(scope="module")
def fits():
    return [mo.ologit(FORMULA, data) for data in IMPUTED]


def test_a_ratio_that_is_negative_in_one_imputation_keeps_its_own_scale():
    fits = [
        mo.intreg("y ~ pretest", STUDENTS.with_columns(y=pl.col("hours") - shift))
        for shift in (0.0, 0.5, STUDENTS["hours"].mean() + 0.1)
    ]
    margins = mo.pool(fits).margins(at={"pretest": [1000, 0]})
    with pytest.warns(mo.MixedordWarning, match="not positive"):
        ratio = margins.contrast(ratio=True).tidy()["estimate"].item()
    each = [fit.margins(at={"pretest": [1000, 0]}).nlcom("m1 / m0")["estimate"] for fit in fits]
    assert ratio == pytest.approx(np.mean(each))


@pytest.mark.parametrize("vce", ["delta", "unconditional"])
def test_rubins_rules(fits, vce):
    options = {"dydx": "hours", "over": "female", "outcome": ["F", "A"], "vce": vce}
    each = [fit.margins(**options) for fit in fits]
    estimates = np.array([margins.tidy()["estimate"] for margins in each])
    within = np.mean([margins.vcov for margins in each], axis=0)
    between = 4 / 3 * np.cov(estimates.T)
    pooled = mo.pool(fits).margins(**options)
    table = pooled.tidy()
    assert_allclose(table["estimate"], estimates.mean(axis=0))
    assert_allclose(pooled.vcov, within + between)
    assert_allclose(table["std_error"] ** 2, (within + between).diagonal())
    assert_allclose(table["df"], 2 * (1 + within.diagonal() / between.diagonal()) ** 2)
    ratios = [margins.nlcom("m0 / m2")["estimate"].item() for margins in each]
    assert pooled.nlcom("m0 / m2")["estimate"].item() == pytest.approx(np.mean(ratios))
    assert "Imputations: 3" in str(pooled) and "P>|t|" in str(pooled)


@pytest.mark.parametrize(
    "options", [{}, {"survey": mo.Survey(psu="school")}, {"small": True}], ids=str
)
def test_contrasts_of_the_linear_predictor_are_the_pooled_coefficients(options):
    pooled = mo.pool(mo.meologit(f"{FORMULA} + (1 | school)", x, **options) for x in IMPUTED)
    contrasts = pooled.margins(levels="program", statistic="xb").contrast(method="reference")
    wanted = pooled.tidy(exponentiate=True).filter(pl.col("name").str.starts_with("program"))
    names = wanted.columns[3:]
    assert_allclose(contrasts.tidy(exponentiate=True)[names], wanted[names], rtol=1e-6)
    found, test = contrasts.test(), pooled.test("program")
    assert found.statistic == pytest.approx(test.statistic)
    assert found.df_denominator == pytest.approx(test.df_denominator)


def test_a_nonlinear_hypothesis_is_linearized_at_the_pooled_estimates(fits):
    pooled = mo.pool(fits)
    slope = pooled.params["hours"]
    found = pooled.test("exp(hours) = 1")
    wanted = pooled.test(f"hours = {slope - 1 + np.exp(-slope)}")
    assert (found.statistic, found.p_value) == pytest.approx((wanted.statistic, wanted.p_value))


def test_a_loaded_pool_takes_the_rows(fits):
    pooled = mo.pool(fits)
    loaded = pickle.loads(pickle.dumps(pooled))
    assert loaded.margins("hours", data=IMPUTED).tidy().equals(pooled.margins("hours").tidy())
    fixed = {"levels": "program", "at": {"hours": 3}}
    assert loaded.margins(**fixed).tidy().equals(pooled.margins(**fixed, data=STUDENTS).tidy())
    with pytest.raises(mo.ModelError, match="training rows"):
        loaded.margins("hours")
    with pytest.raises(mo.ModelError, match="2 frames for 3"):
        loaded.margins(data=IMPUTED[:2])
    with pytest.raises(mo.ModelError, match="not the same in every imputation"):
        loaded.margins(over="school", data=[STUDENTS, STUDENTS, STUDENTS.filter(school=1)])
