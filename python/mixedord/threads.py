"""Independent jobs on this process's own threads."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import Context, ContextVar, copy_context
from threading import Event
from typing import TypeVar

Job = TypeVar("Job")
Done = TypeVar("Done")

_AHEAD = 8  # jobs for each thread that may be waiting at once
_BETWEEN_CHECKS = 0.05  # seconds
# One for each caller above this job, since a job may start jobs of its own.
_STOP_EVENTS: ContextVar[tuple[Event, ...]] = ContextVar("stop events", default=())


def processors() -> int:
    """How many this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def check_stopped() -> None:
    """End a job that nobody waits for any more. Rust calls this before and during each pass."""
    for event in _STOP_EVENTS.get():
        if event.is_set():
            raise KeyboardInterrupt


def stoppable(stop: Event) -> Context:
    """This thread's context, for a job on another that is to end when `stop` is set."""
    context = copy_context()
    context.run(_STOP_EVENTS.set, (*_STOP_EVENTS.get(), stop))
    return context


def in_threads(task: Callable[[Job], Done], jobs: Iterable[Job], width: int) -> Iterator[Done]:
    """The results in order."""
    if width == 1:
        yield from map(task, jobs)
        return
    pool = ThreadPoolExecutor(width)
    stop = Event()
    waiting: deque[Future[Done]] = deque()
    try:
        for job in jobs:
            waiting.append(pool.submit(stoppable(stop).run, task, job))
            if len(waiting) > _AHEAD * width:
                yield _awaited(waiting.popleft())
        while waiting:
            yield _awaited(waiting.popleft())
    finally:
        # After Ctrl-C or an error, the jobs that are under way end by themselves.
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _awaited(future: Future[Done]) -> Done:
    """polars handles SIGINT with SA_RESTART, so Ctrl-C would not end a wait that has no timeout."""
    while not future.done():
        wait([future], _BETWEEN_CHECKS)
        check_stopped()
    return future.result()
