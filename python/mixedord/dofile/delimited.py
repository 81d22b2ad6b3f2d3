"""import delimited, with Stata's rules for names and types.

They are not those of `read`: only an empty cell or a dot is missing, and fractions become floats.
"""

import codecs
import csv
import io
import re
from pathlib import Path

import polars as pl

from mixedord.dofile.clauses import read_clauses
from mixedord.dofile.files import input_file
from mixedord.dofile.memory import Memory
from mixedord.dofile.state import Handler, State, Statement, is_name, spellings
from mixedord.dofile.storage import smallest_whole_type, stored_as
from mixedord.dofile.variables import counted
from mixedord.errors import DataError
from mixedord.formula.tokens import NUMBER
from mixedord.stata_syntax.conditions import missing_kind
from mixedord.stata_syntax.options import CommandOptions, keyword

_OPTIONS = """clear DELIMiters() VARNames() case() ENCoding() asdouble asfloat STRINGCols()
    NUMERICCols() BINDQuotes()"""
_NUMBER = rf"^ *[-+]?{NUMBER} *$"
_MISSING = r"^ *(\.[a-z]?)? *$"
_SEPARATORS = {"comma": ",", "tab": "\t", r"\t": "\t"}


def _import(state: State, statement: Statement) -> None:
    word, rest = statement.rest.head()
    if word.text not in spellings("DELIMited"):
        raise word.error("Only import delimited is run here. Pass another file as the data.")
    clauses = read_clauses(rest, "import delimited", "using", _OPTIONS)
    options = clauses.options
    if clauses.using and clauses.body:
        raise clauses.body.error("Rename the variables after the import.")
    cells = _cells(input_file(state, clauses.using or clauses.body, ".csv"), options)
    names, cells = _split_names(cells, options)
    chosen: dict[int, str] = {}
    for name in ("stringcols", "numericcols"):
        if option := options.get(name):
            every = range(1, len(names) + 1)
            numbers = every if option.argument.text == "_all" else option.argument.integers()
            chosen |= dict.fromkeys(numbers, name)
    memory = Memory.of(cells.rename(dict(zip(cells.columns, names, strict=True))))
    for position, texts in enumerate(memory.frame, 1):
        if chosen.get(position) == "numericcols" or (position not in chosen and _is_numeric(texts)):
            marks = texts.str.extract(r"^ *(\.[a-z]) *$")
            kinds = {mark: missing_kind(mark) for mark in marks.drop_nulls().unique()}
            held = marks.replace_strict(kinds, default=0, return_dtype=pl.UInt8)
            memory.put(texts.name, _numbers(texts, options, state.default_type), held)
        else:
            memory.put(texts.name, texts.replace("", None))
    state.memory = memory
    state.set_r({})
    state.say(f"({counted(len(names), 'var')}, {cells.height:,} obs)")


def _cells(file: Path, options: CommandOptions) -> pl.DataFrame:
    encoding = options["encoding"].argument.unquoted() if "encoding" in options else "utf-8"
    try:
        text = file.read_bytes().decode(codecs.lookup(encoding).name).removeprefix("\ufeff")
    except (LookupError, ValueError):
        raise DataError(f"{file.name} is not in {encoding}. Give its encoding().") from None
    if option := options.get("delimiters"):
        separator = _SEPARATORS.get(option.argument.unquoted(), option.argument.unquoted())
        if len(separator) != 1 or separator in '"\r\n':
            raise option.argument.error("Give one character as the delimiter.")
    else:
        found = set(re.sub('"[^"]*"', "", text.partition("\n")[0])) & set(",\t;|")
        if len(found) > 1 or found & set(";|"):
            raise DataError(f'Give the delimiter of {file.name}, as in delimiters(";").')
        separator = found.pop() if found else ","
    try:
        rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=separator, strict=True))
    except csv.Error as error:
        raise DataError(f"{file.name} cannot be read: {error}.") from None
    while rows and not rows[-1]:
        rows.pop()
    if not rows:
        raise DataError(f"{file.name} is empty.")
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]) or not row:
            raise DataError(f"Row {number:,} of {file.name} has {counted(len(row), 'cell')}.")
    cells = pl.DataFrame(rows, {str(i): pl.String for i in range(len(rows[0]))}, orient="row")
    binding = "loose"
    if option := options.get("bindquotes"):
        binding = keyword(option.argument, "loose strict", "a way to bind quotes here")
    if binding == "loose" and any(texts.str.contains("\n").any() for texts in cells):
        raise DataError(f"A cell of {file.name} has several lines. Add bindquotes(strict).")
    return cells


def _is_numeric(texts: pl.Series) -> bool:
    return texts.str.contains(f"{_NUMBER}|{_MISSING}").all()


def _split_names(cells: pl.DataFrame, options: CommandOptions) -> tuple[list[str], pl.DataFrame]:
    """The names, and the rows below them."""
    if option := options.get("varnames"):
        row = 0 if option.argument.text == "nonames" else option.argument.integer()
        if not 0 <= row <= cells.height:
            raise option.argument.error("The file has no such row.")
    elif all(_is_numeric(texts.head(1)) for texts in cells):
        row = 0
    elif any(not _is_numeric(x.head(1)) and _is_numeric(x.slice(1, 1)) for x in cells):
        row = 1
    else:
        raise DataError("The first row may or may not hold names. Add varnames(1) or (nonames).")
    case = "lower"
    if option := options.get("case"):
        case = keyword(option.argument, "lower upper preserve", "a case")
    names: dict[str, None] = {}
    for position, title in enumerate(cells.row(row - 1) if row else [""] * cells.width, 1):
        name = re.sub(r"\W", "", title)[:32]
        name = {"lower": name.lower(), "upper": name.upper(), "preserve": name}[case]
        name = name if is_name(name) and name not in names else f"v{position}"
        if name in names:
            raise DataError(f"Two columns would be named {name}. Rename one in the file.")
        names[name] = None
    return list(names), cells.slice(row)


def _numbers(texts: pl.Series, options: CommandOptions, dtype: pl.DataType) -> pl.Series:
    values = texts.str.extract(_NUMBER, 0).str.strip_chars().cast(pl.Float64)
    values = values.set(values.is_infinite().fill_null(False), None)
    if whole := smallest_whole_type(values):
        return values.cast(whole)
    if "asdouble" in options or (dtype == pl.Float64 and "asfloat" not in options):
        return values
    stored = stored_as(values, pl.Float32())
    all_whole = (values == values.floor()).all()
    if all_whole and "asfloat" not in options and not stored.cast(pl.Float64).equals(values):
        raise DataError(f"{texts.name!r} has whole numbers that a float would round. Add asdouble.")
    return stored


HANDLERS = [Handler("import", _import, changes_data=True)]
