"""Scoring and margins: batches, single rows and a streamed file, beside NumPy and SciPy."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import nan
from pathlib import Path

import numpy as np
import polars as pl
from harness import Row, best_time, best_times
from scipy.special import ndtr
from workloads import COVARIATES, RIGHT, simulate

import mixedord as mo

FORMULA = f"y ~ {RIGHT}"
CHUNK = 8192
CALLS = 5000

# Peak memory without mapped files, which the system takes back as it needs.
STREAM = """
import sys, threading, time, mixedord as mo, polars as pl
def watch():
    global peak
    while True:
        lines = [line for line in open("/proc/self/status") if line.startswith("RssAnon")]
        peak = max(peak, int(lines[0].split()[1]))
        time.sleep(0.005)
peak = 0
threading.Thread(target=watch, daemon=True).start()
model, source, target, copies = sys.argv[1:]
query = pl.scan_parquet([source] * int(copies))
query = query.select(mo.load(model).expr()).unnest("prediction")
query.sink_parquet(target, compression="lz4")
print(peak / 1024)
"""


def logistic(z: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-z))


def in_chunks(
    x: np.ndarray, slopes: np.ndarray, cuts: np.ndarray, cdf: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """(categories, rows), from a matrix that is ready."""
    pr = np.empty((len(cuts) + 1, len(x)))
    for start in range(0, len(x), CHUNK):
        below, to = (
            cdf(cuts[:, None] - x[start : start + CHUNK] @ slopes),
            pr[:, start : start + CHUNK],
        )
        to[0], to[-1] = below[0], 1 - below[-1]
        np.subtract(below[1:], below[:-1], out=to[1:-1])
    return pr


def memory_pass(inputs: list[np.ndarray], outputs: int) -> list[np.ndarray]:
    """Read every input and fill new outputs, on every core."""
    written = [np.empty(len(inputs[0])) for _ in range(outputs)]

    def touch(start: int) -> None:
        for column in inputs:
            column[start : start + 2**20].view(np.int64).max()
        for column in written:
            column[start : start + 2**20] = 0.2

    with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
        list(pool.map(touch, range(0, len(inputs[0]), 2**20)))
    return written


def batches(data: pl.DataFrame) -> Iterator[Row]:
    title, x = f"Scoring {data.height:,} rows", data.select(COVARIATES).to_numpy(order="c")
    touch = partial(memory_pass, [data[name].to_numpy() for name in COVARIATES], 5)
    for model, link, cdf, peer, goal in (
        (mo.oprobit, "probit", ndtr, "NumPy and scipy.special.ndtr, in chunks", 5),
        (mo.ologit, "logit", logistic, "NumPy in chunks", 2),
    ):
        fit = model(FORMULA, data[:20_000])
        slopes, cuts = np.split(np.array(list(fit.params.values())), [10])
        wanted = in_chunks(x[:100_000], slopes, cuts, cdf).T
        agrees = np.allclose(fit.predict(data[:100_000]).to_numpy(), wanted, rtol=0, atol=1e-12)
        ours, floor = best_times(partial(fit.predict, data), touch, budget=5, most=30)
        theirs = best_time(partial(in_chunks, x, slopes, cuts, cdf))
        yield Row(f"{title}, {link}", peer, ours, theirs, goal, agrees)
        yield Row(f"{title}, {link}", "only reading and writing", ours, floor, 1 / 1.5, agrees)
    for model in (mo.meologit, mo.meoprobit):
        fit = model(f"{FORMULA} + (1 | g)", data[:1_000_000])
        for effects in ("conditional", "marginal"):
            shares = fit.predict(data[:100_000], effects=effects).mean().row(0)
            agrees = np.allclose(shares, np.bincount(data[:100_000]["y"])[1:] / 100_000, atol=0.02)
            ours, floor = best_times(partial(fit.predict, data, effects=effects), touch)
            workload = f"{title}, {model.__name__}, {effects}"
            yield Row(workload, "only reading and writing", ours, floor, None, agrees)


def single_row(data: pl.DataFrame) -> Row:
    fit, row = mo.oprobit(FORMULA, data[:20_000]), data.select(COVARIATES).row(0, named=True)
    score, x = fit.scorer(), np.array(list(row.values()))
    slopes, cuts = np.split(np.array(list(fit.params.values())), [10])
    edges = np.array([-np.inf, *cuts, np.inf])

    def with_numpy(x: np.ndarray) -> np.ndarray:
        return np.diff(ndtr(edges - x @ slopes))

    def each(call: Callable[..., object], given: object) -> float:
        def repeat() -> None:
            for _ in range(CALLS):
                call(given)

        return best_time(repeat) / CALLS

    agrees = np.allclose(list(score(row).values()), with_numpy(x), rtol=0, atol=1e-12)
    ours, theirs = each(score, row), each(with_numpy, x)
    return Row("Scoring one row, dict to dict", "NumPy on a ready array", ours, theirs, 4, agrees)


def streaming(data: pl.DataFrame) -> Row:
    """Megabytes at the peak, for a file long enough to fill polars' buffers and for three such."""
    workload, peer = f"Peak MB, streaming {3 * data.height:,} rows", "a third of the rows"
    if sys.platform != "linux":
        return Row(workload, peer, nan, nan, 0.8, True)
    fit, peaks = mo.ologit(FORMULA, data[:20_000]), []
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("model.json", "new.parquet", "scored.parquet")]
        fit.save(paths[0])
        data.select(COVARIATES).write_parquet(paths[1], compression="uncompressed")
        for copies in ("1", "3"):
            command = [sys.executable, "-c", STREAM, *paths, copies]
            peaks.append(float(subprocess.check_output(command)))
        last = pl.scan_parquet(paths[2]).tail(1000).collect()
    agrees = np.allclose(last, fit.predict(data[-1000:]), rtol=1e-12, atol=0)
    return Row(workload, peer, peaks[1], peaks[0], 0.8, agrees)


def margins(data: pl.DataFrame) -> Iterator[Row]:
    for model, random in ((mo.ologit, ""), (mo.meologit, " + (1 | g)")):
        fit = model(FORMULA + random, data)
        moved = (
            fit.predict(data.with_columns(pl.col("x0") + h), effects="marginal")
            for h in (1e-4, -1e-4)
        )
        wanted = (next(moved) - next(moved)).mean().to_numpy()[0] / 2e-4
        agrees = np.allclose(fit.margins("x0").tidy()["estimate"], wanted, rtol=0, atol=1e-8)
        ours = best_time(partial(fit.margins, "*"))
        theirs = best_time(partial(model, FORMULA + random, data))
        workload = f"Margins of every covariate, {model.__name__}, {data.height:,} rows"
        yield Row(workload, "one fit", ours, theirs, 1 / 3, agrees)


def rows(quick: bool) -> Iterator[Row]:
    data = simulate(1_000_000 if quick else 10_000_000, 5000)
    yield from batches(data)
    yield single_row(data)
    if not quick:  # a short file fits in the stream's buffers, so its memory does grow
        yield streaming(data)
    yield from margins(data[: data.height // 10])
