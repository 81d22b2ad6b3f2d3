"""Of several maxima, the highest is reported."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special

import mixedord as mo
from mixedord.estimation.verdict import highest
from simulated import grouped

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")


def profile(y, g, ratio, precisions=None, count=None):
    """A one-way model's log likelihood at this ratio of its variances, in closed form. The rows
    may have `precisions`, and stand for `count` observations."""
    precisions = np.ones(len(y)) if precisions is None else precisions
    count = count or len(y)
    sizes = np.bincount(g, precisions)
    means = np.bincount(g, precisions * y) / sizes
    weights = sizes / (1 + ratio * sizes)
    between = weights @ (means - np.average(means, weights=weights)) ** 2
    squares = precisions @ (y - means[g]) ** 2 + between
    return -(count * (1 + np.log(2 * np.pi * squares / count)) + np.log1p(ratio * sizes).sum()) / 2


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


@pytest.mark.parametrize("spread", [1.5, 2.5, 3.0])
@pytest.mark.parametrize("start", [1e-4, 10.0, None])
@pytest.mark.parametrize("cause", ["weights", "offset", "scale"])
def test_groups_of_one_size_whose_information_differs(spread, start, cause):
    g = np.repeat(np.arange(7), 4)
    w = np.where(g < 3, 75.0, 1.0)
    errors = np.tile([1.0, -1.0], 14) / (1 if cause == "weights" else np.sqrt(w))
    y = errors + spread * np.array([0, 0, 0, 1, -1, 1, -1])[g]
    options = {
        "weights": {"weights": mo.iweight("w")},
        "offset": {"het": "offset(ln_sigma)"},
        "scale": {"het": "ln_sigma", "constraints": "[lnsigma]ln_sigma = 1"},
    }[cause]
    search = mo.Maximize(start=start and {"[g]var(Intercept)": start})
    data = {"y": y, "g": g, "w": w, "ln_sigma": -np.log(w) / 2}
    fit = mo.meintreg("y ~ 1 + (1 | g)", data, maximize=search, **options)
    count, constant = (w.sum(), 0) if cause == "weights" else (None, np.log(w).sum() / 2)
    best = max(profile(y, g, ratio, w, count) for ratio in np.r_[0, np.logspace(-4, 2, 600)])
    assert fit.loglik == pytest.approx(best + constant, abs=1e-3)


def test_one_huge_group_cannot_outweigh_a_thousand_others(monkeypatch):
    monkeypatch.delattr(highest, "find_higher")
    rng = np.random.default_rng(0)
    g = np.r_[np.zeros(4000, int), np.arange(4000) // 4 + 1]
    y = rng.normal(size=1001)[g] + rng.normal(size=len(g))
    fit = mo.meintreg("y ~ 1 + (1 | g)", {"y": y, "g": g})
    best = max(profile(y, g, ratio) for ratio in np.r_[0, np.logspace(-6, 2, 200)])
    assert best - 1e-9 < fit.loglik < best + 0.3


@pytest.mark.parametrize("start", [1e-4, 10.0])
@pytest.mark.parametrize(("small", "spread"), [(200, 1.75), (15, 4.5)])
def test_large_and_small_groups_that_each_favour_a_variance(start, small, spread):
    """The large ones have only 40 rows, and the small ones may be few."""
    g = np.repeat(np.arange(60 + small), [40] * 60 + [1] * small)
    y = np.random.default_rng(0).normal(size=len(g))
    y -= (np.bincount(g, y) / np.bincount(g))[g]
    y += np.where(g < 60, 0.2, spread) * (-1) ** g
    search = mo.Maximize(start={"[g]var(Intercept)": start})
    fit = mo.meintreg("y ~ 1 + (1 | g)", {"y": y, "g": g}, maximize=search)
    values = np.array([profile(y, g, ratio) for ratio in np.logspace(-3, 2, 600)])
    assert (np.diff(np.sign(np.diff(values))) < 0).sum() == 2  # there are two maxima
    assert fit.loglik == pytest.approx(values.max(), abs=0.01)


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


@pytest.mark.parametrize("seed", [472, 637, 1257, 1473, 1845, 2761])
def test_a_maximum_below_the_limit_at_an_infinite_scale(seed):
    """In each of these samples of 60 binary rows, random starts climb higher without end."""
    designs = runpy.run_path(str(Path(__file__).parents[2] / "benches" / "awkward_designs.py"))
    case = designs["scale_equations"](np.random.default_rng((7, seed)))
    with pytest.warns(mo.MixedordWarning, match="has no maximum"):
        assert case.model(case.formula, case.data, **case.options).status == "separated"
