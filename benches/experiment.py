"""The usual psychology experiment, with slopes for subjects and for items, beside glmmTMB.

glmmTMB fits the easier binary outcome, split at the median, on one core.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl
from harness import Row, best_time
from peers import in_r

import mixedord as mo

RIGHT = "a*b + (1 + a*b | subject) + (1 + a*b | item)"
SLOPES = ("a", "b", "a:b")
_SUBJECT_SDS = (1.0, 0.5, 0.4, 0.2)
_ITEM_SDS = (0.7, 0.4, 0.3, 0.2)
_AGREEMENT = 0.03  # in standard errors


def simulate(subjects: int, items: int, seed: int = 2026) -> pl.DataFrame:
    """Every subject rates every item once, on seven points, in a 2 by 2 Latin square."""
    rng = np.random.default_rng(seed)
    subject, item = np.divmod(np.arange(subjects * items), items)
    condition = (subject + item) % 4
    a = condition // 2 - 0.5
    b = condition % 2 - 0.5
    z = np.c_[np.ones(len(a)), a, b, a * b]
    coefficients = np.array([0.0, 0.5, 0.3, 0.2])
    coefficients = coefficients + rng.normal(0, _SUBJECT_SDS, (subjects, 4))[subject]
    coefficients = coefficients + rng.normal(0, _ITEM_SDS, (items, 4))[item]
    latent = (z * coefficients).sum(axis=1) + rng.logistic(size=len(a))
    y = np.searchsorted(np.quantile(latent, np.arange(1, 7) / 7), latent) + 1
    high = (latent > np.median(latent)).astype(int)
    return pl.DataFrame({"y": y, "high": high, "a": a, "b": b, "subject": subject, "item": item})


def rows(quick: bool) -> Iterator[Row]:
    if quick:
        return
    small = simulate(60, 48)
    call = f"glmmTMB(high ~ {RIGHT}, d, family = binomial)"
    theirs, slopes = in_r("glmmTMB", call, small, "fixef(fit)$cond[-1]")
    # Agreement is judged on the peer's own outcome.
    binary = mo.meologit(f"high ~ {RIGHT}", small)
    estimates = np.array([binary.params[name] for name in SLOPES])
    errors = np.array([binary.std_errors[name] for name in SLOPES])
    agrees = bool(np.all(np.abs(slopes[: len(SLOPES)] - estimates) < _AGREEMENT * errors))
    peer = "glmmTMB, binary outcome"
    yield _row("Experiment, 60 subjects, 48 items", small, peer, theirs, 100, agrees)
    # The peer needs minutes for the larger design, so its time on the smaller one stands.
    large = simulate(200, 120)
    yield _row(
        "Experiment, 200 subjects, 120 items", large, f"{peer}, 60 by 48", theirs, 10, agrees
    )


def _row(
    workload: str, data: pl.DataFrame, peer: str, theirs: float, goal: float, agrees: bool
) -> Row:
    fits = []
    ours = best_time(lambda: fits.append(mo.meologit(f"y ~ {RIGHT}", data)))
    return Row(workload, peer, ours, theirs, goal, agrees and fits[0].converged)
