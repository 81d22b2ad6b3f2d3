"""Stata's .dta files and their value labels."""

import os
from collections import Counter
from pathlib import Path

import polars as pl

from mixedord.data.label_codes import remember_codes
from mixedord.errors import DataError, listing, warn
from mixedord.extras import import_extra

Labels = dict[str, dict[int, str]]

# With more values than this that have no label, a column is a quantity with a few special codes.
_MOST_UNLABELLED = 20


def scan_dta(file: Path) -> tuple[pl.LazyFrame, Labels]:
    """The codes, with . and .a to .z and empty text as null, and the value labels."""
    readstat = import_extra("polars_readstat", "stata", "Reading a .dta file")
    with file.open("rb") as stream:
        if stream.read(11) == b"<stata_dta>":
            stream.seek(max(stream.seek(0, os.SEEK_END) - 64, 0))
            if b"</stata_dta>" not in stream.read():
                raise DataError("It is cut short. Copy or save it again.")
    reader = readstat.ScanReadstat(
        str(file.resolve()), preserve_order=True, missing_string_as_null=True
    )
    labels: Labels = {}
    lost = []
    for variable in reader.metadata["variables"]:
        given = variable.get("value_labels")
        if given is None and variable.get("value_label_name"):
            lost.append(variable["name"])
        # The labels of .a to .z have keys such as "MISSING_a".
        codes = {int(k): text for k, text in (given or {}).items() if k.lstrip("-").isdigit()}
        if codes and reader.schema[variable["name"]].is_numeric():
            labels[variable["name"]] = dict(sorted(codes.items()))
    if lost:
        warn(
            f"{file.name} names value labels for {listing(lost)} but does not hold them, so the "
            "codes are kept. It may be cut short."
        )
    return reader.df, labels


def with_labels(frame: pl.LazyFrame, labels: Labels) -> pl.LazyFrame:
    """Labelled columns as Enums in code order. A code with no label stands for itself."""
    if not labels:
        return frame
    seen = frame.select(pl.col(name).drop_nulls().unique().implode() for name in labels)
    enums = []
    numeric = []
    for name, values in seen.collect(engine="streaming").row(0, named=True).items():
        unlabelled = [value for value in values if value not in labels[name]]
        if values and len(unlabelled) == len(values):
            continue
        if len(unlabelled) > _MOST_UNLABELLED or not all(
            float(value).is_integer() for value in unlabelled
        ):
            numeric.append(name)
            continue
        texts = {int(value): str(int(value)) for value in unlabelled} | labels[name]
        counts = Counter(texts.values())
        names = {
            code: text if counts[text] == 1 else f"{text} ({code})"
            for code, text in sorted(texts.items())
        }
        remember_codes(name, names)
        enum = pl.Enum(list(names.values()))
        enums.append(pl.col(name).cast(pl.Int64).replace_strict(names, return_dtype=enum))
    if numeric:
        special = dict(list(labels[numeric[0]].items())[:3])
        warn(
            f"Most values of {listing(numeric)} have no label, so they stay numbers. The labelled "
            f"codes, such as {special} in {numeric[0]!r}, count as ordinary values."
        )
    return frame.with_columns(enums)
