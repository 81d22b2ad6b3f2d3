"""Predictions made on the workers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from mixedord.design.info import DesignInfo
from mixedord.design.shifts import add_shifts
from mixedord.distributed.cluster import Cluster, identity
from mixedord.distributed.partitions import Extent, Partition, measure, read_partitions
from mixedord.distributed.source import Source, open_source, run_near_data
from mixedord.errors import holding_warnings, warn
from mixedord.predict.batch import score_frame
from mixedord.predict.frames import sources
from mixedord.predict.plan import PredictionPlan
from mixedord.predict.request import check_request
from mixedord.predict.tally import BatchTally
from mixedord.results import Results


def predict_remotely(
    results: Results,
    data: object,
    client: object,
    statistic: str | None = None,
    **options: Any,
) -> pl.DataFrame:
    """As `predict`. The workers read and score the rows, and only the predictions come back."""
    cluster = Cluster(client)
    design = results.design
    compiler = PredictionPlan(results, check_request(results, statistic, options)).compiler
    wanted = compiler.columns
    source = open_source(data, sources(design, wanted) or None, cluster)
    # Lags need other partitions' rows, so they are added first and then read as plain columns.
    shifts = tuple(shift for shift in design.shifts if shift.name in wanted)
    source, extent = run_near_data(
        source, cluster, partial(_shifted, replace(design, shifts=shifts))
    )
    plain = replace(results, design=replace(design, shifts=()))
    partitions, _ = read_partitions(cluster, source, extent, identity)
    task = cluster.place(partial(_score, plain, statistic, options))
    scored = cluster.ask(_apply, [task] * len(partitions), partitions)
    total = BatchTally()
    for part in scored:
        total.add(part.tally)
    for sentence in dict.fromkeys(sentence for part in scored for sentence in part.warnings):
        warn(sentence)
    total.report(compiler)
    return pl.concat(part.predictions for part in scored)


class _Scored(NamedTuple):
    predictions: pl.DataFrame
    tally: BatchTally
    warnings: list[str]


def _shifted(design: DesignInfo, source: Source) -> tuple[Source, Extent]:
    source = add_shifts(source, design)  # type: ignore[type-var]
    return source, measure(source)


def _apply(task: Callable[[pl.DataFrame], _Scored], partition: Partition) -> _Scored:
    return task(partition.frame)


def _score(
    results: Results, statistic: str | None, options: dict[str, Any], frame: pl.DataFrame
) -> _Scored:
    plan = PredictionPlan(results, check_request(results, statistic, options))
    tally = BatchTally()
    with holding_warnings() as warnings:
        predictions = score_frame(plan, frame, tally, numbered=False)
    return _Scored(predictions, tally, warnings)
