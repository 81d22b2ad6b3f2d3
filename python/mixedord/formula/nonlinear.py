"""Nonlinear expressions and equalities over parameter names, with their gradients.

The grammar is that of `linear`, with products and ratios of parameters, and with these:

    signed := ("+" | "-")* power
    power  := atom (("^" | "**") signed)?
    atom   := name | number | function? "(" sum ")"

A parameter's name wins over a function: where `log(x)` is one, `ln(x)` is the logarithm of `x`.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import FormulaError, suggestion
from mixedord.formula.linear import MAX_DEPTH, NameIndex, Scanner
from mixedord.lazy import scipy

_CALL = re.compile(r"(\w+)\s*\(")


class _Operation(NamedTuple):
    arguments: int
    value: Callable[..., Any]
    partials: Callable[..., Sequence[Any]]  # of the value and then the arguments


_LOG = _Operation(1, np.log, lambda y, a: [1 / a])
_EXPIT = _Operation(1, lambda a: scipy.special.expit(a), lambda y, a: [y / (1 + np.exp(a))])
_FUNCTIONS = {
    "exp": _Operation(1, np.exp, lambda y, a: [y]),
    "log": _LOG,
    "ln": _LOG,
    "log10": _Operation(1, np.log10, lambda y, a: [1 / (a * math.log(10))]),
    "log2": _Operation(1, np.log2, lambda y, a: [1 / (a * math.log(2))]),
    "sqrt": _Operation(1, np.sqrt, lambda y, a: [0.5 / y]),
    "abs": _Operation(1, np.abs, lambda y, a: [a / y]),
    "tanh": _Operation(1, np.tanh, lambda y, a: [np.cosh(a) ** -2]),
    "atanh": _Operation(1, np.arctanh, lambda y, a: [1 / (1 - a * a)]),
    "logit": _Operation(1, lambda a: scipy.special.logit(a), lambda y, a: [1 / (a * (1 - a))]),
    "invlogit": _EXPIT,
    "expit": _EXPIT,
    "normal": _Operation(1, lambda a: scipy.special.ndtr(a), lambda y, a: [_density(a)]),
    "invnormal": _Operation(1, lambda a: scipy.special.ndtri(a), lambda y, a: [1 / _density(y)]),
}
_OPERATORS = {
    "+": _Operation(2, np.add, lambda y, a, b: [1.0, 1.0]),
    "-": _Operation(2, np.subtract, lambda y, a, b: [1.0, -1.0]),
    "*": _Operation(2, np.multiply, lambda y, a, b: [b, a]),
    "/": _Operation(2, np.divide, lambda y, a, b: [1 / b, -y / b]),
    "^": _Operation(2, np.power, lambda y, a, b: [b * a ** (b - 1), y * np.log(a)]),
}
_NEGATIVE = _Operation(1, np.negative, lambda y, a: [-1.0])

# A parameter's position, a number, or an operation on the latest values.
_Step = int | float | _Operation


def _density(z: Floats) -> Floats:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


class Expression(NamedTuple):
    """In postfix order, so that a long sum needs no deep recursion."""

    text: str
    steps: list[_Step]
    is_linear: bool  # whether `linear` reads it too

    @property
    def positions(self) -> list[int]:
        """Of the parameters that it names."""
        return sorted({step for step in self.steps if isinstance(step, int)})

    def value(self, parameters: Floats) -> Floats:
        """Over the last axis of `parameters`. It is NaN or infinite outside its domain."""
        return np.asarray(self._forward(parameters)[0][-1])

    def gradient(self, parameters: Floats) -> Floats:
        """At one vector of parameters, by the chain rule from the last step back."""
        values, arguments = self._forward(parameters)
        adjoints = np.zeros(len(values))
        adjoints[-1] = 1.0
        gradient = np.zeros(len(parameters))
        with np.errstate(all="ignore"):
            for place, step in reversed(list(enumerate(self.steps))):
                if isinstance(step, _Operation):
                    partials = step.partials(values[place], *(values[i] for i in arguments[place]))
                    adjoints[arguments[place]] = adjoints[place] * np.array(partials)
                elif isinstance(step, int):
                    gradient[step] += adjoints[place]
        return gradient

    def _forward(self, parameters: Floats) -> tuple[list[Any], list[list[int]]]:
        """Each step's value, and the steps that gave its arguments."""
        values: list[Any] = []
        arguments = []
        stack: list[int] = []
        with np.errstate(all="ignore"):
            for place, step in enumerate(self.steps):
                own = []
                if isinstance(step, _Operation):
                    own = stack[-step.arguments :]
                    del stack[-step.arguments :]
                    values.append(step.value(*(values[i] for i in own)))
                else:
                    is_parameter = isinstance(step, int)
                    values.append(parameters[..., int(step)] if is_parameter else np.float64(step))
                arguments.append(own)
                stack.append(place)
        return values, arguments


