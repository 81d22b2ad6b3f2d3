"""New outcomes drawn from a fit, and residuals that are standard normal if it is right."""

from dataclasses import replace
from numbers import Integral

import numpy as np
import polars as pl

from mixedord.arrays import Flags, Floats
from mixedord.data.frames import as_frame
from mixedord.design.encode import as_fitted, encode
from mixedord.design.expressions import design_columns
from mixedord.design.factors import scalars
from mixedord.design.info import Outcome
from mixedord.design.matrices import Grouping
from mixedord.design.observed import LIMITS, limit_columns
from mixedord.design.shifts import add_shifts
from mixedord.errors import ModelError
from mixedord.families import family_of
from mixedord.families.family import Predict
from mixedord.forks import never_hanging
from mixedord.predict.frames import feed
from mixedord.predict.plan import PredictionPlan
from mixedord.predict.request import PredictionRequest
from mixedord.results import Effects, Results


@never_hanging
def simulate(
    results: Results, frame: pl.DataFrame, sample: Flags, seed: int | None = None
) -> pl.Series:
    """One outcome for each input row, null outside the sample, with new random effects.

    An interval model gives the value itself, held within the limits of `censored()`.
    """
    groups = encode(results.design, frame, keep=sample).groups if results.levels else ()
    return _simulate(results, frame, sample, groups, seed)


@never_hanging
def simulate_new(results: Results, data: object, seed: int | None = None) -> pl.Series:
    """One outcome for each row of `data`, null where an input is missing. All groups are new."""
    fitted = results.design.outcome
    outcome = Outcome(fitted.kind, fitted.name, row_limits=fitted.row_limits)
    design = replace(results.design, outcome=outcome, subset=None)
    frame = as_frame(data, design_columns(design))
    groups: tuple[Grouping, ...] = ()
    sample = np.ones(frame.height, dtype=bool)
    if results.levels:
        rows = encode(design, frame)
        groups = rows.groups
        sample = rows.sample
    return _simulate(results, frame, sample, groups, seed)


def _simulate(
    results: Results,
    frame: pl.DataFrame,
    sample: Flags,
    groups: tuple[Grouping, ...],
    seed: int | None,
) -> pl.Series:
    random = _generator(seed)
    outcome = results.design.outcome
    pairs = zip(groups, results.levels, strict=True)
    drawn = replace(
        results, effects=tuple(_draw(g, level.covariance, random) for g, level in pairs)
    )
    predict = predictor(drawn, frame, sample, "conditional")
    values = family_of(results.design).simulate(outcome, predict, random)
    values = _on_all_rows(values, sample)
    if any(outcome.row_limits):
        rows = add_shifts(frame, results.design)
        rows = as_fitted(results.design, rows, filter(None, outcome.row_limits))
        floor, ceiling = rows.with_columns(limit_columns(outcome)).select(LIMITS)
        values = values.clip(floor, ceiling)
    return values.alias(outcome.name)


@never_hanging
def residuals(
    results: Results, frame: pl.DataFrame, sample: Flags, seed: int | None = None
) -> pl.Series:
    """Dunn and Smyth's randomized quantile residuals, with the random effects integrated out.

    Posterior means were fitted to these same rows, and would shrink the residuals.
    """
    observed = encode(results.design, frame, keep=sample)
    uniform = _generator(seed).random(observed.count)
    predict = predictor(results, frame, sample, "marginal")
    values = family_of(results.design).residuals(observed, predict, uniform)
    return _on_all_rows(pl.Series("residual", values, nan_to_null=True), sample)


def predictor(results: Results, frame: pl.DataFrame, sample: Flags, effects: str) -> Predict:
    """It gives any statistic on the rows of the sample."""
    rows = add_shifts(frame, results.design).filter(sample)

    def predict(statistic: str) -> Floats:
        known = family_of(results.design).statistics.get(statistic)
        categories = tuple(range(len(results.design.outcome.levels)))
        outcomes = categories if known and known.each_outcome else None
        plan = PredictionPlan(results, PredictionRequest(statistic, outcomes, effects=effects))
        return np.array(plan.run(feed(plan.compiler, rows, numbered=False))[0])

    return predict


def _on_all_rows(values: pl.Series, sample: Flags) -> pl.Series:
    """Values for the sample, with nulls for the other input rows."""
    positions = pl.Series(np.cumsum(sample) - 1).set(pl.Series(~sample), None)
    return values.gather(positions)


def _generator(seed: object) -> "np.random.Generator":
    if seed is not None and not (isinstance(seed, Integral) and int(seed) >= 0):
        raise ModelError(f"seed={seed!r} must be a whole number of at least 0, or None.")
    return np.random.default_rng(None if seed is None else int(seed))


def _draw(groups: Grouping, covariance: Floats, random: "np.random.Generator") -> Effects:
    # The covariance may be singular, so its root comes from eigenvalues.
    values, vectors = np.linalg.eigh(covariance)
    normal = random.standard_normal((groups.keys.height, len(values)))
    u = (normal * np.sqrt(values.clip(0))) @ vectors.T
    return Effects(tuple(tuple(scalars(key)) for key in groups.keys), u, 0 * u, u, 0 * u)
