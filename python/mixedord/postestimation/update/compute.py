"""`Fit.update`: from the data to the new layers, and the record of what was taken in."""

from dataclasses import replace

from mixedord.data.frames import rereadable
from mixedord.errors import ModelError, warn
from mixedord.forks import never_hanging
from mixedord.postestimation.update import old_files
from mixedord.postestimation.update.crossed import CrossedUpdate
from mixedord.postestimation.update.nested import NestedUpdate
from mixedord.postestimation.update.responses import with_responses
from mixedord.postestimation.update.rows import further_rows
from mixedord.predict.crossed_factors import sums_without_rows, with_crossed_factors
from mixedord.predict.layers import LayeredResults
from mixedord.results import Results


@never_hanging
def update(layered: LayeredResults, data: object) -> LayeredResults:
    """The same model, with a further layer for each level. It must come from `with_factors`."""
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
    if results.stored.get("subpop") and not results.stored.get("N_update"):
        warn(
            f"The fit is of the subpopulation {results.stored['subpop']}, and update() takes every "
            "row to be in it. Leave out any that are not."
        )
    groups = (CrossedUpdate if results.design.crossed else NestedUpdate)(layered, rows)
    moves_known = any(groups.is_known(level).any() for level in range(len(layered.levels)))
    if moves_known and old_files.GUESSED in results.notes:
        warn(old_files.GUESSED)
    moved = with_responses(groups, data, groups.effects())
    levels = tuple(old.with_layer(new) for old, new in zip(layered.levels, moved, strict=True))
    return LayeredResults(_counted(results, rows.nobs, left_out), levels)


def with_factors(layered: LayeredResults) -> LayeredResults:
    """With the factors of the posterior covariance that the model lacks, found without its rows."""
    if not layered.levels:
        return layered
    if old_files.lacks_factors(layered):
        layered = LayeredResults.of(old_files.with_guessed_factors(layered.whole()))
    first = layered.levels[0].layers[0].effects
    if layered.without_effects.design.crossed and first.crossed_factors is None:
        results = old_files.with_enclosing_levels(layered.whole())
        return LayeredResults.of(with_crossed_factors(results, sums_without_rows(results)))
    return layered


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
