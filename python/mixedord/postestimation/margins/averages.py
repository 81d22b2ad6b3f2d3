"""Averages over rows of a statistic or of its derivatives, with their gradients."""

from collections.abc import Collection, Iterable, Sequence
from functools import partial, reduce
from itertools import product
from math import prod

import numpy as np
import polars as pl

from mixedord import _core
from mixedord.arrays import Floats
from mixedord.design.expressions import col, columns_read
from mixedord.design.info import DesignInfo, Expr
from mixedord.errors import ModelError, Notes
from mixedord.postestimation.margins.covariates import Covariate, derivative
from mixedord.postestimation.margins.options import Effect
from mixedord.postestimation.margins.rows import Population
from mixedord.postestimation.margins.unconditional import SampledUnits
from mixedord.predict.compiler import Compiler, HeldValues
from mixedord.predict.frames import feed
from mixedord.predict.linear_predictors import CompiledPredictor, LinearPredictor, LinearPredictors
from mixedord.predict.request import PredictionRequest, rule_of
from mixedord.predict.statistics import define
from mixedord.results import Results

# What is left of a sum that should cancel, relative to the sizes of its terms. The gradient of a
# marginal effect takes one numerical difference, so it has only six digits.
_DIFFERENCE_ERROR = 1e-6
_ROUNDING_ERROR = 1e-14
_MOST_CELLS = 10_000  # of balanced factors, each of which is a pass over the rows
_UNDEFINED = (
    "they need a cell in which the fit had no rows, or a transform or its slope where it is "
    "undefined"
)
_NOT_POSITIVE = f"an elasticity needs a statistic that is positive in every row, or {_UNDEFINED}"


