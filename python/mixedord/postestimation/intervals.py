"""Test statistics and confidence intervals from estimates and their standard errors."""

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
import polars as pl

from mixedord.arrays import Flags, Floats
from mixedord.errors import ModelError, check_choice
from mixedord.inference import (
    MOST_DF,
    Covariance,
    DegreesOfFreedom,
    check_level,
    critical_value,
    p_value,
    standard_errors,
)
from mixedord.lazy import scipy
from mixedord.options.checks import check_flag
from mixedord.results import Results

IntervalMethod = Literal["normal", "percentile", "bc", "profile"]
# The scale on which an interval is symmetric: for any number, a variance, a share, a correlation.
IntervalScale = Literal["linear", "log", "logit", "atanh"]


ESTIMATE_COLUMNS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


def estimate_frame(
    estimates: Floats,
    errors: Floats,
    level: float,
    df: DegreesOfFreedom = None,
    *,
    scale: IntervalScale | Sequence[IntervalScale] = "linear",
) -> pl.DataFrame:
    """estimate, std_error, statistic, p_value, conf_low and conf_high, with null for NaN.

    Only estimates on the linear scale are tested: zero is the edge of the others, or their
    sampling distribution is too skewed.
    """
    scales = np.broadcast_to(np.asarray(scale, dtype=str), estimates.shape)
    errors = np.where(errors > 0, errors, np.nan)
    half_width = np.array([[-1.0], [1.0]]) * critical_value(level, df) * errors
    with np.errstate(all="ignore"):
        statistic = np.where(scales == "linear", estimates / errors, np.nan)
        low, high = np.select(
            [scales == "log", scales == "logit", scales == "atanh"],
            [
                estimates * np.exp(half_width / estimates),
                scipy.special.expit(
                    scipy.special.logit(estimates) + half_width / (estimates * (1 - estimates))
                ),
                np.tanh(np.arctanh(estimates) + half_width / (1 - estimates**2)),
            ],
            estimates + half_width,
        )
    columns = (estimates, errors, statistic, p_value(statistic, df), low, high)
    return pl.DataFrame(dict(zip(ESTIMATE_COLUMNS, columns, strict=True)), nan_to_null=True)


def delta_method(
    results: Results,
    estimates: Floats,
    gradients: Floats,
    level: float | None,
    scale: IntervalScale | Sequence[IntervalScale] = "linear",
) -> pl.DataFrame:
    """The estimate frame of functions of the parameters, each with a row of `gradients`."""
    errors = Covariance.of(results).errors(gradients)
    return _with_degrees(results, estimates, errors, gradients, level, scale)


def _with_degrees(
    results: Results,
    estimates: Floats,
    errors: Floats,
    gradients: Floats,
    level: float | None,
    scale: IntervalScale | Sequence[IntervalScale],
) -> pl.DataFrame:
    df = Covariance.of(results).degrees(gradients)
    frame = estimate_frame(estimates, errors, check_level(level, results.level), df, scale=scale)
    return with_own_degrees(frame, df)


def with_own_degrees(frame: pl.DataFrame, df: DegreesOfFreedom) -> pl.DataFrame:
    """Where each estimate has its own degrees of freedom, they are a last column, `df`."""
    if not isinstance(df, np.ndarray):
        return frame
    return frame.with_columns(pl.Series("df", np.where(df >= MOST_DF, np.inf, df)).fill_nan(None))


def exponentiated(frame: pl.DataFrame, rows: Flags) -> pl.DataFrame:
    """An estimate frame with exp taken in `rows`. The tests stay those of exp(b) = 1."""
    chosen = pl.when(pl.Series(rows))
    error = pl.col("std_error")
    values = pl.col("estimate", "conf_low", "conf_high")
    return frame.with_columns(
        chosen.then(error * pl.col("estimate").exp()).otherwise(error),
        chosen.then(values.exp()).otherwise(values),
    )


def slopes(results: Results) -> Flags:
    """The parameters that `exponentiate` acts on: those of the linear predictor."""
    return np.array([p.role in ("mean", "nominal") for p in results.parameters], dtype=bool)


def interval_scales(results: Results) -> list[IntervalScale]:
    return ["log" if p.is_variance else "linear" for p in results.parameters]


def tidy(
    results: Results,
    exponentiate: bool = False,
    level: float | None = None,
    interval: IntervalMethod = "normal",
    *,
    limits: Floats | None = None,
) -> pl.DataFrame:
    """One row for each parameter. `limits` are a profile's, as (2, parameters)."""
    level = check_level(level, results.level)
    check_choice("interval", interval, get_args(IntervalMethod))
    if interval == "profile":
        raise ModelError(
            "interval='profile' needs the training rows. Use tidy() or summary() of the fit itself."
        )
    parameters = results.parameters
    free = np.array([p.status == "free" for p in parameters], dtype=bool)
    errors = np.where(free, standard_errors(results.vcov.diagonal()), np.nan)
    scales = interval_scales(results)
    frame = _with_degrees(results, results.estimates, errors, np.eye(len(errors)), level, scales)
    if interval != "normal":
        limits = np.where(np.isnan(errors), np.nan, _bootstrap_limits(results, level, interval))
    if limits is not None:
        low, high = limits
        frame = frame.with_columns(
            pl.DataFrame({"conf_low": low, "conf_high": high}).fill_nan(None)
        )
    if check_flag("exponentiate", exponentiate):
        frame = exponentiated(frame, slopes(results))
    names = pl.DataFrame(
        [(p.name, p.equation, p.term) for p in parameters],
        schema=dict.fromkeys(("name", "equation", "term"), pl.String),
        orient="row",
    )
    return names.hstack(frame)


def _bootstrap_limits(results: Results, level: float, interval: IntervalMethod) -> Floats:
    """(2, parameters): percentiles of the draws, for "bc" moved by their median bias."""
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
        bias = scipy.special.ndtri((draws <= results.estimates).mean(axis=0))
    half_width = np.array([-1.0, 1.0]) * critical_value(level)
    ordered = np.sort(draws, axis=0)
    for column in np.flatnonzero(np.isfinite(bias)):
        # The inverse of the empirical distribution, averaged at its steps. Rounding keeps a rank
        # such as 0.025 * 1000 on its step.
        rank = (scipy.special.ndtr(2 * bias[column] + half_width) * len(draws)).round(8)
        sides = np.clip([np.ceil(rank) - 1, np.floor(rank)], 0, len(draws) - 1).astype(np.intp)
        limits[:, column] = ordered[sides, column].mean(axis=0)
    return limits
