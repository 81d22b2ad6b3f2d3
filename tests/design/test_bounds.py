"""A bound that cannot be computed drops its row. It is never taken as open."""

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from simulated import assert_same_fit

RANDOM = np.random.default_rng(1)
X = RANDOM.normal(size=120)
LOW = np.floor(np.exp(2 + 0.4 * X + 0.5 * RANDOM.normal(size=120)))
DATA = pl.DataFrame({"x": X, "low": LOW, "high": LOW + 3, "size": 2.0})


def edited(**values):
    first = pl.when(pl.int_range(120) < 10)
    return DATA.with_columns(first.then(v).otherwise(k).alias(k) for k, v in values.items())


@pytest.mark.parametrize(
    ("outcome", "values"),
    [
        ("interval(log(low), log(high))", {"low": -1}),
        ("interval(log(low), log(high))", {"low": -1, "high": -1}),
        ("interval(log(low), log(high))", {"low": None, "high": -np.inf}),
        ("interval(sqrt(low), sqrt(high))", {"high": -99}),
        ("interval(I(low**0.5), high)", {"low": -4}),
        ("interval(I(low / 2), I(high / size))", {"size": 0}),
        ("interval(I(low / size), high)", {"low": 0, "size": 0}),
        ("censored(log(low), upper=3)", {"low": -9}),
    ],
)
def test_an_undefined_bound_drops_its_row(outcome, values):
    data = edited(**values)
    with pytest.warns(mo.MixedordWarning, match="10 rows were dropped for undefined values"):
        fit = mo.intreg(f"{outcome} ~ x", data)
    assert_same_fit(fit, mo.intreg(f"{outcome} ~ x", DATA[10:]))
    for statistic in ("density", "distribution"):
        missing = fit.predict(data, statistic).to_series().is_null()
        assert missing.to_list() == [True] * 10 + [False] * 110


@pytest.mark.parametrize(
    ("outcome", "values", "side"),
    [
        ("interval(log(low), log(high))", {"low": 0}, "N_lc"),
        ("interval(log(low), log(high))", {"low": -np.inf}, "N_lc"),
        ("interval(sqrt(low), sqrt(high))", {"high": np.nan}, "N_rc"),
        ("interval(I(low / size), I(high / size))", {"high": None}, "N_rc"),
        ("interval(I(1 / high), I(1 / low))", {"low": 0}, "N_rc"),
    ],
)
def test_open_bounds_stay_open(outcome, values, side):
    fit = mo.intreg(f"{outcome} ~ x", edited(**values))
    assert (fit.nobs, fit.e[side], fit.notes) == (120, 10, [])
    assert fit.predict(statistic="density").to_series().null_count() == 0
