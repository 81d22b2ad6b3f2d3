"""Mean scores, and means, medians and probabilities in a logged outcome's own units."""

import math
import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mixedord as mo
from invented import CDF, Reference, delta_errors, invent, sample_frame
from mixedord.cli import main
from mixedord.predict.batch import predict

DATA = sample_frame()
BASES = {"log": math.e, "log10": 10.0, "log2": 2.0}


@pytest.mark.parametrize("link", CDF)
@pytest.mark.parametrize("effects", ["conditional", "marginal"])
def test_a_mean_score_and_its_error(link, effects):
    fit = invent("y ~ x * text + (1 + x | school)", DATA, link=link, het="flag", nominal="n")
    reference = Reference(fit, DATA[:12], effects)
    values = np.array(fit.design.outcome.levels, float)
    for scores in (None, 1e6 + np.sin(values)):
        found = predict(fit, DATA[:12], "mean", scores=scores, effects=effects, se=True)
        used = values if scores is None else scores
        assert_allclose(found["mean"], reference.pr(fit.estimates) @ used, rtol=1e-9)
        errors = delta_errors(lambda b, used=used: reference.pr(b) @ (used - used[0]), fit)
        assert_allclose(found["mean_se"], errors, rtol=1e-6)


def test_scores_by_every_route(tmp_path):
    students = mo.datasets.students(300)
    fit = mo.ologit("grade ~ pretest", students)
    probabilities = fit.predict().to_numpy()
    assert_allclose(fit.predict(statistic="mean")["mean"], probabilities @ [1, 2, 3, 4, 5])
    points = {"A": 4, "B": 3, "C": 2, "D": 1.5, "F": 0}
    wanted = probabilities @ [0, 1.5, 2, 3, 4]
    assert_allclose(fit.predict(scores=points)["mean"], wanted)
    assert_allclose(fit.augment(scores=points)["mean"], wanted)
    assert_allclose(students.select(fit.expr(scores=points)).unnest("prediction")["mean"], wanted)
    scorer = pickle.loads(pickle.dumps(fit.scorer(scores=points)))
    assert scorer({"pretest": students["pretest"][0]})["mean"] == pytest.approx(wanted[0])
    # A long batch takes its probabilities from a table of polynomials.
    many = pl.concat([students] * 110)
    assert_allclose(fit.predict(many, scores=points)["mean"], np.tile(wanted, 110), rtol=1e-11)
    model, rows, scored = (str(tmp_path / name) for name in ("m.json", "in.csv", "out.csv"))
    fit.save(model)
    students.write_csv(rows)
    assert main(["score", model, rows, "-o", scored, "--scores", "0", "1.5", "2", "3", "4"]) == 0
    assert_allclose(pl.read_csv(scored)["mean"], wanted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scores": [1, 2]}, "each of the 5 categories"),
        ({"scores": {"A": 1}}, "each of the 5 categories"),
        ({"scores": {"Z": 1}}, "Z"),
        ({"scores": [1, 2, 3, 4, math.nan]}, "finite number"),
        ({"scores": list("abcde")}, "finite number"),
        ({"scores": range(5), "statistic": "pr"}, "only to statistic='mean'"),
        ({"statistic": "median"}, "not defined"),
        ({"original": True}, "needs an interval model"),
        ({"original": 1}, "True or False"),
    ],
)
def test_mistakes_with_scores(options, message):
    with pytest.raises(mo.MixedordError, match=message):
        mo.ologit("grade ~ pretest", mo.datasets.students(100)).predict(**options)


def incomes(unit=1.0):
    random = np.random.default_rng(1)
    group = np.repeat(np.arange(40), 10)
    x = random.normal(size=400)
    noise = random.normal(0, 0.5, 400) * np.exp(0.2 * x)
    income = unit * np.exp(4 + 0.4 * x + random.normal(0, 0.4, 40)[group] + noise)
    edges = unit * np.array([0, 20, 40, 60, 100, 150, np.inf])
    bracket = np.digitize(income, edges)
    columns = {"low": edges[bracket - 1], "high": edges[bracket], "income": income}
    return pl.DataFrame({"x": x, "group": group, **columns})


