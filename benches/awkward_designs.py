"""Seeded designs of the kinds on which a fit goes wrong, for benches/awkward.py."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import mixedord as mo

Generator = np.random.Generator


class Case(NamedTuple):
    model: Callable[..., mo.Fit]
    formula: str
    data: dict[str, np.ndarray]
    options: dict[str, Any]
    identified: bool = True


def grouped(rng: Generator, sizes: np.ndarray, sd: float) -> tuple[dict[str, np.ndarray], Any]:
    """A covariate `x`, a group-level `t` and the linear predictor, in groups `g` of these sizes."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    data = {"g": g, "x": rng.normal(size=len(g)), "t": (g % 2).astype(float)}
    return data, 0.6 * data["x"] + 0.4 * data["t"] + sd * rng.normal(size=len(sizes))[g]


def ordered(
    rng: Generator, data: dict, eta: Any, terms: str, shares: Any = None, sigma: Any = 1, **options
) -> Case:
    """An ordered outcome under any link, whose categories have about these shares."""
    link = str(rng.choice(["logit", "probit", "cloglog"], p=[0.5, 0.35, 0.15]))
    draw = {"logit": rng.logistic, "probit": rng.normal, "cloglog": rng.gumbel}[link]
    latent = eta - sigma * draw(size=len(eta))
    if shares is None:
        shares = rng.dirichlet(np.full(rng.choice([2, 3, 5]), 8))
    data["y"] = np.searchsorted(np.quantile(latent, np.cumsum(shares)[:-1]), latent)
    return Case(mo.ordinal, f"y ~ {terms}", data, {"link": link, **options})


def any_outcome(rng: Generator, data: dict, eta: Any, terms: str, **options) -> Case:
    """Ordered categories, brackets or points."""
    kind = rng.random()
    if kind < 0.6:
        return ordered(rng, data, eta, terms, **options)
    data["y"] = eta + rng.normal(size=len(eta))
    if kind < 0.8:
        return Case(mo.meintreg, f"y ~ {terms}", data, options)
    data["y"] = np.floor(data["y"])
    return Case(mo.meintreg, f"interval(y, I(y + 1)) ~ {terms}", data, options)


def large_variances(rng: Generator) -> Case:
    sizes = np.full(rng.choice([30, 80]), rng.choice([2, 3, 5]))
    return ordered(rng, *grouped(rng, sizes, rng.choice([2.0, 3.0, 5.0])), "x + t + (1 | g)")


def rare_categories(rng: Generator) -> Case:
    data, eta = grouped(rng, np.full(rng.choice([15, 30]), 6), 0.7)
    data["a"] = rng.choice(3, len(eta), p=[0.6, 0.34, 0.06])
    eta = eta + 1.5 * (data["a"] == 2)
    shares = rng.permutation([0.02, 0.04, 0.24, 0.3, 0.4])
    kind = rng.integers(4)
    if kind == 0:
        return ordered(rng, data, eta, "x + C(a) + (1 | g)", shares)
    if kind == 1:
        return ordered(rng, data, eta, "x + t", shares, nominal=str(rng.choice(["x", "t"])))
    case = ordered(rng, data, eta, "x + C(a)", shares if kind == 2 else [0.1, 0.4, 0.5])
    return case if kind == 2 else case._replace(model=mo.mprobit, options={})


def unequal_groups(rng: Generator) -> Case:
    sizes = np.ceil(rng.lognormal(1, rng.choice([1.0, 1.8]), rng.choice([8, 30]))).clip(1, 150)
    sizes[0] += 20
    data, eta = grouped(rng, sizes.astype(int), rng.choice([0.1, 0.5, 1.5]))
    # Small groups may vary more than large ones, so that each favours its own variance.
    extra = rng.choice([0, 2]) * rng.normal(size=len(sizes)) * (sizes < 5)
    return any_outcome(rng, data, eta + extra[data["g"]], "x + (1 | g)")


