"""The left side of an interval model: `censored()` in its several forms, and `interval(band)`."""

from dataclasses import replace
from math import isfinite

import numpy as np
import polars as pl

from mixedord.data.censored_cells import survey_cells
from mixedord.data.frames import column, is_text, reading
from mixedord.design.expressions import (
    LOGARITHMS,
    col,
    columns_read,
    leaves,
    to_polars,
)
from mixedord.design.info import Expr, Outcome
from mixedord.design.transforms import is_pending
from mixedord.design.variables import ExpressionBuilder, arguments, constant
from mixedord.errors import DataError, FormulaError, listing
from mixedord.formula.nodes import Node
from mixedord.formula.tokens import quote_name, quote_text

_INCREASING = (*LOGARITHMS, "sqrt", "exp")
_FLOAT32_ROUNDING = float(np.finfo(np.float32).eps)
# Libraries differ in a logarithm's last bits.
_FLOAT64_ROUNDING = 4 * float(np.finfo(np.float64).eps)
_NONE = Node("constant", None)


def read_censored(call: Node, builder: ExpressionBuilder) -> Outcome:
    given = {name: node for name, node in arguments(call).items() if node != _NONE or name == "y"}
    value = _value(call, given, builder)
    has_cells = any(leaf.op == "cell" for leaf in leaves(value))
    if not has_cells and not given.keys() & {"lower", "upper", "left", "right"}:
        raise FormulaError(
            f"{call.name} needs a limit: lower=, upper= or both; or flags, left= or right=; or a "
            "text column with cells such as '<0.5'."
        )
    limits = [builder.number(given[x]) if x in given else None for x in ("lower", "upper")]
    if len(logarithms := {x.op for x in (value, *limits) if x} & LOGARITHMS.keys()) > 1:
        raise FormulaError(
            f"{call.name} mixes {' and '.join(sorted(logarithms))}. A limit is on the scale of "
            "the value, so take the same logarithm of both."
        )
    floor, ceiling = (_constant(call, limit, value, builder) for limit in limits)
    if floor is not None and ceiling is not None and floor >= ceiling:
        raise FormulaError(f"In {call.name}, the lower limit must be below the upper.")
    low, high = (limit if limit and columns_read(limit) else None for limit in limits)
    left, right = (_flag(x, given[x], builder) if x in given else None for x in ("left", "right"))
    by_row = list(filter(None, (low, high, left, right)))
    if by_row and any(map(is_pending, [value, *by_row])):
        raise FormulaError(
            f"{call.name} would not centre its values and its limits alike. Use I() for both."
        )
    return Outcome(
        "interval",
        call.name,
        lower=value,
        upper=value,
        limits=(floor, ceiling),
        row_limits=(low, high),
        flags=(left, right),
        rounding=_rounding(value, list(filter(None, limits)), builder),
    )


def read_bands(call: Node, builder: ExpressionBuilder) -> Outcome:
    node = arguments(call)["lower"]
    bands = _of_text(call, node, builder)
    if bands is None:
        raise FormulaError(
            f"{call.name} needs two bounds, as in interval(low, high), or else one column of "
            "intervals such as '(20, 40]', as pandas.cut makes."
        )
    lower, upper = (_with_reader(bands, Expr(op)) for op in ("band left", "band right"))
    return Outcome("interval", call.name, lower=lower, upper=upper)


def _value(call: Node, given: dict[str, Node], builder: ExpressionBuilder) -> Expr:
    cells = _of_text(call, given["y"], builder)
    decimal = constant(given["decimal"], (str,), "'.' or ','") if "decimal" in given else ""
    if "decimal" in given and decimal not in (".", ","):
        raise FormulaError(f"In {call.name}, decimal= must be '.' or ','.")
    if cells is None:
        if decimal:
            raise FormulaError(f"In {call.name}, decimal= is only for a column of text.")
        return builder.numeric(builder.source(given["y"]))
    name = next(leaf.text for leaf in leaves(cells) if leaf.op == "cell")
    with reading():
        survey = survey_cells(builder.frame.lazy().select(column(name)))
    if survey.doubtful and not decimal:
        raise DataError(
            f"Column {name!r} has {survey.doubtful!r}, whose mark may set off decimals or "
            "thousands. Pass decimal='.' or decimal=',' to censored()."
        )
    for names, side in zip(survey.limit_names, ("lower", "upper"), strict=True):
        if len(names) > 1 and not (side in given and given[side].names()):
            raise DataError(
                f"Column {name!r} has {listing(names)}, which may be different limits. Write the "
                f"numbers in those cells, or pass censored() a column of each row's as {side}=."
            )
    return _with_reader(cells, Expr("cell", label=decimal or survey.decimal, numbers=survey.signs))


