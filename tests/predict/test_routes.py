"""Frames, queries, databases, arrays and rows give one answer, whatever form the inputs take."""

import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

from invented import Reference, changed, invent, sample_frame
from mixedord import DataError, MixedordWarning
from mixedord.predict.batch import expr, predict
from mixedord.predict.scorer import Scorer
from mixedord.sklearn import MixedClassifier, MixedRegressor

DATA = sample_frame()
RIGHT = "bs(w, df=4) + x * size + text + flag + C(n) + (1 + x | school) + (1 | school:class)"
FIT = invent(f"y ~ {RIGHT}", DATA, link="logit", het="x")
# Row i lacks the i-th of these. Some later rows have new groups.
HOLES = ["x", "w", "size", "text", "flag", "n", "school", "class"]
MESSY = DATA[:40].with_columns(
    pl.when(pl.int_range(40) != i).then(name).alias(name) for i, name in enumerate(HOLES)
)
MESSY = MESSY.with_columns(school=pl.col("school") + (pl.int_range(40) % 7 == 1))


def arrays(frame):
    return {name: frame[name].to_numpy() for name in frame.columns}


def routes(fit, frame, statistic=None, **options):
    """For each route, a function that gives its result as a frame."""
    score, query = Scorer(fit, statistic, **options), expr(fit, statistic, **options)

    def table(columns):
        return pl.DataFrame({k: [None if x != x else x for x in v] for k, v in columns.items()})

    def by_row():
        rows = [score(row) for row in frame.iter_rows(named=True)]
        return table({name: [row[name] for row in rows] for name in score.outputs})

    return [
        lambda: predict(fit, frame, statistic, **options),
        lambda: frame.select(query).unnest("prediction"),
        lambda: frame.lazy().select(query).unnest("prediction").collect(engine="streaming"),
        lambda: table(score(frame.to_dict(as_series=False))),
        by_row,
    ]


def everywhere(fit, frame, statistic=None, **options):
    first, *others = (route() for route in routes(fit, frame, statistic, **options))
    for other in others:
        assert_frame_equal(other.cast(first.schema), first, rel_tol=1e-13, abs_tol=0)
    return first


@pytest.mark.parametrize(
    ("left", "kind", "link", "options"),
    [
        ("y", "ordered", "logit", {"se": True}),
        ("y", "ordered", "probit", {"statistic": "cumulative", "effects": "modes"}),
        ("y", "ordered", "loglog", {"statistic": "density", "se": True}),
        ("y", "ordered", "logit", {"statistic": "class"}),
        ("interval(lo, hi)", "interval", "probit", {"statistic": "density"}),
        ("v", "interval", "probit", {"statistic": "ystar", "bounds": (0, 2), "se": True}),
    ],
)
def test_routes_agree_and_a_null_stays_in_its_row(database, left, kind, link, options):
    fit = invent(f"{left} ~ {RIGHT}", DATA, kind, link, het="x")
    found = everywhere(fit, MESSY, **options)
    database.agrees(fit, MESSY, **options | {"se": False})
    for column in found:
        assert column.is_null().to_list() == [row < len(HOLES) for row in range(40)]


