"""Laplace's method for crossed effects with no exact factor, and when that is the faster way."""

from math import ceil
from typing import NamedTuple

import numpy as np

from mixedord import _core
from mixedord.arrays import Codes, Floats
from mixedord.likelihood.crossed import LaplaceKernel
from mixedord.likelihood.crossed_settings import LEAST_PROBES
from mixedord.likelihood.kernel import Evaluation

# A whole fit's time, in rough nanoseconds. The exact factor takes one for each unit of its dense
# work, and this many for each row and effect.
_EXACT_PER_EFFECT = 2300
_ITERATIVE_PER_SQUARED_EFFECT = 550
_PROBES_TO_DOUBLE = 32  # the further probes that cost as much again
# The exact factor is kept unless it takes this long, and this many times as long as the other path.
_QUICK = 2.5e8
_WORTHWHILE = 2
# A design in separate blocks has this share of the dense work or less, and needs more probes.
_IN_BLOCKS = 0.5
_PROBES_FOR_BLOCKS = 32
_MOST_FIRST_PROBES = 128
# Within this squared distance, in standard errors, the last Hessian serves again.
_SAME_HESSIAN = 0.01


class ProbeErrors(NamedTuple):
    """Standard deviations over the choice of the random probes."""

    estimates: float  # of any combination of the parameters, in its standard errors
    loglik: float


class ProbeTerms(NamedTuple):
    """Each random probe's estimates. The likelihood takes their mean."""

    values: Floats  # of its part of the last value
    gains: Floats  # of its part of the last gradient but one, times the step since; for eight only


class _Evaluated(NamedTuple):
    kernel_params: Floats
    order: int
    evaluation: Evaluation


class IterativeKernel(LaplaceKernel):
    """Its log determinant has a part that fixed random probes estimate. See docs/methods.md."""

    has_probes = True

    def __init__(
        self, core: _core.Likelihood, threads: int, cholesky_entries: int, probes: int
    ) -> None:
        super().__init__(core, threads)
        self.cholesky_entries = cholesky_entries  # how many of the parameters, which come last
        self.probes = probes
        self.errors: ProbeErrors | None = None  # where the Hessian was last corrected
        self._last: _Evaluated | None = None
        self._last_with_hessian: _Evaluated | None = None

    def evaluate(self, kernel_params: Floats, order: int, frozen: bool = False) -> Evaluation:
        hessian = self._hessian_near(kernel_params) if order == 2 else None
        if hessian is not None:
            return self.evaluate(kernel_params, 1)._replace(hessian=hessian)
        last = self._last
        if last and order == 1 <= last.order and np.array_equal(last.kernel_params, kernel_params):
            return last.evaluation
        evaluation = super().evaluate(kernel_params, order)
        self._last = _Evaluated(kernel_params.copy(), order, evaluation)
        if order == 2 and evaluation.value > -np.inf:
            self._last_with_hessian = self._last
        return evaluation

    def _hessian_near(self, kernel_params: Floats) -> Floats | None:
        """It costs three gradients, and only steers until `corrected_hessian` has checked it."""
        if self._last_with_hessian is None:
            return None
        hessian = self._last_with_hessian.evaluation.hessian
        step = kernel_params - self._last_with_hessian.kernel_params
        # The second test covers directions in which the likelihood is flat or curves upward.
        is_near = abs(step @ hessian @ step) < _SAME_HESSIAN and abs(step).max() < _SAME_HESSIAN
        return hessian if is_near else None

    def side_by_side(self) -> int:
        return 1

    def probe_terms(self) -> ProbeTerms:
        return ProbeTerms(*self.core.probe_terms(self.state))


def first_probes(effects: list[int]) -> int:
    """From each level's effects. A third factor often has one of the others nested in it, and each
    of its effects is then a direction that must count exactly."""
    small = sum(sorted(effects)[:-2])
    needed = LEAST_PROBES * (1 + ceil(small / LEAST_PROBES))
    return needed if needed <= _MOST_FIRST_PROBES else LEAST_PROBES


def is_faster(codes: list[Codes], dims: list[int], effects: list[int], probes: int) -> bool:
    """Whether the iterative path clearly beats the exact factor. Only the design decides, so that
    the same path is taken on every machine."""
    rows = len(codes[0])
    by_rows = _EXACT_PER_EFFECT * rows * sum(dims)

    def beats(dense_work: float, probes: int) -> bool:
        iterative = _ITERATIVE_PER_SQUARED_EFFECT * rows * sum(dims) ** 2
        times = _WORTHWHILE * (1 + (probes - LEAST_PROBES) / _PROBES_TO_DOUBLE)
        return by_rows + dense_work > max(_QUICK, times * iterative)

    most = (sum(effects) - max(effects)) ** 3
    if not beats(most, probes):
        return False
    dense_work = _core.dense_work(codes, dims)
    in_blocks = dense_work < _IN_BLOCKS * most
    return beats(dense_work, max(probes, _PROBES_FOR_BLOCKS) if in_blocks else probes)
