"""Margins with their uncertainty, and functions of them.

A fit's margins have the delta method, here. Pooled fits and posteriors have their own kinds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl
import scipy

from mixedord.arrays import Floats
from mixedord.errors import ModelError, warn
from mixedord.formula.nonlinear import Expression
from mixedord.inference import Covariance, DegreesOfFreedom, wald
from mixedord.postestimation.intervals import estimate_frame, exponentiated, with_own_degrees
from mixedord.postestimation.margins.redundancy import NoEffect, Redundancy, find_redundancy
from mixedord.results import Test

# Shares that must sum to one cancel to this part of their standard errors, and not to zero.
_CANCELLED = 1e-7
_MOST_TESTED = 5000  # together, since their covariance matrix is dense
_REDUNDANT = (
    "These hypotheses outnumber the coefficients behind them, so their joint test is not valid."
)
_NEARLY_REDUNDANT = (
    "Some of these hypotheses nearly follow from the others, so the test may reject far too often. "
    "Test fewer of them, such as those of one outcome."
)

Sparse = Any  # a scipy.sparse.csr_array, so that a margin of NaN spoils only what uses it


class Combination(NamedTuple):
    """Some functions of the margins."""

    values: Callable[[Floats], Floats]  # (margins,) or (draws, margins), to the same with functions
    gradients: Callable[[Floats], Sparse]  # (margins,) to (functions, margins)


def linear(weights: Floats | Sparse, constants: Floats | float = 0.0) -> Combination:
    sparse = scipy.sparse.csr_array(weights)
    return Combination(lambda margins: (sparse @ margins.T).T + constants, lambda _: sparse)


def ratios(above: Sparse, below: Sparse) -> Combination:
    """Of two sets of linear combinations."""

    def gradients(margins: Floats) -> Sparse:
        top = (above @ margins)[:, None]
        bottom = (below @ margins)[:, None]
        return scipy.sparse.csr_array(above.multiply(1 / bottom) - below.multiply(top / bottom**2))

    return Combination(lambda margins: (above @ margins.T / (below @ margins.T)).T, gradients)


def selection(rows: Sequence[int], count: int) -> Combination:
    return linear(scipy.sparse.csr_array(scipy.sparse.identity(count))[np.asarray(rows, np.intp)])


def shifted(by: float, count: int) -> Combination:
    return linear(scipy.sparse.identity(count), by)


LOGARITHMS = Combination(np.log, lambda x: scipy.sparse.csr_array(scipy.sparse.diags(1 / x)))


def nonlinear(expressions: Sequence[Expression]) -> Combination:
    return Combination(
        lambda margins: np.stack([each.value(margins) for each in expressions], axis=-1),
        lambda margins: scipy.sparse.csr_array([each.gradient(margins) for each in expressions]),
    )


class MarginEstimates(ABC):
    values: Floats  # NaN where not estimable
    credible = False  # whether the uncertainty is a posterior's

    def are_positive(self) -> bool:
        """Whether all that are estimable have logarithms."""
        return not (self.values <= 0).any()

    @abstractmethod
    def vcov(self) -> Floats: ...

    @abstractmethod
    def combined(self, combination: Combination) -> Self: ...

    @abstractmethod
    def frame(self, level: float, exponentiate: bool = False) -> pl.DataFrame:
        """The columns of `estimate_frame`, and perhaps more."""

    @abstractmethod
    def degrees(self) -> DegreesOfFreedom:
        """Of the frame's statistics."""

    def redundancy(self) -> Redundancy:
        """Among the hypotheses that each is zero."""
        return Redundancy()

    @abstractmethod
    def wald_test(self, label: str) -> Test:
        """That all are zero, as if they were linear in the parameters."""

    def test(self, label: str) -> Test:
        """That all are zero."""
        count = len(self.values)
        check_testable(count)
        test = self.wald_test(label)
        essential, is_suspected = self.redundancy()
        note = _NEARLY_REDUNDANT if is_suspected else ""
        if 0 < len(essential) < test.df:
            sound = self.combined(selection(essential, count)).wald_test(
                f"The test of {len(essential)} of them, which holds its size"
            )
            note = f"{_REDUNDANT} {replace(sound, note='')}."
            if not test.p_value >= sound.p_value:
                warn(note)
        return replace(test, note=f"{test.note} {note}".strip())


def check_testable(count: int) -> None:
    if count > _MOST_TESTED:
        raise ModelError(
            f"That makes {count:,} hypotheses, and the limit is {_MOST_TESTED:,}. Test fewer, or "
            "in place of all pairs use contrast(method='reference'), which has the same test."
        )


@dataclass(frozen=True, eq=False)
class DeltaEstimates(MarginEstimates):
    values: Floats
    jacobian: Floats  # (margins, parameters), zero where not estimable
    covariance: Covariance  # of those parameters
    no_effects: tuple[NoEffect, ...] | None = None  # None for margins of a linear statistic

    def vcov(self) -> Floats:
        covariance = self.covariance.between(self.jacobian)
        unknown = np.isnan(self.values)
        covariance[unknown] = covariance[:, unknown] = np.nan
        return covariance

    def combined(self, combination: Combination) -> Self:
        covariance = self.covariance
        # An estimate with no standard error counts as if it had one of its own.
        root = np.c_[covariance.known_root(), np.eye(len(covariance.matrix))[:, covariance.unknown]]
        with np.errstate(all="ignore"):
            values = combination.values(self.values)
            weights = combination.gradients(self.values)
            cases = self.no_effects and tuple(
                case._replace(values=combination.values(case.values)) for case in self.no_effects
            )
            jacobian = weights @ self.jacobian
            summed = abs(weights) @ np.linalg.norm(self.jacobian @ root, axis=1)
            cancelled = np.linalg.norm(jacobian @ root, axis=1) <= _CANCELLED * summed
        undefined = ~np.isfinite(values) | ~np.isfinite(jacobian).all(axis=1)
        jacobian[cancelled | undefined] = 0.0
        return type(self)(
            np.where(np.isfinite(values), values, np.nan), jacobian, covariance, cases
        )

    def errors(self) -> Floats:
        return self.covariance.errors(self.jacobian)

    def degrees(self) -> DegreesOfFreedom:
        return self.covariance.degrees(self.jacobian)

    def frame(self, level: float, exponentiate: bool = False) -> pl.DataFrame:
        df = self.degrees()
        frame = with_own_degrees(estimate_frame(self.values, self.errors(), level, df), df)
        return exponentiated(frame, np.full(frame.height, exponentiate))

    def redundancy(self) -> Redundancy:
        if self.no_effects is None:
            return Redundancy()
        return find_redundancy(self.jacobian, self.covariance, self.no_effects)

    def wald_test(self, label: str) -> Test:
        # To first order, the margins are their estimates plus the Jacobian times a change.
        no_change = np.zeros(self.jacobian.shape[1])
        return wald(no_change, self.covariance, self.jacobian, -self.values, label)
