"""Tests of whole terms, against R and against separate fits."""

import numpy as np
import polars as pl
import pytest
from scipy import linalg, stats

import mixedord as mo
from r_data import r_data

STUDENTS = mo.datasets.students(600)


def by_term(table, column="statistic"):
    return dict(zip(table["term"], table[column], strict=True))


def housing(terms):
    options = {"order": ["Low", "Medium", "High"], "weights": mo.fweight("Freq")}
    return mo.ologit(f"Sat ~ {terms}", r_data("MASS", "housing"), **options)


def test_a_trend_and_the_departures_from_it_are_two_terms():
    data = STUDENTS.with_columns(dose=pl.col("school") % 4)
    null, trend, full = (
        mo.ologit(f"grade ~ {terms}", data) for terms in ("1", "dose", "dose + C(dose)")
    )
    wanted = {"dose": mo.lrtest(null, trend).statistic, "C(dose)": mo.lrtest(trend, full).statistic}
    assert by_term(full.anova("lr")) == pytest.approx(wanted, abs=1e-5)
    assert by_term(full.anova(), "df") == {"dose": 1, "C(dose)": 2}
    assert full.test("C(dose)").df == 2


def test_a_colon_in_a_name_is_no_interaction():
    plain = mo.ologit("grade ~ pretest + hours", STUDENTS).anova()
    named = mo.ologit("grade ~ a + `a:b`", STUDENTS.rename({"pretest": "a", "hours": "a:b"}))
    assert named.anova()["statistic"].to_list() == pytest.approx(plain["statistic"].to_list())


def test_likelihood_ratios_agree_with_clm():
    """ordinal 2022.11-16: drop1(m, test = "Chi"), and anova() of the pairs of models."""
    additive = housing("Infl + Type + Cont").anova("lr")
    assert additive.columns == ["term", "statistic", "df", "p_value"]
    assert by_term(additive) == pytest.approx(
        {"Infl": 108.2392048, "Type": 55.9100771, "Cont": 14.3062061}
    )
    assert additive["p_value"][2] == pytest.approx(0.00015535, 1e-4)
    table = housing("Infl*Type + Cont").anova("lr")
    assert by_term(table) == pytest.approx(
        {"Infl": 108.239205, "Type": 55.9100771, "Cont": 15.1204294, "Infl:Type": 22.5093471}
    )
    assert by_term(table, "df") == {"Infl": 2, "Type": 3, "Cont": 1, "Infl:Type": 6}


def test_wald_tests_respect_interactions_whatever_the_base_levels():
    """The last two are from anova(clm(...)). A main effect is what it adds to its interaction."""
    fit = housing("Infl*Type + Cont")
    found = by_term(fit.anova())
    assert [found["Cont"], found["Infl:Type"]] == pytest.approx([15.02639, 22.45915], 1e-6)
    added = fit.test("Infl", "Infl:Type").statistic - fit.test("Infl:Type").statistic
    assert found["Infl"] == pytest.approx(added)
    other = housing("C(Infl, base='Low')*C(Type, base='Tower') + Cont")
    assert other.anova()["statistic"].to_list() == pytest.approx(list(found.values()))


def test_few_groups_agree_with_lmertest(tmp_path):
    """lmerTest 3.1.3: anova(lmer(Y ~ V + N + (1 | B/V), oats))."""
    fit = mo.meintreg("Y ~ V + N + (1 | B/V)", r_data("MASS", "oats"), small=True)
    fit.save(tmp_path / "model.json")
    table = mo.load(tmp_path / "model.json").anova()
    found = table.select("statistic", "df", "df_denominator").to_numpy()
    np.testing.assert_allclose(found, [(1.48534, 2, 10), (41.05283, 3, 51)], rtol=1e-3)
    with pytest.raises(mo.ModelError, match="method='wald'"):
        fit.anova("lr")
    with pytest.raises(mo.ModelError, match="training rows"):
        mo.load(tmp_path / "model.json").anova("lr")


