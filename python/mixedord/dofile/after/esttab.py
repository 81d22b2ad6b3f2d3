"""esttab's options, as the layout of a table and the file that it goes to."""

from collections.abc import Mapping

from mixedord.dofile.after.catalogue import LIST, listed_names, named_estimates
from mixedord.dofile.after.layout import Layout, cautions, read_format
from mixedord.dofile.after.stored import e_values
from mixedord.dofile.after.syntax import one_of, phrases, read_parts, strings
from mixedord.dofile.after.table_files import SUFFIXES, appended, latex_rows, written_table
from mixedord.dofile.after.tables import (
    BELOW,
    EXPONENTIATED,
    ROWS,
    STARS,
    basic_layout,
    format_of,
    star_legend,
    table_grid,
)
from mixedord.dofile.clauses import span_of
from mixedord.dofile.skipping import ADDED_RESULTS
from mixedord.dofile.state import Estimates, OptionsSkippedError, SkippedError, State, Statement
from mixedord.errors import DataError
from mixedord.rendering.numbers import Formatter
from mixedord.rendering.render import Grid
from mixedord.stata_syntax.options import (
    CommandOptions,
    Option,
    by_full_name,
    keyword,
    read_options,
    scan_options,
)
from mixedord.stata_syntax.spans import Span
from mixedord.storage.atomic import replacing

_KINDS = ("csv", "scsv", "tab", "tex", "booktabs", "rtf", "html", "md", "fixed")
_LIKE: dict[str | None, str] = {"booktabs": "tex", "scsv": "csv"}  # in their files' suffixes
# What these ask for always holds. No text is ever cut short, so no column needs a width.
_ALWAYS = """NOGAPs COMPress CONStant NUMbers obs PARentheses LInes BASElevels OMITted
    VARWidth(integer) MODELWidth(numlist)"""
_OFFERED = f"""{ROWS} {_ALWAYS} Order() b() se()? t()? z()? p()? ci()? not Cells() STAR()?
    STARLevels() NOSTAR Wide UNStack OBSLast r2()? Label TItle() MTItles()? MLabels() NOMTItles
    DEPvars NODEPvars NONUMbers Stats() SCAlars() sfmt() aic()? bic()? pr2()? NOOBS NONOTEs note()
    ADDNotes() COEFlabels() VARLabels() EQLabels() COLLabels() INTERACTion() INDICate()
    NOBASElevels NOOMITted NOCONStant BRackets NOPArentheses Level(real) plain Fragment Replace
    Append {" ".join(_KINDS)}"""
# Options that are not offered. With skip=True the table is made without those of its look.
_OF_LOOK = """gaps NOLInes ALIGNment() width() MGRoups() REFcat() SUBstitute() PREHead() POSTHead()
    PREFoot() POSTFoot() LONGtable page()? ONEcell wrap"""
_OF_NUMBERS = "TRansform() REName() Margin beta()? main() aux() abs EQuations()"
_CRITERIA = {
    "r2": ("r2", "R-sq", "3"),
    "pr2": ("r2_p", "pseudo R-sq", "3"),
    "aic": ("aic", "AIC", "1"),
    "bic": ("bic", "BIC", "1"),
}
_HIDING = {"nobaselevels": ["base"], "noomitted": ["omitted", "empty"], "noconstant": ["_cons"]}
_PLACES = {"[]": "in brackets", "()": "in parentheses", "": "follow the estimates"}


