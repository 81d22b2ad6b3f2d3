"""As many integration points as the estimates need, and the notes that say what was used."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import Notes
from mixedord.estimation.estimates import Estimates, examine
from mixedord.estimation.solver import Solved, Solver
from mixedord.estimation.verdict import accuracy
from mixedord.estimation.verdict.accuracy import IntegrationError
from mixedord.estimation.verdict.correction import describe_correction
from mixedord.estimation.verdict.perfect_groups import find_perfect_groups
from mixedord.estimation.verdict.separation import NoMaximum
from mixedord.likelihood.crossed_settings import can_correct
from mixedord.likelihood.integration import Integration, is_affordable
from mixedord.likelihood.tailored import TailoredRule
from mixedord.parameters.latent import error_variance, random_variance

# Where Stata's rule has failed, rules converge slowly, and two of them differ by less than either
# is wrong. So once points have been added, the error must fall to this share of what is tolerated.
_ONCE_REFINED = 0.5
# In several dimensions, a rule of our own choosing aims at 0.025 standard errors.
_IN_SEVERAL_DIMS = 0.25
# Under a large variance a group's integrand is nearly a step. These points follow it up to this
# ratio to the error's variance. At that ratio, no more rows than these are all fitted by chance.
_POINTS_FOR_STEPS = 128
_STEEPEST = 100.0
_FIT_BY_CHANCE = 1000
_RATIO_TO_START_AT = 4.0
_MOST_WORK_FOR_STEPS = 1e6  # rows times nodes, in several dimensions


class Refined(NamedTuple):
    solved: Solved
    estimates: Estimates
    error: IntegrationError | None  # None if the integral is exact, or could not be checked
    checked: bool

    @property
    def is_accurate(self) -> bool:
        optimum = self.solved.optimum
        within = self.error is None or self.error.size <= 1
        return optimum.converged and not optimum.frozen and within

    def perfect_groups(self, solver: Solver) -> NoMaximum | None:
        """If the effects can fit every row, and the rule has found no maximum short of that."""
        return None if self._follows_steps(solver) else find_perfect_groups(solver, self.solved)

    def _follows_steps(self, solver: Solver) -> bool:
        """Whether this is a maximum even if the effects can fit every row."""
        if self.error is None or _variance_ratio(solver, self.solved) >= _STEEPEST:
            return False
        is_fine = self.solved.integration.points >= _POINTS_FOR_STEPS
        if solver.integrated_dims == 1:
            return is_fine and self.is_accurate
        # No rule within reach is fine in every dimension, so either sign must do.
        return is_fine or (self.is_accurate and not self.solved.integration.asked)


def refine(solver: Solver, solved: Solved) -> Refined:
    """The fit, made again with more points while those would matter and the user gave none."""
    while True:
        rule = solved.integration
        estimates = examine(solved, solver.space)
        if accuracy.is_exact(solver, rule):
            return Refined(solved, estimates, None, True)
        if rule.method == "corrected":
            return Refined(solved, estimates, None, False)  # `describe` has its checks
        settled = solved.optimum.converged and not solved.optimum.frozen
        error = _error(solver, solved, estimates) if solved.optimum.converged else None
        accurate = settled and error is not None and error.size <= _aim(solver, rule)
        finer = None if accurate or rule.asked else following(solver, solved, rule)
        start = solved.optimum.free if settled else solver.start
        if finer is not None and _has_run_to_steps(solver, solved):
            finer = _rule_for_steps(solver, solved)
            start = _start_for_steps(solver, solved)
        if finer is None:
            return Refined(solved, estimates, error, error is not None)
        solved = solver.fit(start, finer)


def _variance_ratio(solver: Solver, solved: Solved) -> float:
    """Of the random effects' variance to the error's."""
    at = (solved.parameter_map, solver.space.to_standardized(solved.optimum.free)[0])
    return random_variance(*at) / error_variance(*at)


def _has_run_to_steps(solver: Solver, solved: Solved) -> bool:
    """Whether the next rule in the usual order is not worth trying. In several dimensions it still
    is while the groups may be fitted by chance and the variance is within reach."""
    is_small = solver.model.statistics.count <= _FIT_BY_CHANCE
    if solver.integrated_dims > 1 and is_small and _variance_ratio(solver, solved) < _STEEPEST:
        return False
    return find_perfect_groups(solver, solved) is not None


def _start_for_steps(solver: Solver, solved: Solved) -> Floats:
    """In several dimensions it is part of the way to the estimates, so that the variance grows
    again in the dimension that is given the points."""
    if solver.integrated_dims == 1:
        return solver.start
    share = np.sqrt(_RATIO_TO_START_AT / _variance_ratio(solver, solved))
    return np.asarray(solver.start + share * (solved.optimum.free - solver.start))


def _rule_for_steps(solver: Solver, solved: Solved) -> Integration | None:
    """A coarse rule can run past a maximum to perfectly fitted groups, and a fine one stop."""
    rule = solved.integration
    dims = solver.integrated_dims
    rows = solver.model.statistics.count
    if rows > _FIT_BY_CHANCE or rule.points >= _POINTS_FOR_STEPS:
        return None
    if dims == 1:
        return replace(rule, points=_POINTS_FOR_STEPS)
    points = [solver.usual_integration.points] * dims
    points[int(_strengths(solver, solved).argmax())] = _POINTS_FOR_STEPS
    steep = rule.using(TailoredRule(solver.integrated_levels, tuple(points)))
    return steep if rows * steep.nodes(dims) <= _MOST_WORK_FOR_STEPS else None


def following(solver: Solver, solved: Solved, rule: Integration) -> Integration | None:
    """The rule after this one for a model with these estimates, if one is cheap."""
    rows = solver.model.statistics.count
    return rule.following(solver.integrated_levels, rows, _strengths(solver, solved))


def _aim(solver: Solver, rule: Integration) -> float:
    """The error to settle for, as a share of what is tolerated."""
    if rule == solver.usual_integration:
        return 1.0
    return _ONCE_REFINED if solver.integrated_dims == 1 else _IN_SEVERAL_DIMS


def _strengths(solver: Solver, solved: Solved) -> Floats:
    """How far a standard deviation in each dimension moves the rows, up to a common factor."""
    if solver.model.design.crossed or solver.integrated_dims == 1:
        return np.ones(solver.integrated_dims)
    cross_products = solver.model.statistics.random
    columns, dimensions = np.array(solved.parameter_map.cholesky_entries).T
    factor = np.zeros((len(cross_products), solver.integrated_dims))
    factor[columns, dimensions] = solver.space.to_kernel(solved.optimum.free)[0][-len(columns) :]
    return np.asarray(np.sqrt((factor.T @ cross_products @ factor).diagonal().clip(0)))


def _error(solver: Solver, solved: Solved, estimates: Estimates) -> IntegrationError | None:
    rule = solved.integration
    if solver.model.design.crossed and rule.points == 1:
        return accuracy.measure_crossed(solver, solved, estimates)
    negligible = accuracy.NEGLIGIBLE * _aim(solver, rule)
    # Agreeing with a much cheaper rule clears this one. Differing from it proves nothing.
    for pilot in rule.pilots(solver.integrated_levels)[-1:]:
        error = accuracy.measure(solver, solved, estimates, pilot, negligible)
        if error.size < negligible:
            return error
    reference = rule.reference(solver.integrated_dims, solver.model.statistics.count)
    if reference is None:
        return None
    return accuracy.measure(solver, solved, estimates, reference, negligible)


def describe(solver: Solver, refined: Refined, notes: Notes) -> None:
    """Say what rule was used, if it is not Stata's, and whether it can be trusted."""
    solved, _, error, checked = refined
    rule = solved.integration
    dims = solver.integrated_dims
    rows = solver.model.statistics.count
    stata = solver.usual_integration
    if not rule.asked and rule != stata:
        sentence = _what_was_used(solver, rule)
        if is_affordable(stata.points, dims, rows):
            sentence += f" intpoints={stata.points} gives Stata's figures."
        notes.add(sentence)
    if rule.method == "corrected" and solved.optimum.converged and not checked:
        describe_correction(solver, solved, notes)
    elif solved.optimum.frozen:
        size = f"{rule.nodes(dims):,} nodes" if rule.tailored else f"{rule.points} points"
        notes.warn(
            f"Adaptive quadrature did not settle with {size}, so its nodes were "
            f"held still and the estimates are rough. {_remedy(solver, solved)}"
        )
    elif error is not None and error.size > 1:
        subject = "Laplace's method is biased here. " if rule.points == 1 else ""
        notes.warn(
            f"{subject}More integration points would move the estimates: {error.describe()}. "
            + _remedy(solver, solved)
        )
    elif error is not None and rule.tailored is not None and error.size > _aim(solver, rule):
        notes.add(f"No finer rule is within reach, and a small error remains: {error.describe()}.")
    elif not checked and solved.optimum.converged:
        notes.add("The accuracy of the integral was not checked, as no finer rule is within reach.")


