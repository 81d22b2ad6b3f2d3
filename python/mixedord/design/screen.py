"""Which rows enter a fit. The rules are polars expressions, for eager and lazy frames alike."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import inf, isfinite
from typing import Any

import polars as pl

from mixedord.data.frames import AnyFrame, column, reading
from mixedord.design.bounds import undefined_bounds
from mixedord.design.expressions import col, columns_read, to_polars
from mixedord.design.info import DesignInfo, Expr, Outcome
from mixedord.errors import DataError, Notes

# The working columns of an interval outcome.
LOWER = "__lower"
UPPER = "__upper"


@dataclass(frozen=True)
class RowRequirements:
    """What a row must have to enter the sample."""

    values: dict[Expr, str]  # present and finite, each with its name for messages
    outcome: Outcome | None  # an interval outcome that is not just points
    weights: Sequence[str]  # not zero
    subset: Expr | None  # true


def row_requirements(
    design: DesignInfo, values: Iterable[tuple[Expr, str]], weights: Sequence[str], keep: str | None
) -> RowRequirements:
    """The outcome and subset of a design, with named values. `keep` is a Boolean column."""
    outcome = design.outcome
    response = outcome.source or (outcome.lower if outcome.lower == outcome.upper else None)
    named = {response: outcome.name} if response else {}
    for expr, name in values:
        named.setdefault(expr, name)
    subset = design.subset
    if keep is not None:
        subset = Expr("and", (subset, col(keep))) if subset else col(keep)
    return RowRequirements(named, outcome if outcome.has_bounds else None, weights, subset)


def aggregate(frame: AnyFrame, *values: pl.Expr) -> tuple[Any, ...]:
    """One row of summaries. A lazy frame is streamed."""
    named = [value.alias(str(i)) for i, value in enumerate(values)]
    if isinstance(frame, pl.DataFrame):
        return frame.select(named).row(0)
    with reading():
        return frame.select(named).collect(engine="streaming").row(0)


def computed_columns(required: RowRequirements) -> tuple[dict[Expr, str], list[pl.Expr]]:
    """The working columns that hold computed values and bounds, and the name of each value's."""
    names = {e: f"__value{i}" for i, e in enumerate(required.values) if e.op != "col"}
    added = [to_polars(expr).alias(name) for expr, name in names.items()]
    outcome = required.outcome
    if outcome and outcome.lower and outcome.upper:
        lower = y = to_polars(outcome.lower)
        upper = to_polars(outcome.upper)
        floor, ceiling = outcome.limits
        if floor is None and ceiling is None:
            lower = lower.fill_nan(-inf).fill_null(-inf)
            upper = upper.fill_nan(inf).fill_null(inf)
        if floor is not None:
            below = pl.when(y <= floor)
            lower = below.then(-inf).otherwise(lower)
            upper = below.then(floor).otherwise(upper)
        if ceiling is not None:
            above = pl.when(y >= ceiling)
            lower = above.then(ceiling).otherwise(lower)
            upper = above.then(inf).otherwise(upper)
        added += [lower.alias(LOWER), upper.alias(UPPER)]
    return names, added


def screen(
    frame: AnyFrame, required: RowRequirements, names: dict[Expr, str], notes: Notes
) -> pl.Expr | None:
    """The test for a row to be kept, or None if all are. Notes the drops and refuses bad rows."""
    missing, undefined, faults = _rules(frame, required, names)
    zeros = {
        name: (column(name).cast(pl.Float64) == 0).fill_null(False) for name in required.weights
    }
    if not (missing or undefined or faults or zeros or required.subset):
        return None

    # Each kind of drop is counted among the rows that the kinds before it leave.
    keep = pl.lit(True)
    if required.subset is not None:
        keep = (to_polars(required.subset).fill_nan(None) != 0).fill_null(False)
    counts = []
    for rules in (missing, undefined, zeros):
        if rules:
            failed = pl.any_horizontal(rules.values())
            counts += [(keep & test).sum() for test in (failed, *rules.values())]
            keep = keep & ~failed
    counts += [(keep & test).sum() for test, _ in faults]
    if required.subset is not None:
        counts.append((~keep).sum())
    totals = iter(aggregate(frame, *counts))

    dropped = 0
    for rules, report, reason in (
        (missing, notes.add, "for missing values in"),
        (undefined, notes.warn, "for undefined values of"),
        (zeros, notes.add, "for a weight of zero in"),
    ):
        if rules:
            total = next(totals)
            each = {name: next(totals) for name in rules}
            dropped += total
            if total:
                detail = ", ".join(f"{name!r} ({n:,})" for name, n in each.items() if n)
                rows = "1 row was" if total == 1 else f"{total:,} rows were"
                report(f"{rows} dropped {reason} {detail}.")
    for test, message in faults:
        if count := next(totals):
            (row,) = aggregate(frame, (keep & test).arg_true().min())
            others = f" and {count - 1:,} more" if count > 1 else ""
            raise DataError(message.replace("\0", f"row {row} (counting from 0){others}"))
    return keep if dropped or next(totals, 0) else None


def _rules(
    frame: AnyFrame, required: RowRequirements, names: dict[Expr, str]
) -> tuple[dict[str, pl.Expr], dict[str, pl.Expr], list[tuple[pl.Expr, str]]]:
    """Tests for missing inputs, for undefined results, and for faults. NUL stands for the row."""
    schema = frame.collect_schema()
    missing: dict[str, pl.Expr] = {}
    undefined: dict[str, pl.Expr] = {}
    faults = []
    inputs = {name: name for expr in required.values for name in columns_read(expr)}
    results = {name: required.values[expr] for expr, name in names.items()}
    for rules, group in ((missing, inputs), (undefined, results)):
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
    outcome = required.outcome
    if outcome and outcome.lower != outcome.upper:
        lower = pl.col(LOWER)
        upper = pl.col(UPPER)
        missing[outcome.name] = (lower == -inf) & (upper == inf)
        if is_undefined := undefined_bounds(outcome):
            undefined[outcome.name] = to_polars(is_undefined) != 0
            missing[outcome.name] &= ~undefined[outcome.name]
        swapped = "the lower bound is above the upper in \0. Swap or correct them."
        wrong_side = (
            "a bound is infinite on the wrong side in \0. "
            "An open lower bound is null or -inf, an open upper null or inf."
        )
        faults.append((lower > upper, f"In {outcome.name}, {swapped}"))
        faults.append(((lower == inf) | (upper == -inf), f"In {outcome.name}, {wrong_side}"))
    return missing, undefined, faults


def _is_clean(series: pl.Series, floating: bool) -> bool:
    # One vectorized pass with no temporary: a NaN or an infinity spoils the sum.
    return not series.null_count() and (not floating or isfinite(series.sum()))
