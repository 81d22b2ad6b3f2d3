"""What Laplace's method leaves out of a crossed model's log likelihood.

For each group, take the log of its integral by adaptive quadrature less that by Laplace's method,
with the other factors' effects held at their modes. The sum has most of the error, which comes
from groups with little information. On large data a sample of the groups stands for all.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats, Indices
from mixedord.data.distinct import tally
from mixedord.design.matrices import Grouping, ModelMatrices
from mixedord.design.weights import Weights
from mixedord.likelihood.integration import LAPLACE, Integration
from mixedord.likelihood.kernel import Evaluation, Kernel
from mixedord.likelihood.model_data import ModelData
from mixedord.likelihood.nested import NestedKernel
from mixedord.parameters.parameter_map import ParameterMap

# By a level's dimensions. Three points would have Laplace's own error at half its size.
_POINTS = {1: 7, 2: 5, 3: 4, 4: 4}
# A sample has about this many rows, or this share of them if that is more.
_SAMPLED_ROWS = 8000
_SAMPLED_SHARE = 0.01
_WORTH_SAMPLING = 3  # times the sample's rows
_LEAST_SAMPLED_GROUPS = 30


def laplace_bias(
    data: ModelData, parameter_map: ParameterMap, kernel: Kernel, kernel_params: Floats
) -> Evaluation | None:
    """The sum and its gradient in the kernel parameters. None if a level has too many effects."""
    dims = parameter_map.model.dims
    if max(dims) not in _POINTS:
        return None
    fixed = len(kernel_params) - len(parameter_map.cholesky_entries)
    columns, dimensions = np.array(parameter_map.cholesky_entries).T
    levels = np.repeat(np.arange(len(dims)), dims)[dimensions]
    dimensions = dimensions - np.cumsum([0, *dims])[levels]
    modes = kernel.modes(kernel_params)
    # Each entry of L times its dimension of the modes, for each group of its level.
    entries_by_group = [
        value * modes[level].centres[:, dimension]
        for value, dimension, level in zip(kernel_params[fixed:], dimensions, levels, strict=True)
    ]
    total = 0.0
    gradient = np.zeros(len(kernel_params))
    for level, size in enumerate(dims):
        mine = levels == level
        positions = np.r_[np.arange(fixed), fixed + np.flatnonzero(mine)]
        entries = list(zip(columns[mine].tolist(), dimensions[mine].tolist(), strict=True))
        sample = _sample(data, level)
        rows = sample.rows
        slopes = [slope[sample.chosen] for slope in data.slopes]
        known = np.zeros(rows.count) if rows.mean.offset is None else rows.mean.offset.copy()
        for entry in np.flatnonzero(~mine):
            codes = data.rows.groups[levels[entry]].codes[sample.chosen]
            own = entries_by_group[entry][codes]
            known += own * slopes[columns[entry] - 1] if columns[entry] else own
        rows = replace(rows, mean=replace(rows.mean, offset=known))
        alone = data.renested(rows, rows.groups, sample.weights)
        nesting = alone.nesting(parameter_map, alone.core_design(slopes), [size], entries)
        for sign, rule in ((1, Integration("mcaghermite", _POINTS[size])), (-1, LAPLACE)):
            part = NestedKernel(nesting, rule, data.threads).evaluate(kernel_params[positions], 1)
            if part.value == -np.inf:
                return None
            total += sign * part.value
            gradient[positions] += sign * part.gradient
    return Evaluation(total, gradient, np.zeros((0, 0)))


class _Sample(NamedTuple):
    """Whole groups of one level, as the only level."""

    chosen: Indices | slice  # among all the rows
    rows: ModelMatrices
    weights: Weights


def _sample(data: ModelData, level: int) -> _Sample:
    """Each group counts for as many as it stands for."""
    grouping = data.rows.groups[level]
    weights = np.ones(len(grouping.keys))
    outermost = data.weights.by_level(data.rows)[0]
    if outermost is not None:
        weights[grouping.codes] = outermost[data.rows.groups[0].codes]
    budget = max(_SAMPLED_ROWS, _SAMPLED_SHARE * data.rows.count)
    if data.rows.count <= _WORTH_SAMPLING * budget:
        rows = replace(data.rows, groups=(grouping,))
        return _Sample(slice(None), rows, replace(data.weights, groups=(weights,)))
    sizes = tally(grouping.codes, len(weights))
    # A group's error falls as its size grows, and so does its chance of being taken.
    chances = max(budget / len(sizes), _LEAST_SAMPLED_GROUPS / (1 / sizes).sum()) / sizes
    chances = chances.clip(max=1)
    by_size = sizes.argsort(kind="stable")
    taken = np.empty(len(sizes), dtype=bool)
    taken[by_size] = np.diff(np.floor(chances[by_size].cumsum() + 0.5), prepend=0) > 0
    chosen = np.flatnonzero(taken[grouping.codes])
    renumbered = (taken.cumsum() - 1).astype(grouping.codes.dtype)
    groups = Grouping(renumbered[grouping.codes[chosen]], grouping.keys.filter(taken), ())
    of_rows = None if data.weights.rows is None else data.weights.rows[chosen]
    sampled = replace(data.weights, rows=of_rows, groups=((weights / chances)[taken],))
    return _Sample(chosen, data.rows.take(chosen, (groups,)), sampled)
