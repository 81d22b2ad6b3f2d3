from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mixedord as mo
from mixedord.multifit.subsets import by, rolling
from mixedord.options.survey import Survey

FORMULA = "grade ~ pretest + female"


@pytest.fixture(scope="module")
def students():
    return mo.datasets.students(1500)


@pytest.fixture(scope="module")
def panel():
    """Thirty units in periods 1 to 12, shuffled, with period 7 missing."""
    rng = np.random.default_rng(3)
    frame = pl.DataFrame({"id": np.repeat(range(30), 12), "t": np.tile(range(1, 13), 30)})
    x = rng.normal(size=360)
    frame = frame.with_columns(x=x, y=x + rng.normal(size=360), half=pl.col("id") % 2)
    return frame.filter(pl.col("t") != 7).sample(fraction=1, shuffle=True, seed=1)


def least_squares(rows, name):
    rows = rows.drop_nulls(name)
    return np.polyfit(rows[name], rows["y"], 1)[0], rows.height


def test_each_subset_is_the_fit_to_its_rows(students):
    formula = f"{FORMULA} + (1 | school)"
    found = by(mo.ordinal, formula, students, "program", link="probit", level=0.9)
    assert found["program"].unique(maintain_order=True).to_list() == [
        "standard",
        "tutoring",
        "online",
    ]
    for (program,), rows in found.group_by("program"):
        fit = mo.meoprobit(formula, students.filter(program=program), level=0.9)
        assert_frame_equal(rows.select(fit.tidy().columns), fit.tidy())
        assert rows.select("nobs", "loglik", "converged").row(0) == (fit.nobs, fit.loglik, True)
    assert found["error"].null_count() == found.height


def test_many_subsets_of_two_keys_with_nulls(panel):
    data = panel.with_columns(
        late=pl.when(pl.col("t") > 6).then(pl.lit("yes")).cast(pl.Categorical),
        id=pl.col("id").cast(pl.Float64).replace(3, np.nan),
    )
    found = by("intreg", "y ~ x", data.lazy(), ["id", "late"], threads=2).filter(name="x")
    assert found.height == 60
    for key, late, estimate, nobs in found.select("id", "late", "estimate", "nobs").rows():
        rows = data.filter(pl.col("id") == key, pl.col("late").eq_missing(late))
        assert (estimate, nobs) == pytest.approx(least_squares(rows, "x"), abs=1e-7)


def test_a_failure_has_its_row_and_the_rest_go_on(students):
    online = pl.col("program") == "online"
    data = students.with_columns(pretest=pl.when(~online).then("pretest"))
    with pytest.warns(mo.MixedordWarning, match="1 of 3 fits failed"):
        found = by(mo.ologit, FORMULA, data, "program")
    (row,) = found.filter(online).to_dicts()
    assert "no rows to fit" in row["error"] and row["estimate"] is None
    assert found.filter(~online)["estimate"].count() == 12
    with pytest.warns(mo.MixedordWarning, match="1 of 1 fits failed"):
        assert by(mo.ologit, FORMULA, data.filter(online), "program").schema == found.schema


def test_parameters_that_change_their_meaning_are_noted(students):
    data = students.filter((pl.col("program") != "online") | (pl.col("grade") != "D"))
    with pytest.warns(mo.MixedordWarning, match="1 of 3 fits are in doubt"):
        found = by(mo.ologit, FORMULA, data, "program")
    assert "cutpoints divide 'F', 'C', 'B', 'A'" in found.filter(program="online")["notes"][0]


@pytest.mark.parametrize("subpop", [None, "female"])
def test_a_subset_of_a_survey_is_a_subpopulation(students, subpop):
    design = {"psu": "school", "strata": "stratum", "weight": "weight"}
    data = students.with_columns(third=pl.col("school") % 3)
    found = by(mo.ologit, "grade ~ hours", data, "third", survey=Survey(**design, subpop=subpop))
    inside = (pl.col("third") == 1) & (pl.col(subpop) if subpop else True)
    expected = mo.ologit("grade ~ hours", data, survey=Survey(**design, subpop=inside)).tidy()
    assert_frame_equal(found.filter(third=1).select(expected.columns), expected)


def test_statistics(students):
    found = by(mo.ologit, FORMULA, students, "program", statistics=mo.Fit.glance)
    assert (
        found["nobs"].to_list()
        == students["program"].value_counts().sort("program")["count"].to_list()
    )
    again = by(mo.ologit, FORMULA, students, "program", statistics=lambda fit: {"ll": fit.e["ll"]})
    assert again.columns == ["program", "ll", "notes", "error"]
    assert again["ll"].to_list() == found["loglik"].to_list()
    with pytest.warns(mo.MixedordWarning, match="KeyError: 'age'"):
        by(mo.ologit, FORMULA, students, "program", statistics=lambda fit: {"b": fit.params["age"]})


