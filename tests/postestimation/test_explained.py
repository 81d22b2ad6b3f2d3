"""Fit.r2 against least squares and the definitions. Stata's figures are with the published ones."""

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from r_data import r_data

STUDENTS = mo.datasets.students(600)


def measures(fit):
    return fit.r2().row(0, named=True)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_point_data_give_the_r_squared_of_least_squares_in_any_unit(unit):
    data = STUDENTS.with_columns(y=unit * (pl.col("pretest") + pl.col("hours") / 3))
    found = measures(mo.intreg("y ~ hours", data))
    expected = np.corrcoef(data["y"], data["hours"])[0, 1] ** 2
    assert found["mcfadden"] is None
    assert found["nagelkerke"] == pytest.approx(expected)
    assert found["marginal"] == found["conditional"] == pytest.approx(expected, 1 / 600)


def test_random_slopes_count_by_their_mean_variance():
    """Nakagawa and Schielzeth's measures, as Johnson (2014) extends them."""
    sleep = r_data("lme4", "sleepstudy")
    fit = mo.meintreg("Reaction ~ Days + (1 + Days | Subject)", sleep)
    slope, _, intercepts, slopes, covariance, residual = fit.params.values()
    days = sleep["Days"].to_numpy()
    fixed = np.var(slope * days, ddof=1)
    random = np.mean(intercepts + 2 * covariance * days + slopes * days**2)
    total = fixed + random + residual
    found = measures(fit)
    assert found["marginal"] == pytest.approx(fixed / total)
    assert found["conditional"] == pytest.approx((fixed + random) / total)


def test_a_scale_equation_and_random_effects_are_measured_against_cutpoints_alone():
    fit = mo.meologit("grade ~ pretest + (1 | school/class)", STUDENTS, het="hours")
    null = mo.ologit("grade ~ 1", STUDENTS).loglik
    fixed = STUDENTS["pretest"].var() * fit.params["pretest"] ** 2
    random = fit.variance_components()["estimate"].sum()
    residual = np.pi**2 / 3 * (2 * fit.params["[lnsigma]hours"] * STUDENTS["hours"]).exp().mean()
    found = measures(fit)
    assert found["mcfadden"] == pytest.approx(1 - fit.loglik / null)
    assert found["mckelvey_zavoina"] == pytest.approx(fixed / (fixed + random + residual))
    assert found["conditional"] == pytest.approx(1 - residual / (fixed + random + residual))


def test_weights_count_as_copies_and_their_size_does_not_matter():
    data = STUDENTS.with_columns(w=1 + pl.int_range(600) % 3).with_columns(big=100 * pl.col("w"))
    formula = "grade ~ pretest + program"
    expected = measures(mo.oprobit(formula, data[np.repeat(np.arange(600), data["w"])]))
    assert measures(mo.oprobit(formula, data, weights=mo.fweight("w"))) == pytest.approx(expected)
    for options in ({"weights": mo.pweight("big")}, {"survey": mo.Survey(weight="big")}):
        assert measures(mo.oprobit(formula, data, **options)) == pytest.approx(expected, 1 / 600)


def test_without_one_latent_outcome_only_the_likelihood_is_measured():
    partial = mo.ologit("grade ~ pretest", STUDENTS, nominal="female")
    unordered = mo.mprobit("grade ~ pretest", STUDENTS)
    null = mo.ologit("grade ~ 1", STUDENTS).loglik
    for fit in (partial, unordered):
        found = measures(fit)
        assert found["mcfadden"] == pytest.approx(1 - fit.loglik / null, 1e-4)
        assert found["marginal"] is found["conditional"] is found["mckelvey_zavoina"] is None


def test_a_loaded_model_gives_what_needs_no_rows(tmp_path):
    fit = mo.ologit("grade ~ pretest", STUDENTS)
    fit.save(tmp_path / "model.json")
    with pytest.warns(mo.MixedordWarning, match="training rows"):
        found = measures(mo.load(tmp_path / "model.json"))
    latent = dict.fromkeys(("mckelvey_zavoina", "marginal", "conditional"))
    assert found == measures(fit) | latent
