"""What estimation needs of its rows, and the rows of one machine in that shape."""

from collections.abc import Callable
from typing import Protocol, TypeVar
from zlib import crc32

from mixedord.arrays import Floats
from mixedord.design.factors import scalars
from mixedord.design.info import DesignInfo, Scalar
from mixedord.design.matrices import ModelMatrices
from mixedord.likelihood.integration import Integration
from mixedord.likelihood.kernel import Kernel
from mixedord.likelihood.model_data import ModelData
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.parameters.sums import Origin, SampleSums

_ROWS_SIGNED = 20_000

Answer = TypeVar("Answer")


class Data(Protocol):
    @property
    def design(self) -> DesignInfo: ...

    @property
    def origin(self) -> Origin: ...

    def statistics(self) -> SampleSums: ...

    def each_part(self, question: Callable[["LocalData"], Answer]) -> list[Answer]:
        """What `question` gives on each part of the rows. A part has whole top-level groups."""

    def kernel(
        self, parameter_map: ParameterMap, integration: Integration, thinning: int = 1
    ) -> Kernel: ...

    def group_sizes(self, level: int) -> tuple[Floats, Floats]:
        """Each group's rows and its copies, counting frequency weights."""

    def group_keys(self, level: int) -> tuple[tuple[Scalar, ...], ...]:
        """The groups' ids by key column, in the order of the kernel's posteriors."""

    def signature(self) -> str:
        """A checksum of the sample's outcomes, by which fits to other rows are told apart."""


class LocalData(ModelData):
    def each_part(self, question: Callable[["LocalData"], Answer]) -> list[Answer]:
        return [question(self)]

    def group_sizes(self, level: int) -> tuple[Floats, Floats]:
        return self.weights.group_sizes(self.rows, level)

    def group_keys(self, level: int) -> tuple[tuple[Scalar, ...], ...]:
        return tuple(tuple(scalars(column)) for column in self.rows.groups[level].keys)

    def signature(self) -> str:
        return sign(self.rows, self.rows.count, signed_step(self.rows.count))


def signed_step(count: int) -> int:
    """A signature covers one row in this many."""
    return count // _ROWS_SIGNED + 1


def sign(rows: ModelMatrices, count: int, step: int = 1) -> str:
    """The signature of a sample of `count` rows, from every `step`th of these."""
    checksum = 0
    for column in (rows.categories, rows.lower, rows.upper):
        if column is not None:
            checksum = crc32(column[::step].tobytes(), checksum)
    return f"{count}:{checksum:08x}"
