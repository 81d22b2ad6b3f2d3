"""The examples of the five entries of Stata's manual, as typed but for where the data come from.

The figures are the manual's. Its data for hetoprobit and meintreg are not at hand, so those
examples run on simulated data with the same variables.
"""

import numpy as np
import polars as pl
import pytest

import mixedord as mo


@pytest.mark.parametrize(("model", "statistic"), [("meologit", 10.31), ("meoprobit", 10.15)])
def test_two_and_three_levels(shared, model, statistic):
    script = f"""
    {model} thk prethk cc##tv || school:
    estimates store r_2
    {model} thk prethk cc##tv || school: || class:
    lrtest r_2 .
    """
    test = mo.do(script, shared / "data" / "tvsfpors.csv").results[-1]
    assert (round(test.statistic, 2), test.df) == (statistic, 1)


def test_mprobit(shared):
    log = mo.do("mprobit insure age male nonwhite i.site", shared / "data" / "sysdsn1.dta")
    assert log.results[0].loglik == pytest.approx(-534.52833, abs=1e-5)


def test_meintreg():
    rng = np.random.default_rng(1)
    cow = np.repeat(np.arange(100), 4)
    time = np.exp(
        5 + rng.normal(size=10)[cow // 10] + rng.normal(size=100)[cow] + rng.normal(size=400)
    )
    left = 30 * (time // 30)
    right = np.where(time > 600, np.nan, left + 30)
    data = {
        "cow": cow,
        "farm": cow // 10,
        "multiparous": cow % 2,
        "left": left.clip(0, 600),
        "right": right,
    }
    script = """
    generate lnleft = ln(left)
    generate lnright = ln(right)
    meintreg lnleft lnright i.multiparous || farm: || cow:
    """
    (fit,) = mo.do(script, pl.DataFrame(data, nan_to_null=True)).results
    assert (fit.e["N_lc"], fit.e["N_rc"]) == ((time < 30).sum(), (time > 600).sum())
    assert fit.status == "converged"


def test_hetoprobit():
    pytest.importorskip("matplotlib")
    rng = np.random.default_rng(2)
    age, bmi, exercise = rng.uniform(15, 85, 600), rng.normal(27, 5, 600), rng.integers(0, 2, 600)
    latent = -0.01 * age - 0.07 * bmi + 0.6 * exercise + np.exp(0.004 * age) * rng.normal(size=600)
    health = 1 + np.digitize(latent, [-4, -3, -2, -1])
    data = pl.DataFrame({"health": health, "age": age, "bmi": bmi, "exercise": exercise})
    script = """
    hetoprobit health age bmi i.exercise, het(age i.exercise)
    predict pr1, pr outcome(1)
    twoway scatter pr1 bmi, ytitle("Pr(poor health)")
    margins, at(age = (30(10)70)) predict(outcome(1))
    marginsplot
    margins, at(age = (30(10)70))
    marginsplot
    margins, dydx(bmi) at(bmi = (20(5)35)) predict(outcome(1))
    margins, predict(sigma) at(age = (15,85)) noatlegend
    """
    log = mo.do(script, data, skip=True)
    fit, poor, _, every, _, slopes, sigma = log.results
    assert log.data["pr1"].to_numpy() == pytest.approx(fit.predict()["pr_1"].to_numpy(), rel=1e-6)
    assert poor.tidy()["estimate"].equals(every.tidy()["estimate"].head(5))
    wanted = fit.margins("bmi", at={"bmi": [20, 25, 30, 35]}, outcome=1)
    assert slopes.tidy()["estimate"].equals(wanted.tidy()["estimate"])
    youngest, oldest = sigma.tidy()["estimate"]
    assert oldest / youngest == pytest.approx(np.exp(70 * fit.params["[lnsigma]age"]))
