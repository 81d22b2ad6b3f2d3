"""Tables as text, HTML, Markdown, LaTeX and CSV. Whatever a cell holds stays text in each."""

import html
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, repeat, zip_longest
from typing import Literal

import polars as pl

Format = Literal["text", "html", "markdown", "latex"]
FORMATS = ("text", "html", "markdown", "latex")


@dataclass(frozen=True)
class Row:
    """A label and its cells. A "remark" row's last cell runs on over the remaining columns."""

    label: str = ""
    cells: tuple[str, ...] = ()
    kind: Literal["values", "remark", "heading", "gap", "rule"] = "values"


@dataclass(frozen=True)
class Grid:
    """A table. Each column title comes with the number of columns that it spans."""

    corner: str
    titles: tuple[tuple[str, int], ...]
    rows: tuple[Row, ...]
    above: tuple[str, ...] = ()  # a word over each title, such as "Robust"

    @property
    def columns(self) -> int:
        return sum(span for _, span in self.titles)


@dataclass(frozen=True)
class Facts:
    """Lines on the left, beside named values on the right."""

    lines: tuple[str, ...] = ()
    values: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class Prose:
    """Paragraphs."""

    paragraphs: tuple[str, ...]
    strong: bool = False


Block = Grid | Facts | Prose


def render(blocks: Sequence[Block], format: Format) -> str:
    if format == "text":
        return _text(blocks)
    if format == "html":
        return "\n".join(['<div class="mixedord">', *map(_html, blocks), "</div>"])
    return "\n\n".join(map(_markdown if format == "markdown" else _latex, blocks))


def visible(text: str) -> str:
    """Text with line breaks, terminal codes and other control characters spelt out."""
    if text.isprintable():
        return text
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in text
    )


def _spelt_out(grid: Grid) -> Iterator[tuple[str, int]]:
    for (title, span), word in zip(grid.titles, chain(grid.above, repeat("")), strict=False):
        yield f"{word} {title}" if word else title, span


def _as_blocks(facts: Facts) -> list[Prose | Grid]:
    """Facts for the formats that cannot set two lists side by side."""
    lines = tuple(line for line in facts.lines if line)
    rows = tuple(Row(name, (value,)) for name, value in facts.values)
    blocks: list[Prose | Grid] = [Prose(lines)] if lines else []
    return [*blocks, Grid("", (("", 1),), rows)] if rows else blocks


def _titled(grid: Grid) -> bool:
    return bool(grid.corner) or any(title for title, _ in grid.titles)


# Text

_PAGE = 72


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)


def _right(text: str, width: int) -> str:
    return " " * (width - _width(text)) + text


def _text(blocks: Sequence[Block]) -> str:
    grids = {i: _text_grid(block) for i, block in enumerate(blocks) if isinstance(block, Grid)}
    page = max([_PAGE, *(len(lines[0]) for lines in grids.values())])
    lines: list[str] = []
    for i, block in enumerate(blocks):
        # What is said about a table sits right against it.
        if lines and {type(blocks[i - 1]), type(block)} != {Grid, Prose}:
            lines.append("")
        if isinstance(block, Grid):
            lines += grids[i]
        elif isinstance(block, Facts):
            lines += _text_facts(block, page)
        else:
            lines += map(visible, block.paragraphs)
    return "\n".join(line.rstrip() for line in lines)


def _text_facts(facts: Facts, page: int) -> list[str]:
    names = max((_width(name) for name, _ in facts.values), default=0)
    values = max((len(value) for _, value in facts.values), default=0)
    right = [f"{name.ljust(names)} = {value.rjust(values)}" for name, value in facts.values]
    lines = []
    for left, pair in zip_longest(map(visible, facts.lines), right, fillvalue=""):
        room = page - _width(left)
        if pair and room < len(pair) + 2:
            lines += [left, _right(pair, page)]
        else:
            lines.append(left + _right(pair, room))
    return lines


def _text_grid(grid: Grid) -> list[str]:
    rows = [Row(visible(r.label), tuple(map(visible, r.cells)), r.kind) for r in grid.rows]
    titles = [(visible(title), span) for title, span in grid.titles]
    above = [*grid.above, *[""] * len(titles)]
    stub = max(12, _width(visible(grid.corner)), *(_width(row.label) for row in rows))
    widths = [0] * grid.columns
    for row in rows:
        for i, cell in enumerate(row.cells[:-1] if row.kind == "remark" else row.cells):
            widths[i] = max(widths[i], _width(cell) + 2)
    spans, start = [], 0
    for (title, span), word in zip(titles, above, strict=False):
        lacking = max(_width(title), len(word)) + 2 - sum(widths[start : start + span])
        widths[start] += max(lacking, 0)
        spans.append(sum(widths[start : start + span]))
        start += span

    def line(label: str, cells: Sequence[str], sizes: Sequence[int]) -> str:
        return f"{_right(label, stub)} |" + "".join(map(_right, cells, sizes))

    inner = "-" * (stub + 1) + "+" + "-" * sum(widths)
    lines = ["-" * len(inner)]
    if any(grid.above):
        lines.append(line("", above, spans))
    lines += [line(visible(grid.corner), [title for title, _ in titles], spans), inner]
    for row in rows:
        if row.kind == "rule":
            lines.append(inner)
        elif row.kind == "values":
            lines.append(line(row.label, row.cells, widths))
        else:
            label = row.label
            if row.kind == "heading":
                label += " " * (stub - _width(label))
            lines.append(line(label, row.cells[:-1], widths) + "  " + "".join(row.cells[-1:]))
    return [*lines, lines[0]]


