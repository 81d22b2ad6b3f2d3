"""A panic is reported as a bug, and nothing takes it for a fit that failed."""

import re
import threading
from itertools import count
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from mixedord import _core
from mixedord.likelihood.kernel import Kernel

RNG = np.random.default_rng(0)
DATA = pl.DataFrame(
    {
        "y": RNG.integers(3, size=90),
        "x": RNG.uniform(1, 3, 90),
        "g": np.arange(90) % 3,
        "t": np.arange(90),
    }
)


# Outside any pass, on the calling thread, shared among threads, and watched for Ctrl-C.
@pytest.mark.parametrize("work", [None, 0, 10**5, 10**8])
def test_a_panic_is_an_internal_error(work):
    with pytest.raises(mo.InternalError, match=r"bug in mixedord.*\(on purpose.*report") as caught:
        _core._panic(work)
    assert isinstance(caught.value, RuntimeError)
    assert isinstance(caught.value, mo.MixedordError)
    assert not isinstance(caught.value, ValueError)
    assert mo.ologit("y ~ x", DATA).converged


def test_every_entry_point_that_can_fail_is_guarded():
    sources = (Path(__file__).parents[2] / "rust/bindings/src").rglob("*.rs")
    text = "".join(path.read_text() for path in sources)
    exported = "".join(re.findall(r"#\[py(?:methods|function)\].*?\n}\n", text, re.DOTALL))
    starts = re.findall(r"fn (\w+)[^{]*?-> PyResult<[^{]*{\s*(\w+)", exported)
    assert len(starts) > 25
    assert [name for name, first in starts if first != "guard"] == []


REPEATED = {
    "bootstrap": lambda: mo.ologit("y ~ x", DATA, vce=mo.bootstrap(8, seed=0)),
    "jackknife": lambda: mo.ologit("y ~ x", DATA.head(30), vce=mo.jackknife()),
    "by": lambda: mo.by(mo.ologit, "y ~ x", DATA, "g"),
    "rolling": lambda: mo.rolling(mo.ologit, "y ~ x", DATA, time="t", window=88),
    "fp": lambda: mo.fp(mo.ologit, "y ~ fp(x)", DATA, degree=1),
    "stata": lambda: mo.stata("by g: ologit y x", DATA),
}


@pytest.mark.parametrize("name", REPEATED)
def test_a_panic_in_one_of_many_fits_is_raised(name, monkeypatch):
    evaluate = Kernel.evaluate
    calls = count(1)  # atomic, since fits share threads
    fatal = None

    def counted(*args, **keywords):
        if next(calls) == fatal:
            _core._panic()
        return evaluate(*args, **keywords)

    monkeypatch.setattr(Kernel, "evaluate", counted)
    REPEATED[name]()
    total = next(calls) - 1
    for fatal in (1, total // 2, total * 3 // 4, total):  # noqa: B007
        calls = count(1)
        before = set(threading.enumerate())
        with pytest.raises(mo.InternalError):
            REPEATED[name]()
        # Fits that were under way go on, and would use up the next round's panic.
        for thread in set(threading.enumerate()) - before:
            thread.join()
