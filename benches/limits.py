"""How cost grows: with rows, with threads, in memory, and on import."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl
from harness import Row, best_time
from workloads import COVARIATES, RIGHT, simulate

import mixedord as mo

GROUPED = f"y ~ {RIGHT} + (1 | g)"

# Linux only: writing 5 to clear_refs resets the peak of resident memory.
_MEASURE = """
import re, sys, time, polars as pl, mixedord as mo
def megabytes(key):
    return int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1024
mo.meologit(sys.argv[2], pl.scan_ipc(sys.argv[1]).head(3000))
before = megabytes("VmRSS")
data = pl.read_ipc(sys.argv[1]).rechunk()
open("/proc/self/clear_refs", "w").write("5")
start = time.perf_counter()
fit = mo.meologit(sys.argv[2], data)
seconds, peak = time.perf_counter() - start, megabytes("VmHWM") - before
print(seconds, peak, data.estimated_size("mb"), int(fit.converged))
"""


def measure(data: pl.DataFrame) -> list[float]:
    """Seconds, peak megabytes beyond the interpreter, those of the columns, and convergence."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.arrow")
        data.select(*COVARIATES, "y", "g").write_ipc(path)
        done = subprocess.run(
            [sys.executable, "-c", _MEASURE, path, GROUPED], capture_output=True, check=True
        )
    return [float(word) for word in done.stdout.split()]


def rows(quick: bool) -> Iterator[Row]:
    def importing(modules: str) -> float:
        return best_time(
            lambda: subprocess.run([sys.executable, "-c", f"import {modules}"], check=True), 5
        )

    yield Row(
        "import mixedord",
        "polars and NumPy",
        importing("mixedord"),
        importing("polars, numpy"),
        1 / 1.3,
        True,
    )
    data = simulate(100_000, 5000)
    one, two = (best_time(lambda n=n: mo.meologit(GROUPED, data, threads=n), 5) for n in (1, 2))
    same = (
        mo.meologit(GROUPED, data, threads=1).params == mo.meologit(GROUPED, data, threads=2).params
    )
    yield Row("Two threads, 100,000 rows", "one thread", two, one, 1.7, same)
    if quick or sys.platform != "linux":
        return
    small, big = (measure(simulate(count, count // 20)) for count in (1_000_000, 10_000_000))
    agrees = bool(small[3] and big[3])
    yield Row("meologit, 10,000,000 rows", "1,000,000 rows", big[0], small[0], 1 / 12, agrees)
    yield Row("Its peak MB", "1,000,000 rows", big[1], small[1], 1 / 12, agrees)
    yield Row("Its peak MB", "the columns alone", big[1], big[2], 1 / 3, agrees)