def parse_expression(text: str, names: Sequence[str]) -> Expression:
    parser = _Parser(text, NameIndex(names))
    sides = parser.sides()
    if len(sides) > 1:
        raise FormulaError(f"{text!r} is an equality. Give an expression, such as 'x1 / x2'.")
    return _named(Expression(text.strip(), sides[0], parser.is_linear))


def parse_restrictions(text: str, names: Sequence[str]) -> list[Expression]:
    """The expressions that an equality, or a chain of them, says are zero."""
    parser = _Parser(text, NameIndex(names))
    *others, last = parser.sides()
    differences = [[*side, *last, _OPERATORS["-"]] for side in others] or [last]
    return [_named(Expression(text, steps, parser.is_linear)) for steps in differences]


def _named(expression: Expression) -> Expression:
    if not expression.positions:
        raise FormulaError(
            f"{expression.text!r} compares or combines no parameter. Name one, as in 'x1 = x2' or "
            "'x1 = 0'."
        )
    return expression


def _varies(steps: list[_Step]) -> bool:
    return any(isinstance(step, int) for step in steps)


class _Parser(Scanner):
    operators = "-+*/^)="
    is_linear = True

    def sides(self) -> list[list[_Step]]:
        sides = [self._sum(0)]
        while self.take("==", "="):
            sides.append(self._sum(0))
        self.finish()
        return sides

    def _sum(self, depth: int) -> list[_Step]:
        steps = self._product(depth)
        while sign := self.take("+", "-"):
            steps += [*self._product(depth), _OPERATORS[sign]]
        return steps

    def _product(self, depth: int) -> list[_Step]:
        steps = self._signed(depth)
        varies = _varies(steps)
        while operator := self.take("*", "/"):
            right = self._signed(depth)
            if _varies(right):
                self.is_linear &= operator == "*" and not varies
                varies = True
            steps += [*right, _OPERATORS[operator]]
        return steps

    def _signed(self, depth: int) -> list[_Step]:
        if depth > MAX_DEPTH:
            raise self.error(f"parentheses and powers may be at most {MAX_DEPTH} deep.")
        is_negative = False
        while (position := self.known_name()) is None and (sign := self.take("+", "-")):
            is_negative ^= sign == "-"
        steps: list[_Step] = self._atom(depth) if position is None else [position]
        if self.take("^", "**"):
            self.is_linear = False
            steps += [*self._signed(depth + 1), _OPERATORS["^"]]
        return [*steps, _NEGATIVE] if is_negative else steps

    def _atom(self, depth: int) -> list[_Step]:
        call = _CALL.match(self.text, self.position)
        applied: list[_Step] = []
        if call and self.names.find(self.word()) is None:
            if call[1] in _FUNCTIONS:
                self.is_linear = False
                self.position = call.end() - 1
                applied = [_FUNCTIONS[call[1]]]
            elif not any(call[0] in name for name in self.names.exact):
                raise self.error(
                    f"{self.word()!r} is not a parameter, and {call[1]}() is not a function. "
                    + suggestion(call[1], _FUNCTIONS)
                )
        if not self.take("("):
            number = self.number()
            return [self.loose_name() if number is None else number]
        inner = self._sum(depth + 1)
        if not self.take(")"):
            raise self.error("a ')' is missing.")
        return inner + applied
