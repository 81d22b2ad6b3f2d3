"""One verdict on a fit. Where a better fit can be had, it takes the first one's place."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Flags, Floats
from mixedord.errors import Notes, listing
from mixedord.estimation.estimates import Estimates, examine
from mixedord.estimation.optimizer import DEFAULTS, searches_fully
from mixedord.estimation.solver import Solved, Solver
from mixedord.estimation.verdict import highest, points
from mixedord.estimation.verdict.accuracy import TOLERATED_SHIFT
from mixedord.estimation.verdict.identification import (
    Unidentified,
    find_unidentified,
    is_plainly_identified,
)
from mixedord.estimation.verdict.probes import add_probes
from mixedord.estimation.verdict.runaway import find_runaway, find_vanished_sigma
from mixedord.estimation.verdict.separation import NoMaximum, find_separation
from mixedord.linalg import spectrum
from mixedord.parameters.constraints import row_norms
from mixedord.parameters.latent import ln_sigma
from mixedord.results import Status

# On the way to infinity, each Newton step moves some row by more than this many error units.
_RUNNING_STEP = 0.05
# Once there is no maximum, a parameter with this standard error, in units of its own column, has
# gone along with those that are infinite.
_UNBOUNDED = 30.0
_MOST_EXPLORING_WORK = 3e7  # rows times nodes times gradients, for one Hessian


class Verdict(NamedTuple):
    status: Status
    solved: Solved
    estimates: Estimates

    @property
    def converged(self) -> bool:
        """Whether the log likelihood is at its maximum."""
        return self.status not in ("separated", "stopped") and self.solved.optimum.converged


def judge(solver: Solver, first: Solved, notes: Notes) -> Verdict:
    options = solver.options
    if options._iterations == 0:
        notes.add("The model was not fitted: these are its starting values.")
        return Verdict("stopped", first, examine(first, solver.space))
    cut_short = first.optimum.reason == "iteration limit" and options.iterate < DEFAULTS.iterate
    # The questions are asked at the maximum itself, whatever the tolerances and the technique.
    start = first if cut_short or searches_fully(options) else solver.polish(first)
    case = _Case(solver, start, notes)
    if not cut_short:
        case.improve()
    verdict = case.verdict()
    if verdict.status != "converged" or verdict.solved is not start or start is first:
        return verdict
    # Nothing is amiss, so the estimates are those that the user's own options reached.
    estimates = examine(first, solver.space)
    gap = first.optimum.free - start.optimum.free
    distance = abs(float(gap @ start.optimum.hessian @ gap) / start.objective.weight) ** 0.5
    if distance <= TOLERATED_SHIFT and first.optimum.converged:
        return Verdict("converged", first, estimates)
    notes.warn(
        f"The search stopped about {distance:.2g} standard errors short of the maximum, so these "
        "are not maximum-likelihood estimates. Use the default tolerances and technique."
    )
    return Verdict("stopped", first, estimates)


class _Case:
    """The best fit so far, and what is known to be wrong with it."""

    def __init__(self, solver: Solver, solved: Solved, notes: Notes) -> None:
        self.solver = solver
        self.solved = solved
        self.notes = notes
        self.no_maximum: NoMaximum | None = None
        self.unidentified: Unidentified | None = None
        self.estimates: Estimates | None = None  # of `solved`, once it has been examined
        self.began_firm = _is_firm(solver, solved)
        if not self.began_firm:
            self.no_maximum = find_separation(solver)
        if not (self.began_firm and is_plainly_identified(solver)):
            self.unidentified = find_unidentified(solver, solved)

    def improve(self) -> None:
        """More points and other starts; and then whether what they reach is a maximum at all."""
        solver = self.solver
        vanished = None if self.unidentified else find_vanished_sigma(solver, self.solved)
        self.no_maximum = self.no_maximum or vanished
        if self.unidentified or vanished or (self.no_maximum and not self.solved.optimum.converged):
            if self.solved.integration.points:
                self.notes.add(
                    "The accuracy of the integral was not checked, for want of a single maximum."
                )
            return
        refined = points.refine(solver, add_probes(solver, self.solved))
        perfect = refined.perfect_groups(solver)
        # Under a rule that is not accurate, another start may only find a larger error.
        unreached = refined.solved is not self.solved and not refined.is_accurate
        if not (perfect or self.no_maximum or unreached):
            best = self._highest(refined)
            if best is not refined:
                refined = best
                perfect = best.perfect_groups(solver)
        is_unchanged = refined.solved is self.solved
        firm = self.began_firm if is_unchanged else _is_firm(solver, refined.solved)
        self.solved = refined.solved
        self.estimates = refined.estimates
        runaway = perfect
        if not (perfect or self.no_maximum or firm):
            runaway = find_runaway(solver, self.solved)
        self.no_maximum = self.no_maximum or runaway
        if runaway is None or refined.is_accurate:
            points.describe(solver, refined, self.notes)

    def _highest(self, refined: points.Refined) -> points.Refined:
        solver = self.solver
        solved = refined.solved
        if not highest.may_be_local(solver, solved, refined.estimates):
            return refined
        rule = solved.integration.for_exploring(solver.integrated_dims)
        gradients = 1 if solved.objective.exact else solver.space.size
        work = solver.model.statistics.count * max(rule.nodes(solver.integrated_dims), 1)
        if work * gradients > _MOST_EXPLORING_WORK:
            self.notes.add(
                "A model like this can have several maxima. Other starting values were not tried, "
                "as that would be slow: mo.Maximize(start=...) gives one."
            )
            return refined
        start = highest.find_higher(solver, solved, refined.estimates)
        if start is None:
            return refined
        other = points.refine(solver, add_probes(solver, solver.fit(start, solved.integration)))
        gain = other.solved.optimum.value - solved.optimum.value
        if gain <= highest.HIGHER * solved.objective.weight:
            return refined
        if solved.optimum.converged and other.solved.optimum.converged:
            self.notes.add(
                f"The likelihood has more than one maximum. This is the highest that was found, "
                f"{gain:.3g} above the one that the usual starting values reach."
            )
        return other

    def verdict(self) -> Verdict:
        solved = self.solved
        notes = self.notes
        searched = self.unidentified.searched if self.unidentified else None
        estimates = self.estimates or examine(solved, self.solver.space, searched)
        has_errors = estimates.jacobian.any(axis=1)
        unknown = estimates.unknown
        if self.unidentified:
            unknown = unknown | self.unidentified.parameters
        for sentence in estimates.boundaries:
            notes.add(sentence)
        status: Status = "boundary" if estimates.boundaries else "converged"
        if self.unidentified or (
            unknown.any() and solved.optimum.converged and not self.no_maximum
        ):
            status = "unidentified"
            notes.warn(
                f"The data do not identify {listing(estimates.names(unknown))}: other values fit "
                "equally well, so they have no standard errors. Drop a term or add a constraint."
            )
        if self.no_maximum:
            status = "separated"
            notes.warn(self.no_maximum.sentence)
            unknown = unknown | self.no_maximum.infinite | _unbounded(solved, estimates.jacobian)
        elif not solved.optimum.converged:
            status = status if self.unidentified else "stopped"
            steps = len(solved.optimum.iteration_log) - 1
            notes.warn(
                f"The fit did not converge in {steps} {'iteration' if steps == 1 else 'iterations'}"
                ", so these are not maximum-likelihood estimates. Simplify the model, or see "
                "mo.Maximize."
            )
        return Verdict(status, solved, replace(estimates, unknown=unknown & has_errors))


def _is_firm(solver: Solver, solved: Solved) -> bool:
    """Whether this is plainly a maximum: every direction has the information of an observation, and
    the next Newton step would move no row. Anything else only calls for a closer look."""
    optimum = solved.optimum
    information = -optimum.hessian / solved.objective.weight
    if not optimum.converged or len(optimum.binding):
        return False
    try:
        np.linalg.cholesky(information - np.eye(len(information)))
    except np.linalg.LinAlgError:
        return False
    step = np.linalg.solve(-optimum.hessian, optimum.gradient)
    # The columns are orthonormal, so no row's predictor moves by more than this.
    reach = np.linalg.norm(step) * np.sqrt(solver.model.statistics.count)
    standardized = solver.space.to_standardized(optimum.free)[0]
    sigma = np.exp(min(ln_sigma(solved.parameter_map, standardized), 0.0))
    return bool(reach < _RUNNING_STEP * sigma)


def _unbounded(solved: Solved, jacobian: Floats) -> Flags:
    curvatures, vectors = spectrum(solved.optimum.hessian / solved.objective.weight)
    errors = row_norms(jacobian @ vectors / np.sqrt(np.abs(curvatures).clip(1e-14)))
    return np.asarray(errors > _UNBOUNDED * row_norms(jacobian))
