import bz2
import gzip
import lzma
import struct
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from mixedord import DataError, MixedordError, MixedordWarning
from mixedord.data import delimited
from mixedord.data.files import read, read_labelled
from mixedord.data.settings import ReadOptions

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")

CLEAN = "id,town,pay,score\n1,Zürich,1250.5,3\n2,Bern,,1\n3,,980.25,2\n4,Bern,2100,\n"
EXPECTED = pl.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "town": ["Zürich", "Bern", None, "Bern"],
        "pay": [1250.5, None, 980.25, 2100.0],
        "score": [3, 1, 2, None],
    }
)


@pytest.fixture
def load(tmp_path):
    def load(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return load


EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip("\n"),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1250", "1.250").replace("2100", "2.100"),
    "thousands spaces": EUROPEAN.replace("1250", "1\u202f250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Pay survey, 2024\n\n" + CLEAN,
    "title in a sheet": "Pay survey;;;\nExported:;3 May;;\n;;;\n" + EUROPEAN,
    "blank rows": "\n" + CLEAN.replace("\n2,", "\n\n  \n,,,\n2,") + ",,,\n\n",
    "padding": CLEAN.replace(",", " , "),
    "quotes": "\n".join(", ".join(f'"{c}"' for c in row.split(",")) for row in CLEAN.split()),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("\n", ",\n").replace("score,", "score"),
    "dots": CLEAN.replace(",,", ",.,").replace(",\n", ",.a\n"),
    "NA": CLEAN.replace(",,", ",NA,").replace(",\n", ",#N/A\n"),
}


@pytest.mark.parametrize("name", SAME)
def test_files_as_people_save_them(load, name):
    assert_frame_equal(load(SAME[name]), EXPECTED)


def test_windows_1252_is_assumed_aloud(load):
    with pytest.warns(MixedordWarning, match="Windows-1252.*Zürich"):
        assert_frame_equal(load(CLEAN.encode("cp1252")), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (b"a\n" + "шлюз".encode("cp1251"), "Line 2.*encoding=", {"encoding": "cp1251"}, ["шлюз"]),
        ("a;b\n1.250;1\n2.100;2\n", "'2.100'.*decimal=", {"decimal": ","}, [1250, 2100]),
        ("a;b\n1.250;1\n2.100;2\n", "'2.100'.*decimal=", {"decimal": "."}, [1.25, 2.1]),
        ('a,b\n"1,250",1\n7,2\n', "'1,250'.*decimal=", {"decimal": "."}, [1250, 7]),
        ("a\tb\n1.250\t1,5\n2.100\t2\n", "'2.100'.*decimal=", {"decimal": ","}, [1250, 2100]),
        ("2019,2020\n1,2\n", "No header.*skip_rows=", {"skip_rows": 0}, [1]),
        ("x,x\na,b\n1,2\n", "'x' more than once", {"skip_rows": 1}, [1]),
        ("a\n1,5\n2,5\n", "No header", {"separator": ";"}, [1.5, 2.5]),
        ("a,b\nkg,cm\n1,2\n3,4\n", "Row 1 .*'kg'", {"missing": ["kg", "cm"]}, [None, 1, 3]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    load, content, message, options, expected
):
    with pytest.raises(DataError, match=message):
        load(content)
    assert load(content, **options).to_series().to_list() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "5,Bern,12", "Line 6 has 3 cells"),
        (CLEAN + "5,Bern,12,5,3\n", "Line 6 has 5 cells"),
        (CLEAN + '5,"Bern,12,5\n6,Chur,1,1\n', "quotes from line 6"),
        (CLEAN + CLEAN, "Row 5 .*second header"),
        ("", "empty"),
        (" \n,,\n", "no header"),
        (b"PK\x03\x04\x14\0", "zip archive"),
        (CLEAN.encode("utf-16")[:-1], "not in utf-16"),
    ],
)
def test_a_broken_text_file_is_refused(load, content, message):
    with pytest.raises(DataError, match=rf"data\.csv.*{message}"):
        load(content)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["007", "7"], ["007", "7"]),
        (["12345678901234567890", "1"], ["12345678901234567890", "1"]),
        (["9007199254740993", "."], [9007199254740993, None]),
        (["TRUE", "false", "NA"], [True, False, None]),
        (["None", "n/a", "Some"], ["None", "n/a", "Some"]),
        (["\u22121.5", "\uff12", "1e3", "-inf"], [-1.5, 2.0, 1000.0, float("-inf")]),
        (["1.250", "2.100"], [1.25, 2.1]),
        (['5" disk', '"a ""b"", c"', '"x\ny"'], ['5" disk', 'a "b", c', "x\ny"]),
        ([*["1"] * 500, "1.5"], [*[1.0] * 500, 1.5]),
    ],
)
def test_a_column_has_the_type_of_all_its_values(load, cells, expected):
    found = load("k,a\n" + "".join(f"1,{cell}\n" for cell in cells))["a"]
    assert (found.to_list(), found.dtype) == (expected, pl.Series(expected).dtype)


