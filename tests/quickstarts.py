"""Data with the columns of the quick starts in Stata's manual, and a comparison of two fits."""

import numpy as np
import polars as pl


def simulate(rows=360):
    rng = np.random.default_rng(1)
    index = np.arange(rows)
    lev2, lev3, a = index // 10, index // 40, rng.integers(1, 4, rows)
    x, x1, x2 = rng.normal(size=(3, rows))
    u, v, w = rng.normal(size=(3, rows))
    latent = (
        x * (0.5 + 0.6 * v[lev2]) + 0.5 * x1 + u[lev2] + w[lev3] + 0.4 * a + rng.normal(size=rows)
    )
    return pl.DataFrame(
        {
            "y": np.digitize(latent, [0, 1.5]) + 1,
            "y_lower": np.where(latent < -1, np.nan, np.floor(latent)),
            "y_upper": np.where(latent > 3, np.nan, np.floor(latent) + 1),
            **{"x": x, "x1": x1, "x2": x2, "a": a, "b": index % 12, "t": index % 10},
            **{"lev2": lev2, "lev3": lev3, "w": rng.integers(1, 4, rows), "w2": lev2 % 3 + 1},
            "flag": x2 > 0,
        }
    )


DATA = simulate()


def same(left, right):
    assert left.loglik == right.loglik
    assert left.tidy().equals(right.tidy())
    assert left.sample.equals(right.sample)