def heavy_censoring(rng: Generator) -> Case:
    data, eta = grouped(rng, np.full(rng.choice([20, 50]), 5), rng.choice([0.5, 1.0, 3.0]))
    latent = eta + rng.normal(size=len(eta))
    data["y"] = (latent - np.quantile(latent, rng.choice([0.7, 0.85, 0.95]))).clip(0)
    terms, options = [("x + t + (1 | g)", {}), ("x + t", {"het": "t"})][rng.random() < 0.3]
    return Case(mo.meintreg, f"censored(y, lower=0) ~ {terms}", data, options)


def extreme_weights(rng: Generator) -> Case:
    data, eta = grouped(rng, np.full(rng.choice([20, 40]), 6), rng.choice([0.5, 1.2]))
    spread = rng.choice([0.5, 1.5])
    data["w"] = np.ceil(rng.choice([1, 30, 1000]) * rng.lognormal(0, spread, len(eta)))
    data["v"] = np.ceil(rng.choice([1, 1e4]) * rng.lognormal(0, spread, len(eta)))[data["g"]]
    weights = [
        mo.pweight("w", groups={"g": "v"}),
        mo.pweight("w", groups={"g": "v"}, scale="size"),
        mo.pweight(groups={"g": "v"}),
        mo.fweight("w"),
    ][rng.integers(4)]
    return ordered(rng, data, eta, "x + t + (1 | g)", weights=weights)


def outlying_groups(rng: Generator) -> Case:
    groups = rng.choice([12, 25])
    data, eta = grouped(rng, np.full(groups, 8), 0.7)
    outlying = data["g"] == 0
    if rng.random() < 0.5:
        return any_outcome(rng, data, eta + rng.choice([5, 15]) * outlying, "x + t + (1 | g)")
    # One group has a steep slope over a short range, where the others' ranges differ widely.
    data["x"] *= np.where(outlying, 0.3, rng.lognormal(0, 1, groups)[data["g"]])
    eta = eta + rng.choice([5, 15]) * outlying * data["x"]
    return any_outcome(rng, data, eta, "x + (1 + x | g)")


def few_groups_with_slopes(rng: Generator) -> Case:
    groups = rng.choice([8, 20])
    data, eta = grouped(rng, rng.integers(3, 12, groups), rng.choice([0.0, 0.5, 1.5]))
    if rng.random() < 0.3:
        data["c"] = rng.integers(3, size=len(eta))
        inner = rng.choice([0.0, 1.0]) * rng.normal(size=(groups, 3))[data["g"], data["c"]]
        return any_outcome(rng, data, eta + inner, "x + (1 | g/c)")
    eta = eta + rng.choice([0.0, 0.5, 1.0]) * rng.normal(size=groups)[data["g"]] * data["x"]
    return any_outcome(rng, data, eta, f"x + (1 + x {rng.choice(['|', '||'])} g)")


def scale_equations(rng: Generator) -> Case:
    data, eta = grouped(rng, np.full(rng.choice([10, 25, 60]), 6), 0.0)
    data["z"] = rng.normal(size=len(eta))
    data["a"] = rng.choice(3, len(eta), p=[0.5, 0.4, 0.1])
    sigma = np.exp(rng.choice([0.0, 0.5]) * data["z"])
    het = str(rng.choice(["z", "x", "x + z", "C(a)"]))
    return ordered(rng, data, 1.5 * eta, "x + t", sigma=sigma, het=het)


def unidentified_structures(rng: Generator) -> Case:
    waves, terms = [
        (2, "wave + (1 + wave | g)"),
        (3, "wave + (1 + C(wave) | g)"),
        (1, "x + (1 | g)"),
        (2, "x + (1 | g/wave)"),
        (4, "x + t + (1 + t | g)"),
    ][rng.choice(5, p=[0.3, 0.05, 0.25, 0.2, 0.2])]
    data, eta = grouped(rng, np.full(30 if waves > 1 else 80, waves), 1.0)
    data["wave"] = np.arange(len(eta)) % waves
    return any_outcome(rng, data, eta, terms)._replace(identified=False)


# Each kind, with its share of the study.
KINDS = {
    large_variances: 0.15,
    rare_categories: 0.15,
    unequal_groups: 0.15,
    heavy_censoring: 0.12,
    extreme_weights: 0.1,
    outlying_groups: 0.08,
    few_groups_with_slopes: 0.08,
    scale_equations: 0.14,
    unidentified_structures: 0.03,
}
