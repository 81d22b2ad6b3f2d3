"""R-hat and effective sample sizes, of draws shaped (chains, draws).

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021),
"Rank-normalization, folding, and localization", Bayesian Analysis 16(2).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from mixedord.arrays import Floats


class Diagnostics(NamedTuple):
    mcse: float  # the Monte Carlo standard error of the mean
    r_hat: float
    ess_bulk: float
    ess_tail: float


def diagnose(draws: Floats) -> Diagnostics:
    """NaN throughout for draws that never move."""
    if not np.isfinite(draws).all() or draws.min() == draws.max():
        return Diagnostics(np.nan, np.nan, np.nan, np.nan)
    halves = _split(draws)
    ranked = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves)))
    tails = [_effective_size(1.0 * (halves <= end)) for end in np.quantile(draws, [0.05, 0.95])]
    size = np.abs(draws).max()  # taken out, since the squares of a wandering chain may overflow
    mcse = size * np.std(draws / size, ddof=1) / math.sqrt(_effective_size(halves / size))
    r_hat = max(_r_hat(ranked), _r_hat(folded))
    return Diagnostics(float(mcse), r_hat, _effective_size(ranked), min(tails))


def _split(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    """The normal quantiles of the ranks among all chains, with Blom's offset."""
    _, which, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2  # ties share their mean rank
    scores = scipy.special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
    return np.reshape(scores[which], draws.shape)


def _variances(chains: Floats) -> tuple[float, float]:
    """The variance within chains, and the estimate of the posterior's that adds that between."""
    length = chains.shape[1]
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (length - 1) / length + chains.mean(axis=1).var(ddof=1)


def _r_hat(chains: Floats) -> float:
    within, pooled = _variances(chains)
    return math.sqrt(pooled / within) if within > 0 else math.inf


def _effective_size(chains: Floats) -> float:
    """Autocorrelations are summed in pairs while the pairs are positive, and made to decrease."""
    length = chains.shape[1]
    within, pooled = _variances(chains)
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
    autocorrelation_time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + even
    # The floor caps the size of an antithetic chain at N log10 N.
    return float(chains.size / max(autocorrelation_time, 1 / math.log10(chains.size)))
