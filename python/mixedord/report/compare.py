"""Several fits side by side."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, Protocol, overload

import polars as pl

from mixedord.errors import ModelError, check_choice, warn
from mixedord.inference import check_level
from mixedord.options.checks import check_flag, names_checked
from mixedord.postestimation.intervals import tidy
from mixedord.rendering.numbers import Formatter, count, formatter
from mixedord.rendering.render import FORMATS, Format, Grid, Prose, Row, render, spreadsheet_safe
from mixedord.report.stored import aic, bic, likelihood_title
from mixedord.results import Results


class Fitted(Protocol):
    @property
    def _results(self) -> Results: ...


Fits = Iterable[Fitted] | Mapping[Any, Fitted]
Below = Literal["std_error", "interval", "statistic", "p_value"] | None

_BELOW = {
    "std_error": ("std_error",),
    "interval": ("conf_low", "conf_high"),
    "statistic": ("statistic",),
    "p_value": ("p_value",),
}
_STARS = (0.05, 0.01, 0.001)
_LEAST_TWO_DIGITS = 0.00995  # the least value that three decimals show as 0.010
_ROLES = ("mean", "nominal", "scale", "cut", "random", "residual")


@overload
def table(
    fits: Fits,
    format: Format | Literal["csv"] = ...,
    *,
    exponentiate: bool = ...,
    level: float | None = ...,
    below: Below = ...,
    stars: bool = ...,
    cformat: str | None = ...,
) -> str: ...
@overload
def table(
    fits: Fits,
    format: Literal["dataframe"],
    *,
    exponentiate: bool = ...,
    level: float | None = ...,
    below: Below = ...,
) -> pl.DataFrame: ...
@names_checked
def table(
    fits: Fits,
    format: Format | Literal["csv", "dataframe"] = "text",
    *,
    exponentiate: bool = False,
    level: float | None = None,
    below: Below = "std_error",
    stars: bool = False,
    cformat: str | None = None,
) -> str | pl.DataFrame:
    """Set fits side by side, one column each.

    Parameters
    ----------
    fits : iterable or mapping of Fit
        A mapping's keys name the columns. Otherwise they are numbered.
    format : {"text", "markdown", "html", "latex", "csv", "dataframe"}, default "text"
        The last two hold unrounded numbers. In CSV, text that a spreadsheet would compute (it
        starts with ``=``, ``+``, ``-`` or ``@``) gets a leading ``'``.
    exponentiate : bool, default False
        True shows the exponentials of the linear predictor's coefficients.
    level : float, optional
        The confidence level, by default that of the first fit.
    below : {"std_error", "interval", "statistic", "p_value", None}, default "std_error"
        What stands under each estimate.
    stars : bool, default False
        True marks p-values under 0.05, 0.01 and 0.001.
    cformat : str, optional
        The format of the numbers, such as "%9.2f" or ".2f". The default is three decimals.

    Returns
    -------
    str or polars.DataFrame
        The estimates, and then each fit's sample size, groups, log likelihood, AIC and BIC.

    Examples
    --------
    >>> import mixedord as mo
    >>> students = mo.datasets.students()
    >>> pooled = mo.ologit("grade ~ pretest", students)
    >>> mixed = mo.meologit("grade ~ pretest + (1 | school)", students)
    >>> print(mo.table({"Pooled": pooled, "Mixed": mixed}, below=None, cformat=".1f"))
    --------------------------------------------
                           |    Pooled     Mixed
    -----------------------+--------------------
                   pretest |       0.8       0.9
    -----------------------+--------------------
                      cut1 |      -2.0      -2.2
                      cut2 |      -0.8      -0.9
                      cut3 |       0.3       0.4
                      cut4 |       1.4       1.7
    -----------------------+--------------------
    [school]var(Intercept) |                 0.7
    -----------------------+--------------------
                         N |     2,000     2,000
            Groups: school |                  40
            Log likelihood |  -3000.23  -2868.28
                       AIC |   6010.45   5748.57
                       BIC |   6038.46   5782.18
    --------------------------------------------
    """
    check_choice("format", format, (*FORMATS, "csv", "dataframe"))
    check_flag("stars", stars)
    if below is not None:
        check_choice("below", below, _BELOW)
    models = _named(fits)
    level = check_level(level, next(iter(models.values())).level)
    records = {name: _records(results, exponentiate, level) for name, results in models.items()}
    under = _BELOW[below] if below else ()
    for name, results in models.items():
        for sentence in results.warnings:
            warn(f"In {name}: {sentence}")
    if format == "csv" or format == "dataframe":
        if stars or cformat:
            raise ModelError(f"format={format!r} holds plain numbers. Leave out stars and cformat.")
        frame = _frame(models, records, under)
        return spreadsheet_safe(frame.lazy()).collect().write_csv() if format == "csv" else frame
    number = _decimals if cformat is None else formatter("cformat", cformat)
    rows = [*_estimate_rows(models, records, under, stars, number), Row(kind="rule")]
    for label, values in _statistics(models).items():
        show = count if label == "N" or label.startswith("Groups") else "{:.2f}".format
        rows.append(Row(label, tuple("" if value is None else show(value) for value in values)))
    if stars and format == "text":  # leave room for them, so that the digits line up
        rows = [_padded(row) for row in rows]
    grid = Grid("", tuple((name, 1) for name in models), tuple(rows))
    notes = tuple(_notes(models, below, level, exponentiate, stars))
    return render([grid, Prose(notes)] if notes else [grid], format)


def _named(fits: Fits) -> dict[str, Results]:
    if isinstance(fits, Mapping):
        pairs = [(str(name), fit) for name, fit in fits.items()]
    else:
        listed = fits if isinstance(fits, Iterable) else [fits]
        pairs = [(f"({number})", fit) for number, fit in enumerate(listed, 1)]
    for _, fit in pairs:
        if not isinstance(getattr(fit, "_results", None), Results):
            raise ModelError(f"table() takes a list or mapping of fits, not {type(fit).__name__}.")
    models = {name: fit._results for name, fit in pairs}
    if not pairs or len(models) < len(pairs):
        raise ModelError("table() needs at least one fit, and a different name for each.")
    return models


def _records(results: Results, exponentiate: bool, level: float) -> dict[str, dict[str, Any]]:
    """Each parameter's row of `tidy`, with its role and status."""
    rows = tidy(results, exponentiate, level).to_dicts()
    return {p.name: vars(p) | row for p, row in zip(results.parameters, rows, strict=True)}


