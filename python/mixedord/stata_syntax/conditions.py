"""Stata's expressions, for `if` and weights, as polars. Missing is larger than any number."""

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import inf, nan, pi
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mixedord.data.elementwise import elementwise
from mixedord.data.frames import as_frame, column, is_text
from mixedord.design.expressions import to_polars
from mixedord.design.factors import not_numeric
from mixedord.design.shifts import join_shifts
from mixedord.design.variables import MAX_OPERATIONS, ExpressionBuilder, check_label
from mixedord.errors import suggestion
from mixedord.formula.nodes import MAX_DEPTH, read_expression
from mixedord.formula.tokens import NAME, NUMBER, Reader, Token
from mixedord.stata_syntax.dataset import Dataset, Stored
from mixedord.stata_syntax.spans import Span
from mixedord.stata_syntax.varlists import read_single

WORDS = re.compile(
    rf"""(?P<space>\s+)|(?P<number>{NUMBER})|(?P<missing>\.[a-z]?(?!\w))
    |(?P<stored>[er]\(\s*\w+\s*\)|(?:\[[^\[\]]*\]\s*)?_(?:b|se|coef)\[(?:[^\[\]]|\[[^\[\]]*\])*\])
    |(?P<name>{NAME})
    |(?P<text>"[^"]*"(?::\w+)?)|(?P<symbol>[<>=!~]=|[-+*/^&|~!<>(),=])""",
    re.VERBOSE,
)
# As Stata stores them: . is 2^1023, and .a to .z follow in steps of a 4096th of that.
MISSING = 2.0**1023
MISSING_STEP = MISSING / 4096


def rounded(x: Any, unit: Any = 1.0) -> Any:
    return np.where(unit == 0, x, np.floor(x / unit + 0.5) * unit)


def modulus(x: Any, y: Any) -> Any:
    return np.where(y > 0, x - y * np.floor(x / y), nan)


def comparable_numbers(values: pl.Expr, kinds: pl.Expr | None) -> pl.Expr:
    """Numbers with the missing values above them, in the order . .a ... .z."""
    if kinds is None:
        return values.fill_null(MISSING)
    return values.fill_null(MISSING + MISSING_STEP * kinds.fill_null(0).cast(pl.Float64))


COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "~=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_OPERATIONS: dict[str, Callable[..., pl.Expr]] = {
    "&": lambda a, b: a.ne_missing(0.0) & b.ne_missing(0.0),
    "|": lambda a, b: a.ne_missing(0.0) | b.ne_missing(0.0),
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    # polars multiplies by a constant's reciprocal, which makes 49 / 49 less than 1.
    "/": partial(elementwise, np.divide),
    "^": operator.pow,
}
_BINDING = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(COMPARISONS, 3),
    "+": 4,
    "-": 4,
    "*": 5,
    "/": 5,
    "^": 7,
}
_SIGN = 6
_NOT = 8
_MAX_ARGUMENTS = 250  # as for Stata's inlist()
_DAYS_1960_TO_1970 = 3653


def _date(days: pl.Expr) -> pl.Expr:
    return (days.floor() - _DAYS_1960_TO_1970).cast(pl.Int32, strict=False).cast(pl.Date)


# Functions of numbers: the fewest and most arguments, and the value.
_FUNCTIONS: dict[str, tuple[int, int, Callable[..., pl.Expr]]] = {
    **{f: (1, 1, getattr(pl.Expr, f)) for f in ("abs", "exp", "sqrt", "floor", "ceil")},
    "log10": (1, 1, partial(elementwise, np.log10)),  # exact at powers of ten
    **dict.fromkeys(("ln", "log"), (1, 1, pl.Expr.log)),
    **dict.fromkeys(("int", "trunc"), (1, 1, lambda x: x.sign() * x.abs().floor())),
    "sign": (1, 1, pl.Expr.sign),
    "float": (1, 1, lambda x: x.cast(pl.Float32)),
    "round": (1, 2, partial(elementwise, rounded)),
    "mod": (2, 2, partial(elementwise, modulus)),
    "min": (1, _MAX_ARGUMENTS, pl.min_horizontal),
    "max": (1, _MAX_ARGUMENTS, pl.max_horizontal),
    **{f: (1, 1, lambda x, f=f: getattr(_date(x).dt, f)()) for f in ("year", "month", "day")},
}
_KEEPING_KINDS = ("floor", "ceil", "int", "trunc", "round")  # floor(.a) is .a
# Functions that also take text: the fewest and most arguments.
_TESTS = {
    "cond": (3, 4),
    "missing": (1, _MAX_ARGUMENTS),
    "mi": (1, _MAX_ARGUMENTS),
    "inlist": (2, _MAX_ARGUMENTS),
    "inrange": (3, 3),
}


