"""esttab, and estimates table."""

from collections.abc import Mapping

from mixedord.dofile.after.catalogue import listed_names, named_estimates
from mixedord.dofile.after.layout import (
    Layout,
    cautions,
    column_equations,
    read_format,
    spread,
    table_rows,
)
from mixedord.dofile.after.stored import e_values
from mixedord.dofile.after.syntax import confidence, read_parts, strings
from mixedord.dofile.after.table_files import SUFFIXES, appended, written_table
from mixedord.dofile.state import Estimates, State, Statement
from mixedord.errors import DataError
from mixedord.rendering.numbers import Formatter
from mixedord.rendering.render import Grid, Row
from mixedord.stata_syntax.options import CommandOptions, Option, read_options
from mixedord.stata_syntax.spans import Span
from mixedord.storage.atomic import replacing

_KINDS = ("csv", "tex", "booktabs", "rtf", "html", "fixed")
_ROWS = "Keep() Drop() EForm"
# What nogaps and compress ask for always holds.
_ESTTAB = f"""{_ROWS} Order() b() se()? t()? z()? p()? ci()? not STAR()? STARLevels() NOSTAR Wide
    UNStack OBSLast r2()?
    Label TItle() MTItles()? NOMTItles DEPvars NONUMbers Stats() SCAlars() sfmt() aic()? bic()?
    pr2()? NOOBS NONOTEs note() ADDNotes() COEFlabels() VARLabels() NOBASElevels NOOMITted
    NOCONStant BRackets NOPArentheses Level(real) plain NOGAPs COMPress Replace Append
    {" ".join(_KINDS)}"""
_TABLE = f"{_ROWS} b()? se()? t()? p()? STAR()? STATs() STFmt() VARLabel TItle()"
# What may stand below an estimate: its column, its usual format and its description.
_BELOW = {
    "se": ("std_error", "", "Standard errors"),
    "t": ("statistic", "2", "t statistics"),
    "z": ("statistic", "2", "z statistics"),
    "p": ("p_value", "3", "p-values"),
    "ci": ("ci", "", "{level}% confidence intervals"),
}
_EXPONENTIATED = "Exponentiated coefficients, apart from cutpoints, variances and lnsigma"
_STARS = {"*": 0.05, "**": 0.01, "***": 0.001}
_CRITERIA = {
    "r2": ("r2", "R-sq", "3"),
    "pr2": ("r2_p", "pseudo R-sq", "3"),
    "aic": ("aic", "AIC", "1"),
    "bic": ("bic", "BIC", "1"),
}
_HIDING = {"nobaselevels": ["base"], "noomitted": ["omitted", "empty"], "noconstant": ["_cons"]}


def esttab(state: State, statement: Statement) -> None:
    parts = read_parts(statement.rest, "esttab", _ESTTAB)
    options = parts.options
    names, file = parts.body.partition(r"(?<!\S)using\b")
    words = names.words() or Span.of(" ".join(listed_names(state)) or ".").words()
    chosen = named_estimates(state, words)
    if not chosen:
        raise statement.word.error("No estimates are stored.")

    number = _format(options.get("b"), "a3")
    layout = _layout(options, number)
    notes = [_EXPONENTIATED] if layout.eform else []
    below = _one(options, (*_BELOW, "not")) or "t"
    if below != "not":
        key, usual, words_for = _BELOW[below]
        own = options.get(below)
        layout.below = [(key, _format(own, usual) if usual or (own and own.argument) else number)]
        is_square = "brackets" in options or below == "ci"
        if not options.keys() & {"noparentheses", "plain"}:
            layout.brackets = "[]" if is_square else "()"
        place = {"[]": "in brackets", "()": "in parentheses", "": "follow the estimates"}
        notes.append(
            f"{words_for.format(level=f'{100 * layout.level:.10g}')} {place[layout.brackets]}"
        )
    levels = _one(options, ("star", "starlevels", "nostar"))
    if levels != "nostar" and (levels or "plain" not in options):
        layout.stars = _star_levels(options[levels].argument) if levels else _STARS
        notes.append(_star_legend(layout.stars))
    layout.wide = "wide" in options
    layout.unstack = "unstack" in options
    layout.memory = state.memory if "label" in options else None
    layout.hidden = frozenset(x for name in _HIDING if name in options for x in _HIDING[name])
    if relabel := _one(options, ("coeflabels", "varlabels")):
        layout.labels = dict(_pairs(options[relabel].argument))
    layout.statistics = _statistics(options)

    notes = [] if options.keys() & {"nonotes", "plain"} else notes
    for name in ("note", "addnotes"):
        notes += _phrases(options[name].argument) if name in options else []
    notes += cautions(chosen)
    title = " ".join(_phrases(options["title"].argument)) if "title" in options else ""
    numbers = [] if "nonumbers" in options else [f"({k})" for k in range(1, len(chosen) + 1)]
    headers = [each for each in (numbers, _model_titles(state, chosen, options)) if each]
    _deliver(state, options, file, title, _grid(headers, chosen, layout), notes)


