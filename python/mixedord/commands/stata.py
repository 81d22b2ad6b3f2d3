"""Fitting from a command line in Stata's syntax."""

from collections.abc import Mapping, Sequence
from typing import Any

from mixedord.commands.calls import Context, translate
from mixedord.commands.dataset import Dataset
from mixedord.commands.settings import Constraints
from mixedord.commands.syntax import read_command
from mixedord.design.coding import Scalar


def stata(
    command: str,
    data: object,
    *,
    matrices: Mapping[str, object] | None = None,
    constraints: Constraints | None = None,
    panel: str | None = None,
    time: str | None = None,
    order: Sequence[Scalar] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Run one estimation command, such as "meologit y x i.a || school:, or"."""
    parsed = read_command(command)
    if (
        parsed.prefixes
        or "weight" in parsed.clauses
        or {"vce", "robust", "cluster"} & {*parsed.options}
        or any(k.endswith("weight") for e in parsed.equations for k in e.options)
    ):
        raise parsed.place.error("Prefixes, weights and vce() are not available.")
    given = {"panel": panel, "time": time, "order": order, "threads": threads, "progress": progress}
    passed = {name: value for name, value in given.items() if value is not None}
    context = Context(command.strip(), matrices or {}, constraints, passed)
    return translate(parsed, Dataset(data, panel, time), context, []).fit()
