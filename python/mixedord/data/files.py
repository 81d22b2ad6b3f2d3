"""Reading data files: Stata, delimited text, Excel, Parquet and Arrow."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Literal

import polars as pl

from mixedord.data.delimited import scan_delimited
from mixedord.data.dta import Labels, scan_dta, with_labels
from mixedord.data.excel import scan_excel
from mixedord.data.settings import ReadOptions
from mixedord.errors import DataError, MixedordError, first_line, listing, nearest, suggestion
from mixedord.options.checks import check_flag, keywords_checked

FilePath = str | os.PathLike[str]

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


def _refuse(unknown: Iterable[str], _: object) -> None:
    name = next(iter(unknown))
    known = ["labels", *ReadOptions.__annotations__]
    raise DataError(f"{name!r} is not an option of read(). {suggestion(name, known)}")


@keywords_checked(_refuse)
def read(
    path: FilePath,
    *,
    labels: bool = True,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: Sequence[str] | None = None,
    skip_rows: int | None = None,
    sheet: str | None = None,
) -> pl.DataFrame:
    """Read a Stata, delimited text, Excel, Parquet or Arrow file.

    Text files and sheets are read as people save them: the encoding, the separator, the decimal
    mark and the row of names are found from the file. Where a file is ambiguous, the error names
    the option to pass. An option that does not apply to the file's format is refused.

    Parameters
    ----------
    path : str or path-like
        The file. Its suffix gives the format: .dta; .csv, .tsv, .tab or .txt; .xlsx, .xlsm or
        .xls; .parquet or .pq; .arrow, .arrows, .feather or .ipc. A .dta file needs the extra
        ``mixedord[stata]``, and a workbook ``mixedord[excel]``.
    labels : bool, default True
        Whether Stata's value labels become Enums, in the order of their codes. False keeps the
        codes.
    encoding : str, optional
        A text file's encoding, such as "cp1251". UTF-8, UTF-16 and UTF-32 are recognized, and
        Western text in Windows-1252 is read with a warning.
    separator : str, optional
        The one character between a text file's cells. A tab, semicolon, comma or bar is
        recognized.
    decimal : {".", ","}, optional
        The decimal mark of a text file or sheet.
    missing : sequence of str, optional
        What stands for a missing value in a text file or sheet, in place of ".", "NA" and, among
        numbers, words such as "n/a". An empty cell is always missing.
    skip_rows : int, optional
        The number of lines above the row of names, in a text file or sheet. By default, titles
        above the table are passed over.
    sheet : str, optional
        The name of a workbook's sheet. The default is the first.

    Returns
    -------
    polars.DataFrame
        The table, with null for missing values.

    Raises
    ------
    DataError
        If the file is absent, damaged or ambiguous, or an option is misspelt.

    Examples
    --------
    >>> import mixedord as mo
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "students.csv")
    >>> mo.datasets.students(200).write_csv(path)
    >>> mo.read(path).shape
    (200, 11)

    A file with a title, semicolons, decimal commas and a code for no answer:

    >>> _ = path.write_text("Spring survey\\nid;hours;grade\\n1;2,5;B\\n2;-99;A\\n3;4,25;C\\n")
    >>> mo.read(path, missing=["-99"]).rows()
    [(1, 2.5, 'B'), (2, None, 'A'), (3, 4.25, 'C')]
    >>> folder.cleanup()
    """
    check_flag("labels", labels)
    options = ReadOptions(encoding, separator, decimal, missing, skip_rows, sheet)
    frame, value_labels = read_labelled(path, options)
    return with_labels(frame.lazy(), value_labels).collect() if labels and value_labels else frame


def read_labelled(path: FilePath, options: ReadOptions) -> tuple[pl.DataFrame, Labels]:
    """The file with its codes, and each labelled column's label for each code."""
    with scan(path, options) as (frame, labels), naming_file(path):
        return frame.collect(), labels


@contextmanager
def scan(path: FilePath, options: ReadOptions) -> Iterator[tuple[pl.LazyFrame, Labels]]:
    """The same as a query that streams, to be run inside the `with` block."""
    file = _existing(path)
    suffix = file.suffix.lower()
    if suffix not in _OPTIONS:
        raise DataError(
            f"Cannot tell the format of {str(file)!r} from its name. It must end in one of: "
            f"{listing(_OPTIONS, 20)}."
        )
    options.check(_OPTIONS[suffix], suffix)
    labels: Labels = {}
    with ExitStack() as scratch:
        with naming_file(file):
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


def holds_cells(path: FilePath) -> bool:
    """Whether a file has only cells of text, and no types of its own."""
    return "missing" in _OPTIONS.get(Path(path).suffix.lower(), ())


def _existing(path: object) -> Path:
    """The path of a file that is there."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    with naming_file(file):
        if file.is_file():
            return file
        if file.exists():
            raise DataError("It is a folder or a device, not a file.")
        close = nearest(file.name, (other.name for other in file.parent.glob("*")))
        if close:
            raise DataError(f"There is no such file. Did you mean {close!r}?")
        raise DataError("There is no such file.")


@contextmanager
def naming_file(path: FilePath) -> Iterator[None]:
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
