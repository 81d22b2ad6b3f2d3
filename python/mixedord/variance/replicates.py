"""Refits under other multipliers of the units, and the spread of their estimates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import ModelError, Notes
from mixedord.maximize.newton import maximize
from mixedord.options.maximize import Maximize
from mixedord.progress import Progress
from mixedord.variance.maximum import Maximum

# The search stops within 1e-4 standard errors of the maximum, and then takes one more step.
_SEARCH = Maximize(iterate=60, ltolerance=1.0, nrtolerance=1e-8)
# A replicate with less than this share of the full fit's information in some direction has lost
# a category or a level, or is separated.
_LEAST_INFORMATION = 1e-6


@dataclass(frozen=True)
class Plan:
    """The variance is the sum over replicates of `factors` times the squared deviation."""

    name: str
    multipliers: Callable[[int], Floats]  # of the units, in the replicate with this number
    factors: Floats
    mse: bool  # deviations from the estimates, and not from the replicates' mean
    copies: Floats | None = None  # how many identical replicates each one stands for


@dataclass(frozen=True)
class Replicated:
    vcov: Floats
    draws: Floats  # (successful replicates, parameters)
    done: int  # counting copies
    failed: int

    @property
    def stored(self) -> dict[str, int]:
        return {"N_reps": self.done, "N_misreps": self.failed}


def replicate(at: Maximum, plan: Plan, progress: bool | None, notes: Notes) -> Replicated:
    """Failed replicates are left out, and the others are scaled up to stand for them."""
    count = len(plan.factors)
    draws = np.empty((count, len(at.values)))
    with Progress(plan.name, progress, count) as bar:
        refits = at.units.map(lambda number: _refit(at, plan.multipliers(number)), range(count))
        for number, values in enumerate(refits):
            draws[number] = values
            bar.advance()
    good = np.isfinite(draws).all(axis=1)
    copies = np.ones(count) if plan.copies is None else plan.copies
    done, failed = round(copies[good].sum()), round(copies[~good].sum())
    if failed:
        notes.doubt(
            f"{failed:,} of {done + failed:,} {plan.name} replicates failed, by not converging or "
            "by losing a rare category or level. "
            + (f"The standard errors use the other {done:,}." if done > 1 else _NONE_LEFT)
        )
    draws, factors = draws[good], plan.factors * copies
    if done < 2:
        return Replicated(np.full((len(at.values),) * 2, np.nan), draws, done, failed)
    deviations = draws - (at.values if plan.mse else copies[good] @ draws / done)
    deviations[:, ~at.jacobian.any(axis=1)] = 0
    factors = factors[good] * factors.sum() / factors[good].sum()
    return Replicated((deviations.T * factors) @ deviations, draws, done, failed)


_NONE_LEFT = "Too few are left for standard errors."


def _refit(at: Maximum, multipliers: Floats) -> Floats:
    """The reported estimates, or NaN."""
    failure = np.full(len(at.values), np.nan)
    try:
        found = maximize(at.objective.fork(multipliers, threads=1), at.point, _SEARCH)
        information = np.linalg.eigvalsh(-at.root.T @ found.hessian @ at.root)
    except (ModelError, np.linalg.LinAlgError):
        return failure
    if not found.converged or information.min(initial=1.0) < _LEAST_INFORMATION:
        return failure
    return at.space.values(found.theta)[0]
