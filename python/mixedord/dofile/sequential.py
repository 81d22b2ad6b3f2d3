"""A `replace` that reads earlier rows of its own variable, as in x[_n-1] or L.x.

Stata works down the rows, so those rows already have their new values. The parts of the command
that read them are computed a row at a time, and all other parts for whole columns.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from mixedord.data.frames import column
from mixedord.design.info import Shift
from mixedord.dofile.expressions import Expressions
from mixedord.dofile.state import State
from mixedord.dofile.storage import FLOAT_LIMIT, MAX_TEXT, promoted
from mixedord.formula.tokens import Token
from mixedord.stata_syntax.conditions import (
    COMPARISONS,
    MISSING,
    MISSING_STEP,
    Value,
    comparable_numbers,
    modulus,
    rounded,
)
from mixedord.stata_syntax.varlists import read_single

# The value in a row: text, or a number with Stata's own codes for the missing values.
InRow = Callable[[int], Any]


def _numeric(function: Callable[..., float], keeps_kind: bool = False) -> Callable[..., float]:
    """The function, but missing where an argument is, or where it has no finite value."""

    def guarded(*numbers: float) -> float:
        if max(numbers) >= MISSING:
            return max(numbers[0], MISSING) if keeps_kind else MISSING
        try:
            value = float(function(*numbers))
        except (ArithmeticError, ValueError):
            return MISSING
        return value if abs(value) < MISSING else MISSING

    return guarded


def _is_missing(*values: float | str) -> bool:
    return any(x == "" if isinstance(x, str) else x >= MISSING for x in values)


# By name and number of arguments, which is None where several counts are allowed.
_OF_NUMBERS: dict[tuple[str, int | None], Any] = {
    ("+", 1): _numeric(operator.pos),
    ("-", 1): _numeric(operator.neg),
    ("!", 1): operator.not_,
    ("~", 1): operator.not_,
    ("+", 2): _numeric(operator.add),
    ("-", 2): _numeric(operator.sub),
    ("*", 2): _numeric(operator.mul),
    ("/", 2): _numeric(operator.truediv),
    ("^", 2): _numeric(math.pow),
    ("&", 2): lambda a, b: bool(a and b),
    ("|", 2): lambda a, b: bool(a or b),
    ("abs", 1): _numeric(abs),
    ("exp", 1): _numeric(math.exp),
    ("ln", 1): _numeric(math.log),
    ("log", 1): _numeric(math.log),
    ("sqrt", 1): _numeric(math.sqrt),
    ("floor", 1): _numeric(math.floor, keeps_kind=True),
    ("ceil", 1): _numeric(math.ceil, keeps_kind=True),
    ("int", 1): _numeric(math.trunc, keeps_kind=True),
    ("round", 1): _numeric(rounded, keeps_kind=True),
    ("round", 2): _numeric(lambda x, unit: rounded(x, unit) if unit else x, keeps_kind=True),
    ("mod", 2): _numeric(modulus),
    ("min", None): lambda *numbers: min(*numbers, MISSING),
    ("max", None): lambda *numbers: max((x for x in numbers if x < MISSING), default=MISSING),
    ("inrange", 3): lambda x, a, b: x < MISSING and (a >= MISSING or a <= x) and x <= b,
}
_OF_EITHER: dict[tuple[str, int | None], Any] = {
    **{(symbol, 2): function for symbol, function in COMPARISONS.items()},
    ("cond", 3): lambda test, a, b: a if test else b,
    ("inlist", None): lambda x, *others: x in others,
    ("missing", None): _is_missing,
    ("mi", None): _is_missing,
}


class Replacement(Expressions):
    """The expressions of a `replace` of the variable `target`."""

    def __init__(self, state: State, by: Sequence[str], target: str) -> None:
        super().__init__(state, by)
        self.target = target
        self.looks_back = False
        self.current: list[Any] = []  # the target's values, which change as the rows are worked
        self.wanted: list[tuple[pl.Expr, list[Any]]] = []  # columns, and the lists to fill

    def cells(self, expr: pl.Expr) -> list[Any]:
        """A list that will have the expression's values, once the whole command has been read."""
        self.wanted.append((expr, []))
        return self.wanted[-1][1]

    def in_row(self, value: Value) -> InRow:
        return value.in_row or self.cells(_as_stored(value)).__getitem__

    def looking_back(self, value: Value, position: pl.Expr) -> Value:
        """`value` is the target's in the row at `position`, if there is such a row."""
        self.looks_back = True
        positions = self.cells(position)
        absent = "" if value.is_text else MISSING

        def in_row(row: int) -> Any:
            return absent if positions[row] is None else self.current[positions[row]]

        return value._replace(in_row=in_row)

    def at_rows(self, value: Value, position: pl.Expr) -> Value:
        found = super().at_rows(value, position)
        return self.looking_back(found, position) if value.column == self.target else found

    def position(self, subscript: Value, token: Token) -> pl.Expr:
        if subscript.in_row:
            raise self.refusal("A subscript", token)
        return super().position(subscript, token)

    def column_value(self, token: Token) -> Value:
        value = super().column_value(token)
        atom = read_single(self.place(token), self.data, "a variable in an expression")
        if atom.name != self.target:
            return value
        if atom != replace(atom, differences=0, seasons=()):
            raise self.reader.error("Write this difference with L., as in x - L.x.", token)
        if atom.lag <= 0:
            return value
        shift = Shift(self.hidden("earlier row"), self.data.add("row", self.row), atom.lag)
        self.builder.shifts[shift.name] = shift
        return self.looking_back(value, column(shift.name))

    def result(self, expr: pl.Expr, token: Token, *parts: Value, uses: int = 1) -> Value:
        value = super().result(expr, token, *parts, uses=uses)
        if not any(part.in_row for part in parts):
            return value
        name = token.text
        texts = [part.is_text for part in (parts[1:] if name == "cond" else parts)]
        offered = _OF_NUMBERS | _OF_EITHER
        if any(texts):
            offered = _OF_EITHER | {("+", 2): operator.add} if all(texts) else {}
        function = offered.get((name, len(parts))) or offered.get((name, None))
        if function is None:
            raise self.refusal(f"This {name}", token)
        readers = [self.in_row(part) for part in parts]
        return value._replace(in_row=lambda row: function(*[read(row) for read in readers]))

    def running_sum(self, term: Value, token: Token) -> Value:
        if self.test is not None and self.test.in_row:
            raise self.refusal("The if of a sum()", token)
        return super().running_sum(term, token)

    def refusal(self, what: str, token: Token) -> Exception:
        return self.reader.error(
            f"{what} cannot use rows of {self.target!r} that this command replaces. For their old "
            "values, generate a copy first.",
            token,
        )

    def down_the_rows(self, before: Value, value: Value) -> tuple[pl.Series, pl.Series]:
        """The target's new values, and their kinds of missing."""
        new_value = self.in_row(value)
        holds = self.in_row(self.test or Value(pl.lit(1.0)))
        rows = self.cells(self.in_range)
        self.wanted.append((_as_stored(before), self.current))
        columns = self.evaluate(*(expr for expr, _ in self.wanted))
        for (_, cells), values in zip(self.wanted, columns, strict=True):
            cells += values.to_list()

        old = self.state.memory.frame[self.target]
        current = self.current
        is_whole = not (value.is_text or old.dtype.is_float())
        is_float = old.dtype == pl.Float32
        for row, is_chosen in enumerate(rows):
            if not (is_chosen and holds(row)):
                continue
            new = new_value(row)
            if is_whole and new % 1:  # the first fraction decides how the rest are rounded
                is_whole = False
                is_float = promoted(old, _split([*current[:row], new])[0]).dtype == pl.Float32
            current[row] = float(np.float32(new)) if is_float and abs(new) < FLOAT_LIMIT else new
            if value.is_text and len(new) > MAX_TEXT:  # the caller refuses it
                break
        if value.is_text:
            return pl.Series(current, dtype=pl.String), pl.zeros(len(old), pl.UInt8, eager=True)
        return _split(current)


def _as_stored(value: Value) -> pl.Expr:
    return value.expr if value.is_text else comparable_numbers(value.expr, value.kinds)


def _split(stored: list[float]) -> tuple[pl.Series, pl.Series]:
    """Stata's doubles as numbers with nulls, and the kinds of missing."""
    numbers = np.array(stored, dtype=float)
    kinds = (np.maximum(numbers, MISSING) - MISSING) / MISSING_STEP
    values = pl.Series(np.where(numbers < MISSING, numbers, np.nan), nan_to_null=True)
    return values, pl.Series(kinds.astype(np.uint8))
