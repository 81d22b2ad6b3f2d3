"""How cost grows: with rows, with threads, in memory, and on import."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from harness import Row, best_times
from workloads import COVARIATES, RIGHT, simulate

import mixedord as mo

GROUPED = f"y ~ {RIGHT} + (1 | g)"

# Linux only: writing 5 to clear_refs resets the peak of resident memory.
# The columns come through NumPy, since polars' readers keep buffers as large as the data.
_MEASURE = """
import pathlib, re, sys, time, numpy as np, polars as pl, mixedord as mo
files = list(pathlib.Path(sys.argv[1]).iterdir())
def megabytes(key):
    return int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1024
mo.meologit(sys.argv[2], {f.stem: np.load(f, mmap_mode="r")[:3000].copy() for f in files})
before = megabytes("VmRSS")
data = pl.DataFrame({f.stem: np.load(f) for f in files})
open("/proc/self/clear_refs", "w").write("5")
start = time.perf_counter()
fit = mo.meologit(sys.argv[2], data)
seconds, peak = time.perf_counter() - start, megabytes("VmHWM") - before
print(seconds, peak, data.estimated_size("mb"), int(fit.converged))
"""


def measure(data: pl.DataFrame) -> list[float]:
    """Seconds, peak megabytes beyond the interpreter, those of the columns, and convergence."""
    with tempfile.TemporaryDirectory() as folder:
        for column in data.select(*COVARIATES, "y", "g"):
            np.save(Path(folder, column.name), column.to_numpy())
        done = subprocess.run(
            [sys.executable, "-c", _MEASURE, folder, GROUPED], capture_output=True, check=True
        )
    return [float(word) for word in done.stdout.split()]


def importing() -> Iterator[Row]:
    calls = (
        partial(subprocess.run, [sys.executable, "-c", f"import {modules}"], check=True)
        for modules in (
            "mixedord",
            "mixedord.estimation.pipeline, mixedord.estimation.training",
            "polars, numpy",
        )
    )
    alone, fitting, theirs = best_times(*calls, budget=8)
    yield Row("import mixedord", "polars and NumPy", alone, theirs, 1 / 1.3, True)
    yield Row("With what the first fit imports", "polars and NumPy", fitting, theirs, None, True)


def threads() -> Iterator[Row]:
    """Beside the fit stands work that shares nothing, to show what the second core is worth."""
    square = np.random.default_rng(0).random(4096)

    def arithmetic(_: int) -> None:
        for _ in range(100):
            np.convolve(square, square[:1024])

    def spread(width: int) -> None:
        with ThreadPoolExecutor(width) as pool:
            list(pool.map(arithmetic, range(2)))

    for count in (100_000, 1_000_000):
        data = simulate(count, count // 20)
        one, two = (partial(mo.meologit, GROUPED, data, threads=n) for n in (1, 2))
        same = one().params == two().params
        yield Row(
            f"Two threads, {count:,} rows", "one thread", *best_times(two, one, budget=8), 1.7, same
        )
    times = best_times(partial(spread, 2), partial(spread, 1))
    yield Row("Two threads of NumPy's arithmetic", "one thread", *times, None, True)


def rows(quick: bool) -> Iterator[Row]:
    yield from importing()
    yield from threads()
    if quick or sys.platform != "linux":
        return
    small, big = (measure(simulate(count, count // 20)) for count in (1_000_000, 10_000_000))
    agrees = bool(small[3] and big[3])
    yield Row("meologit, 10,000,000 rows", "1,000,000 rows", big[0], small[0], 1 / 12, agrees)
    yield Row("Its peak MB", "1,000,000 rows", big[1], small[1], 1 / 12, agrees)
    yield Row("Its peak MB", "the columns alone", big[1], big[2], 1 / 3, agrees)
    yield Row("Peak MB at 1,000,000 rows", "the columns alone", small[1], small[2], 1 / 3, agrees)
