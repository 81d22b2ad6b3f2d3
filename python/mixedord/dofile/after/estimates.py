"""estimates, eststo, replay and the prefix xi."""

import re
from dataclasses import replace
from typing import Any

import polars as pl

from mixedord.dofile.after import catalogue
from mixedord.dofile.after.catalogue import COUNT, LIST, named_estimates, stored_names
from mixedord.dofile.after.estat import show_criteria
from mixedord.dofile.after.posted import NamedMargins, fit_of
from mixedord.dofile.after.syntax import EXPONENTIATE, confidence, exponentiates, read_parts
from mixedord.dofile.after.tables import estimates_table
from mixedord.dofile.clauses import span_of
from mixedord.dofile.estimation import estimate
from mixedord.dofile.macros import UNKNOWN
from mixedord.dofile.state import Estimates, SkippedError, StataError, State, Statement, spellings
from mixedord.fit import Fit
from mixedord.stata_syntax.options import CommandOptions
from mixedord.stata_syntax.settings import display_settings
from mixedord.stata_syntax.spans import PARENTHESES, Span
from mixedord.stata_syntax.syntax import DISPLAY
from mixedord.stata_syntax.xi import STEM

_REPLAY = f"{DISPLAY} NOGRoup {EXPONENTIATE}"
_OPTIONS = {"replay": _REPLAY, "store": "Title()"}
_SUBCOMMANDS = {
    typed: spelling.lower()
    for spelling in ("STOre", "REStore", "Replay", "Table", "STATs", "drop", "clear", "dir")
    for typed in spellings(spelling)
}


def fit_or_replay(state: State, statement: Statement) -> None:
    """A model's name with no variables shows the last fit again."""
    if statement.rest and not statement.rest.text.startswith(","):
        _fit(state, statement)
        return
    last = state.require_fit()
    name = statement.word.text
    if name not in (last.command.name, *last.command.prefixes):
        raise StataError(f"The last estimates are not those of {name}.", 301)
    _replay(state, last, read_parts(statement.rest, f"replay of {name}", _REPLAY).options)


def _fit(state: State, statement: Statement) -> None:
    """oglm and gologit2 can store their own estimates."""
    whole = statement.whole
    option = re.search(rf",.*\b(sto(?:re?)?{PARENTHESES})", whole.masked)
    if option is None or statement.word.text not in ("oglm", "gologit2"):
        estimate(state, statement)
        return
    without = span_of(whole.text[: option.start(1)] + whole.text[option.end(1) :])
    estimate(state, Statement(without, *without.head(), statement.by))
    catalogue.store(state, whole.group(option, 1).head()[1][1:-1])


def fit_leaves(statement: Statement) -> list[str]:
    stored = re.findall(r"\bsto(?:re?)?\(\s*(\w+)", statement.text)
    return ["r()", "e()", *map(catalogue.unknown_key, stored)]


def _replay(state: State, estimates: Estimates, options: CommandOptions) -> None:
    """As in Stata, the reporting options of the first command do not carry over."""
    if isinstance(estimates.result, NamedMargins) and not options:
        state.show(estimates.result)
        return
    fit = fit_of(estimates)
    display: dict[str, Any] = display_settings(options)
    if exponentiates(options):
        display["exponentiate"] = True
    stored = {**fit._results.stored, "display": display}
    state.show(Fit(replace(fit._results, stored=stored, level=confidence(options)), fit._kept))


def xi(state: State, statement: Statement) -> None:
    """The indicators stay in the data, in the place of those of any earlier xi."""
    memory = state.memory
    old = [name for name in memory.frame.columns if name.startswith(STEM)]
    if old and re.search(r"(?<!\S)[iI]\.", statement.rest.text):
        memory.frame = memory.frame.drop(old)
    estimate(state, statement)
    last = state.require_fit()
    if isinstance(last.result, Fit) and last.result._kept:
        fitted = last.result._kept.source
        assert isinstance(fitted, pl.DataFrame)
        for series in fitted:
            if series.name.startswith(STEM) and series.name not in memory.frame:
                memory.put(series.name, series)
                last.memory.put(series.name, series)


def estimates(state: State, statement: Statement) -> None:
    word, rest = statement.rest.head()
    action = _SUBCOMMANDS.get(word.text)
    if action is None:
        known = ", ".join(dict.fromkeys(_SUBCOMMANDS.values()))
        raise SkippedError(f"Of the estimates commands, only these are run here: {known}.")
    if action == "table":
        estimates_table(state, rest)
        return
    parts = read_parts(rest, f"estimates {action}", _OPTIONS.get(action, ""))
    words = parts.body.words()
    if action == "store":
        catalogue.store(state, parts.body, parts.options.get("title"))
    elif action == "clear" and words:
        raise parts.body.error("estimates clear takes no names. Use estimates drop.")
    elif action in ("clear", "drop"):
        patterns = words if action == "drop" else [Span.of("_all")]
        catalogue.drop(state, [name for each in patterns for name in stored_names(state, each)])
    elif action == "dir":
        for name, each in named_estimates(state, words or [Span.of("_all")]).items():
            state.say(f"{name}: {each.typed}")
    elif action == "restore":
        chosen = list(named_estimates(state, words).values())
        if len(chosen) != 1:
            raise word.error("estimates restore takes one name.")
        state.set_fit(chosen[0])
        state.set_r({})  # or marginsplot would draw the margins of another fit
    elif action == "stats":
        show_criteria(state, named_estimates(state, words or [Span.of(".")]))
    else:
        for each in named_estimates(state, words or [Span.of(".")]).values():
            _replay(state, each, parts.options)


def estimates_leaves(statement: Statement) -> list[str]:
    word, rest = statement.rest.head()
    action = _SUBCOMMANDS.get(word.text)
    if action == "store":
        return [catalogue.unknown_key(rest.head()[0].text)]
    return ["e()"] if action == "restore" or word.text in ("use", "esample") else ["r()"]


def eststo(state: State, statement: Statement) -> None:
    own, command = statement.rest.partition(":")
    word, rest = own.head()
    if word.text in ("clear", "drop") and command is None:
        if bool(rest) != (word.text == "drop"):
            raise word.error("Write eststo clear, or eststo drop with some names.")
        listed = catalogue.listed_names(state)
        patterns = [Span.of(f"est{x.text}") if x.text.isdigit() else x for x in rest.words()]
        catalogue.drop(state, [y for x in patterns for y in stored_names(state, x)] or listed)
        if word.text == "clear":
            state.globals.pop(COUNT, None)
        return
    name, _, options, _ = read_parts(own, "eststo", "Title()")
    count = state.globals.get(COUNT, "")
    number = int(count) + 1 if count.isdecimal() else 1
    name = name or Span.of(f"est{number}")
    listed = catalogue.listed_names(state)
    joined = {LIST: " ".join([*listed, name.text]), COUNT: str(number)}
    joined = {} if name.text in listed else joined
    try:
        if command is not None:
            state.run(state, command)
        catalogue.store(state, name, options.get("title"))
    except SkippedError:  # the name is listed all the same, so that esttab is skipped too
        state.unknown[catalogue.unknown_key(name.text)] = statement.text
        state.globals |= joined
        raise
    state.globals |= joined


def eststo_leaves(statement: Statement) -> list[str]:
    name = statement.rest.head()[0].text
    # With a macro that is unknown, eststo does not run, and so its list lacks this model.
    stored = [catalogue.unknown_key(name)] if name else []
    stored += [f"global {LIST}"] if UNKNOWN in statement.text else []
    return [*stored, "r()", "e()"] if ":" in statement.rest.text else stored
