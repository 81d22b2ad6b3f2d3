"""Estimation commands, which `stata` translates."""

from mixedord.dofile import skipping
from mixedord.dofile.state import Estimates, Handler, State, Statement, spellings
from mixedord.stata_syntax.calls import Context
from mixedord.stata_syntax.spans import Span
from mixedord.stata_syntax.stata import run_command
from mixedord.stata_syntax.syntax import MODELS, PREFIXES, read_command

_REPLACING_DATA = ("statsby", "rolling")
_PREFIXES = [*(name for name in PREFIXES if name != "by"), "bs", "bstrap", "jknife"]
_QUIET = (*spellings("QUIetly"), *spellings("Noisily"))
_OTHERS = {typed: h.spelling for h in skipping.HANDLERS for typed in spellings(h.spelling)}


def estimate(state: State, statement: Statement) -> None:
    """Fit a model, under any prefixes of its own, and make it the last fit."""
    _check_prefixes(statement.whole)
    memory = state.memory
    typed = f"by {' '.join(statement.by)}: {statement.text}" if statement.by else statement.text
    command = read_command(typed)
    if "svy" in command.prefixes and memory.survey is None:
        raise command.prefixes["svy"].place.error("svy needs the design. Declare it with svyset.")
    given = {"panel": memory.panel, "time": memory.time, "progress": command.dots}
    passed = {name: value for name, value in given.items() if value is not None}
    context = Context(typed, state.constraints, memory.survey, passed)
    result = run_command(command, context, memory.frame, lambda _: state.dataset())
    # Under by the result is a table of many fits, on which nothing can follow.
    state.set_fit(None if statement.by else Estimates(result, command, typed, memory.copy()))
    state.set_r({})
    state.show(result)


def _check_prefixes(span: Span) -> None:
    """Find a command that is not ours behind its prefixes, so that it can be skipped."""
    while True:
        word, rest = span.head()
        if word.text in _REPLACING_DATA:
            raise word.error(
                f"{word.text} would put its table in place of the data. Run it with mo.stata."
            )
        if word.text in _OTHERS:
            skipping.check_harmless(_OTHERS[word.text], rest)
            raise skipping.outside(word.text)
        body = rest.partition(":")[1]
        if word.text in _QUIET:
            span = rest[1:] if rest.text.startswith(":") else rest
        elif word.text in _PREFIXES and word.text != "fp" and body:  # fp adds variables
            span = body
        else:
            return


HANDLERS = [
    Handler(name, estimate, takes_by=True, leaves=lambda _: ["e()", "r()"])
    for name in (*MODELS, *_PREFIXES)
]
