"""A progress bar that appears only when a job is slow and somebody is watching."""

import sys
from time import monotonic
from typing import Any, Self

_PATIENCE = 1.0  # seconds


class Progress:
    """`show` is True for a bar at once, False for none, and None to decide as above."""

    def __init__(self, label: str, show: bool | None, total: int | None = None) -> None:
        self._label, self._show, self._total = label, show, total
        self._started, self._done = monotonic(), 0
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, status: str = "") -> None:
        if self._show is None and monotonic() - self._started > _PATIENCE:
            self._show = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty()) is True
        if self._show and self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc=self._label, total=self._total, initial=self._done, leave=False)
        self._done += 1
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update()
