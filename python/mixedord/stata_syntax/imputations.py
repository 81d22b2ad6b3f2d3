"""The completed data sets behind `mi estimate`."""

import re
from collections.abc import Sequence

import polars as pl

from mixedord.data.frames import as_frame, column, reading
from mixedord.errors import DataError
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.syntax import Prefix


def completed(prefix: Prefix, data: object, panel: str | None, time: str | None) -> list[Dataset]:
    """One Dataset an imputation, from a list or from Stata's wide, mlong or flong style."""
    if prefix.arguments.text not in ("estimate"[:n] for n in range(3, 9)):
        raise prefix.place.error("Of the mi commands, only mi estimate is a prefix here.")
    if isinstance(data, Sequence) and not isinstance(data, str | bytes):
        sets = {m: Dataset(each, panel, time) for m, each in enumerate(data, 1)}
    else:
        stacked = Dataset(data, panel, time)
        with reading():
            frames = _unstacked(as_frame(stacked.frame))
        sets = {m: Dataset(frame, panel, time) for m, frame in frames.items()}
        for each in sets.values():
            each.labels = stacked.labels
    numbers = sorted(sets)
    for name, option in prefix.options.items():
        if name in ("imputations", "nimputations"):
            numbers = option.argument.integers() if name == "imputations" else numbers
            count = len(numbers) if name == "imputations" else option.argument.integer()
            numbers = list(dict.fromkeys(numbers))[: max(count, 0)]
            if len(numbers) != count or not set(numbers) <= set(sets):
                raise option.place.error(f"The data have {len(sets)} imputations to choose from.")
    if len(numbers) < 2:
        raise DataError(
            "mi estimate needs at least two imputations: a list of completed data sets, or data "
            "that Stata saved in its wide, mlong or flong style."
        )
    return [sets[m] for m in numbers]


def _unstacked(frame: pl.DataFrame) -> dict[int, pl.DataFrame]:
    if "_mi_m" not in frame:  # wide: _2_x is x in the second imputation
        marks = [m for name in frame.columns if (m := re.fullmatch(r"_([0-9]+)_(.+)", name))]
        marks = [mark for mark in marks if mark[2] in frame]
        return {
            int(m): frame.with_columns(column(x[0]).alias(x[2]) for x in marks if x[1] == m).drop(
                mark[0] for mark in marks
            )
            for m in dict.fromkeys(mark[1] for mark in marks)
        }
    parts = {int(m): part for (m,), part in frame.drop_nulls("_mi_m").group_by("_mi_m")}
    original = parts.pop(0, None)
    if original is None or "_mi_id" not in frame:
        return parts
    # The mlong style repeats only the incomplete rows.
    return {
        m: pl.concat([original.join(part, on="_mi_id", how="anti"), part]).sort("_mi_id")
        for m, part in parts.items()
    }
