"""Estimation commands, which `stata` translates."""

import polars as pl

from mixedord.dofile import skipping
from mixedord.dofile.memory import Memory
from mixedord.dofile.state import Estimates, Handler, State, Statement, spellings
from mixedord.rendering.estimates import NUMBERS
from mixedord.rendering.numbers import general
from mixedord.rendering.render import Element, Grid, Prose, Row, render
from mixedord.stata_syntax.calls import Context
from mixedord.stata_syntax.spans import Span
from mixedord.stata_syntax.stata import run_command
from mixedord.stata_syntax.syntax import MODELS, PREFIXES, Command, read_command

_REPLACING_DATA = ("statsby", "rolling")
_PREFIXES = [*(name for name in PREFIXES if name != "by"), "bs", "bstrap", "jknife"]
_QUIET = (*spellings("QUIetly"), *spellings("Noisily"))
_OTHERS = {typed: h.spelling for h in skipping.HANDLERS for typed in spellings(h.spelling)}


def estimate(state: State, statement: Statement) -> None:
    """Fit a model, under any prefixes of its own, and make it the last fit."""
    _check_prefixes(statement.whole)
    memory = state.memory
    typed = f"by {' '.join(statement.by)}: {statement.text}" if statement.by else statement.text
    command = read_command(typed)
    if "svy" in command.prefixes and memory.survey is None:
        raise command.prefixes["svy"].place.error(
            "svy needs the design. Declare it with svyset: one saved in a .dta file is not read."
        )
    given = {"panel": memory.panel, "time": memory.time, "progress": command.dots}
    passed = {name: value for name, value in given.items() if value is not None}
    context = Context(typed, state.constraints, memory.survey, passed)
    result = run_command(command, context, memory.frame, lambda _: state.dataset())
    state.set_fit(Estimates(result, command, typed, memory.copy()))
    state.set_r({})
    if isinstance(result, pl.DataFrame) and statement.by:
        state.show(result, _by_groups(result, statement.by, memory, command))
    else:
        state.show(result)


def _by_groups(table: pl.DataFrame, by: tuple[str, ...], memory: Memory, command: Command) -> str:
    """The table of a model under by, a group at a time."""
    title = "exp(b)" if command.options.keys() & {"or", "rrr"} else "Coefficient"
    headings = (title, "Std. err.", "Statistic", "p", "Lower", "Upper")
    elements: list[Element] = []
    for values, rows in table.group_by(by, maintain_order=True):
        settings = (f"{name} = {memory.shown(name, x)}" for name, x in zip(by, values, strict=True))
        first = rows.row(0, named=True)
        elements.append(Prose((f"-> {', '.join(settings)}",)))
        if first["error"]:
            elements.append(Prose((f"No fit: {first['error']}",)))
            continue
        lines = (
            Row(name, tuple("" if x is None else general(x) for x in numbers))
            for name, *numbers in rows.select("name", *NUMBERS).rows()
        )
        elements.append(Grid("", tuple((text, 1) for text in headings), tuple(lines)))
        footer = [f"Number of obs = {first['nobs']:,}, log likelihood = {first['loglik']:.5f}"]
        if title == "exp(b)":
            footer.append("Note: Only the coefficients of the linear predictor are exponentiated.")
        elements.append(Prose((*footer, *([f"Note: {first['notes']}"] if first["notes"] else []))))
    return render(elements, "text")


def _check_prefixes(span: Span) -> None:
    """Find a command that is not ours behind its prefixes, so that it can be skipped."""
    while True:
        word, rest = span.head()
        if word.text in _REPLACING_DATA:
            raise word.error(
                f"{word.text} would put its table in place of the data. Run it with mo.stata."
            )
        if word.text in _OTHERS:
            skipping.check_harmless(_OTHERS[word.text], rest)
            raise skipping.outside(word.text)
        body = rest.partition(":")[1]
        if word.text in _QUIET:
            span = rest[1:] if rest.text.startswith(":") else rest
        elif word.text in _PREFIXES and word.text != "fp" and body:  # fp adds variables
            span = body
        else:
            return


HANDLERS = [
    Handler(name, estimate, takes_by=True, leaves=lambda _: ["e()", "r()"])
    for name in (*MODELS, *_PREFIXES)
]
