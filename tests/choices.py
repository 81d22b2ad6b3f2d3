"""Seeded repeated choices, and their probabilities by brute force."""

from itertools import product

import numpy as np
import polars as pl
from scipy import special, stats


def repeated_choices(sizes, link="logit", outcomes=3, sd=0.9, slope_sd=0.0, top_sd=0.0, seed=0):
    """Outcome `y` from 0 up, in groups `g`, which lie in threes in groups `top`."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(len(sizes)), sizes)
    x, w = rng.normal(size=(2, len(g), 1))
    intercepts, slopes, tops = rng.normal(size=(3, len(sizes), outcomes))
    steps = np.linspace(0, 1, outcomes)
    utilities = 0.3 * steps + 0.9 * steps * x - 0.5 * np.roll(steps, 1) * w
    utilities += sd * intercepts[g] + slope_sd * slopes[g] * x + top_sd * tops[g // 3]
    utilities += (rng.gumbel if link == "logit" else rng.normal)(size=utilities.shape)
    columns = {"y": utilities.argmax(axis=1), "x": x[:, 0], "w": w[:, 0], "g": g, "top": g // 3}
    return pl.DataFrame(columns)


def probabilities(link, utilities):
    """Of each outcome, along the last axis."""
    if link == "logit":
        return special.softmax(utilities, axis=-1)
    step = 0.4
    total = 0.0
    for t in np.arange(-7.6, 7.7, step):
        z = utilities.max(axis=-1, keepdims=True) + t - utilities
        below = special.ndtr(z)
        total += np.exp(-z * z / 2) / below * below.prod(axis=-1, keepdims=True)
    return total * step / np.sqrt(2 * np.pi)


def normal_grid(covariance, step, reach=6.5):
    """The trapezoid rule's nodes and weights, which converges fast on the whole space."""
    half = np.arange(step, reach, step)
    z = np.array(list(product(np.r_[-half, 0, half], repeat=len(covariance))))
    z = z[(z * z).sum(axis=1) < reach**2]
    weights = np.exp(-(z * z).sum(axis=1) / 2)
    values, vectors = np.linalg.eigh(covariance)
    return z @ (vectors * np.sqrt(values.clip(0))).T, weights / weights.sum()


def with_own_effects(link, utilities, variances):
    """Where each utility has its own independent normal effect, the winner's is all that the others
    must fall short of. `utilities` is (rows, outcomes)."""
    error = stats.gumbel_r if link == "logit" else stats.norm
    nodes, weights = normal_grid(np.eye(1), 0.08)
    step = 0.25
    winning = np.arange(-35, 50, step)[:, None, None]
    found = []
    for own in utilities:
        errors = winning - own[:, None] - np.sqrt(variances)[:, None] * nodes[:, 0]
        below = (error.cdf(errors) @ weights).clip(1e-300)
        terms = error.pdf(errors) @ weights / below * below.prod(axis=1, keepdims=True)
        found.append(step * terms.sum(axis=0))
    return np.array(found)


def fixed_utilities(params, data, outcomes):
    """(rows, outcomes), with the base 0."""
    x = data.select(Intercept=pl.lit(1.0), x="x", w="w")
    slopes = [[params.get(f"[{k}]{name}", 0.0) for k in range(outcomes)] for name in x.columns]
    return x.to_numpy() @ slopes


def covariance_of(params, level, outcomes, terms=("Intercept",)):
    effects = [f"[{k}]{term}" for k in range(1, outcomes) for term in terms]
    matrix = np.diag([params[f"[{level}]var({effect})"] for effect in effects])
    for i, j in zip(*np.tril_indices(len(effects), -1), strict=True):
        matrix[i, j] = matrix[j, i] = params.get(f"[{level}]cov({effects[j]},{effects[i]})", 0.0)
    return matrix


def group_likelihoods(link, params, data, effects):
    """(groups, nodes), for `effects` of shape (nodes, outcomes - 1) or (rows, nodes, ...)."""
    utilities = fixed_utilities(params, data, effects.shape[-1] + 1)[:, None]
    chances = probabilities(link, utilities + np.insert(effects, 0, 0.0, axis=-1))
    own = chances[np.arange(data.height), :, data["y"].to_numpy()]
    starts = np.flatnonzero(np.diff(data["g"].to_numpy(), prepend=-1))
    return np.multiply.reduceat(own, starts)


def two_level_loglik(link, params, data, outcomes=3, step=0.4):
    effects, weights = normal_grid(covariance_of(params, "g", outcomes), step)
    return np.log(group_likelihoods(link, params, data, effects) @ weights).sum()