def test_refits_keep_the_sample_and_reach_every_equation():
    data = STUDENTS.with_columns(pl.when(pl.col("hours") < 8).then("hours"))
    kept = data.drop_nulls("hours")

    def model(mean="pretest + hours", rows=kept, nominal="female", het="pretest"):
        return mo.meologit(f"grade ~ {mean} + (1 | school)", rows, nominal=nominal, het=het)

    smaller = {
        "pretest": model("hours"),
        "hours": model("pretest"),
        "[lnsigma]pretest": model(het=None),
        "female": model(nominal=None),
    }
    table = model(rows=data).anova("lr")
    tests = {name: mo.lrtest(fit, model()) for name, fit in smaller.items()}
    assert by_term(table) == pytest.approx({x: t.statistic for x, t in tests.items()}, abs=1e-4)
    assert by_term(table, "df") == {name: test.df for name, test in tests.items()}


def test_a_term_is_tested_for_all_outcomes_at_once():
    commutes = mo.datasets.commutes(600)
    fit = mo.mprobit("mode ~ distance + area", commutes)
    assert by_term(fit.anova())["area"] == pytest.approx(fit.test("area").statistic)
    test = mo.lrtest(mo.mprobit("mode ~ distance", commutes), fit)
    assert fit.anova("lr").row(1)[1:] == pytest.approx(
        (test.statistic, test.df, test.p_value), 1e-5
    )


@pytest.mark.parametrize("size", [1.0, 1000.0])
def test_a_survey_gets_f_tests_whatever_the_size_of_its_weights(size):
    data = STUDENTS.with_columns(w=size * (1 + pl.int_range(600) % 4))
    formula = "grade ~ pretest + program"
    fit = mo.ologit(formula, data, survey=mo.Survey(psu="school", weight="w"))
    test = fit.test("program")
    expected = (test.statistic, 2, test.p_value, test.df_denominator)
    assert fit.anova().row(1)[1:] == pytest.approx(expected)
    big, small = (mo.ologit(x, data, weights=mo.iweight("w")) for x in (formula, "grade ~ pretest"))
    effects = linalg.eigvalsh(fit.vcov[1:3, 1:3], big.vcov[1:3, 1:3])
    statistic = 2 * (big.loglik - small.loglik) / effects.sum()
    df = effects.sum() ** 2 / (effects**2).sum()
    p_value = stats.f.sf(statistic, df, df * fit.e["df_r"])
    assert fit.anova("lr").row(1)[1:4] == pytest.approx((statistic, 2, p_value), 1e-5)


@pytest.mark.parametrize("method", ["wald", "lr"])
def test_a_term_with_nothing_free_has_no_test(method):
    fit = mo.ologit("grade ~ pretest + hours + I(2 * hours)", STUDENTS, constraints="pretest = 1")
    table = fit.anova(method)
    assert table["df"].to_list() == [0, 1, 0]
    assert table["statistic"].is_null().to_list() == table["p_value"].is_null().to_list()
    assert table["p_value"].is_null().to_list() == [True, False, True]


def test_a_separated_term_has_a_likelihood_ratio_but_no_wald_test():
    data = STUDENTS.with_columns(prize=(pl.col("grade") == "A") & (pl.col("hours") > 7))
    with pytest.warns(mo.MixedordWarning):
        fit = mo.ologit("grade ~ pretest + prize", data)
        wald = by_term(fit.anova())
        ratios = by_term(fit.anova("lr"))
    assert wald["prize"] is None
    smaller = mo.ologit("grade ~ pretest", data)
    assert ratios["prize"] == pytest.approx(2 * (fit.loglik - smaller.loglik))
    assert ratios["pretest"] == pytest.approx(wald["pretest"], 0.2)


def test_refusals():
    with pytest.raises(mo.ModelError, match="no terms"):
        mo.intreg("pretest ~ 1", STUDENTS).anova()
    with pytest.raises(mo.ModelError, match="'wald'"):
        mo.ologit("grade ~ pretest", STUDENTS).anova("score")
