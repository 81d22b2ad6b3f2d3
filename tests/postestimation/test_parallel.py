import numpy as np
import polars as pl
import pytest

import mixedord as mo
from r_data import r_data
from simulated import grouped


def test_likelihood_ratios_match_r():
    # ordinal 2022.11.16: nominal_test(m <- clm(SURENESS ~ PROD + GENDER + SOUPTYPE, data=soup)),
    # and anova(m, clm(SURENESS ~ 1, nominal=~PROD + GENDER + SOUPTYPE, data=soup)).
    test = mo.ologit(
        "SURENESS ~ PROD + GENDER + SOUPTYPE", r_data("ordinal", "soup")
    ).parallel_test()
    table = test.tidy()
    assert table["term"].to_list() == ["(all terms)", "PROD", "GENDER", "SOUPTYPE"]
    assert table["df"].to_list() == [16, 4, 4, 8]
    np.testing.assert_allclose(table["statistic"], [26.02595, 10.574634, 6.90744, 7.458073], 1e-6)
    assert (test.kind, test.df, round(test.p_value, 6)) == ("LR", 16, 0.053664)
    assert "10.57" in str(test)


@pytest.fixture(scope="module")
def data():
    return grouped([10] * 60).rename({"w": "odd name"})


def test_random_effects_and_freed_terms_are_kept(data):
    formula = "y ~ x + `odd name`*C(a, base=1) + (1 | g)"
    fit = mo.meologit(formula, data, nominal="x")
    table = fit.parallel_test().tidy()
    assert table["df"].to_list() == [10, 2, 4, 4]
    bigger = mo.meologit(formula, data, nominal="x + `odd name`:C(a, base=1)")
    assert table["statistic"][3] == pytest.approx(2 * (bigger.loglik - fit.loglik), abs=1e-5)


def test_a_robust_fit_gets_a_wald_test(data):
    options = {"vce": mo.cluster("g")}
    test = mo.ologit("y ~ x", data, **options).parallel_test()
    freed = mo.ologit("y ~ x", data, nominal="x", **options)
    expected = freed.test("[cut1]x = [cut2]x", "[cut2]x = [cut3]x")
    assert (test.kind, test.df) == ("Wald", 2)
    assert test.statistic == pytest.approx(expected.statistic, rel=1e-6)


def test_the_scale_equation_is_kept(data):
    fit = mo.hetoprobit("y ~ x", data, het="C(a)")
    bigger = mo.hetoprobit("y ~ x", data, het="C(a)", nominal="x")
    assert fit.parallel_test().statistic == pytest.approx(
        2 * (bigger.loglik - fit.loglik), abs=1e-6
    )


def test_constrained_and_omitted_terms_are_left_out(data):
    frame = data.with_columns(zero=0.0)
    test = mo.ologit("y ~ x + zero + C(a)", frame, constraints="x = 0.7").parallel_test()
    assert test.tidy().select("term", "df").rows() == [("(all terms)", 4), ("a", 4)]
    assert "Constraints keep 'x' out" in test.note


def test_a_term_with_no_maximum_gets_no_statistic():
    fit = mo.ologit("rating ~ temp + contact", r_data("ordinal", "wine"))
    with pytest.warns(mo.MixedordWarning, match="'temp'.*has no single maximum"):
        table = fit.parallel_test().tidy()
    # nominal_test(clm(rating ~ temp + contact, data=wine)) gives 0.5667 for contact.
    assert table["statistic"].to_list() == [None, None, pytest.approx(0.5667, abs=1e-4)]


def test_models_with_nothing_to_test_are_refused(data):
    with pytest.raises(mo.ModelError, match="three or more categories"):
        mo.ologit("y ~ x", data.with_columns(pl.col("y") > 1)).parallel_test()
    with pytest.raises(mo.ModelError, match="ordered outcome"):
        mo.intreg("latent ~ x", data).parallel_test()
    with pytest.raises(mo.ModelError, match="no free slope"):
        mo.ologit("y ~ x", data, nominal="x").parallel_test()


def test_a_survey_gets_the_adjusted_f(data):
    options = {"survey": mo.Survey(psu="g")}
    test = mo.ologit("y ~ x", data, **options).parallel_test()
    freed = mo.ologit("y ~ x", data, nominal="x", **options)
    expected = freed.test("[cut1]x = [cut2]x", "[cut2]x = [cut3]x")
    assert (test.kind, test.df, test.df_denominator) == ("F", 2, 58)
    assert test.p_value == pytest.approx(expected.p_value, rel=1e-6)
