"""Commands that tidy up, or that set what has no bearing on any result."""

from mixedord.dofile.macros import UNKNOWN
from mixedord.dofile.memory import Memory
from mixedord.dofile.state import Handler, SkippedError, State, Statement
from mixedord.dofile.storage import TYPES
from mixedord.stata_syntax.options import keyword

# Settings of the screen, of graphs and of memory.
_IDLE_SETTINGS = """more mo linesize li pagesize matsize mat maxvar memory mem max_memory
    min_memory niceness segmentsize scheme graphics rmsg trace tracedepth logtype scrollbufsize
    processors sortseed autotabgraphs"""
# These change how a fit is shown, and none of its numbers.
_DISPLAY_SETTINGS = """cformat pformat sformat showbaselevels showemptycells showomitted fvlabel
    fvwrap fvwrapon lstretch iterlog dots dp"""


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
        state.unknown = {k: x for k, x in state.unknown.items() if not k.startswith("estimates ")}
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
    elif name.text in _DISPLAY_SETTINGS.split():
        raise SkippedError(f"set {name.text} is not run here. Give the model an option instead.")
    elif name.text not in _IDLE_SETTINGS.split():
        raise name.error(f"set {name.text} is not run here, and it might change a result.")


def _setting(statement: Statement) -> list[str]:
    """Only a setting of the display can be skipped."""
    return [] if statement.rest.head()[0].text in _DISPLAY_SETTINGS.split() else [UNKNOWN]


def _program(_: State, statement: Statement) -> None:
    if statement.rest.head()[0].text != "drop":
        raise statement.word.error("Programs cannot be defined here. Write a loop, or use Python.")


def _nothing(_: State, __: Statement) -> None:
    pass


HANDLERS = [
    Handler("clear", _clear, changes_data=True),
    Handler("SEt", _set, leaves=_setting),
    Handler("PRogram", _program, changes_data=True),
    *(
        Handler(spelling, _nothing, raw=True, leaves=lambda _: [])
        for spelling in ("VERSion", "cls", "discard", "FORMat", "NOTEs", "MORe")
    ),
]
