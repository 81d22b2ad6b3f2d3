"""Finding collinear columns, and the coordinates in which the others are orthonormal."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Flags, Floats, Indices
from mixedord.design.info import Equation
from mixedord.parameters.sums import Placed

# A column is collinear when less than this share of its sum of squares is its own.
_COLLINEAR = 1e-12
_CLEARLY_INDEPENDENT = 1e-8  # a share so much larger that a plain Cholesky factor can be trusted
_ROUNDING = 1e-13  # variation in a column's last digits is not data
_CONSTANT = 1e-9  # a variance, as a share of the squared mean, that is too small to scale by
_NEGLIGIBLE_SLOPE = 1e-8  # standardized, of an omitted column on a kept one

# The omitted columns by position, each with its Column.alias.
Aliases = Mapping[int, tuple[tuple[int, float], ...] | None]


@dataclass(frozen=True)
class Basis:
    """An equation's slopes are `whiten @ standardized`. They act on the columns less `means`."""

    positions: tuple[int, ...]  # in Equation.columns
    index: Indices  # in the kernel's design
    centres: Floats  # already taken off there
    means: Floats  # zero where no constant can absorb them
    whiten: Floats
    plain_means: Floats
    collinear: bool = False

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def cancellation(self) -> Floats:
        """For each orthonormal column, the size of the terms that cancel in it."""
        sds = np.linalg.norm(np.linalg.inv(self.whiten), axis=0)
        return np.asarray(np.hypot(sds, self.plain_means - self.centres) @ np.abs(self.whiten))


NO_COLUMNS = Basis(
    (), np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.zeros((0, 0)), np.zeros(0)
)


def independent_columns(gram: Floats) -> Flags:
    """Which columns add something to those on their left."""
    squares = gram.diagonal()
    try:
        if (np.linalg.cholesky(gram).diagonal() ** 2 > _CLEARLY_INDEPENDENT * squares).all():
            return np.ones(len(gram), dtype=bool)
    except np.linalg.LinAlgError:
        pass
    kept = np.zeros(len(gram), dtype=bool)
    factor = np.zeros_like(gram)
    for j in range(len(gram)):
        own = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if own[0] > _COLLINEAR * squares[j]:
            kept[j] = True
            factor[j:, j] = own / np.sqrt(own[0])
    return kept


def find_bases(
    gram: Floats, equations: list[Placed], constant: bool, keep_all: bool
) -> list[tuple[Basis, Aliases]]:
    """For equations that share a design, each one's basis and the positions that it omits."""
    index = np.concatenate([[0], *(placed.index for placed in equations)]).astype(np.intp)
    if len(index) == 1:
        return [(NO_COLUMNS, {})] * len(equations)
    moments = gram[index][:, index] / gram[0, 0]
    shifts = moments[0, 1:]
    means = np.concatenate([placed.centres for placed in equations]) + shifts
    covariance = moments[1:, 1:] - np.outer(shifts, shifts)
    if constant:
        varies = np.r_[True, covariance.diagonal() > (_ROUNDING * means) ** 2]
        independent = independent_columns(moments * np.outer(varies, varies))[1:]
    else:
        covariance = covariance + np.outer(means, means)
        independent = independent_columns(covariance)
    bases = []
    own = slice(0, 0)
    for placed in equations:
        own = slice(own.stop, own.stop + len(placed.positions))
        columns = _Columns(placed, means[own], covariance[own, own], independent[own])
        bases.append(_basis(columns, constant, keep_all))
    return bases


class _Columns(NamedTuple):
    placed: Placed
    means: Floats
    covariance: Floats  # about zero, where there is no constant
    independent: Flags


def _basis(columns: _Columns, constant: bool, keep_all: bool) -> tuple[Basis, Aliases]:
    placed = columns.placed
    kept = columns.independent | keep_all
    means = columns.means[kept]
    covariance = columns.covariance[kept][:, kept]
    collinear = keep_all and not columns.independent.all()
    if collinear:
        # They cannot be made orthonormal, so each is only scaled.
        squares = covariance.diagonal()
        covariance = np.diag(np.where(squares > _CONSTANT * means**2, squares, means**2 + 1))
    whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
    positions = tuple(compress(placed.positions, kept))
    aliases = {}
    for i in np.flatnonzero(~kept).tolist():
        slopes = whiten @ (whiten.T @ columns.covariance[kept, i])
        size = np.sqrt(max(columns.covariance[i, i], 0.0))
        slopes[np.abs(slopes) * np.sqrt(covariance.diagonal()) <= _NEGLIGIBLE_SLOPE * size] = 0.0
        intercept = float(columns.means[i] - means @ slopes) if constant else 0.0
        pairs = [*zip(positions, slopes.tolist(), strict=True), (-1, intercept)]
        aliases[placed.positions[i]] = tuple(pair for pair in pairs if pair[1])
    absorbed = means if constant else np.zeros_like(means)
    basis = Basis(
        positions, placed.index[kept], placed.centres[kept], absorbed, whiten, means, collinear
    )
    return basis, aliases


def omit(equation: Equation, aliases: Aliases) -> Equation:
    """The equation with these columns marked as omitted."""
    columns = equation.columns
    marked = {
        id(columns[i]): replace(columns[i], status="omitted", alias=alias)
        for i, alias in aliases.items()
    }
    terms = [
        replace(term, columns=tuple(marked.get(id(c), c) for c in term.columns))
        for term in equation.terms
    ]
    return replace(equation, terms=tuple(terms))


def intercept_position(equation: Equation) -> int | None:
    for position, column in enumerate(equation.columns):
        if column.value is None and not column.cell and column.status == "kept":
            return position
    return None
