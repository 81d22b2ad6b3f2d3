"""Whole fits, from a DataFrame and a formula to a Fit at default options, beside their peers."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import peers
import polars as pl
from harness import Row, best_time
from workloads import COVARIATES, RIGHT, choices, simulate

import mixedord as mo

# Slopes agree if they are within this many standard errors. Laplace's method and plain nodes are
# other rules than ours, so they get more room.
SAME_RULE, OTHER_RULE = 0.02, 0.25


def race(
    workload: str,
    fit: Callable[[pl.DataFrame], mo.Fit],
    peer: str,
    theirs: Callable[[pl.DataFrame], peers.Timed],
    data: pl.DataFrame,
    goal: float,
    room: float,
    equation: str = "",
) -> Row:
    ours = fit(data)
    try:
        seconds, slopes = theirs(data)
    except ImportError:
        seconds, slopes = peers.MISSING
    names = [equation + name for name in COVARIATES]
    gaps = [
        abs(ours.params[name] - slope) / ours.std_errors[name]
        for name, slope in zip(names, slopes, strict=True)
    ]
    agrees = ours.converged and bool(np.max(gaps) < room)
    return Row(workload, peer, best_time(lambda: fit(data)), seconds, goal, agrees)


def rows(quick: bool) -> Iterator[Row]:
    plain, grouped = f"y ~ {RIGHT}", f"y ~ {RIGHT} + (1 | g)"
    for model, link, goal in ((mo.meologit, "logit", 120), (mo.meoprobit, "probit", 100)):
        yield race(
            f"{model.__name__}, 100,000 rows, 5,000 groups",
            partial(model, grouped),
            "edi-kernels",
            partial(peers.edi_mixed, link=link),
            simulate(100_000, 5000, link),
            goal,
            OTHER_RULE,
        )
    yield race(
        "meintreg, 20,000 censored rows, 1,000 groups",
        partial(mo.meintreg, f"censored(censored, lower=0) ~ {RIGHT} + (1 | g)"),
        "gpboost",
        peers.gpboost_censored,
        simulate(20_000, 1000, "probit"),
        20,
        1.0,
    )
    yield race(
        "ologit, 1,000,000 rows",
        partial(mo.ologit, plain),
        "edi-kernels",
        peers.edi_plain,
        simulate(1_000_000),
        10,
        0.5,
    )
    yield race(
        "mprobit, 20,000 rows, 5 outcomes",
        partial(mo.mprobit, plain, base=0),
        "NumPy and BFGS",
        peers.numpy_mprobit,
        choices(20_000),
        10,
        SAME_RULE,
        "[1]",
    )
    if quick:
        return
    ordinal = partial(partial, peers.in_r, "ordinal")
    yield race(
        "meologit, 1,600 rows, 28 groups",
        partial(mo.meologit, grouped),
        "R clmm2",
        ordinal(f"clmm2({plain}, random = g, data = d, nAGQ = 7, Hess = TRUE)"),
        simulate(1600, 28),
        800,
        SAME_RULE,
    )
    for workload, terms, data in (
        ("Random slope, 4,000 rows, 200 groups", "(1 + x0 | g)", simulate(4000, 200, slope=True)),
        (
            "Three levels, 4,000 rows, 20 and 400 groups",
            "(1 | t) + (1 | g)",
            simulate(4000, 400, tops=20),
        ),
    ):
        formula = f"{plain} + {terms}"
        yield race(
            workload,
            partial(mo.meologit, formula),
            "R clmm",
            ordinal(f"clmm({formula}, data = d)"),
            data,
            1000,
            OTHER_RULE,
        )
    yield race(
        "intreg, 1,000,000 rows",
        partial(mo.intreg, f"interval(lo, hi) ~ {RIGHT}"),
        "R survreg",
        partial(
            peers.in_r,
            "survival",
            f"survreg(Surv(lo, hi, type = 'interval2') ~ {RIGHT}, d, dist = 'gaussian')",
        ),
        simulate(1_000_000, link="probit"),
        40,
        SAME_RULE,
    )
    yield race(
        "hetoprobit, 1,000,000 rows, 2 scale terms",
        partial(mo.hetoprobit, plain, het="x0 + x8"),
        "R clm",
        ordinal(f"clm({plain}, scale = ~ x0 + x8, data = d, link = 'probit')"),
        simulate(1_000_000, link="probit", het=True),
        50,
        SAME_RULE,
    )
