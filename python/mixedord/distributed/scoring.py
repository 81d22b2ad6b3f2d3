"""Predictions made on the workers."""

from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from mixedord.design.info import DesignInfo
from mixedord.design.shifts import add_shifts
from mixedord.distributed.cluster import Cluster
from mixedord.distributed.partitions import Extent, measure, read_partitions
from mixedord.distributed.source import Source, open_source, run_near_data
from mixedord.predict.batch import expr
from mixedord.predict.frames import sources
from mixedord.predict.plan import PredictionPlan
from mixedord.predict.request import check_request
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
    wanted = PredictionPlan(results, check_request(results, statistic, options)).compiler.columns
    source = open_source(data, sources(design, wanted) or None, cluster)
    # Lags need other partitions' rows, so they are added first and then read as plain columns.
    shifts = tuple(shift for shift in design.shifts if shift.name in wanted)
    source, extent = run_near_data(
        source, cluster, partial(_shifted, replace(design, shifts=shifts))
    )
    plain = replace(results, design=replace(design, shifts=()))
    partitions, _ = read_partitions(
        cluster, source, extent, partial(_score, plain, statistic, options)
    )
    frames: list[pl.DataFrame] = [summand.frame for summand in cluster.gather(partitions)]
    return pl.concat(frames)


def _shifted(design: DesignInfo, source: Source) -> tuple[Source, Extent]:
    source = add_shifts(source, design)  # type: ignore[type-var]
    return source, measure(source)


def _score(
    results: Results, statistic: str | None, options: dict[str, Any], frame: pl.DataFrame
) -> pl.DataFrame:
    return frame.select(expr(results, statistic, **options)).to_series().struct.unnest()
