"""A source cut into runs of rows, which the workers read and keep."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from mixedord.data.frames import column
from mixedord.design.screen import aggregate
from mixedord.distributed.cluster import Cluster, Future
from mixedord.distributed.source import Source, collected
from mixedord.errors import DataError

Transform = Callable[[pl.DataFrame], pl.DataFrame]

_LEAST_ROWS = 200  # in a partition: fewer are not worth a task
_MOST_ROWS = 2_000_000  # more would be slow to move or to spill


@dataclass(frozen=True)
class Partition:
    frame: pl.DataFrame
    checksum: int = 0  # of the rows from which it was made

    def __sizeof__(self) -> int:
        """By which Dask decides what to move and what to spill."""
        return int(self.frame.estimated_size())


class Extent(NamedTuple):
    """Both numbers add over partitions."""

    rows: int
    checksum: int


def measure(source: Source) -> Extent:
    if isinstance(source, pl.DataFrame):
        return Extent(source.height, 0)  # which cannot change
    return Extent(*aggregate(source, pl.len(), _checksum(source)))


def count_partitions(cluster: Cluster, rows: int) -> int:
    """The same number for each thread of the cluster, unless that would make them tiny."""
    threads = max(sum(cluster.workers().values()), 1)
    each = math.ceil(rows / (threads * _MOST_ROWS))
    return max(min(threads * each, rows // _LEAST_ROWS), 1)


def read_partitions(
    cluster: Cluster, source: Source, extent: Extent, transform: Transform
) -> tuple[list[Future], list[int]]:
    """The partitions in order, each after `transform`, and their heights."""
    count = count_partitions(cluster, extent.rows)
    runs = [slice(*ends) for ends in pairwise(extent.rows * i // count for i in range(count + 1))]
    placed = cluster.place(transform)
    if isinstance(source, pl.DataFrame):
        partitions = cluster.spread((partial(_take, source[run]), placed) for run in runs)
    else:
        query = cluster.place(source)
        partitions = cluster.spread((partial(_read, run), placed, query) for run in runs)
    heights, checksums = map(list, zip(*cluster.ask(_extent, partitions), strict=True))
    if sum(checksums) != extent.checksum:
        raise changed()
    return cluster.map(_check, partitions, checksums), heights


def changed() -> DataError:
    return DataError(
        "The data gave other rows, or another order, when they were read again. Leave the files "
        "as they are while they are in use, and write a query that samples, joins or groups to "
        "Parquet first."
    )


def portable(name: str, dtype: pl.DataType) -> pl.Expr:
    """A column as it is in every process: a Categorical's codes are not, but its text is."""
    return column(name).cast(pl.String) if dtype == pl.Categorical else column(name)


def _checksum(source: Source) -> pl.Expr:
    values = [portable(name, dtype) for name, dtype in source.collect_schema().items()]
    # The top 24 bits of each row's hash, so that the sum cannot overflow.
    return (pl.struct(values).hash(0) // 2**40).sum()


def _take(frame: pl.DataFrame, transform: Transform) -> Partition:
    return Partition(transform(frame))


def _read(run: slice, transform: Transform, query: pl.LazyFrame) -> Partition:
    frame = collected(query.slice(run.start, run.stop - run.start))
    return Partition(transform(frame), aggregate(frame, _checksum(frame))[0])


def _extent(partition: Partition) -> Extent:
    return Extent(partition.frame.height, partition.checksum)


def _check(partition: Partition, checksum: int) -> Partition:
    """A partition that was lost with its worker must be read again as it was."""
    if partition.checksum != checksum:
        raise changed()
    return partition
