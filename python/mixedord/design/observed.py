"""What was observed of an outcome that is not just a point or a category: each row's two bounds.

The bounds are working columns, and the rules are polars expressions, so that fits, predictions and
workers on a cluster all read a row in the same way.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import inf, nan
from typing import Any, NamedTuple

import polars as pl

from mixedord.data.censored_cells import looks_censored, looks_like_unit
from mixedord.data.frames import column
from mixedord.design.bounds import negatives_as_zero, undefined_bounds
from mixedord.design.expressions import LOGARITHMS, col, columns_read, leaves, num, to_polars
from mixedord.design.identity import KnownValues
from mixedord.design.info import TEXT_LEAVES, Expr, Outcome, ValueLabels
from mixedord.errors import DataError, listing, shown
from mixedord.formula.tokens import quote_name, quote_text

# Infinite where open. For a range of categories they are positions in `Outcome.levels`.
LOWER = "__lower"
UPPER = "__upper"
# Of censored(): the value, the limits (infinite where a row has none) and the flags.
VALUE = "__observed"
LIMITS = ("__floor", "__ceiling")
FLAGS = ("__left", "__right")
_CELL = "__cell"  # the number in a cell such as "<0.5"
_SIGN = "__sign"
_ENDS = ("__first", "__last")  # of a range: null where open, and NaN for an unseen category
_OPEN = (-inf, inf)
_LONGEST_LABEL = 100  # that a message repeats


class Fault(NamedTuple):
    """Rows that are an error."""

    test: pl.Expr
    message: Callable[[str, Any], str]  # from the words for the row, and the quoted value
    quoted: str | None = None  # a column


class Rules(NamedTuple):
    """Tests of rows. Those that drop a row are keyed by the name that a note gives."""

    missing: dict[str, pl.Expr]
    undefined: dict[str, pl.Expr]
    faults: list[Fault]


def plain_fault(test: pl.Expr, before: str, after: str) -> Fault:
    return Fault(test, lambda row, _: f"{before} {row}. {after}")


def bound_columns(outcome: Outcome, labels: Sequence[ValueLabels]) -> list[list[pl.Expr]]:
    """The working columns, in steps that each read the ones before."""
    if outcome.has_ranges:
        return _range_columns(outcome, labels)
    if outcome.is_censored:
        return _censored_columns(outcome)
    ends = zip(_ends(outcome), _OPEN, (LOWER, UPPER), strict=True)
    return [[_filled(to_polars(bound), end).alias(name) for bound, end, name in ends]]


def bound_rules(outcome: Outcome) -> Rules:
    """On a frame that has the `bound_columns`."""
    if outcome.is_censored:
        return _censored_rules(outcome)
    lower = pl.col(LOWER)
    upper = pl.col(UPPER)
    name = outcome.name
    faults = _unseen_categories(outcome) if outcome.has_ranges else _unreadable_bands(outcome)
    missing = (lower == -inf) & (upper == inf)
    for fault in faults:
        missing &= ~fault.test
    undefined = {}
    if is_undefined := undefined_bounds(outcome):
        undefined[name] = to_polars(is_undefined) != 0
        missing &= ~undefined[name]
    faults += [
        plain_fault(
            lower > upper,
            f"In {name}, the lower bound is above the upper in",
            "Swap or correct them.",
        ),
        plain_fault(
            (lower == inf) | (upper == -inf),
            f"In {name}, a bound is infinite on the wrong side in",
            "An open lower bound is null or -inf, an open upper null or inf.",
        ),
    ]
    return Rules({name: missing}, undefined, faults)


def read_bounds(
    outcome: Outcome,
    labels: Sequence[ValueLabels],
    frame: pl.DataFrame,
    *,
    strict: bool,
    numbered: bool,
) -> pl.DataFrame:
    """The two bounds on every row, or null where a fit would drop the row. A row that a fit would
    refuse is an error if `strict`, and otherwise null too."""
    for step in bound_columns(outcome, labels):
        frame = frame.with_columns(step)
    missing, undefined, faults = bound_rules(outcome)
    unknown = pl.any_horizontal(*missing.values(), *undefined.values())
    for fault in faults:
        rows = frame.select((fault.test & ~unknown).arg_true()).to_series()
        if len(rows) and strict:
            where = f"row {rows[0]} (counting from 0)" if numbered else "a row"
            raise DataError(fault.message(where, fault.quoted and frame[fault.quoted][rows[0]]))
        if len(rows):
            unknown |= fault.test.fill_null(False)
    return frame.select(pl.when(~unknown).then(name).alias(name) for name in (LOWER, UPPER))


def limits_of(outcome: Outcome) -> list[Expr | None]:
    """The lower and upper limit of `censored()`, whether they are constants or not."""
    pairs = zip(outcome.limits, outcome.row_limits, strict=True)
    return [by_row if constant is None else num(constant) for constant, by_row in pairs]


def limit_columns(outcome: Outcome) -> list[pl.Expr]:
    ends = zip(limits_of(outcome), _OPEN, LIMITS, strict=True)
    return [_filled(to_polars(limit or num(end)), end).alias(name) for limit, end, name in ends]


def _ends(outcome: Outcome) -> tuple[Expr, Expr]:
    assert outcome.lower is not None and outcome.upper is not None
    return outcome.lower, outcome.upper


def _filled(value: pl.Expr, end: float) -> pl.Expr:
    return value.fill_nan(None).fill_null(end)


def _absent(name: str) -> pl.Expr:
    return to_polars(Expr("missing", (col(name),))) != 0


def _text_leaf(expr: Expr) -> Expr | None:
    return next((leaf for leaf in leaves(expr) if leaf.op in TEXT_LEAVES), None)


def _flag(flag: Expr) -> Expr:
    """A blank qualifier is not the label that marks a row, so it does not make the flag unknown."""
    if flag.op == "is":
        return Expr("or zero", (flag,))
    return replace(flag, args=tuple(map(_flag, flag.args)))


def _with_cell_read(value: Expr) -> Expr:
    if value.op == "cell":
        return col(_CELL)
    return replace(value, args=tuple(map(_with_cell_read, value.args)))


def has_marks(outcome: Outcome, side: int) -> bool:
    """Whether flags or cells such as "<0.5" say which rows are beyond the limit on this side."""
    cell = _text_leaf(_ends(outcome)[0])
    return outcome.flags[side] is not None or (cell is not None and 2 * side - 1 in cell.numbers)


def is_at_limit(outcome: Outcome, side: int) -> pl.Expr:
    """The rows whose value is their limit, but for rounding."""
    limit = pl.col(LIMITS[side])
    relative, absolute = outcome.rounding
    return limit.is_finite() & ((pl.col(VALUE) - limit).abs() <= absolute + relative * limit.abs())


def marked(side: int) -> pl.Expr:
    """The rows that a flag or their own cell puts beyond a limit."""
    return (pl.col(FLAGS[side]) == 1).fill_null(False) | (pl.col(_SIGN) == 2 * side - 1)


def _censored_columns(outcome: Outcome) -> list[list[pl.Expr]]:
    value = _ends(outcome)[0]
    cell = _text_leaf(value)
    number = _with_cell_read(value)
    flags = (to_polars(_flag(flag or num(0))).fill_nan(None) for flag in outcome.flags)
    inputs = [
        to_polars(number).alias(VALUE),
        to_polars(Expr("cell sign", text=cell.text) if cell else num(0)).alias(_SIGN),
        *limit_columns(outcome),
        *(flag.alias(name) for flag, name in zip(flags, FLAGS, strict=True)),
    ]
    y = pl.col(VALUE).fill_nan(None)
    floor, ceiling = map(pl.col, LIMITS)
    beyond = [y <= floor, y >= ceiling]
    for side in (0, 1):
        # A laboratory that writes "<0.5" for a non-detect has measured its "0.5".
        if has_marks(outcome, side):
            beyond[side] &= ~is_at_limit(outcome, side)
        elif any(outcome.rounding):
            beyond[side] |= is_at_limit(outcome, side)
    below, above = beyond
    if (clamped := negatives_as_zero(number)) != number and limits_of(outcome)[0] is not None:
        below |= y.is_null() & floor.is_finite() & (to_polars(clamped) <= floor)
    # A marked row's own value is its limit, unless the given limit says less.
    cases = [
        (marked(0), pl.lit(-inf), pl.max_horizontal(y, floor)),
        (marked(1), pl.min_horizontal(y, ceiling), pl.lit(inf)),
        (below, pl.lit(-inf), floor),
        (above, ceiling, pl.lit(inf)),
    ]
    lower = upper = y
    for test, low, high in reversed(cases):
        lower = pl.when(test).then(low).otherwise(lower)
        upper = pl.when(test).then(high).otherwise(upper)
    cells = [to_polars(cell).alias(_CELL)] if cell else []
    return [cells, inputs, [lower.alias(LOWER), upper.alias(UPPER)]]


def _censored_rules(outcome: Outcome) -> Rules:
    name = outcome.name
    value = _ends(outcome)[0]
    is_marked = marked(0) | marked(1)
    rules = Rules({}, {}, [])
    is_unreadable = pl.lit(False)
    for leaf in leaves(value):
        if leaf.op == "cell":
            number = pl.col(_CELL)
            is_flagged = pl.any_horizontal(pl.col(FLAGS) == 1).fill_null(False)
            is_unreadable = number.is_nan().fill_null(False) & ~is_flagged
            message = partial(_unreadable, leaf.text, value.op)
            rules.faults.append(Fault(is_unreadable, message, leaf.text))
            absent = number.is_null()
        else:
            absent = column(leaf.text).is_null() if leaf.op == "is" else _absent(leaf.text)
        rules.missing[leaf.text] = absent & ~is_marked
    if value.args:
        rules.undefined[name] = pl.col(LOWER).is_null() & ~is_unreadable
    quoted = next(iter(columns_read(value)))
    for side, (limit, flag) in enumerate(zip(outcome.row_limits, outcome.flags, strict=True)):
        if limit is not None and limit.args:
            is_given = ~pl.any_horizontal(map(_absent, columns_read(limit)))
            failed = is_given & to_polars(limit).is_nan().fill_null(True)
            rules.undefined[name] = rules.undefined.get(name, pl.lit(False)) | failed
        if flag is not None:
            own = pl.col(FLAGS[side])
            shown = ", ".join(columns_read(flag))
            rules.missing[shown] = rules.missing.get(shown, pl.lit(False)) | own.is_null()
            message = partial(_not_a_flag, name, side)
            rules.faults.append(Fault(~own.is_in([0.0, 1.0]), message, FLAGS[side]))
        if flag is not None or _text_leaf(value):
            near = pl.col((UPPER, LOWER)[side])
            message = partial(_no_limit, quoted, value.op, side)
            rules.faults.append(Fault(marked(side) & near.is_infinite(), message, quoted))
    floor, ceiling = map(pl.col, LIMITS)
    both = f"In {name}, a value is marked as both left- and right-censored in"
    crossed = f"In {name}, the lower limit is not below the upper in"
    infinite = f"{quoted if value.op in ('col', 'cell') else name!r} is infinite in"
    rules.faults[:0] = [
        plain_fault(marked(0) & marked(1), both, "Correct the flags."),
        plain_fault(floor >= ceiling, crossed, "Swap or correct them."),
    ]
    remedy = "Correct it. If it is beyond a limit, give that limit as lower= or upper=."
    is_infinite = (pl.col(LOWER) == inf) | (pl.col(UPPER) == -inf)
    rules.faults.append(plain_fault(is_infinite, infinite, remedy))
    return rules


def _under(function: str, argument: str) -> str:
    """For a remedy, which must take the outcome's logarithm if that has one."""
    return f"{function}({argument})" if function in LOGARITHMS else argument


