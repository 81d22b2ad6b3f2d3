"""The independent terms of a likelihood: its rows, its top-level groups, or its crossed blocks."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

import numpy as np
import polars as pl

from mixedord.arrays import Codes, Floats
from mixedord.data.distinct import distinct
from mixedord.design.weights import by_code, group_phrase
from mixedord.errors import DataError
from mixedord.likelihood.kernel import Kernel
from mixedord.likelihood.model_data import ModelData
from mixedord.threads import Done, Job, in_threads, processors

ClusterTotals = tuple[pl.Series, Floats]  # the distinct ids, and a row of totals for each


class Units(Protocol):
    """All that a variance asks of the data. Units are in the order of the kernel's multipliers."""

    def count(self) -> float:
        """How many there are, counting frequency weights."""

    def copies(self) -> Floats | None:
        """Each one's frequency weight, if it has one."""

    def column(self, name: str) -> pl.Series:
        """Each one's value of a cluster or strata column."""

    def cluster_totals(self, kernel: Kernel, kernel_params: Floats, name: str) -> ClusterTotals:
        """The weighted scores, summed within each value of a column."""

    def map(self, refit: Callable[[Job], Done], jobs: Iterable[Job]) -> Iterator[Done]:
        """The results in order. `refit` may be called from several threads."""


class LocalUnits:
    def __init__(self, data: ModelData) -> None:
        self.data = data
        self.rows = data.rows

    def count(self) -> float:
        if (copies := self.copies()) is not None:
            return float(copies.sum())
        return len(self.data.top_groups.keys) if self.rows.groups else self.rows.count

    def copies(self) -> Floats | None:
        weights = self.data.weights
        if not weights.frequency:
            return None
        return weights.by_level(self.rows)[0] if self.rows.groups else weights.rows

    def column(self, name: str) -> pl.Series:
        column = self.rows.extra.get_column(name)
        if not self.rows.groups:
            return column
        values, codes = distinct(column)
        top = self.data.top_groups
        by_group, row = by_code(codes, top.codes, len(top.keys))
        if row is not None and self.data.design.crossed:
            raise DataError(
                f"The crossed groups are not nested within the clusters or strata: the block of "
                f"groups that rows tie to {group_phrase(self.rows, 0, row)} has more than one "
                f"value of {name!r}. A block is one term of the likelihood, so choose a column "
                "that is constant within it."
            )
        if row is not None:
            raise DataError(
                f"The groups are not nested within the clusters or strata: "
                f"{group_phrase(self.rows, 0, row)} has more than one value of {name!r}. A "
                "top-level group is one term of the likelihood, so choose a column that is "
                "constant within it."
            )
        return values.gather(by_group)

    def cluster_totals(self, kernel: Kernel, kernel_params: Floats, name: str) -> ClusterTotals:
        ids, codes = distinct(self.column(name))
        totals = np.zeros((len(kernel_params), len(ids))).T
        for run, scores in weighted_scores(kernel, kernel_params):
            _add_by(totals, scores, codes[run])
        return ids, totals

    def map(self, refit: Callable[[Job], Done], jobs: Iterable[Job]) -> Iterator[Done]:
        return in_threads(refit, jobs, self.data.threads or processors())


def weighted_scores(kernel: Kernel, kernel_params: Floats) -> Iterator[tuple[slice, Floats]]:
    """Runs of units, with each one's term of the gradient."""
    for run, scores in kernel.scores(kernel_params):
        yield run, scores if kernel.multipliers is None else scores * kernel.multipliers[run, None]


def sum_by(values: Floats, codes: Codes, count: int) -> Floats:
    """The sums of the rows that have each code."""
    totals = np.zeros((values.shape[1], count)).T
    _add_by(totals, values, codes)
    return totals


def _add_by(totals: Floats, values: Floats, codes: Codes) -> None:
    positions = codes.astype(np.intp)
    for total, column in zip(totals.T, values.T, strict=True):
        np.add.at(total, positions, column)
