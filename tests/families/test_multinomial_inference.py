"""Surveys, resampling, contrasts and small=True for multinomial models, under each base.

Without random effects the values are R's (multinomial_reference.R). With them, they come from
brute-force integrals.
"""

import json
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

import mixedord as mo
from choices import covariance_of, fixed_utilities, normal_grid, probabilities, repeated_choices
from surveys import REPLICATES, sample

R = json.loads(Path(__file__).with_name("multinomial_reference.json").read_text())
MODELS = {"logit": mo.mlogit, "probit": mo.mprobit}
each_link = pytest.mark.parametrize("link", MODELS)
each_base = pytest.mark.parametrize("base", [0, 2])
MIXED = "y ~ x + (1 | g)"
FINITE = {"weight": "weight", "psu": "school", "strata": "stratum", "fpc": "schools"}
STAGES = {"psu": ["school", "class"], "fpc": ["schools", "classes", "pupils"]}
DESIGNS = {
    "subpop": FINITE | STAGES | {"subpop": pl.col("hours") > 3},
    "poststrata": FINITE | {"poststrata": "track", "postweight": "track_size"},
    "jackknife": FINITE | {"method": "jackknife"},
    "fay": {"weight": "weight", "replicates": REPLICATES, "method": "brr", "fay": 0.3, "mse": True},
}
OPTIONS = {name: {"survey": mo.Survey(**design)} for name, design in DESIGNS.items()}
OPTIONS["cluster_jackknife"] = {"vce": mo.jackknife(cluster="school")}


def against_outcome_0(fit, terms):
    """The table of coefficients as the base 0 would give it."""
    rows = []
    for k, term in product((1, 2), terms):
        signed = {f"[{k}]{term}": "+", f"[0]{term}": "-"}
        parts = [f"{sign} {name}" for name, sign in signed.items() if name in fit.params]
        rows.append(fit.lincom(" ".join(parts).removeprefix("+ ")))
    return pl.concat(rows)


@each_base
@pytest.mark.parametrize("name", OPTIONS)
def test_surveys_and_the_jackknife_against_r(name, base):
    fit = mo.mlogit("track ~ pretest + female", sample(), base=base, **OPTIONS[name])
    table = against_outcome_0(fit, ("Intercept", "pretest", "female"))
    assert_allclose(table["estimate"], R[name]["b"], atol=1e-6)
    assert_allclose(table["std_error"], R[name]["se"], rtol=1e-5, atol=1e-7)


@each_base
def test_contrasts_against_emmeans(base):
    data = sample().with_columns(band=pl.col("y").clip(0, 2))
    fit = mo.mlogit("track ~ pretest + C(band)", data, base=base)
    means = fit.margins(levels="band", atmeans=True)
    tables = {
        "means": means,
        "pairs": means.contrast(adjust="tukey"),
        "ratios": means.contrast(method="reference", ratio=True),
    }
    for name, table in tables.items():
        for column, expected in R[name].items():
            assert_allclose(table.tidy()[column], expected, atol=2e-6, err_msg=f"{name} {column}")


def sampled_groups(link):
    """Four strata of three PSUs of two groups, with weights at both levels."""
    g = pl.col("g")
    return repeated_choices([6] * 24, link, sd=0.7, seed=5).with_columns(
        psu=g // 2,
        stratum=g // 6,
        psu_weight=1.0 + g // 2 % 3,
        group_weight=1.0 + g % 2 / 2,
        row_weight=0.7 + pl.int_range(pl.len()) % 3 * 0.3,
    )


def weighted_logliks(link, params, data):
    """Each group's term of the log pseudolikelihood."""
    effects, weights = normal_grid(covariance_of(params, "g", 3), 0.4, 5.6)
    utilities = fixed_utilities(params, data, 3)[:, None] + np.insert(effects, 0, 0.0, axis=1)
    chosen = probabilities(link, utilities)[np.arange(data.height), :, data["y"].to_numpy()]
    rows = chosen ** data["row_weight"].to_numpy()[:, None]
    groups = np.log(rows.reshape(24, 6, -1).prod(axis=1) @ weights)
    return groups * (data["psu_weight"] * data["group_weight"]).to_numpy()[::6]


