"""How the groups' predicted effects depend on the parameters, and in a crossed model on each other.

Standard errors of predictions need both. They cost a search for the modes for each parameter, so a
fit finds them only when it is first asked for such errors, or is saved or updated.
"""

from dataclasses import replace

import numpy as np

from mixedord.arrays import Floats
from mixedord.estimation.data import LocalData
from mixedord.estimation.levels import level_factors
from mixedord.estimation.solver import Solved, Solver
from mixedord.forks import never_hanging
from mixedord.lazy import scipy
from mixedord.likelihood.blocks import independent_blocks
from mixedord.linalg import covariance_root
from mixedord.predict.crossed_factors import with_crossed_factors
from mixedord.predict.effect_errors import fixed_shift, keeps_responses
from mixedord.results import Results

_STEP = 1e-4  # in the standardized parameters, which are of size one
_ROUNDING = 1e-13  # a singular value's share of the largest
_UNDETERMINED = 1e-6  # a posterior variance of the levels' sums, as a share of the largest
_NOTABLE_SHARE = 0.1  # in simulations, standard errors are then about 10% too large


class _Modes:
    """The posterior modes near the estimates."""

    def __init__(self, results: Results, solver: Solver, solved: Solved) -> None:
        self._reported = solver.reported
        self._kernel = solved.objective.kernel.fork()
        self._centre = self._reported.to_standardized(results.estimates)
        self._modes = self._at(self._centre)
        jacobian = self._reported.values(self._centre)[1]
        sizes = np.linalg.norm(jacobian, axis=1)
        sizes[sizes == 0] = 1.0
        # (standardized, reported)
        self.to_standardized: Floats = np.linalg.pinv(jacobian / sizes[:, None], _ROUNDING) / sizes

    def _at(self, standardized: Floats) -> list[Floats]:
        levels = self._kernel.modes(self._reported.parameter_map.to_kernel(standardized)[0])
        factors = level_factors(self._reported, standardized)
        return [x.centres @ factor.T for x, factor in zip(levels, factors, strict=True)]

    def rates(self, direction: Floats) -> list[Floats]:
        """Each level's derivatives along a direction in the standardized parameters."""
        step = _STEP / np.linalg.norm(direction)
        for signed in (step, -step):  # a patterned covariance may be impossible on one side
            moved = self._centre + signed * direction
            if np.isfinite(self._reported.parameter_map.to_kernel(moved)[0]).all():
                return [(a - b) / signed for a, b in zip(self._at(moved), self._modes, strict=True)]
        return [np.zeros_like(modes) for modes in self._modes]


@never_hanging
def with_responses(results: Results, solver: Solver, solved: Solved) -> Results:
    """With `Effects.responses` for the levels that keep them, and any `Effects.crossed_factors`."""
    kept = [keeps_responses(results, level) for level in range(len(results.effects))]
    if not any(kept) or any(effects.responses is not None for effects in results.effects):
        return results
    modes = _Modes(results, solver, solved)
    rates = [
        [rate for rate, keeps in zip(modes.rates(direction), kept, strict=True) if keeps]
        for direction in np.eye(len(modes.to_standardized))
    ]
    # An estimate that has no standard error is taken as known here.
    to_reported = modes.to_standardized * (results.vcov.diagonal() > 0)
    effects = list(results.effects)
    for level, own in zip(np.flatnonzero(kept), zip(*rates, strict=True), strict=True):
        responses = np.nan_to_num(np.stack(own, axis=2) @ to_reported)
        effects[level] = replace(effects[level], responses=responses + 0.0)
    results = replace(results, effects=tuple(effects))
    if not results.design.crossed:
        return results
    if _uncancelled_share(results, solver) > _NOTABLE_SHARE:
        levels = tuple(replace(level, has_blocks=True) for level in results.levels)
        results = replace(results, levels=levels)
    return with_crossed_factors(results, _through_sums(results, modes))


def _uncancelled_share(results: Results, solver: Solver) -> float:
    """The share of a prediction's variance that is spurious because the groups form separate
    blocks, on average over the rows.

    The rows of a block show only the total of its levels' average intercepts. The errors of those
    averages cancel in a prediction, but `_through_sums` allows for that over all groups alone.
    """
    assert isinstance(solver.data, LocalData)
    groups = solver.data.rows.groups
    blocks = independent_blocks(groups)
    if len(blocks.keys) == 1:
        return 0.0
    block_of_row = blocks.codes
    priors = []  # of each level's average intercept, in each block
    claimed = np.zeros(len(block_of_row))
    for level, grouping in enumerate(groups):
        first = results.design.levels[level].columns[0]
        if first.value is None and not first.cell:
            rows = np.unique(grouping.codes, return_index=True)[1]
            priors.append(results.levels[level].covariance[0, 0] / np.bincount(block_of_row[rows]))
            claimed += results.effects[level].mode_errors[grouping.codes, 0] ** 2
    if len(priors) < 2 or not claimed.all():
        return 0.0
    total = np.sum(priors, axis=0)
    cancelling = total - np.square(priors).sum(axis=0) / total
    allowed_for = 1 / (1 / cancelling).sum() if cancelling.all() else 0.0
    return float(((cancelling[block_of_row] - allowed_for) / claimed).mean())


def _through_sums(results: Results, modes: _Modes) -> list[Floats]:
    """Loadings on each level's sum of effects, through which crossed levels are mostly correlated:
    the rows cannot tell a rise in all of one level's effects from a fall in all of another's.

    An effect's posterior covariance with such a sum is its response to a shift of that level's
    prior mean. That shift is also one of the fixed part, whose response is known.
    """
    covariances: list[list[Floats]] = []  # by sum, then by level
    sums = []  # for each, its level and the weights of a group's effects
    for level, summary in enumerate(results.levels):
        shifts = np.array([fixed_shift(results, x) for x in results.design.levels[level].columns])
        root = covariance_root(summary.covariance)
        unmatched = root[~shifts.any(axis=1)]
        if unmatched.any():
            lengths = np.linalg.norm(unmatched, axis=1, keepdims=True)
            usable = scipy.linalg.null_space(unmatched / np.where(lengths > 0, lengths, 1.0))
        else:
            usable = np.eye(root.shape[1])
        for direction in usable.T:
            shift = root @ direction
            rates = modes.rates(modes.to_standardized @ (shift @ shifts))
            rates[level] += shift
            covariances.append(rates)
            sums.append((level, direction @ np.linalg.pinv(root, _ROUNDING)))
    if not sums:
        return [np.zeros((*effects.modes.shape, 0)) for effects in results.effects]
    among = np.array([[(x[level] @ weights).sum() for level, weights in sums] for x in covariances])
    variances, vectors = np.linalg.eigh((among + among.T) / 2)
    varies = variances > _UNDETERMINED * variances.max()
    whiten = vectors[:, varies] / np.sqrt(variances[varies])
    return [np.stack(own, axis=2) @ whiten for own in zip(*covariances, strict=True)]
