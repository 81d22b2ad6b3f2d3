"""Simulate each model many times, and report convergence, bias and coverage of 95% intervals."""

import argparse
import itertools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import polars as pl

import mixedord as mo

SLOPES = {"x": 0.5, "treated": 0.4}  # `treated` is constant within groups
GROUPS, SIZES, VARIANCES = (10, 50, 200), (3, 10, 30), (0.0, 0.25, 1.0, 4.0)
MIXED = {
    "meologit": (mo.meologit, "y ~ x + treated + (1 | g)"),
    "meoprobit": (mo.meoprobit, "y ~ x + treated + (1 | g)"),
    "meintreg": (mo.meintreg, "interval(lo, hi) ~ x + treated + (1 | g)"),
    "meologit, slope": (mo.meologit, "y ~ x + treated + (1 + x | g)"),
    "mlogit, mixed": (partial(mo.mlogit, base=0), "y ~ x + treated + (1 | g)"),
    "mprobit, mixed": (partial(mo.mprobit, base=0), "y ~ x + treated + (1 | g)"),
}
PLAIN = {
    "hetoprobit": (partial(mo.hetoprobit, het="x"), "y ~ x + treated"),
    "mprobit": (partial(mo.mprobit, base=0), "y ~ x + treated"),
    "mlogit": (partial(mo.mlogit, base=0), "y ~ x + treated"),
}
MODELS = MIXED | PLAIN
Cell = tuple[str, int, int, float]


def is_multinomial(model: str) -> bool:
    return model.startswith(("mlogit", "mprobit"))


def draw(cell: Cell, seed: int) -> pl.DataFrame:
    model, groups, size, variance = cell
    rng = np.random.default_rng([seed, groups, size, int(4 * variance), *model.encode()])
    g = np.repeat(np.arange(groups), size)
    x, treated = rng.normal(size=len(g)), (g % 2).astype(float)
    eta = SLOPES["x"] * x + SLOPES["treated"] * treated
    effects = rng.normal(0, np.sqrt(variance), (2, groups))[:, g]
    error = rng.logistic(size=len(g)) if "logit" in model else rng.normal(size=len(g))
    if model == "hetoprobit":
        error *= np.exp(0.2 * x)
    latent = eta + effects[0] + ("slope" in model) * effects[1] * x / 2 + error
    y = np.searchsorted([-0.8, 0.2, 1.2], latent)
    if model == "mprobit":
        y = np.argmax([rng.normal(size=len(g)), latent, rng.normal(size=len(g))], axis=0)
    elif is_multinomial(model):
        # Against the base, the two effects have the cell's variance and a correlation of one half.
        utilities = rng.normal(0, np.sqrt(variance / 2), (3, groups))[:, g]
        utilities += (rng.gumbel if "logit" in model else rng.normal)(size=utilities.shape)
        utilities[1] += eta
        y = utilities.argmax(axis=0)
    lo = np.where(latent < -2, -np.inf, np.minimum(np.floor(2 * latent) / 2, 2))
    hi = np.where(latent > 2, np.inf, np.maximum(np.ceil(2 * latent) / 2, -2))
    return pl.DataFrame({"g": g, "x": x, "treated": treated, "y": y, "lo": lo, "hi": hi})


def fit_once(cell: Cell, seed: int) -> dict[str, object]:
    warnings.simplefilter("ignore", mo.MixedordWarning)
    model, groups, size, variance = cell
    function, formula = MODELS[model]
    prefix = "[1]" if is_multinomial(model) else ""
    fit = function(formula, draw(cell, seed), threads=1)
    row = {"model": model, "groups": groups, "size": size, "variance": variance, "seed": seed}
    row |= {"converged": fit.converged, "separated": fit.status == "separated"}
    for name, truth in SLOPES.items():
        error = fit.params[prefix + name] - truth
        row[f"{name} bias"] = error
        row[f"{name} covered"] = abs(error) < 1.959964 * fit.std_errors[prefix + name]
    return row


def run(cell: Cell, repeats: int) -> list[dict[str, object]]:
    return [fit_once(cell, seed) for seed in range(repeats)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=400, help="data sets for each cell")
    parser.add_argument(
        "--models", nargs="+", choices=MODELS, default=MODELS, help="all by default"
    )
    parser.add_argument(
        "--groups", nargs="+", type=int, choices=GROUPS, default=GROUPS, help="all by default"
    )
    arguments = parser.parse_args()
    repeats = arguments.repeats
    cells = [*itertools.product(MIXED, arguments.groups, SIZES, VARIANCES)]
    cells += itertools.product(PLAIN, arguments.groups, SIZES, [0.0])
    cells = [cell for cell in cells if cell[0] in arguments.models]
    counts = [repeats if cell[0] in MIXED else repeats * len(VARIANCES) for cell in cells]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        fits = pl.DataFrame([row for rows in pool.map(run, cells, counts) for row in rows])
    report(fits)


def report(fits: pl.DataFrame) -> None:
    identified = fits.filter(~pl.col("separated"))
    print(f"{fits.height:,} fits, {fits.height - identified.height} with separation.")
    print(f"{identified['converged'].sum():,} of the other {identified.height:,} converged.\n")
    table = identified.group_by("model", "groups", maintain_order=True).agg(
        pl.len().alias("fits"),
        (~pl.col("converged")).sum().alias("failed"),
        pl.col("^.* bias$").filter("converged").mean().round(3),
        (pl.col("^.* covered$").filter("converged").mean() * 100).round(1),
    )
    with pl.Config(
        tbl_formatting="MARKDOWN",
        tbl_rows=-1,
        tbl_cols=-1,
        tbl_hide_column_data_types=True,
        tbl_hide_dataframe_shape=True,
        tbl_width_chars=200,
    ):
        print(table, identified.filter(~pl.col("converged")).select(fits.columns[:5]), sep="\n\n")


if __name__ == "__main__":
    main()
