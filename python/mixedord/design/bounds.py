"""What a bound of an interval outcome means where its logarithm or root is undefined."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf

from mixedord.design.expressions import LOGARITHMS, columns_read, fold, leaves, num
from mixedord.design.info import Expr, Outcome


def undefined_bounds(outcome: Outcome) -> Expr | None:
    """1 on the rows where a computed bound is undefined, and 0 on the others. None if no bound is
    computed.

    A bound is open where a column that it reads is missing, or infinite on the bound's own side.
    It is open too where its limit is infinite, as log(0) and 1 / 0 are. But the log or the root of
    a negative number, and a column divided by zero, say nothing about the outcome.
    """
    sides = ((outcome.lower, -inf), (outcome.upper, inf))
    tests = [_undefined(bound, end) for bound, end in sides if bound and _is_computed(bound)]
    return fold("or", tests) if tests else None


def negatives_as_zero(value: Expr) -> Expr:
    """The value of `censored()`, with zero for a negative reading under its logarithm or root.

    Instruments that subtract a blank give such readings, which lie below any lower limit.
    """
    if value.op in (*LOGARITHMS, "sqrt"):
        reading = value.args[0]
        return replace(value, args=(Expr("add", (_half(reading), _half(Expr("abs", (reading,))))),))
    if value.op == "sub":  # as in log(y) - log(creatinine), where only y is the reading
        return replace(value, args=(negatives_as_zero(value.args[0]), value.args[1]))
    return value


def _half(value: Expr) -> Expr:
    return Expr("mul", (value, num(0.5)))


def _is_computed(bound: Expr) -> bool:
    return bool(bound.args and columns_read(bound))


def _undefined(bound: Expr, open_end: float) -> Expr:
    # Infinity less itself is NaN, as is zero over zero.
    opened = [_missing(Expr("sub", (leaf, num(open_end)))) for leaf in dict.fromkeys(leaves(bound))]
    over_zero = [_missing(Expr("div", (num(0), divisor))) for divisor in _divisors(bound)]
    failed = fold("or", [_missing(bound), *over_zero])
    return Expr("gt", (failed, fold("or", opened)))


def _divisors(expr: Expr) -> Iterator[Expr]:
    """All that a column is divided by."""
    if expr.op == "div" and columns_read(expr.args[0]):
        yield expr.args[1]
    for arg in expr.args:
        yield from _divisors(arg)


def _missing(value: Expr) -> Expr:
    return Expr("missing", (value,))
