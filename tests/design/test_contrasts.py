"""Design columns against formulaic and SciPy."""

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.interpolate import BSpline

from designs import build, design_columns, panel, table
from mixedord import DataError, FormulaError, ModelError
from mixedord.design.encode import encode

DATA = panel()


def oracle(right):
    frame = pd.DataFrame(DATA.to_dict(as_series=False))
    matrix = formulaic.model_matrix(right, frame, context={"sqrt": np.sqrt, "abs": np.abs})
    return {
        name.replace("[T.", "[").replace("C(c)", "c"): matrix[name].to_numpy(float)
        for name in matrix
    }


@pytest.mark.parametrize(
    "right",
    [
        "x + a + C(c)",
        "a*b*C(c)",
        "a/b",
        "a*x",
        "a:x",
        "x + a:x + a:b:x",
        "0 + a + b",
        "0 + x + a:b",
        "(a + b + x)**2",
        "a*b*x*z",
        "log(z) + exp(x):sqrt(z) + abs(x)",
        "center(x) + scale(log(z))",
        "poly(x, 3)*a",
    ],
)
def test_columns_are_formulaics(right):
    ours, theirs = design_columns(f"lo ~ {right}", kind="interval"), oracle(right)
    assert sorted(ours) == sorted(theirs)
    for name, values in theirs.items():
        np.testing.assert_allclose(ours[name], values, atol=1e-13)


@pytest.mark.parametrize("right", ["a:b", "a:b + b:C(c)", "a + a:b:C(c)", "x + a:b:x", "a:b + a"])
def test_interactions_without_their_margins_have_full_rank_and_the_same_span(right):
    ours = np.column_stack(list(design_columns(f"lo ~ {right}", kind="interval").values()))
    theirs = np.column_stack(list(oracle(right).values()))
    rank = np.linalg.matrix_rank
    assert ours.shape[1] == theirs.shape[1] == rank(ours) == rank(np.hstack([ours, theirs]))


def test_splines_are_formulaics_and_extrapolate_as_scipy_does():
    design, rows, _ = build("y ~ bs(x, df=6)")
    ours = np.column_stack(list(rows.mean.dense.values()))
    theirs = np.column_stack(list(oracle("0 + bs(x, df=6)").values()))
    np.testing.assert_allclose(ours, theirs, atol=1e-13)
    grid = np.linspace(-6, 6, 50)
    knots = design.mean.columns[0].value.numbers[2:]
    scored = encode(design, {"x": grid, "y": np.ones(50)}).mean.dense
    expected = BSpline.design_matrix(grid, knots, 3, extrapolate=True).toarray()[:, 1:]
    np.testing.assert_allclose(np.column_stack(list(scored.values())), expected, atol=1e-11)


def test_polynomials_stay_orthonormal_far_from_zero():
    data = DATA.with_columns(x=pl.col("x") + 2020)
    basis = np.column_stack(list(design_columns("y ~ poly(x, 8)", data).values()))
    np.testing.assert_allclose(basis.T @ basis, np.eye(8), atol=1e-9)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(-x**2 + 2^-z / 3)", lambda x, z, a: -(x**2) + 2**-z / 3),
        ("I(x > 0 & z <= 2 | a == 'p')", lambda x, z, a: (x > 0) & (z <= 2) | (a == "p")),
        ("I(not x > 0 and a != 'q')", lambda x, z, a: (x <= 0) & (a != "q")),
        ("I(" + " & ".join(["x > 0"] * 60) + ")", lambda x, z, a: x > 0),
        ("I(x - z - 1)", lambda x, z, a: x - z - 1),
        ("I(center(x)**2)", lambda x, z, a: (x - x.mean()) ** 2),
    ],
)
def test_arithmetic(term, expected):
    values = expected(*(DATA[name].to_numpy() for name in "xza"))
    np.testing.assert_allclose(design_columns(f"y ~ {term}")[term], values, rtol=1e-13)


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("C(a, base='q')", "a[p] a[r]"),
        ("C(c, base=2.0)", "c[0] c[1]"),
        ("C(c, base=last)", "c[0] c[1]"),
        ("C(c, base=nth(2))", "c[0] c[2]"),
        ("C(c, base=None)", "c[0] c[1] c[2]"),
        ("C(c, only=[0])", "c[0]"),
        ("C(c, omit=[1])", "c[2]"),
        ("C(c, base='Mid', labels={0: 'Low', 1: 'Mid'})", "c[Low] c[2]"),
        ("C(x > 0)", "x > 0[1]"),
        ("0 + a", "a[q] a[r]"),
        ("omit(x) + z", "z"),
    ],
)
def test_bases(term, names):
    assert " ".join(design_columns(f"y ~ {term}")) == names


