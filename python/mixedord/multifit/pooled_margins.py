"""Margins in each imputation, over its own rows, combined by Rubin's rules."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.errors import ModelError
from mixedord.estimation.training import Training
from mixedord.forks import never_hanging
from mixedord.inference import Covariance, DegreesOfFreedom, wald
from mixedord.multifit import rubin
from mixedord.postestimation.intervals import estimate_frame, exponentiated
from mixedord.postestimation.margins.compute import MarginsPlan
from mixedord.postestimation.margins.estimates import Combination, DeltaEstimates, MarginEstimates
from mixedord.postestimation.margins.redundancy import Redundancy
from mixedord.postestimation.margins.result import Margins
from mixedord.postestimation.margins.rows import row_source
from mixedord.results import Results, Test


class PooledEstimates(MarginEstimates):
    """A function of the margins is taken in each imputation, and then pooled."""

    def __init__(self, imputations: Sequence[DeltaEstimates]) -> None:
        self._imputations = imputations
        self._each = np.array([imputation.values for imputation in imputations])
        self.values = self._each[0] + (self._each - self._each[0]).mean(axis=0)
        m = len(imputations)
        # A root of (1 + 1/m) B, where B is the covariance between imputations.
        self._between = (self._each - self.values) * math.sqrt((1 + 1 / m) / (m - 1))

    def are_positive(self) -> bool:
        return not (self._each <= 0).any()

    def _within(self) -> Floats:
        return np.asarray(np.mean([each.vcov() for each in self._imputations], axis=0))

    def vcov(self) -> Floats:
        return np.asarray(self._within() + self._between.T @ self._between)

    def combined(self, combination: Combination) -> Self:
        return type(self)([each.combined(combination) for each in self._imputations])

    def _errors(self) -> tuple[Floats, pl.DataFrame]:
        """The standard errors, and their degrees of freedom with the other diagnostics."""
        within = np.mean([each.errors() ** 2 for each in self._imputations], axis=0)
        riv = np.square(self._between).sum(axis=0) / within
        complete = self._complete([each.degrees() for each in self._imputations])
        return np.sqrt(within * (1 + riv)), rubin.diagnostics(riv, len(self._each), complete)

    def _complete(self, degrees: Sequence[DegreesOfFreedom]) -> float | Floats:
        """The least of the designs' degrees of freedom, or under small=True their harmonic mean."""
        each = np.array([math.inf if df is None else df for df in degrees], dtype=float)
        if self._imputations[0].covariance.uncertainty is None:
            return float(each.min())
        return np.asarray(1 / np.mean(1 / each, axis=0))

    def degrees(self) -> Floats:
        return self._errors()[1]["df"].to_numpy()

    def frame(self, level: float, exponentiate: bool = False) -> pl.DataFrame:
        errors, diagnostics = self._errors()
        frame = estimate_frame(self.values, errors, level, diagnostics["df"].to_numpy())
        return exponentiated(frame, np.full(frame.height, exponentiate)).hstack(diagnostics)

    def redundancy(self) -> Redundancy:
        return self._imputations[0].redundancy()

    def wald_test(self, label: str) -> Test:
        within = Covariance(self._within())
        identity = np.eye(len(self.values))
        own = [each.covariance.joint_degrees(each.jacobian) for each in self._imputations]
        return rubin.joint_test(
            wald(self.values, within, identity, label=label),
            min(each.wald_test(label).df for each in self._imputations),
            [wald(values, within, identity).statistic for values in self._each],
            lambda: self._complete(own),
        )


@never_hanging
def margins(
    records: Sequence[Results],
    trainings: Sequence[Training | None],
    data: object,
    options: Mapping[str, Any],
) -> Margins:
    """`data` is one frame for all the imputations, or a list with one for each."""
    frames = list(data) if isinstance(data, list | tuple) else [data] * len(records)
    if len(frames) != len(records):
        raise ModelError(
            f"data= lists {len(frames)} frames for {len(records)} imputations. Give one for each, "
            "or a single frame for all."
        )
    plans = [
        MarginsPlan(results, row_source(training, frame, options), **options)
        for results, training, frame in zip(records, trainings, frames, strict=True)
    ]
    if not all(plan.keys.equals(plans[0].keys) for plan in plans):
        raise ModelError(
            "The groups of over= are not the same in every imputation, so their margins cannot be "
            "pooled. Merge the rare groups."
        )
    estimates = PooledEstimates([plan.estimates() for plan in plans])
    # A fit with a fault speaks for them all, so that the table is headed by its warning.
    speaker = next((plan for plan in plans if plan.results.fault), plans[0])
    speaker.nobs = min(plan.nobs for plan in plans)
    for plan in plans:
        for sentence in [*plan.notes.warnings, *plan.results.warnings]:
            speaker.notes.warn(sentence)
        for sentence in list(plan.notes.sentences):
            speaker.notes.add(sentence)
    return speaker.result(estimates, f"Imputations: {len(plans)}, pooled by Rubin's rules")
