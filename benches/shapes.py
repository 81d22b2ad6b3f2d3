"""Shapes that users bring, each against the two-level benchmark model on as many rows."""

import os
import subprocess
import sys
from collections.abc import Iterator

import numpy as np
import polars as pl
from harness import Row, best_time
from workloads import RIGHT, simulate

import mixedord as mo
from mixedord import _core

GROUPED = f"y ~ {RIGHT} + (1 | g)"


def timed(data: pl.DataFrame, formula: str = GROUPED) -> tuple[float, bool]:
    return best_time(lambda: mo.meologit(formula, data)), mo.meologit(formula, data).converged


def rows(quick: bool) -> Iterator[Row]:
    if quick:
        return
    data = simulate(100_000, 5000)
    usual, peer = timed(data)[0], "5 outcomes, groups of 20"
    factor = data.with_columns(f=np.random.default_rng(0).integers(201, size=data.height))
    for workload, (seconds, converged) in {
        "200 dummy columns more, 100,000 rows": timed(factor, f"{GROUPED} + C(f)"),
        "11 outcomes": timed(simulate(100_000, 5000, outcomes=11)),
        "50 outcomes": timed(simulate(100_000, 5000, outcomes=50)),
    }.items():
        yield Row(workload, peer, seconds, usual, None, converged)
    usual = timed(simulate(1_000_000, 50_000))[0]
    lopsided = simulate(1_000_000, 50_000).with_columns(
        g=pl.when(pl.col("g") < 25_000).then(0).otherwise("g")
    )
    for workload, (seconds, converged) in {
        "500,000 groups of two rows": timed(simulate(1_000_000, 500_000, even=True)),
        "Five groups of 200,000 rows": timed(simulate(1_000_000, 5, even=True)),
        "Half of 1,000,000 rows in one group": timed(lopsided),
    }.items():
        yield Row(workload, peer, seconds, usual, None, converged)
    widest, levels = _core.simd()
    seconds = {level: _on_level(level) for level in levels}
    for level in levels[:-1]:
        yield Row(
            f"100,000 rows on {widest}",
            f"the {level} path",
            seconds[widest],
            seconds[level],
            None,
            True,
        )


def _on_level(level: str) -> float:
    environment = {**os.environ, "MIXEDORD_SIMD": level}
    return float(
        subprocess.run(
            [sys.executable, __file__], env=environment, capture_output=True, check=True
        ).stdout
    )


if __name__ == "__main__":
    print(timed(simulate(100_000, 5000))[0])
