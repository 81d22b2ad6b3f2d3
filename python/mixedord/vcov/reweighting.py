"""A survey's replicates: from columns of replicate weights, or made from its strata and PSUs."""

from collections.abc import Callable

import numpy as np
import scipy

from mixedord.arrays import Floats
from mixedord.design.survey import SurveyDesign
from mixedord.design.weights import by_code, group_phrase, weight_values
from mixedord.errors import DataError, Notes
from mixedord.options.variance import MOST_REPLICATES
from mixedord.vcov.linearized import counted_strata, stratum_shares, warn_of_later_stages
from mixedord.vcov.replicates import ReplicationPlan

# Each replicate's weights over the design's rows, and the factors of the squared deviations.
Scheme = tuple[Callable[[int], Floats], Floats]
_ROUNDING = 1e-3  # of replicate weights in a file, relative to the full sample's
# Replicate weights sum to about the full sample's. Far from it, they are probably factors.
_LEAST_RATIO = 0.67
_MOST_RATIO = 1.5
_MOST_BALANCED = 4095  # strata, which take a Hadamard matrix of order 4096


def survey_plan(survey_design: SurveyDesign, notes: Notes) -> ReplicationPlan:
    survey = survey_design.survey
    if survey.replicates is not None:
        weights, factors = _given(survey_design, notes)
    else:
        if any(stage.earlier.any() for stage in survey_design.stages[1:]):
            warn_of_later_stages(1, "replicates resample only the first stage", notes)
        if survey.method == "brr":
            weights, factors = _half_samples(survey_design)
        else:
            weights, factors = _deletions(survey_design, notes)
    rows = survey_design.unit_rows()
    full = survey_design.final[rows]

    def multipliers(number: int) -> Floats:
        return survey_design.poststratified(weights(number))[rows] / full

    return ReplicationPlan(survey._method, multipliers, factors, survey.mse)


def _given(survey_design: SurveyDesign, notes: Notes) -> Scheme:
    survey = survey_design.survey
    names = survey.replicates or ()
    # Successive differences may leave a few weights below zero.
    columns = [
        weight_values(survey_design.frame[name], signed=survey.method == "sdr") for name in names
    ]
    for name, values in zip(names, columns, strict=True):
        _check_replicate(survey_design, name, values)
    ratio = np.mean([values.sum() for values in columns]) / survey_design.base.sum()
    if not _LEAST_RATIO < ratio < _MOST_RATIO:
        notes.warn(
            f"The replicate weights average {ratio:.3g} times the full sample's. Each must be a "
            "whole weight that replaces weight=, and not a factor to multiply it by."
        )
    count = len(names)
    usual = {
        "brr": 1 / (count * (1 - survey.fay) ** 2),
        "jackknife": (count - 1) / count,
        "bootstrap": 1 / (count - 1),
        "sdr": 4 / count,
    }[survey._method]
    given = usual if survey.multipliers is None else survey.multipliers
    return columns.__getitem__, np.full(count, given, dtype=float)


def _check_replicate(survey_design: SurveyDesign, name: str, values: Floats) -> None:
    if values[survey_design.base == 0].any():
        raise DataError(
            f"The replicate weight {name!r} is not zero on a row whose weight is. A replicate "
            "can only reweight the full sample."
        )
    if survey_design.matrices.groups:
        top = survey_design.matrices.groups[0]
        ratios = values[survey_design.fitted] / survey_design.base[survey_design.fitted]
        gaps = np.abs(ratios - by_code(ratios, top.codes, len(top.keys))[0][top.codes])
        if gaps.max() > _ROUNDING:
            raise DataError(
                f"The replicate weight {name!r} is not one multiple of the final weight within "
                f"{group_phrase(survey_design.matrices, 0, int(gaps.argmax()))}. In a mixed model "
                "a replicate must reweight whole top-level groups. Use psu= and strata= instead."
            )


def _deletions(survey_design: SurveyDesign, notes: Notes) -> Scheme:
    """Each PSU is left out in turn, and the rest of its stratum stands in for it."""
    stage = survey_design.stages[0]
    shares, _ = stratum_shares(survey_design, 0, notes)
    deleted = np.flatnonzero(shares[stage.strata] != 0)
    if len(deleted) > MOST_REPLICATES:
        raise DataError(
            f"The jackknife would need {len(deleted):,} refits, and the limit is "
            f"{MOST_REPLICATES:,}. Use method='linearized'."
        )
    kept = np.maximum(stage.sizes - 1, 1) / stage.sizes

    def weights(number: int) -> Floats:
        stratum = stage.strata[deleted[number]]
        factors = np.where(stage.strata == stratum, 1 / kept[stratum], 1.0)
        factors[deleted[number]] = 0
        return survey_design.base * factors[stage.units]

    return weights, (shares * kept)[stage.strata[deleted]]


def _half_samples(survey_design: SurveyDesign) -> Scheme:
    """One of each stratum's two PSUs, balanced by the columns of a Hadamard matrix."""
    stage = survey_design.stages[0]
    fay = survey_design.survey.fay
    counted = counted_strata(survey_design, stage)
    odd = counted & (stage.sizes != 2)
    if odd.any() or counted.sum() > _MOST_BALANCED:
        problem = f"one has {stage.sizes[odd][0]:,.0f}" if odd.any() else "there are more"
        raise DataError(
            f"method='brr' needs two PSUs in each of at most {_MOST_BALANCED:,} strata, and "
            f"{problem}. Give replicates=, or use method='jackknife'."
        )
    signs = scipy.linalg.hadamard(1 << int(counted.sum()).bit_length(), np.int8)
    place = (counted.cumsum() * counted)[stage.strata]  # the first column is constant
    sides = -np.ones(len(stage.strata))
    sides[np.unique(stage.strata, return_index=True)[1]] = 1
    sides *= (1 - fay) * (np.sqrt(1 - stage.rates) * counted)[stage.strata]

    def weights(number: int) -> Floats:
        return np.asarray(survey_design.base * (1 + sides * signs[number, place])[stage.units])

    return weights, np.full(len(signs), 1 / (len(signs) * (1 - fay) ** 2))
