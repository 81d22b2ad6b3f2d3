"""The table of commands, by every way to type them, and the prefixes that any may have."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from mixedord.data.frames import AbsentColumnError
from mixedord.dofile import (
    after,
    arranging,
    declarations,
    delimited,
    display,
    egen,
    estimation,
    files,
    housekeeping,
    labels,
    logs,
    macros,
    matrices,
    recode,
    skipping,
    variables,
)
from mixedord.dofile.clauses import with_plain_quotes
from mixedord.dofile.state import (
    Handler,
    OptionsSkippedError,
    SkippedError,
    StataError,
    State,
    Statement,
    spellings,
)
from mixedord.errors import ModelError
from mixedord.formula.tokens import MAX_NESTING
from mixedord.stata_syntax.options import read_options
from mixedord.stata_syntax.spans import PARENTHESES, Span

# A later part's handler takes the place of an earlier one's.
_PARTS = (
    skipping,
    housekeeping,
    logs,
    macros,
    display,
    files,
    delimited,
    variables,
    recode,
    egen,
    arranging,
    labels,
    declarations,
    matrices,
    estimation,
    after,
)
HANDLERS: dict[str, Handler] = {
    typed: handler
    for part in _PARTS
    for handler in part.HANDLERS
    for typed in spellings(handler.spelling)
}

_MODES = {
    typed: mode.lower() for mode in ("QUIetly", "Noisily", "CAPture") for typed in spellings(mode)
}
_BY = ("by", *spellings("BYSort"))
_NO_OTHER_PROGRAM = "A do-file cannot run a shell, Python or Mata, or another program."
_REFUSALS = {
    **dict.fromkeys(
        (*spellings("SHell"), "xshell", "winexec", "unixcmd", "python", "mata", "java", "plugin"),
        _NO_OTHER_PROGRAM,
    ),
    **dict.fromkeys(("webuse", "copy"), "A do-file cannot read a URL or copy a file."),
    "sysuse": "Stata's own data sets are not here. Give a file to use.",
    **dict.fromkeys(("do", "run", "include"), "One do-file cannot run another. Join them."),
    "while": "The loops here are foreach and forvalues.",
}
_USE_EGEN = " egen gives a mean, sd, min, max or median, as in: egen double m = mean(x)"
_VARIABLE_NOT_FOUND = 111


def split_modes(span: Span) -> tuple[list[str], Span]:
    """The prefixes quietly, noisily and capture, in full, and what follows them."""
    modes = []
    for _ in range(MAX_NESTING):
        word, rest = span.head()
        if word.text in _MODES:
            modes.append(_MODES[word.text])
            span = rest[1:] if rest.text.startswith(":") else rest
        elif word.text in spellings("VERSion") and (mark := re.match(r"[\d.\s]+:", rest.text)):
            span = rest[mark.end() :]
        else:
            return modes, span
    raise span.error(f"A command may have at most {MAX_NESTING} prefixes.")


@contextmanager
def under(state: State, modes: list[str]) -> Iterator[None]:
    """Run quietly or noisily. capture passes over only what would fail in Stata too."""
    was_quiet = state.quiet
    if modes:
        state.quiet = modes[-1] != "noisily"
    try:
        yield
        if "capture" in modes:
            _set_return_code(state, 0)
    except StataError as error:
        if "capture" not in modes:
            raise
        state.say(str(error))
        _set_return_code(state, error.code)
    except SkippedError:
        if "capture" in modes:
            state.unknown["_rc"] = "a captured command"
        raise
    finally:
        state.quiet = was_quiet


def _set_return_code(state: State, code: int) -> None:
    state.return_code = code
    state.unknown.pop("_rc", None)


def run_statement(
    state: State, whole: Span, by: tuple[str, ...] = (), lacking: SkippedError | None = None
) -> None:
    """Run one command. With `lacking`, one of its macros is unknown, so it can only be skipped."""
    modes, whole = split_modes(whole)
    word, rest = whole.head()
    with under(state, modes):
        if word.text in _BY and not by:
            keys, body = rest.partition(":")
            if not body:
                raise word.error(f"The prefix {word.text} needs a colon, and then a command.")
            run_statement(state, body, _groups(state, word, keys), lacking)
        elif whole:
            handler = _handler(word, whole)
            if by and not handler.takes_by:
                raise word.error(f"{word.text} cannot be combined with by.")
            whole = whole if handler.raw else with_plain_quotes(whole)
            _run_handler(state, handler, Statement(whole, *whole.head(), by), lacking)


def _handler(word: Span, whole: Span) -> Handler:
    if word.text in HANDLERS:
        return HANDLERS[word.text]
    if whole.text.startswith("!"):
        raise whole.error(_NO_OTHER_PROGRAM)
    if not word:
        raise whole.error("Expected a command here.")
    raise word.error(
        _REFUSALS.get(word.text)
        or f"{word.text} is not among the commands that are run here. It might change the data, "
        "so it is never skipped."
    )


def _run_handler(
    state: State, handler: Handler, statement: Statement, lacking: SkippedError | None
) -> None:
    try:
        if lacking:
            raise lacking
        if handler.needs_fit:
            state.require_fit()
        handler.run(state, statement)
    except OptionsSkippedError:
        raise
    except SkippedError as error:
        leaves = handler.leaves(statement)
        if handler.changes_data or any(macros.UNKNOWN in what for what in leaves):
            is_summary = error.origin in spellings("SUmmarize")
            raise ModelError(
                f"{error} What follows might depend on {statement.word.text}, so it is never "
                f"skipped.{_USE_EGEN if is_summary else ''}"
            ) from None
        for what in leaves:
            state.unknown[what] = error.origin or statement.word.text
            if what.startswith("matrix "):  # from() and fixed() must not find the old one
                state.matrices.pop(what.removeprefix("matrix "), None)
        if "e()" in leaves:
            state.last = None
        raise
    except AbsentColumnError as error:
        if handler.changes_data and re.fullmatch(r"[\w*?~]+", error.name):
            raise StataError(str(error), _VARIABLE_NOT_FOUND) from None
        raise


def _groups(state: State, word: Span, span: Span) -> tuple[str, ...]:
    """The variables of a by prefix. The data are sorted by them, and any in parentheses."""
    body, more = span.partition(",")
    sorts = bool(read_options(more, "Sort", "by")) or word.text != "by"
    data = state.dataset()
    within = []
    if inner := re.search(rf"{PARENTHESES}\Z", body.masked):
        within = data.varlist(body.group(inner)[1:-1])
        body = body[: inner.start()]
    names = data.varlist(body)
    keys = [*names, *within]
    if sorts:
        state.memory.sort(keys)
    elif not state.memory.is_sorted(keys):
        raise body.error(f"The data are not sorted by {' '.join(keys)}. Write bysort.")
    return tuple(names)
