"""How often `parallel_test()` rejects proportional odds that hold, with rare and empty cells.

python benches/parallel_size.py [samples for each design]
"""

import sys
import warnings

import numpy as np
import polars as pl

import mixedord as mo

ELEVEN = [0.03, 0.02, 0.03, 0.04, 0.05, 0.15, 0.1, 0.18, 0.2, 0.1, 0.1]
RARE_ENDS = [0.03, 0.25, 0.44, 0.25, 0.03]
RARE_MIDDLE = [0.3, 0.02, 0.36, 0.02, 0.3]

# The rows, the categories' shares, the terms, and the options of the fit.
DESIGNS = {
    "0 to 10 scale, three covariates": (300, ELEVEN, "x + w + z", {}),
    "0 to 10 scale, a factor": (300, ELEVEN, "x + C(arm)", {}),
    "Rare end categories": (80, RARE_ENDS, "x + treated", {}),
    "Rare middle categories": (100, RARE_MIDDLE, "x + treated", {}),
    "Rare end categories, 20 groups": (160, RARE_ENDS, "x + treated + (1 | g)", {}),
    "0 to 10 scale, robust errors": (300, ELEVEN, "x + treated", {"vce": "robust"}),
    "Rare end categories, 20 clusters": (200, RARE_ENDS, "x + treated", {"vce": mo.cluster("g")}),
    "Rare end categories, weights": (200, RARE_ENDS, "x + treated", {"weights": mo.pweight("p")}),
}


def sample(rows, shares, spread, seed):
    rng = np.random.default_rng(seed)
    x, w, z = rng.normal(size=(3, rows))
    cumulative = np.cumsum(shares)[:-1]
    cutpoints = np.log(cumulative / (1 - cumulative))
    g = rng.integers(20, size=rows)
    latent = x / 2 + spread * rng.normal(size=20)[g] + rng.logistic(size=rows)
    columns = {"x": x, "w": w, "z": z, "g": g, "y": np.digitize(latent, cutpoints)}
    columns["treated"] = rng.integers(2, size=rows)
    columns["arm"] = rng.integers(3, size=rows)
    columns["p"] = rng.lognormal(0, 0.5, size=rows)
    return pl.DataFrame(columns)


def main(samples):
    warnings.simplefilter("ignore", mo.MixedordWarning)
    print("| Design | Rows | Rejected at 5% | No answer |\n|---|--:|--:|--:|")
    for name, (rows, shares, terms, options) in DESIGNS.items():
        spread = 1.0 if "|" in terms else 0.0
        fits = (
            mo.ologit(f"y ~ {terms}", sample(rows, shares, spread, seed), threads=1, **options)
            for seed in range(samples)
        )
        p_values = np.array([fit.parallel_test().p_value for fit in fits])
        rejected = np.mean(p_values < 0.05)
        print(f"| {name} | {rows} | {rejected:.1%} | {np.isnan(p_values).sum()} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