def esttab(state: State, statement: Statement) -> None:
    known = f"{_OFFERED} {_OF_LOOK} {_OF_NUMBERS}"
    parts = read_parts(statement.rest, "esttab", known, " ".join([*BELOW, "star"]))
    options = parts.options
    for option in parts.repeated:  # `se se(3)` asks for one thing
        if option.argument or option.name not in options:
            options[option.name] = option
    if lacking := [name for name in options if name in by_full_name(_OF_NUMBERS)]:
        raise SkippedError(f"The option {lacking[0]} of esttab is not offered.")
    left_out = [name for name in options if name in by_full_name(_OF_LOOK)]
    if left_out and not state.skip:  # before any file is written
        raise OptionsSkippedError(left_out)
    names, file = parts.body.partition(r"(?<!\S)using\b")
    if not names:
        state.require_known(f"global {LIST}")
    words = names.words() or Span.of(" ".join(listed_names(state)) or ".").words()
    chosen = named_estimates(state, words)
    if not chosen:
        raise statement.word.error("No estimates are stored.")

    layout = basic_layout(options, format_of(options.get("b"), "a3"))
    notes = [EXPONENTIATED] if layout.eform else []
    notes += _take_cells(layout, options) if "cells" in options else _take_below(layout, options)
    notes += [star_legend(layout.stars)] if layout.stars else []
    _take_rows(layout, options, state)
    for name, _, _ in layout.statistics:
        if name not in ("aic", "bic") and all(name not in e_values(x) for x in chosen.values()):
            state.require_known(ADDED_RESULTS)

    notes = [] if options.keys() & {"nonotes", "plain", "fragment"} else notes
    for name in ("note", "addnotes"):
        notes += phrases(options[name].argument) if name in options else []
    notes += cautions(chosen)
    numbers = [] if "nonumbers" in options else [f"({k})" for k in range(1, len(chosen) + 1)]
    headers = [each for each in (numbers, _model_titles(state, chosen, options)) if each]
    _deliver(state, options, file, table_grid(headers, chosen, layout), notes)
    if left_out:
        raise OptionsSkippedError(left_out)


def _take_below(layout: Layout, options: CommandOptions) -> list[str]:
    """Set the stars and what stands below each estimate, and give the note on that."""
    if "plain" not in options or options.keys() & {"star", "starlevels"}:
        layout.stars = _star_levels(options)
    below = one_of(options, (*BELOW, "not")) or "t"
    if below == "not":
        return []
    key, usual, _ = BELOW[below]
    own = options.get(below)
    has_format = usual or (own and own.argument)
    layout.below = [(key, format_of(own, usual) if has_format else layout.number)]
    if not options.keys() & {"noparentheses", "plain"}:
        layout.brackets = "[]" if "brackets" in options or below == "ci" else "()"
    return [_note(below, layout)]


def _take_cells(layout: Layout, options: CommandOptions) -> list[str]:
    """The same from estout's form, cells(b(star fmt(3)) se(par fmt(2)))."""
    cells = options["cells"].argument
    if cells.matches('"[^"]*"'):  # side by side
        cells = cells[1:-1]
        layout.wide = True
    given = list(scan_options(cells, "b()? se()? t()? z()? p()? ci()?", "cells() that is offered"))
    if [option.name == "b" for option in given] not in ([True], [True, False]):
        raise cells.error("cells() is offered for b, and then one of se, t, z, p and ci.")
    estimate, *others = given
    own = read_options(estimate.argument, "Fmt() STAR", "b() that is offered in cells()")
    layout.number = format_of(own.get("fmt"), "%9.0g")
    layout.stars = _star_levels(options) if "star" in own else {}
    for option in others:
        owner = f"{option.name}() that is offered in cells()"
        own = read_options(option.argument, "Fmt() par", owner)
        show = format_of(own["fmt"], "") if "fmt" in own else layout.number
        layout.below = [(BELOW[option.name][0], show)]
        if "par" in own:
            layout.brackets = "[]" if option.name == "ci" else "()"
    return [_note(option.name, layout) for option in others]


def _note(below: str, layout: Layout) -> str:
    description = BELOW[below][2].format(level=f"{100 * layout.level:.10g}")
    return f"{description} {_PLACES[layout.brackets]}"


def _star_levels(options: CommandOptions) -> Mapping[str, float]:
    given = one_of(options, ("star", "starlevels", "nostar"))
    if given == "nostar":
        return {}
    pairs = _pairs(options[given].argument) if given else []
    return {mark: Span.of(limit).number() for mark, limit in pairs} or STARS


