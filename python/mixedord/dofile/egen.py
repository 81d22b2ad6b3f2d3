"""egen's summaries of groups."""

import re
from collections.abc import Callable

import polars as pl

from mixedord.data.frames import column
from mixedord.dofile.clauses import read_clauses
from mixedord.dofile.expressions import Expressions
from mixedord.dofile.state import Handler, State, Statement
from mixedord.dofile.storage import TYPES, split_type, stored_as
from mixedord.dofile.variables import add_variable, assignment
from mixedord.stata_syntax.spans import PARENTHESES, Span

_SUMMARIES: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "count": pl.Expr.count,
    "max": pl.Expr.max,
    "mean": pl.Expr.mean,
    "median": pl.Expr.median,
    "min": pl.Expr.min,
    "sd": pl.Expr.std,
    "sum": pl.Expr.sum,
    "total": pl.Expr.sum,
}
_TAKE_MISSING = ("group", "tag", "sum", "total")
_LARGEST_WHOLE_FLOAT = 2**24


def _egen(state: State, statement: Statement) -> None:
    clauses = read_clauses(statement.rest, "egen", "if in", "by() Missing")
    left, right = assignment(clauses)
    storage, left = split_type(left)
    name = state.new_name(left)
    word, inside = right.head()
    function = word.text
    if function not in (*_SUMMARIES, "group", "tag") or not inside.matches(PARENTHESES):
        raise word.error(f"egen's functions here are group, tag, {', '.join(_SUMMARIES)}.")
    if storage.startswith("str"):
        raise left.error(f"{function}() gives numbers, not text.")
    with_missing = "missing" in clauses.options
    if with_missing and function not in _TAKE_MISSING:
        raise clauses.options["missing"].place.error(f"{function}() cannot take missing here.")
    by = list(statement.by)
    if option := clauses.options.get("by"):
        if by:
            raise option.place.error("The prefix by and the option by() cannot be combined.")
        by = state.dataset().varlist(option.argument)
    if by and (clauses.rows or function in ("group", "tag")):
        raise word.error(f"{'in' if clauses.rows else function} cannot be combined with by.")

    expressions = Expressions(state)
    selected = expressions.select(clauses)
    if function in _SUMMARIES:
        value = expressions.read(inside[1:-1])
        term = value.expr.replace("", None) if value.is_text and function == "count" else None
        term = expressions.number(value, expressions.reader.peek()) if term is None else term
        # egen sorts as it goes, and not all its functions count rows within the groups.
        counts_rows = re.search(r"\b_[nN]\b|\w\[|\bsum\(", f"{inside.text} {_text(clauses.test)}")
        if counts_rows and (by or counts_rows.start() < len(inside.text)):
            raise inside.error(
                "In egen, _n, _N, sum() and subscripts are unreliable. Generate first."
            )
        chosen, terms = expressions.evaluate(selected, pl.when(selected).then(term))
        summary = _SUMMARIES[function](column("x"))
        if with_missing:
            summary = pl.when(column("x").count() > 0).then(summary)
        frame = pl.DataFrame({"x": terms, "group": state.memory.groups(by), "chosen": chosen})
        values = frame.select(pl.when("chosen").then(summary.over("group"))).to_series()
    else:
        names = state.dataset().varlist(inside[1:-1])
        values = _numbered(state, function, names, expressions.evaluate(selected)[0], with_missing)
    dtype = TYPES.get(storage, state.default_type)
    if function == "tag":
        dtype = pl.Int8()
    elif function == "group" and not storage and (values > _LARGEST_WHOLE_FLOAT).any():
        dtype = pl.Int32()
    add_variable(state, name, stored_as(values.cast(pl.Float64), dtype))
    state.set_r({})


def _text(span: Span | None) -> str:
    return "" if span is None else span.text


def _numbered(
    state: State, function: str, names: list[str], chosen: pl.Series, with_missing: bool
) -> pl.Series:
    """group() numbers the combinations from 1, and tag() marks the first row of each."""
    if not with_missing:
        for name in names:
            chosen &= state.memory.frame[name].is_not_null()
    groups = state.memory.groups(names).set(~chosen, None)
    return groups.rank("dense") if function == "group" else groups.is_first_distinct() & chosen


HANDLERS = [Handler("egen", _egen, changes_data=True, takes_by=True)]
