"""Posterior covariances for a model from a file of version 1, which has only standard errors."""

from dataclasses import replace

import numpy as np

from mixedord.arrays import Floats, Indices
from mixedord.postestimation.update.normals import has_plain_errors, integration_order
from mixedord.predict.layers import LayeredResults, group_keys
from mixedord.results import Results

GUESSED = (
    "The model was saved by release 0.1.0, without the posterior covariances of its effects. They "
    "were guessed from the standard errors, so updates of known groups are less accurate. Fit the "
    "model again and save it."
)


def lacks_factors(layered: LayeredResults) -> bool:
    return any(
        level.layers[0].effects.mean_factors is None
        and not has_plain_errors(layered.without_effects, number)
        for number, level in enumerate(layered.levels)
    )


def with_guessed_factors(results: Results) -> Results:
    """Nested intercepts get the covariances that their errors imply, and other effects none."""
    design = results.design
    names = {column.name for level in design.levels for column in level.columns}
    errors = [[x.mean_errors for x in results.effects], [x.mode_errors for x in results.effects]]
    guess = _nested_intercepts if len(names) == 1 and not design.crossed else _independent
    means, modes = (guess(results, own) for own in errors)
    effects = list(results.effects)
    for level, own in enumerate(results.effects):
        if not has_plain_errors(results, level):
            effects[level] = replace(own, mean_factors=means[level], mode_factors=modes[level])
    return replace(results, effects=tuple(effects), notes=(*results.notes, GUESSED))


def with_enclosing_levels(results: Results) -> Results:
    """A crossed model's, as far as the formula tells them."""
    levels = list(results.levels)
    for position, level in enumerate(results.design.levels):
        if level.parent is not None and not levels[position].enclosing:
            enclosing = (*levels[level.parent].enclosing, level.parent)
            levels[position] = replace(levels[position], enclosing=enclosing)
    return replace(results, levels=tuple(levels))


def _independent(results: Results, errors: list[Floats]) -> list[Floats]:
    found = []
    for level, (own, dims) in enumerate(zip(errors, results.design.path_dims, strict=True)):
        order = integration_order(results, level)
        factors = np.zeros((*own.shape, dims))
        factors[:, order, np.arange(dims - len(order), dims)] = own[:, order]
        found.append(factors)
    return found


def _nested_intercepts(results: Results, errors: list[Floats]) -> list[Floats]:
    """Given the sum s of the intercepts above it, a group's own has variance v (1 - b) and slope
    -b on s, where v is its level's variance and b the weight of its own rows. Its squared error is
    then v (1 - b) + b^2 var(s), which is solved for the smaller b. That is the right root unless
    the group supplies over half of the precision of s."""
    found = [errors[0][:, :, None]]
    sums = errors[0]  # the factors of s, for the next level
    for level in range(1, len(errors)):
        above = sums[_parents(results, level)]
        variance = results.levels[level].covariance.item()
        squared = errors[level] ** 2
        spread = (above**2).sum(axis=1, keepdims=True)
        removed = (variance - squared).clip(0)
        divisor = variance + np.sqrt((variance**2 - 4 * spread * removed).clip(0))
        weight = np.divide(2 * removed, divisor, out=np.zeros_like(removed), where=divisor > 0)
        weight = weight.clip(0, 1)
        own = np.sqrt((squared - weight**2 * spread).clip(0))
        factors = np.hstack([-weight * above, own])
        found.append(factors[:, None, :])
        sums = np.hstack([(1 - weight) * above, own])
    return found


def _parents(results: Results, level: int) -> Indices:
    outer = results.effects[level - 1]
    rows = {key: row for row, key in enumerate(group_keys(outer))}
    return np.array([rows[key[: len(outer.keys)]] for key in group_keys(results.effects[level])])
