"""A fit answers for the rows that it was given, whatever becomes of the caller's data."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mixedord as mo

STUDENTS = mo.datasets.students(300)
FORMULA = "grade ~ pretest + (1 | school)"
ORDER = ["F", "D", "C", "B", "A"]
SURVEY = mo.Survey(psu="school", weight=["school_weight", "student_weight"], subpop="female")


def arrays():
    return {name: np.array(values) for name, values in STUDENTS.to_dict(as_series=False).items()}


def answers(fit):
    refit = fit.quadcheck(9).tidy()["estimate"]
    return np.r_[fit.predict()["pr_A"], fit.margins("pretest").tidy()["estimate"], refit]


@pytest.mark.parametrize("options", [{}, {"survey": SURVEY}])
@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_edits_in_place_do_not_reach_a_fit(kind, options):
    data = kind(arrays())
    fit = mo.meologit(FORMULA, data, order=ORDER, **options)
    before = answers(fit)
    for name in ("pretest", "student_weight"):
        if kind is dict:
            data[name] **= 2
        else:
            data.loc[:, name] = data[name] ** 2
    np.testing.assert_array_equal(answers(fit), before)


@pytest.mark.parametrize("options", [{}, {"survey": SURVEY}])
def test_a_column_added_after_the_fit_can_group_margins(options):
    data = pd.DataFrame(arrays())
    data.loc[3, "pretest"] = np.nan
    fit = mo.meologit(FORMULA, data, order=ORDER, **options)
    data["later"] = data["program"]
    later, known = (fit.margins(over=name).tidy()["estimate"] for name in ("later", "program"))
    assert later.equals(known)


def test_other_columns_are_not_taken_from_reordered_data():
    data = arrays()
    fit = mo.meologit(FORMULA, data, order=ORDER)
    data.update({name: values[::-1] for name, values in data.items()})
    with pytest.raises(mo.DataError, match=r"'program'.*changed"):
        fit.margins(over="program")


def test_other_columns_are_not_taken_from_a_query_that_changed(tmp_path):
    STUDENTS.write_csv(tmp_path / "students.csv")
    fit = mo.meologit(FORMULA, pl.scan_csv(tmp_path / "students.csv"), order=ORDER)
    assert fit.margins(over="program").tidy().height == 15
    STUDENTS.reverse().write_csv(tmp_path / "students.csv")
    with pytest.raises(mo.DataError, match="changed"):
        fit.margins(over="program")