class Value(NamedTuple):
    expr: pl.Expr  # Float64 with null for missing, or String with ""
    is_text: bool = False
    column: str | None = None  # where the value is just that
    literal: float | str | None = None
    size: int = 1
    depth: int = 1
    kinds: pl.Expr | None = None  # 1 to 26 where it is .a to .z, if it can be
    in_row: Callable[[int], Any] | None = None  # where it must be computed a row at a time


def add_number(data: Dataset, span: Span) -> str:
    """The column that holds an expression: a new one, unless it is just a variable."""
    parser = ExpressionParser(span, data)
    value = parser.whole()
    return value.column or parser.store(span.text, value.expr)


def add_condition(
    data: Dataset, test: Span | None, rows: Span | None = None, by: Sequence[str] = ()
) -> str:
    """A new column that is 1 where `if test` and `in rows` hold."""
    name = []
    holds = pl.lit(True)
    parser = ExpressionParser(test or rows or Span("", 0, 0), data, by)
    if test is not None:
        name.append(f"if {test.text}")
        holds = parser.whole().expr.ne_missing(0.0)
    if rows is not None:
        name.append(f"in {rows.text}")
        holds &= in_range(rows, data)
    # A constant is spread over the rows by with_columns.
    return parser.store(" ".join(name), holds.cast(pl.Int8))


def in_range(span: Span, data: Dataset) -> pl.Expr:
    data.require_order(span)
    count = as_frame(data.frame, []).height
    ends = []
    for part in span.split("/"):
        row = {"f": 1, "l": count}.get(part.text.lower()) or part.integer()
        ends.append(row + count + 1 if row < 0 else row)
    if len(ends) > 2 or not 1 <= ends[0] <= ends[-1] <= count:
        raise span.error(f"Expected a rising range of rows from 1 to {count:,}, such as 1/10.")
    return pl.int_range(1, pl.len() + 1).is_between(ends[0], ends[-1])


