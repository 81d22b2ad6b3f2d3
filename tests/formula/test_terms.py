import pytest

from mixedord import FormulaError
from mixedord.formula.terms import parse_formula
from mixedord.formula.tokens import quote_name, quote_text


def terms(right):
    side = parse_formula(f"y ~ {right}").right
    return " ".join(":".join(node.written for node in term) for term in side.terms)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("a*b + x", "a b a:b x"),
        ("a*b*c", "a b a:b c a:c b:c a:b:c"),
        ("a/b/c", "a a:b a:b:c"),
        ("(a + b)/c", "a b a:b:c"),
        ("(a + b + c)^2", "a b c a:b a:c b:c"),
        ("(a + b + c)**2 - c:a", "a b c a:b b:c"),
        ("(a + b):c", "a:c b:c"),
        ("a:b + b:a + a:a", "a:b a"),
        ("I(x^2) + I( x ** 2 )", "I(x^2)"),
        ("class + Sepal.Length + âge + `a b`", "class Sepal.Length âge `a b`"),
        ("1", ""),
    ],
)
def test_expansion(right, expected):
    assert terms(right) == expected


@pytest.mark.parametrize(
    ("right", "intercept"),
    [("x", True), ("0 + x", False), ("x - 1", False), ("-1 + x", False), ("0 + x + 1", True)],
)
def test_intercept(right, intercept):
    assert parse_formula(f"y ~ {right}").right.intercept is intercept


def test_bars():
    bars = parse_formula("y ~ x + (1 + x | a/b) + (0 + z || c:d) + (x | _all)").right.bars
    assert [(bar.keys, bar.effects.intercept, bar.independent) for bar in bars] == [
        (("a",), True, False),
        (("a", "b"), True, False),
        (("c", "d"), False, True),
        ((), True, False),
    ]


@pytest.mark.parametrize("text", ["plain", "a b", "it`s", "back\\'slash", "_all", "True", "1st"])
def test_quoting_round_trips(text):
    formula = parse_formula(f"{quote_name(text)} ~ I(a == {quote_text(text)})")
    assert formula.outcome.names() == [text]
    assert formula.right.terms[0][0].args[0].args[1].value == text


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y x", "needs an outcome"),
        ("~ x", "needs an outcome"),
        ("y ~", "Expected a term"),
        ("y ~ x z", "Expected an operator"),
        ("y ~ x + 1 | g", "needs parentheses"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ 2*x", "inside I"),
        ("y ~ x:(1 | g)", "only be added"),
        ("y ~ (0 | g)", "no effects"),
        ("y ~ (1 | log(g))", "must be a column"),
        ("y ~ `x", "never closed"),
        ("y ~ I(1 < x < 2)", "chained"),
        ("y ~ __import__('os').system('true')", "no meaning"),
        ("y ~ " + "(" * 50 + "x" + ")" * 50, "nested too deeply"),
        ("y ~ I(" + "-" * 500 + "x)", "nested too deeply"),
        ("y ~ I(" + "+".join(["x"] * 500) + ")", "more than 100"),
        ("y ~ x" + " " * 100_000, "limit is 100,000"),
        ("y ~ (" + "+".join(f"x{i}" for i in range(200)) + ")^9", "too many terms"),
        (None, "must be a string"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(formula, message):
    with pytest.raises(FormulaError, match=message):
        parse_formula(formula)


def test_an_error_points_at_its_place():
    with pytest.raises(FormulaError) as error:
        parse_formula("y ~ x + * z")
    _, text, caret = str(error.value).splitlines()
    assert text[caret.index("^")] == "*"
