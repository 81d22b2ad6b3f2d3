"""What follows a multinomial fit with random effects, against brute-force integrals."""

import warnings
from contextlib import nullcontext

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from choices import (
    covariance_of,
    fixed_utilities,
    group_likelihoods,
    normal_grid,
    probabilities,
    repeated_choices,
    with_own_effects,
)

pytestmark = pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")

MODELS = {"logit": mo.mlogit, "probit": mo.mprobit}
each_link = pytest.mark.parametrize("link", MODELS)
SLOPES = ("Intercept", "x")


def at_values(link, random, outcomes, covariance, terms=("Intercept",)):
    """A model that is not fitted, with this covariance at level g, and a few of its rows."""
    data = repeated_choices([8] * 30, link, outcomes)
    effects = [f"[{k}]{term}" for k in range(1, outcomes) for term in terms]
    start = {f"[g]var({name})": covariance[i, i] for i, name in enumerate(effects)}
    for i, j in zip(*np.tril_indices(len(effects), -1), strict=True):
        start[f"[g]cov({effects[j]},{effects[i]})"] = covariance[i, j]
    search = mo.Maximize(start=start, iterate=0)
    formula = f"y ~ x + w + {random}"
    return MODELS[link](formula, data, base=0, intmethod="laplace", maximize=search), data.head(3)


def marginal(link, params, rows, outcomes, step, terms=("Intercept",)):
    covariance = covariance_of(params, "g", outcomes, terms)
    found = []
    for utilities, x in zip(fixed_utilities(params, rows, outcomes), rows["x"], strict=True):
        z = np.kron(np.eye(outcomes - 1), [1.0, x][: len(terms)])
        effects, weights = normal_grid(z @ covariance @ z.T, step, 7.2)
        found.append(weights @ probabilities(link, utilities + np.insert(effects, 0, 0, axis=1)))
    return np.array(found)


@each_link
@pytest.mark.parametrize(
    ("covariance", "step"),
    [
        ([[1e-6, 0], [0, 1e-4]], 0.8),
        ([[0.1, 0.02], [0.02, 0.3]], 0.5),
        ([[1.7, 1.7], [1.7, 3.8]], 0.25),
        ([[2, -2], [-2, 2]], 0.2),
        ([[40, 5], [5, 9]], 0.1),
        ([[1, 0.2, 0.5], [0.2, 0.6, 0], [0.5, 0, 1.2]], 0.55),
    ],
)
def test_marginal_probabilities(link, covariance, step):
    outcomes = len(covariance) + 1
    fit, rows = at_values(link, "(1 | g)", outcomes, np.array(covariance, float))
    expected = marginal(link, fit.params, rows, outcomes, step)
    np.testing.assert_allclose(fit.predict(rows, effects="marginal"), expected, atol=1e-8)


@each_link
@pytest.mark.parametrize(("outcomes", "tolerance"), [(5, 1e-5), (7, 1e-3), (12, 2e-3)])
def test_marginal_probabilities_of_many_outcomes(link, outcomes, tolerance):
    variances = np.linspace(0.3, 1.5, outcomes)
    fit, rows = at_values(link, "(1 | g)", outcomes, np.diag(variances[1:]) + variances[0])
    expected = with_own_effects(link, fixed_utilities(fit.params, rows, outcomes), variances)
    with pytest.warns(match="may be off") if outcomes > 6 else nullcontext():
        np.testing.assert_allclose(fit.predict(rows, effects="marginal"), expected, atol=tolerance)


def test_new_groups_are_warned_of_where_marginal_probabilities_are():
    fit, rows = at_values("logit", "(1 | g)", 7, np.eye(6))
    with pytest.warns(mo.MixedordWarning, match="may be off.*any new group"):
        fit.predict(rows)
    with warnings.catch_warnings(action="error"):
        fit.predict(rows, new_groups="zero")


def delta_errors(fit, function):
    """Of a function of the parameters, by central differences."""
    jacobian = []
    for name, value in fit.params.items():
        up, down = (function(dict(fit.params) | {name: value + step}) for step in (1e-4, -1e-4))
        jacobian.append((up - down).ravel() / 2e-4)
    return np.sqrt(np.einsum("pi,pq,qi->i", jacobian, fit.vcov, jacobian))


@pytest.mark.parametrize(("link", "outcomes"), [("logit", 3), ("probit", 3), ("logit", 4)])
def test_marginal_standard_errors_and_slopes(link, outcomes):
    terms = SLOPES if outcomes == 3 else SLOPES[:1]
    data = repeated_choices([20] * 40, link, outcomes, sd=0.5, slope_sd=0.5 * (outcomes == 3))
    random = "(1 + x | g)" if outcomes == 3 else "(1 | g)"
    fit = MODELS[link](f"y ~ x + w + {random}", data, base=0, intmethod="laplace")
    rows = data.head(2)

    def chances(params, shift=0.0):
        moved = rows.with_columns(pl.col("x") + shift)
        return marginal(link, params, moved, outcomes, 0.6, terms)

    def slopes(params):
        return (chances(params, 1e-3) - chances(params, -1e-3)).mean(axis=0) / 2e-3

    errors = fit.predict(rows, effects="marginal", se=True).select("^.*_se$").to_numpy()
    np.testing.assert_allclose(errors.ravel(), delta_errors(fit, chances), rtol=1e-5)
    margins = fit.margins("x", data=rows, effects="marginal").tidy()
    np.testing.assert_allclose(margins["estimate"], slopes(fit.params), atol=1e-6)
    np.testing.assert_allclose(margins["std_error"], delta_errors(fit, slopes), rtol=2e-4)


