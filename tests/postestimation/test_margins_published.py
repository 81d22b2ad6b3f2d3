"""Margins that Stata printed, and counterparts of the examples in Stata's manual."""

import re

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mixedord as mo
from invented import Reference, delta_errors
from published import case_ids, case_named, run


def request(fit, key):
    """Our term, level and options for a margin that the source names `key`."""
    if found := re.fullmatch(r"clmm2_\w+_outcome(\d):(.*)", key):
        term = None if found[2] == "_cons" else "PROD"
        return term, term and "Test", {"outcome": int(found[1]), "effects": "zero"}
    if key == "dydx(nonwhite) Pr(Prepaid)":
        return "nonwhite", None, {"outcome": "Prepaid"}
    asked, _, name = key.rpartition(": ")
    name, _, outcome = name.partition(":")
    level, _, term = name.rpartition(".")
    options = {"outcome": fit.outcomes[int(outcome[0]) - 1]} if outcome else {}
    if not asked:
        options = {"outcome": 1}
    elif found := re.search(r"predict\((\w+)\((.*),(.*)\)\)", asked):
        bounds = tuple(None if end == "." else float(end) for end in found.groups()[1:])
        options = {"statistic": found[1], "bounds": bounds}
    return term, level or None, options


@pytest.mark.parametrize("name", case_ids(lambda case: "margins" in case))
def test_published_margins(name):
    case = case_named(name)
    fit = run(case)
    for key, wanted in case["margins"].items():
        term, level, options = request(fit, key)
        found = fit.margins(term, **options).tidy().filter(pl.col("level").eq_missing(level))
        assert found["estimate", "std_error"].row(0) == pytest.approx(wanted, 2e-5, 2e-7), key


def test_published_posterior_means():
    case = case_named("bangladesh_melogit_ri")
    found = dict(run(case).random_effects()["group", "estimate"].rows())
    for district, mean in case["reffects_posterior_means_by_district"].items():
        assert found[district] == pytest.approx(mean, abs=2e-6)


@pytest.fixture(scope="module")
def health():
    """Data like those of the hetoprobit examples in Stata's manual, which are not available."""
    random, rows = np.random.default_rng(3), 400
    age, bmi = random.uniform(15, 85, rows), random.normal(27, 4, rows)
    exercise = random.random(rows) < 0.6
    latent = -0.01 * age - 0.06 * bmi + 0.5 * exercise + random.normal(0, np.exp(0.005 * age))
    status = np.digitize(latent, [-3.6, -2.7, -1.7, -0.7]) + 1
    data = pl.DataFrame({"health": status, "age": age, "bmi": bmi, "exercise": exercise})
    return data, mo.hetoprobit("health ~ age + bmi + exercise", data, het="age")


def check(found, function, fit):
    assert_allclose(found.tidy()["estimate"], function(fit._results.estimates), rtol=1e-9)
    assert_allclose(found.tidy()["std_error"], delta_errors(function, fit._results), rtol=1e-6)


def test_probabilities_across_ages(health):
    """margins, at(age = (30(10)70)), for one outcome and for all, and marginsplot."""
    (data, fit), ages = health, range(30, 71, 10)
    slow = [Reference(fit._results, data.with_columns(age=age)) for age in ages]

    def shares(params):
        return np.array([each.pr(params).mean(axis=0) for each in slow]).T

    check(fit.margins(at={"age": ages}, outcome=1), lambda params: shares(params)[0], fit)
    found = fit.margins(at={"age": ages})
    check(found, lambda params: shares(params).ravel(), fit)
    assert str(found).startswith("Predictive margins") and "<table" in found._repr_html_()
    figure = pytest.importorskip("matplotlib.figure").Figure()
    axes = found.plot(ax=figure.subplots())
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("age", "Probability")
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [*"12345"]


def test_the_effect_of_bmi_across_its_range(health):
    """margins, dydx(bmi) at(bmi = (20(5)35)) predict(outcome(1))"""
    (data, fit), values = health, range(20, 36, 5)
    slow = [Reference(fit._results, data.with_columns(bmi=bmi)) for bmi in values]

    def effects(params):
        b, cut = (params[list(fit.params).index(name)] for name in ("bmi", "cut1"))
        sigma = slow[0].sigma(params)
        z = np.array([cut - each.eta(params) for each in slow]) / sigma
        return (-b / sigma * np.exp(-z * z / 2)).mean(axis=1) / np.sqrt(2 * np.pi)

    check(fit.margins("bmi", at={"bmi": values}, outcome=1), effects, fit)


def test_the_standard_deviation_at_two_ages(health):
    """margins, predict(sigma) at(age = (15,85))"""
    fit, ages = health[1], np.array([15, 85])
    position = list(fit.params).index("[lnsigma]age")
    found = fit.margins(at={"age": ages}, statistic="sigma")
    check(found, lambda params: np.exp(ages * params[position]), fit)


def test_the_probability_of_poor_health(health):
    """predict pr1, pr outcome(1)"""
    (data, fit), b = health, health[1].params
    xb = data["age"] * b["age"] + data["bmi"] * b["bmi"] + data["exercise"] * b["exercise[True]"]
    wanted = special.ndtr((b["cut1"] - xb) / (data["age"] * b["[lnsigma]age"]).exp())
    assert_allclose(fit.predict(outcome=1)["pr_1"], wanted, rtol=1e-12)


def test_margins_use_the_sample_and_its_weights():
    data = mo.datasets.students(300).with_columns(copies=pl.int_range(300) % 3)
    data[5, "pretest"] = None
    copied = data[np.repeat(np.arange(300), data["copies"])]
    formula = "grade ~ pretest + program + (1 | school)"
    weighted, plain = (
        mo.meologit(formula, data, weights=mo.fweight("copies")),
        mo.meologit(formula, copied),
    )
    for options in ({"dydx": "*"}, {"atmeans": True, "over": "program"}):
        found, wanted = (
            fit.margins(**options).tidy()["estimate", "std_error"] for fit in (weighted, plain)
        )
        assert_allclose(found, wanted, rtol=1e-5)
