"""The estimation sample as arrays, in the order of the input rows."""

from dataclasses import dataclass

import polars as pl

from mixedord.arrays import Codes, Flags, Floats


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
    lower: Floats | None  # -inf where open; equal to `upper` for point data
    upper: Floats | None  # +inf where open
    mean: Matrix
    scale: Matrix
    nominal: Matrix
    groups: tuple[Grouping, ...]  # one per DesignInfo.levels
    extra: pl.DataFrame  # weight, cluster and design columns, on the sample's rows
