"""Scoring one file into another, a batch at a time."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from threading import Lock
from typing import Any

import polars as pl

from mixedord.cli.columns import ModelColumns
from mixedord.data import files
from mixedord.data.dta import with_labels
from mixedord.data.frames import column, require_columns
from mixedord.data.settings import ReadOptions
from mixedord.errors import DataError, MixedordError, first_line, listing
from mixedord.predict.batch import BatchScorer
from mixedord.predict.shutdown import delaying_exit
from mixedord.predict.tally import BatchTally
from mixedord.progress import Progress
from mixedord.rendering.render import spreadsheet_safe
from mixedord.results import Results
from mixedord.storage.atomic import replacing

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_WRITABLE = (*files.PARQUET, ".arrow", ".feather", ".ipc", *_SEPARATORS)
_PROBE_BYTES = 1 << 20  # more than a disk that has just filled has left


def score_file(
    results: Results,
    keywords: Mapping[str, Any],
    source: str,
    target: str,
    keep: Sequence[str],
    progress: bool | None,
    options: ReadOptions,
) -> None:
    """Write the `keep` columns and those of `predict`, one row for each row of `source`."""
    suffix = Path(target).suffix.lower()
    if suffix not in _WRITABLE:
        raise DataError(f"The output {target!r} must end in one of: {listing(_WRITABLE)}.")
    keep = list(dict.fromkeys(keep))
    scorer = BatchScorer(results, **keywords)
    columns = ModelColumns(scorer.plan.compiler)
    unused = set(keep) - set(scorer.sources)
    copied = unused if suffix in _SEPARATORS else ()
    options = replace(options, types=columns.types._replace(copied=copied, ids=unused))
    from_cells = files.holds_cells(source)
    tally = BatchTally()
    lock = Lock()

    with files.scan(source, options) as (frame, labels), Progress("Scoring", progress) as bar:

        @delaying_exit()
        def score(batch: Sequence[pl.Series]) -> pl.Series:
            if from_cells:
                batch = list(map(columns.from_cells, batch))
            batch = [
                columns.from_codes(x, labels[x.name]) if x.name in labels else x for x in batch
            ]
            predictions = scorer.score(batch, tally)
            with lock:
                bar.advance(f"{tally.rows:,} rows")
            return predictions

        present = frame.collect_schema().names()
        require_columns([*keep, *scorer.sources], present)
        if clash := [name for name in keep if name in scorer.plan.names]:
            raise DataError(f"Cannot keep {listing(clash)}: the predictions have that name too.")
        if from_cells:
            columns.warn_of_ambiguous_cells()
        spare = "prediction" + "_" * max(map(len, present))
        with files.naming_file(source):
            scored = frame.select(*map(column, keep), scorer.expr(score).alias(spare))
            scored = with_labels(scored, {name: labels[name] for name in keep if name in labels})
        with replacing(target) as draft:
            try:
                _write(scored.unnest(spare), draft, suffix)
            except MixedordError as error:  # polars adds the query to its message
                raise type(error)(str(error).partition("\n")[0]) from None
            except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
                # The error does not say which file is at fault, so each is tried by itself.
                _try_writing(draft)
                _try_reading(source, frame, [*keep, *scorer.sources])
                raise DataError(f"{target!r} could not be written: {first_line(error)}.") from error
    tally.report(scorer.plan.compiler)


@delaying_exit()
def _write(frame: pl.LazyFrame, file: Path, suffix: str) -> None:
    if suffix in _SEPARATORS:
        spreadsheet_safe(frame).sink_csv(file, separator=_SEPARATORS[suffix])
    elif suffix in files.PARQUET:
        frame.sink_parquet(file)
    else:
        frame.sink_ipc(file)


def _try_writing(file: Path) -> None:
    with file.open("ab") as stream:
        stream.write(os.urandom(_PROBE_BYTES))  # which no file system can compress


def _try_reading(source: str, frame: pl.LazyFrame, names: Sequence[str]) -> None:
    with files.naming_file(source):
        every_value = [column(name).hash().max() for name in dict.fromkeys(names)]
        frame.select(every_value).collect(engine="streaming")
