"""Running a do-file."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from mixedord.dofile import after
from mixedord.dofile.commands import run_statement
from mixedord.dofile.memory import Memory
from mixedord.dofile.state import State
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.spans import Span


@dataclass(frozen=True)
class Log:
    text: str
    results: list[Any]
    estimates: dict[str, Any]
    data: pl.DataFrame

    def __str__(self) -> str:
        return self.text


def do(script: str, data: object = None) -> Log:
    """Run commands, one to a line."""
    state = State(after.read_stored)
    if data is not None:
        given = Dataset(data, None, None, {})
        state.memory = Memory.of(given.frame.lazy().collect())
        state.memory.label_sets = {name: dict(codes) for name, codes in given.labels.items()}
        state.memory.label_names = {name: name for name in given.labels}
    for line in filter(None, map(Span.of, script.splitlines())):
        state.say(f". {line.text}")
        run_statement(state, line)
    estimates = {name: stored.result for name, stored in state.estimates.items()}
    return Log("\n".join(state.log), state.results, estimates, state.memory.frame)
