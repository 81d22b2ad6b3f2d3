"""Commands to formulas, with no fitting."""

import datetime as dt

import numpy as np
import polars as pl
import pytest

from designs import panel
from mixedord import DataError, FormulaError
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.equations import write_equations
from mixedord.stata_syntax.spans import Span
from mixedord.stata_syntax.syntax import read_command

DATA = panel().with_columns(x1=0, x2=0, x10=0, grade=pl.col("a").cast(pl.Enum(["r", "q", "p"])))


def translate(command, data=DATA, **matrices):
    dataset = Dataset(data, "id", "t", matrices)
    return write_equations(read_command(command), dataset), dataset


@pytest.mark.parametrize(
    ("varlist", "terms"),
    [
        ("", "1"),
        ("x i.c", "x + C(c)"),
        ("c##t", "C(c) + C(t) + C(c):C(t)"),
        ("c#c.x", "C(c):x"),
        ("c ## c.x", "C(c) + x + C(c):x"),
        ("c.x##c.x##c.x", "x + I(x**2) + I(x**3)"),
        ("c##c.x#c.z", "C(c) + x:z + C(c):x:z"),
        ("c#(t c.x)", "C(c):C(t) + C(c):x"),
        ("i.(c t) c.(x z)#c", "C(c) + C(t) + x:C(c) + z:C(c)"),
        ("ib2.c c#c.x", "C(c, base=2) + C(c, base=2):x"),
        ("b2.c ib(#3).t", "C(c, base=2) + C(t, base=nth(3))"),
        ("ib(last).c ib(freq).t", "C(c, base=last) + C(t, base=frequent)"),
        ("ibn.c", "C(c, base=None)"),
        ("2.c i(2/4 7).t", "C(c, only=[2]) + C(t, only=[2, 3, 4, 7])"),
        ("0b.c 1.c 2o.c", "C(c, base=0, only=[0, 1, 2], omit=[2])"),
        ("o.x o2.c", "omit(x) + C(c, omit=[2])"),
        ("1.c#2.t", "C(c, only=[1]):C(t, only=[2])"),
        ("L.x F2.x D.x S3.x", "lag(x, 1) + lead(x, 2) + diff(x, 1) + sdiff(x, 3)"),
        ("L(0/2).x", "x + lag(x, 1) + lag(x, 2)"),
        ("l2d.x LL.z L.D2.z", "lag(diff(x, 1), 2) + lag(z, 2) + lag(diff(z, 2), 1)"),
        ("iL.c cL.x#L.c", "C(lag(c, 1)) + lag(x, 1):C(lag(c, 1))"),
        ("L(1 2).(x z)", "lag(x, 1) + lag(x, 2) + lag(z, 1) + lag(z, 2)"),
        ("lo-z", "lo + hi + x + z"),
        ("x1 - x10", "x1 + x2 + x10"),
        ("x1*", "x1 + x10"),
        ("x? s~l ro", "x1 + x2 + school + room"),
        ("i.x?", "C(x1) + C(x2)"),
        ("x /* z */ ///  more\n  t // last", "x + t"),
        ("x ///\n*10 ///\n  *2\n* z", "x + x10 + x2"),
        ("x, offset(z)", "x + offset(z)"),
    ],
)
def test_varlists(varlist, terms):
    assert translate(f"ologit y {varlist}")[0].formula == f"y ~ {terms}"


@pytest.mark.parametrize(
    ("equations", "bars"),
    [
        ("|| school: || room:", "(1 | school) + (1 | school:room)"),
        ("||school:x z", "(1 + x + z || school)"),
        ("|| school: x, cov(un)", "(1 + x | school)"),
        ("|| school: x, nocons || school:", "(omit(1) + x || school) + (1 | school)"),
        ("|| school: x || school: z", "(1 + x || school) + (omit(1) + z || school)"),
        ("|| _all: R.t || id:", "(1 | t) + (1 | id)"),
        ("|| school: R.t || room:", "(1 | school:t) + (1 | school:room)"),
        ("|| school: R.c, cov(exch)", "(0 + C(c) | school)"),
        ("|| _all: x z, nocons cov(id) || , nolog", "(omit(1) + x + z | _all)"),
    ],
)
def test_random_equations(equations, bars):
    assert translate(f"meologit y {equations}")[0].formula == f"y ~ {bars}"


def test_a_matrix_has_its_constant_moved_first():
    matrix = [[1, 99, 99], [None, 2, 99], [4, 5, 3]]
    found, _ = translate("meologit y || id: x z, cov(fixed(m))", m=matrix)
    expected = [[3, 4, 5], [4, 1, np.nan], [5, np.nan, 2]]
    np.testing.assert_array_equal(found.structures["id"][0].matrix, expected)


@pytest.mark.parametrize("indent", ["", "    "])
def test_a_pasted_log_line(indent):
    command = f"* the model\n. quietly meintreg lo hi x, nocons ///\n{indent}>  || id:\n> , nolog"
    assert translate(command)[0].formula == "interval(lo, hi) ~ omit(1) + x + (1 | id)"


SMALL = pl.DataFrame(
    {
        "y": 1,
        "x": [1.0, 2.0, None, np.nan, -3.0, 0.0],
        "s": ["a", "b", None, "a", "if // x", ""],
        "id": [1, 1, 1, 2, 2, 2],
        "t": [1, 2, 3, 1, 2, 4],
        "day": [dt.date(1960 + i, 1, 2) for i in range(6)],
    }
)


