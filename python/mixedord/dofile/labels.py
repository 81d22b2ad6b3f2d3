"""The label command."""

from collections import Counter

import polars as pl

from mixedord.data.frames import is_text
from mixedord.dofile.clauses import unquoted
from mixedord.dofile.state import Handler, StataError, State, Statement, is_name
from mixedord.errors import listing
from mixedord.stata_syntax.options import keyword, read_options
from mixedord.stata_syntax.spans import Span


def _label(state: State, statement: Statement) -> None:
    word, rest = statement.rest.head()
    memory = state.memory
    parts = "DEfine VALues VARiable DAta drop List dir"
    action = keyword(word, parts, "a label command that is run here")
    if action == "define":
        _define(state, rest)
    elif action == "values":
        _attach(state, rest)
    elif action == "variable":
        name, text = rest.head()
        memory.variable_labels[state.dataset().variable(name)] = unquoted(text.text)
    elif action == "drop":
        for dropped in _named_sets(state, rest):
            del memory.label_sets[dropped]
    elif action != "data":
        for shown in _named_sets(state, rest):
            labels = memory.label_sets[shown].items() if action == "list" else ()
            state.say("\n".join([f"{shown}:", *(f"{code:>12} {text}" for code, text in labels)]))
        state.set_r({})


def _named_sets(state: State, span: Span) -> list[str]:
    if span.text in ("", "_all"):
        return list(state.memory.label_sets)
    names = list(dict.fromkeys(span.text.split()))
    for name in names:
        if name not in state.memory.label_sets:
            raise StataError(f"There is no value label {name}.", 111)
    return names


def _define(state: State, span: Span) -> None:
    body, more = span.partition(",")
    options = read_options(more, "Add modify replace nofix", "label define")
    name, rest = body.head()
    items = rest.split(r'\s+|(?<=\d)(?=")')
    if not is_name(name.text) or len(items) % 2:
        raise body.error('Expected a name, then codes and labels: label define yes 0 "No" 1 "Yes"')
    sets = state.memory.label_sets
    if name.text in sets and not options.keys() - {"nofix"}:
        raise StataError(f"The value label {name.text} is already defined.", 110)
    labels = {} if "replace" in options else dict(sets.get(name.text, {}))
    for code, text in zip(items[::2], items[1::2], strict=True):
        if code.matches(r"\.[a-z]"):  # a missing value is in no table of ours
            continue
        if code.integer() in labels and "add" in options and "modify" not in options:
            raise StataError(f"The code {code.text} has a label. Add the option modify.", 180)
        labels[code.integer()] = text.unquoted()
    sets[name.text] = {code: text for code, text in sorted(labels.items()) if text}


def _attach(state: State, span: Span) -> None:
    body, more = span.partition(",")
    read_options(more, "nofix", "label values")
    data = state.dataset()
    last = (body.words() or [body])[-1]
    variables = body[: last.start - body.start]
    names = data.varlist(variables or last)
    numbered = {}
    for name in names:
        if data.types[name] == pl.Enum and variables and last.text != ".":
            numbered[name] = _as_codes(state, name, last)
        elif is_text(data.types[name]):
            data.require_codes(name, body, "Leave its labels as they are")
            raise StataError(f"{name!r} is text, which cannot have value labels.", 181)
    for name, codes in numbered.items():
        state.memory.put(name, codes)
    for name in names:
        if variables and last.text != ".":
            state.memory.label_names[name] = last.text
        else:
            state.memory.label_names.pop(name, None)


def _as_codes(state: State, name: str, label_set: Span) -> pl.Series:
    """An Enum as the codes that a value label gives to its categories."""
    texts = state.memory.frame[name].cast(pl.String)
    labels = state.memory.label_sets.get(label_set.text, {})
    codes = {text: code for code, text in labels.items()}
    counts = Counter(labels.values())
    if unclear := [x for x in texts.drop_nulls().unique(maintain_order=True) if counts[x] != 1]:
        raise label_set.error(
            f"{name!r} is an Enum, so {label_set.text} must give one code to each of its "
            f"categories. It does not for {listing(unclear)}."
        )
    return texts.replace_strict(codes, default=None, return_dtype=pl.Int32)


HANDLERS = [Handler("LAbel", _label, changes_data=True)]
