"""Every statistic and its standard error, against dense matrices and numerical derivatives."""

import warnings
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from invented import CDF, Reference, changed, delta_errors, invent, sample_frame
from mixedord import MixedordWarning, ModelError
from mixedord.predict.batch import predict
from mixedord.predict.effects import random_effects
from mixedord.results import VcovInfo

DATA = sample_frame()
# Known groups, a new class in a known school, and a new school with a class id that is known.
NEW = pl.concat(
    [
        DATA[:9],
        DATA[9:14].with_columns(pl.lit("z").alias("class")),
        DATA[14:19].with_columns(school=pl.lit(-1, pl.Int64)),
    ]
)
NESTED = "x * text + offset(w / 4) + (1 + x | school) + (1 | school:class)"


def agrees(found, function, results):
    """The values and errors of a prediction with se=True."""
    wanted = function(results.estimates).reshape(found.height, -1)
    errors = delta_errors(function, results).reshape(wanted.shape)
    assert_allclose(found[:, 0::4].to_numpy(), wanted, rtol=1e-9, atol=1e-11)
    assert_allclose(found[:, 1::4].to_numpy(), errors, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("link", CDF)
@pytest.mark.parametrize("effects", ["conditional", "modes", "zero", "marginal"])
def test_ordered_probabilities(link, effects):
    fit = invent(f"y ~ {NESTED}", DATA, link=link, het="flag + offset(w / 9)", nominal="n + size")
    found = predict(fit, NEW, effects=effects, se=True)
    assert found.columns[:5] == ["pr_10", "pr_10_se", "pr_10_low", "pr_10_high", "pr_20"]
    agrees(found, Reference(fit, NEW, effects).pr, fit)
    assert found[:, 0::4].equals(predict(fit, NEW, effects=effects))


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "poly(x, 3) + bs(w, df=6) + log(w):size + center(n)",
        "text * size * flag + C(n):x + C(I(x > 0))",
        "I(text == 'b') + I((x > 0 & w <= 1) + abs(x) ** 1.5 / sqrt(w) - exp(-x))",
        "C(n, only=[2]):x + x + (1 + text | school)",
        "x + (1 | school) + (1 + w | item)",
    ],
)
def test_formulas(right):
    fit = invent(f"y ~ {right}", DATA, link="logit")
    beyond = NEW.with_columns(pl.col("w") * 1.2 - 0.25)  # splines extrapolate
    agrees(predict(fit, beyond, se=True), Reference(fit, beyond).pr, fit)


