"""predict."""

import numpy as np
import polars as pl

from mixedord.dofile.after.names import effect_names
from mixedord.dofile.after.posted import fit_of
from mixedord.dofile.after.rows import chosen_rows
from mixedord.dofile.after.statistics import prediction_options, read_prediction
from mixedord.dofile.after.syntax import read_parts
from mixedord.dofile.state import State, Statement
from mixedord.dofile.storage import TYPES
from mixedord.fit import Fit
from mixedord.stata_syntax.options import CommandOptions
from mixedord.stata_syntax.spans import Span

_OF_EFFECTS = "REFfects RESEs() EBMEANs EBMODEs"


def predict(state: State, statement: Statement) -> None:
    last = state.require_fit()
    fit = fit_of(last)
    spellings = prediction_options(last) + (f" {_OF_EFFECTS}" if fit._results.levels else "")
    owner = f"predict after {last.command.name}"
    parts = read_parts(statement.rest, owner, spellings, selects_rows=True)
    words = parts.body.words()
    kind = state.default_type
    if words and words[0].text in ("float", "double"):
        kind = TYPES[words.pop(0).text]
    if not words:
        raise statement.word.error("predict needs the name of a new variable.")
    options = parts.options
    asks_effects = "reffects" in options
    for name, option in options.items():
        if (name in ("reffects", "reses", "ebmeans", "ebmodes")) != asks_effects:
            relation = "cannot be combined with" if asks_effects else "needs"
            raise option.place.error(f"{name} {relation} reffects.")
    if asks_effects:
        columns = _effects(state, fit, words, options)
    else:
        columns = _predictions(state, fit, words, options)
    if len({name for name, _ in columns}) < len(columns):
        raise parts.body.error("A new variable is named twice.")
    chosen = pl.Series(chosen_rows(state, parts.clauses))
    for name, values in columns:
        values = pl.select(pl.when(chosen).then(values.fill_nan(None).cast(kind))).to_series()
        state.memory.put(name, values)
        if missing := values.null_count():
            state.say(f"({name}: {missing:,} missing value{'s' * (missing > 1)} generated)")


def _predictions(
    state: State, fit: Fit, words: list[Span], options: CommandOptions
) -> list[tuple[str, pl.Series]]:
    asked = read_prediction(state, options, for_margins=False)
    frame = state.memory.frame
    table = fit.predict(
        frame,
        asked.statistic,
        effects=asked.effects,  # type: ignore[arg-type]
        outcome=None if asked.outcome is None else [fit.outcomes[asked.outcome]],
        bounds=asked.bounds,
        offset="nooffset" not in options,
        new_levels="null",
    )
    if table.width > 1 and len(words) == 1 and words[0].matches(r"\w+"):
        state.say("(outcome(#1) assumed)")
        table = table[:, :1]
    if asked.effects in ("conditional", "modes") and asked.statistic not in ("xb", "stdp"):
        # A group that was not fitted has no effect of its own to condition on.
        for index in range(len(fit._results.levels)):
            is_known = _groups(fit, index, frame).is_not_null()
            table = table.select(pl.when(is_known).then(pl.all()).name.keep())
    return list(zip(_names(state, words, table.width), table, strict=True))


def _effects(
    state: State, fit: Fit, words: list[Span], options: CommandOptions
) -> list[tuple[str, pl.Series]]:
    """Each level's effects in Stata's order, which has the constant last."""
    if "ebmeans" in options and "ebmodes" in options:
        raise options["ebmodes"].place.error("ebmeans and ebmodes cannot be combined.")
    results = fit._results
    by_modes = "ebmodes" in options or (results.design.crossed and "ebmeans" not in options)
    table = fit.random_effects("modes" if by_modes else "means")
    columns: dict[str, list[pl.Series]] = {"estimate": [], "std_error": []}
    for index, level in enumerate(results.design.levels):
        names = effect_names(results, index)
        own = table.filter(level=level.name)
        rows = _groups(fit, index, state.memory.frame)
        for effect in np.argsort(["_cons[" in name for name in names], kind="stable").tolist():
            for key, found in columns.items():
                found.append(own[key].gather(rows * len(names) + effect))
    count = len(columns["estimate"])
    named = list(zip(_names(state, words, count), columns["estimate"], strict=True))
    if errors := options.get("reses"):
        names = _names(state, errors.argument.words(), count)
        named += zip(names, columns["std_error"], strict=True)
    return named


def _groups(fit: Fit, index: int, frame: pl.DataFrame) -> pl.Series:
    """Each row's group among those of a level that were fitted, or null."""
    keys = fit._results.design.levels[index].keys
    if not keys:
        return pl.zeros(frame.height, pl.Int64, eager=True)
    known = {ids: i for i, ids in enumerate(zip(*fit._results.effects[index].keys, strict=True))}
    rows = zip(*(frame[key].to_list() for key in keys), strict=True)
    return pl.Series([known.get(ids) for ids in rows], dtype=pl.Int64)


def _names(state: State, words: list[Span], count: int) -> list[str]:
    """From stub*, a range such as p1-p4, or a list."""
    first = words[0]
    stem = None
    start = 1
    if len(words) == 1 and first.text.endswith("*"):
        stem = first.text[:-1]
    elif len(words) == 1 and (ends := first.matches(r"(\w*?)(\d+)-\1(\d+)")):
        start = int(ends[2])
        stem = ends[1] if int(ends[3]) - start + 1 == count else None
    if stem is not None:
        words = [Span.of(f"{stem}{number}") for number in range(start, start + count)]
    if len(words) != count:
        raise first.error(f"This makes {count} variables. Name that many, or use a stub, as in p*.")
    return [state.new_name(word) for word in words]
