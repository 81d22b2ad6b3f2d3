"""Margins at each draw of the parameters, and their posterior summaries."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.bayes.draws import DrawSource, equal_tails
from mixedord.bayes.predict import DrawnModels
from mixedord.errors import ModelError
from mixedord.forks import never_hanging
from mixedord.postestimation.intervals import ESTIMATE_COLUMNS
from mixedord.postestimation.margins.compute import MarginsPlan
from mixedord.postestimation.margins.estimates import Combination, MarginEstimates
from mixedord.postestimation.margins.result import Margins
from mixedord.postestimation.margins.rows import row_source
from mixedord.results import Draws, Test

_MOST_NUMBERS = 50_000_000  # draws times margins: 400 MB


class DrawnEstimates(MarginEstimates):
    """A function of the margins is taken at each draw, so it needs no delta method."""

    credible = True

    def __init__(self, draws: Floats) -> None:
        self._draws = np.where(np.isfinite(draws), draws, np.nan)  # (draws, margins)
        self.values = self._draws.mean(axis=0)

    def are_positive(self) -> bool:
        return not (self._draws <= 0).any()

    def vcov(self) -> Floats:
        return np.atleast_2d(np.cov(self._draws, rowvar=False))

    def combined(self, combination: Combination) -> Self:
        with np.errstate(all="ignore"):
            return type(self)(combination.values(self._draws))

    def degrees(self) -> None:
        return None

    def frame(self, level: float, exponentiate: bool = False) -> pl.DataFrame:
        draws = np.exp(self._draws) if exponentiate else self._draws
        no_test = np.full(len(self.values), np.nan)
        spread = draws.std(axis=0, ddof=1)
        columns = (draws.mean(axis=0), spread, no_test, no_test, *equal_tails(draws, level))
        return pl.DataFrame(dict(zip(ESTIMATE_COLUMNS, columns, strict=True)), nan_to_null=True)

    def wald_test(self, label: str) -> Test:
        raise ModelError(
            "A posterior's margins have no Wald test. Use contrast(), lincom() or nlcom() for the "
            "credible interval of a difference."
        )


@never_hanging
def margins(
    draws: Draws, source: DrawSource | None, most: int, data: object, options: Mapping[str, Any]
) -> Margins:
    training = None if source is None else source.training
    plan = MarginsPlan(draws.model, row_source(training, data, options), **options)
    models = DrawnModels(draws, source, plan.request, most)
    if len(models.chosen) * plan.keys.height > _MOST_NUMBERS:
        raise ModelError(
            f"{len(models.chosen):,} draws of {plan.keys.height:,} margins are too many to keep. "
            f"Pass draws={_MOST_NUMBERS // plan.keys.height} or fewer."
        )
    values = np.empty((len(models.chosen), plan.keys.height))
    random = np.random.default_rng(draws.seed)
    for row, draw in enumerate(models.chosen):
        multipliers = None
        if units := plan.units:
            # The Bayesian bootstrap: the units' shares of the population are Dirichlet.
            copies = np.ones(units.number) if units.copies is None else units.copies
            multipliers = (random.gamma(copies) / np.maximum(copies, 1))[units.of_rows]
        values[row] = plan.values(models.at(draw), multipliers)
    return plan.result(DrawnEstimates(values), f"Posterior means of {len(values):,} draws")
