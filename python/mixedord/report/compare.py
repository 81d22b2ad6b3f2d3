"""Several fits, or their margins, side by side."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, overload

import numpy as np
import polars as pl

from mixedord.errors import ModelError, check_choice, warn
from mixedord.options.checks import check_flag, names_checked
from mixedord.rendering.estimates import AT_BOUNDARY, Estimate, EstimateColumn
from mixedord.rendering.maketables import Tabulable
from mixedord.rendering.numbers import Formatter, count, formatter
from mixedord.rendering.render import (
    FORMATS,
    Element,
    Format,
    Grid,
    Prose,
    Row,
    Shown,
    render,
    spreadsheet_safe,
)
from mixedord.report.criteria import criteria_cautions
from mixedord.report.selection import Names, check_labels, labelled, selected
from mixedord.report.table_notes import Caution, Columns, base_cautions, shared, table_notes

Fits = Tabulable | Iterable[Tabulable] | Mapping[Any, Tabulable]
Below = Literal["std_error", "interval", "statistic", "p_value"] | None

_BELOW = {
    "std_error": ("std_error",),
    "interval": ("conf_low", "conf_high"),
    "statistic": ("statistic",),
    "p_value": ("p_value",),
}
_STARS = (0.05, 0.01, 0.001)
_LEAST_TWO_DIGITS = 0.00995  # the least value that three decimals show as 0.010
_SECTIONS = ("mean", "nominal", "scale", "cut", "random", "residual")


@overload
def table(
    fits: Fits,
    format: Format | Literal["csv"] = ...,
    *,
    exponentiate: bool = ...,
    level: float | None = ...,
    below: Below = ...,
    stars: bool | Iterable[float] = ...,
    cformat: str | None = ...,
    keep: Names = ...,
    drop: Names = ...,
    labels: Mapping[str, str] | None = ...,
) -> str: ...
@overload
def table(
    fits: Fits,
    format: Literal["dataframe"],
    *,
    exponentiate: bool = ...,
    level: float | None = ...,
    below: Below = ...,
    keep: Names = ...,
    drop: Names = ...,
    labels: Mapping[str, str] | None = ...,
) -> pl.DataFrame: ...
@names_checked
def table(
    fits: Fits,
    format: Format | Literal["csv", "dataframe"] = "text",
    *,
    exponentiate: bool = False,
    level: float | None = None,
    below: Below = "std_error",
    stars: bool | Iterable[float] = False,
    cformat: str | None = None,
    keep: Names = None,
    drop: Names = None,
    labels: Mapping[str, str] | None = None,
) -> str | pl.DataFrame:
    """Set fits, or their margins, side by side, one column each.

    No option hides a fit's warnings, or a status other than "converged". A note says when the fits
    have different outcomes, rows or weights, so that their AICs do not compare, and when a factor
    or an unordered outcome has different bases in them.

    Parameters
    ----------
    fits : iterable or mapping of Fit, Margins, Pooled or Posterior
        A mapping's keys name the columns. Otherwise they are numbered.
    format : {"text", "markdown", "html", "latex", "csv", "dataframe"}, default "text"
        A notebook shows "text" and "html" as a table. The last two hold unrounded numbers. In CSV,
        text that a spreadsheet would compute (it starts with ``=``, ``+``, ``-`` or ``@``) gets a
        leading ``'``.
    exponentiate : bool, default False
        True shows the exponentials of the linear predictor's coefficients.
    level : float, optional
        The confidence level, by default that of the first fit.
    below : {"std_error", "interval", "statistic", "p_value", None}, default "std_error"
        What stands under each estimate.
    stars : bool or iterable of float, default False
        An estimate gets a star for each of these levels that its p-value is under. True means
        0.05, 0.01 and 0.001.
    cformat : str, optional
        The format of the numbers, such as "%9.2f" or ".2f". The default is three decimals.
    keep, drop : str or iterable of str, optional
        The rows to show, in that order within each equation, and the rows to leave out. Each is a
        row's name, a term such as ``"program"``, an equation such as ``"[lnsigma]"``, or a
        margin's setting such as ``"grade=A"``. A ``*`` stands for any text, as in ``"cut*"``.
    labels : mapping of str to str, optional
        Labels for rows, by name, or for variables wherever they occur in a name. Entries that the
        table has no use for are ignored.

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
    >>> print(mo.table({"Pooled": pooled, "Mixed": mixed}, below=None, cformat=".1f", drop="cut*"))
    --------------------------------------------
                           |    Pooled     Mixed
    -----------------------+--------------------
                   pretest |       0.8       0.9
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
    limits = _check_stars(stars)
    if below is not None:
        check_choice("below", below, _BELOW)
    under = _BELOW[below] if below else ()
    labels = check_labels(labels)
    columns = _columns(fits, exponentiate, level)
    sections = _sections(columns, keep, drop, labels)
    for name, column in columns.items():
        for sentence in column.warnings:
            warn(f"In {name}: {sentence}")
    cautions = [*base_cautions(columns), *criteria_cautions(columns)]

    if format == "csv" or format == "dataframe":
        if limits or cformat:
            raise ModelError(f"format={format!r} holds plain numbers. Leave out stars and cformat.")
        frame = _frame(columns, sections, under, labels, cautions)
        if format == "dataframe":
            return frame
        return Shown(spreadsheet_safe(frame.lazy()).collect().write_csv())

    number = _decimals if cformat is None else formatter("cformat", cformat)
    rows: list[Row] = []
    for section in sections:
        for line in section:
            rows += _estimate_rows(line, under, limits, number)
        rows.append(Row(kind="rule"))
    for label, values in _statistics(columns, labels).items():
        is_size = label == "N" or label.startswith(("Groups", "Imputations"))
        show = count if is_size else "{:.2f}".format
        rows.append(Row(label, tuple("" if value is None else show(value) for value in values)))
    titles = tuple((name, 1) for name in columns)
    elements: list[Element] = [Grid("", titles, tuple(rows), stars=len(limits))]
    faults = tuple(f"Warning: {name} {x.fault}." for name, x in columns.items() if x.fault)
    if faults:
        elements.append(Prose(faults, strong=True))
    if notes := tuple(table_notes(columns, cautions, below, exponentiate, limits)):
        elements.append(Prose(notes))
    return render(elements, format)


