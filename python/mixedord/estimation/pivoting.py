"""The order of the effects in a Cholesky factor, chosen from a fit by Laplace's method.

Stata's order has the slopes first and the intercept last. If a slope then has next to no variance,
its column of the factor can trade places with later ones at almost no cost. The likelihood has a
long curved ridge there, which Newton's method creeps along, and on which the error of a cheap rule
outweighs the true slope. With the strongest effects first there is no ridge.
"""

from dataclasses import replace

import numpy as np

from mixedord.arrays import Floats
from mixedord.parameters.model import Model, RandomBlock
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.parameters.structures import linear_structure

# Of each block's typical covariance, in the outcome's unit. It is added to the pilot's, since
# Laplace's method finds variances of zero too readily, and zero is a stationary point.
_RIDGE = 0.01


def has_order(block: RandomBlock) -> bool:
    return block.structure.name == "unstructured" and len(block.effects) > 1


def pivot(parameter_map: ParameterMap, pilot: Floats) -> tuple[Model, Floats]:
    """The model with its effects in the order that suits these standardized parameters, and a
    start for it."""
    model = parameter_map.model
    unit = model.origin.unit
    blocks = list(model.blocks)
    start = pilot.copy()
    for k, (block, factor) in enumerate(zip(blocks, parameter_map.factors(pilot), strict=True)):
        covariance = factor @ factor.T + _RIDGE * unit**2 * block.typical
        if has_order(block):
            order = strongest_first(covariance, block.moments)
            structure = linear_structure("unstructured", block.moments, order, unit)
            blocks[k] = replace(block, structure=structure)
        start[parameter_map.block_slices[k]] = blocks[k].structure.nearest(covariance)
    return replace(model, blocks=tuple(blocks)), start


def strongest_first(covariance: Floats, moments: Floats) -> list[int]:
    """Each effect in turn is the one that gives the standardized factor its largest diagonal entry.
    Its square is the effect's variance given the earlier effects, times the mean square of its
    column given the later columns. `moments` is Z'Z / n."""
    remaining = list(range(len(covariance)))
    order = []
    while remaining:
        among = np.ix_(remaining, remaining)
        squares = covariance[among].diagonal() / np.linalg.inv(moments[among]).diagonal()
        chosen = remaining.pop(int(squares.argmax()))
        order.append(chosen)
        column = covariance[chosen]
        covariance = covariance - np.outer(column, column) / column[chosen]
    return order
