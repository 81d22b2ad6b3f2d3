"""As many random probes as the iterative path needs, and the note that says it was used."""

from mixedord.errors import Notes
from mixedord.estimation.solver import Solved, Solver
from mixedord.likelihood.iterative import IterativeKernel

# How far the estimates may lie from those of the exact factor, in their standard errors.
_TOLERATED = 0.03
# The bound is this many standard deviations over the choice of probes.
_DEVIATIONS = 3
# This many times the probes at least halves the error, as each also makes one more direction exact.
_GROWTH = 4
_MOST_PROBES = 256
_LEAST_STATED = 0.001  # as the error of a log likelihood


def add_probes(solver: Solver, solved: Solved) -> Solved:
    """The fit, made again with more probes while their error would matter. The exact factor takes
    over if that becomes the faster way, or if no number of probes is enough."""
    while solved.optimum.converged and _bound(solved) > _TOLERATED:
        kernel = solved.objective.kernel
        assert isinstance(kernel, IterativeKernel)
        rule = solved.integration
        if kernel.probes < _MOST_PROBES:
            rule = rule.with_crossed(probes=min(_GROWTH * kernel.probes, _MOST_PROBES))
        elif rule.crossed.exact_factor:
            break
        else:
            rule = rule.with_crossed(exact_factor=True)
        solved = solver.fit(solved.optimum.free, rule)
    return solved


def describe_probes(solved: Solved, notes: Notes) -> None:
    kernel = solved.objective.kernel
    if not isinstance(kernel, IterativeKernel):
        return
    opening = f"Laplace's method took the iterative path, with {kernel.probes} random probes"
    remedy = " intmethod='laplace' uses the exact factor wherever it fits in 2 GiB."
    if solved.integration.crossed.exact_factor:
        opening += ", since the exact factor would not fit in 2 GiB"
        remedy = ""
    bound = _bound(solved)
    if not solved.optimum.converged:
        notes.add(f"{opening}. Its error was not checked, for want of a maximum.{remedy}")
    elif kernel.errors is None:
        notes.add(f"{opening}. Its error was not checked, as that needs analytic derivatives.")
    elif bound <= _TOLERATED:
        loglik = stored_error(solved)["ll_error"]
        notes.add(
            f"{opening}. The estimates are within {_TOLERATED} standard errors, and the log "
            f"likelihood within about {loglik:.2g}, of those by the exact factor.{remedy}"
        )
    else:
        notes.warn(
            f"{opening}. They are too few here: the estimates may be {bound:.2g} standard "
            f"errors from those by the exact factor.{remedy}"
        )


def stored_error(solved: Solved) -> dict[str, float]:
    """On the iterative path, the bound on the log likelihood's distance from the exact factor's."""
    kernel = solved.objective.kernel
    if not isinstance(kernel, IterativeKernel) or kernel.errors is None:
        return {}
    return {"ll_error": max(_DEVIATIONS * kernel.errors.loglik, _LEAST_STATED)}


def _bound(solved: Solved) -> float:
    """On the distance from the exact factor's estimates, in standard errors."""
    kernel = solved.objective.kernel
    if not isinstance(kernel, IterativeKernel) or kernel.errors is None:
        return 0.0
    return _DEVIATIONS * kernel.errors.estimates
