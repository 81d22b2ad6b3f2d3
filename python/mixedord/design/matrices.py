"""The estimation sample as arrays, in the order of the input rows."""

from dataclasses import dataclass, replace

import polars as pl

from mixedord.arrays import Codes, Flags, Floats, Indices


@dataclass(frozen=True)
class CodedColumns:
    """Several design columns, of which at most one is nonzero on any row."""

    columns: tuple[int, ...]  # positions in Equation.columns
    codes: Codes  # per row, an index into `columns`; len(columns) where all are zero
    values: Floats | None = None  # the nonzero entry, 1 if None


@dataclass(frozen=True)
class Matrix:
    """An equation's kept columns. The intercept is in neither list."""

    dense: dict[int, Floats]  # by position in Equation.columns
    coded: tuple[CodedColumns, ...] = ()
    offset: Floats | None = None

    def take(self, rows: Indices) -> "Matrix":
        dense = {position: column[rows] for position, column in self.dense.items()}
        coded = tuple(
            CodedColumns(c.columns, c.codes[rows], None if c.values is None else c.values[rows])
            for c in self.coded
        )
        return Matrix(dense, coded, None if self.offset is None else self.offset[rows])


@dataclass(frozen=True)
class Grouping:
    """One level's groups, numbered from 0 in the sorted order of their keys."""

    codes: Codes  # per row
    keys: pl.DataFrame  # one row per group, with the level's key columns
    blocks: tuple[Matrix, ...]  # dense only, one per Level.blocks


@dataclass(frozen=True)
class ModelMatrices:
    """Arrays are contiguous and finite, and borrow the frame's memory where they can."""

    sample: Flags  # over the input rows
    count: int
    categories: Codes | None  # index into Outcome.levels
    # For ranges of categories, the bounds are indices too, and an end category is open.
    lower: Floats | None  # -inf where open; equal to `upper` for point data
    upper: Floats | None  # +inf where open
    mean: Matrix
    scale: Matrix
    nominal: Matrix
    groups: tuple[Grouping, ...]  # one per DesignInfo.levels
    extra: pl.DataFrame  # weight, cluster and design columns, on the sample's rows
    limits: tuple[Floats, Floats] | None = None  # of censored(), if they differ by row

    def take(self, rows: Indices, groups: tuple[Grouping, ...]) -> "ModelMatrices":
        """What a likelihood needs of these rows, whose `groups` have been numbered afresh."""
        return replace(
            self,
            count=len(rows),
            categories=None if self.categories is None else self.categories[rows],
            lower=None if self.lower is None else self.lower[rows],
            upper=None if self.upper is None else self.upper[rows],
            mean=self.mean.take(rows),
            scale=self.scale.take(rows),
            nominal=self.nominal.take(rows),
            groups=groups,
            extra=pl.DataFrame(),
            limits=None,
        )