@pytest.mark.parametrize(
    ("clause", "rows"),
    [
        ("if x > 1", [1, 2, 3]),
        ("if x > 1 & x < .", [1]),
        ("if x", [0, 1, 2, 3, 4]),
        ("if !x", [5]),
        ("if x == .", [2, 3]),
        ("if x == 1 ///\n  * t", [0, 1]),
        ("if x ///\n  > -1", [0, 1, 2, 3, 5]),
        ("if x + 1 ~= . & !missing(x, s)", [0, 1, 4]),
        ("if 1/x >= .", [2, 3, 5]),
        ("if ln(x) < 9", [0, 1]),
        ("if x < 0 | x == 1 & id == 2", [4]),
        ("if -x^2 == -9", [4]),
        ("if 2^x^2 == 4", [0]),
        ('if inlist(x, 1, -3) | inlist(s, "b")', [0, 1, 4]),
        ("if inrange(x, 0, .)", [0, 1, 5]),
        ("if inrange(x, ., 0)", [4, 5]),
        ("if mod(x, 2) == 1", [0, 4]),
        ("if int(x/2) == -1 | round(x/4) == 1", [1, 4]),
        ("if max(x, t) == 3", [2]),
        ("if cond(x, 1, 0) == 0", [5]),
        ('if s == "if // x" | s == ""', [2, 4, 5]),
        ("if L.x < .", [1, 2]),
        ("if D.x == 1", [1]),
        ("if _n == _N", [5]),
        ("if day == 1 | year(day) == 1962", [0, 2]),
        ("if 1", [0, 1, 2, 3, 4, 5]),
        ("in 2/3", [1, 2]),
        ("in -2/l", [4, 5]),
        ("in f", [0]),
        ("in 1/3 if x < .", [0, 1]),
    ],
)
@pytest.mark.parametrize("lazily", [False, True])
def test_conditions(clause, rows, lazily):
    _, data = translate(f"ologit y {clause}", SMALL.lazy() if lazily else SMALL)
    frame = data.frame.lazy().collect()
    assert frame.columns[:-1] == SMALL.columns
    assert np.flatnonzero(frame[:, -1]).tolist() == rows


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("1 2,3", [1, 2, 3]),
        ("3/1 7", [3, 2, 1, 7]),
        ("0(.5)1 -2", [0, 0.5, 1, -2]),
        ("1 / 2", [1, 2]),
    ],
)
def test_number_lists(text, numbers):
    assert Span.of(text).numbers() == numbers


@pytest.mark.parametrize(
    ("command", "message", "at"),
    [
        ("meolgit y", "Did you mean 'meologit'", "meolgit"),
        ("meoprobit y x || id:, or", "not an option of meoprobit", "or"),
        ("ologit y x, vse(robust)", "Did you mean 'vce'", "vse"),
        ("ologit y x, no", "ambiguous", "no"),
        ("ologit y x, level", "needs a value", "level"),
        ("ologit y x, or(1)", "takes no value", "or(1)"),
        ("ologit y x, or or", "twice", "or"),
        ("ologit y x, level(90", "never closed", "(90"),
        ("ologit y x || id:", "no random effects", "id:"),
        ("meologit y x || id", "variable and a colon", "id"),
        ("meologit y x, cov(un) || id:", "not an option", "cov"),
        ("meologit y || id:, nocons", "no random effects", "id"),
        ("meologit y || id: x, cov(fixed(m))", "no matrix 'm'", "m))"),
        ("meintreg lo", "two dependent", "meintreg"),
        ("hetoprobit y x", "needs the option het", "hetoprobit"),
        ("ologit i.y x", "not allowed on a dependent", "i.y"),
        ("ologit y q.x", "not an operator", "q.x"),
        ("ologit y ib1.c ib2.c#t", "two different bases", "ib2"),
        ("ologit y z-x", "comes before", "z-x"),
        ("ologit y `vars'", "Macros", "`vars"),
        ("ologit y L(1/99999).x", "5,000 numbers", "1/9"),
        ("ologit y x if c = 1", "Write ==", "= 1"),
        ("ologit y x if c < .a", "missing", ".a"),
        ("ologit y x if a > 1", "as if it were a number", "> 1"),
        ("ologit y x in 1/999", "from 1 to 240", "1/999"),
        ("ologit y x /* z", "never closed", "/*"),
        ("svy ologit y x", "needs a colon", "svy"),
        ("quietly predict p*", r"use fit.predict\(\)", "predict"),
        ("meologit, or", r"fit.summary\(\)", "meologit"),
    ],
)
def test_an_error_points_at_its_cause(command, message, at):
    with pytest.raises(FormulaError, match=message) as error:
        translate(command)
    *_, text, caret = str(error.value).splitlines()
    assert text[caret.index("^") :].startswith(at)


def test_a_label_that_an_enum_lacks_is_refused():
    with pytest.raises(DataError, match="Did you mean 'q'"):
        translate('ologit y x if grade != "Q"')


@pytest.mark.parametrize(
    "terms", ["grade", "ib2.grade", "2.grade", "x if grade == 2", 'x if grade > "q"']
)
def test_a_code_is_never_guessed_from_a_position(terms):
    with pytest.raises(DataError, match="labels but no codes"):
        translate(f"ologit y {terms}")
