"""As many integration points as the estimates need, and the notes that say what was used."""

from typing import NamedTuple

from mixedord.errors import Notes
from mixedord.estimation.estimates import examine
from mixedord.estimation.solver import Solved, Solver
from mixedord.estimation.verdict import accuracy
from mixedord.estimation.verdict.accuracy import IntegrationError
from mixedord.estimation.verdict.correction import describe_correction
from mixedord.estimation.verdict.perfect_groups import find_perfect_groups
from mixedord.likelihood.integration import Integration, can_correct, is_affordable

# Where Stata's rule has failed, rules converge slowly, and two of them differ by less than either
# is wrong. So once points have been added, the error must fall to this share of what is tolerated.
_ONCE_REFINED = 0.5


class Refined(NamedTuple):
    solved: Solved
    error: IntegrationError | None  # None if the integral is exact, or could not be checked
    checked: bool

    @property
    def is_accurate(self) -> bool:
        optimum = self.solved.optimum
        within = self.error is None or self.error.size <= 1
        return optimum.converged and not optimum.frozen and within


def refine(solver: Solver, solved: Solved) -> Refined:
    """The fit, made again with more points while those would matter and the user gave none."""
    dims = solver.integrated_dims
    rows = solver.model.statistics.count
    tolerated = 1.0
    while True:
        rule = solved.integration
        if accuracy.is_exact(solver, rule):
            return Refined(solved, None, True)
        if rule.method == "corrected":
            return Refined(solved, None, False)  # `describe` has its checks
        settled = solved.optimum.converged and not solved.optimum.frozen
        error = _error(solver, solved) if solved.optimum.converged else None
        finer = None if rule.asked else rule.finer(dims)
        accurate = settled and error is not None and error.size <= tolerated
        if (
            accurate
            or finer is None
            or not finer.is_cheap(dims, rows)
            or find_perfect_groups(solver, solved)
        ):
            return Refined(solved, error, error is not None)
        solved = solver.fit(solved.optimum.free if settled else solver.start, finer)
        tolerated = _ONCE_REFINED


def _error(solver: Solver, solved: Solved) -> IntegrationError | None:
    estimates = examine(solved, solver.space)
    rule = solved.integration
    if solver.model.design.crossed and rule.points == 1:
        return accuracy.measure_crossed(solver, solved, estimates)
    reference = rule.reference(solver.integrated_dims, solver.model.statistics.count)
    return None if reference is None else accuracy.measure(solver, solved, estimates, reference)


def describe(solver: Solver, refined: Refined, notes: Notes) -> None:
    """Say what rule was used, if it is not Stata's, and whether it can be trusted."""
    solved, error, checked = refined
    rule = solved.integration
    dims = solver.integrated_dims
    rows = solver.model.statistics.count
    stata = solver.usual_integration
    if not rule.asked and rule != stata:
        reason = (
            "as fewer would be inaccurate"
            if rule != solver.integration
            else "as more would be slow"
        )
        sentence = f"The integral has {rule.points} points in each dimension, {reason}."
        if is_affordable(stata.points, dims, rows):
            sentence += f" intpoints={stata.points} gives Stata's figures."
        notes.add(sentence)
    if rule.method == "corrected" and solved.optimum.converged and not checked:
        describe_correction(solver, solved, notes)
    elif solved.optimum.frozen:
        notes.warn(
            f"Adaptive quadrature did not settle with {rule.points} points, so its nodes were "
            f"held still and the estimates are rough. {_remedy(solver, rule)}"
        )
    elif error is not None and error.size > 1:
        subject = "Laplace's method is biased here. " if rule.points == 1 else ""
        notes.warn(
            f"{subject}More integration points would move the estimates: {error.describe()}. "
            + _remedy(solver, rule)
        )
    elif not checked and solved.optimum.converged:
        notes.add("The accuracy of the integral was not checked, as no finer rule is within reach.")


def _remedy(solver: Solver, rule: Integration) -> str:
    if solver.model.design.crossed and rule.points == 1 and can_correct(solver.model.dims):
        return "Pass intmethod='corrected', which removes most of this bias."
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
