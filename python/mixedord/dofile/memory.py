"""The data in memory, with what Stata keeps beside them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, TypeVar

import polars as pl

from mixedord.data.columns import label
from mixedord.data.frames import column
from mixedord.options.survey import Survey

_LOADS = count()
_ROWS_PER_LOAD = 2**32
_Entry = TypeVar("_Entry")


@dataclass
class Memory:
    frame: pl.DataFrame = field(default_factory=pl.DataFrame)  # missing is null, in text too
    # An id for each row. It follows the row through sort, keep and preserve, as e(sample) must.
    rows: pl.Series = field(default_factory=lambda: pl.Series(dtype=pl.Int64))
    missing_kinds: dict[str, pl.Series] = field(default_factory=dict)  # 1 to 26 for .a to .z
    label_sets: dict[str, dict[int, str]] = field(default_factory=dict)
    label_names: dict[str, str] = field(default_factory=dict)  # the set of each variable
    variable_labels: dict[str, str] = field(default_factory=dict)
    panel: str | None = None
    time: str | None = None
    survey: Survey | None = None
    order_known: bool = True

    @staticmethod
    def of(frame: pl.DataFrame) -> "Memory":
        first = next(_LOADS) * _ROWS_PER_LOAD
        return Memory(frame, pl.int_range(first, first + frame.height, eager=True))

    @property
    def labels(self) -> dict[str, dict[int, str]]:
        """Each labelled variable's label for each code."""
        sets = self.label_sets
        return {name: sets[own] for name, own in self.label_names.items() if sets.get(own)}

    def shown(self, name: str, value: Any) -> str:
        """A value of a variable as text: its label, if it has one."""
        labels = self.label_sets.get(self.label_names.get(name, ""), {})
        return "." if value is None else labels.get(value) or label(value)

    def copy(self) -> "Memory":
        return replace(
            self,
            missing_kinds=dict(self.missing_kinds),
            label_sets=dict(self.label_sets),
            label_names=dict(self.label_names),
            variable_labels=dict(self.variable_labels),
        )

    def put(self, name: str, values: pl.Series, kinds: pl.Series | None = None) -> None:
        """Add a variable, or replace its values."""
        self.frame = self.frame.with_columns(values.alias(name))
        self.missing_kinds.pop(name, None)
        if kinds is not None:
            kinds = kinds.fill_null(0).cast(pl.UInt8) * values.is_null().cast(pl.UInt8)
            if kinds.max():
                self.missing_kinds[name] = kinds

    def take_rows(self, positions: pl.Series) -> None:
        self.frame = self.frame[positions]
        self.rows = self.rows[positions]
        self.missing_kinds = {name: own[positions] for name, own in self.missing_kinds.items()}

    def take_variables(self, names: Mapping[str, str]) -> None:
        """Keep the variables that are keys of `names`, each under its value."""

        def moved(table: dict[str, _Entry]) -> dict[str, _Entry]:
            return {names[old]: entry for old, entry in table.items() if old in names}

        self.frame = pl.DataFrame([self.frame[old].alias(new) for old, new in names.items()])
        self.rows = self.rows.head(self.frame.height)
        self.missing_kinds = moved(self.missing_kinds)
        self.label_names = moved(self.label_names)
        self.variable_labels = moved(self.variable_labels)
        # Without its panel, a lag would cross from one unit to the next.
        whole = all(name is None or name in names for name in (self.panel, self.time))
        self.panel = names[self.panel] if whole and self.panel else None
        self.time = names[self.time] if whole and self.time else None

    def keys(self, names: Iterable[str]) -> pl.DataFrame:
        """Columns that sort as the variables do in Stata, if nulls go last."""
        keys = []
        for name in names:
            is_string = self.frame.schema[name] in (pl.String, pl.Categorical)
            keys.append(column(name).cast(pl.String).fill_null("") if is_string else column(name))
            if name in self.missing_kinds:
                keys.append(pl.lit(self.missing_kinds[name]))
        return self.frame.select(key.alias(str(position)) for position, key in enumerate(keys))

    def sort_order(self, names: Sequence[str]) -> pl.Series:
        keys = self.keys(names)
        order = pl.arg_sort_by(keys.columns, nulls_last=True, maintain_order=True)
        return keys.select(order).to_series()

    def is_sorted(self, names: Sequence[str]) -> bool:
        return self.sort_order(names).is_sorted()

    def sort(self, names: Sequence[str]) -> None:
        self.take_rows(self.sort_order(names))
        self.order_known = True

    def groups(self, names: Sequence[str]) -> pl.Series:
        """Each row's group, numbered from 0 in sorted order. Missing is a value like any other."""
        if not names:
            return pl.zeros(self.frame.height, pl.UInt32, eager=True)
        order = self.sort_order(names)
        return self.keys(names)[order].to_struct().rle_id()[order.arg_sort()]
