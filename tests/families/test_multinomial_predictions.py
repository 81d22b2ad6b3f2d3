"""What follows a multinomial fit with random effects, against brute-force integrals."""

import re
import warnings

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


def with_many_outcomes(link, variances):
    """A model whose utilities have independent effects, some rows, and their probabilities."""
    outcomes = len(variances)
    fit, rows = at_values(link, "(1 | g)", outcomes, np.diag(variances[1:]) + variances[0])
    return fit, rows, with_own_effects(link, fixed_utilities(fit.params, rows, outcomes), variances)


@pytest.mark.parametrize(
    ("link", "outcomes", "size"),
    [("logit", 5, 1), ("logit", 6, 4), ("logit", 16, 0.2), ("probit", 6, 4), ("probit", 9, 1)],
)
def test_marginal_probabilities_of_many_outcomes(link, outcomes, size):
    fit, rows, expected = with_many_outcomes(link, size * np.linspace(0.3, 1.5, outcomes))
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(fit.predict(rows, effects="marginal"), expected, atol=1e-4)


@pytest.mark.parametrize(("link", "outcomes"), [("logit", 9), ("probit", 6)])
def test_an_inaccurate_mean_is_warned_of_with_its_error(link, outcomes):
    fit, rows, expected = with_many_outcomes(link, np.linspace(0.1, 60, outcomes))
    with pytest.warns(mo.MixedordWarning, match="may be off") as caught:
        error = np.abs(fit.predict(rows, effects="marginal").to_numpy() - expected).max()
    assert error < float(re.search(r"about ([\d.]+),", str(caught[0].message))[1]) < 20 * error
    new = rows.head(1).with_columns(g=-1)
    for ask in (
        lambda: fit.predict(new),
        lambda: fit.scorer()(new.row(0, named=True)),
        lambda: new.select(fit.expr()),
        lambda: fit.margins(data=new),
    ):
        with pytest.warns(mo.MixedordWarning, match="may be off"):
            ask()
    with warnings.catch_warnings(action="error"):
        fit.predict(rows)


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


@pytest.mark.parametrize(
    ("link", "outcomes", "elasticity"), [("logit", 5, None), ("logit", 6, "eydx")]
)
def test_slopes_are_smooth_where_the_covariance_has_equal_axes(link, outcomes, elasticity):
    """The least change in such a covariance turns its principal axes, and the rule with them."""
    data = repeated_choices([12] * 12, link, outcomes, sd=1.5, slope_sd=1.5)
    options = {"base": 0, "intmethod": "laplace", "covariance": {"g": "identity"}}
    fit = MODELS[link]("y ~ x + (1 + x | g)", data, **options)
    row = data.head(1)

    def chances(params, shift):
        moved = row.with_columns(pl.col("x") + shift)
        variance = params["[g]var([1]Intercept)"] * (1 + moved["x"][0] ** 2)
        variances = np.r_[0, np.full(outcomes - 1, variance)]
        found = with_own_effects(link, fixed_utilities(params, moved, outcomes), variances)[0]
        return np.log(found) if elasticity else found

    def slopes(params):
        return (chances(params, 1e-3) - chances(params, -1e-3)) / 2e-3

    margins = fit.margins("x", data=row, elasticity=elasticity)
    np.testing.assert_allclose(margins.tidy()["estimate"], slopes(fit.params), atol=2e-3)
    np.testing.assert_allclose(margins.tidy()["std_error"], delta_errors(fit, slopes), rtol=1e-2)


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
