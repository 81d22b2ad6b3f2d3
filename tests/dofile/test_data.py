"""Commands that change the data. Expected values follow the rules of Stata's manual, [D]."""

import gzip
import math
import random
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mixedord as mo
from mixedord import do
from mixedord.data.stata import read_contents

PANEL = pl.DataFrame(
    {
        "id": [2, 1, 1, 2, 1, None],
        "t": [1, 4, 1, 2, 2, 1],
        "x": [5.0, None, 1.0, math.nan, 3.0, 7.0],
        "s": ["b", "B", "", "a", None, "b"],
    }
)


def values(script, name="y", data=PANEL):
    return do(script, data).data[name].to_list()


def as_float(number):
    return struct.unpack("f", struct.pack("f", number))[0]


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("gen y = x > 3", [1, 1, 0, 1, 0, 1]),
        ("gen y = x > 3 if x < .", [1, None, 0, None, 0, 1]),
        ("g y = x + id in 2/l", [None, None, 2, None, 4, None]),
        ("gen y = 1 / (t - 1)", [None, as_float(1 / 3), None, 1, 1, None]),
        ("gen double y = t / 10", [0.1, 0.4, 0.1, 0.2, 0.2, 0.1]),
        ("set type double\ngen y = .1", [0.1] * 6),
        ("gen z = .1\ngen y = (z == .1) + 2 * (z == float(.1))", [2] * 6),
        ("gen y = 16777217", [16777216] * 6),
        ("gen y = 1e39", [None] * 6),
        ("gen byte y = -x / 2", [-2, None, 0, None, -1, -3]),
        ("gen byte y = 99 + t", [100, None, 100, None, None, 100]),
        ("gen y = floor(49 * t / 49) + mod(49 * t, 49)", [1, 4, 1, 2, 2, 1]),
        ("gen y = round(49 * t, 49) + round(t, 0)", [50, 200, 50, 100, 100, 50]),
        ("gen y = floor(log10(1000 * t))", [3] * 6),
        ("clear\ngen y = 1", []),
        ("drop if 1\nbys id: gen y = sum(x[1])\nreplace y = 2\negen z = max(y)", []),
        ("gen y = x[_n-1]", [None, 5, None, 1, None, 3]),
        ("gen y = t[t]", [1, 2, 1, 4, 4, 1]),
        ("gen y = sum(x)", [5, 5, 6, 6, 9, 16]),
        ("gen y = sum(t) if id == 1", [None, 4, 5, None, 7, None]),
        ("gen y = cond(x - 1, 1, 0, 9)", [1, 9, 0, 9, 1, 1]),
        ('gen y = cond(x > 3, "high", s)', ["high", "high", None, "high", None, "high"]),
        ("gen y = sum(1)", [1, 2, 3, 4, 5, 6]),
        ('gen y = upper(s) + "é"', ["Bé", "Bé", "é", "Aé", "é", "Bé"]),
        ('gen y = s[_n+1] == ""', [0, 1, 0, 1, 0, 1]),
        ('gen y = real(" 2.5") + strlen(s)', [3.5, 3.5, 2.5, 3.5, 2.5, 3.5]),
        ("bysort id (t): gen y = 10 * _N + _n", [31, 32, 33, 21, 22, 11]),
        ("by id, sort: gen y = t[_N]", [2, 2, 2, 2, 2, 1]),
        ("bys id (t): gen y = sum(x[_n-1])", [0, 1, 4, 0, 5, 0]),
        ("bys id (t): gen y = sum(id != id[_n-1])", [1, 1, 1, 1, 1, 0]),
        ("xtset id t\ngen y = L.x", [None, 1, None, None, 5, None]),
        ("gen y = t\nsort s x", [1, 2, 4, 2, 1, 1]),
        ("gen y = t\nbys id (t): keep if _n == _N", [4, 2, 1]),
        ("gen y = t\ndrop if x > 4", [1, 2]),
        ("gen y = t\ndrop in -2/l", [1, 4, 1, 2]),
        ("rename (t x) (y t)", [1, 4, 1, 2, 2, 1]),
        ("gen y = t\npreserve\nkeep in 1\nrestore", [1, 4, 1, 2, 2, 1]),
        ("gen y = t\npreserve\nkeep in 1\nrestore, not", [1]),
        ("gen y = t\npreserve\nkeep in 1", [1, 4, 1, 2, 2, 1]),
        ("encode s, gen(y)", [3, 1, None, 2, None, 3]),
        ('label define y 5 "b"\nencode s if t < 4, gen(y)', [5, None, None, 6, None, 5]),
        ("egen y = mean(x), by(id)", [5, 2, 2, 5, 2, 7]),
        ("egen y = total(x) if t > 1, by(id)", [None, 3, None, 0, 3, None]),
        ("egen y = total(x) if t > 1, by(id) missing", [None, 3, None, None, 3, None]),
        ("egen y = count(s), by(t)", [2, 1, 2, 1, 1, 2]),
        ("egen y = pctile(x), p(25)", [2] * 6),
        ("egen y = pctile(x) if t > 1, p(90) by(id)", [None, 3, None, None, 3, None]),
        ("egen y = iqr(t)", [1] * 6),
        ("egen double y = std(x) if id == 1", [None, None, -1 / 2**0.5, None, 1 / 2**0.5, None]),
        ("recode t (1 = 0 No) (2/4 = 1 Yes), gen(y)", [0, 1, 0, 1, 1, 0]),
        ("egen y = median(x)", [4] * 6),
        ("egen double y = sd(x), by(id)", [None, 2**0.5, 2**0.5, None, 2**0.5, None]),
        ("bys id: egen y = max(x * (t == 1))", [1, 1, 1, 5, 5, 7]),
        ("egen y = group(id t)", [4, 3, 1, 5, 2, None]),
        ("egen y = group(id), missing", [2, 1, 1, 2, 1, 3]),
        ("egen y = tag(id)", [1, 1, 0, 0, 0, 0]),
        ("recode x (1 = 3) (3/5 = 1), gen(y)", [1, None, 3, None, 1, 7]),
        ("recode x (min/3 = 0) (3/max = 1), gen(y)", [1, None, 0, None, 0, 1]),
        ("recode x (1 3 = .) (else = 9), gen(y)", [9, 9, None, 9, None, 9]),
        ("recode x (mis = 0) (max = 1) (nonmiss = 2), gen(y)", [2, 0, 2, 0, 2, 1]),
        ("recode t 1=2 2 4=1 if id == 1, gen(y)", [None, 1, 2, None, 1, None]),
        ("recode t (1=2) if id == 1, gen(y) copyrest", [1, 4, 2, 2, 2, 1]),
        ("gen byte y = t\nrecode y (1 = .5)", [0.5, 4, 0.5, 2, 2, 0.5]),
    ],
)
def test_values(script, expected):
    assert values(script) == expected


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("replace y = y[_n-1] if missing(y)", [5, 5, 1, 1, 3, 7]),
        ("replace y = y[_n+1]", [None, 1, None, 3, 7, None]),
        ("replace y = y / y[1]", [1, None, 1, None, 3, 7]),
        ("replace y = y[_n-1] + 1 in 2/l", [5, 6, 7, 8, 9, 10]),
        ("replace y = 0 if y[_n-1] > 0", [0, None, 0, None, 0, 7]),
        ("bys id (t): replace y = y[_n-1] * 2 if _n > 1", [1, 2, 4, 5, 10, 7]),
        ("xtset id t\nreplace y = L.y + 10 if t > 1", [1, 11, None, 5, 15, 7]),
        ("replace y = sum(y)", [5, 5, 6, 6, 9, 16]),
    ],
)
def test_replace_works_down_the_rows(script, expected):
    assert values(f"gen y = x\n{script}") == expected


