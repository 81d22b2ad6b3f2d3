"""The posterior's own checks, against posteriors that are computed on a grid or by hand."""

import math
import warnings

import numpy as np
import polars as pl
import pytest
from scipy import special

import mixedord as mo
from simulated import grouped

pytestmark = pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")
QUICK = {"draws": 300, "warmup": 200, "chains": 2, "seed": 1}
VARIANCE = "[g]var(Intercept)"


def says(posterior, words):
    return any(words in note for note in posterior.notes)


def test_only_its_own_prior_silences_the_warning_about_a_variance():
    data = grouped([6] * 15, sd=2).with_columns(pl.col("latent") / 1000)
    fit = mo.meintreg("latent ~ x + (1 | g)", data)
    both = f"informative at the scale of {VARIANCE!r}, 'var(Residual)'"
    assert says(fit.bayes({"*": "normal(0, 10)"}, **QUICK), both)
    assert says(fit.bayes({"x": "normal(1, 0.001)"}, **QUICK), f"scale of {VARIANCE!r}")
    assert says(fit.bayes({"var(Residual)": "jeffreys"}, **QUICK), f"scale of {VARIANCE!r}:")
    given = {"var(Residual)": "jeffreys", "[g]sd(Intercept)": "normal(0, 1)"}
    assert not says(fit.bayes(given, **QUICK), "informative at")


def test_a_default_is_not_blamed_for_what_a_given_prior_did():
    fit = mo.intreg("latent ~ x", grouped([6] * 15))
    posterior = fit.bayes({"x": "normal(5, 0.01)"}, **QUICK)
    assert posterior.params["var(Residual)"] > 3 * fit.params["var(Residual)"]
    assert not says(posterior, "informative at")


def few_groups(counts=(3, 2, 2, 2, 3), **options):
    """Groups of four binary rows, counted by their number of ones."""
    outcomes = np.concatenate([np.arange(4) < ones for ones in range(5)]).astype(int)
    data = {"g": np.repeat(range(5), 4), "y": outcomes, "n": np.repeat(counts, 4)}
    weights = mo.fweight(groups={"g": "n"})
    return counts, mo.meologit("y ~ 1 + (1 | g)", data, weights=weights, **options)


def test_points_are_added_for_the_tail_of_a_variance():
    """The prior draws the posterior to where the points that serve the maximum are too few."""
    counts, fit = few_groups()
    cut = np.linspace(-30, 30, 121)[:, None, None]
    log_variance = np.linspace(-1, 9, 41)
    v = np.linspace(-6, 6, 901)
    eta = np.exp(log_variance / 2)[:, None] * v - cut
    log_density = -((log_variance - 5) ** 2) / 2
    one, zero = special.expit(eta), special.expit(-eta)
    for ones, count in enumerate(counts):
        rows = math.prod([one] * ones + [zero] * (4 - ones))
        log_density = log_density + count * np.log(rows @ np.exp(-v * v / 2))
    chances = special.softmax(log_density).sum(axis=0)
    mean = chances @ log_variance
    sd = np.sqrt(chances @ (log_variance - mean) ** 2)
    posterior = fit.bayes({VARIANCE: "lognormal(5, 1)"}, seed=1, draws=2000)
    draws = np.log(posterior.draws[VARIANCE].to_numpy())
    assert says(posterior, "The sampler's integral has")
    assert draws.mean() == pytest.approx(mean, abs=0.08 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.06)


@pytest.mark.parametrize("options", [{"intpoints": 5}, {"intmethod": "ghermite", "intpoints": 4}])
def test_points_that_were_asked_for_are_kept_and_checked(options):
    with pytest.warns(mo.MixedordWarning, match="More integration points would move the posterior"):
        posterior = few_groups((40, 10, 20, 10, 40), **options)[1].bayes(**QUICK)
    assert f"{options['intpoints']} points" in posterior.summary()


def test_an_empty_middle_cell_keeps_a_positive_probability():
    counts = np.array([[9, 4, 12], [14, 0, 8]])
    arm, y = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    posterior = mo.ologit("y ~ 1", {"y": y, "arm": arm}, nominal="arm").bayes(
        seed=1, target_accept=0.9
    )
    draws = posterior.draws
    widths = (draws["cut2"] - draws["[cut2]arm"] - draws["cut1"] + draws["[cut1]arm"]).to_numpy()
    low, width = np.meshgrid(np.linspace(-2, 3, 200), (np.arange(400) + 0.5) / 200)
    chances = special.softmax(14 * special.log_expit(low) + 8 * special.log_expit(-low - width))
    assert widths.min() > 0
    assert widths.mean() == pytest.approx((chances * width).sum(), rel=0.08)
    assert posterior.converged


def test_cutpoints_stay_in_order_on_every_row():
    data = grouped([10] * 12, cuts=(-1.0, -0.8, 1.0))
    posterior = mo.ologit("y ~ 1", data, nominal="x + w").bayes(**QUICK)
    draws = posterior.draws
    rows = np.c_[np.ones(len(data)), -data["x"], -data["w"]]
    cuts = [draws[f"cut{k}", f"[cut{k}]x", f"[cut{k}]w"].to_numpy() @ rows.T for k in (1, 2, 3)]
    assert np.diff(cuts, axis=0).min() > -1e-9


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_prior_is_a_remedy_for_separation(link):
    x = np.linspace(-2, 2, 20)
    fit = mo.ordinal("y ~ x", {"x": x, "y": (x > 0.3).astype(int)}, link=link)
    assert fit.status == "separated"
    with warnings.catch_warnings(action="ignore"):
        posterior = fit.bayes({"x": "normal(0, 2.5)"}, seed=1)
    slope, cut = np.meshgrid(np.linspace(0, 14, 141), np.linspace(-4, 8, 121))
    log_cdf = special.log_expit if link == "logit" else special.log_ndtr
    rows = log_cdf(np.sign(x - 0.3) * (slope[..., None] * x - cut[..., None]))
    chances = special.softmax(rows.sum(axis=2) - slope**2 / 12.5)
    assert posterior.converged
    assert posterior.params["x"] == pytest.approx((chances * slope).sum(), abs=0.15)
    assert says(fit.bayes(**QUICK), "choose one that you believe")
    margins = posterior.margins("x", draws=20)
    assert says(margins, "its posterior rests on its prior")
    assert not says(margins, "no standard errors")
    assert "Warning" not in margins.summary()
