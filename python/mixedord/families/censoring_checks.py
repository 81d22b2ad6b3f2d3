"""What a fit says about the limits and flags of `censored()`, once it has seen the data."""

import polars as pl

from mixedord.data.frames import column, reading
from mixedord.design.expressions import LOGARITHMS, col, leaves, to_polars
from mixedord.design.info import Expr, Outcome
from mixedord.design.observed import (
    LIMITS,
    LOWER,
    UPPER,
    VALUE,
    has_marks,
    is_at_limit,
    limits_of,
    marked,
)
from mixedord.design.sample import Sample
from mixedord.errors import Notes
from mixedord.families.missed_limits import LEAST_ROWS, pile_beside_limit

_MOST_ROWS = 20_000  # evenly spaced ones, which show any pile that could matter
_LIMIT_OPTIONS = ("lower", "upper")
_FLAG_OPTIONS = ("left", "right")
_SUBSTITUTES = (1.0, 0.5, 0.5**0.5)  # the shares of a limit at which non-detects are recorded
_SAME_LOGARITHM = 1e-6  # which allows for Float32


def check_censoring(outcome: Outcome, sample: Sample, weight: str | None, notes: Notes) -> None:
    limits = limits_of(outcome)
    for side in (0, 1):
        if outcome.flags[side]:
            _check_flag(outcome, sample, side, notes)
        if limits[side]:
            _check_limit(outcome, sample, weight, side, notes)
            _count_special_rows(outcome, sample, side, notes)


def _check_flag(outcome: Outcome, sample: Sample, side: int, notes: Notes) -> None:
    flag = outcome.flags[side]
    assert flag is not None
    if sample.aggregate(marked(side).any())[0]:
        return
    sentence = f"In {outcome.name}, {_FLAG_OPTIONS[side]}= marks no row."
    if any(leaf.op == "is" for leaf in leaves(flag)):
        notes.warn(f"{sentence} Check the spelling of its label.")
    else:
        notes.add(sentence)


def _check_limit(
    outcome: Outcome, sample: Sample, weight: str | None, side: int, notes: Notes
) -> None:
    """Warn of a limit that does not suit the data."""
    assert outcome.lower is not None
    weights = pl.lit(1.0) if weight is None else column(weight).cast(pl.Float64).abs()
    wanted = sample.frame.lazy().select(
        VALUE, LOWER, UPPER, *LIMITS, weight=weights, marked=marked(side)
    )
    with reading():
        rows = wanted.gather_every(sample.count // _MOST_ROWS + 1).collect()
    option = _LIMIT_OPTIONS[side]
    if _lacks_logarithm(outcome, rows, side):
        logarithm = outcome.lower.op
        by_row = outcome.row_limits[side]
        limit = f"{outcome.limits[side]:g}" if by_row is None else by_row.text or "..."
        notes.warn(
            f"In {outcome.name}, {option}= is read on the {logarithm} scale, but the data suggest "
            f"that it is in the column's own units. If so, write {option}={logarithm}({limit})."
        )
    elif not has_marks(outcome, side) and (pile := pile_beside_limit(rows, side)):
        notes.warn(
            f"In {outcome.name}, {option}={pile.limit:.10g} leaves uncensored the "
            f"{pile.share:.1%} of rows that lie just beside it, at values such as "
            f"{pile.value:.10g}. If they were recorded at the limit, give it in full, as in "
            f"lower=log(0.5), or mark them with {_FLAG_OPTIONS[side]}=."
        )


def _lacks_logarithm(outcome: Outcome, rows: pl.DataFrame, side: int) -> bool:
    """Whether a logged outcome's limit is not logged: the data end at its logarithm, not at it."""
    assert outcome.lower is not None
    function = outcome.lower.op
    is_logged = f"{_LIMIT_OPTIONS[side]}={function}(" in outcome.name.replace(" ", "")
    if function not in LOGARITHMS or is_logged:
        return False
    y = pl.col(VALUE).fill_nan(None)
    limit = pl.col(LIMITS[side])

    def logged(share: float) -> pl.Expr:
        return to_polars(Expr(function, (col(f"limit {share}"),)))

    def is_at(share: float) -> pl.Expr:
        return ((y - logged(share)).abs() < _SAME_LOGARITHM).fill_null(False)

    rows = rows.filter(limit.is_finite(), limit > 0).with_columns(
        (share * limit).alias(f"limit {share}") for share in _SUBSTITUTES
    )
    shares = _SUBSTITUTES[:1] if side else _SUBSTITUTES
    is_substitute = pl.any_horizontal(map(is_at, shares))
    is_beyond = pl.col("marked") | ~y.is_finite().fill_null(False)
    # A value's position is 0 at the limit's logarithm, and 1 at the limit as it was given.
    position = (y - logged(1.0)) / (limit - logged(1.0))
    position = pl.when(is_substitute).then(0.0).otherwise(position).filter(~is_beyond)
    marked_at_limit, substitutes, beyond, extreme = rows.select(
        marked=(pl.col("marked") & is_substitute).sum(),
        substitutes=is_substitute.sum(),
        beyond=is_beyond.sum(),
        extreme=position.max() if side else position.min(),
    ).row(0)
    if marked_at_limit >= LEAST_ROWS:
        return True
    if extreme is None or not (beyond or substitutes >= LEAST_ROWS):
        return False  # nothing shows that the recording stopped at a limit
    # No measurement is beyond the logarithm, and the least is nearer to it than to the limit.
    return bool(extreme <= 0 if side else 0 <= extreme < 0.5)


def _count_special_rows(outcome: Outcome, sample: Sample, side: int, notes: Notes) -> None:
    """The rows whose treatment a reader of the formula might not expect."""
    assert outcome.lower is not None
    if not (outcome.has_rules or outcome.lower.args):
        return  # a plain column with constant limits has none
    option = _LIMIT_OPTIONS[side]
    is_point = pl.col(LOWER) == pl.col(UPPER)
    is_caught = pl.col((LOWER, UPPER)[side]).is_infinite() & ~marked(side)
    is_undefined = pl.col(VALUE).is_nan().fill_null(True)
    free, tied, caught, negative = sample.aggregate(
        (is_point & pl.col(LIMITS[side]).is_infinite()).sum(),
        (is_point & is_at_limit(outcome, side)).sum(),
        (is_caught & ~is_undefined).sum(),
        (is_caught & is_undefined).sum(),
    )
    start = f"In {outcome.name}, {option}="
    if free:
        notes.add(
            f"{start} gives no limit for {free:,} of the rows, whose values count as measured."
        )
    if tied:
        notes.add(f"{start} equals {tied:,} of the unmarked values, which count as measured.")
    if caught and has_marks(outcome, side):
        notes.add(f"{start} also censors {caught:,} of the unmarked values, which lie beyond it.")
    if negative:
        notes.warn(
            f"{start} censors {negative:,} of the values because they are negative. If those are "
            "codes for missing values, make them null."
        )
