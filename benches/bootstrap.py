"""1,000 bootstrap draws of the two-level school model, against 400 single fits."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from harness import Row, best_time

import mixedord as mo

FORMULA = "thk ~ prethk + C(cc)*C(tv) + (1 | school)"


def schools() -> pl.DataFrame:
    """1,600 students in 28 schools of uneven size, with two treatments given by school."""
    random = np.random.default_rng(0)
    shares = random.uniform(0.3, 2.4, 28)
    school = random.choice(28, 1600, p=shares / shares.sum())
    cc, tv, prethk = school % 2, school // 2 % 2, random.binomial(6, 0.35, 1600)
    latent = 0.4 * prethk + 0.9 * cc + 0.3 * tv - 0.5 * cc * tv
    latent += random.normal(0, 0.27, 28)[school] + random.logistic(size=1600)
    thk = 1 + np.searchsorted([-0.1, 1.15, 2.3], latent)
    return pl.DataFrame({"thk": thk, "prethk": prethk, "cc": cc, "tv": tv, "school": school})


def rows(quick: bool) -> Iterator[Row]:
    data, draws, fits = schools(), *((100, 40) if quick else (1000, 400))

    def resampled() -> mo.Fit:
        return mo.meologit(FORMULA, data, vce=mo.bootstrap(draws, seed=0), progress=False)

    def singly() -> None:
        for _ in range(fits):
            mo.meologit(FORMULA, data)

    # With 28 schools the bootstrap and the sandwich agree only roughly.
    fit, robust = resampled(), mo.meologit(FORMULA, data, vce="robust")
    ratio = fit.std_errors["prethk"] / robust.std_errors["prethk"]
    yield Row(
        f"Bootstrap of meologit, {draws:,} draws, 1,600 rows, 28 groups",
        f"{fits} single fits",
        best_time(resampled),
        best_time(singly),
        goal=1.0,
        agrees=0.8 < ratio < 1.25 and fit.e["N_misreps"] < 0.02 * draws,
    )
