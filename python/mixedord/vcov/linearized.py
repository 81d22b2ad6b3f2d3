"""A survey's variance by Taylor linearization, and the variance that a simple sample would give."""

import numpy as np

from mixedord.arrays import Flags, Floats
from mixedord.design.survey import SamplingStage, SurveyDesign
from mixedord.errors import Notes
from mixedord.vcov.factored import FactoredCovariance
from mixedord.vcov.fitted import FittedLikelihood
from mixedord.vcov.units import sum_by, weighted_scores


def linearized(
    fitted: FittedLikelihood, survey_design: SurveyDesign, notes: Notes
) -> FactoredCovariance:
    """D M D, where M is the variance of the total score."""
    kernel_params, jacobian = fitted.space.to_kernel(fitted.free_params)
    scores = np.empty((fitted.objective.kernel.units, len(fitted.free_params)))
    for run, part in weighted_scores(fitted.objective.kernel, kernel_params):
        scores[run] = part @ jacobian
    return fitted.sandwich(variance_of_totals(scores, survey_design, notes))


def variance_of_totals(scores: Floats, survey_design: SurveyDesign, notes: Notes) -> Floats:
    """Of weighted columns that have a row for each unit of the likelihood.

    Each stage adds its strata's (1 - f) n / (n - 1) times the sum of squares of the sampling units'
    totals, times the sampling fractions of the stages before.
    """
    rows = survey_design.unit_rows()
    if (post := survey_design.poststrata) is not None:
        # What a poststratum's mean score explains is known, and does not vary between samples.
        sizes = np.bincount(post, survey_design.final)
        means = sum_by(scores, post[rows], len(sizes)) / np.where(sizes > 0, sizes, 1.0)[:, None]
        residuals = means[post] * -survey_design.final[:, None]
        residuals[rows] += scores
        scores = residuals
        rows = np.arange(len(post))
    meat = np.zeros((scores.shape[1],) * 2)
    for number, stage in enumerate(survey_design.stages):
        if not stage.earlier.any():
            break
        if survey_design.matrices.groups and survey_design.straddler(stage.units, 0) is not None:
            warn_of_later_stages(number, "its units lie within the model's top-level groups", notes)
            break
        totals = sum_by(scores, stage.units[rows], len(stage.strata))
        shares, lone = stratum_shares(survey_design, number, notes)
        means = sum_by(totals, stage.strata, len(shares)) / stage.sizes[:, None]
        means[lone] = totals[counted_strata(survey_design, stage)[stage.strata]].mean(axis=0)
        totals -= means[stage.strata]
        factors = shares * stage.sizes / np.maximum(stage.sizes - 1, 1)
        meat += (totals.T * factors[stage.strata]) @ totals
    return meat


def counted_strata(survey_design: SurveyDesign, stage: SamplingStage) -> Flags:
    """A stratum with no fitted rows adds nothing, unless it shares in poststratification."""
    return survey_design.occupied(stage) | (survey_design.poststrata is not None)


def stratum_shares(survey_design: SurveyDesign, number: int, notes: Notes) -> tuple[Floats, Flags]:
    """Each stratum's share of its variance under sampling with replacement, by the rule for lone
    units; and the strata that have one. The shares are NaN where there can be no variance."""
    stage = survey_design.stages[number]
    rule = survey_design.survey.singleunit
    counted = counted_strata(survey_design, stage)
    shares = stage.earlier * (1 - stage.rates) * counted
    lone = (stage.sizes == 1) & (shares > 0)
    if not lone.any():
        return shares, lone
    count = np.count_nonzero(lone)
    others = np.count_nonzero(counted & ~lone)
    problem = f"{count:,} {'stratum has' if count == 1 else 'strata have'} a single sampling unit"
    if number > 0:
        problem += f" at stage {number + 1}"
    no_spread = not others and (
        rule == "scaled" or (number == 0 and (rule != "centered" or count == 1))
    )
    if rule == "missing" or no_spread:
        remedy = "Merge strata, or set singleunit= to 'certainty', 'scaled' or 'centered'."
        if not others:
            remedy = "Check psu= and strata=."
        notes.warn(f"{problem}, so the standard errors are missing. {remedy}")
        return np.full(len(shares), np.nan), lone
    notes.add(f"{problem}, handled by the rule {rule!r}.")
    if rule != "centered":
        shares[lone] = 0
    return shares * ((count + others) / others if rule == "scaled" else 1.0), lone


def warn_of_later_stages(number: int, reason: str, notes: Notes) -> None:
    notes.warn(
        f"Stage {number + 1} adds nothing to the variance, because {reason}. The standard errors "
        "are then too small if the earlier sampling rates are large. Without fpc= they are safe."
    )


def random_sampling(fitted: FittedLikelihood, survey_design: SurveyDesign) -> Floats:
    """Each estimate's variance, were as many rows or top-level groups drawn at random: without
    replacement if the design has an fpc."""
    kernel = fitted.objective.kernel
    weights = survey_design.final
    if survey_design.matrices.groups:
        weights = np.ones(kernel.units) if kernel.multipliers is None else kernel.multipliers
    count = len(weights)
    population = weights.sum()
    rate = count / population if survey_design.stages[0].rates.any() and population > count else 0.0
    meat = fitted.objective.outer(fitted.free_params) * (1 - rate) * population / max(count - 1, 1)
    return fitted.sandwich(meat).matrix().diagonal() * fitted.jacobian.any(axis=1)
