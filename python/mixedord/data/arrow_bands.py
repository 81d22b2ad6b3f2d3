"""The ordered categories of `pandas.cut`, which Arrow holds as pairs of ends."""

import json
from collections.abc import Iterable

import polars as pl

_BRACKETS = {"right": "({}, {}]", "left": "[{}, {})", "both": "[{}, {}]", "neither": "({}, {})"}


def with_band_labels(frame: pl.LazyFrame, ordered: Iterable[str]) -> pl.LazyFrame:
    """Each of these columns that holds intervals as an Enum of them, written as pandas does."""
    schema = frame.collect_schema()
    for name in ordered:
        dtype = schema.get(name)
        if not isinstance(dtype, pl.BaseExtension) or dtype.ext_name() != "pandas.interval":
            continue
        form = _BRACKETS[json.loads(dtype.ext_metadata() or "")["closed"]]
        ends = pl.nth(schema.names().index(name)).ext.storage()
        bands = frame.select(ends.drop_nulls().unique().sort()).collect().to_series().to_list()
        labels = {x["left"]: form.format(x["left"], x["right"]) for x in bands}
        enum = pl.Enum(list(labels.values()))
        labelled = ends.struct.field("left").replace_strict(labels, default=None, return_dtype=enum)
        frame = frame.with_columns(labelled.alias(name))
    return frame
