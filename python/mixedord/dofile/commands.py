"""The table of commands, by every way to type them."""

from mixedord.dofile import after
from mixedord.dofile.estimation import estimate
from mixedord.dofile.state import Handler, State, Statement, spellings
from mixedord.stata_syntax.spans import Span
from mixedord.stata_syntax.syntax import MODELS, PREFIXES

_ESTIMATORS = [Handler(name, estimate) for name in (*MODELS, *PREFIXES)]
# A later handler takes the place of an earlier one.
HANDLERS = {
    typed: handler
    for handler in (*_ESTIMATORS, *after.HANDLERS)
    for typed in spellings(handler.spelling)
}


def run_statement(state: State, whole: Span) -> None:
    word, rest = whole.head()
    if word.text not in HANDLERS:
        raise word.error(f"{word.text!r} is not a command that is known here.")
    handler = HANDLERS[word.text]
    if handler.needs_fit:
        state.require_fit()
    handler.run(state, Statement(whole, word, rest))
