"""A constraint gives the model that one would write out by substituting it."""

from itertools import pairwise

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from simulated import assert_same_fit, grouped, numeric_derivatives, two_level_loglik

DATA = grouped([10] * 40, slope_sd=0.7).with_columns(both=pl.col("x") + pl.col("w"))


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (mo.ologit, "y ~ {}"),
        (mo.meoprobit, "y ~ {} + (1 | g)"),
        (mo.meintreg, "interval(lo, hi) ~ {} + (1 + x | g)"),
    ],
)
def test_equal_slopes_and_a_weighted_sum(model, formula):
    equal = model(formula.format("x + w"), DATA, constraints=["x = w"])
    plain = model(formula.format("both"), DATA)
    assert_same_fit(plain, equal, names={"both": "w"})
    assert (equal.model_test.df, equal.aic) == (1, pytest.approx(plain.aic))
    summed = model(formula.format("x + w"), DATA, constraints=["2*x + w = 1"])
    plain = model(formula.format("I(x - 2*w) + offset(w)"), DATA)
    assert_same_fit(plain, summed, names={next(iter(plain.params)): "x"})
    assert "2*x + w = 1" in str(summed)


def test_a_scale_coefficient_of_zero_drops_the_term():
    fit = mo.hetoprobit("y ~ x", DATA, het="x + w", constraints=["[lnsigma]x = 0"])
    assert_same_fit(mo.hetoprobit("y ~ x", DATA, het="w"), fit)
    assert fit.params["[lnsigma]x"] == pytest.approx(0, abs=1e-14)
    assert np.isnan(fit.std_errors["[lnsigma]x"])


def test_across_the_equations_of_mprobit():
    fit = mo.mprobit("y ~ x + w", DATA, base=0, constraints=["[1]w = [2]w = [3]w", "[3]w = 0"])
    assert_same_fit(mo.mprobit("y ~ x", DATA, base=0), fit)


@pytest.mark.parametrize(
    ("constraint", "name", "rule"),
    [
        ("cut2 - cut1 = cut3 - cut2", "cut3", lambda p: 2 * p["cut2"] - p["cut1"]),
        ("cut1 = 2", "cut1", lambda p: 2),
        ("[g]var(Intercept) = 2", "[g]var(Intercept)", lambda p: 2),
        ("[g]var(Intercept) = x + cut3", "[g]var(Intercept)", lambda p: p["x"] + p["cut3"]),
    ],
)
def test_cutpoints_and_variances_against_brute_force(constraint, name, rule):
    fit = mo.meologit("y ~ x + (1 | g)", DATA, constraints=[constraint], intpoints=25)
    free = {key: value for key, value in fit.params.items() if key != name}
    assert fit.params[name] == pytest.approx(rule(free), abs=1e-10)
    gradient, hessian = numeric_derivatives(
        lambda p: two_level_loglik(DATA, {**fit.params, **p, name: rule(p)}, "logit"), free
    )
    np.testing.assert_allclose(np.linalg.solve(hessian, gradient), 0, atol=1e-6)
    errors = [fit.std_errors[key] for key in free]
    np.testing.assert_allclose(errors, np.sqrt(np.linalg.inv(-hessian).diagonal()), rtol=1e-4)


def test_a_residual_variance_of_one_and_known_cutpoints_are_the_same_model():
    ends = np.array([np.nan, -1.0, 0.0, 1.2, np.nan])
    data = DATA.with_columns(lo=ends[DATA["y"]], hi=ends[DATA["y"] + 1])
    interval = mo.meintreg(
        "interval(lo, hi) ~ 0 + x + (1 | g)", data, constraints="var(Residual) = 1"
    )
    cuts = ["cut1 = -1", "cut2 = 0", "cut3 = 1.2"]
    ordered = mo.meoprobit("y ~ x + (1 | g)", data, constraints=cuts)
    assert_same_fit(interval, ordered, names={"var(Residual)": None})


def test_a_covariance_of_zero_is_the_independent_structure():
    fit = mo.meologit("y ~ x + (1 + x | g)", DATA, constraints=["[g]cov(Intercept,x) = 0"])
    assert_same_fit(mo.meologit("y ~ x + (1 + x || g)", DATA), fit, rtol=1e-5)


def test_every_parameter_may_be_fixed():
    fit = mo.ologit("y ~ 1", DATA, constraints=["cut1 = -1", "cut2 = 0", "cut3 = 1"])
    shares = np.diff(1 / (1 + np.exp([np.inf, 1, 0, -1, -np.inf])))
    assert fit.loglik == pytest.approx(np.bincount(DATA["y"]) @ np.log(shares))


def test_redundant_constraints_are_noted():
    fit = mo.ologit("y ~ x + w", DATA, constraints=["x = w", "2*w = 2*x"])
    assert "'2*w = 2*x' is redundant" in " ".join(fit.notes)
    assert fit.e["Cns"].shape == (1, 6)


def test_a_long_ring_of_constraints_closes_or_contradicts():
    names, rng = [f"v{i}" for i in range(60)], np.random.default_rng(0)
    data = DATA.with_columns(**{name: rng.normal(size=DATA.height) for name in names})
    formula, ring = f"y ~ {' + '.join(names)}", [f"{a} = {b}" for a, b in pairwise(names)]
    fit = mo.ologit(formula, data, constraints=[*ring, "v59 = v0"])
    assert fit.notes == ["The constraint 'v59 = v0' is redundant, and was dropped."]
    summed = mo.ologit("y ~ total", data.with_columns(total=pl.sum_horizontal(names)))
    assert_same_fit(summed, fit, names={"total": "v31"})
    with pytest.raises(mo.ModelError, match="contradicts"):
        mo.ologit(formula, data, constraints=[*ring, "v59 = v0 + 0.001"])


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (["x = w", "x = 1", "w = 2"], "'w = 2' contradicts"),
        (["both = 1"], "'both = 1' contradicts.*omitted"),
        (["cut1 = 1", "cut2 = 0"], "cutpoints must increase"),
        (["[g]var(Intercept) = -1"], "variance must be positive"),
        (["xx = 0"], "xx"),
        ([1], "Pass text"),
    ],
)
def test_impossible_constraints(constraints, message):
    with pytest.raises(mo.MixedordError, match=message):
        mo.meologit("y ~ x + w + both + (1 | g)", DATA, constraints=constraints)


@pytest.mark.parametrize("seed", [2, 6, 17, 20])
@pytest.mark.parametrize(("model", "outcome"), [(mo.meintreg, "latent"), (mo.meologit, "y")])
def test_equal_variances_may_both_be_zero(model, outcome, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=100)
    latent = x + random.normal(size=100)
    data = {"g": np.arange(100) // 10, "x": x, "latent": latent}
    data["y"] = np.digitize(latent, [-1, 0, 1])
    equal = "[g]var(x) = [g]var(Intercept)"
    fit = model(f"{outcome} ~ x + (1 + x || g)", data, constraints=equal)
    assert (fit.status, fit.params["[g]var(x)"]) == ("boundary", 0)
    assert_same_fit(model(f"{outcome} ~ x", data), fit, 1e-5)
