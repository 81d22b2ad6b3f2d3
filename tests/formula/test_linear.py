import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixedord import FormulaError
from mixedord.formula.linear import parse_equalities, parse_linear

NAMES = [
    "x", "x1", "e1", "cc[1]", "cc[1]:tv[1]", "I(year**2)", "[school>class]var(Intercept)",
    "[g]cov(Intercept,x)", "age[18-25]", "pay[>= 5 (a]", "net income", "a-b", "[lnsigma]x", "größe",
]  # fmt: skip


def read(*texts, names=NAMES):
    matrix, target = parse_equalities(texts, names)
    weights = [{names[i]: row[i] for i in np.flatnonzero(row)} for row in matrix]
    return list(zip(weights, target, strict=True))


@pytest.mark.parametrize(
    ("text", "weights", "target"),
    [
        ("x = x1", {"x": 1, "x1": -1}, 0),
        ("2*x + x1 == 1", {"x": 2, "x1": 1}, 1),
        ("x", {"x": 1}, 0),
        ("1 = x/4 - -x1*3", {"x": -0.25, "x1": -3}, -1),
        ("-(x - 2*(x1 + 1))/2 = 1e-1", {"x": -0.5, "x1": 1}, -0.9),
        ("2*e1 = 2e1", {"e1": 2}, 20),
        ("cc[1]+cc[1]:tv[1]=.5", {"cc[1]": 1, "cc[1]:tv[1]": 1}, 0.5),
        ("I(year ** 2) = [g]cov(Intercept, x)", {"I(year**2)": 1, "[g]cov(Intercept,x)": -1}, 0),
        ("age[18-25]-pay[>= 5 (a]", {"age[18-25]": 1, "pay[>= 5 (a]": -1}, 0),
        ("`net income` = net income + a-b", {"a-b": -1}, 0),
        ("[lnsigma] x = 0", {"[lnsigma]x": 1}, 0),
    ],
)
def test_equalities(text, weights, target):
    assert read(text) == [(weights, pytest.approx(target))]


def test_a_chain_gives_a_row_for_each_sign():
    assert read("x = x1 = 2", "e1") == [({"x": 1}, 2), ({"x1": 1}, 2), ({"e1": 1}, 0)]
    assert parse_equalities([], NAMES)[0].shape == (0, len(NAMES))


def test_a_name_that_is_a_number_must_be_told_apart():
    names = ["x", "2020"]
    with pytest.raises(FormulaError, match="both a number and a parameter"):
        read("x = 2020", names=names)
    assert read("`2020` = 02020", names=names) == [({"2020": 1}, 2020)]


def test_backticks_that_are_part_of_a_name_count():
    assert read("`cut1` = 2*cut1", names=["`cut1`", "cut1"]) == [({"`cut1`": 1, "cut1": -2}, 0)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grösse = 0", "Did you mean 'größe'"),
        ("x*x1 = 0", "not linear"),
        ("1/x = 2", "not linear"),
        ("x/0", "divides by zero"),
        ("2x = 1", r"Write 2\*x"),
        ("x >= 1", "only equalities"),
        ("x =", "missing"),
        ("", "missing"),
        ("(x", "missing"),
        ("x)", "not expected"),
        ("x = x", "no parameter"),
        ("1 = 2", "no parameter"),
        ("x = 1e999", "too large"),
        ("(" * 500 + "x" + ")" * 500, "deep"),
        ("x+" * 60_000 + "x", "at most"),
        ("__import__('os')", "not a parameter"),
        (3, "Expected text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(text, message):
    with pytest.raises(FormulaError, match=message):
        read(text)


def test_an_expression_keeps_its_constant_and_is_no_equality():
    weights, constant = parse_linear("3 - x1", ["x", "x1"])
    assert (list(weights), constant) == ([0, -1], 3)
    with pytest.raises(FormulaError, match="is an equality"):
        parse_linear("x = 1", ["x"])


POINT = np.random.default_rng(1).normal(size=len(NAMES))
# Pairs of an expression and its value at POINT.
EXPRESSIONS = st.recursive(
    st.sampled_from(list(zip(NAMES, POINT, strict=True))),
    lambda inner: (
        st.builds(lambda a, b: (f"{a[0]} + {b[0]}", a[1] + b[1]), inner, inner)
        | st.builds(lambda a, b: (f"{a[0]}-({b[0]})", a[1] - b[1]), inner, inner)
        | st.builds(lambda a, n: (f"{n}*({a[0]})", n * a[1]), inner, st.integers(-9, 9))
        | st.builds(lambda a, n: (f"({a[0]} + {n})/4", (a[1] + n) / 4), inner, st.floats(0, 9))
    ),
    max_leaves=8,
)


@settings(max_examples=100)
@given(EXPRESSIONS)
def test_an_expression_has_its_arithmetic_value(pair):
    weights, constant = parse_linear(f"{pair[0]} + extra", [*NAMES, "extra"])
    assert weights[:-1] @ POINT + constant == pytest.approx(pair[1], abs=1e-9)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*NAMES, *"+-*/()[]=` .e0129"]) | st.text(max_size=2), max_size=9))
def test_any_text_is_read_or_refused(pieces):
    try:
        matrix, target = parse_equalities(["".join(pieces)], NAMES)
    except FormulaError:
        return
    assert np.isfinite(matrix).all() and np.isfinite(target).all() and matrix.any(axis=1).all()
