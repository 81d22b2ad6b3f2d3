"""A shard: one partition of a fit's rows on a worker, with its model matrices and kernels."""

from dataclasses import dataclass, field
from threading import RLock
from typing import Any
from uuid import uuid4

import polars as pl

from mixedord.design.encode import encode
from mixedord.design.info import DesignInfo
from mixedord.design.matrices import ModelMatrices
from mixedord.distributed.partitions import Partition
from mixedord.estimation.data import LocalData
from mixedord.estimation.pipeline import design_request, local_data
from mixedord.likelihood.integration import Integration
from mixedord.likelihood.kernel import Kernel
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.parameters.sums import Origin
from mixedord.specification import Specification
from mixedord.vcov.units import LocalUnits

_KERNELS_KEPT = 3
_GROWTH = 3  # a shard's memory with its designs, in units of its frame's


@dataclass(frozen=True)
class KernelRecipe:
    """All that makes a kernel, apart from the rows."""

    parameter_map: ParameterMap
    integration: Integration
    thinning: int
    token: str = field(default_factory=lambda: uuid4().hex)


class Shard:
    """The core's objects cannot be pickled. So a shard that Dask moves or spills travels as its
    rows, and builds its designs again when they are next needed."""

    def __init__(
        self, specification: Specification, design: DesignInfo, origin: Origin, partition: Partition
    ) -> None:
        self._inputs = (specification, design, origin, partition)
        self._lock = RLock()
        self._data: LocalData | None = None
        self._kernels: dict[str, Kernel] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, self._inputs

    def __sizeof__(self) -> int:
        return _GROWTH * self._inputs[-1].__sizeof__()

    @property
    def data(self) -> LocalData:
        with self._lock:
            if self._data is None:
                specification, design, origin, partition = self._inputs
                rows = encoded(specification, design, partition.frame)
                self._data = local_data(specification, design, rows, origin)
            return self._data

    @property
    def units(self) -> LocalUnits:
        return LocalUnits(self.data)

    def kernel(self, recipe: KernelRecipe) -> Kernel:
        """Shared between tasks, which must fork it."""
        with self._lock:
            kernel = self._kernels.pop(recipe.token, None) or self.data.kernel(
                recipe.parameter_map, recipe.integration, recipe.thinning
            )
            self._kernels[recipe.token] = kernel
            if len(self._kernels) > _KERNELS_KEPT:
                del self._kernels[next(iter(self._kernels))]
            return kernel


def encoded(specification: Specification, design: DesignInfo, frame: pl.DataFrame) -> ModelMatrices:
    request = design_request(specification)
    return encode(design, frame, extra=request.extra, weights=request.weights)
