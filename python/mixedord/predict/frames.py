"""The columns of a polars frame as the engine's inputs, without a copy where their type allows."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from mixedord import _core
from mixedord.data.distinct import distinct, is_native
from mixedord.data.frames import as_frame, is_text
from mixedord.design.encode import as_fitted, outcome_numbers
from mixedord.design.factors import check_groupable, not_numeric
from mixedord.design.identity import as_codes
from mixedord.design.info import DesignInfo
from mixedord.design.observed import read_bounds
from mixedord.design.shifts import add_shifts
from mixedord.predict.compiler import Compiler
from mixedord.predict.level_codes import LevelCodes
from mixedord.predict.plan import Chunks, EngineInputs

# Chunks that are shorter than this on average cost more to pass than to join.
_SHORT_CHUNK = 4096
# With fewer rows than this to a level, making an Enum costs more than its quicker look-up saves.
_ROWS_PER_LEVEL = 10


def sources(design: DesignInfo, names: Sequence[str]) -> list[str]:
    """The user's columns from which `names` come, some of which may be time shifts."""
    shifted = {shift.name: shift.column for shift in design.shifts if shift.name in names}
    clock = [name for name in (design.panel, design.time) if shifted and name is not None]
    return list(dict.fromkeys([*(shifted.get(name, name) for name in names), *clock]))


def gather(design: DesignInfo, names: Sequence[str], data: object) -> pl.DataFrame:
    """A frame that has the columns `names`, from any kind of data."""
    needed = sources(design, names)
    frame = as_frame(data, needed, borrow=True)
    return frame if needed == list(names) else add_shifts(frame, design)


def feed(compiler: Compiler, frame: pl.DataFrame, numbered: bool = True) -> EngineInputs:
    if compiler.bounds:
        design = compiler.design
        bounds = read_bounds(
            design.outcome,
            design.value_labels,
            as_fitted(design, frame, outcome_numbers(design.outcome)),
            strict=compiler.strict,
            numbered=numbered,
        )
        frame = frame.with_columns(bounds)
    return EngineInputs(
        frame.height,
        [_covariate(compiler.design, frame.get_column(name)) for name in compiler.numbers],
        [_keys(frame.get_column(name), level_codes) for name, level_codes in compiler.keys],
        frame,
        numbered,
    )


def _covariate(design: DesignInfo, series: pl.Series) -> Chunks:
    value_labels = design.labels_of(series.name)
    if value_labels is not None and is_text(series.dtype):
        series = as_codes(series, value_labels)
    return numbers(series)


def numbers(series: pl.Series) -> Chunks:
    """NaN stands for null."""
    dtype = series.dtype
    if dtype == pl.Boolean:
        series = series.cast(pl.UInt8)
    elif not is_native(dtype) or dtype == pl.UInt64:
        if series.null_count() == len(series):
            return [np.full(len(series), np.nan)]
        if not dtype.is_numeric():
            raise not_numeric(series.to_frame(), series.name)
        series = series.cast(pl.Float64)
    count = series.n_chunks()
    chunks = series.get_chunks() if 1 < count < len(series) / _SHORT_CHUNK else [series]
    return [np.require(chunk.to_numpy(), requirements=("C", "A")) for chunk in chunks]


def _keys(series: pl.Series, level_codes: LevelCodes) -> tuple[Chunks, _core.Lookup]:
    dtype = series.dtype
    check_groupable(series.name, dtype)
    # Integers with nulls are passed as floats, which would merge ids beyond 2**53.
    inexact = dtype == pl.UInt64 or (
        dtype == pl.Int64 and series.has_nulls() and not series.is_between(-(2**53), 2**53).all()
    )
    if series.null_count() == len(series):
        return numbers(series), level_codes.recode([])
    if is_native(dtype) and not inexact and not level_codes.doubtful_numbers:
        return numbers(series), level_codes.lookup
    if isinstance(dtype, pl.Enum):
        return numbers(series.to_physical()), level_codes.recode(dtype.categories.to_list())
    if is_text(dtype) and len(level_codes.levels) < len(series) / _ROWS_PER_LEVEL:
        known = list(level_codes.texts)
        coded = series.cast(pl.Enum(known), strict=False)
        if known and coded.null_count() == series.null_count():
            return _keys(coded, level_codes)
    values, codes = distinct(series.drop_nulls())
    if series.has_nulls():
        present = codes
        codes = np.full(len(series), len(values), np.uint32)
        codes[series.is_not_null().to_numpy()] = present
    return [codes], level_codes.recode([*values.to_list(), None])
