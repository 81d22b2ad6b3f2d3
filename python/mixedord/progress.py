"""A progress bar that appears only when a job is slow and somebody is watching."""

import sys
import warnings
from functools import cache
from time import monotonic
from typing import Any, Self

from mixedord.lazy import LazyModule

_tqdm = LazyModule("tqdm.auto")
_PATIENCE = 1.0  # seconds


@cache
def _bar_type() -> Any:
    # In a notebook without ipywidgets, tqdm warns as it falls back on a bar of text.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        return _tqdm.tqdm


class Progress:
    """`show` is True for a bar at once, False for none, and None to decide as above."""

    def __init__(self, label: str, show: bool | None, total: int | None = None) -> None:
        self._label = label
        self._show = show
        self._total = total
        self._started = monotonic()
        self._done = 0
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, status: str = "") -> None:
        if self._show is None and monotonic() - self._started > _PATIENCE:
            in_terminal = sys.stderr is not None and sys.stderr.isatty()
            self._show = in_terminal or "ipykernel" in sys.modules
        if self._show and self._bar is None:
            self._bar = _bar_type()(
                desc=self._label, total=self._total, initial=self._done, leave=False
            )
        self._done += 1
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update()
