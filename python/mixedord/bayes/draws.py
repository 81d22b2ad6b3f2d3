"""The record of a sampler's run, and its summary by parameter."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.bayes.diagnostics import Diagnostics, diagnose
from mixedord.bayes.target import Target
from mixedord.estimation.training import Training
from mixedord.inference import check_level
from mixedord.options.checks import check_flag
from mixedord.postestimation.intervals import slopes, tidy
from mixedord.results import Results

MOST_DOUBLINGS = 10  # of a trajectory


@dataclass(frozen=True)
class Draws:
    """Plain data that holds no training rows."""

    # The fit's record, with the posterior's statuses, integration, convergence and notes.
    model: Results
    values: Floats  # (chains, draws, parameters)
    statistics: Floats  # (chains, draws, 3): 1 for a divergence, the leapfrog steps, their size
    diagnostics: Floats  # (parameters, fields of Diagnostics)
    priors: tuple[tuple[str, str], ...]  # what has a prior, and that prior
    warmup: int
    seed: int

    @property
    def flat(self) -> Floats:
        """(all chains' draws, parameters)."""
        return self.values.reshape(-1, self.values.shape[2])

    @property
    def divergences(self) -> int:
        return int(self.statistics[..., 0].sum())


@dataclass(frozen=True)
class Source:
    """What the random effects at each draw can be found from."""

    training: Training
    target: Target
    points: Floats  # (all chains' draws, coordinates)


def summarize(draws: Draws, exponentiate: bool, level: float | None, hpd: bool) -> pl.DataFrame:
    model, values, diagnostics = draws.model, draws.values.copy(), draws.diagnostics.copy()
    level = check_level(level, model.level)
    with np.errstate(all="ignore"):
        for position in np.flatnonzero(slopes(model) & check_flag("exponentiate", exponentiate)):
            values[..., position] = np.exp(values[..., position])
            diagnostics[position] = diagnose(values[..., position])
        flat = values.reshape(draws.flat.shape)
        low, high = (_shortest if check_flag("hpd", hpd) else equal_tails)(flat, level)
        spread = {"std_error": flat.std(axis=0, ddof=1), "conf_low": low, "conf_high": high}
        free = np.array([p.status == "free" for p in model.parameters])
        columns = {
            "estimate": np.where(free, flat.mean(axis=0), flat[0]),
            **{name: np.where(free, column, np.nan) for name, column in spread.items()},
            "median": np.median(flat, axis=0),
            **dict(zip(Diagnostics._fields, diagnostics.T, strict=True)),
        }
    names = tidy(model).select("name", "equation", "term")
    return names.hstack(pl.DataFrame(columns, nan_to_null=True))


def equal_tails(values: Floats, level: float) -> Floats:
    """The two ends of credible intervals, over the first axis."""
    return np.asarray(np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0))


def _shortest(values: Floats, level: float) -> Floats:
    ordered, span = np.sort(values, axis=0), int(level * len(values))
    first = (ordered[span:] - ordered[: len(values) - span]).argmin(axis=0)
    return np.take_along_axis(ordered, np.array([first, first + span]), axis=0)
