"""A fit's linear predictors: all that a row's predictions depend on.

They are the mean (one for each unordered outcome), the log scale, the variance z' Sigma z of the
effects that are integrated out, and the cutpoints less their nominal terms.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import count
from math import log, nan
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.design.expressions import coefficient_equations, num
from mixedord.design.info import Equation, Expr
from mixedord.errors import ModelError
from mixedord.families import family_of
from mixedord.inference import Covariance
from mixedord.linalg import narrowed
from mixedord.predict.compiler import CodeStep, Compiler, is_empty
from mixedord.predict.log_outcome import original_units
from mixedord.predict.request import CONDITIONAL, PredictionRequest
from mixedord.results import Results, error_sd

ONE = num(1.0)


class Summand(NamedTuple):
    """`value` times the step `weight` times a parameter, which the step `cell` may choose."""

    value: Expr
    weight: int
    cell: int | None
    positions: Sequence[int]


LinearPredictor = list[Summand]
CompiledPredictor = list[tuple[int, int | None, Sequence[int]]]


class LinearPredictors:
    """Builds each predictor as a sum over `values`, the parameters of the prediction engine.

    These are the reported parameters, with ln sigma in place of a residual variance; then the
    constants 0, 1 and NaN; then an intercept of zero for each equation that has a collinear column.
    """

    def __init__(
        self,
        results: Results,
        request: PredictionRequest,
        compiler: Compiler,
        refuse_empty: bool = True,
    ) -> None:
        self.results = results
        self.design = results.design
        self.request = request
        self.compiler = compiler
        self._refuse_empty = refuse_empty
        self._conditional = request.effects in CONDITIONAL
        self._groups: dict[int, tuple[CodeStep, list[int]]] = {}
        self._effects: dict[int, list[tuple[Expr, int]]] = {}
        size = len(results.parameters)
        self._zero, self._one, self._nan = range(size, size + 3)
        values = [*results.estimates.tolist(), 0.0, 1.0, nan]
        self._positions: dict[tuple[str, tuple[int, ...]], int] = {
            (p.role, p.index): i for i, p in enumerate(results.parameters)
        }
        # A vector of the null space for each collinear column, as (position, entry) pairs.
        self._collinear: list[list[tuple[int, float]]] = []
        columns = {role: x.columns for role, x in coefficient_equations(self.design).items()}
        for (role, index), position in list(self._positions.items()):
            if role not in columns or (alias := columns[role][index[0]].alias) is None:
                continue
            if self._positions.setdefault((role, (-1, *index[1:])), len(values)) == len(values):
                values.append(0.0)
            others = [(self._positions[role, (j, *index[1:])], -c) for j, c in alias]
            self._collinear.append([(position, 1.0), *others])
        self.values = np.array(values)
        self.jacobian = np.ones(size)  # its diagonal, of `values` in the reported parameters
        self._residual = self._positions.get(("residual", ()))
        if self._residual is not None:
            variance = values[self._residual] if values[self._residual] > 0 else nan
            self.values[self._residual] = 0.5 * log(variance)
            self.jacobian[self._residual] = 0.5 / variance

    def covariance(self) -> tuple[Floats, bool]:
        """The covariance of `values`, and whether it is given by a root."""
        covariance = Covariance.of(self.results)
        unknown = covariance.unknown
        if covariance.root is None and not unknown.any():
            return self.on_values(self.on_values(covariance.matrix).T), False
        root = np.c_[narrowed(covariance.known_root()), np.where(unknown, nan, 0.0)]
        return self.on_values(root), True

    def on_values(self, errors: Floats) -> Floats:
        """Columns of errors in the reported parameters, as errors in `values`."""
        constants = (0, len(self.values) - len(self.jacobian))
        return np.pad(errors * self.jacobian[:, None], (constants, (0, 0)))

    def null_space(self) -> Floats:
        """One row for each collinear column: a change in `values` that leaves the fit as it is."""
        basis = np.zeros((len(self._collinear), len(self.values)))
        for row, entries in enumerate(self._collinear):
            for position, entry in entries:
                basis[row, position] += entry
        return basis

    def compile(self, predictor: LinearPredictor) -> CompiledPredictor:
        """Each summand's value times its weight as one step, beside its cell and positions."""
        compiler = self.compiler
        return [
            (compiler.apply("mul", compiler.number(value), weight), cell, positions)
            for value, weight, cell, positions in predictor
        ]

    def guard(self, step: int) -> Summand:
        """A summand that adds nothing, but leaves a row without a result where the step is NaN."""
        return Summand(ONE, step, None, [self._zero])

    def latent(self) -> list[LinearPredictor]:
        """The mean, the log scale, the variance, and any cutpoints."""
        return [self.eta(), self.scale(), self.variance(), *self.cutpoints()]

    def cutpoints(self) -> list[LinearPredictor]:
        cuts = []
        for k in range(family_of(self.design).cutpoints(self.design.outcome)):
            cut = self._summand(ONE, self._positions["cut", (k,)])
            cuts.append([cut, *self._equation(self.design.nominal, "nominal", (k,), -1.0)])
        return cuts

    def natural_latent(self) -> list[LinearPredictor]:
        """The mean, the log scale and the variance, where the outcome's logarithm is to base e."""
        factor = original_units(self.design.outcome).to_natural
        shift = self._summand(ONE, self._one, self.compiler.constant(log(factor)))
        variance = self._times(self.variance(), factor**2)
        return [self.natural_eta(), [*self.scale(), shift], variance]

    def natural_eta(self) -> LinearPredictor:
        return self._times(self.eta(), original_units(self.design.outcome).to_natural)

    def _times(self, predictor: LinearPredictor, factor: float) -> LinearPredictor:
        step = self.compiler.constant(factor)
        return [x._replace(weight=self.compiler.apply("mul", x.weight, step)) for x in predictor]

    def utilities(self, with_effects: bool) -> list[LinearPredictor]:
        """The eta, or else the xb, of each unordered outcome."""
        outcome = self.design.outcome
        predictor = self.eta if with_effects else self.xb
        return [[] if k == outcome.base else predictor((k,)) for k in range(len(outcome.levels))]

    def unit_utilities(self) -> list[LinearPredictor]:
        """Each outcome's eta for standard errors. If any effects are integrated out, the lower
        triangle of the covariance that they add follows, row by row."""
        factor = 1 / error_sd(self.results.probitparam)
        utilities = [self._times(eta, factor) for eta in self.utilities(with_effects=True)]
        outcomes = range(len(utilities) if self.results.levels else 0)
        covariance = [
            self._times(self.variance((k,), (j,)), factor**2)
            for k in outcomes
            for j in range(k + 1)
        ]
        return utilities + covariance if any(covariance) else utilities

    def xb(self, which: tuple[int, ...] = ()) -> LinearPredictor:
        """`which` names one of several equations, as in `Parameter.index`."""
        return self._equation(self.design.mean, "mean", which)

    def scale(self) -> LinearPredictor:
        constant = [] if self._residual is None else [self._summand(ONE, self._residual)]
        return constant + self._equation(self.design.scale, "scale")

    def eta(self, which: tuple[int, ...] = ()) -> LinearPredictor:
        """xb, plus z u where the effects are conditioned on. A new group's u is zero."""
        predictor = self.xb(which)
        if not self._conditional:
            return predictor
        for level in range(len(self.design.levels)):
            groups, order = self._grouping(level)
            fitted = self.results.effects[level]
            effects = fitted.modes if self.request.effects == "modes" else fitted.means
            for j, value, weight in self._random_columns(level, which):
                if groups is None:
                    u = self.compiler.constant(effects[0, j])
                else:
                    u = self.compiler.table(groups, effects[order, j])
                predictor.append(self._summand(value, self._one, weight, u))
        return predictor

    def variance(self, one: tuple[int, ...] = (), other: tuple[int, ...] = ()) -> LinearPredictor:
        """z' Sigma z between two equations, over the levels whose effects are integrated out."""
        request = self.request
        if request.effects == "zero" or (self._conditional and request.new_groups != "marginal"):
            return []
        predictor = []
        for level, summary in enumerate(self.results.levels):
            integrated = self.compiler.one
            if self._conditional:
                groups, _ = self._grouping(level)
                if groups is None:
                    continue
                integrated = self.compiler.table(groups, np.zeros(groups.known), new=1.0)
            for i, a, first in self._random_columns(level, one):
                for j, b, second in self._random_columns(level, other):
                    position = summary.positions[i][j]
                    # Within one equation, an entry below the diagonal stands for its mirror too.
                    if position >= 0 and (one != other or j <= i):
                        times = self.compiler.constant(2.0 if one == other and j < i else 1.0)
                        weights = (times, first, second, integrated)
                        predictor.append(self._summand(Expr("mul", (a, b)), position, *weights))
        return predictor

    def _summand(self, value: Expr, position: int, *weights: int) -> Summand:
        weight = self.compiler.one
        for step in weights:
            weight = self.compiler.apply("mul", weight, step)
        return Summand(value, weight, None, [position])

    def _equation(
        self, equation: Equation, role: str, which: tuple[int, ...] = (), factor: float = 1.0
    ) -> LinearPredictor:
        """For each term, one summand for each of its values and each cell of its fixed factors."""
        predictor = []
        numbers = count()
        for term in equation.terms:
            cells, columns = self.compiler.cells(term, self._refuse_empty)
            # A parameter for each cell, then for a new cell and for a missing one.
            blank = [self._zero] * (cells.known + 1) + [self._nan] if cells else [self._zero]
            tables: dict[tuple[Expr, tuple[int, ...], float], list[int]] = defaultdict(blank.copy)
            for column, code, fixed, share in columns:
                position = self._zero
                if column.status != "base":
                    position = self._positions[role, (next(numbers), *which)]
                if share:
                    table = tables[column.value or ONE, fixed, share]
                    table[code] = self._nan if is_empty(column) else position
            for (value, _, share), table in tables.items():
                weight = self.compiler.constant(share * factor)
                predictor.append(Summand(value, weight, cells.step if cells else None, table))
        intercept = self._positions.get((role, (-1, *which)))
        if intercept is not None:
            predictor.append(self._summand(ONE, intercept, self.compiler.constant(factor)))
        if equation.offset is not None and self.request.offset:
            predictor.append(
                self._summand(equation.offset, self._one, self.compiler.constant(factor))
            )
        return predictor

    def _grouping(self, level: int) -> tuple[CodeStep | None, list[int]]:
        """The rows' groups, or None if all rows are one, and each code's fitted group."""
        if not self.results.effects:
            raise ModelError(
                "This fit holds no predicted random effects. Pass effects='marginal' or 'zero'."
            )
        own = self.design.levels[level]
        if own.keys and level not in self._groups:
            keys = self.results.effects[level].keys
            refuse = self.request.new_groups == "error"
            self._groups[level] = self.compiler.groups(own, keys, refuse)
        return self._groups.get(level, (None, []))

    def _random_columns(self, level: int, which: tuple[int, ...]) -> list[tuple[int, Expr, int]]:
        """Those of `_effect_columns` that are in one equation, each after its number."""
        label = self.design.outcome.labels[which[0]] if which else None
        pairs = zip(self.design.levels[level].columns, self._effect_columns(level), strict=True)
        return [(j, *z) for j, (column, z) in enumerate(pairs) if column.equation == label]

    def _effect_columns(self, level: int) -> list[tuple[Expr, int]]:
        """For each effect of a level, z as a value and a step to multiply it by."""
        if level in self._effects:
            return self._effects[level]
        effects = self._effects[level] = []
        terms = [term for x in self.design.levels[level].blocks for term in x.equation.terms]
        for term in terms:
            cells, columns = self.compiler.cells(term, refuse_empty=False)
            for column, code, _, share in columns:
                if column.status == "base":
                    continue
                if cells is None:
                    weight = self.compiler.constant(share)
                else:
                    weight = self.compiler.table(cells, share * (np.arange(cells.known) == code))
                effects.append((column.value or ONE, weight))
        return effects
