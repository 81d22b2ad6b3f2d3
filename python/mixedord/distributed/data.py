"""The shards on the workers, as the `Data` and the `Units` of one fit."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from operator import add, methodcaller
from typing import Any

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.design.info import DesignInfo, Scalar
from mixedord.distributed.cluster import Cluster, Future
from mixedord.distributed.kernel import RemoteKernel
from mixedord.distributed.shard import KernelRecipe, Shard
from mixedord.estimation.data import LocalData
from mixedord.likelihood.integration import Integration
from mixedord.likelihood.kernel import Kernel
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.parameters.sums import Origin, SampleSums
from mixedord.threads import Done, Job, in_threads
from mixedord.vcov.units import ClusterTotals, LocalUnits

_REFITS_AT_ONCE = 4  # which keeps the workers busy while sums travel


@dataclass(frozen=True)
class RemoteData:
    cluster: Cluster
    parts: list[Future]  # none is empty
    design: DesignInfo
    origin: Origin
    checksum: str

    def _of_rows(self, method: str, *arguments: object) -> list[Any]:
        ask = partial(_ask_rows, methodcaller(method, *arguments))
        return self.cluster.gather(self.cluster.map(ask, self.parts))

    def _of_units(self, method: str, *arguments: object) -> list[Any]:
        ask = partial(_ask_units, methodcaller(method, *arguments))
        return self.cluster.gather(self.cluster.map(ask, self.parts))

    def statistics(self) -> SampleSums:
        shards: list[SampleSums] = self._of_rows("statistics")
        return reduce(add, shards)

    def kernel(
        self, parameter_map: ParameterMap, integration: Integration, thinning: int = 1
    ) -> Kernel:
        return RemoteKernel(
            self.cluster, self.parts, KernelRecipe(parameter_map, integration, thinning)
        )

    def group_sizes(self, level: int) -> tuple[Floats, Floats]:
        sizes, copies = zip(*self._of_rows("group_sizes", level), strict=True)
        return np.concatenate(sizes), np.concatenate(copies)

    def group_keys(self, level: int) -> tuple[tuple[Scalar, ...], ...]:
        columns = zip(*self._of_rows("group_keys", level), strict=True)
        return tuple(tuple(chain.from_iterable(runs)) for runs in columns)

    def signature(self) -> str:
        return self.checksum

    def count(self) -> float:
        return float(sum(self._of_units("count")))

    def copies(self) -> Floats | None:
        shards = self._of_units("copies")
        return None if shards[0] is None else np.concatenate(shards)

    def column(self, name: str) -> pl.Series:
        shards: list[pl.Series] = self._of_units("column", name)
        return pl.concat(shards)

    def cluster_totals(self, kernel: Kernel, kernel_params: Floats, name: str) -> ClusterTotals:
        assert isinstance(kernel, RemoteKernel)
        return ClusterTotals.joined(
            kernel.each(partial(_cluster_totals, kernel_params.tolist(), name))
        )

    def map(self, refit: Callable[[Job], Done], jobs: Iterable[Job]) -> Iterator[Done]:
        return in_threads(refit, jobs, _REFITS_AT_ONCE)


def _ask_rows(question: Callable[[LocalData], object], part: Shard) -> object:
    return question(part.data)


def _ask_units(question: Callable[[LocalUnits], object], part: Shard) -> object:
    return question(LocalUnits(part.data))


def _cluster_totals(
    kernel_params: list[float], name: str, data: LocalData, kernel: Kernel
) -> ClusterTotals:
    return LocalUnits(data).cluster_totals(kernel, np.array(kernel_params), name)
