"""Newton's method and its relatives, with step control and the manual's test of convergence."""

from dataclasses import dataclass
from itertools import chain, cycle, repeat

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import ModelError
from mixedord.estimation.directions import direction, downward, secant_update
from mixedord.estimation.iteration_log import Log
from mixedord.likelihood.kernel import Evaluation
from mixedord.likelihood.objective import Objective
from mixedord.options.maximize import Maximize

DEFAULTS = Maximize()
# Under the default tolerances the search goes on past the manual's test until g'(-H)^-1 g is
# below this, or the step is within `tolerance`, so that printed digits do not depend on the path.
_POLISHED = 1e-10
_MOST_POLISHING = 25
# Adaptive nodes are held still after this many steps that the gradient misled, or iterations.
_MOST_MISLED, _MOST_ADAPTING = 2, 60
_LONGEST_STEP = 3.0  # in parameters of size one


@dataclass(frozen=True)
class Optimum:
    free: Floats
    value: float
    gradient: Floats
    hessian: Floats
    converged: bool
    iteration_log: tuple[float, ...]  # the log likelihood at the start and after each iteration
    frozen: bool = False  # whether the nodes had to be held still


def maximize(
    objective: Objective, start: Floats, options: Maximize = DEFAULTS, log: Log | None = None
) -> Optimum:
    return _Search(objective, start, options, log or Log(DEFAULTS)).run()


def maximum_value(objective: Objective, start: Floats, log: Log) -> Optimum:
    """For a comparison fit, whose value counts to every digit but whose estimates do not."""
    return _ValueSearch(objective, start, DEFAULTS, log).run()


