"""The terms of margins, contrast and pwcompare, and the weights of their contrast operators."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats, Scalar
from mixedord.data.columns import label
from mixedord.dofile.after.names import code_text
from mixedord.postestimation.margins.contrasts import orthogonal_polynomials
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.spans import HIDDEN, PARENTHESES, Span

_OPERATOR = rf"(rb|ar|gw|hw|jw|pw|qw|[raghjpqic])(\d+|{PARENTHESES})?\.(.+)"
_MOST_FACTORS = 8  # in one term


class Operator(NamedTuple):
    letter: str
    place: Span
    numbers: Sequence[float] = ()  # the base of rb, the levels to keep, or the user's own weights


class Comparison(NamedTuple):
    name: str  # "r2vs1"
    title: str  # "high vs low"
    weights: Floats  # on the levels


class MarginTerm(NamedTuple):
    factors: dict[str, Operator | None]  # those before any @, each with its operator
    within: tuple[str, ...] = ()  # those after it
    slope: str | None = None  # the x of a#c.x


def read_terms(span: Span, data: Dataset) -> list[MarginTerm]:
    """With ## multiplied out."""
    terms = []
    for item in span.split(r"(?<![\s#@])\s+(?![\s#@])") if span else ():
        before, after = item.partition("@")
        within = () if after is None else tuple(_part(x, data)[0] for x in after.split("#"))
        crossed = [[_part(x, data) for x in each.split("#")] for each in before.split("##")]
        if sum(map(len, crossed)) > _MOST_FACTORS:
            raise item.error(f"A term may have at most {_MOST_FACTORS} factors.")
        for size in range(1, len(crossed) + 1):
            for chosen in combinations(crossed, size):
                parts = dict(part for each in chosen for part in each)
                slopes = [name for name, x in parts.items() if x and x.letter == "c"]
                if len(slopes) > 1 or len(slopes) == len(parts):
                    raise item.error("A term needs a factor, and may have one continuous variable.")
                factors = {name: x for name, x in parts.items() if name not in slopes}
                terms.append(MarginTerm(factors, within, slopes[0] if slopes else None))
    return terms


def _part(span: Span, data: Dataset) -> tuple[str, Operator | None]:
    if span.matches(rf"\{{{HIDDEN}+\}}"):
        name, weights = span[1:-1].head()
        return data.variable(name), Operator("u", span, [x.number() for x in weights.words()])
    found = span.matches(_OPERATOR)
    if found is None:
        if span.text not in data.types and "." in span.text:
            raise span.error("Of the operators, r. rb#. a. ar. g. h. j. p. and q. are offered.")
        return data.variable(span), None
    name = span.group(found, 3)
    if found[1] == "i" and not found[2]:
        return data.variable(name), None
    return data.variable(name), read_operator(span[: found.start(3) - 1])


def read_operator(span: Span) -> Operator:
    """r, rb2 or p(1 2)."""
    found = span.matches(rf"(rb|ar|[raghjpqc])(\d+|{PARENTHESES})?")
    if found is None or (found[1] == "rb" and not (found[2] or "").isdigit()):
        raise span.error("Of the operators, r. rb#. a. ar. g. h. j. p. and q. are offered.")
    numbers = span.group(found, 2) if found[2] else None
    if numbers and numbers.text.startswith("("):
        numbers = numbers[1:-1]
    return Operator(found[1], span, numbers.numbers() if numbers else ())


def comparisons(
    operator: Operator, codes: list[Scalar], labels: list[str], base: int
) -> list[Comparison]:
    """Among the levels of one factor, of which the one at `base` is the model's base."""
    if len(codes) < 2:
        raise operator.place.error("There is only one level here, so nothing to compare.")
    if operator.letter == "u":
        if len(operator.numbers) != len(codes):
            raise operator.place.error(f"Give a weight for each of the {len(codes)} levels.")
        return [Comparison("u1", "(1)", np.array(operator.numbers))]
    wanted = operator.numbers
    if operator.letter == "rb":
        if wanted[0] not in codes:
            raise operator.place.error(f"There is no level {label(wanted[0])}.")
        base = codes.index(wanted[0])
        wanted = ()
    found = dict(_by_level(operator.letter.removesuffix("b"), codes, labels, base))
    if absent := [number for number in wanted if number not in found]:
        raise operator.place.error(f"This operator has no contrast for {label(absent[0])}.")
    return [each for key, each in found.items() if not wanted or key in wanted]


def _by_level(
    letter: str, codes: list[Scalar], labels: list[str], base: int
) -> Iterator[tuple[Scalar, Comparison]]:
    count = len(codes)
    if letter in "pq":
        is_by_value = letter == "p" and not isinstance(codes[0], str)
        positions = np.array(codes if is_by_value else range(count), dtype=float)
        for degree, row in enumerate(orthogonal_polynomials(positions) / count, 1):
            yield degree, Comparison(f"{letter}{degree}", f"degree {degree}", row)
        return
    unit = np.eye(count)
    for i, code in enumerate(codes):
        # Each level is set against the mean of these others.
        others, title = {
            "r": ([base] if i != base else [], ""),
            "a": (range(i + 1, min(i + 2, count)), ""),
            "ar": (range(max(i - 1, 0), i), ""),
            "g": (range(count), "mean"),
            "h": (range(i + 1, count), f">{labels[i]}"),
            "j": (range(i), f"<{labels[i]}"),
        }[letter]
        rows = list(others)
        if not rows:
            continue
        name = f"{letter}{code_text(code)}"
        if len(rows) == 1:
            name += f"vs{code_text(codes[rows[0]])}"
            title = labels[rows[0]]
        yield code, Comparison(name, f"{labels[i]} vs {title}", unit[i] - unit[rows].mean(axis=0))
