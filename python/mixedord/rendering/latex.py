"""Tables as LaTeX that needs no package. Whatever a cell holds stays text."""

import re
import unicodedata

from mixedord.rendering.blocks import Element, Facts, Grid, Prose, Row, hanging, visible

_STAR_WIDTH = 0.4  # em

# Signs that are common in labels, and that pdfLaTeX knows only as mathematics.
_MATHEMATICS = {
    "\N{LESS-THAN OR EQUAL TO}": r"\leq",
    "\N{GREATER-THAN OR EQUAL TO}": r"\geq",
    "\N{NOT EQUAL TO}": r"\neq",
    "\N{ALMOST EQUAL TO}": r"\approx",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "\N{MINUS SIGN}": "-",
    "\N{INFINITY}": r"\infty",
    "\N{SQUARE ROOT}": r"\surd",
    "\N{INCREMENT}": r"\Delta",
    "\N{SUPERSCRIPT MINUS}": "^-",
    "\N{SUPERSCRIPT PLUS SIGN}": "^+",
    **{sign: f"_{unicodedata.digit(sign)}" for sign in "₀₁₂₃₄₅₆₇₈₉"},
    **{sign: f"^{unicodedata.digit(sign)}" for sign in "⁰¹²³⁴⁵⁶⁷⁸⁹"},
}
_ESCAPES = str.maketrans(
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
        '"': r"\texttt{\char34}",  # the only font that has it in every encoding
        "\N{THIN SPACE}": r"\,",
        "\N{NARROW NO-BREAK SPACE}": r"\,",
        **{sign: rf"\ensuremath{{{code}}}" for sign, code in _MATHEMATICS.items()},
    }
)

# A Greek letter or two are a symbol, as in a unit. A word is text, for an engine that has Greek.
_GREEK_RUN = re.compile("[\u0370-\u03ff\u1f00-\u1fff]+")
_MOST_GREEK_SYMBOLS = 2
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_GREEK_SYMBOLS = {
    letter: rf"\ensuremath{{\{name}}}"
    for letter, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK_NAMES.split(), strict=True)
}

_OPENING_QUOTE = re.compile(r"(?<![^\s(\[])'")
_NEGATIVE = re.compile(r"(?<![\w.])-[0-9]+\.?[0-9]*")


def as_latex(element: Element) -> str:
    if isinstance(element, Facts):
        return _facts(element)
    if isinstance(element, Prose):
        style = r"\noindent\textbf{%s}" if element.strong else r"\noindent %s"
        return "\n\n".join(style % _escaped(text) for text in element.paragraphs)
    return _grid(element)


def _escaped(text: str) -> str:
    text = unicodedata.normalize("NFC", visible(text)).translate(_ESCAPES)
    if all(len(run) <= _MOST_GREEK_SYMBOLS for run in _GREEK_RUN.findall(text)):
        text = "".join(_GREEK_SYMBOLS.get(letter, letter) for letter in text)
    text = _OPENING_QUOTE.sub(r"\\textquoteleft{}", text)
    return re.sub("-(?=-)", "-{}", text)


def _with_minus_signs(text: str) -> str:
    return _NEGATIVE.sub(r"$\g<0>$", _escaped(text))


def _facts(facts: Facts) -> str:
    """The lines at the left margin, and the values at the right."""
    lines = " \\\\\n".join(map(_with_minus_signs, facts.lines))
    if not facts.values:
        return rf"\noindent {lines}"
    rows = (
        rf"{_escaped(name)} & {_with_minus_signs(value)} \\" for name, value in facts.compact_values
    )
    return "\n".join(
        [
            rf"\noindent\parbox[t]{{0.45\linewidth}}{{\raggedright {lines}\strut}}\hfill",
            r"\begin{tabular}[t]{@{}lr@{}}",
            *rows,
            r"\end{tabular}",
        ]
    )


def _grid(grid: Grid) -> str:
    column = "r"
    if grid.stars:
        column += rf"@{{\hspace{{{1 + grid.stars * _STAR_WIDTH:.1f}em}}}}"
    lines = [rf"\noindent\begin{{tabular}}{{l{column * grid.columns}}}", r"\hline"]
    if grid.has_titles:
        titles = [_spanning(title, span, column) for title, span in grid.full_titles]
        lines += [" & ".join([_escaped(grid.corner), *titles]) + r" \\", r"\hline"]
    lines += [_row(row, grid) for row in grid.rows]
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])


def _row(row: Row, grid: Grid) -> str:
    if row.kind == "rule":
        return r"\hline"
    if row.kind == "gap":
        return r"\noalign{\smallskip}"
    label = _escaped(row.label)
    cells = [rf"\textbf{{{label}}}" if row.kind == "heading" else label]
    cells += map(_beside_stars if grid.stars else _with_minus_signs, row.values)
    if rest := grid.columns - len(row.values):
        cells.append(_spanning(row.remark, rest, "l"))
    return " & ".join(cells) + r" \\"


def _beside_stars(cell: str) -> str:
    """With its stars or its bracket in the gap after the column, so that the digits line up."""
    end = hanging(cell)
    digits = _with_minus_signs(cell.removesuffix(end))
    if not end:
        return digits
    return digits + (rf"\rlap{{$^{{{end}}}$}}" if end.startswith("*") else rf"\rlap{{{end}}}")


def _spanning(text: str, span: int, column: str) -> str:
    return rf"\multicolumn{{{span}}}{{{column}}}{{{_escaped(text)}}}"
