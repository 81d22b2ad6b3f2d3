"""The data of a job on a cluster: a frame in memory, or a query that only the workers run."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import polars as pl

from mixedord.data.frames import as_frame, reading, select_lazily
from mixedord.distributed.cluster import Cluster
from mixedord.errors import DataError

T = TypeVar("T")
Source = pl.DataFrame | pl.LazyFrame


def open_source(data: object, names: Sequence[str] | None, cluster: Cluster | None) -> Source:
    """The named columns, or all. With a cluster, `data` may also be Parquet files: a path, a
    folder or a pattern, or a list of those."""
    if cluster is None:
        return as_frame(data, names)
    if isinstance(data, str | os.PathLike):
        data = [data]
    if isinstance(data, list | tuple):
        if not data or not all(isinstance(path, str | os.PathLike) for path in data):
            raise DataError("A list of data must hold the paths of one or more Parquet files.")
        # Workers have their own working directories.
        paths = [
            p if "://" in p else os.path.abspath(os.path.expanduser(p)) for p in map(str, data)
        ]
        with reading():
            data = pl.scan_parquet(paths)
    if isinstance(data, pl.LazyFrame):
        return select_lazily(data, names)
    return as_frame(data, names)


def run_near_data(source: Source, cluster: Cluster | None, task: Callable[[Source], T]) -> T:
    """Run `task` where the rows are to be read: on a worker for a query, else here."""
    if cluster is None or isinstance(source, pl.DataFrame):
        return task(source)
    answer: T = cluster.gather([cluster.submit(partial(task, source))])[0]
    return answer


def collected(source: Source) -> pl.DataFrame:
    if isinstance(source, pl.DataFrame):
        return source
    with reading():
        return source.collect(engine="streaming")
