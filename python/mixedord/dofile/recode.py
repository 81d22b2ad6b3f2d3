"""The recode command. A value takes the first rule that it meets."""

import re
from math import inf
from typing import NamedTuple

import numpy as np
import polars as pl

from mixedord.data.frames import is_text
from mixedord.dofile.clauses import read_clauses, span_of
from mixedord.dofile.expressions import selected_rows
from mixedord.dofile.state import Handler, StataError, State, Statement, spellings
from mixedord.dofile.storage import promoted
from mixedord.dofile.variables import counted, require_exact
from mixedord.stata_syntax.conditions import missing_kind
from mixedord.stata_syntax.spans import HIDDEN, PARENTHESES, Span

_MISSING = r"\.[a-z]?"
_RULE = rf'([^=]+)=\s*([^\s"=]+)\s*("{HIDDEN}*")?\s*'
_RULE_WITH_WORD = (
    r'([^=]+)=\s*([^\s"=]+)\s+([^\W\d][^\s"=]*)'  # a label of one word needs no quotes
)
_FIRST_RULE = r"\(|(?<!\S)(?:[-+.0-9]|(?:min|max|else|mis\w*|nonm\w*)\s*[=/])"


class _Rule(NamedTuple):
    elements: list[Span]
    value: float | None
    kind: int  # of a missing value
    label: str | None


def _recode(state: State, statement: Statement) -> None:
    spelt = "Generate() into() PREfix() Label() COPYrest"
    clauses = read_clauses(statement.rest, "recode", "if in", spelt)
    options = clauses.options
    memory = state.memory
    data = state.dataset()
    start = re.search(_FIRST_RULE, clauses.body.masked)
    if start is None:
        raise clauses.body.error("recode needs variables and rules, as in: recode x (1/3 = 1).")
    sources = data.varlist(clauses.body[: start.start()])
    rules = _read_rules(clauses.body[start.start() :])

    naming = [options[name] for name in ("generate", "into", "prefix") if name in options]
    targets = sources
    if naming:
        given = naming[0].argument
        prefixed = [span_of(given.unquoted() + source) for source in sources]
        targets = [state.new_name(x) for x in (prefixed if "prefix" in options else given.words())]
        if len(naming) > 1 or not len(set(targets)) == len(targets) == len(sources):
            raise naming[-1].place.error("Give one new name for each variable.")
    labelled = [rule for rule in rules if rule.label is not None and rule.value is not None]
    labels = {int(rule.value or 0): rule.label or "" for rule in labelled}
    if labelled and (not naming or any(rule.value not in labels for rule in labelled)):
        raise clauses.body.error("Labels are for the whole values of a new variable.")
    label_set = options["label"].argument.text if "label" in options else None
    if labels and label_set is None and len(targets) > 1:
        raise clauses.body.error("Name the labels of several variables with the option label().")
    label_set = label_set or targets[0]
    if labels and label_set in memory.label_sets:
        raise clauses.body.error(f"The value label {label_set} exists. Name another in label().")

    selected = selected_rows(state, clauses).to_numpy()
    made = []
    for source in sources:
        old = memory.frame[source]
        data.require_codes(source, clauses.body, "Use generate and replace with its labels")
        if is_text(old.dtype):
            raise StataError(f"recode takes numbers, and {source!r} is text.", 108)
        if not (old.dtype.is_numeric() or old.dtype == pl.Boolean):
            raise clauses.body.error(f"recode takes numbers, and {source!r} is {old.dtype}.")
        require_exact(old)
        clears_rest = bool(naming) and "copyrest" not in options
        made.append(_recoded(old, memory.missing_kinds.get(source), rules, selected, clears_rest))
    for source, target, (values, kinds) in zip(sources, targets, made, strict=True):
        differs = values.cast(pl.Float64).ne_missing(memory.frame[source].cast(pl.Float64))
        count = int((differs | (kinds != memory.missing_kinds.get(source, 0))).sum())
        memory.put(target, values, kinds)
        if not naming:
            state.say(f"({counted(count, 'change')} made to {source})")
            continue
        state.say(f"({counted(count, 'difference')} between {source} and {target})")
        described = memory.variable_labels.get(source)
        memory.variable_labels[target] = f"RECODE of {source}" + (
            f" ({described})" if described else ""
        )
        if labels:
            memory.label_sets[label_set] = dict(sorted(labels.items()))
            memory.label_names[target] = label_set
    state.set_r({})


