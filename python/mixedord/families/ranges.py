"""An ordered outcome that is known only to lie in a range of categories: `interval(low, high)`."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np
import polars as pl

from mixedord.arrays import Floats, Indices
from mixedord.data.distinct import distinct
from mixedord.data.frames import is_text, reading
from mixedord.design.expressions import col
from mixedord.design.info import Outcome
from mixedord.design.matrices import ModelMatrices
from mixedord.design.observed import LOWER, UPPER, bound_columns, range_end
from mixedord.design.sample import Sample
from mixedord.design.transforms import is_pending
from mixedord.design.variables import ExpressionBuilder, arguments
from mixedord.errors import DataError, FormulaError, Notes, listing
from mixedord.formula.nodes import Node

# A range's width is a sum over its categories, which takes a design column for each.
MOST_CATEGORIES = 100


def read_range(call: Node, builder: ExpressionBuilder) -> Outcome:
    given = arguments(call)
    if "upper" not in given:
        raise FormulaError(
            f"In an ordered model, {call.name} needs the first and the last category of each "
            f"row's range. If {given['lower'].written} holds bands, they are categories already, "
            "so write it alone; intreg would use their ends."
        )
    lower, upper = (builder.source(given[side]) for side in ("lower", "upper"))
    if is_pending(lower) or is_pending(upper):
        raise FormulaError(f"{call.name} would centre its two ends differently. Use I() for both.")
    if lower == upper:
        return Outcome("ordered", call.name, lower)
    return Outcome("ordered", call.name, lower=lower, upper=upper)


def range_values(outcome: Outcome, sample: Sample) -> pl.Series:
    """The distinct values at either end, ascending. They are an Enum if one order holds for all."""
    ends = []
    for values, open_end in zip(_pairs(outcome, sample)[:, :2], (-inf, inf), strict=True):
        if values.dtype.is_float():
            values = values.fill_nan(None).replace(open_end, None)
            if values.is_infinite().any():
                raise DataError(
                    f"In {outcome.name}, a bound is infinite on the wrong side. An open lower "
                    "bound is null or -inf, an open upper null or inf."
                )
        if values.count():
            ends.append(values.drop_nulls())
    types = [values.dtype for values in ends]
    if not any(map(is_text, types)):
        if len(set(types)) > 1 and not all(x.is_numeric() or x == pl.Boolean for x in types):
            raise _unlike(outcome, types)
        # A Float32 stands for the decimal that it prints as.
        if len(set(types)) > 1:
            ends = [
                x.cast(pl.String).cast(pl.Float64) if x.dtype == pl.Float32 else x for x in ends
            ]
        both = pl.concat([x.alias("end").to_frame() for x in ends], how="vertical_relaxed")
        return distinct(both.to_series()).values
    if not all(map(is_text, types)):
        raise _unlike(outcome, types)
    texts = pl.concat([values.cast(pl.String) for values in ends]).unique()
    orders = [x.categories.to_list() for x in types if isinstance(x, pl.Enum)]
    for order in orders:
        if set(texts) <= set(order) and all(_agree(order, other) for other in orders):
            return distinct(texts.cast(pl.Enum(order))).values
    return texts.sort()


def _unlike(outcome: Outcome, types: Sequence[pl.DataType]) -> DataError:
    first, last = (type(dtype).__name__ for dtype in types)
    return DataError(
        f"The two ends of {outcome.name} have the types {first} and {last}. Give both as the same "
        "labels, or both as numbers."
    )


def _agree(order: Sequence[str], other: Sequence[str]) -> bool:
    return [x for x in order if x in other] == [x for x in other if x in order]


def _pairs(outcome: Outcome, sample: Sample) -> pl.DataFrame:
    """The distinct pairs of ends, with the number of rows of each."""
    assert outcome.lower is not None and outcome.upper is not None
    ends = [range_end(outcome.lower).alias("first"), range_end(outcome.upper).alias("last")]
    with reading():
        return sample.frame.lazy().group_by(ends).len().collect(engine="streaming")


def describe_ranges(outcome: Outcome, sample: Sample, notes: Notes) -> None:
    """Count the ranges, and say which cutpoints they leave without support."""
    count = len(outcome.levels)
    if count > MOST_CATEGORIES:
        raise DataError(
            f"{outcome.name} has {count:,} categories, and with ranges the limit is "
            f"{MOST_CATEGORIES}. If the bounds are measurements, use meintreg or intreg."
        )
    pairs = _pairs(outcome, sample)
    renamed = replace(outcome, lower=col("first"), upper=col("last"))
    for step in bound_columns(renamed, ()):
        pairs = pairs.with_columns(step)
    first, last = _clipped(pairs[LOWER].to_numpy(), pairs[UPPER].to_numpy(), count)
    rows = pairs["len"].to_numpy()
    is_whole = last - first == count - 1
    if whole := int(rows[is_whole].sum()):
        notes.add(
            f"A range of all the categories says nothing of {outcome.name}, and counts as missing: "
            f"{whole:,} of the rows."
        )
    if is_whole.all() or (first > last).any():
        return  # which the screening of the rows reports
    wide = int(rows[(first < last) & ~is_whole].sum())
    notes.add(
        f"The outcome is a range of categories in {wide:,} of {rows[~is_whole].sum():,} rows."
    )
    supported = set(first[~is_whole]) & set(last[~is_whole])
    if vague := [label for k, label in enumerate(outcome.labels) if k not in supported]:
        notes.warn(
            f"In {outcome.name}, no row shows that {listing(vague)} ever occurs: a category must "
            "begin some row's range and end some row's. The cutpoints beside it cannot all be "
            "estimated. Merge it with its neighbour, or write null for an end that is open."
        )


def _clipped(lower: Floats, upper: Floats, count: int) -> tuple[Indices, Indices]:
    return lower.clip(0, count - 1).astype(np.intp), upper.clip(0, count - 1).astype(np.intp)


def category_ranges(
    count: int, matrices: ModelMatrices, rows: Indices | slice = slice(None)
) -> tuple[Indices, Indices]:
    """The first and last category of each of these rows, among `count` categories."""
    if matrices.lower is None or matrices.upper is None:
        assert matrices.categories is not None
        categories = matrices.categories[rows].astype(np.intp)
        return categories, categories
    return _clipped(matrices.lower[rows], matrices.upper[rows], count)
