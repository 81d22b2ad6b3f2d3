"""An error in place of a hang, in a process that was forked after polars had started its threads.

A child inherits polars' pool but none of its threads, so work that is given to the pool waits for
ever. Much work never uses the pool, and there is no telling beforehand. So in such a child the work
runs on another thread, and the caller watches for the moment when nothing moves any more.

This reads Linux's /proc. Elsewhere Python does not fork unless it is told to.
"""

import os
import re
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import ContextVar
from functools import cache, wraps
from pathlib import Path
from threading import Event, Thread, get_native_id
from typing import NamedTuple, ParamSpec, TypeVar

import polars as pl

from mixedord.errors import MixedordError, holding_warnings, warn
from mixedord.threads import stoppable

Arguments = ParamSpec("Arguments")
Done = TypeVar("Done")

_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC, among a process's flags
_POOL_THREAD = re.compile(r"polars-[0-9]+")
_BETWEEN_LOOKS = 0.05  # seconds
# A thread that waits for a processor is not asleep, so a busy machine cannot reach this count.
_IDLE_LOOKS = 16

_WATCHED: ContextVar[bool] = ContextVar("watched", default=False)
_has_pool: set[int] = set()  # processes in which polars' threads have been seen
_has_hung: set[int] = set()  # and those in which a thread is stuck, perhaps with polars' locks


class _ThreadState(NamedTuple):
    name: str
    asleep: bool
    flags: int
    ticks: int  # of processor time


def never_hanging(function: Callable[Arguments, Done]) -> Callable[Arguments, Done]:
    """Make a function that calls polars raise an error where a fork would make it hang."""

    @wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Done:
        if not _is_forked(os.getpid()) or _WATCHED.get() or _pool_is_alive():
            return function(*args, **kwargs)
        return _watch(lambda: function(*args, **kwargs))

    return guarded


def _watch(work: Callable[[], Done]) -> Done:
    if os.getpid() in _has_hung:
        raise _refusal()
    outcome: Future[Done] = Future()

    def run() -> None:
        _WATCHED.set(True)
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    stop = Event()
    with holding_warnings() as warnings:  # so that they point at the caller's line
        context = stoppable(stop)
    try:
        Thread(target=context.run, args=(run,), daemon=True).start()
        _wait_while_busy(outcome)
    finally:
        stop.set()
    for sentence in warnings:
        warn(sentence)
    return outcome.result()


def _wait_while_busy(outcome: Future[Done]) -> None:
    idle_looks = 0
    before: list[_ThreadState] = []
    while not wait([outcome], _BETWEEN_LOOKS).done:
        others = _other_threads()
        is_idle = others == before and all(thread.asleep for thread in others)
        idle_looks = idle_looks + 1 if is_idle and not _pool_is_alive() else 0
        before = others
        if idle_looks == _IDLE_LOOKS // 2:
            pl.thread_pool_size()  # which starts the pool, unless one was inherited
        if idle_looks == _IDLE_LOOKS:
            _has_hung.add(os.getpid())
            raise _refusal()


def _refusal() -> MixedordError:
    return MixedordError(
        "This process was forked after polars had started its threads, so polars would wait here "
        "for ever. Start workers with multiprocessing.get_context('spawn') or 'forkserver'. "
        "A fit's scorer() does work after a fork."
    )


@cache
def _is_forked(process: int) -> bool:
    state = _read_state(Path(f"/proc/self/task/{process}"))
    return state is not None and bool(state.flags & _FORKED_WITHOUT_EXEC)


def _pool_is_alive() -> bool:
    process = os.getpid()
    if process not in _has_pool and any(_POOL_THREAD.fullmatch(x.name) for x in _other_threads()):
        _has_pool.add(process)
    return process in _has_pool


def _other_threads() -> list[_ThreadState]:
    own = str(get_native_id())
    folders = [folder for folder in Path("/proc/self/task").iterdir() if folder.name != own]
    return [state for state in map(_read_state, folders) if state is not None]


def _read_state(folder: Path) -> _ThreadState | None:
    """None if the thread has ended, or there is no /proc. The fields are those of proc(5)."""
    try:
        line = (folder / "stat").read_text(errors="replace")
    except OSError:
        return None
    name, _, rest = line.partition("(")[2].rpartition(")")
    fields = rest.split()
    return _ThreadState(name, fields[0] == "S", int(fields[6]), int(fields[11]) + int(fields[12]))
