"""Data with many random slopes, and their likelihood by a slow computation in NumPy."""

import numpy as np
import polars as pl
from scipy import special, stats


def many_slopes(
    groups, size, sds, *, outcomes=5, link="logit", correlation=0.0, top_sds=(), seed=1
):
    """The data and a formula's right side. Groups `g` have an intercept and slopes with these
    standard deviations, and lie in fives in top groups `t`, which may have effects too."""
    rng = np.random.default_rng(seed)
    rows = groups * size
    g = np.arange(rows) % groups
    x = rng.normal(size=(rows, len(sds) - 1))
    z = np.c_[np.ones(rows), x]
    correlations = correlation + (1 - correlation) * np.eye(len(sds))
    effects = rng.normal(size=(groups, len(sds))) @ np.linalg.cholesky(correlations).T * sds
    errors = rng.logistic(size=rows) if link == "logit" else rng.normal(size=rows)
    latent = 0.4 * x.sum(axis=1) + (z * effects[g]).sum(axis=1) + errors
    names = [f"x{j}" for j in range(x.shape[1])]
    right = f"{' + '.join(names)} + (1 + {' + '.join(names)} | g)"
    if top_sds:
        top_effects = rng.normal(size=(groups, len(top_sds))) * top_sds
        latent += (z[:, : len(top_sds)] * top_effects[g // 5]).sum(axis=1)
        right += f" + ({' + '.join(['1', *names[: len(top_sds) - 1]])} | t)"
    cuts = np.quantile(latent, np.arange(1, outcomes) / outcomes)
    columns = dict(zip(names, x.T, strict=True)) | {
        "g": g,
        "t": g // 5,
        "y": np.searchsorted(cuts, latent),
        "censored": latent.clip(0),
        "lo": 2 * np.floor(latent / 2),
        "hi": 2 * np.floor(latent / 2) + 2,
    }
    return pl.DataFrame(columns), right


class SlowLogit:
    """A two-level ordered logit of `many_slopes` at a fit's estimates."""

    def __init__(self, fit, data):
        self.params = params = dict(fit.params)
        self.data = data
        self.slopes = [name for name in params if name.startswith("x")]
        self.effects = ["Intercept", *self.slopes]
        self.covariance = np.array(
            [[params[self.name(a, b)] for a in self.effects] for b in self.effects]
        )
        self.cuts = np.r_[-np.inf, [v for k, v in params.items() if k.startswith("cut")], np.inf]

    def name(self, a, b):
        first, second = sorted((a, b), key=self.effects.index)
        return f"[g]var({a})" if a == b else f"[g]cov({first},{second})"

    def columns(self, rows):
        """Z, and the fixed part of the linear predictor."""
        x = rows.select(self.slopes).to_numpy()
        return np.c_[np.ones(len(x)), x], x @ [self.params[name] for name in self.slopes]

    def below(self, rows, u):
        """F at each row's lower and upper bound, both (effects tried, rows)."""
        z, fixed = self.columns(rows)
        y = rows["y"].to_numpy()
        return [special.expit(self.cuts[y + k] - fixed - u @ z.T) for k in (0, 1)]

    def posterior(self, rows, draws=2**13):
        """A group's log likelihood, and points u with their posterior probabilities. This is
        importance sampling on Sobol points, from a widened normal at the mode."""
        z, _ = self.columns(rows)
        values, vectors = np.linalg.eigh(self.covariance)
        root = vectors * np.sqrt(values.clip(0))
        b = z @ root
        mode = np.zeros(len(root))
        for _ in range(100):
            lower, upper = self.below(rows, root @ mode)
            # No row's curvature exceeds a half, so this step never overshoots.
            bound = np.eye(len(root)) + b.T @ b / 2
            mode += np.linalg.solve(bound, (lower + upper - 1) @ b - mode)
        precision = np.eye(len(root)) + b.T * (lower * (1 - lower) + upper * (1 - upper)) @ b
        spread = 1.1 * np.linalg.cholesky(np.linalg.inv(precision))
        sobol = stats.qmc.Sobol(len(root), seed=int(rows["g"][0]))
        t = special.ndtri(sobol.random(draws // 2).clip(1e-12))
        t = np.r_[t, -t]
        v = mode + t @ spread.T
        lower, upper = self.below(rows, v @ root.T)
        terms = np.log(upper - lower).sum(axis=1) + (t**2 - v**2).sum(axis=1) / 2
        value = special.logsumexp(terms) - np.log(draws) + np.log(spread.diagonal()).sum()
        return value, v @ root.T, special.softmax(terms)

    def loglik_and_gradient(self):
        """The gradient is by name, and needs a covariance matrix that is not singular."""
        total = 0.0
        gradient = dict.fromkeys(self.params, 0.0)
        inverse = np.linalg.inv(self.covariance)
        for rows in self.data.partition_by("g"):
            value, u, shares = self.posterior(rows)
            total += value
            lower, upper = self.below(rows, u)
            by_eta = shares @ (lower + upper - 1)
            by_lower = -shares @ (lower * (1 - lower) / (upper - lower))
            by_upper = shares @ (upper * (1 - upper) / (upper - lower))
            y = rows["y"].to_numpy()
            for name in self.slopes:
                gradient[name] += by_eta @ rows[name].to_numpy()
            for k in range(1, len(self.cuts) - 1):
                gradient[f"cut{k}"] += by_lower[y == k].sum() + by_upper[y == k - 1].sum()
            by_entry = inverse @ (u.T * shares @ u - self.covariance) @ inverse / 2
            for i, a in enumerate(self.effects):
                for j, b in enumerate(self.effects):
                    gradient[self.name(a, b)] += by_entry[i, j]
        return total, gradient