def test_other_ordered_statistics():
    fit = invent(f"y ~ {NESTED}", DATA, link="cloglog", het="flag")
    slow, params, observed = Reference(fit, NEW), fit.estimates, (range(19), NEW["y"] // 10 - 1)
    functions = {
        "cumulative": slow.cumulative,
        "xb": lambda params: slow.linear(params, "mean"),
        "eta": slow.eta,
        "sigma": slow.sigma,
        "density": lambda params: slow.pr(params)[observed],
        "distribution": lambda params: slow.cumulative(params)[observed],
    }
    for statistic, function in functions.items():
        agrees(predict(fit, NEW, statistic, se=True), function, fit)
    assert_allclose(predict(fit, NEW, "stdp")["stdp"], delta_errors(functions["xb"], fit))
    assert predict(fit, NEW, "class")["class"].to_list() == [*slow.pr(params).argmax(1) * 10 + 10]
    bare = predict(fit, NEW.drop("w"), "xb", offset=False)["xb"]
    assert_allclose(bare, functions["xb"](params) - NEW["w"].to_numpy() / 4)
    assert predict(fit, NEW, outcome=[30, "10"]).equals(predict(fit, NEW)["pr_30", "pr_10"])
    agrees(
        predict(fit, NEW, se=True, new_groups="zero"),
        Reference(fit, NEW, new_groups="zero").pr,
        fit,
    )


@pytest.mark.parametrize("probitparam", [False, True])
def test_multinomial(probitparam):
    fit = replace(invent("choice ~ x * flag + size", DATA, "unordered"), probitparam=probitparam)
    slow, labels = Reference(fit, NEW), fit.design.outcome.labels
    pr, observed = slow.pr(fit.estimates), [labels.index(v) for v in NEW["choice"]]
    agrees(predict(fit, NEW, se=True), slow.pr, fit)
    agrees(predict(fit, NEW, "xb", se=True), slow.utilities, fit)
    assert_allclose(predict(fit, NEW, "density")["density"], pr[range(19), observed])
    classes = predict(fit, NEW, "class")["class"]
    assert classes.dtype == pl.Enum(labels)
    assert classes.to_list() == [labels[k] for k in pr.argmax(1)]


@pytest.mark.parametrize("statistic", ["pr", "e", "ystar"])
@pytest.mark.parametrize("bounds", [(-1, 2), (0.5, None), (None, 0), (None, None), ("w", 3)])
def test_interval_statistics(statistic, bounds):
    fit = invent(f"interval(lo, hi) ~ {NESTED}", DATA, "interval", het="size")
    slow, (a, b) = Reference(fit, NEW), bounds
    a = NEW[a].to_numpy() if a == "w" else -np.inf if a is None else a
    found = predict(fit, NEW, statistic, bounds=bounds, se=True)
    upper = np.inf if b is None else b
    agrees(found, lambda params: slow.between(params, statistic, a, upper), fit)
    assert found.columns[0] == statistic


@pytest.mark.parametrize("left", ["interval(lo, hi)", "censored(v, lower=-1, upper=1)", "v"])
def test_interval_models_at_the_observed_outcome(left):
    fit, rows = invent(f"{left} ~ x + (1 | school)", DATA, "interval", het="w"), DATA[:40]
    slow, v = Reference(fit, rows), rows["v"].to_numpy()
    a, b = {
        "i": (rows["lo"].fill_nan(-np.inf).to_numpy(), rows["hi"].fill_nan(np.inf).to_numpy()),
        "c": (np.where(v <= -1, -np.inf, v.clip(-1, 1)), np.where(v >= 1, np.inf, v.clip(-1, 1))),
        "v": (v, v),
    }[left[0]]

    def density(params):
        point = stats.norm.pdf(b, slow.eta(params), slow.sigma(params))
        return np.where(a == b, point, slow.between(params, "pr", a, b))

    agrees(predict(fit, rows, "density", se=True), density, fit)
    below = predict(fit, rows, "distribution", se=True)
    agrees(below, lambda params: slow.between(params, "pr", -np.inf, b), fit)
    agrees(predict(fit, rows, se=True), slow.eta, fit)
    agrees(predict(fit, rows, "sigma", se=True), slow.sigma, fit)
    blank = rows[:1].with_columns(lo=None, hi=None, v=None)
    assert predict(fit, blank, "density").item() is None


@pytest.mark.parametrize("df", [None, 7])
def test_intervals_are_symmetric_on_their_own_scale(df):
    fit = replace(invent("y ~ x", DATA, het="w"), level=0.9, vcov_info=VcovInfo(df=df))
    reach = np.array([[-1], [1]]) * (stats.norm.ppf(0.95) if df is None else stats.t.ppf(0.95, df))
    p, se, low, high = predict(fit, NEW, outcome=20, se=True).to_numpy().T
    assert_allclose(special.logit([low, high]), special.logit(p) + reach * se / p / (1 - p))
    s, se, low, high = predict(fit, NEW, "sigma", se=True).to_numpy().T
    assert_allclose(np.log([low, high]), np.log(s) + reach * se / s)
    xb, se, low, high = predict(fit, NEW, "xb", se=True).to_numpy().T
    assert_allclose([low, high], xb + reach * se)


@pytest.mark.parametrize("link", CDF)
def test_intervals_stay_in_order_however_far_out(link):
    fit = invent("y ~ x + (1 + x | school)", DATA, link=link)
    far = {"x": [s * 10.0**k for s in (-1, 1) for k in (0, 1, 1.5, 2, 3, 6, 30, 60)]}
    for effects in ("zero", "marginal"):
        found = predict(fit, far, effects=effects, se=True).to_numpy()
        p, se, low, high = (found[:, i::4] for i in range(4))
        assert ((low >= 0) & (low <= p) & (p <= high) & (high <= 1) & (se >= 0)).all()
        assert_allclose(p.sum(axis=1), 1, rtol=1e-11)


def test_crossing_cutpoints_give_nulls_and_a_warning():
    fit = changed(invent("y ~ w", DATA, nominal="x"), nominal=[0.0, 1.0, 0.0])
    with pytest.warns(MixedordWarning, match="cross in 2 of 4 rows"):
        found = predict(fit, {"x": [0.0, 2.0, -2.0, None], "w": [1, 1, 1, 1]})
    assert found.null_count().row(0) == (3, 3, 3, 3) and min(found.row(0)) > 0


def test_random_effects_table():
    fit = invent(f"y ~ {NESTED}", DATA)
    means, modes = random_effects(fit), random_effects(fit, "modes")
    school, room = fit.effects
    assert means.columns == ["level", "group", "term", "estimate", "std_error"]
    assert means.row(3) == ("school", "1007", "x", school.means[1, 1], school.mean_errors[1, 1])
    assert modes.row(17) == (
        "school>class",
        "7>q",
        "Intercept",
        room.modes[1, 0],
        room.mode_errors[1, 0],
    )
    crossed = invent("y ~ (1 | school) + (1 | item)", DATA)
    with pytest.warns(MixedordWarning, match="approximated by the modes"):
        random_effects(replace(crossed, intmethod="laplace"))
    with warnings.catch_warnings(action="error"):
        random_effects(replace(crossed, intmethod="mvaghermite", intpoints=3))
    with pytest.raises(ModelError, match="no random effects"):
        random_effects(invent("y ~ x", DATA))


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("ordered", {"statistic": "cumulativ"}, "Did you mean 'cumulative'"),
        ("ordered", {"statistic": np.array(["pr", "xb"])}, "is not known"),
        ("ordered", {"statistic": "ystar"}, "not defined for the ordered outcome"),
        ("ordered", {"effect": "zero"}, "Did you mean 'effects'"),
        ("ordered", {"effects": "fixed"}, "effects='fixed' is not known"),
        ("ordered", {"outcome": 11}, "not a level of 'y'"),
        ("ordered", {"outcome": []}, "is empty"),
        ("ordered", {"statistic": "xb", "outcome": 10}, "does not apply"),
        ("ordered", {"bounds": (0, 1)}, "applies only to"),
        ("ordered", {"se": "yes"}, "True or False"),
        ("ordered", {"statistic": "class", "se": True}, "no standard error"),
        ("unordered", {"statistic": "cumulative"}, "not defined"),
        ("interval", {"statistic": "e"}, "needs bounds"),
        ("interval", {"bounds": (0, 1, 2)}, "needs bounds"),
        ("interval", {"bounds": (1, 1)}, "must be below"),
        ("interval", {"statistic": "eta", "bounds": (0, 1)}, "applies only to"),
    ],
)
def test_bad_options(kind, options, message):
    with pytest.raises(ModelError, match=message):
        predict(invent("y ~ x", DATA, kind), NEW, **options)
