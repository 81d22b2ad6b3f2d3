"""Choosing and ordering rows and variables: keep, drop, sort, rename and compress."""

from collections import Counter
from dataclasses import replace

import polars as pl

from mixedord.dofile.clauses import Clauses, read_clauses, span_of
from mixedord.dofile.expressions import selected_rows
from mixedord.dofile.state import Handler, StataError, State, Statement, is_name
from mixedord.dofile.storage import smallest_whole_type
from mixedord.dofile.variables import counted
from mixedord.stata_syntax.spans import PARENTHESES, Span


def _keep_or_drop(state: State, statement: Statement) -> None:
    keeps = statement.word.text == "keep"
    clauses = read_clauses(statement.rest, statement.word.text, "if in")
    memory = state.memory
    if bool(clauses.body) == bool(clauses.test or clauses.rows) or (clauses.body and statement.by):
        raise statement.word.error("Give either variables, or the rows by if or in.")
    if clauses.body:
        named = set(state.dataset().varlist(clauses.body))
        memory.take_variables({x: x for x in memory.frame.columns if (x in named) == keeps})
    else:
        kept = (selected_rows(state, clauses, statement.by) == keeps).arg_true()
        state.say(f"({counted(memory.frame.height - len(kept), 'observation')} deleted)")
        memory.take_rows(kept)


def _sort(state: State, statement: Statement) -> None:
    clauses = read_clauses(statement.rest, "sort", options="stable")
    state.memory.sort(state.dataset().varlist(clauses.body))


def _rename(state: State, statement: Statement) -> None:
    clauses = read_clauses(statement.rest, "rename", options="Lower Upper")
    memory = state.memory
    pairs = _new_names(state, clauses)
    names = {name: pairs.get(name, name) for name in memory.frame.columns}
    for name, count in Counter(names.values()).items():
        if count > 1:
            raise StataError(f"The variable {name} is already defined.", 110)
    for old, new in pairs.items():
        if new != old and not is_name(new):
            raise clauses.body.error(f"{new!r} cannot be the name of a variable.")
    memory.take_variables(names)
    if memory.survey and any(_mentions(value, pairs) for value in vars(memory.survey).values()):
        memory.survey = None  # its old names might come to mean other variables


def _mentions(setting: object, pairs: dict[str, str]) -> bool:
    entries = setting if isinstance(setting, list) else [setting]
    return any(pairs.get(entry, entry) != entry for entry in entries if isinstance(entry, str))


def _new_names(state: State, clauses: Clauses) -> dict[str, str]:
    data = state.dataset()
    if len(clauses.options) == 1:
        change = str.lower if "lower" in clauses.options else str.upper
        return {name: change(name) for name in data.varlist(_ungrouped(clauses.body))}
    sides = clauses.body.words()
    if len(sides) == 2 and not clauses.options:
        old = data.varlist(_ungrouped(sides[0]))
        new = _ungrouped(sides[1]).text.split()
        if len(old) == len(new):
            return dict(zip(old, new, strict=True))
    raise clauses.body.error("Write: rename old new, rename (a b) (c d), or rename *, lower.")


def _ungrouped(span: Span) -> Span:
    return span[1:-1] if span.matches(PARENTHESES) else span


def _compress(state: State, statement: Statement) -> None:
    """No value changes, but the types decide how a later replace rounds."""
    memory = state.memory
    for name in state.dataset().varlist(statement.rest or span_of("_all")):
        values = memory.frame[name]
        if not values.dtype.is_numeric():
            continue
        dtype = smallest_whole_type(values.cast(pl.Float64))
        if dtype is not None and (dtype, values.dtype) != (pl.Int32(), pl.Float32()):
            memory.put(name, values.cast(dtype), memory.missing_kinds.get(name))


_KEEP = Handler("keep", _keep_or_drop, changes_data=True, takes_by=True)
HANDLERS = [
    _KEEP,
    replace(_KEEP, spelling="drop"),
    Handler("SOrt", _sort, changes_data=True),
    Handler("REName", _rename, changes_data=True),
    Handler("compress", _compress, changes_data=True),
]
