"""Multinomial models with random intercepts, beside our own meologit with one slope.

Both integrate over two dimensions in each group. An estimate agrees if it is within four standard
errors of the value that made the data.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl
from harness import Row, best_times
from workloads import COVARIATES, RIGHT, simulate

import mixedord as mo

ROWS = 100_000
GROUPS = 5_000
# Each model, and how many times as long as meologit it may take.
_MODELS = {"logit": (mo.mlogit, 4), "probit": (mo.mprobit, 30)}
_SLOPES = np.c_[np.zeros(10), np.random.default_rng(7).normal(0, 0.3, (10, 2))]
_AGREEMENT = 4.0


def with_choices(data: pl.DataFrame, link: str) -> pl.DataFrame:
    """With a `y` of three outcomes. Against the first, a group's effects have an SD of 0.7."""
    rng = np.random.default_rng(8)
    utilities = data.select(COVARIATES).to_numpy() @ _SLOPES
    utilities += rng.normal(0, 0.5, (GROUPS, 3))[data["g"]]
    utilities += (rng.gumbel if link == "logit" else rng.normal)(size=utilities.shape)
    return data.with_columns(y=utilities.argmax(axis=1))


def rows(quick: bool) -> Iterator[Row]:
    data = simulate(ROWS, GROUPS, slope=True)
    ordered = partial(mo.meologit, f"y ~ {RIGHT} + (1 + x0 | g)", data)
    for link, (model, multiple) in _MODELS.items():
        ours = partial(model, f"y ~ {RIGHT} + (1 | g)", with_choices(data, link), base=0)
        times = best_times(ours, ordered, budget=1.0 if quick else 3.0)
        workload = f"m{link}, 3 outcomes, {ROWS:,} rows, {GROUPS:,} groups"
        yield Row(workload, "our meologit with a slope", *times, 1 / multiple, _agrees(ours()))


def _agrees(fit: mo.Fit) -> bool:
    truth = {f"[{k}]{name}": _SLOPES[j, k] for k in (1, 2) for j, name in enumerate(COVARIATES)}
    truth |= {f"[g]var([{k}]Intercept)": 0.5 for k in (1, 2)}
    truth["[g]cov([1]Intercept,[2]Intercept)"] = 0.25
    gaps = [abs(fit.params[name] - value) / fit.std_errors[name] for name, value in truth.items()]
    return fit.converged and max(gaps) < _AGREEMENT
