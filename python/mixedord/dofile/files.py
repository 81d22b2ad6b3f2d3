"""Bringing data into memory: use, cd, preserve, restore, and the data that `do` is given."""

import os
import re
from contextlib import ExitStack
from pathlib import Path

import polars as pl

from mixedord.data.files import format_suffix, naming_file
from mixedord.data.frames import as_frame, column
from mixedord.data.scratch import PACKED, unpacked
from mixedord.data.stata import read_contents
from mixedord.dofile.clauses import read_clauses
from mixedord.dofile.expressions import selected_rows
from mixedord.dofile.memory import Memory
from mixedord.dofile.state import Handler, StataError, State, Statement
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.spans import Span

_ONE = "+1.0000000000000X+000"  # as Stata writes the step of its times


def load(data: object) -> Memory:
    """A frame, or the path of any file that `read` takes."""
    if isinstance(data, str | os.PathLike) and format_suffix(data) == ".dta":
        return _read_dta(Path(os.path.expanduser(data)))
    given = Dataset(data, None, None, {})
    frame = as_frame(given.frame)
    floats = [
        column(name).fill_nan(None) for name, dtype in given.types.items() if dtype.is_float()
    ]
    texts = [column(name).replace("", None) for name, t in given.types.items() if t == pl.String]
    memory = Memory.of(frame.with_columns(*floats, *texts))
    memory.label_sets = {name: dict(codes) for name, codes in given.labels.items()}
    memory.label_names = {name: name for name in given.labels}
    return memory


def _read_dta(file: Path) -> Memory:
    with naming_file(file), ExitStack() as scratch:
        is_packed = file.suffix.lower() in PACKED
        contents = read_contents(unpacked(file, scratch) if is_packed else file)
    memory = Memory.of(contents.frame)
    memory.missing_kinds = contents.missing_kinds
    memory.label_sets = contents.label_sets
    memory.label_names = contents.label_names
    memory.variable_labels = contents.variable_labels
    _take_saved_panel(memory, contents.characteristics)
    return memory


def _take_saved_panel(memory: Memory, saved: dict[str, str]) -> None:
    """The xtset or tsset that a file was saved with, if its variables are still there."""
    panel = saved.get("_TSpanel") or saved.get("iis")
    time = saved.get("_TStvar")
    if panel is not None and panel not in memory.frame:
        return
    memory.panel = panel
    if time in memory.frame.columns and saved.get("_TSdelta", _ONE) == _ONE:
        memory.time = time


def input_file(state: State, name: Span, suffix: str) -> Path:
    file = state.path(name, suffix)
    # A skipped command might have written this very file, under any spelling of its path.
    state.require_known("the files")
    state.require_known(f"the file {file.stem.casefold()}")
    if not file.is_file():
        raise StataError(f"There is no file {str(file)!r}.", 601)
    return file


def _use(state: State, statement: Statement) -> None:
    clauses = read_clauses(statement.rest, "use", "if in using", "clear NOLabel")
    if clauses.test and re.search(r"\b_[nN]\b|\[", clauses.test.text):
        raise clauses.test.error("use cannot count rows as it reads. Put this in a keep after it.")
    file = input_file(state, clauses.using or clauses.body, ".dta")
    before = state.memory
    state.memory = memory = _read_dta(file)
    try:
        names = memory.frame.columns
        if clauses.using and clauses.body:
            wanted = set(state.dataset().varlist(clauses.body))
            names = [name for name in names if name in wanted]
        if clauses.test or clauses.rows:
            memory.take_rows(selected_rows(state, clauses).arg_true())
    except Exception:
        state.memory = before
        raise
    memory.take_variables({name: name for name in names})
    if "nolabel" in clauses.options:
        memory.label_sets = {}


def _cd(state: State, statement: Statement) -> None:
    folder = state.path(statement.rest)
    if not folder.is_dir():
        raise StataError(f"There is no folder {str(folder)!r}.", 170)
    state.folder = folder.resolve()


def _preserve(state: State, statement: Statement) -> None:
    if statement.rest:
        raise statement.rest.error("preserve takes nothing here.")
    if state.preserved is not None:
        raise StataError("The data are already preserved.", 621)
    state.preserved = state.memory.copy()


def _restore(state: State, statement: Statement) -> None:
    clauses = read_clauses(statement.rest, "restore", options="not PREServe")
    if clauses.body or len(clauses.options) > 1:
        raise statement.rest.error("restore takes the option not, or preserve.")
    if state.preserved is None:
        raise StataError("There is nothing to restore.", 622)
    if "not" not in clauses.options:
        state.memory = state.preserved.copy()
    if "preserve" not in clauses.options:
        state.preserved = None


HANDLERS = [
    Handler("Use", _use, changes_data=True),
    Handler("cd", _cd, changes_data=True),
    Handler("preserve", _preserve, changes_data=True),
    Handler("restore", _restore, changes_data=True),
]
