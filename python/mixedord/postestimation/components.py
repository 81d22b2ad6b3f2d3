"""Variance components and intraclass correlations, with delta-method intervals."""

import math

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.design.info import Level
from mixedord.errors import ModelError, listing, warn
from mixedord.families import family_of
from mixedord.forks import never_hanging
from mixedord.options.checks import check_flag
from mixedord.postestimation.intervals import IntervalScale, delta_method
from mixedord.results import Results, error_sd

_PERFECT_CORRELATION = 1 - 1e-8  # beyond which a correlation is 1, but for rounding


@never_hanging
def variance_components(
    results: Results, sd: bool = False, level: float | None = None
) -> pl.DataFrame:
    """Variances and covariances, or with `sd` standard deviations and correlations."""
    check_flag("sd", sd)
    chosen = [i for i, p in enumerate(results.parameters) if p.role in ("random", "residual")]
    if not chosen:
        raise ModelError("The model has no variance components. Add a term such as (1 | group).")
    labels: list[tuple[str, str, str]] = []
    scales: list[IntervalScale] = []
    values = results.estimates[chosen]
    gradients = np.zeros((len(chosen), len(results.parameters)))
    for row, position in enumerate(chosen):
        parameter = results.parameters[position]
        term = parameter.term
        gradients[row, position] = 1.0
        if parameter.is_variance:
            scales.append("log")
            if sd:
                term = "sd" + term.removeprefix("var")
                values[row] = math.sqrt(max(values[row], 0.0))
                gradients[row] *= 0.5 / values[row] if values[row] else 0.0
        elif sd:
            scales.append("atanh")
            term = "corr" + term.removeprefix("cov")
            values[row], gradients[row] = _correlation(results, position)
        else:
            scales.append("linear")
        name = parameter.name.removesuffix(parameter.term) + term
        labels.append((name, parameter.equation or "Residual", term))
    names = pl.DataFrame(labels, schema=["name", "level", "term"], orient="row")
    frame = delta_method(results, values, gradients, level, scales)
    return names.hstack(frame.drop("statistic", "p_value"))


@never_hanging
def icc(results: Results, level: float | None = None) -> pl.DataFrame:
    """For each level, the latent correlation of two rows that share a group at that level.

    They then share the groups that it is nested in, and no others.
    """
    levels = results.design.levels
    if levels and len(family_of(results.design).equations(results.design.outcome)) > 1:
        raise ModelError(
            "icc() needs one latent variable, and this model has one for each pair of outcomes. "
            "variance_components() gives the variances and correlations of the effects."
        )
    own = np.array([_intercept_variance(results, index) for index in range(len(levels))])
    shown = [index for index, each in enumerate(levels) if _intercepts(each)]
    if not shown:
        raise ModelError("icc() needs a random intercept. Add a term such as (1 | group).")
    total = own.sum(axis=0) + _residual_variance(results)
    shared = np.array([own[_enclosing(results, index)].sum(axis=0) for index in shown])
    values = shared[:, 0] / total[0]
    gradients = (shared[:, 1:] - np.outer(values, total[1:])) / total[0]
    frame = delta_method(results, values, gradients, level, "logit").drop("statistic", "p_value")
    _warn_if_conditional(results)
    return pl.DataFrame({"level": [levels[index].name for index in shown]}).hstack(frame)


def _correlation(results: Results, position: int) -> tuple[float, Floats]:
    """A covariance as a correlation, and its gradient: zero where it is undefined or +-1."""
    index, i, j = results.parameters[position].index
    summary = results.levels[index]
    gradient = np.zeros(len(results.parameters))
    product_of_sds = math.sqrt(max(summary.covariance[i, i] * summary.covariance[j, j], 0.0))
    if product_of_sds == 0:
        return math.nan, gradient
    correlation = float(results.estimates[position]) / product_of_sds
    if abs(correlation) > _PERFECT_CORRELATION:
        return math.copysign(1.0, correlation), gradient
    gradient[position] = 1 / product_of_sds
    for k in (i, j):
        if summary.positions[k][k] >= 0:
            gradient[summary.positions[k][k]] -= correlation / (2 * summary.covariance[k, k])
    return correlation, gradient


def _enclosing(results: Results, inner: int) -> list[int]:
    """The level, and all that it is nested in: a cell of two crossed factors lies within both."""
    levels = results.design.levels
    return [
        outer
        for outer, level in enumerate(levels)
        if set(level.keys) <= set(levels[inner].keys) or outer in results.levels[inner].enclosing
    ]


def _intercepts(level: Level) -> list[int]:
    """Where the intercepts are among a level's effects."""
    columns = [column for block in level.blocks for column in block.equation.columns]
    return [i for i, column in enumerate(columns) if column.value is None and not column.cell]


def _intercept_variance(results: Results, index: int) -> Floats:
    """A level's intercept variance, followed by its gradient."""
    summary = results.levels[index]
    variance = np.zeros(1 + len(results.parameters))
    for i in _intercepts(results.design.levels[index]):
        variance[0] += summary.covariance[i, i]
        if summary.positions[i][i] >= 0:
            variance[1 + summary.positions[i][i]] += 1.0
    return variance


def _residual_variance(results: Results) -> Floats:
    """The variance of a row's own error, followed by its gradient."""
    gradient = np.array([p.role == "residual" for p in results.parameters], dtype=float)
    known = family_of(results.design).error_variance(results.link)
    value = (
        gradient @ results.estimates
        if gradient.any()
        else known * error_sd(results.probitparam) ** 2
    )
    return np.concatenate([[value], gradient])


def _warn_if_conditional(results: Results) -> None:
    design = results.design
    equations = [design.scale, *(x.equation for level in design.levels for x in level.blocks)]
    names = [c.name for e in equations for c in e.columns if c.value is not None or c.cell]
    if design.scale.offset_name:
        names.append(design.scale.offset_name)
    if names:
        warn(
            "The intraclass correlation varies from row to row. These values hold where "
            f"{listing(dict.fromkeys(names))} {'is' if len(set(names)) == 1 else 'are'} zero."
        )