def _what_was_used(solver: Solver, rule: Integration) -> str:
    if rule.tailored is None:
        is_first = rule == solver.integration
        reason = "more would be slow" if is_first else "fewer would be inaccurate"
        return f"The integral has {rule.points} points in each dimension, as {reason}."
    usual = f"{solver.usual_integration.points} points in each dimension"
    reason = "slow" if solver.integration.tailored else "inaccurate"
    return (
        f"The integral has its own rule ({rule.tailored.describe()}), as {usual} would be {reason}."
    )


def _remedy(solver: Solver, solved: Solved) -> str:
    rule = solved.integration
    if solver.model.design.crossed and rule.points == 1 and can_correct(solver.model.dims):
        remedy = "Pass intmethod='corrected', which removes most of this bias."
        if not solved.objective.kernel.has_probes:
            return remedy
        return (
            f"{remedy} It needs the exact factor, which is slower here and may not fit in memory."
        )
    if solver.model.design.crossed:
        return (
            "The bias shrinks as groups grow. A factor with few levels can be a fixed term "
            "instead, which lets quadrature integrate over the rest."
        )
    if rule.asked:
        return (
            "Leave out intmethod= and intpoints=, and as many points are used as are needed. "
            "fit.quadcheck() compares rules."
        )
    if sum(solver.model.dims) > 1:
        return "Drop a random term, so that more points are within reach."
    return (
        "With weights, rescale those of the rows: mo.pweight(..., scale='size')."
        if solver.model.weight > 1
        else "The variance is too large for quadrature to follow."
    )
