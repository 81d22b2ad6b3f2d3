"""Bayes' rule from normal priors and further rows, by the kernels of the fit.

With a prior u = m + F v, the rows are an ordinary mixed model in the standard normal v: z m is an
offset, and the columns of z F are random slopes of variance one.
"""

from typing import NamedTuple, Self

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats
from mixedord.errors import DataError
from mixedord.families import family_of
from mixedord.families.family import RowModel
from mixedord.likelihood.kernel import Kernel
from mixedord.postestimation.update.rows import FurtherRows
from mixedord.results import Results

ALL_CORES = 0


class StandardRows(NamedTuple):
    """The parts of a kernel whose parameters are a shift of each equation's linear predictor, and
    a multiple of each slope."""

    model: RowModel
    z: _core.Design
    entries: list[tuple[int, int]]  # of the Cholesky factor

    @classmethod
    def of(
        cls, results: Results, rows: FurtherRows, etas: Floats, slopes: Floats, tree: _core.Tree
    ) -> Self:
        """`etas` are (equations, rows), and `slopes` are (equations, dimensions, rows)."""
        known = rows.fixed._replace(etas=etas)
        family = family_of(results.design)
        model = family.known_rows(results, rows.matrices, known, rows.weights.rows, tree)
        columns = list(slopes.reshape(-1, rows.count))
        z = _core.Design(rows.count, True, columns, [], tree, ALL_CORES)
        # An equation has an effect for every column of z, and uses only those of its own slopes.
        entries = [
            (equation * z.size + 1 + column, dimension)
            for column, (equation, dimension) in enumerate(np.ndindex(slopes.shape[:2]))
        ]
        return cls(model, z, entries)


def unit_parameters(kernel: Kernel, slopes: Floats) -> Floats:
    """No shift, and each slope once. Evaluating them here puts any adaptive nodes at the means."""
    equations, dims, _ = slopes.shape
    kernel_params = np.r_[np.zeros(equations), np.ones(equations * dims)]
    if not np.isfinite(kernel.evaluate(kernel_params, 0).value):
        raise DataError(
            "Some of the rows are too far from the model's predictions to have a probability. "
            "Check the units of their columns."
        )
    return np.asarray(kernel_params)
