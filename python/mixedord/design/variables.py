"""The functions of the formula language: from parsed variables to stored expressions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import comb
from re import fullmatch
from typing import Any

import numpy as np
import polars as pl

from mixedord.data.columns import MAX_EXACT_INTEGER
from mixedord.data.frames import AnyFrame, is_text
from mixedord.design.expressions import LOGARITHMS, col, fold, num
from mixedord.design.factors import Contrast, not_numeric
from mixedord.design.info import Expr, Shift
from mixedord.errors import DataError, FormulaError, suggestion
from mixedord.formula.nodes import Node

MAX_DEGREE = 10
MAX_SPLINES = 100
MAX_OPERATIONS = 2_000
MAX_PERIODS = 1_000_000
_FLOAT32_RANGE = 1e38

# Each function's parameters. Those with = are optional.
_SIGNATURES = {
    **dict.fromkeys(("I", *LOGARITHMS, "exp", "sqrt", "abs", "center", "scale"), "x"),
    **dict.fromkeys(("offset", "subset", "omit"), "x"),
    **dict.fromkeys(("lag", "lead", "diff", "sdiff"), "x, n="),
    "C": "x, base=, only=, omit=, labels=",
    "poly": "x, degree, raw=",
    "bs": "x, df=, knots=, degree=",
    "interval": "lower, upper=",
    "censored": "y, lower=, upper=, left=, right=, decimal=",
}


@dataclass(frozen=True)
class Variable:
    """A factor (with a `contrast` and one value, its source), or one or more numbers."""

    name: str
    values: tuple[Expr, ...]
    contrast: Contrast | None = None
    basis: bool = False  # its columns are numbered
    omitted: bool = False

    @property
    def is_whole_factor(self) -> bool:
        """Whether it has all its levels. Indicators chosen by only= span as numbers do."""
        return self.contrast is not None and self.contrast.only is None


def arguments(node: Node) -> dict[str, Node]:
    """A call's arguments by parameter name."""
    function = str(node.value)
    if function not in _SIGNATURES:
        known = {"factor": "C", "ln": "log"}.get(function, function.rpartition(".")[2])
        raise FormulaError(
            f"{function}() is not a function of the formula language, which never runs Python. "
            + suggestion(known, _SIGNATURES)
        )
    signature = _SIGNATURES[function]
    names = signature.replace("=", "").split(", ")
    bound: dict[str, Node] = {}
    for position, arg in enumerate(node.args):
        if arg.kind == "keyword":
            name = str(arg.value)
            arg = arg.args[0]
            if name not in names:
                hint = suggestion(name, names)
                raise FormulaError(f"{function}() has no argument {name!r}. {hint}")
        elif position < (1 if function == "C" else len(names)):
            name = names[position]
        else:
            raise FormulaError(
                f"{node.written} has too many arguments for {function}({signature})."
            )
        if name in bound:
            raise FormulaError(f"{node.written} gives {name!r} twice.")
        bound[name] = arg
    for name in names:
        if name not in bound and f"{name}=" not in signature:
            raise FormulaError(f"{node.written} needs its argument {name!r}.")
    return bound


def constant(node: Node, kinds: tuple[type, ...], wanted: str) -> Any:
    if node.kind != "constant" or type(node.value) not in kinds:
        raise FormulaError(f"Expected {wanted} but found {node.written}.")
    return node.value


def display_name(node: Node) -> str:
    """A variable's name in parameters. Backticks stay on a column that could pass for another."""
    if node.kind != "name":
        return node.written
    clashes = fullmatch(r"Intercept|cut\d+|\w+\(.*\)|(?s:.*[:\[].*)", node.name)
    return f"`{node.name}`" if clashes else node.name


