"""Workbooks as openpyxl writes them."""

from datetime import time

import openpyxl
import pytest

import mixedord as mo

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")

OLD = [["y", "x"], [1, 1], [2, 2]]
NEW = [["y", "x"], [7, 7], [8, 8]]


@pytest.fixture
def save(tmp_path):
    def save(*sheets, name="a.xlsx"):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, state, rows in sheets:
            sheet = book.create_sheet(title)
            sheet.sheet_state = state
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / name)
        return tmp_path / name

    return save


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_the_default_sheet_is_the_first_that_can_be_seen(save, state):
    path = save(("Old", state, OLD), ("Data", "visible", NEW), ("More", "visible", OLD))
    assert mo.read(path)["y"].to_list() == [7, 8]
    assert mo.read(path, sheet="Old")["y"].to_list() == [1, 2]
    path = save(("Old", state, OLD), ("Data", "visible", [["y"], [7]]))
    assert mo.read(path).rows() == [(7,)]
    path = save(("Old", state, OLD), ("Note", "visible", [["Read me"]]), ("Data", "visible", NEW))
    with pytest.raises(mo.DataError, match="sheet="):
        mo.read(path)


@pytest.mark.parametrize(
    ("rows", "options", "expected"),
    [
        ([["70,5", 1.125], ["1.064,25", 2]], {}, [(70.5, 1.125), (1064.25, 2)]),
        (
            [["70,5", "a,b"], [1.125, "1.10"], [2, "c"]],
            {},
            [(70.5, "a,b"), (1.125, "1.10"), (2, "c")],
        ),
        ([["70,5", "n/a"], ["NA", 1.5]], {}, [(70.5, None), (None, 1.5)]),
        ([["1,250", "1,064.5"], [2, 1.125]], {}, [(1250, 1064.5), (2, 1.125)]),
        ([["1,250", "1.250"], [1.125, 1.125]], {"decimal": ","}, [(1.25, 1250), (1.125, 1.125)]),
        ([["1,250", "1.250"], [1.125, 1.125]], {"decimal": "."}, [(1250, 1.25), (1.125, 1.125)]),
        ([["1.250", 1], ["2.500", 2]], {}, [(1.25, 1), (2.5, 2)]),
    ],
)
def test_only_cells_of_text_have_a_decimal_mark(save, rows, options, expected):
    assert mo.read(save(("Data", "visible", [["a", "b"], *rows])), **options).rows() == expected


@pytest.mark.parametrize("row", [["1,250", "70,5"], ["1,250", 70.5], ["1.250", "70,5"]])
def test_a_mark_that_may_be_either_is_refused(save, row):
    with pytest.raises(mo.DataError, match=r"'a' has '1.250'.*decimal="):
        mo.read(save(("Data", "visible", [["a", "b"], row])))


def test_the_content_not_the_suffix_tells_the_kind_of_workbook(save):
    assert mo.read(save(("Data", "visible", NEW), name="a.xls")).height == 2


def test_ids_keep_their_points_beside_decimal_commas(save):
    rows = [["id", "x"], ["1.10", 1.5], [1.1, "2,5"], ["007", 3]]
    assert mo.read(save(("A", "visible", rows))).rows() == [("1.10", 1.5), ("1.1", 2.5), ("007", 3)]


def test_a_time_of_day_has_no_date(save):
    rows = [["t", "x"], [time(8, 30), 1], [time(0, 0), 2], ["1899-12-31", 3]]
    found = mo.read(save(("A", "visible", rows)))["t"].to_list()
    assert found == ["08:30:00", "00:00:00", "1899-12-31"]


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
@pytest.mark.parametrize("call", ["censored(y)", "censored(y, decimal=',')"])
def test_numbers_beside_limits_with_commas_keep_their_size(save, options, call):
    values = [1.234, 12, 2.125, 7.001, 3]
    rows = [["y"], ["<0,5"], *([value] for value in values)]
    with pytest.warns(mo.MixedordWarning, match="read as text"):
        data = mo.read(save(("Data", "visible", rows)), **options)
    fit = mo.intreg(f"{call} ~ 1", data)
    plain = mo.intreg("interval(a, b) ~ 1", {"a": [None, *values], "b": [0.5, *values]})
    assert fit.loglik == pytest.approx(plain.loglik)


def test_the_error_for_a_row_of_units_lists_what_passes_it_over(save):
    rows = [["site", "depth", "lead", "lod"], ["name", "m", "mg/kg", "ppm"]]
    rows += [["a", k, "<1" if k % 2 else k + 0.5, 1] for k in range(8)]
    path = save(("Data", "visible", rows))
    with pytest.raises(mo.DataError, match=r"'m', 'mg/kg', 'ppm', '\.', 'NA'\.$"):
        mo.read(path)
    data = mo.read(path, missing=["m", "mg/kg", "ppm", ".", "NA"])
    assert mo.intreg("censored(lead) ~ depth", data).nobs == 8
    with pytest.raises(mo.DataError, match=r"'mg/kg' .* row of units"):
        mo.intreg("censored(lead) ~ 1", mo.read(path, missing=["m", "ppm"]))
