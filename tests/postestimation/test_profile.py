"""Profile intervals against R's confint, and against refits under a constraint."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

import mixedord as mo
from r_data import r_data

HOUSING = r_data("MASS", "housing")
ORDER = ["Low", "Medium", "High"]
STUDENTS = mo.datasets.students(400)


def limits(fit, **options):
    table = fit.tidy(interval="profile", **options)
    return {row[0]: row[1:] for row in table.select("name", "conf_low", "conf_high").rows()}


def test_ordered_fits_agree_with_clm():
    """ordinal 2022.11-16: confint(clm(..., weights = Freq)), which interpolates its profile."""
    options = {"order": ORDER, "weights": mo.fweight("Freq")}
    terms = "C(Infl, base='Low') + C(Type, base='Tower')"
    low = HOUSING.with_columns(high=pl.col("Cont") == "High")
    found = list(limits(mo.ologit(f"Sat ~ {terms} + high", low, **options)).values())
    expected = [
        (1.040969942, 1.5395814596),
        (0.361641450, 0.7719539450),
        (-0.806959235, -0.3394041622),
        (-0.670586348, -0.0620448547),
        (-1.389386559, -0.7953393781),
        (0.173358818, 0.5479287207),
    ]
    np.testing.assert_allclose(found[:6], expected, atol=2e-5)
    scaled = mo.hetoprobit(f"Sat ~ {terms}", low, het="high", **options)
    expected = [
        (0.539073043, 0.7849626916),
        (0.197902731, 0.3878012823),
        (-0.392509717, -0.1802821558),
        (-0.304337065, -0.0352774551),
        (-0.705367163, -0.4354276241),
        (-0.361467279, -0.0937699495),
    ]
    np.testing.assert_allclose(list(limits(scaled, level=0.9).values())[:6], expected, atol=2e-5)


# lme4 1.1-31: confint(lmer(formula, data, REML = FALSE)), with variances as standard deviations.
LMER = {
    "sleepstudy": (
        "Reaction ~ Days + (1 + Days | Subject)",
        {
            "Intercept": (237.680695489, 265.129514619),
            "Days": (7.358653260, 13.575918752),
            "[Subject]var(Intercept)": (14.381652470, 37.715996254),
            "[Subject]var(Days)": (3.801164102, 8.753383160),
            "var(Residual)": (22.898266877, 28.857996540),
        },
    ),
    "Penicillin": (
        "diameter ~ 1 + (1 | plate) + (1 | sample)",
        {
            "Intercept": (21.266627384, 24.677817617),
            "[plate]var(Intercept)": (0.633565788, 1.182103984),
            "[sample]var(Intercept)": (1.095789264, 3.556291915),
            "var(Residual)": (0.485845400, 0.629453479),
        },
    ),
    "Pastes": (
        "strength ~ 1 + (1 | batch/cask)",
        {
            "Intercept": (58.663650379, 61.44301637),
            "[batch]var(Intercept)": (0, 2.94659111),
            "[batch>cask]var(Intercept)": (2.157933708, 4.05358894),
            "var(Residual)": (0.652023356, 1.08544810),
        },
    ),
    "Dyestuff2": (
        "Yield ~ 1 + (1 | Batch)",
        {"[Batch]var(Intercept)": (0, 2.08404349)},
    ),
}


@pytest.mark.parametrize("name", LMER)
def test_point_data_agree_with_lmer(name):
    formula, expected = LMER[name]
    found = limits(mo.meintreg(formula, r_data("lme4", name)))
    for parameter, pair in expected.items():
        ours = np.sqrt(found[parameter]) if "var" in parameter else found[parameter]
        assert ours == pytest.approx(pair, rel=1e-4), parameter


def test_a_variance_may_leave_zero_along_the_profile_of_a_mean():
    """The balanced one-way layout has a closed form. lmer interpolates across the point where the
    variance leaves zero, and gives (4.31210, 7.01909)."""
    data = r_data("lme4", "Dyestuff2")
    y = data["Yield"].to_numpy().reshape(6, 5)

    def deviance(mean):
        between = 5 * np.square(y.mean(axis=1) - mean).sum()
        within = 5 * y.var(axis=1).sum()
        if between / 6 < within / 24:
            return 30 * np.log((between + within) / 30)
        return 6 * np.log(between / 6) + 24 * np.log(within / 24)

    edge = deviance(y.mean()) + stats.chi2.ppf(0.95, 1)
    expected = [optimize.brentq(lambda x: deviance(x) - edge, y.mean(), end) for end in (0, 10)]
    found = limits(mo.meintreg("Yield ~ 1 + (1 | Batch)", data))["Intercept"]
    assert found == pytest.approx(expected, 1e-5)


@pytest.mark.filterwarnings("ignore:More integration points")
@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (mo.meologit, "grade ~ pretest + (1 + pretest | school)", {"intpoints": 5}),
        (mo.meoprobit, "grade ~ pretest + (1 | school)", {"het": "hours"}),
        (mo.ologit, "grade ~ pretest", {"nominal": "female"}),
        (mo.ologit, "grade ~ pretest + hours + female", {"constraints": "pretest = 5*hours"}),
        (mo.mprobit, "program ~ pretest", {}),
    ],
)
def test_a_refit_at_each_limit_is_just_rejected(model, formula, options):
    fit = model(formula, STUDENTS, **options)
    found = limits(fit)
    assert all(low < fit.params[name] < high for name, (low, high) in found.items())
    for name, pair in [*found.items()][:1] + [*found.items()][-3:]:
        for limit in filter(None, pair):
            held = [*fit._results.constraints, f"{name} = {limit!r}"]
            refit = model(formula, STUDENTS, **options | {"constraints": held})
            assert 2 * (fit.loglik - refit.loglik) == pytest.approx(3.8415, abs=2e-3), name


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_limits_follow_the_units(unit):
    formula, _ = LMER["Dyestuff2"]
    data = r_data("lme4", "Dyestuff2")
    plain = np.array(list(limits(mo.meintreg(formula, data)).values()))
    found = limits(mo.meintreg(formula, data.with_columns(pl.col("Yield") * unit)))
    np.testing.assert_allclose(list(found.values()), plain * [[unit], [unit**2], [unit**2]], 1e-4)


def test_a_separated_slope_has_one_finite_limit():
    data = STUDENTS.with_columns(prize=1.0 * ((pl.col("grade") == "A") & (pl.col("hours") > 7)))
    with pytest.warns(mo.MixedordWarning, match="Separation"):
        fit = mo.ologit("grade ~ pretest + prize", data)
    low, high = limits(fit)["prize"]
    held = mo.ologit("grade ~ pretest + prize", data, constraints=f"prize = {low}")
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(3.8415, abs=1e-3)
    assert high == np.inf


def test_a_survey_scales_the_ratio_by_the_design_effect():
    data = STUDENTS.with_columns(w=50.0 + 30 * (pl.int_range(400) % 4))
    fit = mo.ologit("grade ~ pretest", data, survey=mo.Survey(psu="school", weight="w"))
    counted = {"weights": mo.iweight("w")}
    plain = mo.ologit("grade ~ pretest", data, **counted)
    effect = (fit.std_errors["pretest"] / plain.std_errors["pretest"]) ** 2
    for limit in limits(fit)["pretest"]:
        held = mo.ologit("grade ~ pretest", data, constraints=f"pretest = {limit}", **counted)
        ratio = 2 * (plain.loglik - held.loglik) / effect
        assert ratio == pytest.approx(stats.f.ppf(0.95, 1, fit.e["df_r"]), 1e-4)


def test_odds_ratios_and_the_table_take_the_same_limits():
    data = STUDENTS.rename({"pretest": "pre test"})
    fit = mo.ologit("grade ~ `pre test` + hours + I(2 * hours)", data)
    name = next(iter(fit.params))
    found = limits(fit)
    assert limits(fit, exponentiate=True)[name] == pytest.approx(np.exp(found[name]))
    assert found["I(2 * hours)"] == (None, None)
    text = fit.summary(interval="profile", cformat="%9.5f")
    assert "95% profile interval" in text and f"{found[name][0]:.5f}" in text


def test_refusals(tmp_path):
    formula = "grade ~ pretest + (1 | school)"
    mo.meologit(formula, STUDENTS).save(tmp_path / "model.json")
    with pytest.raises(mo.ModelError, match="training rows"):
        limits(mo.load(tmp_path / "model.json"))
    with pytest.raises(mo.ModelError, match="small=True"):
        limits(mo.meologit(formula, STUDENTS, small=True))
    with pytest.raises(mo.ModelError, match="starts from the maximum"):
        limits(mo.meologit(formula, STUDENTS, maximize=mo.Maximize(iterate=0)))
