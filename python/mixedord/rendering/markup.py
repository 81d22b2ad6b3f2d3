"""Tables as HTML and Markdown. Whatever a cell holds stays text in each."""

import html
import re
from collections.abc import Iterator, Sequence
from itertools import groupby

from mixedord.rendering.blocks import Element, Facts, Grid, Prose, Row, hanging, visible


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
    rows = tuple(Row(name, (value,)) for name, value in facts.compact_values)
    elements: list[Prose | Grid] = [Prose(facts.lines)] if facts.lines else []
    return [*elements, Grid("", (("", 1),), rows)] if rows else elements


# HTML

_SIDE_BY_SIDE = "display:flex;flex-wrap:wrap;align-items:flex-start;column-gap:3em"
# JupyterLab would centre each table on the page, away from its header and its notes.
_FLUSH_LEFT = "width:fit-content;max-width:100%;overflow-x:auto"
_CLOSE = "padding:2px 8px"  # a notebook would give each row of a long table two lines
_STAR_WIDTH = 0.45  # em, in the usual fonts


def as_html(element: Element) -> str:
    def escape(text: str) -> str:
        # A notebook would read text between two dollar signs as mathematics.
        return html.escape(visible(text)).replace("$", "<span>$</span>")

    def cell(tag: str, text: str, align: str, span: int = 1, stars: int = 0) -> str:
        spans = f' colspan="{span}"' if span > 1 else ""
        style = f"text-align:{align};{_CLOSE}"
        if stars:
            style += f";padding-right:{(1 + stars - len(hanging(text))) * _STAR_WIDTH:.2f}em"
        return f'<{tag}{spans} style="{style}">{escape(text)}</{tag}>'

    if isinstance(element, Facts):
        sides = "\n".join(map(as_html, _as_elements(element)))
        return f'<div style="{_SIDE_BY_SIDE}">\n{sides}\n</div>'
    if isinstance(element, Prose):
        text = "<br>\n".join(map(escape, element.paragraphs))
        return f"<p><strong>{text}</strong></p>" if element.strong else f"<p>{text}</p>"
    lines = [f'<div style="{_FLUSH_LEFT}">', "<table>"]
    if element.has_titles:
        titles = "".join(cell("th", title, "right", span) for title, span in element.full_titles)
        lines.append(f"<thead><tr>{cell('th', element.corner, 'left')}{titles}</tr></thead>")
    lines.append("<tbody>")
    for row in element.rows:
        if row.kind == "rule":
            lines += ["</tbody>", '<tbody style="border-top:1px solid #999">']
        elif row.kind == "gap":
            lines.append(f'<tr><td colspan="{element.columns + 1}" style="padding:2px"></td></tr>')
        else:
            cells = [cell("th" if row.kind == "heading" else "td", row.label, "left")]
            cells += [cell("td", value, "right", stars=element.stars) for value in row.values]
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
    for title, span in element.full_titles:
        titles += [title] + [""] * (span - 1)
    lines = [line(escape(element.corner), titles), "|:--|" + "--:|" * element.columns]
    for row in element.rows:
        if row.kind not in ("rule", "gap"):
            label = escape(row.label.strip())
            lines.append(line(f"**{label}**" if row.kind == "heading" else label, row.cells))
    return "\n".join(lines)
