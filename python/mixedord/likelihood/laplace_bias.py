"""What Laplace's method leaves out of a crossed model's log likelihood.

For each group, take the log of its integral by adaptive quadrature less that by Laplace's method,
with the other factors' effects held at their modes. The sum has most of the error, which comes
from groups with little information.
"""

from dataclasses import replace

import numpy as np

from mixedord.arrays import Floats
from mixedord.likelihood.integration import Integration
from mixedord.likelihood.kernel import Evaluation, Kernel
from mixedord.likelihood.model_data import ModelData
from mixedord.likelihood.nested import NestedKernel
from mixedord.parameters.parameter_map import ParameterMap

_LAPLACE = Integration("laplace", 1)
# By a level's dimensions. Three points would have Laplace's own error at half its size.
_POINTS = {1: 7, 2: 5, 3: 4, 4: 4}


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
    effects = np.zeros((len(dims), data.rows.count))  # z u, by level and row
    for value, column, dimension, level in zip(
        kernel_params[fixed:], columns, dimensions, levels, strict=True
    ):
        own = value * modes[level].centres[:, dimension][data.rows.groups[level].codes]
        effects[level] += own * data.slopes[column - 1] if column else own
    known = effects.sum(axis=0)
    if data.rows.mean.offset is not None:
        known += data.rows.mean.offset
    total = 0.0
    gradient = np.zeros(len(kernel_params))
    for level, size in enumerate(dims):
        mine = levels == level
        positions = np.r_[np.arange(fixed), fixed + np.flatnonzero(mine)]
        entries = list(zip(columns[mine].tolist(), dimensions[mine].tolist(), strict=True))
        rows = replace(data.rows, mean=replace(data.rows.mean, offset=known - effects[level]))
        alone = data.renested(rows, (rows.groups[level],))
        nesting = alone.nesting(parameter_map, alone.core_design(data.slopes), [size], entries)
        for sign, rule in ((1, Integration("mcaghermite", _POINTS[size])), (-1, _LAPLACE)):
            part = NestedKernel(nesting, rule, data.threads).evaluate(kernel_params[positions], 1)
            if part.value == -np.inf:
                return None
            total += sign * part.value
            gradient[positions] += sign * part.gradient
    return Evaluation(total, gradient, np.zeros((0, 0)))
