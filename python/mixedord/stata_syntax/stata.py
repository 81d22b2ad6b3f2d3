"""Fitting from a command line in Stata's syntax."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mixedord.arrays import Scalar
from mixedord.options.checks import names_checked
from mixedord.options.survey import Survey
from mixedord.stata_syntax.calls import Context
from mixedord.stata_syntax.running import run

if TYPE_CHECKING:
    from distributed import Client


@names_checked
def stata(
    command: str,
    data: object,
    *,
    matrices: Mapping[str, object] | None = None,
    constraints: Mapping[int, str] | Sequence[str] | None = None,
    survey: Survey | None = None,
    panel: str | None = None,
    time: str | None = None,
    order: Sequence[Scalar] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: "Client | None" = None,
) -> Any:
    """Run one estimation command, such as "meologit y x i.a || school:, or".

    `data` is anything that the models take, or the path of a file; only a .dta path knows both
    codes and labels. The keywords are what Stata would hold in memory: `matrices` by name,
    `constraints` by number (a list counts from 1), `survey` for svyset, and `panel` and `time`
    for xtset. `order` ranks a text outcome.

    The result is a Fit. Under by, statsby and rolling it is a DataFrame, under bayes a Posterior,
    and under mi estimate the pooled result.
    """
    given: dict[str, object] = {"panel": panel, "time": time, "order": order, "threads": threads}
    given |= {"progress": progress, "client": client}
    passed = {name: value for name, value in given.items() if value is not None}
    return run(
        Context(command, {} if matrices is None else matrices, constraints, survey, passed), data
    )
