"""Predictions at each draw of the parameters, and their mean and spread over the draws."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from mixedord.arrays import Floats, Indices
from mixedord.bayes.draws import Draws, Source, equal_tails
from mixedord.bayes.effects import EffectDraws
from mixedord.errors import MixedordWarning, ModelError
from mixedord.families.categories import categories, shown
from mixedord.options.checks import check_count
from mixedord.predict.frames import feed, gather
from mixedord.predict.plan import PredictionPlan
from mixedord.predict.request import PredictionRequest, check_request

_KEPT_AT_ONCE = 1 << 25  # numbers
# Each of these summarizes another statistic's draws.
_SUMMARIES = {"class": "pr", "stdp": "xb"}


def predict(
    draws: Draws,
    source: Source | None,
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
        data = _kept(source, "predict() without data", "Pass data=").training.frame(
            end for end in request.bounds if isinstance(end, str)
        )
        # Rows that the fit dropped may hold levels that it never saw.
        request = replace(request, new_levels=options.get("new_levels", "null"))
    count = len(draws.flat)
    chosen = np.linspace(0, count - 1, min(check_count("draws", most, 2), count)).astype(np.intp)
    scorer = _Scorer(draws, source, request, chosen, data)
    if asked.se or asked.statistic == "stdp":
        parts = scorer.spread(model.level)
        if asked.statistic == "stdp":
            columns = {"stdp" + name[2:]: x for name, x in zip(scorer.names, parts[1], strict=True)}
        else:
            columns = {
                name + suffix: part[i]
                for i, name in enumerate(scorer.names)
                for suffix, part in zip(("", "_se", "_low", "_high"), parts, strict=True)
            }
    else:
        columns = dict(zip(scorer.names, scorer.mean(), strict=True))
    if scorer.crossed:
        warnings.warn(
            "The cutpoints cross in some rows at some draws, so those rows have no prediction. "
            "The nominal= terms do not hold at their values.",
            MixedordWarning,
            stacklevel=3,
        )
    if asked.statistic != "class":
        return pl.DataFrame(columns, nan_to_null=True)
    shares, outcome = np.array(list(columns.values())), model.design.outcome
    best = np.where(np.isnan(shares[0]), np.nan, shares.argmax(axis=0))
    picks = pl.Series(best, nan_to_null=True).cast(pl.UInt32)
    return categories(shown(outcome.levels, outcome.labels)).gather(picks).to_frame("class")


def _kept(source: Source | None, purpose: str, remedy: str) -> Source:
    if source is None:
        raise ModelError(
            f"{purpose} needs the training rows, which an unpickled posterior does not hold. "
            f"{remedy}."
        )
    return source


class _Scorer:
    def __init__(
        self,
        draws: Draws,
        source: Source | None,
        request: PredictionRequest,
        chosen: Indices,
        data: object,
    ) -> None:
        self._draws, self._request, self._chosen = draws, request, chosen.tolist()
        self._effects: EffectDraws | None = None
        conditional = request.effects in ("conditional", "modes")
        if conditional and draws.model.levels and request.statistic not in ("xb", "sigma"):
            kept = _kept(source, f"effects={request.effects!r}", "Pass 'marginal' or 'zero'")
            self._effects = EffectDraws(kept, draws.seed)
        plan = self._plan(self._chosen[0])
        self.names, self.crossed = plan.names, False
        self._frame = gather(draws.model.design, plan.compiler.columns, data)
        self._compiler = plan.compiler

    def mean(self) -> Floats:
        """(columns, rows)."""
        total = np.zeros((len(self.names), self._frame.height))
        for outputs in self._each(self._frame):
            total += outputs
        return total / len(self._chosen)

    def spread(self, level: float) -> Floats:
        """(4, columns, rows): the mean, the standard deviation and the credible interval."""
        next(self._each(self._frame))  # so that a refused row is named by its number in the whole
        found = np.empty((4, len(self.names), self._frame.height))
        step = max(_KEPT_AT_ONCE // (len(self._chosen) * len(self.names)), 1)
        for start in range(0, self._frame.height, step):
            rows = self._frame.slice(start, step)
            values = np.empty((len(self._chosen), len(self.names), rows.height))
            for draw, outputs in enumerate(self._each(rows)):
                values[draw] = outputs
            with np.errstate(invalid="ignore"):
                moments = values.mean(axis=0), values.std(axis=0, ddof=1)
                found[..., start : start + step] = [*moments, *equal_tails(values, level)]
        return found

    def _plan(self, draw: int) -> PredictionPlan:
        modes = self._request.effects == "modes"
        effects = self._effects.at(draw, modes) if self._effects else ()
        at = replace(self._draws.model, estimates=self._draws.flat[draw], effects=effects)
        return PredictionPlan(at, self._request)

    def _each(self, frame: pl.DataFrame) -> Iterator[Floats]:
        inputs = feed(self._compiler, frame)
        for draw in self._chosen:
            plan, outputs = self._plan(draw), np.empty((len(self.names), frame.height))
            _, crossed, fault = plan.predictor.fill(
                inputs.rows, inputs.numbers, inputs.keys, list(outputs)
            )
            inputs.check(plan.compiler, fault)
            self.crossed |= crossed > 0
            yield outputs