def _unreadable(name: str, function: str, row: str, cell: str) -> str:
    own = quote_name(name)
    limited = f"{_under(function, own)}, lower={_under(function, 'limit')}"
    flagged = f"censored({limited}, left={own} == {quote_text(cell[:_LONGEST_LABEL])})"
    remedy = (
        "Write a measurement as a number, and a limit as '<0.5' or '>100', with no units. If "
        "its mark sets off decimals or thousands, say which with decimal='.' or decimal=','. "
        "Leave a cell blank only if nothing was measured."
    )
    if looks_like_unit(cell):
        remedy = "If it is in a row of units, remove that row, or list it in read()'s missing=."
    elif looks_censored(cell) or not any(map(str.isdigit, cell)):
        remedy = (
            f"If it means a value below a limit, write it as '<0.5' with that limit, or use "
            f"{flagged}; above one, upper= and right=. Leave a cell blank only if nothing was "
            "measured: without its censored rows the fit is biased."
        )
    return f"Column {name!r} has {shown(cell)} in {row}, which censored() cannot read. {remedy}"


def _not_a_flag(name: str, side: int, row: str, value: float) -> str:
    option = ("left", "right")[side]
    return (
        f"In {name}, {option}= is {value:g} in {row}. A flag is True or False, or 1 or 0. For "
        f"other codes write a comparison, such as {option}=status == {value:g}."
    )


