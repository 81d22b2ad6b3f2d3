"""margins, contrast and pwcompare."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from mixedord.dofile.after.at import AtReader, Point, covariate_name
from mixedord.dofile.after.cells import Cells
from mixedord.dofile.after.names import written
from mixedord.dofile.after.operators import MarginTerm, Operator, read_operator, read_terms
from mixedord.dofile.after.posted import NamedMargins, fit_of, matrices, post
from mixedord.dofile.after.rows import margin_rows
from mixedord.dofile.after.statistics import (
    Prediction,
    outcome_position,
    prediction_options,
    read_prediction,
)
from mixedord.dofile.after.syntax import EXPONENTIATE, Parts, confidence, exponentiates, read_parts
from mixedord.dofile.state import State, Statement
from mixedord.errors import FormulaError, ModelError
from mixedord.families import family_of
from mixedord.formula.linear import loose, parse_linear
from mixedord.postestimation.margins.covariates import Covariate, covariates
from mixedord.postestimation.margins.rows import RowSource
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.options import CommandOptions, keyword, read_options
from mixedord.stata_syntax.spans import Span
from mixedord.stata_syntax.varlists import read_varlist

LAST_MARGINS = "_margins"  # in r(), for marginsplot

_SLOPES = ("dydx", "eyex", "dyex", "eydx")
# The table always has the names, the tests and the intervals, and has no legend or blank lines.
_ALWAYS = "EFFects CIeffects PVeffects COEFLegend NOATLegend vsquish"
_SHOWN = f"Level(real) post MCOMPare() cformat() {_ALWAYS}"
_MARGINS = f"""{_SHOWN} PRedict() EXPression() dydx() eyex() dyex() eydx() at() ATMEANs
    ASBALanced over() SUBpop() vce() NOWEIGHTs NOEsample CONTRast()? PWCOMPare()?"""
_COMPARISONS = f"{_SHOWN} {EXPONENTIATE} EQuation() ASBALanced ASOBServed"


def margins(state: State, statement: Statement) -> None:
    parts = read_parts(statement.rest, "margins", _MARGINS, "at predict", selects_rows=True)
    options = parts.options
    results = replace(fit_of(state.require_fit())._results, level=confidence(options))
    known = covariates(results.design)
    data = state.dataset()
    terms = read_terms(parts.body, data) or [MarginTerm({})]
    if any(term.slope for term in terms):
        raise parts.body.error("The terms of margins are of factors. For a slope, use dydx().")
    source = margin_rows(state, parts)

    settings = _predictions(state, parts) | {"balanced": "asbalanced" in options}
    if over := options.get("over"):
        names = (atom.name for term in read_varlist(over.argument, data) for atom in term)
        settings["over"] = list(dict.fromkeys(names))
    if vce := options.get("vce"):
        settings["vce"] = keyword(vce.argument, "DELTA UNCONDitional", "a kind of vce()")
        if settings["vce"] == "unconditional" and source.training is None:
            raise vce.place.error(
                "vce(unconditional) is offered for the whole estimation sample, with its rows, "
                "order and values as fitted. For a part of it, use over()."
            )
    points, settings["atmeans"] = _points(parts, AtReader(known, data, source, over is not None))
    slopes, unwanted = _slopes(options, known, data)
    cells = Cells(results, source, terms, points, settings | slopes)
    cells.drop_effects(unwanted)
    cells.label_groups(state.memory.labels)
    result = _compared(cells, terms, parts)
    _show(state, result, "margins", options)


def _predictions(state: State, parts: Parts) -> dict[str, Any]:
    """The keywords for the predict() options, which may differ only in their outcomes."""
    last = state.require_fit()
    given = [option for option in parts.repeated if option.name == "predict"]
    if expression := parts.options.get("expression"):
        if given:
            raise given[0].place.error("predict() and expression() cannot be combined.")
        return _expression(state, expression.argument)
    asked = [_prediction(state, option.argument) for option in given] or [_prediction(state, None)]
    first = asked[0]
    if any(other._replace(outcome=first.outcome) != first for other in asked):
        raise given[1].place.error("These differ in more than the outcome. Run margins for each.")
    settings: dict[str, Any] = {"statistic": first.statistic, "effects": first.effects}
    if first.bounds:
        settings["bounds"] = first.bounds
    fit = fit_of(last)
    rule = family_of(fit._results.design).statistics.get(first.statistic)
    if given and (first.outcome is not None or (rule and rule.each_outcome)):
        # In Stata, a predict() with no outcome() is of the first.
        settings["outcome"] = [fit.outcomes[other.outcome or 0] for other in asked]
    if len(set(settings.get("outcome", [None]))) < len(asked):
        raise given[-1].place.error("This prediction is asked for twice.")
    return settings


def _prediction(state: State, span: Span | None) -> Prediction:
    last = state.require_fit()
    spellings = prediction_options(last).replace(" NOOFFset", "")
    owner = f"predict() after {last.command.name} that is offered here"
    return read_prediction(state, read_options(span, spellings, owner), for_margins=True)


def _expression(state: State, span: Span) -> dict[str, Any]:
    """A linear function of an ordered outcome's probabilities is the mean of some scores."""
    fit = fit_of(state.require_fit())
    names = [f"outcome{k}" for k in range(len(fit.outcomes))]
    refusal = span.error(
        "expression() is offered for a linear function of an ordered outcome's probabilities, as "
        "in expression(predict(outcome(1)) + predict(outcome(2)))."
    )
    pieces = []
    effects = set()
    rest = span
    while (start := rest.text.find("predict(")) >= 0:
        inside = rest[start + len("predict") :]
        end = _closing(inside.text)
        asked = _prediction(state, inside[1:end])
        if asked.statistic != "pr" or not names:
            raise refusal
        effects.add(asked.effects)
        pieces += [rest.text[:start], names[asked.outcome or 0]]
        rest = inside[end + 1 :]
    if len(effects) != 1 or "mean" not in family_of(fit._results.design).statistics:
        raise refusal
    try:
        weights, constant = parse_linear(" ".join([*pieces, rest.text]), names)
    except FormulaError:
        raise refusal from None
    return {"statistic": "mean", "scores": (weights + constant).tolist(), "effects": effects.pop()}


