"""A fit, or other estimates of its parameters, as one column of a table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import polars as pl

from mixedord.design.expressions import columns_read
from mixedord.inference import check_level
from mixedord.postestimation.columns import base_levels, column_of
from mixedord.postestimation.comparable import approximation, free_parameters, weight_columns
from mixedord.postestimation.intervals import tidy
from mixedord.rendering.estimates import NUMBERS, Estimate, EstimateColumn, FittedRows, Likelihood
from mixedord.report.coefficients import divided
from mixedord.report.stored import aic, bic, likelihood_title
from mixedord.results import Results, Status

if TYPE_CHECKING:
    from mixedord.estimation.training import Training


def fit_column(
    results: Results, training: "Training | None", exponentiate: bool, level: float | None
) -> EstimateColumn:
    """`training` is None for a fit that does not hold its rows."""
    column = parameter_column(results, tidy(results, exponentiate, level), level)
    return replace(column, likelihood=_likelihood(results, training))


def _likelihood(results: Results, training: "Training | None") -> Likelihood:
    outcome = results.design.outcome
    rows = None
    if training is not None:
        columns = tuple(name for part in outcome.parts for name in columns_read(part))
        rows = FittedRows(training.frame(), training.sample, columns)
    counted = results.rank + sum(p.status == "boundary" for p in results.parameters)
    return Likelihood(
        title=likelihood_title(results),
        value=results.loglik,
        criteria={"AIC": aic(results), "BIC": bic(results)},
        outcome=outcome.name,
        outcome_kind="categories" if outcome.levels else "numbers",
        nobs=results.nobs,
        signature=results.stored.get("datasignature"),
        rows=rows,
        weights=tuple(name for _, name in weight_columns(results)),
        has_sampling_weights=results.stored.get("wtype") == "pweight",
        approximation=approximation(results),
        lacks_rank=results.vcov_info.kind != "oim"
        and results.status in ("converged", "boundary")
        and counted < free_parameters(results),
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
    outcome = results.design.outcome
    return replace(
        column_of(results, estimates, check_level(level, results.level), sizes),
        base_levels=base_levels(results),
        base_outcome=None if outcome.base is None else outcome.labels[outcome.base],
    )