@pytest.fixture(scope="module", params=BASES)
def logged(request):
    formula = f"interval({request.param}(low), {request.param}(high)) ~ x + (1 | group)"
    return mo.meintreg(formula, incomes(), het="x"), BASES[request.param]


def lognormal(estimates, base, x):
    intercept, slope, scale_slope, between, within = estimates
    variance = between + within * math.exp(2 * scale_slope * x)
    return stats.lognorm(
        math.log(base) * math.sqrt(variance), scale=base ** (intercept + slope * x)
    )


def part_of_mean(y, low, high):
    return integrate.quad(lambda value: value * y.pdf(value), low, high, epsrel=1e-12)[0]


ORIGINAL = {
    ("mean", None): lambda y: y.mean(),
    ("median", None): lambda y: y.median(),
    ("pr", (100, None)): lambda y: y.sf(100),
    ("pr", (0, 30)): lambda y: y.cdf(30),
    ("e", (20, 90)): lambda y: part_of_mean(y, 20, 90) / (y.cdf(90) - y.cdf(20)),
    ("e", (150, None)): lambda y: (y.mean() - part_of_mean(y, 0, 150)) / y.sf(150),
    ("e", (None, None)): lambda y: y.mean(),
    ("ystar", (20, 90)): lambda y: 20 * y.cdf(20) + part_of_mean(y, 20, 90) + 90 * y.sf(90),
    ("ystar", (-5, 90)): lambda y: part_of_mean(y, 0, 90) + 90 * y.sf(90),
}


@pytest.mark.parametrize(("statistic", "bounds"), ORIGINAL)
def test_original_units_against_scipy(logged, statistic, bounds):
    fit, base = logged
    names = ["Intercept", "x", "[lnsigma]x", "[group]var(Intercept)", "var(Residual)"]
    order = [list(fit.params).index(name) for name in names]

    def wanted(estimates, x=0.7):
        return np.array([ORIGINAL[statistic, bounds](lognormal(estimates[order], base, x))])

    results = fit._results
    options = {"statistic": statistic, "bounds": bounds, "original": True, "effects": "marginal"}
    value, error, low, high = fit.predict({"x": [0.7]}, se=True, **options).row(0)
    assert value == pytest.approx(wanted(results.estimates)[0], rel=1e-9)
    assert error == pytest.approx(delta_errors(wanted, results)[0], rel=1e-5)
    assert 0 <= low < value < high
    slope = (wanted(results.estimates, 0.7001) - wanted(results.estimates, 0.6999)) / 2e-4
    found = fit.margins("x", at={"x": 0.7}, **options).tidy()["estimate"]
    assert_allclose(found, slope, rtol=1e-6)


def test_a_known_group_adds_no_variance(logged):
    fit, base = logged
    eta, sigma = (fit.predict(statistic=name)[name].to_numpy() for name in ("eta", "sigma"))
    wanted = base**eta * np.exp((math.log(base) * sigma) ** 2 / 2)
    assert_allclose(fit.predict(original=True)["mean"], wanted)
    for name in ("mean", "median"):
        assert_allclose(fit.predict(statistic=name)[name], eta)


def test_columns_of_bounds_in_original_units(logged):
    fit, _ = logged
    rows = {"x": [0.0] * 5, "a": [0, -3, None, None, 40], "b": [30, 30, 30, 0, 30]}
    options = {"original": True, "effects": "marginal"}
    below = fit.predict({"x": [0.0]}, bounds=(None, 30), **options).item()
    found = fit.predict(rows, bounds=("a", "b"), **options)["pr"].to_list()
    assert found == pytest.approx([below, below, below, None, None])


def test_a_power_of_ten_is_at_its_limit():
    rows = incomes(10).with_columns(pl.col("income").clip(100, 1000))
    fit = mo.intreg("censored(log10(income), lower=2, upper=3) ~ x", rows)
    counts = [(rows["income"] == limit).sum() for limit in (100, 1000)]
    assert [fit.e["N_lc"], fit.e["N_rc"]] == counts


