"""A table in the format that was asked for."""

from collections.abc import Sequence
from typing import Any, Literal, Protocol, get_args

import polars as pl

from mixedord.rendering.blocks import Element, Facts, Grid, Prose, Row
from mixedord.rendering.latex import as_latex
from mixedord.rendering.markup import as_html, as_markdown, with_one_header
from mixedord.rendering.text import as_text

__all__ = [
    "FORMATS",
    "Element",
    "Facts",
    "Format",
    "Grid",
    "Printable",
    "Printer",
    "Prose",
    "Row",
    "Shown",
    "render",
    "spreadsheet_safe",
]

Format = Literal["text", "html", "markdown", "latex"]
FORMATS = get_args(Format)

_FORMULA = r"^[\s\x00-\x1f]*[=+\-@]"
_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"


class Printer(Protocol):
    """What IPython hands to `_repr_pretty_`."""

    def text(self, text: str) -> None: ...


class Shown(str):
    """A string that IPython shows as it prints, and a notebook as a table if it has `elements`."""

    _elements: Sequence[Element] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle then opens without this class, in any release.
        return str, (str(self),)

    def _repr_pretty_(self, printer: Printer, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str | None:
        return _written(self._elements, "html") if self._elements else None


def render(elements: Sequence[Element], format: Format) -> str:
    shown = Shown(_written(elements, format))
    # Whoever asks for Markdown or LaTeX wants its source, to copy.
    if format in ("text", "html"):
        shown._elements = elements
    return shown


def _written(elements: Sequence[Element], format: Format) -> str:
    if format == "text":
        return as_text(elements)
    joined = with_one_header(elements)
    if format == "html":
        return "\n".join(['<div class="mixedord">', *map(as_html, joined), "</div>"])
    if format == "markdown":
        return "\n\n".join(map(as_markdown, joined))
    return "\n\n\\smallskip\n".join(map(as_latex, joined))


class Printable:
    """A result that prints as its table, and shows as HTML in a notebook."""

    def _blocks(self) -> list[Element]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return render(self._blocks(), "text")

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return render(self._blocks(), "html")


def spreadsheet_safe(frame: pl.LazyFrame) -> pl.LazyFrame:
    """The frame with a quote before any text or column name that a spreadsheet would compute."""

    def guarded(text: pl.Expr) -> pl.Expr:
        risky = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
        return pl.when(risky).then(pl.lit("'") + text).otherwise(text)

    schema = frame.collect_schema()
    names = pl.DataFrame({"name": schema.names()}).select(guarded(pl.col("name"))).to_series()
    textual = (pl.String, pl.Categorical, pl.Enum)
    return frame.select(
        (guarded(pl.nth(i).cast(pl.String)) if kind in textual else pl.nth(i)).alias(name)
        for i, (name, kind) in enumerate(zip(names, schema.dtypes(), strict=True))
    )
