"""`augment` gives back the kind of frame that it was given."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mixedord as mo

STUDENTS = mo.datasets.students(300)
ROWS = STUDENTS[:5].with_columns(pretest=pl.Series([0.5, None, -2.0, 1.0, 3.0]))


@pytest.fixture(scope="module")
def fit():
    return mo.meologit("grade ~ pretest + program + (1 | school)", STUDENTS)


def test_polars_and_arrow(fit):
    options = {"outcome": "A", "se": True, "effects": "marginal"}
    expected = ROWS.hstack(fit.predict(ROWS, **options))
    assert fit.augment(ROWS, **options).equals(expected)
    assert fit.augment(ROWS.lazy(), **options).collect().equals(expected)
    table = fit.augment(ROWS.to_arrow(), **options)
    assert isinstance(table, pa.Table) and pl.DataFrame(table).equals(expected)
    assert fit.augment(ROWS.to_arrow().to_reader(), **options).equals(expected)
    assert fit.augment(ROWS[:0], **options).schema == expected.schema
    assert ROWS.width == STUDENTS.width


def test_pandas_keeps_its_index_and_types(fit):
    frame = ROWS.to_pandas().set_axis(pd.Index(list("eecba"), name="who"))
    frame[7] = [{"any": "object"}] * 5
    found = fit.augment(fit.augment(frame), "class", prefix="best_")
    pd.testing.assert_frame_equal(found.iloc[:, : ROWS.width + 1], frame)
    np.testing.assert_array_equal(found.filter(like="pr_"), fit.predict(ROWS).to_numpy())
    best = found["best_class"]
    assert list(best.cat.categories) == fit.outcomes and best.cat.ordered
    assert best.isna().tolist() == [False, True, False, False, False]
    assert best.dropna().tolist() == fit.predict(ROWS, "class")["class"].drop_nulls().to_list()


def test_a_mapping_gives_a_dict(fit):
    given = ROWS.to_dict(as_series=False)
    found = fit.augment(given, "xb")
    assert list(found) == [*given, "xb"] and "xb" not in given
    np.testing.assert_array_equal(found["xb"], fit.predict(ROWS, "xb")["xb"])


def test_the_classes_of_an_unordered_outcome_are_not_ordered():
    data = mo.datasets.commutes(200).to_pandas()
    assert not mo.mprobit("mode ~ distance", data).augment(None, "class")["class"].cat.ordered


def test_without_data_the_rows_are_those_given_to_the_fit(tmp_path):
    frame = STUDENTS.to_pandas().set_axis(range(300, 0, -1))
    fit = mo.ologit("grade ~ program + subset(program != 'online')", frame)
    found = fit.augment(outcome="A")
    assert found.index.equals(frame.index) and list(found) == [*frame, "pr_A"]
    assert found["pr_A"].isna().equals(frame["program"] == "online")
    streamed = mo.ologit("grade ~ pretest", STUDENTS.to_arrow().to_reader())
    assert streamed.augment(outcome="A").columns == ["grade", "pretest", "pr_A"]
    fit.save(tmp_path / "model.json")
    with pytest.raises(mo.ModelError, match="needs the training rows"):
        mo.load(tmp_path / "model.json").augment()


@pytest.mark.parametrize("convert", [pl.DataFrame, pl.DataFrame.lazy, pl.DataFrame.to_pandas])
def test_mistakes_are_refused_at_once(fit, convert):
    with pytest.raises(mo.DataError, match=r"already have 'class'.* prefix="):
        fit.augment(convert(ROWS), "class")
    with pytest.raises(mo.DataError, match=r"no column 'school'.*effects='marginal'"):
        fit.augment(convert(ROWS.drop("school")))
    with pytest.raises(mo.ModelError, match="prefix=1 must be text"):
        fit.augment(convert(ROWS), prefix=1)


def test_a_query_is_not_run_and_may_have_a_column_named_prediction(fit):
    query = ROWS.lazy().with_columns(prediction=1)
    assert fit.augment(query, "class", prefix="p_").collect().columns[-2:] == [
        "prediction",
        "p_class",
    ]
    failing = fit.augment(query.with_columns(program=pl.lit("other")))
    with pytest.raises(Exception, match="knows only these levels"):
        failing.collect()
