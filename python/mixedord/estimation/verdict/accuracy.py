"""How far the error of integration moves the estimates and their standard errors.

One Newton step under a better rule says where the estimates would go, and that rule's Hessian
gives their standard errors there.
"""

from dataclasses import replace
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.estimation.data import LocalData
from mixedord.estimation.estimates import Estimates
from mixedord.estimation.solver import Solved, Solver
from mixedord.likelihood.integration import Integration
from mixedord.likelihood.kernel import Evaluation
from mixedord.likelihood.laplace_bias import laplace_bias
from mixedord.likelihood.objective import Objective

TOLERATED_SHIFT = 0.1  # in standard errors
TOLERATED_STRETCH = 0.05  # the relative change in a standard error
# A rough check, as on a sample of groups, clears a rule if it finds under this share of the aim.
NEGLIGIBLE = 0.25
# To move an estimate by a tenth of a standard error, over sqrt(G) of G groups must be badly
# integrated. A sample of a few times sqrt(G) then meets some of them.
_SAMPLED_PER_ROOT = 2
_LEAST_SAMPLED_ROWS = 500
_MOST_SAMPLED_WORK = 0.75  # under both rules, as a share of a whole pass under the better one
_WORK_OF_SAMPLING = 20_000  # rows times nodes that take as long as a second pass adds


class IntegrationError(NamedTuple):
    reference: str  # the better rule, for a message
    shift: float  # the largest, in standard errors
    shifted: str  # the parameter that has it
    stretch: float
    stretched: str

    @property
    def size(self) -> float:
        """As a multiple of what is tolerated."""
        return max(self.shift / TOLERATED_SHIFT, self.stretch / TOLERATED_STRETCH)

    def describe(self) -> str:
        if self.shift == np.inf:
            return f"with {self.reference}, the likelihood is quite another"
        if self.shift / TOLERATED_SHIFT >= self.stretch / TOLERATED_STRETCH:
            change = f"{self.shifted!r} moves by about {self.shift:.2g} standard errors"
        else:
            amount = f"about {self.stretch:.0%}" if self.stretch < 1 else "a factor of two or more"
            change = f"the standard error of {self.stretched!r} changes by {amount}"
        return f"with {self.reference}, {change}"


def is_exact(solver: Solver, rule: Integration) -> bool:
    """With nothing to integrate, or with point data, whose posteriors are normal."""
    censoring = solver.model.statistics.censoring
    is_normal = len(censoring) > 0 and not censoring[1:].any()
    return rule.points == 0 or (is_normal and rule.method != "ghermite")


def measure(
    solver: Solver, solved: Solved, estimates: Estimates, reference: Integration, negligible: float
) -> IntegrationError:
    """Against another rule, on a sample of the groups if that shows a `negligible` error."""
    other = replace(
        solver.objective(solved.parameter_map, rule=reference), parameterization=solver.space
    )
    if solved.objective.kernel.ignores_node_movement:
        other.kernel.start_from(solved.objective.kernel)
    label = reference.describe()
    free = solved.optimum.free
    errors = _standard_errors(solver, solved, estimates)
    units = other.kernel.units
    rows = solver.model.statistics.count
    share = max(_SAMPLED_PER_ROOT / sqrt(units), _LEAST_SAMPLED_ROWS / rows)
    nodes = [rule.nodes(solver.integrated_dims) for rule in (solved.integration, reference)]
    saves = share * rows * sum(nodes) + _WORK_OF_SAMPLING < _MOST_SAMPLED_WORK * rows * nodes[1]
    # A kernel skips the groups that a sample leaves out, but independent rows go by in blocks.
    if solved.parameter_map.blocks and solved.objective.kernel.hessian == "exact" and saves:
        samples = [x.kernel.sample(ceil(share * units)) for x in (solved.objective, other)]
        if samples[0] is not None and samples[1] is not None:
            used, better = (Objective(kernel, solver.space)(free) for kernel in samples if kernel)
            error = _compare(estimates, errors, label, used, better)
            if error.size < negligible:
                return error
    optimum = solved.optimum
    used = Evaluation(optimum.value, optimum.gradient, optimum.hessian)
    return _compare(estimates, errors, label, used, other(free))


def measure_crossed(
    solver: Solver, solved: Solved, estimates: Estimates
) -> IntegrationError | None:
    """Laplace's bias, by quadrature over each group with the other factors' effects held still."""
    assert isinstance(solver.data, LocalData)
    kernel_params, jacobian = solver.space.to_kernel(solved.optimum.free)
    bias = laplace_bias(solver.data, solved.parameter_map, solved.objective.kernel, kernel_params)
    if bias is None:
        return None
    nothing = np.zeros_like(estimates.inverse)
    return _compare(
        estimates,
        _standard_errors(solver, solved, estimates),
        "quadrature over each group",
        Evaluation(0.0, np.zeros(len(nothing)), nothing),
        Evaluation(bias.value, bias.gradient @ jacobian, nothing),
    )


def measure_shift(
    solver: Solver, solved: Solved, estimates: Estimates, reference: Integration, label: str
) -> IntegrationError:
    """Against a rule whose Hessian is not at hand, so of the estimates alone."""
    other = replace(
        solver.objective(solved.parameter_map, rule=reference), parameterization=solver.space
    )
    optimum = solved.optimum
    used = Evaluation(optimum.value, optimum.gradient, optimum.hessian)
    better = other(optimum.free, 1)._replace(hessian=optimum.hessian)
    return _compare(estimates, _standard_errors(solver, solved, estimates), label, used, better)


def _standard_errors(solver: Solver, solved: Solved, estimates: Estimates) -> Floats:
    """Zero where there is none. Weights that are not counts have no scale of their own, so with
    them these are the sandwich's."""
    bread = estimates.jacobian @ estimates.inverse
    variances = np.einsum("ij,ij->i", bread, estimates.jacobian)
    sums = solver.model.statistics
    if sums.weight != sums.frequency and solved.objective.kernel.units > 1:
        meat = solved.objective.fork().outer(solved.optimum.free, power=2)
        variances = np.einsum("ij,ij->i", bread @ meat, bread)
    return np.where(estimates.unknown, 0.0, np.sqrt(variances.clip(0)))


def _compare(
    estimates: Estimates, errors: Floats, label: str, used: Evaluation, better: Evaluation
) -> IntegrationError:
    known = errors > 0
    if not known.any():
        return IntegrationError(label, 0.0, "", 0.0, "")
    if not np.isfinite(used.value + better.value):
        return IntegrationError(label, np.inf, "", np.inf, "")
    jacobian = estimates.jacobian[known]
    bread = jacobian @ estimates.inverse
    shifts = np.abs(bread @ (better.gradient - used.gradient)) / errors[known]
    # To first order, the inverse of minus the Hessian changes by D (H' - H) D.
    changes = np.einsum("ij,ij->i", bread @ (better.hessian - used.hessian), bread)
    stretches = np.abs(changes) / np.einsum("ij,ij->i", bread, jacobian) / 2
    names = estimates.names(known)
    shifted = int(shifts.argmax())
    stretched = int(stretches.argmax())
    return IntegrationError(
        label, shifts[shifted], names[shifted], stretches[stretched], names[stretched]
    )
