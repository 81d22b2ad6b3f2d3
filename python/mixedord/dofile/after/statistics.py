"""The statistics of predict and of the predict() of margins, with Stata's defaults."""

from typing import Any, NamedTuple

from mixedord.data.columns import label
from mixedord.design.info import Outcome
from mixedord.dofile.after.names import as_name, code_text
from mixedord.dofile.after.posted import fit_of
from mixedord.dofile.after.syntax import one_of
from mixedord.dofile.state import Estimates, State
from mixedord.errors import listing
from mixedord.formula.tokens import NUMBER
from mixedord.stata_syntax.options import CommandOptions, Option, keyword
from mixedord.stata_syntax.spans import Span

_LINEAR = "xb stdp NOOFFset"
_CATEGORIES = f"Pr Outcome() {_LINEAR}"
_BOUNDED = f"Pr() e() YStar() {_LINEAR}"
_EFFECTS = "CONDitional()? MARGinal FIXEDonly"
_MIXED = f"mu eta DENsity DISTribution {_EFFECTS}"
# For each command: its options, the default of predict and that of margins.
_OFFERED = {
    **dict.fromkeys(("ologit", "oprobit"), (_CATEGORIES, "pr", "pr")),
    **dict.fromkeys(("hetoprobit", "oglm"), (f"{_CATEGORIES} sigma", "pr", "pr")),
    **dict.fromkeys(("meologit", "meoprobit", "meglm"), (f"{_CATEGORIES} {_MIXED}", "pr", "pr")),
    **dict.fromkeys(("xtologit", "xtoprobit"), (f"{_CATEGORIES} pu0", "xb", "pr")),
    **dict.fromkeys(
        ("mlogit", "mprobit"), (f"{_CATEGORIES} EQuation() stddp {_EFFECTS}", "pr", "pr")
    ),
    **dict.fromkeys(("intreg", "tobit"), (_BOUNDED, "xb", "xb")),
    **dict.fromkeys(("xtintreg", "xttobit"), (f"{_BOUNDED} pr0() e0() ystar0()", "xb", "xb")),
    **dict.fromkeys(("meintreg", "metobit"), (f"{_BOUNDED} {_MIXED}", "eta", "eta")),
    "xtmlogit": (f"{_CATEGORIES} pu0 pcr", "pr", "pr"),
    "gologit2": ("Pr Outcome()", "pr", "pr"),
}
_STATISTICS = "pr pu0 pcr mu xb stdp eta sigma density distribution e ystar pr0 e0 ystar0 stddp"
# The statistics of the xt commands that take each panel's effect as zero.
_AT_ZERO = {"pu0": "pr", "pr0": "pr", "e0": "e", "ystar0": "ystar"}
_CONDITIONS = {"ebmeans": "conditional", "ebmodes": "modes", "fixedonly": "zero"}


class Prediction(NamedTuple):
    statistic: str
    effects: str
    outcome: int | None = None  # a position
    bounds: tuple[Any, Any] | None = None


def prediction_options(estimates: Estimates) -> str:
    return _OFFERED[estimates.command.name][0]


def read_prediction(state: State, options: CommandOptions, for_margins: bool) -> Prediction:
    last = state.require_fit()
    command = last.command.name
    design = fit_of(last)._results.design
    default = _OFFERED[command][2 if for_margins else 1]
    asked = _one(options, _STATISTICS)
    statistic = asked.name if asked else default
    if asked and statistic == "stddp":  # named here, so that it is not taken for a slip for stdp
        raise asked.place.error("stddp is not offered. Use lincom for the difference at one point.")
    place = _one(options, "outcome equation")
    if place and not asked:
        statistic = "pr"

    effects = "modes" if design.crossed else "conditional"
    if for_margins or command.startswith("xt"):
        effects = "marginal"
    effects = "zero" if statistic in _AT_ZERO else "conditional" if statistic == "pcr" else effects
    if how := _one(options, "conditional marginal fixedonly"):
        word = how.name
        if word == "conditional":
            choices = "EBMEANs EBMODEs FIXEDonly"
            word = keyword(how.argument, choices, "a condition") if how.argument else "ebmeans"
        effects = _CONDITIONS.get(word, word)
    if for_margins and effects in ("conditional", "modes"):
        cause = how or asked
        assert cause is not None
        raise cause.place.error("As in Stata, margins cannot use the groups' own effects.")

    return Prediction(
        {**_AT_ZERO, "pcr": "pr", "mu": default}.get(statistic, statistic),
        effects,
        outcome_position(place.argument, design.outcome) if place else None,
        _bounds(state, asked.argument) if asked and asked.argument else None,
    )


def _one(options: CommandOptions, names: str) -> Option | None:
    name = one_of(options, names.split())
    return options[name] if name else None


def outcome_position(span: Span, outcome: Outcome) -> int:
    """Of the outcome that has this value, label or #position."""
    codes = [code_text(level) for level in outcome.levels]
    text = label(span.number()) if span.matches(f"-?{NUMBER}") else span.unquoted()
    places = [f"#{k}" for k in range(1, len(codes) + 1)]
    for names in (codes, places, outcome.labels, list(map(as_name, outcome.labels))):
        if text in names:
            return names.index(text)
    raise span.error(f"{span.text} is not an outcome. Choose from: {listing(codes)}.")


def _bounds(state: State, span: Span) -> tuple[Any, Any]:
    ends: list[Any] = []
    for end in span.split(","):
        if end.text == ".":
            ends.append(None)
        elif end.matches(f"[-+]?{NUMBER}"):
            ends.append(end.number())
        else:
            ends.append(state.dataset().variable(end))
    if len(ends) != 2:
        raise span.error("Expected two limits, as in (0, .).")
    return ends[0], ends[1]
