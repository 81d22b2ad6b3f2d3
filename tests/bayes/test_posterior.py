import _thread
import pickle
import signal
import threading
import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mixedord as mo
from mixedord.bayes import predict, sampling

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")


def bayes(fit, *args, **options):
    return fit.bayes(*args, **{"seed": 1, **options})


def quietly(function, *args, **options):
    with warnings.catch_warnings(action="ignore", category=mo.MixedordWarning):
        return function(*args, **options)


def check_moments(posterior, log_density, values):
    """Against sums over a grid, within four Monte Carlo errors."""
    weights = special.softmax(log_density)
    for row, grid in zip(posterior.tidy().to_dicts(), values, strict=True):
        mean = (weights * grid).sum()
        sd = np.sqrt((weights * (grid - mean) ** 2).sum())
        assert abs(row["estimate"] - mean) < 4 * row["mcse"] < 0.1 * sd
        kurtosis = (weights * (grid - mean) ** 4).sum() / sd**4
        error = np.sqrt((kurtosis - 1) / 4 / row["ess_tail"])
        assert abs(row["std_error"] / sd - 1) < 4 * error < 0.2


@pytest.fixture(scope="module")
def students():
    return mo.datasets.students(400)


@pytest.fixture(scope="module")
def fit(students):
    return mo.ologit("grade ~ pretest + program", students)


@pytest.fixture(scope="module")
def posterior(fit):
    return bayes(fit, draws=300)


def test_a_small_ologit_matches_numerical_integration():
    x = np.linspace(-1.5, 2.5, 14)
    y = np.array([0, 0, 2, 0, 0, 1, 0, 2, 2, 0, 2, 2, 2, 2])  # one row between the cutpoints
    axes = np.linspace(-3, 8, 56), np.linspace(-7, 8, 61), np.linspace(-7, 2.5, 60)
    slope, cut, log_gap = np.meshgrid(*axes, indexing="ij", sparse=True)
    cuts, density = [-np.inf, cut, cut + np.exp(log_gap), np.inf], log_gap - slope**2 / 2e4
    for at, k in zip(x, y, strict=True):
        upper, lower = (special.expit(cuts[j] - slope * at) for j in (k + 1, k))
        density = density + np.log(upper - lower + 1e-300)
    found = bayes(mo.ologit("y ~ x", {"y": y, "x": x}), draws=5000, target_accept=0.9)
    check_moments(found, density, [slope, cuts[1], cuts[2]])


def test_a_small_mixed_model_matches_numerical_integration():
    counts = np.array([[4, 1, 0], [1, 3, 1], [0, 1, 4], [2, 2, 1], [0, 3, 2], [3, 1, 1], [1, 0, 4]])
    group, y = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 3)
    axes = np.linspace(-3.5, 2.5, 41), np.linspace(-1.5, 1.4, 30), np.linspace(-4.5, 2.7, 37)
    cut, log_gap, log_variance = np.meshgrid(*axes, indexing="ij", sparse=True)
    z = np.linspace(-6, 6, 81)
    u, upper = np.exp(log_variance / 2)[..., None] * z, cut + np.exp(log_gap)
    below, above = special.ndtr(cut[..., None] - u), special.ndtr(u - upper[..., None])
    density = log_gap + stats.invgamma(6, scale=3).logpdf(np.exp(log_variance)) + log_variance
    for a, b, c in counts:
        likelihood = below**a * (1 - below - above).clip(0) ** b * above**c
        density = density + np.log(likelihood @ stats.norm.pdf(z))
    fit = mo.meoprobit("y ~ 1 + (1 | group)", {"y": y, "group": group})
    found = bayes(fit, {"[group]var(Intercept)": "igamma(6, 3)"}, draws=2500, chains=2, warmup=200)
    check_moments(found, density, [cut, upper, np.exp(log_variance)])


@pytest.mark.parametrize(
    ("model", "formula", "data", "options"),
    [
        (
            mo.meologit,
            "grade ~ pretest + (1 | school)",
            mo.datasets.students(2000),
            {"intmethod": "laplace"},
        ),
        (mo.hetoprobit, "grade ~ pretest", mo.datasets.students(4000), {"het": "hours"}),
        (mo.intreg, "interval(low, high) ~ age", mo.datasets.incomes(4000), {"het": "age"}),
        (mo.mprobit, "mode ~ distance", mo.datasets.commutes(600), {"intpoints": 8}),
    ],
)
def test_a_large_sample_sits_near_the_maximum_likelihood_fit(model, formula, data, options):
    fit = model(formula, data, **options)
    found = quietly(bayes, fit, draws=500, chains=1, warmup=100)
    assert found.divergences == 0
    for name, error in fit.std_errors.items():
        assert abs(found.params[name] - fit.params[name]) < 0.4 * error
        assert found.std_errors[name] == pytest.approx(error, rel=0.2)


