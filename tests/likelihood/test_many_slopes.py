"""Fits by tailored rules: the kernel, their accuracy, and all that can follow such a fit."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mixedord as mo
from mixedord.estimation.pivoting import strongest_first
from mixedord.likelihood.integration import Integration
from mixedord.likelihood.tailored import ON_SPHERES, TailoredRule
from sloped import SlowLogit, many_slopes

USUAL = [0.8, 0.5, 0.5, 0.5, 0.5]
FIRST_RULE = "spherical-radial, 165 nodes"
SHIFT = 0.03  # in standard errors
STRETCH = 0.02  # of a standard error


@pytest.fixture(scope="module")
def five():
    data, right = many_slopes(60, 25, USUAL)
    fit = mo.meologit(f"y ~ {right}", data)
    assert (fit.status, fit.e["intrule"]) == ("converged", FIRST_RULE)
    return data, f"y ~ {right}", fit


def estimation_of(fit):
    return fit._training("a test").estimation


def under(fit, rule):
    """The fit's likelihood by another rule, and its free parameters."""
    estimation = estimation_of(fit)
    solver = estimation.solver
    objective = solver.objective(estimation.solved.parameter_map, rule=rule)
    return replace(objective, parameterization=solver.space), estimation.solved.optimum.free


def assert_agree(fit, better):
    errors = np.array(list(fit.std_errors.values()), dtype=float)
    others = np.array(list(better.std_errors.values()), dtype=float)
    gaps = np.array(list(fit.params.values())) - list(better.params.values())
    assert fit.converged and better.converged
    assert np.abs(gaps / others).max() < SHIFT
    assert_allclose(errors, others, rtol=STRETCH)


# The kernel


@pytest.mark.parametrize("stretch", [1, 60], ids=["usual", "shifts beyond the odds"])
@pytest.mark.parametrize("size", [1, 7, 37])
def test_the_kernel_is_the_sum_over_its_nodes(size, stretch):
    """Nodes at the prior make the sum plain. The sizes leave ragged vectors and tiles of rows."""
    data, right = many_slopes(12, size + 2, USUAL, outcomes=3)
    start = mo.Maximize(iterate=0)
    fit = mo.meologit(f"y ~ {right}", data, maximize=start)
    tailored = TailoredRule((5,), (ON_SPHERES, 4, ON_SPHERES, ON_SPHERES, ON_SPHERES))
    objective, free = under(fit, Integration("ghermite", 5).using(tailored))
    parameter_map = objective.parameterization.parameter_map
    free = free.copy()
    random = parameter_map.slices["random"]
    free[random] = stretch * np.random.default_rng(0).normal(0, 0.3, len(free[random]))
    nodes, ln_weights = tailored.by_level()[0]
    u = nodes @ parameter_map.factors(free)[0].T
    slow = SlowLogit(fit, data)
    expected = 0.0
    for rows in data.partition_by("g"):
        z, fixed = slow.columns(rows)
        lower, upper = (slow.cuts[rows["y"].to_numpy() + k] for k in (0, 1))
        eta = fixed + u @ z.T
        terms = special.log_expit(upper - eta) + special.log_expit(eta - lower)
        terms += np.log(-np.expm1(lower - upper))
        expected += special.logsumexp(terms.sum(axis=1) + ln_weights)
    assert objective(free, 0).value == pytest.approx(expected, rel=1e-12)
    assert objective(free, 2).value == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("method", ["mvaghermite", "mcaghermite"])
