"""Whether the log likelihoods, AIC and BIC of a table's fits are a guide to a choice among them."""

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from mixedord.rendering.estimates import FittedRows, Likelihood
from mixedord.report.table_notes import Caution, Columns, by_value, listed


def criteria_cautions(columns: Columns) -> Iterator[Caution]:
    fits = {name: column.likelihood for name, column in columns.items() if column.likelihood}
    if difference := _difference(fits):
        yield Caution(f"Log likelihoods, AIC and BIC do not compare across {difference}.", [*fits])
    rules = {name: fit.approximation for name, fit in fits.items() if fit.approximation}
    if not difference and len(by_value(rules)) > 1:
        yield Caution(
            "Log likelihoods, AIC and BIC differ in part because their integrals are approximated "
            f"differently: {listed(by_value(rules))}.",
            [*rules],
        )
    if weighted := [name for name, fit in fits.items() if fit.has_sampling_weights]:
        yield Caution(
            f"AIC and BIC of {', '.join(weighted)} take sampling weights for counts, so they are "
            "no guide to the choice of a model.",
            weighted,
        )
    if short := [name for name, fit in fits.items() if fit.lacks_rank]:
        yield Caution(
            f"AIC and BIC of {', '.join(short)} count too few parameters, since there are too few "
            "clusters or replicates for a covariance matrix of full rank.",
            short,
        )


def _difference(fits: Mapping[str, Likelihood]) -> str | None:
    """What these likelihoods are of, if that is not the same for all."""
    outcomes = by_value({name: fit.outcome for name, fit in fits.items()})
    signatures = {fit.signature for fit in fits.values()}
    is_renamed = len(signatures) == 1 and None not in signatures
    if len(outcomes) > 1 and not is_renamed:
        return f"different outcomes: {listed(outcomes)}"
    kinds = by_value({name: fit.outcome_kind for name, fit in fits.items()})
    if len(kinds) > 1:
        return f"different kinds of outcome: {listed(kinds)}"
    weights = by_value({name: " and ".join(fit.weights) or "none" for name, fit in fits.items()})
    if len(weights) > 1:
        return f"different weights: {listed(weights)}"
    sizes = by_value({name: f"{fit.nobs:,} observations" for name, fit in fits.items()})
    if len(sizes) > 1:
        return f"different samples: {listed(sizes)}"
    samples: list[list[str]] = []
    for name, fit in fits.items():
        alike = next((names for names in samples if _same_rows(fits[names[0]], fit)), None)
        if alike is None:
            samples.append([name])
        else:
            alike.append(name)
    if len(samples) > 1:
        groups = " and ".join(map(", ".join, samples))
        return f"different samples: the outcome's values, or their order, differ between {groups}"
    return None


def _same_rows(one: Likelihood, other: Likelihood) -> bool:
    """The rows themselves decide where they can. The checksum depends on their order."""
    if one.rows and other.rows and one.outcome == other.outcome:
        verdict = _compare_rows(one.rows, other.rows)
        if verdict is not None:
            return verdict
    return one.signature == other.signature or None in (one.signature, other.signature)


def _compare_rows(one: FittedRows, other: FittedRows) -> bool | None:
    """None if it is not known: a covariate may have been rescaled between the two fits."""
    shared = [name for name in one.frame.columns if name in other.frame]
    as_text = (pl.selectors.enum() | pl.selectors.categorical()).cast(pl.String)
    first, second = (rows.frame[shared].with_columns(as_text) for rows in (one, other))
    if first.equals(second):
        return np.array_equal(one.sample, other.sample)
    # Two samples may easily have the same count in each category, so the outcome alone is no proof.
    if set(shared) <= set(one.outcome_columns):
        return None
    first, second = first.filter(one.sample), second.filter(other.sample)
    return first.sort(first.get_columns()).equals(second.sort(second.get_columns())) or None
