"""The exceptions and the warning that the library raises on purpose."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches

# The most characters that a message quotes.
_LONGEST_VALUE = 80
_LONGEST_ERROR = 200


class MixedordError(Exception):
    """The base of every error that mixedord raises on purpose.

    Examples
    --------
    >>> import mixedord as mo
    >>> try:
    ...     mo.ologit("grade ~ pretest", mo.datasets.students(), weight="w")
    ... except mo.MixedordError as error:
    ...     print(error)
    ologit has no option 'weight'. Did you mean 'weights'?
    """


class FormulaError(MixedordError, ValueError):
    """A formula, command or constraint cannot be read. It is also a ValueError.

    Examples
    --------
    >>> import mixedord as mo
    >>> try:
    ...     mo.ologit("grade ~ (pretest", mo.datasets.students())
    ... except mo.FormulaError as error:
    ...     print(str(error).splitlines()[0])
    Expected ')' but found the end.
    """


class DataError(MixedordError, ValueError):
    """The data, or a file, cannot be used as they are. It is also a ValueError.

    Examples
    --------
    >>> import mixedord as mo
    >>> try:
    ...     mo.datasets.students(0)
    ... except mo.DataError as error:
    ...     print(error)
    rows=0 must be a whole number of at least 1.
    """


class ModelError(MixedordError, ValueError):
    """The model or an option cannot be honoured. It is also a ValueError.

    Examples
    --------
    >>> import mixedord as mo
    >>> try:
    ...     mo.ordinal("grade ~ pretest", mo.datasets.students(), link="probt")
    ... except mo.ModelError as error:
    ...     print(error)
    link='probt' is not known. Did you mean 'probit'?
    """


class InternalError(MixedordError, RuntimeError):
    """A bug in mixedord, which should be reported. It is never counted as a failed fit.

    Examples
    --------
    >>> import mixedord as mo
    >>> issubclass(mo.InternalError, mo.MixedordError), issubclass(mo.InternalError, ValueError)
    (True, False)
    """


class MixedordWarning(UserWarning):
    """A reason to distrust a result. A fit repeats its warnings in `notes`.

    Examples
    --------
    >>> import mixedord as mo
    >>> import warnings
    >>> short = mo.Maximize(iterate=1)
    >>> with warnings.catch_warnings(action="ignore", category=mo.MixedordWarning):
    ...     fit = mo.ologit("grade ~ pretest", mo.datasets.students(), maximize=short)
    >>> fit.converged
    False
    """


_HELD: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Gather this thread's sentences for `warn`, so that a worker can send them to its caller."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(sentence: str) -> None:
    """Issue a MixedordWarning that points at the user's line, however deep the call."""
    held = _HELD.get()
    if held is not None:
        held.append(sentence)
        return
    frame = sys._getframe()
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("mixedord."):
        frame = frame.f_back
        depth += 1
    warnings.warn(sentence, MixedordWarning, stacklevel=depth)


class Notes:
    """Sentences for `Fit.notes`, gathered while a fit runs. Some are warnings too."""

    def __init__(self) -> None:
        self.sentences: list[str] = []
        self.warnings: list[str] = []

    def add(self, sentence: str) -> None:
        if sentence not in self.sentences:
            self.sentences.append(sentence)

    def warn(self, sentence: str) -> None:
        if sentence not in self.warnings:
            self.warnings.append(sentence)
        self.add(sentence)


def listing(values: Iterable[object], most: int = 12) -> str:
    """Values for a message: quoted, comma-separated, and cut after `most`."""
    items = list(values)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(repr(item) for item in items[:most]) + rest


def shown(value: object) -> str:
    """A user's value for a message. One that prints as a table or at length gives its type."""
    text = repr(value)
    return text if len(text) <= _LONGEST_VALUE and "\n" not in text else f"<{type(value).__name__}>"


def first_line(error: BaseException) -> str:
    """Another library's error for a message."""
    return str(error).strip().partition("\n")[0][:_LONGEST_ERROR].rstrip(".")


def nearest(name: object, known: Iterable[str]) -> str | None:
    """The known name that a misspelt one is closest to, if any is close."""
    folded = {candidate.casefold(): candidate for candidate in known}
    close = get_close_matches(str(name).casefold(), folded, n=1)
    return folded[close[0]] if close else None


def suggestion(name: object, known: Iterable[str], most: int = 12) -> str:
    """A sentence offering the known name nearest to a misspelt one, else the known names."""
    names = list(known)
    close = nearest(name, names)
    if close is not None:
        return f"Did you mean {close!r}?"
    return f"Choose from: {listing(names, most)}."


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option whose value is not one of `choices`."""
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise ModelError(f"{option}={shown(value)} is not known. {suggestion(value, names)}")
