"""Running a do-file, and what the run gives."""

import html
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from mixedord.data.files import naming_file
from mixedord.dofile import after
from mixedord.dofile.commands import run_statement
from mixedord.dofile.files import load
from mixedord.dofile.flow import Flow
from mixedord.dofile.script import MAX_SCRIPT, read_script
from mixedord.dofile.state import State
from mixedord.errors import DataError, FormulaError, warn
from mixedord.forks import never_hanging
from mixedord.options.checks import check_flag, names_checked
from mixedord.storage.atomic import as_path

_MOST_BYTES = 4 * MAX_SCRIPT  # in UTF-8


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """What a do-file gave. It prints as the log of its commands and their output.

    Attributes
    ----------
    results : list
        In order, the object of each command that gives one, such as a Fit, Margins or Test.
        Those of quiet commands are there too.
    estimates : dict
        The fits that ``estimates store`` and ``eststo`` stored, by name.
    data : polars.DataFrame
        The data at the end. A variable with value labels holds its codes.

    Examples
    --------
    >>> import mixedord as mo
    >>> log = mo.do("keep if hours > 5 & !missing(hours)\\ndisplay _N > 0", mo.datasets.students())
    >>> log.data["hours"].min() > 5
    True
    >>> print(str(log).splitlines()[-1])
    1
    """

    results: list[Any]
    estimates: dict[str, Any]
    data: pl.DataFrame
    _text: str

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        # A notebook's own style may set it in proportional type, or fold its tables' lines.
        style = "font-family:monospace;white-space:pre;overflow-x:auto"
        return f'<pre style="{style}">{html.escape(self._text)}</pre>'


@never_hanging
@names_checked
def do(script: str | os.PathLike[str], data: object = None, *, skip: bool = False) -> Log:
    """Run the analysis in a Stata do-file.

    The do-file may load and prepare data, fit this library's models, and go on with margins,
    tests, predictions and tables. It may have comments, macros and loops. A command that cannot be
    run as Stata would run it stops the run. A do-file cannot start another program or read a URL,
    and it overwrites a file only where it says ``replace``.

    Parameters
    ----------
    script : str or path-like
        The commands as text, or the `pathlib.Path` of a do-file. Files that it names are looked
        for in the current folder, until it says ``cd``.
    data : DataFrame, LazyFrame, mapping of columns, or path, optional
        The data in memory at the start. They are not changed. The path of a .dta file gives both
        the codes and the labels of its variables.
    skip : bool, default False
        Whether to pass over commands that are not run here but cannot change the data, such as
        summaries, graphs and other estimators. Whatever needs their results is passed over too.
        The log lists them at its end.

    Returns
    -------
    Log
        It prints as a log, and has `results`, `estimates` and `data`.

    Raises
    ------
    MixedordError
        If a command fails or is not offered. The message gives the line and the reason.

    Examples
    --------
    >>> import mixedord as mo
    >>> script = '''
    ... egen average = mean(pretest), by(school)
    ... generate above = pretest - average
    ... quietly meologit grade above average || school:
    ... '''
    >>> log = mo.do(script, mo.datasets.students())
    >>> round(log.results[0].params["above"], 1)
    0.9
    """
    return run_script(script, data, check_flag("skip", skip))


def run_script(
    script: object, data: object, skip: bool, echo: Callable[[str], None] | None = None
) -> Log:
    """`echo` is given each piece of the log as soon as it is written."""
    lines = read_script(_text(script))
    state = State(after.read_stored, run_statement, skip=skip)
    if data is not None:
        state.memory = load(data)
    Flow(state, echo).run(lines)
    estimates = {name: stored.result for name, stored in state.estimates.items()}
    memory = state.preserved or state.memory  # Stata restores at the end of a do-file
    return Log(state.results, estimates, memory.frame, "\n".join(state.log))


def _text(script: object) -> str:
    if isinstance(script, os.PathLike):
        return _read(as_path(script))
    if not isinstance(script, str):
        raise FormulaError(f"The script must be text or a Path, not {type(script).__name__}.")
    if script.endswith(".do") and len(script.split()) == 1:
        raise FormulaError(f"Text is run as commands. For a file, pass Path({script!r}).")
    return script


def _read(file: Path) -> str:
    with naming_file(file):
        if file.exists() and not file.is_file():
            raise DataError("It is a folder or a device, not a file.")
        if file.stat().st_size > _MOST_BYTES:
            raise DataError(f"A do-file may have at most {MAX_SCRIPT:,} characters.")
        content = file.read_bytes()
    try:
        return content.decode()
    except UnicodeDecodeError:
        warn(f"{file.name} is not in UTF-8, so it is read as Windows-1252.")
        return content.decode("cp1252", "replace")