@pytest.mark.parametrize("statistic", ["pr", "class", "stdp"])
def test_routes_agree_for_unordered_outcomes(statistic):
    found = everywhere(invent("choice ~ x + size", DATA, "unordered"), MESSY, statistic)
    assert set(found.null_count().row(0)) == {2}


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize(
    ("estimator", "left", "method"),
    [(MixedClassifier, "y", "predict_proba"), (MixedRegressor, "v", "predict")],
)
def test_an_estimator_is_one_more_route(database, estimator, left, method):
    right = "bs(w, df=4) + x * size + text + flag + C(n) + (1 | school/class)"
    data = DATA.with_columns(pl.col(left) + pl.col("school") // 3000 * 10)
    model = estimator(right, options={"het": "x"}).fit(data.select(HOLES), data[left])
    rows = MESSY[len(HOLES) :].select(HOLES)
    wanted = everywhere(model.fit_._results, rows).to_numpy().squeeze()
    database.agrees(model.fit_, rows)
    for given in (rows, rows.to_pandas(), np.array(rows.rows(), object), rows.rows()):
        assert_allclose(getattr(model, method)(given), wanted, rtol=1e-13)


def test_a_model_with_no_inputs():
    fit = invent("y ~ 1", DATA)
    assert everywhere(fit, DATA[:3]).height == 3
    assert Scorer(fit)({}) == predict(fit, DATA[:1]).row(0, named=True)


def test_a_row_does_not_depend_on_its_batch():
    wanted, picks = predict(FIT, MESSY), np.random.default_rng(0).integers(0, 40, 60_001)
    large = MESSY[picks]
    chunked = pl.concat([large[:5003], large[5003:30_000], large[30_000:]], rechunk=False)
    assert predict(FIT, chunked).equals(wanted[picks])
    found = Scorer(FIT)({name: values[::-2] for name, values in arrays(large).items()})
    assert np.array_equal(found["pr_10"], wanted["pr_10"].to_numpy()[picks][::-2], equal_nan=True)


@pytest.mark.parametrize(
    "dtype",
    [pl.Int16, pl.Int32, pl.UInt64, pl.Int128, pl.Float32, pl.Float64, pl.Decimal(9, 2), pl.String],
)
def test_ids_and_levels_are_found_in_any_type(database, dtype):
    recast = MESSY.cast({"school": dtype, "n": dtype, "text": pl.Categorical, "size": pl.String})
    assert everywhere(FIT, recast[:, ::-1].drop("y")).equals(predict(FIT, MESSY))
    database.agrees(FIT, recast)


def test_other_codings_of_the_same_values():
    wanted = predict(FIT, DATA)
    recast = DATA.cast({"size": pl.String, "flag": pl.Int8}).cast({"size": pl.Enum([*"XLMS"])})
    assert predict(FIT, recast).equals(wanted)
    assert predict(FIT, arrays(DATA)).equals(wanted)
    assert predict(FIT, DATA.lazy().filter(text="c")).equals(wanted.filter(DATA["text"] == "c"))
    assert predict(FIT, DATA.clear()).schema == wanted.schema
    assert DATA.clear().select(expr(FIT)).unnest("prediction").schema == wanted.schema
    assert Scorer(FIT)(arrays(DATA.clear()))["pr_10"].shape == (0,)


@pytest.mark.parametrize(
    ("fitted", "scored"),
    [
        ([2**60 + 1, 2**60 + 2, None], [2**60 + 1, 2**60 + 2, None]),
        (pl.Series([2**63 + 1, 2**63 + 2], dtype=pl.UInt64),) * 2,
        ([0.1, 0.7], pl.Series([0.1, 0.7], dtype=pl.Float32)),
        (pl.Series([0.1, 0.7], dtype=pl.Float32), [Decimal("0.1"), Decimal("0.7")]),
        (["12", "7"], [12.0, 7.0]),
        ([date(2020, 1, 1), date(2021, 1, 1)], [datetime(2020, 1, 1), datetime(2021, 1, 1)]),
        ([datetime(2020, 1, 1), datetime(2021, 1, 1)], [date(2020, 1, 1), date(2021, 1, 1)]),
    ],
)
def test_awkward_ids(database, fitted, scored):
    picks = np.arange(DATA.height) % len(fitted)
    data = DATA.with_columns(g=pl.Series(fitted).gather(picks))
    for formula in ("y ~ C(g)", "y ~ (1 | g)"):
        fit, new = invent(formula, data.drop_nulls("g")), pl.DataFrame({"g": scored})
        found = everywhere(fit, new, new_groups="error")
        database.agrees(fit, new, new_groups="error")
        assert found.equals(predict(fit, data[: len(fitted)])) and found[0, 0] != found[1, 0]
        assert_allclose(Scorer(fit)(arrays(new[:2]))["pr_10"], found["pr_10"][:2])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"text": "d"}, {}, "has 'text' = 'd', but the fit knows only .* 'a', 'b', 'c'"),
        ({"n": 2.5}, {}, "has 'n' = 2.5, but"),
        ({"school": 8}, {"new_groups": "error"}, "has 'school' = 8, a group of 'school'"),
        ({"class": "z"}, {"new_groups": "error"}, "and 'class' = 'z', a group of 'school>class'"),
        ({"x": np.inf}, {}, "has 'x' = inf, which is not finite"),
        ({"x": "1,5"}, {}, "Column 'x' must be a number here but .*'1,5'"),
    ],
)
def test_bad_values_are_named_on_every_route(change, options, message):
    frame = DATA[:3].with_columns(pl.lit(value).alias(name) for name, value in change.items())
    for route in routes(FIT, frame, **options):
        with pytest.raises(DataError, match=message):
            route()


def test_the_first_bad_row_is_named():
    large = DATA[np.arange(50_000) % 240]
    large[31_234, "n"] = large[45_000, "n"] = 9
    with pytest.raises(DataError, match="Row 31234 has 'n' = 9"):
        predict(FIT, large)
    found = predict(FIT, large, new_levels="null")
    assert found["pr_10"].is_null().arg_true().to_list() == [31_234, 45_000]


@pytest.mark.parametrize("cell", [("a", "S"), ("a", "L"), ("c", "M")])
def test_an_empty_cell_is_a_new_level(cell):
    inside = (pl.col("text") == cell[0]) & (pl.col("size") == cell[1])
    fit = invent("y ~ text * size", DATA.filter(~inside))
    with pytest.raises(DataError, match="a cell of text:size in which the fit had no rows"):
        predict(fit, DATA)
    found = everywhere(fit, DATA, new_levels="null")
    assert found["pr_10"].is_null().to_list() == DATA.select(inside).to_series().to_list()


