"""The columns of a file that is to be scored, read as the model was fitted."""

from collections import defaultdict
from collections.abc import Mapping

import polars as pl

from mixedord.data.columns import label
from mixedord.data.settings import ColumnTypes
from mixedord.data.spelling import number_in
from mixedord.design.expressions import leaves
from mixedord.design.identity import as_codes, codes_by_label, labels_like_codes
from mixedord.design.info import ValueLabels
from mixedord.errors import warn
from mixedord.predict.compiler import Compiler


class ModelColumns:
    """What a prediction expects of each column that it reads."""

    def __init__(self, compiler: Compiler) -> None:
        design = compiler.design
        lagged = {shift.name: shift.column for shift in design.shifts}
        # Where the outcome is read, its labels and cells such as "<0.5" stay text.
        outcome = design.outcome
        read = [leaf for part in outcome.parts for leaf in leaves(part)] if compiler.bounds else []
        are_labels = outcome.has_ranges and isinstance(outcome.levels[0], str)
        quantities = [name for name in compiler.numbers if name not in compiler.bounds]
        self._quantities = {lagged.get(name, name) for name in quantities}
        self._labels = {entry.column: entry for entry in design.value_labels}
        texts: dict[str, set[str]] = defaultdict(set)
        numbers: dict[str, set[str]] = {name: set() for name in self._quantities}
        for leaf in read:
            if leaf.op != "col" or are_labels:
                texts[lagged.get(leaf.text, leaf.text)].update(outcome.labels)
        for key, known in compiler.keys:
            name = lagged.get(key, key)
            if known.is_text:
                texts[name].update(known.texts)
                continue
            numbers[name] = set()
            if known.labels:  # as C(x, labels=) gives them
                own = ValueLabels(name, tuple(known.levels), tuple(known.labels))
                self._labels.setdefault(name, own)
        for name in numbers.keys() & self._labels.keys():
            numbers[name] = set(_words(self._labels[name]).labels)
        if design.panel is not None and design.panel_is_text:
            texts.setdefault(design.panel, set())
        self.types = ColumnTypes(dict(texts), numbers)

    def warn_of_ambiguous_cells(self) -> None:
        """A text file cannot say whether its 2 is the code 2 or the label "2"."""
        for name, value_labels in self._labels.items():
            ambiguous = labels_like_codes(value_labels)
            if ambiguous and (name in self.types.texts or name in self.types.numbers):
                fitted = "labels" if name in self.types.texts else "codes"
                warn(
                    f"In {name!r}, {next(iter(ambiguous))!r} is both a value label and another "
                    f"label's code. Numbers in that column are read as {fitted}, as in the fit."
                )

    def from_cells(self, series: pl.Series) -> pl.Series:
        """A text file's column. Numbers stay numbers, though other cells made the column text."""
        if series.dtype != pl.String or series.name not in self.types.numbers:
            return series
        value_labels = self._labels.get(series.name)
        if series.name in self._quantities:
            return as_codes(series, value_labels and _words(value_labels))
        if value_labels is None:
            return series
        # A number that is spelled like a label is spelled anew, so as to be looked up as a number.
        spelled = {text: number_in(text) for text in value_labels.labels if not text.isalpha()}
        return series.replace({x: f"{n:.17e}" for x, n in spelled.items() if n is not None})

    def from_codes(self, series: pl.Series, labels: Mapping[int, str]) -> pl.Series:
        """A labelled column, with the file's own labels if the model was fitted to text."""
        if series.name not in self.types.texts or not series.dtype.is_numeric():
            return series
        known = self.types.texts[series.name]
        texts = {}
        for code in series.drop_nulls().drop_nans().unique():
            text = labels.get(code, label(code))
            with_code = f"{text} ({label(code)})"  # as `read` writes a label that is shared
            texts[code] = with_code if with_code in known else text
        return series.replace_strict(texts, default=None, return_dtype=pl.String)


def _words(value_labels: ValueLabels) -> ValueLabels:
    """Every spelling of the labels that could not be taken for a number."""
    codes = codes_by_label(value_labels)
    words = [text for text in codes if number_in(text) is None or text.isalpha()]
    return ValueLabels(value_labels.column, tuple(codes[text] for text in words), tuple(words))
