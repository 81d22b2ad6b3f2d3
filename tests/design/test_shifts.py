import numpy as np
import polars as pl
import pytest

from designs import build, panel, table
from mixedord import DataError, ModelError
from mixedord.design.encode import encode
from mixedord.design.expressions import design_columns
from mixedord.design.shifts import add_shifts

# Shuffled, with gaps in time.
DATA = panel().sample(fraction=0.85, shuffle=True, seed=2)
SETTINGS = {"panel": "id", "time": "t"}


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("lag(z)", lambda at: at(1)),
        ("lag(z, 3)", lambda at: at(3)),
        ("lead(z, 2)", lambda at: at(-2)),
        ("diff(z)", lambda at: at(0) - at(1)),
        ("diff(z, 2)", lambda at: at(0) - 2 * at(1) + at(2)),
        ("sdiff(z, 2)", lambda at: at(0) - at(2)),
        ("lag(diff(log(z)))", lambda at: np.log(at(1) / at(2))),
        ("lead(lag(z))", lambda at: at(0)),
        ("diff(center(z))", lambda at: at(0) - at(1)),
    ],
)
def test_operators_go_by_time_value(term, expected):
    values = {(i, t): z for i, t, z in DATA.select("id", "t", "z").rows()}
    wanted = expected(lambda k: np.array([values.get((i, t - k), np.nan) for i, t in values]))
    design, rows, _ = build(f"y ~ {term}", DATA, **SETTINGS)
    assert np.array_equal(rows.sample, ~np.isnan(wanted))
    np.testing.assert_allclose(rows.mean.dense[0], wanted[rows.sample], atol=1e-14)
    assert np.array_equal(encode(design, DATA).mean.dense[0], rows.mean.dense[0])


def test_lags_see_rows_outside_the_sample_and_keep_a_factor():
    design, rows, _ = build("y ~ lag(a) + lag(y) + subset(t == 5)", panel(), **SETTINGS)
    columns = table(design.mean, rows.mean, rows.count)
    assert list(columns) == ["lag(a)[q]", "lag(a)[r]", "lag(y)"]
    assert np.array_equal(columns["lag(y)"], panel().filter(t=4)["y"])
    assert set(design_columns(design)) == {"a", "y", "id", "t"}
    assert add_shifts(DATA.lazy(), design).collect().equals(add_shifts(DATA, design))


def test_a_date_counts_days_in_one_series():
    data = panel().with_columns(day=pl.int_range(240).cast(pl.Date))
    assert np.array_equal(build("y ~ lag(x)", data, time="day")[1].mean.dense[0], data["x"][:-1])


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({}, ModelError, "needs time="),
        ({"panel": "school", "time": "t"}, DataError, "school = 0 and t = 0"),
        ({"time": "z"}, DataError, "whole periods"),
        ({"time": "a"}, DataError, "has type String"),
    ],
)
def test_refusals(settings, error, message):
    with pytest.raises(error, match=message):
        build("y ~ lag(x)", DATA, **settings)
