"""A fit's indices: the numbers of a row, linear in the parameters, on which statistics depend.

They are the mean (one for each unordered outcome), the log scale, the variance z' Sigma z of the
effects that are integrated out, and the cutpoints less their nominal terms.
"""

from collections.abc import Iterator, Sequence
from itertools import count
from math import log, nan, sqrt
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.design.expressions import num
from mixedord.design.info import Equation, Expr
from mixedord.errors import ModelError
from mixedord.predict.compiler import CodeStep, Compiler, is_empty
from mixedord.predict.request import PredictionRequest
from mixedord.results import Results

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
    """The engine's parameters, `theta`, are the fit's, then the constants 0, 1 and NaN, then an
    intercept of zero for each equation that has a collinear column."""

    def __init__(
        self,
        results: Results,
        request: PredictionRequest,
        compiler: Compiler,
        refuse_empty: bool = True,
    ) -> None:
        self.results, self.request, self.compiler = results, request, compiler
        self.refuse_empty = refuse_empty
        self.design = results.design
        self.zero, self.unit, self.null = (len(results.parameters) + i for i in range(3))
        self._positions: dict[tuple[str, tuple[int, ...]], int] = {
            (p.role, p.index): i for i, p in enumerate(results.parameters)
        }
        self._groups: dict[int, tuple[CodeStep, list[int]]] = {}
        self._effects: dict[int, list[tuple[Expr, int]]] = {}
        self._aliased = self._collinear()
        for role, index in self._aliased:
            self._positions.setdefault((role, (-1, *index[1:])), len(self._positions) + 3)
        intercepts = [0.0] * (len(self._positions) - self.zero)
        self.values = np.append(results.estimates, [0.0, 1.0, nan, *intercepts])
        self.jacobian = np.ones(self.zero)  # the derivative of theta in the fit's own parameters
        if (residual := self._positions.get(("residual", ()))) is not None:
            variance = float(self.values[residual])
            self.values[residual] = 0.5 * log(variance) if variance > 0 else nan
            self.jacobian[residual] = 0.5 / variance if variance > 0 else nan

    def vcov(self) -> Floats:
        """The covariance of `theta`."""
        vcov = self.results.vcov * np.outer(self.jacobian, self.jacobian)
        return np.pad(vcov, (0, len(self.values) - self.zero))

    def null_space(self) -> Floats:
        """One row for each collinear column: a change in `theta` that the data could not see."""
        directions = np.zeros((len(self._aliased), len(self.values)))
        for row, ((role, index), alias) in zip(directions, self._aliased.items(), strict=True):
            row[self._positions[role, index]] = 1.0
            for column, coefficient in alias:
                row[self._positions[role, (column, *index[1:])]] -= coefficient
        return directions

    def _collinear(self) -> dict[tuple[str, tuple[int, ...]], tuple[tuple[int, float], ...]]:
        design = self.design
        columns = {
            "mean": design.mean.columns,
            "scale": design.scale.columns,
            "nominal": design.nominal.columns,
        }
        found = {
            (role, index): columns[role][index[0]].alias
            for role, index in self._positions
            if role in columns
        }
        return {key: alias for key, alias in found.items() if alias is not None}

    def lower(self, predictor: LinearPredictor) -> CompiledPredictor:
        steps = self.compiler
        return [(steps.apply("mul", steps.number(p.value), p.weight), *p[2:]) for p in predictor]

    def guard(self, step: int) -> Summand:
        """A piece that adds nothing, but leaves a row without a result where the step is NaN."""
        return Summand(ONE, step, None, [self.zero])

    def latent(self) -> list[LinearPredictor]:
        """The mean, the log scale, the variance, and any cutpoints."""
        cuts = [
            [
                self._summand(ONE, self._positions["cut", (k,)]),
                *self._equation(self.design.nominal, "nominal", (k,), -1.0),
            ]
            for k in range(len(self.design.outcome.levels) - 1)
        ]
        return [self.eta(), self.scale(), self.variance(), *cuts]

    def utilities(self, reported: bool) -> list[LinearPredictor]:
        """Of each unordered outcome: as the coefficients are `reported`, or for unit errors."""
        factor = sqrt(2) if self.results.probitparam and not reported else 1.0
        outcome = self.design.outcome
        return [
            []
            if k == outcome.base
            else list(self._equation(self.design.mean, "mean", (k,), factor))
            for k in range(len(outcome.levels))
        ]

    def xb(self) -> LinearPredictor:
        return list(self._equation(self.design.mean, "mean"))

    def scale(self) -> LinearPredictor:
        residual = self._positions.get(("residual", ()))
        constant = [] if residual is None else [self._summand(ONE, residual)]
        return [*constant, *self._equation(self.design.scale, "scale")]

    def eta(self) -> LinearPredictor:
        """xb, plus z u where the effects are conditioned on. A new group's u is zero."""
        predictor = self.xb()
        for level in range(len(self.design.levels) if self._conditional else 0):
            groups, fitted = self._grouping(level), self.results.effects[level]
            effects = fitted.modes if self.request.effects == "modes" else fitted.means
            for j, (value, weight) in enumerate(self._random_columns(level)):
                if groups is None:
                    u = self.compiler.constant(float(effects[0, j]))
                else:
                    u = self.compiler.table(groups[0], effects[groups[1], j])
                predictor.append(self._summand(value, self.unit, weight, u))
        return predictor

    def variance(self) -> LinearPredictor:
        """z' Sigma z, over the levels at which a row's effects are integrated out."""
        request, predictor = self.request, []
        if request.effects == "zero" or (self._conditional and request.new_groups != "marginal"):
            return []
        for level, summary in enumerate(self.results.levels):
            new = self.compiler.one
            if self._conditional:
                if (groups := self._grouping(level)) is None:
                    continue
                new = self.compiler.table(groups[0], np.zeros(groups[0].known), new=1.0)
            columns = self._random_columns(level)
            for i, (a, first) in enumerate(columns):
                for j, (b, second) in enumerate(columns[: i + 1]):
                    if (position := summary.positions[i][j]) >= 0:
                        times = self.compiler.constant(1.0 if i == j else 2.0)
                        value = b if a == ONE else a if b == ONE else Expr("mul", (a, b))
                        predictor.append(self._summand(value, position, times, first, second, new))
        return predictor

    @property
    def _conditional(self) -> bool:
        return self.request.effects in ("conditional", "modes")

    def _summand(self, value: Expr, position: int, *weights: int) -> Summand:
        weight = self.compiler.one
        for step in weights:
            weight = self.compiler.apply("mul", weight, step)
        return Summand(value, weight, None, [position])

    def _equation(
        self, equation: Equation, role: str, which: tuple[int, ...] = (), factor: float = 1.0
    ) -> Iterator[Summand]:
        """For each term, one piece for each of its values and each cell of its fixed factors."""
        columns = count()
        for term in equation.terms:
            slot, members = self.compiler.cells(term, self.refuse_empty)
            tables: dict[tuple[Expr, tuple[int, ...], float], list[int]] = {}
            for column, code, fixed, share in members:
                position = self.zero
                if column.status != "base":
                    position = self._positions[role, (next(columns), *which)]
                if share:
                    key = (column.value or ONE, fixed, share)
                    if key not in tables:
                        tables[key] = [self.zero] * (slot.known + 1) + [self.null] if slot else [0]
                    tables[key][code] = self.null if is_empty(column) else position
            for (value, _, share), table in tables.items():
                weight = self.compiler.constant(share * factor)
                yield Summand(value, weight, slot.step if slot else None, table)
        if (intercept := self._positions.get((role, (-1, *which)))) is not None:
            yield self._summand(ONE, intercept, self.compiler.constant(factor))
        if equation.offset is not None and self.request.offset:
            yield self._summand(equation.offset, self.unit, self.compiler.constant(factor))

    def _grouping(self, level: int) -> tuple[CodeStep, list[int]] | None:
        """The rows' groups at a level; None where all rows are one group."""
        if not self.results.effects:
            raise ModelError(
                "This fit holds no predicted random effects. Pass effects='marginal' or 'zero'."
            )
        own = self.design.levels[level]
        if own.keys and level not in self._groups:
            keys, refuse = self.results.effects[level].keys, self.request.new_groups == "error"
            self._groups[level] = self.compiler.groups(own, keys, refuse)
        return self._groups.get(level)

    def _random_columns(self, level: int) -> list[tuple[Expr, int]]:
        """For each effect of a level, z as a value and a step to multiply it by."""
        if level not in self._effects:
            found = self._effects[level] = []
            for term in (
                t for block in self.design.levels[level].blocks for t in block.equation.terms
            ):
                slot, members = self.compiler.cells(term, refuse_empty=False)
                for column, code, _, share in members:
                    if column.status == "base":
                        continue
                    if slot is None:
                        weight = self.compiler.constant(share)
                    else:
                        weight = self.compiler.table(slot, share * (np.arange(slot.known) == code))
                    found.append((column.value or ONE, weight))
        return self._effects[level]
