"""A posterior's printed table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mixedord.bayes.draws import summarize
from mixedord.inference import check_level
from mixedord.rendering.estimates import EstimateColumn
from mixedord.rendering.numbers import count, formatter
from mixedord.rendering.render import Element, Facts, Prose, render
from mixedord.report.coefficients import (
    coefficient_grid,
    constraint_lines,
    estimate_title,
    scale_notes,
)
from mixedord.report.columns import parameter_column
from mixedord.report.options import check_options
from mixedord.report.stored import title
from mixedord.results import Draws


def summary(draws: Draws, given: Mapping[str, Any]) -> str:
    """`given` holds the arguments of `Posterior.summary`. A Stata command may have left others."""
    model = draws.model
    merged = {**model.stored.get("display", {}), **given}
    hpd = merged.pop("hpd", False)
    options = check_options(merged)
    exponentiate = options.get("exponentiate", False)
    level = check_level(options.get("level"), model.level)
    number = formatter("cformat", options.get("cformat", "%9.0g"))
    mean = estimate_title(model, True) if exponentiate else "Mean"
    columns = [(mean, {"estimate": number}), ("Std. dev.", {"std_error": number})]
    if not options.get("noci"):
        interval = f"[{100 * level:.10g}% {'HPD' if hpd else 'cred.'} interval]"
        columns.append((interval, {"conf_low": number, "conf_high": number}))
    columns.append(("R-hat", {"r_hat": formatter("r_hat", ".3f")}))
    columns.append(("ESS", {"ess_bulk": formatter("ess_bulk", ",.0f")}))
    blocks: list[Element] = []
    if not model.converged:
        blocks.append(Prose(("Warning: the draws may not represent the posterior.",), strong=True))
    if not options.get("noheader"):
        lines = [f"Prior: {name} ~ {prior}" for name, prior in draws.priors]
        lines += constraint_lines(model, options)
        blocks += [_header(draws, not options.get("nogroup")), Prose(tuple(lines))]
    below: list[str] = []
    if not options.get("notable"):
        frame = summarize(draws, exponentiate, level, hpd)
        blocks.append(coefficient_grid(model, options, frame, columns))
        below += scale_notes(model, options)
    below += [f"Note: {note}" for note in model.notes]
    if below:
        blocks.append(Prose(tuple(below)))
    return render(blocks, options.get("format", "text"))


def posterior_column(draws: Draws, exponentiate: bool, level: float | None) -> EstimateColumn:
    model = draws.model
    return replace(
        parameter_column(model, summarize(draws, exponentiate, level, hpd=False), level),
        description="Posterior means",
        fault=None if model.converged else "has draws that may not represent the posterior",
        notes=(),
        variance="",
        credible=True,
    )


def _header(draws: Draws, show_groups: bool) -> Facts:
    model = draws.model
    chains, length, _ = draws.values.shape
    lines = [f"Bayesian {title(model).lower()}", f"No-U-turn sampler, seed {draws.seed}"]
    values = [("Number of obs", model.nobs)]
    if model.levels:
        rule = model.intrule or f"{model.intpoints} points"
        points = "" if model.intmethod in ("laplace", "corrected") else f", {rule}"
        lines.append(f"Integration method: {model.intmethod}{points}")
    if show_groups:
        levels = zip(model.design.levels, model.levels, strict=True)
        values += [(f"Groups: {level.name}", sizes.groups) for level, sizes in levels]
    values += [("Chains", chains), ("Warm-up a chain", draws.warmup), ("Draws a chain", length)]
    values.append(("Divergences", draws.divergences))
    return Facts(tuple(lines), tuple((name, count(value)) for name, value in values))