def test_seeded_runs_repeat_on_any_number_of_threads(students):
    fit = mo.meologit("grade ~ pretest + (1 | school)", students)
    one, two, other = (
        quietly(bayes, fit, draws=20, chains=2, warmup=30, seed=seed, threads=threads).draws
        for seed, threads in ((5, 1), (5, 3), (6, 1))
    )
    assert one.equals(two) and not one.equals(other) and not one[:20].equals(one[20:])


def test_the_summaries_are_those_of_the_draws(posterior):
    draws, frame = posterior.draws, posterior.tidy(exponentiate=True, level=0.8)
    odds, row = draws["pretest"].exp(), frame.row(0, named=True)
    ends = [odds.quantile(share, "linear") for share in (0.1, 0.5, 0.9)]
    assert [row[x] for x in ("conf_low", "median", "conf_high")] == pytest.approx(ends)
    assert (row["estimate"], row["std_error"]) == pytest.approx((odds.mean(), odds.std()))
    assert frame["estimate"][-1] == pytest.approx(draws["cut4"].mean())
    assert draws.height == 1200 and posterior.converged and not posterior.notes
    text = posterior.summary(hpd=True, level=0.9)
    assert all(x in text for x in ("[90% HPD interval]", "R-hat", "coefficients ~ normal(0, 100)"))
    assert "<table" in posterior._repr_html_()


def test_arviz_reads_the_posterior(posterior):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    exported, ours = posterior.to_arviz(), posterior.tidy(hpd=True)
    theirs = arviz.summary(exported, hdi_prob=0.95, round_to="none")
    assert list(theirs.index) == ours["name"].to_list()
    pairs = {"estimate": "mean", "conf_low": "hdi_2.5%", "r_hat": "r_hat", "ess_bulk": "ess_bulk"}
    for name, column in pairs.items():
        assert_allclose(ours[name], theirs[column])
    assert exported.sample_stats["diverging"].shape == (4, 300)


def test_arviz_gets_names_that_it_can_hold():
    with warnings.catch_warnings(action="ignore"):
        pytest.importorskip("arviz")
    data = mo.datasets.students(100).rename({"hours": "chain"})
    found = quietly(bayes, mo.ologit("grade ~ chain + I(pretest/2)", data), draws=10, warmup=20)
    exported = found.to_arviz().posterior
    assert_allclose(exported["chain_"].values.ravel(), found.draws["chain"])
    assert "I(pretest\N{DIVISION SIGN}2)" in exported


def test_predictions_average_over_the_draws(posterior, monkeypatch):
    new = pl.DataFrame({"pretest": [-2.0, None, 3.0], "program": ["standard"] * 3})
    draws = posterior.draws
    eta = np.outer(draws["pretest"], [-2.0, np.nan, 3.0])
    top = special.expit(eta - draws["cut4"].to_numpy()[:, None])
    monkeypatch.setattr(predict, "_KEPT_AT_ONCE", 2400)  # two rows at a time
    found = posterior.predict(new, outcome="A", se=True, draws=1200)
    expected = [top.mean(0), top.std(0, ddof=1), *np.quantile(top, [0.025, 0.975], axis=0)]
    assert found.columns == ["pr_A", "pr_A_se", "pr_A_low", "pr_A_high"]
    assert_allclose(found.to_numpy().T, expected)
    assert found["pr_A"].null_count() == 1
    assert posterior.predict(new, "class", draws=50)["class"].to_list() == ["F", None, "A"]
    assert_allclose(posterior.predict(new, "stdp", draws=2000)["stdp"], eta.std(axis=0, ddof=1))
    assert_allclose(posterior.predict(draws=20).sum_horizontal(), np.ones(400))


def test_conditional_predictions_match_a_normal_model_solved_by_algebra():
    random, cell = np.random.default_rng(3), np.repeat(np.arange(12), 3)
    outer, x = cell // 3, random.normal(size=36)
    y = random.normal(size=4)[outer] + random.normal(size=12)[cell] + random.normal(size=36)
    data = pl.DataFrame({"y": y, "a": outer, "b": cell, "x": x}).sample(
        fraction=1, shuffle=True, seed=0
    )
    top = np.array([[2.0, 0.6], [0.6, 0.5]])
    fit = mo.meintreg(
        "y ~ 1 + (1 + x | a) + (1 | a:b)",
        data,
        covariance={"a": mo.fixed(top), "a>b": mo.fixed([[1.5]])},
        constraints=["var(Residual) = 0.8"],
    )
    y, outer, cell, x = (data[name].to_numpy() for name in data.columns)
    z = np.c_[np.ones(36), x]
    prior = 1e4 + (outer[:, None] == outer) * (z @ top @ z.T) + 1.5 * (cell[:, None] == cell)
    gain = prior @ np.linalg.inv(prior + 0.8 * np.eye(36))
    sds, posterior = np.sqrt(0.8 * gain.diagonal()), bayes(fit, chains=2)
    found = posterior.predict(se=True, draws=800)
    assert_allclose((found["eta"] - gain @ y) / sds, 0, atol=0.14)
    assert_allclose(found["eta_se"], sds, rtol=0.1)
    assert_allclose(posterior.predict(effects="modes", draws=100)["eta"], gain @ y, atol=0.03)
    loaded = pickle.loads(pickle.dumps(posterior))
    assert str(loaded) == str(posterior)
    assert loaded.predict(data, effects="zero", draws=9).equals(
        posterior.predict(None, "xb", draws=9).rename({"xb": "eta"})
    )
    with pytest.raises(mo.ModelError, match="training rows"):
        loaded.predict(data)


