"""Automatic differentiation: scalar arithmetic is recorded on a tape, which Rust differentiates.

A `Value` is a node of the tape or a known number. Arithmetic on known numbers is done at once, so
the same code computes with plain floats, and a product with zero is the float zero. A tape has no
branches: `is_positive` selects between values, and an impossible value is NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from mixedord import _core


class Tape:
    """Its nodes are the inputs, and then one for each step. The steps are in rust/sampler."""

    def __init__(self, inputs: int) -> None:
        self.inputs = [TapeNode(self, index) for index in range(inputs)]
        self._steps: list[tuple[str, float, list[int], list[float]]] = []

    def record(
        self, operation: str, nodes: list[int], weights: list[float], constant: float = 0.0
    ) -> TapeNode:
        self._steps.append((operation, constant, nodes, weights))
        return TapeNode(self, len(self.inputs) + len(self._steps) - 1)

    def index(self, value: Value) -> int:
        """Where a value is on the tape. A known number is given a node."""
        return (value if isinstance(value, TapeNode) else self.record("sum", [], [], value)).index

    def compile(self) -> _core.Tape:
        return _core.Tape(len(self.inputs), self._steps)


@dataclass(eq=False)
class TapeNode:
    tape: Tape
    index: int

    def __add__(self, other: Value) -> Value:
        return linear([1, 1], [self, other])

    def __sub__(self, other: Value) -> Value:
        return linear([1, -1], [self, other])

    def __rsub__(self, other: float) -> Value:
        return linear([-1], [self], other)

    def __neg__(self) -> Value:
        return self * -1

    def __mul__(self, other: Value) -> Value:
        if isinstance(other, TapeNode):
            return self.tape.record("product", [self.index, other.index], [1, 1])
        return linear([other], [self])

    def __truediv__(self, other: Value) -> Value:
        return self * (1 / other)

    def __rtruediv__(self, other: float) -> Value:
        return other * self.tape.record("reciprocal", [self.index], [1])

    __radd__ = __add__
    __rmul__ = __mul__


Value = TapeNode | float


def linear(weights: Iterable[float], values: Iterable[Value], constant: float = 0.0) -> Value:
    """The constant plus each weight times its value, in one step."""
    nodes = []
    kept = []
    for weight, value in zip(weights, values, strict=True):
        if not isinstance(value, TapeNode):
            constant += weight * value
        elif weight:
            tape = value.tape
            nodes.append(value.index)
            kept.append(weight)
    if kept == [1] and constant == 0:
        return TapeNode(tape, nodes[0])
    return tape.record("sum", nodes, kept, constant) if nodes else float(constant)


def dot(left: Iterable[Value], right: Iterable[Value]) -> Value:
    """The sum of products, over the length of the shorter."""
    return sum(a * b for a, b in zip(left, right, strict=False))


def _function(operation: str, of_float: Callable[[float], float]) -> Callable[[Value], Value]:
    def apply(x: Value) -> Value:
        return x.tape.record(operation, [x.index], [1]) if isinstance(x, TapeNode) else of_float(x)

    return apply


exp = _function("exp", math.exp)
sin = _function("sin", math.sin)
cos = _function("cos", math.cos)
log = _function("log", lambda x: math.log(x) if x > 0 else math.nan)
sqrt = _function("sqrt", lambda x: math.sqrt(x) if x >= 0 else math.nan)
softplus = _function("softplus", lambda x: max(x, 0) + math.log1p(math.exp(-abs(x))))
is_positive = _function("is_positive", lambda x: float(x > 0))
# Zero where x is positive, and impossible elsewhere.
require_positive = _function("require_positive", lambda x: 0.0 if x > 0 else math.nan)


def require_between(value: Value, low: float, high: float) -> Value:
    """Zero between the bounds, which may be infinite, and impossible elsewhere."""
    above = require_positive(value - low) if math.isfinite(low) else 0.0
    below = require_positive(high - value) if math.isfinite(high) else 0.0
    return above + below
