"""Linear expressions and equalities over parameter names, for constraints and tests.

    equalities := sum (("=" | "==") sum)*         a lone sum is equal to zero
    sum        := product (("+" | "-") product)*
    product    := signed (("*" | "/") signed)*
    signed     := ("+" | "-")* (name | number | "(" sum ")")

Names hold operators and brackets of their own, as in `[g]cov(Intercept,I(x**2))`, so they are
recognized from the list of known names: the longest one that ends a term wins.
"""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import FormulaError, suggestion
from mixedord.formula.tokens import MAX_LENGTH, NUMBER

MAX_DEPTH = 50

_NUMBER = re.compile(NUMBER)
_END = re.compile(r"\s*(?:[-+*/)=]|\Z)")
_SPACE = re.compile(r"\s*")
_CONSTANT = -1

# Coefficients by parameter position, with the constant under _CONSTANT.
_Sum = dict[int, float]


def parse_equalities(texts: Iterable[str], names: Sequence[str]) -> tuple[Floats, Floats]:
    """`matrix` and `target` such that `texts` say matrix @ parameters = target.

    A chain such as "a = b = 0" gives one row for each "=".
    """
    return sourced_equalities(texts, names)[:2]


def sourced_equalities(
    texts: Iterable[str], names: Sequence[str]
) -> tuple[Floats, Floats, list[str]]:
    """The same, with the text that each row came from."""
    known = _Names(names)
    rows, sources = [], []
    for text in [texts] if isinstance(texts, str) else texts:
        sides = _Parser(text, known).sides()
        if len(sides) == 1:
            sides.append({})
        for left in sides[:-1]:
            rows.append(_dense(_add(dict(left), sides[-1], -1.0), len(names), text))
            sources.append(text)
    table = np.array(rows).reshape(len(rows), len(names) + 1)
    return np.ascontiguousarray(table[:, :-1]), 0.0 - table[:, -1], sources


def parse_linear(text: str, names: Sequence[str]) -> tuple[Floats, float]:
    """`weights` and `constant` such that `text` is weights @ parameters + constant."""
    sides = _Parser(text, _Names(names)).sides()
    if len(sides) > 1:
        raise FormulaError(f"{text!r} is an equality. Give an expression, such as 'x1 - x2'.")
    row = _dense(sides[0], len(names), text)
    return row[:-1], float(row[-1])


def loose(name: str) -> str:
    """A name without the spaces and backticks that people add or leave out."""
    return "".join(name.replace("`", "").split())


def _add(total: _Sum, other: _Sum, factor: float) -> _Sum:
    for position, value in other.items():
        total[position] = total.get(position, 0.0) + factor * value
    return total


def _dense(total: _Sum, count: int, text: str) -> Floats:
    """The coefficients, then the constant."""
    if not all(map(math.isfinite, total.values())):
        raise FormulaError(f"A number in {text!r} is too large.")
    row = np.zeros(count + 1)
    row[list(total)] = list(total.values())
    if not row[:-1].any():
        raise FormulaError(
            f"{text!r} compares or combines no parameter. Name one, as in 'x1 = x2' or 'x1 = 0'."
        )
    return row


class _Names:
    def __init__(self, names: Sequence[str]) -> None:
        self.exact = {name: position for position, name in enumerate(names)}
        self.lengths = sorted({len(name) for name in names if name}, reverse=True)
        self.loose: dict[str, list[int]] = {}
        for name, position in self.exact.items():
            self.loose.setdefault(loose(name), []).append(position)

    def longest(self, text: str, start: int) -> str | None:
        for length in self.lengths:
            name = text[start : start + length]
            if len(name) == length and name in self.exact and _END.match(text, start + length):
                return name
        return None

    def find(self, word: str) -> int | None:
        if word.startswith("`") and word.endswith("`") and word[1:-1] in self.exact:
            return self.exact[word[1:-1]]
        found = self.loose.get(loose(word), [])
        return found[0] if len(found) == 1 else None


