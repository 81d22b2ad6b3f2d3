"""SPSS and SAS files, written by pyreadstat and by polars-readstat."""

import base64
import struct
import zlib
from datetime import date, datetime, time, timedelta

import pandas as pd
import polars as pl
import polars_readstat
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

import mixedord as mo
from mixedord import cli

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")

# From ReadStat's writer: RATE is 3 "Good", 1 "Poor", 2 "Fair", and $SEX is F "Female", M "Male".
CATALOG = (
    "eNrt0LFrE1EYAPB3SZC6JZAhm0d07XFHatDNQ5MiJFR6GbpJqR0KaqAgdCvuTg7+I86iuDj6J7g7CYKzrTXkek0iSBbl"
    "94Pj8X3ve99794Uw9/Hry4O37dbnd683wvVP2avOjWar1w3dblTLoouSdgj16FK+F93shXY7xPVo1qfIi3j4cDR4kE/y"
    "YjCJlwl/cP/s/GhnO+4cNL/fO/2Sz9Yrhb86RaFRSd9N0q00G98eHT1/cVLK95IsTdLNLOunSZYlWbXdyZ3+4/7WPD6/"
    "d7J5+mb2LXvv0vcBAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
    "AAAAAAAAAAAAAAAAAACswd6o2D1fG7/j5l932vnvZ5NHZgMAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
    "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
    "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAIu1olW7u/lkEJ9ZXlGvrOvXWZD7sFHdLf/G+2/V3Vr5bKVXI2xPp09K4aPp9LgU"
    "DvePjkvlP1Y+9lYx2Fs9sNqCJ63XosuH8WXzqvLgxleqLlwLw8Nn+08PS1MZl0MAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
    "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAOAf8hMCu0Un"
)
RATINGS = pl.Enum(["Poor", "Fair", "Good"])


@pytest.mark.parametrize("suffix", ["sav", "zsav", "por", "sas7bdat", "xpt"])
def test_the_public_files_match_another_reader(shared, suffix):
    path = shared / "files" / "other" / f"sample.{suffix}"
    expected = polars_readstat.scan_readstat(str(path), preserve_order=True).collect()
    assert mo.read(path, labels=False).rows() == expected.rows()
    if suffix in ("sav", "zsav", "por"):
        assert mo.read(path).dtypes[5] == pl.Enum(["low", "medium", "high"])


@pytest.mark.parametrize("name", ["a.sav", "a.xpt"])
def test_what_another_program_writes(tmp_path, name):
    frame = pl.DataFrame({"x": [0.0, None, -1.5], "s": ["é", "b", None]})
    write = polars_readstat.write_xpt if name == "a.xpt" else polars_readstat.write_readstat
    write(frame, str(tmp_path / name))
    assert_frame_equal(mo.read(tmp_path / name), frame)


@pytest.mark.parametrize("options", [{}, {"compress": True}, {"row_compress": True}])
def test_spss_labels_and_declared_missing_values(tmp_path, options):
    columns = {"y": [3, 1, 9, -2, 2], "sex": ["M", "F", "X", "", "D"], "age": [20, 99, 30, 40, 50]}
    pyreadstat.write_sav(
        pd.DataFrame(columns),
        tmp_path / "a.sav",
        variable_value_labels={
            "y": {3: "Good", 1: "Poor", 2: "Fair", 9: "Refused", -2: "Not asked"},
            "sex": {"F": "Female", "M": "Male", "X": "Refused"},
            "age": {99: "Refused"},
        },
        missing_ranges={"y": [{"lo": -9, "hi": -1}, 9], "sex": ["X"], "age": [99]},
        **options,
    )
    frame = mo.read(tmp_path / "a.sav")
    assert frame.dtypes == [RATINGS, pl.String, pl.Float64]
    assert frame.to_dict(as_series=False) == {
        "y": ["Good", "Poor", None, None, "Fair"],
        "sex": ["Male", "Female", None, None, "D"],
        "age": [20, None, 30, 40, 50],
    }
    assert mo.read(tmp_path / "a.sav", labels=False).row(0) == (3, "M", 20)


