"""Stata's files. pandas writes them, and their bytes are edited where it has no option."""

import gzip
import sys
import warnings
from datetime import date, datetime, time

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mixedord as mo
from mixedord import cli
from mixedord.data import files, stata
from mixedord.data.settings import ReadOptions

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")

PERIODS = ("%tw", "%tm", "%tq", "%th", "%ty", "%tC")


@pytest.fixture
def write(tmp_path):
    def write(columns, edits=(), version=118, **options):
        path = tmp_path / "data.dta"
        pd.DataFrame(columns).to_stata(path, write_index=False, version=version, **options)
        content = path.read_bytes()
        for old, new in dict(edits).items():
            assert old in content
            content = content.replace(old, new.ljust(len(old), b"\0"))
        path.write_bytes(content)
        return path

    return write


def displayed_as(display):
    """The edit that gives each column of doubles this format."""
    return {b"%10.0g".ljust(40, b"\0"): display.encode()}


def values(column):
    return [None if pd.isna(value) or value == "" else value for value in column]


def test_every_public_file_has_the_values_that_pandas_gives(shared):
    paths = sorted((shared / "files" / "dta").glob("*.dta"))
    assert len(paths) > 100
    for path in paths:
        with warnings.catch_warnings(action="ignore"), pd.io.stata.StataReader(path) as reader:
            dated = reader.read(convert_categoricals=False)
            displays = dict(zip(dated, reader._fmtlist, strict=True))
            stored = pd.read_stata(path, convert_categoricals=False, convert_dates=False)
            codes = mo.read(path, labels=False)
            labelled = mo.read(path)
            tables = dict(zip(dated, map(reader.value_labels().get, reader._lbllist), strict=True))
        padded = [
            n for n, kind in zip(dated, reader._typlist, strict=True) if isinstance(kind, int)
        ]
        assert codes.columns == list(dated)
        for column in codes:
            expected = (stored if displays[column.name].startswith(PERIODS) else dated)[column.name]
            if column.name in padded:
                expected = expected.str.rstrip(" ")
            if column.dtype == pl.Time:
                expected = expected.dt.time
            found = column.cast(pl.Datetime) if column.dtype == pl.Date else column
            assert found.to_list() == values(expected), (path.name, column.name)
            if table := tables[column.name]:
                for code, text in zip(column, labelled[column.name], strict=True):
                    assert code not in table or text.startswith(table[code]), path.name


@pytest.mark.parametrize(
    ("display", "stored", "expected"),
    [
        ("%td", -1, date(1959, 12, 31)),
        ("%dD_m_Y", 21915, date(2020, 1, 1)),
        ("%tc", 86_400_500, datetime(1960, 1, 2, 0, 0, 0, 500_000)),
        ("%tcCCYY-NN-DD_HH:MM", 60_000, datetime(1960, 1, 1, 0, 1)),
        ("%tcDDmonCCYY", 86_400_000, datetime(1960, 1, 2)),
        ("%tcHH:MM", 3_600_000, time(1)),
        ("%tcHH:MM", 90_000_000, datetime(1960, 1, 2, 1)),
        *[(display, 2020, 2020) for display in ("%tw", "%tmCCYY", "%tq", "%th", "%ty", "%tbus")],
    ],
)
def test_dates_and_periods(write, display, stored, expected):
    path = write({"t": [stored, np.nan]}, displayed_as(display))
    assert mo.read(path)["t"].to_list() == [expected, None]


@pytest.mark.parametrize(("display", "message"), [("%tC", "leap seconds"), ("%td", "1 to 9999")])
def test_times_that_cannot_be_converted_stay_numbers(write, display, message):
    with pytest.warns(mo.MixedordWarning, match=f"'t'.*{message}"):
        assert mo.read(write({"t": [1.8e12]}, displayed_as(display))).item() == 1.8e12


