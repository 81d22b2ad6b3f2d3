"""A query gives what `predict` gives, in DuckDB and in PostgreSQL."""

from dataclasses import replace
from itertools import product

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mixedord as mo
from invented import Reference, changed, invent, sample_frame
from mixedord.families import FAMILIES
from mixedord.families.links import LINKS

DATA = sample_frame()
RIGHT = "x * size + text + flag + C(n) + offset(w) + (1 + x | school) + (1 | school:class)"
# Row i lacks the i-th of these. Some later rows have a new school, a new class or a NaN.
HOLES = ["x", "w", "size", "text", "flag", "n", "school", "class", "y", "v", "choice"]
ROW = pl.int_range(40)
MESSY = DATA[:40].with_columns(
    pl.when(ROW.ne(i)).then(name).alias(name) for i, name in enumerate(HOLES)
)
MESSY = MESSY.with_columns(
    pl.col("school") + (ROW % 7 == 1),
    pl.when(ROW % 5 == 3).then(pl.lit("new")).otherwise("class").alias("class"),
    pl.when(ROW.eq(20)).then(np.nan).otherwise("x").alias("x"),
)


@pytest.mark.parametrize("link", LINKS)
def test_every_link_agrees_with_a_slow_reference(database, link):
    fit = invent(f"y ~ {RIGHT}", DATA, link=link, het="x + text", nominal="item")
    found = database.agrees(fit, MESSY)
    complete = found["pr_10"].is_not_null()
    assert complete.sum() == 31
    wanted = Reference(fit, MESSY.filter(complete)).pr(fit.estimates)
    assert_allclose(found.filter(complete).to_numpy(), wanted, rtol=0, atol=1e-9)


MODELS = {
    "ordered": invent(f"y ~ {RIGHT}", DATA, link="logit", het="x"),
    "interval": invent(f"interval(lo, hi) ~ {RIGHT}", DATA, "interval", het="x"),
    "unordered": invent("choice ~ x * size + text", DATA, "unordered"),
}


@pytest.mark.parametrize(
    ("kind", "statistic"),
    [(kind, name) for kind in MODELS for name in FAMILIES[kind].statistics if name != "stdp"],
)
def test_every_statistic(database, kind, statistic):
    takes_bounds = FAMILIES[kind].statistics[statistic].at == "bounds"
    for bounds in [(0, 2), (None, -1), ("lo", "hi"), ("v", None)] if takes_bounds else [None]:
        found = database.agrees(MODELS[kind], MESSY, statistic, bounds=bounds)
        assert 0 < found.null_count()[0, 0] < 20


@pytest.mark.parametrize(
    "options",
    [
        {"effects": "modes"},
        {"effects": "zero"},
        {"effects": "marginal"},
        {"new_groups": "zero"},
        {"offset": False},
        {"outcome": [30, 10]},
    ],
    ids=str,
)
def test_every_option(database, options):
    fit = MODELS["ordered"]
    assert not database.agrees(fit, MESSY, **options).equals(database.agrees(fit, MESSY))


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "log10(w) + log2(w) + I(log2(n) >= 1) + C(log2(n)) + C(log10(n)):x",
        "log(w) + sqrt(w) + exp(x) + abs(x)",
        "I(x ** 2) + I(w ** x) + I(x / w - 1) + I(-x) + I(w ** 0.5)",
        "I(x > 0) + I(w <= 1) + I(n == 2) + I(text != 'a') + I((x < 0) & (w >= 1) | (n == 3))",
        "poly(x, 3) + scale(w) + center(v)",
        "bs(x, df=6) + bs(w, df=3, degree=1):text",
        "C(n * 2 + 0.5) + C(x > 0):w",
        "C(text, base='b') * C(size) * flag",
        "x + I(2 * x)",
        "(0 + text | school) + (1 | item)",
        "(x + w || school)",
    ],
)
def test_formulas(database, right):
    fit = invent(f"y ~ {right}", DATA)
    wider = MESSY.with_columns(pl.col("x") * 2, pl.col("w") * 2 - 1.5)
    assert database.agrees(fit, wider).drop_nulls().height > 10


@pytest.mark.parametrize(
    "left", ["v", "censored(v, lower=-1, upper=2)", "interval(log(lo + 2), log(hi + 2))"]
)
@pytest.mark.parametrize("statistic", ["density", "distribution"])
def test_observed_intervals(database, left, statistic):
    fit = invent(f"{left} ~ x + (1 | school)", DATA, "interval")
    awkward = pl.DataFrame({"lo": [-2.0, -3, 1, None], "hi": [0.0, 0, 0, None], "v": 0.0})
    rows = pl.concat([MESSY, awkward.with_columns(x=1.0, school=7)], how="diagonal_relaxed")
    assert database.agrees(fit, rows, statistic).drop_nulls().height > 30