def _of_text(call: Node, node: Node, builder: ExpressionBuilder) -> Expr | None:
    """An increasing function of a text column, whose leaf is a "cell". None if it has none.

    Any other function would turn "<0.5" into a bound on the other side, or into no bound at all.
    """
    texts = [name for name in node.names() if is_text(builder.types[name])]
    if not texts or any(map(_is_label, _nodes(node))):
        return None
    if node.kind == "name":
        return Expr("cell", text=node.name)
    if node.calls("I", *_INCREASING):
        inner = _of_text(call, arguments(node)["x"], builder)
        assert inner is not None
        return inner if node.value == "I" else Expr(str(node.value), (inner,))
    if node.kind == "operator" and node.value in ("add", "sub", "mul", "div"):
        own, other = node.args
        if node.value in ("add", "mul") and texts[0] not in own.names():
            own, other = other, own
        if not set(texts) & set(other.names()):
            inner = _of_text(call, own, builder)
            number = builder.number(other)
            is_positive = not other.names() and _evaluated(number) > 0
            if inner and not is_pending(number) and (node.value in ("add", "sub") or is_positive):
                return Expr(str(node.value), (inner, number))
    raise FormulaError(
        f"In {call.name}, {texts[0]!r} is text, whose bounds keep their side only under an "
        "increasing function: log, log10, log2, sqrt, exp, adding a number, or multiplying by a "
        f"positive constant. For the log of a ratio write log({quote_name(texts[0])}) - log(z)."
    )


def _nodes(node: Node) -> list[Node]:
    return [node, *(inner for arg in node.args for inner in _nodes(arg))]


def _is_label(node: Node) -> bool:
    return node.kind == "constant" and isinstance(node.value, str)


def _with_reader(expr: Expr, reader: Expr, is_positive: bool = False) -> Expr:
    if expr.op == "cell":
        # pandas.cut(include_lowest=True) moves a first edge of 0 to -0.001.
        if is_positive and reader.op == "band left":
            reader = replace(reader, numbers=(0.0,))
        return replace(reader, text=expr.text)
    is_positive = expr.op in (*LOGARITHMS, "sqrt") or (is_positive and expr.op in ("mul", "div"))
    return replace(expr, args=tuple(_with_reader(arg, reader, is_positive) for arg in expr.args))


def _evaluated(expr: Expr) -> float:
    value = pl.select(to_polars(expr)).item()
    return np.nan if value is None else float(value)


def _constant(
    call: Node, limit: Expr | None, value: Expr, builder: ExpressionBuilder
) -> float | None:
    """A limit that reads no column, rounded as the column's values are."""
    if limit is None or columns_read(limit):
        return None
    number = _evaluated(limit)
    if not isfinite(number):
        raise FormulaError(f"In {call.name}, a limit is {number}. Give a finite one, or none.")
    return builder.as_stored(number, value)


def _flag(side: str, node: Node, builder: ExpressionBuilder) -> Expr:
    if not node.names():
        limit = "lower" if side == "left" else "upper"
        raise FormulaError(
            f"{side}= takes a Boolean column that marks the censored rows, not {node.written}. "
            f"For a limit write {limit}={node.written}."
        )
    flag = builder.build(node)
    if is_text(builder.dtype(flag)):
        raise DataError(
            f"{side}= takes a Boolean column, but {node.name!r} is text. Compare it with the label "
            f"of the censored rows, as in {side}={node.written} == {quote_text('<')}."
        )
    return builder.numeric(flag)


def _rounding(value: Expr, limits: list[Expr], builder: ExpressionBuilder) -> tuple[float, float]:
    """See `Outcome.rounding`."""
    parts = [value, *limits]
    types = {builder.dtype(col(name)) for part in parts for name in columns_read(part)}
    is_computed = any(part.args for part in parts)
    has_logarithm = any(part.op in LOGARITHMS for part in parts)
    relative = 0.0
    if limits and pl.Float32() in types and (is_computed or len(types) > 1):
        # Storing costs half a unit in the last place, and a logarithm taken there as much again.
        relative = _FLOAT32_ROUNDING if has_logarithm else _FLOAT32_ROUNDING / 2
    elif is_computed and any(has_logarithm or limit.op != "num" for limit in limits):
        relative = _FLOAT64_ROUNDING
    # A logarithm turns the relative error of its argument into an absolute one.
    return relative, relative * has_logarithm
