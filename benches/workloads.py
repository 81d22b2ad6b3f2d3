"""The simulated data of every benchmark: rows in random order, in groups of uneven size."""

import numpy as np
import polars as pl

SLOPES = np.array([0.5, -0.4, 0.3, -0.2, 0.25, -0.15, 0.1, 0.05, 0.4, -0.3])
COVARIATES = [f"x{j}" for j in range(10)]
RIGHT = " + ".join(COVARIATES)


def simulate(
    rows: int,
    groups: int = 0,
    link: str = "logit",
    *,
    outcomes: int = 5,
    slope: bool = False,
    tops: int = 0,
    het: bool = False,
    even: bool = False,
) -> pl.DataFrame:
    """Eight normal and two binary covariates, an ordered `y`, and its latent value as brackets
    `lo` and `hi`. Groups `g` may have a slope on x0, and may lie in top groups `t`."""
    rng = np.random.default_rng(2026)
    columns = {name: rng.normal(size=rows) for name in COVARIATES[:8]}
    columns |= {name: (rng.random(rows) < 0.4).astype(float) for name in COVARIATES[8:]}
    latent = rng.logistic(size=rows) if link == "logit" else rng.normal(size=rows)
    if het:
        latent *= np.exp(0.2 * columns["x0"] - 0.3 * columns["x8"])
    for coefficient, name in zip(SLOPES, COVARIATES, strict=True):
        latent += coefficient * columns[name]
    if groups:
        shares = rng.gamma(4, size=groups)
        extra = rng.choice(groups, rows - groups, p=shares / shares.sum())
        g = rng.permutation(np.arange(rows) % groups if even else np.r_[np.arange(groups), extra])
        latent += rng.normal(0, 0.7, groups)[g]
        columns["g"] = g
        if slope:
            latent += rng.normal(0, 0.5, groups)[g] * columns["x0"]
        if tops:
            latent += rng.normal(0, 0.6, tops)[g % tops]
            columns["t"] = g % tops
    cuts = np.quantile(latent[:100_000], np.arange(1, outcomes) / outcomes)
    point = rng.random(rows) < 0.3
    lo = np.where(point, latent, np.floor(latent))
    hi = np.where(point, latent, np.floor(latent) + 1)
    return pl.DataFrame(columns).with_columns(
        y=np.searchsorted(cuts, latent) + 1,
        lo=pl.Series(np.where(latent < -1, np.nan, np.minimum(lo, 2))).fill_nan(None),
        hi=pl.Series(np.where(latent > 2, np.nan, np.maximum(hi, -1))).fill_nan(None),
        censored=latent.clip(0),
    )


def choices(rows: int, outcomes: int = 5) -> pl.DataFrame:
    """The same covariates, with an unordered `y` from 0 up."""
    data, rng = simulate(rows).select(COVARIATES), np.random.default_rng(7)
    utilities = data.to_numpy() @ rng.normal(0, 0.3, (10, outcomes))
    return data.with_columns(y=(utilities + rng.normal(size=(rows, outcomes))).argmax(axis=1))


def many_slopes(slopes: int, rows: int = 10_000, groups: int = 300) -> pl.DataFrame:
    """The same covariates, with a random intercept of SD 0.8 and slopes of SD 0.4 on the first
    few. `y` has five outcomes, and `high` splits its latent value at the median."""
    data = simulate(rows, groups).select(*COVARIATES, "g")
    rng = np.random.default_rng(11)
    x = data.select(COVARIATES).to_numpy()
    effects = rng.normal(0, [0.8] + [0.4] * slopes, (groups, 1 + slopes))[data["g"].to_numpy()]
    latent = x @ SLOPES + effects[:, 0] + (x[:, :slopes] * effects[:, 1:]).sum(axis=1)
    latent += rng.logistic(size=rows)
    cuts = np.quantile(latent, np.arange(1, 5) / 5)
    high = (latent > np.median(latent)).astype(int)
    return data.with_columns(y=np.searchsorted(cuts, latent) + 1, high=high)
