"""The rows in memory that a command after a fit works on. They may have been sorted or edited."""

import re

import numpy as np
import polars as pl

from mixedord.arrays import Flags
from mixedord.data.frames import as_frame
from mixedord.design.survey import SUBPOP
from mixedord.dofile.after.posted import fit_behind, fit_of
from mixedord.dofile.after.syntax import Parts
from mixedord.dofile.state import VARIABLE_NAME, Estimates, State
from mixedord.errors import DataError, ModelError
from mixedord.postestimation.margins.covariates import covariates
from mixedord.postestimation.margins.rows import RowSource
from mixedord.stata_syntax.conditions import add_condition
from mixedord.stata_syntax.spans import Span
from mixedord.stata_syntax.variance import subpopulation


def fitted_positions(state: State, estimates: Estimates | None = None) -> pl.Series:
    """For each row in memory, its position in the estimation sample, or null."""
    estimates = estimates or state.require_fit()
    fitted = estimates.memory.rows.filter(fit_behind(estimates).sample)
    positions = pl.int_range(len(fitted), eager=True)
    return state.memory.rows.replace_strict(fitted, positions, default=None)


def chosen_rows(state: State, clauses: dict[str, Span]) -> Flags:
    """Where if and in hold."""
    if not clauses:
        return np.ones(state.memory.frame.height, dtype=bool)
    data = state.dataset()
    name = add_condition(data, clauses.get("if"), clauses.get("in"))
    return _holds(as_frame(data.frame)[name])


def require_no_subpopulation(estimates: Estimates, what: str) -> None:
    if "N_sub" in fit_behind(estimates).e:
        raise ModelError(
            f"After svy with subpop(), Stata's {what} also takes in the rows outside the "
            "subpopulation, and that is not offered. Select the subpopulation by its variable, "
            "with if or subpop()."
        )


def margin_rows(state: State, parts: Parts) -> RowSource:
    """The rows of the estimation sample as they are now, with the weights of the fit."""
    last = state.require_fit()
    fit = fit_of(last)
    training = fit._training("margins")
    frame = state.memory.frame
    chosen = chosen_rows(state, parts.clauses)
    if option := parts.options.get("subpop"):
        data = state.dataset()
        name = subpopulation(option.argument, data)
        chosen &= _holds(as_frame(data.frame)[name])
    weights = None if "noweights" in parts.options else training.weights
    if "noesample" in parts.options:
        if weights is not None:
            raise parts.options["noesample"].place.error(
                "After weights, noesample needs noweights."
            )
        return RowSource(frame.filter(chosen))

    if "N_sub" in fit.e:
        outside = last.memory.rows.filter(~training.frame()[SUBPOP].fill_null(True))
        if state.memory.rows.filter(chosen).is_in(outside.implode()).any():
            require_no_subpopulation(last, "margins")
    positions = fitted_positions(state)
    chosen &= positions.is_not_null().to_numpy()
    read = [name for name in covariates(fit._results.design) if name in frame]
    if not chosen.any():
        raise DataError("No row of the estimation sample is left to average over. See noesample.")
    if lacking := [name for name in read if frame[name].filter(chosen).has_nulls()]:
        raise DataError(f"{lacking[0]!r} has lost values in the estimation sample. Fit again.")
    is_as_fitted = (
        np.array_equal(chosen, training.sample)
        and state.memory.rows.equals(last.memory.rows)
        and all(frame[name].equals(last.memory.frame[name]) for name in read)
        and "noweights" not in parts.options
    )
    if weights is not None:
        _require_same_weights(state, last, chosen, positions)
        weights = weights[positions.filter(chosen).to_numpy()]
    return RowSource(frame, chosen, weights, training if is_as_fitted else None)


def _require_same_weights(
    state: State, last: Estimates, chosen: Flags, positions: pl.Series
) -> None:
    """Stata would read the weights anew, and those of the fit are used here."""
    clause = last.command.clauses.get("weight")
    names = re.findall(VARIABLE_NAME, clause.text.partition("=")[2]) if clause else []
    if last.memory.survey and "svy" in last.command.prefixes:
        weight = last.memory.survey.weight
        names = [weight] if isinstance(weight, str) else []
    then = last.memory.frame
    now = state.memory.frame
    for name in (name for name in names if name in then and name in now):
        fitted = then[name].filter(fit_of(last).sample).gather(positions.filter(chosen))
        if not fitted.equals(now[name].filter(chosen)):
            raise DataError(f"The weight {name!r} has changed since the fit. Fit again.")


def _holds(values: pl.Series) -> Flags:
    return np.array((values.cast(pl.Float64) != 0).fill_null(False).to_numpy())
