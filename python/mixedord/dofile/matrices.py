"""Simple definitions of matrices and scalars."""

import re
from functools import partial
from typing import Any

import numpy as np

from mixedord.arrays import Floats
from mixedord.dofile.expressions import scalar
from mixedord.dofile.formats import DISPLAYED, as_text
from mixedord.dofile.state import (
    Handler,
    SkippedError,
    StataError,
    State,
    Statement,
    is_name,
    spellings,
)
from mixedord.stata_syntax.spans import BRACKETS, PARENTHESES, Span

MAX_CELLS = 1_000_000
_DEFINE = (*spellings("DEFine"), *spellings("INput"))
_NOT_SIMPLE = "Only a matrix of numbers, J(), I(), e(b) or a copy can be defined here."


def _definition(statement: Statement) -> tuple[Span, Span | None]:
    left, right = statement.rest.partition("=")
    word, rest = left.head()
    return rest if word.text in _DEFINE and is_name(rest.head()[0].text) else left, right


def _named(kind: str, statement: Statement) -> list[str]:
    """All that a skipped command might have set: any name on the left of its equals sign."""
    word = statement.rest.head()[0]
    if word.text in (*spellings("List"), "dir"):
        return []
    return [f"{kind} {name}" for name in re.findall(r"\w+", statement.rest.text.split("=")[0])]


def _drop(state: State, kind: str, table: dict[str, Any], span: Span) -> None:
    for name in list(table) if span.text == "_all" else span.text.split():
        if name not in table and f"{kind} {name}" not in state.unknown:
            raise StataError(f"There is no {kind} {name}.", 111)
        table.pop(name, None)
        state.unknown.pop(f"{kind} {name}", None)


def _set(state: State, kind: str, name: Span, value: Any) -> None:
    """Scalars and matrices share their names."""
    if not is_name(name.text):
        raise name.error(f"{name.text!r} cannot be the name of a {kind}.")
    for other, table in (("scalar", state.scalars), ("matrix", state.matrices)):
        table.pop(name.text, None)
        state.unknown.pop(f"{other} {name.text}", None)
    (state.scalars if kind == "scalar" else state.matrices)[name.text] = value
    state.characters += len(value) if isinstance(value, str) else getattr(value, "nbytes", 0)


def _scalar(state: State, statement: Statement) -> None:
    name, value = _definition(statement)
    word, rest = name.head()
    if value is not None:
        _set(state, "scalar", name, scalar(state, value))
    elif word.text == "drop":
        _drop(state, "scalar", state.scalars, rest)
    else:
        raise SkippedError("Scalars can only be defined and dropped here.")


def _matrix(state: State, statement: Statement) -> None:
    name, value = _definition(statement)
    word, rest = name.head()
    if word.text in spellings("SCOre") and rest:
        raise word.error("matrix score changes the data, so it cannot be skipped. Use predict.")
    if value is None and word.text == "drop":
        _drop(state, "matrix", state.matrices, rest)
    elif value is None and word.text in spellings("List") and _is_array(state, rest):
        for row in _array(state, rest).tolist():
            state.say(" ".join(as_text(x if x == x else None, DISPLAYED).rjust(10) for x in row))
    elif value is not None and rest.matches(BRACKETS):
        matrix = _array(state, word).copy()
        position = [_number(state, index) for index in rest[1:-1].split(",")]
        ends = matrix.shape
        if len(position) != 2 or not all(1 <= i <= n for i, n in zip(position, ends, strict=True)):
            raise rest.error(f"{word.text} has {ends[0]} rows and {ends[1]} columns.")
        matrix[int(position[0]) - 1, int(position[1]) - 1] = _number(state, value)
        _set(state, "matrix", word, matrix)
    elif value is not None and not rest:
        _set(state, "matrix", name, _value(state, value))
    else:
        raise SkippedError(_NOT_SIMPLE)


def _is_array(state: State, name: Span) -> bool:
    return isinstance(state.matrices.get(name.text), np.ndarray)


def _array(state: State, name: Span) -> Floats:
    state.require_known(f"matrix {name.text}")
    matrix = state.dataset().find_matrix(name)
    if not isinstance(matrix, np.ndarray):
        raise SkippedError("A copy of e(b) serves only for from().")
    return matrix


def _value(state: State, span: Span) -> object:
    function, inside = span.head()
    state.require_known(f"matrix {span.text}")
    if span.text in state.matrices:
        return state.matrices[span.text]
    if span.text == "e(b)":
        estimates = getattr(state.require_fit().result, "params", None)
        if estimates is None:
            raise SkippedError(_NOT_SIMPLE)
        return dict(estimates)
    if function.text in ("I", "J") and inside.matches(PARENTHESES):
        numbers = [_number(state, part) for part in inside[1:-1].split(",")]
        shape = numbers * 2 if function.text == "I" else numbers[:-1]
        if len(shape) != 2 or not (shape[0] >= 1 and 1 <= shape[1] <= MAX_CELLS / shape[0]):
            raise span.error(
                f"Write I(n) or J(rows, columns, value), of up to {MAX_CELLS:,} cells."
            )
        size = (int(shape[0]), int(shape[1]))
        return np.eye(*size) if function.text == "I" else np.full(size, numbers[-1])
    if span.matches(f"{PARENTHESES}|{BRACKETS}"):
        span = span[1:-1]
    rows = [[_number(state, cell) for cell in row.split(",")] for row in span.split(r"\\")]
    if len(set(map(len, rows))) > 1:
        raise span.error("The rows of this matrix differ in length.")
    return np.array(rows)


def _number(state: State, span: Span) -> float:
    if span.matches(r"[-+]?[0-9]+\.?[0-9]*"):
        return span.number()
    for name in re.findall(r"(?<![\w.\[])[^\W\d]\w*(?![\w\[(])", span.text):
        state.require_known(f"matrix {name}")
        if name in state.matrices:
            raise SkippedError(_NOT_SIMPLE)
    if re.search(r"\be\([bV]\)|\br\((b|V|table)\)|\.\.", span.text):
        raise SkippedError(_NOT_SIMPLE)
    value = scalar(state, span)
    if isinstance(value, str):
        raise span.error("A matrix holds numbers, not text.")
    return np.nan if value is None else value


HANDLERS = [
    Handler("MATrix", _matrix, leaves=partial(_named, "matrix")),
    Handler("SCAlar", _scalar, leaves=partial(_named, "scalar")),
]
