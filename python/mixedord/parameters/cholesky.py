"""Cholesky factors of positive semidefinite matrices: of numbers, and of values on a tape."""

import numpy as np

from mixedord.arrays import Floats
from mixedord.parameters.tape import Value, dot, is_positive, require_positive, sqrt

# What subtraction may leave of a variance that is exactly used up, as a share of that variance.
ROUNDING = 1e-13
# A variance below this is zero: the derivatives of its square root would overflow.
_TINY_VARIANCE = 1e-150
# A pivot is zero when it holds less than this share of its variance, which is rounding.
_ZERO_PIVOT = 1e-14


def semidefinite_cholesky(matrix: Floats) -> Floats:
    """The lower factor, with a zero column wherever nothing positive is left on the diagonal.

    A stack of matrices gives a stack of factors.
    """
    factor = np.zeros_like(matrix)
    for j in range(matrix.shape[-1]):
        rest = matrix[..., j:, j] - (factor[..., j:, :j] @ factor[..., j, :j, None])[..., 0]
        pivot = rest[..., :1]
        positive = pivot > _ZERO_PIVOT * matrix[..., j, j, None]
        np.divide(rest, np.sqrt(np.abs(pivot)), out=factor[..., j:, j], where=positive)
    return factor


def angle_of(factor: Floats, i: int, j: int) -> float:
    """The angle by which `CholeskyBuilder.turn` gives this entry of a factor. Its sine is the
    partial correlation of effects i and j, given those before j."""
    return float(np.arctan2(factor[i, j], np.linalg.norm(factor[i, j + 1 :])))


class CholeskyBuilder:
    """Builds the factor L of a covariance matrix entry by entry, along its rows.

    The fit builds its patterned matrices this way, and the sampler all of its matrices. An entry
    is solved for if its covariance is known. Otherwise the caller chooses it, and then learns the
    covariance. `sizes` are standard deviations of the right magnitude.
    """

    def __init__(self, sizes: Floats) -> None:
        self._sizes = sizes.tolist()
        self.rows: list[list[Value]] = []
        # Zero if the known entries fit a positive semidefinite matrix, and NaN if they do not.
        self.validity: Value = 0.0

    def start_row(self, variance: Value | None) -> None:
        """If the row's variance is known, `radius` is the length left for its other entries."""
        self.row: list[Value] = []
        self.rows.append(self.row)
        self._variance = variance
        if variance is not None:
            self.radius = self.root(variance, variance)

    def covariance(self, j: int) -> Value:
        """Of this row's effect with effect j, from the entries so far."""
        return dot(self.row, self.rows[j])

    def turn(self, sine: Value, cosine: Value) -> None:
        """Choose the next entry as a share of the radius, which keeps the row's variance."""
        self.row.append(self.radius * sine)
        self.radius *= cosine

    def solve(self, covariance: Value) -> None:
        """Add the entry that gives this covariance. Under a zero pivot that entry is zero, and
        the earlier entries must give the covariance already."""
        j = len(self.row)
        size = self._sizes[len(self.rows) - 1]
        pivot = self.rows[j][j] / self._sizes[j]
        missing = (covariance - self.covariance(j)) / (size * self._sizes[j])
        is_zero = 1 - is_positive(pivot * pivot - ROUNDING**2)
        self.validity += require_positive(ROUNDING - is_zero * missing * missing)
        entry = (1 - is_zero) * size * missing / (pivot + is_zero)
        self.row.append(entry)
        if entry and self._variance is not None:
            self.radius = self.root(self.radius * self.radius - entry * entry, self._variance)

    def root(self, rest: Value, variance: Value) -> Value:
        """The square root of what is left of a variance. Within rounding of zero it is zero, and
        so are its derivatives."""
        noise = ROUNDING * variance + _TINY_VARIANCE
        self.validity += require_positive(rest + noise)
        is_left = is_positive(rest - noise)
        return is_left * sqrt(is_left * rest + (1 - is_left))