@pytest.mark.parametrize(
    ("model", "left", "design"),
    [
        (mo.meologit, "y", {"sds": USUAL}),
        (mo.meoprobit, "y", {"sds": [0.8, 0.5, 0.5], "top_sds": [0.5, 0.5]}),
        (mo.meintreg, "interval(lo, hi)", {"sds": USUAL}),
    ],
)
def test_derivatives_match_differences(model, left, design, method):
    """Mean-variance nodes are held still for the derivatives, and the others follow the mode."""
    data, right = many_slopes(10, 37, **design)
    fit = model(f"{left} ~ {right}", data, maximize=mo.Maximize(iterate=0))
    objective, free = under(fit, replace(estimation_of(fit).solved.integration, method=method))
    rng = np.random.default_rng(0)
    free = free + rng.normal(0, 0.02, len(free))
    frozen = method == "mvaghermite"
    objective(free)
    centre = objective(free, 2, frozen)
    for along in rng.normal(size=(3, len(free))):
        up, down = (objective(free + step * along, 1, frozen) for step in (1e-6, -1e-6))
        assert centre.gradient @ along == pytest.approx((up.value - down.value) / 2e-6, rel=1e-6)
        if frozen:
            change = (up.gradient - down.gradient) / 2e-6
            assert_allclose(centre.hessian @ along, change, rtol=1e-5, atol=1e-4)


# Accuracy

HARD = {
    "small groups": (mo.meologit, "y", (100, 8, USUAL), {}),
    "binary": (mo.meologit, "y", (50, 20, [1.0, 0.7, 0.7, 0.7, 0.7]), {"outcomes": 2}),
    "large variances": (mo.meologit, "y", (40, 20, [2.5, 1.2, 1.2, 1.2, 1.2]), {}),
    "binary probit": (mo.meoprobit, "y", (40, 20, USUAL), {"outcomes": 2, "link": "probit"}),
    "censored": (mo.meintreg, "censored(censored, lower=0)", (40, 15, USUAL), {"link": "probit"}),
    "intervals": (mo.meintreg, "interval(lo, hi)", (40, 15, USUAL), {"link": "probit"}),
    "nested": (mo.meologit, "y", (60, 12, [0.8, 0.6, 0.6]), {"top_sds": [0.8, 0.6]}),
    "nearly singular": (mo.meologit, "y", (40, 20, [1, 0.5, 0.5, 0.02, 0]), {"correlation": 0.95}),
}


@pytest.mark.parametrize(("model", "left", "sizes", "options"), HARD.values(), ids=HARD)
def test_the_default_agrees_with_a_product_rule(model, left, sizes, options):
    data, right = many_slopes(*sizes, **options)
    fit = model(f"{left} ~ {right}", data)
    assert fit.e["intrule"].startswith("spherical-radial")
    assert_agree(fit, by_product(fit, (7,) * 5))


def by_product(fit, points):
    """A product of Gauss-Hermite rules, on the fit's own order of effects."""
    estimation = estimation_of(fit)
    rule = TailoredRule(estimation.solver.integrated_levels, points)
    again = estimation.refit(
        Integration("mvaghermite", 7).using(rule), maximize=mo.Maximize(start=fit)
    )
    return mo.Fit(again.results)


def test_one_large_variance_gets_points_of_its_own():
    data, right = many_slopes(50, 16, [4, 0.5, 0.5, 0.5, 0.5], outcomes=3)
    fit = mo.meologit(f"y ~ {right}", data)
    assert fit.e["intrule"].startswith("spherical-radial x")
    assert_agree(fit, by_product(fit, (30, 5, 5, 5, 5)))


def test_a_given_number_of_points_is_obeyed_and_cheaper_rules_only_lead_to_it(five):
    data, formula, fit = five
    asked = mo.meologit(formula, data, intpoints=5)
    assert (asked.e["n_quad"], asked.e.get("intrule"), asked.notes) == (5, None, [])
    assert_agree(fit, asked)
    # A limit on the iterations asks for the rule's own path.
    direct = mo.meologit(formula, data, intpoints=5, maximize=mo.Maximize(iterate=50))
    assert asked.e["ic"] < direct.e["ic"]
    assert dict(asked.params) == pytest.approx(dict(direct.params), abs=1e-6)


@pytest.mark.parametrize("effects", [7, 10])
def test_many_effects_against_importance_sampling(effects):
    data, right = many_slopes(60, 40, [1.0] + [0.7] * (effects - 1))
    fit = mo.meologit(f"y ~ {right}", data)
    assert fit.status == "converged"
    loglik, gradient = SlowLogit(fit, data).loglik_and_gradient()
    step = np.asarray(fit.vcov) @ list(gradient.values())
    assert np.abs(step / list(fit.std_errors.values())).max() < SHIFT
    assert fit.loglik == pytest.approx(loglik, abs=0.1)