def test_months_serve_as_a_trend_and_for_lags_by_every_route(write):
    rng = np.random.default_rng(0)
    columns = {"y": rng.integers(1, 4, 60), "x": rng.integers(0, 9, 60), "t": 720.0 + np.arange(60)}
    path = write(columns, displayed_as("%tm"))
    plain = mo.ologit("y ~ t + lag(x)", columns, time="t")
    for fit in (
        mo.stata("ologit y t L.x", path, time="t"),
        mo.ologit("y ~ t + lag(x)", mo.read(path), time="t"),
    ):
        assert_frame_equal(fit.predict(mo.read(path)), plain.predict(pl.DataFrame(columns)))


def with_words(write, words, encoding, version):
    """A file with the first word as a name, and both as cells and as labels."""
    blanks = ["A" * 16, "B" * 16]
    edits = {
        blank.encode(): word.encode(encoding) for blank, word in zip(blanks, words, strict=True)
    }
    labels = {"y": {1: blanks[0], 2: blanks[1]}}
    return write({blanks[0]: blanks, "y": [1, 2]}, edits, version, value_labels=labels)


def assert_words(frame, words):
    assert frame.columns == [words[0], "y"]
    assert frame.rows() == [(word, word) for word in words]


@pytest.mark.parametrize(
    ("version", "encoding"), [(114, "cp1252"), (117, "cp1252"), (117, "utf-8"), (118, "utf-8")]
)
def test_text_whose_encoding_is_plain(write, version, encoding):
    words = ["Müller", "Möller 5 €"]
    assert_words(mo.read(with_words(write, words, encoding, version)), words)


@pytest.mark.parametrize(
    ("version", "encoding", "words"),
    [
        (118, "cp1252", ["Müller", "Möller"]),
        (114, "cp1251", ["Москва", "Казань"]),
        (118, "cp1251", ["Так", "\u041d\u0456"]),  # the second is valid UTF-8 by chance
        (117, "cp1250", ["Dvořák", "Čech"]),
        (114, "gbk", ["北京", "上海"]),
        (118, "cp932", ["東京", "大阪"]),
    ],
)
def test_another_encoding_is_warned_of_and_can_be_named(write, version, encoding, words):
    path = with_words(write, words, encoding, version)
    with pytest.warns(mo.MixedordWarning, match="Windows-1252.*encoding="):
        assert mo.read(path)["y"].n_unique() == 2
    assert_words(mo.read(path, encoding=encoding), words)
    with pytest.raises(mo.DataError, match=r"not in ascii.*encoding="):
        mo.read(path, encoding="ascii")


def test_a_file_with_both_old_text_and_utf8(write):
    path = write({"s": ["Zürich", "AAAAAA"]}, {b"AAAAAA": "Genève".encode("cp1252")})
    assert mo.read(path, encoding="cp1252")["s"].to_list() == ["Zürich", "Genève"]


def test_text_that_is_cut_inside_a_character(write):
    path = write({"s": ["Москва", "AAAAA"]}, {b"AAAAA": "Казань".encode()[:5]})
    with pytest.warns(mo.MixedordWarning, match="cut off inside a character"):
        assert mo.read(path)["s"].to_list() == ["Москва", "\u041a\u0430\ufffd"]


@pytest.mark.parametrize("byteorder", ["<", ">"])
@pytest.mark.parametrize(("version", "claimed"), [(117, 117), (119, 119), (118, 120), (119, 121)])
def test_long_strings_in_the_newest_formats(write, version, claimed, byteorder):
    columns = {"a": ["é" * 3000, "", "b "], "n": [1, 2, 3], "b": ["b ", "c", "c"]}
    edits = {b"<release>%d" % version: b"<release>%d" % claimed}
    path = write(columns, edits, version, convert_strl=["a", "b"], byteorder=byteorder)
    assert mo.read(path).rows() == [("é" * 3000, 1, "b "), (None, 2, "c"), ("b ", 3, "c")]


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ({b"<release>118": b"<release>122"}, "format 122.*saveold"),
        ({b"<release>118": b"<release>120", b"types>\xf6": b"types>\xf5"}, "alias.*frunalias"),
    ],
)
def test_a_sound_file_that_cannot_be_read_is_not_called_damaged(write, edits, message):
    with pytest.raises(mo.DataError, match=message) as caught:
        mo.read(write({"x": [1.5]}, edits))
    assert "damaged" not in str(caught.value)


