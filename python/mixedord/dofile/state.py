"""All that one command of a do-file leaves for the next, and the form of a command."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from mixedord.dofile.memory import Memory
from mixedord.errors import ModelError
from mixedord.stata_syntax.dataset import Dataset, Stored
from mixedord.stata_syntax.spans import Span
from mixedord.stata_syntax.syntax import Command

VARIABLE_NAME = r"[^\W\d]\w{0,31}"
_RESERVED = re.compile(
    r"_(all|b|coef|cons|n|N|pi|pred|rc|se|skip)|byte|double|float|if|in|int|long|str(\d+|L)"
    r"|using|with"
)


def is_name(text: str) -> bool:
    return bool(re.fullmatch(VARIABLE_NAME, text)) and not _RESERVED.fullmatch(text)


class SkippedError(ModelError):
    """A command needs what a skipped one would have left. It is skipped too, if it may be."""

    def __init__(self, message: str, origin: str | None = None) -> None:
        super().__init__(message)
        self.origin = origin  # the first skipped command, if that is an earlier one


class OptionsSkippedError(SkippedError):
    """A figure or a table was made, but without some options that concern only its look."""

    def __init__(self, options: list[str]) -> None:
        names = ", ".join(dict.fromkeys(options))
        super().__init__(f"This concerns only the look, and is not offered: {names}.")


class StataError(ModelError):
    """A failure that Stata would report too, with its return code. Only these can be captured."""

    def __init__(self, message: str, code: int = 198) -> None:
        super().__init__(message)
        self.code = code


@dataclass(frozen=True)
class Estimates:
    """What an estimation command left."""

    result: Any  # a Fit, or under a prefix whatever `stata` gives
    command: Command
    typed: str
    memory: Memory  # the data as they were then
    title: str = ""  # for a table's column


@dataclass
class LogFile:
    path: Path
    is_smcl: bool  # Stata's markup, as against plain text
    is_on: bool = True


@dataclass
class State:
    # The value of e(N), r(p), _b[x], _se[x] or [eq]_b[x], given all of that text.
    read_stored: Callable[["State", Span], Stored]
    # Runs the command that follows a prefix, as if it stood alone.
    run: Callable[["State", Span], None]
    memory: Memory = field(default_factory=Memory)
    preserved: Memory | None = None
    folder: Path = field(default_factory=Path.cwd)
    locals: dict[str, str] = field(default_factory=dict)
    globals: dict[str, str] = field(default_factory=dict)
    scalars: dict[str, float | str | None] = field(default_factory=dict)
    matrices: dict[str, object] = field(default_factory=dict)
    constraints: dict[int, str] = field(default_factory=dict)
    last: Estimates | None = None
    estimates: dict[str, Estimates] = field(default_factory=dict)
    e: dict[str, Any] = field(default_factory=dict)  # what was added to the last fit's own
    r: dict[str, Any] = field(default_factory=dict)
    # What skipped commands would have set, each with the command: "e()", "r()", "estimates m1".
    unknown: dict[str, str] = field(default_factory=dict)
    results: list[Any] = field(default_factory=list)
    log: list[str] = field(default_factory=list)
    log_files: dict[str, LogFile] = field(default_factory=dict)  # those that are open, by name
    skip: bool = False  # whether what is not run here may be passed over
    characters: int = 0  # of the expanded commands, the log and what macros hold, so far
    quiet: bool = False
    return_code: int = 0  # _rc
    # What `set` has chosen.
    default_type: pl.DataType = field(default_factory=pl.Float32)
    abbreviate: bool = True
    seed: int | None = None

    def dataset(self) -> Dataset:
        """The data for one command to read. Columns that it adds there are not kept."""
        memory = self.memory
        data = Dataset(memory.frame, memory.panel, memory.time, self.matrices)
        data.labels = memory.labels
        data.stored = partial(self.read_stored, self)
        data.missing_kinds = memory.missing_kinds
        data.order_known = memory.order_known
        data.abbreviate = self.abbreviate
        data.seed = self.seed
        return data

    def say(self, text: str) -> None:
        """Write in the log, unless the command runs quietly."""
        if not self.quiet:
            self.log.append(text)

    def show(self, result: object, text: str | None = None) -> None:
        """Keep a command's result, and write it, or `text` for it, in the log."""
        self.results.append(result)
        if not self.quiet:
            self.log.append(str(result) if text is None else text)

    def require_known(self, what: str) -> None:
        if what in self.unknown:
            origin = self.unknown[what]
            raise SkippedError(f"It needs {what} from {origin}, which was skipped.", origin)

    def require_fit(self) -> Estimates:
        self.require_known("e()")
        if self.last is None:
            raise StataError("No model has been fitted yet.", 301)
        return self.last

    def set_fit(self, estimates: Estimates | None) -> None:
        self.last = estimates
        self.e = {}
        self.unknown.pop("e()", None)

    def set_r(self, values: dict[str, Any]) -> None:
        self.r = values
        self.unknown.pop("r()", None)

    def new_name(self, word: Span) -> str:
        """The name for a new variable."""
        if not is_name(word.text):
            raise word.error(f"{word.text!r} cannot be the name of a variable.")
        if word.text in self.memory.frame.columns:
            raise StataError(f"The variable {word.text} is already defined.", 110)
        return word.text

    def path(self, name: Span, suffix: str = "") -> Path:
        """The file that a command names, with `suffix` if it has none."""
        text = name.unquoted()
        if not text or (suffix and re.search(r"(\A|[/\\])\.{0,2}\Z", text)):  # a folder
            raise name.error("Expected the name of a file.")
        if re.match(r"\s*(\w{2,}:[/\\]{2}|[/\\]{2})", text):
            raise name.error("A do-file cannot use a URL or a network path. Copy the file first.")
        file = self.folder / os.path.expanduser(text.replace("\\", "/"))
        return file if file.suffix else Path(f"{file}{suffix}")

    def output_path(self, name: Span, replace: bool, suffix: str = "") -> Path:
        """The same for a file to write. One that exists needs the option replace."""
        file = self.path(name, suffix)
        if not replace and (file.exists() or file.is_symlink()):
            raise StataError(f"The file {name.unquoted()} exists. Add the option replace.", 602)
        return file


@dataclass(frozen=True)
class Statement:
    """One command, with its macros expanded and without quietly, capture and noisily."""

    whole: Span
    word: Span  # the command's name as typed
    rest: Span
    by: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        return self.whole.text


@dataclass(frozen=True)
class Handler:
    spelling: str  # the capitals are the shortest abbreviation. With none, there is none
    run: Callable[[State, Statement], None]
    needs_fit: bool = False  # so it is skipped after an estimator that was
    changes_data: bool = False  # so it is never skipped
    takes_by: bool = False
    raw: bool = False  # it reads compound quotes itself. Others get them as plain quotes
    # What is unknown once it has been skipped, as keys of `State.unknown`.
    leaves: Callable[[Statement], list[str]] = lambda _: ["r()"]


def spellings(spelling: str) -> list[str]:
    """Every way to type a command: for "DIsplay", from "di" to "display"."""
    shortest = len(re.sub("[a-z_0-9]*$", "", spelling)) or len(spelling)
    return [spelling[:end].lower() for end in range(shortest, len(spelling) + 1)]
