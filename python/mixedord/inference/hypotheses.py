"""Wald tests, linear combinations and likelihood-ratio tests."""

import math
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.design.coding import Equation, Term
from mixedord.errors import FormulaError, MixedordWarning, ModelError, listing, suggestion
from mixedord.formula.linear import loose, parse_equalities, parse_linear
from mixedord.inference.intervals import (
    check_level,
    combination_errors,
    estimate_frame,
    exponentiated,
)
from mixedord.options.checks import check_flag
from mixedord.results import Parameter, Results, Test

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
    texts = [text for given in hypotheses for text in _texts(given)]
    if not texts:
        raise FormulaError("test() needs a hypothesis, such as 'x1 = x2' or a factor's name.")
    space = _Space(results)
    parts = [space.hypothesis(text) for text in texts]
    contrast, target = np.vstack([p[0] for p in parts]), np.concatenate([p[1] for p in parts])
    _check_consistent(contrast, target, texts)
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
    space = _Space(results)
    extended, constant = parse_linear(expression, space.names)
    weights = space.estimated(extended[None])
    frame = estimate_frame(
        weights @ results.estimates + constant,
        combination_errors(weights, results.vcov),
        check_level(level, results.level),
        results.variance.df,
    )
    if check_flag("exponentiate", exponentiate):
        frame = exponentiated(frame, np.array([True]))
    return pl.DataFrame({"term": [expression.strip()]}).hstack(frame)


def _texts(given: object) -> list[str]:
    texts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for text in texts:
        if not isinstance(text, str):
            raise FormulaError(f"A hypothesis is text, such as 'x1 = x2', not {text!r}.")
    return [str(text).strip() for text in texts]


def _check_consistent(contrast: Floats, target: Floats, texts: list[str]) -> None:
    if not target.any():
        return
    system = np.column_stack([contrast, target])
    for axis in (0, 1):
        size = np.abs(system).max(axis=axis, keepdims=True)
        system = system / np.where(size > 0, size, 1.0)
    if np.linalg.matrix_rank(system, 1e-10) > np.linalg.matrix_rank(system[:, :-1], 1e-10):
        raise ModelError(f"The hypotheses {listing(texts)} cannot all hold. Remove one.")


def _term_key(text: str) -> tuple[str, ...]:
    """The same for "C(a):x" and "x:a"."""
    return tuple(sorted(re.sub(r"\bC\(([^(),]*)(,[^()]*)?\)", r"\1", loose(text)).split(":")))


class _Space:
    """The names that a hypothesis may use: the parameters, then base levels and the base outcome,
    which are zero."""

    def __init__(self, results: Results) -> None:
        self.parameters = results.parameters
        coding = results.coding
        equations: dict[str, Equation] = {
            "mean": coding.mean,
            "scale": coding.scale,
            "nominal": coding.nominal,
        }
        owners = {
            role: [term for term in equation.terms for c in term.columns if c.status != "base"]
            for role, equation in equations.items()
        }
        self.terms: dict[int, Term] = {
            position: owners[p.role][p.index[0]]
            for position, p in enumerate(self.parameters)
            if p.role in owners
        }
        self.main = coding.outcome.name
        prefixes = {self.parameters[i].equation: self.parameters[i].role for i in self.terms}
        if coding.outcome.base is not None:
            prefixes[coding.outcome.labels[coding.outcome.base]] = "mean"
        every = [
            f"[{prefix}]{column.name}" if prefix else column.name
            for prefix, role in prefixes.items()
            for term in equations[role].terms
            for column in term.columns
        ]
        self.names = list(dict.fromkeys([*(p.name for p in self.parameters), *every]))

    def hypothesis(self, text: str) -> tuple[Floats, Floats]:
        """Rows of contrasts over the parameters, and their targets."""
        if text not in self.names:
            rows = self._whole(text)
            if rows is not None:
                return rows, np.zeros(len(rows))
        extended, target = parse_equalities([text], self.names)
        return self.estimated(extended), target

    def estimated(self, extended: Floats) -> Floats:
        """Weights on the parameters alone, refusing those that the data do not determine."""
        weights = extended[:, : len(self.parameters)]
        for position in np.flatnonzero(weights.any(axis=0)):
            _check_estimated(self.parameters[position])
        return weights

    def _whole(self, text: str) -> Floats | None:
        """Contrasts for "term", "[equation]", "[equation]term" or "[one] = [other]"."""
        unit = np.eye(len(self.parameters))
        if pair := re.fullmatch(r"\[([^=]*)\]\s*==?\s*\[([^=]*)\]", text):
            left, right = (self._members(name, "") for name in pair.groups())
            if left is None or right is None:
                return None
            partner = {self.parameters[i].term: i for i in right}
            shared = [(i, partner.get(self.parameters[i].term)) for i in left]
            rows = [unit[i] - unit[j] for i, j in shared if j is not None]
            return np.reshape(rows, (len(rows), len(unit)))
        members = self._members(None, text) if text else None
        for prefix in (self.main, *dict.fromkeys(p.equation for p in self.parameters)):
            if members is None and text.startswith(f"[{prefix}]"):
                members = self._members(prefix, text.removeprefix(f"[{prefix}]").strip())
        if members is None and (bare := re.fullmatch(r"\[([^][]*)\]", text)):
            known = dict.fromkeys(self.parameters[i].equation or self.main for i in self.terms)
            raise FormulaError(
                f"{bare[1]!r} is not an equation with coefficients. {suggestion(bare[1], known)}"
            )
        return None if members is None else unit[members]

    def _members(self, equation: str | None, term: str) -> list[int] | None:
        """The estimated coefficients of a term or, for "", all but the intercept.

        With no equation named, the main one is meant if it has the term, else all that have it.
        """
        key = _term_key(term)
        found = []
        for position, owner in self.terms.items():
            parameter = self.parameters[position]
            if equation is not None and equation != (parameter.equation or self.main):
                continue
            if term:
                wanted = key == _term_key(owner.name) or loose(term) == loose(parameter.term)
            else:
                wanted = bool(owner.factors) or owner.columns[0].value is not None
            if wanted:
                found.append(position)
        if not found:
            return None
        main = [i for i in found if not self.parameters[i].equation]
        return [i for i in main or found if self.parameters[i].status not in ("omitted", "empty")]


