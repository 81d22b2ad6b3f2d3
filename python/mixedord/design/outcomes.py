"""The left of a formula: ordered or unordered categories, or the bounds of an interval."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace
from math import inf

import polars as pl

from mixedord.design import factors
from mixedord.design.expressions import to_polars
from mixedord.design.info import Expr, Outcome, Scalar
from mixedord.design.sample import Sample
from mixedord.design.screen import LOWER, UPPER
from mixedord.design.transforms import is_pending
from mixedord.design.variables import Contrast, Lowering, arguments, constant
from mixedord.errors import DataError, FormulaError, ModelError, Notes, listing
from mixedord.formula.nodes import Node

MAX_OUTCOMES = {"ordered": 500, "unordered": 100}


def lower_interval(node: Node, name: str, lowering: Lowering) -> Outcome:
    def bound(part: Node) -> Expr:
        return lowering.numeric(lowering.source(part))

    if node.calls("interval"):
        given = arguments(node)
        lower, upper = bound(given["lower"]), bound(given["upper"])
        if is_pending(lower) or is_pending(upper):
            raise FormulaError(f"{name} would centre its two bounds differently. Use I() for both.")
        return Outcome("interval", name, lower=lower, upper=upper)
    if not node.calls("censored"):
        return Outcome("interval", name, lower=bound(node), upper=bound(node))
    given = arguments(node)
    kinds = (int, float, type(None))
    limits = [
        constant(given[k], kinds, "a number") if k in given else None for k in ("lower", "upper")
    ]
    y = bound(given["y"])
    floor, ceiling = (None if at is None else lowering.as_held(float(at), y) for at in limits)
    if floor is None and ceiling is None:
        raise FormulaError(f"{name} needs a limit: lower=, upper= or both.")
    if floor is not None and ceiling is not None and floor >= ceiling:
        raise FormulaError(f"In {name}, the lower limit must be below the upper.")
    return Outcome("interval", name, lower=y, upper=y, limits=(floor, ceiling))


def has_bounds(outcome: Outcome) -> bool:
    """Whether an outcome may be anything but a category or a point."""
    return outcome.lower != outcome.upper or outcome.limits != (None, None)


def check_interval(outcome: Outcome, sample: Sample) -> None:
    """Refuse bounds from which no location and scale can be estimated."""
    assert outcome.lower is not None
    lower = upper = to_polars(outcome.lower)
    if has_bounds(outcome):
        lower, upper = pl.col(LOWER), pl.col(UPPER)
    highest, lowest, *ends = sample.aggregate(lower.max(), upper.min(), lower.min(), upper.max())
    if highest == -inf or lowest == inf:
        side = "left" if highest == -inf else "right"
        raise DataError(
            f"Every row of {outcome.name} is {side}-censored, so the model cannot be estimated. "
            "Check the bounds."
        )
    if ends == [highest, lowest]:
        raise DataError(f"Outcome {outcome.name!r} is the same in every row: nothing to explain.")


def learn_categories(
    outcome: Outcome,
    contrast: Contrast,
    sample: Sample,
    order: Sequence[Scalar] | None,
    base: Scalar | None,
    weight: str | None,
    notes: Notes,
) -> Outcome:
    assert outcome.source is not None
    name, values = outcome.name, sample.levels(outcome.source)
    if len(values) > MAX_OUTCOMES[outcome.kind]:
        raise DataError(
            f"Outcome {name!r} has {len(values):,} different values, and the limit is "
            f"{MAX_OUTCOMES[outcome.kind]} categories. If it is continuous, use meintreg or "
            "intreg, or group its values."
        )
    levels, labels = factors.describe_levels(name, values, contrast, notes)
    if len(levels) == 1:
        raise DataError(
            f"Outcome {name!r} has only one category in the sample, {labels[0]!r}. "
            "At least two are needed."
        )
    positions = list(range(len(levels)))
    if order is not None:
        positions = _ordered(name, levels, labels, order, notes)
    elif outcome.kind == "ordered" and values.dtype == pl.String:
        raise DataError(
            f"Outcome {name!r} is text, so its order is unknown. "
            f"Pass order=[...] with: {listing(labels, 30)}."
        )
    else:
        factors.note_unused(name, factors.unused_categories(values), notes)
    levels, labels = tuple(levels[i] for i in positions), tuple(labels[i] for i in positions)
    chosen = None
    if base is not None:
        chosen = factors.find_level(levels, labels, base, "base", name)
    elif outcome.kind == "unordered":
        chosen = int(sample.totals(outcome.source, weight)[positions].argmax())
    return replace(outcome, levels=levels, labels=labels, base=chosen)


def _ordered(
    name: str, levels: Sequence[Scalar], labels: Sequence[str], order: object, notes: Notes
) -> list[int]:
    if isinstance(order, str | bytes | Set | Mapping) or not isinstance(order, Iterable):
        raise ModelError(f"order= must be a list of the labels of {name!r}, from low to high.")
    index = factors.level_index(levels, labels)
    found = [(value, factors.locate(index, value)) for value in order]
    positions = [position for _, position in found if position is not None]
    if repeated := [labels[i] for i in set(positions) if positions.count(i) > 1]:
        raise ModelError(f"order= lists {listing(repeated)} more than once.")
    if absent := [level for i, level in enumerate(levels) if i not in positions]:
        raise ModelError(f"order= leaves out values of {name!r}: {listing(absent)}. List them all.")
    factors.note_unused(name, [value for value, position in found if position is None], notes)
    return positions
