import numpy as np
import polars as pl
import pytest
from scipy import special, stats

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


def table_of(counts):
    arm, y = (np.repeat(index.ravel(), np.ravel(counts)) for index in np.indices(np.shape(counts)))
    return pl.DataFrame({"y": y, "arm": arm})


def test_empty_end_cells_match_r():
    fit = mo.ologit("rating ~ temp + contact", r_data("ordinal", "wine"))
    table = fit.parallel_test().tidy()
    # nominal_test(clm(rating ~ temp + contact, data=wine))
    assert table["df"].to_list() == [6, 3, 3]
    np.testing.assert_allclose(table["statistic"][1:], [3.175, 0.5667], atol=1e-3)
    assert table["p_value"][1] == pytest.approx(0.365, abs=1e-3)


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize("model", [mo.ologit, mo.oprobit])
@pytest.mark.parametrize(
    "counts",
    [
        [[9, 0, 12, 7], [5, 6, 10, 11]],
        [[9, 8, 0, 0, 7], [5, 6, 2, 1, 11]],
        [[9, 8, 5, 0, 0], [0, 6, 0, 3, 11], [2, 4, 4, 1, 0]],
    ],
)
def test_a_table_with_empty_cells_gives_its_deviance(model, counts):
    counts = np.array(counts)
    data = table_of(counts)
    fit = model("y ~ C(arm)", data)
    saturated = special.xlogy(counts, counts / counts.sum(axis=1, keepdims=True)).sum()
    deviance = 2 * (saturated - fit.loglik)
    df = (len(counts) - 1) * (counts.shape[1] - 2)
    # The sandwich's factor n / (n - 1) is the only design effect here.
    for vce, effect in {"oim": 1, "opg": 1, "robust": len(data) / (len(data) - 1)}.items():
        test = model("y ~ C(arm)", data, vce=vce).parallel_test()
        expected = pytest.approx(deviance / effect, abs=1e-4)
        assert (test.kind, test.df, test.statistic) == ("LR", df, expected)
    freed = model("y ~ 1", data, nominal="C(arm)")
    assert freed.status in ("boundary", "separated")
    test = mo.lrtest(fit, freed)
    assert (test.statistic, test.df) == (pytest.approx(deviance, abs=1e-4), df)


@pytest.mark.parametrize("copies", [1, 100])
def test_with_rare_cells_a_rejection_needs_pearsons_test_too(copies):
    counts = np.array([[9, 0, 12, 7], [5, 6, 10, 11]])
    data = table_of(counts).with_columns(n=copies)
    fit = mo.ologit("y ~ arm", data, weights=mo.fweight("n"))
    fitted = fit.predict({"arm": [0, 1]}).to_numpy() * counts.sum(axis=1, keepdims=True)
    pearson = stats.chisquare(counts, fitted, axis=None).statistic
    test = fit.parallel_test()
    assert ("score test" in test.note) == (copies == 1)
    assert test.p_value == pytest.approx(
        stats.chi2.sf(pearson if copies == 1 else test.statistic, 2)
    )


def test_what_the_scale_equation_allows_is_not_counted():
    data = table_of([[6, 14, 12, 4, 0], [2, 5, 15, 9, 7]])
    assert mo.hetoprobit("y ~ arm", data, het="arm").parallel_test().df == 2


@pytest.mark.parametrize(
    "options",
    [
        {"vce": mo.cluster("id")},
        {"survey": mo.Survey(psu="id")},
        {"survey": mo.Survey(psu="id", method="jackknife")},
    ],
)
@pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")
def test_copies_of_a_row_add_no_evidence(options):
    data = table_of([[6, 14, 12, 4, 0], [0, 5, 15, 9, 7]]).with_row_index("id")
    test = mo.ologit("y ~ arm", pl.concat([data] * 4), **options).parallel_test()
    # R's nominal_test gives 4.6343 for one copy.
    assert (test.df, test.statistic) == (3, pytest.approx(4.6343, rel=0.04))
    assert "Rao and Scott" in test.note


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