def test_the_default_base_is_the_first_enum_level_with_rows():
    data = DATA.with_columns(pl.col("a").cast(pl.Enum(["none", "r", "p", "q"])), d=pl.col("x") > 0)
    design, _, notes = build("y ~ a + d", data)
    assert [column.name for column in design.mean.columns] == ["a[p]", "a[q]", "d[True]"]
    assert notes.sentences == ["Categories of 'a' with no rows were dropped: 'none'."]


def test_an_omitted_intercept_leaves_the_contrasts():
    assert list(design_columns("lo ~ omit(1) + a", kind="interval")) == ["a[q]", "a[r]"]


def test_an_empty_cell_is_marked():
    design, rows, notes = build("y ~ a*b", DATA.filter((pl.col("a") != "q") | (pl.col("b") == "u")))
    statuses = [column.status for column in design.mean.terms[2].columns]
    assert statuses == ["base", "base", "base", "empty", "base", "kept"]
    assert "'a[q]:b[v]'" in notes.sentences[0]
    assert sorted(rows.mean.dense) == [0, 1, 2, 4]


def test_a_base_cell_may_be_vacant():
    design, _, _ = build("y ~ a*b", DATA.filter((pl.col("a") != "q") | (pl.col("b") == "v")))
    vacant = [(c.name, c.status) for c in design.mean.terms[2].columns if c.vacant]
    assert vacant == [("a[q]:b[u]", "base")]


def test_large_factors_travel_as_codes_and_floats_as_views():
    _, rows, _ = build("y ~ x + C(id) + C(t):z", DATA)
    assert [len(coded.columns) for coded in rows.mean.coded] == [23, 10]
    assert np.shares_memory(rows.mean.dense[0], DATA["x"].to_numpy())


def test_scale_and_nominal_equations_and_offsets():
    design, rows, _ = build(
        "y ~ x + a*z + offset(z) + offset(log(z))", het="~ b + offset(x)", nominal="a"
    )
    assert list(table(design.mean, rows.mean, 240)) == ["x", "z", "a[q]:z", "a[r]:z"]
    assert list(table(design.nominal, rows.nominal, 240)) == ["a[q]", "a[r]"]
    assert list(table(design.scale, rows.scale, 240)) == ["b[v]"]
    np.testing.assert_allclose(rows.mean.offset, DATA["z"] + DATA["z"].log())
    np.testing.assert_array_equal(rows.scale.offset, DATA["x"])


@pytest.mark.parametrize(
    ("term", "nominal", "expected"),
    [
        ("C(a, base='r')", "a", ["a[p]", "a[q]"]),
        ("a", "C(a, base='r')", ["a[p]", "a[q]"]),
        ("C(a, base='r')", "C(a, base='q')", ["a[p]", "a[r]"]),
        ("C(b):x", "x:b", ["x:b[u]", "x:b[v]"]),
    ],
)
def test_a_factor_leaves_the_formula_for_nominal_however_it_is_spelt(term, nominal, expected):
    design, rows, _ = build(f"y ~ z + {term}", nominal=nominal)
    assert list(table(design.mean, rows.mean, 240)) == ["z"]
    assert list(table(design.nominal, rows.nominal, 240)) == expected


def test_awkward_names_do_not_clash():
    data = DATA.rename(
        {"x": "Intercept", "z": "cut1", "c": "class", "t": "âge (ans)", "id": "a[q]"}
    )
    names = design_columns(
        "lo ~ Intercept + cut1 + class + `âge (ans)` + `a[q]` + a", data, "interval"
    )
    assert "|".join(names) == "`Intercept`|`cut1`|class|âge (ans)|`a[q]`|a[q]|a[r]|Intercept"


@pytest.mark.parametrize(
    ("right", "error", "message"),
    [
        ("np.log(x)", FormulaError, "Did you mean 'log'"),
        ("eval('1')", FormulaError, "never runs Python"),
        ("C(a, bse='p')", FormulaError, "Did you mean 'base'"),
        ("C(a, base='P')", ModelError, "Did you mean 'p'"),
        ("a + C(a, base='q')", FormulaError, "both give"),
        ("poly(x, 2, raw=TRUE)", FormulaError, "True or False"),
        ("log(a)", DataError, "'a' must be a number"),
        ("I(x == 'p')", FormulaError, "number with text"),
        ("log(poly(x, 2))", FormulaError, "term of its own"),
        ("poly(c, 3)", DataError, "more than 3 distinct"),
        ("bs(c, df=9)", DataError, "knots"),
        ("scale(x - x)", DataError, "always 0"),
        ("C(x):C(z)", ModelError, "more than 5,000 columns"),
        ("diff(diff(diff(diff(x, 9), 9), 9), 9)", FormulaError, "operations"),
        ("C(x)", DataError, "more parameters"),
        ("y", FormulaError, "also a term"),
    ],
)
def test_refusals(right, error, message):
    with pytest.raises(error, match=message):
        build(f"y ~ {right}")
