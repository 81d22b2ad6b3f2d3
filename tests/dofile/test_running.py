"""A do-file's text, macros and loops, the fits that it declares, and what it may skip."""

from pathlib import Path

import polars as pl
import pytest

import mixedord as mo
from mixedord import do
from mixedord.dofile import flow

STUDENTS = mo.datasets.students(300)
SMALL = {"x1": [1, 2, 3], "x2": [4, 5, 6]}


def output(script, data=SMALL, **options):
    """The log without the commands, with a bar between lines."""
    lines = str(do(script, data, **options)).splitlines()
    return "|".join(line for line in lines if line and not line.startswith(". "))


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("* di 1\ndi 2 // di 3\n/* di 4 /* di 5 */\ndi 6 */ di 7", "2|7"),
        ("di 1 + /// more\n 2 /*\n*/ + 3", "6"),
        ("di 2 ///\n * 3", "6"),
        ("* a note ///\ndi 1\n// a note ///\ndi 2", "2"),
        ('di "a // b /* c; d"', "a // b /* c; d"),
        ('#delimit ;\ndi 1\n + 2; di "a;b";\n* di 4\ndi 5;\n#d cr\ndi 6', "3|a;b|6"),
        ("#d;\nforeach i in 1 2 {;\ndi `i';\n};", "1|2"),
        ("\ufeffdi 1\r\ndi 2\r\n", "1|2"),
        (". di 1 +\n> 2", "3"),
        ("di 1\nexit\n} /* never read", "1"),
        ("local a 2 + 2\nlocal b = 2 + 2\ndi `a' * 2 \" \" `b' * 2", "6 8"),
        ("local i 2\nlocal v2 x2\ndi `v`i''[`i']", "5"),
        ('global g1 "a"\nlocal i 1\ndi "$g1|${g1}c|$g`i\'|$g1$g1|$none."', "a|ac|a|aa|."),
        ('local a 1\ndi "\\$a costs $5, it\'s `a\'"', "$a costs $5, it's 1"),
        ('global late "\\$x"\nglobal x 3\ndi $late', "3"),
        ('local x = 1/3\ndi "`x\' `=-1e-6\'"', ".3333333333333333 -1.00000000000e-06"),
        ("local i 1\nlocal ++i\ndi `i++' `i' `--i'", "232"),
        ("local l `\"\"a b\" c\"'\nforeach w of local l {\ndi `\"`w'\"'\n}", "a b|c"),
        ("local n : word count a b c\ndi \"`n' `: word 2 of a b c' `: di %4.2f 1/3'\"", "3 b 0.33"),
        ("local off *\n`off' di 1\ndi 2", "2"),
        ("foreach v of varlist x* x1 {\ndi `v'\n}\ndi \"[`v']\"", "1|4|1|[]"),
        ("foreach v of numlist -.3(.3).3 5/6 {\ndi \"`v'\"\n}", "-.3|0|.3|5|6"),
        ("forv i = 5(-2)1 {\ndi `i'\n}\nforv i = 2/1 {\ndi 0\n}", "5|3|1"),
        ("forvalues i = 0(.1).2 {\ndi `i'\n}", "0|.1|.2"),
        ("forvalues i = 1 1.5 to 2 {\ndi `i'\n}", "1|1.5|2"),
        ("forv i=1/9 {\nif `i'==2 continue\nif `i'==4 continue, break\ndi `i'\n}", "1|3"),
        ("if x1 > 1 {\ndi 1\n}\nelse if _N == 3 {\ndi 2\n}\nelse {\ndi 3\n}", "2"),
        ("if 1 di 1\nelse if 1 di 2\nelse di 3\nif . di %3.1f 4", "1|4.0"),
        ('if "`none\'" != "" di 1\nelse di 2', "2"),
        ("quietly {\ndi 1\nnoisily di 2\n}\nqui: di 3\nversion 15: di 4", "2|4"),
        ("capture drop z\ndi _rc\ncap gen x1 = 1\ndi _rc\ncap gen z = 1\ndi _rc", "111|110|0"),
        ("capture {\ngen a = 1\ndrop z\ngen b = 1\n}\ndi c(k)", "3"),
        ("gen zed = 1\nset varabbrev off\ncapture drop z\ndi c(k)", "3"),
        ("clear all\nset more off\nversion 17\ncapture log close\ndi _N", "0"),
        ("scalar a = 2\nmatrix m = (1, a \\ ., 4)\nmat m[2,2] = 5\ndi m[1,2] m[2,1] m[2,2]", "2.5"),
        # As Stata prints them.
        ("di 1/3, 100/3, 123456789", ".33333333 33.333333 1.235e+08"),
        ("di -.5, 1e-6, _pi", "-.5 1.000e-06 3.1415927"),
        ('di as text "a" _col(4) %6.2f 1/8', "a    0.12"),
        ('di 1 _n %-4s "b" %9.0fc 12345 _dup(2) "-"', "1|b      12,345--"),
        ("di %5.3f ttail(10, 2.228), %5.3f invttail(10, .025)", "0.025 2.228"),
        ("di %5.3f Ftail(3, 10, 3.708), %5.3f normalden(1)", "0.050 0.242"),
        ("di %5.3f normal(1.96) %6.3f chi2tail(1, 3.841)", "0.975 0.050"),
    ],
)  # fmt: skip
def test_output(script, expected):
    assert output(script) == expected


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("di 1\n\nmerge 1:1 id using b", "Line 3: merge is not among .* never skipped"),
        ("di 1 ///\n + 1\nforeach x in a {\n/*\n*/ di z\n}", "Line 5: The data have no column 'z'"),
        ("di 1\nsummarize x1", "Line 2: summarize is not among .*skip=True"),
        ("di 1\nif 1 {\ndi 2", "Line 2: This block is never closed"),
        ("di 1 /* a", "Line 1: This comment is never closed"),
        ("#d ;\ndi 1", "Line 2: .*no semicolon"),
        ("else di 1", "follows no if"),
        ("!echo a", "cannot run a shell"),
        ("capture shell echo a", "cannot run a shell"),
        ("mata:\nfor (;;) {\nend", "cannot run a shell, Python or Mata"),
        ("python: 1", "cannot run a shell, Python or Mata"),
        ("use https://example.invalid/a.dta", "cannot use a URL"),
        ("capture gen y = runiform()", "not a function that is known"),
        ("capture destring x1, replace", "never skipped"),
        ("forvalues i = 0(.05)1 {\n}", "rounding decides"),
        ("forvalues i = 1/1e9 {\n}", "at most 100,000 passes"),
        ('global a "\\$a"\ndi $a', "nested more than 32"),
        ("local a x\nforv i = 1/40 {\nlocal a `a'`a'\n}", "Line 3: .*100,000 characters"),
        ("forv i = 1/99 {\nmat m`i' = J(1000, 1000, 0)\n}", "100,000,000 characters"),
        ("if 1 {\n" * 40, "nested more than 32"),
        ("if 1 " * 900 + "di 1", "nested too deeply"),
        ("statsby, by(x1) clear: ologit x2", "in place of the data"),
        ("svy: ologit x1", "Declare it with svyset"),
        ("ologit x1 x2, constraints(3)", "Write: constraint 3"),
        ("use ../", "Expected the name of a file"),
        ("exit 198", "ends itself"),
        ("analysis.do", r"pass Path\('analysis.do'\)"),
    ],
    ids=lambda text: text[:30],
)
def test_errors(script, message):
    with pytest.raises(mo.MixedordError, match=message) as caught:
        do(script, SMALL)
    assert type(caught.value) in (mo.DataError, mo.FormulaError, mo.ModelError)


