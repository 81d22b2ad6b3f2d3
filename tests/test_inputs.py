"""Awkward inputs through the public interface."""

import gc

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mixedord as mo
from mixedord.design.sample import LoadedSample
from simulated import assert_same_fit, grouped

DATA = grouped([10] * 40, cuts=(-1, 1)).sort(pl.int_range(400) % 10, "g")
MIXED = "y ~ x + (1 | g)"


def assert_same(fit, other):
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-8)
    np.testing.assert_allclose(list(fit.params.values()), list(other.params.values()), atol=1e-6)


@pytest.mark.parametrize(
    "labels", [(10, 20, 30), (-1, 0, 1), (0.5, 1.5, 2.5), ("poor", "fair", "good")]
)
def test_the_coding_of_the_outcome_changes_only_its_labels(labels):
    dtype = pl.Enum(labels) if isinstance(labels[0], str) else None
    fit = mo.meologit(MIXED, DATA.with_columns(y=pl.Series(labels, dtype=dtype)[DATA["y"]]))
    assert_same(fit, mo.meologit(MIXED, DATA))
    assert fit.outcomes == list(labels)


def test_two_categories_in_any_coding():
    high = (DATA["y"] > 0).to_numpy()
    codings = [high * 1, high, high + 0.5, pd.Categorical.from_codes(high * 1, ["z", "a"], True)]
    fits = [mo.meologit(MIXED, DATA.to_dict() | {"y": y}) for y in codings]
    assert [str(fit.outcomes[1]) for fit in fits] == ["1", "True", "1.5", "a"]
    for fit in fits[1:]:
        assert_same(fit, fits[0])


def test_a_declared_outcome_with_no_rows_is_dropped():
    labels = pl.Series(["low", "mid", "top"], dtype=pl.Enum(["low", "none", "mid", "top"]))
    fit = mo.meologit(MIXED, DATA.with_columns(y=labels[DATA["y"]]))
    assert_same(fit, mo.meologit(MIXED, DATA))
    assert fit.outcomes == ["low", "mid", "top"]
    assert "Categories of 'y' with no rows were dropped: 'none'." in fit.notes


def test_rows_with_a_gap_are_counted_and_shown():
    row = pl.int_range(pl.len())
    data = DATA.with_columns(
        y=pl.when(row != 0).then("y"),
        x=pl.when(row != 1).then("x").otherwise(np.nan),
        g=pl.when(~row.is_between(1, 2)).then("g"),
    )
    fit = mo.meologit(MIXED, data)
    assert_same(fit, mo.meologit(MIXED, DATA[3:]))
    assert (~fit.sample).arg_true().to_list() == [0, 1, 2]
    assert "3 rows were dropped for missing values in 'y' (1), 'x' (1), 'g' (2)." in fit.notes


@pytest.mark.parametrize("group", [pl.Date, pl.Decimal(9, 2), pl.UInt8, pl.Float32])
def test_other_types_in_chunks_give_the_same_fit(group):
    data = DATA.with_columns(x=(pl.col("x") * 4).round() / 4)
    cast = data.cast({"y": pl.Int8, "x": pl.Decimal(9, 2), "g": group})
    chunked = pl.concat([cast[:150], cast[150:]], rechunk=False)[7:]
    assert_same(mo.meologit(MIXED, chunked), mo.meologit(MIXED, data[7:]))


@pytest.mark.parametrize(
    ("formula", "warning"),
    [("y ~ spelt", "'Low', 'low '"), ("y ~ x + (1 + half || g)", "'half' is constant within")],
)
def test_a_doubt_about_the_data_is_a_warning_and_a_note(formula, warning):
    spelt = pl.Series(["Low", "low ", "High"])[DATA["a"]]
    with pytest.warns(mo.MixedordWarning, match=warning):
        fit = mo.meologit(formula, DATA.with_columns(spelt=spelt, half=pl.col("g") % 2))
    assert warning in " ".join(fit.notes)


def test_reordered_slopes_keep_their_own_variances():
    data = grouped([12] * 40, slope_sd=0.8)
    one, other = (
        mo.meintreg(f"latent ~ x + w + ({slopes} || g)", data.with_columns(w=pl.col("w") * 3))
        for slopes in ("1 + x + w", "w + x + 1")
    )
    assert one.params["[g]var(x)"] > 10 * one.params["[g]var(w)"]
    assert_same_fit(one, other, rtol=1e-5)


@pytest.mark.parametrize("name", ["class", "cut1", "Intercept", "âge moyen", "var(Residual)"])
@pytest.mark.parametrize("model", [mo.meologit, mo.meintreg])
def test_an_awkward_name_fits_and_scores(model, name):
    data, plain = DATA.rename({"x": name}), model(MIXED, DATA)
    fit = model(f"y ~ `{name}` + (1 | g)", data)
    assert_same(fit, plain)
    np.testing.assert_allclose(fit.predict(data), plain.predict(DATA), atol=1e-8)


def test_class_ids_that_restart_in_each_school_are_distinct():
    data = DATA.with_columns(school=pl.col("g") // 4, room=pl.col("g") % 4)
    fit = mo.meologit("y ~ x + (1 | school/room)", data)
    assert_same(fit, mo.meologit("y ~ x + (1 | school/g)", data))


def test_groups_of_one_row_and_of_one_category_are_kept():
    row = pl.int_range(pl.len())
    data = DATA.with_columns(
        g=pl.when(row < 100).then(row + 100).otherwise("g"),
        y=pl.when(pl.col("g") < 3).then(2).otherwise("y"),
    )
    fit = mo.meologit(MIXED, data, intpoints=15)
    assert fit.converged and fit.nobs == len(data)
    assert len(fit.random_effects()) == 140


@pytest.mark.parametrize("code", ["open('{}', 'w')", "I(__import__('os').mkdir('{}'))"])
def test_code_in_a_formula_is_never_run(code, tmp_path):
    with pytest.raises(mo.FormulaError):
        mo.ologit(f"y ~ {code.format((tmp_path / 'ran').as_posix())}", DATA)
    assert not list(tmp_path.iterdir())


def test_a_fit_frees_its_working_columns_without_the_collector():
    def samples():
        return sum(type(each) is LoadedSample for each in gc.get_objects())

    gc.disable()
    try:
        before = samples()
        mo.meologit(MIXED, DATA)
        assert samples() == before
    finally:
        gc.enable()
