"""Predictions at each draw of the parameters, and their mean and spread over the draws."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.bayes.draws import DrawSource, equal_tails
from mixedord.bayes.effects import EffectDraws, SavedEffectDraws, evenly_spaced
from mixedord.errors import ModelError, warn
from mixedord.families.categories import categories, shown
from mixedord.options.checks import check_count
from mixedord.predict.frames import feed, gather
from mixedord.predict.plan import PredictionPlan, warn_of_inaccuracy
from mixedord.predict.request import PredictionRequest, check_request
from mixedord.predict.tally import BatchTally
from mixedord.results import Draws, Results

_KEPT_AT_ONCE = 1 << 25  # numbers
_SUFFIXES = ("", "_se", "_low", "_high")
# Each of these summarizes another statistic's draws.
_SUMMARIES = {"class": "pr", "stdp": "xb"}


def predict(
    draws: Draws,
    source: DrawSource | None,
    data: object,
    statistic: str | None,
    most: int,
    options: Mapping[str, Any],
) -> pl.DataFrame:
    model = draws.model
    asked = check_request(model, statistic, options)
    request = replace(asked, se=False)
    if asked.statistic in _SUMMARIES:
        request = check_request(model, _SUMMARIES[asked.statistic], options)
    if data is None:
        training = _kept(source, "predict() without data", "Pass data=").training
        data = training.frame(end for end in request.bounds if isinstance(end, str))
        # Rows that the fit dropped may hold levels that it never saw.
        request = replace(request, new_levels=options.get("new_levels", "null"))
    predictor = _DrawPredictor(draws, source, request, most, data)
    names = predictor.names
    if asked.statistic == "stdp":
        names = [name.replace("xb", "stdp", 1) for name in names]
        columns = predictor.spread(model.level)[:, 1]
    elif asked.se:
        names = [name + suffix for name in names for suffix in _SUFFIXES]
        columns = np.concatenate(predictor.spread(model.level))
    else:
        columns = predictor.mean()
    warn_of_inaccuracy(predictor.inaccuracy)
    if predictor.crossed:
        warn(
            "The cutpoints cross in some rows at some draws, so those rows have no prediction. "
            "The nominal= terms do not hold at their values."
        )
    if asked.statistic != "class":
        return pl.DataFrame(dict(zip(names, columns, strict=True)), nan_to_null=True)
    outcome = model.design.outcome
    best = np.where(np.isnan(columns[0]), np.nan, columns.argmax(axis=0))
    picks = pl.Series(best, nan_to_null=True).cast(pl.UInt32)
    return categories(shown(outcome.levels, outcome.labels)).gather(picks).to_frame("class")


def _kept(source: DrawSource | None, purpose: str, remedy: str) -> DrawSource:
    if source is None:
        raise ModelError(
            f"{purpose} needs the training rows, which a loaded or unpickled posterior does not "
            f"hold. {remedy}."
        )
    return source


class DrawnModels:
    """The fit's record at evenly spaced draws, with the groups' effects if they are needed."""

    def __init__(
        self, draws: Draws, source: DrawSource | None, request: PredictionRequest, most: int
    ) -> None:
        self._draws = draws
        self._modes = request.effects == "modes"
        self.chosen = evenly_spaced(len(draws.flat), check_count("draws", most, 2))
        self._effects: EffectDraws | SavedEffectDraws | None = None
        conditional = request.effects in ("conditional", "modes")
        if conditional and draws.model.levels and request.statistic not in ("xb", "sigma"):
            if draws.effects and request.effects == "conditional":
                saved = np.array(draws.effect_draws)
                self.chosen = saved[evenly_spaced(len(saved), most)]
                self._effects = SavedEffectDraws(draws)
            else:
                kept = _kept(source, f"effects={request.effects!r}", "Pass 'marginal' or 'zero'")
                self._effects = EffectDraws(kept, draws.seed)

    def at(self, draw: int) -> Results:
        effects = self._effects.at(draw, self._modes) if self._effects else ()
        return replace(self._draws.model, estimates=self._draws.flat[draw], effects=effects)


class _DrawPredictor:
    def __init__(
        self,
        draws: Draws,
        source: DrawSource | None,
        request: PredictionRequest,
        most: int,
        data: object,
    ) -> None:
        self._request = request
        self._models = DrawnModels(draws, source, request, most)
        self._chosen = self._models.chosen
        plan = self._plan(self._chosen[0])
        self.names = plan.names
        self.crossed = False  # whether cutpoints have crossed in any row at any draw
        self.inaccuracy = 0.0  # the largest of any draw
        self._frame = gather(draws.model.design, plan.compiler.columns, data)
        self._compiler = plan.compiler
        inputs = feed(plan.compiler, self._frame)
        plan.check_bounds(inputs)
        if self._request.new_groups != "error":
            BatchTally().count(plan.compiler, inputs).report(plan.compiler)

    def mean(self) -> Floats:
        """(columns, rows)."""
        total = np.zeros((len(self.names), self._frame.height))
        for outputs in self._each(self._frame):
            total += outputs
        return total / len(self._chosen)

    def spread(self, level: float) -> Floats:
        """(columns, 4, rows): the mean, the standard deviation and the credible interval."""
        next(self._each(self._frame))  # so that a refused row is named by its number in the whole
        found = np.empty((len(self.names), len(_SUFFIXES), self._frame.height))
        step = max(_KEPT_AT_ONCE // (len(self._chosen) * len(self.names)), 1)
        for start in range(0, self._frame.height, step):
            rows = self._frame.slice(start, step)
            values = np.empty((len(self._chosen), len(self.names), rows.height))
            for draw, outputs in enumerate(self._each(rows)):
                values[draw] = outputs
            with np.errstate(invalid="ignore"):
                parts = [
                    values.mean(axis=0),
                    values.std(axis=0, ddof=1),
                    *equal_tails(values, level),
                ]
            found[..., start : start + step] = np.stack(parts, axis=1)
        return found

    def _plan(self, draw: int) -> PredictionPlan:
        return PredictionPlan(self._models.at(draw), self._request)

    def _each(self, frame: pl.DataFrame) -> Iterator[Floats]:
        """The predictions at each draw, (columns, rows)."""
        inputs = feed(self._compiler, frame)
        for draw in self._chosen:
            plan = self._plan(draw)
            outputs = np.empty((len(self.names), frame.height))
            counts = plan.predictor.fill(inputs.rows, inputs.numbers, inputs.keys, list(outputs))
            inputs.check(plan.compiler, counts.fault)
            self.crossed |= counts.crossed > 0
            self.inaccuracy = max(self.inaccuracy, counts.inaccuracy)
            yield outputs
