"""Reading data files: Stata, SPSS, SAS, delimited text, Excel, Parquet and Arrow."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import polars as pl

from mixedord.data.arrow import scan_arrow, scan_parquet
from mixedord.data.delimited import scan_delimited
from mixedord.data.dta import Labels, with_labels
from mixedord.data.excel import scan_excel
from mixedord.data.scratch import PACKED, unpacked
from mixedord.data.settings import ReadOptions
from mixedord.data.spss_sas import SAS, SPSS, scan_sas, scan_spss
from mixedord.data.stata import scan_stata
from mixedord.errors import DataError, MixedordError, first_line, listing, nearest, suggestion
from mixedord.forks import never_hanging
from mixedord.options.checks import check_flag, keywords_checked

FilePath = str | os.PathLike[str]

TEXT = (".csv", ".tsv", ".tab", ".txt")
PARQUET = (".parquet", ".pq")
ARROW = (".arrow", ".feather", ".ipc", ".arrows")
EXCEL = (".xlsx", ".xlsm", ".xls")
LABELLED = (".dta", *SPSS, *SAS)

_CELL_OPTIONS = ("decimal", "missing", "skip_rows")
_OPTIONS = {
    **dict.fromkeys(TEXT, ("encoding", "separator", *_CELL_OPTIONS)),
    **dict.fromkeys(EXCEL, ("sheet", *_CELL_OPTIONS)),
    **dict.fromkeys(LABELLED, ("encoding",)),
    **dict.fromkeys((".por", *PARQUET, *ARROW), ()),
}


@dataclass(frozen=True)
class FileWithOptions:
    """A path that carries the options for reading it, for a caller that takes only a path."""

    path: str
    options: ReadOptions

    def __fspath__(self) -> str:
        return self.path


def _refuse(unknown: Iterable[str], _: object) -> None:
    name = next(iter(unknown))
    known = ["labels", *ReadOptions.__annotations__]
    raise DataError(f"{name!r} is not an option of read(). {suggestion(name, known)}")


@never_hanging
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
    """Read a Stata, SPSS, SAS, delimited text, Excel, Parquet or Arrow file.

    Text files and sheets are read as people save them: the encoding, the separator, the decimal
    mark and the row of names are found from the file. Where a file is ambiguous, the error names
    the option to pass. An option that does not apply to the file's format is refused.

    Parameters
    ----------
    path : str or path-like
        The file. Its suffix gives the format: .dta; .sav, .zsav or .por; .sas7bdat or .xpt; .csv,
        .tsv, .tab or .txt; .xlsx, .xlsm or .xls; .parquet or .pq; .arrow, .arrows, .feather or
        .ipc. Any may be followed by .gz, .bz2 or .xz. The extras ``stata``, ``spss``, ``sas`` and
        ``excel`` bring those readers, and ``arrow`` keeps the order of Arrow's categories.
    labels : bool, default True
        Whether the value labels of Stata, SPSS and SAS become Enums, in the order of their codes.
        False keeps the codes. SAS's labels are taken from a .sas7bcat file in the same folder.
    encoding : str, optional
        The encoding of a text, Stata, SPSS or SAS file, such as "cp1251". UTF-8 is recognized, as
        are UTF-16 and UTF-32 in a text file. Where Windows-1252 is a guess, there is a warning.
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
        The name of a workbook's sheet. The default is the first that is not hidden.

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
    frame, value_labels = read_labelled(path, options, label_text=labels)
    return with_labels(frame.lazy(), value_labels).collect() if labels and value_labels else frame


def read_labelled(
    path: FilePath, options: ReadOptions, *, label_text: bool = True
) -> tuple[pl.DataFrame, Labels]:
    """The file with its numeric codes, and each labelled column's label for each code.

    SPSS and SAS can label text too. Such codes give way to their labels if `label_text`.
    """
    query = scan(path, options, streaming=False, label_text=label_text)
    with query as (frame, labels), naming_file(path):
        return frame.collect(), labels


@contextmanager
def scan(
    path: FilePath, options: ReadOptions, *, streaming: bool = True, label_text: bool = True
) -> Iterator[tuple[pl.LazyFrame, Labels]]:
    """The same as a query that streams, to be run inside the `with` block."""
    named = _existing(path)
    suffix = format_suffix(named)
    if suffix not in _OPTIONS:
        raise DataError(
            f"Cannot tell the format of {str(named)!r} from its name. It must end in one of: "
            f"{listing(_OPTIONS, len(_OPTIONS))}. Any may be followed by {listing(PACKED)}."
        )
    options.check(_OPTIONS[suffix], suffix)
    labels: Labels = {}
    with ExitStack() as scratch:
        with naming_file(named):
            file = unpacked(named, scratch) if named.suffix.lower() in PACKED else named
            if file.stat().st_size == 0:
                raise DataError("It is empty.")
            if suffix in TEXT:
                frame = scan_delimited(file, options, scratch)
            elif suffix in EXCEL:
                frame = scan_excel(file, options)
            elif suffix in PARQUET:
                frame = scan_parquet(file)
            elif suffix in ARROW:
                frame = scan_arrow(file)
            elif suffix in SPSS:
                frame, labels = scan_spss(file, suffix, options.encoding, label_text)
            elif suffix in SAS:
                frame, labels = scan_sas(file, suffix, options.encoding, label_text, named)
            else:
                frame, labels = scan_stata(file, options.encoding, scratch if streaming else None)
            frame.collect_schema()
        yield frame, labels


def holds_cells(path: FilePath) -> bool:
    """Whether a file has only cells of text, and no types of its own."""
    return "missing" in _OPTIONS.get(format_suffix(path), ())


def format_suffix(path: FilePath) -> str:
    """The suffix that gives a file's format: ".csv" for both a.csv and a.CSV.gz."""
    file = Path(path)
    if file.suffix.lower() in PACKED:
        file = file.with_suffix("")
    return file.suffix.lower()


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
