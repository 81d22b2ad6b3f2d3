"""Large-sample tests and critical values, from plain estimates and their covariance."""

import math
from contextlib import suppress
from numbers import Real

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import ModelError
from mixedord.lazy import scipy
from mixedord.results import Test

# Degrees of freedom of t, for all estimates or for each. None is the normal distribution.
DegreesOfFreedom = float | Floats | None
# A hypothesis is dependent on earlier ones if they leave less than this share of its variance.
_DEPENDENT = 1e-12
# A likelihood-ratio statistic below these is zero, as far as the optimizer can tell.
_ABSOLUTE_TIE = 1e-6
_RELATIVE_TIE = 1e-12


def check_level(level: object, default: float = 0.95) -> float:
    """A confidence level as a fraction; `default` for None."""
    if level is None:
        return default
    if isinstance(level, Real) and 0 < float(level) < 1:
        return float(level)
    example = float(level) / 100 if isinstance(level, Real) and 10 <= float(level) < 100 else 0.95
    raise ModelError(f"level={level!r} must be between 0 and 1, such as {example:g}.")


def critical_value(level: float, df: DegreesOfFreedom = None) -> Floats:
    """The number of standard errors on each side of a confidence interval."""
    tail = (1 - level) / 2
    value: Floats = -(scipy.special.ndtri(tail) if df is None else scipy.special.stdtrit(df, tail))
    return value


def p_value(statistic: Floats, df: DegreesOfFreedom = None) -> Floats:
    """Two-sided, for z or t statistics."""
    lower = -np.abs(statistic)
    tail: Floats = scipy.special.ndtr(lower) if df is None else scipy.special.stdtr(df, lower)
    return 2 * tail


def standard_errors(variances: Floats) -> Floats:
    """Square roots, with NaN where there is no positive, finite variance."""
    return np.sqrt(np.where(np.isfinite(variances) & (variances > 0), variances, np.nan))


def wald(
    estimates: Floats,
    vcov: Floats,
    contrast: Floats,
    target: Floats | None = None,
    df: float | None = None,
    label: str = "",
) -> Test:
    """Test contrast @ parameters = target; with design degrees of freedom `df`, by the adjusted F.

    A row that has no variance beyond the earlier rows' is dropped, with a note. The statistic is
    NaN where nothing can be tested.
    """
    used = contrast.any(axis=0)
    if not used.all():
        contrast = contrast[:, used]
        estimates = estimates[used]
        vcov = vcov[used][:, used]
    # Each row is measured by the size of what it sums, which takes out the parameters' units.
    size = np.abs(contrast) @ np.sqrt(np.abs(vcov.diagonal()))
    size[size == 0] = 1.0
    distance = (contrast @ estimates - (0.0 if target is None else target)) / size
    scaled = contrast / size[:, None]
    covariance = scaled @ vcov @ scaled.T
    note = ""
    if math.isfinite(covariance.sum()):
        statistic, rank = _quadratic_form(covariance, distance)
        if rank < len(distance):
            note = (
                f"{len(distance) - rank} of {len(distance)} hypotheses left out, as redundant, set "
                "by constraints, or beyond the rank of the covariance matrix."
            )
    else:
        statistic = math.nan
        rank = len(distance)
        note = "The standard errors are missing."
    if rank == 0:
        statistic = math.nan
    if df is None:
        p_value = float(scipy.special.chdtrc(rank, statistic))
        return Test("Wald", statistic, rank, p_value, None, label, note)
    denominator = df - rank + 1
    if rank and denominator > 0:
        statistic *= denominator / (rank * df)
    elif rank:
        statistic = math.nan
        note = "There are more hypotheses than degrees of freedom."
    p_value = float(scipy.special.fdtrc(rank, denominator, statistic))
    return Test("F", statistic, rank, p_value, denominator, label, note)


def _quadratic_form(covariance: Floats, distance: Floats) -> tuple[float, int]:
    """distance' covariance^-1 distance over the independent rows, and their number."""
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(covariance)
        if factor.diagonal().min(initial=1.0) ** 2 > _DEPENDENT:
            whitened = np.linalg.solve(factor, distance)
            return float(whitened @ whitened), len(distance)
    # Eliminate the row with most variance left: in a fixed order, rounding error would grow.
    statistic = 0.0
    rank = 0
    while rank < len(distance):
        row = int(covariance.diagonal().round(14).argmax())
        pivot = covariance[row, row]
        if pivot <= _DEPENDENT:
            break
        statistic += distance[row] ** 2 / pivot
        rank += 1
        regression = covariance[row] / pivot
        distance = distance - regression * distance[row]
        covariance = covariance - np.outer(regression, covariance[row])
    return float(statistic), rank


def likelihood_ratio(
    ll_small: float, ll_big: float, df: int, label: str = "", boundary: bool = False
) -> Test:
    """Compare nested log likelihoods. With `boundary`, the smaller model has variances of zero."""
    statistic = 2 * float(ll_big - ll_small)
    if statistic <= max(_ABSOLUTE_TIE, _RELATIVE_TIE * abs(ll_big)):
        statistic = 0.0
    p_value = float(scipy.special.chdtrc(df, statistic)) if df > 0 else math.nan
    if boundary and df == 1:
        return Test("chibar2", statistic, 1, p_value / 2 if statistic else 1.0, label=label)
    caution = "The LR test is conservative: it tests variances at the edge of their range."
    return Test("LR", statistic, df, p_value, label=label, note=caution if boundary else "")
