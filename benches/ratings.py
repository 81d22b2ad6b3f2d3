"""Simulated ratings of items by users, and our ordered logit beside gpboost's binary one."""

from functools import partial

import numpy as np
import polars as pl
from harness import Row, best_time, best_times

import mixedord as mo

PEER = "gpboost, binary outcome"
COVARIATES = [f"x{j}" for j in range(1, 6)]
FACTORS = ["user", "item"]
_SLOPES = (0.5, -0.4, 0.3, -0.2, 0.1)
# gpboost stops early and estimates its determinant, so its slopes land this near, in standard
# errors. Its variances may be over half a standard error from those of the exact factor.
_AGREEMENT = 0.25
# What the iterative path promises: of the estimates in standard errors, and of those errors.
_SHIFT = 0.03
_STRETCH = 0.02


def simulate_ratings(rows: int, users: int, items: int) -> pl.DataFrame:
    """Five outcomes and five covariates. Activity is lognormal, and the rows are in no order."""
    rng = np.random.default_rng(16)
    latent = rng.logistic(size=rows)
    columns = {}
    for name, slope in zip(COVARIATES, _SLOPES, strict=True):
        columns[name] = rng.normal(size=rows)
        latent += slope * columns[name]
    for name, groups, spread, sd in (("user", users, 1.0, 0.8), ("item", items, 1.5, 0.9)):
        activity = rng.lognormal(0, spread, groups)
        sizes = rng.multinomial(rows, activity / activity.sum())
        columns[name] = np.repeat(np.arange(groups, dtype=np.int32), sizes)
        rng.shuffle(columns[name])
        latent += rng.normal(0, sd, groups)[columns[name]]
    cuts = np.quantile(latent[:1_000_000], [0.1, 0.25, 0.5, 0.8])
    return pl.DataFrame({**columns, "y": (np.searchsorted(cuts, latent) + 1).astype(np.int8)})


def formula(outcome: str, covariates: list[str], factors: list[str]) -> str:
    return f"{outcome} ~ " + " + ".join([*covariates, *(f"(1 | {name})" for name in factors)])


def compare_ratings(rows: int, users: int, items: int, goal: float) -> Row:
    workload = f"Ratings, {rows:,} rows, {users:,} by {items:,}"
    return compare(workload, simulate_ratings(rows, users, items), COVARIATES, FACTORS, goal)


def compare(
    workload: str, data: pl.DataFrame, covariates: list[str], factors: list[str], goal: float
) -> Row:
    fit = partial(mo.meologit, formula("y", covariates, factors), data)
    accurate = _is_accurate(fit(), fit(intmethod="laplace"))
    try:
        import gpboost
    except ImportError:
        return Row(workload, PEER, best_time(fit), np.nan, goal, accurate)
    high = (data["y"] > 3).cast(pl.Float64).to_numpy()
    groups = data.select(factors).to_numpy()
    x = np.c_[np.ones(len(data)), data.select(covariates).to_numpy()]
    models = []

    def peer() -> None:
        models.append(gpboost.GPModel(group_data=groups, likelihood="bernoulli_logit"))
        models[-1].fit(y=high, X=x)

    ours, theirs = best_times(fit, peer, budget=8)
    # Agreement is judged on the peer's own outcome.
    binary = mo.meologit(formula("high", covariates, factors), data.with_columns(high=high))
    slopes = np.ravel(models[0].get_coef())[1:]
    agrees = all(
        abs(slope - binary.params[name]) < _AGREEMENT * binary.std_errors[name]
        for name, slope in zip(covariates, slopes, strict=True)
    )
    return Row(workload, PEER, ours, theirs, goal, accurate and agrees)


def _is_accurate(fit: mo.Fit, exact: mo.Fit) -> bool:
    return fit.converged and all(
        abs(fit.params[name] - exact.params[name]) < _SHIFT * error
        and abs(fit.std_errors[name] - error) < _STRETCH * error
        for name, error in exact.std_errors.items()
    )
