"""Ordered categories: Pr(Y <= k) = F((cut_k - eta) / sigma)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixedord import _core
from mixedord.arrays import Codes, Floats, Indices
from mixedord.design.info import DesignInfo, Outcome
from mixedord.design.matrices import ModelMatrices
from mixedord.errors import listing
from mixedord.families.categories import Categorical
from mixedord.families.family import (
    LINEAR_STATISTICS,
    POSITION,
    SCALE,
    SIGMA,
    WIDTH,
    Bounds,
    Cutpoints,
    RowDesigns,
    RowModel,
    StatisticRule,
)
from mixedord.families.links import LINKS
from mixedord.families.ranges import category_ranges
from mixedord.results import Results

_SMALLEST_SHARE = 1e-15  # keeps a starting cutpoint finite


class _Coding(NamedTuple):
    """The rows' outcomes, for a kernel that has an anchor and a width for each category."""

    anchors: Codes
    sides: NDArray[np.int8]
    widths: Codes | None  # or else:
    summed_widths: list[Floats]  # for each category, 1 on the rows whose width includes its own


def _code(count: int, matrices: ModelMatrices) -> _Coding:
    """The lowest category reaches down from its cutpoint, and the others up from the one below."""
    categories = matrices.categories
    if categories is not None:
        sides = (2 * (categories > 0).view(np.int8) - 1).astype(np.int8, copy=False)
        return _Coding(categories, sides, categories, [])
    first, last = category_ranges(count, matrices)
    # The cutpoint above a category is the anchor of the next one.
    anchors = np.where(first > 0, first, last + 1).astype(np.uint32)
    sides = np.where(first > 0, 1, -1).astype(np.int8)
    # A range that holds an end category has that one's width, which is open.
    low = np.where(last == count - 1, last, first)
    high = np.where(first == 0, first, last)
    if np.array_equal(low, high):
        return _Coding(anchors, sides, low.astype(np.uint32), [])
    return _Coding(
        anchors, sides, None, [((low <= k) & (k <= high)).astype(float) for k in range(count)]
    )


class Ordered(Categorical):
    kind = "ordered"
    options = (
        "het",
        "waldhet",
        "covariance",
        "intmethod",
        "intpoints",
        "small",
        "order",
        "nominal",
    )
    has_cutpoints = True
    most_categories = 500
    statistics = {  # noqa: RUF012
        "pr": StatisticRule("ordered", "latent", "logit", each_outcome=True),
        "cumulative": StatisticRule("cumulative", "latent", "logit", each_outcome=True),
        "class": StatisticRule("ordered", "latent", "logit"),
        "mean": StatisticRule("mean score", "latent", scored=True),
        **LINEAR_STATISTICS,
        "density": StatisticRule("ordered", "latent", "logit", at="observed category"),
        "distribution": StatisticRule("cumulative", "latent", "logit", at="observed category"),
        "sigma": SIGMA,
    }

    def row_models(
        self, outcome: Outcome, matrices: ModelMatrices, location: float
    ) -> Callable[[RowDesigns], RowModel]:
        count = len(outcome.levels)
        coding = _code(count, matrices)
        anchors = None if matrices.mean.offset is None else -matrices.mean.offset
        offsets = [anchors, None, matrices.scale.offset]

        def build(given: RowDesigns) -> RowModel:
            def design(codes: Codes | None, dense: list[Floats]) -> _core.Design:
                coded = [] if codes is None else [(codes, x, count) for x in [None, *given.nominal]]
                dense = dense + [x * own for x in given.nominal for own in dense]
                return _core.Design(matrices.count, False, dense, coded, given.tree, given.threads)

            cuts = widths = design(coding.anchors, [])
            if coding.widths is not coding.anchors:
                widths = design(coding.widths, coding.summed_widths)
            designs = [(POSITION, given.mean), (POSITION, cuts), (WIDTH, widths)]
            if given.scale is not None:
                designs.append((SCALE, given.scale))
            return _core.CumulativeLink(
                given.link, designs, offsets, coding.sides, given.weights, given.tree
            )

        return build

    def bounds(
        self, outcome: Outcome, matrices: ModelMatrices, rows: Indices, eta: Floats, cuts: Cutpoints
    ) -> Bounds:
        first, last = category_ranges(len(outcome.levels), matrices, rows)
        above = np.flatnonzero(last < self.cutpoints(outcome))
        below = np.flatnonzero(first > 0)
        own = np.r_[above, below]
        signs = np.repeat([1.0, -1.0], [len(above), len(below)])
        linear = cuts(own, np.r_[last[above], first[below] - 1]) - eta[0, own]
        return Bounds(own, signs, np.zeros(len(own)), signs[:, None] * linear)

    def null_constants(self, outcome: Outcome, link: str, totals: Floats) -> Floats:
        shares = np.cumsum(totals)[:-1] / totals.sum()
        shares = shares.clip(_SMALLEST_SHARE, 1 - _SMALLEST_SHARE)
        return np.array([LINKS[link].quantile(share) for share in shares.tolist()])

    def quadratic_scores(self, errors: Floats) -> dict[str, Floats]:
        """The ranked probability score is the mean Brier score of the events Y <= k."""
        ranked = (errors.cumsum(axis=0)[:-1] ** 2).mean(axis=0)
        return {"rps": ranked, **super().quadratic_scores(errors)}

    def title(self, design: DesignInfo, link: str) -> str:
        return (LINKS[link].mixed_title if design.levels else "") or LINKS[link].title

    def short_name(self, link: str) -> str:
        return f"o{link}"

    def reference(self, outcome: Outcome) -> dict[str, str]:
        return {"the cutpoints divide": listing(outcome.labels, len(outcome.labels))}

    def stored_results(self, results: Results) -> dict[str, Any]:
        levels = results.design.outcome.levels
        return {
            "k_cat": len(levels),
            "k_aux": len(levels) - 1,
            "cat": levels,
            "model": self.short_name(results.link),
            "link": results.link,
            "family": "ordinal",
        }
