"""A limit that misses the rows that were recorded at it, as -0.69315 misses log(0.5)."""

from typing import NamedTuple

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.design.observed import LIMITS, LOWER, UPPER, VALUE

# A pile has the weight of this many typical rows or tied values, and this share of all the rows.
LEAST_ROWS = 3
_LEAST_SHARE = 0.002
# As many rows again lie within twice a pile's distance from the limit if the density is even there.
# A pile of ties is "just beside" when they reach this many times as far, and any other pile when
# they reach much farther still, since a skewed outcome crowds its least values together.
_REACH_OF_TIES = 10.0
_REACH_OF_OTHERS = 300.0
_CENSORED_PER_PILED = 0.1  # a limit that censors fewer rows than this censors next to nothing


class Pile(NamedTuple):
    value: float  # of one of its rows
    limit: float
    share: float  # of all the rows


def pile_beside_limit(rows: pl.DataFrame, side: int) -> Pile | None:
    """A pile of rows just inside their limit. `rows` has the working columns and a "weight"."""
    values, limits, weights, lower, upper = (
        rows[name].to_numpy() for name in (VALUE, LIMITS[side], "weight", LOWER, UPPER)
    )
    is_point = np.isfinite(limits) & (lower == upper)
    # For each row, the weight that its own limit censors, and the weight that it leaves measured.
    limit_of_row = np.unique(limits).searchsorted(limits)
    caught = np.bincount(limit_of_row, weights * np.isinf((lower, upper)[side]))[limit_of_row]
    measured = np.bincount(limit_of_row, weights * is_point)[limit_of_row]
    points = np.flatnonzero(is_point & (caught <= _CENSORED_PER_PILED * measured))
    if not len(points):
        return None
    distances = np.abs(values[points] - limits[points])
    order = np.lexsort((values[points], distances))
    points = points[order]
    gaps, first = np.unique(distances[order], return_index=True)
    own: Floats = np.add.reduceat(weights[points], first)
    within = own.cumsum()
    total = float(weights.sum())
    least = max(LEAST_ROWS * float(np.median(weights)), _LEAST_SHARE * total)
    as_many_again = within + np.minimum(within, (within[-1] - within) / 2)
    reach = gaps[within.searchsorted(as_many_again).clip(max=len(gaps) - 1)]
    is_tied = (own >= max(least, LEAST_ROWS * np.median(own))) & (reach >= _REACH_OF_TIES * gaps)
    is_crowded = (within >= 3 * least) & (reach >= _REACH_OF_OTHERS * gaps)
    is_missed = caught[points[first]] <= _CENSORED_PER_PILED * within
    piles = np.flatnonzero((is_tied | is_crowded) & is_missed)
    if not len(piles):
        return None
    # The pile ends where the next gap is largest, in proportion.
    last = piles[np.argmax(gaps[piles + 1] / gaps[piles])]
    row = points[first[last]]
    return Pile(float(values[row]), float(limits[row]), within[last] / total)
