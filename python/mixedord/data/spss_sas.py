"""SPSS and SAS files. The ReadStat library parses them; dates and value labels are settled here."""

import re
from collections.abc import Callable, Mapping
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from mixedord.data.dates import MS_PER_DAY, MS_PER_SECOND, Clock, with_dates
from mixedord.data.dta import Labels, with_text_labels
from mixedord.errors import DataError, first_line
from mixedord.extras import import_extra

SPSS = (".sav", ".zsav", ".por")
SAS = (".sas7bdat", ".xpt")

_MOST_CELLS_PER_BYTE = 1100  # a little more than zlib's best ratio
_SAV_MARK = b"$FL2"  # a .sav file without zlib, which takes at least a byte for each cell
_RECORD = 80  # bytes. A SAS transport file is padded to a whole number of them

_SPSS_EPOCH = date(1582, 10, 14)
_SAS_EPOCH = date(1960, 1, 1)
# The names of display formats, without their widths, and what each says of the numbers.
_SPSS_CLOCKS = {
    "[AEJS]?DATE|MOYR|QYR|WKYR": Clock(_SPSS_EPOCH, MS_PER_SECOND, "date"),
    "DATETIME|YMDHMS": Clock(_SPSS_EPOCH, MS_PER_SECOND, "datetime"),
    "[DM]?TIME": Clock(_SPSS_EPOCH, MS_PER_SECOND, "duration"),
}
_SAS_CLOCKS = {
    "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|(WEEK|WORD)DAT[EX]"
    "|(IS|E|B)8601DA|NLDATE": Clock(_SAS_EPOCH, MS_PER_DAY, "date"),
    "DATETIME|DATEAMPM|MDYAMPM|DTDATE|(IS|E|B)8601D[TN]|NLDATM": Clock(
        _SAS_EPOCH, MS_PER_SECOND, "datetime"
    ),
    "TIME|TIMEAMPM|HHMM|MMSS|(IS|E|B)8601TM": Clock(_SAS_EPOCH, MS_PER_SECOND, "duration"),
    "TOD": Clock(_SAS_EPOCH, MS_PER_SECOND, "time"),
}


def scan_spss(
    file: Path, suffix: str, encoding: str | None, label_text: bool
) -> tuple[pl.LazyFrame, Labels]:
    """The codes, with declared missing values and empty text as null, and the value labels."""
    readstat = import_extra("pyreadstat", "spss", "Reading an SPSS file")
    if suffix == ".por":
        frame, metadata = _parse(readstat.read_por, file, None, disable_datetime_conversion=True)
        missing = metadata.missing_ranges
    else:
        _, header = _parse(readstat.read_sav, file, encoding, metadataonly=True, user_missing=True)
        frame, metadata = _rows(readstat.read_sav, file, encoding, header)
        missing = header.missing_ranges
    tables = {}
    for name, table in metadata.variable_value_labels.items():
        # A label such as "Refused" names no category if its code is read as null.
        tables[name] = {
            code: text
            for code, text in table.items()
            if not any(span["lo"] <= code <= span["hi"] for span in missing.get(name, ()))
        }
    return _finished(frame, metadata, tables, _SPSS_CLOCKS, label_text)


def scan_sas(
    file: Path, suffix: str, encoding: str | None, label_text: bool, named: Path
) -> tuple[pl.LazyFrame, Labels]:
    """The same for SAS, whose labels are in a catalog beside the file that the user `named`."""
    readstat = import_extra("pyreadstat", "sas", "Reading a SAS file")
    if suffix == ".xpt":
        _check_transport(file)
    parser = readstat.read_xport if suffix == ".xpt" else readstat.read_sas7bdat
    _, header = _parse(parser, file, encoding, metadataonly=True)
    frame, metadata = _rows(parser, file, encoding, header)
    tables = {}
    if catalog := _catalog(named, suffix):
        try:
            _, contents = _parse(readstat.read_sas7bcat, catalog, encoding)
        except (readstat.ReadstatError, readstat.PyreadstatError, DataError) as error:
            raise DataError(
                f"Its labels in {catalog.name} cannot be read: {first_line(error)}. Move that "
                "file away to read the codes alone."
            ) from error
        known = {_format_name(name): table for name, table in contents.value_labels.items()}
        for name, display in metadata.original_variable_types.items():
            tables[name] = known.get(_format_name(display), {})
    return _finished(frame, metadata, tables, _SAS_CLOCKS, label_text)