def test_replace_matches_a_loop_that_rounds_each_row():
    rng = random.Random(1)
    shocks = [rng.gauss(0, 1) for _ in range(60)]
    expected = [as_float(shocks[0])]
    for shock in shocks[1:]:
        expected.append(as_float(0.9 * expected[-1] + shock))
    script = "gen y = u\nreplace y = .9 * y[_n-1] + u if _n > 1"
    assert values(script, data={"u": shocks}) == expected


def test_a_chain_may_be_as_long_as_the_data():
    script = "gen long y = 1\nreplace y = y[_n-1] + (u != u[_n-1]) in 2/l"
    groups = np.arange(60_000) // 3
    assert values(script, data={"u": groups}) == (groups + 1).tolist()


@pytest.mark.parametrize(
    "expression",
    [
        *(f"@ {symbol} z" for symbol in ("+", "-", "*", "/", "^", "&", "|", "==", "!=", "<", ">=")),
        *(f"{name}(@)" for name in ("-", "!", "abs", "exp", "ln", "sqrt", "floor", "int", "mi")),
        *(f"{name}(@, z, 2)" for name in ("min", "max", "cond", "inlist", "inrange", "missing")),
        *(f"{name}(@, z)" for name in ("max", "round", "mod")),
        "cond(z, @, .b)",
        "inrange(1, @, z)",
    ],
)
def test_a_row_at_a_time_gives_what_whole_columns_give(expression):
    numbers = [None, -2.5, -1.0, 0.0, 0.5, 2.0, 99.0]
    data = {"u": numbers * len(numbers), "z": [x for x in numbers for _ in numbers]}
    script = f"""recode u z (99 = .a)
        gen double y = u
        gen double wanted = {expression.replace("@", "u")}
        replace y = {expression.replace("@", "y[_n]")}
        gen same = y == wanted | abs(y - wanted) < 1e-12"""
    assert all(values(script, "same", data))


