"""Averages over rows of a statistic or of its derivatives, with their gradients."""

from collections.abc import Collection, Iterable, Sequence
from functools import partial

import numpy as np
import polars as pl

from mixedord import _core
from mixedord.arrays import Floats
from mixedord.design.expressions import columns_read
from mixedord.design.info import DesignInfo
from mixedord.errors import Notes
from mixedord.postestimation.margins.covariates import Covariate, derivative
from mixedord.postestimation.margins.options import Effect
from mixedord.postestimation.margins.rows import Population
from mixedord.predict.compiler import Compiler, HeldValues
from mixedord.predict.frames import feed
from mixedord.predict.linear_predictors import CompiledPredictor, LinearPredictor, LinearPredictors
from mixedord.predict.request import PredictionRequest
from mixedord.predict.statistics import define
from mixedord.results import Results

# What is left of a sum that should cancel, relative to the sizes of its terms. The gradient of a
# marginal effect takes one numerical difference, so it has only six digits.
_DIFFERENCE_ERROR = 1e-6
_ROUNDING_ERROR = 1e-14


class MarginAverager:
    """Computes the margins that the data determine, and notes why the others are left out."""

    def __init__(self, results: Results, request: PredictionRequest, notes: Notes) -> None:
        self._predictors = partial(LinearPredictors, results, request)
        self._design = results.design
        self._outcomes = request.outcomes or (0,)
        self._notes = notes
        predictors = self._predictors(Compiler(results.design))
        self._jacobian = predictors.jacobian
        self._null_space = predictors.null_space()

    def margins(
        self, effects: Sequence[Effect], held: HeldValues, groups: Sequence[Population]
    ) -> Floats:
        """(effects or 1, outcomes, groups, 1 + parameters): each margin, then its gradient."""
        along = [effect.covariate.name for effect in effects if effect.label is None]
        if along or not effects:
            averages = self._averages(held, groups, along)
            slopes = self._estimable(averages, np.abs(averages))
            if not effects:
                return slopes
        margins = []
        bases: dict[str, Floats] = {}
        for covariate, level, label in effects:
            if label is None:
                margins.append(slopes[along.index(covariate.name)])
                continue
            if covariate.name not in bases:
                base_level, _ = covariate.changes()
                bases[covariate.name] = self._averages(covariate.held(base_level, held), groups)[0]
            base = bases[covariate.name]
            moved = self._averages(covariate.held(level, held), groups)[0]
            margins.append(self._estimable(moved - base, np.abs(moved) + np.abs(base)))
        return np.stack(margins)

    def _averages(
        self, held: HeldValues, groups: Sequence[Population], along: Sequence[str] = ()
    ) -> Floats:
        """Of the statistic, or of its derivative in each of the columns `along`."""
        compiler = Compiler(self._design, held_values=held)
        predictors = self._predictors(compiler, refuse_empty=False)
        statistic = define(predictors)
        derivatives = [
            [predictors.compile(_differentiated(each, name)) for each in statistic.predictors]
            for name in along
        ]
        engine = _core.Averager(statistic.model(predictors), self._outcomes, derivatives)
        by_group = []
        for group in groups:
            averages, crossed = _average(engine, compiler, group)
            by_group.append(np.where(np.isfinite(averages), averages, np.nan))
            if crossed:
                self._warn("the cutpoints cross for some of their rows")
            elif not np.isfinite(averages).all():
                self._warn(
                    "they need a cell in which the fit had no rows, or a transform or its slope "
                    "where it is undefined"
                )
        return np.stack(by_group, axis=2)

    def _estimable(self, margins: Floats, sizes: Floats) -> Floats:
        """With gradients in the reported parameters; NaN and no gradient where not estimable.

        A margin is estimable if its gradient is orthogonal to the null space of the design.
        `sizes` are the magnitudes of what was summed, against which rounding is judged. No
        comparison with NaN holds, so a margin that is undefined gets no second warning.
        """
        noise = _DIFFERENCE_ERROR * sizes[..., 1:] @ np.abs(self._null_space).T
        noise += _ROUNDING_ERROR * sizes.max(axis=-1, keepdims=True)
        moves = (np.abs(margins[..., 1:] @ self._null_space.T) > noise).any(axis=-1)
        if moves.any():
            self._warn("they separate columns that are collinear in the fit")
        reported: Floats = margins[..., : 1 + len(self._jacobian)] * np.append(1.0, self._jacobian)
        reported[moves | ~np.isfinite(margins).all(axis=-1)] = np.append(np.nan, 0 * self._jacobian)
        return reported

    def _warn(self, reason: str) -> None:
        self._notes.warn(f"Some margins are not estimable, because {reason}.")


def _differentiated(predictor: LinearPredictor, name: str) -> LinearPredictor:
    pairs = ((summand, derivative(summand.value, name)) for summand in predictor)
    return [summand._replace(value=value) for summand, value in pairs if value is not None]


def _average(
    engine: _core.Averager, compiler: Compiler, population: Population
) -> tuple[Floats, int]:
    """The averages with their gradients, and the number of rows whose cutpoints cross."""
    # With every covariate held, all rows are alike and one stands for them.
    frame, weights = population if compiler.columns else (pl.DataFrame(height=1), None)
    inputs = feed(compiler, frame, numbered=False)
    sums, _, (_, crossed, fault) = engine.sum(inputs.rows, inputs.numbers, inputs.keys, weights)
    inputs.check(compiler, fault)
    return sums / (inputs.rows if weights is None else weights.sum()), crossed


def means(
    design: DesignInfo,
    covariates: Iterable[Covariate],
    fixed: Collection[str],
    population: Population,
) -> HeldValues:
    """Numbers at their means and factors at their shares, except for what `fixed` decides.

    They are the gradient of an average linear predictor that has a parameter for each.
    """
    free = [covariate for covariate in covariates if covariate.name not in fixed]
    leaves = [leaf for covariate in free for leaf in covariate.leaves]
    compiler = Compiler(design)
    summands: CompiledPredictor = [(compiler.number(x), None, [i]) for i, x in enumerate(leaves)]
    size = len(leaves)
    places = {}
    for factor in filter(None, (covariate.factor for covariate in free)):
        if set(columns_read(factor.source)).isdisjoint(fixed):
            step, known = compiler.factor(factor.name, factor.source, factor.levels, factor.labels)
            summands.append((compiler.one, step, range(size, size + known + 2)))
            places[factor.source] = slice(size, size + known)
            size += known + 2  # with the codes of new and missing values
    model = _core.ScoringModel(compiler.program, np.zeros(size), [summands], "linear", "", (0, 0))
    averages, _ = _average(_core.Averager(model, (0,), ()), compiler, population)
    gradient = averages[0, 0, 1:].tolist()
    shares = {source: gradient[place] for source, place in places.items()}
    return HeldValues(dict(zip(leaves, gradient, strict=False)), shares)
