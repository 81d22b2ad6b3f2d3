"""Scalar arithmetic, recorded as a program that the core runs and differentiates.

A `Value` is a node of the program or a known number. Arithmetic on known numbers is done at once.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

from mixedord import _core

Value: TypeAlias = "Node | float"


class Tape:
    def __init__(self, inputs: int) -> None:
        self.inputs = [Node(self, index) for index in range(inputs)]
        self._steps: list[tuple[str, float, list[int], list[float]]] = []

    def record(
        self, operation: str, terms: Iterable[tuple[float, "Node"]], constant: float = 0.0
    ) -> "Node":
        pairs = list(terms)
        nodes, weights = [node.index for _, node in pairs], [weight for weight, _ in pairs]
        self._steps.append((operation, constant, nodes, weights))
        return Node(self, len(self.inputs) + len(self._steps) - 1)

    def indices(self, values: Iterable[Value]) -> list[int]:
        """Where the values are in the program. A known number is given a node."""
        return [(x if isinstance(x, Node) else self.record("sum", (), x)).index for x in values]

    def compile(self) -> _core.Tape:
        return _core.Tape(len(self.inputs), self._steps)


@dataclass(frozen=True, eq=False)
class Node:
    tape: Tape
    index: int

    def __add__(self, other: Value) -> Value:
        return total([self, other])

    def __sub__(self, other: Value) -> Value:
        return linear([(1.0, self), (-1.0, other)])

    def __rsub__(self, other: float) -> Value:
        return linear([(-1.0, self)], other)

    def __neg__(self) -> Value:
        return linear([(-1.0, self)])

    def __mul__(self, other: Value) -> Value:
        if isinstance(other, Node):
            return self.tape.record("product", [(1.0, self), (1.0, other)])
        return linear([(other, self)])

    def __truediv__(self, other: Value) -> Value:
        return self * (1.0 / other)

    def __rtruediv__(self, other: float) -> Value:
        return other * self.tape.record("reciprocal", [(1.0, self)]) if other else 0.0

    __radd__, __rmul__ = __add__, __mul__


def linear(terms: Iterable[tuple[float, Value]], constant: float = 0.0) -> Value:
    """The constant plus each weight times its value."""
    unknown = []
    for weight, value in terms:
        if not isinstance(value, Node):
            constant += weight * value
        elif weight:
            unknown.append((weight, value))
    return unknown[0][1].tape.record("sum", unknown, constant) if unknown else float(constant)


def total(values: Iterable[Value]) -> Value:
    return linear((1.0, value) for value in values)


def _function(operation: str, known: Callable[[float], float]) -> Callable[[Value], Value]:
    return lambda x: x.tape.record(operation, [(1.0, x)]) if isinstance(x, Node) else known(x)


exp = _function("exp", math.exp)
log = _function("log", lambda x: math.log(x) if x > 0 else math.nan)
sqrt = _function("sqrt", lambda x: math.sqrt(x) if x >= 0 else math.nan)
softplus = _function("softplus", lambda x: max(x, 0.0) + math.log1p(math.exp(-abs(x))))
_wall = _function("wall", lambda x: 0.0 if x > 0 else math.nan)


def within(value: Value, low: float, high: float) -> Value:
    """A term of a log density: zero between the bounds, and impossible elsewhere."""
    ends = ((1.0, low), (-1.0, high))
    return total(_wall(sign * (value - end)) for sign, end in ends if math.isfinite(end))


def confine(free: Value, low: float, high: float) -> tuple[Value, Value]:
    """The real line mapped onto an interval, and the log of that map's slope less a constant."""
    if math.isfinite(low) and math.isfinite(high):
        below, above = softplus(-free), softplus(free)
        return low + (high - low) * exp(-below), -(below + above)
    if math.isfinite(low):
        return low + exp(free), free
    return (high - exp(free), free) if math.isfinite(high) else (free, 0.0)


def release(value: float, low: float, high: float, margin: float) -> float:
    """The inverse of `confine`, for a value that is first moved `margin` inside the bounds."""
    margin = min(margin, (high - low) / 100)
    above, below = max(value - low, margin), max(high - value, margin)
    if math.isfinite(low) and math.isfinite(high):
        return math.log(min(above, high - low) / min(below, high - low))
    return math.log(min(above, below)) if math.isfinite(min(above, below)) else value
