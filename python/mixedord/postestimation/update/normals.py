"""What is known of some groups' effects, as a normal distribution."""

from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.parameters.cholesky import semidefinite_cholesky
from mixedord.predict.layers import Key, key_columns
from mixedord.results import Effects, Results


class Normals(NamedTuple):
    """The effects are `centres + factors @ z`, with z as in `Effects.mean_factors`."""

    centres: Floats  # (groups, effects)
    factors: Floats  # (groups, effects, dimensions of the path)


def has_plain_errors(results: Results, level: int) -> bool:
    """Whether a group's standard error is the whole factor, so that no other is stored."""
    design = results.design
    return len(design.levels[level].columns) == design.path_dims[level] == 1


def as_effects(keys: list[Key], means: Normals, modes: Normals, plain_errors: bool) -> Effects:
    """Adding zero turns -0.0 into 0.0."""
    return Effects(
        key_columns(keys),
        means.centres + 0.0,
        np.linalg.norm(means.factors, axis=2),
        modes.centres + 0.0,
        np.linalg.norm(modes.factors, axis=2),
        None if plain_errors else means.factors + 0.0,
        None if plain_errors else modes.factors + 0.0,
    )


def integration_order(results: Results, level: int) -> list[int]:
    """The effect that leads each dimension, as in the fit: a block's slopes, then its intercept."""
    order: list[int] = []
    start = 0
    for block in results.design.levels[level].blocks:
        columns = dict(enumerate(block.equation.columns, start))
        kept = [effect for effect, column in columns.items() if column.status == "kept"]
        slopes = [effect for effect in kept if columns[effect].value or columns[effect].cell]
        order += slopes + [effect for effect in kept if effect not in slopes]
        start += len(columns)
    return order


def population_factor(results: Results, level: int) -> Floats:
    """A factor of the level's covariance matrix, as in the fit: (effects, dimensions)."""
    covariance = results.levels[level].covariance
    order = integration_order(results, level)
    factor = np.zeros((len(covariance), len(order)))
    factor[order] = semidefinite_cholesky(covariance[np.ix_(order, order)])
    return factor
