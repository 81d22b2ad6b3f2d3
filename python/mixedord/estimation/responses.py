"""How the groups' predicted effects depend on the parameters, and in a crossed model on each other.

Standard errors of predictions need both. They cost a search for the modes for each parameter, so a
fit finds them only when it is first asked for such errors, or is saved or updated.
"""

from dataclasses import replace

import numpy as np

from mixedord.arrays import Codes, Floats
from mixedord.design.matrices import Grouping
from mixedord.design.weights import by_code
from mixedord.estimation.data import LocalData
from mixedord.estimation.levels import level_factors
from mixedord.estimation.solver import Solved, Solver
from mixedord.forks import never_hanging
from mixedord.lazy import scipy
from mixedord.linalg import covariance_root
from mixedord.parameters.cholesky import semidefinite_cholesky
from mixedord.predict.effect_errors import fixed_shift, keeps_responses
from mixedord.results import Effects, Results

_STEP = 1e-4  # in the standardized parameters, which are of size one
_ROUNDING = 1e-13  # a singular value's share of the largest
_UNDETERMINED = 1e-6  # a posterior variance of the levels' sums, as a share of the largest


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
    if results.design.crossed:
        assert isinstance(solver.data, LocalData)
        shared = _with_enclosures(results, solver.data.rows.groups, _through_sums(results, modes))
        effects = list(map(_with_own_factors, effects, shared))
    return replace(results, effects=tuple(effects))


def _with_own_factors(effects: Effects, shared: Floats) -> Effects:
    """A group's own standard normals give what is left of its covariance."""
    factors = (
        effects.mode_errors[:, :, None] if effects.mode_factors is None else effects.mode_factors
    )
    left = factors @ factors.swapaxes(1, 2) - shared @ shared.swapaxes(1, 2)
    both = np.concatenate([shared, semidefinite_cholesky(left)], axis=2)
    return replace(effects, crossed_factors=both + 0.0)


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


def _with_enclosures(
    results: Results, groups: tuple[Grouping, ...], shared: list[Floats]
) -> list[Floats]:
    """Further loadings, where a level of single intercepts lies within others.

    Given the sum s of the intercepts around it, a group's own has variance v (1 - b) and slope -b
    on s, where v is its level's variance and b the weight of its own rows. Its whole variance is
    then v (1 - b) + b^2 var(s). The smaller root b is taken, which errs towards wide intervals.
    """
    plain = [
        level
        for level, own in enumerate(results.design.levels)
        if [(column.value, column.cell) for column in own.columns] == [(None, ())]
    ]
    plain.sort(key=lambda level: len(groups[level].keys))
    around = {
        inner: {
            outer: codes
            for outer in plain[:rank]
            if (codes := _enclosing_groups(groups[inner], groups[outer])) is not None
        }
        for rank, inner in enumerate(plain)
    }
    enclosing = [level for level in plain if any(level in outer for outer in around.values())]
    loadings = [np.zeros((*own.shape[:2], len(enclosing))) for own in shared]
    for level in plain:
        own = loadings[level][:, 0]
        left = results.effects[level].mode_errors[:, 0] ** 2 - (shared[level][:, 0] ** 2).sum(
            axis=1
        )
        variance = results.levels[level].covariance.item()
        if around[level] and variance > 0:
            total = np.sum([loadings[k][codes, 0] for k, codes in around[level].items()], axis=0)
            removed = (variance - left).clip(0)
            discriminant = variance**2 - 4 * (total**2).sum(axis=1) * removed
            weight = 2 * removed / (variance + np.sqrt(discriminant.clip(0)))
            own -= weight.clip(0, 1)[:, None] * total
        if level in enclosing:
            own[:, enclosing.index(level)] = np.sqrt((left - (own**2).sum(axis=1)).clip(0))
    return [np.concatenate(pair, axis=2) for pair in zip(shared, loadings, strict=True)]


def _enclosing_groups(inner: Grouping, outer: Grouping) -> Codes | None:
    """The outer group of each inner one, if none straddles two."""
    codes, straddling = by_code(outer.codes, inner.codes, len(inner.keys))
    return codes if straddling is None else None
