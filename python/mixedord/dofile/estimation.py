"""Estimation commands, which `stata` translates."""

from mixedord.dofile.state import Estimates, State, Statement
from mixedord.stata_syntax.calls import Context
from mixedord.stata_syntax.stata import run_command
from mixedord.stata_syntax.syntax import read_command


def estimate(state: State, statement: Statement) -> None:
    """Fit a model, under any prefixes of its own, and make it the last fit."""
    memory = state.memory
    command = read_command(statement.text)
    given = {"panel": memory.panel, "time": memory.time, "progress": command.dots}
    passed = {name: value for name, value in given.items() if value is not None}
    context = Context(statement.text, state.constraints, memory.survey, passed)
    result = run_command(command, context, memory.frame, lambda _: state.dataset())
    state.set_fit(Estimates(result, command, statement.text, memory.copy()))
    state.set_r({})
    state.show(result)