def estimates_table(state: State, rest: Span) -> None:
    parts = read_parts(rest, "estimates table", _TABLE)
    options = parts.options
    chosen = named_estimates(state, parts.body.words() or [Span.of(".")])
    if not chosen:
        raise rest.error("No estimates are stored.")
    number = _format(options.get("b"), "%10.0g")
    layout = _layout(options, number)
    shown = [name for name in ("se", "t", "p") if name in options]
    usual = {"se": options["b"].argument.text if "b" in options else "", "t": "2", "p": "4"}
    layout.below = [(_BELOW[x][0], _format(options[x], usual[x] or "%10.0g")) for x in shown]
    notes = [f"Legend: {'/'.join(['b', *shown])}"] if shown else []
    notes += [_EXPONENTIATED] if layout.eform else []
    if star := options.get("star"):
        limits = star.argument.numbers() if star.argument else list(_STARS.values())
        layout.stars = {"*" * k: x for k, x in enumerate(sorted(limits, reverse=True), 1)}
        notes.append(_star_legend(layout.stars))
    layout.hidden = frozenset(["base"])
    layout.memory = state.memory if "varlabel" in options else None
    if listed := options.get("stats"):
        show = _format(options.get("stfmt"), "%10.0g")
        layout.statistics = [(x, x, _whole_or(x, show)) for x in strings(listed.argument)]
    title = " ".join(_phrases(options["title"].argument)) if "title" in options else ""
    grid = _grid([["active" if name == "." else name for name in chosen]], chosen, layout)
    state.set_r({})
    state.show(written_table("text", title, grid, [*notes, *cautions(chosen)], plain=False))


def _layout(options: CommandOptions, number: Formatter) -> Layout:
    keep, drop, order = (
        options[name].argument.words() if name in options else []
        for name in ("keep", "drop", "order")
    )
    eform = "eform" in options
    return Layout(number, eform=eform, level=confidence(options), keep=keep, drop=drop, order=order)


def _one(options: CommandOptions, names: tuple[str, ...]) -> str | None:
    given = [name for name in options if name in names]
    if len(given) > 1:
        raise options[given[1]].place.error(f"{given[0]} and {given[1]} cannot be combined.")
    return given[0] if given else None


def _format(option: Option | None, usual: str) -> Formatter:
    return read_format(option.argument if option and option.argument else Span.of(usual))


def _whole_or(name: str, show: Formatter) -> Formatter:
    return _format(None, "0") if name == "N" else show


def _phrases(span: Span) -> list[str]:
    return strings(span) if span.text.startswith('"') else [span.text]


def _pairs(span: Span) -> list[tuple[str, str]]:
    items = strings(span)
    if len(items) % 2 or "," in span.masked:
        raise span.error("Expected pairs, and no suboptions.")
    return list(zip(items[::2], items[1::2], strict=True))


def _star_levels(span: Span) -> Mapping[str, float]:
    return {mark: Span.of(limit).number() for mark, limit in _pairs(span)} or _STARS