def test_only_the_columns_of_the_statistic_are_needed():
    assert Scorer(FIT, "sigma").inputs == ("x",)
    assert "school" not in Scorer(FIT, effects="marginal").inputs
    for route in (lambda data: predict(FIT, data), Scorer(FIT)):
        with pytest.raises(DataError, match="no column 'text'"):
            route(arrays(DATA.drop("text")))
        with pytest.raises(DataError, match=r"no column 'school'.* pass effects='marginal'"):
            route(arrays(DATA.drop("school")))


def test_lags_follow_the_time_column():
    panel = DATA.with_columns(t=pl.int_range(pl.len()).over("school")).sample(200, seed=1)
    fit = invent("y ~ diff(x) + w", panel, panel="school", time="t")
    found = predict(fit, panel)
    assert_allclose(found.to_numpy(), Reference(fit, panel).pr(fit.estimates))
    streamed = panel.lazy().select(expr(fit)).collect(engine="streaming")
    assert streamed.unnest("prediction").equals(found)
    assert set(Scorer(fit).inputs) == {"x", "lag(x, 1)", "w"}


def test_scorer_inputs_of_other_kinds():
    score, row = Scorer(FIT), DATA.row(0, named=True)
    wanted = score(row)
    assert all(type(value) is float for value in wanted.values())
    assert score({name: values[0] for name, values in arrays(DATA).items()}) == wanted
    assert score(row | {"x": Decimal(row["x"]), "n": np.array(row["n"])}) == wanted
    found = score(row | {"x": np.ma.array([row["x"], 0.0], mask=[False, True])})["pr_10"]
    assert found[0] == wanted["pr_10"] and np.isnan(found[1])
    for bad in (
        {"x": np.ones((2, 2))},
        {"x": [1, 2], "w": [1, 2, 3]},
        {"text": {}},
        {"x": 10**400},
    ):
        with pytest.raises(DataError, match="Column"):
            score(row | bad)
    with pytest.raises(DataError, match="takes a dict"):
        score(DATA)


def test_the_scorer_reports_crossing_cutpoints():
    score = Scorer(changed(invent("y ~ 1", DATA, nominal="x"), nominal=[0.0, 1.0, 0.0]))
    with pytest.warns(MixedordWarning, match="cutpoints cross"):
        assert np.isnan(list(score({"x": 5.0}).values())).all()


def test_one_scorer_serves_many_threads():
    score, rows = Scorer(FIT, se=True), MESSY[8:].rows(named=True) * 30
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(score, rows)) == list(map(score, rows))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_scores_after_its_parent_used_threads():
    score, batch = Scorer(FIT), arrays(DATA[np.arange(30_000) % 240])
    wanted = score(batch)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        found = pool.apply_async(score, (batch,)).get(timeout=60)
    assert np.array_equal(found["pr_30"], wanted["pr_30"])


def test_the_scorer_calls_neither_polars_nor_scipy():
    script = """
import pickle, sys
import mixedord.predict.scorer
def watch(frame, event, arg):
    assert not frame.f_globals.get("__name__", "").startswith("polars"), frame
sys.setprofile(watch)
score, row, batch = pickle.load(sys.stdin.buffer)
print(score(row)["pr_10_low"], score(batch)["pr_10_low"][0], "scipy" in sys.modules)
"""
    score, row = Scorer(FIT, se=True), DATA.row(0, named=True)
    given = pickle.dumps((score, row, arrays(DATA)))
    done = subprocess.run([sys.executable, "-c", script], input=given, capture_output=True)
    wanted = str(score(row)["pr_10_low"])
    assert done.stdout.decode().split() == [wanted, wanted, "False"], done.stderr.decode()


@pytest.mark.parametrize("engine", ["streaming", "in-memory"])
def test_an_expression_never_sees_rows_that_the_query_removed(engine):
    rows = DATA[:6].with_columns(text=pl.Series([*"abzazc"])).lazy()
    wanted = predict(FIT, rows.filter(pl.col("text") != "z"))
    likely = expr(FIT).struct.field("pr_10") > wanted["pr_10"].median()
    known = pl.LazyFrame({"text": [*"abc"]})
    for query in (
        rows.filter(pl.col("text") != "z"),
        rows.join(known, on="text"),
        rows.join(known, on="text", how="semi"),
    ):
        assert query.filter(likely).collect(engine=engine).height == 2


def test_a_pickled_expression_keeps_its_options():
    pickled = pickle.dumps(expr(FIT, "cumulative", outcome=(k for k in [10]), effects="zero"))
    assert b"mixedord.pickles" in pickled and b"mixedord.predict" not in pickled
    found = DATA.select(pickle.loads(pickled)).unnest("prediction")
    assert found.equals(predict(FIT, DATA, "cumulative", outcome=10, effects="zero"))
