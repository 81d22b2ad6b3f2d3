"""A sampler's run, summarized by parameter."""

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
from mixedord.results import Draws


@dataclass(frozen=True)
class DrawSource:
    """What the random effects at each draw can be found from."""

    training: Training
    target: Target
    points: Floats  # (all chains' draws, coordinates)


def summarize(draws: Draws, exponentiate: bool, level: float | None, hpd: bool) -> pl.DataFrame:
    model = draws.model
    exponentiated = slopes(model) & check_flag("exponentiate", exponentiate)
    interval = _shortest if check_flag("hpd", hpd) else equal_tails
    values = draws.flat.copy()
    diagnostics = draws.diagnostics.copy()
    varies = [parameter.status == "free" for parameter in model.parameters]
    with np.errstate(all="ignore"):
        for position in np.flatnonzero(exponentiated):
            values[:, position] = np.exp(values[:, position])
            diagnostics[position] = diagnose(np.exp(draws.values[..., position]))
        low, high = np.where(varies, interval(values, check_level(level, model.level)), np.nan)
        columns = {
            "estimate": np.where(varies, values.mean(axis=0), values[0]),
            "std_error": np.where(varies, values.std(axis=0, ddof=1), np.nan),
            "conf_low": low,
            "conf_high": high,
            "median": np.median(values, axis=0),
        }
    columns.update(zip(Diagnostics._fields, diagnostics.T, strict=True))
    names = tidy(model).select("name", "equation", "term")
    return names.hstack(pl.DataFrame(columns, nan_to_null=True))


def equal_tails(values: Floats, level: float) -> Floats:
    """The two ends of credible intervals, over the first axis."""
    return np.asarray(np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0))


def _shortest(values: Floats, level: float) -> Floats:
    """The ends of highest-posterior-density intervals."""
    ordered = np.sort(values, axis=0)
    span = int(level * len(values))
    first = (ordered[span:] - ordered[: len(values) - span]).argmin(axis=0)
    return np.take_along_axis(ordered, np.array([first, first + span]), axis=0)