def test_nested_loops_share_one_limit(monkeypatch):
    monkeypatch.setattr(flow, "MAX_STEPS", 50)
    with pytest.raises(mo.FormulaError, match="may run 50 commands"):
        do("forv i = 1/10 {\nforv j = 1/10 {\n}\n}")


def test_a_file_is_run_and_cd_stays_inside_the_run(tmp_path):
    (tmp_path / "a.do").write_text(f'cd "{tmp_path}"\ndi c(pwd)')
    before = Path.cwd()
    assert output(tmp_path / "a.do") == str(tmp_path.resolve())
    assert Path.cwd() == before
    with pytest.raises(mo.DataError, match="Cannot read"):
        do(tmp_path / "absent.do")


def test_a_log_file_has_what_stands_between_using_and_close(tmp_path):
    def run(script):
        do(f'cd "{tmp_path}"\n{script}')

    run("di 1\nlog using a, text\ndi 2\nlog off\ndi 3\nlog on\nlog close\ndi 4")
    written = "\n. di 2\n2\n\n. log off\n\n. log close\n"
    assert (tmp_path / "a.log").read_text() == written
    with pytest.raises(mo.ModelError, match="Add the option replace"):
        run("log using a.log")
    with pytest.raises(mo.DataError):
        run("log using a.log, append\ndi z")
    assert (tmp_path / "a.log").read_text().startswith(f"{written}\n. di z\nLine 3: The data have")
    run('log using b, replace name(b)\ndi "{"\nlog close b')
    assert (tmp_path / "b.smcl").read_text().startswith('{smcl}\n\n. di "{c -(}"')


def test_a_skipped_summary_points_to_egen():
    with pytest.raises(mo.ModelError, match=r"Line 3: .* from sum, .*egen double m = mean"):
        do("sum x1\nlocal m = r(mean)\ngen y = x1 - `m'", SMALL, skip=True)


def test_a_condition_reads_the_last_fit():
    log = do("qui ologit grade pretest\nologit grade hours if _n <= e(N) / 2", STUDENTS)
    assert log.results[1].params == mo.ologit("grade ~ hours", STUDENTS.head(150)).params
    assert str(log).count("Log likelihood") == 1