def _read_rules(span: Span) -> list[_Rule]:
    if not span.matches(rf"(?:{PARENTHESES}\s*)+"):
        return _bare_rules(span)
    rules = []
    for parentheses in re.finditer(PARENTHESES, span.masked):
        part = span.group(parentheses)[1:-1]
        with_word = part.matches(_RULE_WITH_WORD)
        rules += [_rule(part, with_word)] if with_word else _bare_rules(part)
    return rules


def _bare_rules(span: Span) -> list[_Rule]:
    rules: list[_Rule] = []
    position = 0
    while position < len(span.masked) or not rules:
        match = re.compile(_RULE).match(span.masked, position)
        if match is None:
            raise span[position:].error("Expected a rule, such as (1 2 = 3) or (4/max = 4).")
        rules.append(_rule(span, match))
        position = match.end()
    return rules


def _rule(span: Span, match: re.Match[str]) -> _Rule:
    result = span.group(match, 2)
    is_missing = result.matches(_MISSING)
    return _Rule(
        span.group(match, 1).split(r"(?<![\s/])[\s,]+(?![\s/])"),
        None if is_missing else result.number(),
        missing_kind(result.text) if is_missing else 0,
        span.group(match, 3).unquoted() if match[3] else None,
    )


def _recoded(
    old: pl.Series,
    old_kinds: pl.Series | None,
    rules: list[_Rule],
    selected: np.ndarray,
    clears_rest: bool,
) -> tuple[pl.Series, pl.Series]:
    values = old.cast(pl.Float64).to_numpy()
    kinds = np.zeros(len(old), np.uint8) if old_kinds is None else old_kinds.to_numpy()
    new = np.where(selected | (not clears_rest), values, np.nan)
    new_kinds = np.where(selected | (not clears_rest), kinds, 0)
    waiting = selected.copy()
    for rule in rules:
        for element in rule.elements:
            meets = waiting & _meets(element, values, kinds, selected, old.dtype == pl.Float32)
            new[meets] = np.nan if rule.value is None else rule.value
            new_kinds[meets] = rule.kind
            waiting &= ~meets
    return promoted(old, pl.Series(new, nan_to_null=True)), pl.Series(new_kinds)


def _meets(
    element: Span, values: np.ndarray, kinds: np.ndarray, selected: np.ndarray, is_float: bool
) -> np.ndarray:
    text = element.text
    missing: np.ndarray = np.isnan(values)
    if text in ("else", "*"):
        return np.ones_like(missing)
    if text in spellings("MISsing"):
        return missing
    if text in spellings("NONMissing"):
        return ~missing
    ends = element.split("/")
    if len(ends) <= 2 and all(end.matches(_MISSING) for end in ends):
        first = missing_kind(ends[0].text)
        return np.asarray(missing & (kinds >= first) & (kinds <= missing_kind(ends[-1].text)))
    if text in ("min", "max"):
        if not selected.all():
            raise element.error(f"With if or in, give the number in place of {text}.")
        extreme = np.fmin if text == "min" else np.fmax
        return np.asarray(values == extreme.reduce(values, initial=np.nan))
    low = -inf if ends[0].text == "min" else ends[0].number()
    high = inf if ends[-1].text == "max" else ends[-1].number()
    if len(ends) > 2 or low > high:
        raise element.error("Expected a rising range, such as 1/5.")
    inside: np.ndarray = (values >= low) & (values <= high)
    rounded = pl.Series([low, high]).cast(pl.Float32).cast(pl.Float64)
    if is_float and (inside != (values >= rounded[0]) & (values <= rounded[1]))[selected].any():
        raise element.error(
            "The variable is a float, and whether it meets this rule depends on rounding. Move the "
            "limit to between two values, or use replace with float()."
        )
    return inside


HANDLERS = [Handler("recode", _recode, changes_data=True)]