@each_link
def test_a_mixed_survey_against_brute_force_scores(link):
    data = sampled_groups(link)
    weights = ["psu_weight", "group_weight", "row_weight"]
    survey = mo.Survey(psu=["psu", "g"], strata="stratum", weight=weights)
    fit, other = (MODELS[link](MIXED, data, base=k, survey=survey, intpoints=15) for k in (0, 2))
    # The error of c'b is the total of the scores along D c, for the inverse information D.
    c = np.random.default_rng(0).normal(size=len(fit.params)) / np.sqrt(fit.vcov.diagonal())
    direction = np.asarray(fit.e["V_modelbased"]) @ c
    estimates = np.array(list(fit.params.values()))
    down, middle, up = (
        weighted_logliks(link, dict(zip(fit.params, estimates + h * direction, strict=True)), data)
        for h in (-1e-3, 0, 1e-3)
    )
    assert fit.loglik == pytest.approx(middle.sum(), abs=1e-4)
    assert (up - 2 * middle + down).sum() / 1e-6 == pytest.approx(-c @ direction, rel=1e-3)
    totals = ((up - down) / 2e-3).reshape(4, 3, 2).sum(axis=2)
    assert totals.sum() == pytest.approx(0, abs=1e-3)
    assert c @ fit.vcov @ c == pytest.approx(3 * totals.var(axis=1, ddof=1).sum(), rel=1e-3)
    assert_same_inference(fit, other)


def assert_same_inference(fit, other, rtol=1e-3):
    for ask in (
        lambda each: against_outcome_0(each, ("Intercept", "x")),
        lambda each: each.margins(at={"x": [-1, 1]}).contrast().tidy(),
    ):
        found, expected = (ask(each).select("estimate", "conf_high") for each in (other, fit))
        assert_allclose(found, expected, rtol=rtol, atol=1e-4)


@each_link
def test_resampling_refits_without_the_groups(link):
    data = sampled_groups(link)

    def fit(rows=data, base=0, **options):
        return MODELS[link](MIXED, rows, base=base, intpoints=7, **options)

    refits = [list(fit(data.filter(pl.col("stratum") != k)).params.values()) for k in range(4)]
    jackknife = mo.jackknife(cluster="stratum")
    assert_allclose(fit(vce=jackknife).vcov, 3 * np.cov(refits, rowvar=False, ddof=0), atol=1e-4)
    bootstrap = mo.bootstrap(5, seed=1)
    assert_same_inference(fit(vce=bootstrap), fit(base=2, vce=bootstrap), rtol=1e-2)


def test_contrasts_of_a_mixed_model_against_brute_force():
    data = repeated_choices([8] * 30, seed=1)
    fit = mo.mlogit(MIXED, data, base=0)
    rows = pl.DataFrame({"x": [-1.0, 1.0], "w": 0.0})

    def ratios(params):
        effects, weights = normal_grid(covariance_of(params, "g", 3), 0.4)
        utilities = fixed_utilities(params, rows, 3)[:, None] + np.insert(effects, 0, 0.0, axis=1)
        low, high = weights @ probabilities("logit", utilities)
        return high / low

    def moved(name, step):
        return ratios(dict(fit.params) | {name: fit.params[name] + step})

    jacobian = np.array([moved(name, 1e-4) - moved(name, -1e-4) for name in fit.params]) / 2e-4
    table = fit.margins(at={"x": [-1, 1]}).contrast(ratio=True).tidy()
    assert_allclose(table["estimate"], ratios(fit.params), rtol=1e-6)
    assert_allclose(table["std_error"] ** 2, (jacobian.T @ fit.vcov @ jacobian).diagonal(), 1e-5)