def _closing(text: str) -> int:
    """Where the parenthesis that opens a text is closed."""
    depths = accumulate((letter == "(") - (letter == ")") for letter in text)
    return next((place for place, depth in enumerate(depths) if depth == 0), len(text))


def _points(parts: Parts, reader: AtReader) -> tuple[list[Point], bool]:
    atmeans = "atmeans" in parts.options
    given = [option for option in parts.repeated if option.name == "at"]
    read = [reader.points(option.argument, atmeans) for option in given] or [([{}], atmeans)]
    if len({at_means for _, at_means in read}) > 1:
        raise given[-1].place.error(
            "(mean) _all is offered in every at() of a command, or in none."
        )
    return [point for points, _ in read for point in points], read[0][1]


def _slopes(
    options: CommandOptions, known: Mapping[str, Covariate], data: Dataset
) -> tuple[dict[str, Any], set[str]]:
    """The keywords for dydx() or an elasticity, and the levels that a name such as 2.a omits."""
    given = [option for name, option in options.items() if name in _SLOPES]
    if not given:
        return {}, set()
    if len(given) > 1:
        raise given[1].place.error(f"{given[0].name}() and {given[1].name}() cannot be combined.")
    (option,) = given
    settings: dict[str, Any] = {} if option.name == "dydx" else {"elasticity": option.name}
    if option.argument.text in ("*", "_all"):
        return settings | {"dydx": "*"}, set()
    wanted: dict[str, set[object]] = {}
    for term in read_varlist(option.argument, data):
        if len(term) > 1:
            raise option.argument.error(f"{option.name}() takes variables, and no interactions.")
        name = covariate_name(term[0], known)
        factor = known[name].factor
        wanted.setdefault(name, set()).update(term[0].only or (factor.levels if factor else ()))
    unwanted = {
        written(((loose(name), code),))
        for name, codes in wanted.items()
        if (factor := known[name].factor)
        for code in factor.levels
        if code not in codes
    }
    for name, codes in wanted.items():
        factor = known[name].factor
        if factor and not codes & {code for code, _ in known[name].changes()[1]}:
            raise option.argument.error(f"This names no level of {name} other than its base.")
    return settings | {"dydx": list(wanted)}, unwanted


