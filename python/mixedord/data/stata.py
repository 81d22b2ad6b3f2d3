"""Stata's .dta files.

pandas parses the file, since it knows every format from 102 to 119. It is asked only for the stored
numbers and bytes: the text's encoding, the dates and the value labels are settled here.
"""

import io
import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mixedord.data.dates import MS_PER_DAY, Clock, with_dates
from mixedord.data.dta import FIRST_UNICODE_FORMAT, SHOWS_DAY, Labels
from mixedord.data.encodings import StoredText
from mixedord.data.scratch import joined
from mixedord.data.stata_fallback import scan_without_pandas
from mixedord.errors import DataError, listing, warn
from mixedord.extras import has_extra, import_extra

_BATCH_BYTES = 1 << 25  # of the file. pandas may need eight times as much to convert them
_PURPOSE = "Reading this .dta file"
_CUT_SHORT = "It is cut short. Copy or save it again."

# The layouts are those of Stata's `help dta`.
_OPENING = b"<stata_dta><header><release>"
_UNTAGGED_FORMATS = (102, 103, 104, 105, 108, 110, 111, 113, 114, 115)
_TAGGED_FORMATS = (117, 118, 119, 120, 121)
# Formats 120 and 121 add alias variables to 118 and 119, and nothing else.
_SAME_LAYOUT = {b"120": b"118", b"121": b"119"}
_ALIAS_TYPE = 65525
# pandas 2 has the wrong missing codes, value labels or strLs for the others.
_PANDAS_2_FORMATS = (113, 114, 115, 117, 118, 120)
_LARGEST_CODE = 2_147_483_620  # larger codes in a table of labels are . and .a to .z

_STRL = "Q"
_NUMBER_TYPES = {"b": pl.Int8, "h": pl.Int16, "l": pl.Int32, "f": pl.Float32, "d": pl.Float64}
# How each type stores . and the step from there to .a, .b and so on, with its bits as an integer.
_MISSING_BITS = {
    "b": (101, 1),
    "h": (32_741, 1),
    "l": (_LARGEST_CODE + 1, 1),
    "f": (0x7F00_0000, 1 << 11),
    "d": (0x7FE0 << 48, 1 << 40),
}
_FIRST_FORMAT_WITH_KINDS = 113
_EPOCH = date(1960, 1, 1)


class _Variable(NamedTuple):
    name: str  # as its bytes, one character each
    storage: int | str  # the width of a str#, _STRL, or a key of _NUMBER_TYPES
    display: str  # such as "%td"
    label_table: str


class StataContents(NamedTuple):
    """A file as Stata holds it in memory: dates are numbers, and text keeps its blanks."""

    frame: pl.DataFrame
    missing_kinds: dict[str, pl.Series]  # 1 to 26 for .a to .z, in the variables that have any
    label_sets: dict[str, dict[int, str]]
    label_names: dict[str, str]  # each variable's set
    variable_labels: dict[str, str]
    characteristics: dict[str, str]  # of the whole data set, where xtset keeps its settings


class _CutShortError(DataError):
    """The file ends inside one of its parts."""


class _Stream(io.BufferedReader):
    """The file as pandas should see it: in a format that it knows, and never read in part."""

    def __init__(self, file: Path) -> None:
        super().__init__(io.FileIO(file))
        self.size = file.stat().st_size

    def read(self, size: int | None = -1, /) -> bytes:
        start = self.tell()
        # Checked first, since a damaged length would be allocated in full.
        if size is not None and start + size > self.size:
            raise _CutShortError(_CUT_SHORT)
        content = super().read(size)
        return _SAME_LAYOUT.get(content, content) if start == len(_OPENING) else content


def scan_stata(
    file: Path, encoding: str | None, scratch: ExitStack | None
) -> tuple[pl.LazyFrame, Labels]:
    """The codes, with . and .a to .z and empty text as null, and the value labels.

    With `scratch`, a large file is not held in memory.
    """
    version = _format_version(file)
    suits = has_extra("pandas") and _suits(import_extra("pandas", "stata", _PURPOSE), version)
    if not suits and encoding is None and (scanned := scan_without_pandas(file, version)):
        return scanned
    pandas = _pandas_for(version)
    with _Stream(file) as stream, _reader(pandas, stream) as reader:
        variables = _variables(reader)
        frame = joined(_batches(reader, variables), scratch)
        # Having read the labels, pandas would no longer read the strLs.
        tables = _label_tables(reader, version)

    numbers = [variable for variable in variables if variable.storage in _NUMBER_TYPES]
    clocks = _clocks(numbers)
    labels = _labels([v for v in numbers if v.name not in clocks], tables, file, version)
    text = StoredText(frame, labels, declared_utf8=version >= FIRST_UNICODE_FORMAT)
    decoded = text.decoded(encoding, file)
    clocks = {decoded.names[name]: clock for name, clock in clocks.items()}
    if leaping := [decoded.names[v.name] for v in numbers if v.display.startswith("%tC")]:
        warn(
            f"The times in {listing(leaping)} have the format %tC, which counts leap seconds, so "
            "they stay milliseconds since 1960. Stata's cofC() turns them into %tc."
        )
    return with_dates(decoded.frame, clocks), decoded.labels


