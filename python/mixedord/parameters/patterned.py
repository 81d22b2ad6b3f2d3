"""Covariance matrices with entries that are fixed, or are held equal to one another.

The Cholesky factor is built entry by entry. A free entry is a parameter, and one whose covariance
is already known is solved for. In a row whose variance is known the free entries are angles, so
that a correlation of one is an ordinary point.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np
import scipy

from mixedord.arrays import Floats, Indices
from mixedord.errors import ModelError
from mixedord.options.covariance import Restriction
from mixedord.parameters.cholesky import ROUNDING, CholeskyBuilder, angle_of, semidefinite_cholesky
from mixedord.parameters.structures import Linear, Structure, symmetric_root
from mixedord.parameters.tape import Tape, Value, cos, sin

_MOST_REORDERED = 12  # effects: the search for an order takes their number to the fifth power
_SAME_ENTRY = 1e-9  # far above rounding, and far below a chance difference between random entries
# A start moves from the matrix that was asked for towards an interior one, keeping these shares of
# the first, until its least eigenvalue is `_START_MARGIN` of the smaller of theirs.
_START_SHARES = 0.8 ** np.arange(40)
_START_MARGIN = 0.1
# The least eigenvalues that the search for an interior matrix aims at, in turn, and the size of
# gradient, relative to each, at which it stops.
_EIGENVALUE_FLOORS = 10.0 ** -np.arange(1, 12, 2)
_FLOOR_TOLERANCE = 1e-4
# What each kind of entry costs an order of the effects. Only the ranking matters.
_ANGLE_COST = 1
_SOLVED_COST = 10  # it divides by an earlier pivot
_ROOT_COST = 20  # in a row of known variance it also takes a root, which bounds the parameters
_AFTER_ANGLE_COST = 40  # and then that bound moves with the angle
_LATE_VARIANCE_COST = 1000  # a variance that is tied to a covariance in its own row
_IMPOSSIBLE = {
    "fixed": "cannot be positive semidefinite, whatever its free entries are. Make the covariances "
    "smaller, or put NaN to estimate some.",
    "pattern": "is positive semidefinite only with more entries equal than it says. Give variances "
    "and covariances different numbers.",
}

# Gives the parameter of a free entry, from its row, its column and whether it is an angle.
_Choose = Callable[[int, int, bool], Value]


def restricted_structure(
    restriction: Restriction, level: str, moments: Floats, order: list[int], unit: float
) -> Structure:
    """The arguments after `level` are those of `linear_structure`."""
    matrix = restriction.matrix
    sizes = unit / np.sqrt(moments.diagonal())
    labels = np.arange(matrix.size).reshape(matrix.shape)
    labels = np.maximum(labels, labels.T)
    if restriction.kind == "fixed":
        values = _implied(matrix, level)
        sizes = np.where(values.diagonal() > 0, np.sqrt(values.diagonal()), sizes)
        return Restricted("fixed", level, labels, values, sizes, order)
    tied = ~np.isnan(matrix)
    labels[tied] = matrix.size + np.unique(matrix[tied], return_inverse=True)[1]
    basis = np.array([labels == label for label in np.unique(labels)], dtype=float)
    has_ties = len(basis) < np.tri(len(matrix)).sum()
    if has_ties and _closed_under_squaring(labels):
        # Then the symmetric root has the pattern too, and every boundary is an ordinary point.
        return Linear("pattern", basis / (1 / sizes).mean(), symmetric_root, correlated=True)
    # Effects with one variance share the harmonic mean of their sizes.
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
    # The allowance is small enough that the factor, which squares it, still takes it for rounding.
    for i, j in np.argwhere(np.abs(matrix) > limits * (1 + ROUNDING / 4)):
        raise ModelError(
            f"The fixed matrix for {level!r} cannot be positive semidefinite: the covariance "
            f"{matrix[i, j]:g} of effects {i + 1} and {j + 1} is beyond the {limits[i, j]:g} that "
            "their variances allow. Make it smaller, or put NaN to estimate an entry."
        )
    return np.where(limits == 0, 0.0, matrix)


def _closed_under_squaring(labels: Indices) -> bool:
    """Whether the square of a matrix with this pattern has it too, judged from a random one."""
    sample = np.random.default_rng(0).uniform(1, 2, labels.max() + 1)[labels]
    square = sample @ sample
    return all(np.ptp(square[labels == label]) < _SAME_ENTRY for label in np.unique(labels))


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
        self.name = name
        self.fixed = ~np.isnan(values)
        self.scale_free = not values[self.fixed].any()
        self._labels = labels
        self._values = values
        self._sizes = sizes
        self._units = np.outer(sizes, sizes)
        self._varies = values.diagonal() != 0
        self._order = _safest_order(labels, values, order)
        self._interior = self._find_interior()
        # The rows whose pivot is always zero, as it is under a fixed correlation of one.
        self._singular_rows: set[int] = set()
        start = self._parameters_of(self._interior, find_singular=True)
        if start is None:
            raise ModelError(f"The {name} matrix for {level!r} {_IMPOSSIBLE[name]}")
        self._start = start
        self.size = len(start)

        self._tape = Tape(self.size)
        inputs = iter(self._tape.inputs)
        builder = self._build(lambda *_: next(inputs))
        entries = np.zeros(labels.shape, dtype=object)
        for effect, row in zip(self._order, builder.rows, strict=True):
            entries[effect, : len(row)] = row
        self.support = entries.astype(bool)
        # Adding the validity makes every entry NaN where the parameters are impossible.
        self._nodes = [self._tape.index(entry + builder.validity) for entry in entries.flat]

    def factor(self, standardized: Floats) -> tuple[Floats, Floats]:
        # A compiled tape cannot be pickled for a worker, so none is kept.
        factor, jacobian = self._tape.compile().jacobian(standardized.ravel(), self._nodes)
        shape = self.support.shape
        return factor.reshape(shape), jacobian.reshape(*shape, self.size).transpose(2, 0, 1)

    def second_order_term(self, standardized: Floats, weights: Floats) -> Floats:
        hessian = self._tape.compile().hessian(standardized.ravel(), self._nodes, weights.ravel())
        return hessian.reshape(self.size, self.size)

    def nearest(self, covariance: Floats) -> Floats:
        target = self._project(covariance)
        # A start on the boundary would stay there, unless it was asked for.
        least = min(self._least_eigenvalue(covariance), self._least_eigenvalue(self._interior))
        for share in _START_SHARES:
            blend = share * target + (1 - share) * self._interior
            if self._least_eigenvalue(blend) >= _START_MARGIN * max(least, 0) - ROUNDING:
                standardized = self._parameters_of(blend)
                if standardized is not None:
                    return standardized
        return self._start.copy()

    def _scaled(self, covariance: Floats) -> Floats:
        """In units of `sizes`, and without the effects whose variance is fixed at zero."""
        return np.asarray((covariance / self._units)[self._varies][:, self._varies])

    def _least_eigenvalue(self, covariance: Floats) -> float:
        return float(np.linalg.eigvalsh(self._scaled(covariance)).min(initial=1.0))

    def _project(self, matrix: Floats) -> Floats:
        """The nearest matrix, in units of `sizes`, that obeys the restrictions."""
        weights = self._units**-2.0
        sums = np.bincount(self._labels.flat, (weights * matrix).flat)
        totals = np.bincount(self._labels.flat, weights.flat)
        return np.where(self.fixed, self._values, sums[self._labels] / totals[self._labels])

    def _find_interior(self) -> Floats:
        """An allowed matrix with eigenvalues well above zero, or as near to that as there is."""
        units = self._units

        def matrix_at(point: Floats) -> Floats:
            return self._project(point.reshape(units.shape) * units)

        def shortfall(point: Floats, floor: float) -> tuple[float, Floats]:
            """The sum of squares by which eigenvalues are below `floor`, and its gradient."""
            values, vectors = np.linalg.eigh(self._scaled(matrix_at(point)))
            short = np.minimum(values - floor, 0)
            gradient = np.zeros(units.shape)
            gradient[np.ix_(self._varies, self._varies)] = 2 * (vectors * short) @ vectors.T
            gradient = np.where(self.fixed, 0, matrix_at(gradient) / units)
            return float(short @ short), gradient.ravel()

        point = (matrix_at(np.eye(len(units))) / units).ravel()
        for floor in _EIGENVALUE_FLOORS:
            if shortfall(point, floor)[0] > 0 and not self.fixed.all():
                options = {"gtol": _FLOOR_TOLERANCE * floor}
                # Aiming at twice the floor gets past it in finitely many steps.
                point = scipy.optimize.minimize(
                    shortfall, point, (2 * floor,), "BFGS", jac=True, options=options
                ).x
        return matrix_at(point)

    def _parameters_of(self, covariance: Floats, find_singular: bool = False) -> Floats | None:
        """Of a matrix that obeys the restrictions. None if no possible parameters give it."""
        target = semidefinite_cholesky((covariance / self._units)[self._order][:, self._order])
        chosen = []

        def choose(i: int, j: int, is_angle: bool) -> float:
            chosen.append(angle_of(target, i, j) if is_angle else float(target[i, j]))
            return chosen[-1]

        return np.array(chosen) if self._build(choose, find_singular).validity == 0 else None

    def _build(self, choose: _Choose, find_singular: bool = False) -> CholeskyBuilder:
        """The factor, of numbers or on the tape, with the effects in `_order`."""
        known: dict[int, Value] = dict(
            zip(self._labels[self.fixed].tolist(), self._values[self.fixed].tolist(), strict=True)
        )
        builder = CholeskyBuilder(self._sizes[self._order])
        for i, effect in enumerate(self._order):
            labels = self._labels[effect, self._order].tolist()
            size = float(self._sizes[effect])
            has_variance = labels[i] in known
            builder.start_row(known.get(labels[i]))
            for j, label in enumerate(labels[:i]):
                if label in known:
                    builder.solve(known[label])
                    continue
                if j in self._singular_rows:
                    builder.row.append(0.0)
                elif has_variance:
                    angle = choose(i, j, True)
                    builder.turn(sin(angle), cos(angle))
                else:
                    builder.row.append(size * choose(i, j, False))
                known[label] = builder.covariance(j)
            if labels[i] not in known:
                builder.row.append(size * choose(i, i, False))
                known[labels[i]] = builder.covariance(i)
                continue
            if not has_variance:  # it is tied to a covariance of this row
                used = builder.covariance(i)
                builder.radius = builder.root(known[labels[i]] - used, used)
            if find_singular and builder.radius == 0:
                self._singular_rows.add(i)
            builder.row.append(0.0 if i in self._singular_rows else builder.radius)
        return builder


def _safest_order(labels: Indices, values: Floats, order: list[int]) -> list[int]:
    """An order of the effects in which few entries are solved for, found by exchanging pairs."""
    least = _cost(labels, values, order)
    while least > 0 and 1 < len(order) <= _MOST_REORDERED:
        candidates = []
        for a, b in combinations(order, 2):
            exchanged = [{a: b, b: a}.get(effect, effect) for effect in order]
            candidates.append((_cost(labels, values, exchanged), exchanged))
        if min(candidates)[0] >= least:
            break
        least, order = min(candidates)
    return order


def _cost(labels: Indices, values: Floats, order: list[int]) -> int:
    """How much the factor, built in this order, would hinder the optimizer."""
    known = set(labels[~np.isnan(values)].tolist())
    cost = 0
    nonzero: list[set[int]] = []  # each row's columns
    for i in order:
        columns = {len(nonzero)}
        has_variance = labels[i, i] in known
        solved_cost = _SOLVED_COST + _ROOT_COST if has_variance else _SOLVED_COST
        for column, j in enumerate(order[: len(nonzero)]):
            if labels[i, j] not in known:
                known.add(labels[i, j])
                columns.add(column)
                if has_variance:
                    cost += _ANGLE_COST
                    solved_cost = _SOLVED_COST + _ROOT_COST + _AFTER_ANGLE_COST
            elif values[i, j] != 0 or columns & nonzero[column]:
                columns.add(column)
                cost += solved_cost
        if not has_variance and labels[i, i] in known:
            cost += _LATE_VARIANCE_COST
        known.add(labels[i, i])
        nonzero.append(columns)
    return cost
