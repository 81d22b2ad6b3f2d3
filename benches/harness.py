"""Timing, and one line of the benchmark table."""

import gc
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter


@dataclass(frozen=True)
class Row:
    workload: str
    peer: str
    ours: float  # seconds, or for a limit whatever is limited
    theirs: float  # NaN if the peer is missing or timed out
    goal: float | None  # the least acceptable theirs / ours
    agrees: bool


def best_time(call: Callable[[], object], budget: float = 3.0, most: int = 20) -> float:
    """The shortest of as many calls as fit in `budget` seconds, and of at least one."""
    times: list[float] = []
    while not times or (len(times) < most and sum(times) + min(times) < budget):
        gc.collect()
        start = perf_counter()
        call()
        times.append(perf_counter() - start)
    return min(times)