def test_text_and_kinds_of_missing_are_carried_down():
    assert values('replace s = s[_n-1] + "x" if s == ""', "s") == ["b", "B", "Bx", "a", "ax", "b"]
    script = "replace x = .a in 1\nreplace x = x[_n-1] if x == .\ngen y = x == .a"
    assert values(script) == [1, 1, 0, 0, 0, 0]


def test_the_first_fraction_decides_how_a_chain_is_rounded():
    script = "gen {} y = 1\nreplace y = y[_n-1] / 3 in 2/l"
    assert values(script.format("byte"))[2] == as_float(as_float(1 / 3) / 3)
    assert values(script.format("long"))[2] == 1 / 3 / 3


@pytest.mark.parametrize(
    ("storage", "value", "dtype", "stored"),
    [
        ("byte", "100", pl.Int8, 100),
        ("byte", "101", pl.Int16, 101),
        ("int", "32741", pl.Int32, 32741),
        ("int", ".1", pl.Float32, as_float(0.1)),
        ("long", ".1", pl.Float64, 0.1),
        ("long", "3e9", pl.Float64, 3e9),
        ("float", "16777217", pl.Float32, 16777216),
    ],
)
def test_replace_widens_whole_types(storage, value, dtype, stored):
    y = do(f"gen {storage} y = 1\nreplace y = {value} in 1", PANEL).data["y"]
    assert (y.dtype, y[0], y[1]) == (dtype, stored, 1)


def test_compress_decides_later_rounding():
    assert values("gen double y = 1\ncompress\nreplace y = .1")[0] == as_float(0.1)


def test_the_log_counts_changes():
    log = str(do("gen y = x\nreplace y = x[_n+1] in 1/2\ndrop in 1", PANEL))
    assert "(2 missing values generated)" in log
    assert "(2 real changes made, 1 to missing)" in log
    assert "(1 observation deleted)" in log


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        ("gen x = 1", "already defined"),
        ("gen y = runiform()", "runiform.. is not a function"),
        ("gen y = s + 1", "Text is used"),
        ('gen str1 y = "ab"', "longer than 1 bytes"),
        ('replace x = "a"', "holds numbers"),
        ("replace x = normal(x[_n-1])", "generate a copy first"),
        ("replace x = sum(t) if x[_n-1] > 1", "generate a copy first"),
        ("replace t = x[t[1]]", "generate a copy first"),
        ("xtset id t\nreplace x = D.x", "difference with L"),
        ("replace i = 1", "no column 'i'"),
        ("by id: gen y = 1", "not sorted by id"),
        ("bys id: gen y = 1 in 1", "in cannot be combined"),
        ("xtset id\ngen y = _n", "rows' order"),
        ("xtset id t\nsort x\ngen y = L.x", "no longer sorted"),
        ("xtset id t\ndrop id\ngen y = L.x", "need tsset or xtset"),
        ("tsset t", "repeated"),
        ("xtset id t, delta(2)", "Only delta"),
        ("bys id: egen y = max(_n)", "unreliable"),
        ("egen y = rank(x)", "egen's functions here"),
        ("gen y = .1\nrecode y (0/.1 = 1)", "depends on rounding"),
        ('recode t (1 = 2 "two")', "new variable"),
        ("rename x t", "already defined"),
        ("restore", "nothing to restore"),
        ("set level 90", "might change a result"),
    ],
)
def test_refusals(script, reason):
    with pytest.raises(mo.MixedordError, match=rf"Line {len(script.splitlines())}: .*{reason}"):
        do(script, PANEL)


