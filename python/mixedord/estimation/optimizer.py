"""Newton's method and its relatives, with the test of convergence in Stata's manual."""

from dataclasses import dataclass
from itertools import chain, cycle, repeat
from typing import Literal

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import ModelError
from mixedord.estimation.covariance_search import CovarianceSearch
from mixedord.estimation.directions import Direction, downward, secant_update
from mixedord.estimation.iteration_log import Log
from mixedord.estimation.line_search import line_search
from mixedord.estimation.ordering import Ordering
from mixedord.estimation.probed_hessian import corrected_hessian
from mixedord.likelihood.objective import Objective
from mixedord.options.maximize import Maximize
from mixedord.parameters.constraints import FreeParameters

DEFAULTS = Maximize()
_TOLERANCES = ("tolerance", "ltolerance", "nrtolerance", "nonrtolerance")

# Under the default tolerances the search goes on past Stata's test, so that printed digits do not
# depend on the path. It ends when Newton's decrement, g'(-H)^-1 g, is negligible, or stops falling.
_NEGLIGIBLE_DECREMENT = 1e-10
_NEGLIGIBLE_WITH_PROBES = 5e-6  # a step of 0.002 standard errors, which is within their error
_NEGLIGIBLE_IN_COVARIANCES = 1e-8  # with probes too: a nearly singular factor magnifies the rest
_MOST_POLISHING = 25
_STALLED = 0.9  # of the previous decrement
# The last step is taken without an evaluation, which is safe up to this length.
_LONGEST_LAST_STEP = 1e-3

# Adaptive nodes are held still after this many failed line searches, or this many iterations.
_MOST_FAILED_SEARCHES = 2
_MOST_ADAPTING = 60

# With a gradient or a Hessian that is not the function's own, Newton's method converges only
# linearly. BFGS updates take over when the decrement falls by less than these factors.
_SLOW_WITH_FIXED_NODES = 0.02
_SLOW_WITH_ROUGH_HESSIAN = 0.002
_MOST_ROUGH_HESSIANS = 10

# In standard errors, over all the parameters at once: no two maxima are this near.
_SAME_MAXIMUM = 1.0

StoppingReason = Literal["converged", "iteration limit", "no step gains"]


@dataclass(frozen=True)
class Optimum:
    free: Floats
    value: float
    gradient: Floats
    hessian: Floats
    reason: StoppingReason
    iteration_log: tuple[float, ...]  # the log likelihood at the start and after each iteration
    binding: Floats  # the gradients of any widths of categories that are held at zero
    frozen: bool = False  # whether the nodes had to be held still

    @property
    def converged(self) -> bool:
        return self.reason == "converged"


def maximize(
    objective: Objective, start: Floats, options: Maximize = DEFAULTS, log: Log | None = None
) -> Optimum:
    return _Search(objective, start, options, log or Log(DEFAULTS)).run()


def maximum_value(objective: Objective, start: Floats, log: Log) -> Optimum:
    """For a comparison fit, whose value counts to every digit but whose estimates do not."""
    return _ValueSearch(objective, start, DEFAULTS, log).run()


def explore(
    objective: Objective, start: Floats, options: Maximize, log: Log, known: Floats | None
) -> Floats | None:
    """Roughly where a search by Laplace's method ends, without the cost of a true Hessian. None if
    it cannot start, or is plainly on its way to the `known` maximum."""
    if search := _covariance_search(objective):
        for iterate in search.iterations(start):
            if known is not None and search.distance_of_aim(known) < _SAME_MAXIMUM:
                return None
            if iterate.decrement < options.nrtolerance:
                return search.aim()
            start = iterate.free
    if objective(start, 1).value == -np.inf:
        return None
    return _RoughSearch(objective, start, options, log).run().free


def has_covariance_search(objective: Objective) -> bool:
    """Without one, `explore` cannot tell early where a search is going."""
    return _covariance_search(objective) is not None


def _covariance_search(objective: Objective) -> CovarianceSearch | None:
    """If the model is one that it serves, with nothing else that limits the parameters."""
    space = objective.parameterization
    if objective.exact or not objective.kernel.leaves_posteriors:
        return None
    if objective.narrowest is not None or objective.kernel.has_multipliers:
        return None
    if not isinstance(space, FreeParameters) or space.texts:
        return None
    search = CovarianceSearch(objective, space.parameter_map)
    return search if search.is_worthwhile else None


def searches_fully(options: Maximize) -> bool:
    """Whether these options lead to the maximum itself, to every digit that is printed."""
    return all(getattr(options, x) == getattr(DEFAULTS, x) for x in (*_TOLERANCES, "technique"))


