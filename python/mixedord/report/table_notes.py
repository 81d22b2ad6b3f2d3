"""What stands under a table of several results."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from mixedord.rendering.estimates import EstimateColumn

Columns = Mapping[str, EstimateColumn]  # by their headings


class Caution(NamedTuple):
    """A reason not to compare some columns as they stand."""

    sentence: str
    about: list[str]  # their headings


def table_notes(
    columns: Columns,
    cautions: Sequence[Caution],
    below: str | None,
    exponentiate: bool,
    limits: Sequence[float],
) -> Iterator[str]:
    for text, names in shared(columns, lambda x: [x.description] if x.description else []).items():
        yield f"{', '.join(names)}: {text}."
    for text, names in shared(columns, lambda x: [*x.warnings, *x.notes]).items():
        yield f"Note on {', '.join(names)}: {text}"
    if len(bases := _base_outcomes(columns)) == 1:
        yield f"The base outcome is {min(bases)}."
    roles = {estimate.role for column in columns.values() for estimate in column.estimates}
    if exponentiate and roles != {"margin"}:
        yield "Coefficients of the linear predictor are exponentiated."
    if below:
        yield from _under_estimates(columns, below)
    for text, names in shared(columns, lambda x: [x.variance] if x.variance else []).items():
        yield f"Variance of {', '.join(names)}: {text}."
    yield from (caution.sentence for caution in cautions)
    if limits:
        yield ", ".join(f"{'*' * n} p < {limit:g}" for n, limit in enumerate(limits, 1))


def base_cautions(columns: Columns) -> Iterator[Caution]:
    """A row's name does not say what its estimates are against, which may differ by column."""
    bases = {"base outcome": _base_outcomes(columns)}
    for factor in dict.fromkeys(name for x in columns.values() for name in x.base_levels):
        levels = {n: x.base_levels[factor] for n, x in columns.items() if factor in x.base_levels}
        bases[f"base level of {factor}"] = by_value(levels)
    for what, headings in bases.items():
        if len(headings) > 1:
            about = [name for names in headings.values() for name in names]
            yield Caution(f"The {what} differs: {listed(headings)}.", about)


def _base_outcomes(columns: Columns) -> dict[str, list[str]]:
    return shared(columns, lambda x: [] if x.base_outcome is None else [x.base_outcome])


def shared(columns: Columns, texts: Callable[[EstimateColumn], list[str]]) -> dict[str, list[str]]:
    """Each text once, with the headings of the columns that have it."""
    about: dict[str, list[str]] = {}
    for name, column in columns.items():
        for text in texts(column):
            about.setdefault(text, []).append(name)
    return about


def by_value(values: Mapping[str, str]) -> dict[str, list[str]]:
    """The headings that have each value."""
    return {
        value: [name for name in values if values[name] == value]
        for value in dict.fromkeys(values.values())
    }


def listed(headings: Mapping[str, list[str]]) -> str:
    return "; ".join(f"{value} in {', '.join(names)}" for value, names in headings.items())


def _under_estimates(columns: Columns, below: str) -> Iterator[str]:
    percent = f"{100 * next(iter(columns.values())).level:.10g}%"
    posteriors = [name for name, column in columns.items() if column.credible]
    if len(posteriors) < len(columns):
        yield {
            "std_error": "Standard errors in parentheses.",
            "interval": f"{percent} confidence intervals in brackets.",
            "statistic": "z or t statistics in parentheses.",
            "p_value": "p-values in parentheses.",
        }[below]
    if posteriors:
        shown = {
            "std_error": "posterior standard deviations in parentheses",
            "interval": f"{percent} credible intervals in brackets",
        }
        yield f"{', '.join(posteriors)}: {shown.get(below, 'a posterior has no tests')}."
