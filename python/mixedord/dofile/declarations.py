"""What is declared before a fit: xtset, tsset, svyset and constraint."""

import re
from typing import Any

import polars as pl

from mixedord.data.frames import is_text
from mixedord.design.shifts import clock
from mixedord.dofile.clauses import read_clauses, span_of
from mixedord.dofile.state import Handler, StataError, State, Statement, spellings
from mixedord.options.survey import Survey
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.options import CommandOptions, as_keywords, keyword, read_options
from mixedord.stata_syntax.spans import BRACKETS, Span

# The units only choose how times are shown.
_TIME_OPTIONS = (
    "clear DELta(real) Format() Daily Weekly Monthly Quarterly Halfyearly Yearly Generic"
)
_STAGE_OPTIONS = "STRata() fpc() weight() psu()"
_REPLICATES = {
    "brrweight": "brr",
    "jkrweight": "jackknife",
    "bsrweight": "bootstrap",
    "sdrweight": "sdr",
}
_DESIGN_OPTIONS = """vce() SINGLEunit() POSTStrata() POSTWeight() BRRweight() JKRweight()
    BSRweight() SDRweight() fay(real) mse dof(integer) clear"""


def _declare_time(state: State, statement: Statement) -> None:
    command = statement.word.text
    clauses = read_clauses(statement.rest, command, options=_TIME_OPTIONS)
    memory = state.memory
    state.set_r({})
    if (delta := clauses.options.get("delta")) and delta.value != 1:
        raise delta.place.error("Only delta(1) is offered. Divide the time by its step.")
    if "clear" in clauses.options:
        memory.panel = memory.time = None
        return
    panel = memory.panel
    time = memory.time
    if clauses.body:
        names = state.dataset().varlist(clauses.body)
        if len(names) > 2:
            raise clauses.body.error(f"{command} takes a panel variable and a time variable.")
        panel = names[0] if command == "xtset" or len(names) == 2 else None
        time = names[-1] if command == "tsset" or len(names) == 2 else None
    if (panel if command == "xtset" else time) is None:
        raise statement.word.error(f"Name the variables, as in: {command} id year")
    keys = [name for name in (panel, time) if name]
    for name in keys:
        if is_text(memory.frame.schema[name]) and memory.frame.schema[name] != pl.Enum:
            raise StataError(f"{name!r} is text. Number it with encode or egen's group().", 109)
    if time:
        clock(memory.frame.lazy(), time, memory.frame.schema[time])
        if pl.DataFrame([memory.frame[name] for name in keys]).drop_nulls().is_duplicated().any():
            raise StataError(f"A value of {time!r} is repeated{' in a panel' * bool(panel)}.", 451)
        memory.sort(keys)
    elif not memory.is_sorted(keys):
        memory.order_known = False
    memory.panel = panel
    memory.time = time
    roles = {"Panel": panel, "Time": time}
    state.say("\n".join(f"{role} variable: {name}" for role, name in roles.items() if name))


def _svyset(state: State, statement: Statement) -> None:
    memory = state.memory
    state.set_r({})
    if not statement.rest:
        state.say(
            "No survey design is set." if memory.survey is None else _described(memory.survey)
        )
        return
    if statement.rest.matches(r",\s*clear"):
        memory.survey = None
        return
    data = state.dataset()
    stages: dict[str, list[str | None]] = {"psu": [], "strata": [], "fpc": [], "weight": []}
    design: CommandOptions = {}
    final_weight = None
    for part in statement.rest.split(r"\|\|"):
        body, more = part.partition(",")
        if bracket := re.search(BRACKETS, body.masked):
            kind, weight = body.group(bracket)[1:-1].partition("=")
            keyword(kind, "PWeight IWeight", "a survey's weight")
            if weight is None or final_weight or body[bracket.end() :]:
                raise body.error("Give the weight once, after the units: svyset psu [pweight=w]")
            final_weight = data.variable(weight)
            body = body[: bracket.start()]
        options = read_options(more, f"{_STAGE_OPTIONS} {_DESIGN_OPTIONS}", "svyset")
        if unit := options.pop("psu", None):  # as older versions have it
            if body:
                raise unit.place.error("The units are given twice.")
            body = unit.argument
        stages["psu"].append(None if body.text in ("", "_n") else data.variable(body))
        for name in ("strata", "fpc", "weight"):
            option = options.pop(name, None)
            stages[name].append(option and data.variable(option.argument))
        if repeated := design.keys() & options.keys():
            raise part.error(f"The option {repeated.pop()} is given twice.")
        design |= options
    settings: dict[str, Any] = {
        name: each if len(each) > 1 else each[0]
        for name, each in stages.items()
        if any(each) or name == "psu"
    }
    if final_weight:
        if "weight" in settings:
            raise statement.rest.error("Give either [pweight] or the stages' weight(), not both.")
        settings["weight"] = final_weight
    elif "weight" in settings:
        settings["weight"] = stages["weight"]
    memory.survey = Survey(**settings, **_design_settings(design, data))
    state.say(_described(memory.survey))


def _design_settings(options: CommandOptions, data: Dataset) -> dict[str, Any]:
    settings = as_keywords(options, "fay mse dof")
    for name, option in options.items():
        argument = option.argument
        if name in ("poststrata", "postweight"):
            settings[name] = data.variable(argument)
        elif name == "singleunit":
            ways = "MISsing CERtainty SCAled CENtered"
            settings[name] = keyword(argument, ways, "a way to treat single units")
        elif name == "vce":
            methods = "LINEARized BOOTstrap brr JACKknife sdr"
            settings["method"] = keyword(argument, methods, "a survey variance estimator")
    for name in options.keys() & _REPLICATES.keys():
        if settings.get("method") != _REPLICATES[name]:
            raise options[name].place.error(f"{name}() needs vce({_REPLICATES[name]}) here.")
        variables, more = options[name].argument.partition(",")
        settings["replicates"] = data.varlist(variables)
        given = read_options(more, "Multiplier(numlist)" if name == "jkrweight" else "", name)
        if name == "jkrweight":
            if not given:
                raise variables.error("jkrweight() needs its suboption multiplier() here.")
            settings["multipliers"] = given["multiplier"].value
    return settings


def _described(survey: Survey) -> str:
    names = ("psu", "strata", "fpc", "weight", "poststrata", "method")
    parts = [f"{name} {getattr(survey, name)}" for name in names if getattr(survey, name)]
    return f"Survey design: {', '.join(parts) or 'a simple random sample'}"


def _constraint(state: State, statement: Statement) -> None:
    word, rest = statement.rest.head()
    if word.text == "drop":
        for number in _numbers(state, rest):
            state.constraints.pop(number, None)
    elif word.text in (*spellings("List"), *spellings("Dir")):
        for number in _numbers(state, rest or span_of("_all")):
            state.say(f"{number:>6}:  {state.constraints.get(number, '')}")
    else:
        if word.text in spellings("DEfine"):
            word, rest = rest.head()
        if not rest:
            raise word.error("Expected a number and a definition: constraint 1 x1 = x2")
        state.constraints[word.integer()] = rest.text


def _numbers(state: State, span: Span) -> list[int]:
    if span.text == "_all":
        return sorted(state.constraints)
    return span_of(span.text.replace("-", "/")).integers()


HANDLERS = [
    Handler("xtset", _declare_time, changes_data=True),
    Handler("tsset", _declare_time, changes_data=True),
    Handler("svyset", _svyset, changes_data=True),
    Handler("CONStraint", _constraint, changes_data=True),
]
