"""Which rows enter a fit. The rules are polars expressions, for eager and lazy frames alike."""

from dataclasses import dataclass
from math import inf, isfinite
from typing import Any

import polars as pl

from mixedord.data.frames import column, reading
from mixedord.design.expressions import columns_read, to_polars
from mixedord.design.info import Expr, Outcome
from mixedord.errors import DataError, Notes

LOWER, UPPER = "__lower", "__upper"


@dataclass(frozen=True)
class Needs:
    """What a row must have."""

    values: dict[Expr, str]  # present and finite, each with its name for messages
    outcome: Outcome | None = None  # an interval outcome that is not just points
    weights: tuple[str, ...] = ()  # not zero
    subset: Expr | None = None  # true


def rows_phrase(count: int) -> str:
    return "1 row was" if count == 1 else f"{count:,} rows were"


def aggregate(frame: pl.DataFrame | pl.LazyFrame, *values: pl.Expr) -> tuple[Any, ...]:
    """One row of summaries. A lazy frame is streamed."""
    named = [value.alias(str(i)) for i, value in enumerate(values)]
    if isinstance(frame, pl.DataFrame):
        return frame.select(named).row(0)
    with reading():
        return frame.select(named).collect(engine="streaming").row(0)


def computed_columns(needs: Needs) -> tuple[dict[Expr, str], list[pl.Expr]]:
    """The working columns that hold computed values and bounds, and the name of each value's."""
    names = {e: f"__value{i}" for i, e in enumerate(needs.values) if e.op != "col"}
    added = [to_polars(expr).alias(name) for expr, name in names.items()]
    if (outcome := needs.outcome) and outcome.lower and outcome.upper:
        lower, upper = to_polars(outcome.lower), to_polars(outcome.upper)
        floor, ceiling = outcome.limits
        y = lower
        if floor is None and ceiling is None:
            lower, upper = lower.fill_nan(-inf).fill_null(-inf), upper.fill_nan(inf).fill_null(inf)
        if floor is not None:
            below = pl.when(y <= floor)
            lower, upper = below.then(-inf).otherwise(lower), below.then(floor).otherwise(upper)
        if ceiling is not None:
            above = pl.when(y >= ceiling)
            lower, upper = above.then(ceiling).otherwise(lower), above.then(inf).otherwise(upper)
        added += [lower.alias(LOWER), upper.alias(UPPER)]
    return names, added


def screen(
    frame: pl.DataFrame | pl.LazyFrame, needs: Needs, names: dict[Expr, str], notes: Notes
) -> pl.Expr | None:
    """The test for a row to be kept, or None if all are. Notes the drops and refuses bad rows."""
    gaps, undefined, faults = _rules(frame, needs, names)
    zeros = {name: (column(name).cast(pl.Float64) == 0).fill_null(False) for name in needs.weights}
    if not (gaps or undefined or faults or zeros or needs.subset):
        return None

    # Each kind of drop is counted among the rows that the kinds before it leave.
    keep = pl.lit(True)
    if needs.subset is not None:
        keep = (to_polars(needs.subset).fill_nan(None) != 0).fill_null(False)
    counts = []
    for rules in (gaps, undefined, zeros):
        if rules:
            failed = pl.any_horizontal(rules.values())
            counts += [(keep & test).sum() for test in (failed, *rules.values())]
            keep = keep & ~failed
    counts += [(keep & test).sum() for test, _ in faults]
    if needs.subset is not None:
        counts.append((~keep).sum())
    found = iter(aggregate(frame, *counts))

    dropped = 0
    for rules, tell, reason in (
        (gaps, notes.add, "for missing values in"),
        (undefined, notes.warn, "for undefined values of"),
        (zeros, notes.add, "for a weight of zero in"),
    ):
        if rules:
            total, each = next(found), {name: next(found) for name in rules}
            dropped += total
            if total:
                detail = ", ".join(f"{name!r} ({n:,})" for name, n in each.items() if n)
                tell(f"{rows_phrase(total)} dropped {reason} {detail}.")
    for test, message in faults:
        if count := next(found):
            (row,) = aggregate(frame, (keep & test).arg_true().min())
            others = f" and {count - 1:,} more" if count > 1 else ""
            raise DataError(message.replace("\0", f"row {row} (counting from 0){others}"))
    return keep if dropped or next(found, 0) else None


def _rules(
    frame: pl.DataFrame | pl.LazyFrame, needs: Needs, names: dict[Expr, str]
) -> tuple[dict[str, pl.Expr], dict[str, pl.Expr], list[tuple[pl.Expr, str]]]:
    """Tests for missing inputs, for undefined results, and for faults. NUL stands for the row."""
    schema = frame.collect_schema()
    gaps: dict[str, pl.Expr] = {}
    undefined: dict[str, pl.Expr] = {}
    faults = []
    inputs = {name: name for expr in needs.values for name in columns_read(expr)}
    results = {name: needs.values[expr] for expr, name in names.items()}
    for rules, group in ((gaps, inputs), (undefined, results)):
        for name, shown in group.items():
            floating = schema[name].is_float()
            if isinstance(frame, pl.DataFrame) and _is_clean(frame.get_column(name), floating):
                continue
            value = column(name)
            test = value.is_nan().fill_null(True) if floating else value.is_null()
            rules[shown] = rules[shown] | test if shown in rules else test
            if floating:
                message = (
                    f"{shown!r} is infinite in \0. Correct it, or make it null to drop the row."
                )
                faults.append((value.is_infinite(), message))
    if (outcome := needs.outcome) and outcome.lower != outcome.upper:
        lower, upper = pl.col(LOWER), pl.col(UPPER)
        gaps[outcome.name] = (lower == -inf) & (upper == inf)
        faults += [
            (
                lower > upper,
                f"In {outcome.name}, the lower bound is above the upper in \0. "
                "Swap or correct them.",
            ),
            (
                (lower == inf) | (upper == -inf),
                f"In {outcome.name}, a bound is infinite on the "
                "wrong side in \0. An open lower bound is null or -inf, an open upper null or inf.",
            ),
        ]
    return gaps, undefined, faults


def _is_clean(series: pl.Series, floating: bool) -> bool:
    # One vectorized pass with no temporary: a NaN or an infinity spoils the sum.
    return not series.null_count() and (not floating or isfinite(series.sum()))
