"""Held-out scores against scikit-learn's metrics, and against their definitions."""

import numpy as np
import polars as pl
import pytest
from scipy import integrate, stats
from sklearn import metrics

import mixedord as mo

STUDENTS = mo.datasets.students(700).sample(fraction=1, shuffle=True, seed=1)
TRAIN, TEST = STUDENTS[:500], STUDENTS[500:]
pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")


@pytest.fixture(scope="module")
def fit():
    return mo.meologit("grade ~ pretest + program + (1 | school)", TRAIN)


def categorical_scores(probabilities, observed, weights=None):
    labels = range(probabilities.shape[1])
    common = {"sample_weight": weights}
    ranked = [
        metrics.brier_score_loss(observed <= k, probabilities[:, : k + 1].sum(axis=1), **common)
        for k in labels[:-1]
    ]
    return {
        "nobs": len(observed),
        "log_loss": metrics.log_loss(observed, probabilities, labels=labels, **common),
        "rps": np.mean(ranked),
        "brier": metrics.brier_score_loss(observed, probabilities, labels=labels, **common),
        "accuracy": metrics.accuracy_score(observed, probabilities.argmax(axis=1), **common),
    }


@pytest.mark.parametrize("weights", [None, "hours"])
@pytest.mark.parametrize("options", [{}, {"effects": "marginal"}, {"new_groups": "zero"}])
def test_an_ordered_outcome(fit, weights, options):
    rows = TEST.with_columns(pl.col("school") + 3)
    expected = categorical_scores(
        fit.predict(rows, **options).to_numpy(),
        rows["grade"].to_physical().to_numpy(),
        weights and rows[weights].to_numpy(),
    )
    if options.get("effects") == "marginal":
        rows = rows.drop("school")
    for data in (rows, rows.lazy(), rows.to_pandas(), rows.to_arrow().to_reader()):
        found = fit.evaluate(data, weights=weights, **options).row(0, named=True)
        assert found == pytest.approx(expected, rel=1e-12)


def test_an_unordered_outcome_has_no_ranked_score():
    data = mo.datasets.commutes(500)
    fit = mo.mprobit("mode ~ distance", data[:300])
    observed = np.array([fit.outcomes.index(mode) for mode in data["mode"][300:]])
    expected = categorical_scores(fit.predict(data[300:]).to_numpy(), observed)
    del expected["rps"]
    assert fit.evaluate(data[300:]).row(0, named=True) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "outcome", ["interval(low, high)", "capped", "censored(capped, lower=35, upper=55)"]
)
def test_an_interval_outcome(outcome):
    data = mo.datasets.incomes(400)
    fit = mo.meintreg(f"{outcome} ~ education + (1 | region)", data[:370], het="scale(age)")
    rows = data[370:].with_columns(region=pl.when(pl.col("age") > 40).then(99).otherwise("region"))
    is_new = (rows["region"] == 99).to_numpy()
    means = fit.predict(rows)["eta"].to_numpy()
    sigmas = fit.predict(rows, "sigma")["sigma"].to_numpy()
    spreads = np.sqrt(sigmas**2 + is_new * fit.params["[region]var(Intercept)"])
    floor, ceiling = (35, 55) if "censored" in outcome else (-np.inf, np.inf)
    lower = upper = rows["capped"].to_numpy()
    if "interval" in outcome:
        lower = rows["low"].cast(float).fill_null(-np.inf).to_numpy()
        upper = rows["high"].cast(float).fill_null(np.inf).to_numpy()
    scores = []
    for mean, spread, low, high in zip(means, spreads, lower, upper, strict=True):
        normal = stats.Normal(mu=mean, sigma=spread)
        if high <= floor:
            low, high = -np.inf, floor
        elif low >= ceiling:
            low, high = ceiling, np.inf
        likelihood = normal.pdf(low) if low == high else normal.cdf(high) - normal.cdf(low)
        below = np.linspace(max(floor, -200), max(low, floor, -200), 2001)
        above = np.linspace(min(high, ceiling, 300), min(ceiling, 300), 2001)
        crps = integrate.simpson(normal.cdf(below) ** 2, x=below)
        crps += integrate.simpson(normal.ccdf(above) ** 2, x=above)
        median = min(max(mean, floor), ceiling)
        scores.append([-np.log(likelihood), crps, max(low - median, median - high, 0)])
    found = fit.evaluate(rows)
    assert found.columns == ["nobs", "log_loss", "crps", "mae"]
    assert found.row(0) == pytest.approx([30, *np.mean(scores, axis=0)], rel=1e-7)


