"""Test statistics and confidence intervals from estimates and their standard errors."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import polars as pl

from mixedord.arrays import Flags, Floats
from mixedord.errors import ModelError, check_choice
from mixedord.inference import Freedom, check_level, critical_value, p_value, standard_errors
from mixedord.options.checks import check_flag
from mixedord.results import Results

Interval = Literal["normal", "percentile", "bc"]
# The scale on which an interval is symmetric: for any number, a variance, a share, a correlation.
IntervalScale = Literal["linear", "log", "logit", "atanh"]


def combination_errors(weights: Floats, vcov: Floats) -> Floats:
    """Standard errors of the rows of `weights` times the parameters; NaN where one cannot vary."""
    used = weights.any(axis=0)
    weights, vcov = weights[:, used], vcov[np.ix_(used, used)]
    variances = ((weights @ vcov) * weights).sum(axis=1)
    # What a constraint fixes cancels to rounding error, not to zero.
    noise = 1e-14 * (np.abs(weights) @ np.sqrt(np.abs(vcov.diagonal()))) ** 2
    return standard_errors(np.where(variances > noise, variances, np.nan))


def estimate_frame(
    estimates: Floats,
    errors: Floats,
    level: float,
    df: Freedom = None,
    *,
    scale: IntervalScale | Sequence[IntervalScale] = "linear",
) -> pl.DataFrame:
    """estimate, std_error, statistic, p_value, conf_low and conf_high, with null for NaN.

    Only estimates on the linear scale are tested: zero is the edge of the others, or their
    sampling distribution is too skewed.
    """
    from scipy.special import expit, logit

    scales = np.broadcast_to(np.asarray(scale, dtype=str), estimates.shape)
    errors = np.where(errors > 0, errors, np.nan)
    reach = np.array([[-1.0], [1.0]]) * critical_value(level, df) * errors
    with np.errstate(all="ignore"):
        statistic = np.where(scales == "linear", estimates / errors, np.nan)
        low, high = np.select(
            [scales == "log", scales == "logit", scales == "atanh"],
            [
                estimates * np.exp(reach / estimates),
                expit(logit(estimates) + reach / (estimates * (1 - estimates))),
                np.tanh(np.arctanh(estimates) + reach / (1 - estimates**2)),
            ],
            estimates + reach,
        )
    columns = {
        "estimate": estimates,
        "std_error": errors,
        "statistic": statistic,
        "p_value": p_value(statistic, df),
        "conf_low": low,
        "conf_high": high,
    }
    return pl.DataFrame(columns, nan_to_null=True)


def exponentiated(frame: pl.DataFrame, rows: Flags) -> pl.DataFrame:
    """An estimate frame with exp taken in `rows`. The tests stay those of exp(b) = 1."""
    chosen = pl.when(pl.Series(rows))
    error = pl.col("std_error")
    return frame.with_columns(
        chosen.then(error * pl.col("estimate").exp()).otherwise(error).alias("std_error"),
        *(
            chosen.then(pl.col(name).exp()).otherwise(pl.col(name)).alias(name)
            for name in ("estimate", "conf_low", "conf_high")
        ),
    )


def slopes(results: Results) -> Flags:
    """The parameters that `exponentiate` acts on: those of the linear predictor."""
    return np.array([p.role in ("mean", "nominal") for p in results.parameters], dtype=bool)


def tidy(
    results: Results,
    exponentiate: bool = False,
    level: float | None = None,
    interval: Interval = "normal",
) -> pl.DataFrame:
    """One row for each parameter."""
    level = check_level(level, results.level)
    check_choice("interval", interval, ("normal", "percentile", "bc"))
    parameters = results.parameters
    free = np.array([p.status == "free" for p in parameters], dtype=bool)
    errors = np.where(free, standard_errors(results.vcov.diagonal()), np.nan)
    scales: list[IntervalScale] = ["log" if p.is_variance else "linear" for p in parameters]
    frame = estimate_frame(results.estimates, errors, level, results.vcov_info.df, scale=scales)
    if interval != "normal":
        low, high = np.where(np.isnan(errors), np.nan, _bootstrap_limits(results, level, interval))
        frame = frame.with_columns(
            conf_low=pl.Series(low, nan_to_null=True), conf_high=pl.Series(high, nan_to_null=True)
        )
    if check_flag("exponentiate", exponentiate):
        frame = exponentiated(frame, slopes(results))
    names = pl.DataFrame(
        [(p.name, p.equation, p.term) for p in parameters],
        schema=dict.fromkeys(("name", "equation", "term"), pl.String),
        orient="row",
    )
    return names.hstack(frame)


def _bootstrap_limits(results: Results, level: float, interval: Interval) -> Floats:
    """(2, parameters): percentiles of the draws, for "bc" moved by their median bias."""
    from scipy.special import ndtr, ndtri

    draws = results.vcov_info.replicates
    if draws is None or results.vcov_info.kind != "bootstrap":
        raise ModelError(
            f"interval={interval!r} needs bootstrap draws that no multipliers= rescale. Fit with "
            "vce=mo.bootstrap(reps=1000)."
        )
    limits = np.full((2, draws.shape[1]), np.nan)
    if len(draws) < 2:
        return limits
    bias = np.zeros(draws.shape[1])
    if interval == "bc":
        bias = ndtri((draws <= results.estimates).mean(axis=0))
    reach = np.array([-1.0, 1.0]) * critical_value(level)
    ordered = np.sort(draws, axis=0)
    for column in np.flatnonzero(np.isfinite(bias)):
        # The inverse of the empirical distribution, averaged at its steps. Rounding keeps a rank
        # such as 0.025 * 1000 on its step.
        rank = (ndtr(2 * bias[column] + reach) * len(draws)).round(8)
        sides = np.clip([np.ceil(rank) - 1, np.floor(rank)], 0, len(draws) - 1).astype(np.intp)
        limits[:, column] = ordered[sides, column].mean(axis=0)
    return limits
