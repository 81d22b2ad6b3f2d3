"""Small seeded data sets from the latent model, and that model's likelihood by brute force."""

import numpy as np
import polars as pl
from scipy import special

CDF = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda z: -np.expm1(-np.exp(np.minimum(z, 700))),
}


def grouped(sizes, sd=0.8, link="logit", seed=0, cuts=(-1.0, 0.0, 1.2), slope_sd=0.0):
    """Outcome `y`, its latent value, and brackets `lo` and `hi` of every kind, in groups `g`."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(len(sizes)), sizes)
    x, w = rng.normal(size=(2, len(g)))
    a = rng.integers(3, size=len(g))
    u, slope = rng.normal(size=(2, len(sizes)))
    error = rng.logistic(size=len(g)) if link == "logit" else rng.normal(size=len(g))
    latent = 0.7 * x - 0.4 * w + 0.3 * (a == 1) + sd * u[g] + slope_sd * slope[g] * x + error
    kind = rng.integers(4, size=len(g))
    lo = np.select([kind == 0, latent < -1.5], [latent, np.nan], np.minimum(np.floor(latent), 2))
    hi = np.select([kind == 0, latent > 2, latent < -1.5], [latent, np.nan, -1.5], np.ceil(latent))
    lo = np.where((kind > 0) & (lo == -2), -1.5, lo)
    columns = {"g": g, "x": x, "w": w, "a": a, "latent": latent, "lo": lo, "hi": hi}
    return pl.DataFrame({**columns, "y": np.searchsorted(cuts, latent)})


def row_likelihoods(data, params, link, shift):
    """Of `y`, or of the brackets if `params` has a residual variance, for each row and shift."""
    eta = shift + sum(params.get(name, 0) * data[name].to_numpy()[:, None] for name in "xw")
    sigma = np.exp(params.get("[lnsigma]w", 0) * data["w"].to_numpy())[:, None]
    if "var(Residual)" in params:
        eta, sigma = eta + params["Intercept"], sigma * np.sqrt(params["var(Residual)"])
        lo = data["lo"].fill_nan(-np.inf).to_numpy()[:, None]
        hi = data["hi"].fill_nan(np.inf).to_numpy()[:, None]
    else:
        cuts = np.r_[-np.inf, [v for k, v in params.items() if k.startswith("cut")], np.inf]
        lo, hi = cuts[data["y"].to_numpy(), None], cuts[data["y"].to_numpy() + 1, None]
    a, b = (lo - eta) / sigma, (hi - eta) / sigma
    mirrored = (a > 0) & (link != "cloglog")  # a symmetric link keeps its digits in the lower tail
    between = np.where(mirrored, CDF[link](-a) - CDF[link](-b), CDF[link](b) - CDF[link](a))
    return np.where(lo == hi, np.exp(-a * a / 2) / np.sqrt(2 * np.pi) / sigma, between)


# The trapezoid rule, which for a smooth integrand on the whole line is exact to rounding.
GRID = np.linspace(-8, 8, 161)
GRID_WEIGHTS = np.exp(-GRID * GRID / 2) / np.exp(-GRID * GRID / 2).sum()


def two_level_loglik(data, params, link):
    shifts = np.sqrt(params["[g]var(Intercept)"]) * GRID[None, :]
    sums = np.zeros((data["g"].max() + 1, len(GRID)))
    np.add.at(
        sums, data["g"].to_numpy(), np.log(row_likelihoods(data, params, link, shifts) + 1e-300)
    )
    return special.logsumexp(sums, b=GRID_WEIGHTS, axis=1).sum()


def numeric_derivatives(function, params, step=1e-4):
    """The gradient and Hessian of a function of a mapping."""
    point, each = np.array(list(params.values())), step * np.eye(len(params))

    def at(move):
        return function(dict(zip(params, point + move, strict=True)))

    gradient = np.array([at(a) - at(-a) for a in each]) / (2 * step)
    hessian = [[at(a + b) + at(-a - b) - at(a - b) - at(b - a) for a in each] for b in each]
    return gradient, np.array(hessian) / (4 * step * step)


def assert_same_fit(one, other, rtol=1e-6, names=None, factors=None):
    """`names` and `factors` map `one`'s parameters to `other`'s, by name."""
    assert one.converged
    assert other.converged
    for name, value in one.params.items():
        theirs, factor = (names or {}).get(name, name), (factors or {}).get(name, 1)
        if theirs is not None:
            error = one.std_errors[name]
            slack = 0 if np.isnan(error) else rtol * error
            np.testing.assert_allclose(
                other.params[theirs] / factor, value, rtol, slack, err_msg=name
            )
            np.testing.assert_allclose(
                other.std_errors[theirs] / abs(factor), error, 10 * rtol, err_msg=name
            )
