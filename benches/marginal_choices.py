"""The error of marginal multinomial probabilities, by the number of outcomes and their variance.

Each utility has its own independent normal effect. The winner's utility is then all that the others
must fall short of, so the exact probability is only a double integral. Where a prediction warns of
its error, the size that it gives follows in brackets.
"""

import re
import warnings
from collections.abc import Callable
from itertools import combinations, product
from typing import Any

import numpy as np
import polars as pl
from scipy import stats

import mixedord as mo

OUTCOMES = (3, 4, 5, 6, 8, 12)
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
) -> tuple[float, str]:
    """Over three rows, at parameters that are given and not fitted, with the warning's estimate."""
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
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = fit.predict(rows, effects="marginal").to_numpy()
    estimates = re.findall(r"off by about ([\d.]+),", " ".join(str(x.message) for x in caught))
    return float(np.abs(found - expected).max()), "".join(f" ({float(x):.0e})" for x in estimates)


def main() -> None:
    warnings.simplefilter("ignore", mo.MixedordWarning)
    for (model, error), outcomes in product(MODELS, OUTCOMES):
        found = (largest_error(model, error, outcomes, variance) for variance in VARIANCES)
        cells = " | ".join(f"{size:.0e}{estimate}" for size, estimate in found)
        print(f"| {model.__name__} | {outcomes} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
