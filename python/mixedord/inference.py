"""Tests and critical values, from plain estimates and their covariance."""

import math
from contextlib import suppress
from numbers import Real
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Flags, Floats
from mixedord.errors import ModelError
from mixedord.lazy import scipy
from mixedord.linalg import covariance_root
from mixedord.results import Results, Test, VcovUncertainty

# Degrees of freedom of t, for all estimates or for each. None is the normal distribution.
DegreesOfFreedom = float | Floats | None
# A hypothesis is dependent on earlier ones if they leave less than this share of its variance.
_DEPENDENT = 1e-12
# What a constraint fixes cancels to this share of the variance of its terms, and not to zero.
_ROUNDING_ERROR = 1e-14
# Either share, where a root of the covariance is used, which has twice the digits.
_ROOT_ROUNDING_ERROR = 1e-24
# A likelihood-ratio statistic below these is zero, as far as the optimizer can tell.
_ABSOLUTE_TIE = 1e-6
_RELATIVE_TIE = 1e-12
# Satterthwaite's degrees of freedom are kept where t is finite, and is not yet the normal.
_LEAST_DF = 0.1
MOST_DF = 1e7
_ROUNDS = 10  # of the search for the least of them


def check_level(level: object, default: float = 0.95) -> float:
    """A confidence level as a fraction; `default` for None."""
    if level is None:
        return default
    if isinstance(level, Real) and 0 < float(level) < 1:
        return float(level)
    example = float(level) / 100 if isinstance(level, Real) and 10 <= float(level) < 100 else 0.95
    raise ModelError(f"level={level!r} must be between 0 and 1, such as {example:g}.")


def critical_value(level: float, df: DegreesOfFreedom = None) -> Floats:
    """The number of standard errors on each side of a confidence interval."""
    tail = (1 - level) / 2
    value: Floats = -(scipy.special.ndtri(tail) if df is None else scipy.special.stdtrit(df, tail))
    return value


def p_value(statistic: Floats, df: DegreesOfFreedom = None) -> Floats:
    """Two-sided, for z or t statistics."""
    lower = -np.abs(statistic)
    tail: Floats = scipy.special.ndtr(lower) if df is None else scipy.special.stdtr(df, lower)
    return 2 * tail


def standard_errors(variances: Floats) -> Floats:
    """Square roots, with NaN where there is no positive, finite variance."""
    return np.sqrt(np.where(np.isfinite(variances) & (variances > 0), variances, np.nan))


