"""Rows moved between workers until each top-level group lies in one partition.

Each new partition has a range of the sorted keys. Their groups, end to end, are then in the
order of a local fit at every level, and rows keep their order within a group.
"""

import math
from functools import partial
from operator import getitem

import polars as pl

from mixedord.distributed.cluster import Cluster, Future
from mixedord.distributed.partitions import Partition, count_partitions, portable

_SAMPLED = 400  # rows for each new partition, which evens their sizes to about 5%
_TARGET = "__target"


def regroup(
    cluster: Cluster, partitions: list[Future], heights: list[int], keys: tuple[str, ...]
) -> list[Future]:
    rows = sum(heights)
    count = count_partitions(cluster, rows)
    sizes = [min(math.ceil(_SAMPLED * count * height / rows), height) for height in heights]
    sample = pl.concat(cluster.ask(partial(_sample, keys), partitions, sizes))
    firsts = sample.sort(pl.all())[[len(sample) * i // count for i in range(1, count)]].unique()
    splits = cluster.map(partial(_split, keys, firsts), partitions)
    shares: dict[int, list[Future]] = {}
    all_targets: list[list[int]] = cluster.ask(list, splits)
    for split, targets in zip(splits, all_targets, strict=True):
        own = cluster.map(getitem, [split] * len(targets), targets)
        for target, share in zip(targets, own, strict=True):
            shares.setdefault(target, []).append(share)
    return cluster.spread((_merge, *shares[target]) for target in sorted(shares))


def _keys(keys: tuple[str, ...], frame: pl.DataFrame) -> pl.DataFrame:
    return frame.select(
        portable(key, frame.schema[key]).alias(str(i)) for i, key in enumerate(keys)
    )


def _sample(keys: tuple[str, ...], partition: Partition, size: int) -> pl.DataFrame:
    return _keys(keys, partition.frame.sample(size, seed=0))


def _split(
    keys: tuple[str, ...], firsts: pl.DataFrame, partition: Partition
) -> dict[int, Partition]:
    """A row's target is the number of `firsts` that are at or before its keys."""
    own = _keys(keys, partition.frame)
    marked = [firsts.with_columns(first=True), own.unique().with_columns(first=False)]
    ranked = pl.concat(marked).sort(own.columns, maintain_order=True)
    table = ranked.with_columns(pl.col("first").cum_sum().alias(_TARGET)).filter(~pl.col("first"))
    targets = own.join(table, on=own.columns, how="left", maintain_order="left")[_TARGET]
    by_target = partition.frame.with_columns(targets).partition_by(
        _TARGET, as_dict=True, include_key=False
    )
    return {target: Partition(frame) for (target,), frame in by_target.items()}


def _merge(*shares: Partition) -> Partition:
    return Partition(pl.concat([share.frame for share in shares], rechunk=True))
