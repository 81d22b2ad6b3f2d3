"""Parquet and Arrow files as pandas and pyarrow write them."""

import subprocess
import sys
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mixedord as mo
from mixedord.data.frames import as_frame

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")

LEVELS = ["low", "mid", "unused", "high"]
KINDS = ["parquet", "arrow", "arrows"]


def saved(table, folder, kind):
    """The table in a file, two rows to a batch."""
    path = folder / f"a.{kind}"
    if kind == "parquet":
        pq.write_table(table, path, row_group_size=2)
    else:
        new = pa.ipc.new_file if kind == "arrow" else pa.ipc.new_stream
        with new(path, table.schema) as writer:
            writer.write_table(table, max_chunksize=2)
    return path


def categories(values, levels=LEVELS):
    columns = {
        "y": pd.Categorical(values, levels, ordered=True),
        "k": pd.Categorical(values, levels),
    }
    return pa.Table.from_pandas(pd.DataFrame(columns))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("last", ["low", None])
def test_ordered_and_missing_categories(tmp_path, kind, last):
    values = ["high", "mid", "low", "high", last]
    frame = mo.read(saved(categories(values), tmp_path, kind))
    assert frame.dtypes == [pl.Enum(LEVELS), pl.Categorical]
    assert frame.rows() == [(value, value) for value in values]


@pytest.mark.parametrize("kind", KINDS)
def test_a_column_with_only_missing_categories(tmp_path, kind):
    assert mo.read(saved(categories([None]), tmp_path, kind)).rows() == [(None, None)]


def test_a_dictionary_may_hold_a_null(tmp_path):
    values = pa.DictionaryArray.from_arrays([2, 1, 0], ["low", None, "high"], ordered=True)
    found = mo.read(saved(pa.table({"y": values}), tmp_path, "arrow"))["y"]
    assert (found.dtype, found.to_list()) == (pl.Enum(["low", "high"]), ["high", None, "low"])


@pytest.mark.parametrize(
    ("levels", "dtype"), [([1, 2, 3], pl.Int64), ([3, 1, 2], pl.Enum(["3", "1", "2"]))]
)
def test_numbers_need_an_enum_only_for_an_order_that_is_not_theirs(tmp_path, levels, dtype):
    found = mo.read(saved(categories([1, None, 3], levels), tmp_path, "arrow"))["y"]
    assert (found.dtype, found.cast(pl.String).to_list()) == (dtype, ["1", None, "3"])


def test_the_order_is_kept_in_memory_too():
    table = categories(["high", "low", None])
    for data in (
        table,
        table.to_batches()[0],
        table.to_reader(),
        {"y": table["y"]},
        table.to_pandas(types_mapper=pd.ArrowDtype),
    ):
        found = as_frame(data, ["y"])["y"]
        assert (found.dtype, found.to_list()) == (pl.Enum(LEVELS), ["high", "low", None])


def test_an_order_that_the_file_does_not_settle_is_not_guessed(tmp_path):
    pq.write_table(categories(["high", "low"]), tmp_path / "plain.parquet", use_dictionary=False)
    with pytest.warns(mo.MixedordWarning, match="'y'.*does not hold it"):
        assert mo.read(tmp_path / "plain.parquet")["y"].dtype == pl.Categorical
    parts = [categories(["low", "high"]), categories(["low", "high"], LEVELS[::-1])]
    with pytest.warns(mo.MixedordWarning, match="'y'.*differently"):
        frame = mo.read(saved(pa.concat_tables(parts), tmp_path, "arrows"))
    assert frame["y"].to_list() == ["low", "high"] * 2


@pytest.mark.parametrize("kind", KINDS)
def test_without_pyarrow_a_lost_order_is_warned_of(tmp_path, monkeypatch, kind):
    table = categories(["high", "low"])
    (tmp_path / "unordered").mkdir()
    ordered = saved(table, tmp_path, kind)
    unordered = saved(table.select(["k"]), tmp_path / "unordered", kind)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert mo.read(unordered).height == 2
    with pytest.warns(mo.MixedordWarning, match=r"'y' are ordered.*pip install pyarrow"):
        assert mo.read(ordered)["y"].to_list() == ["high", "low"]


def test_without_pyarrow_a_sound_file_is_not_called_damaged(tmp_path, monkeypatch):
    path = saved(categories(["high", None]), tmp_path, "arrow")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(mo.MixedordError, match=r"a\.arrow.*pip install pyarrow") as caught:
        mo.read(path)
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize("kind", ["arrow", "arrows"])
@pytest.mark.parametrize("edges", [[0, 4, 10, 20], [0.5, 4, 10, float("inf")]])
def test_the_bands_of_pandas_cut_are_as_in_the_pandas_frame(tmp_path, kind, edges):
    values = [15, 5, 1, 5]
    bands = pd.DataFrame({"a": pd.cut(values, edges), "b": pd.cut(values, edges, right=False)})
    table = pa.Table.from_pandas(bands)
    for frame in (mo.read(saved(table, tmp_path, kind)), as_frame(table)):
        for name, band in bands.items():
            assert frame[name].dtype == pl.Enum(list(map(str, band.cat.categories)))
            assert frame[name].to_list() == list(map(str, band))


def test_a_missing_band(tmp_path):
    """In a new process, since pyarrow cannot open such a file once pandas has written one."""
    bands = pd.DataFrame({"a": pd.cut([15, 99, 5], [0, 10, 20], right=False)})
    path = saved(pa.Table.from_pandas(bands), tmp_path, "arrow")
    code = f"import mixedord as mo; print(mo.read({str(path)!r})['a'].to_list())"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed == "['[10, 20)', None, '[0, 10)']\n"


@pytest.mark.parametrize("kind", KINDS)
def test_decimals_too_wide_for_polars_become_floats(tmp_path, kind):
    wide = pa.array([Decimal("1.25"), None, Decimal(-3)], pa.decimal256(76, 38))
    frame = mo.read(saved(pa.table({"x": wide, "k": ["a", "b", "c"]}), tmp_path, kind))
    assert frame.rows() == [(1.25, "a"), (None, "b"), (-3.0, "c")]
