"""Relative accuracy in both tails and at any variance, against brute force in logarithms."""

import mpmath
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from invented import changed, invent, sample_frame
from mixedord.predict.batch import predict

DATA = sample_frame()
NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


def ln_minimum(z):
    """ln(1 - exp(-e^z))."""
    return np.where(z < -30, z, np.log(-np.expm1(-np.exp(z.clip(-30, 30)))))


def ln_maximum(z):
    return -np.exp(np.minimum(-z, 600))


# The logarithms of F(z) and of 1 - F(-z).
LN_TAILS = {
    "logit": (special.log_expit, special.log_expit),
    "probit": (special.log_ndtr, special.log_ndtr),
    "cloglog": (ln_minimum, ln_maximum),
    "loglog": (ln_maximum, ln_minimum),
}


def brute_force(ln_tail, a, sd):
    """E tail(a - sd Z), by Gauss-Legendre panels that are narrow for both Z and the error."""
    edges = np.union1d(
        np.linspace(-40, 40, 401), ((a - np.arange(-60, 60, 0.25)) / sd).clip(-40, 40)
    )
    half = np.diff(edges)[:, None] / 2
    z = edges[:-1, None] + half * (NODES + 1)
    return (np.exp(ln_tail(a - sd * z) - z * z / 2) * half * WEIGHTS).sum() / np.sqrt(2 * np.pi)


@pytest.mark.parametrize("link", LN_TAILS)
@pytest.mark.parametrize("variance", [1e-12, 0.01, 0.3, 1, 4, 24.9, 25.1, 400, 1e6])
def test_marginal_tails(link, variance):
    fit = invent("flag ~ x + (1 | school)", DATA, link=link)
    fit, sd = changed(fit, mean=-1, cut=0, random=variance), np.sqrt(variance)
    sizes = np.array([0, 0.3, 1, 2, 3.5, 6, 12, 30]) * np.sqrt(1 + variance)
    a = np.concatenate([sizes, -sizes])
    found = predict(fit, {"x": a}, effects="marginal").to_numpy()
    lower, upper = LN_TAILS[link]
    wanted = [[brute_force(lower, x, sd), brute_force(upper, -x, sd)] for x in a]
    assert_allclose(found, wanted, rtol=1e-10, atol=1e-290)


@pytest.mark.parametrize("link", LN_TAILS)
def test_inner_categories_keep_their_digits(link):
    fit = changed(invent("y ~ x", DATA, link=link), mean=1)
    cdf = {
        "logit": lambda z: 1 / (1 + mpmath.exp(-z)),
        "probit": mpmath.ncdf,
        "cloglog": lambda z: 1 - mpmath.exp(-mpmath.exp(z)),
        "loglog": lambda z: mpmath.exp(-mpmath.exp(-z)),
    }[link]
    etas = [-4.5, -0.0, 0.1, 1.5, 4.5] + [-30.0, 30.0] * (link in ("logit", "probit"))
    with mpmath.workdps(320):
        below = [[0, *(cdf(mpmath.mpf(cut) - eta) for cut in (-1.5, 0, 1.5)), 1] for eta in etas]
        wanted = np.diff(np.array(below, object)).astype(float)
    assert_allclose(predict(fit, {"x": etas}).to_numpy(), wanted, rtol=1e-12)


@pytest.mark.parametrize("outcomes", [2, 3, 10])
def test_multinomial_tails(outcomes):
    data = DATA.with_columns(y=np.arange(DATA.height) % outcomes)
    fit, x = invent("y ~ 0 + x", data, "unordered", base=0), np.array([0, 0.1, 1, -3, 10, -30])
    for slopes in (np.linspace(1, -0.5, outcomes - 1), np.ones(outcomes - 1)):
        found = predict(changed(fit, mean=slopes), {"x": x}).to_numpy()
        t = (np.arange(-1200, 1200) * 0.05)[:, None, None] - np.outer(x, [0, *slopes])
        logs = special.log_ndtr(t)
        terms = logs.sum(axis=2, keepdims=True) - logs + stats.norm.logpdf(t)
        assert_allclose(found, 0.05 * np.exp(terms).sum(axis=0), rtol=1e-10, atol=1e-290)


@pytest.mark.parametrize(
    ("a", "b"), [(30, 31), (-37, -36), (60, None), (2, 2 + 1e-9), (-1e3, -999)]
)
def test_narrow_and_far_intervals(a, b):
    fit = changed(invent("v ~ 1", DATA, "interval"), mean=0, residual=1)
    with mpmath.workdps(60):
        low, high = mpmath.mpf(a), mpmath.inf if b is None else mpmath.mpf(b)
        pr = (
            mpmath.ncdf(high) - mpmath.ncdf(low)
            if a < 0
            else mpmath.ncdf(-low) - mpmath.ncdf(-high)
        )
        e = (mpmath.npdf(low) - mpmath.npdf(high)) / pr
    assert predict(fit, DATA[:1], "pr", bounds=(a, b)).item() == pytest.approx(float(pr), 1e-12, 0)
    assert predict(fit, DATA[:1], "e", bounds=(a, b)).item() == pytest.approx(float(e), 1e-12)


@pytest.mark.parametrize("link", LN_TAILS)
@pytest.mark.parametrize("effects", ["conditional", "marginal"])
def test_a_long_batch_agrees_with_a_short_one(link, effects):
    """Long batches read most rows off piecewise polynomials, and compute the others exactly."""
    fit = changed(invent("item ~ x + (1 | school)", DATA, link=link), mean=1)
    random = np.random.default_rng(0)
    x = np.concatenate([random.normal(0, 3, 1500), [np.nan, 30, -30, 1e17, -1e300]])
    short = pl.DataFrame(
        {"x": x, "school": random.choice([7, 1007, 8], len(x), p=[0.5, 0.45, 0.05])}
    )
    picks = random.integers(0, len(x), 32_003)
    found, wanted = (predict(fit, rows, effects=effects) for rows in (short[picks], short))
    assert_allclose(found.to_numpy(), wanted[picks].to_numpy(), rtol=1e-12)
    assert not found.equals(wanted[picks])
