"""What a Stata command finds in memory: variables, value labels, a panel setting and matrices."""

import os
import re
import sys
from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.data.files import FileWithOptions, read_labelled
from mixedord.data.frames import AbsentColumnError, as_frame, column, reading
from mixedord.data.settings import ReadOptions
from mixedord.errors import DataError, ModelError, listing, suggestion
from mixedord.stata_syntax.spans import Span

# A stored result. None is missing, and a Series, such as e(sample), has a value for each row.
Stored = float | str | pl.Series | None


_LABELS_SHOWN = 6


def how_to_give_codes(name: str, dtype: pl.Enum) -> str:
    """Its position is no guide: the first category may have been coded 0, 1 or anything else."""
    labels = dtype.categories
    pairs = " ".join(f'{code} "{text}"' for code, text in enumerate(labels[:_LABELS_SHOWN], 1))
    return (
        f"A do-file can give it the codes that you mean: `label define {name} {pairs}"
        f"{' ...' if len(labels) > _LABELS_SHOWN else ''}`, and then `label values {name} {name}`."
    )


class Dataset:
    """A frame, which stays lazy if it came so, and the columns that a command adds to it."""

    def __init__(
        self, data: object, panel: str | None, time: str | None, matrices: Mapping[str, object]
    ) -> None:
        self.labels: Mapping[str, Mapping[int, str]] = {}
        if isinstance(data, str | os.PathLike):
            options = data.options if isinstance(data, FileWithOptions) else ReadOptions()
            data, self.labels = read_labelled(data, options)
        self.frame = data if isinstance(data, pl.LazyFrame) else as_frame(data)
        with reading():
            self.types = dict(self.frame.collect_schema())
        self.names = list(self.types)
        self._positions = {name: position for position, name in enumerate(self.names)}
        self._sorted = sorted(self.names)
        self.panel = panel
        self.time = time
        self.matrices = matrices
        self.by: list[str] = []  # the variables of a by prefix
        self.fractional: str | None = None  # the variable of an fp prefix
        # The rest is known only in a do-file.
        self.stored: Callable[[Span], Stored] | None = None  # reads e(), r() and _b[]
        self.missing_kinds: Mapping[str, pl.Series] | None = None  # 1 to 26 for .a to .z
        self.abbreviate = True
        self.order_known = True
        self.seed: int | None = None  # for a command that draws numbers and names no seed

    def remedy(self, by_keyword: str, in_do_file: str) -> str:
        """How to supply what is lacking, for `stata` or for a do-file."""
        return by_keyword if self.stored is None else in_do_file

    def add(self, name: str, value: pl.Expr) -> str:
        """Add a column under `name`, primed if that is taken, and give the name."""
        name = " ".join(name.split())
        while name in self.types:
            name += "'"
        with reading():
            self.frame = self.frame.with_columns(value.alias(name))
        self.types[name] = pl.Float64()
        return name

    def declare(self, name: str) -> None:
        """Let varlists name a column of numbers that was put in the frame."""
        self.types[name] = pl.Float64()
        if name not in self._positions:
            self._positions[name] = len(self.names)
            self.names.append(name)
            self._sorted = sorted(self.names)

    def make_numbers(self, names: Iterable[str]) -> None:
        """Turn those that are Boolean into 0 and 1, which a formula does not take for a factor."""
        booleans = {name: pl.Int8() for name in names if self.types[name] == pl.Boolean}
        if booleans:
            self.frame = self.frame.with_columns(column(name).cast(pl.Int8) for name in booleans)
            self.types |= booleans

    def starting(self, prefix: str) -> list[str]:
        """The variables that begin with `prefix`, in the data's order."""
        start = bisect_left(self._sorted, prefix)
        end = bisect_left(self._sorted, prefix + chr(sys.maxunicode))
        return sorted(self._sorted[start:end], key=self._positions.__getitem__)

    def variable(self, word: Span) -> str:
        """The one variable that `word` names or abbreviates."""
        names = self.variables(word)
        if len(names) != 1:
            raise word.error(f"Expected one variable, but this names {listing(names)}.")
        return names[0]

    def varlist(self, span: Span) -> list[str]:
        """The variables of a list that has no operators."""
        words = span.split(r"(?<![\s-])\s+(?![\s-])")
        return list(dict.fromkeys(name for word in words for name in self.variables(word)))

    def variables(self, word: Span) -> list[str]:
        """The variables of a name, an abbreviation, a range x1-x5 or a pattern with * ? or ~."""
        text = word.text
        if text in self._positions:
            return [text]
        if text == "_all":
            return self.names
        if not text:
            raise word.error("Expected a variable here.")
        first, last = word.partition("-")
        if last is not None and "-" not in last.text:
            start, end = (self._positions[self.variable(side)] for side in (first, last))
            if start > end:
                raise word.error(f"In the data, {last.text} comes before {first.text}.")
            return self.names[start : end + 1]
        prefix = re.split("[*?~]", text)[0]
        names = self.starting(prefix)
        if prefix != text:
            pattern = text.replace("[", "[[]").replace("~", "*")
            names = [name for name in names if fnmatchcase(name, pattern)]
        if not names or (prefix == text and not self.abbreviate):
            hint = suggestion(text, self.names) if self.names else "There are no data in memory."
            raise AbsentColumnError(f"The data have no column {text!r}. {hint}", text)
        if len(names) > 1 and not set(text) & set("*?"):
            raise word.error(f"{text!r} is an ambiguous abbreviation of {listing(names)}.")
        return names

    def require_order(self, place: Span) -> None:
        if not self.order_known:
            raise place.error(
                "This depends on the rows' order, which xtset may change. Sort first."
            )

    def value_labels(self, name: str) -> dict[int, str]:
        """The labels of the codes that occur in a column."""
        if name not in self.labels or not isinstance(self.frame, pl.DataFrame):
            return {}
        present = set(self.frame.get_column(name).unique().to_list())
        return {code: text for code, text in self.labels[name].items() if code in present}

    def require_codes(self, name: str, place: Span, remedy: str) -> None:
        """Refuse to treat an Enum's labels as numbers: its codes are gone."""
        dtype = self.types[name]
        if isinstance(dtype, pl.Enum):
            message = (
                f"{name!r} is an Enum, which has labels but no codes. {remedy}, or pass the path "
                "of the .dta file as the data."
            )
            if self.stored is not None:
                message += f" {how_to_give_codes(name, dtype)}"
            raise DataError(str(place.error(message)))

    def check_code(self, name: str, code: float, place: Span, remedy: str) -> None:
        """Refuse a code for an Enum, unless one of its labels is that very number."""
        dtype = self.types[name]
        if isinstance(dtype, pl.Enum) and f"{code:.15g}" not in dtype.categories:
            self.require_codes(name, place, remedy)

    def find_matrix(self, name: Span) -> object:
        if name.text not in self.matrices:
            hint = (
                suggestion(name.text, map(str, self.matrices))
                if self.matrices
                else self.remedy("Pass it in matrices=.", "Define it with the command matrix.")
            )
            raise name.error(f"There is no matrix {name.text!r}. {hint}")
        return self.matrices[name.text]

    def numeric_matrix(self, name: Span) -> Floats:
        """A named matrix with two axes. None, like NaN, is Stata's missing value."""
        given = self.find_matrix(name)
        try:
            values = np.array(given, dtype=float, ndmin=2)
        except (TypeError, ValueError, OverflowError):
            values = np.empty(0)
        if values.ndim != 2 or not values.size:
            raise ModelError(
                f"Matrix {name.text!r} must be rows of numbers, with None for missing."
            )
        return values
