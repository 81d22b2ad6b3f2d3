"""Under nominal=, the fit is the maximum among models that give no negative probability."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize

import mixedord as mo
from simulated import CDF, grouped

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")
CUTS = (-1.0, -0.05, 0.05, 1.0)


def constrained_loglik(data, columns, link):
    """By SciPy's SLSQP, with an inequality for every row and pair of cutpoints."""
    x, y = np.c_[np.ones(data.height), -data.select(columns).to_numpy()], data["y"].to_numpy()

    def cutpoints(flat):
        return x @ flat.reshape(x.shape[1], -1)

    def loss(flat):
        below = np.pad(CDF[link](cutpoints(flat)), [(0, 0), (1, 1)], constant_values=(0, 1))
        return -np.log(np.diff(below)[np.arange(len(y)), y].clip(1e-300)).mean()

    start = np.r_[np.linspace(-1, 1, y.max()), np.zeros(y.max() * len(columns))]
    order = {"type": "ineq", "fun": lambda flat: np.diff(cutpoints(flat)).ravel()}
    found = optimize.minimize(loss, start, method="SLSQP", constraints=order, tol=1e-13)
    return -len(y) * found.fun


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("seed", range(3))
def test_the_maximum_among_valid_models(link, seed):
    data = grouped([150], cuts=CUTS, seed=seed)
    fit = mo.ordinal("y ~ 1", data, nominal="x + w", link=link)
    assert (fit.status, fit.converged) == ("boundary", True)
    assert fit.loglik == pytest.approx(constrained_loglik(data, ["x", "w"], link), abs=1e-5)
    assert fit.predict().to_numpy().min() >= 0


@pytest.mark.parametrize(
    "search", [{}, {"technique": "bfgs"}, {"start": {"[cut2]x": 1.0}}], ids=str
)
def test_in_any_units_and_by_any_search(search):
    data = grouped([150], cuts=CUTS)
    fit = mo.ologit("y ~ 1", data, nominal="x", maximize=mo.Maximize(**search))
    wild = data.with_columns(x=2020 + pl.col("x") / 100, big=1e6)
    other = mo.ologit("y ~ 1", wild, nominal="x", weights=mo.iweight("big"))
    assert fit.status == other.status == "boundary"
    assert fit.loglik == pytest.approx(other.loglik / 1e6, abs=1e-6)
    assert other.predict().to_numpy().min() >= 0


def test_an_empty_middle_cell_has_probability_zero():
    counts = np.array([[9, 6, 8, 7], [5, 0, 12, 13]])
    arm, y = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    fit = mo.ologit("y ~ 1", {"y": y, "arm": arm}, nominal="arm")
    assert fit.status == "boundary"
    np.testing.assert_allclose(fit.predict({"arm": [0, 1]}), counts / 30, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"het": "w"}, {"vce": mo.bootstrap(5, seed=0)}], ids=str)
def test_with_random_effects(options):
    data = grouped([8] * 25, cuts=CUTS, seed=1)
    fit = mo.meologit("y ~ w + (1 | g)", data, nominal="x", **options)
    assert fit.status == "boundary"
    assert fit.predict().to_numpy().min() >= 0
    assert np.isfinite(list(fit.std_errors.values())).all()


def test_cutpoints_that_never_meet_are_no_boundary():
    assert mo.ologit("y ~ w", grouped([2000]), nominal="x").status == "converged"