class MarginAverager:
    """Computes the margins that the data determine, and notes why the others are left out."""

    def __init__(
        self,
        results: Results,
        request: PredictionRequest,
        elasticity: str | None,
        units: SampledUnits | None,
        notes: Notes,
    ) -> None:
        self._predictors = partial(LinearPredictors, results, request)
        self._design = results.design
        self._outcomes = request.outcomes or (0,)
        self._in_logarithms = elasticity in ("eyex", "eydx")
        self._is_proportional = elasticity in ("eyex", "dyex")
        self._is_linear = rule_of(results.design, request).function == "linear"
        self._units = units
        self._notes = notes
        self.inaccuracy = 0.0  # the largest estimated error of a row's integral, if it matters
        predictors = self._predictors(Compiler(results.design))
        self._jacobian = predictors.jacobian
        self._null_space = predictors.null_space()

    def margins(
        self,
        effects: Sequence[Effect],
        held: HeldValues,
        balanced: Sequence[Covariate],
        groups: Sequence[Population],
    ) -> Floats:
        """(effects or 1, outcomes, groups, 1 + parameters + units): each margin, its gradient, and
        then each sampled unit's part of its error."""
        along = [effect.covariate.name for effect in effects if effect.label is None]
        if along or not effects:
            averages = self._balanced(held, balanced, groups, along)
            slopes = self._estimable(averages, np.abs(averages))
            if not effects:
                return slopes
        margins = []
        bases: dict[str, Floats] = {}
        for covariate, level, label in effects:
            if label is None:
                margins.append(slopes[along.index(covariate.name)])
                continue
            others = [factor for factor in balanced if factor is not covariate]
            if covariate.name not in bases:
                at_base = covariate.held(covariate.changes()[0], held)
                bases[covariate.name] = self._balanced(at_base, others, groups)[0]
            base = bases[covariate.name]
            moved = self._balanced(covariate.held(level, held), others, groups)[0]
            margins.append(self._estimable(moved - base, np.abs(moved) + np.abs(base)))
        return np.stack(margins)

    def _balanced(
        self,
        held: HeldValues,
        factors: Sequence[Covariate],
        groups: Sequence[Population],
        along: Sequence[str] = (),
    ) -> Floats:
        """The plain mean of the averages at every combination of these factors' levels."""
        choices = []
        for covariate in factors:
            assert covariate.factor is not None
            levels = covariate.factor.levels
            if self._is_linear and not (self._in_logarithms or covariate.leaves):
                # A linear predictor's mean over the levels is its value at equal shares.
                shares = {covariate.factor.source: [1 / len(levels)] * len(levels)}
                held = held._replace(shares={**held.shares, **shares})
            else:
                choices.append([partial(covariate.held, level) for level in levels])
        count = prod(map(len, choices))
        if count > _MOST_CELLS:
            raise ModelError(
                f"balanced=True would average over {count:,} combinations of levels, and the limit "
                f"is {_MOST_CELLS:,}. Set some factors with at=, or use statistic='xb'."
            )
        cells = (reduce(lambda x, hold: hold(x), cell, held) for cell in product(*choices))
        return reduce(np.add, (self._averages(cell, groups, along) for cell in cells)) / count

    def _averages(
        self, held: HeldValues, groups: Sequence[Population], along: Sequence[str]
    ) -> Floats:
        """Of the statistic, or of its derivative in each of the columns `along`."""
        compiler = Compiler(self._design, held_values=held)
        predictors = self._predictors(compiler, refuse_empty=False)
        statistic = define(predictors)
        derivatives = [
            [predictors.compile(self._rate(each, name)) for each in statistic.predictors]
            for name in along
        ]
        model = statistic.model(predictors, self._in_logarithms)
        engine = _core.Averager(model, self._outcomes, derivatives)
        by_group = []
        for group in groups:
            averages, counts = _average(engine, compiler, group, self._units)
            by_group.append(np.where(np.isfinite(averages), averages, np.nan))
            self.inaccuracy = max(self.inaccuracy, counts.inaccuracy)
            if counts.crossed:
                self._warn("the cutpoints cross for some of their rows")
            elif not np.isfinite(averages).all():
                self._warn(_NOT_POSITIVE if self._in_logarithms else _UNDEFINED)
        return np.stack(by_group, axis=2)

    def _rate(self, predictor: LinearPredictor, name: str) -> LinearPredictor:
        """Its derivative in a column, or in the column's logarithm."""
        rates = []
        for summand in predictor:
            if (rate := derivative(summand.value, name)) is not None:
                value = Expr("mul", (rate, col(name))) if self._is_proportional else rate
                rates.append(summand._replace(value=value))
        return rates

    def _estimable(self, margins: Floats, sizes: Floats) -> Floats:
        """With gradients in the reported parameters; NaN and no gradient where not estimable.

        A margin is estimable if its gradient is orthogonal to the null space of the design.
        `sizes` are the magnitudes of what was summed, against which rounding is judged. No
        comparison with NaN holds, so a margin that is undefined gets no second warning.
        """
        end = 1 + self._null_space.shape[1]
        noise = _DIFFERENCE_ERROR * sizes[..., 1:end] @ np.abs(self._null_space).T
        noise += _ROUNDING_ERROR * sizes[..., :end].max(axis=-1, keepdims=True)
        moves = (np.abs(margins[..., 1:end] @ self._null_space.T) > noise).any(axis=-1)
        if moves.any():
            self._warn("they separate columns that are collinear in the fit")
        own = margins[..., : 1 + len(self._jacobian)] * np.append(1.0, self._jacobian)
        reported: Floats = np.concatenate([own, margins[..., end:]], axis=-1)
        left_out = moves | ~np.isfinite(margins).all(axis=-1)
        reported[left_out] = 0.0
        reported[left_out, 0] = np.nan
        return reported

    def _warn(self, reason: str) -> None:
        self._notes.warn(f"Some margins are not estimable, because {reason}.")


def _average(
    engine: _core.Averager,
    compiler: Compiler,
    population: Population,
    units: SampledUnits | None = None,
) -> tuple[Floats, _core.RowCounts]:
    """The averages with their gradients and the `units`' parts of their errors, and what the
    rows gave cause to warn of."""
    population.require(compiler.columns)
    # With every covariate held, all rows are alike and one stands for them.
    frame, weights, _ = population if compiler.columns else Population(pl.DataFrame(height=1), None)
    inputs = feed(compiler, frame, numbered=False)
    each_row = bool(units and compiler.columns)
    sums, terms, counts = engine.sum(inputs.rows, inputs.numbers, inputs.keys, weights, each_row)
    inputs.check(compiler, counts.fault)
    total = inputs.rows if weights is None else weights.sum()
    averages = sums / total
    if units is None:
        return averages, counts
    errors = np.zeros((*averages.shape[:2], units.number))
    if each_row:
        own = population.own(units.of_rows)
        for place in np.ndindex(averages.shape[:2]):
            expected = averages[place][0] * (1.0 if weights is None else weights)
            errors[place] = np.bincount(own, terms[:, *place] - expected, units.number) / total
    return np.concatenate([averages, errors], axis=-1), counts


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
