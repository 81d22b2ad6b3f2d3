"""Whether the random effects alone fit every row, so that the error's variance is really zero.

The integrand is then a step, which no quadrature follows, so the rows are asked instead.
"""

from functools import partial

import numpy as np
import scipy

from mixedord.arrays import Floats
from mixedord.estimation.data import LocalData
from mixedord.estimation.solver import Solved, Solver
from mixedord.estimation.verdict.runaway import no_maximum
from mixedord.estimation.verdict.separation import NoMaximum
from mixedord.likelihood.latent_rows import LatentRows, effect_columns
from mixedord.parameters.latent import error_variance, random_variance
from mixedord.parameters.parameter_map import ParameterMap

# The question arises when the random effects have this many times the error's variance.
_STEP_LIKE = 25.0
_ROWS_AT_ONCE = 2000  # most data fail on their first groups
_LEAST_ROOM = 1e-6  # in error units, beyond the linear program's own tolerance


def find_perfect_groups(solver: Solver, solved: Solved) -> NoMaximum | None:
    parameter_map = solved.parameter_map
    scale_free = all(block.structure.scale_free for block in parameter_map.blocks)
    if not (parameter_map.blocks and scale_free) or solver.space.texts:
        return None
    standardized = solved.optimum.free
    error = error_variance(parameter_map, standardized)
    if random_variance(parameter_map, standardized) < _STEP_LIKE * error:
        return None
    coefficients = parameter_map.to_coefficients @ standardized + parameter_map.coefficient_shift
    parameters = list(enumerate(solver.reported.parameters))
    for number, level in enumerate(parameter_map.model.design.levels):
        if not all(solver.data.each_part(partial(_fit, parameter_map, coefficients, number))):
            continue
        residual = [i for i, p in parameters if p.role == "residual"]
        own = [i for i, p in parameters if p.is_variance and p.index[:1] == (number,)]
        found = no_maximum(
            solver,
            residual or own,
            f"is really {'zero' if residual else 'infinite'}, because the effects of "
            f"{level.name!r} can fit every row of each group. Drop a random term; if the outcome "
            "was measured once for each group, fit one row a group.",
        )
        return found._replace(infinite=np.ones_like(found.infinite))
    return None


def _fit(parameter_map: ParameterMap, coefficients: Floats, level: int, data: LocalData) -> bool:
    """Whether each group has effects that put the predictor within all of its rows' bounds."""
    codes = data.rows.groups[level].codes.astype(np.intp)
    columns = {c for block in parameter_map.blocks if block.level == level for c in block.columns}
    order = codes.argsort(kind="stable")
    starts = np.unique(codes[order].searchsorted(codes[order[::_ROWS_AT_ONCE]]))
    for rows in np.split(order, starts[1:]):
        latent = LatentRows(data.rows, parameter_map, rows)
        bounds = latent.bounds(coefficients[:, None])
        room = (bounds.known + bounds.linear[:, 0]) / parameter_map.model.origin.unit
        own = rows[bounds.rows]
        groups = codes[own] - codes[rows[0]]
        # Maximize the least room, which is the last unknown, over the groups' effects.
        parts = []
        for z in effect_columns(data.slopes, own, latent.loadings()).T[sorted(columns)]:
            entries = z / max(np.abs(z).max(), 1e-300)
            parts.append(scipy.sparse.csr_array((entries, (np.arange(len(own)), groups))))
        matrix = scipy.sparse.hstack([*parts, scipy.sparse.csr_array(np.ones((len(own), 1)))])
        cost = -np.eye(1, matrix.shape[1], matrix.shape[1] - 1)[0]
        limits = [(None, None)] * (len(cost) - 1) + [(None, 1.0)]
        answer = scipy.optimize.linprog(cost, matrix, room, bounds=limits)
        if not answer.success or -answer.fun < _LEAST_ROOM:
            return False
    return True
