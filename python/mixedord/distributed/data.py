"""The shards on the workers, as the `Data` and the `Units` of one fit."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from operator import add, attrgetter
from typing import Any

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.data.distinct import distinct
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
from mixedord.vcov.units import ClusterTotals, LocalUnits, sum_by

_REFITS_AT_ONCE = 4  # which keeps the workers busy while sums travel


@dataclass(frozen=True)
class RemoteData:
    cluster: Cluster
    shards: list[Future]  # none is empty
    design: DesignInfo
    origin: Origin
    checksum: str

    def _ask(self, method: str, *arguments: object) -> list[Any]:
        """Each shard's answer. `method` is one of its `data` or its `units`."""
        return self.cluster.ask(partial(_call, method, arguments), self.shards)

    def each_part(self, question: Callable[[LocalData], Done]) -> list[Done]:
        return [answers[0] for answers in self._ask("data.each_part", question)]

    def statistics(self) -> SampleSums:
        sums: list[SampleSums] = self._ask("data.statistics")
        return reduce(add, sums)

    def kernel(
        self, parameter_map: ParameterMap, integration: Integration, thinning: int = 1
    ) -> Kernel:
        return RemoteKernel(
            self.cluster, self.shards, KernelRecipe(parameter_map, integration, thinning)
        )

    def group_sizes(self, level: int) -> tuple[Floats, Floats]:
        sizes, copies = zip(*self._ask("data.group_sizes", level), strict=True)
        return np.concatenate(sizes), np.concatenate(copies)

    def group_keys(self, level: int) -> tuple[tuple[Scalar, ...], ...]:
        columns = zip(*self._ask("data.group_keys", level), strict=True)
        return tuple(tuple(chain.from_iterable(runs)) for runs in columns)

    def signature(self) -> str:
        return self.checksum

    def count(self) -> float:
        return float(sum(self._ask("units.count")))

    def copies(self) -> Floats | None:
        copies = self._ask("units.copies")
        return None if copies[0] is None else np.concatenate(copies)

    def column(self, name: str) -> pl.Series:
        columns: list[pl.Series] = self._ask("units.column", name)
        return pl.concat(columns)

    def cluster_totals(self, kernel: Kernel, kernel_params: Floats, name: str) -> ClusterTotals:
        assert isinstance(kernel, RemoteKernel)
        by_shard = kernel.each(partial(_cluster_totals, kernel_params.tolist(), name))
        ids, totals = zip(*by_shard, strict=True)
        # A cluster may have units in several shards.
        values, codes = distinct(pl.concat(ids))
        return values, sum_by(np.vstack(totals), codes, len(values))

    def map(self, refit: Callable[[Job], Done], jobs: Iterable[Job]) -> Iterator[Done]:
        return in_threads(refit, jobs, _REFITS_AT_ONCE)


def _call(method: str, arguments: tuple[object, ...], shard: Shard) -> object:
    return attrgetter(method)(shard)(*arguments)


def _cluster_totals(
    kernel_params: list[float], name: str, data: LocalData, kernel: Kernel
) -> ClusterTotals:
    return LocalUnits(data).cluster_totals(kernel, np.array(kernel_params), name)
