"""What a printed table is made of, whatever its format."""

import unicodedata
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Literal


@dataclass(frozen=True)
class Row:
    """A label and its cells. A "remark" row's last cell runs on over the remaining columns."""

    label: str = ""
    cells: tuple[str, ...] = ()
    kind: Literal["values", "remark", "heading", "gap", "rule"] = "values"

    @property
    def values(self) -> tuple[str, ...]:
        """The cells that each stand in one column."""
        return self.cells if self.kind == "values" else self.cells[:-1]

    @property
    def remark(self) -> str:
        return "".join(self.cells[len(self.values) :])


@dataclass(frozen=True)
class Grid:
    """A table. Each column title comes with the number of columns that it spans."""

    corner: str
    titles: tuple[tuple[str, int], ...]
    rows: tuple[Row, ...]
    above: tuple[str, ...] = ()  # a word over each title, such as "Robust"
    banner: str = ""  # one phrase over all the titles that `above` does not reach
    stars: int = 0  # the most that follow a number: each column leaves room for them

    @property
    def columns(self) -> int:
        return sum(span for _, span in self.titles)

    @property
    def has_titles(self) -> bool:
        return bool(self.corner) or any(title for title, _ in self.titles)

    @property
    def full_titles(self) -> list[tuple[str, int]]:
        """The titles on one line, each after the words above it."""
        words = chain(self.above, [self.banner and f"{self.banner}:"], repeat(""))
        pairs = zip(self.titles, words, strict=False)
        return [(f"{word} {title}" if word else title, span) for (title, span), word in pairs]


@dataclass(frozen=True)
class Facts:
    """Lines on the left, beside named values on the right. A name with no value is a heading."""

    lines: tuple[str, ...] = ()
    values: tuple[tuple[str, str], ...] = ()
    parts: tuple[str, ...] = ()  # the names that are set in under the one above, such as "min"

    @property
    def compact_values(self) -> list[tuple[str, str]]:
        """The values, with the parts under a heading joined in its row."""
        pairs: list[tuple[str, str]] = []
        under_heading = False
        for name, value in self.values:
            if under_heading and name in self.parts:
                heading, earlier = pairs.pop()
                pairs.append((heading, f"{earlier}, {name} {value}".removeprefix(", ")))
            else:
                under_heading = not value
                pairs.append((name.removesuffix(":"), value))
        return pairs


@dataclass(frozen=True)
class Prose:
    """Paragraphs."""

    paragraphs: tuple[str, ...]
    strong: bool = False


Element = Grid | Facts | Prose


def hanging(cell: str) -> str:
    """The stars or the closing bracket, which stand to the right of a column's digits."""
    return cell[len(cell.rstrip("*)]")) :]


def visible(text: str) -> str:
    """Text with line breaks, terminal codes and other control characters spelt out."""
    if text.isprintable():
        return text
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in text
    )