def test_the_log_loss_of_a_logarithm_is_moved_to_the_original_units_as_the_manual_says():
    data = mo.datasets.incomes(300)
    fit = mo.intreg("censored(log(capped), lower=log(25)) ~ age", data)
    y = data["capped"].to_numpy()
    median = fit.predict(data, "median", original=True)["median"].to_numpy()
    lognormal = stats.lognorm(fit.predict(data, "sigma")["sigma"].to_numpy(), scale=median)
    expected = -np.where(y > 25, lognormal.logpdf(y), lognormal.logcdf(25)).mean()
    found = fit.evaluate(data)["log_loss"].item() + np.where(y > 25, np.log(y), 0).mean()
    assert found == pytest.approx(expected)


def test_an_outlier_has_a_finite_loss():
    fit = mo.intreg("interval(low, high) ~ 1", mo.datasets.incomes(200))
    normal = stats.norm(fit.params["Intercept"], np.sqrt(fit.params["var(Residual)"]))
    found = fit.evaluate({"low": [5000, 5000, None], "high": [None, 5000, -5000]})
    expected = -np.mean([normal.logsf(5000), normal.logpdf(5000), normal.logcdf(-5000)])
    assert found["log_loss"].item() == pytest.approx(expected, rel=1e-10)


def test_the_weights_of_the_fit_are_the_default():
    counts = STUDENTS.group_by("grade", "program").len()
    fit = mo.ologit("grade ~ program", counts, weights=mo.fweight("len"))
    found = fit.evaluate(counts)
    assert found.row(0)[:2] == pytest.approx((700, -fit.loglik / 700), rel=1e-12)
    with pytest.warns(mo.MixedordWarning, match="weighted by 'len', which these rows lack"):
        assert fit.evaluate(STUDENTS).row(0) == pytest.approx(found.row(0), rel=1e-12)
    with pytest.raises(mo.DataError, match="'len' is negative"):
        fit.evaluate(counts.with_columns(len=-1))
    with pytest.raises(mo.ModelError, match="weights takes the name of a column"):
        fit.evaluate(counts, weights=[1, 2])


def test_rows_that_cannot_be_scored(fit):
    def spoiled(name, value):
        first = pl.int_range(pl.len()) < 3
        own = pl.col(name) if value is None else pl.col(name).cast(pl.String)
        return TEST.with_columns(pl.when(first).then(pl.lit(value)).otherwise(own).alias(name))

    expected = fit.evaluate(TEST[3:])
    assert fit.evaluate(spoiled("grade", None)).equals(expected)
    for name, value in (("pretest", None), ("grade", "A+"), ("program", "other")):
        with pytest.warns(mo.MixedordWarning, match="3 of the 200 rows with an outcome"):
            assert fit.evaluate(spoiled(name, value), new_levels="null").equals(expected)
    with pytest.raises(mo.DataError, match=r"Row 0 has 'grade' = 'A\+'"):
        fit.evaluate(spoiled("grade", "A+"))
    with pytest.raises(mo.DataError, match="no column 'grade'"):
        fit.evaluate(TEST.drop("grade"))
    for rows in (TEST[:0], TEST.with_columns(grade=None)):
        with pytest.raises(mo.DataError, match="No row can be scored"):
            fit.evaluate(rows)
    with pytest.warns(mo.MixedordWarning, match="No row has a value of 'school'"):
        fit.evaluate(TEST.with_columns(pl.col("school") + 100))


def test_a_subset_does_not_apply_and_lags_do():
    panel = STUDENTS.with_columns(wave=pl.int_range(pl.len()).over("school"))
    formula = "grade ~ lag(pretest) + subset(wave < 30)"
    fit = mo.ologit(formula, panel, panel="school", time="wave")
    rows = panel.with_columns(grade=pl.when(pl.col("wave") > 0).then("grade"))
    expected = -fit.predict(rows, "density")["density"].log().mean()
    assert fit.evaluate(rows).row(0)[:2] == pytest.approx(((panel["wave"] > 0).sum(), expected))