def test_an_old_file_s_labels_may_be_padded_or_cut_off(write):
    path = write({"y": [1, 2]}, version=114, value_labels={"y": {1: "No", 2: "Certainly"}})
    content = path.read_bytes()
    path.write_bytes(content + b"\x1a" * 70)
    assert mo.read(path)["y"].to_list() == ["No", "Certainly"]
    path.write_bytes(content[:-4])
    with pytest.warns(mo.MixedordWarning, match="does not hold them"):
        assert mo.read(path)["y"].to_list() == [1, 2]


def test_a_file_with_no_rows_keeps_its_types(write):
    path = write({"n": np.array([], "int8"), "x": np.array([], "float32")})
    assert mo.read(path).schema == {"n": pl.Int8, "x": pl.Float32}


def test_a_link_or_a_compressed_copy_is_the_same_file(write, tmp_path):
    path = write({"y": [1, 2]})
    (tmp_path / "packed.dta.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.symlink_to(path.rename(tmp_path / "3f9a1c"))
    assert mo.read(path).rows() == mo.read(tmp_path / "packed.dta.gz").rows() == [(1,), (2,)]


def test_batches_change_nothing(write, monkeypatch):
    columns = {"n": np.array([1, 2, 77, 4], "int8"), "s": ["", "", "é", "b"], "t": [0.0, 1, 2, 3]}
    path = write(columns, displayed_as("%td") | {b"M\xc3": b"\x65\xc3"})
    whole = mo.read(path)
    assert whole.row(2) == (None, "é", date(1960, 1, 3))
    monkeypatch.setattr(stata, "_BATCH_BYTES", 1)
    assert_frame_equal(mo.read(path), whole)
    with files.scan(path, ReadOptions()) as (frame, _):
        assert_frame_equal(frame.collect(), whole)


def test_the_command_line_keeps_the_codes_when_given_an_encoding(write, capsys):
    columns = {"y": [1, 2, 1, 2, 2, 1, 1, 1, 2], "k": [3, 3, 3, 7, 7, 7, 9, 9, 9]}
    labels = {"k": {3: "AAAAAA", 7: "b", 9: "c"}}
    path = write(columns, {b"AAAAAA": "Москва".encode("cp1251")}, 114, value_labels=labels)
    assert cli.main(["fit", str(path), "ologit y ib7.k if k < 9", "--encoding", "cp1251"]) == 0
    assert "Москва" in capsys.readouterr().out


def test_any_damage_is_read_or_refused(write):
    path = write({"y": [1, 2], "s": ["a", "é"]}, value_labels={"y": {1: "No"}}, convert_strl=["s"])
    content = path.read_bytes()
    filled = [position for position, byte in enumerate(content) if byte]
    refusals = 0
    for position in np.random.default_rng(0).choice(filled, 150):
        path.write_bytes(content[:position] + b"\xff\x7f" + content[position + 2 :])
        with warnings.catch_warnings(action="ignore"):
            try:
                mo.read(path)
            except mo.DataError:
                refusals += 1
    assert refusals


def test_the_first_releases_extra_reads_a_file_rightly_or_asks_for_pandas(shared, monkeypatch):
    paths = sorted((shared / "files" / "dta").glob("*.dta"))
    read = 0
    with warnings.catch_warnings(action="ignore"):
        expected = {path: mo.read(path) for path in paths}
        monkeypatch.setitem(sys.modules, "pandas", None)
        for path, frame in expected.items():
            try:
                found = mo.read(path)
            except mo.MixedordError as error:
                assert str(error).endswith("pip install pandas"), path.name
            else:
                assert found.schema == frame.schema and found.equals(frame), path.name
                read += 1
    assert read > len(paths) / 2


def test_a_labelled_file_without_pandas(write, monkeypatch):
    labels = {"y": {1: "schlecht", 2: "mäßig"}}
    path = write({"y": [2, 1], "x": [0.5, np.nan]}, value_labels=labels)
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert mo.read(path).rows() == [("mäßig", 0.5), ("schlecht", None)]
    with pytest.raises(mo.MixedordError, match="pip install pandas"):
        mo.read(path, encoding="cp1251")
