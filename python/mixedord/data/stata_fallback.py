"""Stata's files through polars-readstat, which is what the `stata` extra of release 0.1.0 held.

An installation that was upgraded without its extras has that reader and no pandas. It goes on
with the files that it reads rightly. For any other, the error says to install pandas.
"""

import re
from pathlib import Path

import polars as pl

from mixedord.data.dta import FIRST_UNICODE_FORMAT, SHOWS_DAY, Labels
from mixedord.data.frames import column
from mixedord.errors import listing, warn
from mixedord.extras import has_extra, import_extra

# It has the wrong missing codes or value labels for older formats, and the wrong strLs for 119.
_SOUND_FORMATS = (110, 111, 113, 114, 115, 117, 118)
_PERIOD = re.compile(r"%-?t[^dc]")  # which it takes for days, or %tC for %tc
_UNDECODED = "\ufffd"
_NOT_ASCII = r"[^\x00-\x7f]"


def scan_without_pandas(file: Path, version: int) -> tuple[pl.LazyFrame, Labels] | None:
    """As `scan_stata`. None if that reader is absent, or might be wrong about this file."""
    if version not in _SOUND_FORMATS or not has_extra("polars_readstat"):
        return None
    readstat = import_extra("polars_readstat", "stata", "Reading a .dta file")
    reader = readstat.ScanReadstat(
        str(file.resolve()), preserve_order=True, missing_string_as_null=True
    )
    variables = reader.metadata["variables"]
    for variable in variables:
        display = variable["format"] or ""
        lost_day = reader.schema[variable["name"]] == pl.Time and SHOWS_DAY.search(display)
        if lost_day or _PERIOD.match(display):
            return None
    frame: pl.LazyFrame = reader.df
    labels: Labels = {}
    lost = []
    for variable in variables:
        table = variable.get("value_labels")
        if table is None and variable.get("value_label_name"):
            lost.append(variable["name"])
        # The labels of .a to .z have keys such as "MISSING_a".
        codes = {int(k): text for k, text in (table or {}).items() if k.lstrip("-").isdigit()}
        if codes and reader.schema[variable["name"]].is_numeric():
            labels[variable["name"]] = dict(sorted(codes.items()))
    if _has_text(_UNDECODED, frame, labels):
        return None
    if version < FIRST_UNICODE_FORMAT and _has_text(_NOT_ASCII, frame, labels):
        warn(
            f"{file.name} does not record its encoding, and was read as Windows-1252. To have that "
            "checked, or to pass encoding=, install pandas: pip install pandas"
        )
    if lost:
        warn(
            f"{file.name} names value labels for {listing(lost)} but does not hold them, so the "
            "codes are kept."
        )
    return frame, labels


def _has_text(pattern: str, frame: pl.LazyFrame, labels: Labels) -> bool:
    """In a name, a label or a cell."""
    schema = frame.collect_schema()
    words = [*schema, *(text for table in labels.values() for text in table.values())]
    texts = [column(name) for name, dtype in schema.items() if dtype == pl.String]
    found = pl.any_horizontal(False, *(text.str.contains(pattern).any() for text in texts))
    return bool(re.search(pattern, "".join(words)) or frame.select(found).collect().item())