def test_eleven_effects_are_refused_with_the_remedy():
    data, right = many_slopes(30, 20, [0.5] * 11)
    with pytest.raises(mo.ModelError, match=r"11 dimensions .* intmethod='laplace'"):
        mo.meologit(f"y ~ {right}", data)


def test_nodes_that_do_not_adapt_keep_their_seven_points():
    data, right = many_slopes(20, 5, USUAL)
    fit = mo.meologit(f"y ~ {right}", data, intmethod="ghermite", maximize=mo.Maximize(iterate=0))
    assert (fit.e["n_quad"], fit.e.get("intrule")) == (7, None)


# The order of the effects


def test_the_order_is_by_strength_in_any_units():
    covariance = np.array([[1.0, 0.0, 0.79], [0.0, 0.25, 0.0], [0.79, 0.0, 0.64]])
    # The last effect is stronger than the middle one, but little of it is its own.
    assert strongest_first(covariance, np.eye(3)) == [0, 1, 2]
    units = np.array([1e3, 1e-4, 1.0])
    assert strongest_first(covariance / np.outer(units, units), np.diag(units**2)) == [0, 1, 2]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_slopes_without_variance_take_few_iterations(seed):
    """In Stata's order of effects, these take over fifty."""
    data, right = many_slopes(60, 25, [0.8, 0.4, 0.4, 0.2, 0.0, 0.0], seed=seed)
    fit = mo.meologit(f"y ~ {right}", data)
    assert fit.status == "boundary"
    assert fit.e["ic"] < 15


def test_the_likelihood_is_one_function_under_every_option_of_the_search(five):
    data, formula, fit = five
    for options in ({"start": fit, "iterate": 0}, {"startvalues": "zero"}, {"log": True}):
        other = mo.meologit(formula, data, maximize=mo.Maximize(**options))
        assert other.loglik == pytest.approx(fit.loglik, abs=1e-7)


def test_units_and_threads_change_nothing(five):
    data, formula, fit = five
    assert dict(mo.meologit(formula, data, threads=1).params) == dict(fit.params)
    other = mo.meologit(formula, data.with_columns(pl.col("x0") * 1e4, pl.col("x3") / 1e3))
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-7)
    assert other.params["[g]var(x0)"] * 1e8 == pytest.approx(fit.params["[g]var(x0)"], rel=1e-5)


def test_frequency_weights_stand_for_copies_of_groups(five):
    data, formula, _ = five
    data = data.with_columns(once=1, copies=1 + pl.col("g") % 2)
    copies = data.filter(pl.col("copies") == 2).with_columns(pl.col("g") + 1000)
    weighted = mo.meologit(formula, data, weights=mo.fweight("once", groups={"g": "copies"}))
    assert_agree(weighted, mo.meologit(formula, pl.concat([data, copies])))


@pytest.mark.parametrize(
    "options",
    [
        {"intmethod": "mcaghermite"},
        {"covariance": {"g": "independent"}},
        {"covariance": {"g": "exchangeable"}},
        {"constraints": ["x0 = x1"]},
        {"het": "x0"},
    ],
    ids=str,
)
def test_other_options_agree_with_a_product_rule(five, options):
    data, formula, _ = five
    fit = mo.meologit(formula, data, **options)
    assert fit.e["intrule"].startswith("spherical-radial")
    options = options | {"intmethod": "mvaghermite", "maximize": mo.Maximize(start=fit)}
    assert_agree(fit, mo.meologit(formula, data, intpoints=5, **options))


# After the fit


def test_the_table_and_a_note_name_the_rule(five):
    *_, fit = five
    assert FIRST_RULE in str(fit.summary())
    assert fit.notes == [
        f"The integral has its own rule ({FIRST_RULE}), as 7 points in each dimension would be "
        "slow. intpoints=7 gives Stata's figures."
    ]