def read_contents(file: Path) -> StataContents:
    version = _format_version(file)
    with _Stream(file) as stream, _reader(_pandas_for(version), stream) as reader:
        variables = _variables(reader)
        frame = joined(_batches(reader, variables, trim=False), None)
        tables = _label_tables(reader, version)
        descriptions = reader.variable_labels()
        kinds = _missing_kinds(reader, stream, variables, version)
        characteristics = _characteristics(reader, stream, version)
    text = StoredText(frame, {}, declared_utf8=version >= FIRST_UNICODE_FORMAT)
    frame, _, names = text.decoded(None, file)
    label_sets = {
        _decoded(name): {int(c): _decoded(table[c]) for c in sorted(table) if c <= _LARGEST_CODE}
        for name, table in tables.items()
    }
    return StataContents(
        frame.collect(),
        {names[name]: values for name, values in kinds.items()},
        label_sets,
        {names[v.name]: _decoded(v.label_table) for v in variables if v.label_table},
        {names[name]: _decoded(label) for name, label in descriptions.items() if label},
        characteristics,
    )


def _characteristics(reader: Any, stream: _Stream, version: int) -> dict[str, str]:
    """Each is stored as `_dta` and its own name in fields of one width, and then its text."""
    stream.seek(0)
    header = stream.read(reader._data_location)
    width = 129 if version >= FIRST_UNICODE_FORMAT else 33 if version >= 110 else 9
    pattern = rb"_dta\0.{%d}(?=(\w+)\0).{%d}([^\0]{0,200})\0" % (width - 5, width)
    found = re.findall(pattern, header, re.DOTALL)
    return {name.decode(): _decoded(text.decode("latin-1")) for name, text in found}


def _decoded(label: str) -> str:
    content = label.encode("latin-1")
    with suppress(UnicodeDecodeError):
        return content.decode()
    return content.decode("cp1252", "replace")


def _missing_kinds(
    reader: Any, stream: _Stream, variables: list[_Variable], version: int
) -> dict[str, pl.Series]:
    if version < _FIRST_FORMAT_WITH_KINDS or not variables:
        return {}
    stream.seek(reader._data_location)
    records = np.frombuffer(stream.read(reader._nobs * reader._dtype.itemsize), reader._dtype)
    found = {}
    for variable, field in zip(variables, reader._dtype.names, strict=True):
        if variable.storage in _MISSING_BITS:
            first, step = _MISSING_BITS[str(variable.storage)]
            bits = records[field].view(records.dtype[field].str.replace("f", "i"))
            kinds = (np.maximum(bits, first) - first) // step
            if kinds.any():
                found[variable.name] = pl.Series(kinds.clip(max=26).astype(np.uint8))
    return found


def _pandas_for(version: int) -> Any:
    pandas = import_extra("pandas", "stata", _PURPOSE)
    if not _suits(pandas, version):
        raise DataError(
            f"Stata's format {version} needs pandas 3. Install it with: pip install 'pandas>=3'"
        )
    return pandas


def _suits(pandas: Any, version: int) -> bool:
    return not pandas.__version__.startswith("2.") or version in _PANDAS_2_FORMATS


def _format_version(file: Path) -> int:
    """The number of the file's format, if it is one that can be read."""
    with file.open("rb") as stream:
        start = stream.read(len(_OPENING) + 3)
        stream.seek(max(file.stat().st_size - 64, 0))
        end = stream.read()
    if start[0] in _UNTAGGED_FORMATS and start[1:3] in (b"\0\1", b"\1\1", b"\2\1"):
        return start[0]  # which the order of bytes and a 1 follow
    if not start.startswith(b"<stata_dta>"):
        raise DataError("It does not start as a Stata file does, so is not what its name says.")
    if b"</stata_dta>" not in end:
        raise DataError(_CUT_SHORT)
    version = int(start.removeprefix(_OPENING))
    if version not in _TAGGED_FORMATS:
        raise DataError(
            f"It is in Stata's format {version}, and formats up to {_TAGGED_FORMATS[-1]} can be "
            "read. In Stata, save it with: saveold FILE, version(14)"
        )
    return version


