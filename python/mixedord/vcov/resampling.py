"""The bootstrap and the jackknife. A unit that is drawn twice has a multiplier of two."""

import secrets

import numpy as np

from mixedord.arrays import Codes, Floats
from mixedord.data.distinct import distinct, pair
from mixedord.errors import DataError, Notes
from mixedord.options.variance import MOST_REPLICATES, Estimator
from mixedord.results import VcovInfo
from mixedord.vcov.maximum import Maximum, VcovResult
from mixedord.vcov.replicates import ReplicationPlan, replicate
from mixedord.vcov.sandwich import check_enough


class _Population:
    """What is resampled: the clusters, or else the units with their copies."""

    def __init__(self, at: Maximum, asked: Estimator, level: str | None) -> None:
        self.name = level if asked.cluster is None else asked.cluster
        self.codes: Codes | None = None  # each unit's cluster
        copies, count = at.units.copies(), at.objective.kernel.units
        self.strata = np.zeros(count, np.uint32)
        if asked.strata is not None:
            self.strata = distinct(at.units.column(asked.strata)).codes
        if asked.cluster is not None:
            # Cluster ids may restart in each stratum.
            ids, codes = distinct(at.units.column(asked.cluster))
            strata, _, self.codes = pair(self.strata, int(self.strata.max()) + 1, codes, len(ids))
            self.strata, copies = strata.astype(np.uint32), None
        self.counted = copies is not None
        self.copies = np.ones(len(self.strata)) if copies is None else copies
        self.size = round(self.copies.sum())
        check_enough(self.size, f"The {asked.kind}", self.name)

    def multipliers(self, counts: Floats) -> Floats:
        """Of the units, given how often each member is in a replicate."""
        return counts / self.copies if self.codes is None else counts.take(self.codes)

    def variance(self, kind: str, label: str, df: int | None, draws: Floats, done: int) -> VcovInfo:
        clusters = None if self.name is None else self.size
        return VcovInfo(kind, label, df, self.name, clusters, (("Replications", done),), draws)


def bootstrap(
    at: Maximum, asked: Estimator, level: str | None, progress: bool | None, notes: Notes
) -> VcovResult:
    population = _Population(at, asked, level)
    strata, copies = population.strata, population.copies
    sizes = np.bincount(strata, copies)
    if sizes.max() < 2:
        raise DataError(
            f"Each stratum of {asked.strata!r} has only one unit to resample, so every draw would "
            "be the same. Use coarser strata."
        )
    if lone := np.count_nonzero(sizes < 2):
        notes.warn(
            f"{lone:,} of the strata of {asked.strata!r} have one unit to resample, which adds "
            "nothing to the variance. Merge them with others."
        )
    order = np.argsort(strata, kind="stable")
    members = np.bincount(strata)
    starts = members.cumsum() - members
    first, span = starts.repeat(members), members.repeat(members)
    seed = secrets.randbits(32) if asked.seed is None else asked.seed

    def multipliers(number: int) -> Floats:
        # Each draw has its own stream, so it is the same wherever and whenever it is run.
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
        if asked.bayesian:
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

    plan = ReplicationPlan("bootstrap", multipliers, np.full(asked.reps, 1 / asked.reps), asked.mse)
    found = replicate(at, plan, progress, notes)
    unbiased = 1.0 if asked.mse else found.done / max(found.done - 1, 1)
    label = "Bayesian bootstrap" if asked.bayesian else "Bootstrap"
    return VcovResult(
        found.vcov * unbiased,
        population.variance("bootstrap", label, None, found.draws, found.done),
        {**found.stored, "seed": seed, "N_strata": None if asked.strata is None else len(sizes)},
    )


def jackknife(
    at: Maximum, asked: Estimator, level: str | None, progress: bool | None, notes: Notes
) -> VcovResult:
    population = _Population(at, asked, level)
    copies, size = population.copies, population.size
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
        "jackknife", multipliers, np.full(len(copies), 1 - 1 / size), asked.mse, copies
    )
    found = replicate(at, plan, progress, notes)
    df = max(found.done - 1, 1)
    variance = population.variance("jackknife", "Jackknife", df, found.draws, found.done)
    return VcovResult(found.vcov, variance, found.stored)
