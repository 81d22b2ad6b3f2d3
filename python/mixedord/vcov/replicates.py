"""Refits under other multipliers of the units, and the spread of their estimates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import Notes
from mixedord.progress import Progress
from mixedord.vcov.factored import FactoredCovariance
from mixedord.vcov.fitted import FittedLikelihood
from mixedord.vcov.units import LocalUnits, weighted_scores

_MOST_INFLUENCES = 1 << 24  # numbers, which take 128 MiB


@dataclass(frozen=True)
class ReplicationPlan:
    """The variance is the sum over replicates of `factors` times the squared deviation."""

    name: str
    multipliers: Callable[[int], Floats]  # of the units, in the replicate with this number
    factors: Floats
    mse: bool  # deviations from the estimates, and not from the replicates' mean
    copies: Floats | None = None  # how many identical replicates each one stands for


@dataclass(frozen=True)
class Replicated:
    covariance: FactoredCovariance
    draws: Floats  # (successful replicates, parameters)
    done: int  # counting copies
    failed: int

    @property
    def stored(self) -> dict[str, int]:
        return {"N_reps": self.done, "N_misreps": self.failed}


def replicate(
    fitted: FittedLikelihood, plan: ReplicationPlan, progress: bool | None, notes: Notes
) -> Replicated:
    """Failed replicates are left out, and the others are scaled up to stand for them."""
    count = len(plan.factors)
    draws = np.empty((count, len(fitted.estimates)))
    influence = _influence(fitted)

    def refit(number: int) -> Floats:
        multipliers = plan.multipliers(number)
        # A start from the linear approximation saves a quarter of the passes, if it is possible.
        nearer = [] if influence is None else [fitted.free_params + (multipliers - 1) @ influence]
        for start in (*nearer, fitted.free_params):
            if (values := fitted.refit(fitted, multipliers, start)) is not None:
                return values
        return np.full(len(fitted.estimates), np.nan)

    with Progress(plan.name, progress, count) as bar:
        for number, values in enumerate(fitted.units.map(refit, range(count))):
            draws[number] = values
            bar.advance()
    good = np.isfinite(draws).all(axis=1)
    copies = np.ones(count) if plan.copies is None else plan.copies
    done = round(copies[good].sum())
    failed = round(copies[~good].sum())
    if failed:
        notes.warn(
            f"{failed:,} of {done + failed:,} {plan.name} replicates failed, by not converging or "
            "by losing a rare category or level. "
            + (f"The standard errors use the other {done:,}." if done > 1 else "Too few are left.")
        )
    draws = draws[good]
    factors = plan.factors * copies
    if done < 2:
        unknown = FactoredCovariance.constant(len(fitted.estimates), np.nan)
        return Replicated(unknown, draws, done, failed)
    deviations = draws - (fitted.estimates if plan.mse else copies[good] @ draws / done)
    deviations[:, ~fitted.jacobian.any(axis=1)] = 0
    factors = factors[good] * factors.sum() / factors[good].sum()
    return Replicated(FactoredCovariance(deviations.T * np.sqrt(factors)), draws, done, failed)


def _influence(fitted: FittedLikelihood) -> Floats | None:
    """The maximum's derivatives in the units' multipliers, where they are at hand and few."""
    kernel = fitted.objective.kernel
    if (
        not isinstance(fitted.units, LocalUnits)
        or kernel.units * len(fitted.free_params) > _MOST_INFLUENCES
    ):
        return None
    kernel_params, jacobian = fitted.space.to_kernel(fitted.free_params)
    transform = jacobian @ fitted.inverse_information
    return np.vstack([scores @ transform for _, scores in weighted_scores(kernel, kernel_params)])
