"""Arithmetic and calls: the part of a formula that stands for one variable."""

import math
import re
from dataclasses import dataclass, field
from functools import partial

from mixedord.formula.tokens import Reader, Token

MAX_DEPTH = 100  # of an expression's tree, which later steps walk by recursion
_MAX_DIGITS = 400  # more than any float needs, and fewer than int() refuses

# Binding power and operation. As in R, & and | bind more loosely than comparisons.
_BINARY = {
    "|": (1, "or"),
    "or": (1, "or"),
    "&": (2, "and"),
    "and": (2, "and"),
    "<": (4, "lt"),
    "<=": (4, "le"),
    ">": (4, "gt"),
    ">=": (4, "ge"),
    "==": (4, "eq"),
    "!=": (4, "ne"),
    "+": (5, "add"),
    "-": (5, "sub"),
    "*": (6, "mul"),
    "/": (6, "div"),
    "**": (8, "pow"),
    "^": (8, "pow"),
}
_NOT = 3
_COMPARISON = 4
_SIGN = 7
_TAKE_COLUMNS = ("x", "y", "lower", "upper", "left", "right")  # among the keywords of calls
_CONSTANTS = {"True": True, "False": False, "None": None}

Constant = bool | int | float | str | None


@dataclass(frozen=True)
class Node:
    """A parsed expression. Two that differ only in spelling are equal.

    `kind` is "name", "constant", "operator", "call", "keyword" (one argument of a call), "list"
    or "mapping" (keys and values in turn). `value` is the name, constant, operation or function.
    """

    kind: str
    value: Constant = None
    args: tuple["Node", ...] = ()
    written: str = field(default="", compare=False)
    depth: int = field(default=1, compare=False)

    @property
    def name(self) -> str:
        """As tables show it: a column without its quotes, and anything else as it was written."""
        return str(self.value) if self.kind == "name" else self.written

    def names(self) -> list[str]:
        """The columns that the expression reads."""
        if self.kind == "name":
            return [str(self.value)]
        if self.kind == "keyword" and self.value not in _TAKE_COLUMNS:
            return []  # a setting, such as base=last
        return [name for arg in self.args for name in arg.names()]

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions


def read_expression(reader: Reader, floor: int = 0) -> Node:
    """Read operators that bind more tightly than `floor`, by precedence climbing."""
    node = partial(_node, reader, reader.peek())
    with reader.nested():
        if sign := reader.accept("-", "+"):
            left = read_expression(reader, _SIGN)
            if sign == "-" and left.kind == "constant" and isinstance(left.value, int | float):
                left = node("constant", -left.value)
            elif sign == "-":
                left = node("operator", "neg", left)
        elif reader.accept("!", "~", "not"):
            operand = read_expression(reader, _NOT)
            left = node("operator", "eq", operand, Node("constant", 0))
        else:
            left = read_operand(reader)
        compared = False
        while reader.peek().text in _BINARY:
            power, operation = _BINARY[reader.peek().text]
            if power <= floor:
                break
            if compared and power == _COMPARISON:
                raise reader.error("Comparisons cannot be chained. Write (a < x) & (x < b).")
            compared = power == _COMPARISON
            reader.take()
            right = read_expression(reader, _SIGN if operation == "pow" else power)
            left = node("operator", operation, left, right)
    return left


def read_operand(reader: Reader) -> Node:
    """Read a name, constant, call, list, mapping or parenthesized expression."""
    token = reader.peek()
    node = partial(_node, reader, token)
    if reader.accept("("):
        inner = read_expression(reader)
        reader.expect(")")
        return inner
    if reader.accept("["):
        return node("list", None, *_items(reader, "]"))
    if reader.accept("{"):
        return node("mapping", None, *_items(reader, "}"))
    if token.kind in ("symbol", "end"):
        raise reader.unexpected("a column, a number or a function")
    reader.take()
    if token.kind == "number":
        if not math.isfinite(float(token.text)) or len(token.text) > _MAX_DIGITS:
            raise reader.error("This number is too large.", token)
        number = int(token.text) if token.text.isdigit() else float(token.text)
        return node("constant", number)
    if token.kind == "text":
        return node("constant", re.sub(r"(?s)\\(.)", r"\1", token.text[1:-1]))
    if token.kind == "quoted":
        return node("name", token.text[1:-1].replace("``", "`"))
    if reader.accept("("):
        return node("call", token.text, *_items(reader, ")"))
    if token.text in _CONSTANTS:
        return node("constant", _CONSTANTS[token.text])
    return node("name", token.text)


def _items(reader: Reader, closer: str) -> list[Node]:
    items: list[Node] = []
    while not reader.accept(closer):
        token = reader.peek()
        if closer == ")" and token.kind == "name" and reader.peek(1).text == "=":
            reader.index += 2
            items.append(_node(reader, token, "keyword", token.text, read_expression(reader)))
        else:
            items.append(read_expression(reader))
        if closer == "}":
            reader.expect(":")
            items.append(read_expression(reader))
        if reader.peek().text != closer and not reader.accept(","):
            raise reader.unexpected(f"',' or {closer!r}")
    return items


def _node(reader: Reader, first: Token, kind: str, value: Constant, *args: Node) -> Node:
    depth = 1 + max((arg.depth for arg in args), default=0)
    if depth > MAX_DEPTH:
        raise reader.error(f"This expression chains more than {MAX_DEPTH} operations.", first)
    return Node(kind, value, args, reader.since(first), depth)
