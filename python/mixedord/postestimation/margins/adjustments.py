"""P-values and confidence intervals that hold for a whole family of comparisons at once."""

from collections.abc import Sequence
from functools import lru_cache
from math import inf, sqrt
from typing import Literal, NamedTuple

import numpy as np
import polars as pl
import scipy

from mixedord.arrays import Floats
from mixedord.inference import DegreesOfFreedom, critical_value, p_value
from mixedord.postestimation.intervals import exponentiated

AdjustMethod = Literal["bonferroni", "sidak", "holm", "scheffe", "tukey"]

_LARGE_DF = 1e12  # beyond which t and F are normal and chi-squared to all digits
# SciPy's studentized range is one less an integral, so it has no digits left below this.
_LEAST_RANGE_TAIL = 1e-9


class ComparisonFamily(NamedTuple):
    contrasts: slice
    margins: int  # how many they compare


class Adjustment(NamedTuple):
    method: str
    families: Sequence[ComparisonFamily]

    @property
    def note(self) -> str:
        sizes = sorted({x.contrasts.stop - x.contrasts.start for x in self.families})
        size = f"{sizes[0]}" if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        comparisons = f"{size} {'comparison' if sizes == [1] else 'comparisons'}"
        if len(self.families) > 1:
            comparisons += f", in each of {len(self.families)} families by itself"
        name = self.method.capitalize()
        if self.method == "holm":
            return f"P-values have Holm's adjustment and intervals Bonferroni's, for {comparisons}."
        return f"P-values and intervals have {name}'s adjustment for {comparisons}."

    def apply(
        self, frame: pl.DataFrame, level: float, df: DegreesOfFreedom, exponentiate: bool
    ) -> pl.DataFrame:
        """To an estimate frame whose intervals are symmetric."""
        statistics = np.abs(frame["statistic"].to_numpy())
        degrees = np.broadcast_to(np.minimum(inf if df is None else df, _LARGE_DF), frame.height)
        p_values = np.full(frame.height, np.nan)
        critical = np.full(frame.height, np.nan)
        for contrasts, margins in self.families:
            # A contrast that has no test is no chance of a false finding.
            rows = contrasts.start + np.flatnonzero(np.isfinite(statistics[contrasts]))
            if len(rows):
                p_values[rows] = _p_values(self.method, statistics[rows], degrees[rows], margins)
                critical[rows] = _critical(self.method, level, degrees[rows], margins)
        reach = pl.Series(critical, nan_to_null=True) * frame["std_error"]
        adjusted = frame.with_columns(
            p_value=pl.Series(np.minimum(p_values, 1.0), nan_to_null=True),
            conf_low=frame["estimate"] - reach,
            conf_high=frame["estimate"] + reach,
        )
        return exponentiated(adjusted, np.full(frame.height, exponentiate))


def _p_values(method: str, statistics: Floats, df: Floats, margins: int) -> Floats:
    count = len(statistics)
    plain = p_value(statistics, df)
    if method == "bonferroni":
        return np.asarray(count * plain)
    if method == "sidak":
        with np.errstate(divide="ignore"):
            return np.asarray(-np.expm1(count * np.log1p(-plain)))
    if method == "holm":
        order = np.argsort(plain)
        stepped = np.empty(count)
        stepped[order] = np.maximum.accumulate(plain[order] * np.arange(count, 0, -1))
        return stepped
    rank = margins - 1
    if method == "scheffe":
        by_f = scipy.special.fdtrc(rank, df, statistics**2 / rank)
        return np.asarray(np.where(df < _LARGE_DF, by_f, scipy.special.chdtrc(rank, statistics**2)))
    # Bonferroni's bound is all but exact that far out.
    tails = plain * margins * rank / 2
    near = tails > _LEAST_RANGE_TAIL
    ranges = sqrt(2) * statistics[near]
    tails[near] = np.minimum(
        tails[near], scipy.stats.studentized_range.sf(ranges, margins, df[near])
    )
    return np.asarray(np.maximum(tails, plain))


def _critical(method: str, level: float, df: Floats, margins: int) -> Floats:
    count = len(df)
    if method in ("bonferroni", "holm"):
        return critical_value(1 - (1 - level) / count, df)
    if method == "sidak":
        return critical_value(level ** (1 / count), df)
    rank = margins - 1
    if method == "scheffe":
        by_f = rank * scipy.special.fdtri(rank, df, level)
        by_chi2 = scipy.special.chdtri(rank, 1 - level)
        return np.asarray(np.sqrt(np.where(df < _LARGE_DF, by_f, by_chi2)))
    return np.array([_studentized_range(level, margins, each) / sqrt(2) for each in df.tolist()])


@lru_cache(maxsize=1024)
def _studentized_range(level: float, margins: int, df: float) -> float:
    """A quantile, each of which is a search over double integrals."""
    return float(scipy.stats.studentized_range.ppf(level, margins, df))
