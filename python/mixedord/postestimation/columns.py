"""What a table or a figure must say of the fit behind any column of estimates."""

from collections.abc import Iterable, Mapping

from mixedord.design.expressions import coefficient_equations
from mixedord.rendering.estimates import AT_BOUNDARY, Estimate, EstimateColumn
from mixedord.results import Results


def caution(results: Results) -> str:
    """A line for a figure, which has no room for the warnings themselves."""
    if results.fault:
        return f"Warning: the fit {results.fault}"
    return "Warning: see the fit's notes" if results.warnings else ""


def base_levels(results: Results) -> dict[str, str]:
    """The label of each factor's base level, which its coefficients and effects are against."""
    bases: dict[str, str] = {}
    for equation in coefficient_equations(results.design).values():
        for factor in (factor for term in equation.terms for factor in term.factors):
            if factor.base is not None:
                bases.setdefault(factor.name, factor.labels[factor.base])
    return bases


def column_of(
    results: Results, estimates: Iterable[Estimate], level: float, sizes: Mapping[str, float]
) -> EstimateColumn:
    info = results.vcov_info
    clusters = f", clustered by {info.cluster}" if info.cluster else ""
    variance = info.label and info.label + clusters
    if info.uncertainty:
        variance = "Corrected for few groups, with Satterthwaite's degrees of freedom"
    stopped = results.fault and results.status in ("converged", "boundary")
    return EstimateColumn(
        estimates=tuple(estimates),
        level=level,
        outcome=results.design.outcome.name,
        sizes=sizes,
        status="stopped" if stopped else results.status,
        fault=results.fault,
        warnings=results.warnings,
        notes=(AT_BOUNDARY,) if results.status == "boundary" else (),
        variance=variance,
    )
