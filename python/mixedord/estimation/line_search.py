"""How far to go along a direction of ascent."""

from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.estimation.directions import Direction
from mixedord.estimation.iteration_log import Log
from mixedord.likelihood.kernel import Evaluation
from mixedord.likelihood.objective import Objective

_LONGEST_STEP = 3.0  # in parameters of size one
# While nodes adapt, the gradient may not point uphill at all, so the search gives up sooner.
_MOST_TRIALS = 40
_MOST_TRIALS_ADAPTING = 12
# A relative loss this small may be rounding, or the quadrature's error changing as the nodes move.
_ROUNDING = 1e-13
_QUADRATURE_NOISE = 1e-4
_PROBE_NOISE = 0.1  # in observations: the same for probes, whatever the size of the value
_MOST_OVERSHOOT = 0.8  # of the slope at the start, with the opposite sign


class Move(NamedTuple):
    step: Floats
    reached: Evaluation
    disappointing: bool  # cut three times or more, for under a tenth of the promised gain


def line_search(
    objective: Objective,
    free: Floats,
    start: Evaluation,
    direction: Direction,
    order: int,
    frozen: bool,
    log: Log,
) -> Move | None:
    """The step, shortened until it gains, with `order` derivatives there. None if none gains."""
    adapting = objective.kernel.ignores_node_movement and not frozen
    noise = value_noise(objective, start.value, adapting)
    longest = _LONGEST_STEP * max(1.0, np.abs(free).max(initial=0.0))
    share = longest / max(direction.length, longest)
    for trial in range(_MOST_TRIALS_ADAPTING if adapting else _MOST_TRIALS):
        step = share * direction.step
        reached = objective(free + step, order, frozen)
        log.step(share, reached.value)
        promised = float(start.gradient @ step)
        gain = reached.value - start.value
        if is_uphill(gain, noise, start.gradient, reached.gradient, step):
            return Move(step, reached, trial >= 3 and gain < 0.1 * promised)
        # The peak of the parabola through the two values and the first slope.
        peak = promised / (2 * (promised - gain)) if promised > 0 else 0.0
        share *= 0.5 if gain == -np.inf else min(max(peak, 0.1), 0.5)
    objective(free, 0, frozen)  # puts the nodes back
    return None


def value_noise(objective: Objective, value: float, adapting: bool = False) -> float:
    """How much a step uphill may seem to lose."""
    noise = (_QUADRATURE_NOISE if adapting else _ROUNDING) * (abs(value) + 1e3 * objective.weight)
    return noise + _PROBE_NOISE * objective.weight * objective.kernel.has_probes


def is_uphill(gain: float, noise: float, before: Floats, after: Floats, step: Floats) -> bool:
    """Within the noise, the gradients at both ends of the step decide."""
    return gain >= 0 or (gain >= -noise and bool(after @ step > -_MOST_OVERSHOOT * before @ step))
