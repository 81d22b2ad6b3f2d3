"""A fit's printed table: the header, the estimates, the comparison test and the notes."""

from collections.abc import Callable, Iterator
from typing import Unpack

import polars as pl

from mixedord.postestimation.comparable import weight_columns
from mixedord.rendering.numbers import count, formatter, general
from mixedord.rendering.render import Element, Facts, Grid, Prose, Row, render
from mixedord.report.coefficients import coefficient_grid, constraint_lines, scale_notes
from mixedord.report.commands import command_grid
from mixedord.report.few_groups import few_groups_notes
from mixedord.report.options import SummaryOptions, check_options
from mixedord.report.stored import likelihood_title, pseudo_r2, title
from mixedord.results import LevelSummary, Results, Test

_statistic = formatter("statistic", ".2f")
_probability = formatter("probability", ".4f")
_CENSORING = ("Uncensored", "Left-censored", "Right-censored", "Interval-cens.")
_SIZES = ("min", "avg", "max")


def summary(
    results: Results,
    profile: Callable[[bool, float | None], pl.DataFrame] | None = None,
    /,
    **options: Unpack[SummaryOptions],
) -> str:
    """The table. Options that are not given are as the fit's command set them. `profile` gives
    the estimates with profile intervals, from `exponentiate` and `level`."""
    options = check_options({**results.stored.get("display", {}), **options})
    elements: list[Element] = []
    if results.fault:
        warning = f"Warning: the fit {results.fault}. "
        if results.status in ("separated", "unidentified"):
            warning += "See the notes."
        else:
            warning += "These are not maximum-likelihood estimates."
        elements.append(Prose((warning,), strong=True))
    if not options.get("noheader"):
        elements += _header(results, show_groups=not options.get("nogroup"))
    below: list[str] = []
    if not options.get("notable"):
        above = tuple(_above_table(results, options))
        if above:
            elements.append(Prose(above))
        frame = None
        if profile is not None and options.get("interval") == "profile":
            frame = profile(options.get("exponentiate", False), options.get("level"))
        elements.append(coefficient_grid(results, options, frame))
        if also := command_grid(results, options):
            elements.append(also)
        below += _below_table(results, options)
    if results.model_test and results.model_test.note and not options.get("noheader"):
        below.append(f"Note: Model test: {results.model_test.note}")
    below += [f"Note: {note}" for note in results.notes]
    if below:
        elements.append(Prose(tuple(below)))
    return render(elements, options.get("format", "text"))


def _header(results: Results, show_groups: bool) -> Iterator[Element]:
    """The paragraphs of Stata's header: the sample, the groups, the integration and the fit."""
    levels = results.design.levels
    one_level = show_groups and len(levels) == 1
    lines = [title(results)]
    values = [("Number of obs", count(results.stored.get("N", results.nobs)))]
    if results.censoring:
        values += zip(_CENSORING, map(count, results.censoring), strict=True)
    if one_level:
        lines += [""] * (len(values) - len(lines))
        lines.append(f"Group variable: {levels[0].name}")
        groups, *sizes = _group_sizes(results.levels[0])
        values.append(("Number of groups", groups))
    lines += _weights(results)
    values += [(name, count(value)) for name, value in results.vcov_info.header]
    if levels:
        yield Facts(tuple(lines), tuple(values), _CENSORING)
        if one_level:
            yield Facts((), (("Obs per group:", ""), *zip(_SIZES, sizes, strict=True)), _SIZES)
        elif show_groups:
            yield _group_grid(results)
        yield _integration(results)
        lines.clear()
        values.clear()
    if test := results.model_test:
        name, tail = _names(test)
        name = name if test.kind == "F" else f"{test.kind} {name}"
        values += [(name, _statistic(test.statistic)), (tail, _probability(test.p_value))]
    r2 = pseudo_r2(results)
    if r2 is not None:
        values.append(("Pseudo R2", _probability(r2)))
    lines += [""] * (len(values) - len(lines) - 1)
    lines.append(f"{likelihood_title(results)} = {general(results.loglik, 8)}")
    yield Facts(tuple(lines), tuple(values), _CENSORING)


def _integration(results: Results) -> Facts:
    method = f"Integration method: {results.intmethod}"
    if results.intrule:
        return Facts((method, f"Integration rule: {results.intrule}"))
    if results.intmethod in ("laplace", "corrected") or not results.intpoints:
        return Facts((method,))
    return Facts((method,), (("Integration pts.", count(results.intpoints)),))


def _weights(results: Results) -> Iterator[str]:
    parts = [f"{name} ({level.name})" if level else name for level, name in weight_columns(results)]
    if parts:
        yield f"Weights ({results.stored.get('wtype')}): {', '.join(parts)}"


def _group_sizes(sizes: LevelSummary) -> tuple[str, ...]:
    return count(sizes.groups), count(sizes.smallest), f"{sizes.average:,.1f}", count(sizes.largest)


def _group_grid(results: Results) -> Grid:
    rows = (
        Row(level.name, _group_sizes(sizes))
        for level, sizes in zip(results.design.levels, results.levels, strict=True)
    )
    titles = tuple((text, 1) for text in ("groups", "Minimum", "Average", "Maximum"))
    return Grid("Group variable", titles, tuple(rows), ("No. of",), "Observations per group")


def _names(test: Test) -> tuple[str, str]:
    """What Stata calls a statistic and its p-value."""
    if test.kind == "F":
        return f"F({test.df}, {round(test.df_denominator or 0, 1):.10g})", "Prob > F"
    if test.kind == "chibar2":
        return "chibar2(01)", "Prob >= chibar2"
    return f"chi2({test.df})", "Prob > chi2"


def _above_table(results: Results, options: SummaryOptions) -> Iterator[str]:
    yield from constraint_lines(results, options)
    vcov_info = results.vcov_info
    if vcov_info.cluster and vcov_info.clusters:
        basis = (
            "Std. err. adjusted for" if vcov_info.replicates is None else "Replications based on"
        )
        yield f"({basis} {vcov_info.clusters:,} clusters in {vcov_info.cluster})"


def _below_table(results: Results, options: SummaryOptions) -> Iterator[str]:
    if test := results.comparison_test:
        name, tail = _names(test)
        yield (
            f"{test.label or test.kind}: {name} = {_statistic(test.statistic)}, "
            f"{tail} = {_probability(test.p_value)}"
        )
        if test.note:
            yield f"Note: {test.note}"
    yield from scale_notes(results, options)
    yield from few_groups_notes(results)
