"""The covariates of a model: how to hold one at a value, and how to differentiate along it."""

from dataclasses import dataclass, field, replace
from math import log
from typing import Any

from mixedord.data.spelling import plain
from mixedord.design.expressions import LOGARITHMS, col, equations, fold, leaves, num
from mixedord.design.identity import KnownValues, codes_by_label
from mixedord.design.info import DesignInfo, Expr, Factor, Scalar, ValueLabels
from mixedord.errors import ModelError, listing
from mixedord.predict.compiler import HeldValues
from mixedord.predict.linear_predictors import ONE


@dataclass
class Covariate:
    """A column, or a factor that is computed from columns."""

    name: str
    factor: Factor | None = None
    leaves: list[Expr] = field(default_factory=list)  # where expressions read it
    smooth: bool = False  # whether some term has a derivative in it
    in_term: bool = False  # and not only in an offset
    value_labels: ValueLabels | None = None

    @property
    def labels(self) -> list[str]:
        """The text that expressions compare it with."""
        return [leaf.label for leaf in self.leaves if leaf.op == "is"]

    @property
    def discrete(self) -> bool:
        return self.factor is not None or bool(self.labels)

    def check(self, value: Any) -> Scalar:
        """A value from `at=` as the fit holds it."""
        given = plain(value)
        if self.factor is not None:
            known = KnownValues(
                self.factor.levels, self.factor.labels, self.value_labels, self.name
            )
            code = known.position(given)
            if code is not None:
                return self.factor.levels[code]
            wanted = f"one of its levels: {listing(self.factor.labels)}"
        elif self.labels:
            named = self.value_labels.labels if self.value_labels else self.labels
            code = KnownValues(named, (), self.value_labels, self.name).position(given)
            if code is not None:
                return named[code]
            if isinstance(given, str):
                return given
            wanted = "text"
        else:
            if self.value_labels is not None and isinstance(given, str):
                given = codes_by_label(self.value_labels).get(given)
            if isinstance(given, int | float) and abs(given) < 1e308:  # which NaN is not
                return given
            wanted = "a finite number"
        raise ModelError(f"at= sets {self.name!r} to {value!r:.60}, which is not {wanted}.")

    def changes(self) -> tuple[Scalar | None, list[tuple[Scalar, str]]]:
        """The base, and each other level with its label. None is any text that is not named."""
        if self.factor is None:
            return None, [(label, label) for label in self.labels]
        others = list(zip(self.factor.levels, self.factor.labels, strict=True))
        return others.pop(self.factor.base or 0)[0], others

    def held(self, value: Scalar | None, held_values: HeldValues) -> HeldValues:
        """The held values, with this covariate at a value."""
        values = dict(held_values.values)
        shares = dict(held_values.shares)
        if self.factor is not None:
            shares[self.factor.source] = [float(level == value) for level in self.factor.levels]
        for leaf in self.leaves:
            values[leaf] = float(leaf.label == value) if leaf.op == "is" else float(value or 0)
        return HeldValues(values, shares)


def covariates(design: DesignInfo) -> dict[str, Covariate]:
    """By name, in the order of the formula."""
    by_name: dict[str, Covariate] = {}

    def entry(name: str) -> Covariate:
        return by_name.setdefault(name, Covariate(name, value_labels=design.labels_of(name)))

    def read(expr: Expr, in_term: bool, continuous: bool) -> None:
        for leaf in leaves(expr):
            covariate = entry(leaf.text)
            covariate.in_term |= in_term
            if continuous and not covariate.smooth:
                covariate.smooth = derivative(expr, leaf.text) is not None
            if leaf not in covariate.leaves:
                covariate.leaves.append(leaf)

    for equation in equations(design):
        factors = {factor.source: factor for term in equation.terms for factor in term.factors}
        for term in equation.terms:
            for source in (factor.source for factor in term.factors):
                covariate = entry(source.text if source.op == "col" else factors[source].name)
                covariate.factor = covariate.factor or factors[source]
                covariate.in_term = True
                if source.op != "col":
                    read(source, in_term=True, continuous=False)
            for value in dict.fromkeys(column.value for column in term.columns if column.value):
                read(value, in_term=True, continuous=True)
        if equation.offset is not None:
            read(equation.offset, in_term=False, continuous=True)
    return by_name


def derivative(expr: Expr, name: str) -> Expr | None:
    """The derivative along a column, or None where it is zero. A comparison is flat."""
    if expr == col(name):
        return ONE
    parts = []
    for position, arg in enumerate(expr.args):
        inner = derivative(arg, name)
        outer = inner and _partial(expr, position)
        if inner and outer:
            parts.append(Expr("mul", (outer, inner)))
    return fold("add", parts) if parts else None


def _partial(expr: Expr, position: int) -> Expr | None:
    """The derivative of an operation in one of its arguments."""
    a, b = expr.args[0], expr.args[-1]
    zero = num(0)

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
        case ("log10", _) | ("log2", _):
            return op("div", num(1 / log(LOGARITHMS[expr.op])), b)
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
    degree, basis = map(int, expr.numbers[:2])
    knots = expr.numbers[2:]
    parts = []
    for sign, i in ((1, basis), (-1, basis + 1)):
        width = knots[i + degree] - knots[i]
        if width:
            lower = replace(expr, numbers=(degree - 1, i, *knots))
            parts.append(Expr("mul", (num(sign * degree / width), lower)))
    return fold("add", parts) if parts else None