class Covariance(NamedTuple):
    """Of some estimates. A variance is NaN where the data do not determine the estimate."""

    matrix: Floats
    root: Floats | None = None  # see `Results.vcov_root`
    df: float | None = None  # for t and F statistics
    is_survey: bool = False  # whether F is adjusted
    uncertainty: VcovUncertainty | None = None  # in place of `df`, under small=True

    @classmethod
    def of(cls, results: Results) -> "Covariance":
        info = results.vcov_info
        return cls(results.vcov, results.vcov_root, info.df, info.is_survey, info.uncertainty)

    @property
    def unknown(self) -> Flags:
        return ~np.isfinite(self.matrix.diagonal())

    def known_matrix(self) -> Floats:
        """With zeros for the unknown estimates."""
        unknown = self.unknown
        return np.where(unknown | unknown[:, None], 0.0, self.matrix)

    def known_root(self) -> Floats:
        """A root of that, whether or not one was kept."""
        if self.root is None:
            return covariance_root(self.known_matrix())
        return np.where(self.unknown[:, None], 0.0, self.root)

    def between(self, weights: Floats) -> Floats:
        """The covariance of the rows of `weights` times the estimates."""
        if self.root is None:
            covariance = weights @ self.known_matrix() @ weights.T
        else:
            half = weights @ self.known_root()
            covariance = half @ half.T
        unknown = weights[:, self.unknown].any(axis=1)
        covariance[unknown] = covariance[:, unknown] = np.nan
        return covariance

    def errors(self, weights: Floats) -> Floats:
        """Their standard errors; NaN where one cannot vary, or needs an unknown estimate."""
        known = self.known_matrix()
        if self.root is None:
            variances = ((weights @ known) * weights).sum(axis=1)
            rounding = _ROUNDING_ERROR
        else:
            variances = np.square(weights @ self.known_root()).sum(axis=1)
            rounding = _ROOT_ROUNDING_ERROR
        noise = rounding * (np.abs(weights) @ np.sqrt(np.abs(known.diagonal()))) ** 2
        has_error = (variances > noise) & ~weights[:, self.unknown].any(axis=1)
        return standard_errors(np.where(has_error, variances, np.nan))

    def degrees(self, weights: Floats) -> DegreesOfFreedom:
        """Their degrees of freedom: the design's, or for each Satterthwaite's, which are twice its
        squared variance over the variance of that variance."""
        if self.uncertainty is None:
            return self.df
        loadings = (weights @ self.uncertainty.root) / self.errors(weights)[:, None]
        changes = ((loadings @ self.uncertainty.changes) * loadings).sum(axis=2)
        return _satterthwaite(np.square(changes).sum(axis=0))

    def joint_degrees(self, weights: Floats) -> float | None:
        """The denominator's degrees of freedom for an F test of all the rows together.

        Under small=True they give F the mean of a sum of squared t statistics, as in Fai and
        Cornelius (1996). Those are taken along the directions in which the covariance is most and
        least certain, so that the way in which the hypothesis is written does not matter.
        """
        if self.uncertainty is None:
            return self.df
        errors = self.errors(weights)
        varies = np.isfinite(errors)
        if not varies.any():
            return math.nan
        scaled = weights[varies] / errors[varies, None]
        vectors, lengths, _ = np.linalg.svd(scaled @ self.known_root(), full_matrices=False)
        independent = lengths**2 > (_DEPENDENT if self.root is None else _ROOT_ROUNDING_ERROR)
        whitened = (vectors[:, independent] / lengths[independent]).T @ scaled
        loadings = whitened @ self.uncertainty.root
        changes = loadings @ self.uncertainty.changes @ loadings.T
        each = _satterthwaite(np.linalg.eigvalsh((changes @ changes).sum(axis=0)))
        if each.min() <= 2:  # F then has no mean
            return float(each.min())
        return float(2 + 1 / np.mean(1 / (each - 2)))


def least_degrees(uncertainty: VcovUncertainty) -> float:
    """Of any combination of the coefficients, so that the columns' origins do not matter.

    Each round takes the combination whose variance changes most along the error in the variance
    parameters that changed the last one's most. The degrees of freedom never rise on the way.
    """
    changes = uncertainty.changes
    if not changes.size:
        return MOST_DF
    combination = np.linalg.eigh((changes @ changes).sum(axis=0))[1][:, -1]
    for _ in range(_ROUNDS):
        change = np.tensordot(changes @ combination @ combination, changes, 1)
        combination = np.linalg.eigh(change)[1][:, -1]
    return float(_satterthwaite(np.square(changes @ combination @ combination).sum()))


def _satterthwaite(relative_variances: Floats) -> Floats:
    """The degrees of freedom of variance estimates with these squared coefficients of variation."""
    return np.asarray((2 / relative_variances.clip(1 / MOST_DF)).clip(_LEAST_DF, MOST_DF))


