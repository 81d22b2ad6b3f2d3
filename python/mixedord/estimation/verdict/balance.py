"""Whether a crossed design is so even that its covariance matrices can have only one maximum.

Several maxima arise where groups with much and with little information favour different variances,
or where two factors can stand in for each other. If every group of a factor has the same design,
and meets many groups of the others, the likelihood of its unstructured covariance matrix is nearly
that of a multivariate normal sample. That has one maximum, on the boundary or not.
"""

import numpy as np

from mixedord.arrays import Codes, Floats
from mixedord.estimation.data import LocalData
from mixedord.estimation.solver import Solver

# Of all the pairs of groups from two factors, those that must share a row.
_LEAST_SHARE_MET = 0.4
_LEAST_GROUPS_PER_EFFECT = 2  # of a factor, for each effect that a group has
# In an average group. With fewer, the effects may fit binary rows almost perfectly, and Laplace's
# method then has further maxima at huge variances.
_LEAST_ROWS_PER_EFFECT = 8


def is_balanced_crossing(solver: Solver, most_unequal: float) -> bool:
    """In no direction may a group have `most_unequal` times the information of another."""
    data = solver.data
    parameter_map = solver.reported.parameter_map
    blocks = parameter_map.blocks
    if not (isinstance(data, LocalData) and data.design.crossed):
        return False
    groups = data.rows.groups
    if solver.space.texts or len(parameter_map.scale) or not len(blocks) == len(groups) == 2:
        return False
    if any(len(x.columns) > 1 and x.structure.name != "unstructured" for x in blocks):
        return False
    counts = [len(grouping.keys) for grouping in groups]
    if not _mostly_meet(groups[0].codes, groups[1].codes, counts):
        return False
    columns = [np.ones(data.rows.count), *data.slopes]
    for block, grouping, count in zip(blocks, groups, counts, strict=True):
        effects = len(block.columns)
        if count < _LEAST_GROUPS_PER_EFFECT * effects:
            return False
        if data.rows.count < _LEAST_ROWS_PER_EFFECT * count * effects:
            return False
        own = [columns[column] for column in block.columns]
        information = _relative_information(own, grouping.codes, data.overall)
        if not information.max() < most_unequal * information.min():
            return False
    return True


def _mostly_meet(first: Codes, second: Codes, counts: list[int]) -> bool:
    needed = _LEAST_SHARE_MET * counts[0] * counts[1]
    if len(first) < needed:
        return False
    met = np.zeros(counts, dtype=bool)
    met[first, second] = True
    return bool(met.sum() >= needed)


def _relative_information(columns: list[Floats], codes: Codes, weights: Floats | None) -> Floats:
    """The eigenvalues of each group's Z'WZ, relative to their mean over the groups."""
    weighted = columns if weights is None else [weights * column for column in columns]
    groups = codes.astype(np.intp)
    products = np.array([[np.bincount(groups, a * b) for a in weighted] for b in columns]).T
    try:
        back = np.linalg.inv(np.linalg.cholesky(products.mean(axis=0)))
    except np.linalg.LinAlgError:
        return np.zeros(1)
    return np.asarray(np.linalg.eigvalsh(back @ products @ back.T))
