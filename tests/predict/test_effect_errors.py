"""Standard errors of predictions for known groups, against Henderson's mixed-model equations."""

import pickle

import numpy as np
import polars as pl
import pytest
from scipy import linalg

import mixedord as mo
from mixedord.predict import effect_errors

# The random terms, and each level's key and columns.
MODELS = {
    "intercept": ("(1 | a)", [("a", ["one"])]),
    "slope": ("(1 + x | a)", [("a", ["one", "x"])]),
    "nested": ("(1 + x | a) + (1 | inner)", [("a", ["one", "x"]), ("inner", ["one"])]),
    "crossed": ("(1 | a) + (1 | b)", [("a", ["one"]), ("b", ["one"])]),
    "crossed slope": ("(1 + x | a) + (1 | b)", [("a", ["one", "x"]), ("b", ["one"])]),
    "crossed and nested": (
        "(1 | a) + (1 | inner) + (1 | b)",
        [("a", ["one"]), ("inner", ["one"]), ("b", ["one"])],
    ),
}


def rows(seed=1, count=480):
    rng = np.random.default_rng(seed)
    a = rng.integers(12, size=count)
    inner = 4 * a + rng.integers(4, size=count)
    b = rng.integers(10, size=count)
    x = rng.normal(size=count) + a / 6
    treated = 1.0 * (a % 2)
    y = x + treated + rng.normal(size=count) + rng.normal(size=10)[b]
    y += rng.normal(size=12)[a] + rng.normal(0, 0.6, 12)[a] * x + rng.normal(0, 0.7, 48)[inner]
    columns = {"a": a, "inner": inner, "b": b, "x": x, "treated": treated, "one": 1.0, "y": y}
    return pl.DataFrame(columns).with_columns(grade=pl.col("y").rank().floordiv(count / 3.999))


def exact_errors(fit, levels, seen, new):
    """Of eta for the `new` rows, given those `seen`, by dense algebra."""
    results = fit._results
    by_name = {level.keys[-1]: i for i, level in enumerate(results.design.levels)}

    def designs(data):
        x = data.select("x", "treated", "one").to_numpy()
        z = [
            np.eye(48)[data[key]][:, :, None] * data[own].to_numpy()[:, None] for key, own in levels
        ]
        return x, np.hstack([each.reshape(len(data), -1) for each in z])

    (x, z), (new_x, new_z) = designs(seen), designs(new)

    def prediction(params):
        blocks = [params[np.array(results.levels[by_name[key]].positions)] for key, _ in levels]
        prior = linalg.block_diag(*(np.kron(np.eye(48), block) for block in blocks))
        gain = np.linalg.solve(z @ prior @ z.T + params[-1] * np.eye(len(z)), z @ prior).T
        effects = gain @ (seen["y"].to_numpy() - x @ params[:3])
        return new_x @ params[:3] + new_z @ effects, new_z @ (prior - gain @ z @ prior) @ new_z.T

    eta, posterior = prediction(results.estimates)
    steps = 1e-6 * np.eye(len(results.estimates))
    gradient = np.array([prediction(results.estimates + h)[0] - eta for h in steps]).T / 1e-6
    return np.sqrt(np.diag(posterior + gradient @ fit.vcov @ gradient.T))


def errors(fit, data, **options):
    return fit.predict(data, "eta", se=True, **options)["eta_se"].to_numpy()


