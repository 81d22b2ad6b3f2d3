"""Messy frames: which rows and outcomes come out, and what is said about them."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mixedord as mo
from designs import build, design_columns, panel, table
from mixedord import DataError, FormulaError, ModelError
from mixedord.data.frames import as_frame, select_lazily
from mixedord.design.build import DesignRequest, learn_sample
from mixedord.design.build import columns as columns_of
from mixedord.design.encode import encode
from mixedord.errors import Notes
from mixedord.families import FAMILIES

DATA = panel()
INF = np.inf


def learn(request, frame, notes):
    select = select_lazily if isinstance(frame, pl.LazyFrame) else as_frame
    return learn_sample(request, select(frame, columns_of(request)), notes)[0]


def changed(name, values, data=DATA):
    return data.with_columns(data[name].clone().scatter(list(values), list(values.values())))


def test_missing_values_are_dropped_and_counted():
    data = changed("a", {2: None, 5: None}, changed("x", {1: np.nan, 2: None}))
    data = changed("z", {7: 0.0}, changed("id", {9: None}, changed("hi", {0: None}, data)))
    _, rows, notes = build("y ~ I(x > 0) + a", data, extra=("id",), weights=("z",))
    assert np.flatnonzero(~rows.sample).tolist() == [1, 2, 5, 7, 9]
    assert rows.extra.equals(data.filter(rows.sample).select("id", "z"))
    assert notes.sentences == [
        "4 rows were dropped for missing values in 'x' (2), 'a' (2), 'id' (1).",
        "1 row was dropped for a weight of zero in 'z' (1).",
    ]


def test_an_undefined_value_is_a_doubt():
    _, rows, notes = build("y ~ log(x)")
    assert np.array_equal(rows.sample, DATA["x"] > 0)
    assert "undefined values of 'log(x)'" in notes.warnings[0]


@pytest.mark.parametrize("divisor", [49, 98, 103, 107])
def test_dividing_by_a_constant_is_exact(divisor):
    data = {"y": [0, 1, 1, 0, 1], "x": [divisor] * 4 + [1]}
    assert mo.ologit(f"y ~ subset(x / {divisor} >= 1)", data).nobs == 4


def test_a_comparison_with_nan_is_missing():
    assert np.array_equal(build("y ~ I(sqrt(x) > 1)")[1].sample, DATA["x"] > 0)


def test_levels_and_constants_come_from_the_sample():
    data = DATA.with_columns(z=pl.when(pl.col("a") != "p").then("z"))
    columns = design_columns("y ~ a + center(x) + z + subset(t < 5)", data)
    assert list(columns) == ["a[r]", "center(x)", "z"]
    assert len(columns["z"]) == data.filter(pl.col("t") < 5).drop_nulls().height
    assert columns["center(x)"].mean() == pytest.approx(0, abs=1e-15)


def test_rows_whose_subset_is_unknown_are_counted():
    data = changed("x", {0: None, 1: None, 2: float("nan")})
    for test in ("x > 0", "x > 0 | z > 0"):
        _, rows, notes = build(f"y ~ subset({test})", data)
        assert not rows.sample[:3].any()
        assert notes.sentences == [
            "3 rows were dropped for missing or undefined values in subset()."
        ]


def test_kept_rows_are_a_subset_that_is_not_remembered():
    data = changed("x", {0: INF}).with_columns(late=pl.col("t") > 2)
    design, rows, notes = build("y ~ x + subset(c < 2)", data, keep="late")
    assert np.array_equal(rows.sample, data["late"] & (data["c"] < 2))
    assert design == build("y ~ x + subset(c < 2)")[0]
    assert not notes.sentences


@pytest.mark.parametrize(
    ("recode", "labels"),
    [
        (lambda y: y * 10, "10 20 30 40"),
        (lambda y: y - 2.0, "-1 0 1 2"),
        (lambda y: y - 0.5, "0.5 1.5 2.5 3.5"),
        (lambda y: (y / 10).astype(np.float32), "0.1 0.2 0.3 0.4"),
        (lambda y: pl.Series(y).cast(pl.Decimal(5, 2)), "1 2 3 4"),
        (lambda y: pl.Series(list("zyxw"), dtype=pl.Enum(list("zyxw")))[y - 1], "z y x w"),
        (lambda y: pd.Categorical.from_codes(y - 1, list("zyxw"), ordered=True), "z y x w"),
        (lambda y: pd.Categorical(y, categories=[3, 1, 4, 2]), "1 2 3 4"),
        (lambda y: pd.Categorical(-y, categories=[-1, -2, -3, -4], ordered=True), "-1 -2 -3 -4"),
    ],
)
def test_outcome_codings(recode, labels):
    y = DATA["y"].to_numpy()
    design, rows, _ = build("y ~ x", {"y": recode(y), "x": DATA["x"]})
    assert " ".join(design.outcome.labels) == labels
    assert np.array_equal(rows.categories, y - 1)


def test_order_and_base():
    design, rows, notes = build("a ~ x", order=["r", "none", "p", "q"])
    assert [design.outcome.labels[i] for i in rows.categories] == DATA["a"].to_list()
    assert design.outcome.levels == ("r", "p", "q")
    assert "'none'" in notes.sentences[0]
    data = {"y": list("aabccc"), "w": [1, 1, 9, 1, 1, 1]}
    assert build("y ~ 1", data, "unordered")[0].outcome.base == 2
    assert build("y ~ 1", data, "unordered", frequency="w")[0].outcome.base == 1
    assert build("y ~ 1", data, "unordered", base="a")[0].outcome.base == 0


def test_interval_bounds():
    data = {
        "lo": [None, np.nan, -INF, 1, 1, 2, None, -INF],
        "hi": [1, 2, 3, 1, INF, None, None, INF],
    }
    _, rows, notes = build("interval(lo, hi) ~ 1", data, "interval")
    assert rows.lower.tolist() == [-INF, -INF, -INF, 1, 1, 2]
    assert rows.upper.tolist() == [1, 2, 3, 1, INF, INF]
    assert notes.sentences[0].startswith("2 rows were dropped")
    data = {"y": [-1, 0, 2, None, 4, 9]}
    _, rows, _ = build("censored(y, lower=0, upper=4) ~ 1", data, "interval")
    assert rows.lower.tolist() == [-INF, -INF, 2, 4, 4]
    assert rows.upper.tolist() == [0, 0, 2, INF, INF]


@pytest.mark.parametrize(
    "dtype", [pl.Int8, pl.UInt64, pl.Int128, pl.Float16, pl.Float32, pl.Decimal(9, 2)]
)
def test_any_width_chunked_and_sliced(dtype):
    formula = "y ~ t + C(c) + I(t * t * t) + (1 | id)"
    cast = DATA.cast(dict.fromkeys(["y", "t", "c", "id"], dtype))
    data = pl.concat([cast[:100], cast[100:]], rechunk=False)[3:]
    np.testing.assert_equal(design_columns(formula, data), design_columns(formula, DATA[3:]))


def test_a_constant_meets_a_float32_column_in_its_precision():
    data = pl.DataFrame({"y": [0.1, 0.3, 0.5, 0.7, 0.4]}, schema={"y": pl.Float32})
    _, rows, _ = build("censored(y, 0.1, 0.7) ~ subset(y != 0.4)", data, "interval")
    assert np.isinf(rows.lower).tolist() == [True, False, False, False]
    assert np.isinf(rows.upper).tolist() == [False, False, False, True]
    assert build("y ~ subset(0.3 >= y)", data, "interval")[1].count == 2


def test_a_label_that_an_enum_lacks_is_refused():
    with pytest.raises(DataError, match=r"'P' is not a category of 'a'\. Did you mean 'p'"):
        build("y ~ subset(a != 'P')", DATA.cast({"a": pl.Enum(list("pqr"))}))


def test_dates_are_groups_and_declared_factors():
    data = DATA.with_columns(day=pl.lit(dt.date(2020, 1, 1)) + pl.duration(days=pl.col("c")))
    assert list(design_columns("y ~ C(day, base='2020-01-02')", data)) == [
        "day[2020-01-01]",
        "day[2020-01-03]",
    ]
    assert np.array_equal(build("y ~ (1 | day)", data)[1].groups[0].codes, DATA["c"])
    with pytest.raises(DataError, match="'day' has type Date"):
        build("y ~ day", data)


@pytest.mark.parametrize("value", ["1,5", ".", "NA", " 3", "unknown"])
def test_numbers_that_arrived_as_text(value):
    data = changed("x", {3: value}, DATA.cast({"x": pl.String}))
    with pytest.raises(DataError, match=f"'x' looks like numbers but is text, such as '{value}'"):
        build("y ~ x", data)


@pytest.mark.parametrize("form", ["({})", "{}-", "\u2212{}", "($ {})", "-1\xa000{} €"])
def test_negative_numbers_as_a_spreadsheet_shows_them(form):
    texts = [form.format(-x) if x < 0 else str(x) for x in DATA["x"].round(2)]
    with pytest.raises(DataError, match="'x' looks like numbers but is text"):
        build("y ~ x", DATA.with_columns(x=pl.Series(texts)))


def test_labels_with_digits_are_a_factor():
    data = DATA.with_columns(n=pl.col("y").cast(pl.String).replace("4", "4+"))
    assert list(design_columns("y ~ n", data)) == ["n[2]", "n[3]", "n[4+]"]


@pytest.mark.parametrize("variant", ["P", "p ", "p.", "\uff50"])
def test_levels_that_are_nearly_the_same(variant):
    (warning,) = build("y ~ a", changed("a", {0: variant}))[2].warnings
    assert "'p'" in warning and repr(variant) in warning


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ x", changed("x", {4: INF, 8: -INF}), r"'x' is infinite in row 4 \(counting from 0\)"),
        ("y ~ log(c)", DATA, r"'log\(c\)' is infinite"),
        ("a ~ x", DATA, r"order=\[...\] with: 'p', 'q', 'r'"),
        ("y ~ x", DATA.filter(y=2), "only one category"),
        ("y ~ x", DATA.clear(), "no rows"),
        ("y ~ x", DATA.with_columns(x=None), r"no rows to fit.*'x' \(240\)"),
        ("x ~ z", panel(3000), "3,000 different values"),
        ("y ~ X", DATA, "Did you mean 'x'"),
        ("y ~ x", DATA.with_columns(x=pl.concat_list("x")), "'x' has type List"),
        ("y ~ (1 | id)", DATA.filter(id=3), "only one group"),
        ("interval(lo, hi) ~ x", changed("lo", {6: 99.0}), "above the upper in row 6"),
        ("interval(lo, hi) ~ x", changed("lo", {6: INF}, changed("hi", {6: None})), "wrong side"),
        ("interval(lo, hi) ~ x", DATA.with_columns(hi=None), "Every row .* right-censored"),
        ("interval(lo, a) ~ x", DATA, "'a' must be a number"),
        ("censored(z, lower=5) ~ x", DATA, "Every row .* left-censored"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(formula, data, message, lazily):
    request = DesignRequest(
        formula, FAMILIES["interval" if formula.startswith(("int", "cens")) else "ordered"]
    )
    with pytest.raises(DataError, match=message):
        learn(request, data.lazy() if lazily else data, Notes())


@pytest.mark.parametrize(
    ("order", "message"),
    [(["p", "q"], "leaves out"), ([*"pqrp"], "more than once"), ("pqr", "list")],
)
def test_a_bad_order(order, message):
    with pytest.raises(ModelError, match=message):
        build("a ~ x", order=order)


def test_an_interval_needs_an_interval_model():
    with pytest.raises(DataError, match="use meintreg or intreg"):
        build("interval(lo, hi) ~ x")


@pytest.mark.parametrize(
    "request_",
    [
        DesignRequest(
            "y ~ a*b + C(x > 0) + (1 + x | id) + (1 | school) + (1 | t)",
            FAMILIES["ordered"],
            "C(c)",
        ),
        DesignRequest(
            "a ~ C(c, base=frequent) + lag(x)",
            FAMILIES["unordered"],
            panel="id",
            time="t",
            frequency="z",
        ),
        DesignRequest(
            "interval(lo, hi) ~ bs(z, df=4) + (school + a | school/room) + (x | _all)",
            FAMILIES["interval"],
        ),
    ],
)
def test_a_streamed_frame_gives_the_same_coding(request_, tmp_path):
    data = changed("x", {1: np.nan, 2: None}, changed("hi", {3: None}))
    for i, part in enumerate(data.iter_slices(75)):
        part.write_parquet(tmp_path / f"{i}.parquet")
    streamed, loaded = Notes(), Notes()
    assert learn(request_, pl.scan_parquet(tmp_path), streamed) == learn(request_, data, loaded)
    assert streamed.sentences == loaded.sentences


def test_a_fixed_coding_encodes_any_part():
    design, rows, _ = build("y ~ a*poly(x, 2) + C(t) + (1 | school/room)")
    whole = table(design.mean, rows.mean, rows.count)
    keep = ((DATA["a"] == "r") & (DATA["y"] > 2)).to_numpy()
    recast = DATA.filter(keep).cast({"t": pl.Float32, "a": pl.Categorical})
    for part in (encode(design, recast), encode(design, DATA, keep=keep)):
        assert np.array_equal(part.categories, rows.categories[keep])
        np.testing.assert_equal(
            table(design.mean, part.mean, part.count), {k: v[keep] for k, v in whole.items()}
        )
    assert encode(design, DATA.clear()).count == 0
    with pytest.raises(DataError, match="never saw: 'new'"):
        encode(design, changed("a", {0: "new"}))
    with pytest.raises(DataError, match="'x' must be a number"):
        encode(design, DATA.cast({"x": pl.String}))


def test_a_long_id_is_not_compared_as_a_float():
    with pytest.raises(FormulaError, match="cannot tell 'id' = 1152921504606846976"):
        build(f"y ~ subset(id != {2**60})", DATA.with_columns(id=pl.int_range(pl.len()) + 2**60))


def test_an_offset_that_is_written_twice_counts_once():
    once, twice = (build("y ~ 1" + " + offset(x)" * n, DATA)[1].mean.offset for n in (1, 2))
    assert np.array_equal(once, twice)
