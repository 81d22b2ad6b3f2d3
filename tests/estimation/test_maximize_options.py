"""Each option of mo.Maximize takes effect, and none changes the maximum."""

import numpy as np
import pytest

import mixedord as mo
from mixedord.estimation.directions import direction, secant_update
from simulated import assert_same_fit, grouped

DATA = grouped([10] * 60, slope_sd=0.6)
FORMULA = "y ~ x + w + (1 + x | g)"
VARIANCE = "[g]var(Intercept)"


def fit(formula=FORMULA, **options):
    return mo.meologit(formula, DATA, maximize=mo.Maximize(**options))


@pytest.fixture(scope="module")
def default():
    return fit()


@pytest.mark.parametrize(
    "options",
    [
        {"technique": "bhhh"},
        {"technique": "bfgs"},
        {"technique": "dfp"},
        {"technique": "bhhh 2 dfp 1 nr 100"},
        {"difficult": True, "start": {VARIANCE: 30}},
        {"startvalues": "zero"},
        {"startvalues": "constantonly"},
        {"startgrid": True},
        {"start": {"x": -4, "w": 6, VARIANCE: 0}},
    ],
    ids=str,
)
def test_another_path_reaches_the_same_maximum(default, options):
    other = mo.meologit(FORMULA, DATA, maximize=mo.Maximize(**options), vce="oim")
    assert_same_fit(default, other, rtol=1e-5)
    assert list(other.e["ilog"]) != list(default.e["ilog"])


def test_numerical_derivatives(default):
    other = fit(dnumerical=True)
    assert_same_fit(default, other, rtol=1e-5)
    assert not np.array_equal(other.vcov, default.vcov)


def test_the_techniques_take_different_steps():
    logs = {tuple(fit(technique=name).e["ilog"][:3]) for name in ("nr", "bhhh", "dfp", "bfgs")}
    assert len(logs) == 4


def test_difficult_changes_the_step_only_where_the_likelihood_is_not_concave():
    gradient = np.array([1.0, 2.0])
    concave, saddle = np.array([[-2.0, 1], [1, -3]]), np.array([[-1.0, 1.2], [1.2, -1]])
    for difficult in (False, True):
        np.testing.assert_allclose(direction(gradient, concave, difficult).step, [1, 1])
    steps = [direction(gradient, saddle, difficult) for difficult in (False, True)]
    assert all(step @ gradient > 0 and not is_concave for step, is_concave, _ in steps)
    assert not np.allclose(steps[0].step, steps[1].step)


def test_secant_updates_are_the_textbook_ones():
    hessian, s, y = -np.array([[2.0, 0.3], [0.3, 1]]), np.array([1.0, -0.5]), np.array([-1.5, 0.4])
    inverse, away = np.linalg.inv(hessian), np.eye(2) - np.outer(s, y) / (s @ y)
    dfp = (
        inverse + np.outer(s, s) / (s @ y) - np.outer(inverse @ y, inverse @ y) / (y @ inverse @ y)
    )
    bfgs = away @ inverse @ away.T + np.outer(s, s) / (s @ y)
    for name, expected in (("dfp", dfp), ("bfgs", bfgs)):
        np.testing.assert_allclose(np.linalg.inv(secant_update(hessian, s, y, name)), expected)


def test_running_out_of_iterations_is_said_everywhere():
    with pytest.warns(mo.MixedordWarning, match="did not converge in 1 iteration"):
        stopped = fit(iterate=1)
    assert (stopped.converged, stopped.e["ic"], stopped.e["converged"]) == (False, 1, 0)
    assert "converge" in str(stopped).splitlines()[0]


def test_the_optimizer_says_why_it_stopped(default):
    def reason(fitted):
        return fitted._kept.estimation.solved.optimum.reason

    with pytest.warns(mo.MixedordWarning):
        stopped = fit(iterate=1)
    assert (reason(default), reason(stopped)) == ("converged", "iteration limit")


def test_each_tolerance_decides_when_to_stop():
    def iterations(**options):
        return fit(startvalues="zero", **options).e["ic"]

    loose = iterations(ltolerance=1, nonrtolerance=True)
    assert loose < iterations(ltolerance=1) <= iterations()
    assert iterations(ltolerance=1, nrtolerance=1e6) == loose
    assert iterations(ltolerance=0, tolerance=100, nonrtolerance=True) == loose
    assert iterations(ltolerance=0, tolerance=1e-3, nonrtolerance=True) > loose


def test_starting_values_are_shown_without_estimating(default):
    plain, shown = mo.ologit("y ~ x + w", DATA), fit(noestimate=True)
    assert shown.params["x"] == pytest.approx(plain.params["x"])
    assert [shown.params[name] for name in shown.params if "[g]" in name] == pytest.approx(
        [1, 1, 0]
    )
    assert fit(iterate=0, startvalues="zero").params["x"] == pytest.approx(0, abs=1e-12)
    constants = fit(iterate=0, startvalues="constantonly")
    assert constants.params["cut1"] == pytest.approx(mo.ologit("y ~ 1", DATA).params["cut1"])
    moments = fit(iterate=0, startvalues="iv")
    assert (
        abs(moments.params[VARIANCE] - default.params[VARIANCE]) < 2 * default.std_errors[VARIANCE]
    )
    assert moments.params[VARIANCE] != pytest.approx(1)


def test_start_takes_names_or_an_earlier_fit(default):
    assert fit(iterate=0, start={"x": 2.5, VARIANCE: 0.3}).params["x"] == pytest.approx(2.5)
    assert fit(iterate=0, start=default).loglik == pytest.approx(default.loglik, abs=1e-7)
    assert fit(start=default).e["ic"] == 0
    assert fit("y ~ x + (1 | g)", start=default).converged
    scaled = mo.meoprobit(FORMULA, DATA, het="I(w + 3)")
    again = mo.meoprobit(
        FORMULA, DATA, het="I(w + 3)", maximize=mo.Maximize(iterate=0, start=scaled)
    )
    assert dict(again.params) == pytest.approx(dict(scaled.params))


def test_startgrid_picks_the_best_variance():
    tried = [0.01, 0.4, 9.0]
    values = [fit(iterate=0, start={VARIANCE: value}).loglik for value in tried]
    chosen = fit(iterate=0, startgrid={VARIANCE: tried})
    assert chosen.params[VARIANCE] == pytest.approx(tried[np.argmax(values)])
    assert fit(iterate=0, startgrid=[7.0]).params["[g]var(x)"] == pytest.approx(7)


@pytest.mark.parametrize(
    ("option", "shown"),
    [
        ("log", "Iteration 1: log likelihood"),
        ("trace", "Parameters:"),
        ("gradient", "Gradient:"),
        ("hessian", "Negative Hessian:"),
        ("showstep", "step length"),
        ("showtolerance", "nrtolerance = 1e-05"),
    ],
)
def test_the_log(option, shown, capsys):
    fit()
    assert capsys.readouterr().out == ""
    fit(**{option: True})
    assert shown in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iterat": 3}, "Did you mean 'iterate'"),
        ({"technique": "bfg"}, "Did you mean 'bfgs'"),
        ({"iterate": -1}, "iterate=-1"),
        ({"tolerance": float("nan")}, "tolerance=nan"),
        ({"start": [1, 2]}, "by name"),
        ({"start": {"xx": 1}}, "Did you mean 'x'"),
        ({"start": {VARIANCE: -1}}, "positive"),
        ({"start": {"cut1": 5}}, "cutpoints must increase"),
        ({"startgrid": {"x": [1]}}, "not a random effect's variance"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mo.ModelError, match=message):
        fit(**options)
