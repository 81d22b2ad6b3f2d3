"""R-hat and effective sample sizes, of draws shaped (chains, draws).

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021),
"Rank-normalization, folding, and localization", Bayesian Analysis 16(2).
"""

import math
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats


class Diagnostics(NamedTuple):
    mcse: float  # the Monte Carlo standard error of the mean
    r_hat: float
    ess_bulk: float
    ess_tail: float


def diagnose(draws: Floats) -> Diagnostics:
    """NaN throughout for draws that never move."""
    if not np.isfinite(draws).all() or draws.min() == draws.max():
        return Diagnostics(math.nan, math.nan, math.nan, math.nan)
    halves = _split(draws)
    ranked, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    tails = [_effective_size(1.0 * (halves <= end)) for end in np.quantile(draws, [0.05, 0.95])]
    size = np.abs(draws).max()  # taken out, since the squares of a wandering chain may overflow
    mcse = size * np.std(draws / size, ddof=1) / math.sqrt(_effective_size(halves / size))
    r_hat = max(_scale_reduction(ranked), _scale_reduction(folded))
    return Diagnostics(float(mcse), r_hat, _effective_size(ranked), min(tails))


def _split(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    from scipy.special import ndtri

    _, which, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2  # ties share their mean rank
    return np.asarray(ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[which].reshape(draws.shape))


def _variances(chains: Floats) -> tuple[float, float]:
    """The variance within chains, and the estimate of the posterior's that adds that between."""
    within, length = float(chains.var(axis=1, ddof=1).mean()), chains.shape[1]
    return within, within * (length - 1) / length + float(chains.mean(axis=1).var(ddof=1))


def _scale_reduction(chains: Floats) -> float:
    within, pooled = _variances(chains)
    return math.sqrt(pooled / within) if within > 0 else math.inf


def _effective_size(chains: Floats) -> float:
    """Autocorrelations are summed in pairs while the pairs are positive, and made to decrease."""
    (within, pooled), length = _variances(chains), chains.shape[1]
    if pooled == 0:
        return float(chains.size)
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=0))[:length] / length
    correlations = 1 - (within - covariances) / pooled
    correlations[0] = 1.0
    pairs = correlations[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    last = int(np.append(pairs[:-1] <= 0, True).argmax())
    # The even term of the pair that ends the sum steadies it for antithetic chains.
    even = correlations[2 * last] if pairs[last] >= 0 else max(correlations[2 * last], 0.0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + even
    return float(chains.size / max(time, 1 / math.log10(chains.size)))