def _check_estimated(parameter: Parameter) -> None:
    reasons = {
        "omitted": "was omitted as collinear, so the data do not determine it. Leave it out.",
        "empty": "belongs to a cell with no rows, so it is not estimable. Leave it out.",
        "boundary": "is on the boundary and has no standard error. Compare fits with mo.lrtest.",
    }
    if parameter.status in reasons:
        raise ModelError(f"{parameter.name!r} {reasons[parameter.status]}")


def lrtest(small: Results, big: Results) -> Test:
    """The likelihood-ratio test of one fit within another, given in either order."""
    _check_comparable(small, big)
    small, big = sorted((small, big), key=_searched)
    df = _searched(big) - _searched(small)
    if df == 0:
        raise ModelError(
            f"Both fits have {_searched(big)} free parameters, so neither is nested in the other. "
            "Compare their aic or bic."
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
    if small.intpoints and _approximate(small) and _rule(small) != _rule(big):
        notes.append("The fits use different integration rules, which adds to their difference.")
    if _variances(big) != _variances(small):
        notes.append(
            "No boundary correction is made: if the smaller model sets a variance to zero, the "
            "test is conservative."
        )
    found = likelihood_ratio(small.loglik, big.loglik, df, "Likelihood-ratio test")
    return replace(found, note=" ".join(notes))


def _searched(results: Results) -> int:
    """The number of free parameters, with those that ended on a boundary."""
    boundary = sum(p.status == "boundary" for p in results.parameters)
    return int(results.stored.get("k_free", results.rank + boundary))


def _variances(results: Results) -> set[str]:
    return {p.name for p in results.parameters if p.role == "random" and p.status != "fixed"}


def _rule(results: Results) -> tuple[str | None, int | None]:
    return results.intmethod, results.intpoints


def _approximate(results: Results) -> str | None:
    """The family of the integration rule, or None where the log likelihood is exact."""
    if not results.coding.levels:
        return None
    if results.intmethod == "ghermite":
        return "nonadaptive quadrature"
    if results.censoring is not None and not any(results.censoring[1:]):
        return None  # the integrand is normal
    if results.intmethod == "laplace" or results.intpoints == 1:
        return "the Laplace approximation"
    return "adaptive quadrature"


def _check_comparable(one: Results, other: Results) -> None:
    for fit in (one, other):
        if fit.pseudolikelihood or fit.variance.kind not in ("oim", "opg"):
            cause = "sampling weights or " * fit.pseudolikelihood + f"{fit.variance.kind} errors"
            raise ModelError(
                f"A likelihood-ratio test is not valid for a fit with {cause}. "
                "Use the Wald test, fit.test(...), on the larger fit."
            )
    a, b = one.coding.outcome, other.coding.outcome
    if a.kind != b.kind or one.link != other.link:
        raise ModelError(
            f"The fits are of different families ({a.kind} {one.link} and {b.kind} {other.link}), "
            "so neither is nested in the other. Compare their aic or bic."
        )
    if one.nobs != other.nobs:
        raise ModelError(
            f"The fits use different rows ({one.nobs:,} and {other.nobs:,} observations). "
            "Refit both on the same rows, such as data.filter(big.sample)."
        )
    if one.stored.get("datasignature") != other.stored.get("datasignature"):
        raise ModelError(
            f"The fits use different rows or outcomes ({a.name!r} and {b.name!r}). "
            "Refit both to the same outcome on the same rows."
        )
    if one.stored.get("wexp") != other.stored.get("wexp"):
        raise ModelError("The fits use different weights. Refit both with the same weights.")
    rules = _approximate(one), _approximate(other)
    if None not in rules and rules[0] != rules[1]:
        raise ModelError(
            f"One fit uses {rules[0]} and the other {rules[1]}, so their log likelihoods differ "
            "by more than the models do. Refit both with the same intmethod=."
        )