@pytest.mark.parametrize(("cell", "message"), [("#DIV/0!", "#DIV/0!"), ('"1,5"', "'1,5'")])
def test_one_odd_cell_among_numbers_is_named(load, cell, message):
    with pytest.warns(MixedordWarning, match=f"'pay' looks like numbers.*{message}"):
        assert load(CLEAN.replace("2100", cell))["pay"].dtype == pl.String


def test_missing_codes_can_be_chosen(load):
    frame = load("a,b\n-99,NA\n2,US\n", missing=[-99])
    assert frame.rows() == [(None, "NA"), (2, "US")]


@pytest.mark.parametrize("mark", ".,")
def test_a_missing_code_is_found_however_it_is_written(load, mark):
    frame = load("a;b\n-9999.00;-9 999\n2.50;3\n".replace(".", mark), missing=["-9999"])
    assert frame.rows() == [(None, None), (2.5, 3)]


def test_a_word_for_missing_may_also_be_a_number(load):
    assert load("a\n" + "1.5\n" * 300 + "inf\n", missing=["inf"])["a"][-1] is None


def test_awkward_names_and_paths(load):
    frame = load(",^a$,*,2020\n0,1,2,3\n", name="wave [1]*.CSV")
    assert frame.rows(named=True) == [{"column_1": 0, "^a$": 1, "*": 2, "2020": 3}]
    assert load("a,b\n").shape == (0, 2)


@pytest.mark.parametrize("content", ["x^2,y\nx^a,1\n", "x^2;y\rx^a;1\r", "x\u0698,y\nx^a,1\n"])
def test_text_that_starts_as_a_zlib_stream_does(load, content):
    assert load(content).rows() == [("x^a", 1)]


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("XZ", lzma)])
def test_compressed_files(load, suffix, module):
    packed = module.compress(SAME["title in a sheet"].encode("utf-16"))
    assert_frame_equal(load(packed, f"a.csv.{suffix}"), EXPECTED)
    assert_frame_equal(load(CLEAN, f"unpacked.csv.{suffix}"), EXPECTED)
    with pytest.raises(DataError, match="cut short"):
        load(packed[:-12], f"a.csv.{suffix}")


def test_chunk_edges_change_nothing(load, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK", 16)
    assert_frame_equal(load(CLEAN), EXPECTED)
    assert load('a,b\n1,"a long text\nover two lines"\n2,x\n')["a"].to_list() == [1, 2]


TEXTS = st.text('ab ,;"\n\r\té', min_size=0, max_size=6).map(lambda text: f"x{text}x")


@given(st.lists(st.tuples(st.integers(-99, 10**12), TEXTS, TEXTS), min_size=1, max_size=6))
def test_what_polars_writes_comes_back(tmp_path_factory, rows):
    frame = pl.DataFrame(rows, schema=["n", "s", "t"], orient="row")
    path = tmp_path_factory.mktemp("files") / "data.csv"
    frame.write_csv(path)
    assert_frame_equal(read(path), frame)


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from([b"a", b"1", b",", b";", b'"', b"\n", b"\r", b" ", b"\xe9", b"\0"]))
)
def test_any_bytes_are_read_or_refused(tmp_path_factory, pieces):
    path = tmp_path_factory.mktemp("files") / "data.csv"
    path.write_bytes(b"".join(pieces))
    with warnings.catch_warnings(action="ignore"):
        try:
            assert read(path).width > 0
        except DataError as error:
            assert "damaged" not in str(error)


@pytest.mark.parametrize(
    ("name", "write"),
    [("a.parquet", "write_parquet"), ("a.arrow", "write_ipc"), ("a.arrow", "write_ipc_stream")],
)
def test_binary_formats(tmp_path, load, name, write):
    frame = EXPECTED.with_columns(pl.col("town").cast(pl.Enum(["Zürich", "Bern"])))
    getattr(frame, write)(tmp_path / name)
    assert_frame_equal(read(tmp_path / name), frame)
    with pytest.raises(DataError, match="cut short"):
        load((tmp_path / name).read_bytes()[:-30], name)


