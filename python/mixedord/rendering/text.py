"""Tables as plain text, with their columns lined up."""

import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

from mixedord.rendering.blocks import Element, Facts, Grid, Prose, Row, hanging, visible

_PAGE = 72  # the least width of a header
_STUB = 12  # the least width of the labels


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)


def _right(text: str, width: int) -> str:
    return " " * (width - _width(text)) + text


def _left(text: str, width: int) -> str:
    return text + " " * (width - _width(text))


def as_text(elements: Sequence[Element]) -> str:
    grids = {
        i: _text_grid(element) for i, element in enumerate(elements) if isinstance(element, Grid)
    }
    page = max([_PAGE, *(len(lines[0]) for lines in grids.values())])
    headers = [element for element in elements if isinstance(element, Facts)]
    pairs = [pair for facts in headers for pair in facts.values]
    names = max((_width(name) for name, _ in pairs), default=0)
    values = max((_width(value) for _, value in pairs), default=0)
    lines: list[str] = []
    for i, element in enumerate(elements):
        # What is said about a table sits right against it.
        if lines and {type(elements[i - 1]), type(element)} != {Grid, Prose}:
            lines.append("")
        if isinstance(element, Grid):
            lines += grids[i]
        elif isinstance(element, Facts):
            lines += _text_facts(element, page, names, values)
        else:
            lines += map(visible, element.paragraphs)
    return "\n".join(line.rstrip() for line in lines)


def _text_facts(facts: Facts, page: int, names: int, values: int) -> list[str]:
    """`names` and `values` are the widths that line up the equals signs of the whole header."""
    right = []
    for name, value in facts.values:
        text = visible(name)
        text = _right(text, names) if name in facts.parts else _left(text, names)
        right.append(text + (" = " if value else "   ") + _right(value, values))
    lines = []
    for left, pair in zip_longest(map(visible, facts.lines), right, fillvalue=""):
        room = page - _width(left)
        if pair and room < _width(pair) + 2:
            lines += [left, _right(pair, page)]
        else:
            lines.append(left + _right(pair, room))
    return lines


def _text_grid(grid: Grid) -> list[str]:
    def padded(cell: str) -> str:
        return visible(cell) + " " * (grid.stars - len(hanging(cell)))

    rows = [Row(visible(row.label), tuple(map(padded, row.cells)), row.kind) for row in grid.rows]
    titles = [(visible(title), span) for title, span in grid.titles]
    above = [*grid.above, *[""] * len(titles)]
    stub = max(_STUB, _width(visible(grid.corner)), *(_width(row.label) for row in rows))
    widths = [0] * grid.columns
    for row in rows:
        for i, cell in enumerate(row.values if row.kind == "remark" else row.cells):
            widths[i] = max(widths[i], _width(cell) + 2)
    spans = []
    start = 0
    for (title, span), word in zip(titles, above, strict=False):
        lacking = max(_width(title), len(word)) + 2 - sum(widths[start : start + span])
        widths[start] += max(lacking, 0)
        spans.append(sum(widths[start : start + span]))
        start += span

    def line(label: str, cells: Sequence[str], sizes: Sequence[int]) -> str:
        return f"{_right(label, stub)} |" + "".join(map(_right, cells, sizes))

    inner = "-" * (stub + 1) + "+" + "-" * sum(widths)
    lines = ["-" * len(inner)]
    if grid.banner:
        banner = grid.banner.center(sum(spans[len(grid.above) :]) - 2)
        lines.append(line("", grid.above, spans) + "  " + banner)
    elif any(grid.above):
        lines.append(line("", above, spans))
    lines += [line(visible(grid.corner), [title for title, _ in titles], spans), inner]
    for row in rows:
        if row.kind == "rule":
            lines.append(inner)
        elif row.kind == "values":
            lines.append(line(row.label, row.cells, widths))
        else:
            label = _left(row.label, stub) if row.kind == "heading" else row.label
            lines.append(line(label, row.values, widths) + "  " + row.remark)
    return [*lines, lines[0]]