class ExpressionBuilder:
    """Turns nodes into expressions over one schema, gathering the time shifts that they need.

    Transforms with learned state are left as the ops "center", "scale", "poly" and "bs", whose
    arguments are the input and the unshifted input to learn from. `Transforms` finishes them.
    """

    def __init__(self, frame: AnyFrame, schema: Mapping[str, pl.DataType]) -> None:
        self.types = dict(schema)
        self.frame = frame  # to show a value of a column that had to be a number
        self.shifts: dict[str, Shift] = {}

    def variable(self, node: Node) -> Variable:
        if node.calls("omit"):
            return replace(self.variable(arguments(node)["x"]), omitted=True)
        if node.calls("C"):
            bound = arguments(node)
            inner = bound["x"]
            return Variable(display_name(inner), (self.source(inner),), read_contrast(bound))
        if node.calls("poly", "bs"):
            return Variable(node.written, self.basis(node), basis=True)
        source = self.source(node)
        dtype = self.dtype(source)
        if (is_text(dtype) or dtype == pl.Boolean) and not node.calls("I"):
            return Variable(display_name(node), (source,), Contrast())
        return Variable(display_name(node), (self.numeric(source),))

    def source(self, node: Node) -> Expr:
        """A column of any type, or a number computed from at least one."""
        expr = self.build(node)
        if not node.names():
            raise FormulaError(f"{node.written} names no column, so it cannot be a variable.")
        return expr

    def number(self, node: Node) -> Expr:
        return self.numeric(self.build(node))

    def dtype(self, expr: Expr) -> pl.DataType:
        return self.types[expr.text] if expr.op == "col" else pl.Float64()

    def numeric(self, expr: Expr) -> Expr:
        """The expression itself, unless it is a column that does not hold numbers."""
        dtype = self.dtype(expr)
        if not (dtype.is_numeric() or dtype in (pl.Boolean, pl.Null)):
            shift = self.shifts.get(expr.text)
            raise not_numeric(self.frame, shift.column if shift else expr.text)
        return expr

    def build(self, node: Node) -> Expr:
        if node.kind == "name":
            return col(node.name)
        if node.kind == "operator":
            if node.value in ("eq", "ne") and any(map(_is_label, node.args)):
                return self.match(node)
            args = tuple(map(self.number, node.args))
            if node.value in ("lt", "le", "gt", "ge", "eq", "ne"):
                left, right = args
                args = (self.comparable(left, right), self.comparable(right, left))
            return Expr(str(node.value), args)
        if node.kind != "call":
            return num(constant(node, (bool, int, float), "a number"))
        function = str(node.value)
        bound = arguments(node)
        if function == "I":
            return self.build(bound["x"])
        if function in (*LOGARITHMS, "exp", "sqrt", "abs"):
            return Expr(function, (self.number(bound["x"]),))
        if function in ("center", "scale"):
            x = self.numeric(self.source(bound["x"]))
            return _bounded(Expr(function, (x, x), text=node.written), node)
        if function in ("lag", "lead"):
            periods = _whole(bound.get("n"), 1, -MAX_PERIODS, MAX_PERIODS)
            return self.shifted(self.build(bound["x"]), periods if function == "lag" else -periods)
        if function in ("diff", "sdiff"):
            x = self.number(bound["x"])
            n = _whole(bound.get("n"), 1, 1, MAX_DEGREE if function == "diff" else MAX_PERIODS)
            if function == "sdiff" or n == 1:
                return _bounded(Expr("sub", (x, self.shifted(x, n))), node)
            steps = [(num((-1) ** k * comb(n, k)), self.shifted(x, k)) for k in range(n + 1)]
            return _bounded(fold("add", [Expr("mul", step) for step in steps]), node)
        if function == "interval":
            raise FormulaError(
                f"{node.written} can only be the whole outcome, of an interval or an ordered model."
            )
        if function == "censored":
            raise FormulaError(
                f"{node.written} can only be the outcome of meintreg or intreg. A function goes "
                "inside it, as in censored(log(y)). For a range of ordered categories, write "
                "interval(low, high)."
            )
        raise FormulaError(f"{node.written} is a term of its own. It cannot be used as a number.")

    def comparable(self, expr: Expr, other: Expr) -> Expr:
        return num(self.as_stored(expr.numbers[0], other)) if expr.op == "num" else expr

    def as_stored(self, value: float, source: Expr) -> float:
        """A constant as the column that it is compared with would hold it: 0.1 has no Float32."""
        dtype = self.dtype(source)
        if abs(value) >= MAX_EXACT_INTEGER and dtype.is_integer():
            raise FormulaError(
                f"A formula compares numbers as floats, which cannot tell {source.text!r} = "
                f"{value:.0f} from its neighbours. Make the comparison a column first."
            )
        return (
            float(np.float32(value))
            if dtype == pl.Float32 and abs(value) < _FLOAT32_RANGE
            else value
        )

    def match(self, node: Node) -> Expr:
        """A comparison of a text column with a label."""
        other, text = sorted(node.args, key=_is_label)
        source = self.build(other)
        if not is_text(self.dtype(source)):
            raise FormulaError(f"{node.written} compares a number with text. Remove the quotes.")
        check_label(source.text, self.dtype(source), str(text.value))
        equal = Expr("is", text=source.text, label=str(text.value))
        return equal if node.value == "eq" else Expr("sub", (num(1), equal))

    def shifted(self, expr: Expr, periods: int) -> Expr:
        if expr.op in ("center", "scale"):
            return replace(expr, args=(self.shifted(expr.args[0], periods), expr.args[1]))
        if expr.op not in ("col", "is"):
            return replace(expr, args=tuple(self.shifted(arg, periods) for arg in expr.args))
        source = expr.text
        if earlier := self.shifts.get(source):
            source = earlier.column
            periods += earlier.periods
        name = source
        if periods:
            name = f"{'lag' if periods > 0 else 'lead'}({source}, {abs(periods)})"
            self.shifts[name] = Shift(name, source, periods)
            self.types[name] = self.types[source]
        return replace(expr, text=name)

    def basis(self, node: Node) -> tuple[Expr, ...]:
        bound = arguments(node)
        x = self.numeric(self.source(bound["x"]))
        degree = _whole(bound.get("degree"), 3, 1, MAX_DEGREE)
        knots = []
        if node.value == "poly":
            if "raw" in bound and constant(bound["raw"], (bool,), "True or False"):
                return (x, *(Expr("pow", (x, num(k))) for k in range(2, degree + 1)))
            count = degree
        elif "knots" in bound:
            knots = sorted(float(k) for k in _constants(bound["knots"], (int, float), "a number"))
            count = degree + len(knots)
            if count > MAX_SPLINES or _whole(bound.get("df"), count, 1, MAX_SPLINES) != count:
                raise FormulaError(
                    f"bs({bound['x'].written}) has {count:,} columns: the degree plus the knots. "
                    f"df must agree, and the limit is {MAX_SPLINES}."
                )
        else:
            count = _whole(bound.get("df"), degree, degree, MAX_SPLINES)
        return tuple(
            Expr(str(node.value), (x, x), node.written, numbers=(j, count, degree, *knots))
            for j in range(1, count + 1)
        )


