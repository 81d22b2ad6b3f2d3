"""The `Effects.responses` of the groups that an update moves."""

import warnings
from dataclasses import replace

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import MixedordWarning
from mixedord.inference import Covariance
from mixedord.postestimation.update.moved import MovedGroups
from mixedord.postestimation.update.rows import further_rows
from mixedord.predict.effect_errors import fixed_shift
from mixedord.results import Effects, Results

_STEP = 1e-3  # in standard errors
_ROUNDING = 1e-13  # a singular value's share of the largest
# Where the variance of each effect's fixed counterpart is below this share of its posterior
# variance in every moved group, the rows' part in the responses changes an error by about 1%.
_NEGLIGIBLE = 0.02


def with_responses(groups: MovedGroups, data: object, moved: list[Effects]) -> list[Effects]:
    """`moved` with them, by differences: the update is repeated with each error made in turn."""
    responses = groups.stored("responses")
    if any(x is not None for x in responses) and _matter(groups.layered.without_effects, moved):
        responses = _responses(groups, data, responses, moved)
    return [replace(x, responses=own) for x, own in zip(moved, responses, strict=True)]


def _responses(
    groups: MovedGroups, data: object, earlier: list[Floats | None], moved: list[Effects]
) -> list[Floats | None]:
    results = groups.layered.without_effects
    root = Covariance.of(results).known_root()
    columns = []
    for step in _STEP * root.T:
        changed = _changed(results, step)
        with warnings.catch_warnings():  # the update itself has given them
            warnings.simplefilter("ignore", MixedordWarning)
            rows = further_rows(replace(groups.layered, without_effects=changed), data)[0]
        if rows is None or rows.count != groups.rows.count:  # some cutpoints have come to cross
            rows = groups.rows
        before = [
            modes if old is None else modes + old @ step
            for modes, old in zip(groups.centres("modes"), earlier, strict=True)
        ]
        after = groups.modes(changed, rows, before)
        columns.append([(x - y.modes) / _STEP for x, y in zip(after, moved, strict=True)])
    sizes = np.linalg.norm(root, axis=1)
    sizes[sizes == 0] = 1.0
    to_reported = np.linalg.pinv(root / sizes[:, None], _ROUNDING) / sizes
    return [
        None if old is None else np.stack(new, axis=2) @ to_reported
        for old, new in zip(earlier, zip(*columns, strict=True), strict=True)
    ]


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
