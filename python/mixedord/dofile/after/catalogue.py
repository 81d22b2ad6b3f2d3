"""The estimates that are stored under names."""

from dataclasses import replace
from fnmatch import fnmatchcase

from mixedord.dofile.state import Estimates, StataError, State
from mixedord.stata_syntax.options import Option
from mixedord.stata_syntax.spans import Span

_UNKNOWN = "estimates "
# The global macros in which eststo keeps its list and its count, as it does in Stata.
LIST = "eststo"
COUNT = "eststo_counter"


def unknown_key(name: str) -> str:
    return _UNKNOWN + name


def stored_names(state: State, word: Span) -> list[str]:
    """Those that a name or a pattern stands for, even if the command behind one was skipped."""
    skipped = [key.removeprefix(_UNKNOWN) for key in state.unknown if key.startswith(_UNKNOWN)]
    pattern = "*" if word.text == "_all" else word.text
    names = [x for x in dict.fromkeys([*state.estimates, *skipped]) if fnmatchcase(x, pattern)]
    if not names and pattern != "*":
        raise StataError(f"No estimates are stored as {word.text}.", 111)
    return names


def listed_names(state: State) -> list[str]:
    """Those in the list of eststo that have not been dropped since."""
    every = stored_names(state, Span.of("_all"))
    return [name for name in state.globals.get(LIST, "").split() if name in every]


def named_estimates(state: State, words: list[Span]) -> dict[str, Estimates]:
    """By name. A full stop is the last fit."""
    chosen = {}
    for word in words:
        if word.text == ".":
            chosen["."] = state.require_fit()
            continue
        for name in stored_names(state, word):
            state.require_known(unknown_key(name))
            chosen[name] = state.estimates[name]
    return chosen


def store(state: State, name: Span, title: Option | None = None) -> None:
    if not name.matches(r"[^\W\d]\w{0,26}") or name.text == "_all":
        raise name.error("Expected a name of up to 27 letters, digits and underscores.")
    text = title.argument.unquoted() if title else ""
    state.estimates[name.text] = replace(state.require_fit(), title=text)
    state.unknown.pop(unknown_key(name.text), None)


def drop(state: State, names: list[str]) -> None:
    for name in names:
        state.estimates.pop(name, None)
        state.unknown.pop(unknown_key(name), None)
    state.globals[LIST] = " ".join(listed_names(state))
    if not state.globals[LIST]:
        state.unknown.pop(f"global {LIST}", None)
