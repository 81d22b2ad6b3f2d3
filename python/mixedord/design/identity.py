"""Which fitted level or group a value is, however the new data spell it. Every route asks here.

A value that the fit holds is itself. Otherwise:

- A value label stands for its code, and a code for its label.
- Text stands for the number or Boolean that it spells, and the reverse: 2, 2.0 and "2" are alike.
  But two texts are never compared as numbers, so "1.1" is not "1.10"; and "02" is not 2.
- Times are alike if they are the same instant. A date is its midnight, and no zone means UTC.
- A Float32 stands for the decimal that it prints as.

The answer depends on the value and the fit alone. Where it is a guess, there is one warning.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from mixedord.data.censored_cells import first_censored
from mixedord.data.columns import label
from mixedord.data.spelling import instant_in, is_zero_padded, meaning, number_in, plain
from mixedord.design.expressions import design_columns
from mixedord.design.info import DesignInfo, Scalar, ValueLabels
from mixedord.errors import DataError, listing, warn

_FLOAT32_RANGE = 1e38


class KnownValues:
    """The distinct values that a fit saw in the column `name`. Their codes are their positions.

    The code after the last one is kept for new values, and the next one is for missing values.
    `labels` are a factor's own, one for each level, and `value_labels` those of the data file.
    """

    def __init__(
        self,
        levels: Sequence[Scalar],
        labels: Sequence[str] = (),
        value_labels: ValueLabels | None = None,
        name: str = "",
    ) -> None:
        self.levels = levels
        self.labels = labels
        self.name = name
        self.is_text = any(isinstance(level, str) for level in levels[:1])
        self.missing = len(levels) + 1
        self.codes: dict[Any, int] = {None: self.missing}
        self.codes.update(zip(labels, range(len(labels)), strict=True))
        self.codes.update(zip(levels, range(len(levels)), strict=True))
        self._value_labels = value_labels
        self._has_warned = False

    def find(self, value: Any) -> int | None:
        """The code of any value; None for a new one."""
        value = plain(value)
        code = self.codes.get(value)
        if code is not None:
            return code
        if isinstance(value, str):
            return self._find_text(value)
        if value in self.doubtful_numbers:
            self._doubt(value, self.doubtful_numbers[value])
        return self.numbers.get(value)

    def position(self, value: Any) -> int | None:
        """As `find`, but a missing value is None too."""
        code = self.find(value)
        return None if code == self.missing else code

    def as_fitted(self, value: Scalar) -> Scalar | None:
        """The form in which the fit would hold a new value. None for text that spells no number,
        where numbers were fitted."""
        labelled = self._value_labels
        codes = codes_by_label(labelled) if labelled else {}
        if not self.is_text:
            if not isinstance(value, str):
                return value
            return codes.get(value, None if is_zero_padded(value) else number_in(value))
        if labelled and not labels_like_codes(labelled) and value not in codes:
            texts = {code: text for text, code in codes.items()}
            code = number_in(value) if isinstance(value, str) else value
            if code is not None and code in texts:
                return texts[code]
        return value if isinstance(value, str) else label(value)

    @cached_property
    def spellings(self) -> dict[Any, int]:
        """The codes of the usual spellings, for a table. `find` knows these and rarer ones."""
        spellings = {x: code for x, code in self.numbers.items() if x not in self.doubtful_numbers}
        return spellings | self.texts | {None: self.missing}

    @cached_property
    def texts(self) -> dict[Any, int]:
        """The code of each fitted text and each label."""
        texts = {text: code for text, code in self._labelled.items() if code is not None}
        return texts | {text: code for text, code in self.codes.items() if isinstance(text, str)}

    @cached_property
    def numbers(self) -> dict[Any, int]:
        """The code of every number that has one."""
        numbers = {}
        for number, texts in self._spelled.items():
            usual = [text for text in texts if text == label(number)]
            candidates = usual or [text for text in texts if not is_zero_padded(text)]
            if len(candidates) == 1:
                numbers[number] = self.texts[candidates[0]]
        for number, code in self._coded.items():
            if code is None:
                numbers.pop(number, None)
            else:
                numbers[number] = code
        if not self.is_text:
            numbers.update(zip(self.levels, range(len(self.levels)), strict=True))
        for number in [x for x in numbers if isinstance(x, float) and abs(x) < _FLOAT32_RANGE]:
            short = np.float32(number)
            twin = float(str(short)) if float(short) == number else float(short)
            numbers.setdefault(twin, numbers[number])
        return numbers

    @cached_property
    def doubtful_numbers(self) -> dict[Any, list[str]]:
        """Each number that may have been one of these fitted texts, but cannot be shown to be."""
        if not self.is_text:
            return {}
        doubtful = {
            number: texts
            for number, texts in self._spelled.items()
            if (len(texts) > 1 or is_zero_padded(texts[0])) and number not in self._coded
        }
        if self._value_labels and labels_like_codes(self._value_labels):
            for code, text in zip(self._value_labels.codes, self._value_labels.labels, strict=True):
                if text in self.codes and number_in(text) != code:
                    doubtful[code] = [text, *self._spelled.get(code, ())]
        return doubtful

    def _find_text(self, text: str) -> int | None:
        if text in self._labelled:
            return self._labelled[text]
        number = number_in(text)
        if number is None:
            return self._find_meaning(text)
        if is_zero_padded(text):
            if not self.is_text and number in self.codes:
                self._doubt(text, [number])
            return None
        return self._coded.get(number) if self.is_text else self.numbers.get(number)

    def _find_meaning(self, text: str) -> int | None:
        fitted = self._meanings.get(meaning(text))
        if fitted is None:
            return None
        instants = [instant_in(text), instant_in(fitted)]
        offsets = [instant.utcoffset() for instant in instants if instant is not None]
        if None in offsets and any(offsets):
            self._warn(
                f"Times in {self.name!r} that have no time zone are taken to be in UTC, so "
                f"{text!r} is the fitted {fitted!r}. If they are local times, give them their zone."
            )
        return self.texts[fitted]

    @cached_property
    def _labelled(self) -> dict[str, int | None]:
        """Where codes were fitted: the position of each label's code, if the fit saw it."""
        if self.is_text or self._value_labels is None:
            return {}
        codes = codes_by_label(self._value_labels)
        return {text: self.codes.get(code) for text, code in codes.items()}

    @cached_property
    def _coded(self) -> dict[Any, int | None]:
        """The position of each labelled code, if the fit saw the code or its label."""
        value_labels = self._value_labels
        if value_labels is None:
            return {}
        if not self.is_text:
            return {code: self.codes.get(code) for code in value_labels.codes}
        if labels_like_codes(value_labels):  # a number is then read as a label, as it was fitted
            return {}
        return dict(zip(value_labels.codes, map(self.codes.get, value_labels.labels), strict=True))

    @cached_property
    def _spelled(self) -> dict[Any, list[str]]:
        """The texts that spell each number."""
        spelled = defaultdict(list)
        for text in self.texts:
            number = number_in(text)
            if number is not None:
                spelled[number].append(text)
        return dict(spelled)

    @cached_property
    def _meanings(self) -> dict[object, str]:
        return {meaning(text): text for text in reversed(self.texts)}

    def _doubt(self, value: Scalar | None, candidates: Sequence[Scalar]) -> None:
        code = self.numbers.get(value)
        taken = "a new value" if code is None else repr(self.levels[code])
        remedy = "text, spelled as in the fit" if self.is_text else "numbers"
        self._warn(
            f"{self.name!r} has {value!r}, which may stand for the fitted {listing(candidates)}, "
            f"and is taken as {taken}. Give that column as {remedy}."
        )

    def _warn(self, sentence: str) -> None:
        if not self._has_warned:
            warn(sentence)
            self._has_warned = True


