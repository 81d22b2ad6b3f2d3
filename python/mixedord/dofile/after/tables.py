"""estimates table, and what esttab shares with it."""

from collections.abc import Mapping

from mixedord.dofile.after.catalogue import named_estimates
from mixedord.dofile.after.layout import (
    Layout,
    cautions,
    column_equations,
    read_format,
    spread,
    table_rows,
)
from mixedord.dofile.after.syntax import confidence, phrases, read_parts, strings
from mixedord.dofile.after.table_files import written_table
from mixedord.dofile.state import Estimates, State
from mixedord.rendering.numbers import Formatter
from mixedord.rendering.render import Grid, Row
from mixedord.stata_syntax.options import CommandOptions, Option, read_options
from mixedord.stata_syntax.spans import Span

ROWS = "Keep() Drop() EForm"
_TABLE = f"{ROWS} b()? se()? t()? p()? STAR()? STATs() STFmt() VARLabel VARWidth(integer) TItle()"
# What may stand below an estimate: its column, its usual format and its description.
BELOW = {
    "se": ("std_error", "", "Standard errors"),
    "t": ("statistic", "2", "t statistics"),
    "z": ("statistic", "2", "z statistics"),
    "p": ("p_value", "3", "p-values"),
    "ci": ("ci", "", "{level}% confidence intervals"),
}
EXPONENTIATED = "Exponentiated coefficients, apart from cutpoints, variances and lnsigma"
STARS = {"*": 0.05, "**": 0.01, "***": 0.001}


def estimates_table(state: State, rest: Span) -> None:
    parts = read_parts(rest, "estimates table", _TABLE)
    options = parts.options
    chosen = named_estimates(state, parts.body.words() or [Span.of(".")])
    if not chosen:
        raise rest.error("No estimates are stored.")
    number = format_of(options.get("b"), "%10.0g")
    layout = basic_layout(options, number)
    shown = [name for name in ("se", "t", "p") if name in options]
    usual = {"se": options["b"].argument.text if "b" in options else "", "t": "2", "p": "4"}
    layout.below = [(BELOW[x][0], format_of(options[x], usual[x] or "%10.0g")) for x in shown]
    notes = [f"Legend: {'/'.join(['b', *shown])}"] if shown else []
    notes += [EXPONENTIATED] if layout.eform else []
    if star := options.get("star"):
        limits = star.argument.numbers() if star.argument else list(STARS.values())
        layout.stars = {"*" * k: x for k, x in enumerate(sorted(limits, reverse=True), 1)}
        notes.append(star_legend(layout.stars))
    layout.hidden = frozenset(["base"])
    layout.memory = state.memory if "varlabel" in options else None
    if listed := options.get("stats"):
        show = format_of(options.get("stfmt"), "%10.0g")
        layout.statistics = [(x, x, _whole_or(x, show)) for x in strings(listed.argument)]
    title = " ".join(phrases(options["title"].argument)) if "title" in options else ""
    grid = table_grid([["active" if name == "." else name for name in chosen]], chosen, layout)
    state.set_r({})
    state.show(written_table("text", title, grid, [*notes, *cautions(chosen)], plain=False))


def basic_layout(options: CommandOptions, number: Formatter) -> Layout:
    layout = Layout(number, eform="eform" in options, level=confidence(options))
    for name in options.keys() & {"keep", "drop", "order"}:
        names, more = options[name].argument.partition(",")
        setattr(layout, name, names.words())
        layout.is_relaxed |= bool(read_options(more, "relax", f"{name}()"))
    return layout


def format_of(option: Option | None, usual: str) -> Formatter:
    return read_format(option.argument if option and option.argument else Span.of(usual))


def _whole_or(name: str, show: Formatter) -> Formatter:
    return format_of(None, "0") if name == "N" else show


def star_legend(stars: Mapping[str, float]) -> str:
    return ", ".join(f"{mark} p<{limit:g}" for mark, limit in stars.items())


def table_grid(headers: list[list[str]], chosen: Mapping[str, Estimates], layout: Layout) -> Grid:
    equations = [column_equations(each, layout) for each in chosen.values()]
    counts = list(map(len, equations))
    padded = [spread(each, counts, layout) for each in headers or [[""] * len(chosen)]]
    rows = table_rows(list(chosen.values()), layout)
    if layout.unstack:
        names = [name for own in equations for name in own]
        rows[:0] = [Row("", spread(names, [1] * len(names), layout)), Row(kind="rule")]
    *above, titles = padded
    return Grid("", tuple((x, 1) for x in titles), tuple(rows), above[0] if above else ())
