"""How much of the bias of Laplace's method intmethod="corrected" removes, by simulation.

Prints the mean estimates over the replications as a Markdown table, with Monte Carlo errors.
"""

import argparse
import warnings

import numpy as np
import polars as pl

import mixedord as mo

FORMULA = "y ~ x + (1 | rater) + (1 | item)"
TRUTH = {"x": 1.0, "[rater]var(Intercept)": 1.0, "[item]var(Intercept)": 0.5}
ROWS = 1800
# The outcome's categories, the rows of each rater, and those of each item.
DESIGNS = ((2, 3, 30), (5, 3, 30), (2, 6, 6), (2, 3, 3))


def simulate(categories: int, per_rater: int, per_item: int, seed: int) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    slope, rater_variance, item_variance = TRUTH.values()
    rater = np.arange(ROWS) // per_rater
    item = rng.permutation(ROWS) // per_item
    x = rng.normal(size=ROWS)
    latent = slope * x + rng.logistic(size=ROWS)
    latent += rng.normal(0, np.sqrt(rater_variance), ROWS // per_rater)[rater]
    latent += rng.normal(0, np.sqrt(item_variance), ROWS // per_item)[item]
    cuts = 1.3 * (np.arange(1, categories) - categories / 2)
    return pl.DataFrame({"y": np.searchsorted(cuts, latent), "x": x, "rater": rater, "item": item})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("replications", nargs="?", type=int, default=100)
    replications = parser.parse_args().replications
    warnings.simplefilter("ignore", mo.MixedordWarning)
    titles = " | ".join(f"{name} = {value:g}" for name, value in TRUTH.items())
    print(f"| Categories | Rows a rater | Rows an item | Method | {titles} |")
    print("|--:|--:|--:|---|--:|--:|--:|")
    for design in DESIGNS:
        samples = [simulate(*design, seed) for seed in range(replications)]
        for method in ("laplace", "corrected"):
            fits = [mo.meologit(FORMULA, data, intmethod=method) for data in samples]
            found = np.array([[fit.params[name] for name in TRUTH] for fit in fits])
            errors = found.std(axis=0, ddof=1) / np.sqrt(replications)
            pairs = zip(found.mean(axis=0), errors, strict=True)
            cells = [f"{mean:.3f} ({error:.3f})" for mean, error in pairs]
            print(f"| {' | '.join([*map(str, design), method, *cells])} |", flush=True)


if __name__ == "__main__":
    main()
