"""Margins against dense predictions on edited copies of the data, differentiated numerically."""

import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mixedord as mo
from invented import Reference, changed, delta_errors, invent, jacobian, sample_frame
from mixedord.postestimation.margins.compute import margins
from mixedord.postestimation.margins.rows import RowSource
from mixedord.results import VcovInfo

DATA = sample_frame()
FEW = DATA[:25]
WEIGHTS = FEW["w"].to_numpy()


def of(fit, *args, data=FEW, weights=None, **options):
    return margins(fit, RowSource(data, None, weights), *args, **options)


def average(fit, data, statistic=Reference.pr, weights=None, effects="marginal"):
    slow = Reference(fit, data, effects)
    return lambda params: np.atleast_1d(np.average(statistic(slow, params), 0, weights))


def slope(fit, data, name, h=1e-3, **options):
    """The five-point derivative of an average in a column."""
    shifted = (data.with_columns(pl.col(name) + k * h) for k in (1, -1, 2, -2))
    a, b, c, d = (average(fit, frame, **options) for frame in shifted)
    return lambda params: (8 * (a(params) - b(params)) - (c(params) - d(params))) / (12 * h)


def change(fit, data, name, base, level, **options):
    a, b = (average(fit, data.with_columns(**{name: pl.lit(v)}), **options) for v in (base, level))
    return lambda params: b(params) - a(params)


def agrees(found, fit, *functions):
    def joined(params):
        return np.concatenate([function(params) for function in functions])

    table = found.tidy()
    assert_allclose(table["estimate"], joined(fit.estimates), rtol=1e-7, atol=1e-10)
    errors = table["std_error"].fill_null(0)
    assert_allclose(errors, delta_errors(joined, fit), rtol=2e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("link", "effects"),
    [
        ("logit", "marginal"),
        ("probit", "marginal"),
        ("cloglog", "marginal"),
        ("loglog", "zero"),
        ("logit", "conditional"),
    ],
)
def test_a_variable_acts_through_every_equation(link, effects):
    formula = "y ~ x * flag + (1 + x | school) + (1 | item)"
    fit = invent(formula, DATA, link=link, het="x + flag", nominal="I(x * w)")
    rows, options = FEW[:8], {"weights": WEIGHTS[:8], "effects": effects}
    found = of(fit, ["x", "flag"], data=rows, **options)
    agrees(
        found,
        fit,
        slope(fit, rows, "x", **options),
        change(fit, rows, "flag", False, True, **options),
    )
    agrees(of(fit, data=rows, **options), fit, average(fit, rows, **options))


@pytest.mark.parametrize("variance", [0.0, 40.0])
def test_slopes_at_extreme_variances(variance):
    fit = changed(invent("flag ~ x + (1 | school)", DATA, link="logit"), random=variance)
    fit.vcov[-1] = fit.vcov[:, -1] = fit.vcov[-1] * bool(variance)
    nodes = np.arange(-90, 91) / 10

    def exact(params):
        z = params[1] - params[0] * FEW["x"].to_numpy()[:, None] - np.sqrt(abs(params[2])) * nodes
        return np.array([params[0] * (stats.logistic.pdf(z) @ stats.norm.pdf(nodes)).mean() / 10])

    agrees(of(fit, "x", outcome=True), fit, exact)


@pytest.mark.parametrize(
    "term",
    [
        "poly(w, 3)",
        "bs(w, df=5):flag",
        "log(w) + scale(w):x + offset(w / 3)",
        "I(w ** x / (1 + sqrt(w)) - exp(-w) * abs(x * w - 0.3) + (n > 1) * w**2)",
        "w + (0 + w:flag | school)",
    ],
)
def test_slopes_through_transforms(term):
    fit = invent(f"y ~ {term}", DATA)
    agrees(of(fit, "w"), fit, slope(fit, FEW, "w", h=3e-4))


def test_multinomial():
    fit = replace(invent("choice ~ x + I(x**2) + flag", DATA, "unordered"), probitparam=True)
    agrees(of(fit, "*"), fit, slope(fit, FEW, "x"), change(fit, FEW, "flag", False, True))


@pytest.mark.parametrize("statistic", ["pr", "e", "ystar", "eta", "sigma"])
def test_interval_models(statistic):
    fit = invent("interval(lo, hi) ~ x * flag + (1 + x | school)", DATA, "interval", het="x")
    simple = getattr(Reference, statistic, None) if statistic != "pr" else None
    function = simple or (lambda slow, params: slow.between(params, statistic, -1, 2))
    options = {"statistic": statistic, "bounds": None if simple else (-1, 2)}
    agrees(of(fit, "x", **options), fit, slope(fit, FEW, "x", statistic=function))
    agrees(of(fit, **options), fit, average(fit, FEW, function))


