"""Unconstrained coordinates for the surface, so that the sampler meets as few walls as may be.

Each coordinate gives one weighted sum of the surface's quantities. Bounded sums come first, by logs
or logits: variances, gaps between cutpoints, and what a prior bounds. Then come covariances, by
partial correlations, and then coefficients as they are. Each depends only on earlier ones, so the
Jacobian is a product. A bound on a sum that the earlier ones determine stays a wall.
"""

from collections.abc import Iterator
from itertools import pairwise
from math import inf
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.bayes.priors import Priors
from mixedord.bayes.surface import Block, Surface, independent_rows, unit_rows
from mixedord.bayes.tape import Tape, Value, confine, exp, linear, log, release, sqrt, total, within
from mixedord.parameters.structures import semidefinite_cholesky

Factor = list[list[Value]]  # lower triangular, with the effects in `Block.order`


class _Sum(NamedTuple):
    weights: dict[int, float]
    low: float = -inf
    high: float = inf


class Coordinates:
    """`quantities`, each block's Cholesky factor and the log Jacobian, on a tape whose inputs are
    the coordinates. `start` is near the estimates."""

    def __init__(self, surface: Surface, priors: Priors) -> None:
        self._surface, self._priors = surface, priors
        self.tape, self.start = Tape(surface.size), np.zeros(surface.size)
        self._terms: list[Value] = []
        self._known: dict[int, Value] = {}  # the sums, by coordinate
        bounded = [each for each in self._bounded() if surface.direction(each.weights).any()]
        entries = [entry for block in surface.blocks for entry in _covariances(block)]
        candidates = [*bounded, *(_Sum({entry: 1.0}) for entry in entries)]
        kept = independent_rows(self._directions(candidates))
        sums = [each for each, own in zip(candidates, kept, strict=True) if own]
        confined, plain = int(kept[: len(bounded)].sum()), len(sums)
        sums += self._coefficients(self._directions(sums))
        self._solve(sums)
        for k, each in enumerate(sums[:confined]):
            self._confine(k, each.low, each.high)
        self._place_coefficients({k: min(sums[k].weights) for k in range(plain, len(sums))})
        free = {min(sums[k].weights): k for k in range(confined, plain)}
        self.factors = [self._factor(block, free) for block in surface.blocks]
        self.quantities = [self._quantity(row) for row in range(len(surface.base))]
        for each, own in zip(bounded, kept, strict=False):
            if not own:
                value = linear((by, self.quantities[at]) for at, by in each.weights.items())
                self._terms.append(within(value, each.low, each.high))
        self.log_jacobian = total(self._terms)

    def _bounded(self) -> Iterator[_Sum]:
        surface = self._surface
        for position, prior in self._priors.each.items():
            parameter = surface.parameters[position]
            if parameter.is_variance or parameter.role != "random":
                bounds = prior.bounds(parameter)
                if bounds != (0.0 if parameter.is_variance else -inf, inf):
                    yield _Sum({position: 1.0}, *bounds)
        for block in surface.blocks:
            if block.fitted.structure.name == "exchangeable" and block.size > 1:
                variance, covariance = block.rows[0, :2].tolist()
                for weight in (-1.0, block.size - 1.0):  # its two eigenvalues
                    yield _Sum({variance: 1.0, covariance: weight}, 0.0)
        for position, parameter in enumerate(surface.parameters):
            if parameter.is_variance:
                yield _Sum({position: 1.0}, 0.0)
        for lower, upper in pairwise(surface.thetas("cuts").tolist()):
            yield _Sum({upper: 1.0, lower: -1.0}, 0.0)

    def _directions(self, sums: list[_Sum]) -> Floats:
        rows = [self._surface.direction(each.weights) for each in sums]
        return np.reshape(rows, (len(sums), self._surface.size))

    def _coefficients(self, taken: Floats) -> list[_Sum]:
        """Those of the optimizer's coefficients that best complete the coordinates."""
        from scipy.linalg import qr

        surface = self._surface
        parts = ("intercept", "mean", "scale", "cuts", "nominal")
        rows = np.concatenate([surface.thetas(part) for part in parts])
        left = np.linalg.qr(unit_rows(taken).T, mode="complete")[0][:, len(taken) :]
        if not left.size:
            return []
        pivots = qr((unit_rows(surface.slopes[rows]) @ left).T, mode="r", pivoting=True)[1]
        return [_Sum({int(row): 1.0}) for row in sorted(rows[pivots[: left.shape[1]]])]

    def _solve(self, sums: list[_Sum]) -> None:
        """Express the quantities in the sums."""
        surface, directions = self._surface, self._directions(sums)
        self._sizes = np.linalg.norm(directions, axis=1)
        weights = np.linalg.solve(unit_rows(directions).T, surface.slopes.T).T
        weights[np.abs(weights) < 1e-14 * np.abs(weights).max(axis=1, keepdims=True)] = 0
        self._weights = weights / self._sizes
        self._base = np.array(
            [sum(by * surface.base[at] for at, by in each.weights.items()) for each in sums]
        )

    def _quantity(self, row: int) -> Value:
        """From the sums that are known so far, which are all that it depends on when it is due."""
        used = [k for k in np.flatnonzero(self._weights[row]).tolist() if k in self._known]
        weights = self._weights[row, used]
        constant = float(self._surface.base[row] - weights @ self._base[used])
        return linear(
            zip(weights.tolist(), map(self._known.__getitem__, used), strict=True), constant
        )

    def _confine(self, k: int, low: float, high: float) -> None:
        self._known[k], slope = confine(self.tape.inputs[k], low, high)
        self._terms.append(slope)
        self.start[k] = release(self._base[k], low, high, 1e-3 * self._sizes[k])

    def _place_coefficients(self, rows: dict[int, int]) -> None:
        """An ordered model's coefficients are measured in its sigma at the scale columns' means,
        as in the fit. Otherwise a scale column far from zero would make a funnel of them."""
        surface, scale = self._surface, self._surface.thetas("scale").tolist()
        for k in (k for k, row in rows.items() if row in scale):
            self._confine(k, -inf, inf)
        gauge = (
            surface.recentred
            * surface.parameter_map.scale.means
            @ surface.parameter_map.scale.whiten
        )
        power = linear(zip(gauge.tolist(), map(self._quantity, scale), strict=True))
        unit = exp(power)
        for k in (k for k, row in rows.items() if row not in scale):
            self._known[k] = self.tape.inputs[k] * unit
            self._terms.append(power)
            self.start[k] = self._base[k] / np.exp(gauge @ surface.base[scale])

    def _factor(self, block: Block, free: dict[int, int]) -> Factor:
        """Row by row. Given the entries before it, a covariance may lie in an interval, and its
        place there is a partial correlation."""
        rows, factor = block.rows[np.ix_(block.order, block.order)], Factor()
        fitted = semidefinite_cholesky(np.where(rows >= 0, self._surface.base[rows], 0.0))
        for i, positions in enumerate(rows.tolist()):
            row: list[Value] = []
            rest = variance = self._quantity(positions[i])
            for j, position in enumerate(positions[:i]):
                pivot = factor[j][j]
                centre = total(a * b for a, b in zip(row, factor[j], strict=False))
                if position in free:
                    bounds = self._correlation_bounds(position) if j == 0 else (-1.0, 1.0)
                    partial, slope = confine(self.tape.inputs[free[position]], *bounds)
                    tail = np.linalg.norm(fitted[i, j:])
                    place = fitted[i, j] / tail if tail else 0.0
                    self.start[free[position]] = release(place, *bounds, margin=0.01)
                    row.append(partial * (reach := sqrt(rest)))
                    self._known[free[position]] = centre + pivot * row[j]
                    self._terms += [slope, log(pivot * reach)]
                else:
                    entry = self._quantity(position) if position >= 0 else 0.0
                    row.append((entry - centre) / pivot if pivot else 0.0)
                rest = rest - row[j] * row[j]
            # A matrix may be fixed at a singular one.
            if isinstance(rest, float) and isinstance(variance, float):
                rest *= abs(rest) > 1e-12 * variance
            factor.append([*row, sqrt(rest)])
        return factor

    def _correlation_bounds(self, position: int) -> tuple[float, float]:
        prior = self._priors.each.get(position)
        if prior is None or prior.scale != "corr":
            return -1.0, 1.0
        return prior.bounds(self._surface.parameters[position])


def _covariances(block: Block) -> list[int]:
    """Their positions, in the order in which the factor meets them."""
    rows = block.rows[np.ix_(block.order, block.order)]
    return [int(row) for row in rows[np.tril_indices(block.size, -1)] if row >= 0]
