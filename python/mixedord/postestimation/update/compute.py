"""`Fit.update`: which groups the rows move, and the record of what was taken in."""

from dataclasses import replace

import numpy as np

from mixedord.arrays import Indices
from mixedord.data.frames import rereadable
from mixedord.errors import ModelError, warn
from mixedord.forks import never_hanging
from mixedord.postestimation.update import old_files
from mixedord.postestimation.update.normals import as_effects, has_plain_errors, priors
from mixedord.postestimation.update.posteriors import posteriors
from mixedord.postestimation.update.responses import Update, with_responses
from mixedord.postestimation.update.rows import FurtherRows, further_rows
from mixedord.predict.layers import Key, LayeredResults
from mixedord.results import Results


@never_hanging
def update(layered: LayeredResults, data: object) -> LayeredResults:
    """The same model, with a further layer for each level."""
    results = layered.without_effects
    if not results.design.levels:
        raise ModelError(
            "update() revises the effects of groups, and the model has no random term. To revise "
            "its estimates, fit it again on all the rows."
        )
    if not layered.levels:
        raise ModelError("This fit holds no predicted random effects, so none can be updated.")
    data = rereadable(data)
    rows, left_out = further_rows(layered, data)
    if rows is None:
        if left_out:
            warn(
                "update() could use none of the rows. Each needs the outcome, the covariates and "
                "the groups, a weight above zero, and to be within any subset() of the formula."
            )
        return replace(layered, without_effects=_counted(results, 0, left_out))
    if old_files.lacks_factors(layered):
        layered = LayeredResults.of(old_files.with_guessed_factors(layered.whole()))
        results = layered.without_effects

    keys, parents = _moved_groups(layered, rows)
    before = [priors(results, i, layers, keys[i]) for i, layers in enumerate(layered.levels)]
    if old_files.GUESSED in results.notes and any(known for _, known in before):
        warn(old_files.GUESSED)
    means = posteriors(results, rows, [prior["means"] for prior, _ in before], parents, "means")
    modes = posteriors(results, rows, [prior["modes"] for prior, _ in before], parents, "modes")
    moved = [
        as_effects(keys[i], means[i], modes[i], has_plain_errors(results, i))
        for i in range(len(keys))
    ]
    moved = with_responses(Update(layered, data, rows, keys, parents), moved)
    levels = tuple(old.with_layer(new) for old, new in zip(layered.levels, moved, strict=True))
    return LayeredResults(_counted(results, rows.nobs, left_out), levels)


def _moved_groups(
    layered: LayeredResults, rows: FurtherRows
) -> tuple[list[list[Key]], list[Indices | None]]:
    """Each level's groups with rows, then the others in the same outermost groups; and for nested
    groups, the positions of their parents. A crossed model moves only the groups with rows."""
    keys = list(rows.keys)
    parents: list[Indices | None] = [None] * len(keys)
    design = layered.without_effects.design
    if design.crossed:
        return keys, parents
    for level in range(1, len(keys)):
        keys[level] = list(dict.fromkeys([*keys[level], *layered.levels[level].inside(keys[0])]))
        positions = {key: position for position, key in enumerate(keys[level - 1])}
        outer = len(design.levels[level - 1].keys)
        parents[level] = np.array([positions[key[:outer]] for key in keys[level]])
    return keys, parents


def _counted(results: Results, used: int, left_out: int) -> Results:
    """With the totals of all updates so far in the stored results, and in one note."""
    if not used and not left_out:
        return results
    earlier = _note(results)
    totals = {"N_update": used, "N_update_drop": left_out}
    totals = {name: count + results.stored.get(name, 0) for name, count in totals.items()}
    counted = replace(results, stored={**results.stored, **totals})
    notes = [note for note in results.notes if note != earlier]
    return replace(counted, notes=(*notes, _note(counted)))


def _note(results: Results) -> str:
    used = results.stored.get("N_update", 0)
    left_out = results.stored.get("N_update_drop", 0)
    rows = "1 further row" if used == 1 else f"{used:,} further rows"
    unusable = f", and left out {left_out:,} that could not be used" if left_out else ""
    return (
        f"update() took {rows} into the groups' effects{unusable}. The estimates, tests and counts "
        "are those of the rows that were fitted."
    )
