"""Fitting from a command line in Stata's syntax."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from mixedord.arrays import Scalar
from mixedord.errors import ModelError
from mixedord.fit import Fit
from mixedord.forks import never_hanging
from mixedord.multifit.fractional import fp
from mixedord.multifit.pooling import pool
from mixedord.options.checks import check_column, names_checked
from mixedord.options.survey import Survey
from mixedord.stata_syntax import subsets
from mixedord.stata_syntax.calls import Call, Context, translate
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.imputations import completed
from mixedord.stata_syntax.options import as_keywords
from mixedord.stata_syntax.priors import bayes_settings
from mixedord.stata_syntax.syntax import Command, Prefix, read_command

if TYPE_CHECKING:
    from distributed import Client

# The prefixes that decide what is returned. A command may have one.
_OUTER = ("by", "statsby", "rolling", "mi", "fp", "bayes")


@never_hanging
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
    bootstrap, by, collect, fp, jackknife, mi estimate, rolling, statsby, svy and xi. The keywords
    give what Stata would hold in memory. Macros are not expanded.

    Parameters
    ----------
    command : str
        A call of meologit, meoprobit, meintreg, hetoprobit, mprobit, mlogit, ologit, oprobit or
        intreg; or of the same models as xtologit, xtoprobit, xtintreg, xttobit, xtmlogit, tobit,
        metobit, meglm, oglm or gologit2. An example is ``"meologit y x i.a || school:, or"``.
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
    load = partial(Dataset, panel=panel, time=time, matrices=matrices or {})
    return run_command(parsed, Context(command.strip(), constraints, survey, passed), data, load)


def run_command(
    command: Command, context: Context, data: object, load: Callable[[object], Dataset]
) -> object:
    """Fit under the command's prefixes."""
    outer = [prefix for prefix in command.prefixes.values() if prefix.name in _OUTER]
    if len(outer) > 1:
        raise outer[1].place.error(f"{outer[0].name} and {outer[1].name} cannot be combined.")
    if not outer:
        return translate(command, load(data), context).fit()
    (prefix,) = outer
    if prefix.name == "mi":
        fits = _imputed(command, completed(prefix, data, load), context)
        return pool(fits, mcerror="mcerror" in prefix.options)
    dataset = load(data)
    if prefix.name == "fp":
        settings = _fractional_settings(prefix, dataset)
        return _fractional(prefix, translate(command, dataset, context), settings)
    if prefix.name == "bayes":
        call = translate(command, dataset, context)
        settings = bayes_settings(prefix, call.names)
        settings |= {k: v for k, v in context.passed.items() if k in ("threads", "progress")}
        if "hpd" in prefix.options:
            call.display["hpd"] = True
        return call.fit().bayes(**settings)
    by = subsets.group_variables(prefix, dataset)
    return subsets.fit_subsets(prefix, by, translate(command, dataset, context))


def _imputed(command: Command, datasets: list[Dataset], context: Context) -> list[Fit]:
    """A fit to each imputation. The first one's base outcome holds for all."""
    fits = []
    for dataset in datasets:
        fits.append(translate(command, dataset, context).fit())
        outcome = fits[0]._results.design.outcome
        if outcome.base is not None:
            context.passed["base"] = outcome.levels[outcome.base]
    return fits


def _fractional_settings(prefix: Prefix, data: Dataset) -> dict[str, Any]:
    term = prefix.arguments
    if not term.matches("<.*>"):
        raise prefix.place.error("fp names its variable in angle brackets: fp <x>: ologit y <x>")
    data.fractional = data.variable(term[1:-1])
    settings = as_keywords(prefix.options, "powers fp dimension zero catzero")
    if scale := prefix.options.get("scale"):
        settings["scale"] = tuple(scale.argument.numbers()) if scale.argument else True
    if center := prefix.options.get("center"):
        settings["center"] = center.argument.text in ("", "mean") or center.argument.number()
    return settings


def _fractional(prefix: Prefix, call: Call, settings: dict[str, Any]) -> Fit:
    if "fp(" not in call.formula + call.options.get("het", ""):
        raise prefix.arguments.error(f"{prefix.arguments.text} must also be a term of the model.")
    return call.labelled(fp(call.model, call.formula, call.data.frame, **settings, **call.options))
