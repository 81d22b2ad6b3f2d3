"""Distribution functions and quadrature rules against mpmath and SciPy."""

import math

import mpmath as mp
import numpy as np
import pytest
from scipy import special

from mixedord import _core
from mixedord.families.links import LINKS

BELOW = {
    "logit": lambda z: 1 / (1 + mp.exp(-z)),
    "probit": lambda z: mp.erfc(-z / mp.sqrt(2)) / 2,
    "cloglog": lambda z: -mp.expm1(-mp.exp(min(z, 50))),
    "loglog": lambda z: mp.exp(-mp.exp(min(-z, 50))),
}
MIRROR = {"logit": "logit", "probit": "probit", "cloglog": "loglog", "loglog": "cloglog"}
REACH = {"logit": (-690, 690), "probit": (-37, 37), "cloglog": (-690, 3), "loglog": (-3, 690)}


def exact(link, lower, upper):
    """The two tails, the probability between and its logarithm, none by cancellation."""
    with mp.workdps(60):
        a, b, below, mirrored = mp.mpf(lower), mp.mpf(upper), BELOW[link], BELOW[MIRROR[link]]
        outside = below(a) + mirrored(-b)
        inside = below(b) - below(a) if b < 0 or lower == -math.inf else mirrored(-a) - mirrored(-b)
        ln_inside = mp.log1p(-outside) if outside < 0.5 else mp.log(inside)
        return [float(value) for value in (below(a), mirrored(-b), inside, ln_inside)]


def points(link):
    return np.concatenate([np.linspace(*REACH[link], 61), np.linspace(-3, 3, 61)])


@pytest.mark.parametrize("link", BELOW)
def test_cdf_and_its_log_hold_far_into_both_tails(link):
    for z in points(link):
        below, _, _, ln_above = _core.distribution(link, z, math.inf)
        _, above, _, ln_below = _core.distribution(link, -math.inf, z)
        up, down = exact(link, z, math.inf), exact(link, -math.inf, z)
        expected = [up[0], up[3], down[1], down[3]]
        np.testing.assert_allclose([below, ln_above, above, ln_below], expected, rtol=1e-14)


@pytest.mark.parametrize("link", BELOW)
@pytest.mark.parametrize("width", [1e-9, 1e-3, 0.07, 0.09, 1.0, 12.0])
def test_interval_probabilities(link, width):
    for z in points(link):
        found, expected = _core.distribution(link, z, z + width), exact(link, z, z + width)
        assert found[3] == pytest.approx(expected[3], rel=1e-14, abs=1e-300)
        # A probability e^-x inherits the rounding of x.
        rounding = 2e-14 + 3e-16 * abs(expected[3])
        assert found[2] == pytest.approx(expected[2], rel=rounding, abs=1e-300)


@pytest.mark.parametrize(
    ("link", "lower", "upper"),
    [
        ("probit", 39, 40),
        ("probit", -1e4 - 1, -1e4),
        ("probit", 1e6, math.inf),
        ("logit", 5000, 5001),
        ("logit", -2000, -1000),
        ("logit", -1000, 1),
        ("cloglog", -3000, -2999),
        ("loglog", -20, -19),
    ],
)
def test_log_probability_is_finite_where_the_probability_underflows(link, lower, upper):
    expected = exact(link, lower, upper)[3]
    assert _core.distribution(link, lower, upper)[3] == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("count", [1, 2, 7, 30, 200, 300])
def test_hermite_rule(count):
    nodes, ln_weights = _core.quadrature(count)
    expected, weights = special.roots_hermitenorm(count)
    np.testing.assert_allclose(nodes, expected, rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(np.exp(ln_weights), weights / weights.sum(), rtol=1e-10)


@pytest.mark.parametrize("count", [1, 15, 100, 200])
@pytest.mark.parametrize("alpha", [-0.5, 0.0, 2.5])
def test_laguerre_rule(count, alpha):
    nodes, ln_weights = _core.quadrature(count, alpha)
    expected, weights = special.roots_genlaguerre(count, alpha)
    np.testing.assert_allclose(nodes, expected, rtol=1e-11)
    np.testing.assert_allclose(np.exp(ln_weights), weights / weights.sum(), rtol=1e-9, atol=1e-290)


def test_each_link_has_a_python_record_of_the_same_distribution():
    assert set(LINKS) == set(_core.LINKS)
    for name, link in LINKS.items():
        for p in (0.01, 0.3, 0.9):
            below = _core.distribution(name, link.quantile(p), math.inf).below
            assert below == pytest.approx(p, rel=1e-12)
