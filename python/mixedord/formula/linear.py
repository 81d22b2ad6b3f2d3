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
_CONSTANT = -1

# Coefficients by parameter position, with the constant under _CONSTANT.
_Combination = dict[int, float]


def parse_equalities(texts: Iterable[str], names: Sequence[str]) -> tuple[Floats, Floats]:
    """`matrix` and `target` such that `texts` say matrix @ parameters = target.

    A chain such as "a = b = 0" gives one row for each "=".
    """
    return sourced_equalities(texts, names)[:2]


def sourced_equalities(
    texts: Iterable[str], names: Sequence[str]
) -> tuple[Floats, Floats, list[str]]:
    """The same, with the text that each row came from."""
    known = NameIndex(names)
    rows = []
    sources = []
    for text in [texts] if isinstance(texts, str) else texts:
        sides = _LinearParser(text, known).sides()
        if len(sides) == 1:
            sides.append({})
        for left in sides[:-1]:
            rows.append(_dense(_add(dict(left), sides[-1], -1.0), len(names), text))
            sources.append(text)
    table = np.array(rows).reshape(len(rows), len(names) + 1)
    return np.ascontiguousarray(table[:, :-1]), 0.0 - table[:, -1], sources


def parse_linear(text: str, names: Sequence[str]) -> tuple[Floats, float]:
    """`weights` and `constant` such that `text` is weights @ parameters + constant."""
    sides = _LinearParser(text, NameIndex(names)).sides()
    if len(sides) > 1:
        raise FormulaError(f"{text!r} is an equality. Give an expression, such as 'x1 - x2'.")
    row = _dense(sides[0], len(names), text)
    return row[:-1], float(row[-1])


def loose(name: str) -> str:
    """A name without the spaces and backticks that people add or leave out."""
    return "".join(name.replace("`", "").split())


def _add(total: _Combination, other: _Combination, factor: float) -> _Combination:
    for position, value in other.items():
        total[position] = total.get(position, 0.0) + factor * value
    return total


def _dense(total: _Combination, count: int, text: str) -> Floats:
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


class NameIndex:
    def __init__(self, names: Sequence[str]) -> None:
        self.exact = {name: position for position, name in enumerate(names)}
        self.lengths = sorted({len(name) for name in names if name}, reverse=True)
        self.loose: dict[str, list[int]] = {}
        for name, position in self.exact.items():
            self.loose.setdefault(loose(name), []).append(position)

    def longest(self, text: str, start: int, end: re.Pattern[str]) -> str | None:
        for length in self.lengths:
            name = text[start : start + length]
            if len(name) == length and name in self.exact and end.match(text, start + length):
                return name
        return None

    def find(self, word: str) -> int | None:
        if word.startswith("`") and word.endswith("`") and word[1:-1] in self.exact:
            return self.exact[word[1:-1]]
        matches = self.loose.get(loose(word), [])
        return matches[0] if len(matches) == 1 else None


