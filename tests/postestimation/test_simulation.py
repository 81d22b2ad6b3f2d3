"""Simulated outcomes follow the fit, and residuals of such outcomes are standard normal."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mixedord as mo
from invented import Reference, changed, invent, sample_frame
from mixedord import ModelError
from mixedord.postestimation.simulation import residuals, simulate

ROWS = 6000
DATA = sample_frame(ROWS).with_columns(pair=pl.int_range(ROWS) // 2, own=pl.int_range(ROWS))
ALL = np.ones(ROWS, bool)


@pytest.mark.parametrize(
    ("formula", "kind", "options"),
    [
        ("y ~ x + (1 + x | own)", "ordered", {"link": "logit", "het": "flag"}),
        ("y ~ x", "ordered", {"link": "cloglog", "nominal": "w"}),
        ("choice ~ x + size", "unordered", {}),
    ],
)
def test_categories(formula, kind, options):
    fit = invent(formula, DATA, kind, **options)
    drawn, outcome = simulate(fit, DATA, ALL, seed=1), fit.design.outcome
    assert drawn.name == outcome.name and drawn.equals(simulate(fit, DATA, ALL, seed=1))
    pr = Reference(fit, DATA, "marginal").pr(fit.estimates)
    hits = np.array([(drawn == level).to_numpy() for level in outcome.levels]).T
    for weight in (1.0, DATA["x"].to_numpy()[:, None]):
        z = (weight * (hits - pr)).sum(0) / np.sqrt((weight**2 * pr * (1 - pr)).sum(0))
        assert abs(z).max() < 3.5
    found = residuals(fit, DATA.with_columns(drawn.cast(DATA[drawn.name].dtype)), ALL, seed=2)
    assert stats.kstest(found, "norm").pvalue > 0.01
    top = (pr.cumsum(axis=1) * hits).sum(axis=1)
    share = (top - special.ndtr(found.to_numpy())) / (pr * hits).sum(axis=1)
    assert share.min() > -1e-6 and share.max() < 1 + 1e-6


def test_effects_are_new_and_shared_within_a_group():
    fit = changed(invent("v ~ x + (1 | pair)", DATA, "interval"), residual=0.5)
    variance = fit.levels[0].covariance.item()
    noise = simulate(fit, DATA, ALL, 0).to_numpy() - Reference(fit, DATA, "zero").eta(fit.estimates)
    assert_allclose(
        np.cov(noise.reshape(-1, 2).T), variance + 0.5 * np.eye(2), atol=0.07 * (variance + 0.5)
    )
    assert abs(np.corrcoef(noise[::2], fit.effects[0].means[:, 0])[0, 1]) < 0.06


def test_censored_outcomes():
    fit = invent("censored(v, lower=-1, upper=1) ~ x + (1 | own)", DATA, "interval", het="w")
    drawn, slow = simulate(fit, DATA, ALL, seed=0), Reference(fit, DATA, "marginal")
    assert (drawn.min(), drawn.max()) == (-1, 1)
    found = residuals(fit, DATA.with_columns(v=drawn), ALL, seed=1).to_numpy()
    assert stats.kstest(found, "norm").pvalue > 0.01
    inside, params = (drawn.abs() < 1).to_numpy(), fit.estimates
    z = (drawn.to_numpy() - slow.eta(params)) / np.sqrt(
        slow.sigma(params) ** 2 + slow.variance(params)
    )
    assert_allclose(found[inside], z[inside])


def test_far_outliers_keep_finite_residuals():
    rows = DATA[:50].with_columns(pl.Series("x", [20.0, -20.0] * 25))
    ordered = changed(invent("flag ~ x", rows), mean=1, cut=0)
    wrong = (rows["flag"] == (rows["x"] < 0)).to_numpy()
    assert_allclose(residuals(ordered, rows, ALL[:50], 0).abs().filter(wrong), 20, atol=0.5)
    interval = changed(invent("interval(lo, hi) ~ 0 + x", rows, "interval"), mean=5, residual=1)
    assert residuals(interval, rows, ALL[:50], 0).is_finite().all()


@pytest.mark.parametrize("function", [simulate, residuals])
def test_rows_outside_the_sample_are_null(function):
    data = DATA[:90].with_columns(t=pl.int_range(90))
    fit = invent("size ~ lag(x) + (1 | school)", data, time="t")
    sample = np.arange(90) % 7 > 0
    assert function(fit, data, sample).is_not_null().to_list() == sample.tolist()
    with pytest.raises(ModelError, match="seed=-1"):
        function(fit, data, sample, -1)


def test_new_rows_need_no_outcome_and_have_the_fitted_covariances(tmp_path):
    students = mo.datasets.students(600)
    fit = mo.meintreg(
        "hours ~ pretest + (1 + pretest | school)",
        students.with_columns(
            hours=pl.col("hours") + pl.col("school") % 5 * (1 + pl.col("pretest"))
        ),
    )
    fit.save(tmp_path / "model.json")
    planned = {"school": np.repeat(np.arange(20_000), 2), "pretest": np.tile([0.0, 2.0], 20_000)}
    pairs = mo.load(tmp_path / "model.json").simulate(1, data=planned).to_numpy().reshape(-1, 2)
    params = fit.params
    z = np.array([[1, 0], [1, 2]])
    expected = z @ fit._results.levels[0].covariance @ z.T + params["var(Residual)"] * np.eye(2)
    np.testing.assert_allclose(np.cov(pairs.T), expected, rtol=0.04)
    np.testing.assert_allclose(
        pairs.mean(axis=0), z @ [params["Intercept"], params["pretest"]], atol=0.1
    )


@pytest.mark.parametrize("random", ["", " + (1 | school/class)", " + (1 | school) + (1 | class)"])
def test_the_fitted_rows_as_data_repeat_the_draws(random):
    students = mo.datasets.students(400)
    fit = mo.meologit(f"grade ~ pretest + program{random}", students)
    assert fit.simulate(3, data=students.drop("grade").to_pandas()).equals(fit.simulate(3))


@pytest.mark.parametrize("random", ["", " + (1 | school)"])
def test_new_rows_with_gaps_give_nulls_and_unseen_levels_are_refused(random):
    fit = mo.meologit(f"grade ~ pretest + program{random}", mo.datasets.students(400))
    rows = {"school": ["a", "b", None], "pretest": [0.0, None, 1.0], "program": ["online"] * 3}
    assert fit.simulate(1, data=rows).is_null().to_list() == [False, True, bool(random)]
    assert fit.simulate(1, data=pl.DataFrame(rows).head(0)).is_empty()
    assert fit.simulate(1, data=pl.DataFrame(rows)[1]).to_list() == [None]
    with pytest.raises(mo.DataError, match="'evening'"):
        fit.simulate(1, data=rows | {"program": ["evening"] * 3})
    with pytest.raises(mo.DataError, match="pretest"):
        fit.simulate(1, data=pl.DataFrame(rows).drop("pretest"))
