"""What ordered and unordered outcomes share: their categories."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.data.censored_cells import first_censored
from mixedord.data.columns import label
from mixedord.data.distinct import tally
from mixedord.design import factors
from mixedord.design.build import DesignRequest
from mixedord.design.factors import Contrast
from mixedord.design.identity import KnownValues
from mixedord.design.info import Outcome, Scalar
from mixedord.design.matrices import ModelMatrices
from mixedord.design.sample import Sample
from mixedord.design.variables import ExpressionBuilder, arguments, read_contrast
from mixedord.errors import DataError, FormulaError, ModelError, Notes, listing, warn
from mixedord.families.family import Family, Predict
from mixedord.families.ranges import category_ranges, describe_ranges, range_values, read_range
from mixedord.formula.nodes import Node
from mixedord.lazy import scipy


class Categorical(Family):
    most_categories: int

    def read_outcome(self, node: Node, builder: ExpressionBuilder) -> tuple[Outcome, Contrast]:
        contrast = Contrast()
        if node.calls("C"):
            if arguments(node).keys() - {"x", "labels"}:
                raise FormulaError("On the outcome, C() takes only labels=. Use order= or base=.")
            contrast = read_contrast(arguments(node))
            node = arguments(node)["x"]
        if node.calls("interval") and self.has_cutpoints:
            return read_range(node, builder), contrast
        return Outcome(self.kind, node.name, builder.source(node)), contrast

    def learn_outcome(
        self,
        outcome: Outcome,
        contrast: Contrast,
        sample: Sample,
        request: DesignRequest,
        notes: Notes,
    ) -> Outcome:
        name = outcome.name
        source = outcome.source
        values = range_values(outcome, sample) if source is None else sample.levels(source)
        if len(values) > self.most_categories:
            raise DataError(
                f"Outcome {name!r} has {len(values):,} different values, and the limit is "
                f"{self.most_categories} categories. If it is continuous, use meintreg or "
                f"intreg, or group its values.{_hint(name, values)}"
            )
        levels, labels = factors.describe_levels(name, values, contrast, notes)
        if len(levels) == 1:
            raise DataError(
                f"Outcome {name!r} has only one category in the sample, {labels[0]!r}. "
                "At least two are needed."
            )
        positions = list(range(len(levels)))
        if request.order is not None:
            positions = _ordered(name, levels, labels, request.order, notes)
        elif self.has_cutpoints and values.dtype == pl.String:
            raise DataError(
                f"Outcome {name!r} is text, so its order is unknown. "
                f"Pass order=[...] with: {listing(labels, 30)}.{_hint(name, values)}"
            )
        else:
            factors.note_unused(name, factors.unused_categories(values), notes)
        levels = tuple(levels[i] for i in positions)
        labels = tuple(labels[i] for i in positions)
        base = None
        if request.base is not None:
            base = factors.find_level(levels, labels, request.base, "base", name)
        elif "base" in self.options and source is not None:
            base = int(sample.totals(source, request.frequency)[positions].argmax())
        outcome = replace(outcome, levels=levels, labels=labels, base=base)
        if outcome.has_ranges:
            describe_ranges(outcome, sample, notes)
        return outcome

    def is_complete(self, outcome: Outcome) -> bool:
        has_ends = outcome.has_ranges and outcome.upper not in (None, outcome.lower)
        has_one = (outcome.source is not None) != has_ends and outcome.has_bounds == has_ends
        return has_one and 2 <= len(outcome.levels) <= self.most_categories

    def totals(self, outcome: Outcome, matrices: ModelMatrices, weights: Floats | None) -> Floats:
        """A range's weight is shared evenly among its categories."""
        count = len(outcome.levels)
        if matrices.categories is not None:
            return tally(matrices.categories, count, weights)
        first, last = category_ranges(count, matrices)
        shares = (1.0 if weights is None else weights) / (last - first + 1)
        by_range = np.bincount(first * count + last, shares, count**2).reshape(count, count)
        return np.array([by_range[: k + 1, k:].sum() for k in range(count)])

    def simulate(self, outcome: Outcome, predict: Predict, rng: np.random.Generator) -> pl.Series:
        below = predict("pr").cumsum(axis=0)
        drawn = rng.random(below.shape[1]) * below[-1]
        passed = pl.Series(np.heaviside(drawn - below[:-1], 1.0).sum(axis=0), nan_to_null=True)
        return categories(shown(outcome.levels, outcome.labels)).gather(passed.cast(pl.UInt32))

    def residuals(self, observed: ModelMatrices, predict: Predict, uniform: Floats) -> Floats:
        probabilities = predict("pr")
        first, last = category_ranges(len(probabilities), observed)
        order = np.arange(len(probabilities))[:, None]
        own = probabilities.sum(axis=0, where=(first <= order) & (order <= last))
        # Each tail is summed by itself, so that neither is lost to rounding.
        below = probabilities.sum(axis=0, where=order < first) + uniform * own
        above = probabilities.sum(axis=0, where=order > last) + (1 - uniform) * own
        quantiles: Floats = scipy.special.ndtri(np.minimum(below, above))
        return np.where(below < above, quantiles, -quantiles)

    def held_out_scores(
        self, outcome: Outcome, observed: ModelMatrices, predict: Predict
    ) -> dict[str, Floats]:
        probabilities = predict("pr")
        first, last = category_ranges(len(probabilities), observed)
        order = np.arange(len(probabilities))[:, None]
        happened = (first <= order) & (order <= last)
        with np.errstate(divide="ignore"):
            log_loss = -np.log(probabilities.sum(axis=0, where=happened))
        others = {
            **self.quadratic_scores(probabilities - happened),
            "accuracy": 1.0 * (probabilities.argmax(axis=0) == first),
        }
        if wide := np.count_nonzero(first < last):
            # Over the other rows alone they would reward a model that ignores the vague categories.
            warn(
                f"{listing(others)} need each row's own category, and are null because {wide:,} "
                "rows give only a range. Compare models by log_loss."
            )
            others = dict.fromkeys(others, np.full(observed.count, np.nan))
        return {"log_loss": log_loss, **others}

    def quadratic_scores(self, errors: Floats) -> dict[str, Floats]:
        """From each category's probability less its indicator: (categories, rows)."""
        return {"brier": (errors**2).sum(axis=0)}