@each_link
def test_slopes_are_smooth_where_the_covariance_is_singular(link):
    """One effect moves the intercept and the slope of both equations."""
    data = repeated_choices([10] * 40, link, sd=0.5, slope_sd=0.5)
    loadings = np.array([0.8, 0.3, -0.4, 0.5])
    known = {"g": mo.fixed(np.outer(loadings, loadings))}
    fit = MODELS[link]("y ~ x + w + (1 + x | g)", data, base=0, covariance=known, intpoints=3)
    rows = data.head(2)

    def slopes(params):
        up, down = (
            marginal(link, params, rows.with_columns(pl.col("x") + step), 3, 0.6, SLOPES)
            for step in (1e-3, -1e-3)
        )
        return (up - down).mean(axis=0) / 2e-3

    margins = fit.margins("x", data=rows).tidy()
    np.testing.assert_allclose(margins["estimate"], slopes(fit.params), atol=1e-6)
    np.testing.assert_allclose(margins["std_error"], delta_errors(fit, slopes), rtol=2e-4)


@each_link
def test_effects_and_conditional_predictions(link):
    data = repeated_choices([5] * 24, link, sd=0.7, seed=2)
    fit = MODELS[link]("y ~ x + w + (1 | g)", data, base=0, intpoints=25)
    effects, weights = normal_grid(covariance_of(fit.params, "g", 3), 0.35)
    posterior = group_likelihoods(link, fit.params, data, effects) * weights
    means = posterior @ effects / posterior.sum(axis=1, keepdims=True)
    table = fit.random_effects()
    assert table["term"].head(2).to_list() == ["[1]Intercept", "[2]Intercept"]
    np.testing.assert_allclose(table["estimate"], means.ravel(), atol=1e-5)
    xb = fixed_utilities(fit.params, data, 3)
    eta = xb + np.insert(means, 0, 0, axis=1)[data["g"]]
    np.testing.assert_allclose(fit.predict(None, "xb"), xb, atol=1e-12)
    np.testing.assert_allclose(fit.predict(None, "eta"), eta, atol=1e-5)
    np.testing.assert_allclose(fit.predict(), probabilities(link, eta), atol=1e-5)
    np.testing.assert_allclose(fit.predict(effects="zero"), probabilities(link, xb), atol=1e-9)
    # Known and new groups side by side.
    is_new = np.arange(data.height) % 3 == 0
    mixed = fit.predict(data.with_columns(pl.col("g") + 100 * is_new), new_groups="marginal")
    expected = np.where(is_new[:, None], fit.predict(effects="marginal"), fit.predict())
    np.testing.assert_allclose(mixed, expected, atol=1e-12)


@each_link
@pytest.mark.parametrize("random", ["(1 | g)", "(1 + x | g)", "(1 | top/g)"])
def test_an_update_gives_new_groups_the_effects_of_their_twins(link, random, tmp_path):
    data = repeated_choices([6] * 24, link, sd=0.6, slope_sd=0.5, top_sd=0.6)
    scale = {"probitparam": True} if link == "probit" else {}
    fit = MODELS[link](f"y ~ x + {random}", data, base=1, intpoints=5, **scale)
    fit.save(tmp_path / "model.json")
    twins = data.with_columns(pl.col("g", "top") + 100)
    updated = mo.load(tmp_path / "model.json").update(twins)
    for effects, tolerance in (("modes", 1e-7), ("conditional", 1e-3)):
        found = updated.predict(twins, "eta", effects=effects)
        np.testing.assert_allclose(found, fit.predict(data, "eta", effects=effects), atol=tolerance)


@each_link
def test_simulated_outcomes_have_the_fitted_covariance(link):
    data = repeated_choices([10] * 300, link, sd=0.8)
    fit = MODELS[link]("y ~ x + (1 | g)", data, base=0)
    again = MODELS[link]("y ~ x + (1 | g)", data.with_columns(fit.simulate(1)), base=0)
    for name, value in fit.params.items():
        assert abs(again.params[name] - value) < 3.5 * fit.std_errors[name]


def test_a_posterior_lies_around_the_estimates():
    data = repeated_choices([10] * 40, sd=0.8)
    fit = mo.mlogit("y ~ x + (1 | g)", data, base=0, intpoints=4)
    posterior = fit.bayes(draws=150, warmup=100, chains=2, seed=1)
    for name, value in fit.params.items():
        assert abs(posterior.params[name] - value) < 0.7 * fit.std_errors[name]
    np.testing.assert_allclose(
        posterior.predict(data.head(30)), fit.predict(data.head(30)), atol=0.1
    )
