"""What ordered and unordered outcomes share: their categories."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.data.columns import label
from mixedord.data.distinct import tally
from mixedord.design import factors
from mixedord.design.build import DesignRequest
from mixedord.design.factors import Contrast
from mixedord.design.identity import KnownValues
from mixedord.design.info import Outcome, Scalar
from mixedord.design.matrices import ModelMatrices
from mixedord.design.sample import Sample
from mixedord.design.variables import ExpressionBuilder, arguments
from mixedord.errors import DataError, FormulaError, ModelError, Notes, listing
from mixedord.families.family import Family, Predict
from mixedord.formula.nodes import Node
from mixedord.lazy import scipy


class Categorical(Family):
    most_categories: int

    def read_outcome(self, node: Node, builder: ExpressionBuilder) -> tuple[Outcome, Contrast]:
        contrast = Contrast()
        if node.calls("C"):
            if arguments(node).keys() - {"x", "labels"}:
                raise FormulaError("On the outcome, C() takes only labels=. Use order= or base=.")
            contrast = builder.variable(node).contrast or contrast
            node = arguments(node)["x"]
        return Outcome(self.kind, node.name, builder.source(node)), contrast

    def learn_outcome(
        self,
        outcome: Outcome,
        contrast: Contrast,
        sample: Sample,
        request: DesignRequest,
        notes: Notes,
    ) -> Outcome:
        assert outcome.source is not None
        name = outcome.name
        values = sample.levels(outcome.source)
        if len(values) > self.most_categories:
            raise DataError(
                f"Outcome {name!r} has {len(values):,} different values, and the limit is "
                f"{self.most_categories} categories. If it is continuous, use meintreg or "
                "intreg, or group its values."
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
                f"Pass order=[...] with: {listing(labels, 30)}."
            )
        else:
            factors.note_unused(name, factors.unused_categories(values), notes)
        levels = tuple(levels[i] for i in positions)
        labels = tuple(labels[i] for i in positions)
        base = None
        if request.base is not None:
            base = factors.find_level(levels, labels, request.base, "base", name)
        elif "base" in self.options:
            base = int(sample.totals(outcome.source, request.frequency)[positions].argmax())
        return replace(outcome, levels=levels, labels=labels, base=base)

    def is_complete(self, outcome: Outcome) -> bool:
        return outcome.source is not None and 2 <= len(outcome.levels) <= self.most_categories

    def totals(self, outcome: Outcome, matrices: ModelMatrices, weights: Floats | None) -> Floats:
        assert matrices.categories is not None
        return tally(matrices.categories, len(outcome.levels), weights)

    def simulate(self, outcome: Outcome, predict: Predict, rng: np.random.Generator) -> pl.Series:
        below = predict("pr").cumsum(axis=0)
        drawn = rng.random(below.shape[1]) * below[-1]
        passed = pl.Series(np.heaviside(drawn - below[:-1], 1.0).sum(axis=0), nan_to_null=True)
        return categories(shown(outcome.levels, outcome.labels)).gather(passed.cast(pl.UInt32))

    def residuals(self, observed: ModelMatrices, predict: Predict, uniform: Floats) -> Floats:
        assert observed.categories is not None
        probabilities = predict("pr")
        order = np.arange(len(probabilities))[:, None]
        own = probabilities[observed.categories, np.arange(observed.count)]
        # Each tail is summed by itself, so that neither is lost to rounding.
        below = probabilities.sum(axis=0, where=order < observed.categories) + uniform * own
        above = probabilities.sum(axis=0, where=order > observed.categories) + (1 - uniform) * own
        quantiles: Floats = scipy.special.ndtri(np.minimum(below, above))
        return np.where(below < above, quantiles, -quantiles)

    def held_out_scores(
        self, outcome: Outcome, observed: ModelMatrices, predict: Predict
    ) -> dict[str, Floats]:
        assert observed.categories is not None
        probabilities = predict("pr")
        happened = np.arange(len(probabilities))[:, None] == observed.categories
        with np.errstate(divide="ignore"):
            log_loss = -np.log(probabilities.sum(axis=0, where=happened))
        return {
            "log_loss": log_loss,
            **self.quadratic_scores(probabilities - happened),
            "accuracy": 1.0 * (probabilities.argmax(axis=0) == observed.categories),
        }

    def quadratic_scores(self, errors: Floats) -> dict[str, Floats]:
        """From each category's probability less its indicator: (categories, rows)."""
        return {"brier": (errors**2).sum(axis=0)}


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
