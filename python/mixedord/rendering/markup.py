"""Tables as HTML, Markdown and LaTeX. Whatever a cell holds stays text in each."""

import html
import re
from collections.abc import Iterator, Sequence
from itertools import chain, repeat

from mixedord.rendering.blocks import Block, Facts, Grid, Prose, Row, visible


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


# HTML


def as_html(block: Block) -> str:
    def escape(text: str) -> str:
        # A notebook would read text between two dollar signs as mathematics.
        return html.escape(visible(text)).replace("$", "<span>$</span>")

    def cell(tag: str, text: str, align: str, span: int = 1, style: str = "") -> str:
        spans = f' colspan="{span}"' if span > 1 else ""
        return f'<{tag}{spans} style="text-align:{align}{style}">{escape(text)}</{tag}>'

    if isinstance(block, Facts):
        return "\n".join(map(as_html, _as_blocks(block)))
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


def as_markdown(block: Block) -> str:
    def escape(text: str) -> str:
        return _MARKUP.sub(lambda found: _ENTITIES.get(found[0], "\\" + found[0]), visible(text))

    if isinstance(block, Facts):
        return "\n\n".join(map(as_markdown, _as_blocks(block)))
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
        # Common in labels, and unknown to pdfLaTeX.
        "\N{LESS-THAN OR EQUAL TO}": r"\ensuremath{\leq}",
        "\N{GREATER-THAN OR EQUAL TO}": r"\ensuremath{\geq}",
        "\N{NOT EQUAL TO}": r"\ensuremath{\neq}",
        "\N{MINUS SIGN}": r"\ensuremath{-}",
    }
)


def as_latex(block: Block) -> str:
    def escape(text: str) -> str:
        return re.sub("-(?=-)", "-{}", visible(text).translate(_LATEX))

    def number(text: str) -> str:
        return re.sub(r"(?<![\w.])-[0-9]+\.?[0-9]*", r"$\g<0>$", escape(text))

    def spanning(text: str, span: int, align: str) -> str:
        return rf"\multicolumn{{{span}}}{{{align}}}{{{escape(text)}}}"

    if isinstance(block, Facts):
        return "\n\n".join(map(as_latex, _as_blocks(block)))
    if isinstance(block, Prose):
        style = r"\noindent\textbf{%s}" if block.strong else r"\noindent %s"
        return "\n\n".join(style % escape(text) for text in block.paragraphs)
    lines = [rf"\noindent\begin{{tabular}}{{l{'r' * block.columns}}}", r"\hline"]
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
