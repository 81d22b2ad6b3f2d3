"""A survey's variance by Taylor linearization, and the variance that a simple sample would give."""

import numpy as np

from mixedord.arrays import Flags, Floats
from mixedord.errors import Notes
from mixedord.variance.design import Design, Drawn
from mixedord.variance.maximum import Maximum
from mixedord.variance.units import sum_by, weighted_scores


def linearized(at: Maximum, design: Design, notes: Notes) -> Floats:
    """D M D. Each stage adds to M its strata's (1 - f) n / (n - 1) times the sum of squares of
    the units' score totals, times the sampling fractions of the stages before."""
    raw, jacobian = at.space.chart(at.point)
    rows = design.unit_rows()
    scores = np.empty((len(rows), len(at.point)))
    for run, part in weighted_scores(at.objective.kernel, raw):
        scores[run] = part @ jacobian
    if (post := design.poststrata) is not None:
        # What a poststratum's mean score explains is known, and does not vary between samples.
        sizes = np.bincount(post, design.final)
        means = sum_by(scores, post[rows], len(sizes)) / np.where(sizes > 0, sizes, 1.0)[:, None]
        residuals = means[post] * -design.final[:, None]
        residuals[rows] += scores
        scores, rows = residuals, np.arange(len(post))
    meat = np.zeros((len(at.point),) * 2)
    for number, stage in enumerate(design.stages):
        if not stage.earlier.any():
            break
        if design.rows.groups and design.straddler(stage.units, 0) is not None:
            doubt_later_stages(number, "its units lie within the model's top-level groups", notes)
            break
        totals = sum_by(scores, stage.units[rows], len(stage.strata))
        shares, lone = stratum_shares(design, number, notes)
        means = sum_by(totals, stage.strata, len(shares)) / stage.sizes[:, None]
        means[lone] = totals[counted_strata(design, stage)[stage.strata]].mean(axis=0)
        totals -= means[stage.strata]
        factors = shares * stage.sizes / np.maximum(stage.sizes - 1, 1)
        meat += (totals.T * factors[stage.strata]) @ totals
    return at.sandwich(meat)


def counted_strata(design: Design, stage: Drawn) -> Flags:
    """A stratum with no fitted rows adds nothing, unless it shares in poststratification."""
    return design.occupied(stage) | (design.poststrata is not None)


def stratum_shares(design: Design, number: int, notes: Notes) -> tuple[Floats, Flags]:
    """Each stratum's share of its variance under sampling with replacement, by the rule for lone
    units; and the strata that have one. The shares are NaN where there can be no variance."""
    stage, rule = design.stages[number], design.survey.singleunit
    counted = counted_strata(design, stage)
    shares = stage.earlier * (1 - stage.rates) * counted
    lone = (stage.sizes == 1) & (shares > 0)
    if not lone.any():
        return shares, lone
    count, others = np.count_nonzero(lone), np.count_nonzero(counted & ~lone)
    found = (
        f"{count:,} {'stratum has' if count == 1 else 'strata have'} a single sampling unit"
        + f" at stage {number + 1}" * (number > 0)
    )
    no_spread = not others and (
        rule == "scaled" or (number == 0 and (rule != "centered" or count == 1))
    )
    if rule == "missing" or no_spread:
        remedy = "Merge strata, or set singleunit= to 'certainty', 'scaled' or 'centered'."
        remedy = "Check psu= and strata=." if no_spread or not others else remedy
        notes.doubt(f"{found}, so the standard errors are missing. {remedy}")
        return np.full(len(shares), np.nan), lone
    notes.add(f"{found}, handled by the rule {rule!r}.")
    if rule != "centered":
        shares[lone] = 0
    return shares * ((count + others) / others if rule == "scaled" else 1.0), lone


def doubt_later_stages(number: int, reason: str, notes: Notes) -> None:
    notes.doubt(
        f"Stage {number + 1} adds nothing to the variance, because {reason}. The standard errors "
        "are then too small if the earlier sampling rates are large. Without fpc= they are safe."
    )


def random_sampling(at: Maximum, design: Design) -> Floats:
    """Each estimate's variance, were as many rows or top-level groups drawn at random: without
    replacement if the design has an fpc."""
    multipliers, units = at.objective.kernel.multipliers, at.objective.kernel.units
    if not design.rows.groups:
        count, population = len(design.final), float(design.final.sum())
    else:
        count, population = units, units if multipliers is None else float(multipliers.sum())
    rate = count / population if design.stages[0].rates.any() and population > count else 0.0
    meat = at.objective.outer(at.point) * (1 - rate) * population / max(count - 1, 1)
    return at.sandwich(meat).diagonal() * at.jacobian.any(axis=1)