# HTML


def _html(block: Block) -> str:
    def escape(text: str) -> str:
        # A notebook would read text between two dollar signs as mathematics.
        return html.escape(visible(text)).replace("$", "<span>$</span>")

    def cell(tag: str, text: str, align: str, span: int = 1, style: str = "") -> str:
        spans = f' colspan="{span}"' if span > 1 else ""
        return f'<{tag}{spans} style="text-align:{align}{style}">{escape(text)}</{tag}>'

    if isinstance(block, Facts):
        return "\n".join(map(_html, _as_blocks(block)))
    if isinstance(block, Prose):
        text = "<br>\n".join(map(escape, block.paragraphs))
        return f"<p><strong>{text}</strong></p>" if block.strong else f"<p>{text}</p>"
    lines = ["<table>"]
    if _titled(block):
        titles = "".join(cell("th", title, "right", span) for title, span in _spelt_out(block))
        lines.append(f"<thead><tr>{cell('th', block.corner, 'left')}{titles}</tr></thead>")
    lines.append("<tbody>")
    for row in block.rows:
        if row.kind == "rule":
            lines += ["</tbody>", '<tbody style="border-top:1px solid #999">']
        elif row.kind == "gap":
            lines.append(f'<tr><td colspan="{block.columns + 1}" style="padding:2px"></td></tr>')
        else:
            values = row.cells if row.kind == "values" else row.cells[:-1]
            cells = [cell("th" if row.kind == "heading" else "td", row.label, "left")]
            cells += [cell("td", value, "right") for value in values]
            if rest := block.columns - len(values):
                cells.append(cell("td", "".join(row.cells[len(values) :]), "left", rest))
            lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join([*lines, "</tbody>", "</table>"])


# Markdown

_ENTITIES = {"<": "&lt;", ">": "&gt;", "&": "&amp;"}
_MARKUP = re.compile(r"[\\`*_\[\]|~$^#{}<>&@]|:(?=//)|(?<=www)\.", re.IGNORECASE)


def _markdown(block: Block) -> str:
    def escape(text: str) -> str:
        return _MARKUP.sub(lambda found: _ENTITIES.get(found[0], "\\" + found[0]), visible(text))

    if isinstance(block, Facts):
        return "\n\n".join(map(_markdown, _as_blocks(block)))
    if isinstance(block, Prose):
        mark = "**" * block.strong
        return "\n\n".join(mark + escape(paragraph) + mark for paragraph in block.paragraphs)

    def line(label: str, cells: Sequence[str]) -> str:
        padding = [""] * (block.columns - len(cells))
        return "| " + " | ".join([label, *map(escape, cells), *padding]) + " |"

    titles = [text for title, span in _spelt_out(block) for text in [title, *[""] * (span - 1)]]
    lines = [line(escape(block.corner), titles), "|:--|" + "--:|" * block.columns]
    for row in block.rows:
        if row.kind not in ("rule", "gap"):
            mark = "**" * (row.kind == "heading")
            lines.append(line(mark + escape(row.label.strip()) + mark, row.cells))
    return "\n".join(lines)


# LaTeX, with no packages

_LATEX = str.maketrans(
    {
        **{sign: "\\" + sign for sign in "&%$#_{}"},
        # After the \\ that ends a row, [ and * would be read as its arguments.
        **{sign: "{" + sign + "}" for sign in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def _latex(block: Block) -> str:
    def escape(text: str) -> str:
        return re.sub("-(?=-)", "-{}", visible(text).translate(_LATEX))

    def number(text: str) -> str:
        return re.sub(r"(?<![\w.])-[0-9]+\.?[0-9]*", r"$\g<0>$", escape(text))

    def spanning(text: str, span: int, align: str) -> str:
        return rf"\multicolumn{{{span}}}{{{align}}}{{{escape(text)}}}"

    if isinstance(block, Facts):
        return "\n\n".join(map(_latex, _as_blocks(block)))
    if isinstance(block, Prose):
        style = r"\noindent\textbf{%s}" if block.strong else r"\noindent %s"
        return "\n\n".join(style % escape(text) for text in block.paragraphs)
    lines = [rf"\begin{{tabular}}{{l{'r' * block.columns}}}", r"\hline"]
    if _titled(block):
        titles = [spanning(title, span, "r") for title, span in _spelt_out(block)]
        lines += [" & ".join([escape(block.corner), *titles]) + r" \\", r"\hline"]
    for row in block.rows:
        if row.kind in ("rule", "gap"):
            lines.append(r"\hline" if row.kind == "rule" else r"\noalign{\smallskip}")
            continue
        values = row.cells if row.kind == "values" else row.cells[:-1]
        label = rf"\textbf{{{escape(row.label)}}}" if row.kind == "heading" else escape(row.label)
        cells = [label, *map(number, values)]
        if rest := block.columns - len(values):
            cells.append(spanning("".join(row.cells[len(values) :]), rest, "l"))
        lines.append(" & ".join(cells) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])


# CSV

_FORMULA = r"^[\s\x00-\x1f]*[=+\-@]"
_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"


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