def _star_legend(stars: Mapping[str, float]) -> str:
    return ", ".join(f"{mark} p<{limit:g}" for mark, limit in stars.items())


def _statistics(options: CommandOptions) -> list[tuple[str, str, Formatter]]:
    """The rows under the estimates. As in esttab, stats() takes the place of the others."""
    if listed := options.get("stats"):
        names, more = listed.argument.partition(",")
        own = read_options(more, "Fmt() Labels()", "stats() that is offered here")
        keys = strings(names)
        given = strings(own["labels"].argument) if "labels" in own else []
        return _formatted(keys, [*given, *keys[len(given) :]], own.get("fmt"))
    size = "Observations" if "label" in options else "N"
    sizes = [] if "noobs" in options else _formatted(["N"], [size], None)
    rows = []
    for name, (key, title, usual) in _CRITERIA.items():
        if name in options:
            rows.append((key, title, _format(options[name], usual)))
    if listed := options.get("scalars"):
        items = [item.partition(" ") for item in strings(listed.argument)]
        titles = [title or key for key, _, title in items]
        rows += _formatted([key for key, _, _ in items], titles, options.get("sfmt"))
    return rows + sizes if "obslast" in options else sizes + rows


def _formatted(
    keys: list[str], titles: list[str], formats: Option | None
) -> list[tuple[str, str, Formatter]]:
    """The last format serves for the rest."""
    shows = [read_format(x) for x in (formats.argument if formats else Span.of("a3")).words()]
    pairs = enumerate(zip(keys, titles, strict=False))
    return [(key, title, shows[min(k, len(shows) - 1)]) for k, (key, title) in pairs]


def _model_titles(
    state: State, chosen: Mapping[str, Estimates], options: CommandOptions
) -> list[str]:
    choice = _one(options, ("mtitles", "nomtitles", "depvars"))
    if choice == "nomtitles":
        return []
    if choice == "mtitles":
        given = strings(options["mtitles"].argument)
        return [*given, *list(chosen)[len(given) :]][: len(chosen)]
    outcomes = (str(e_values(x).get("depvar", name)).split()[0] for name, x in chosen.items())
    labels = state.memory.variable_labels if "label" in options else {}
    return [labels.get(name, name) for name in outcomes]


def _grid(headers: list[list[str]], chosen: Mapping[str, Estimates], layout: Layout) -> Grid:
    equations = [column_equations(each, layout) for each in chosen.values()]
    counts = list(map(len, equations))
    padded = [spread(each, counts, layout) for each in headers or [[""] * len(chosen)]]
    rows = table_rows(list(chosen.values()), layout)
    if layout.unstack:
        names = [name for own in equations for name in own]
        rows[:0] = [Row("", spread(names, [1] * len(names), layout)), Row(kind="rule")]
    *above, titles = padded
    return Grid("", tuple((x, 1) for x in titles), tuple(rows), above[0] if above else ())


def _deliver(
    state: State,
    options: CommandOptions,
    file: Span | None,
    title: str,
    grid: Grid,
    notes: list[str],
) -> None:
    """Show the table, or write it to the file."""
    kind = "booktabs" if "booktabs" in options else _one(options, _KINDS)
    mode = _one(options, ("replace", "append"))
    state.set_r({})
    if file is None:
        state.show(written_table(kind or "text", title, grid, notes, "plain" in options))
        return
    suffix = {"booktabs": ".tex", "fixed": ".txt", None: ".txt"}.get(kind, f".{kind}")
    path = state.output_path(file, mode is not None, suffix)
    kind = kind or SUFFIXES.get(path.suffix.lower(), "text")
    text = written_table(kind, title, grid, notes, "plain" in options)
    with replacing(path) as draft:
        whole = text + "\n"
        if mode == "append" and path.exists():
            try:
                whole = appended(path.read_text(encoding="utf-8"), whole, kind)
            except UnicodeDecodeError:
                raise DataError(
                    f"{file.unquoted()} is not UTF-8, so it cannot be added to."
                ) from None
        draft.write_text(whole, encoding="utf-8")
    state.show(text, f"(output written to {file.unquoted()})")