@pytest.mark.parametrize("function", ["log10", "log2"])
def test_logarithms_of_covariates(function, tmp_path):
    rows = incomes()
    natural = mo.intreg("x ~ log(income)", rows)
    mo.intreg(f"x ~ {function}(income)", rows).save(tmp_path / "model.json")
    other = mo.load(tmp_path / "model.json")
    slope = natural.params["log(income)"] * math.log(BASES[function])
    assert other.params[f"{function}(income)"] == pytest.approx(slope)
    slopes = [fit.margins("income", data=rows).tidy()["estimate"] for fit in (natural, other)]
    assert_allclose(*slopes, rtol=1e-6)


@pytest.mark.parametrize("unit", [0.3, 1.0, 1e4])
def test_bounds_in_the_wrong_units_are_warned_of(unit, tmp_path, recwarn):
    rows = incomes(unit)
    mo.intreg("interval(log(low), log(high)) ~ x", rows).save(tmp_path / "model.json")
    fit = mo.load(tmp_path / "model.json")
    for bound in (10 * unit, 100 * unit, 400 * unit):
        fit.predict(rows, bounds=(math.log(bound), None))
        fit.predict(rows, bounds=(bound, None), original=True)
    fit.predict(rows, bounds=("low", "high"), original=True)
    assert not recwarn
    with pytest.warns(mo.MixedordWarning, match="pass original=True"):
        fit.predict(rows, bounds=(100 * unit, None))
    with pytest.warns(mo.MixedordWarning, match="'income', typically"):
        fit.predict(rows, bounds=("income", None))
    with pytest.warns(mo.MixedordWarning, match="not as logarithms"):
        fit.predict(rows, bounds=(math.log(30 * unit) / 2, None), original=True)


def test_margins_and_posteriors_warn_of_bounds_too():
    rows = incomes()
    fit = mo.intreg("interval(log(low), log(high)) ~ x", rows)
    for bound in (100, "income"):
        with pytest.warns(mo.MixedordWarning, match="far outside"):
            assert "far outside" in " ".join(fit.margins(bounds=(bound, None)).notes)
    with pytest.warns(mo.MixedordWarning, match="far outside"):
        fit.bayes(seed=1).predict(rows, bounds=("income", None), draws=2)


def test_without_the_range_only_huge_bounds_are_caught(recwarn):
    """As in a model file of version 1."""
    results = mo.intreg("log(income) ~ x", incomes())._results
    outcome = replace(results.design.outcome, span=None)
    fit = mo.Fit(replace(results, design=replace(results.design, outcome=outcome)))
    fit.scorer(bounds=(44, None))
    assert not recwarn
    with pytest.warns(mo.MixedordWarning, match="far outside"):
        fit.scorer(bounds=(46, None))


def test_imputed_outcomes_may_have_other_ranges():
    fits = [mo.intreg("log10(income) ~ x", incomes(unit)) for unit in (1.0, 1.01)]
    means = [fit.margins(original=True).tidy()["estimate"].item() for fit in fits]
    pooled = mo.pool(fits).margins(original=True).tidy()["estimate"].item()
    assert pooled == pytest.approx(np.mean(means))


def test_margins_say_which_scale_they_are_on(logged):
    fit, base = logged
    assert "scale of interval(" in str(fit.margins(bounds=(math.log(100, base), None)))
    assert not fit.margins(bounds=(100, None), original=True).notes


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("income", {}, "one of log"),
        ("interval(log(low), log2(high + 1))", {}, "one of log"),
        ("log(income + 1)", {}, "as a column first"),
        ("log(income)", {"statistic": "xb"}, "no original units"),
        ("log(income)", {"bounds": (None, -1)}, "cannot be -1"),
    ],
)
def test_mistakes_with_original_units(outcome, options, message):
    with pytest.raises(mo.ModelError, match=message):
        mo.intreg(f"{outcome} ~ x", incomes()).predict(original=True, **options)
