"""Covariance matrices with entries that are fixed, or are held equal to one another.

The Cholesky factor is built entry by entry. A free entry is a parameter, and one whose covariance
is already known is solved for. In a row whose variance is known the free entries are angles, so
that a correlation of one is an ordinary point.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from math import asin, sqrt

import numpy as np

from mixedord.arrays import Flags, Floats, Indices
from mixedord.errors import ModelError
from mixedord.options.covariance import Restriction
from mixedord.parameters.jets import Jet
from mixedord.parameters.structures import Structure, linear_structure

_ROUNDING = 1e-13  # of a variance
_MOST_REORDERED = 12
_IMPOSSIBLE = {
    "fixed": "cannot be positive semidefinite, whatever its free entries are. Make the covariances "
    "smaller, or put NaN to estimate some.",
    "pattern": "is positive semidefinite only with more entries equal than it says. Give variances "
    "and covariances different numbers.",
}

# Gives the next parameter, from the value that would reproduce the target.
_Choice = Callable[[float], Jet]


def restricted_structure(
    restriction: Restriction, level: str, moments: Floats, order: list[int], unit: float
) -> Structure:
    """The arguments after `level` are those of `linear_structure`."""
    matrix, sizes = restriction.matrix, unit / np.sqrt(moments.diagonal())
    labels = np.arange(matrix.size).reshape(matrix.shape)
    labels = np.maximum(labels, labels.T)
    if restriction.kind == "fixed":
        values = _implied(matrix, level)
        sizes = np.where(values.diagonal() > 0, np.sqrt(values.diagonal().clip(0)), sizes)
        return Restricted("fixed", level, labels, values, sizes, order)
    tied = ~np.isnan(matrix)
    labels[tied] = matrix.size + np.unique(matrix[tied], return_inverse=True)[1]
    basis = np.array([labels == label for label in np.unique(labels)], dtype=float)
    if len(basis) < len(matrix) * (len(matrix) + 1) // 2 and _keeps_squares(labels):
        # Then the symmetric root has the pattern too, and every boundary is an ordinary point.
        symmetric = linear_structure("exchangeable", moments, order, unit)
        return replace(symmetric, name="pattern", basis=basis / (1 / sizes).mean())
    same = labels.diagonal()[:, None] == labels.diagonal()
    sizes = same.sum(axis=1) / (same @ (1 / sizes))
    return Restricted("pattern", level, labels, np.full(matrix.shape, np.nan), sizes, order)


def _implied(matrix: Floats, level: str) -> Floats:
    """The fixed values, with the zero covariances that a zero variance brings."""
    variances = matrix.diagonal()
    if (variances < 0).any():
        raise ModelError(
            f"The fixed matrix for {level!r} has the variance {np.nanmin(variances):g}, so it "
            "cannot be positive semidefinite. Give zero or more, or NaN to estimate it."
        )
    limits = np.outer(np.sqrt(variances), np.sqrt(variances))
    limits[variances == 0] = limits[:, variances == 0] = 0
    for i, j in np.argwhere(np.abs(matrix) > limits * (1 + _ROUNDING / 4))[:1]:
        raise ModelError(
            f"The fixed matrix for {level!r} cannot be positive semidefinite: the covariance "
            f"{matrix[i, j]:g} of effects {i + 1} and {j + 1} is beyond the {limits[i, j]:g} that "
            "their variances allow. Make it smaller, or put NaN to estimate an entry."
        )
    return np.where(limits == 0, 0.0, matrix)


def _keeps_squares(labels: Indices) -> bool:
    sample = np.random.default_rng(0).uniform(1, 2, labels.max() + 1)[labels]
    square = sample @ sample
    return all(np.ptp(square[labels == label]) < 1e-9 for label in np.unique(labels))


class _ImpossibleError(Exception):
    pass


class Restricted:
    """Entries with one label are equal. `values` holds the fixed ones, and NaN elsewhere. `sizes`
    are standard deviations of the right magnitude."""

    correlated = True

    def __init__(
        self,
        name: str,
        level: str,
        labels: Indices,
        values: Floats,
        sizes: Floats,
        order: list[int],
    ) -> None:
        self.name, self.fixed = name, ~np.isnan(values)
        self.scale_free = not values[self.fixed].any()
        self._labels, self._values, self._sizes = labels, values, sizes
        self._order = _safest_order(labels, values, order)
        self._anchor = self._inside()
        self._empty: set[int] = set()  # effects that fixed correlations leave nothing of their own
        try:
            theta, entries = self._towards(self._anchor, learn=True)
        except _ImpossibleError:
            raise ModelError(f"The {name} matrix for {level!r} {_IMPOSSIBLE[name]}") from None
        self.size = len(theta)
        self.support: Flags = np.zeros(labels.shape, dtype=bool)
        for entry in entries:
            self.support[entry] = True

    def factor(self, theta: Floats) -> tuple[Floats, Floats]:
        factor, slopes = np.zeros(self.support.shape), np.zeros((self.size, *self.support.shape))
        try:
            for (i, d), jet in self._at(theta, 0).items():
                factor[i, d], slopes[:, i, d] = jet.value, jet.slope
        except _ImpossibleError:
            factor[:] = np.nan
        return factor, slopes

    def second_order_term(self, theta: Floats, weights: Floats) -> Floats:
        terms = (weights[entry] * jet.bend for entry, jet in self._at(theta, self.size).items())
        return sum(terms, np.zeros((self.size, self.size)))

    def nearest(self, covariance: Floats) -> Floats:
        target = self._allowed(covariance)
        least = min(_least_eigenvalue(self._standard(x)) for x in (covariance, self._anchor))
        # A start on the boundary would stay there, unless it was asked for.
        for share in [1.0, *0.8 ** np.arange(1, 40)]:
            blend = share * target + (1 - share) * self._anchor
            if _least_eigenvalue(self._standard(blend)) >= 0.1 * max(least, 0) - _ROUNDING:
                try:
                    return self._towards(blend)[0]
                except _ImpossibleError:
                    continue
        return self._towards(self._anchor)[0]

    def _standard(self, covariance: Floats) -> Floats:
        """In units of `sizes`, and without the effects whose variance is fixed at zero."""
        kept = self._values.diagonal() != 0
        return np.asarray((covariance / np.outer(self._sizes, self._sizes))[kept][:, kept])

    def _allowed(self, matrix: Floats) -> Floats:
        """The nearest matrix in standard units that obeys the restrictions."""
        weights, labels = np.outer(self._sizes, self._sizes).ravel() ** -2.0, self._labels.ravel()
        sums, totals = (np.bincount(labels, x)[labels] for x in (weights * matrix.ravel(), weights))
        return np.where(self.fixed, self._values, (sums / totals).reshape(matrix.shape))

    def _inside(self) -> Floats:
        """An allowed matrix with eigenvalues well above zero, or as near to that as there is."""
        units, kept = np.outer(self._sizes, self._sizes), self._values.diagonal() != 0
        point = (self._allowed(np.diag(self._sizes**2)) / units).ravel()

        def shortfall(point: Floats, floor: float) -> tuple[float, Floats]:
            allowed = self._allowed(point.reshape(units.shape) * units)
            values, vectors = np.linalg.eigh(self._standard(allowed))
            short, slope = np.minimum(values - floor, 0), np.zeros(units.shape)
            slope[np.ix_(kept, kept)] = 2 * (vectors * short) @ vectors.T
            slope = np.where(self.fixed, 0, self._allowed(slope * units) / units)
            return float(short @ short), slope.ravel()

        for floor in 10.0 ** -np.arange(1, 12, 2):
            if shortfall(point, floor)[0] > 0 and not self.fixed.all():
                from scipy.optimize import minimize

                options = {"gtol": 1e-4 * floor}
                point = minimize(shortfall, point, (2 * floor,), "BFGS", True, options=options).x
        return self._allowed(point.reshape(units.shape) * units)

    def _at(self, theta: Floats, bent: int) -> dict[tuple[int, int], Jet]:
        if not (np.abs(theta) < 1e30).all():
            raise _ImpossibleError
        zero = Jet(0.0, np.zeros(self.size), np.zeros((bent, bent)))
        jets = (
            Jet(x, e, zero.bend) for x, e in zip(theta.tolist(), np.eye(self.size), strict=True)
        )
        return self._walk(lambda _: next(jets), zero, self._anchor)

    def _towards(
        self, target: Floats, learn: bool = False
    ) -> tuple[Floats, dict[tuple[int, int], Jet]]:
        theta, zero = [], Jet(0.0, np.zeros(0), np.zeros((0, 0)))

        def choose(wanted: float) -> Jet:
            theta.append(wanted)
            return Jet(wanted, zero.slope, zero.bend)

        entries = self._walk(choose, zero, target, learn)
        return np.array(theta), entries

    def _walk(
        self, choose: _Choice, zero: Jet, target: Floats, learn: bool = False
    ) -> dict[tuple[int, int], Jet]:
        """The entries of L that are not always zero, by effect and dimension."""
        labels, fixed = self._labels.tolist(), self.fixed
        known = {
            label: Jet(value, zero.slope, zero.bend)
            for label, value in zip(
                self._labels[fixed].tolist(), self._values[fixed].tolist(), strict=True
            )
        }
        rows: list[dict[int, Jet]] = []
        for i in self._order:
            size, own = float(self._sizes[i]), dict[int, Jet]()
            # What is left of a known standard deviation.
            whole = known.get(labels[i][i], zero)
            radius = _root(whole, whole) if labels[i][i] in known else None
            for d, (j, row) in enumerate(zip(self._order, rows, strict=False)):
                shared = [own[k] * row[k] for k in own if k in row]
                so_far, pivot = sum(shared, zero), row.get(d, zero)
                if labels[i][j] in known:
                    owed = known[labels[i][j]] - so_far
                    entry = _quotient(owed, pivot, size, float(self._sizes[j]))
                    if d in row and (shared or self._values[i, j] != 0):
                        own[d] = entry
                        radius = radius and _root(radius * radius - entry * entry, whole)
                    continue
                if d in row and self._values[i, i] != 0:
                    wanted = (target[i, j] - so_far.value) / (pivot.value or np.inf)
                    if radius is None:
                        own[d] = choose(wanted / size).times(size)
                    else:
                        angle = choose(asin(min(max(wanted / (radius.value or np.inf), -1), 1)))
                        own[d], radius = radius * angle.sine(), radius * angle.cosine()
                known[labels[i][j]] = so_far + own.get(d, zero) * pivot
            so_far = sum((entry * entry for entry in own.values()), zero)
            if labels[i][i] not in known:
                radius = choose(sqrt(max(target[i, i] - so_far.value, 0)) / size).times(size)
                known[labels[i][i]] = so_far + radius * radius
            else:
                radius = radius or _root(known[labels[i][i]] - so_far, so_far)
                if learn and radius.value == 0:
                    self._empty.add(i)
            if i not in self._empty:
                own[len(rows)] = radius
            rows.append(own)
        return {(i, d): x for i, row in zip(self._order, rows, strict=True) for d, x in row.items()}


def _root(square: Jet, whole: Jet) -> Jet:
    """`square` is what is left of `whole`."""
    noise = _ROUNDING * abs(whole.value) + 1e-150
    if square.value < -noise:
        raise _ImpossibleError
    return square.power(0.5) if square.value > noise else square.times(0)


def _quotient(owed: Jet, pivot: Jet, size: float, pivot_size: float) -> Jet:
    if abs(pivot.value) > _ROUNDING * pivot_size:
        return owed * pivot.power(-1)
    if abs(owed.value) > sqrt(_ROUNDING) * size * pivot_size:
        raise _ImpossibleError
    return owed.times(0)


def _least_eigenvalue(matrix: Floats) -> float:
    return float(np.linalg.eigvalsh(matrix).min(initial=1.0))


def _safest_order(labels: Indices, values: Floats, order: list[int]) -> list[int]:
    """An order of the effects in which few entries are solved for, found by exchanging pairs."""
    least = _hazard(labels, values, order)
    while least > 0 and 1 < len(order) <= _MOST_REORDERED:
        exchanges = (
            [{a: b, b: a}.get(i, i) for i in order] for a, b in combinations(range(len(order)), 2)
        )
        hazard, other = min((_hazard(labels, values, other), other) for other in exchanges)
        if hazard >= least:
            break
        least, order = hazard, other
    return order


def _hazard(labels: Indices, values: Floats, order: list[int]) -> int:
    """Solving divides by an earlier pivot. In a row with a known variance it also takes a root,
    which puts an edge on the parameters, and the more so after an angle."""
    known, total = set(labels[~np.isnan(values)].tolist()), 0
    rows: list[set[int]] = []
    for i in order:
        own, bounded, turned = {len(rows)}, labels[i, i] in known, False
        for d, (j, row) in enumerate(zip(order, rows, strict=False)):
            if labels[i, j] not in known:
                known.add(labels[i, j])
                own.add(d)
                total, turned = total + bounded, bounded
            elif values[i, j] != 0 or own & row:
                own.add(d)
                total += 10 + 20 * bounded + 40 * turned
        total += 1000 * (not bounded and labels[i, i] in known)
        known.add(labels[i, i])
        rows.append(own)
    return int(total)
