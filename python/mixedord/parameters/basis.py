"""Finding collinear columns, and the coordinates in which the others are orthonormal."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mixedord.arrays import Flags, Floats, Indices
from mixedord.design.info import Equation
from mixedord.parameters.sums import Placed

# A column is collinear when less than this share of its sum of squares is its own.
_COLLINEAR = 1e-12

# The omitted columns by position, each with its Column.alias.
Aliases = Mapping[int, tuple[tuple[int, float], ...] | None]


@dataclass(frozen=True)
class Basis:
    """An equation's slopes are `whiten @ theta`, and act on the columns less their `means`."""

    positions: tuple[int, ...]  # in Equation.columns
    index: Indices  # in the core's design
    centres: Floats  # already taken off there
    means: Floats  # zero where no constant can absorb them
    whiten: Floats
    plain_means: Floats
    collinear: bool = False

    def __len__(self) -> int:
        return len(self.positions)


NO_COLUMNS = Basis(
    (), np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.zeros((0, 0)), np.zeros(0)
)


def independent_columns(gram: Floats) -> Flags:
    """Which columns add something to those on their left."""
    squares = gram.diagonal()
    try:
        if (np.linalg.cholesky(gram).diagonal() ** 2 > 1e4 * _COLLINEAR * squares).all():
            return np.ones(len(gram), dtype=bool)
    except np.linalg.LinAlgError:
        pass
    kept, factor = np.zeros(len(gram), dtype=bool), np.zeros_like(gram)
    for j in range(len(gram)):
        own = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if own[0] > _COLLINEAR * squares[j]:
            kept[j], factor[j:, j] = True, own / np.sqrt(own[0])
    return kept


def find_bases(
    gram: Floats, placed: list[Placed], constant: bool, keep_all: bool
) -> list[tuple[Basis, Aliases]]:
    """For equations that share a design, each one's basis and the positions that it omits."""
    index = np.concatenate([[0], *(each.index for each in placed)]).astype(np.intp)
    if len(index) == 1:
        return [(NO_COLUMNS, {})] * len(placed)
    centres = np.concatenate([each.centres for each in placed])
    moments = gram[index][:, index] / gram[0, 0]
    shifts = moments[0, 1:]
    means, covariance = centres + shifts, moments[1:, 1:] - np.outer(shifts, shifts)
    if constant:
        # Variation in a column's last digits is rounding, not data.
        varies = np.r_[True, covariance.diagonal() > (1e-13 * means) ** 2]
        kept = independent_columns(moments * np.outer(varies, varies))[1:]
    else:
        covariance = covariance + np.outer(means, means)
        kept = independent_columns(covariance)
    found: list[tuple[Basis, Aliases]] = []
    start = 0
    for each in placed:
        independent = kept[start : start + len(each.positions)]
        own = np.flatnonzero(independent | keep_all)
        at = start + own
        inner = covariance[at][:, at]
        if collinear := keep_all and not independent.all():
            squares = inner.diagonal()
            inner = np.diag(np.where(squares > 1e-9 * means[at] ** 2, squares, means[at] ** 2 + 1))
        whiten = np.linalg.inv(np.linalg.cholesky(inner)).T
        positions = tuple(each.positions[i] for i in own)
        basis = Basis(
            positions,
            each.index[own],
            centres[at],
            means[at] * constant,
            whiten,
            means[at],
            collinear,
        )
        aliases = {}
        for i in np.flatnonzero(~(independent | keep_all)).tolist():
            slopes = whiten @ (whiten.T @ covariance[at, start + i])
            size = np.sqrt(max(covariance[start + i, start + i], 0.0))
            slopes[np.abs(slopes) * np.sqrt(inner.diagonal()) <= 1e-8 * size] = 0.0
            rest = constant * float(means[start + i] - means[at] @ slopes)
            pairs = [*zip(positions, slopes.tolist(), strict=True), (-1, rest)]
            aliases[each.positions[i]] = tuple(pair for pair in pairs if pair[1])
        found.append((basis, aliases))
        start += len(each.positions)
    return found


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