def _parse(
    parser: Callable[..., Any], file: Path, encoding: str | None, **options: bool
) -> tuple[dict[str, list[Any]], Any]:
    """ReadStat's columns and metadata."""

    def attempt(**chosen: str) -> Any:
        with file.open("rb") as stream:
            return parser(stream, output_format="dict", **chosen, **options)

    try:
        columns, metadata = attempt(encoding=_iconv_name(encoding)) if encoding else attempt()
    except MemoryError:
        raise
    except Exception as error:
        # Every byte is a character in Latin-1, so a file that reads in it is sound.
        try:
            attempt(encoding="ISO-8859-1")
        except Exception:
            raise error from None
        assumed = encoding.removesuffix("-sig") if encoding else "the encoding that it implies"
        raise DataError(
            f"Its text cannot be read in {assumed}. Pass encoding=, such as 'cp1252' or 'utf-8'."
        ) from error
    return columns, metadata


def _iconv_name(encoding: str) -> str:
    """Python's name for an encoding, as ReadStat's converter knows it."""
    name = encoding.removesuffix("-sig").replace("iso8859", "iso-8859").replace("euc_", "euc-")
    return {"mac-roman": "macintosh"}.get(name, name).upper()


def _rows(
    parser: Callable[..., Any], file: Path, encoding: str | None, header: Any
) -> tuple[dict[str, list[Any]], Any]:
    # The reader takes the memory for as many rows as the header claims.
    rows = header.number_rows or 0
    with file.open("rb") as stream:
        cells_per_byte = 1 if stream.read(len(_SAV_MARK)) == _SAV_MARK else _MOST_CELLS_PER_BYTE
    if rows * header.number_columns > cells_per_byte * file.stat().st_size:
        raise DataError(f"It is damaged or cut short: it cannot hold the {rows:,} rows it claims.")
    return _parse(parser, file, encoding, disable_datetime_conversion=True)


def _check_transport(file: Path) -> None:
    """Refuse what the reader would take in part, or take for rows."""
    content = file.read_bytes()
    if content.startswith(b"**COMPRESSED**"):
        raise DataError("It is from PROC CPORT, which only SAS reads. Export it with XPORT.")
    if not content.startswith(b"HEADER RECORD"):
        raise DataError("It does not start as a SAS transport file does.")
    if len(content) % _RECORD:
        raise DataError("It is cut short. Copy or save it again.")
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("It holds several data sets. Export each to a file of its own.")


def _catalog(named: Path, suffix: str) -> Path | None:
    """The catalog with the file's own name, or else the folder's "formats" catalog."""
    stem = named.name[: named.name.lower().rindex(suffix)]
    beside = {other.name.lower(): other for other in named.parent.glob("*.[sS][aA][sS]7*")}
    return beside.get(f"{stem.lower()}.sas7bcat") or beside.get("formats.sas7bcat")


def _format_name(display: str | None) -> str:
    """A display format without its width: "DATE9." is "DATE"."""
    return (display or "").upper().rstrip("0123456789.")


def _finished(
    columns: dict[str, list[Any]],
    metadata: Any,
    tables: Mapping[str, Mapping[Any, str]],
    known_clocks: Mapping[str, Clock],
    label_text: bool,
) -> tuple[pl.LazyFrame, Labels]:
    series = []
    clocks = {}
    labels: Labels = {}
    for name in metadata.column_names:
        values = columns.pop(name, [])  # which frees each list as it is converted
        if metadata.readstat_variable_types[name] == "string":
            text = pl.Series(name, values, pl.String).replace("", None)
            series.append(with_text_labels(text, tables.get(name, {})) if label_text else text)
            continue
        series.append(pl.Series(name, values, pl.Float64).fill_nan(None))
        display = _format_name(metadata.original_variable_types[name])
        for pattern, clock in known_clocks.items():
            if re.fullmatch(pattern, display):
                clocks[name] = clock
        table = {} if name in clocks else tables.get(name, {})
        codes = sorted(code for code in table if not isinstance(code, str) and code % 1 == 0)
        if codes:
            labels[name] = {int(code): table[code] for code in codes}
    return with_dates(pl.DataFrame(series).lazy(), clocks), labels
