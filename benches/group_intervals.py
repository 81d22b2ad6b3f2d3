"""How often the 95% interval of `predict(se=True)` holds a known group's true probability.

Prints a Markdown table. Each data set gives the share over its rows, and those shares are averaged.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import special

import mixedord as mo

CUTS = np.array([-1.0, 0.0, 1.0])
RANDOM_TERMS = {
    "intercept": "(1 | g)",
    "slope": "(1 + x | g)",
    "three levels": "(1 | g/inner)",
    "crossed": "(1 | g) + (1 | other)",
}


class Design(NamedTuple):
    structure: str
    groups: int
    size: int
    updated: bool = False  # whether a fifth of the groups come later, through update()


DESIGNS = [
    Design("intercept", 200, 3),
    Design("intercept", 20, 100),
    Design("slope", 60, 12),
    Design("three levels", 40, 20),
    Design("crossed", 40, 20),
    Design("intercept", 30, 30, updated=True),
    Design("crossed", 40, 20, updated=True),
]


def draw(design: Design, seed: int) -> pl.DataFrame:
    """Every effect has a variance of 1, but a slope's is 0.5."""
    rng = np.random.default_rng([seed, design.groups, design.size])
    rows = np.arange(design.groups * design.size)
    g = rows // design.size
    columns = {"g": g, "inner": rows // 5, "other": rng.integers(20, size=len(rows))}
    x = rng.normal(size=len(rows))
    effects = {name: rng.normal(size=len(rows))[codes] for name, codes in columns.items()}
    eta = 0.5 * x + 0.4 * (g % 2) + effects["g"]
    if design.structure == "slope":
        eta += rng.normal(0, np.sqrt(0.5), design.groups)[g] * x
    elif design.structure == "three levels":
        eta += effects["inner"]
    elif design.structure == "crossed":
        eta += effects["other"]
    y = np.searchsorted(CUTS, eta + rng.logistic(size=len(rows)))
    truth = special.expit(eta - CUTS[-1])
    return pl.DataFrame(columns | {"x": x, "treated": g % 2, "y": y, "truth": truth})


def coverage(design: Design, seed: int) -> float:
    data = draw(design, seed)
    formula = f"y ~ x + treated + {RANDOM_TERMS[design.structure]}"
    if design.updated:
        later = pl.col("g") % 5 == 0
        fit = mo.meologit(formula, data.filter(~later), threads=1)
        data = data.filter(later)
        fit = fit.update(data)
    else:
        fit = mo.meologit(formula, data, threads=1)
    _, _, low, high = fit.predict(data, outcome=len(CUTS), se=True).to_numpy().T
    truth = data["truth"].to_numpy()
    return 100 * float(np.mean((low < truth) & (truth < high)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100, help="data sets for each design")
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore", mo.MixedordWarning)
    print("| Random effects | Groups | Rows each | Rows scored | Coverage | Simulation error |")
    print("|---|--:|--:|---|--:|--:|")
    for design in DESIGNS:
        shares = [coverage(design, seed) for seed in range(repeats)]
        error = np.std(shares, ddof=1) / np.sqrt(repeats)
        cells = [*design[:3], "given to `update()`" if design.updated else "fitted"]
        print(
            f"| {' | '.join(map(str, cells))} | {np.mean(shares):.1f} | {error:.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
