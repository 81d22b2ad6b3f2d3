"""The variables of a model: how to hold one at a value, and how to differentiate along it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import isfinite
from typing import Any

from mixedord.design.expressions import col, equations, fold, leaves, num
from mixedord.design.info import DesignInfo, Equation, Expr, Factor, Scalar
from mixedord.errors import ModelError, listing
from mixedord.predict.compiler import HeldValues
from mixedord.predict.level_codes import LevelCodes, plain
from mixedord.predict.linear_predictors import ONE


@dataclass(frozen=True)
class Covariate:
    """A column, or a factor that is computed from columns."""

    name: str
    factor: Factor | None = None
    leaves: tuple[Expr, ...] = ()  # where expressions read it, as a number or against a label
    smooth: bool = False  # whether some term has a slope in it
    offset_only: bool = False

    @property
    def labels(self) -> list[str]:
        """The text that expressions compare it with."""
        return [leaf.label for leaf in self.leaves if leaf.op == "is"]

    @property
    def discrete(self) -> bool:
        return self.factor is not None or bool(self.labels)

    def check(self, value: Any) -> Scalar:
        """A value from `at=` as the fit holds it."""
        found = plain(value)
        if self.factor is not None:
            code = LevelCodes(self.factor.levels, self.factor.labels).find(found)
            if code is not None and found is not None:
                return self.factor.levels[code]
            wanted = f"one of its levels: {listing(self.factor.labels)}"
        elif self.labels:
            if isinstance(found, str):
                return found
            wanted = "text"
        else:
            if isinstance(found, int | float) and abs(found) < 1e308 and isfinite(found):
                return found
            wanted = "a finite number"
        raise ModelError(f"at= sets {self.name!r} to {value!r:.60}, which is not {wanted}.")

    def changes(self) -> tuple[Scalar | None, list[tuple[Scalar, str]]]:
        """The base, and each other level with its label. None is any text that is not named."""
        if self.factor is None:
            return None, [(label, label) for label in self.labels]
        others = list(zip(self.factor.levels, self.factor.labels, strict=True))
        return others.pop(self.factor.base or 0)[0], others

    def held(self, value: Scalar | None, held_values: HeldValues) -> HeldValues:
        """The setting, with this variable at a value."""
        values, shares = dict(held_values.values), dict(held_values.shares)
        if self.factor is not None:
            shares[self.factor.source] = [float(level == value) for level in self.factor.levels]
        for leaf in self.leaves:
            values[leaf] = float(leaf.label == value) if leaf.op == "is" else float(value or 0)
        return HeldValues(values, shares)


def covariates(design: DesignInfo) -> dict[str, Covariate]:
    """By name, in the order of the formula."""
    found: dict[str, Covariate] = {}
    in_terms: set[str] = set()
    for equation in equations(design):
        factors = {factor.source: factor for term in equation.terms for factor in term.factors}
        for expr, is_source, is_offset in _parts(equation):
            if is_source:
                name = expr.text if expr.op == "col" else factors[expr].name
                known = found.get(name, Covariate(name))
                found[name] = replace(known, factor=known.factor or factors[expr])
                in_terms.add(name)
            for leaf in () if is_source and expr.op == "col" else leaves(expr):
                known = found.get(leaf.text, Covariate(leaf.text))
                smooth = known.smooth or (not is_source and derivative(expr, leaf.text) is not None)
                read = tuple(dict.fromkeys((*known.leaves, leaf)))
                found[leaf.text] = replace(known, leaves=read, smooth=smooth)
                if not is_offset:
                    in_terms.add(leaf.text)
    return {name: replace(v, offset_only=name not in in_terms) for name, v in found.items()}


def _parts(equation: Equation) -> Iterator[tuple[Expr, bool, bool]]:
    """Each expression, whether it is a factor's source, and whether it is the offset."""
    for term in equation.terms:
        yield from ((factor.source, True, False) for factor in term.factors)
        values = dict.fromkeys(column.value for column in term.columns)
        yield from ((value, False, False) for value in values if value is not None)
    if equation.offset is not None:
        yield equation.offset, False, True


def derivative(expr: Expr, name: str) -> Expr | None:
    """The derivative along a column, or None where it is zero. A comparison is flat."""
    if expr == col(name):
        return ONE
    parts = []
    for position, arg in enumerate(expr.args):
        inner = derivative(arg, name)
        outer = None if inner is None else _partial(expr, position)
        if inner is not None and outer is not None:
            parts.append(Expr("mul", (outer, inner)))
    return fold("add", parts) if parts else None


def _partial(expr: Expr, position: int) -> Expr | None:
    """The derivative of an operation in one of its arguments."""
    a, b, zero = expr.args[0], expr.args[-1], num(0)

    def op(name: str, *args: Expr) -> Expr:
        return Expr(name, args)

    match expr.op, position:
        case ("add", _) | ("sub", 0):
            return ONE
        case ("neg", _) | ("sub", 1):
            return num(-1)
        case "mul", _:
            return expr.args[1 - position]
        case ("div", 0) | ("log", _):
            return op("div", ONE, b)
        case "div", 1:
            return op("neg", op("div", expr, b))
        case "pow", 0:
            return None if b == zero else op("mul", b, op("pow", a, op("sub", b, ONE)))
        case "pow", 1:
            return op("mul", expr, op("log", a))
        case "exp", _:
            return expr
        case "sqrt", _:
            return op("div", num(0.5), expr)
        case "abs", _:
            return op("sub", op("gt", a, zero), op("lt", a, zero))
        case "bspline", _:
            return _spline_derivative(expr)
    return None


def _spline_derivative(expr: Expr) -> Expr | None:
    """A difference of two basis functions of the degree below."""
    degree, basis, knots = int(expr.numbers[0]), int(expr.numbers[1]), expr.numbers[2:]
    parts = [
        Expr("mul", (num(sign * degree / width), replace(expr, numbers=(degree - 1, i, *knots))))
        for sign, i in ((1, basis), (-1, basis + 1))
        if (width := knots[i + degree] - knots[i])
    ]
    return fold("add", parts) if parts else None
