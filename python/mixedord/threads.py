"""Independent jobs on this process's own threads."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Job = TypeVar("Job")
Done = TypeVar("Done")

_AHEAD = 8  # jobs for each thread that may be waiting at once


def processors() -> int:
    """How many this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def in_threads(task: Callable[[Job], Done], jobs: Iterable[Job], width: int) -> Iterator[Done]:
    """The results in order."""
    if width == 1:
        yield from map(task, jobs)
        return
    pool = ThreadPoolExecutor(width)
    waiting: deque[Future[Done]] = deque()
    try:
        for job in jobs:
            waiting.append(pool.submit(task, job))
            if len(waiting) > _AHEAD * width:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        # Ctrl-C must not wait for the jobs that are under way.
        pool.shutdown(wait=False, cancel_futures=True)
