"""The data in memory, with what Stata keeps beside them."""

from dataclasses import dataclass, field, replace
from itertools import count

import polars as pl

from mixedord.options.survey import Survey

_LOADS = count()
_ROWS_PER_LOAD = 2**32


@dataclass
class Memory:
    frame: pl.DataFrame = field(default_factory=pl.DataFrame)
    # An id for each row. It follows the row through sort, keep and preserve, as e(sample) must.
    rows: pl.Series = field(default_factory=lambda: pl.Series(dtype=pl.Int64))
    label_sets: dict[str, dict[int, str]] = field(default_factory=dict)
    label_names: dict[str, str] = field(default_factory=dict)  # the set of each variable
    variable_labels: dict[str, str] = field(default_factory=dict)
    panel: str | None = None
    time: str | None = None
    survey: Survey | None = None

    @staticmethod
    def of(frame: pl.DataFrame) -> "Memory":
        first = next(_LOADS) * _ROWS_PER_LOAD
        return Memory(frame, pl.int_range(first, first + frame.height, eager=True))

    @property
    def labels(self) -> dict[str, dict[int, str]]:
        """Each labelled variable's label for each code."""
        sets = self.label_sets
        return {name: sets[own] for name, own in self.label_names.items() if sets.get(own)}

    def copy(self) -> "Memory":
        return replace(
            self,
            label_sets=dict(self.label_sets),
            label_names=dict(self.label_names),
            variable_labels=dict(self.variable_labels),
        )

    def put(self, name: str, values: pl.Series) -> None:
        """Add a variable, or replace its values."""
        self.frame = self.frame.with_columns(values.alias(name))