def wald(
    estimates: Floats,
    covariance: Covariance,
    contrast: Floats,
    target: Floats | None = None,
    label: str = "",
) -> Test:
    """Test contrast @ parameters = target; by F where the covariance has degrees of freedom.

    A row that has no variance beyond the earlier rows' is dropped, with a note. The statistic is
    NaN where nothing can be tested.
    """
    df = covariance.joint_degrees(contrast)
    used = contrast.any(axis=0)
    contrast = contrast[:, used]
    vcov = covariance.matrix[used][:, used]
    # Each row is measured by the size of what it sums, which takes out the parameters' units.
    size = np.abs(contrast) @ np.sqrt(np.abs(vcov.diagonal()))
    size[size == 0] = 1.0
    distance = (contrast @ estimates[used] - (0.0 if target is None else target)) / size
    scaled = contrast / size[:, None]
    note = ""
    if math.isfinite(vcov.sum()):
        if covariance.root is None:
            statistic, rank = _quadratic_form(scaled @ vcov @ scaled.T, distance)
        else:
            statistic, rank = _quadratic_form_by_root(scaled @ covariance.root[used], distance)
        if rank < len(distance):
            note = (
                f"{len(distance) - rank} of {len(distance)} hypotheses left out, as redundant, set "
                "by constraints, or beyond the rank of the covariance matrix."
            )
    else:
        statistic = math.nan
        rank = len(distance)
        note = "The standard errors are missing."
    if rank == 0:
        statistic = math.nan
    if df is None:
        p_value = float(scipy.special.chdtrc(rank, statistic))
        return Test("Wald", statistic, rank, p_value, None, label, note)
    # Stata adjusts the statistic and its degrees of freedom only under svy.
    denominator = df - rank + 1 if covariance.is_survey else df
    if rank and (rank < df + 1 or covariance.uncertainty is not None):
        statistic *= denominator / (rank * df)
    elif rank:
        statistic = math.nan
        note = "There are more hypotheses than degrees of freedom."
    p_value = float(scipy.special.fdtrc(rank, denominator, statistic))
    return Test("F", statistic, rank, p_value, denominator, label, note)


def _quadratic_form(covariance: Floats, distance: Floats) -> tuple[float, int]:
    """distance' covariance^-1 distance over the independent rows, and their number."""
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(covariance)
        if factor.diagonal().min(initial=1.0) ** 2 > _DEPENDENT:
            whitened = np.linalg.solve(factor, distance)
            return float(whitened @ whitened), len(distance)
    # Eliminate the row with most variance left: in a fixed order, rounding error would grow.
    statistic = 0.0
    rank = 0
    while rank < len(distance):
        row = int(covariance.diagonal().round(14).argmax())
        pivot = covariance[row, row]
        if pivot <= _DEPENDENT:
            break
        statistic += distance[row] ** 2 / pivot
        rank += 1
        regression = covariance[row] / pivot
        distance = distance - regression * distance[row]
        covariance = covariance - np.outer(regression, covariance[row])
    return float(statistic), rank


def _quadratic_form_by_root(root: Floats, distance: Floats) -> tuple[float, int]:
    """The same elimination, on a root of the covariance: Gram-Schmidt with pivoting."""
    statistic = 0.0
    rank = 0
    while rank < min(root.shape):
        variances = np.square(root).sum(axis=1)
        row = int(variances.astype(np.float32).argmax())  # near ties go to the earlier row
        if variances[row] <= _ROOT_ROUNDING_ERROR:
            break
        statistic += distance[row] ** 2 / variances[row]
        rank += 1
        regression = root @ root[row] / variances[row]
        distance = distance - regression * distance[row]
        root = root - np.outer(regression, root[row])
    return float(statistic), rank


def likelihood_ratio(
    ll_small: float, ll_big: float, df: int, label: str = "", boundary: bool = False
) -> Test:
    """Compare nested log likelihoods. With `boundary`, the smaller model has variances of zero."""
    statistic = 2 * float(ll_big - ll_small)
    if statistic <= max(_ABSOLUTE_TIE, _RELATIVE_TIE * abs(ll_big)):
        statistic = 0.0
    p_value = float(scipy.special.chdtrc(df, statistic)) if df > 0 else math.nan
    if boundary and df == 1:
        return Test("chibar2", statistic, 1, p_value / 2 if statistic else 1.0, label=label)
    caution = "The LR test is conservative: it tests variances at the edge of their range."
    return Test("LR", statistic, df, p_value, label=label, note=caution if boundary else "")
