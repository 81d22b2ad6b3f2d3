"""Analogues of R-squared: from the likelihood, and from the variance of the latent outcome."""

import math

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.design.info import Equation, Level
from mixedord.design.matrices import Grouping
from mixedord.errors import warn
from mixedord.estimation.training import Training
from mixedord.families import family_of
from mixedord.families.links import LINKS
from mixedord.forks import never_hanging
from mixedord.postestimation.simulation import predictor
from mixedord.results import Results


@never_hanging
def r2(results: Results, training: Training | None) -> pl.DataFrame:
    """One row. Without `training`, a measure that needs the rows is null, with a warning."""
    for sentence in results.warnings:
        warn(sentence)
    null, count = _null_model(results, training)
    has_density = bool(results.censoring and results.censoring[0])
    cox_snell = -math.expm1(2 * (null - results.loglik) / count)
    # A density has no upper bound and depends on the outcome's unit. A probability is at most 1.
    mcfadden = math.nan if has_density else 1 - results.loglik / null
    nagelkerke = cox_snell if has_density else cox_snell / -math.expm1(2 * null / count)
    has_latent = (
        "sigma" in family_of(results.design).statistics and not results.design.nominal.terms
    )
    marginal = conditional = math.nan
    if has_latent and training is not None and training.estimation.frame is not None:
        fixed, random, residual = _latent_variances(results, training)
        marginal = fixed / (fixed + random + residual)
        conditional = (fixed + random) / (fixed + random + residual)
    if math.isnan(nagelkerke) or (has_latent and math.isnan(marginal)):
        has_rows = training is not None and training.estimation.frame is not None
        warn(
            "The model with constants alone did not converge, so some measures are null."
            if has_rows
            else "Some measures are null because they need the training rows, which a loaded, "
            "unpickled, updated or distributed fit does not hold."
        )
    measures = {
        "mcfadden": mcfadden,
        "nagelkerke": nagelkerke,
        "mckelvey_zavoina": marginal,
        "marginal": marginal,
        "conditional": conditional,
    }
    return pl.DataFrame(measures).fill_nan(None)


def _null_model(results: Results, training: Training | None) -> tuple[float, float]:
    """The log likelihood with only constants and offsets, and the sum of the weights. Either is
    NaN where it is not known."""
    if training is not None:
        solver = training.estimation.solver
        null = solver.null_loglik(keep_scale=False)
        return math.nan if null is None else null, solver.model.statistics.weight
    # A stored one may have kept the scale equation.
    null = results.null_loglik if results.design.scale == Equation() else None
    is_counted = (
        results.stored.get("wtype") in (None, "fweight") and not results.vcov_info.is_survey
    )
    return math.nan if null is None else null, results.nobs if is_counted else math.nan


def _latent_variances(results: Results, training: Training) -> tuple[float, float, float]:
    """That of xb over the rows, and the rows' mean variances of the random part and the error."""
    predict = predictor(results, training.frame(), training.sample, "zero")
    weights = training.weights
    xb = predict("xb")[0]
    spread = np.average((xb - np.average(xb, weights=weights)) ** 2, weights=weights)
    fixed = spread * results.nobs / max(results.nobs - 1, 1)
    levels = zip(results.design.levels, training.local.rows.groups, results.levels, strict=True)
    random = sum(
        np.sum(_moments(level, groups, weights) * summary.covariance)
        for level, groups, summary in levels
    )
    residual = np.average(predict("sigma")[0] ** 2, weights=weights) * LINKS[results.link].variance
    return float(fixed), float(random), float(residual)


def _moments(level: Level, groups: Grouping, weights: Floats | None) -> Floats:
    """The mean of z z' over the rows, for the columns of a level's effects."""
    ones = np.ones(len(groups.codes))
    z = np.array(
        [
            matrix.dense.get(position, ones * (column.status == "kept"))
            for block, matrix in zip(level.blocks, groups.blocks, strict=True)
            for position, column in enumerate(block.equation.columns)
        ]
    )
    shares = ones / len(ones) if weights is None else weights / weights.sum()
    return np.asarray((z * shares) @ z.T)
