"""What a printed table is made of, whatever its format."""

import unicodedata
from dataclasses import dataclass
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

    @property
    def columns(self) -> int:
        return sum(span for _, span in self.titles)


@dataclass(frozen=True)
class Facts:
    """Lines on the left, beside named values on the right. A name with no value is a heading."""

    lines: tuple[str, ...] = ()
    values: tuple[tuple[str, str], ...] = ()
    parts: tuple[str, ...] = ()  # the names that are set in under the one above, such as "min"


@dataclass(frozen=True)
class Prose:
    """Paragraphs."""

    paragraphs: tuple[str, ...]
    strong: bool = False


Element = Grid | Facts | Prose


def visible(text: str) -> str:
    """Text with line breaks, terminal codes and other control characters spelt out."""
    if text.isprintable():
        return text
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in text
    )