def test_an_enum_has_no_codes_to_copy():
    students = mo.datasets.students(50)
    for script in ("gen y = grade", "recode grade (1 = 2)", "replace grade = 1"):
        with pytest.raises(mo.DataError, match="has labels but no codes"):
            do(script, students)
    expected = (students["grade"] == "A").cast(pl.Int8).to_list()
    assert values('gen y = grade == "A"', data=students) == expected


def test_value_labels_give_an_enum_its_codes():
    students = mo.datasets.students(200)
    with pytest.raises(mo.FormulaError, match=r"as in online\.program.*label define program 1"):
        do("ologit grade i.program\ntest 2.program", students)
    script = """label define p 0 "online" 1 "standard" 2 "tutoring"
        label values program p
        ologit grade ib1.program
        gen double y = _b[0.program]"""
    wanted = mo.ologit("grade ~ program", students).params["program[online]"]
    assert values(script, data=students)[0] == pytest.approx(wanted)
    with pytest.raises(mo.FormulaError, match="It does not for 'tutoring'"):
        do(script.replace("tutoring", "other"), students)


def test_groups_are_labelled_by_their_values():
    log = do(
        'label define i 1 "one"\nlabel values id i\negen g = group(id t), label\nla li g', PANEL
    )
    assert "3 one 4\n           4 2 1" in str(log)


@pytest.mark.filterwarnings("ignore:.*not in UTF-8")
def test_a_file_brings_its_xtset(shared, tmp_path):
    """The file has one variable, and the settings that Stata saved for `xtset cityid year`."""
    for name in ("stata1_encoding.dta", "stata1_encoding_118.dta"):
        saved = read_contents(shared / "files" / "dta" / name).characteristics
        assert (saved["_TSpanel"], saved["_TStvar"]) == ("cityid", "year")

    def with_settings(**settings):
        file = tmp_path / "panel.dta"
        frame = pd.DataFrame({"id": [1, 1, 2, 2], "t": [1, 2, 3, 4]})
        frame.to_stata(file, write_index=False, version=114)
        fields = b""
        for key, text in settings.items():
            field = b"_dta".ljust(33, b"\0") + key.encode().ljust(33, b"\0") + f"{text}\0".encode()
            fields += struct.pack("<bi", 1, len(field)) + field
        content = file.read_bytes()
        end = len(content) - 4 * 8 - 5  # of the header: five zeros and four rows follow
        file.write_bytes(content[:end] + fields + content[end:])
        return values("gen y = L.t", data=file)

    settings = {"_TSpanel": "id", "_TStvar": "t", "_TSdelta": saved["_TSdelta"]}
    assert with_settings(**settings) == [None, 1, None, 3]
    for change in ({"_TSdelta": "+1.0000000000000X+001"}, {"_TSpanel": "gone"}):
        with pytest.raises(mo.DataError, match="need tsset or xtset"):
            with_settings(**settings | change)


