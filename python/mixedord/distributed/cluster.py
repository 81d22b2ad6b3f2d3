"""The little that the library asks of Dask. Tasks are pure, so Dask can redo any that are lost."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from itertools import cycle
from threading import Lock
from typing import Any, TypeAlias, TypeVar

from mixedord.errors import MixedordError, ModelError
from mixedord.extras import import_extra

T = TypeVar("T")
Future: TypeAlias = Any  # distributed.Future

_SECONDS_FOR_A_WORKER = 60  # to wait for a cluster's first
_SIZE_WARNED_OF = "distributed.admin.large-graph-warning-threshold"
_CONFIGURING = Lock()


class Cluster:
    def __init__(self, client: object) -> None:
        self._dask = import_extra("distributed", "dask", "client=")
        if not isinstance(client, self._dask.Client) or client.asynchronous:
            raise ModelError(
                f"client= is a {type(client).__name__}. Pass a distributed.Client that is not "
                "asynchronous, such as Client(cluster)."
            )
        self._client: Any = client

    def workers(self) -> dict[str, int]:
        """The threads of each worker, by its address."""
        with self._explained():
            if not self._client.nthreads():
                try:
                    self._client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
                except TimeoutError:
                    raise MixedordError(
                        f"The cluster has had no worker for {_SECONDS_FOR_A_WORKER} seconds. "
                        "Start one."
                    ) from None
            return dict(sorted(self._client.nthreads().items()))

    def submit(
        self, task: Callable[..., object], *inputs: Future, near: str | None = None
    ) -> Future:
        """Start `task` on the results of `inputs`. Other arguments are bound to it beforehand,
        where Dask does not search them. `near` is the worker to prefer."""
        placing = {} if near is None else {"workers": [near], "allow_other_workers": True}
        # Rows of a frame in memory are sent inside their task, so that it can be run again.
        config = import_extra("dask.config", "dask", "client=")
        with self._explained(), _CONFIGURING, config.set({_SIZE_WARNED_OF: "1PB"}):
            return self._client.submit(task, *inputs, pure=False, **placing)

    def spread(self, calls: Iterable[Sequence[Any]]) -> list[Future]:
        """Start each call, a task and its inputs, near each of the workers in turn."""
        workers = cycle(self.workers() or [None])
        return [self.submit(*call, near=next(workers)) for call in calls]

    def map(self, task: Callable[..., object], *inputs: Sequence[Future]) -> list[Future]:
        """Start `task` on each set of inputs, in one message."""
        with self._explained():
            return list(self._client.map(task, *inputs, pure=False))

    def ask(self, task: Callable[..., T], *inputs: Sequence[Future]) -> list[T]:
        """As `map`, but wait for the results."""
        return self.gather(self.map(task, *inputs))

    def place(self, value: object) -> Future:
        """A value for many tasks, sent once. Unlike a scattered one, it outlives its worker."""
        return self.submit(partial(identity, value))

    def gather(self, futures: list[Future]) -> list[Any]:
        with self._explained():
            return list(self._client.gather(futures))

    def completed(self, futures: Sequence[Future]) -> Iterator[tuple[int, Any]]:
        """Each future's position and result, as they finish."""
        positions = {future.key: i for i, future in enumerate(futures)}
        with self._explained():
            try:
                for future in self._dask.as_completed(futures, loop=self._client.loop):
                    yield positions[future.key], future.result()
            except KeyboardInterrupt:
                self._client.cancel(list(futures))
                raise

    @contextmanager
    def _explained(self) -> Iterator[None]:
        if self._client.status in ("closing", "closed"):
            raise MixedordError("The Dask client is closed, and its rows are gone. Open a new one.")
        try:
            yield
        except self._dask.KilledWorker as error:
            raise MixedordError(
                "Several workers died on one task, most often for lack of memory. See their "
                "logs, and give each more memory or add workers."
            ) from error
        except CancelledError as error:
            raise MixedordError(f"The cluster cancelled the work: {error}") from error


def identity(value: T) -> T:
    return value