@pytest.mark.parametrize("scores", [[0, 0, 1, 5], [1e12, 1e12 + 1, -1e99, 1e-300]], ids=str)
def test_mean_scores(database, scores):
    rows = MESSY.with_columns(pl.col("w") * 100 ** (ROW % 3))
    assert database.agrees(MODELS["ordered"], rows, scores=scores).drop_nulls().height == 31


@pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")  # of bounds far from the data
@pytest.mark.parametrize("logarithm", ["log", "log10", "log2"])
@pytest.mark.parametrize("statistic", FAMILIES["interval"].original_statistics)
def test_original_units(database, logarithm, statistic):
    fit = invent(f"{logarithm}(w) ~ x + (1 | school)", DATA, "interval", het="v")
    starts = [None, -1, 0, 1e-300, 1e-9, 0.3, 1, 40, 1e12]
    widths = [None, 0, 1e-7, 1e-3, 0.1, 3, 1e4, 1e100]
    rows = pl.DataFrame(
        list(product([0, -20], [-3, 0, 3], [7, 8], starts, widths)),
        dict.fromkeys(["x", "v", "school", "a", "width"], pl.Float64),
        orient="row",
    ).with_columns(b=pl.col("a").fill_null(0) + pl.col("width"))
    takes_bounds = FAMILIES["interval"].statistics[statistic].at == "bounds"
    for bounds in [("a", "b"), (0, 2)] if takes_bounds else [None]:
        found = database.agrees(fit, rows, statistic, bounds=bounds, original=True)
        assert found.drop_nulls().height > 600


@pytest.mark.parametrize("logarithm", ["log", "log10", "log2"])
def test_a_value_at_a_logged_limit_is_censored(database, logarithm):
    for lower, upper in [(0.001, 1000), (0.3, 2**29), (0.7, 10), (0.1, 3), (0.9, 11)]:
        limits = "lower={}, upper={}".format(*getattr(np, logarithm)([lower, upper]))
        fit = invent(f"censored({logarithm}(w), {limits}) ~ x", DATA, "interval")
        near = np.outer([lower, upper], [1 - 1e-12, 1, 1 + 1e-12]).ravel()
        rows = pl.DataFrame({"w": near, "x": 0.0})
        wanted = database.agrees(fit, rows[[0, 2, 3, 5]], "density")[[0, 0, 1, 2, 3, 3]]
        assert_allclose(database.agrees(fit, rows, "density"), wanted, rtol=1e-12)
        negative = database.agrees(fit, pl.DataFrame({"w": [-1.0], "x": 0.0}), "density")
        assert_allclose(negative, wanted[:1], rtol=1e-12)


EXTREMES = [0.0, 1e-310, 1e-200, 1e-20, 0.5, 1.0, 2.0, 3.0, 37.0, 720.0, 1e20, 1e140, 1e290]
EXTREMES = [*EXTREMES, *(-x for x in EXTREMES[1:]), np.nan, None]


@pytest.mark.parametrize(
    "term", ["x + w", "x - w", "x * w", "x / w", "x ** w", "log(x) * sqrt(w)", "exp(x) - exp(w)"]
)
def test_no_arithmetic_stops_a_query(database, term):
    """PostgreSQL raises an error at an overflow or an underflow."""
    fit = invent(f"y ~ I({term})", DATA.with_columns(pl.col("x").abs()))
    rows = pl.DataFrame(list(product(EXTREMES, EXTREMES)), ["x", "w"], orient="row")
    assert database.agrees(fit, rows, "xb").drop_nulls().height > 100


@pytest.mark.parametrize("link", LINKS)
def test_far_tails_and_any_variance(database, link):
    fit = changed(invent("y ~ x + (0 + w | school)", DATA, link=link, het="v"), scale=1.0)
    sizes = [0, 1e-200, 1e-6, 0.3, 2, 5, 12, 40, 1e3, 1e9]
    shifts = [0, 1e-200, 0.7, -3, 30, -200, 2e3, -1e6, 1e200]
    grid = product(shifts, sizes, [0, 1e-200, -2, 3, -40, 1e3])
    rows = pl.DataFrame(list(grid), dict.fromkeys("xwv", pl.Float64), orient="row")
    assert database.agrees(fit, rows, effects="marginal").null_count()[0, 0] == 0


@pytest.mark.parametrize("statistic", ["pr", "e", "ystar"])
def test_narrow_and_far_intervals(database, statistic):
    fit = invent("v ~ x", DATA, "interval")
    starts = [-1e6, -60, -9, -1, 0, 1e-200, 0.3, 5, 47, 1e4]
    widths = [0, 1e-200, 1e-9, 1e-4, 1.2e-3, 1.4e-3, 0.1, 3, 80, 1e200, np.inf]
    rows = [(x, a, a + width) for x, a, width in product([0, 2, -1e3], starts, widths)]
    frame = pl.DataFrame(rows, dict.fromkeys("xab", pl.Float64), orient="row")
    database.agrees(fit, frame, statistic, bounds=("a", "b"))


