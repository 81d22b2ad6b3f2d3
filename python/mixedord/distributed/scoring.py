"""Predictions made on the workers."""

from dataclasses import replace
from functools import partial
from typing import Unpack

import polars as pl

from mixedord.design.coding import Coding
from mixedord.design.expressions import add_shifts
from mixedord.distributed.cluster import Cluster
from mixedord.distributed.pieces import Extent, measure, read_pieces
from mixedord.distributed.source import Source, beside, open_source
from mixedord.results import Results
from mixedord.scoring.frames import sources
from mixedord.scoring.plan import Plan
from mixedord.scoring.predict import expr
from mixedord.scoring.request import Options, check_request


def predict_remotely(
    results: Results,
    data: object,
    client: object,
    statistic: str | None = None,
    **options: Unpack[Options],
) -> pl.DataFrame:
    """As `predict`. The workers read and score the rows, and only the predictions come back."""
    cluster, coding = Cluster(client), results.coding
    wanted = Plan(results, check_request(results, statistic, options)).compiler.columns
    source = open_source(data, sources(coding, wanted) or None, cluster)
    # Lags need other pieces' rows, so they are added first and then read as plain columns.
    shifts = tuple(shift for shift in coding.shifts if shift.name in wanted)
    source, extent = beside(source, cluster, partial(_shifted, replace(coding, shifts=shifts)))
    plain = replace(results, coding=replace(coding, shifts=()))
    pieces, _ = read_pieces(cluster, source, extent, partial(_score, plain, statistic, options))
    found: list[pl.DataFrame] = [piece.frame for piece in cluster.gather(pieces)]
    return pl.concat(found)


def _shifted(coding: Coding, source: Source) -> tuple[Source, Extent]:
    source = add_shifts(source, coding)  # type: ignore[type-var]
    return source, measure(source)


def _score(
    results: Results, statistic: str | None, options: Options, frame: pl.DataFrame
) -> pl.DataFrame:
    return frame.select(expr(results, statistic, **options)).to_series().struct.unnest()