def check_label(name: str, dtype: pl.DataType, label: str) -> None:
    """Refuse to compare an Enum with a label that it cannot hold, which is sure to be a slip."""
    if isinstance(dtype, pl.Enum) and label not in dtype.categories:
        hint = suggestion(label, dtype.categories)
        raise DataError(f"{label!r} is not a category of {name!r}. {hint}")


def _is_label(node: Node) -> bool:
    return node.kind == "constant" and isinstance(node.value, str)


def _bounded(expr: Expr, node: Node) -> Expr:
    """Refuse an expression that repeats its input so often that it grows out of hand."""
    stack = [expr]
    size = 0
    while stack:
        stack += stack.pop().args
        size += 1
        if size > MAX_OPERATIONS:
            raise FormulaError(
                f"{node.written} expands to more than {MAX_OPERATIONS:,} operations. "
                "Compute it as a column first."
            )
    return expr


def _whole(node: Node | None, default: int, least: int, most: int) -> int:
    wanted = f"a whole number from {least:,} to {most:,}"
    value: int = default if node is None else constant(node, (int,), wanted)
    if not least <= value <= most:
        raise FormulaError(f"Expected {wanted} but found {value}.")
    return value


def _constants(node: Node, kinds: tuple[type, ...], wanted: str) -> tuple[Any, ...]:
    return tuple(constant(n, kinds, wanted) for n in (node.args if node.kind == "list" else [node]))


def read_contrast(bound: dict[str, Node]) -> Contrast:
    level = (bool, int, float, str), "a level, with quotes round text,"
    settings: dict[str, Any] = {
        k: _constants(bound[k], *level) for k in ("only", "omit") if k in bound
    }
    if labels := bound.get("labels"):
        if labels.kind != "mapping":
            raise FormulaError(f"Expected labels such as {{1: 'Low'}} but found {labels.written}.")
        pairs = zip(labels.args[::2], labels.args[1::2], strict=True)
        settings["labels"] = {constant(k, *level): constant(v, (str,), "a label") for k, v in pairs}
    if base := bound.get("base"):
        if base.kind == "name" and base.value in ("first", "last", "frequent"):
            settings["rule"] = base.value
        elif base.calls("nth") and len(base.args) == 1:
            settings.update(rule="nth", base=_whole(base.args[0], 1, 1, MAX_PERIODS))
        elif base == Node("constant", None):
            settings["rule"] = "none"
        else:
            settings.update(rule="value", base=constant(base, *level))
    elif "only" in settings:
        settings["rule"] = "none"
    return Contrast(declared=True, **settings)