def _no_limit(name: str, function: str, side: int, row: str, value: object) -> str:
    option = f"{('lower', 'upper')[side]}={_under(function, 'limit')}"
    return (
        f"Column {name!r} has {value!r} in {row}, which is censored but gives no finite limit. Put "
        f"the limit in that cell, or pass it to censored() as {option}, where the limit "
        "may be a column. Dropping such rows would bias the fit."
    )


def _unreadable_bands(outcome: Outcome) -> list[Fault]:
    ends = list(filter(None, map(_text_leaf, _ends(outcome))))
    if not ends:
        return []
    name = ends[0].text

    def message(row: str, cell: object) -> str:
        return (
            f"Column {name!r} has {shown(cell)} in {row}, which is not an interval such as "
            "'(20, 40]'. Correct it, or give the ends as two columns: interval(low, high). For "
            f"numbers and cells such as '<0.5', use censored({quote_name(name)})."
        )

    test = pl.any_horizontal(to_polars(end).is_nan() for end in ends).fill_null(False)
    return [Fault(test, message, name)]


def range_end(bound: Expr) -> pl.Expr:
    """One end of a range of categories, in its column's own type."""
    return column(bound.text) if bound.op == "col" else to_polars(bound)


def _range_columns(outcome: Outcome, labels: Sequence[ValueLabels]) -> list[list[pl.Expr]]:
    ends = []
    for bound, end, name in zip(_ends(outcome), _OPEN, _ENDS, strict=True):
        own = next((entry for entry in labels if entry.column == bound.text), None)
        find = partial(_positions, outcome, own, end)
        ends.append(range_end(bound).map_batches(find, pl.Float64, is_elementwise=True).alias(name))
    first, last = map(pl.col, _ENDS)
    # The end categories reach to infinity, so a range of all the categories says nothing.
    lower = pl.when(first != 0).then(first) if outcome.levels else first
    upper = pl.when(last != len(outcome.levels) - 1).then(last)
    return [ends, [lower.fill_null(-inf).alias(LOWER), upper.fill_null(inf).alias(UPPER)]]


def _positions(
    outcome: Outcome, labels: ValueLabels | None, open_end: float, values: pl.Series
) -> pl.Series:
    """Until the categories are known, every value has the position 0."""
    if values.dtype.is_float():
        values = values.cast(pl.Float64).fill_nan(None).replace(open_end, None)
    present = values.drop_nulls().unique()
    if present.is_empty():
        return pl.repeat(None, len(values), dtype=pl.Float64, eager=True)
    known = KnownValues(outcome.levels, outcome.labels, labels, values.name)
    found = [known.position(value) if outcome.levels else 0 for value in present]
    positions = pl.Series([nan if x is None else x for x in found], dtype=pl.Float64)
    return values.replace_strict(present, positions, default=None, return_dtype=pl.Float64)


def _unseen_categories(outcome: Outcome) -> list[Fault]:
    def message(name: str, row: str, value: object) -> str:
        return (
            f"Column {name!r} has {value!r} in {row}, which gives a category that the fit never "
            f"saw. It knows {listing(outcome.levels)}."
        )

    names = [columns_read(bound)[0] for bound in _ends(outcome)]
    return [
        Fault(pl.col(end).is_nan().fill_null(False), partial(message, name), name)
        for end, name in zip(_ENDS, names, strict=True)
    ]