def _check_stars(stars: object) -> tuple[float, ...]:
    """The levels, from the largest down."""
    if isinstance(stars, bool | np.bool_):
        return _STARS if stars else ()
    if isinstance(stars, Iterable) and not isinstance(stars, str | bytes):
        given = list(stars)
        limits = {float(x) for x in given if isinstance(x, Real) and 0 < float(x) < 1}
        if len(limits) == len(given):
            return tuple(sorted(limits, reverse=True))
    raise ModelError(
        f"stars={stars!r} is not valid. Pass True or False, or different levels between 0 and 1, "
        "such as [0.1, 0.05, 0.01]."
    )


def _columns(fits: Fits, exponentiate: bool, level: float | None) -> Columns:
    if isinstance(fits, Mapping):
        pairs = [(str(name), fit) for name, fit in fits.items()]
    else:
        listed = fits if isinstance(fits, Iterable) else [fits]
        pairs = [(f"({number})", fit) for number, fit in enumerate(listed, 1)]
    for _, fit in pairs:
        if not isinstance(fit, Tabulable):
            raise ModelError(
                f"table() takes a list or mapping of fits or margins, not {type(fit).__name__}."
            )
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ModelError("table() needs at least one fit, and a different name for each.")
    check_flag("exponentiate", exponentiate)
    columns = {}
    for name, fit in pairs:
        columns[name] = fit._table_column(exponentiate, level)
        level = columns[name].level
    return columns


@dataclass(frozen=True)
class _Line:
    """One name's estimates, with None in the columns that lack it."""

    label: str
    gloss: str
    estimates: list[Estimate | None]


def _sections(
    columns: Columns, keep: Names, drop: Names, labels: Mapping[str, str]
) -> list[list[_Line]]:
    """The lines, by role and equation, and otherwise as they first appear."""
    by_name = [{x.name: x for x in column.estimates} for column in columns.values()]
    first: dict[str, Estimate] = {}
    for estimates in by_name:
        for name, estimate in estimates.items():
            first.setdefault(name, estimate)
    sections: dict[tuple[int, str], list[_Line]] = {}
    for estimate in selected(list(first.values()), keep, drop):
        across = [estimates.get(estimate.name) for estimates in by_name]
        # A cutpoint divides other categories in a fit to another outcome.
        agreed = len({x.gloss for x in across if x}) == 1 and estimate.name not in labels
        line = _Line(labelled(estimate, labels), estimate.gloss if agreed else "", across)
        if estimate.role == "margin":
            key = (0, estimate.term if estimate.settings else "")
        else:
            key = (_SECTIONS.index(estimate.role), estimate.equation)
        sections.setdefault(key, []).append(line)
    return [sections[key] for key in sorted(sections, key=lambda key: key[0])]