def _take_rows(layout: Layout, options: CommandOptions, state: State) -> None:
    """Set which rows there are, and their labels."""
    layout.wide |= "wide" in options
    layout.unstack = "unstack" in options
    layout.memory = state.memory if "label" in options else None
    layout.hidden = frozenset(x for name in _HIDING if name in options for x in _HIDING[name])
    if relabel := one_of(options, ("coeflabels", "varlabels")):
        layout.labels = dict(_pairs(options[relabel].argument))
    for name in options.keys() & {"eqlabels", "collabels"}:
        keyword(options[name].argument, "none", f"offered in {name}()")
    layout.has_headings = "eqlabels" not in options
    if sign := options.get("interaction"):
        layout.interaction = sign.argument.unquoted()
    if indicate := options.get("indicate"):
        groups, more = indicate.argument.partition(",")
        own = read_options(more, "Labels()", "indicate()")
        if "labels" in own:
            layout.indicators = _pairs(own["labels"].argument)[0]
        for group in groups.words() if groups.text.startswith('"') else [groups]:
            title, _, names = group.unquoted().rpartition("=")
            layout.indicated[(title or names).strip()] = span_of(names).words()
    layout.statistics = _statistics(options)


def _pairs(span: Span) -> list[tuple[str, str]]:
    items = strings(span)
    if len(items) % 2 or "," in span.masked:
        raise span.error("Expected pairs, and no suboptions.")
    return list(zip(items[::2], items[1::2], strict=True))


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
            rows.append((key, title, format_of(options[name], usual)))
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
    choice = one_of(options, ("mtitles", "mlabels", "nomtitles", "depvars"))
    own = [each.title or name for name, each in chosen.items()]
    if choice == "nomtitles" or (choice == "mlabels" and options[choice].argument.text == "none"):
        return []
    if choice in ("mtitles", "mlabels"):
        titles, more = options[choice].argument.partition(",")
        read_options(more, "", f"{choice}() that is offered here")
        given = strings(titles)
        return [*given, *own[len(given) :]][: len(chosen)]
    if "nodepvars" in options:
        return own
    outcomes = (str(e_values(x).get("depvar", name)).split()[0] for name, x in chosen.items())
    labels = state.memory.variable_labels if "label" in options else {}
    return [labels.get(name, name) for name in outcomes]


def _deliver(
    state: State, options: CommandOptions, file: Span | None, grid: Grid, notes: list[str]
) -> None:
    """Show the table, or write it to the file."""
    kind = "booktabs" if "booktabs" in options else one_of(options, _KINDS)
    mode = one_of(options, ("replace", "append"))
    path = None
    if file is not None:
        suffix = next((x for x in SUFFIXES if SUFFIXES[x] == _LIKE.get(kind, kind)), ".txt")
        path = state.output_path(file, mode is not None, suffix)
        kind = kind or SUFFIXES.get(path.suffix.lower())
    title = " ".join(phrases(options["title"].argument)) if "title" in options else ""
    if (fragment := options.get("fragment")) and kind not in ("tex", "booktabs"):
        raise fragment.place.error("fragment is offered for LaTeX.")
    text = written_table(kind or "text", title, grid, notes, "plain" in options)
    text = latex_rows(text, notes) if fragment else text
    state.set_r({})
    if file is None or path is None:
        state.show(text)
        return
    with replacing(path) as draft:
        whole = text + "\n"
        if mode == "append" and path.exists():
            try:
                whole = appended(path.read_text(encoding="utf-8"), whole, kind or "text")
            except UnicodeDecodeError:
                raise DataError(
                    f"{file.unquoted()} is not UTF-8, so it cannot be added to."
                ) from None
        draft.write_text(whole, encoding="utf-8")
    state.show(text, f"(output written to {file.unquoted()})")
