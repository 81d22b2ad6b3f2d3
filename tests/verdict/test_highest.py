"""Of several maxima, the highest is reported."""

import numpy as np
import pytest
from scipy import optimize, special

import mixedord as mo
from simulated import grouped

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")


def profile(y, g, ratio):
    """A one-way model's log likelihood at this ratio of its variances, in closed form."""
    sizes = np.bincount(g)
    means = np.bincount(g, y) / sizes
    weights = sizes / (1 + ratio * sizes)
    squares = ((y - means[g]) ** 2).sum() + weights @ (
        means - np.average(means, weights=weights)
    ) ** 2
    return (
        -(len(y) * (1 + np.log(2 * np.pi * squares / len(y))) + np.log1p(ratio * sizes).sum()) / 2
    )


@pytest.mark.parametrize("spread", [3.0, 4.0, 5.0])
@pytest.mark.parametrize("unit", [1e-5, 1e5])
@pytest.mark.parametrize("start", [1e-4, 10.0, None])
def test_large_groups_that_agree_and_small_ones_that_do_not(spread, unit, start):
    g = np.repeat(np.arange(7), [300, 300, 300, 1, 1, 1, 1])
    y = np.random.default_rng(0).normal(size=len(g))
    y -= (np.bincount(g, y) / np.bincount(g))[g]
    y[-4:] = spread * np.array([1, -1, 1, -1])
    values = np.array([profile(unit * y, g, ratio) for ratio in np.r_[0, np.logspace(-4, 2, 600)]])
    assert values[1] < values[0] and (np.diff(values) > 0).any()  # there are two maxima
    search = mo.Maximize(start=start and {"[g]var(Intercept)": start * unit**2})
    fit = mo.meintreg("y ~ 1 + (1 | g)", {"y": unit * y, "g": g}, maximize=search)
    assert fit.loglik == pytest.approx(values.max(), abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_a_binary_scale_model(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(1, 1, 400)
    y = (1 - x + np.exp(1.2 * x) * rng.normal(size=400) > 0) * 1

    def loss(p):
        return -special.log_ndtr((2 * y - 1) * (p[0] * x - p[1]) / np.exp(p[2] * x)).sum()

    best = min(optimize.minimize(loss, [0, 0.1, scale]).fun for scale in (-1, 0, 1, 2))
    assert mo.hetoprobit("y ~ x", {"y": y, "x": x}, het="x").loglik > -best - 1e-6


def test_the_footer_names_a_scale_equation():
    fit = mo.meoprobit("y ~ x + (1 | g)", grouped([8] * 30), het="w")
    assert fit.comparison_test.label == "LR test vs. heteroskedastic oprobit model"
