"""Crossed models through the public interface."""

import re

import numpy as np
import polars as pl
import pytest
from scipy import special

import mixedord as mo
from r_data import r_data
from simulated import assert_same_fit, grouped, row_likelihoods

CROSSED = "(1 | g) + (1 | a)"


def design(data, level, slope=None):
    return np.eye(data[level].max() + 1)[data[level]] * (data[[slope]].to_numpy() if slope else 1)


@pytest.fixture(scope="module")
def data():
    """Thirty groups `g` in five `top` groups, crossed with three levels of `a`."""
    frame = grouped([8] * 30, slope_sd=0.6, seed=2).with_columns(top=pl.col("g") // 6)
    rng = np.random.default_rng(0)
    frame = frame.with_columns(cell=pl.col("top") * 3 + pl.col("a"))
    more = np.array([-1, 0, 1])[frame["a"]] + rng.normal(size=15)[frame["cell"]]
    latent = frame["latent"] + more + 1.5 * rng.normal(size=5)[frame["top"]]
    return frame.with_columns(latent=latent, y=np.searchsorted([-1.5, 0, 1.5], latent))


@pytest.mark.parametrize(
    ("random", "options"),
    [
        (CROSSED, {}),
        (CROSSED, {"intpoints": 3}),
        (CROSSED, {"intmethod": "mcaghermite", "intpoints": 2}),
        ("(1 + x || g) + (1 | top) + (1 | a)", {}),
        ("(1 + x || g) + (1 | top) + (1 | a)", {"intmethod": "mcaghermite", "intpoints": 2}),
        ("(1 | top) + (1 | g) + (1 | cell)", {"intpoints": 3}),
    ],
)
@pytest.mark.filterwarnings("ignore:In a crossed model the posterior means")
def test_point_data_match_the_multivariate_normal(data, random, options):
    fit = mo.meintreg(f"latent ~ x + {random}", data, **options)
    effects = fit.random_effects().with_columns(pl.col("level").str.split(">").list.last())
    blocks = {}
    for name, value in fit.params.items():
        if name.startswith("["):
            level, term = name[1:-1].split("]var(")
            level = level.split(">")[-1]
            blocks[level, term] = value, design(data, level, None if term == "Intercept" else term)
    v = fit.params["var(Residual)"] * np.eye(len(data)) + sum(
        s * z @ z.T for s, z in blocks.values()
    )
    r = (data["latent"] - fit.params["Intercept"] - fit.params["x"] * data["x"]).to_numpy()
    inverse = np.linalg.inv(v)
    assert fit.converged
    expected = -(r @ inverse @ r + np.linalg.slogdet(2 * np.pi * v)[1]) / 2
    assert fit.loglik == pytest.approx(expected, abs=1e-6)
    for (level, term), (variance, z) in blocks.items():
        own, inner = effects.filter(level=level, term=term), (z.T @ inverse @ z).diagonal()
        np.testing.assert_allclose(own["estimate"], variance * z.T @ inverse @ r, atol=1e-4)
        np.testing.assert_allclose(own["std_error"] ** 2, variance - variance**2 * inner, 1e-4)
        slope = np.sum((z.T @ inverse @ r) ** 2) / inner.sum() - 1
        assert slope == pytest.approx(0, abs=1e-4) if variance else slope < 0


def test_quadrature_matches_a_plain_triple_integral():
    small = grouped([6] * 12, seed=1).with_columns(pl.col("a") % 2)
    small = small.with_columns(y=np.searchsorted([0, 1.5], small["latent"] + 1.5 * small["a"]))
    fit = mo.meologit(f"y ~ x + {CROSSED}", small, intpoints=15)
    grid = np.arange(-6, 6.1, 0.3)
    weights = special.softmax(-(grid**2) / 2)
    a, g = (np.sqrt(fit.params[f"[{level}]var(Intercept)"]) * grid for level in "ag")
    rows = row_likelihoods(small, fit.params, "logit", (a[:, None] + g).reshape(1, -1))
    halves = [
        np.where(small[["a"]].to_numpy() == k, rows, 1).reshape(12, 6, len(a), len(g)).prod(axis=1)
        for k in (0, 1)
    ]
    given_a = np.einsum("nik,njk,k->nij", *halves, weights).prod(axis=0)
    assert min(a.max(), g.max()) > 1
    assert fit.loglik == pytest.approx(np.log(weights @ given_a @ weights), abs=1e-5)


@pytest.mark.parametrize("model", [mo.meologit, mo.meoprobit])
def test_laplace_is_that_of_the_stata_manuals_nested_form(data, model):
    crossed = model(f"y ~ x + {CROSSED}", data, het="w")
    options = {"het": "w", "intmethod": "laplace", "covariance": {"_all": "identity"}}
    nested = model("y ~ x + (0 + C(a) | _all) + (1 | g)", data, **options)
    variances = [name for name in nested.params if "var(" in name]
    names = {"[a]var(Intercept)": variances[0], "[g]var(Intercept)": variances[-1]}
    assert_same_fit(crossed, nested, 1e-5, names)


def test_the_order_of_rows_and_terms_and_the_threads_do_not_matter(data):
    fit = mo.meintreg("interval(lo, hi) ~ x + (1 + x | g) + (1 | a)", data, threads=1)
    shuffled = data.sample(fraction=1, shuffle=True, seed=0)
    assert_same_fit(fit, mo.meintreg("interval(lo, hi) ~ x + (1 | a) + (1 + x | g)", shuffled))
    shared = mo.meintreg("interval(lo, hi) ~ x + (1 + x | g) + (1 | a)", data, threads=2)
    assert (dict(shared.params), shared.vcov.tolist()) == (dict(fit.params), fit.vcov.tolist())


def test_a_crossed_variance_of_zero_leaves_the_smaller_model(data):
    # Both copies are the same, so the factor that tells them apart explains nothing.
    twice = pl.concat([data.with_columns(copy=k) for k in (0, 1)])
    fit = mo.meologit(f"y ~ x + {CROSSED} + (1 | copy)", twice)
    assert fit.params["[copy]var(Intercept)"] == 0
    assert any("'[copy]var(Intercept)' is estimated as zero" in note for note in fit.notes)
    assert_same_fit(mo.meologit(f"y ~ x + {CROSSED}", twice), fit, 1e-5)


def test_a_crossed_correlation_of_one_is_a_single_slope():
    rng = np.random.default_rng(0)
    g, a, x = np.indices((25, 6, 2)).reshape(3, -1)
    error = rng.normal(size=(25, 6, 2))
    error -= error.mean(axis=1, keepdims=True)
    y = rng.normal(size=25)[g] * (1 + x) + rng.normal(size=6)[a] + error.ravel()
    frame = pl.DataFrame({"y": y, "g": g, "a": a, "x": x})
    fit = mo.meintreg("y ~ x + (1 + x | g) + (1 | a)", frame)
    assert any("perfectly correlated" in note for note in fit.notes)
    ratio = fit.params["[g]cov(Intercept,x)"] / fit.params["[g]var(Intercept)"]
    single = mo.meintreg("y ~ x + (0 + z | g) + (1 | a)", frame.with_columns(z=1 + ratio * x))
    assert fit.converged
    assert fit.loglik == pytest.approx(single.loglik, abs=1e-7)
    assert fit.std_errors["[a]var(Intercept)"] == pytest.approx(
        single.std_errors["[a]var(Intercept)"], rel=1e-4
    )


def test_large_quadrature_is_refused_with_its_cost():
    with pytest.raises(mo.ModelError, match=r"61 dimensions.*7\^61.*intmethod='laplace'"):
        mo.meoprobit("rating ~ (1 | rater) + (1 | item)", mo.datasets.ratings(), intpoints=7)


def test_insteval_matches_gpboost_on_a_binary_outcome():
    # gpboost 1.8.0: GPModel(group_data=[s, d], likelihood="bernoulli_logit",
    # matrix_inversion_method="cholesky").fit(y > 3, [1, service], {"delta_rel_conv": 1e-11}).
    loglik = -46414.52182795
    expected = [-0.13618562, 0.16011088, 0.22662831, 0.63430932]
    ratings = r_data("lme4", "InstEval").with_columns(high=pl.col("y") > 3)
    formula = "high ~ service + (1 | s) + (1 | d)"
    exact = mo.meologit(formula, ratings, intmethod="laplace")
    assert exact.converged
    assert exact.loglik == pytest.approx(loglik, abs=1e-5)
    np.testing.assert_allclose(list(exact.params.values()), expected, atol=2e-5)
    # The iterative path is held to what its note states.
    fit = mo.meologit(formula, ratings)
    stated = re.search(r"iterative path.* log likelihood within about ([\d.]+)", str(fit.notes))
    assert fit.converged
    assert abs(fit.loglik - loglik) < float(stated[1]) < 0.2
    errors = np.array(list(exact.std_errors.values()))
    assert np.all(np.abs(np.array(list(fit.params.values())) - expected) < 0.03 * errors)
    np.testing.assert_allclose(list(fit.std_errors.values()), errors, rtol=0.02)
