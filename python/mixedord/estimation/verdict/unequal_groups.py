"""Whether small and large groups may favour different variances, and so give several maxima."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Flags, Floats
from mixedord.data.distinct import tally
from mixedord.estimation.data import LocalData
from mixedord.estimation.estimates import Estimates
from mixedord.estimation.solver import Solved, Solver
from mixedord.likelihood.kernel import GroupPosteriors
from mixedord.likelihood.latent_rows import LatentRows, in_chunks
from mixedord.parameters.parameter_map import ParameterMap

# Groups are unequal when the largest is this many times the smallest.
UNEQUAL = 5
# A group is huge at this many times the lower quartile. The others' likelihoods, which are far from
# normal, may then have to be judged at a variance that is far from the estimate.
_HUGE = 50
# Doubling or halving a variance loses at least this much log likelihood, divided by its squared
# relative standard error. Equal normal groups lose 0.19, and 0.31.
_LOSS_AT_DOUBLE = 0.15
_SCANNED = np.geomspace(1e-4, 1e4, 33)  # multiples of an estimated variance
_BINS_PER_E = 4  # groups whose information differs by under 28% are scanned as one
_LEAST_INFORMATION = 1e-9  # as a multiple of the prior's
_MOST_LN_SIGMA = 100.0  # keeps a row's information finite


def may_disagree(
    solver: Solver, solved: Solved, estimates: Estimates, relative_error: float, is_vague: bool
) -> bool:
    """`relative_error` is the largest of a variance's standard error over its estimate."""
    parameter_map = solved.parameter_map
    parts = solver.data.each_part(partial(_sizes, parameter_map, estimates.standardized))
    sizes = [np.concatenate(level) for level in zip(*parts, strict=True)]
    if not any(x.max() > UNEQUAL * x.min() for x in sizes):
        return False
    kernel = solved.objective.kernel
    # A variance of zero leaves no effects to judge by. On the iterative path the scan must do,
    # since ratings are nearly always very unequal, and other starts would take most of their time.
    if estimates.boundaries or (is_vague and not kernel.has_probes):
        return True
    at_hand = kernel.means if kernel.ignores_node_movement else kernel.modes
    levels = [_Normal.of(x) for x in at_hand(parameter_map.to_kernel(estimates.standardized)[0])]
    for level, (_, copies) in zip(levels, solver.group_sizes, strict=True):
        if any(has_several_peaks(*own, copies) for own in zip(*level, strict=True)):
            return True
    huge = [x > _HUGE * np.partition(x, len(x) // 4)[len(x) // 4] for x in sizes]
    if kernel.has_probes or not any(x.any() for x in huge):
        return False
    sums = solver.model.statistics
    if sums.weight != sums.count:
        return True  # a group's weight would multiply its gain
    gain = sum(level.most_to_gain(own) for level, own in zip(levels, huge, strict=True))
    return 2 * gain * relative_error**2 > _LOSS_AT_DOUBLE


class _Normal(NamedTuple):
    """Each group's likelihood as a normal one in each standardized effect: (effects, groups)."""

    information: Floats
    squared_scores: Floats  # at an effect of zero

    @classmethod
    def of(cls, posteriors: GroupPosteriors) -> "_Normal":
        variances = np.einsum("gdd->dg", posteriors.covariances)
        information = np.maximum(1 / variances - 1, _LEAST_INFORMATION)
        return cls(information, (posteriors.centres.T / variances) ** 2)

    def most_to_gain(self, groups: Flags) -> float:
        """A bound on the log likelihood that these groups could gain from other variances."""
        information = self.information[:, groups]
        squares = self.squared_scores[:, groups] / information / (1 + information)
        return float((squares + np.log1p(information)).sum() / 2)


def has_several_peaks(information: Floats, squared_scores: Floats, copies: Floats) -> bool:
    """Whether the likelihood of these groups does, as their prior variance moves away from one."""
    bins = (_BINS_PER_E * np.log(information / _LEAST_INFORMATION)).astype(np.intp)
    counts = np.bincount(bins, copies)
    totals = np.bincount(bins, copies * information)[counts > 0]
    squares = np.bincount(bins, copies * squared_scores)[counts > 0]
    shrinkage = 1 / (1 + np.outer(_SCANNED, totals / counts[counts > 0]))
    rises = ((squares * shrinkage - totals) * shrinkage).sum(axis=1) > 0
    # With one peak it never rises again once it has fallen.
    return bool((rises[1:] > rises[:-1]).any())


def _sizes(parameter_map: ParameterMap, standardized: Floats, data: LocalData) -> list[Floats]:
    """For each level, its groups' rows, each counted by its weight over its error's variance."""
    precisions = _precisions(parameter_map, standardized, data)
    sizes = []
    for level, grouping in enumerate(data.rows.groups):
        weights = data.weights.on_rows(data.rows, level)
        if precisions is not None:
            weights = precisions if weights is None else weights * precisions
        sizes.append(tally(grouping.codes, len(grouping.keys), weights))
    return sizes


def _precisions(
    parameter_map: ParameterMap, standardized: Floats, data: LocalData
) -> Floats | None:
    """Each row's 1 / sigma^2, up to a common factor. None if it is the same in all."""
    offset = data.rows.scale.offset
    if offset is None and not len(parameter_map.scale):
        return None
    coefficients = parameter_map.to_coefficients @ standardized + parameter_map.coefficient_shift
    ln_sigma = np.zeros(data.rows.count) if offset is None else offset.copy()
    for chunk in in_chunks(data.rows.count, len(parameter_map.scale)):
        rows = LatentRows(data.rows, parameter_map, chunk)
        ln_sigma[chunk] += rows.ln_sigma(coefficients[:, None])[:, 0]
    ln_sigma -= np.log(parameter_map.model.origin.unit)
    return np.asarray(np.exp(-2 * ln_sigma.clip(-_MOST_LN_SIGMA, _MOST_LN_SIGMA)))
