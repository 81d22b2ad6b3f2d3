"""The driver's peak memory in a distributed fit, and the cost of one iteration.

Run as: python benches/cluster.py [--rows 20000000] [--workers 2]
"""

import argparse
import resource
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import polars as pl
from harness import best_time

import mixedord as mo
from distributed import Client, LocalCluster

COLUMNS, GROUP_ROWS, FILE_ROWS = 10, 100, 1_000_000
FORMULA = f"y ~ {' + '.join(f'x{j}' for j in range(COLUMNS))} + (1 | g)"


def write(path: Path, seed: int, rows: int, groups: int) -> None:
    """Each row's group is drawn at random, so that groups are spread over all the files."""
    effects, rng = np.random.default_rng(0).normal(size=groups), np.random.default_rng(seed)
    g, x = rng.integers(groups, size=rows), rng.normal(size=(COLUMNS, rows))
    latent = np.linspace(-0.5, 0.5, COLUMNS) @ x + 0.7 * effects[g] + rng.logistic(size=rows)
    y = np.digitize(latent, [-1.5, -0.5, 0.5, 1.5])
    pl.DataFrame({"y": y, "g": g, **{f"x{j}": x[j] for j in range(COLUMNS)}}).write_parquet(path)


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(client: Client, rows: int) -> tuple[float, float]:
    """The seconds of a whole fit, and of one pass with the gradient and the Hessian."""
    with TemporaryDirectory() as folder:
        sizes = [min(FILE_ROWS, rows - first) for first in range(0, rows, FILE_ROWS)]
        writes = [
            client.submit(write, Path(folder, f"{i:05}.parquet"), i + 1, size, rows // GROUP_ROWS)
            for i, size in enumerate(sizes)
        ]
        client.gather(writes)
        start = perf_counter()
        fit = mo.meologit(FORMULA, folder, client=client, progress=False)
        whole = perf_counter() - start
        assert fit.converged and fit.nobs == rows
        solved = fit._kept.estimation.solved
        rng = np.random.default_rng(0)
        free = solved.optimum.free
        # Each pass is at a new point, so that the nodes must adapt as they do in a search.
        return whole, best_time(lambda: solved.objective(free + rng.normal(0, 0.01, len(free))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    cluster = LocalCluster(
        n_workers=given.workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        _, overhead = measure(client, 2000 * given.workers)
        before = peak_megabytes()
        whole, iteration = measure(client, given.rows)
        worker = max(client.run(peak_megabytes).values())
    billion = (iteration - overhead) * given.workers * 1e9 / given.rows
    print(f"meologit on {given.rows:,} rows, {given.workers} workers of one thread: {FORMULA}\n")
    print("| Measure | Value |\n|---|---|")
    for name, value in {
        "The columns in memory": f"{given.rows * (COLUMNS + 2) * 8 / 1e6:,.0f} MB",
        "Driver's peak memory, with the scheduler": f"{peak_megabytes():,.0f} MB",
        "The same after a tiny fit": f"{before:,.0f} MB",
        "Largest worker's peak memory": f"{worker:,.0f} MB",
        "Whole fit, from the files": f"{whole:.1f} s",
        "One iteration": f"{iteration:.3f} s",
        "One iteration on tiny data": f"{overhead:.3f} s",
        "Estimate: one iteration on a billion rows": f"{billion:,.0f} core-seconds",
    }.items():
        print(f"| {name} | {value} |")


if __name__ == "__main__":
    main()