class _Parser:
    def __init__(self, text: str, names: _Names) -> None:
        if not isinstance(text, str):
            raise FormulaError(f"Expected text such as 'x1 = x2', not {text!r}.")
        if len(text) > MAX_LENGTH:
            raise FormulaError(f"An expression may have at most {MAX_LENGTH:,} characters.")
        self.text, self.names, self.at = text, names, 0

    def sides(self) -> list[_Sum]:
        sides = [self._sum(0)]
        while self._take("==", "="):
            sides.append(self._sum(0))
        if self.at < len(self.text):
            raise self._error(f"{self.text[self.at]!r} is not expected here.")
        return sides

    def _sum(self, depth: int) -> _Sum:
        total = self._product(depth)
        while sign := self._take("+", "-"):
            _add(total, self._product(depth), 1.0 if sign == "+" else -1.0)
        return total

    def _product(self, depth: int) -> _Sum:
        left = self._signed(depth)
        while operator := self._take("*", "/"):
            right = self._signed(depth)
            if operator == "*" and left.keys() == {_CONSTANT}:
                left, right = right, left
            if right.keys() != {_CONSTANT}:
                raise self._error("it is not linear. Multiply and divide by numbers only.")
            number = right[_CONSTANT]
            if operator == "/" and number == 0:
                raise self._error("it divides by zero.")
            left = {k: v * number if operator == "*" else v / number for k, v in left.items()}
        return left

    def _signed(self, depth: int) -> _Sum:
        sign = 1.0
        while True:
            self._take()
            if name := self.names.longest(self.text, self.at):
                if _NUMBER.fullmatch(name):
                    raise self._error(
                        f"{name} is both a number and a parameter. Write `{name}` for the "
                        f"parameter, or 0{name} for the number."
                    )
                self.at += len(name)
                return {self.names.exact[name]: sign}
            if not (operator := self._take("+", "-")):
                return _add({}, self._atom(depth), sign)
            sign = sign if operator == "+" else -sign

    def _atom(self, depth: int) -> _Sum:
        if self._take("("):
            if depth >= MAX_DEPTH:
                raise self._error(f"parentheses may be at most {MAX_DEPTH} deep.")
            inner = self._sum(depth + 1)
            if not self._take(")"):
                raise self._error("a ')' is missing.")
            return inner
        number = _NUMBER.match(self.text, self.at)
        if number and _END.match(self.text, number.end()):
            self.at = number.end()
            return {_CONSTANT: float(number[0])}
        word = self._word()
        if not word:
            raise self._error("a parameter or a number is missing.")
        if (position := self.names.find(word)) is not None:
            self.at += len(word)
            return {position: 1.0}
        if number and self.names.find(rest := word[len(number[0]) :].strip()) is not None:
            raise self._error(f"a '*' is missing. Write {number[0]}*{rest}.")
        if any(sign in word for sign in "<>") and "[" not in word and "(" not in word:
            raise self._error("only equalities are possible, written with '='.")
        raise self._error(f"{word!r} is not a parameter. {suggestion(word, self.names.exact)}")

    def _word(self) -> str:
        """The text up to the next operator that is outside brackets and backticks."""
        depth, quoted, end = 0, False, self.at
        while end < len(self.text):
            letter = self.text[end]
            if letter == "`":
                quoted = not quoted
            elif not quoted:
                if depth == 0 and letter in "+-*/)=":
                    break
                depth = max(depth + (letter in "([") - (letter in ")]"), 0)
            end += 1
        return self.text[self.at : end].rstrip()

    def _take(self, *operators: str) -> str:
        """Skip spaces, then pass and return whichever of `operators` comes next, or ""."""
        space = _SPACE.match(self.text, self.at)
        self.at = space.end() if space else self.at
        for operator in operators:
            if self.text.startswith(operator, self.at):
                self.at += len(operator)
                return operator
        return ""

    def _error(self, reason: str) -> FormulaError:
        shown = self.text if len(self.text) <= 200 else self.text[:200] + "..."
        return FormulaError(f"Cannot read {shown!r} at character {self.at + 1}: {reason}")
