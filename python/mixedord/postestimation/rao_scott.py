"""The reference distribution of a likelihood ratio that is corrected for the design."""

from math import inf

import scipy

from mixedord.results import Results

_LARGE_DF = 1e9  # stands for infinity, which SciPy's F distribution does not take


def design_df(results: Results) -> float:
    """The degrees of freedom behind a fit's variance; infinite if every row is a unit."""
    info = results.vcov_info
    units = [count - 1 for count in (info.clusters, results.stored.get("N_reps")) if count]
    return float(max(min([*units, inf if info.df is None else info.df]), 1))


def second_order(statistic: float, effective_df: float, results: Results) -> tuple[float, float]:
    """The p-value of a likelihood ratio over the sum of its design effects, and the denominator's
    degrees of freedom.

    The correction is Rao and Scott's (1984), with Satterthwaite's `effective_df`. The F
    distribution is that of Thomas and Rao (1987), for a variance on few degrees of freedom.
    """
    denominator = effective_df * design_df(results)
    p_value = scipy.special.fdtrc(effective_df, min(denominator, _LARGE_DF), statistic)
    return float(p_value), denominator
