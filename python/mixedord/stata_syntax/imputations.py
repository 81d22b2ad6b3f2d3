"""The completed data sets behind `mi estimate`."""

import re
from collections.abc import Callable, Sequence

import polars as pl

from mixedord.data.frames import as_frame, column, reading
from mixedord.errors import DataError
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.syntax import Prefix


def completed(prefix: Prefix, data: object, load: Callable[[object], Dataset]) -> list[Dataset]:
    """One Dataset an imputation, from a list or from Stata's wide, mlong or flong style."""
    if not prefix.arguments.matches("est|esti|estim|estima|estimat|estimate"):
        raise prefix.place.error("Of the mi commands, only mi estimate is a prefix here.")
    if isinstance(data, Sequence) and not isinstance(data, str | bytes):
        sets = {m: load(each) for m, each in enumerate(data, 1)}
    else:
        stacked = load(data)
        with reading():
            frames = _unstacked(as_frame(stacked.frame))
        sets = {m: load(frame) for m, frame in frames.items()}
        for each in sets.values():
            each.labels = stacked.labels
    numbers = sorted(sets)
    for name, option in prefix.options.items():
        if name == "imputations":
            numbers = option.argument.integers()
            count = len(numbers)
        elif name == "nimputations":
            count = option.value
        else:
            continue
        numbers = list(dict.fromkeys(numbers))[:count]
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
        imputed: dict[str, dict[str, str]] = {}  # by imputation, the column of each variable
        for name in frame.columns:
            match = re.fullmatch(r"_([0-9]+)_(.+)", name)
            if match and match[2] in frame:
                imputed.setdefault(match[1], {})[match[2]] = name
        copies = [name for columns in imputed.values() for name in columns.values()]
        return {
            int(m): frame.with_columns(column(columns[x]).alias(x) for x in columns).drop(copies)
            for m, columns in imputed.items()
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