def _hint(name: str, values: pl.Series) -> str:
    if values.dtype != pl.String or not (cell := first_censored(values)):
        return ""
    return f" If {cell!r} is a measurement beyond a limit, use intreg with censored({name})."


def shown(levels: Sequence[Scalar], labels: Sequence[str]) -> Sequence[Scalar]:
    """Categories as results show them: the values, unless those are codes with labels."""
    return levels if list(map(label, levels)) == list(labels) else labels


def categories(values: Sequence[Scalar]) -> pl.Series:
    """An outcome's categories: text as an Enum, numbers and Booleans as they are."""
    if any(isinstance(value, str) for value in values):
        labels = list(map(str, values))
        return pl.Series(labels, dtype=pl.Enum(labels))
    return pl.Series(values, strict=False)


def _ordered(
    name: str, levels: Sequence[Scalar], labels: Sequence[str], order: object, notes: Notes
) -> list[int]:
    if isinstance(order, str | bytes | Set | Mapping) or not isinstance(order, Iterable):
        raise ModelError(f"order= must be a list of the labels of {name!r}, from low to high.")
    known = KnownValues(levels, labels, name=name)
    found = [(value, known.position(value)) for value in order]
    positions = [position for _, position in found if position is not None]
    if repeated := [labels[i] for i in set(positions) if positions.count(i) > 1]:
        raise ModelError(f"order= lists {listing(repeated)} more than once.")
    if absent := [level for i, level in enumerate(levels) if i not in positions]:
        raise ModelError(f"order= leaves out values of {name!r}: {listing(absent)}. List them all.")
    factors.note_unused(name, [value for value, position in found if position is None], notes)
    return positions