@pytest.mark.parametrize(
    ("script", "formula", "options"),
    [
        (
            "constraint define 2 pretest = hours\nologit grade pretest hours, constraints(2)",
            "grade ~ pretest + hours",
            {"constraints": ["pretest = hours"]},
        ),
        (
            "svyset school [pw=weight], strata(stratum) single(cen)\nsvy: ologit grade hours",
            "grade ~ hours",
            {"survey": mo.Survey(psu="school", strata="stratum", weight="weight")},
        ),
        (
            "svyset school, weight(weight) vce(jack) mse\nsvy: ologit grade hours",
            "grade ~ hours",
            {"survey": mo.Survey(psu="school", weight="weight", method="jackknife", mse=True)},
        ),
        (
            "svyset, psu(school)\nsvy: ologit grade hours",
            "grade ~ hours",
            {"survey": mo.Survey(psu="school")},
        ),
        (
            "svyset school || _n\nsvy: ologit grade hours",
            "grade ~ hours",
            {"survey": mo.Survey(psu=["school", None])},
        ),
        (
            "set seed 7\nologit grade hours, vce(bootstrap, reps(5))",
            "grade ~ hours",
            {"vce": mo.bootstrap(5, seed=7)},
        ),
        (
            "ologit grade hours\nmatrix b = e(b)\nologit grade hours, from(b)",
            "grade ~ hours",
            {},
        ),
    ],
)
def test_declarations_reach_the_fit(script, formula, options):
    fit = do(script, STUDENTS).results[-1]
    expected = mo.ologit(formula, STUDENTS, **options)
    assert fit.params == pytest.approx(expected.params)
    assert fit.std_errors == pytest.approx(expected.std_errors)


def test_a_matrix_fixes_a_variance():
    fit = do("mat v = J(1, 1, .5)\nmeologit grade || school:, cov(fixed(v))", STUDENTS).results[0]
    assert fit.params["[school]var(Intercept)"] == pytest.approx(0.5)


def test_labels_reach_the_fit():
    script = """recode school (1/3 = 1 "low") (else = 2 "high"), gen(band)
        label define band 2 "rest", modify
        ologit grade i.band"""
    assert "band[rest]" in do(script, STUDENTS).results[0].params


def test_by_gives_a_table_and_leaves_no_fit():
    log = do("bys female: ologit grade hours", STUDENTS)
    assert isinstance(log.results[0], pl.DataFrame)
    slope = mo.ologit("grade ~ hours", STUDENTS.filter("female")).params["hours"]
    assert f"{slope:.7f}" in str(log).partition("-> female = True")[2]
    with pytest.raises(mo.ModelError, match=r"Line 3: .* after the prefix by"):
        do("ologit grade hours\nbys female: ologit grade hours\ncapture predict p", STUDENTS)


def test_skipping_follows_what_was_skipped():
    script = """quietly ologit grade hours
        summarize hours, detail
        local m = r(mean)
        di `m'
        di e(N)
        svy: regress hours pretest
        di e(N)
        bysort female: tab grade
        quietly ologit grade hours if hours > `m'
        local m 2
        quietly ologit grade pretest in 1/200
        di e(N) + `m'"""
    log = do(script, STUDENTS, skip=True)
    shown, listed = str(log).split("\nSkipped:\n")
    numbers = [int(line.split()[1].rstrip(":")) for line in listed.splitlines()]
    assert numbers == [2, 3, 4, 6, 7, 8, 9]
    assert [line for line in shown.splitlines() if line.isdigit()] == ["300", "202"]
    assert log.data["female"].is_sorted()
    assert len(log.results) == 2


@pytest.mark.parametrize(
    "script",
    [
        "sum x1\ngen y = x1 - r(mean)",
        "sum x1\nscalar m = r(mean)\nreplace x1 = m",
        "scalar m = 1\nsum x1\nscalar m = r(mean)\ngen y = scalar(m)",
        "count\nlocal n = r(N)\nkeep in 1/`n'",
        "count\nif r(N) > 0 di 1",
        "levelsof x1, local(l)\nforeach v of local l {",
        "tab x1, gen(d)",
        "tab x1, g(d)",
        "table x1, replace",
        "misstable summarize, generate(m)",
        "reghdfe x1, absorb(f=x2)",
        "save a, replace\nuse a.dta, clear",
        "capture confirm variable z\nif _rc gen z = 1",
        "matrix m = I(2)\nmatrix m = m * m\ngen y = m[1,1]",
        "isid x1, sort",
        "xtreg x1, i(x2)",
        "collapse x1",
        "matrix score x1 = b, replace",
        "estat classification, generate(c)",
        "count\nset seed `r(N)'",
        "duplicates drop",
    ],
)
def test_what_might_change_the_data_is_never_skipped(script):
    ending = "\n}" if script.endswith("{") else ""
    with pytest.raises(mo.MixedordError, match=rf"Line {len(script.splitlines())}: .*skipped"):
        do(script + ending, SMALL, skip=True)


def test_nothing_is_skipped_in_a_capture_block():
    with pytest.raises(mo.ModelError, match=r"Line 2: .*capture block"):
        do("capture {\nassert x1 > 5\ndrop x1\n}", SMALL, skip=True)
