"""The prediction engine's operations in SQL, with null in place of NaN.

PostgreSQL stops at an overflow, an underflow or a division by zero, and both databases stop at the
log of zero. Each operation here gives the zero, infinity or null that IEEE arithmetic would. Its
arguments must be columns: the planner evaluates constants even in a branch that no row takes.
"""

from collections.abc import Callable, Sequence
from math import log
from sys import float_info

from mixedord.sql.query import INFINITY, NAN, number

_LN_LARGEST = number(log(float_info.max) - 1e-9)
_LN_SMALLEST = number(-744.0)
_HALF_LARGEST = number(float_info.max / 2)
_LOGARITHM_ERROR = number(2 * float_info.epsilon)  # relative
# Probabilities below e to this power are zero, which leaves room to multiply the others.
LN_NEGLIGIBLE = -600


def clamp(x: str, low: float, high: float) -> str:
    """A null gives a number here."""
    return f"LEAST(GREATEST({x}, {number(low)}), {number(high)})"


def moderate(x: str, limit: float = 1e50) -> str:
    """Zero, or of a size that can be squared and multiplied without fear."""
    return f"CASE WHEN abs({x}) < 1e-50 THEN 0 ELSE {clamp(x, -limit, limit)} END"


def decay(x: str) -> str:
    """The exponential of a number that is not large."""
    return f"CASE WHEN {x} < {LN_NEGLIGIBLE} THEN 0 ELSE exp({x}) END"


def is_finite(x: str) -> str:
    return f"abs({x}) < {INFINITY}"


def polynomial(x: str, coefficients: Sequence[float]) -> str:
    """By Horner's rule, from coefficients in rising powers."""
    value = number(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = f"({value} * {x} + {number(coefficient)})"
    return value


def _ordinary(x: str) -> str:
    return f"abs({x}) BETWEEN 1e-150 AND 1e150"


def _within_range(ln_size: str, sign: str, value: str) -> str:
    """The last branches of a CASE."""
    return (
        f"WHEN {ln_size} > {_LN_LARGEST} THEN {sign} * {INFINITY} "
        f"WHEN {ln_size} < {_LN_SMALLEST} THEN 0 ELSE {value} END"
    )


def add(a: str, b: str) -> str:
    half = f"({a} / 2 + {b} / 2)"
    return (
        f"CASE WHEN abs({a}) < 1 OR abs({b}) < 1 THEN {a} + {b} "
        f"WHEN abs({half}) > {_HALF_LARGEST} THEN NULLIF({half} * {INFINITY}, {NAN}) "
        f"ELSE {a} + {b} END"
    )


def multiply(a: str, b: str) -> str:
    return (
        f"CASE WHEN {_ordinary(a)} AND {_ordinary(b)} THEN {a} * {b} "
        f"WHEN {a} = 0 OR {b} = 0 THEN NULLIF({a} * {b}, {NAN}) "
        + _within_range(f"ln(abs({a})) + ln(abs({b}))", f"sign({a}) * sign({b})", f"{a} * {b}")
    )


def divide(a: str, b: str) -> str:
    return (
        f"CASE WHEN {_ordinary(a)} AND {_ordinary(b)} THEN {a} / {b} "
        f"WHEN {b} = 0 THEN NULLIF({a} * {INFINITY}, {NAN}) "
        f"WHEN {a} = 0 OR abs({b}) = {INFINITY} THEN NULLIF({a} / {b}, {NAN}) "
        + _within_range(f"ln(abs({a})) - ln(abs({b}))", f"sign({a}) * sign({b})", f"{a} / {b}")
    )


def power(a: str, b: str) -> str:
    sign = f"CASE WHEN {a} > 0 OR floor({b} / 2) * 2 = {b} THEN 1 ELSE -1 END"
    return (
        f"CASE WHEN {a} IS NULL OR {b} IS NULL THEN NULL WHEN {b} = 0 THEN 1 "
        f"WHEN {a} = 0 THEN CASE WHEN {b} > 0 THEN 0 ELSE {INFINITY} END "
        f"WHEN {a} < 0 AND {b} <> floor({b}) THEN "
        f"CASE WHEN {is_finite(a)} THEN NULL WHEN {b} > 0 THEN {INFINITY} ELSE 0 END "
        + _within_range(f"ln(abs({a})) * ({moderate(b)})", f"({sign})", f"power({a}, {b})")
    )


def _truth(condition: str) -> Callable[[str, str], str]:
    return lambda a, b: (
        f"CASE WHEN {a} IS NOT NULL AND {b} IS NOT NULL "
        f"THEN CAST({condition.format(a, b)} AS INTEGER) END"
    )


def _bounded(a: str, b: str) -> str:
    """Zero for bounds that make an interval, of which one may be open; else null."""
    return (
        f"CASE WHEN {is_finite(a)} AND {is_finite(b)} AND {a} > {b} THEN NULL "
        f"WHEN {is_finite(a)} OR {is_finite(b)} THEN 0 END"
    )


def _logarithm(formula: str) -> Callable[[str], str]:
    return lambda a: f"CASE WHEN {a} > 0 THEN {formula.format(a)} WHEN {a} = 0 THEN -{INFINITY} END"


def snapped(logarithm: str, other: str) -> str:
    """The logarithm, or `other` if they differ only by rounding. A database's last digit may not
    be ours, and a value at a censoring limit must be seen to be there."""
    is_near = f"abs({logarithm} - {other}) <= {_LOGARITHM_ERROR} * abs({logarithm})"
    return f"CASE WHEN {is_finite(logarithm)} AND {is_near} THEN {other} ELSE {logarithm} END"


LOGARITHMS = {
    "log": _logarithm("ln({})"),
    "log10": _logarithm("log10({})"),
    "log2": _logarithm(f"ln({{}}) / {number(log(2))}"),  # PostgreSQL has no log2
}
COMPARISONS = {
    "lt": _truth("{} < {}"),
    "le": _truth("{} <= {}"),
    "gt": _truth("{} > {}"),
    "ge": _truth("{} >= {}"),
    "eq": _truth("{} = {}"),
    "ne": _truth("{} <> {}"),
}
# By their names in rust/scoring/src/program.rs.
OPERATIONS: dict[str, Callable[..., str]] = {
    "add": add,
    "sub": lambda a, b: add(a, f"(-{b})"),
    "mul": multiply,
    "div": divide,
    "pow": power,
    "min": lambda a, b: f"CASE WHEN {a} < {b} THEN {a} WHEN {a} >= {b} THEN {b} END",
    "max": lambda a, b: f"CASE WHEN {a} > {b} THEN {a} WHEN {a} <= {b} THEN {b} END",
    **COMPARISONS,
    "and": _truth("{} <> 0 AND {} <> 0"),
    "or": _truth("{} <> 0 OR {} <> 0"),
    "neg": lambda a: f"-{a}",
    **LOGARITHMS,
    "exp": lambda a: "CASE " + _within_range(a, "1", f"exp({a})"),
    "sqrt": lambda a: f"CASE WHEN {a} >= 0 THEN sqrt({a}) END",
    "abs": lambda a: f"abs({a})",
    "missing": lambda a: f"CAST({a} IS NULL AS INTEGER)",
    "bounded": _bounded,
}
