"""The estimation sample, and the questions that learning a DesignInfo asks of it."""

from abc import ABC, abstractmethod
from math import prod
from typing import Any

import numpy as np
import polars as pl

from mixedord.arrays import Codes, Flags, Floats
from mixedord.data.distinct import Distinct, compact, distinct, is_native, pair, tally
from mixedord.data.frames import AnyFrame, column, is_text, reading
from mixedord.design.expressions import col, to_polars
from mixedord.design.info import Expr
from mixedord.design.screen import (
    RowRequirements,
    aggregate,
    dropped_rows,
    screen,
    with_computed_columns,
)
from mixedord.errors import DataError, Notes

_FIRST_ROWS = 4096  # which nearly always show that a value varies within groups


class Sample(ABC):
    """The rows that meet a model's requirements. A source is one of the required values."""

    frame: AnyFrame
    count: int

    def aggregate(self, *values: pl.Expr) -> tuple[Any, ...]:
        return aggregate(self.frame, *values)

    @abstractmethod
    def levels(self, source: Expr) -> pl.Series:
        """The distinct values, ascending."""

    @abstractmethod
    def totals(self, source: Expr, weight: str | None) -> Floats:
        """The number, or the weight, of rows at each level."""

    @abstractmethod
    def occupied(self, sources: tuple[Expr, ...]) -> Flags:
        """Which combinations of levels have rows, with one axis for each source."""

    @abstractmethod
    def count_groups(self, keys: tuple[str, ...]) -> int:
        """How many combinations of the key columns occur."""

    @abstractmethod
    def varies(self, source: Expr, keys: tuple[str, ...]) -> bool:
        """Whether a value differs between two rows of some group."""


def draw_sample(frame: AnyFrame, required: RowRequirements, notes: Notes) -> Sample:
    """The sample of a fit, which must have rows."""
    earlier = len(notes.sentences)
    if isinstance(frame, pl.DataFrame):
        sample: Sample = LoadedSample(frame, required, notes)
    else:
        sample = StreamedSample(frame, required, notes)
    if required.subset is not None:
        _note_unknown_subset(frame, required.subset, notes)
    if not sample.count:
        drops = " ".join(notes.sentences[earlier:])
        reason = "None is in the subset." if required.subset else "The data are empty."
        raise DataError(f"There are no rows to fit. {drops or reason}")
    return sample


def _note_unknown_subset(frame: AnyFrame, subset: Expr, notes: Notes) -> None:
    """Such a row may belong to the subset, unlike one that fails the test."""
    (count,) = aggregate(frame, to_polars(subset).fill_nan(None).null_count())
    if count:
        notes.add(dropped_rows(count, "for missing or undefined values in subset()"))


class LoadedSample(Sample):
    """A sample in memory. Codes found while learning are kept for encoding."""

    frame: pl.DataFrame

    def __init__(self, frame: pl.DataFrame, required: RowRequirements, notes: Notes) -> None:
        frame, self.names = with_computed_columns(frame, required)
        keep = screen(frame, required, self.names, notes)
        self.mask: Flags = np.ones(frame.height, np.bool_)
        if keep is not None:
            flags = frame.select(keep).to_series()
            self.mask = flags.to_numpy()
            frame = frame.filter(flags)
        self.frame = frame
        self.count = frame.height
        self._numbers: dict[Expr, Floats] = {}
        self._distinct: dict[Expr, Distinct] = {}
        self._groups: dict[tuple[str, ...], tuple[pl.DataFrame, Codes]] = {}

    def series(self, expr: Expr) -> pl.Series:
        name = expr.text if expr.op == "col" else self.names.get(expr)
        if name is not None:
            return self.frame.get_column(name)
        return self.frame.select(to_polars(expr)).to_series()

    def numbers(self, expr: Expr, name: str = "") -> Floats:
        """A value on every row: a view, where the column is one chunk of Float64."""
        values = self._numbers.get(expr)
        if values is None:
            series = self.series(expr)
            series = series if is_native(series.dtype) else series.cast(pl.Float64)
            values = series.to_numpy().astype(np.float64, copy=False)
            if expr.op != "col" and expr not in self.names and not np.isfinite(values).all():
                raise DataError(f"{name!r} is too large to compute. Rescale its columns.")
            self._numbers[expr] = values
        return values

    def distinct(self, source: Expr) -> Distinct:
        if source not in self._distinct:
            self._distinct[source] = distinct(self.series(source))
        return self._distinct[source]

    def groups(self, keys: tuple[str, ...]) -> tuple[pl.DataFrame, Codes]:
        """The sorted key combinations, and each row's position among them."""
        if keys not in self._groups:
            if not keys:
                return pl.DataFrame(height=min(self.count, 1)), np.zeros(self.count, np.uint32)
            values, codes = self.distinct(col(keys[-1]))
            table = values.to_frame()
            if len(keys) > 1:
                parents, outer = self.groups(keys[:-1])
                first, second, codes = pair(outer, parents.height, codes, len(values))
                table = parents[first].hstack([values.gather(second)])
            self._groups[keys] = table, codes
        return self._groups[keys]

    def levels(self, source: Expr) -> pl.Series:
        return self.distinct(source).values

    def totals(self, source: Expr, weight: str | None) -> Floats:
        weights = None if weight is None else self.numbers(col(weight))
        values, codes = self.distinct(source)
        return tally(codes, len(values), weights)

    def occupied(self, sources: tuple[Expr, ...]) -> Flags:
        coded = [self.distinct(source) for source in sources]
        shape = [len(values) for values, _ in coded]
        cells = cell_codes([codes for _, codes in coded], shape)
        flags = np.zeros(prod(shape), np.bool_)
        flags[compact(cells)[0]] = True
        return flags.reshape(shape)

    def count_groups(self, keys: tuple[str, ...]) -> int:
        return self.groups(keys)[0].height

    def varies(self, source: Expr, keys: tuple[str, ...]) -> bool:
        table, codes = self.groups(keys)
        values = self.distinct(source).codes if source in self._distinct else self.numbers(source)
        last_in_group = np.empty(table.height, values.dtype)
        for stop in (_FIRST_ROWS, self.count):
            last_in_group[codes[:stop]] = values[:stop]
            if not np.array_equal(last_in_group[codes[:stop]], values[:stop]):
                return True
        return False