def _statistics(columns: Columns, labels: Mapping[str, str]) -> dict[str, list[float | None]]:
    """The rows under the estimates: sizes, likelihoods and criteria."""
    listed = list(columns.values())
    kinds = (
        [x.sizes for x in listed],
        [x.log_likelihood for x in listed],
        [x.criteria for x in listed],
    )
    rows = {}
    for across in kinds:
        for name in dict.fromkeys(name for values in across for name in values):
            level = name.removeprefix("Groups: ")
            label = name if level == name else f"Groups: {labels.get(level, level)}"
            rows[name if label in rows else label] = [values.get(name) for values in across]
    return rows


def _frame(
    columns: Columns,
    sections: list[list[_Line]],
    under: Sequence[str],
    labels: Mapping[str, str],
    cautions: Sequence[Caution],
) -> pl.DataFrame:
    clash = {"name", "statistic"} & set(columns)
    if clash:
        raise ModelError(f"{min(clash)!r} is a column of the table. Give that fit another name.")
    rows: list[tuple[Any, ...]] = [
        (line.label, key, *(x and x.numbers[key] for x in line.estimates))
        for section in sections
        for line in section
        for key in ("estimate", *under)
    ]
    rows += [(label, "fit", *values) for label, values in _statistics(columns, labels).items()]
    rows.append(("Converged", "fit", *(float(not x.fault) for x in columns.values())))
    # The columns hold numbers, so a sentence is a row's name, with 1 where it applies.
    sentences = {"note": shared(columns, _notes), "warning": shared(columns, _warnings)}
    sentences["warning"] |= dict(cautions)
    for kind, each in sentences.items():
        for sentence, about in each.items():
            rows.append((sentence, kind, *(float(name in about) for name in columns)))
    schema = {"name": pl.String, "statistic": pl.String} | dict.fromkeys(columns, pl.Float64)
    return pl.DataFrame(rows, schema=schema, orient="row")


def _notes(column: EstimateColumn) -> list[str]:
    """The status already tells of a boundary."""
    return [note for note in (column.description, *column.notes) if note not in ("", AT_BOUNDARY)]


def _warnings(column: EstimateColumn) -> list[str]:
    status = [] if column.status == "converged" else [f"Status: {column.status}"]
    return [*status, *column.warnings]


def _estimate_rows(
    line: _Line, under: Sequence[str], limits: Sequence[float], number: Formatter
) -> Iterator[Row]:
    def cells(estimate: Estimate | None) -> tuple[str, str]:
        """An estimate, and what stands under it."""
        if estimate is None:
            return "", ""
        numbers = estimate.numbers
        top = number(numbers["estimate"])
        bottom = ""
        if estimate.status in ("omitted", "empty", "not estimable"):
            top = f"({estimate.status})"
        elif estimate.status != "free":
            bottom = f"({estimate.status})"
        elif under and numbers[under[0]] is not None:
            bottom = ", ".join(number(numbers[key]) for key in under)
            bottom = f"[{bottom}]" if len(under) == 2 else f"({bottom})"
        p_value = numbers["p_value"]
        if estimate.role != "cut" and p_value is not None:
            top += "*" * sum(p_value < limit for limit in limits)
        return top, bottom

    upper, lower = zip(*map(cells, line.estimates), strict=True)
    yield Row(f"{line.label} {line.gloss}" if line.gloss else line.label, upper)
    if under and any(lower):
        yield Row("", lower)


def _decimals(value: float | None) -> str:
    """Three decimals, or more where they would show under two digits."""
    if value is None or math.isnan(value):
        return "."
    return f"{value:#.2g}" if 0 < abs(value) < _LEAST_TWO_DIGITS else f"{value:.3f}"
