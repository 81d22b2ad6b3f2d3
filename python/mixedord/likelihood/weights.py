"""Weights at each level, as the likelihood takes them."""

from dataclasses import dataclass

import numpy as np

from mixedord.arrays import Floats
from mixedord.design.rows import Rows


@dataclass(frozen=True)
class Weights:
    """A row's weight multiplies its log probability, and a group's its log integral."""

    rows: Floats | None = None
    groups: tuple[Floats | None, ...] = ()  # by level and group code; empty if there are none
    frequency: bool = False  # whether they count as copies

    def by_level(self, rows: Rows) -> list[Floats | None]:
        return list(self.groups) or [None] * len(rows.groups)

    def on_rows(self, rows: Rows, below: int = -1) -> Floats | None:
        """Each row's weight times those of its groups at the levels inside level `below`."""
        product = self.rows
        for grouping, weights in list(zip(rows.groups, self.by_level(rows), strict=True))[
            below + 1 :
        ]:
            if weights is not None:
                product = weights[grouping.codes] * (1.0 if product is None else product)
        return product

    def group_sizes(self, rows: Rows, level: int) -> tuple[Floats, Floats]:
        """Each group's rows, and how many copies of it there are, counting frequency weights."""
        codes = rows.groups[level].codes
        sizes = np.bincount(codes, self.on_rows(rows, level) if self.frequency else None)
        overall = self.on_rows(rows) if self.frequency else None
        copies = np.ones(len(sizes)) if overall is None else np.bincount(codes, overall) / sizes
        return sizes.astype(float), copies
