"""What is known of some groups' effects, as a normal distribution."""

from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.likelihood.kernel import Centre
from mixedord.parameters.cholesky import semidefinite_cholesky
from mixedord.predict.layers import Key, LevelLayers, key_columns
from mixedord.results import Effects, Results


class Normals(NamedTuple):
    """The effects are `centres + factors @ z`, with z as in `Effects.mean_factors`."""

    centres: Floats  # (groups, effects)
    factors: Floats  # (groups, effects, dimensions of the path)


def has_plain_errors(results: Results, level: int) -> bool:
    """Whether a group's standard error is the whole factor, so that no other is stored."""
    design = results.design
    return len(design.levels[level].columns) == design.path_dims[level] == 1


def stored_normals(effects: Effects, centre: Centre) -> Normals:
    if centre == "means":
        centres, errors, factors = effects.means, effects.mean_errors, effects.mean_factors
    else:
        centres, errors, factors = effects.modes, effects.mode_errors, effects.mode_factors
    return Normals(centres, errors[:, :, None] if factors is None else factors)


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


def priors(
    results: Results, level: int, known: LevelLayers, keys: list[Key]
) -> tuple[dict[Centre, Normals], int]:
    """The stored posteriors of the known groups and the population's distribution for the others,
    with the number that are known."""
    covariance = results.levels[level].covariance
    order = integration_order(results, level)
    population = np.zeros((len(covariance), results.design.path_dims[level]))
    population[order, -len(order) :] = semidefinite_cholesky(covariance[np.ix_(order, order)])
    positions, effects = known.find(keys)
    found: dict[Centre, Normals] = {}
    for centre in ("means", "modes"):
        centres = np.zeros((len(keys), len(covariance)))
        factors = np.tile(population, (len(keys), 1, 1))
        centres[positions], factors[positions] = stored_normals(effects, centre)
        found[centre] = Normals(centres, factors)
    return found, len(positions)
