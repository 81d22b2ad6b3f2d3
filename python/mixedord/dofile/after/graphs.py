"""marginsplot, and graph export."""

from dataclasses import replace
from typing import Any

from mixedord.dofile.after.margins import LAST_MARGINS
from mixedord.dofile.after.posted import NamedMargins
from mixedord.dofile.after.syntax import confidence, options_only, read_parts, strings
from mixedord.dofile.state import SkippedError, StataError, State, Statement
from mixedord.errors import suggestion
from mixedord.rendering.drawing import REFERENCE, import_plotting, literal
from mixedord.stata_syntax.options import Option, keyword
from mixedord.stata_syntax.spans import PARENTHESES
from mixedord.storage.atomic import replacing

GRAPH = "the graph"  # what is unknown after another graph command was skipped

# A name matters only to graph commands that are not run here.
_OPTIONS = """Xdimension() BYdimension() Level(real) TItle() XTItle() YTItle() YLIne(numlist)
    XLIne(numlist) YLABel(numlist) LEGend() name()"""
_FORMATS = ("png", "pdf", "svg", "eps", "ps", "tif", "jpg")
_MOST_PIXELS = 16_000  # on a side


def marginsplot(state: State, statement: Statement) -> None:
    options = options_only(statement.rest, "marginsplot", _OPTIONS)
    state.require_known("r()")
    margins = state.r.get(LAST_MARGINS)
    if margins is None:
        raise StataError("marginsplot must directly follow margins, contrast or pwcompare.", 301)
    if "level" in options:
        margins = replace(margins, _results=replace(margins._results, level=confidence(options)))
    x, facet = (_dimension(options.get(name), margins) for name in ("xdimension", "bydimension"))
    axes = margins.plot(x, facet=facet)
    figure = axes.figure
    # The figure stays in the results, and a loop must not fill pyplot's list of open ones.
    import_plotting("matplotlib.pyplot").close(figure)
    if title := options.get("title"):
        figure.suptitle(_text(title))
    if legend := options.get("legend"):
        keyword(legend.argument, "off", "a suboption of legend() that is offered here")
        for each in filter(None, [*figure.legends, *(x.get_legend() for x in figure.axes)]):
            each.remove()
    for panel in figure.axes:
        if ticks := options.get("ylabel"):
            panel.set_yticks(ticks.value, [f"{value:g}" for value in ticks.value])
        if "xtitle" in options and panel.get_xlabel():
            panel.set_xlabel(_text(options["xtitle"]))
        if "ytitle" in options and panel.get_ylabel():
            panel.set_ylabel(_text(options["ytitle"]))
        for name, draw in (("yline", panel.axhline), ("xline", panel.axvline)):
            for value in options[name].value if name in options else ():
                draw(value, **REFERENCE)
    for name, shared, relabel in (
        ("xtitle", figure.get_supxlabel(), figure.supxlabel),
        ("ytitle", figure.get_supylabel(), figure.supylabel),
    ):
        if name in options and shared:
            relabel(_text(options[name]))
    state.unknown.pop(GRAPH, None)
    state.show(axes, "(a figure, which graph export writes to a file)")


def _dimension(option: Option | None, margins: NamedMargins) -> str | None:
    if option is None:
        return None
    word = option.argument
    word = word[3:-1] if word.matches(f"at{PARENTHESES}") else word
    name = {"_predict": "outcome", "_outcome": "outcome", "_deriv": "term"}.get(
        word.text, word.text
    )
    known = [key.name for key in margins._keys if key.null_count() < len(key)]
    if name not in known:
        raise word.error(
            f"{word.text!r} is not a dimension of the margins. {suggestion(name, known)}"
        )
    return name


def _text(option: Option) -> str:
    text, more = option.argument.partition(",")
    if more is not None:
        raise more.error(f"The suboptions of {option.name}() are not offered.")
    return "\n".join(map(literal, strings(text) if text.text.startswith('"') else [text.text]))


def graph(state: State, statement: Statement) -> None:
    word, rest = statement.rest.head()
    if word.text != "export":
        raise SkippedError("Of the graph commands, only marginsplot and graph export are run here.")
    parts = read_parts(rest, "graph export", "replace as() WIDth(integer) HEIght(integer)")
    options = parts.options
    state.require_known(GRAPH)
    drawn = (x for x in reversed(state.results) if type(x).__module__.startswith("matplotlib"))
    axes: Any = next(drawn, None)
    if axes is None:
        raise StataError("There is no graph to export. Draw one with marginsplot.", 601)
    file = state.output_path(parts.body, "replace" in options)
    kind = options["as"].value if "as" in options else file.suffix[1:].lower()
    if kind not in _FORMATS:
        raise parts.body.error(f"{kind!r} is not a format that is offered: {', '.join(_FORMATS)}.")
    figure = axes.figure
    inches = dict(zip(("width", "height"), figure.get_size_inches(), strict=True))
    dots = [options[side].value / inches[side] for side in inches if side in options]
    if len(dots) > 1 or any(not 10 <= x <= _MOST_PIXELS / max(inches.values()) for x in dots):
        raise statement.word.error(
            f"Give width() or height(), and not both, from about 100 to {_MOST_PIXELS:,} pixels."
        )
    with replacing(file) as draft:
        figure.savefig(draft, format=kind, dpi=dots[0] if dots else 150)
    state.say(f"file {parts.body.unquoted()} saved")


def graph_leaves(statement: Statement) -> list[str]:
    keeps = statement.rest.head()[0].text in ("export", "save", "set")
    return [] if keeps else ["r()", GRAPH]
