"""The error of marginal multinomial probabilities, by the number of outcomes and their variance.

Each utility has its own independent normal effect. The winner's utility is then all that the others
must fall short of, so the exact probability is only a double integral.
"""

import warnings
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import polars as pl
from scipy import stats

import mixedord as mo

OUTCOMES = (3, 4, 5, 6, 7, 9, 12)
VARIANCES = (0.5, 2, 8, 30)
MODELS = ((mo.mlogit, stats.gumbel_r), (mo.mprobit, stats.norm))
_STEP = 0.25  # in the winning utility


def exact(error: Any, utilities: np.ndarray, variances: np.ndarray) -> np.ndarray:
    nodes = np.arange(-6.5, 6.5, 0.08)
    weights = stats.norm.pdf(nodes) / stats.norm.pdf(nodes).sum()
    winning = np.arange(-35, 50, _STEP)[:, None, None]
    errors = winning - utilities[:, None] - np.sqrt(variances)[:, None] * nodes
    below = (error.cdf(errors) @ weights).clip(1e-300)
    terms = error.pdf(errors) @ weights / below * below.prod(axis=1, keepdims=True)
    return _STEP * terms.sum(axis=0)


def largest_error(
    model: Callable[..., mo.Fit], error: Any, outcomes: int, variance: float
) -> float:
    """Over three rows, at parameters that are given and not fitted."""
    rng = np.random.default_rng(outcomes)
    own = np.linspace(0.3, 1.7, outcomes) * variance / 2
    others = range(1, outcomes)
    start = {f"[{k}]x": rng.normal(0, 0.7 * np.sqrt(1 + variance / 2)) for k in others}
    start |= {f"[g]var([{k}]Intercept)": own[0] + own[k] for k in others}
    start |= {f"[g]cov([{j}]Intercept,[{k}]Intercept)": own[0] for j, k in combinations(others, 2)}
    row = np.arange(6 * outcomes)
    data = pl.DataFrame({"y": row % outcomes, "x": rng.normal(size=len(row)), "g": row % 2})
    given = mo.Maximize(start=start, iterate=0)
    fit = model("y ~ x + (1 | g)", data, base=0, intmethod="laplace", maximize=given)
    rows = {"x": [-1.0, 0.3, 1.0]}
    expected = [exact(error, xb, own) for xb in fit.predict(rows, "xb").to_numpy()]
    return float(np.abs(fit.predict(rows, effects="marginal").to_numpy() - expected).max())


def main() -> None:
    warnings.simplefilter("ignore", mo.MixedordWarning)
    for outcomes in OUTCOMES:
        errors = (max(largest_error(*pair, outcomes, x) for pair in MODELS) for x in VARIANCES)
        print(f"| {outcomes} | {' | '.join(f'{error:.0e}' for error in errors)} |", flush=True)


if __name__ == "__main__":
    main()
