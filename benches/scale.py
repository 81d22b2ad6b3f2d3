"""Crossed models whose benchmarks take minutes: a million ratings, and 25 million.

Each size is also fitted in a process of its own, for its time and its peak memory.
"""

import json
import resource
import subprocess
import sys
from collections.abc import Iterator
from typing import NamedTuple

from harness import Row, best_time
from ratings import COVARIATES, FACTORS, compare_ratings, formula, simulate_ratings

import mixedord as mo

_MILLION = (1_000_000, 6040, 3700)
_LARGEST = (25_000_000, 160_000, 60_000)
_TIMES_AS_LONG = 35
_MOST_MEGABYTES = 8000


class Measured(NamedTuple):
    seconds: float
    megabytes: float  # of the whole process, data included
    converged: bool


def rows(quick: bool) -> Iterator[Row]:
    if quick:
        return
    million = _in_own_process(_MILLION)
    largest = _in_own_process(_LARGEST)
    workload = "Ratings, {:,} rows, {:,} by {:,}".format(*_LARGEST)
    allowed = _TIMES_AS_LONG * million.seconds
    peer = f"{_TIMES_AS_LONG} times our own million rows"
    yield Row(workload, peer, largest.seconds, allowed, 1, largest.converged)
    yield Row(f"{workload}, MB", "8 GB", largest.megabytes, _MOST_MEGABYTES, 1, largest.converged)
    yield compare_ratings(*_MILLION, goal=50)


def _in_own_process(sizes: tuple[int, int, int]) -> Measured:
    command = [sys.executable, __file__, *map(str, sizes)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    return Measured(*json.loads(printed))


def _measure(count: int, users: int, items: int) -> Measured:
    data = simulate_ratings(count, users, items)
    converged = []

    def fit() -> None:
        converged.append(mo.meologit(formula("y", COVARIATES, FACTORS), data).converged)

    seconds = best_time(fit, budget=8)
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit
    return Measured(seconds, peak / 1e6, all(converged))


if __name__ == "__main__":
    print(json.dumps(_measure(*map(int, sys.argv[1:]))))