class Scanner:
    """A cursor over one text, which reads its names, numbers and operators."""

    operators = "-+*/)="  # what may follow a name or a number

    def __init__(self, text: str, names: NameIndex) -> None:
        if not isinstance(text, str):
            raise FormulaError(f"Expected text such as 'x1 = x2', not {text!r}.")
        if len(text) > MAX_LENGTH:
            raise FormulaError(f"An expression may have at most {MAX_LENGTH:,} characters.")
        self.text = text
        self.names = names
        self.position = 0
        self._end = re.compile(rf"\s*(?:[{self.operators}]|\Z)")

    def finish(self) -> None:
        if self.position < len(self.text):
            raise self.error(f"{self.text[self.position]!r} is not expected here.")

    def known_name(self) -> int | None:
        """Skip spaces, then pass a name that is spelt exactly, and return its position."""
        self.take()
        name = self.names.longest(self.text, self.position, self._end)
        if name is None:
            return None
        if _NUMBER.fullmatch(name):
            raise self.error(
                f"{name} is both a number and a parameter. Write `{name}` for the "
                f"parameter, or 0{name} for the number."
            )
        self.position += len(name)
        return self.names.exact[name]

    def number(self) -> float | None:
        number = _NUMBER.match(self.text, self.position)
        if not (number and self._end.match(self.text, number.end())):
            return None
        self.position = number.end()
        return float(number[0])

    def loose_name(self) -> int:
        """Pass the next word, which must be a name give or take spaces and backticks."""
        word = self.word()
        if not word:
            raise self.error("a parameter or a number is missing.")
        parameter = self.names.find(word)
        if parameter is not None:
            self.position += len(word)
            return parameter
        number = _NUMBER.match(word)
        rest = word[len(number[0]) :].strip() if number else ""
        if number and self.names.find(rest) is not None:
            raise self.error(f"a '*' is missing. Write {number[0]}*{rest}.")
        if re.search("[<>]", word) and not re.search(r"[(\[]", word):
            raise self.error("only equalities are possible, written with '='.")
        raise self.error(f"{word!r} is not a parameter. {suggestion(word, self.names.exact)}")

    def word(self) -> str:
        """The text up to the next operator that is outside brackets and backticks."""
        depth = 0
        quoted = False
        end = self.position
        while end < len(self.text):
            letter = self.text[end]
            if letter == "`":
                quoted = not quoted
            elif quoted:
                pass
            elif depth == 0 and letter in self.operators:
                break
            elif letter in "([":
                depth += 1
            elif depth and letter in ")]":
                depth -= 1
            end += 1
        return self.text[self.position : end].rstrip()

    def take(self, *operators: str) -> str:
        """Skip spaces, then pass and return whichever of `operators` comes next, or ""."""
        while self.text[self.position : self.position + 1].isspace():
            self.position += 1
        for operator in operators:
            if self.text.startswith(operator, self.position):
                self.position += len(operator)
                return operator
        return ""

    def error(self, reason: str) -> FormulaError:
        shown = self.text if len(self.text) <= 200 else self.text[:200] + "..."
        return FormulaError(f"Cannot read {shown!r} at character {self.position + 1}: {reason}")


class _LinearParser(Scanner):
    def sides(self) -> list[_Combination]:
        sides = [self._sum(0)]
        while self.take("==", "="):
            sides.append(self._sum(0))
        self.finish()
        return sides

    def _sum(self, depth: int) -> _Combination:
        total = self._product(depth)
        while sign := self.take("+", "-"):
            _add(total, self._product(depth), 1.0 if sign == "+" else -1.0)
        return total

    def _product(self, depth: int) -> _Combination:
        left = self._signed(depth)
        while operator := self.take("*", "/"):
            right = self._signed(depth)
            if operator == "*" and left.keys() == {_CONSTANT}:
                left, right = right, left
            if right.keys() != {_CONSTANT}:
                raise self.error("it is not linear. Multiply and divide by numbers only.")
            number = right[_CONSTANT]
            if operator == "/" and number == 0:
                raise self.error("it divides by zero.")
            left = {k: v * number if operator == "*" else v / number for k, v in left.items()}
        return left

    def _signed(self, depth: int) -> _Combination:
        sign = 1.0
        while (position := self.known_name()) is None:
            operator = self.take("+", "-")
            if not operator:
                return _add({}, self._atom(depth), sign)
            sign = sign if operator == "+" else -sign
        return {position: sign}

    def _atom(self, depth: int) -> _Combination:
        if self.take("("):
            if depth >= MAX_DEPTH:
                raise self.error(f"parentheses may be at most {MAX_DEPTH} deep.")
            inner = self._sum(depth + 1)
            if not self.take(")"):
                raise self.error("a ')' is missing.")
            return inner
        number = self.number()
        return {self.loose_name(): 1.0} if number is None else {_CONSTANT: number}
