"""Wald tests, linear combinations and likelihood-ratio tests."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.errors import FormulaError, ModelError, Notes, listing, warn
from mixedord.formula.linear import parse_linear
from mixedord.formula.nonlinear import parse_expression
from mixedord.inference import Covariance, likelihood_ratio, wald
from mixedord.options.checks import check_flag
from mixedord.postestimation.comparable import cautions, check_comparable, free_parameters
from mixedord.postestimation.intervals import delta_method, exponentiated
from mixedord.postestimation.names import HypothesisNames, Restrictions, linearized
from mixedord.results import Results, Test

# A singular value that counts as zero, once rows and columns have a largest entry of one.
_RANK_TOLERANCE = 1e-10
# How far quadrature and the optimizer can leave a larger model's log likelihood below a smaller's.
_ABSOLUTE_SLACK = 1e-3
_RELATIVE_SLACK = 1e-7

NONLINEAR_NOTE = "A nonlinear Wald test depends on how the hypothesis is written."


def test(results: Results, *hypotheses: str | Iterable[str], about: Results | None = None) -> Test:
    """Jointly test equalities, and that whole terms, factors or equations are zero.

    Nonlinear ones are linearized at the estimates, or at those of `about`.
    """
    texts = as_texts(hypotheses)
    names = HypothesisNames(about or results)
    contrast, target, is_linear = joined([names.hypothesis(text) for text in texts], texts)
    label = f"Wald test of {', '.join(texts)}"
    result = wald(results.estimates, Covariance.of(results), contrast, target, label)
    if result.df == 0:
        raise ModelError(
            f"There is nothing to test in {listing(texts)}: the parameters are omitted, at a base "
            "level, or set by constraints."
        )
    if not is_linear:
        result = replace(result, note=f"{result.note} {NONLINEAR_NOTE}".strip())
    if any(results.parameters[i].is_variance for i in np.flatnonzero(contrast.any(axis=0))):
        caution = "Wald tests of variances are unreliable; prefer mo.lrtest."
        result = replace(result, note=f"{result.note} {caution}".strip())
    return with_warnings(result, results)


def with_warnings(test: Test, results: Results) -> Test:
    """A Wald test is no better than its fit, and is often shown without it."""
    fault = [f"The fit {results.fault}."] if results.fault else []
    return replace(test, note=" ".join([test.note, *fault, *results.warnings]).strip())


def lincom(
    results: Results, expression: str, exponentiate: bool = False, level: float | None = None
) -> pl.DataFrame:
    """One row: a linear combination of the parameters, with its test and interval."""
    names = HypothesisNames(results)
    extended, constant = parse_linear(expression, names.known)
    weights = names.estimated(extended[None])
    frame = delta_method(results, weights @ results.estimates + constant, weights, level)
    if check_flag("exponentiate", exponentiate):
        frame = exponentiated(frame, np.array([True]))
    return pl.DataFrame({"term": [expression.strip()]}).hstack(frame)


def nlcom(results: Results, expression: str, level: float | None = None) -> pl.DataFrame:
    """One row: a function of the parameters, by the delta method."""
    names = HypothesisNames(results)
    parsed = parse_expression(expression, names.known)
    names.check_named(parsed)
    value, gradient = linearized(parsed, names.values)
    frame = delta_method(results, np.array([value]), names.estimated(gradient[None]), level)
    return pl.DataFrame({"term": [parsed.text]}).hstack(frame)


def as_texts(
    hypotheses: Iterable[object], example: str = "'x1 = x2' or a factor's name"
) -> list[str]:
    """The arguments of a `test`, each of which is one hypothesis or several."""
    texts = []
    for given in hypotheses:
        several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        for text in several:
            if not isinstance(text, str):
                raise FormulaError(f"A hypothesis is text, such as 'x1 = x2', not {text!r}.")
            texts.append(text.strip())
    if not texts:
        raise FormulaError(f"test() needs a hypothesis, such as {example}.")
    return texts


def joined(parts: Sequence[Restrictions], texts: list[str]) -> Restrictions:
    """The restrictions of all the `texts`, which must not contradict each other."""
    contrast = np.vstack([part.contrast for part in parts])
    target = np.concatenate([part.target for part in parts])
    is_linear = all(part.is_linear for part in parts)
    if _is_consistent(contrast, target):
        return Restrictions(contrast, target, is_linear)
    if is_linear:
        raise ModelError(f"The hypotheses {listing(texts)} cannot all hold. Remove one.")
    raise ModelError(
        f"At the estimates, one of {listing(texts)} cannot vary, or varies only with the others. "
        "Remove it."
    )


def _is_consistent(contrast: Floats, target: Floats) -> bool:
    if not target.any():
        return True
    system = np.column_stack([contrast, target])
    for axis in (0, 1):
        size = np.abs(system).max(axis=axis, keepdims=True)
        system = system / np.where(size > 0, size, 1.0)
    rank = np.linalg.matrix_rank(system[:, :-1], _RANK_TOLERANCE)
    return bool(np.linalg.matrix_rank(system, _RANK_TOLERANCE) <= rank)


def lrtest(small: Results, big: Results) -> Test:
    """The likelihood-ratio test of one fit within another, given in either order."""
    check_comparable(small, big)
    small, big = sorted((small, big), key=free_parameters)
    df = free_parameters(big) - free_parameters(small)
    if df == 0:
        raise ModelError(
            f"Both fits have {free_parameters(big)} free parameters, so neither is nested in the "
            "other. Compare their aic or bic."
        )
    if big.loglik < small.loglik - max(_ABSOLUTE_SLACK, _RELATIVE_SLACK * abs(small.loglik)):
        raise ModelError(
            f"The fit with more parameters has the lower log likelihood ({big.loglik:.4f} against "
            f"{small.loglik:.4f}). The fits are not nested, or it has not reached its maximum."
        )
    notes = Notes()
    for fit in (small, big):
        if fit.at_supremum:
            notes.add(
                "A fit is separated. The test uses the least upper bound of its likelihood, which "
                "is finite although some estimates are not."
            )
            continue
        for sentence in fit.warnings:
            notes.warn(sentence)
        if not fit.converged:
            notes.warn(f"A fit {fit.fault}, so the test is not reliable.")
    for sentence in notes.warnings:
        warn(sentence)
    result = likelihood_ratio(small.loglik, big.loglik, df, "Likelihood-ratio test")
    return replace(result, note=" ".join([*notes.sentences, *cautions(small, big)]))