@pytest.mark.parametrize(
    ("name", "display", "stored", "expected"),
    [
        ("a.sav", "ADATE10", 86_400, date(1582, 10, 15)),
        ("a.sav", "MOYR8", 12_219_379_200, date(1970, 1, 1)),
        ("a.sav", "DATETIME23.2", 12_219_379_200.29, datetime(1970, 1, 1, 0, 0, 0, 290_000)),
        ("a.sav", "TIME8", 3600, time(1)),
        ("a.sav", "TIME8", 90_000, timedelta(hours=25)),
        ("a.xpt", "DATE9.", -1, date(1959, 12, 31)),
        ("a.xpt", "MONYY7.", 31, date(1960, 2, 1)),
        ("a.xpt", "E8601DT19.", 86_401, datetime(1960, 1, 2, 0, 0, 1)),
        ("a.xpt", "DOLLAR8.2", 31, 31),
    ],
)
def test_dates_and_times(tmp_path, name, display, stored, expected):
    write = pyreadstat.write_sav if name == "a.sav" else pyreadstat.write_xport
    write(pd.DataFrame({"t": [stored, None]}), tmp_path / name, variable_format={"t": display})
    assert mo.read(tmp_path / name)["t"].to_list() == [expected, None]


@pytest.mark.parametrize("catalog", ["wave.sas7bcat", "FORMATS.SAS7BCAT"])
def test_sas_labels_come_from_a_catalog_in_the_folder(tmp_path, catalog):
    path = tmp_path / "wave.xpt"
    columns = pd.DataFrame({"y": [3, 1], "sex": ["M", "F"]})
    pyreadstat.write_xport(columns, path, variable_format={"y": "RATE8.", "sex": "$SEX."})
    assert mo.read(path).rows() == [(3, "M"), (1, "F")]
    (tmp_path / catalog).write_bytes(zlib.decompress(base64.b64decode(CATALOG)))
    assert mo.read(path).rows() == [("Good", "Male"), ("Poor", "Female")]
    assert mo.read(path)["y"].dtype == RATINGS
    (tmp_path / catalog).write_text("not a catalog")
    with pytest.raises(mo.DataError, match=f"labels in {catalog}"):
        mo.read(path)


@pytest.mark.parametrize("name", ["a.sav", "a.xpt"])
@pytest.mark.parametrize(("encoding", "word"), [("latin-1", "Müller"), ("cp1251", "Москва")])
def test_text_in_another_encoding(tmp_path, name, encoding, word):
    path = tmp_path / name
    write = pyreadstat.write_sav if name == "a.sav" else pyreadstat.write_xport
    write(pd.DataFrame({"s": ["AAAAAA"], "x": [1.0]}), path)
    path.write_bytes(path.read_bytes().replace(b"AAAAAA", word.encode(encoding)))
    with pytest.raises(mo.DataError, match="encoding=") as caught:
        mo.read(path)
    assert "damaged" not in str(caught.value)
    assert mo.read(path, encoding=encoding).rows() == [(word, 1)]


@pytest.mark.parametrize("kind", ["sav", "por", "xport"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, kind):
    path = tmp_path / f"a.{kind.replace('xport', 'xpt')}"
    getattr(pyreadstat, f"write_{kind}")(pd.DataFrame({"X": [i / 7 for i in range(99)]}), path)
    assert mo.read(path).height == 99
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(mo.DataError, match="cut short"):
        mo.read(path)


def test_a_false_count_of_rows_takes_no_memory(tmp_path):
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(pd.DataFrame({"x": [1.0]}), path)
    content = path.read_bytes()
    path.write_bytes(content[:80] + struct.pack("<i", 10**9) + content[84:])
    with pytest.raises(mo.DataError, match="1,000,000,000 rows"):
        mo.read(path)


def test_a_transport_file_with_two_data_sets_is_refused(tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"x": [1.0]}), path, file_format_version=5)
    content = path.read_bytes()
    path.write_bytes(content + content[240:])  # the member again, without the library's header
    with pytest.raises(mo.DataError, match="several data sets"):
        mo.read(path)


def test_commands_know_the_codes_and_the_labels(tmp_path, capsys):
    path = str(tmp_path / "a.sav")
    columns = {"y": [1, 2, 1, 2, 2, 1, 1, 1, 2], "k": [3, 3, 3, 7, 7, 7, 9, 9, 9]}
    labels = {"k": {3: "North", 7: "South", 9: "West"}}
    pyreadstat.write_sav(pd.DataFrame(columns), path, variable_value_labels=labels)
    model = str(tmp_path / "model.json")
    assert cli.main(["fit", path, "ologit y ib7.k", "--save", model]) == 0
    assert "North" in capsys.readouterr().out
    assert cli.main(["score", model, path, "-o", str(tmp_path / "out.arrow")]) == 0
    shares = mo.read(tmp_path / "out.arrow").to_series().gather([0, 3, 6])
    assert shares.to_list() == pytest.approx([2 / 3, 1 / 3, 2 / 3])
