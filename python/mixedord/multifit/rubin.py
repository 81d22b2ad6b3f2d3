"""Degrees of freedom and joint tests for estimates that are combined over m imputations.

`complete` is the degrees of freedom with no values missing, which is infinite for z statistics.
`riv` is the relative increase in variance that the missing values cause.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl
import scipy

from mixedord.arrays import Floats
from mixedord.results import Test

_INFINITE_DF = 1e12  # beyond which F is chi-squared to all digits
SINGULAR = "The covariance matrices are singular, as with too few clusters, so there is no test."


def diagnostics(riv: Floats, m: int, complete: float | Floats) -> pl.DataFrame:
    """df, riv, fmi and efficiency."""
    df = _lowered_df(_rubin_df(riv, m), riv, complete)
    fmi = 1 - _t_information(df) / _t_information(complete) / (1 + riv)
    columns = {"df": df, "riv": riv, "fmi": fmi, "efficiency": 1 / (1 + fmi / m)}
    return pl.DataFrame(columns, nan_to_null=True)


def joint_test(
    test: Test, least_rank: int, each: list[float], complete: Callable[[], float | Floats]
) -> Test:
    """The test of Li, Raghunathan and Rubin (1991), which takes the missing information to be the
    same in every direction.

    `test` is of the mean estimates under the mean covariance, and `each` holds the statistics of
    the imputations' estimates under it. `least_rank` is the least under their own covariances.
    """
    m = len(each)
    k = test.df
    t = k * (m - 1)
    # A mean of singular matrices has more rank than they, but no more information.
    if k > least_rank:
        test = replace(test, statistic=math.nan, p_value=math.nan, note=SINGULAR)
    if not math.isfinite(test.statistic):
        return replace(test, kind="F", df_denominator=math.nan)
    # The statistics of the imputations exceed that of their mean by (m - 1) tr(B W^-1) in all.
    excess = sum(statistic - test.statistic for statistic in each)
    riv = np.array(max((1 + 1 / m) * excess / t, 0.0))
    large = _rubin_df(riv, m) * k * (1 + 1 / k) / 2
    if k > 1 and t > 4:
        with np.errstate(divide="ignore"):
            large = 4 + (t - 4) * (1 + (1 - 2 / t) / riv) ** 2
    df = float(_lowered_df(large, riv, complete()))
    statistic = float(test.statistic / (k * (1 + riv)))
    p_value = (
        scipy.special.fdtrc(k, df, statistic)
        if df < _INFINITE_DF
        else scipy.special.chdtrc(k, k * statistic)
    )
    return Test("F", statistic, k, float(p_value), df, test.label, test.note)


def _rubin_df(riv: Floats, m: int) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray((m - 1) * (1 + 1 / riv) ** 2)


def _lowered_df(large: Floats, riv: Floats, complete: float | Floats) -> Floats:
    """Large-sample degrees of freedom, lowered for the `complete` by Barnard and Rubin (1999)."""
    observed = _t_information(complete) * complete / (1 + riv)
    with np.errstate(divide="ignore"):
        return np.asarray(1 / (1 / large + 1 / observed))


def _t_information(df: float | Floats) -> Floats:
    """The information of a t distribution about its centre, relative to the normal's."""
    return np.asarray(1 - 2 / (df + 3))