def restricted_profile(data, b, covariance):
    """At this covariance of the effects: the restricted log likelihood, the coefficients that
    maximize the likelihood, and the inverse of their information."""
    z, weights = normal_grid(np.eye(2), 0.28, 5.6)
    effects = z @ np.linalg.cholesky(covariance).T
    x = np.c_[data["x"], np.ones(data.height)].reshape(12, 10, 2)
    chosen = np.eye(3)[data["y"]].reshape(12, 10, 1, 3)
    for _ in range(3):
        utilities = np.insert((x @ b.reshape(2, 2).T)[:, :, None] + effects, 0, 0.0, axis=-1)
        p = special.softmax(utilities, axis=-1)
        posterior = (p * chosen).sum(axis=-1).prod(axis=1) * weights
        loglik = np.log(posterior.sum(axis=1)).sum()
        posterior /= posterior.sum(axis=1, keepdims=True)
        scores = np.einsum("gink,gia->gnka", (chosen - p)[..., 1:], x).reshape(12, -1, 4)
        means = np.einsum("gn,gnp->gp", posterior, scores)
        weighted = (p * posterior[:, None, :, None])[..., 1:]
        curvature = np.eye(2) * weighted.sum(axis=2)[..., None] - weighted.mT @ p[..., 1:]
        information = np.einsum("gikl,gia,gib->kalb", curvature, x, x).reshape(4, 4)
        information += means.T @ means - ((scores * posterior[..., None]).mT @ scores).sum(axis=0)
        b = b + np.linalg.solve(information, means.sum(axis=0))
    return loglik - np.linalg.slogdet(information)[1] / 2, b, np.linalg.inv(information)


def test_small_maximizes_the_restricted_likelihood_written_out():
    data = repeated_choices([10] * 12, seed=1)
    fit, other = (mo.mlogit(MIXED, data, base=k, small=True, intpoints=15) for k in (0, 2))
    table = fit.tidy().head(4)
    h = 0.01
    steps = h * np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])

    def at(step):
        covariance = covariance_of(fit.params, "g", 3) + step
        value, b, inverse = restricted_profile(data, table["estimate"].to_numpy(), covariance)
        return np.r_[value, b, inverse.ravel()]

    centre = at(0)
    pairs = np.array([(at(step), at(-step)) for step in steps])
    first = (pairs[:, 0] - pairs[:, 1]) / (2 * h)
    second = np.eye(3)[..., None] * (pairs.sum(axis=1) - 2 * centre)
    for i, j in ((1, 0), (2, 0), (2, 1)):
        both = at(steps[i] + steps[j]) + at(-steps[i] - steps[j]) - 2 * centre
        second[i, j] = second[j, i] = (both - second[i, i] - second[j, j]) / 2
    second /= h**2
    of_spreads = np.linalg.inv(-second[..., 0])
    assert_allclose(of_spreads @ first[:, 0], 0, atol=2e-3)
    assert_allclose(table["estimate"], centre[1:5], atol=1e-4)
    # Equation 26 of docs/methods.md, with the shortfall's negative directions left out.
    known = centre[5:].reshape(4, 4)
    shortfall = -np.tensordot(of_spreads, second[..., 5:]).reshape(4, 4) / 2
    sizes, directions = linalg.eigh(shortfall, known)
    shortfall = known @ directions * sizes.clip(0) @ directions.T @ known
    covariance = known + shortfall + first[:, 1:5].T @ of_spreads @ first[:, 1:5]
    assert_allclose(table["std_error"] ** 2, covariance.diagonal(), rtol=2e-3)
    assert_same_inference(fit, other)


def test_small_does_not_depend_on_the_base_of_a_probit():
    data = repeated_choices([10] * 10, "probit", sd=0.7, seed=1)
    assert_same_inference(*(mo.mprobit(MIXED, data, base=k, small=True) for k in (0, 2)), rtol=5e-3)


@each_link
def test_exponentiate_leaves_the_variances_alone(link):
    fit = MODELS[link](MIXED, repeated_choices([6] * 30, link), base=0)
    plain, ratios = (fit.tidy(exponentiate=flag)["estimate"].to_numpy() for flag in (False, True))
    assert_allclose(ratios, np.r_[np.exp(plain[:4]), plain[4:]])
    assert ("RRR" in fit.summary(exponentiate=True)) == (link == "logit")