def codes_by_label(value_labels: ValueLabels) -> dict[str, Scalar]:
    """Every text that `read` may give for a code. It adds the code to a label that is shared."""
    pairs = list(zip(value_labels.codes, value_labels.labels, strict=True))
    counts = Counter(value_labels.labels)
    labelled = set(value_labels.codes)
    codes: dict[str, Scalar] = {f"{text} ({code})": code for code, text in pairs}
    for text in counts:
        number = number_in(text)
        if number is not None and number not in labelled:  # such a code is its own label
            codes[f"{text} ({text})"] = number
    return codes | {text: code for code, text in pairs if counts[text] == 1}


def labels_like_codes(value_labels: ValueLabels) -> dict[str, str]:
    """Each label that spells another code, as "2" may be the label of 3, with that code's label."""
    labels: dict[Any, str] = dict(zip(value_labels.codes, value_labels.labels, strict=True))
    others = {text: labels.get(number_in(text), text) for text in value_labels.labels}
    return {text: other for text, other in others.items() if other != text}


def as_codes(texts: pl.Series, value_labels: ValueLabels | None) -> pl.Series:
    """The numbers that a column of labels stands for. A code with no label is written as itself."""
    texts = texts.cast(pl.String)
    codes = codes_by_label(value_labels) if value_labels else {}
    numbers = texts.cast(pl.Float64, strict=False)
    if codes:
        labelled = texts.replace_strict(codes, default=None, return_dtype=pl.Float64)
        numbers = labelled.fill_null(numbers)
    unknown = texts.filter(numbers.is_null()).drop_nulls()
    if cell := first_censored(unknown):
        raise censored_input(texts.name, cell)
    if len(unknown):
        wanted = "a number or one of its value labels" if codes else "a number"
        raise DataError(
            f"Column {texts.name!r} must be {wanted} here but holds {unknown[0]!r}. "
            "Correct it, or make it missing."
        )
    return numbers


def censored_input(name: str, cell: object) -> DataError:
    """The error for such a cell in new data, where the fit had numbers."""
    return DataError(
        f"Column {name!r} must be a number here but holds {cell!r}, which looks like a value "
        "beyond a limit. Only an outcome that was fitted as text, inside censored(), may have "
        "such cells. Code it as such values were coded in the rows of the fit."
    )


def with_value_labels(design: DesignInfo, labels: Mapping[str, Mapping[int, str]]) -> DesignInfo:
    """The design, knowing the labels of its columns. A lag has those of the column that it lags."""
    sources = {name: name for name in design_columns(design)}
    sources |= {shift.name: shift.column for shift in design.shifts}
    known = {entry.column: entry for entry in design.value_labels}
    for name, source in sources.items():
        if own := labels.get(source):
            known[name] = ValueLabels(name, tuple(own), tuple(own.values()))
    return replace(design, value_labels=tuple(known.values()))
