"""The rows that margins average over, and their groups."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from mixedord.arrays import Flags, Floats
from mixedord.data.frames import column
from mixedord.design.factors import check_groupable
from mixedord.errors import DataError, ModelError, Notes
from mixedord.postestimation.margins.covariates import Covariate
from mixedord.postestimation.margins.options import MAX_MARGINS, named_columns
from mixedord.predict.compiler import Compiler
from mixedord.predict.frames import feed, gather
from mixedord.predict.request import CONDITIONAL, PredictionRequest
from mixedord.predict.tally import BatchTally
from mixedord.results import Results


class Population(NamedTuple):
    frame: pl.DataFrame
    weights: Floats | None


def population(
    results: Results,
    request: PredictionRequest,
    known: Mapping[str, Covariate],
    grid: Mapping[str, object],
    by: list[str],
    data: object,
    sample: Flags | None,
    weights: Floats | None,
    notes: Notes,
) -> Population:
    """The rows to average over: those of the sample that have every value that is needed."""
    computed = {x.name for x in known.values() if x.factor and x.factor.source.op != "col"}
    needed = [name for name in known if name not in grid and name not in computed]
    if request.effects in CONDITIONAL:
        needed += [key for level in results.design.levels for key in level.keys]
    needed = list(dict.fromkeys([*needed, *by]))
    names = list(dict.fromkeys([*needed, *named_columns(None, request.bounds)]))
    frame = gather(results.design, names, data)
    if sample is not None and not sample.all():
        frame = frame.filter(sample) if frame.width else pl.DataFrame(height=int(sample.sum()))
    # The fit has already checked its own columns.
    present = [
        (column(n).fill_nan(None) if frame.schema[n].is_float() else column(n)).is_not_null()
        for n in (needed if sample is None else by)
    ]
    if present:
        complete = frame.select(pl.all_horizontal(present)).to_series()
        if not complete.all():
            notes.add(f"{(~complete).sum():,} rows with missing values were left out.")
            frame = frame.filter(complete)
            weights = None if weights is None else weights[complete.to_numpy()]
    if not frame.height:
        raise DataError("There are no complete rows to average over.")
    if sample is None and request.effects in CONDITIONAL and request.new_groups != "error":
        _warn_of_new_groups(results, frame)
    return Population(frame, None if weights is None else np.ascontiguousarray(weights, float))


def _warn_of_new_groups(results: Results, frame: pl.DataFrame) -> None:
    compiler = Compiler(results.design)
    for level, effects in zip(results.design.levels, results.effects, strict=False):
        if level.keys:
            compiler.groups(level, effects.keys, refuse=False)
    BatchTally().count(compiler, feed(compiler, frame)).report(compiler)


def split(all_rows: Population, by: list[str]) -> tuple[pl.DataFrame, list[Population]]:
    """The groups' values, in order, and their rows."""
    frame, weights = all_rows
    if not by:
        return pl.DataFrame(height=1), [all_rows]
    for name in by:
        check_groupable(name, frame.schema[name])
    # The columns go by number, so that none is named like the index or read as a pattern.
    keys = [str(i) for i in range(len(by))]
    indexed = pl.DataFrame({key: frame[name] for key, name in zip(keys, by, strict=True)})
    groups = indexed.with_row_index().group_by(keys).agg("index").sort(keys)
    if groups.height > MAX_MARGINS:
        raise ModelError(f"over= makes {groups.height:,} groups, and the limit is {MAX_MARGINS:,}.")
    members = [
        Population(frame[rows], None if weights is None else weights[rows.to_numpy()])
        for rows in groups["index"]
    ]
    return groups.select(pl.col(k).alias(name) for k, name in zip(keys, by, strict=True)), members
