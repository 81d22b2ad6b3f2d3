"""A limit that misses the rows that were recorded at it, as -0.69315 misses log(0.5)."""

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.data.frames import column, reading
from mixedord.design.expressions import LOGARITHMS, num, to_polars
from mixedord.design.info import Expr, Outcome
from mixedord.design.observed import LIMITS, LOWER, UPPER, VALUE, limits_of
from mixedord.design.sample import Sample
from mixedord.errors import Notes

_MOST_ROWS = 20_000  # evenly spaced ones, which show any pile that could matter
# A pile has the weight of this many typical rows or tied values, and this share of all the rows.
_LEAST_ROWS = 3
_LEAST_SHARE = 0.002
# As many rows again lie within twice a pile's distance from the limit if the density is even there.
# A pile of ties is "just beside" when they reach this many times as far, and any other pile when
# they reach much farther still, since a skewed outcome crowds its least values together.
_REACH_OF_TIES = 10.0
_REACH_OF_OTHERS = 300.0
_CENSORED_PER_PILED = 0.1  # a limit that censors fewer rows than this censors next to nothing


def warn_of_missed_limits(
    outcome: Outcome, sample: Sample, weight: str | None, notes: Notes
) -> None:
    sides = [side for side, limit in enumerate(limits_of(outcome)) if limit is not None]
    if not sides:
        return
    weights = pl.lit(1.0) if weight is None else column(weight).cast(pl.Float64).abs()
    spaced = sample.frame.lazy().select(VALUE, LOWER, UPPER, *LIMITS, weights.alias("weight"))
    with reading():
        rows = spaced.gather_every(sample.count // _MOST_ROWS + 1).collect()
    for side in sides:
        option = ("lower", "upper")[side]
        if outcome.row_limits[side]:
            is_free = pl.col(LIMITS[side]).is_infinite() & (pl.col(LOWER) == pl.col(UPPER))
            if free := sample.aggregate(is_free.sum())[0]:
                notes.add(
                    f"In {outcome.name}, {option}= gives no limit for {free:,} of the rows, whose "
                    "values count as measured."
                )
        if found := _beside(rows, side):
            value, limit, share = found
            notes.warn(
                f"In {outcome.name}, {option}={limit:.10g} leaves uncensored the {share:.1%} of "
                f"rows that lie just beside it, at values such as {value:.10g}. If they were "
                "recorded at the limit, give it in full, as in lower=log(0.5), or mark them with "
                f"{('left', 'right')[side]}=."
            )
        elif _is_in_other_units(outcome, rows, side):
            assert outcome.lower is not None
            logged = f"{outcome.lower.op}({outcome.limits[side]:g})"
            notes.warn(
                f"In {outcome.name}, {option}= is on the {outcome.lower.op} scale, but the values "
                f"pile up at {logged}. If that is the limit, write {option}={logged}."
            )


def _beside(rows: pl.DataFrame, side: int) -> tuple[float, float, float] | None:
    """A value in a pile just inside its limit, that limit, and the pile's share of the rows."""
    limit = pl.col(LIMITS[side])
    weight = pl.col("weight")
    is_censored = pl.col((LOWER, UPPER)[side]).is_infinite()
    points = (
        rows.with_columns(caught=(weight * is_censored).sum().over(limit))
        .filter(limit.is_finite(), pl.col(LOWER) == pl.col(UPPER))
        .filter(pl.col("caught") <= _CENSORED_PER_PILED * weight.sum().over(limit))
        .select(VALUE, limit, weight, "caught", gap=(pl.col(VALUE) - limit).abs())
        .sort("gap", VALUE)
    )
    if points.is_empty():
        return None
    gaps, first = np.unique(points["gap"].to_numpy(), return_index=True)
    own: Floats = np.add.reduceat(points["weight"].to_numpy(), first)
    within = own.cumsum()
    total = float(rows["weight"].sum())
    least = max(_LEAST_ROWS * float(np.median(rows["weight"].to_numpy())), _LEAST_SHARE * total)
    as_many_again = within + np.minimum(within, (within[-1] - within) / 2)
    reach = gaps[within.searchsorted(as_many_again).clip(max=len(gaps) - 1)]
    is_tied = (own >= max(least, _LEAST_ROWS * np.median(own))) & (reach >= _REACH_OF_TIES * gaps)
    is_crowded = (within >= 3 * least) & (reach >= _REACH_OF_OTHERS * gaps)
    is_missed = points["caught"].to_numpy()[first] <= _CENSORED_PER_PILED * within
    piles = np.flatnonzero((is_tied | is_crowded) & is_missed)
    if not len(piles):
        return None
    # The pile ends where the next gap is largest, in proportion.
    last = piles[np.argmax(gaps[piles + 1] / gaps[piles])]
    value, at = points.row(int(first[last]))[:2]
    return value, at, within[last] / total


def _is_in_other_units(outcome: Outcome, rows: pl.DataFrame, side: int) -> bool:
    """Whether the logarithm of a constant limit is a logged outcome's extreme, on several rows."""
    limit = outcome.limits[side]
    assert outcome.lower is not None
    if outcome.lower.op not in LOGARITHMS or limit is None or limit <= 0:
        return False
    y = pl.col(VALUE)
    logged = to_polars(Expr(outcome.lower.op, (num(limit),)))
    is_there = (y - logged).abs() < 1e-6
    is_extreme = y == (y.max() if side else y.min())
    return bool(rows.select((is_there & is_extreme).sum() >= _LEAST_ROWS).item())
