"""Simulate each model many times, and report convergence, bias and coverage of 95% intervals."""

import argparse
import itertools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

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
}
Cell = tuple[str, int, int, float]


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
    lo = np.where(latent < -2, -np.inf, np.minimum(np.floor(2 * latent) / 2, 2))
    hi = np.where(latent > 2, np.inf, np.maximum(np.ceil(2 * latent) / 2, -2))
    return pl.DataFrame({"g": g, "x": x, "treated": treated, "y": y, "lo": lo, "hi": hi})


def run(cell: Cell, repeats: int) -> list[dict[str, object]]:
    warnings.simplefilter("ignore", mo.MixedordWarning)
    found = []
    for seed in range(repeats):
        data, model, prefix = draw(cell, seed), cell[0], ""
        if model == "hetoprobit":
            fit = mo.hetoprobit("y ~ x + treated", data, het="x", threads=1)
        elif model == "mprobit":
            fit, prefix = mo.mprobit("y ~ x + treated", data, base=0, threads=1), "[1]"
        else:
            fit = MIXED[model][0](MIXED[model][1], data, threads=1)
        row = {
            "model": model,
            "groups": cell[1],
            "size": cell[2],
            "variance": cell[3],
            "seed": seed,
        }
        row |= {"converged": fit.converged, "separated": any("Separation" in n for n in fit.notes)}
        for name, truth in SLOPES.items():
            error = fit.params[prefix + name] - truth
            row |= {
                f"{name} bias": error,
                f"{name} covered": abs(error) < 1.959964 * fit.std_errors[prefix + name],
            }
        found.append(row)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=400, help="data sets for each cell")
    repeats = parser.parse_args().repeats
    cells = [*itertools.product(MIXED, GROUPS, SIZES, VARIANCES)]
    cells += itertools.product(("hetoprobit", "mprobit"), GROUPS, SIZES, [0.0])
    counts = [repeats if cell[0] in MIXED else repeats * len(VARIANCES) for cell in cells]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        fits = pl.DataFrame([row for rows in pool.map(run, cells, counts) for row in rows])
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