def _compared(cells: Cells, terms: list[MarginTerm], parts: Parts) -> NamedMargins:
    options = parts.options
    adjust = _adjustment(options)
    has_operators = any(any(term.factors.values()) or term.within for term in terms)
    if pairs := options.get("pwcompare"):
        if has_operators or "contrast" in options:
            raise pairs.place.error("pwcompare cannot be combined with contrasts.")
        read_options(pairs.argument, _ALWAYS, "pwcompare() that is offered here")
        return cells.pairwise(adjust)
    if not (has_operators or "contrast" in options):
        if adjust:
            raise options["mcompare"].place.error("mcompare() needs contrasts or pwcompare.")
        return cells.plain()
    own: CommandOptions = {}
    if option := options.get("contrast"):
        spellings = f"{_ALWAYS} NOWALD ATContrast() OVERContrast()"
        own = read_options(option.argument, spellings, "contrast() that is offered here")
    shared: dict[str, Operator] = {}
    for name, dimensions in (("atcontrast", ["_at"]), ("overcontrast", cells.over or [""])):
        if name in own:
            operator = read_operator(own[name].argument.partition(r"\.")[0])
            shared |= dict.fromkeys(dimensions, operator)
    result = cells.contrasted([_operators(term, parts) | shared for term in terms], adjust)
    return replace(result, _tests=()) if "nowald" in own else result


def _operators(term: MarginTerm, parts: Parts) -> dict[str, Operator]:
    """A factor with no operator is set against its base level."""
    return {name: x or Operator("r", parts.body) for name, x in term.factors.items()}


def _adjustment(options: CommandOptions) -> str | None:
    if "mcompare" not in options:
        return None
    methods = "NOADJust BONferroni SIDak SCHeffe"
    method = keyword(options["mcompare"].argument, methods, "an adjustment that is offered here")
    return None if method == "noadjust" else method


def contrast(state: State, statement: Statement) -> None:
    parts = read_parts(statement.rest, "contrast", f"{_COMPARISONS} NOWALD")
    cells, terms = _linear_cells(state, statement, parts)
    result = cells.contrasted([_operators(x, parts) for x in terms], _adjustment(parts.options))
    result = replace(result, _tests=()) if "nowald" in parts.options else result
    _show(state, result, "contrast", parts.options)


def pwcompare(state: State, statement: Statement) -> None:
    parts = read_parts(statement.rest, "pwcompare", _COMPARISONS)
    cells, terms = _linear_cells(state, statement, parts)
    if any(any(term.factors.values()) or term.within for term in terms):
        raise parts.body.error("pwcompare takes no contrast operators.")
    _show(state, cells.pairwise(_adjustment(parts.options)), "pwcompare", parts.options)


def _linear_cells(
    state: State, statement: Statement, parts: Parts
) -> tuple[Cells, list[MarginTerm]]:
    """Of the linear prediction, with other factors balanced and continuous variables at zero."""
    last = state.require_fit()
    if last.command.name == "gologit2":
        raise ModelError(
            f"{statement.word.text} is not offered after gologit2. Use test or lincom."
        )
    results = replace(fit_of(last)._results, level=confidence(parts.options))
    terms = read_terms(parts.body, state.dataset())
    if len({term.slope for term in terms}) != 1:
        raise statement.word.error(
            "Name a factor. All terms must have the same c. variable, or none."
        )
    balanced = "asobserved" not in parts.options
    if not balanced and "asbalanced" in parts.options:
        raise statement.word.error("asbalanced and asobserved cannot be combined.")
    settings: dict[str, Any] = {"statistic": "xb", "balanced": balanced, "dydx": terms[0].slope}
    outcome = results.design.outcome
    equation = parts.options.get("equation")
    if outcome.base is not None:
        position = (
            outcome_position(equation.argument, outcome) if equation else int(not outcome.base)
        )
        settings["outcome"] = [outcome.levels[position]]
    elif equation:
        raise equation.place.error("equation() is offered after mlogit and mprobit.")
    zeros: Point = {x.name: 0 for x in covariates(results.design).values() if not x.discrete}
    source = RowSource(None) if balanced else margin_rows(state, parts)
    cells = Cells(results, source, terms, [zeros], settings)
    cells.margins = replace(cells.margins, nobs=results.nobs)
    return cells, terms


def _show(state: State, result: NamedMargins, command: str, options: CommandOptions) -> None:
    cformat = options["cformat"].value if "cformat" in options else None
    result = replace(result, _exponentiate=exponentiates(options), _cformat=cformat)
    values = matrices(result)
    if tests := result._tests:
        name = "F" if tests[0].kind == "F" else "chi2"
        columns = np.array([(x.statistic, x.df, x.p_value) for x in tests]).T
        values |= {key: row[None] for key, row in zip((name, "df", "p"), columns, strict=True)}
    state.set_r(values | {LAST_MARGINS: result})
    state.show(result)
    if "post" in options:
        post(state, result, command)