@pytest.mark.parametrize(
    ("link", "probitparam"), [("probit", False), ("probit", True), ("logit", False)]
)
@pytest.mark.parametrize("count", [2, 9])
def test_unordered_outcomes_near_and_far(database, count, link, probitparam):
    fit = invent("k ~ x", DATA.with_columns(k=pl.int_range(pl.len()) % count), "unordered")
    rows = pl.DataFrame({"x": [0, 1e-200, 1, -4, 20, -70, 1e4, 1e200]}, {"x": pl.Float64})
    database.agrees(replace(fit, link=link, probitparam=probitparam), rows)


@pytest.mark.parametrize("model", [mo.mlogit, mo.mprobit])
def test_unordered_outcomes_in_groups(database, model):
    students = mo.datasets.students(300).with_columns(pl.col("grade").to_physical() % 3)
    students = students.with_columns(
        pl.when(pl.int_range(300) % 2 == 0).then(pl.col("school") % 3).otherwise("grade").alias("y")
    )
    fit = model("y ~ pretest + (1 | school)", students, intpoints=3)
    rows = students[:30].with_columns(pl.col("school") + 100 * (pl.int_range(30) % 2))
    for statistic in ("pr", "class", "density", "xb", "eta"):
        database.agrees(fit, rows, statistic, new_groups="zero")
    known = database.agrees(fit, rows[::2], new_groups="error")
    assert not known.equals(database.agrees(fit, rows[::2], effects="zero"))
    for options in ({}, {"effects": "marginal"}):
        with pytest.raises(mo.ModelError, match="cannot express the integral"):
            database.predict(fit, rows, **options)


def test_rows_whose_cutpoints_cross_have_no_result(database):
    fit = changed(invent("y ~ 1", DATA, nominal="x"), nominal=[0.0, 1.0, 0.0])
    found = database.agrees(fit, pl.DataFrame({"x": [0.0, 5.0, -5.0]}))
    assert found["pr_10"].is_null().to_list() == [False, True, True]


@pytest.mark.parametrize("clock", [pl.Int64, pl.Float64, pl.Date])
def test_lags_follow_the_time_column(database, clock):
    panel = DATA.with_columns(t=pl.int_range(pl.len()).over("school").cast(clock))
    panel = panel.sample(200, seed=1, shuffle=True)
    fit = invent("y ~ diff(x) + lead(w, 2) + C(lag(n))", panel, panel="school", time="t")
    lost = pl.when(pl.col("school") > 2000).then("school").otherwise(np.nan)
    assert 50 < database.agrees(fit, panel.with_columns(lost)).drop_nulls().height < 150
    with pytest.raises(database.error, match="occurs twice in 't'"):
        database.predict(fit, pl.concat([panel, panel[:1]]))


def test_many_groups_and_columns_keep_their_rows_in_order(database):
    random = np.random.default_rng(0)
    wide = pl.DataFrame(random.normal(size=(6000, 150))).with_columns(
        y=random.integers(0, 3, 6000),
        user=pl.Series(random.integers(0, 3000, 6000)).cast(pl.String) + "u",
        item=random.integers(0, 500, 6000),
        brand=random.integers(0, 40, 6000),
    )
    right = " + ".join(wide.columns[:150])
    fit = invent(f"y ~ {right} + C(brand) + (1 | user) + (1 | item)", wide[:5800], link="logit")
    database.agrees(fit, wide[5500:])


def test_a_fitted_saved_and_updated_model(database, tmp_path):
    students = mo.datasets.students(600)
    early = students.filter(pl.col("school") > 2)
    mo.meologit("grade ~ pretest + program + (1 | school/class)", early).save(tmp_path / "a.json")
    fit = mo.load(tmp_path / "a.json").update(students.filter(school=2))
    database.load("pupils", students.with_row_index("id").cast({"id": pl.Int64}))
    query = fit.to_sql("pupils", dialect=database.dialect, keep=["id", "school"])
    database.connection.execute(f"CREATE VIEW forecasts AS {query}")
    found = database.fetch("SELECT * FROM forecasts ORDER BY id")
    database.connection.execute("DROP VIEW forecasts")
    assert found["school"].to_list() == students["school"].to_list()
    assert_allclose(found.drop("id", "school"), fit.predict(students), rtol=0, atol=1e-9)


def test_an_empty_table(database):
    assert database.predict(MODELS["ordered"], DATA.clear()).shape == (0, 4)
