"""The `Effects.responses` and `Effects.crossed_factors` of the groups that an update moves."""

import warnings
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats, Indices
from mixedord.errors import MixedordWarning
from mixedord.inference import Covariance
from mixedord.parameters.cholesky import semidefinite_cholesky
from mixedord.postestimation.update.normals import (
    Normals,
    integration_order,
    priors,
    stored_normals,
)
from mixedord.postestimation.update.posteriors import posteriors
from mixedord.postestimation.update.rows import FurtherRows, further_rows
from mixedord.predict.effect_errors import fixed_shift
from mixedord.predict.layers import Key, LayeredResults
from mixedord.results import Effects, Results

_STEP = 1e-3  # in standard errors
_ROUNDING = 1e-13  # a singular value's share of the largest
# Where the variance of each effect's fixed counterpart is below this share of its posterior
# variance in every moved group, the rows' part in the responses changes an error by about 1%.
_NEGLIGIBLE = 0.02


class Update(NamedTuple):
    """Some further rows, and the groups that they move: see `posteriors`."""

    layered: LayeredResults
    data: object
    rows: FurtherRows
    keys: list[list[Key]]
    parents: list[Indices | None]

    def priors(self, results: Results) -> list[Normals]:
        levels = enumerate(self.layered.levels)
        return [priors(results, i, layers, self.keys[i])[0]["modes"] for i, layers in levels]


def with_responses(update: Update, moved: list[Effects]) -> list[Effects]:
    """`moved` with them, by differences: the update is repeated with each error made in turn."""
    results = update.layered.without_effects
    responses = _stored(update, "responses")
    crossed = [x for x in _stored(update, "crossed_factors") if x is not None]
    if any(x is not None for x in responses) and _matter(results, moved):
        responses = _responses(update, responses, moved)
        crossed = _crossed_factors(update, crossed) if crossed else []
    else:
        # Without the covariances between levels, errors are a little too large.
        crossed = [
            _on_own_normals(stored_normals(effects, "modes").factors, old.shape)
            for effects, old in zip(moved, crossed, strict=False)
        ]
    return [
        replace(effects, responses=own, crossed_factors=factors)
        for effects, own, factors in zip_longest(moved, responses, crossed)
    ]


def _responses(
    update: Update, earlier: list[Floats | None], moved: list[Effects]
) -> list[Floats | None]:
    results = update.layered.without_effects
    root = Covariance.of(results).known_root()
    columns = []
    for step in _STEP * root.T:
        changed = _changed(results, step)
        with warnings.catch_warnings():  # the update itself has given them
            warnings.simplefilter("ignore", MixedordWarning)
            rows = further_rows(replace(update.layered, without_effects=changed), update.data)[0]
        if rows is None or rows.count != update.rows.count:  # some cutpoints have come to cross
            rows = update.rows
        before = [
            prior if old is None else Normals(prior.centres + old @ step, prior.factors)
            for prior, old in zip(update.priors(changed), earlier, strict=True)
        ]
        after = posteriors(changed, rows, before, update.parents, "modes")
        columns.append([(x.centres - y.modes) / _STEP for x, y in zip(after, moved, strict=True)])
    sizes = np.linalg.norm(root, axis=1)
    sizes[sizes == 0] = 1.0
    to_reported = np.linalg.pinv(root / sizes[:, None], _ROUNDING) / sizes
    return [
        None if old is None else np.stack(new, axis=2) @ to_reported
        for old, new in zip(earlier, zip(*columns, strict=True), strict=True)
    ]


def _crossed_factors(update: Update, earlier: list[Floats]) -> list[Floats]:
    """Given the shared standard normals, the groups' priors are independent, as `posteriors` takes
    them to be. The rows are not taken to say anything about the shared ones."""
    results = update.layered.without_effects
    count = earlier[0].shape[2] - earlier[0].shape[1]
    centres = []
    spreads = []
    for level, (prior, old) in enumerate(zip(update.priors(results), earlier, strict=True)):
        known = old.any(axis=(1, 2))
        own = old[known, :, count:]
        order = integration_order(results, level)
        covariances = (own @ own.swapaxes(1, 2))[:, order][:, :, order]
        factors = prior.factors.copy()
        factors[np.ix_(np.flatnonzero(known), np.array(order))] = semidefinite_cholesky(covariances)
        centres.append(prior.centres)
        spreads.append(factors)

    def after(shared: Floats) -> list[Normals]:
        each = zip(centres, spreads, earlier, strict=True)
        before = [Normals(m + old[:, :, :count] @ shared, spread) for m, spread, old in each]
        return posteriors(results, update.rows, before, update.parents, "modes")

    base = after(np.zeros(count))
    found = [_on_own_normals(x.factors, old.shape) for x, old in zip(base, earlier, strict=True)]
    for column, step in enumerate(_STEP * np.eye(count)):
        for factors, shifted, unshifted in zip(found, after(step), base, strict=True):
            factors[:, :, column] = (shifted.centres - unshifted.centres) / _STEP
    return found


def _on_own_normals(factors: Floats, shape: tuple[int, ...]) -> Floats:
    """As crossed factors of this shape, with nothing shared."""
    return np.pad(factors, ((0, 0), (0, 0), (shape[2] - factors.shape[2], 0)))


def _stored(update: Update, field: str) -> list[Floats | None]:
    """Each level's earlier values, with zeros for new groups; None for a level that has none."""
    found: list[Floats | None] = []
    for layers, own in zip(update.layered.levels, update.keys, strict=True):
        if getattr(layers.layers[0].effects, field) is None:
            found.append(None)
            continue
        positions, effects = layers.find(own)
        known = getattr(effects, field)
        values = np.zeros((len(own), *known.shape[1:]))
        values[positions] = known
        found.append(values)
    return found


def _matter(results: Results, moved: list[Effects]) -> bool:
    """Whether the error in the parameters is more than negligible beside that in some effect."""
    variances = np.nan_to_num(results.vcov.diagonal())
    for level, effects in zip(results.design.levels, moved, strict=True):
        for column, errors in zip(level.columns, effects.mode_errors.T, strict=True):
            fixed = variances[fixed_shift(results, column) != 0].max(initial=0.0)
            if fixed > _NEGLIGIBLE * errors[errors > 0].min(initial=np.inf) ** 2:
                return True
    return False


def _changed(results: Results, change: Floats) -> Results:
    estimates = results.estimates + change
    levels = []
    for level in results.levels:
        positions = np.array(level.positions)
        levels.append(
            replace(level, covariance=np.where(positions >= 0, estimates[positions], 0.0))
        )
    return replace(results, estimates=estimates, levels=tuple(levels))
