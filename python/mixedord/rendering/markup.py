"""Tables as HTML, Markdown and LaTeX. Whatever a cell holds stays text in each."""

import html
import re
from collections.abc import Iterator, Sequence
from itertools import chain, groupby, repeat

from mixedord.rendering.blocks import Element, Facts, Grid, Prose, Row, visible


def _full_titles(grid: Grid) -> Iterator[tuple[str, int]]:
    words = chain(grid.above, [grid.banner and f"{grid.banner}:"], repeat(""))
    for (title, span), word in zip(grid.titles, words, strict=False):
        yield f"{word} {title}" if word else title, span


def with_one_header(elements: Sequence[Element]) -> Iterator[Element]:
    """The elements, with each run of facts joined: only text sets them apart by blank lines."""
    for _, run in groupby(elements, type):
        same = list(run)
        facts = [element for element in same if isinstance(element, Facts)]
        if facts:
            yield Facts(
                tuple(line for each in facts for line in each.lines if line),
                tuple(pair for each in facts for pair in each.values),
                tuple(name for each in facts for name in each.parts),
            )
        else:
            yield from same


def _as_elements(facts: Facts) -> list[Prose | Grid]:
    """Facts as paragraphs and a table. The parts under a heading share its row."""
    pairs: list[tuple[str, str]] = []
    under_heading = False
    for name, value in facts.values:
        if under_heading and name in facts.parts:
            heading, earlier = pairs.pop()
            pairs.append((heading, f"{earlier}, {name} {value}".removeprefix(", ")))
        else:
            under_heading = not value
            pairs.append((name.removesuffix(":"), value))
    rows = tuple(Row(name, (value,)) for name, value in pairs)
    elements: list[Prose | Grid] = [Prose(facts.lines)] if facts.lines else []
    return [*elements, Grid("", (("", 1),), rows)] if rows else elements


def _titled(grid: Grid) -> bool:
    return bool(grid.corner) or any(title for title, _ in grid.titles)


# HTML

_SIDE_BY_SIDE = "display:flex;flex-wrap:wrap;align-items:flex-start;column-gap:3em"
# JupyterLab would centre each table on the page, away from its header and its notes.
_FLUSH_LEFT = "width:fit-content;max-width:100%;overflow-x:auto"
_CLOSE = "padding:2px 8px"  # a notebook would give each row of a long table two lines


def as_html(element: Element) -> str:
    def escape(text: str) -> str:
        # A notebook would read text between two dollar signs as mathematics.
        return html.escape(visible(text)).replace("$", "<span>$</span>")

    def cell(tag: str, text: str, align: str, span: int = 1) -> str:
        spans = f' colspan="{span}"' if span > 1 else ""
        return f'<{tag}{spans} style="text-align:{align};{_CLOSE}">{escape(text)}</{tag}>'

    if isinstance(element, Facts):
        sides = "\n".join(map(as_html, _as_elements(element)))
        return f'<div style="{_SIDE_BY_SIDE}">\n{sides}\n</div>'
    if isinstance(element, Prose):
        text = "<br>\n".join(map(escape, element.paragraphs))
        return f"<p><strong>{text}</strong></p>" if element.strong else f"<p>{text}</p>"
    lines = [f'<div style="{_FLUSH_LEFT}">', "<table>"]
    if _titled(element):
        titles = "".join(cell("th", title, "right", span) for title, span in _full_titles(element))
        lines.append(f"<thead><tr>{cell('th', element.corner, 'left')}{titles}</tr></thead>")
    lines.append("<tbody>")
    for row in element.rows:
        if row.kind == "rule":
            lines += ["</tbody>", '<tbody style="border-top:1px solid #999">']
        elif row.kind == "gap":
            lines.append(f'<tr><td colspan="{element.columns + 1}" style="padding:2px"></td></tr>')
        else:
            cells = [cell("th" if row.kind == "heading" else "td", row.label, "left")]
            cells += [cell("td", value, "right") for value in row.values]
            rest = element.columns - len(row.values)
            if rest:
                cells.append(cell("td", row.remark, "left", rest))
            lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join([*lines, "</tbody>", "</table>", "</div>"])


# Markdown

_ENTITIES = {"<": "&lt;", ">": "&gt;", "&": "&amp;"}
_MARKUP = re.compile(r"[\\`*_\[\]|~$^#{}<>&@]|:(?=//)|(?<=www)\.", re.IGNORECASE)


def as_markdown(element: Element) -> str:
    def escape(text: str) -> str:
        return _MARKUP.sub(lambda found: _ENTITIES.get(found[0], "\\" + found[0]), visible(text))

    if isinstance(element, Facts):
        return "\n\n".join(map(as_markdown, _as_elements(element)))
    if isinstance(element, Prose):
        style = "**%s**" if element.strong else "%s"
        return "\n\n".join(style % escape(text) for text in element.paragraphs)

    def line(label: str, cells: Sequence[str]) -> str:
        padding = [""] * (element.columns - len(cells))
        return "| " + " | ".join([label, *map(escape, cells), *padding]) + " |"

    titles = []
    for title, span in _full_titles(element):
        titles += [title] + [""] * (span - 1)
    lines = [line(escape(element.corner), titles), "|:--|" + "--:|" * element.columns]
    for row in element.rows:
        if row.kind not in ("rule", "gap"):
            label = escape(row.label.strip())
            lines.append(line(f"**{label}**" if row.kind == "heading" else label, row.cells))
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
        "\N{MULTIPLICATION SIGN}": r"\ensuremath{\times}",
        "\N{MINUS SIGN}": r"\ensuremath{-}",
    }
)


def as_latex(element: Element) -> str:
    def escape(text: str) -> str:
        return re.sub("-(?=-)", "-{}", visible(text).translate(_LATEX))

    def number(text: str) -> str:
        return re.sub(r"(?<![\w.])-[0-9]+\.?[0-9]*", r"$\g<0>$", escape(text))

    def spanning(text: str, span: int, align: str) -> str:
        return rf"\multicolumn{{{span}}}{{{align}}}{{{escape(text)}}}"

    if isinstance(element, Facts):
        return "\n\n".join(map(as_latex, _as_elements(element)))
    if isinstance(element, Prose):
        style = r"\noindent\textbf{%s}" if element.strong else r"\noindent %s"
        return "\n\n".join(style % escape(text) for text in element.paragraphs)
    lines = [rf"\noindent\begin{{tabular}}{{l{'r' * element.columns}}}", r"\hline"]
    if _titled(element):
        titles = [spanning(title, span, "r") for title, span in _full_titles(element)]
        lines += [" & ".join([escape(element.corner), *titles]) + r" \\", r"\hline"]
    for row in element.rows:
        if row.kind in ("rule", "gap"):
            lines.append(r"\hline" if row.kind == "rule" else r"\noalign{\smallskip}")
            continue
        label = rf"\textbf{{{escape(row.label)}}}" if row.kind == "heading" else escape(row.label)
        cells = [label, *map(number, row.values)]
        rest = element.columns - len(row.values)
        if rest:
            cells.append(spanning(row.remark, rest, "l"))
        lines.append(" & ".join(cells) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])