class _Search:
    def __init__(self, objective: Objective, start: Floats, options: Maximize, log: Log) -> None:
        self.objective = objective
        self.options = options
        self.log = log
        self.ordering = Ordering(objective)
        self.free = self.ordering.repair(start) if options._iterations else start
        self.current = objective(self.free)
        if self.current.value == -np.inf:
            raise ModelError(
                "The likelihood is zero at the starting values: cutpoints must increase, and a "
                "covariance matrix must be possible. Change start= or the constraints."
            )
        self.values = [self.current.value]
        # `current.hessian` is the matrix in use, which may only stand in for the Hessian.
        self.has_true_hessian = objective.exact
        self.uses_secant = not objective.exact and objective.kernel.hessian == "poor"
        self.frozen = False
        self.failed_searches = 0
        self.barely_moved = False  # whether the last step was within `tolerance` or `ltolerance`
        self.last_decrement = np.inf
        self.polishes = all(getattr(options, x) == getattr(DEFAULTS, x) for x in _TOLERANCES)
        self.polishing = 0  # iterations that have passed Stata's test
        if self.uses_secant:
            self._find_hessian()

    def run(self) -> Optimum:
        if self.options.technique == DEFAULTS.technique and self.options._iterations:
            self._search_covariances()
        runs = (repeat(name, count) for name, count in cycle(self.options._schedule()))
        techniques = chain.from_iterable(runs)
        reason: StoppingReason | None = None
        while reason is None:
            scheduled = next(techniques)
            technique = "nr" if self.polishing else scheduled
            self._choose_hessian(technique)
            self.direction = self._direction()
            converged = self._has_converged(technique)
            self.log.iteration(self._iteration, self.free, self.current, self.direction)
            if converged:
                reason = "converged"
            elif self._iteration >= self.options._iterations:
                passes = self.barely_moved and self.has_true_hessian and self._passes()
                reason = "converged" if passes else "iteration limit"
            elif self.objective.is_lost_in_rounding(self.free):
                reason = "no step gains"
            else:
                reason = self._step(technique)
        if not self.has_true_hessian:
            self._find_hessian()
        if reason == "converged":
            self._take_last_step()
        return Optimum(
            self.free,
            *self.current,
            reason,
            tuple(self.values),
            self.ordering.binding(self.free),
            self.frozen,
        )

    def _search_covariances(self) -> None:
        """Where it applies, that search does all the work, and Newton's method only confirms it."""
        search = _covariance_search(self.objective)
        if search is None:
            return
        has_probes = self.objective.kernel.has_probes
        negligible = _NEGLIGIBLE_IN_COVARIANCES if has_probes else _NEGLIGIBLE_DECREMENT
        goal = negligible if self.polishes else self.options.nrtolerance
        reached = None
        for iterate in search.iterations(self.free):
            if reached is not None:
                shown = reached.evaluation._replace(hessian=self.current.hessian)
                direction = Direction(reached.step, True, reached.decrement)
                self.log.iteration(self._iteration, reached.free, shown, direction)
                self.values.append(iterate.evaluation.value)
            reached = iterate
            if self._iteration >= self.options._iterations:
                break
            if iterate.decrement < goal:
                self.barely_moved = True
                break
        if reached is None:
            return
        self.free = search.aim() if self.barely_moved else reached.free
        self.current = self.objective(self.free)
        if not self.barely_moved:
            return
        self._find_hessian()
        if has_probes:
            # That search has shown that no column of zeros should grow. Its curvature may be too
            # slight for probes to show the same, and no standard error depends on it.
            zeros = search.zeros_of_aim()
            hessian = self.current.hessian.copy()
            hessian[zeros] = 0
            hessian[:, zeros] = 0
            hessian[zeros, zeros] = -self.objective.weight
            self.current = self.current._replace(hessian=hessian)

    @property
    def _iteration(self) -> int:
        return len(self.values) - 1

    @property
    def _adapting(self) -> bool:
        """Whether the nodes move between evaluations, and the gradient does not know."""
        return self.objective.kernel.ignores_node_movement and not self.frozen

    def _choose_hessian(self, technique: str) -> None:
        endless = technique == "nr" and self._iteration > _MOST_ADAPTING
        if self._adapting and (self.failed_searches >= _MOST_FAILED_SEARCHES or endless):
            self.frozen = True
            self.uses_secant = False
            self._find_hessian()
        if technique == "bhhh":
            self._use_stand_in(-self.objective.outer(self.free))

    def _direction(self) -> Direction:
        return self.ordering.direction(self.free, self.current, self.options.difficult)

    def _has_converged(self, technique: str) -> bool:
        """Stata's test, confirmed with the true Hessian, and then any polishing."""
        polished = self._is_polished()
        if not ((self.barely_moved or polished) and self._passes()):
            return False
        stalled = self.direction.decrement > _STALLED * self.last_decrement
        spent = self.polishing > _MOST_POLISHING or (self.polishing > 0 and stalled)
        need_not_polish = spent or not self.polishes
        finished = polished or need_not_polish
        self.polishing += 1
        if not self.has_true_hessian and (finished or technique != "nr"):
            self._find_hessian()
            self.direction = self._direction()
        confirmed = self._passes() and (need_not_polish or self._is_polished(slack=10))
        return finished and confirmed and self.options._iterations > 0

    def _passes(self) -> bool:
        small = self.direction.decrement < self.options.nrtolerance
        return self.direction.concave and (small or self.options.nonrtolerance)

    def _is_polished(self, slack: float = 1.0) -> bool:
        """Whether the next step is negligible, or at most `slack` times that."""
        least = (
            _NEGLIGIBLE_WITH_PROBES if self.objective.kernel.has_probes else _NEGLIGIBLE_DECREMENT
        )
        negligible = self.direction.decrement < least * slack**2
        return negligible or self.direction.length < DEFAULTS.tolerance * slack

    def _step(self, technique: str) -> StoppingReason | None:
        """One iteration's move. It gives a reason if the search cannot go on."""
        self.uses_secant = self.uses_secant or self._newton_is_slow()
        self.last_decrement = self.direction.decrement if self.direction.concave else np.inf
        free = self.free
        value = self.current.value
        if not self._advance("bfgs" if technique == "nr" and self.uses_secant else technique):
            if self.has_true_hessian:
                if self._passes():
                    return "converged"
                if not self._adapting:
                    return "no step gains"
                self.failed_searches += _MOST_FAILED_SEARCHES
            self._find_hessian()
        self.values.append(self.current.value)
        moved = np.max(np.abs(self.free - free) / (np.abs(free) + 1), initial=0.0)
        gained = abs(self.current.value - value) / (abs(value) + 1)
        self.barely_moved = moved <= self.options.tolerance or gained <= self.options.ltolerance
        return None

    def _newton_is_slow(self) -> bool:
        _, concave, decrement = self.direction
        last = self.last_decrement
        if self._adapting and concave and last < 1 and decrement > _SLOW_WITH_FIXED_NODES * last:
            return True
        if self.objective.exact:
            return False
        slow = concave and _SLOW_WITH_ROUGH_HESSIAN * last < decrement < 1
        return slow or self._iteration >= _MOST_ROUGH_HESSIANS

    def _advance(self, technique: str) -> bool:
        """Move along the direction and update the Hessian. False if no length of step gains."""
        old = self.current
        order = 2 if technique == "nr" else 1
        move = line_search(
            self.objective, self.free, old, self.direction, order, self.frozen, self.log
        )
        if move is None:
            return False
        if move.disappointing and self.has_true_hessian:
            self.failed_searches += 1
        self.free = self.free + move.step
        self.current = move.reached
        self.has_true_hessian = self.objective.exact
        if order == 1:
            change = move.reached.gradient - old.gradient
            self._use_stand_in(secant_update(downward(old.hessian), move.step, change, technique))
        return True

    def _take_last_step(self) -> None:
        """It is too short to change the Hessian, and it doubles the estimates' digits."""
        if not (self._is_polished(slack=10) and self.direction.length < _LONGEST_LAST_STEP):
            return
        end = self.free + self.direction.step
        # A constraint between variances is singular where both are zero, which the step may hit.
        if np.isfinite(self.objective.parameterization.to_kernel(end)[0]).all():
            gain = float(self.direction.step @ self.current.gradient) / 2
            self.free = end
            self.current = self.current._replace(value=self.current.value + gain)

    def _use_stand_in(self, matrix: Floats) -> None:
        self.current = self.current._replace(hessian=matrix)
        self.has_true_hessian = False

    def _find_hessian(self) -> None:
        if self.objective.exact:
            self._evaluate_again(self.frozen)
        elif self.objective.kernel.has_probes:
            hessian = corrected_hessian(self.objective, self.free)
            self.current = self.current._replace(hessian=hessian)
        else:
            hessian = self.objective.differenced_hessian(self.free, self.current.hessian)
            self.current = self.current._replace(hessian=hessian)
        self.has_true_hessian = True

    def _evaluate_again(self, frozen: bool = False) -> None:
        """Where rounding rules, the search for the effects may fail at a point that it once
        reached. The last evaluation then stands."""
        again = self.objective(self.free, 2, frozen)
        if again.value > -np.inf:
            self.current = again


class _RoughSearch(_Search):
    """It takes the kernel's approximate Hessian for the true one."""

    def _search_covariances(self) -> None:
        """`explore` has tried that."""

    def _find_hessian(self) -> None:
        self._evaluate_again()
        self.has_true_hessian = True

    def _has_converged(self, technique: str) -> bool:
        return self._passes()


class _ValueSearch(_Search):
    _LONGEST_STEP = 1e-4
    _RELATIVE_ROUNDING = 2e-13  # of a log likelihood

    def _is_polished(self, slack: float = 1.0) -> bool:
        length = self.direction.length / slack
        decrement = self.direction.decrement / slack**2
        # The quadratic model misses the maximum by about its gain times the length of its step.
        allowed = _NEGLIGIBLE_DECREMENT + self._RELATIVE_ROUNDING * abs(self.current.value)
        accurate = length < self._LONGEST_STEP and length * decrement < allowed
        return accurate or decrement < _NEGLIGIBLE_DECREMENT

    def _passes(self) -> bool:
        return super()._passes() or (self.direction.concave and self._is_polished())
