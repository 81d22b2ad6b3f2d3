"""The bootstrap and the jackknife. A unit that is drawn twice has a multiplier of two."""

import secrets

import numpy as np

from mixedord.arrays import Codes, Floats
from mixedord.data.distinct import distinct, pair
from mixedord.errors import DataError, Notes
from mixedord.options.variance import MOST_REPLICATES, Estimator
from mixedord.results import VcovInfo
from mixedord.vcov.fitted import FittedLikelihood, VcovResult
from mixedord.vcov.replicates import Replicated, ReplicationPlan, replicate
from mixedord.vcov.sandwich import check_enough


class _ResampledUnits:
    """What is resampled: the clusters, or else the units with their copies."""

    def __init__(self, fitted: FittedLikelihood, estimator: Estimator, level: str | None) -> None:
        self.name = level if estimator.cluster is None else estimator.cluster
        self.codes: Codes | None = None  # each unit's cluster
        copies = fitted.units.copies()
        self.strata = np.zeros(fitted.objective.kernel.units, np.uint32)
        if estimator.strata is not None:
            self.strata = distinct(fitted.units.column(estimator.strata)).codes
        if estimator.cluster is not None:
            # Cluster ids may restart in each stratum.
            ids, codes = distinct(fitted.units.column(estimator.cluster))
            strata, _, self.codes = pair(self.strata, int(self.strata.max()) + 1, codes, len(ids))
            self.strata = strata.astype(np.uint32)
            copies = None
        self.counted = copies is not None
        self.copies = np.ones(len(self.strata)) if copies is None else copies
        self.size = round(self.copies.sum())
        check_enough(self.size, f"The {estimator.kind}", self.name)

    def multipliers(self, counts: Floats) -> Floats:
        """Of the units, given how often each member is in a replicate."""
        return counts / self.copies if self.codes is None else counts.take(self.codes)

    def info(self, kind: str, label: str, df: int | None, replicated: Replicated) -> VcovInfo:
        clusters = None if self.name is None else self.size
        header = (("Replications", replicated.done),)
        return VcovInfo(kind, label, df, self.name, clusters, header, replicated.draws)


def bootstrap(
    fitted: FittedLikelihood,
    estimator: Estimator,
    level: str | None,
    progress: bool | None,
    notes: Notes,
) -> VcovResult:
    population = _ResampledUnits(fitted, estimator, level)
    strata = population.strata
    copies = population.copies
    sizes = np.bincount(strata, copies)
    if sizes.max() < 2:
        raise DataError(
            f"Each stratum of {estimator.strata!r} has only one unit to resample, so every draw "
            "would be the same. Use coarser strata."
        )
    if lone := np.count_nonzero(sizes < 2):
        notes.warn(
            f"{lone:,} of the strata of {estimator.strata!r} have one unit to resample, which adds "
            "nothing to the variance. Merge them with others."
        )
    order = np.argsort(strata, kind="stable")
    members = np.bincount(strata)
    starts = members.cumsum() - members
    # For each draw, where its stratum starts in `order`, and how many members that has.
    first = starts.repeat(members)
    span = members.repeat(members)
    seed = secrets.randbits(32) if estimator.seed is None else estimator.seed

    def multipliers(number: int) -> Floats:
        # Each draw has its own stream, so it is the same wherever and whenever it is run.
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
        if estimator.bayesian:
            counts = random.standard_gamma(copies)
            counts *= (sizes / np.bincount(strata, counts))[strata]
        elif population.counted:
            counts = np.empty(len(copies))
            for size, own in zip(sizes, np.split(order, starts[1:]), strict=True):
                counts[own] = random.multinomial(round(size), copies[own] / size)
        else:
            drawn = order[first + (span * random.random(len(span))).astype(np.intp)]
            counts = np.bincount(drawn, minlength=len(order)).astype(float)
        return population.multipliers(counts)

    plan = ReplicationPlan(
        "bootstrap", multipliers, np.full(estimator.reps, 1 / estimator.reps), estimator.mse
    )
    replicated = replicate(fitted, plan, progress, notes)
    unbiased = 1.0 if estimator.mse else replicated.done / max(replicated.done - 1, 1)
    label = "Bayesian bootstrap" if estimator.bayesian else "Bootstrap"
    return VcovResult(
        replicated.covariance.times(unbiased),
        population.info("bootstrap", label, None, replicated),
        {
            **replicated.stored,
            "seed": seed,
            "N_strata": None if estimator.strata is None else len(sizes),
        },
    )


def jackknife(
    fitted: FittedLikelihood,
    estimator: Estimator,
    level: str | None,
    progress: bool | None,
    notes: Notes,
) -> VcovResult:
    population = _ResampledUnits(fitted, estimator, level)
    copies = population.copies
    if len(copies) > MOST_REPLICATES:
        raise DataError(
            f"The jackknife would need {len(copies):,} refits, and the limit is "
            f"{MOST_REPLICATES:,}. Give it cluster=, or use vce='robust'."
        )

    def multipliers(number: int) -> Floats:
        counts = copies.copy()
        counts[number] -= 1
        return population.multipliers(counts)

    plan = ReplicationPlan(
        "jackknife",
        multipliers,
        np.full(len(copies), 1 - 1 / population.size),
        estimator.mse,
        copies,
    )
    replicated = replicate(fitted, plan, progress, notes)
    df = max(replicated.done - 1, 1)
    info = population.info("jackknife", "Jackknife", df, replicated)
    return VcovResult(replicated.covariance, info, replicated.stored)
