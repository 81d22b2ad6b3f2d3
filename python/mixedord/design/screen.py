"""Which rows enter a fit. The rules are polars expressions, for eager and lazy frames alike."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Any

import polars as pl

from mixedord.data.frames import AnyFrame, column, reading
from mixedord.design.expressions import col, columns_read, to_polars
from mixedord.design.info import DesignInfo, Expr, Outcome, ValueLabels
from mixedord.design.observed import Rules, bound_columns, bound_rules, plain_fault
from mixedord.design.shifts import Frame
from mixedord.errors import DataError, Notes

_LOW_READINGS = (
    " If those are low readings, leaving them out biases the fit: give their limit, as in "
    "censored(log(y), lower=log(0.5))."
)


@dataclass(frozen=True)
class RowRequirements:
    """What a row must have to enter the sample."""

    values: dict[Expr, str]  # present and finite, each with its name for messages
    outcome: Outcome | None  # one that has bounds
    weights: Sequence[str]  # not zero
    subset: Expr | None  # true
    value_labels: Sequence[ValueLabels] = ()
    point_outcome: str | None = None  # the name of one that could have been censored


def row_requirements(
    design: DesignInfo, values: Iterable[tuple[Expr, str]], weights: Sequence[str], keep: str | None
) -> RowRequirements:
    """The outcome and subset of a design, with named values. `keep` is a Boolean column."""
    outcome = design.outcome
    response = outcome.source or (None if outcome.has_bounds else outcome.lower)
    named = {response: outcome.name} if response else {}
    for expr, name in values:
        named.setdefault(expr, name)
    subset = design.subset
    if keep is not None:
        subset = Expr("and", (subset, col(keep))) if subset else col(keep)
    bounded = outcome if outcome.has_bounds else None
    point = outcome.name if response and response == outcome.lower else None
    return RowRequirements(named, bounded, weights, subset, design.value_labels, point)


def aggregate(frame: AnyFrame, *values: pl.Expr) -> tuple[Any, ...]:
    """One row of summaries. A lazy frame is streamed."""
    named = [value.alias(str(i)) for i, value in enumerate(values)]
    if isinstance(frame, pl.DataFrame):
        return frame.select(named).row(0)
    with reading():
        return frame.select(named).collect(engine="streaming").row(0)


def with_computed_columns(frame: Frame, required: RowRequirements) -> tuple[Frame, dict[Expr, str]]:
    """With working columns for computed values and bounds. The names are those of the values."""
    names = {e: f"__value{i}" for i, e in enumerate(required.values) if e.op != "col"}
    steps = [[to_polars(expr).alias(name) for expr, name in names.items()]]
    if required.outcome:
        steps += bound_columns(required.outcome, required.value_labels)
    for step in filter(None, steps):
        frame = frame.with_columns(step)
    return frame, names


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
    counts += [(keep & test).sum() for test, _, _ in faults]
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
                is_low = rules is undefined and each.get(_measured_outcome(required))
                report(
                    dropped_rows(total, f"{reason} {detail}") + (_LOW_READINGS if is_low else "")
                )
    for test, message, quoted in faults:
        if count := next(totals):
            found = keep & test
            example = column(quoted).filter(found).first() if quoted else pl.lit(None)
            row, value = aggregate(frame, found.arg_true().min(), example)
            others = f" and {count - 1:,} more" if count > 1 else ""
            raise DataError(message(f"row {row} (counting from 0){others}", value))
    return keep if dropped or next(totals, 0) else None


def dropped_rows(count: int, reason: str) -> str:
    """The sentence of a note."""
    rows = "1 row was" if count == 1 else f"{count:,} rows were"
    return f"{rows} dropped {reason}."


def _measured_outcome(required: RowRequirements) -> str:
    """The name of an outcome whose rows have one value each. It is empty for any other."""
    outcome = required.outcome
    return outcome.name if outcome and outcome.is_censored else required.point_outcome or ""


def _rules(frame: AnyFrame, required: RowRequirements, names: dict[Expr, str]) -> Rules:
    """Tests for missing inputs, for undefined results, and for faults."""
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
                remedy = "Correct it, or make it null to drop the row."
                if shown == required.point_outcome:
                    remedy = (
                        "Correct it. If it stands for a value beyond a limit, as 0 may under "
                        "log(), give that limit with censored()."
                    )
                faults.append(plain_fault(value.is_infinite(), f"{shown!r} is infinite in", remedy))
    if required.outcome:
        own = bound_rules(required.outcome)
        is_first = required.outcome.is_censored  # in the note, as a column of points is
        missing = _merged(own.missing, missing) if is_first else _merged(missing, own.missing)
        undefined = _merged(undefined, own.undefined)
        faults += own.faults
    return Rules(missing, undefined, faults)


def _merged(first: dict[str, pl.Expr], second: dict[str, pl.Expr]) -> dict[str, pl.Expr]:
    return first | {name: first[name] | x if name in first else x for name, x in second.items()}


def _is_clean(series: pl.Series, floating: bool) -> bool:
    # One vectorized pass with no temporary: a NaN or an infinity spoils the sum.
    return not series.null_count() and (not floating or isfinite(series.sum()))
