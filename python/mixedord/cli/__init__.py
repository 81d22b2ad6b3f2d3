"""The `mixedord` command: fit, score, show and do."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NoReturn

import mixedord as mo
from mixedord import pickles
from mixedord.cli.arguments import SURVEY, parse
from mixedord.cli.export import export
from mixedord.cli.score import score_file
from mixedord.data.files import LABELLED, FileWithOptions, format_suffix
from mixedord.data.settings import ReadOptions
from mixedord.errors import DataError, MixedordError, ModelError, listing
from mixedord.lazy import LazyModule
from mixedord.predict.request import OPTIONS
from mixedord.results import Draws, Imputations, Results, Saved
from mixedord.storage import model_file
from mixedord.storage.atomic import as_path

if TYPE_CHECKING:
    from mixedord.dofile import runner
    from mixedord.multifit import poolable
else:
    runner = LazyModule("mixedord.dofile.runner")
    poolable = LazyModule("mixedord.multifit.poolable")

# Exit statuses. argparse takes 2, for wrong usage.
FAILED = 1
NOT_CONVERGED = 3
INTERRUPTED = 130

# The model functions that need no option besides a formula.
_MODELS = ("meologit", "meoprobit", "meintreg", "mlogit", "mprobit", "ologit", "oprobit", "intreg")
_READING = tuple(name for name in ReadOptions.__annotations__ if name != "types")
# Keywords that the library's messages name, and that are flags here.
_FLAGS = (*_READING, "new_groups", "new_levels", "order", "panel", "time")
_KEYWORD = re.compile(rf"(?<!\S)({'|'.join(_FLAGS)})=")


def run() -> NoReturn:
    """The program: `main`, and then the end of the process."""
    status = main()
    if status not in (FAILED, INTERRUPTED):
        sys.exit(status)
    # After a failure polars' threads may still be calling Python, and would abort the process if
    # the interpreter shut down under them. Drafts of files have been removed by now.
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. A failure is one message on standard error."""
    arguments = parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            actions = {"fit": _fit, "score": _score, "show": _show, "do": _do}
            return actions[arguments.action](arguments)
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:  # the reader has gone, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (MixedordError, OSError) as error:
        _say("error", error)
    except MemoryError:
        _say("error", "There is not enough memory.")
    except Exception as error:
        _say("error", f"This is a fault in mixedord: {type(error).__name__}: {error}")
    return FAILED


def _say(kind: str, message: object) -> None:
    text = _KEYWORD.sub(lambda match: f"--{match[1].replace('_', '-')}=", str(message))
    text = text.replace("With skip=True", "With --skip")
    print(f"mixedord: {kind}: {text}", file=sys.stderr)


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise DataError(f"The standard output could not be written: {error.strerror}.") from error


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    values = vars(arguments)
    return {name: values[name] for name in names if values[name] is not None}


def _check_target(target: str, *inputs: str) -> None:
    """Refuse, before the work starts, a file that cannot or must not be written."""
    path = as_path(target)
    if not path.parent.is_dir():
        raise DataError(f"{target!r} cannot be written: there is no folder {str(path.parent)!r}.")
    for source in map(as_path, inputs):
        if path.exists() and source.exists() and path.samefile(source):
            raise DataError(f"{target!r} is also an input. Write to another file.")


def _fit(arguments: argparse.Namespace) -> int:
    if arguments.save:
        _check_target(arguments.save, arguments.data)
    options = _given(arguments, "panel", "time", "order", "constraints", "progress")
    if arguments.matrices:
        options["matrices"] = dict(arguments.matrices)
    if design := _given(arguments, *SURVEY):
        if arguments.formula is None and not re.search(r"\bsvy\b", arguments.command):
            raise ModelError(f"--{next(iter(design))} needs a command that starts with 'svy:'.")
        options["survey"] = mo.Survey(**design)
    run_model = _run_command if arguments.formula is None else _run_formula
    result = run_model(arguments, _given(arguments, *_READING), options)
    is_fit = isinstance(result, mo.Fit)
    if arguments.constraints and is_fit and not result._results.constraints:
        raise ModelError("--constraint is not used. Add constraints(1) to the command's options.")
    can_save = hasattr(result, "save")
    if arguments.save and can_save:
        result.save(arguments.save)
    _print(export(result, arguments.format))
    if arguments.save and not can_save:
        raise ModelError("With this prefix the result is not one fit, so nothing was saved.")
    return NOT_CONVERGED if is_fit and not result.converged else 0


def _run_command(
    arguments: argparse.Namespace, reading: dict[str, Any], options: dict[str, Any]
) -> Any:
    data: object
    if format_suffix(arguments.data) in LABELLED:
        # Given its path, a command knows a file's codes as well as its labels.
        data = FileWithOptions(arguments.data, ReadOptions(**reading))
    else:
        data = mo.read(arguments.data, **reading)
    try:
        return mo.stata(arguments.command, data, **options)
    except MixedordError as error:
        if " ~ " not in arguments.command:
            raise
        raise type(error)(
            f"{error}\nCOMMAND is in Stata's syntax. Give a formula after the model's name: "
            'meintreg --formula "y ~ x".'
        ) from error


def _run_formula(
    arguments: argparse.Namespace, reading: dict[str, Any], options: dict[str, Any]
) -> Any:
    if arguments.command not in _MODELS:
        raise ModelError(
            f"With --formula, COMMAND is the name of a model, not {arguments.command!r}. Choose "
            f"from: {listing(_MODELS)}."
        )
    if "matrices" in options:
        raise ModelError("--matrix is for a command in Stata's syntax, not for --formula.")
    model = getattr(mo, arguments.command)
    return model(arguments.formula, mo.read(arguments.data, **reading), **options)


def _do(arguments: argparse.Namespace) -> int:
    log = runner.run_script(as_path(arguments.script), arguments.data, arguments.skip, _print)
    fits = [result for result in log.results if isinstance(result, mo.Fit)]
    return 0 if all(fit.converged for fit in fits) else NOT_CONVERGED


def _show(arguments: argparse.Namespace) -> int:
    record = model_file.load(arguments.model)
    _repeat_warnings(record)
    options = _given(arguments, "exponentiate", "level")
    _print(export(pickles.build(record), arguments.format, **options))
    return 0


def _repeat_warnings(record: Saved) -> None:
    sentences: Sequence[str]
    if isinstance(record, Imputations):
        sentences = poolable.check_poolable(record.fits).warnings
    else:
        sentences = (record.model if isinstance(record, Draws) else record).warnings
    for sentence in sentences:
        _say("warning", sentence)


def _score(arguments: argparse.Namespace) -> int:
    _check_target(arguments.output, arguments.model, arguments.data)
    results = model_file.load(arguments.model)
    if not isinstance(results, Results):
        raise ModelError(
            f"{arguments.model!r} holds a {type(pickles.build(results)).__name__}, and score takes "
            "one fit. Save the model without the bayes or mi prefix."
        )
    _repeat_warnings(results)
    if fault := results.fault:
        _say("warning", f"The model {fault}, so its predictions are not reliable.")
    score_file(
        results,
        _given(arguments, "statistic", *OPTIONS),
        arguments.data,
        arguments.output,
        arguments.keep or (),
        arguments.progress,
        ReadOptions(**_given(arguments, *_READING)),
    )
    return 0
