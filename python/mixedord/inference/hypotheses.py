"""Wald tests, linear combinations and likelihood-ratio tests."""

import math
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.errors import FormulaError, MixedordWarning, ModelError, listing
from mixedord.formula.linear import parse_linear
from mixedord.inference.comparable import cautions, check_comparable, free_parameters
from mixedord.inference.intervals import (
    check_level,
    combination_errors,
    estimate_frame,
    exponentiated,
)
from mixedord.inference.names import Names
from mixedord.options.checks import check_flag
from mixedord.results import Results, Test

# A hypothesis is dependent on earlier ones if they leave less than this share of its variance.
_DEPENDENT = 1e-12


def wald(
    estimates: Floats,
    vcov: Floats,
    contrast: Floats,
    target: Floats | None = None,
    df: float | None = None,
    label: str = "",
) -> Test:
    """Test contrast @ parameters = target; with design degrees of freedom `df`, by the adjusted F.

    A row that has no variance beyond the earlier rows' is dropped, with a note. The statistic is
    NaN where nothing can be tested.
    """
    from scipy.special import chdtrc, fdtrc

    used = contrast.any(axis=0)
    if not used.all():
        contrast, estimates, vcov = contrast[:, used], estimates[used], vcov[used][:, used]
    # Each row is measured by the size of what it sums, which takes out the parameters' units.
    size = np.abs(contrast) @ np.sqrt(np.abs(vcov.diagonal()))
    size[size == 0] = 1.0
    gap = (contrast @ estimates - (0.0 if target is None else target)) / size
    scaled = contrast / size[:, None]
    covariance = scaled @ vcov @ scaled.T
    if math.isfinite(covariance.sum()):
        statistic, rank = _quadratic_form(covariance, gap)
        note = _dropped(len(gap) - rank, len(gap))
    else:
        statistic, rank, note = math.nan, len(gap), "The standard errors are missing."
    if rank == 0:
        statistic = math.nan
    if df is None:
        return Test("Wald", statistic, rank, float(chdtrc(rank, statistic)), None, label, note)
    denominator = df - rank + 1
    if rank and denominator > 0:
        statistic *= denominator / (rank * df)
    elif rank:
        statistic, note = math.nan, "There are more hypotheses than degrees of freedom."
    p_value = float(fdtrc(rank, denominator, statistic))
    return Test("F", statistic, rank, p_value, denominator, label, note)


def _quadratic_form(covariance: Floats, gap: Floats) -> tuple[float, int]:
    """gap' covariance^-1 gap over the independent rows, and their number."""
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(covariance)
        if factor.diagonal().min(initial=1.0) ** 2 > _DEPENDENT:
            whitened = np.linalg.solve(factor, gap)
            return float(whitened @ whitened), len(gap)
    # Eliminate the row with most variance left: in a fixed order, rounding error would grow.
    statistic, rank = 0.0, 0
    while rank < len(gap):
        row = int(covariance.diagonal().round(14).argmax())
        pivot = covariance[row, row]
        if pivot <= _DEPENDENT:
            break
        statistic, rank = statistic + gap[row] ** 2 / pivot, rank + 1
        regression = covariance[row] / pivot
        gap = gap - regression * gap[row]
        covariance = covariance - np.outer(regression, covariance[row])
    return float(statistic), rank


def _dropped(count: int, total: int) -> str:
    if not count:
        return ""
    return (
        f"{count} of {total} hypotheses left out, as redundant, set by constraints, or beyond "
        "the rank of the covariance matrix."
    )


def likelihood_ratio(
    ll_small: float, ll_big: float, df: int, label: str = "", boundary: bool = False
) -> Test:
    """Compare nested log likelihoods. With `boundary`, the smaller model has variances of zero."""
    from scipy.special import chdtrc

    statistic = 2 * float(ll_big - ll_small)
    if statistic <= max(1e-6, 1e-12 * abs(ll_big)):  # equal, as far as the optimizer can tell
        statistic = 0.0
    p_value = float(chdtrc(df, statistic)) if df > 0 else math.nan
    if boundary and df == 1:
        return Test("chibar2", statistic, 1, p_value / 2 if statistic else 1.0, label=label)
    note = "The LR test is conservative: it tests variances at the edge of their range." * boundary
    return Test("LR", statistic, df, p_value, label=label, note=note)


def test(results: Results, *hypotheses: str | Iterable[str]) -> Test:
    """Jointly test equalities, and that whole terms, factors or equations are zero."""
    texts = as_texts(hypotheses)
    if not texts:
        raise FormulaError("test() needs a hypothesis, such as 'x1 = x2' or a factor's name.")
    names = Names(results)
    parts = [names.hypothesis(text) for text in texts]
    contrast, target = np.vstack([p[0] for p in parts]), np.concatenate([p[1] for p in parts])
    check_consistent(contrast, target, texts)
    label = f"Wald test of {', '.join(texts)}"
    found = wald(results.estimates, results.vcov, contrast, target, results.variance.df, label)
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
    names = Names(results)
    extended, constant = parse_linear(expression, names.known)
    weights = names.estimated(extended[None])
    frame = estimate_frame(
        weights @ results.estimates + constant,
        combination_errors(weights, results.vcov),
        check_level(level, results.level),
        results.variance.df,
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
