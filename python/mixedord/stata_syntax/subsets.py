"""The prefixes that fit many subsets: by, statsby and rolling."""

import re
from functools import partial
from typing import Any

import polars as pl

from mixedord.data.frames import column
from mixedord.errors import ModelError, suggestion
from mixedord.fit import Fit
from mixedord.multifit import subsets
from mixedord.report.commands import command_estimates
from mixedord.stata_syntax.aliases import as_reported
from mixedord.stata_syntax.calls import Call
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.options import as_keywords
from mixedord.stata_syntax.spans import HIDDEN, PARENTHESES, Span
from mixedord.stata_syntax.syntax import Command, Prefix

# A column's name, what it takes ("_b", "_se" or "e"), and of which parameter or key; None for all.
_Statistic = tuple[str, str, str | None]
_ATTRIBUTES = {"_b": "params", "_se": "std_errors", "e": "e"}


def group_variables(prefix: Prefix, data: Dataset) -> list[str]:
    """The variables that form the subsets. `by id (t)` also sorts, which _n can see."""
    if prefix.name == "statsby":
        if "by" not in prefix.options:
            raise prefix.place.error("statsby needs the option by(varlist).")
        return data.varlist(prefix.options["by"].argument)
    if prefix.name == "rolling":
        return [] if data.panel is None else [data.panel]
    span = prefix.arguments
    if within := re.search(rf"{PARENTHESES}\Z", span.masked):
        keys = map(column, data.varlist(span.group(within)[1:-1]))
        data.frame = data.frame.sort(keys, nulls_last=True, maintain_order=True)
        span = span[: within.start()]
    data.by = data.varlist(span)
    return data.by


def fit_subsets(prefix: Prefix, by: list[str], call: Call) -> pl.DataFrame:
    display = dict(call.display)
    exponentiate = display.pop("exponentiate", False)
    if display:
        raise ModelError(
            f"{prefix.name} gives a DataFrame and prints no table, so {next(iter(display))} "
            "would do nothing. Remove it."
        )
    options = dict(call.options)
    wanted = [] if prefix.name == "by" else _statistics(prefix.arguments, call)
    if any(key is not None for _, _, key in wanted):
        options["statistics"] = partial(_collect, call.command, wanted)
    elif exponentiate or call.command.name != call.command.model:
        options["statistics"] = partial(_table, call.command, bool(exponentiate))
    if prefix.name != "rolling":
        return subsets.by(call.model, call.formula, call.data.frame, by, **options)

    given = prefix.options
    if "window" not in given:
        raise prefix.place.error("rolling needs the option window(#).")
    if call.data.time is None:
        raise ModelError("rolling needs time=, the column of periods, as after tsset.")
    if "recursive" in given and "rrecursive" in given:
        raise given["rrecursive"].place.error("recursive and rrecursive cannot be combined.")
    options["recursive"] = "reverse" if "rrecursive" in given else "recursive" in given
    options |= as_keywords(given, "window stepsize start end")
    return subsets.rolling(call.model, call.formula, call.data.frame, by=by or None, **options)


def _statistics(span: Span, call: Call) -> list[_Statistic]:
    statistics: list[_Statistic] = []
    for item in span.split(r"(?<![\s=])\s+(?![\s=])") if span else ():
        name, value = item.partition("=")
        value = item if value is None else value
        if value.matches(PARENTHESES):
            value = value[1:-1]
        kind, inside = value.head()
        if kind.text in ("_b", "_se") and not inside:
            statistics.append((name.text, kind.text, None))
        elif kind.text in ("_b", "_se") and inside.matches(rf"\[{HIDDEN}+\]"):
            statistics.append((name.text, kind.text, call.names.find(inside[1:-1])))
        elif kind.text == "e" and re.fullmatch(r"\(\w+\)", inside.text):
            statistics.append((name.text, "e", inside.text[1:-1]))
        else:
            raise item.error("Expected _b, _se, _b[name], _se[name] or e(name), after any name=.")
    return statistics


def _collect(command: Command, wanted: list[_Statistic], fit: Fit) -> dict[str, Any]:
    fit = Fit(as_reported(fit._results, command))
    row: dict[str, Any] = {}
    for name, kind, key in wanted:
        values = getattr(fit, _ATTRIBUTES[kind])
        if key is None:
            row |= {f"{kind}[{parameter}]": value for parameter, value in values.items()}
        elif kind == "e" and key not in values:
            raise ModelError(f"e({key}) is not a stored result. {suggestion(key, values)}")
        else:
            row[name] = values.get(key)  # a subset may lack a level
    return row


def _table(command: Command, exponentiate: bool, fit: Fit) -> pl.DataFrame:
    """The estimates as the command reports them, with any that it adds."""
    results = as_reported(fit._results, command)
    table = Fit(results).tidy(exponentiate=exponentiate)
    if (added := command_estimates(results, results.level)) is not None:
        table = pl.concat([table, added], how="diagonal")
    nobs = pl.lit(fit.nobs, pl.Int64)
    return table.with_columns(nobs=nobs, loglik=fit.loglik, converged=fit.converged)
