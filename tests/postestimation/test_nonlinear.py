"""Nonlinear combinations and hypotheses, against Python's arithmetic and finite differences."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import mixedord as mo
from mixedord.formula.nonlinear import parse_expression

NAMES = ["a", "b", "log(a)", "[g]var(I(a**2))"]
VALUES = np.array([0.3, -1.7, 2.5, 0.8])
EXPRESSIONS = {
    "a / b - a * b": lambda a, b, c, d: a / b - a * b,
    "-b^2 + 2^-a": lambda a, b, c, d: -(b**2) + 2**-a,
    "a ** b ** 2 / 3 / a": lambda a, b, c, d: a**b**2 / 3 / a,
    "log(a) * ln(a) + log( a )^2 + log(a * 2)": lambda a, b, c, d: (
        c * math.log(a) + c**2 + math.log(2 * a)
    ),
    "sqrt([g]var(I(a**2))) * abs(b)": lambda a, b, c, d: math.sqrt(d) * abs(b),
    "exp (b) + log10(a) + log2(a)": lambda a, b, c, d: math.exp(b) + math.log10(a) + math.log2(a),
    "tanh(b) * atanh(a)": lambda a, b, c, d: math.tanh(b) * math.atanh(a),
    "logit(a) + invlogit(b)": lambda a, b, c, d: special.logit(a) + special.expit(b),
    "normal(b) - - invnormal(a)": lambda a, b, c, d: special.ndtr(b) + special.ndtri(a),
    " + ".join(["a * b"] * 3000): lambda a, b, c, d: 3000 * a * b,
}


@pytest.mark.parametrize("text", EXPRESSIONS, ids=lambda text: text[:20])
def test_values_and_gradients(text):
    wanted = EXPRESSIONS[text]
    expression = parse_expression(text, NAMES)
    assert_allclose(expression.value(np.array([VALUES, VALUES])), [wanted(*VALUES)] * 2)
    slopes = [(wanted(*VALUES + h) - wanted(*VALUES - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert_allclose(expression.gradient(VALUES), slopes, rtol=1e-7, atol=1e-9)


@pytest.fixture(scope="module")
def fit():
    formula = "grade ~ pretest + hours + I(2 * hours) + program + (1 | school)"
    return mo.meologit(formula, mo.datasets.students(500), survey=mo.Survey(psu="school"))


def test_nlcom_agrees_with_other_routes(fit):
    text = "2 * pretest - program[online] + program[standard] + 1"
    assert fit.nlcom(text).equals(fit.lincom(text))
    icc = fit.nlcom(f"[school]var(Intercept) / ([school]var(Intercept) + {math.pi}^2 / 3)")
    assert_allclose(icc["estimate", "std_error"], fit.icc()["estimate", "std_error"])
    test = fit.test("pretest / hours = 3")
    assert (test.kind, test.df_denominator) == ("F", fit.e["df_r"])
    assert test.p_value == pytest.approx(fit.nlcom("pretest / hours - 3")["p_value"].item())
    assert "how the hypothesis is written" in test.note


def test_hypotheses_of_several_kinds_together(fit):
    found = fit.test("program", "(pretest - 1)^1 = hours = 0")
    assert found.statistic == pytest.approx(
        fit.test("program", "pretest - 1 = hours = 0").statistic
    )
    margins = fit.margins(levels="program", outcome="A")
    found = margins.test("m0^1 = m1", "m1 = m2")
    assert found.statistic == pytest.approx(margins.contrast().test().statistic)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pretest / program[standard]", "no finite value"),
        ("log(-pretest)", "no finite value"),
        ("I(2 * hours)^2", "omitted as collinear"),
        ("exq(pretest)", "Did you mean 'exp'"),
        ("exp(pretes)", "Did you mean 'pretest'"),
        ("I(3 * hours)", "not a parameter"),
        ("exp(pretest", "is missing"),
        ("exp(2)", "no parameter"),
        ("pretest" + "^2" * 60, "at most 50 deep"),
        ("exp(" * 60 + "pretest" + ")" * 60, "at most 50 deep"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes(fit, text, message):
    for method in (fit.nlcom, fit.test):
        with pytest.raises(mo.MixedordError, match=message):
            method(text)


def test_dependent_hypotheses_are_refused(fit):
    with pytest.raises(mo.ModelError, match="varies only with the others"):
        fit.test("exp(pretest) = 1", "pretest = 2")
    with pytest.raises(mo.FormulaError, match="is an equality"):
        fit.nlcom("pretest / hours = 1")


@given(st.lists(st.sampled_from([*"+-*/^()= 02", "hours", "exp(", "1e999", "`"]), max_size=9))
def test_any_text_gives_an_answer_or_an_error(fit, parts):
    for method in (fit.nlcom, fit.test):
        try:
            assert method("".join(parts)) is not None
        except mo.MixedordError as error:
            assert str(error)