@pytest.fixture
def survey_file(tmp_path, monkeypatch):
    """A .dta file whose numbers are 1, ., .a, .z and 2 in each storage type."""
    monkeypatch.chdir(tmp_path)
    marks = [1, 77, 78, 79, 2]
    kinds = {"b": "i1", "i": "i2", "l": "i4", "f": "f4", "d": "f8"}
    frame = pd.DataFrame({name: np.array(marks, kind) for name, kind in kinds.items()})
    frame["day"] = pd.to_datetime(["1960-01-03"] * 5)
    frame["s"] = ["a ", "a", "", "a", "a"]
    frame.to_stata(
        "survey.dta",
        write_index=False,
        version=118,
        convert_dates={"day": "td"},
        value_labels={"b": {1: "Sí", 2: "No"}},
        variable_labels={"b": "Agrees"},
    )
    content = (tmp_path / "survey.dta").read_bytes()
    for mark, k in ((77, 0), (78, 1), (79, 26)):  # the bits are those of `help dta`
        bits = (101 + k, 32741 + k, 2147483621 + k, 0x7F000000 + (k << 11))
        bits = (*bits, (0x7FE0 << 48) + (k << 40))
        content = content.replace(struct.pack("<bhifd", *[mark] * 5), struct.pack("<bhiiq", *bits))
    (tmp_path / "survey.dta").write_bytes(content)


@pytest.mark.usefixtures("survey_file")
@pytest.mark.parametrize("name", "bilfd")
def test_kinds_of_missing_are_told_apart(name):
    def run(script):
        return values(f"use survey\nrename {name} x\n{script}", data=None)

    assert run("gen y = x != .") == [1, 0, 1, 1, 1]
    assert run("gen y = missing(x) + (x > .a)") == [0, 1, 1, 2, 0]
    assert run("gen z = x\ndrop in 1\ngen y = z == .a") == [0, 1, 0, 0]
    assert run("gen y = x + 0 == .") == [0, 1, 1, 1, 0]
    assert run("gen y = cond(_n > 3, x, .b) == .z") == [0, 0, 0, 1, 0]
    assert run("gen t = _n\ntsset t\ngen y = L.x == .a | x[_n+1] == .a") == [0, 1, 0, 1, 0]
    assert run("recode x (. = 0) (.z = 9), gen(y)") == [1, 0, None, 9, 2]
    assert run("replace x = .b in 1\negen y = group(x), missing") == [4, 2, 3, 5, 1]


@pytest.mark.usefixtures("survey_file")
def test_use_gives_what_stata_holds():
    script = """use b day s if b < . using "survey.dta", clear
        local text : variable label b
        display "`text' " day
        label list"""
    log = do(script)
    assert log.data.rows() == [(1, 2, "a "), (2, 2, "a")]
    assert "Agrees 2" in str(log)
    assert "1 Sí" in str(log)


@pytest.mark.usefixtures("survey_file")
def test_a_packed_file_keeps_its_kinds_of_missing():
    Path("survey.dta.gz").write_bytes(gzip.compress(Path("survey.dta").read_bytes()))
    assert values("gen y = b == .a", data="survey.dta.gz") == [0, 0, 1, 0, 0]


def test_import_delimited_has_statas_names_and_types(tmp_path):
    (tmp_path / "f.csv").write_text("ID,Test Score,2x,note\n1,0.1,300,NA\n2,.,,7\n")
    data = do(f'cd "{tmp_path}"\nimport delimited using f, clear').data
    assert dict(data.schema) == {
        "id": pl.Int8,
        "testscore": pl.Float32,
        "v3": pl.Int16,
        "note": pl.String,
    }
    assert data.rows() == [(1, as_float(0.1), 300, "NA"), (2, None, None, "7")]
    options = "asdouble case(preserve) numericcols(4) stringcols(1)"
    data = do(f'import delim "{tmp_path}/f.csv", {options}').data
    assert data.row(0, named=True) == {"ID": "1", "TestScore": 0.1, "v3": 300, "note": None}


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"a,b\nx,y\n", "varnames"),
        (b"a;b\n1;2\n", "delimiter"),
        (b"a,b\n1,2\n3\n", "Row 3"),
        (b"a\n12345678901\n", "asdouble"),
        (b"a,b\n1,\xe9\n", "encoding"),
        (b'a,b\n1,"x\ny"\n', "bindquotes"),
        (b"", "empty"),
    ],
)
def test_import_delimited_does_not_guess(tmp_path, content, reason):
    (tmp_path / "f.csv").write_bytes(content)
    with pytest.raises(mo.DataError, match=f"Line 1: .*{reason}"):
        do(f'import delimited "{tmp_path}/f.csv"')
