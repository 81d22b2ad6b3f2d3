"""The log command, which copies the output to files."""

from mixedord.dofile.clauses import read_clauses
from mixedord.dofile.state import Handler, LogFile, SkippedError, StataError, State, Statement
from mixedord.errors import DataError
from mixedord.stata_syntax.spans import Span
from mixedord.storage.atomic import replacing

_MOST_OPEN = 10  # as in Stata, which has five of each format
_SMCL_BRACES = str.maketrans({"{": "{c -(}", "}": "{c )-}"})


def write_to_logs(state: State, text: str) -> None:
    for log in state.log_files.values():
        if log.is_on:
            with log.path.open("a", encoding="utf-8", errors="replace") as file:
                file.write(f"{text.translate(_SMCL_BRACES) if log.is_smcl else text}\n")


def _log(state: State, statement: Statement) -> None:
    word, rest = statement.rest.head()
    if word.text == "using":
        _open(state, statement.rest)
        return
    if word.text not in ("close", "cl", "c", "on", "off", "of"):
        raise SkippedError("Of the log commands, only using, close, on and off are run here.")
    for name in [name for name in state.log_files if rest.text in (name, "_all")]:
        if word.text.startswith("c"):
            del state.log_files[name]
        else:
            state.log_files[name].is_on = word.text == "on"


def _open(state: State, span: Span) -> None:
    clauses = read_clauses(span, "log", "using", "Append REplace Text Smcl name() NOMSG")
    options = clauses.options
    assert clauses.using is not None
    for first, second in (("append", "replace"), ("text", "smcl")):
        if first in options and second in options:
            raise options[second].place.error(f"{first} and {second} cannot be combined.")
    name = options["name"].argument.text if "name" in options else ""
    if name in state.log_files or len(state.log_files) >= _MOST_OPEN:
        raise StataError(f"This log is already open, or {_MOST_OPEN} others are. Close it.", 604)
    may_exist = "replace" in options or "append" in options
    path = state.output_path(clauses.using, may_exist, ".log" if "text" in options else ".smcl")
    is_smcl = "smcl" in options or (path.suffix == ".smcl" and "text" not in options)
    if "append" not in options or not path.is_file():
        try:
            with replacing(path) as draft:
                draft.write_text("{smcl}\n" if is_smcl else "", encoding="utf-8")
        except DataError as error:
            raise StataError(str(error), 603) from None
    state.log_files[name] = LogFile(path, is_smcl)


def _cmdlog(_: State, statement: Statement) -> None:
    if statement.rest.head()[0].text == "using":
        raise SkippedError("cmdlog records what is typed at Stata's prompt. Use log.")


HANDLERS = [
    Handler("log", _log, leaves=lambda _: []),
    Handler("cmdlog", _cmdlog, raw=True, leaves=lambda _: []),
]
