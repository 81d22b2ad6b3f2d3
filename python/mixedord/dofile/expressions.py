"""Expressions over the data in memory: those of `if`, with subscripts, scalars and text."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from math import pi
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from mixedord.data.elementwise import elementwise
from mixedord.data.frames import column
from mixedord.design.shifts import join_shifts
from mixedord.dofile.clauses import Clauses
from mixedord.dofile.formats import FORMAT
from mixedord.dofile.state import StataError, State
from mixedord.errors import DataError
from mixedord.formula.tokens import MAX_LENGTH, NUMBER, Reader, Token
from mixedord.stata_syntax.conditions import WORDS, ExpressionParser, Value, in_range
from mixedord.stata_syntax.spans import Span

Scalar = float | str | None

# Any character is a token, since a command may follow the expression.
_WORDS = re.compile(
    rf"""(?P<compound>`".*?"')|(?P<format>{FORMAT})|{WORDS.pattern}|(?P<other>.)""", re.VERBOSE
)
# Functions of numbers: how many they take, and the value.
_NUMERIC: dict[str, tuple[int, Callable[..., Any]]] = {
    "normal": (1, special.ndtr),
    "invnormal": (1, special.ndtri),
    "logit": (1, special.logit),
    "invlogit": (1, special.expit),
    "normalden": (1, lambda z: np.exp(-z * z / 2) / np.sqrt(2 * pi)),
    "chi2tail": (2, lambda df, x: special.chdtrc(df, np.maximum(x, 0))),
    "Ftail": (3, lambda df, df_r, f: special.fdtrc(df, df_r, np.maximum(f, 0))),
    "ttail": (2, lambda df, t: special.stdtr(df, -t)),
    "invttail": (2, lambda df, p: -special.stdtrit(df, p)),
}
# Functions of one text. Stata's change the case of ASCII letters only, and count bytes.
_SMALL = [chr(code) for code in range(ord("a"), ord("z") + 1)]
_CAPITAL = [letter.upper() for letter in _SMALL]
_TEXT_TO_TEXT: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "lower": lambda text: text.str.replace_many(_CAPITAL, _SMALL),
    "upper": lambda text: text.str.replace_many(_SMALL, _CAPITAL),
    "trim": lambda text: text.str.strip_chars(" "),
}
_SYNONYMS = {"strlower": "lower", "strupper": "upper", "strtrim": "trim", "length": "strlen"}


def system_value(state: State, name: str) -> Scalar:
    """The value of c(name), or None if it is not known here."""
    values: dict[str, Scalar] = {
        "N": state.memory.frame.height,
        "k": state.memory.frame.width,
        "pi": pi,
        "pwd": str(state.folder),
        "current_date": f"{datetime.now():%d %b %Y}",
        "current_time": f"{datetime.now():%H:%M:%S}",
    }
    return values.get(name)


def scalar(state: State, span: Span) -> Scalar:
    """An expression's one value. A variable stands for its first row."""
    expressions = Expressions(state, single=True)
    return expressions.first(expressions.read(span))


def selected_rows(state: State, clauses: Clauses, by: Sequence[str] = ()) -> pl.Series:
    """Where a command's if and in hold."""
    expressions = Expressions(state, by)
    return expressions.evaluate(expressions.select(clauses))[0]


class Expressions(ExpressionParser):
    """The expressions of one command. With `single`, they give one value and not a column."""

    def __init__(self, state: State, by: Sequence[str] = (), single: bool = False) -> None:
        super().__init__(Span("", 0, 0), state.dataset(), by)
        self.state = state
        self.single = single
        self.uses_order = False
        self.in_range = pl.lit(True)  # the rows of the in clause
        self.test: Value | None = None  # that of the if clause
        self.selected = pl.lit(True)  # where both hold
        self.steps: list[pl.Expr] = []  # columns to compute first, each from those before
        self.row = pl.int_range(pl.len())
        self.number_in_group = self.row + 1
        self.group_size = pl.lit(state.memory.frame.height, pl.Int64)
        self.group: pl.Expr | None = None
        if by:
            self.group = column(self.data.add("by", pl.lit(state.memory.groups(by))))
            self.number_in_group = column(self.data.add("_n", (self.row + 1).over(self.group)))
            self.group_size = column(self.data.add("_N", pl.len().over(self.group)))

    def hidden(self, name: str) -> str:
        while name in self.data.types:
            name += "'"
        self.data.types[name] = pl.Float64()
        return name

    def step(self, expr: pl.Expr) -> pl.Expr:
        name = self.hidden(f"step {len(self.steps)}")
        self.steps.append(expr.alias(name))
        return column(name)

    def start(self, span: Span) -> Reader:
        self.span = span
        self.reader = Reader(span.text, _WORDS)
        return self.reader

    def read(self, span: Span) -> Value:
        first = self.start(span).peek()
        value = self.expression(0)
        self.expect_end()
        self.require_values(value, first)
        return value

    def read_number(self, span: Span) -> Value:
        value = self.read(span)
        self.number(value, self.reader.tokens[0])
        return value

    def select(self, clauses: Clauses) -> pl.Expr:
        """Read if and in, before the command's other expressions."""
        if clauses.rows is not None:
            if self.by:
                raise clauses.rows.error("in cannot be combined with by.")
            self.uses_order = True
            self.selected = self.in_range = in_range(clauses.rows, self.data)
        if clauses.test is not None:
            self.test = self.read_number(clauses.test)
            self.selected = self.step(self.in_range & self.test.expr.ne_missing(0.0))
        return self.selected

    def evaluate(self, *exprs: pl.Expr) -> list[pl.Series]:
        """Each with a value for every row."""
        return self.computed(self.with_shifts(), exprs)

    def first(self, value: Value) -> Scalar:
        frame = self.with_shifts()
        if not frame.height:  # a row of missing values stands in
            frame = frame.with_columns(pl.lit(None).alias(self.hidden("row"))).clear(1)
        elif not self.uses_order:
            frame = frame.head(1)
        result: Scalar = self.computed(frame, [value.expr])[0][0]
        if isinstance(result, str) and len(result) > MAX_LENGTH:
            raise self.span.error(f"This text is longer than {MAX_LENGTH:,} characters.")
        return "" if value.is_text and result is None else result

    def computed(self, frame: pl.DataFrame, exprs: Sequence[pl.Expr]) -> list[pl.Series]:
        query = frame.lazy()
        for step in self.steps:
            query = query.with_columns(step)
        named = {self.hidden(f"value {position}"): expr for position, expr in enumerate(exprs)}
        return query.with_columns(**named).select(*named).collect().get_columns()

    def with_shifts(self) -> pl.DataFrame:
        """The data with their lags and leads."""
        memory = self.state.memory
        frame = self.data.frame
        assert isinstance(frame, pl.DataFrame)
        shifts = list(self.builder.shifts.values())
        if not shifts:
            return frame
        if memory.time is None:
            # Stata might have the setting from the file, so capture must not pass over this.
            raise DataError("Time-series operators need tsset or xtset, with a time.")
        if not memory.is_sorted([name for name in (memory.panel, memory.time) if name]):
            raise StataError("The data are no longer sorted by panel and time. Type xtset.", 5)
        return join_shifts(frame, shifts, memory.panel, memory.time)

    def depend_on_order(self, token: Token) -> None:
        self.data.require_order(self.place(token))
        self.uses_order = True

    def combine(self, left: Value, token: Token, right: Value) -> Value:
        if token.text == "+" and left.is_text and right.is_text:
            return self.text_result(left.expr + right.expr, token, left, right)
        return super().combine(left, token, right)

    def operand(self) -> Value:
        reader = self.reader
        token = reader.peek()
        if token.kind in ("other", "format"):
            raise reader.unexpected("a variable, a number or a function")
        if token.kind == "compound":
            if '`"' in token.text[2:]:
                raise reader.error("Compound quotes cannot be nested in an expression.")
            return self.constant(reader.take().text[2:-2], token)
        if token.text == "_N":
            return self.result(self.group_size, reader.take())
        if token.text == "_n":
            self.depend_on_order(token)
            return self.result(self.number_in_group, reader.take())
        if token.text == "_rc":
            self.state.require_known("_rc")
            return self.constant(self.state.return_code, reader.take())
        return super().operand()

    def variable(self, token: Token) -> Value:
        name = token.text
        # As in Stata, a variable comes before a scalar or a matrix, even as an abbreviation.
        is_variable = name in self.data.names or (self.data.abbreviate and self.data.starting(name))
        if not is_variable:
            self.state.require_known(f"matrix {name}")
            self.state.require_known(f"scalar {name}")
            if name in self.state.scalars:
                return self.constant(self.state.scalars[name], token)
        if name in self.state.matrices and self.reader.peek().text == "[" and not is_variable:
            return self.element(token)
        value = self.column_value(token)
        if self.reader.accept("["):
            return self.subscripted(value, token)
        if self.single:
            self.data.require_order(self.place(token))
        return value

    def column_value(self, token: Token) -> Value:
        return super().variable(token)

    def element(self, token: Token) -> Value:
        matrix = self.state.matrices[token.text]
        if not isinstance(matrix, np.ndarray):
            raise self.reader.error("Stata's e(b) has other columns. Use _b[name].", token)
        self.reader.expect("[")
        indices = [self.expression(0)]
        self.reader.expect(",")
        indices.append(self.expression(0))
        self.reader.expect("]")
        numbers = [self.number(index, token) for index in indices]
        return self.result(elementwise(partial(_element, matrix), *numbers), token, *indices)

    def subscripted(self, value: Value, token: Token) -> Value:
        if "." in token.text and token.text not in self.data.names:
            raise self.reader.error("A subscript cannot follow a time-series operator.", token)
        self.depend_on_order(token)
        index = self.expression(0)
        self.reader.expect("]")
        return self.at_rows(value, self.position(index, token))

    def position(self, subscript: Value, token: Token) -> pl.Expr:
        """The row that a subscript names, or null if that is outside the group."""
        index = self.step(self.number(subscript, token).floor())
        offset = index - self.number_in_group + self.row
        return self.step(pl.when(index.is_between(1, self.group_size)).then(offset).cast(pl.Int64))

    def at_rows(self, value: Value, position: pl.Expr) -> Value:
        expr = self.step(value.expr).gather(position)
        kinds = None if value.kinds is None else value.kinds.gather(position)
        return value._replace(expr=expr.fill_null("") if value.is_text else expr, kinds=kinds)

    def call(self, token: Token) -> Value:
        name = _SYNONYMS.get(token.text, token.text)
        if name in ("c", "scalar"):
            return self.constant(self.named(name), token)
        if name == "sum":
            (term,) = self.arguments(token, 1, 1)
            return self.running_sum(term, token)
        if name in _NUMERIC:
            count, function = _NUMERIC[name]
            args = self.arguments(token, count, count)
            numbers = [self.number(arg, token) for arg in args]
            return self.result(elementwise(function, *numbers), token, *args)
        if name not in (*_TEXT_TO_TEXT, "strlen", "real"):
            return super().call(token)
        (text,) = self.arguments(token, 1, 1)
        self.require_values(text, token)
        if not text.is_text:
            raise self.reader.error(f"{token.text}() takes text, not a number.", token)
        if name == "strlen":
            return self.result(text.expr.str.len_bytes(), token, text)
        if name == "real":
            return self.result(text.expr.str.extract(rf"^ *([-+]?{NUMBER}) *$"), token, text)
        return self.text_result(_TEXT_TO_TEXT[name](text.expr), token, text)

    def running_sum(self, term: Value, token: Token) -> Value:
        self.depend_on_order(token)
        counted = pl.when(self.selected).then(self.number(term, token)).fill_null(0.0)
        total = self.step(counted).cum_sum()
        return self.result(self.step(total.over(self.group) if self.by else total), token, term)

    def named(self, function: str) -> Scalar:
        """The value of c(name) or scalar(name)."""
        token = self.reader.take()
        self.reader.expect(")")
        if function == "scalar":
            self.state.require_known(f"scalar {token.text}")
            if token.text in self.state.scalars:
                return self.state.scalars[token.text]
        elif (value := system_value(self.state, token.text)) is not None:
            return value
        raise self.reader.error(f"{function}({token.text}) is not known here.", token)


def _element(matrix: Any, row: Any, position: Any) -> Any:
    """An element that is outside the matrix is missing."""
    padded = np.pad(matrix, 1, constant_values=np.nan)
    rows = np.nan_to_num(row).clip(0, len(padded) - 1).astype(int)
    return padded[rows, np.nan_to_num(position).clip(0, padded.shape[1] - 1).astype(int)]
