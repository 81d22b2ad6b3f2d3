"""The rows that margins average over, and their groups."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mixedord.arrays import Flags, Floats, Indices
from mixedord.data.frames import column
from mixedord.design.factors import check_groupable
from mixedord.errors import DataError, ModelError, Notes, listing
from mixedord.estimation.training import Training
from mixedord.postestimation.comparable import weight_columns
from mixedord.postestimation.margins.covariates import Covariate
from mixedord.postestimation.margins.options import MAX_MARGINS, named_columns
from mixedord.predict.compiler import Compiler
from mixedord.predict.frames import feed, gather
from mixedord.predict.request import CONDITIONAL, PredictionRequest
from mixedord.predict.tally import BatchTally
from mixedord.results import Results


class RowSource(NamedTuple):
    """Where the rows come from. With no `data` there are none, and every covariate must be set."""

    data: object
    sample: Flags | None = None  # the rows that were fitted, if `data` is the fit's own
    weights: Floats | None = None  # of those
    training: Training | None = None


def row_source(training: Training | None, data: object, options: Mapping[str, Any]) -> RowSource:
    """The rows that were given, or else the fit's own if it holds them."""
    if data is not None or training is None or training.estimation.frame is None:
        return RowSource(data)
    frame = training.frame(named_columns(options.get("over"), options.get("bounds")))
    return RowSource(frame, training.sample, training.weights, training)


class Population(NamedTuple):
    frame: pl.DataFrame
    weights: Floats | None
    positions: Indices | None = None  # of its rows in the sample, unless it is all of them

    def own(self, values: Any) -> Any:
        """Its part of an array that has a value for each row of the sample."""
        return values if self.positions is None else values[self.positions]

    def part(self, rows: Indices) -> "Population":
        weights = None if self.weights is None else self.weights[rows]
        positions = rows if self.positions is None else self.positions[rows]
        return Population(self.frame[rows], weights, positions)

    def reweighted(self, multipliers: Floats) -> "Population":
        weights = 1.0 if self.weights is None else self.weights
        return self._replace(weights=weights * self.own(multipliers))

    def require(self, names: Sequence[str]) -> None:
        """Only where there are no rows can a column be absent."""
        if absent := [name for name in names if name not in self.frame]:
            raise ModelError(
                f"These margins need the training rows of {listing(absent)}, which a loaded, "
                "unpickled or updated model does not hold, and a distributed fit leaves on the "
                "workers. Pass data=, or set every covariate with at=, levels= or balanced=True."
            )


def population(
    results: Results,
    request: PredictionRequest,
    known: Mapping[str, Covariate],
    fixed: Collection[str],
    by: list[str],
    source: RowSource,
    notes: Notes,
) -> Population:
    """The rows to average over: those of the sample that have every value that is needed."""
    data, sample, weights, _ = source
    if data is None:
        nothing = Population(pl.DataFrame(height=1), None)
        nothing.require(by)
        return nothing
    computed = {x.name for x in known.values() if x.factor and x.factor.source.op != "col"}
    needed = [name for name in known if name not in fixed and name not in computed]
    if request.effects in CONDITIONAL:
        needed += [key for level in results.design.levels for key in level.keys]
    needed = list(dict.fromkeys([*needed, *by]))
    names = list(dict.fromkeys([*needed, *named_columns(None, request.bounds)]))
    frame = gather(results.design, names, data)
    if sample is not None and not sample.all():
        frame = frame.filter(sample) if frame.width else pl.DataFrame(height=int(sample.sum()))
    all_rows = Population(frame, None if weights is None else np.ascontiguousarray(weights, float))
    # The fit has already checked its own columns.
    present = [
        (column(n).fill_nan(None) if frame.schema[n].is_float() else column(n)).is_not_null()
        for n in (needed if sample is None else by)
    ]
    if present:
        complete = frame.select(pl.all_horizontal(present)).to_series()
        if not complete.all():
            notes.add(f"{(~complete).sum():,} rows with missing values were left out.")
            all_rows = all_rows.part(np.flatnonzero(complete.to_numpy()))
    if not all_rows.frame.height:
        raise DataError("There are no complete rows to average over.")
    if sample is None and (weighted_by := [name for _, name in weight_columns(results)]):
        notes.add(
            f"The fit was weighted by {listing(weighted_by)}, but the rows of data= count equally."
        )
    if sample is None and request.effects in CONDITIONAL and request.new_groups != "error":
        _warn_of_new_groups(results, all_rows.frame)
    return all_rows


def _warn_of_new_groups(results: Results, frame: pl.DataFrame) -> None:
    compiler = Compiler(results.design)
    for level, effects in zip(results.design.levels, results.effects, strict=False):
        if level.keys:
            compiler.groups(level, effects.keys, refuse=False)
    BatchTally().count(compiler, feed(compiler, frame)).report(compiler)


def split(all_rows: Population, by: list[str]) -> tuple[pl.DataFrame, list[Population]]:
    """The groups' values, in order, and their rows."""
    frame = all_rows.frame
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
    members = [all_rows.part(rows.to_numpy().astype(np.intp)) for rows in groups["index"]]
    return groups.select(pl.col(k).alias(name) for k, name in zip(keys, by, strict=True)), members