class ExpressionParser:
    def __init__(self, span: Span, data: Dataset, by: Sequence[str] = ()) -> None:
        self.span = span
        self.data = data
        self.by = by  # the groups within which _n and _N count
        self.builder = ExpressionBuilder(data.frame, data.types)

    def whole(self) -> Value:
        self.reader = Reader(self.span.text, WORDS)
        first = self.reader.peek()
        value = self.expression(0)
        self.expect_end()
        self.number(value, first)
        return value

    def expect_end(self) -> None:
        if self.reader.peek().text == "=":
            raise self.reader.error("Write == to compare.")
        if self.reader.peek().kind != "end":
            raise self.reader.unexpected("an operator")

    def store(self, name: str, value: pl.Expr) -> str:
        data = self.data
        shifts = list(self.builder.shifts.values())
        if shifts:
            if data.time is None:
                remedy = data.remedy("time=, and for panels panel=", "tsset or xtset, with a time")
                raise self.span.error(f"Time-series operators need {remedy}.")
            data.frame = join_shifts(data.frame, shifts, data.panel, data.time)  # type: ignore[type-var]
        name = data.add(name, value)
        data.frame = data.frame.drop(shift.name for shift in shifts)
        return name

    def place(self, token: Token) -> Span:
        return self.span[token.start : token.start + len(token.text)]

    def result(self, expr: pl.Expr, token: Token, *parts: Value, uses: int = 1) -> Value:
        """A numeric result, where anything that is not finite is missing."""
        size = 1 + uses * sum(part.size for part in parts)
        depth = 1 + max((part.depth for part in parts), default=0)
        if size > MAX_OPERATIONS or depth > MAX_DEPTH:
            raise self.reader.error(
                f"This expression chains more than {MAX_DEPTH} operations, or has more than "
                f"{MAX_OPERATIONS:,} in all. Compute it as a column.",
                token,
            )
        return Value(expr.cast(pl.Float64).replace([nan, inf, -inf], None), size=size, depth=depth)

    def number(self, value: Value, token: Token) -> pl.Expr:
        if value.is_text:
            self.require_values(value, token)
            raise self.reader.error("Text is used here as if it were a number.", token)
        return value.expr

    def expression(self, floor: int) -> Value:
        reader = self.reader
        token = reader.peek()
        with reader.nested():
            if sign := reader.accept("-", "+", "!", "~"):
                inner = self.expression(_SIGN if sign in "-+" else _NOT)
                expr = self.number(inner, token)
                if sign == "-":
                    expr = -expr
                elif sign != "+":
                    expr = expr.eq_missing(0.0)
                left = self.result(expr, token, inner)
            else:
                left = self.operand()
            while _BINDING.get(reader.peek().text, 0) > floor:
                token = reader.take()
                left = self.combine(left, token, self.expression(_BINDING[token.text]))
        return left

    def combine(self, left: Value, token: Token, right: Value) -> Value:
        if token.text in COMPARISONS:
            expr = self.compare(token.text, left, right, token)
        else:
            expr = _OPERATIONS[token.text](self.number(left, token), self.number(right, token))
        return self.result(expr, token, left, right)

    def compare(self, symbol: str, left: Value, right: Value, token: Token) -> pl.Expr:
        left, right = self.comparable(left, right, token), self.comparable(right, left, token)
        if left.is_text != right.is_text:
            self.number(left if left.is_text else right, token)
        a, b = (v.expr if v.is_text else comparable_numbers(v.expr, v.kinds) for v in (left, right))
        if symbol[0] in "<>":
            for name in filter(None, (left.column, right.column)):
                self.data.require_codes(name, self.place(token), "Compare labels with == or !=")
        holds: pl.Expr = COMPARISONS[symbol](a, b)
        return holds

    def comparable(self, value: Value, other: Value, token: Token) -> Value:
        """A label as its code, where it is compared with a variable that has value labels."""
        if value.is_text and value.column and other.literal == inf:  # an Enum against missing
            return Value(pl.when(value.expr != "").then(0.0))
        if other.column and value.literal and isinstance(value.literal, str):
            check_label(other.column, self.data.types[other.column], value.literal)
        labels = self.data.labels.get(other.column or "")
        if not labels or not isinstance(value.literal, str):
            return value
        codes = [code for code, text in labels.items() if text == value.literal]
        if len(codes) != 1:
            hint = suggestion(value.literal, labels.values())
            message = f"{value.literal!r} is not the label of one code of {other.column!r}. {hint}"
            raise self.reader.error(message, token)
        return Value(pl.lit(codes[0], pl.Float64))

    def operand(self) -> Value:
        reader = self.reader
        if reader.accept("("):
            inner = self.expression(0)
            reader.expect(")")
            return inner
        if reader.peek().kind in ("symbol", "end"):
            raise reader.unexpected("a variable, a number or a function")
        token = reader.take()
        if token.kind == "number" or token.text == "_pi":
            number = pi if token.text == "_pi" else self.place(token).number()
            return Value(pl.lit(number, pl.Float64))
        if token.kind == "missing":
            if token.text == ".":
                return Value(pl.lit(None, pl.Float64), literal=inf)
            if self.data.missing_kinds is None:
                raise reader.error("All missing values are read as one. Use missing(x).", token)
            return Value(pl.lit(None, pl.Float64), kinds=pl.lit(missing_kind(token.text), pl.UInt8))
        if token.kind == "text":
            text = token.text.split('"')[1]
            return Value(pl.lit(text), True, literal=text)
        if token.kind == "stored":
            return self.stored(token)
        if token.text in ("_n", "_N"):
            if token.text == "_n":
                self.data.require_order(self.place(token))
            rows = pl.int_range(1, pl.len() + 1) if token.text == "_n" else pl.len()
            return self.result(rows.over(map(column, self.by)) if self.by else rows, token)
        return self.call(token) if reader.accept("(") else self.variable(token)

    def stored(self, token: Token) -> Value:
        if self.data.stored is None:
            raise self.reader.error("Stored results can be read only in a do-file.", token)
        return self.constant(self.data.stored(self.place(token)), token)

    def constant(self, value: Stored, token: Token) -> Value:
        if isinstance(value, str):
            return Value(pl.lit(value), True, literal=value)
        if isinstance(value, pl.Series):  # as a column, so that it can be cut into groups
            return self.result(column(self.data.add(token.text, pl.lit(value))), token)
        return self.result(pl.lit(value, pl.Float64), token)

    def variable(self, token: Token) -> Value:
        atom = read_single(self.place(token), self.data, "a variable in an expression")
        name = atom.name
        dtype = self.data.types[name]
        if atom != replace(atom, lag=0, differences=0, seasons=()):
            expr = self.builder.build(read_expression(Reader(atom.series)))
            if expr.op != "col":
                return self.result(to_polars(expr), token)
            name = expr.text
        own = atom.name if name == atom.name else None
        if is_text(dtype):
            return Value(column(name).cast(pl.String).fill_null(""), True, own)
        if dtype == pl.Date:
            return self.result(column(name).cast(pl.Int32) + _DAYS_1960_TO_1970, token)
        if not (dtype.is_numeric() or dtype in (pl.Boolean, pl.Null)):
            raise not_numeric(self.data.frame, atom.name)
        kinds = None
        if (held := (self.data.missing_kinds or {}).get(atom.name)) is not None:
            beside = replace(atom, name=self.data.add(f"kinds of {atom.name}", pl.lit(held)))
            self.builder.types[beside.name] = pl.UInt8()
            kinds = to_polars(self.builder.build(read_expression(Reader(beside.series))))
        return self.result(column(name), token)._replace(column=own, kinds=kinds)

    def call(self, token: Token) -> Value:
        name = token.text
        reader = self.reader
        if name not in _FUNCTIONS and name not in _TESTS:
            hint = suggestion(name, [*_TESTS, *_FUNCTIONS])
            raise reader.error(f"{name}() is not a function that is known here. {hint}", token)
        args = self.arguments(token, *(_TESTS.get(name) or _FUNCTIONS[name][:2]))
        if name in _FUNCTIONS:
            expr = _FUNCTIONS[name][2](*(self.number(arg, token) for arg in args))
            kinds = args[0].kinds if name in _KEEPING_KINDS else None
            return self.result(expr, token, *args, uses=2)._replace(kinds=kinds)
        x, *rest = args
        if name == "cond":
            return self.chosen(x, rest, token)
        if name == "inlist":
            tests = [self.compare("==", x, other, token) for other in rest]
            repeated = x._replace(size=x.size * len(rest))  # once for each comparison
            return self.result(pl.any_horizontal(tests), token, repeated, *rest)
        if name == "inrange":  # a missing end is open, and a missing value is outside
            above = self.compare(">=", x, rest[0], token) | _is_missing(rest[0])
            inside = above & self.compare("<=", x, rest[1], token) & ~_is_missing(x)
            return self.result(inside, token, *args, uses=3)
        return self.result(pl.any_horizontal(map(_is_missing, args)), token, *args)

    def chosen(self, test: Value, choices: list[Value], token: Token) -> Value:
        """cond(). A missing test counts as true, unless it has a third choice of its own."""
        number = self.number(test, token)
        test = test._replace(size=test.size * (len(choices) - 1))  # for each time it is used

        def pick(exprs: list[Any]) -> pl.Expr:
            picked = pl.when(number.ne_missing(0.0)).then(exprs[0]).otherwise(exprs[1])
            if len(exprs) == 2:
                return picked
            return pl.when(number.is_null()).then(exprs[2]).otherwise(picked)

        if all(each.is_text for each in choices):
            return self.text_result(pick([x.expr for x in choices]), token, test, *choices)
        expr = pick([self.number(each, token) for each in choices])
        kinds = [each.kinds for each in choices]
        value = self.result(expr, token, test, *choices, uses=2)
        return value if all(x is None for x in kinds) else value._replace(kinds=pick(kinds))

    def text_result(self, expr: pl.Expr, token: Token, *parts: Value) -> Value:
        for part in parts:
            self.require_values(part, token)
        return self.result(expr, token, *parts)._replace(expr=expr, is_text=True)

    def require_values(self, value: Value, token: Token) -> None:
        if value.column:
            remedy = f'Compare it with a label, as in {value.column} == "label"'
            self.data.require_codes(value.column, self.place(token), remedy)

    def arguments(self, token: Token, least: int, most: int) -> list[Value]:
        reader = self.reader
        args = [self.expression(0)]
        while reader.accept(","):
            args.append(self.expression(0))
        reader.expect(")")
        if not least <= len(args) <= most:
            counts = least if least == most else f"from {least} to {most}"
            raise reader.error(f"{token.text}() takes {counts} arguments, not {len(args)}.", token)
        return args


def missing_kind(text: str) -> int:
    """0 for ".", and 1 to 26 for ".a" to ".z"."""
    return ord(text[1]) - ord("a") + 1 if text[1:] else 0


def _is_missing(value: Value) -> pl.Expr:
    return value.expr == "" if value.is_text else value.expr.is_null()