def _order(models: Mapping[str, Results]) -> list[list[str]]:
    """The parameters' names, by role and equation, and otherwise as they first appear."""
    sections: dict[tuple[str, str], dict[str, None]] = {}
    for results in models.values():
        for p in results.parameters:
            sections.setdefault((p.role, p.equation), {})[p.name] = None
    return [list(sections[key]) for key in sorted(sections, key=lambda key: _ROLES.index(key[0]))]


def _statistics(models: Mapping[str, Results]) -> dict[str, list[float | None]]:
    rows: dict[str, list[float | None]] = {"N": [results.nobs for results in models.values()]}

    def put(label: str, column: int, value: float) -> None:
        rows.setdefault(label, [None] * len(models))[column] = value

    for column, results in enumerate(models.values()):
        for level, sizes in zip(results.design.levels, results.levels, strict=True):
            put(f"Groups: {level.name}", column, sizes.groups)
    for column, results in enumerate(models.values()):
        put(likelihood_title(results), column, results.loglik)
    rows["AIC"] = [aic(results) for results in models.values()]
    rows["BIC"] = [bic(results) for results in models.values()]
    return rows


_Records = Mapping[str, Mapping[str, Mapping[str, Any]]]  # by fit, parameter and tidy column


def _frame(
    models: Mapping[str, Results], records: _Records, under: tuple[str, ...]
) -> pl.DataFrame:
    clash = {"name", "statistic"} & set(models)
    if clash:
        raise ModelError(f"{min(clash)!r} is a column of the table. Give that fit another name.")
    rows = [
        (name, key, *(fit.get(name, {}).get(key) for fit in records.values()))
        for section in _order(models)
        for name in section
        for key in ("estimate", *under)
    ]
    converged: list[float | None] = [float(results.converged) for results in models.values()]
    summaries = _statistics(models) | {"Converged": converged}
    rows += [(label, "fit", *values) for label, values in summaries.items()]
    schema = {"name": pl.String, "statistic": pl.String} | dict.fromkeys(models, pl.Float64)
    return pl.DataFrame(rows, schema=schema, orient="row")


def _estimate_rows(
    models: Mapping[str, Results],
    records: _Records,
    under: tuple[str, ...],
    stars: bool,
    number: Formatter,
) -> Iterator[Row]:
    def cells(record: Mapping[str, Any] | None) -> tuple[str, str]:
        """An estimate, and what stands under it."""
        if record is None:
            return "", ""
        status = record["status"]
        top = number(record["estimate"])
        bottom = ""
        if status in ("omitted", "empty"):
            top = f"({status})"
        elif status != "free":
            bottom = f"({status})"
        elif under and record[under[0]] is not None:
            bottom = ", ".join(number(record[key]) for key in under)
            bottom = f"[{bottom}]" if len(under) == 2 else f"({bottom})"
        if stars and record["role"] != "cut" and record["p_value"] is not None:
            top += "*" * sum(record["p_value"] < limit for limit in _STARS)
        return top, bottom

    for index, section in enumerate(_order(models)):
        if index:
            yield Row(kind="rule")
        for name in section:
            upper, lower = zip(*(cells(fit.get(name)) for fit in records.values()), strict=True)
            yield Row(name, upper)
            if under and any(lower):
                yield Row("", lower)


def _decimals(value: float | None) -> str:
    """Three decimals, or more where they would show under two digits."""
    if value is None or math.isnan(value):
        return "."
    return f"{value:#.2g}" if 0 < abs(value) < _LEAST_TWO_DIGITS else f"{value:.3f}"


def _padded(row: Row) -> Row:
    cells = (cell + " " * (3 - len(cell) + len(cell.rstrip("*)]"))) for cell in row.cells)
    return Row(row.label, tuple(cells), row.kind)


def _notes(
    models: Mapping[str, Results], below: Below, level: float, exponentiate: bool, stars: bool
) -> Iterator[str]:
    for name, results in models.items():
        if results.fault:
            yield f"Warning: {name} {results.fault}."
        yield from (f"Note on {name}: {sentence}" for sentence in results.warnings)
    if exponentiate:
        yield "Coefficients of the linear predictor are exponentiated."
    if below:
        yield {
            "std_error": "Standard errors in parentheses.",
            "interval": f"{100 * level:.10g}% confidence intervals in brackets.",
            "statistic": "z or t statistics in parentheses.",
            "p_value": "p-values in parentheses.",
        }[below]
    for name, results in models.items():
        info = results.vcov_info
        if info.label:
            clusters = f", clustered by {info.cluster}" if info.cluster else ""
            yield f"Variance of {name}: {info.label}{clusters}."
    weighted = [name for name, fit in models.items() if fit.stored.get("wtype") == "pweight"]
    if weighted:
        yield (
            f"AIC and BIC of {', '.join(weighted)} take sampling weights for counts, so they are "
            "no guide to the choice of a model."
        )
    if stars:
        yield ", ".join(f"{'*' * n} p < {limit}" for n, limit in enumerate(_STARS, 1))