def test_quadcheck_tries_finer_rules_or_the_points_given(five):
    *_, fit = five
    check = fit.quadcheck()
    assert check.stable
    assert all(title in str(check) for title in ("165 nodes", "247 nodes", "1,609 nodes"))
    assert check.tidy()["shift"].abs().max() < SHIFT
    assert "5 points" in str(fit.quadcheck(5))


@pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")
def test_likelihood_ratios_match_those_of_a_product_rule(five):
    data, formula, fit = five
    for smaller in (formula.replace("x0 + ", "", 1), formula.replace(" + x3 | g", " | g")):
        found = mo.lrtest(mo.meologit(smaller, data), fit)
        fits = [mo.meologit(each, data, intpoints=5) for each in (smaller, formula)]
        expected = mo.lrtest(*fits)
        assert found.df == expected.df
        assert found.statistic == pytest.approx(expected.statistic, abs=0.05)


def test_a_bootstrap_matches_that_of_a_product_rule():
    data, right = many_slopes(40, 25, [1.0, 0.8, 0.8, 0.8, 0.8])
    vce = mo.bootstrap(4, seed=1)
    found = mo.meologit(f"y ~ {right}", data, vce=vce)
    expected = mo.meologit(f"y ~ {right}", data, vce=vce, intpoints=5)
    assert found.e["intrule"].startswith("spherical-radial")
    assert found.e["N_reps"] == 4
    assert dict(found.std_errors) == pytest.approx(dict(expected.std_errors), rel=STRETCH)


@pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")  # the chain is short
def test_the_sampler_takes_the_rule_or_a_finer_one():
    data, right = many_slopes(16, 12, [1.5, 1, 1, 1, 1], outcomes=3)
    fit = mo.meologit(f"y ~ {right}", data, covariance={"g": "independent"})
    posterior = fit.bayes(draws=60, warmup=60, chains=1, seed=1)
    assert "mcaghermite, spherical-radial" in str(posterior.summary())
    assert not any("points in each dimension, as fewer" in note for note in posterior.notes)
    draws = posterior.draws["x0"].to_numpy()
    assert abs(draws.mean() - fit.params["x0"]) < fit.std_errors["x0"]


def test_effects_and_an_update_match_importance_sampling(five):
    data, _, fit = five
    slow = SlowLogit(fit, data)
    rows = data.filter(pl.col("g") == 3)
    _, u, shares = slow.posterior(rows)
    updated = fit.update(rows.with_columns(g=1000))
    for each, group in ((fit, "3"), (updated, "1000")):
        effects = each.random_effects().filter(pl.col("group").cast(pl.String) == group)
        assert effects["term"].to_list() == slow.effects
        assert_allclose(effects["estimate"], shares @ u, atol=2e-3)
        assert_allclose(effects["std_error"], np.sqrt(shares @ (u - shares @ u) ** 2), atol=2e-3)


def test_marginal_predictions_integrate_over_every_effect(five):
    data, _, fit = five
    slow = SlowLogit(fit, data)
    z, fixed = slow.columns(data[:20])
    sds = np.sqrt(np.einsum("ij,jk,ik->i", z, slow.covariance, z))
    nodes, weights = special.roots_hermitenorm(80)
    lowest = special.expit(slow.cuts[1] - fixed[:, None] - np.outer(sds, nodes))
    found = fit.predict(data[:20], outcome=0, effects="marginal").to_series()
    assert_allclose(found, lowest @ weights / weights.sum(), atol=1e-7)


def test_a_saved_model_keeps_its_rule_and_predicts_and_updates_alike(five, tmp_path):
    data, _, fit = five
    fit.save(tmp_path / "model.json")
    loaded = mo.load(tmp_path / "model.json")
    assert loaded.e["intrule"] == FIRST_RULE
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.predict(data).equals(fit.predict(data))
    assert loaded.update(data[:90]).random_effects().equals(fit.update(data[:90]).random_effects())
