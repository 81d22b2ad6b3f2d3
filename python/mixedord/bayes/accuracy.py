"""Whether the sampler's quadrature is accurate over the whole posterior.

An error in the log likelihood that is the same everywhere does no harm. One that varies reweights
the draws, and its standard deviation over them bounds how far any posterior mean moves, in
posterior standard deviations.
"""

import numpy as np

from mixedord.arrays import Floats
from mixedord.bayes.target import Target
from mixedord.errors import Notes
from mixedord.estimation.solver import Solved, Solver
from mixedord.estimation.verdict.accuracy import is_exact
from mixedord.estimation.verdict.points import following
from mixedord.likelihood.integration import Integration

TOLERATED = 0.1  # in posterior standard deviations
# Before sampling, the posterior is known only as a normal, so the aim is lower.
AIMED = 0.04
PROBES = 40
# The sampler makes tens of thousands of passes. Unasked, one may have this many rows times nodes,
# or else this many times the work of the rule that was fitted.
_CHEAP_WORK = 2e6
_MOST_SLOWDOWN = 5


def integration_error(solver: Solver, target: Target, points: Floats) -> float | None:
    """Over these points of the posterior; None if there is no rule to compare with."""
    rule = target.integration
    if is_exact(solver, rule):
        return 0.0
    dims = solver.integrated_dims
    if solver.model.design.crossed and rule.points == 1:
        return None
    # Two neighbouring rules can agree while both are wrong, so one is skipped where that is cheap.
    beyond = (rule.finer(dims) or rule) if dims == 1 else rule
    reference = beyond.reference(dims, solver.model.statistics.count)
    if reference is None:
        return None
    kernels = (target.kernel, target.kernel_under(reference))
    used, better = np.array(
        [
            [kernel.fork().evaluate(target.kernel_params(point), 0).value for point in points]
            for kernel in kernels
        ]
    )
    both = np.isfinite(used) & np.isfinite(better)
    return float(np.std(better[both] - used[both])) if both.sum() > 1 else None


def finer_rule(solver: Solver, fitted: Solved, rule: Integration) -> Integration | None:
    """The next rule, unless the user chose the points or sampling would take too long."""
    dims = solver.integrated_dims
    if rule.asked:
        return None
    finer = rule.finer(dims) if rule.tailored is None else following(solver, fitted, rule)
    if finer is None:
        return None
    nodes = finer.nodes(dims)
    is_cheap = nodes * solver.model.statistics.count <= _CHEAP_WORK
    return finer if is_cheap or nodes <= _MOST_SLOWDOWN * fitted.integration.nodes(dims) else None


def describe(fitted: Integration, rule: Integration, error: float | None, notes: Notes) -> None:
    if rule.tailored is not None and rule.tailored != fitted.tailored:
        notes.add(
            f"The sampler's integral has a finer rule ({rule.tailored.describe()}), as the fit's "
            "would be inaccurate in part of the posterior."
        )
    elif rule.points > max(fitted.points, 1):
        notes.add(
            f"The sampler's integral has {rule.points} points in each dimension, as fewer would be "
            "inaccurate in part of the posterior."
        )
    if error is None:
        notes.add(
            "The accuracy of the integral was not checked over the posterior, as no finer rule is "
            "within reach."
        )
    elif error > TOLERATED:
        remedy = (
            "Leave intmethod= and intpoints= out of the fit, and as many are used as are needed."
            if rule.asked
            else "Fit with a larger intpoints=, which will be slow, or bound the variances' priors."
        )
        notes.warn(
            "More integration points would move the posterior, by up to about "
            f"{error:.2g} standard deviations. {remedy}"
        )
