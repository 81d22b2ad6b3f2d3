"""test, testparm, testnl, lincom and nlcom."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from mixedord.dofile.after.coefficients import Coefficients
from mixedord.dofile.after.names import Coefficient
from mixedord.dofile.after.posted import NamedMargins, delta_estimates, matrices, post
from mixedord.dofile.after.syntax import (
    EXPONENTIATE,
    confidence,
    exponentiates,
    groups,
    read_parts,
)
from mixedord.dofile.state import State, Statement
from mixedord.errors import ModelError
from mixedord.fit import Fit
from mixedord.formula.nonlinear import parse_expression
from mixedord.inference import Covariance
from mixedord.postestimation.intervals import exponentiated
from mixedord.postestimation.margins.estimates import DeltaEstimates, nonlinear
from mixedord.postestimation.margins.titles import MarginTitles
from mixedord.postestimation.names import HypothesisNames
from mixedord.rendering.estimates import NUMBERS
from mixedord.rendering.numbers import formatter
from mixedord.rendering.render import Grid, Prose, Row, render
from mixedord.results import Test
from mixedord.stata_syntax.options import CommandOptions
from mixedord.stata_syntax.spans import HIDDEN, Span

_EARLIER = "_hypotheses"  # in e(), so that they end with the fit


def test(state: State, statement: Statement) -> None:
    parts = read_parts(statement.rest, "test", "Accumulate NOTest CONStant")
    coefficients = Coefficients(state.require_fit())
    is_added = "accumulate" in parts.options or not parts.body
    typed, hypotheses = state.e.get(_EARLIER, ([], [])) if is_added else ([], [])
    if not (parts.body or typed):
        raise statement.word.error("test needs a hypothesis, as in test x1 = x2.")
    for group in groups(parts.body) if parts.body else ():
        typed = [*typed, group.text]
        hypotheses = hypotheses + _hypotheses(
            state, group, coefficients, "constant" in parts.options
        )
    state.e[_EARLIER] = (typed, hypotheses)
    if "notest" not in parts.options:
        _show_test(state, coefficients.source, hypotheses, ", ".join(typed))


def _hypotheses(state: State, span: Span, coefficients: Coefficients, constant: bool) -> list[str]:
    if whole := span.matches(rf"\[({HIDDEN}*)\]\s*(?::(.*))?"):
        words = span.group(whole, 2).words() if whole[2] else []
        equations = []
        for side in span.group(whole, 1).split("="):
            own = coefficients.within(coefficients.equation(side))
            chosen = [each for word in words for each in coefficients.listed(word, own)]
            if not words:
                chosen = [each for each in own if constant or each.name != "_cons"]
            equations.append({each.name: each for each in chosen})
        first, *others = equations
        if not others:
            return _zeros(list(first.values()))
        if any(other.keys() != first.keys() for other in others):
            raise span.error("These equations have different variables. List some after a colon.")
        return [x for other in others for name in first for x in _equal([first[name], other[name]])]
    if "=" in span.masked:
        return [coefficients.expression(span, state)]
    if re.search(r"[-+*^]|[\w)\]]/|/[\s\d]", span.masked):
        return [f"{coefficients.expression(span, state)} = 0"]
    return _zeros([x for word in span.words() for x in coefficients.listed(word, coefficients.all)])


def _zeros(chosen: list[Coefficient]) -> list[str]:
    return [f"({each.ours}) = 0" for each in chosen if not each.is_zero]


def _equal(chosen: list[Coefficient]) -> list[str]:
    first, *others = dict.fromkeys("0" if each.is_zero else each.ours for each in chosen)
    return [f"({other}) = ({first})" for other in others]


def testparm(state: State, statement: Statement) -> None:
    parts = read_parts(statement.rest, "testparm", "Equal EQuation()")
    if not parts.body:
        raise statement.word.error("testparm needs a list of variables, as in testparm i.a.")
    coefficients = Coefficients(state.require_fit())
    among = [each for each in coefficients.all if each.parts]
    if option := parts.options.get("equation"):
        among = coefficients.within(coefficients.equation(option.argument))
    words = parts.body.split(r"(?<![\s#-])\s+(?![\s#-])")
    chosen = [x for word in words for x in coefficients.listed(word, among) if not x.is_zero]
    hypotheses = _equal(chosen) if "equal" in parts.options and chosen else _zeros(chosen)
    typed = parts.body.text + (" all equal" if "equal" in parts.options else "")
    state.e[_EARLIER] = ([typed], hypotheses)
    _show_test(state, coefficients.source, hypotheses, typed)


def testnl(state: State, statement: Statement) -> None:
    parts = read_parts(statement.rest, "testnl", "")
    coefficients = Coefficients(state.require_fit())
    each = groups(parts.body)
    if not all("=" in group.masked for group in each):
        raise statement.word.error("testnl needs equalities, as in testnl _b[x] / _b[z] = 1.")
    source = coefficients.source
    # Stata's test is chi-squared, except in a survey.
    source = source if source._results.vcov_info.is_survey else _large_sample(source)
    hypotheses = [coefficients.expression(group, state) for group in each]
    _show_test(state, source, hypotheses, ", ".join(group.text for group in each))


def _show_test(state: State, source: Fit | NamedMargins, hypotheses: list[str], typed: str) -> None:
    if not hypotheses:
        raise ModelError(f"There is nothing to test in {typed}: it is so by construction.")
    show_test(state, replace(source.test(dict.fromkeys(hypotheses)), label=f"Wald test of {typed}"))


def show_test(state: State, result: Test) -> None:
    values = {"F" if result.kind == "F" else "chi2": result.statistic}
    values |= {"df": result.df, "p": result.p_value}
    state.set_r(values | ({"df_r": result.df_denominator} if result.df_denominator else {}))
    state.show(result)


def _large_sample(source: Fit | NamedMargins) -> Fit | NamedMargins:
    """With z and chi-squared in the place of t and F."""
    results = source._results
    results = replace(results, vcov_info=replace(results.vcov_info, df=None))
    if isinstance(source, Fit):
        return Fit(results)
    estimates = delta_estimates(source)
    estimates = replace(estimates, covariance=estimates.covariance._replace(df=None))
    return replace(source, _results=results, _estimates=estimates)


def lincom(state: State, statement: Statement) -> None:
    parts = read_parts(statement.rest, "lincom", f"{EXPONENTIATE} Level(real) cformat()")
    if not parts.body or "=" in parts.body.masked:
        raise statement.word.error("lincom needs an expression with no =, as in lincom x1 + x2.")
    coefficients = Coefficients(state.require_fit())
    source = coefficients.source
    expression = coefficients.expression(parts.body, state)
    # Some of Stata's coefficients are functions of ours, as sigma_u is, and so go through nlcom.
    is_nonlinear = bool(re.search(r"\((sqrt|ln)\(", expression))
    combine = source.nlcom if is_nonlinear else source.lincom
    frame = combine(expression, level=confidence(parts.options))
    if exponentiates(parts.options):
        frame = exponentiated(frame, np.array([True]))
    frame = frame.with_columns(term=pl.lit(parts.body.text))
    row = frame.row(0, named=True)
    df = source._results.vcov_info.df
    names = ("estimate", "se", "z" if df is None else "t", "p", "lb", "ub")
    values: dict[str, Any] = {name: row[key] for name, key in zip(names, NUMBERS, strict=True)}
    state.set_r(values | ({} if df is None else {"df": df}))
    state.show(frame, _table(frame, source, parts.options))


def nlcom(state: State, statement: Statement) -> None:
    parts = read_parts(statement.rest, "nlcom", "Level(real) post cformat()")
    if not parts.body:
        raise statement.word.error("nlcom needs an expression, as in nlcom _b[x] / _b[z].")
    coefficients = Coefficients(state.require_fit())
    source = _large_sample(coefficients.source)
    expressions = {}
    for number, group in enumerate(groups(parts.body), 1):
        named = group.matches(r"(\w+)\s*:(.*)")
        name = named[1] if named else f"_nl_{number}"
        if name in expressions:
            raise group.error(f"The name {name} is given twice.")
        typed = group.group(named, 2) if named else group
        expressions[name] = coefficients.expression(typed, state)
    level = confidence(parts.options)
    frame = pl.concat(source.nlcom(expression, level) for expression in expressions.values())
    frame = frame.with_columns(term=pl.Series(list(expressions)))
    joint = _joint(source, expressions)
    state.set_r(matrices(joint))
    state.show(frame, _table(frame, source, parts.options))
    if "post" in parts.options:
        post(state, joint, "nlcom")


def _joint(source: Fit | NamedMargins, expressions: dict[str, str]) -> NamedMargins:
    """The combinations with their covariance."""
    results = source._results
    if isinstance(source, Fit):
        names = HypothesisNames(results)
        known = names.known
        jacobian = np.eye(len(known), len(results.parameters))
        estimates = DeltaEstimates(names.values, jacobian, Covariance.of(results))
    else:
        known = source._names
        estimates = delta_estimates(source)
    parsed = [parse_expression(text, known) for text in expressions.values()]
    nothing = pl.lit(None, pl.String)
    keys = pl.DataFrame({"term": list(expressions)}).with_columns(level=nothing, outcome=nothing)
    titles = MarginTitles("Nonlinear combinations", "As typed", "Coefficient", "Estimate", 0.0)
    combined = estimates.combined(nonlinear(parsed))
    return NamedMargins(
        results, keys, combined, titles, source.nobs, [], {}, _stata_names=tuple(expressions)
    )


def _table(frame: pl.DataFrame, source: Fit | NamedMargins, options: CommandOptions) -> str:
    results = source._results
    number = formatter("cformat", options["cformat"].value if "cformat" in options else "%9.0g")
    formats = (number, number, formatter("z", ".2f"), formatter("p", ".3f"), number, number)
    rows = (
        Row(term, tuple(show(value) for show, value in zip(formats, values, strict=True)))
        for term, *values in frame.select("term", *NUMBERS).rows()
    )
    letter = "z" if results.vcov_info.df is None else "t"
    first = "exp(b)" if exponentiates(options) else "Coefficient"
    singles = [(title, 1) for title in (first, "Std. err.", letter, f"P>|{letter}|")]
    interval = (f"[{100 * confidence(options):.10g}% conf. interval]", 2)
    cautions = [*([f"The fit {results.fault}."] if results.fault else []), *results.warnings]
    grid = Grid("", (*singles, interval), tuple(rows))
    return render([grid, Prose(tuple(f"Note: {x}" for x in cautions))], "text")