def cell_codes(codes: list[Codes], shape: list[int]) -> Codes:
    """Each row's cell of a table, numbered with the last factor fastest."""
    cells = codes[0]
    for inner, size in zip(codes[1:], shape[1:], strict=True):
        cells = cells * np.uint32(size) + inner
    return cells


class StreamedSample(Sample):
    """A sample that is a query. Each question is a streaming pass that returns a summary."""

    frame: pl.LazyFrame

    def __init__(self, frame: pl.LazyFrame, required: RowRequirements, notes: Notes) -> None:
        frame, self.names = with_computed_columns(frame, required)
        keep = screen(frame, required, self.names, notes)
        self.frame = frame if keep is None else frame.filter(keep)
        (self.count,) = self.aggregate(pl.len())
        self._levels: dict[Expr, pl.Series] = {}
        self._counts: dict[frozenset[str], int] = {frozenset(): 1}

    def _value(self, source: Expr) -> pl.Expr:
        return column(source.text if source.op == "col" else self.names[source])

    def _table(self, sources: tuple[Expr, ...], total: pl.Expr) -> pl.DataFrame:
        keys = [self._value(source).alias(f"__key{i}") for i, source in enumerate(sources)]
        with reading():
            return self.frame.group_by(keys).agg(total.alias("__total")).collect(engine="streaming")

    def levels(self, source: Expr) -> pl.Series:
        if source not in self._levels:
            self._levels[source] = distinct(self._table((source,), pl.len()).to_series()).values
        return self._levels[source]

    def totals(self, source: Expr, weight: str | None) -> Floats:
        total = pl.len() if weight is None else column(weight).cast(pl.Float64).sum()
        values, totals = self._table((source,), total)
        return tally(distinct(values).codes, len(values), totals.to_numpy())

    def occupied(self, sources: tuple[Expr, ...]) -> Flags:
        coded = [distinct(keys) for keys in self._table(sources, pl.len()).get_columns()[:-1]]
        flags = np.zeros([len(values) for values, _ in coded], np.bool_)
        flags[tuple(codes for _, codes in coded)] = True
        return flags

    def count_groups(self, keys: tuple[str, ...]) -> int:
        if frozenset(keys) not in self._counts:
            groups = self.frame.select(map(column, keys)).unique()
            (self._counts[frozenset(keys)],) = aggregate(groups, pl.len())
        return self._counts[frozenset(keys)]

    def varies(self, source: Expr, keys: tuple[str, ...]) -> bool:
        value = self._value(source)
        if is_text(self.frame.select(value).collect_schema().dtypes()[0]):
            value = value.cast(pl.String)
        differs = (value.min() != value.max()).alias("__differs")
        groups = (
            self.frame.group_by(map(column, keys)).agg(differs)
            if keys
            else self.frame.select(differs)
        )
        return bool(aggregate(groups, pl.col("__differs").any())[0])
