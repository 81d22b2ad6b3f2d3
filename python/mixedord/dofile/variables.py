"""Making and changing variables: generate, replace and encode."""

import polars as pl

from mixedord.data.columns import MAX_EXACT_INTEGER
from mixedord.data.frames import is_text
from mixedord.dofile.clauses import Clauses, read_clauses, span_of
from mixedord.dofile.expressions import Expressions, selected_rows
from mixedord.dofile.sequential import Replacement
from mixedord.dofile.state import Handler, State, Statement
from mixedord.dofile.storage import MAX_TEXT, TYPES, promoted, split_type, stored_as, stored_text
from mixedord.errors import DataError
from mixedord.stata_syntax.conditions import Value
from mixedord.stata_syntax.spans import Span

_MOST_CODES = 65_536  # as in Stata's encode


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def assignment(clauses: Clauses) -> tuple[Span, Span]:
    name, expression = clauses.body.partition("=")
    if not name or not expression:
        raise clauses.body.error("Expected a variable, an equals sign and an expression.")
    return name, expression


def add_variable(
    state: State, name: str, values: pl.Series, kinds: pl.Series | None = None
) -> None:
    state.memory.put(name, values, kinds)
    if values.null_count():
        state.say(f"({counted(values.null_count(), 'missing value')} generated)")


def _kinds(value: Value) -> pl.Expr:
    return pl.lit(0, pl.UInt8) if value.kinds is None else value.kinds


def _generate(state: State, statement: Statement) -> None:
    clauses = read_clauses(statement.rest, "generate", "if in")
    left, right = assignment(clauses)
    storage, left = split_type(left)
    left, label_set = left.partition(":")
    name = state.new_name(left)
    expressions = Expressions(state, statement.by)
    selected = expressions.select(clauses)
    value = expressions.read(right)
    if storage and value.is_text != storage.startswith("str"):
        raise right.error(f"This {'text' if value.is_text else 'number'} cannot be a {storage}.")
    values, kinds = expressions.evaluate(
        pl.when(selected).then(value.expr), pl.when(selected).then(_kinds(value))
    )
    if value.is_text:
        values = stored_text(values, name, int(storage[3:]) if storage[3:].isdigit() else MAX_TEXT)
    else:
        values = stored_as(values, TYPES.get(storage, state.default_type))
    add_variable(state, name, values, kinds)
    if label_set:
        state.memory.label_names[name] = label_set.text


def _replace(state: State, statement: Statement) -> None:
    clauses = read_clauses(statement.rest, "replace", "if in")
    left, right = assignment(clauses)
    data = state.dataset()
    data.abbreviate = False  # as in Stata
    name = data.variable(left)
    old = state.memory.frame[name]
    expressions = Replacement(state, statement.by, name)
    before = expressions.read(span_of(name))
    selected = expressions.select(clauses)
    value = expressions.read(right)
    if value.is_text != before.is_text:
        raise right.error(f"{name!r} holds {'text' if before.is_text else 'numbers'}, unlike this.")
    require_exact(old)
    if expressions.looks_back:
        values, kinds = expressions.down_the_rows(before, value)
    else:
        values, kinds = expressions.evaluate(
            pl.when(selected).then(value.expr).otherwise(before.expr),
            pl.when(selected).then(_kinds(value)).otherwise(_kinds(before)),
        )
    new = stored_text(values, name) if value.is_text else promoted(old, values)
    (original,) = Expressions(state).evaluate(before.expr)
    changes = (values if value.is_text else new.cast(pl.Float64)).ne_missing(original)
    changes |= kinds.fill_null(0) != state.memory.missing_kinds.get(name, 0)
    lost = (changes & new.is_null()).sum()
    state.memory.put(name, new, kinds)
    to_missing = f", {lost:,} to missing" if lost else ""
    state.say(f"({counted(int(changes.sum()), 'real change')} made{to_missing})")


def require_exact(values: pl.Series) -> None:
    if values.dtype.is_integer() and (values.cast(pl.Float64).abs() > MAX_EXACT_INTEGER).any():
        raise DataError(f"{values.name!r} has whole numbers too large for Stata. Make it text.")


def _encode(state: State, statement: Statement) -> None:
    clauses = read_clauses(statement.rest, "encode", "if in", "Generate() Label()")
    memory = state.memory
    source = state.dataset().variable(clauses.body)
    dtype = memory.frame.schema[source]
    if not is_text(dtype) or dtype == pl.Enum:
        raise clauses.body.error(f"encode takes text, and {source!r} is {dtype.base_type()}.")
    if "generate" not in clauses.options:
        raise statement.word.error("encode needs the option generate(name).")
    name = state.new_name(clauses.options["generate"].argument)
    label_set = clauses.options.get("label", clauses.options["generate"]).argument.text
    texts = memory.frame[source].cast(pl.String).set(~selected_rows(state, clauses), None)
    # Labels that are already defined keep their codes, and new ones follow the largest.
    labels = dict(memory.label_sets.get(label_set, {}))
    codes = {text: code for code, text in labels.items()}
    if len(codes) < len(labels):
        raise DataError(f"The value label {label_set} gives one text to several codes.")
    fresh = [text for text in texts.drop_nulls().unique().sort() if text not in codes]
    if len(fresh) > _MOST_CODES:
        raise DataError(f"{source!r} has over {_MOST_CODES:,} values. Use egen's group().")
    codes |= {text: code for code, text in enumerate(fresh, max(labels, default=0) + 1)}
    memory.put(name, texts.replace_strict(codes, default=None, return_dtype=pl.Int32))
    memory.label_sets[label_set] = {code: text for text, code in codes.items()}
    memory.label_names[name] = label_set
    if source in memory.variable_labels:
        memory.variable_labels[name] = memory.variable_labels[source]


HANDLERS = [
    Handler("Generate", _generate, changes_data=True, takes_by=True),
    Handler("replace", _replace, changes_data=True, takes_by=True),
    Handler("ENcode", _encode, changes_data=True),
]
