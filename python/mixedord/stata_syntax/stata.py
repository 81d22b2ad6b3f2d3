"""Fitting from a command line in Stata's syntax."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mixedord.arrays import Scalar
from mixedord.errors import ModelError
from mixedord.options.checks import check_column, names_checked
from mixedord.options.survey import Survey
from mixedord.stata_syntax.calls import Context
from mixedord.stata_syntax.running import run
from mixedord.stata_syntax.syntax import read_command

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
    """Run one estimation command written in Stata's syntax.

    The command may have factor-variable and time-series operators, `if`, `in`, weights,
    random-effects equations, options and their abbreviations. Its prefixes may be bayes, bayesboot,
    bootstrap, by, collect, fp, jackknife, mi estimate, rolling, statsby and svy. The keywords give
    what Stata would hold in memory. Macros are not expanded.

    Parameters
    ----------
    command : str
        A call of meologit, meoprobit, meintreg, hetoprobit, mprobit, ologit, oprobit or intreg,
        such as ``"meologit y x i.a || school:, or"``.
    data : DataFrame, LazyFrame, mapping of columns, or path
        Anything that the model functions take, or the path of a file that `read` takes. Only the
        path of a .dta file gives both the codes and the labels of its variables. For mi estimate
        it may also be a list of completed data sets.
    matrices : mapping of str to array-like, optional
        The matrices that the command names, as in ``covariance(fixed(M))`` or ``from(b)``. None
        is a missing entry. For ``from()``, a Fit or a mapping of names to values will also do.
    constraints : mapping of int to str, or sequence of str, optional
        The definitions that ``constraints()`` picks by number. A sequence counts from 1.
    survey : Survey, optional
        The design for the svy prefix, as svyset would declare it.
    panel : str, optional
        The column that identifies panels, as in xtset.
    time : str, optional
        The column of periods, which time-series operators and rolling need.
    order : sequence, optional
        The values of a text outcome, from low to high.
    threads : int, optional
        How many threads to use, as for the model functions.
    progress : bool, optional
        Whether to show progress. It overrides a prefix's ``dots`` or ``nodots``.
    client : distributed.Client, optional
        A Dask cluster to fit on.

    Returns
    -------
    Fit, Posterior, pooled result or polars.DataFrame
        A Fit, which prints as the command's display options ask. Under bayes it is a Posterior,
        under mi estimate the result of `pool`, and under by, statsby and rolling a DataFrame.

    Raises
    ------
    FormulaError
        If the command cannot be read. The message points at the place.

    Examples
    --------
    >>> import mixedord as mo
    >>> students = mo.datasets.students()
    >>> fit = mo.stata("meologit grade pretest i.program || school:", students)
    >>> round(fit.params["pretest"], 2)
    0.91

    Numbered constraints are passed beside the command:

    >>> command = "ologit grade pretest hours, constraints(1)"
    >>> fit = mo.stata(command, students, constraints={1: "hours = 0.1"})
    >>> round(fit.params["hours"], 2)
    0.1
    """
    parsed = read_command(command)
    if not isinstance(matrices, Mapping | None):
        raise ModelError("matrices= takes matrices by name, such as {'m': [[1, 0], [0, 1]]}.")
    check_column("panel=", panel)
    check_column("time=", time)
    given = {
        "panel": panel,
        "time": time,
        "order": order,
        "threads": threads,
        "progress": parsed.dots if progress is None else progress,
        "client": client,
    }
    passed = {name: value for name, value in given.items() if value is not None}
    return run(parsed, Context(command.strip(), matrices or {}, constraints, survey, passed), data)
