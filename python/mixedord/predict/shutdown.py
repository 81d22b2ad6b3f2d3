"""Keeping the interpreter alive until polars' threads have left it.

A query that fails returns at once, while its other threads are still scoring batches or releasing
Python objects. One that asks for the GIL after Python has begun to shut down aborts the process.
polars offers no way to wait for them, so after a failure the exit waits until they have been quiet.
"""

import atexit
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf

_QUIET = 0.25  # seconds. The threads need microseconds, once a busy system has let them run
_BETWEEN_LOOKS = 0.01


class _Batches:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self.under_way: set[object] = set()
        self.last_ended = -inf
        self.has_failed = False

    def wait(self) -> None:
        while self.has_failed and (self.under_way or time.monotonic() < self.last_ended + _QUIET):
            time.sleep(_BETWEEN_LOOKS)


_BATCHES = _Batches()
atexit.register(_BATCHES.wait)
if hasattr(os, "register_at_fork"):  # a child has none of the threads
    os.register_at_fork(after_in_child=_BATCHES.forget)


@contextmanager
def delaying_exit() -> Iterator[None]:
    """Around the scoring of a batch on one of polars' threads, or a query that has such batches."""
    token = object()
    _BATCHES.under_way.add(token)
    try:
        yield
    except BaseException:
        _BATCHES.has_failed = True
        raise
    finally:
        _BATCHES.last_ended = time.monotonic()
        _BATCHES.under_way.discard(token)
