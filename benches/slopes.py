"""Many random slopes in 300 groups, beside glmmTMB.

glmmTMB fits the easier binary outcome, split at the median, by Laplace's method on one core.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import polars as pl
from harness import Row, best_time
from peers import in_r
from workloads import COVARIATES, RIGHT, many_slopes

import mixedord as mo

_PEER = "glmmTMB, binary outcome"
_SHIFT = 0.03  # in standard errors
_STRETCH = 0.02  # of a standard error


def rows(quick: bool) -> Iterator[Row]:
    if quick:
        return
    four = _Workload(4)
    by_product = four.fit(intpoints=7)
    agrees = four.peer_agrees and _are_alike(four.fit(), by_product)
    yield Row("Four slopes, 10,000 rows", _PEER, best_time(four.fit), four.theirs, 20, agrees)
    ours = best_time(lambda: four.fit(intpoints=7))
    # The first release took 1.25 times as long as the peer, and the goal is a third of that.
    yield Row("Four slopes, intpoints=7", _PEER, ours, four.theirs, 2.4, agrees)
    seven = _Workload(7)
    # No product rule that has converged is within reach, so finer rules of its own kind stand in.
    shift = np.abs(seven.fit().quadcheck().tidy()["shift"].drop_nulls().to_numpy()).max()
    agrees = seven.peer_agrees and bool(shift < _SHIFT)
    yield Row("Seven slopes, 10,000 rows", _PEER, best_time(seven.fit), seven.theirs, 5, agrees)
    # Real data often have slopes that do not vary, which puts the maximum on a boundary.
    idle = _Workload(7, many_slopes(5))
    workload = "Seven slopes, two without variance"
    yield Row(workload, _PEER, best_time(idle.fit), idle.theirs, None, idle.peer_agrees)


class _Workload:
    def __init__(self, slopes: int, data: pl.DataFrame | None = None) -> None:
        self.data = many_slopes(slopes) if data is None else data
        self.right = f"{RIGHT} + (1 + {' + '.join(COVARIATES[:slopes])} | g)"
        call = f"glmmTMB(high ~ {self.right}, d, family = binomial)"
        self.theirs, found = in_r("glmmTMB", call, self.data, "fixef(fit)$cond[-1]")
        # Agreement is judged on the peer's own outcome and method, whose bias is warned of.
        with warnings.catch_warnings(action="ignore", category=mo.MixedordWarning):
            binary = mo.meologit(f"high ~ {self.right}", self.data, intmethod="laplace")
        estimates = np.array([binary.params[name] for name in COVARIATES])
        errors = np.array([binary.std_errors[name] for name in COVARIATES])
        self.peer_agrees = bool(np.all(np.abs(found - estimates) < _SHIFT * errors))

    def fit(self, intpoints: int | None = None) -> mo.Fit:
        return mo.meologit(f"y ~ {self.right}", self.data, intpoints=intpoints)


def _are_alike(fit: mo.Fit, better: mo.Fit) -> bool:
    errors = np.array(list(better.std_errors.values()))
    shifts = (np.array(list(fit.params.values())) - list(better.params.values())) / errors
    stretches = np.array(list(fit.std_errors.values())) / errors - 1
    within = np.abs(shifts).max() < _SHIFT and np.abs(stretches).max() < _STRETCH
    return fit.converged and better.converged and bool(within)
