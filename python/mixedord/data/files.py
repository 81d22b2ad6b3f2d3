"""Reading data files: Stata, delimited text, Excel, Parquet and Arrow."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Unpack

import polars as pl

from mixedord.data.delimited import scan_delimited
from mixedord.data.dta import Labels, scan_dta, with_labels
from mixedord.data.excel import scan_excel
from mixedord.data.settings import ReadOptions, check_read_options
from mixedord.errors import DataError, MixedordError, first_line, listing, suggestion
from mixedord.options.checks import check_flag

TEXT = (".csv", ".tsv", ".tab", ".txt")
PARQUET = (".parquet", ".pq")
ARROW = (".arrow", ".feather", ".ipc", ".arrows")
EXCEL = (".xlsx", ".xlsm", ".xls")

_CELL_OPTIONS = ("decimal", "missing", "skip_rows")
_OPTIONS = {
    **dict.fromkeys(TEXT, ("encoding", "separator", *_CELL_OPTIONS)),
    **dict.fromkeys(EXCEL, ("sheet", *_CELL_OPTIONS)),
    **dict.fromkeys((".dta", *PARQUET, *ARROW), ()),
}


def read(
    path: str | os.PathLike[str], *, labels: bool = True, **options: Unpack[ReadOptions]
) -> pl.DataFrame:
    """Read a .dta, .csv, .tsv, .xlsx, Parquet or Arrow file.

    Stata's value labels become Enums in the order of their codes; `labels=False` keeps the codes.
    Text files and sheets are read as people save them. Where one is ambiguous, the error names
    the option that settles it: `encoding`, `separator`, `decimal`, `missing`, `skip_rows`, `sheet`.
    """
    check_flag("labels", labels)
    frame, value_labels = read_labelled(path, **options)
    return with_labels(frame.lazy(), value_labels).collect() if labels and value_labels else frame


def read_labelled(
    path: str | os.PathLike[str], **options: Unpack[ReadOptions]
) -> tuple[pl.DataFrame, Labels]:
    """The file with its codes, and each labelled column's label for each code."""
    with scan(path, **options) as (frame, labels), explained(path):
        return frame.collect(), labels


@contextmanager
def scan(
    path: str | os.PathLike[str], **options: Unpack[ReadOptions]
) -> Iterator[tuple[pl.LazyFrame, Labels]]:
    """The same as a query that streams, to be run inside the `with` block."""
    file = existing(path)
    suffix = file.suffix.lower()
    if suffix not in _OPTIONS:
        raise DataError(
            f"Cannot tell the format of {str(file)!r} from its name. It must end in one of: "
            f"{listing(_OPTIONS, 20)}."
        )
    options = check_read_options(options, _OPTIONS[suffix], suffix)
    labels: Labels = {}
    with ExitStack() as scratch:
        with explained(file):
            if file.stat().st_size == 0:
                raise DataError("It is empty.")
            if suffix in TEXT:
                frame = scan_delimited(file, options, scratch)
            elif suffix in EXCEL:
                frame = scan_excel(file, options)
            elif suffix in PARQUET:
                frame = pl.scan_parquet(file, glob=False)
            elif suffix in ARROW:
                frame = _scan_arrow(file)
            else:
                frame, labels = scan_dta(file)
            frame.collect_schema()
        yield frame, labels


def existing(path: object) -> Path:
    """The path of a file that is there."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    with explained(file):
        if file.is_file():
            return file
        if file.exists():
            raise DataError("It is a folder or a device, not a file.")
        beside = [other.name for other in file.parent.glob("*")] if file.parent.is_dir() else []
        hint = suggestion(file.name, beside)
        raise DataError("There is no such file." + f" {hint}" * hint.startswith("Did"))


@contextmanager
def explained(path: str | os.PathLike[str]) -> Iterator[None]:
    """Name the file in whatever goes wrong while it is read."""
    prefix = f"Cannot read {os.fspath(path)!r}."
    try:
        yield
    except DataError as error:
        raise DataError(f"{prefix} {error}") from error.__cause__
    except (MixedordError, MemoryError, Warning):
        raise
    except BaseException as error:
        if isinstance(error, OSError) and error.strerror:
            raise DataError(f"{prefix} {error.strerror}.") from error
        # Each reader has its own exceptions, and one written in Rust may panic on a damaged file.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise DataError(
            f"{prefix} It is damaged, cut short, or not what its name says: {first_line(error)}."
        ) from error


def _scan_arrow(file: Path) -> pl.LazyFrame:
    with file.open("rb") as stream:
        if stream.read(6) == b"ARROW1":
            return pl.scan_ipc(file, glob=False)
    content = file.read_bytes()
    if not content.endswith(b"\xff\xff\xff\xff\0\0\0\0"):  # the end of an Arrow stream
        raise DataError("It is cut short, or is not in an Arrow format.")
    return pl.read_ipc_stream(content).lazy()