@pytest.mark.parametrize(
    ("options", "windows"),
    [
        ({"window": 5, "step": 3}, [(1, 5), (4, 8), (7, 11)]),
        ({"window": 5, "step": 3, "recursive": True}, [(1, 5), (1, 8), (1, 11)]),
        ({"window": 5, "step": 3, "recursive": "reverse"}, [(1, 12), (4, 12), (7, 12)]),
        ({"window": 2, "start": 5, "end": 8}, [(5, 6), (6, 7), (7, 8)]),
    ],
)
def test_windows_are_in_time_units(panel, options, windows):
    found = rolling(mo.intreg, "y ~ x", panel, time="t", **options).filter(name="x")
    assert found.select("start", "end").rows() == windows
    for start, end, estimate, nobs in found.select("start", "end", "estimate", "nobs").rows():
        expected = least_squares(panel.filter(pl.col("t").is_between(start, end)), "x")
        assert (estimate, nobs) == pytest.approx(expected, abs=1e-7)


def test_lags_reach_outside_a_subset(panel):
    earlier = panel.select("id", t=pl.col("t") + 2, before="x")
    joined = panel.join(earlier, on=["id", "t"], how="left")
    formula, slope = "y ~ lag(lag(x))", pl.col("name") == "lag(lag(x))"
    found = rolling(mo.intreg, formula, panel, time="t", panel="id", window=3, by="half")
    assert found.filter(slope).height == 20
    for row in found.filter(slope).to_dicts():
        rows = joined.filter(pl.col("t").is_between(row["start"], row["end"]), half=row["half"])
        assert (row["estimate"], row["nobs"]) == pytest.approx(least_squares(rows, "before"))
    with pytest.warns(mo.MixedordWarning, match="3 of 11 fits failed"):
        found = by(mo.intreg, formula, panel, "t", time="t", panel="id")
    for t, estimate, nobs in found.filter(slope).select("t", "estimate", "nobs").rows():
        assert (estimate, nobs) == pytest.approx(least_squares(joined.filter(t=t), "before"))


def test_dates_count_days(panel):
    day = date(2024, 2, 25)
    data = panel.with_columns(day=pl.lit(day) + pl.duration(days="t"))
    found = rolling(mo.intreg, "y ~ x", data, time="day", window=4, start=day + timedelta(3))
    plain = rolling(mo.intreg, "y ~ x", data, time="t", window=4, start=3)
    assert found.row(0)[:2] == (date(2024, 2, 28), date(2024, 3, 2))
    assert_frame_equal(found.drop("start", "end"), plain.drop("start", "end"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: by(print, "y ~ x", d, "id"), "model function"),
        (lambda d: by(mo.intreg, "y ~ x", d, []), "at least one"),
        (lambda d: by(mo.intreg, "y ~ x", d, pl.col("id")), "column's name"),
        (lambda d: by(mo.intreg, "y ~ x", d, "halve"), "Did you mean 'half'"),
        (lambda d: by(mo.intreg, "y ~ z", d, "id", statistics=mo.Fit.glance), "no column 'z'"),
        (lambda d: by(mo.intreg, "y ~ sine(x)", d, "id"), "not a function"),
        (lambda d: by(mo.intreg, "y ~ x", d, "id", levle=0.9), "Did you mean 'level'"),
        (lambda d: by(mo.intreg, "y ~ x", d.rename({"id": "term"}), "term"), "two columns"),
        (lambda d: by(mo.intreg, "y ~ x", d.clear(), "id"), "empty"),
        (lambda d: by(mo.intreg, "y ~ x", d, "id", client="here"), "distributed.Client"),
        (lambda d: rolling(mo.intreg, "y ~ x", d, time="t", window=13), "the 12 periods"),
        (lambda d: rolling(mo.intreg, "y ~ x", d, time="x", window=2), "whole periods"),
        (lambda d: rolling(mo.intreg, "y ~ x", d, time="t", window=2, end=10**9), "raise step"),
        (lambda d: rolling(mo.intreg, "y ~ x", d, time="t", window=0), "window=0"),
    ],
)
def test_refusals(panel, call, message):
    with pytest.raises(mo.MixedordError, match=message):
        call(panel)