def stata_file(path, version, columns, labels):
    pd.DataFrame(columns).to_stata(path, write_index=False, version=version, value_labels=labels)
    return path


@pytest.mark.parametrize("version", [114, 118])
def test_value_labels_follow_their_codes(tmp_path, version):
    labels = {"y": {9: "High", -1: "Low", 5: "Unused", 2147483622: "Refused"}}
    columns = {"y": np.array([9, -1, 77, 3], "int8"), "x": [1.5, 2, 77, 3], "s": ["a", "", "b", ""]}
    path = stata_file(tmp_path / "a.dta", version, columns, labels)
    extended = b"\x66" + struct.pack("<Q", 0x7FE01A0000000000)  # .a as a byte, .z as a double
    path.write_bytes(path.read_bytes().replace(b"M" + struct.pack("<d", 77), extended))
    frame = read(path)
    assert frame["y"].dtype == pl.Enum(["Low", "3", "Unused", "High"])
    assert frame.rows() == [("High", 1.5, "a"), ("Low", 2, None), (None, None, "b"), ("3", 3, None)]
    codes, found = read_labelled(path, ReadOptions())
    assert codes["y"].to_list() == read(path, labels=False)["y"].to_list() == [9, -1, None, 3]
    assert found == {"y": {-1: "Low", 5: "Unused", 9: "High"}}


def test_codes_with_one_label_stay_apart(tmp_path):
    path = stata_file(tmp_path / "a.dta", 118, {"y": [1, 2]}, {"y": {1: "Same", 2: "Same"}})
    assert read(path)["y"].to_list() == ["Same (1)", "Same (2)"]


def test_a_quantity_with_a_special_code_stays_a_number(tmp_path):
    path = stata_file(tmp_path / "a.dta", 118, {"age": range(18, 100)}, {"age": {99: "Refused"}})
    with pytest.warns(MixedordWarning, match="99: 'Refused'"):
        assert read(path)["age"].dtype.is_integer()


@pytest.mark.parametrize(("version", "kept"), [(118, -20), (118, 300), (114, 200), (114, 3)])
def test_a_stata_file_that_is_cut_short_is_refused(tmp_path, load, version, kept):
    path = stata_file(tmp_path / "a.dta", version, {"y": [1, 2]}, {"y": {1: "No", 2: "Yes"}})
    with pytest.raises(DataError, match="cut short"):
        load(path.read_bytes()[:kept], "b.dta")


@pytest.mark.parametrize("name", ["sysdsn1", "copen"])
def test_real_stata_files_match_their_csv(shared, name):
    text = read(shared / "data" / f"{name}.csv")
    assert_frame_equal(read(shared / "data" / f"{name}.dta").cast(text.schema), text)


def workbook(path, sheets):
    def cell(row, column, value):
        at = f'r="{chr(65 + column)}{row}"'
        if isinstance(value, str):
            return f'<c {at} t="inlineStr"><is><t>{value}</t></is></c>'
        return "" if value is None else f"<c {at}><v>{value!r}</v></c>"

    def links(kind, targets):
        base = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
        each = (f'<Relationship Id="{t}" Type="{base}/{kind}" Target="{t}"/>' for t in targets)
        return f"<Relationships>{''.join(each)}</Relationships>"

    parts = {name: f"worksheets/{name}.xml" for name in sheets}
    listed = "".join(f'<sheet name="{name}" r:id="{part}"/>' for name, part in parts.items())
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("_rels/.rels", links("officeDocument", ["xl/workbook.xml"]))
        book.writestr("xl/workbook.xml", f"<workbook><sheets>{listed}</sheets></workbook>")
        book.writestr("xl/_rels/workbook.xml.rels", links("worksheet", parts.values()))
        for name, rows in sheets.items():
            body = "".join(
                f'<row r="{r}">{"".join(cell(r, c, v) for c, v in enumerate(row))}</row>'
                for r, row in enumerate(rows, 1)
            )
            book.writestr(
                f"xl/{parts[name]}", f"<worksheet><sheetData>{body}</sheetData></worksheet>"
            )
    return path


