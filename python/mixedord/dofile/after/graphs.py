"""marginsplot, and graph export."""

from dataclasses import replace
from typing import Any

from mixedord.dofile.after.graph_looks import LOOKS, NOT_OFFERED, Looks
from mixedord.dofile.after.margins import LAST_MARGINS
from mixedord.dofile.after.posted import NamedMargins
from mixedord.dofile.after.syntax import confidence, read_parts
from mixedord.dofile.state import OptionsSkippedError, SkippedError, StataError, State, Statement
from mixedord.errors import suggestion
from mixedord.rendering.drawing import import_plotting
from mixedord.stata_syntax.options import CommandOptions, Option
from mixedord.stata_syntax.spans import PARENTHESES
from mixedord.storage.atomic import replacing

GRAPH = "the graph"  # what is unknown after another graph command was skipped

# A name matters only to graph commands that are not run here.
_OPTIONS = "Xdimension() PLOTdimension() BYdimension() Level(real) name()"
_FORMATS = ("png", "pdf", "svg", "eps", "ps", "tif", "jpg")
_MOST_PIXELS = 16_000  # on a side


def marginsplot(state: State, statement: Statement) -> None:
    spellings = f"{_OPTIONS} {LOOKS} {NOT_OFFERED}"
    parts = read_parts(statement.rest, "marginsplot", spellings, "xline yline")
    if parts.body:
        raise parts.body.error("Only options are offered with marginsplot, after a comma.")
    options = parts.options
    margins = _last_margins(state)
    if "level" in options:
        margins = replace(margins, _results=replace(margins._results, level=confidence(options)))
    x, facet = _axis_and_panels(options, margins)
    axes = margins.plot(x, facet=facet)
    # The figure stays in the results, and a loop must not fill pyplot's list of open ones.
    import_plotting("matplotlib.pyplot").close(axes.figure)
    left_out = Looks(axes).apply([*options.values(), *parts.repeated])
    state.unknown.pop(GRAPH, None)
    state.show(axes, "(a figure, which graph export writes to a file)")
    if left_out:
        raise OptionsSkippedError(left_out)


def _last_margins(state: State) -> NamedMargins:
    """Those of the command before, or else those that were posted."""
    state.require_known("r()")
    margins = state.r.get(LAST_MARGINS, state.last and state.last.result)
    if not isinstance(margins, NamedMargins):
        raise StataError("marginsplot must directly follow margins, contrast or pwcompare.", 301)
    return margins


def _axis_and_panels(
    options: CommandOptions, margins: NamedMargins
) -> tuple[str | None, str | bool | None]:
    x, series, facet = (
        _dimension(options.get(f"{name}dimension"), margins) for name in ("x", "plot", "by")
    )
    if series is None:
        return x, facet
    # Whatever is neither on the axis nor in the panels makes the series.
    term, _, outcome, *settings = margins._keys
    varying = (key.name for key in (*settings, term, outcome) if key.n_unique() > 1)
    return x or next(
        (name for name in varying if name not in (series, facet)), None
    ), facet or False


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
