"""How often 95% intervals hold the truth when groups are few, with `small=True` and without.

Prints a Markdown table. `treated` varies only between the outermost groups, and `x` within them.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple
from zlib import crc32

import numpy as np
import polars as pl

import mixedord as mo

TRUTH = {"treated": 0.4, "x": 0.5}
UNEQUAL = (4, 6, 9, 13, 19, 27, 36, 46)
RANDOM_TERMS = {
    "intercept": "(1 | g)",
    "unequal groups": "(1 | g)",
    "slope": "(1 + x | g)",
    "three levels": "(1 | g/inner)",
    "crossed": "(1 | g) + (1 | other)",
}
OUTCOMES = {
    "logit": (mo.meologit, "y"),
    "probit": (mo.meoprobit, "y"),
    "binary logit": (mo.meologit, "high"),
    "intervals": (mo.meintreg, "interval(low, top)"),
}


class Design(NamedTuple):
    outcome: str
    structure: str
    groups: int
    size: int  # rows in a group, on average
    ratio: float  # of each random effect's variance to the error's


DESIGNS = [
    *(
        Design(outcome, structure, groups, size, ratio)
        for structure, groups, size, ratio in (
            ("intercept", 8, 20, 0.25),
            ("intercept", 8, 20, 0.0),
            ("intercept", 8, 20, 0.03),
            ("intercept", 8, 20, 1.0),
            ("intercept", 8, 5, 0.25),
            ("unequal groups", 8, 20, 0.25),
            ("intercept", 20, 10, 0.25),
            ("slope", 8, 20, 0.25),
            ("three levels", 8, 20, 0.25),
            ("crossed", 8, 20, 0.25),
        )
        for outcome in ("logit", "intervals")
    ),
    Design("probit", "intercept", 8, 20, 0.25),
    Design("binary logit", "intercept", 8, 20, 0.25),
]


def effort(design: Design) -> int:
    """Designs whose coverage may be near an end of the aim, 93 to 97%, get twice the data sets."""
    return 2 if design.ratio == 0 or design.size == 5 else 1


def draw(design: Design, seed: int) -> pl.DataFrame:
    rng = np.random.default_rng([seed, crc32(repr(tuple(design)).encode())])
    sizes = rng.permutation(UNEQUAL) if design.structure == "unequal groups" else design.size
    g = np.repeat(np.arange(design.groups), sizes)
    rows = np.arange(len(g))
    columns = {"g": g, "inner": rows // 5, "other": rows % 10}
    x = rng.normal(size=len(g))
    treated = (g % 2).astype(float)
    is_logit = "logit" in design.outcome
    error_sd = np.pi / np.sqrt(3) if is_logit else 1.0

    def effects(name: str) -> np.ndarray:
        return rng.normal(0, error_sd * np.sqrt(design.ratio), len(g))[columns[name]]

    latent = TRUTH["x"] * x + TRUTH["treated"] * treated + effects("g")
    latent += rng.logistic(size=len(g)) if is_logit else rng.normal(size=len(g))
    if design.structure == "slope":
        latent += effects("g") * x
    elif design.structure == "three levels":
        latent += effects("inner")
    elif design.structure == "crossed":
        latent += effects("other")
    edges = np.array([-np.inf, -1.5, -0.5, 0.5, 1.5, np.inf])
    band = np.searchsorted(edges, latent)
    y = np.searchsorted(error_sd * np.array([-0.7, 0.1, 0.9]), latent)
    outcomes = {"y": y, "high": y // 2, "low": edges[band - 1], "top": edges[band]}
    return pl.DataFrame(columns | outcomes | {"x": x, "treated": treated})


def run(design: Design, repeats: int) -> str:
    warnings.simplefilter("ignore", mo.MixedordWarning)
    model, outcome = OUTCOMES[design.outcome]
    formula = f"{outcome} ~ treated + x + {RANDOM_TERMS[design.structure]}"
    truth = np.array(list(TRUTH.values()))
    covered = []
    boundaries = 0
    for seed in range(repeats * effort(design)):
        data = draw(design, seed)
        fit = model(formula, data, small=True, threads=1)
        if "df" not in fit.tidy():
            continue  # it had no maximum, and said so
        boundaries += fit.status == "boundary"
        tables = (fit.tidy(), model(formula, data, threads=1).tidy())
        rows = [table.filter(pl.col("name").is_in(list(TRUTH))) for table in tables]
        covered.append(
            [(x["conf_low"].to_numpy() < truth) & (x["conf_high"].to_numpy() > truth) for x in rows]
        )
    shares = 100 * np.mean(covered, axis=0)
    cells = [*design, len(covered), f"{100 * boundaries / len(covered):.0f}"]
    cells += [f"{share:.1f}" for share in shares.ravel()]
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2000, help="data sets for most designs")
    parser.add_argument("--workers", type=int, help="processes; by default one for each processor")
    arguments = parser.parse_args()
    titles = "Outcome | Random effects | Groups | Rows each | Variance ratio | Fits | On a boundary"
    print(f"| {titles} | `treated` | `x` | `treated`, default | `x`, default |")
    print("|---|---|" + "--:|" * 9)
    with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as pool:
        for line in pool.map(run, DESIGNS, [arguments.repeats] * len(DESIGNS)):
            print(line, flush=True)


if __name__ == "__main__":
    main()