def test_sheets_read_as_their_csv_and_keep_every_digit(tmp_path):
    tiny = 1.2345678901234567e-12
    sheets = {
        "Pay": [[], ["Pay survey"], [], [f"{n} " for n in EXPECTED.columns], *EXPECTED.rows()],
        "Fine": [["x", "id"], [tiny, "007"], ["NA", "008"], [], [1 / 3, "009"]],
        "Blank": [],
    }
    path = workbook(tmp_path / "a.xlsx", sheets)
    assert_frame_equal(read(path), EXPECTED)
    for options in ({}, {"decimal": ","}, {"skip_rows": 0}):
        found = read(path, sheet="Fine", **options).rows()
        assert found == [(tiny, "007"), (None, "008"), (1 / 3, "009")]
    with pytest.raises(DataError, match="Did you mean 'Fine'"):
        read(path, sheet="fin")
    with pytest.raises(DataError, match="no header"):
        read(path, sheet="Blank")
    path = workbook(path, {"About": [["Pay survey"], ["Exported in May"]], **sheets})
    with pytest.raises(DataError, match="sheet= with one of: 'About', 'Pay'"):
        read(path)
    assert read(path, sheet="About").shape == (1, 1)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.dta", "pandas", "stata"),
        ("a.xlsx", "fastexcel", "excel"),
        ("a.sav", "pyreadstat", "spss"),
        ("a.xpt", "pyreadstat", "sas"),
    ],
)
def test_a_missing_extra_is_named(load, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setitem(sys.modules, "polars_readstat", None)
    with pytest.raises(MixedordError, match=rf"mixedord\[{extra}\].*: pip install {module}$"):
        load(b"\x72\x02\x01", name)  # which starts as a .dta file of format 114 does


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.rds", {}, "must end in"),
        ("a.gz", {}, "must end in"),
        *[
            (f"a.{kind}", {}, "not what its name says")
            for kind in ("dta", "sav", "por", "sas7bdat")
        ],
        ("a.xpt", {}, "does not start as"),
        ("a.por", {"encoding": "cp1252"}, "does not apply"),
        ("a.xlsx", {}, "not what its name says"),
        ("a.csv", {"decimal": ";"}, "must be '.' or ','"),
        ("a.csv", {"missing": -99}, "a list of texts"),
        ("a.csv", {"sheet": "x"}, "does not apply"),
        ("a.csv", {"separator": ";;"}, "one character"),
        ("a.csv", {"encoding": "zip"}, "not known"),
        ("a.csv", {"skip_rows": -1}, "number of lines"),
    ],
)
def test_bad_arguments(load, name, options, message):
    with pytest.raises(DataError, match=message):
        load(CLEAN, name, **options)


def test_a_misspelt_option_gets_the_nearest(load):
    with pytest.raises(DataError, match="Did you mean 'separator'"):
        load(CLEAN, seperator=";")


def test_a_path_that_is_no_file(tmp_path, load):
    load(CLEAN)
    for path, message in [
        (tmp_path / "dta.csv", "mean 'data.csv'"),
        (tmp_path / "absent" / "data.csv", r"no such file\.$"),
        (tmp_path / "data.csv" / "inside.csv", r"no such file\.$"),
        (tmp_path, "folder"),
        (3, "path"),
    ]:
        with pytest.raises(DataError, match=message):
            read(path)


@pytest.mark.parametrize("ids", ["1.1 1.2 1.10", "2.1 NA 2.100", "10.20 3.125 10.2 n/a"])
@pytest.mark.parametrize("before", [0, 500])
def test_ids_that_become_one_number_are_warned_of(load, ids, before):
    cells = ["7.5"] * before + ids.split()
    with pytest.warns(
        MixedordWarning, match=r"'k' has '\d+\.\d' and '\d+\.\d0+', which are read as"
    ):
        load("k,x\n" + "".join(f"{cell},1\n" for cell in cells))


@pytest.mark.parametrize("cells", ["1.10 1.20 1.15", "1.1 1.20", "1.0 1 10 1.5", "-1.5 1.5 1.50"])
def test_other_spare_zeros_are_not(load, cells):
    frame = load("k,x\n" + "".join(f"{cell},1\n" for cell in cells.split()))
    assert frame["k"].to_list() == list(map(float, cells.split()))


@pytest.mark.parametrize("word", ["Total", "GRAND TOTAL:", " Summe"])
def test_a_row_of_totals_is_warned_of(load, word):
    with pytest.warns(MixedordWarning, match=f"last row has '{word.strip()}' in 'town'"):
        assert load(f"town,pay\nBern,1\nChur,2\n{word},3\n,\n").height == 3
    assert load(f"town,pay\n{word},1\nChur,2\n{word},3\n").height == 3