def test_a_crossed_model_samples_and_predicts():
    fit = mo.meologit("rating ~ price + (1 | rater) + (1 | item)", mo.datasets.ratings(300))
    found = quietly(bayes, fit, draws=100, chains=2, warmup=100)
    assert abs(found.params["price"] - fit.params["price"]) < fit.std_errors["price"]
    ours, plugged = found.predict(None, "eta", se=True), fit.predict(None, "eta")
    assert ((ours["eta"] - plugged["eta"]).abs() < ours["eta_se"]).all()


def test_a_prior_cures_separation_and_a_variance_of_zero():
    data = {"y": [0, 0, 0, 1, 1, 1] * 6, "x": [0, 0, 0, 1, 1, 1] * 6, "g": np.arange(36) // 6}
    fit = quietly(mo.meologit, "y ~ x + (1 | g)", data)
    priors = {"x": "normal(0, 2.5)", "[g]sd(Intercept)": "lognormal(-1, 0.5)"}
    with pytest.warns(mo.MixedordWarning, match="Separation"):
        found = bayes(fit, priors, chains=2, target_accept=0.9)
    assert any("rests on its prior" in note for note in found.notes)
    assert not fit.converged and found.converged and 4 < found.params["x"] < 8


def test_warnings_are_raised_and_noted(fit, students):
    with pytest.warns(mo.MixedordWarning) as caught:
        short = bayes(fit, draws=12, warmup=30, target_accept=0.01)
    assert [str(warning.message) for warning in caught] == short.notes
    assert all(any(x in note for note in short.notes) for x in ("R-hat", "effective", "diverged"))
    assert not short.converged and str(short).startswith("Warning")
    large = mo.intreg("I(100 * hours + 3000) ~ 1", students)
    with pytest.warns(mo.MixedordWarning, match="informative at the scale of 'Intercept'"):
        bayes(large)
    assert not bayes(large, {"*": "flat"}).notes
    with pytest.warns(mo.MixedordWarning, match="informative at the scale of 'var"):
        bayes(mo.intreg("I(hours / 1000) ~ 1", students))
    with pytest.warns(mo.MixedordWarning, match="takes the model as true"):
        bayes(mo.ologit("grade ~ pretest", students, vce="robust"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws=0"),
        ({"draws": 10**12}, "too many"),
        ({"chains": 1.5}, "chains=1.5"),
        ({"seed": -1}, "seed=-1"),
        ({"target_accept": 1}, "between 0 and 1"),
        ({"burnin": 100}, "no option 'burnin'"),
        ({"priors": {"cut1": "uniform(1, 2)", "cut2": "uniform(-1, 0)"}}, "No parameters"),
    ],
)
def test_bad_options_are_refused(fit, options, message):
    with pytest.raises(mo.ModelError, match=message):
        bayes(fit, **options)


@pytest.mark.parametrize(
    ("method", "wrong", "right"),
    [("tidy", "hdp", "hpd"), ("summary", "no_header", "noheader"), ("predict", "draw", "draws")],
)
def test_a_misspelt_keyword_gets_the_nearest(posterior, method, wrong, right):
    with pytest.raises(mo.ModelError, match=f"Did you mean '{right}'"):
        getattr(posterior, method)(**{wrong: True})


def test_sampling_weights_are_refused(students):
    with pytest.raises(mo.ModelError, match="pseudolikelihood"):
        bayes(mo.ologit("grade ~ pretest", students, weights=mo.pweight("weight")))


def test_the_bar_advances_and_an_interrupt_stops_the_chains(fit, monkeypatch):
    once, advance = threading.Lock(), sampling.Progress.advance

    def interrupt(self):
        advance(self)
        if once.acquire(blocking=False):
            _thread.interrupt_main()

    monkeypatch.setattr(sampling.Progress, "advance", interrupt)
    # A process that was started in the background ignores SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            bayes(fit, warmup=10**8, progress=True)
    finally:
        signal.signal(signal.SIGINT, before or signal.default_int_handler)
