"""The integral is always checked, and gets the points that it needs where none were given."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special

import mixedord as mo
from simulated import grouped, two_level_loglik

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")
VARIANCE = "[g]var(Intercept)"
PAIRS = grouped([2] * 300, sd=4.0, cuts=(0.0,))


def exact_variance(data, link, weight=1):
    """Of "y ~ 1 + (1 | g)" for a binary outcome, by the trapezoid rule on a fine grid."""
    counts = data.group_by("g").agg(ones=pl.col("y").sum(), rows=pl.len())
    ones, rows, groups = counts.group_by("ones", "rows").len().to_numpy().T[:, :, None]
    log_cdf = {"logit": special.log_expit, "probit": special.log_ndtr}[link]
    u = np.arange(-80, 80, 0.02)
    given = weight * (ones * log_cdf(u) + (rows - ones) * log_cdf(-u))

    def loss(p):
        terms = given - (u - p[0]) ** 2 / 2 / np.exp(p[1]) - p[1] / 2
        return -groups[:, 0] @ special.logsumexp(terms, axis=1)

    return np.exp(optimize.minimize(loss, [0, 2], method="Nelder-Mead", tol=1e-8).x[1])


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("method", [None, "mcaghermite", "ghermite"])
def test_points_are_added_until_the_estimates_are_right(link, method):
    fit = mo.ordinal("y ~ 1 + (1 | g)", PAIRS, link=link, intmethod=method)
    assert fit.status == "converged" and fit.e["n_quad"] > 7
    assert abs(fit.params[VARIANCE] - exact_variance(PAIRS, link)) < 0.1 * fit.std_errors[VARIANCE]
    assert "intpoints=7 gives Stata's figures" in " ".join(fit.notes)


@pytest.mark.parametrize("scale", [1.0, 1e5])
def test_large_row_weights_hide_nothing(scale):
    data = grouped([5] * 200, sd=1.5, cuts=(1.0,)).with_columns(w=200.0, v=scale)
    fit = mo.meologit("y ~ 1 + (1 | g)", data, weights=mo.pweight("w", groups={"g": "v"}))
    gap = fit.params[VARIANCE] - exact_variance(data, "logit", 200)
    assert abs(gap) < 0.1 * fit.std_errors[VARIANCE]


def test_given_points_are_obeyed_and_warned_of():
    with pytest.warns(mo.MixedordWarning, match="More integration points"):
        assert mo.meologit("y ~ 1 + (1 | g)", PAIRS, intpoints=7).e["n_quad"] == 7


def test_seven_points_stay_where_they_are_accurate():
    fit = mo.meologit("y ~ x + (1 | g)", grouped([10] * 500))
    assert (fit.e["n_quad"], fit.notes) == (7, [])


def test_a_small_sigma_at_one_level_of_the_scale_equation_is_seen():
    sharp = PAIRS.with_columns(level=pl.lit(1.0))
    mild = grouped([8] * 300, sd=0.3, cuts=(0.0,)).with_columns(pl.col("g") + 300, level=0.0)
    data = pl.concat([mild, sharp])
    fit, many = (
        mo.meoprobit("y ~ x + (1 | g)", data, het="level", intpoints=n) for n in (None, 150)
    )
    gaps = [
        abs(fit.params[name] - many.params[name]) / many.std_errors[name] for name in fit.params
    ]
    assert max(gaps) < 0.1


def test_too_few_points_for_mprobit_are_warned_of():
    with pytest.warns(mo.MixedordWarning, match="More integration points"):
        mo.mprobit("y ~ x + w", grouped([5000]), intpoints=1)


def test_a_far_node_takes_no_digits_from_the_others():
    # In the doubly exponential tail, the outermost of many nodes has a log probability near -1e80.
    data = grouped([4] * 30, sd=4.0, link="probit")
    start = {"x": 0.7, "cut1": -1.0, "cut2": 0.0, "cut3": 1.2, VARIANCE: 16.0}
    search = mo.Maximize(start=start, iterate=0)
    fit = mo.ordinal("y ~ x + (1 | g)", data, link="cloglog", intpoints=300, maximize=search)
    assert fit.loglik == pytest.approx(two_level_loglik(data, start, "cloglog"), abs=1e-3)


def test_the_bias_of_laplace_s_method_is_measured_in_a_crossed_model():
    data = grouped([3] * 600, sd=2.0, cuts=(0.0,)).with_columns(item=pl.int_range(pl.len()) % 7)
    with pytest.warns(mo.MixedordWarning, match="Laplace's method is biased"):
        mo.meologit("y ~ x + (1 | g) + (1 | item)", data)
    large = grouped([70] * 20).with_columns(item=pl.int_range(pl.len()) % 7)
    assert mo.meologit("y ~ x + (1 | g) + (1 | item)", large).converged


def test_pisa_with_its_raw_weights(shared):
    data = pl.read_csv(shared / "data" / "pisa2000.csv", infer_schema_length=None)
    weights = mo.pweight("w_fstuwt", groups={"id_school": "wnrschbw"})
    formula = "pass_read ~ female + isei + high_school + college + (1 | id_school)"
    fit = mo.meologit(formula, data, weights=weights)
    assert fit.params["[id_school]var(Intercept)"] == pytest.approx(42.8, abs=1)


def test_a_finite_maximum_is_found_although_the_effects_can_fit_every_row():
    """Each discordant pair is in the order of x, and seven points run off to infinity."""
    rng = np.random.default_rng(16)
    x = rng.normal(size=(30, 2))
    y = x + 4 * rng.normal(size=(30, 1)) + rng.normal(size=(30, 2)) > 0
    data = {"y": y.ravel(), "x": x.ravel(), "g": np.repeat(range(30), 2)}
    with pytest.warns(mo.MixedordWarning, match="can fit every row"):
        mo.meoprobit("y ~ x + (1 | g)", data, intpoints=7)
    v = np.linspace(-7, 7, 4001)

    def loss(p):
        eta = (p[0] * x - p[1])[:, :, None] + np.exp(p[2] / 2) * v
        given = special.log_ndtr(np.where(y[:, :, None], eta, -eta)).sum(axis=1)
        return -special.logsumexp(given - v * v / 2, axis=1).sum()

    best = optimize.minimize(loss, [1, 0, 2]).x
    fit = mo.meoprobit("y ~ x + (1 | g)", data)
    assert fit.status == "converged"
    assert fit.params[VARIANCE] == pytest.approx(
        np.exp(best[2]), abs=0.1 * fit.std_errors[VARIANCE]
    )


def test_the_order_of_the_ids_does_not_decide():
    """The groups that need many points have neighbouring ids, and only a sample is checked."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(6000), 3)
    sharp = (g >= 400) & (g < 1600)
    latent = 0.6 * rng.normal(size=6000)[g] + np.exp(-2.2 * sharp) * rng.normal(size=len(g))
    data = {"y": np.digitize(latent, [-0.5, 0.5]), "sharp": sharp, "g": g}
    with pytest.warns(mo.MixedordWarning, match="More integration points would move"):
        mo.meoprobit("y ~ 1 + (1 | g)", data, het="sharp", intpoints=16)


def test_factors_that_are_crossed_within_many_sites():
    """A sample of the sites is checked, on the nested form of the model."""
    rng = np.random.default_rng(0)
    row = np.arange(3200)
    data = {"site": row // 8, "rater": row // 2, "item": row // 8 * 2 + row % 2}
    latent = sum(rng.normal(size=3200)[codes] for codes in data.values()) + rng.normal(size=3200)
    # Intervals so narrow are nearly points, for which Laplace's method is exact.
    data |= {"lo": latent, "hi": latent + 1e-3}
    formula = "interval(lo, hi) ~ 1 + (1 | site) + (1 | rater) + (1 | item)"
    fit = mo.meintreg(formula, data, intpoints=3)
    assert dict(fit.params) == pytest.approx(dict(mo.meintreg(formula, data).params), abs=1e-4)
