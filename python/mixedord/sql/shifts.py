"""Lags and leads as window functions, matched by time value within a panel."""

from mixedord.design.info import DesignInfo, Shift
from mixedord.sql.keys import CODE, is_missing
from mixedord.sql.query import DOUBLE, NAN, Query


def shifted(query: Query, design: DesignInfo, shift: Shift) -> str:
    """The shifted column, in its own type. A gap is null."""
    query.may_reorder = True
    assert design.time is not None
    clock = _clock(query, design.time)
    panel = [] if design.panel is None else [query.column(design.panel)]
    is_placed = " AND ".join(
        [f"{clock} IS NOT NULL", *(f"NOT {is_missing(query, x)}" for x in panel)]
    )
    copies = query.let(f"count(*) OVER (PARTITION BY {', '.join([*panel, clock])})", CODE)
    refusal = query.refusal(
        f" occurs twice in {design.time!r}, so lags are ambiguous. Each time may occur once in a "
        "panel.",
        query.column(design.time),
    )
    period = query.let(
        f"CASE WHEN NOT ({is_placed}) THEN NULL WHEN {copies} > 1 THEN {refusal} ELSE {clock} END",
        CODE,
    )
    edge = f"{abs(shift.periods)} {'PRECEDING' if shift.periods > 0 else 'FOLLOWING'}"
    partition = "".join(f"PARTITION BY {key} " for key in panel)
    window = f"{partition}ORDER BY {period} RANGE BETWEEN {edge} AND {edge}"
    value = f"first_value({query.column(shift.column)}) OVER ({window})"
    return query.let(f"CASE WHEN {period} IS NOT NULL THEN {value} END", None)


def _clock(query: Query, name: str) -> str:
    """The time column as whole periods; a date counts days."""
    source = query.column(name)
    text = query.let(source, "TEXT")
    time = query.let(
        f"CASE WHEN {query.dialect.is_number(source)} THEN NULLIF(CAST({text} AS {DOUBLE}), {NAN}) "
        f"ELSE {query.dialect.microseconds(source)} / CAST(86400e6 AS {DOUBLE}) END"
    )
    refusal = query.refusal(f" in {name!r} is not a whole period or a date.", source)
    return query.let(
        f"CASE WHEN {time} = floor({time}) THEN {time} "
        f"WHEN NOT {is_missing(query, source)} THEN {refusal} END",
        CODE,
    )
