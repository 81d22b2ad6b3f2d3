"""Scoring one file into another, a batch at a time."""

from collections.abc import Sequence
from pathlib import Path
from threading import Lock

import polars as pl

from mixedord.data import files
from mixedord.data.dta import with_labels
from mixedord.data.frames import column, require_columns
from mixedord.data.settings import ReadOptions
from mixedord.design.expressions import equations, expressions, leaves
from mixedord.errors import DataError, MixedordError, first_line, listing
from mixedord.progress import Progress
from mixedord.rendering.render import spreadsheet_safe
from mixedord.results import Results
from mixedord.storage.atomic import replacing

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_WRITABLE = (*files.PARQUET, ".arrow", ".feather", ".ipc", *_SEPARATORS)


def score_file(
    results: Results,
    prediction: pl.Expr,
    source: str,
    target: str,
    keep: Sequence[str],
    progress: bool | None,
    options: ReadOptions,
) -> None:
    """Write the `keep` columns and the fields of `prediction`, one row for each row of `source`."""
    suffix = Path(target).suffix.lower()
    if suffix not in _WRITABLE:
        raise DataError(f"The output {target!r} must end in one of: {listing(_WRITABLE)}.")
    keep = list(dict.fromkeys(keep))
    with files.scan(source, options) as (frame, labels), Progress("Scoring", progress) as bar:
        present = frame.collect_schema().names()
        require_columns([*keep, *prediction.meta.root_names()], present)
        # The model takes a labelled column as it was fitted, by label or by code.
        by_label = labels.keys() & _known_as_text(results)
        copied = (labels.keys() & keep) - by_label
        with files.naming_file(source):
            frame = with_labels(frame, {name: labels[name] for name in by_label})
            spare = "prediction" + "_" * max(map(len, present))
            frame = frame.select(*map(column, keep), prediction.alias(spare))
            frame = with_labels(frame, {name: labels[name] for name in copied})
        fields = frame.select(pl.col(spare).struct.unnest()).collect_schema().names()
        if clash := [name for name in keep if name in fields]:
            raise DataError(f"Cannot keep {listing(clash)}: the predictions have that name too.")
        with replacing(target) as temporary:
            _write(_counted(frame.unnest(spare), bar), temporary, suffix, source)


def _known_as_text(results: Results) -> set[str]:
    """The columns whose values the fit knows as text."""
    design = results.design
    outcome = design.outcome
    known = [(outcome.source.text, outcome.levels)] if outcome.source else []
    names = set()
    for equation in equations(design):
        known += [(f.source.text, f.levels) for term in equation.terms for f in term.factors]
        for expr, _ in expressions(equation):
            names |= {leaf.text for leaf in leaves(expr) if leaf.op == "is"}
    for level, effects in zip(design.levels, results.effects, strict=False):
        known += zip(level.keys, effects.keys, strict=True)
    names |= {name for name, levels in known if levels and isinstance(levels[0], str)}
    return names | {shift.column for shift in design.shifts if shift.name in names}


def _counted(frame: pl.LazyFrame, bar: Progress) -> pl.LazyFrame:
    lock = Lock()
    done = 0

    def count(batch: pl.DataFrame) -> pl.DataFrame:
        nonlocal done
        with lock:
            done += batch.height
            bar.advance(f"{done:,} rows")
        return batch

    return frame.map_batches(count, streamable=True)


def _write(frame: pl.LazyFrame, file: Path, suffix: str, source: str) -> None:
    try:
        if suffix in _SEPARATORS:
            spreadsheet_safe(frame).sink_csv(file, separator=_SEPARATORS[suffix])
        elif suffix in files.PARQUET:
            frame.sink_parquet(file)
        else:
            frame.sink_ipc(file)
    except MixedordError as error:  # polars adds the query to its message
        raise type(error)(str(error).partition("\n")[0]) from None
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise DataError(f"{source!r} could not be scored: {first_line(error)}.") from error
