"""A table as the text of a file."""

import csv
import io
import re
from collections.abc import Sequence

from mixedord.rendering.blocks import visible
from mixedord.rendering.render import Element, Grid, Prose, Row, render

SUFFIXES = {".csv": "csv", ".tex": "tex", ".rtf": "rtf", ".html": "html", ".htm": "html"}
SUFFIXES |= {".md": "md"}
_SEPARATORS = {"csv": ",", "scsv": ";", "tab": "\t"}
_TWIPS = (2800, 1600)  # the widths of the first column of an RTF table, and of the others


def written_table(kind: str, title: str, grid: Grid, notes: Sequence[str], plain: bool) -> str:
    above = [title] if title else []
    if kind in _SEPARATORS:
        lines = [*([x] for x in above), *_lines(grid), *([x] for x in notes)]
        return _delimited(lines, _SEPARATORS[kind], plain or kind == "tab")
    if kind == "rtf":
        return _rtf(above, grid, notes)
    elements: list[Element] = [Prose(tuple(above), strong=True)] if above else []
    elements += [grid, *([Prose(tuple(notes))] if notes else [])]
    if kind in ("tex", "booktabs"):
        text = render(elements, "latex")
        return _with_booktabs(text) if kind == "booktabs" else text
    return render(elements, "html" if kind == "html" else "markdown" if kind == "md" else "text")


def latex_rows(table: str, notes: Sequence[str]) -> str:
    """What stands between the top and bottom rules, and then each note in a row of its own."""
    lines = table.splitlines()
    first, last = (i for i, line in enumerate(lines) if re.search(r"\\(begin|end)\{tabular", line))
    width = lines[first].rpartition("{")[2].count("r") + 1
    texts = (render([Prose((note,))], "latex") for note in notes)
    rows = [rf"\multicolumn{{{width}}}{{l}}{{{text}}} \\" for text in texts]
    return "\n".join([*lines[first + 2 : last - 1], *rows])


def _header(grid: Grid) -> list[Row]:
    titles = tuple(title for title, _ in grid.titles)
    return [Row("", cells) for cells in (grid.above, titles) if any(cells)]


def _lines(grid: Grid) -> list[list[str]]:
    rows = [*_header(grid), *(row for row in grid.rows if row.kind != "rule")]
    return [[row.label, *row.cells, *[""] * (grid.columns - len(row.cells))] for row in rows]


def _delimited(lines: list[list[str]], separator: str, plain: bool) -> str:
    """As esttab writes it, each cell is ="text", or a spreadsheet would read (0.5) as -0.5."""
    if not plain:
        # A comma would end the cell and let its rest be a formula, so such a cell is quoted whole.
        lines = [['="{}"'.format(visible(x).replace('"', '""')) for x in line] for line in lines]
        return "\n".join(separator.join(map(_quoted, line)) for line in lines)
    text = io.StringIO()
    risky = re.compile(r"\s*[=+\-@](?![\d.]+(?:e[-+]\d+)?\**$)")
    guarded = (["'" * bool(risky.match(x)) + visible(x) for x in line] for line in lines)
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(guarded)
    return text.getvalue().removesuffix("\n")


def _quoted(cell: str) -> str:
    return '"{}"'.format(cell.replace('"', '""')) if "," in cell or ";" in cell else cell


def _with_booktabs(text: str) -> str:
    first, *middle, last = text.split("\\hline\n")
    return first + "\\toprule\n" + "\\midrule\n".join(middle) + "\\bottomrule\n" + last


def _rtf(above: Sequence[str], grid: Grid, notes: Sequence[str]) -> str:
    lines = [r"{\rtf1\ansi\deff0{\fonttbl{\f0\froman Times New Roman;}}\fs22"]
    lines += [rf"{{\pard\keepn\b {_escaped(text)}\par}}" for text in above]
    rule = Row(kind="rule")
    rows = [rule, *_header(grid), rule, *grid.rows, rule]
    for before, row, after in zip(rows, rows[1:], rows[2:], strict=False):
        if row.kind == "rule":
            continue
        borders = r"\clbrdrt\brdrs\brdrw10" * (before.kind == "rule")
        borders += r"\clbrdrb\brdrs\brdrw10" * (after.kind == "rule")
        edges = (_TWIPS[0] + k * _TWIPS[1] for k in range(grid.columns + 1))
        cells = [*row.cells, *[""] * (grid.columns - len(row.cells))]
        lines.append(
            r"{\trowd\trgaph80"
            + "".join(rf"{borders}\cellx{edge}" for edge in edges)
            + rf"\pard\intbl\ql {_escaped(row.label)}\cell"
            + "".join(rf"\pard\intbl\qc {_escaped(cell)}\cell" for cell in cells)
            + r"\row}"
        )
    lines += [rf"{{\pard\fs20 {_escaped(note)}\par}}" for note in notes]
    return "\n".join([*lines, r"{\pard\par}", "}"])


def _escaped(text: str) -> str:
    """RTF is ASCII, and writes other characters as signed UTF-16 units."""
    units = memoryview(re.sub(r"[\\{}]", r"\\\g<0>", visible(text)).encode("utf-16")[2:]).cast("h")
    return "".join(chr(unit) if 0 <= unit < 128 else rf"\u{unit}?" for unit in units)


def appended(old: str, new: str, kind: str) -> str:
    """An RTF file is one group, so a further table goes inside it."""
    if kind == "rtf" and old.rstrip().endswith("}"):
        return old.rstrip()[:-1] + new.partition("\n")[2]
    return old + new
