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


StructureName = Literal["unstructured", "independent", "identity", "exchangeable"]
Covariance = StructureName | Restriction
# A level with several random terms may have a list, with a structure for each.
CovarianceByLevel = Mapping[str, Covariance | Sequence[Covariance | None]]


def fixed(matrix: ArrayLike) -> Restriction:
    """A covariance structure whose variances and covariances are held at given values.

    Parameters
    ----------
    matrix : array-like
        A square matrix in the formula's order, intercept first. Only its lower triangle is read.
        An entry that is NaN or None is estimated.

    Returns
    -------
    Restriction
        A structure for a model's ``covariance=``.

    Examples
    --------
    >>> import mixedord as mo
    >>> known = {"school": mo.fixed([[0.5, None], [None, None]])}
    >>> formula = "grade ~ pretest + (1 + pretest | school)"
    >>> fit = mo.meologit(formula, mo.datasets.students(), covariance=known)
    >>> round(fit.params["[school]var(Intercept)"], 2)
    0.5
    """
    return Restriction("fixed", _square("fixed", matrix))


def pattern(matrix: ArrayLike) -> Restriction:
    """A covariance structure in which some variances or covariances are held equal.

    Parameters
    ----------
    matrix : array-like
        A square matrix in the formula's order, intercept first. Only its lower triangle is read.
        Entries with the same number are held equal, and one that is NaN or None is free. The
        numbers are only labels, so 0 does not mean zero.

    Returns
    -------
    Restriction
        A structure for a model's ``covariance=``.

    Examples
    --------
    >>> import mixedord as mo
    >>> equal = {"school": mo.pattern([[1, None], [None, 1]])}
    >>> formula = "grade ~ pretest + (1 + pretest | school)"
    >>> fit = mo.meologit(formula, mo.datasets.students(), covariance=equal)
    >>> [round(fit.params[f"[school]var({term})"], 2) for term in ("Intercept", "pretest")]
    [0.44, 0.44]
    """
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