def test_a_factor_changes_wherever_its_column_is_read():
    fit = invent("y ~ C(n, base=2) + n:x + text + I((text == 'b') * x) + I(choice == 'bus')", DATA)
    found = of(fit, ["n", "text", "choice"])
    pairs = [
        ("n", 2, 1),
        ("n", 2, 3),
        ("text", "a", "b"),
        ("text", "a", "c"),
        ("choice", "", "bus"),
    ]
    agrees(found, fit, *(change(fit, FEW, *pair) for pair in pairs))
    assert found.tidy()[::4, :2].rows() == [(name, str(level)) for name, _, level in pairs]


def test_at_grids_and_over_groups():
    fit = invent("y ~ x * text + w + flag", DATA, link="logit")
    options = {"at": {"text": ["c", "a"], "x": range(2)}, "over": "flag", "outcome": 20}
    found = of(fit, "x", data=FEW.drop("text", "x"), weights=WEIGHTS, **options)
    keys = [(text, x, flag) for text in "ca" for x in (0, 1) for flag in (False, True)]
    assert found.tidy().columns[:7] == ["term", "level", "outcome", "text", "x", "flag", "estimate"]
    assert found.tidy()[:, :6].rows() == [("x", None, "20", *key) for key in keys]
    functions = []
    for text, x, flag in keys:
        rows = FEW.filter(flag=flag).with_columns(text=pl.lit(text), x=float(x))
        second = lambda slow, params: slow.pr(params)[:, 1]  # noqa: E731
        functions.append(slope(fit, rows, "x", statistic=second, weights=rows["w"].to_numpy()))
    agrees(found, fit, *functions)


def test_at_the_means_factors_are_at_their_shares():
    fit = invent("flag ~ x + I(x**2) + text + x:text + w", DATA)
    x, b, c = (
        np.average(v, weights=WEIGHTS) for v in (FEW["x"], FEW["text"] == "b", FEW["text"] == "c")
    )

    def pr(params, x=x, b=b, c=c):
        row = {"x": x, "I(x**2)": x * x, "text[b]": b, "text[c]": c, "w": 1.5}
        row |= {"x:text[b]": x * b, "x:text[c]": x * c}
        xb = np.array([row[column.name] for column in fit.design.mean.columns]) @ params[:-1]
        return special.ndtr([xb - params[-1]])

    options = {"atmeans": True, "at": {"w": 1.5}, "outcome": True, "weights": WEIGHTS}
    agrees(of(fit, **options), fit, pr)
    agrees(
        of(fit, ["x", "text"], **options),
        fit,
        lambda params: (pr(params, x + 1e-4) - pr(params, x - 1e-4)) / 2e-4,
        lambda params: pr(params, x, 1, 0) - pr(params, x, 0, 0),
        lambda params: pr(params, x, 0, 1) - pr(params, x, 0, 0),
    )
    grouped = of(fit, "x", atmeans=True, over="n").tidy().filter(n=2).drop("n")
    assert grouped.equals(of(fit, "x", atmeans=True, data=FEW.filter(n=2)).tidy())


def test_many_blocks_and_threads_give_the_same_average():
    fit = invent("y ~ x * size + (1 + x | school)", DATA, link="logit")
    large = of(fit, "*", data=FEW[np.arange(25_000) % 25], weights=np.tile(WEIGHTS, 1000))
    small = of(fit, "*", weights=WEIGHTS)
    assert_allclose(large.tidy()["estimate"], small.tidy()["estimate"], rtol=1e-12)
    assert_allclose(large.vcov, small.vcov, rtol=1e-8, atol=1e-16)


def test_contrasts_use_the_covariance():
    fit = replace(invent("y ~ x + text", DATA), vcov_info=VcovInfo("linearized", df=12))
    found = pickle.loads(pickle.dumps(of(fit, at={"text": ["a", "b", "c"]}, outcome=40)))
    functions = [average(fit, FEW.with_columns(text=pl.lit(level))) for level in "abc"]
    slopes = jacobian(lambda params: np.array([f(params)[3] for f in functions]), fit)
    assert_allclose(found.vcov, slopes @ fit.vcov @ slopes.T, rtol=1e-6)
    difference, direct = found.lincom("m1 - m0"), of(fit, "text", outcome=40).tidy()
    assert_allclose(difference.row(0)[1:], direct.row(0)[3:])
    assert difference["p_value"][0] == pytest.approx(
        2 * stats.t.sf(abs(difference["statistic"][0]), 12)
    )
    contrast = np.array([[1, -1, 0], [0, 1, -1]])
    gap = contrast @ found.tidy()["estimate"].to_numpy()
    chi2 = gap @ np.linalg.solve(contrast @ found.vcov @ contrast.T, gap)
    with pytest.raises(mo.ModelError, match="cannot all hold"):
        found.test("m0 = 0.1", "m0 = 0.2")
    test = found.test("m0 = m1 = m2")
    assert (test.kind, test.df, test.statistic) == ("F", 2, pytest.approx(chi2 * 11 / 24))
    # Effects on all the outcomes sum to zero, which leaves three to test.
    effects = of(fit, "x")
    assert effects.test("m0 = m1 = m2 = m3 = 0").df == 3
    assert effects.lincom("m0 + m1 + m2 + m3")["std_error"][0] is None


