"""A fit, or other estimates of its parameters, as one column of a table."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from mixedord.inference import check_level
from mixedord.postestimation.columns import column_of
from mixedord.postestimation.comparable import weight_columns
from mixedord.postestimation.intervals import tidy
from mixedord.rendering.estimates import NUMBERS, Estimate, EstimateColumn, Sample
from mixedord.report.coefficients import divided
from mixedord.report.stored import aic, bic, likelihood_title
from mixedord.results import Results, Status


def fit_column(results: Results, exponentiate: bool, level: float | None) -> EstimateColumn:
    sample = Sample(
        outcome=results.design.outcome.name,
        nobs=results.nobs,
        signature=results.stored.get("datasignature"),
        weights=tuple(name for _, name in weight_columns(results)),
    )
    return replace(
        parameter_column(results, tidy(results, exponentiate, level), level),
        likelihood={likelihood_title(results): results.loglik},
        criteria={"AIC": aic(results), "BIC": bic(results)},
        sample=sample,
        sampling_weights=results.stored.get("wtype") == "pweight",
    )


def pooled_column(
    total: Results,
    fits: Sequence[Results],
    warnings: Sequence[str],
    frame: pl.DataFrame,
    level: float | None,
) -> EstimateColumn:
    """`frame` pools the `fits`, all of which have a maximum."""
    status: Status = "boundary" if any(fit.status == "boundary" for fit in fits) else "converged"
    column = parameter_column(replace(total, status=status, warnings=tuple(warnings)), frame, level)
    sizes = {"N": min(fit.nobs for fit in fits), "Imputations": len(fits)}
    return replace(column, description="Pooled by Rubin's rules", sizes={**column.sizes, **sizes})


def parameter_column(results: Results, frame: pl.DataFrame, level: float | None) -> EstimateColumn:
    """`frame` has a row for each parameter, and those columns of `tidy` that apply."""
    estimates = []
    for parameter, row in zip(results.parameters, frame.iter_rows(named=True), strict=True):
        is_cut = parameter.role == "cut"
        estimate = Estimate(
            name=parameter.name,
            term=parameter.term,
            numbers={name: row.get(name) for name in NUMBERS},
            equation=parameter.equation,
            role=parameter.role,
            status=parameter.status,
            gloss=divided(results.design.outcome, parameter.index[0]) if is_cut else "",
        )
        estimates.append(estimate)
    sizes = {"N": results.nobs}
    for grouping, groups in zip(results.design.levels, results.levels, strict=True):
        sizes[f"Groups: {grouping.name}"] = groups.groups
    return column_of(results, estimates, check_level(level, results.level), sizes)