def _reader(pandas: Any, stream: _Stream) -> Any:
    """pandas' reader, set to give text as its bytes.

    pandas has no public way to choose the encoding, nor to see a variable's format or the name of
    its labels. Hence the private names in this module, and the upper bound on pandas' version.
    """

    class AliasRefused(dict[int, str]):
        def __missing__(self, storage: int) -> str:
            if storage != _ALIAS_TYPE:
                raise KeyError(storage)
            raise DataError(
                "It has alias variables (formats 120 and 121), whose values are in another frame. "
                "In Stata, copy them in with frunalias, and save the file again."
            )

    reader = pandas.io.stata.StataReader(stream, convert_dates=False, convert_categoricals=False)
    reader._set_encoding = lambda: setattr(reader, "_encoding", "latin-1")
    reader.TYPE_MAP_XML = AliasRefused(reader.TYPE_MAP_XML)
    return reader


def _variables(reader: Any) -> list[_Variable]:
    reader.variable_labels()  # which reads the header
    fields = zip(reader._varlist, reader._typlist, reader._fmtlist, reader._lbllist, strict=True)
    return [_Variable(*variable) for variable in fields]


def _batches(reader: Any, variables: list[_Variable], trim: bool = True) -> Iterator[pl.DataFrame]:
    """The rows, in at least one batch."""
    rows = reader._nobs
    if not rows or not variables:
        schema = {v.name: _NUMBER_TYPES.get(str(v.storage), pl.String) for v in variables}
        yield pl.DataFrame(schema=schema)
        return
    step = max(_BATCH_BYTES // max(reader._dtype.itemsize, 1), 1)
    if any(variable.storage == _STRL for variable in variables):
        step = rows  # pandas would read all the strLs again for each batch
    for _ in range(0, rows, step):
        batch = reader.read(step)
        yield pl.DataFrame([_series(v, batch[v.name], trim) for v in variables])


def _series(variable: _Variable, values: Any, trim: bool) -> pl.Series:
    if variable.storage in _NUMBER_TYPES:
        # pandas makes a column of floats when it meets a missing value.
        numbers = pl.Series(variable.name, values.to_numpy(), nan_to_null=True)
        return numbers.cast(_NUMBER_TYPES[str(variable.storage)])
    text = pl.Series(variable.name, values.tolist(), pl.String)
    if trim and variable.storage != _STRL:
        text = text.str.strip_chars_end(" ")
    return text.replace("", None)


def _label_tables(reader: Any, version: int) -> Mapping[str, Mapping[int, str]]:
    """Each table of value labels, by its name."""
    if version in _TAGGED_FORMATS:
        return dict(reader.value_labels())
    # An old file's tables run to its end, or to padding. Those before that point are whole.
    with suppress(_CutShortError, struct.error):
        reader.value_labels()
    return dict(reader._value_label_dict)


def _labels(
    variables: list[_Variable], tables: Mapping[str, Mapping[int, str]], file: Path, version: int
) -> Labels:
    """Each labelled variable's labels, in the order of their codes."""
    labels: Labels = {}
    lost = []
    for variable in variables:
        table = tables.get(variable.label_table)
        if variable.label_table and table is None:
            lost.append(variable.name)
        elif variable.label_table and table:
            codes = sorted(int(code) for code in table if code <= _LARGEST_CODE)
            if codes:
                labels[variable.name] = {code: table[code] for code in codes}
    if lost:
        # Stata lets a variable name labels that were never defined.
        doubt = "" if version in _TAGGED_FORMATS else " They were never defined, or were cut off."
        warn(
            f"{file.name} names value labels for {listing(lost)} but does not hold them, so the "
            f"codes are kept.{doubt}"
        )
    return labels


def _clocks(variables: list[_Variable]) -> dict[str, Clock]:
    """The variables that count days or milliseconds.

    Weeks, months, quarters, half-years and years stay Stata's counts of them. As dates they could
    not be a trend, and a lag of one would be a day.
    """
    clocks = {}
    for variable in variables:
        if variable.display.startswith(("%td", "%d")):
            clocks[variable.name] = Clock(_EPOCH, MS_PER_DAY, "date")
        elif variable.display.startswith("%tc"):
            details = variable.display.removeprefix("%tc")
            time_only = details and not SHOWS_DAY.search(details)
            clocks[variable.name] = Clock(_EPOCH, 1, "time" if time_only else "datetime")
    return clocks