@pytest.mark.parametrize("cell", [("c", "L"), ("a", "L"), ("a", "S")])
def test_a_margin_that_needs_an_empty_cell_is_not_estimable(cell):
    data = DATA.filter((pl.col("text") != cell[0]) | (pl.col("size") != cell[1]))
    fit = mo.oprobit("y ~ x + text * size", data)._results
    with pytest.warns(mo.MixedordWarning, match="not estimable"):
        found = of(fit, data=data, at={"text": [*"abc"]}, outcome=10)
    assert found.tidy()["estimate"].is_null().to_list() == [level == cell[0] for level in "abc"]
    assert str(found).count("(not estimable)") == 1 and np.isnan(found.vcov).sum() == 5
    with pytest.raises(mo.ModelError, match="is not estimable"):
        found.test("m0 = m1 = m2")
    assert of(fit, "x", data=data, over="text").tidy()["std_error"].null_count() == 0


@pytest.mark.parametrize("model", [mo.oprobit, mo.mprobit, mo.intreg])
def test_a_margin_that_separates_collinear_columns_is_not_estimable(model):
    data = DATA.with_columns(total=pl.col("x") + 2 * pl.col("n") + 5)
    fit, plain = (model(f"y ~ w + x + n{more}", data)._results for more in (" + total", ""))
    with pytest.warns(mo.MixedordWarning, match="collinear"):
        found = of(fit, "*", data=data).tidy()
    assert found.drop_nulls("estimate")["term"].unique().to_list() == ["w"]
    wanted = of(plain, "w", data=data).tidy()
    assert_allclose(
        found.filter(term="w")["estimate", "std_error"], wanted["estimate", "std_error"], 1e-5
    )
    assert of(fit, data=data, at={"x": 1, "n": 2, "total": 10}).tidy()["estimate"].null_count() == 0


def test_crossing_cutpoints_are_not_averaged():
    fit = changed(invent("y ~ w", DATA, nominal="x"), nominal=[0.0, 1.0, 0.0])
    with pytest.warns(mo.MixedordWarning, match="cutpoints cross"):
        found = of(fit, at={"x": [0, 5]}, outcome=20).tidy()
    assert found["estimate"].is_null().to_list() == [False, True]


def test_rows_with_missing_values_and_names_that_clash():
    data = DATA.rename({"x": "term", "n": "estimate"})
    fit = invent("y ~ term + w + C(I(w > 1)) + offset(item / 9)", data)
    holed = data.with_columns(w=pl.when(pl.int_range(240) >= 10).then("w").otherwise(np.nan))
    options = {"at": {"term": 0}, "over": "estimate"}
    found = of(fit, "*", data=holed, **options)
    assert found.tidy().equals(of(fit, "*", data=data[10:], **options).tidy())
    assert found.tidy().columns[3:5] == ["at_term", "over_estimate"]
    assert found.tidy()["term"].unique(maintain_order=True).to_list() == ["term", "w", "I(w > 1)"]
    assert found.nobs == 230 and "10 rows with missing values" in str(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dydx": "xx"}, "not a covariate of the model. Did you mean 'x'"),
        ({"dydx": 3}, "a name or a list of names"),
        ({"dydx": []}, "leaves no covariate"),
        ({"dydx": "w"}, "step function"),
        ({"dydx": "text", "at": {"text": "a"}}, "both changed"),
        ({"at": [("x", 1)]}, "must map names"),
        ({"at": {"x": []}}, "no values"),
        ({"at": {"x": "mean"}}, "not a finite number"),
        ({"at": {"x": np.inf}}, "not a finite number"),
        ({"at": {"text": "d"}}, "not one of its levels"),
        ({"at": {"x": range(999), "w": range(999)}}, "the limit is"),
        ({"over": "regio"}, "no column 'regio'"),
        ({"statistic": "class"}, "has no margins"),
        ({"atmeans": "x"}, "True or False"),
        ({"data": FEW.clear()}, "no complete rows"),
        ({"data": FEW.with_columns(text=pl.lit("d"))}, "knows only these levels"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(mo.MixedordError, match=message):
        of(invent("y ~ x + text + I(w > 1)", DATA), **options)


def test_a_warning_points_at_the_caller():
    data = mo.datasets.students(200).with_columns(pl.col("hours") + 1)
    with pytest.warns(mo.MixedordWarning, match="not estimable") as caught:
        mo.ologit("grade ~ log(hours)", data).margins(at={"hours": -1})
    assert caught[0].filename == __file__
