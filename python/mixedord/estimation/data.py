"""What estimation needs of its rows, and the rows of one machine in that shape."""

from typing import Protocol
from zlib import crc32

from mixedord.arrays import Floats
from mixedord.design.coding import Coding, Scalar
from mixedord.design.factors import scalars
from mixedord.design.rows import Rows
from mixedord.likelihood.integration import Integration
from mixedord.likelihood.kernel import Kernel
from mixedord.likelihood.layout import Layout
from mixedord.likelihood.shard import Shard
from mixedord.likelihood.statistics import Origin, Statistics

_ROWS_SIGNED = 20_000


class Data(Protocol):
    @property
    def coding(self) -> Coding: ...

    @property
    def origin(self) -> Origin: ...

    def statistics(self) -> Statistics: ...

    def kernel(self, layout: Layout, integration: Integration, thinning: int = 1) -> Kernel: ...

    def group_sizes(self, level: int) -> tuple[Floats, Floats]:
        """Each group's rows and its copies, counting frequency weights."""

    def group_keys(self, level: int) -> tuple[tuple[Scalar, ...], ...]:
        """The groups' ids by key column, in the order of the kernel's posteriors."""

    def signature(self) -> str:
        """A checksum of the sample's outcomes, by which fits to other rows are told apart."""


class LocalData(Shard):
    def group_sizes(self, level: int) -> tuple[Floats, Floats]:
        return self.weights.group_sizes(self.rows, level)

    def group_keys(self, level: int) -> tuple[tuple[Scalar, ...], ...]:
        return tuple(tuple(scalars(column)) for column in self.rows.groups[level].keys)

    def signature(self) -> str:
        return sign(self.rows, self.rows.count, signed_step(self.rows.count))


def signed_step(count: int) -> int:
    """A signature covers one row in this many."""
    return count // _ROWS_SIGNED + 1


def sign(rows: Rows, count: int, step: int = 1) -> str:
    """The signature of a sample of `count` rows, from every `step`th of these."""
    checksum = 0
    for column in (rows.categories, rows.lower, rows.upper):
        if column is not None:
            checksum = crc32(column[::step].tobytes(), checksum)
    return f"{count}:{checksum:08x}"
