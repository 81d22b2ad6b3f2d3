"""The covariance structures that a user can ask for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mixedord.arrays import Floats
from mixedord.errors import ModelError, shown


@dataclass(frozen=True, eq=False)
class Restriction:
    """A square matrix in the formula's order, intercept first. Only its lower triangle is read."""

    kind: Literal["fixed", "pattern"]
    matrix: Floats


Covariance = Literal["unstructured", "independent", "identity", "exchangeable"] | Restriction
# A level with several random terms may have a list, with a structure for each.
CovarianceByLevel = Mapping[str, Covariance | Sequence[Covariance | None]]


def fixed(matrix: ArrayLike) -> Restriction:
    """Variances and covariances held at the values in `matrix`. NaN or None is free."""
    return Restriction("fixed", _square("fixed", matrix))


def pattern(matrix: ArrayLike) -> Restriction:
    """Variances and covariances held equal where `matrix` has equal numbers. NaN is free."""
    return Restriction("pattern", _square("pattern", matrix))


def _square(kind: str, matrix: ArrayLike) -> Floats:
    try:
        array = np.array(matrix, dtype=float, ndmin=2)
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or np.isinf(array).any():
        raise ModelError(
            f"mo.{kind}() takes a square matrix of finite numbers, with NaN where an entry is "
            f"free. It was given {shown(matrix)}."
        )
    return np.where(np.tri(len(array), dtype=bool), array, array.T)