@pytest.mark.parametrize("name", MODELS)
def test_point_data_agree_with_the_mixed_model_equations(name, tmp_path):
    """A crossed model keeps only the main covariances between its levels' effects."""
    terms, levels = MODELS[name]
    data = rows()
    fit = mo.meintreg(f"y ~ x + treated + {terms}", data)
    new = data.head(60).with_columns(pl.col("x").reverse())
    found = errors(fit, new)
    ratios = found / exact_errors(fit, levels, data, new)
    np.testing.assert_allclose(ratios, 1, atol=0.1 if "crossed" in name else 2e-4)
    fit.save(tmp_path / "model.json")
    for copy in (mo.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(errors(copy, new), found)
    assert fit.scorer("eta", se=True)(new.row(0, named=True))["eta_se"] == pytest.approx(found[0])
    lazy = new.lazy().select(fit.expr("eta", se=True)).unnest("prediction").collect()
    np.testing.assert_allclose(lazy["eta_se"], found)
    np.testing.assert_allclose(fit.augment(new, "eta", se=True)["eta_se"], found)
    np.testing.assert_allclose(errors(fit, new, effects="modes"), found, 1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_an_update_agrees_with_them_for_new_and_known_groups(name):
    """Known groups' earlier rows are held as a normal prior, whose spread is taken as known."""
    terms, levels = MODELS[name]
    data = rows()
    is_later = (pl.col("a") >= 10) | ((pl.col("a") < 2) & (pl.int_range(480) % 2 == 0))
    fit = mo.meintreg(f"y ~ x + treated + {terms}", data.filter(~is_later))
    later = data.filter(is_later)
    updated = fit.update(later.head(50)).update(later.slice(50))
    ratios = errors(updated, later) / exact_errors(fit, levels, data, later)
    np.testing.assert_allclose(ratios, 1, atol=0.1)


@pytest.mark.parametrize("name", ["intercept", "slope", "nested"])
def test_an_update_is_exact_for_new_nested_groups(name):
    terms, levels = MODELS[name]
    data = rows()
    fit = mo.meintreg(f"y ~ x + treated + {terms}", data.filter(pl.col("a") < 10))
    later = data.filter(pl.col("a") >= 10)
    expected = exact_errors(fit, levels, data, later)
    np.testing.assert_allclose(errors(fit.update(later), later), expected, 1e-3)


@pytest.mark.parametrize("options", [{}, {"het": "x"}, {"vce": "robust"}, {"small": True}])
def test_an_ordered_model_agrees_with_fits_held_at_other_parameters(options):
    data = rows()
    formula = "grade ~ x + treated + (1 | a)"
    fit = mo.meologit(formula, data, **options)
    new = data.head(20)

    def probabilities(step):
        start = mo.Maximize(
            start=dict(zip(fit.params, fit._results.estimates + step, strict=True)), iterate=0
        )
        held = mo.meologit(formula, data, het=options.get("het"), maximize=start)
        return held.predict(new, outcome=0, effects="modes").to_numpy()[:, 0]

    steps = 1e-4 * np.eye(len(fit.params))
    gradient = np.array([probabilities(h) - probabilities(-h) for h in steps]).T / 2e-4
    p = probabilities(0)
    slope = p * (1 - p) / fit.predict(new, "sigma")["sigma"].to_numpy()
    spread = fit.random_effects("modes")["std_error"].to_numpy()[new["a"]]
    expected = np.sqrt((slope * spread) ** 2 + np.diag(gradient @ fit.vcov @ gradient.T))
    found = fit.predict(new, outcome=0, effects="modes", se=True)
    np.testing.assert_allclose(found[:, 1], expected, 5e-4)


def test_each_outcome_of_a_multinomial_model_has_the_errors_of_its_own_effects():
    data = rows().with_columns(choice=pl.col("grade").clip(0, 2))
    formula = "choice ~ x + (1 | a)"
    fit = mo.mlogit(formula, data, base=0, covariance={"a": "independent"})
    new = data.head(20)

    def etas(step):
        values = dict(zip(fit.params, fit._results.estimates + step, strict=True))
        start = mo.Maximize(start=values, iterate=0)
        held = mo.mlogit(formula, data, base=0, covariance={"a": "independent"}, maximize=start)
        return held.predict(new, "eta", effects="modes").to_numpy()[:, 1:]

    gradient = np.array([etas(h) - etas(-h) for h in 1e-4 * np.eye(len(fit.params))]) / 2e-4
    spread = fit.random_effects("modes")["std_error"].to_numpy().reshape(12, 2)[new["a"]]
    expected = np.sqrt(spread**2 + np.einsum("irk,ij,jrk->rk", gradient, fit.vcov, gradient))
    found = fit.predict(new, "eta", effects="modes", se=True).to_numpy()[:, 5::4]
    np.testing.assert_allclose(found, expected, 1e-3)


def test_units_and_collinear_columns_cost_no_digits():
    data = rows()
    formula = "y ~ x + I(x**2) + I(x**3) + (1 | a)"
    expected = errors(mo.meintreg(formula, data), data)
    far = data.with_columns(pl.col("x") * 5 + 2000, pl.col("y") * 1e6)
    np.testing.assert_allclose(errors(mo.meintreg(formula, far), far), 1e6 * expected, 1e-3)


@pytest.mark.filterwarnings("ignore:No row has a value")
def test_new_groups_and_integrated_effects_have_only_the_parameters_error():
    data = rows()
    fit = mo.meologit("grade ~ x + (1 | a/inner)", data)
    strangers = data.head(5).with_columns(a=99)
    expected = fit.predict(strangers, se=True, effects="marginal")
    np.testing.assert_allclose(fit.predict(strangers, se=True), expected)
    np.testing.assert_allclose(errors(fit, strangers), fit.predict(strangers, "stdp")["stdp"])


def test_a_very_large_level_keeps_its_posterior_spread_but_no_responses(monkeypatch):
    data = rows()
    monkeypatch.setattr(effect_errors, "_MOST_RESPONSES", 10)
    fit = mo.meintreg("y ~ x + (1 | inner)", data)
    spread = fit.random_effects()["std_error"].to_numpy()[data["inner"]]
    expected = np.hypot(spread, fit.predict(data, "stdp")["stdp"])
    np.testing.assert_allclose(errors(fit, data), expected)


@pytest.mark.parametrize("terms", ["(1 | b)", "(1 | a) + (1 | b)", "(1 + x | a) + (1 + x | b)"])
def test_variances_of_zero_leave_finite_errors(terms):
    data = rows().with_columns(y=pl.col("x").reverse())
    data = data.with_columns(pl.col("y") - pl.col("y").mean().over("a"))
    data = data.with_columns(pl.col("y") - pl.col("y").mean().over("b"))
    fit = mo.meintreg(f"y ~ x + {terms}", data)
    assert fit.status == "boundary"
    assert (errors(fit.update(data.head(9)), data) >= 0.5 * errors(fit, data, effects="zero")).all()
