"""Averages over rows of a statistic or of its derivatives, with their gradients."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from mixedord import _core
from mixedord.arrays import Floats
from mixedord.design.expressions import columns_read
from mixedord.postestimation.margins.covariates import Covariate, derivative
from mixedord.postestimation.margins.rows import Population
from mixedord.predict.compiler import Compiler, HeldValues
from mixedord.predict.frames import feed
from mixedord.predict.linear_predictors import LinearPredictor, LinearPredictors
from mixedord.predict.request import PredictionRequest
from mixedord.predict.statistics import define
from mixedord.results import Results


class Average(NamedTuple):
    """`sums` is (variables or 1, outcomes, 1 + theta): each average, then its gradient."""

    sums: Floats
    crossed: bool  # whether the cutpoints cross in some row


class MarginAverager:
    """The statistic, or its derivative along each of the columns `along`, under one setting."""

    def __init__(
        self,
        results: Results,
        request: PredictionRequest,
        held_values: HeldValues,
        along: Sequence[str] = (),
    ) -> None:
        self._compiler = Compiler(held_values=held_values)
        predictors = LinearPredictors(results, request, self._compiler, refuse_empty=False)
        statistic = define(predictors)
        rates = [
            [predictors.lower(_rate(predictor, name)) for predictor in statistic.predictors]
            for name in along
        ]
        self._engine = _core.Averager(statistic.model(predictors), request.outcomes or (0,), rates)

    def over(self, population: Population) -> Average:
        return _average(self._engine, self._compiler, population)


def _rate(predictor: LinearPredictor, name: str) -> LinearPredictor:
    slopes = ((summand, derivative(summand.value, name)) for summand in predictor)
    return [summand._replace(value=value) for summand, value in slopes if value is not None]


def _average(engine: _core.Averager, compiler: Compiler, population: Population) -> Average:
    frame, weights = population if compiler.columns else (pl.DataFrame(height=1), None)
    inputs = feed(compiler, frame, numbered=False)
    sums, (_, crossed, fault) = engine.sum(inputs.rows, inputs.numbers, inputs.keys, weights)
    inputs.check(compiler, fault)
    return Average(sums / (inputs.rows if weights is None else weights.sum()), crossed > 0)


def means(
    covariates: Iterable[Covariate], fixed: Collection[str], population: Population
) -> HeldValues:
    """Numbers at their means and factors at their shares, except for what `fixed` decides."""
    free = [covariate for covariate in covariates if covariate.name not in fixed]
    read = [leaf for covariate in free for leaf in covariate.leaves]
    factors = [
        v.factor for v in free if v.factor and not set(columns_read(v.factor.source)) & {*fixed}
    ]
    # They are the gradient of a sum that has a parameter for each.
    compiler, size = Compiler(), len(read)
    pieces: list[tuple[int, int | None, Sequence[int]]] = [
        (compiler.number(leaf), None, [i]) for i, leaf in enumerate(read)
    ]
    places = {}
    for factor in factors:
        slot = compiler.factor(factor.name, factor.source, factor.levels, factor.labels)
        pieces.append((compiler.one, slot.step, range(size, size + slot.known + 2)))
        places[factor.source] = slice(size, size + slot.known)
        size += slot.known + 2
    model = _core.ScoringModel(compiler.program, np.zeros(size), [pieces], "linear", "", (0, 0))
    found = _average(_core.Averager(model, (0,), ()), compiler, population).sums[0, 0, 1:].tolist()
    shares = {source: found[place] for source, place in places.items()}
    return HeldValues(dict(zip(read, found, strict=False)), shares)