class _Search:
    """`at.hessian` is the matrix in use, which is the true Hessian only while `true` is set."""

    def __init__(self, objective: Objective, start: Floats, options: Maximize, log: Log) -> None:
        self.objective, self.options, self.log, self.theta = objective, options, log, start
        self.at, self.true = objective(start), objective.exact
        self.ignores_node_movement, self.frozen, self.misled = (
            objective.kernel.ignores_node_movement,
            False,
            0,
        )
        if self.at.value == -np.inf:
            raise ModelError(
                "The likelihood is zero at the starting values: cutpoints must increase, and a "
                "covariance matrix must be possible. Change start= or the constraints."
            )
        # Whether "nr" goes on by BFGS updates, because new Hessians are dear or do not help.
        self.secant = not objective.exact and objective.kernel.hessian == "poor"
        if self.secant:
            self._find_hessian()
        tolerances = ("tolerance", "ltolerance", "nrtolerance", "nonrtolerance")
        self.polishes = all(
            getattr(options, name) == getattr(DEFAULTS, name) for name in tolerances
        )

    def run(self) -> Optimum:
        options, iteration_log = self.options, [self.at.value]
        techniques = cycle(options._schedule())
        schedule = chain.from_iterable(repeat(name, count) for name, count in techniques)
        settled, before, polishing, converged = False, np.inf, 0, False
        for number, scheduled in enumerate(schedule):
            technique = "nr" if polishing else scheduled
            endless = technique == "nr" and number > _MOST_ADAPTING
            if self.ignores_node_movement and (self.misled >= _MOST_MISLED or endless):
                self.ignores_node_movement, self.frozen, self.secant = False, True, False
                self._find_hessian()
            if technique == "bhhh":
                self._use(-self.objective.outer(self.theta), true=False)
            step, concave, decrement = self._direction()
            spent = polishing > _MOST_POLISHING or (polishing > 0 and decrement > 0.9 * before)
            polished = self._is_polished(step, decrement)
            if (settled or polished) and self._passes(step, concave, decrement):
                polishing += 1
                last = polished or spent or not self.polishes
                if not self.true and (last or technique != "nr"):
                    self._find_hessian()
                    step, concave, decrement = self._direction()
                converged = (
                    last and self._passes(step, concave, decrement) and options._iterations > 0
                )
                converged &= (
                    spent or not self.polishes or self._is_polished(step / 10, decrement / 100)
                )
            self.log.iteration(number, self.theta, self.at, decrement, concave)
            if converged or number >= options._iterations:
                converged |= (
                    number > 0 and self.true and settled and self._passes(step, concave, decrement)
                )
                break
            # With a gradient or a Hessian that is not the function's own, Newton is only linear.
            self.secant |= (
                self.ignores_node_movement and concave and 0.02 * before < decrement and before < 1
            )
            self.secant |= not self.objective.exact and concave and 0.002 * before < decrement < 1
            self.secant |= not self.objective.exact and number >= 10
            theta, value, before = self.theta, self.at.value, decrement if concave else np.inf
            if not self._advance(step, "bfgs" if technique == "nr" and self.secant else technique):
                converged = self.true and self._passes(step, concave, decrement)
                if converged or (self.true and not self.ignores_node_movement):
                    break
                self.misled += _MOST_MISLED * self.true
                self._find_hessian()
            iteration_log.append(self.at.value)
            moved = np.max(np.abs(self.theta - theta) / (np.abs(theta) + 1), initial=0.0)
            gained = abs(self.at.value - value) / (abs(value) + 1)
            settled = bool(moved <= options.tolerance or gained <= options.ltolerance)
        if not self.true:
            self._find_hessian()
        # The last step is too short to change the Hessian, and it doubles the estimates' digits.
        near = (
            self._is_polished(step / 10, decrement / 100) and np.abs(step).max(initial=0.0) < 1e-3
        )
        if converged and near:
            self.theta = self.theta + step
            self.at = self.at._replace(value=self.at.value + float(step @ self.at.gradient) / 2)
        return Optimum(self.theta, *self.at, converged, tuple(iteration_log), self.frozen)

    def _direction(self) -> tuple[Floats, bool, float]:
        step, concave = direction(self.at.gradient, self.at.hessian, self.options.difficult)
        return step, concave, float(step @ self.at.gradient) / self.objective.weight

    def _is_polished(self, step: Floats, decrement: float) -> bool:
        longest = np.abs(step).max(initial=0.0)
        return bool(decrement < _POLISHED or longest < DEFAULTS.tolerance)

    def _passes(self, step: Floats, concave: bool, decrement: float) -> bool:
        return concave and (self.options.nonrtolerance or decrement < self.options.nrtolerance)

    def _use(self, hessian: Floats, true: bool) -> None:
        self.at, self.true = self.at._replace(hessian=hessian), true

    def _find_hessian(self) -> None:
        if self.objective.exact:
            self.at, self.true = self.objective(self.theta, 2, self.frozen), True
        else:
            self._use(self.objective.differenced_hessian(self.theta, self.at.hessian), true=True)

    def _advance(self, step: Floats, technique: str) -> bool:
        """Move along `step`, shortening it until it gains. False if no length does."""
        old, order = self.at, 2 if technique == "nr" else 1
        longest = _LONGEST_STEP * max(1.0, np.abs(self.theta).max(initial=0.0))
        length = min(1.0, longest / max(np.abs(step).max(initial=0.0), 1e-300))
        for trial in range(12 if self.ignores_node_movement else 40):  # noqa: B007
            new = self.objective(self.theta + length * step, order, self.frozen)
            self.log.step(length, new.value)
            if self._gains(old, new, length * step):
                break
            # The peak of the parabola through the two values and the first slope.
            slope = length * float(old.gradient @ step)
            peak = slope / (2 * (slope + old.value - new.value)) if slope > 0 else 0.0
            length *= 0.5 if new.value == -np.inf else min(max(peak, 0.1), 0.5)
        else:
            self.objective(self.theta, 0, self.frozen)
            return False
        promised = length * float(old.gradient @ step)
        self.misled += trial >= 3 and self.true and new.value - old.value < 0.1 * promised
        self.theta, self.at = self.theta + length * step, new
        self.true = order == 2 and self.objective.exact
        if order == 1:
            change = new.gradient - old.gradient
            self._use(secant_update(downward(old.hessian), length * step, change, technique), False)
        return True

    def _gains(self, old: Evaluation, new: Evaluation, step: Floats) -> bool:
        if new.value >= old.value:
            return True
        # A small loss may be rounding, or the quadrature's own error changing as the nodes move.
        # The slopes at both ends of the step then tell whether it went uphill.
        slack = 1e-4 if self.ignores_node_movement else 1e-13
        if old.value - new.value > slack * (abs(old.value) + 1e3 * self.objective.weight):
            return False
        return bool(new.gradient @ step > -0.8 * (old.gradient @ step))


class _ValueSearch(_Search):
    def _is_polished(self, step: Floats, decrement: float) -> bool:
        # The quadratic model misses the maximum by about its gain times the length of its step.
        longest = np.abs(step).max(initial=0.0)
        small = longest < 1e-4 and longest * decrement < 1e-10 + 2e-13 * abs(self.at.value)
        return bool(small or decrement < _POLISHED)

    def _passes(self, step: Floats, concave: bool, decrement: float) -> bool:
        return super()._passes(step, concave, decrement) or (
            concave and self._is_polished(step, decrement)
        )
