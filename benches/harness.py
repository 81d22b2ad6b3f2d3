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


def best_times(*calls: Callable[[], object], budget: float = 3.0, most: int = 20) -> list[float]:
    """Each call's shortest time, in as many rounds as fit in `budget` seconds for each, and in at
    least one. The calls take turns, so that a slow spell of the machine falls on all alike."""
    rounds: list[list[float]] = []
    while not rounds or (len(rounds) < most and sum(map(sum, rounds)) < budget * len(calls)):
        rounds.append([_time(call) for call in calls])
    return [min(times) for times in zip(*rounds, strict=True)]


def best_time(call: Callable[[], object], budget: float = 3.0, most: int = 20) -> float:
    return best_times(call, budget=budget, most=most)[0]


def _time(call: Callable[[], object]) -> float:
    gc.collect()
    start = perf_counter()
    call()
    return perf_counter() - start
