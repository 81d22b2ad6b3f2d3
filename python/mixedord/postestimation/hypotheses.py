"""Wald tests, linear combinations and likelihood-ratio tests."""

import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.errors import FormulaError, MixedordWarning, ModelError, listing
from mixedord.formula.linear import parse_linear
from mixedord.inference import check_level, likelihood_ratio, wald
from mixedord.options.checks import check_flag
from mixedord.postestimation.comparable import cautions, check_comparable, free_parameters
from mixedord.postestimation.intervals import (
    combination_errors,
    estimate_frame,
    exponentiated,
)
from mixedord.postestimation.names import HypothesisNames
from mixedord.results import Results, Test


def test(results: Results, *hypotheses: str | Iterable[str]) -> Test:
    """Jointly test equalities, and that whole terms, factors or equations are zero."""
    texts = as_texts(hypotheses)
    if not texts:
        raise FormulaError("test() needs a hypothesis, such as 'x1 = x2' or a factor's name.")
    names = HypothesisNames(results)
    parts = [names.hypothesis(text) for text in texts]
    contrast, target = np.vstack([p[0] for p in parts]), np.concatenate([p[1] for p in parts])
    check_consistent(contrast, target, texts)
    label = f"Wald test of {', '.join(texts)}"
    found = wald(results.estimates, results.vcov, contrast, target, results.vcov_info.df, label)
    if found.df == 0:
        raise ModelError(
            f"There is nothing to test in {listing(texts)}: the parameters are omitted, at a base "
            "level, or set by constraints."
        )
    if any(results.parameters[i].is_variance for i in np.flatnonzero(contrast.any(axis=0))):
        caution = "Wald tests of variances are unreliable; prefer mo.lrtest."
        found = replace(found, note=f"{found.note} {caution}".strip())
    return found


def lincom(
    results: Results, expression: str, exponentiate: bool = False, level: float | None = None
) -> pl.DataFrame:
    """One row: a linear combination of the parameters, with its test and interval."""
    names = HypothesisNames(results)
    extended, constant = parse_linear(expression, names.known)
    weights = names.estimated(extended[None])
    frame = estimate_frame(
        weights @ results.estimates + constant,
        combination_errors(weights, results.vcov),
        check_level(level, results.level),
        results.vcov_info.df,
    )
    if check_flag("exponentiate", exponentiate):
        frame = exponentiated(frame, np.array([True]))
    return pl.DataFrame({"term": [expression.strip()]}).hstack(frame)


def as_texts(hypotheses: Iterable[object]) -> list[str]:
    """The arguments of a `test`, each of which is one hypothesis or several."""
    texts: list[object] = []
    for given in hypotheses:
        texts += given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for text in texts:
        if not isinstance(text, str):
            raise FormulaError(f"A hypothesis is text, such as 'x1 = x2', not {text!r}.")
    return [str(text).strip() for text in texts]


def check_consistent(contrast: Floats, target: Floats, texts: list[str]) -> None:
    if not target.any():
        return
    system = np.column_stack([contrast, target])
    for axis in (0, 1):
        size = np.abs(system).max(axis=axis, keepdims=True)
        system = system / np.where(size > 0, size, 1.0)
    if np.linalg.matrix_rank(system, 1e-10) > np.linalg.matrix_rank(system[:, :-1], 1e-10):
        raise ModelError(f"The hypotheses {listing(texts)} cannot all hold. Remove one.")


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
    if big.loglik < small.loglik - max(1e-3, 1e-7 * abs(small.loglik)):
        raise ModelError(
            f"The fit with more parameters has the lower log likelihood ({big.loglik:.4f} against "
            f"{small.loglik:.4f}). The fits are not nested, or it has not reached its maximum."
        )
    notes = []
    if not (small.converged and big.converged):
        notes.append("A fit did not converge, so the test is not reliable.")
        warnings.warn(notes[-1], MixedordWarning, stacklevel=3)
    found = likelihood_ratio(small.loglik, big.loglik, df, "Likelihood-ratio test")
    return replace(found, note=" ".join([*notes, *cautions(small, big)]))
