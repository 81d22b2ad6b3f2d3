import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mixedord import DataError
from mixedord.data.distinct import distinct, pair
from mixedord.data.frames import as_frame


class Stream:
    def __init__(self, frame):
        self.__arrow_c_stream__ = frame.__arrow_c_stream__


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.lazy(),
        lambda d: d.to_dict(as_series=False),
        lambda d: {s.name: s.to_numpy() for s in d},
        lambda d: pd.DataFrame(d.to_dict(as_series=False), index=[7, 7, 2]),
        Stream,
    ],
)
def test_every_kind_of_input(convert):
    frame = pl.DataFrame({"^a.*$": [1, 2, 3], "ab": [0.5, 1.5, 2.5], "*": ["p", None, "q"]})
    assert as_frame(convert(frame)).equals(frame)
    assert as_frame(convert(frame), ["*", "^a.*$"]).to_dict(as_series=False) == {
        "*": ["p", None, "q"],
        "^a.*$": [1, 2, 3],
    }
    assert as_frame(convert(frame), []).shape == (3, 0)
    with pytest.raises(DataError, match=r"no column 'AB'\. Did you mean 'ab'"):
        as_frame(convert(frame), ["AB"])


def test_only_the_columns_in_use_are_collected():
    query = pl.LazyFrame({"x": [1], "s": ["a"]}).with_columns(bad=pl.col("s").cast(pl.Int8))
    assert as_frame(query, ["x"]).item() == 1
    with pytest.raises(DataError, match="could not be read"):
        as_frame(query, ["bad"])


@pytest.mark.parametrize(
    ("values", "dtype", "expected"),
    [
        (pd.array([1, None], "Int32"), pl.Int32, [1, None]),
        (pd.array([True, None], "boolean"), pl.Boolean, [True, None]),
        (pd.array([0.5, None], "Float64"), pl.Float64, [0.5, None]),
        (pd.Series(["a", np.nan]), pl.String, ["a", None]),
        (pd.Series([1, 2.5, pd.NA], dtype=object), pl.Float64, [1, 2.5, None]),
        (pd.Categorical(["a", None], ["z", "a"], ordered=True), pl.Enum(["z", "a"]), ["a", None]),
        (pd.Categorical(["a", None], ["z", "a"]), pl.Categorical, ["a", None]),
        (pd.Categorical([10.0, 2.0]), pl.Enum(["2", "10"]), ["10", "2"]),
        (pd.to_datetime(["2020-01-02", None]), pl.Datetime, [dt.datetime(2020, 1, 2), None]),
        (np.ma.array([1, 2], mask=[False, True]), pl.Int64, [1, None]),
        (np.array([1, 2], ">f8"), pl.Float64, [1, 2]),
        (np.array([1, 2], np.float16), pl.Float64, [1, 2]),
        (["a", float("nan")], pl.String, ["a", None]),
        ([1.5, "NA"], pl.String, ["1.5", "NA"]),
        ([np.int64(1), 2], pl.Int64, [1, 2]),
        (range(2), pl.Int64, [0, 1]),
    ],
)
def test_conversion(values, dtype, expected):
    series = as_frame({"v": values})["v"]
    assert (series.dtype, series.to_list()) == (dtype, expected)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("file.csv", "mixedord.read"),
        (np.zeros((2, 2)), "not ndarray"),
        ({"a": [1], "b": [1, 2]}, "one length"),
        ({"a": 1}, "must be a list"),
        ({"a": np.zeros((2, 2))}, "one dimension"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "2 columns named 'a'"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(DataError, match=message):
        as_frame(data)


@pytest.mark.parametrize(
    "series",
    [
        pl.Series([127, -128, 0, 127], dtype=pl.Int8),
        pl.Series([2**64 - 1, 2**64 - 2, 2**64 - 1], dtype=pl.UInt64),
        pl.Series([2**100, 3, 3], dtype=pl.Int128),
        pl.Series([10**12, 5, 10**12]),
        pl.Series([0.5, -0.0, 0.0, 0.25]),
        pl.Series([3.0, -1.0, 3.0], dtype=pl.Float32),
        pl.Series([True, False, True]),
        pl.Series([Decimal("1.5"), Decimal("0.5")]),
        pl.Series([dt.date(2020, 1, 3), dt.date(1960, 1, 1)]),
        pl.Series([dt.datetime(2020, 1, 3), dt.datetime(1960, 1, 1)]),
        pl.Series(["b", "a", "é", "b"]),
        pl.Series(["b", "a", "b"], dtype=pl.Categorical),
        pl.Series([1] * 5000 + [3]),
        pl.Series([2**64 - 1, 2**64 - 2, 5], dtype=pl.UInt64),
        pl.Series([2**53 + 1, 2**53, 2**53 - 1], dtype=pl.UInt64),
        pl.Series([-(2**63), 2**63 - 1]),
        pl.Series([-128, 127, 0], dtype=pl.Int8),
        pl.Series([2**32 - 1, 2**32 - 3], dtype=pl.UInt32),
        pl.Series([1e300, 2e300]),
        pl.Series([-0.0, 0.0, 2.0]),
        pl.Series([], dtype=pl.Int64),
        pl.Series([], dtype=pl.String),
    ],
)
def test_distinct_values(series):
    values, codes = distinct(series)
    assert values.to_list() == sorted(set(series.to_list()))
    assert values.gather(codes).to_list() == series.to_list()


@given(st.integers(0, 99), st.sampled_from([3, 900]), st.booleans())
def test_pairs_are_numbered_in_sorted_order(seed, size, nested):
    rng = np.random.default_rng(seed)
    inner = rng.permutation(np.arange(1000) % size).astype(np.uint32)
    outer = rng.integers(0, size, size)[inner] if nested else rng.integers(0, size, 1000)
    first, second, codes = pair(outer.astype(np.uint32), size, inner, size)
    expected, positions = np.unique(np.column_stack([outer, inner]), axis=0, return_inverse=True)
    assert np.array_equal(np.column_stack([first, second]), expected)
    assert np.array_equal(codes, positions.ravel())
