"""What IPython makes of each result, as the last line of a cell."""

import copy
import json
import pickle
import re

import pytest
from IPython.core.formatters import DisplayFormatter

import mixedord as mo
from test_interface import received

FIT = mo.meologit("grade ~ pretest + program + (1 | school)", mo.datasets.students(400))


def displayed(value):
    return DisplayFormatter().format(value)[0]


def cells(html):
    return re.findall(r"<t[dh][^>]*>([^<]*)</t[dh]>", html)


@pytest.mark.parametrize("name", [name for name in received() if name not in ("Scorer", "Log")])
def test_every_result_is_a_table_in_a_notebook_and_its_print_in_a_terminal(name):
    result = received()[name]
    for value in (result, result.summary()) if hasattr(result, "summary") else (result,):
        shown = displayed(value)
        assert shown["text/plain"] == str(value)
        assert "<table>" in shown["text/html"]


def test_the_log_of_a_do_file_keeps_its_lines():
    shown = displayed(mo.do("display 1 < 2"))
    assert shown["text/plain"].splitlines()[-2:] == [". display 1 < 2", "1"]
    assert shown["text/html"].startswith('<pre style="font-family:monospace')
    assert "1 &lt; 2" in shown["text/html"]


def test_the_options_reach_the_notebook():
    shown = cells(displayed(FIT.summary(exponentiate=True, cformat=".2f"))["text/html"])
    ratio = FIT.tidy(exponentiate=True)["estimate"][0]
    assert shown[shown.index("pretest") + 1] == f"{ratio:.2f}"
    assert "cut1 (F|D)" in shown
    assert re.fullmatch(r"min \d+, avg 50.0, max \d+", shown[shown.index("Obs per group") + 1])


def test_a_test_shows_its_figures_and_keeps_its_repr():
    test = FIT.test("program", "program[online]")
    html = displayed(test)["text/html"]
    assert cells(html)[1:] == [
        "chi2(2)", "p", test.label, f"{test.statistic:.2f}", f"{test.p_value:.4f}"
    ]  # fmt: skip
    assert test.note and "Note: " in html
    assert repr(test).startswith("Test(kind='Wald'")


@pytest.mark.parametrize("format", ["markdown", "latex", "csv"])
def test_source_is_shown_as_source(format):
    text = mo.table([FIT], format)
    assert displayed(text) == {"text/plain": text}


@pytest.mark.parametrize("format", ["text", "html"])
def test_a_table_is_still_a_string(format):
    text = mo.table([FIT], format)
    plain = "".join(text)
    assert displayed(text)["text/html"] == mo.table([FIT], "html")
    assert isinstance(text, str) and text == plain and hash(text) == hash(plain)
    assert (repr(text), json.dumps(text)) == (repr(plain), json.dumps(plain))
    assert copy.deepcopy(text) == pickle.loads(pickle.dumps(text)) == plain
    assert b"mixedord.rendering" not in pickle.dumps(text)
