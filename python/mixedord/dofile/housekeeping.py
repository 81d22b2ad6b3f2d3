"""Commands that tidy up, or that set what has no bearing on any result."""

import re

from mixedord.dofile.memory import Memory
from mixedord.dofile.state import Handler, State, Statement
from mixedord.dofile.storage import TYPES
from mixedord.stata_syntax.options import keyword

# Settings of the screen, of graphs and of memory.
_IDLE_SETTINGS = """more mo linesize li pagesize matsize mat maxvar memory mem max_memory
    min_memory niceness segmentsize scheme graphics rmsg trace tracedepth logtype scrollbufsize
    processors sortseed autotabgraphs"""


def _clear(state: State, statement: Statement) -> None:
    what = statement.rest.text
    if what not in ("", "all", "*", "matrix", "mata", "programs", "ado", "results"):
        raise statement.rest.error(f"clear {what} is not run here.")
    everything = what in ("all", "*")
    if everything or not what:
        state.memory = Memory()
    if everything or what == "matrix":
        state.matrices.clear()
    if everything or what == "results":
        state.set_fit(None)
        state.set_r({})
        state.estimates.clear()
    if everything:
        state.scalars.clear()
        state.constraints.clear()


def _set(state: State, statement: Statement) -> None:
    name, value = statement.rest.partition(",")[0].head()
    if name.text == "type":
        state.default_type = TYPES[keyword(value, "float double", "a default type")]
    elif name.text == "varabbrev":
        state.abbreviate = keyword(value, "on off", "a setting") == "on"
    elif name.text == "seed":
        state.seed = value.integer()
    elif name.text not in _IDLE_SETTINGS.split():
        raise name.error(f"set {name.text} is not run here, and it might change a result.")


def _log(state: State, statement: Statement) -> None:
    if re.match(r"using\b", statement.rest.text):
        state.say("(No log file is written: this output is the log.)")


def _program(_: State, statement: Statement) -> None:
    if statement.rest.head()[0].text != "drop":
        raise statement.word.error("Programs cannot be defined here. Write a loop, or use Python.")


def _nothing(_: State, __: Statement) -> None:
    pass


HANDLERS = [
    Handler("clear", _clear, changes_data=True),
    Handler("SEt", _set, changes_data=True),
    Handler("log", _log, raw=True, leaves=lambda _: []),
    Handler("PRogram", _program, changes_data=True),
    *(
        Handler(spelling, _nothing, raw=True, leaves=lambda _: [])
        for spelling in ("VERSion", "cls", "cmdlog", "FORMat", "NOTEs", "MORe")
    ),
]
