"""Warnings for default priors, which are vague only for parameters of moderate size."""

import numpy as np

from mixedord.arrays import Flags, Floats
from mixedord.bayes.draws import equal_tails
from mixedord.bayes.priors import COEFFICIENT, COEFFICIENT_SD, Priors
from mixedord.errors import Notes, listing
from mixedord.results import Results

# A default prior is informative when it moves a mean by this many posterior standard deviations.
# The normal one is so too when the posterior's is this share of its own, which narrows it by 8%.
_NOTABLE_SHIFT = 0.25
_NOTABLE_SPREAD = 0.4


def check_defaults(fit: Results, priors: Priors, values: Floats, notes: Notes) -> None:
    """`values` are the draws. Each default is judged by itself, whatever else has a prior."""
    moved = _moved_coefficients(priors, values)
    if moved.any():
        remedy = "Rescale the data, or choose the prior, as in priors={'*': 'normal(0, 1e6)'}."
        if fit.status == "separated":
            remedy = (
                "Where the data set no limit the prior does, so choose one that you believe, as "
                "in priors={'*': 'normal(0, 2.5)'}."
            )
        names = listing(fit.parameters[i].name for i in np.flatnonzero(moved))
        notes.warn(
            f"The default prior {COEFFICIENT} is informative at the scale of {names}. {remedy}"
        )
    moved = _moved_variances(fit, priors, values, bool(moved.any()))
    if moved.any():
        names = listing(fit.parameters[i].name for i in np.flatnonzero(moved))
        evidence = ": the maximum-likelihood estimate is outside the 95% interval"
        notes.warn(
            f"The default priors are informative at the scale of {names}"
            f"{evidence if fit.converged else ''}. Rescale the data, or pass priors=."
        )


def _moved_coefficients(priors: Priors, values: Floats) -> Flags:
    has_default = np.zeros(values.shape[1], dtype=bool)
    for position, prior in priors.single.items():
        has_default[position] = prior.distribution == COEFFICIENT and not prior.given
    with np.errstate(all="ignore"):
        sds = values.std(axis=0)
        # A normal prior moves a mean by the posterior variance times its log density's slope.
        shifts = sds * np.abs(values.mean(axis=0)) / COEFFICIENT_SD**2
    is_moved: Flags = (shifts > _NOTABLE_SHIFT) | (sds > _NOTABLE_SPREAD * COEFFICIENT_SD)
    return has_default & is_moved


def _moved_variances(fit: Results, priors: Priors, values: Floats, others_moved: bool) -> Flags:
    scales = priors.default_scales()
    low, high = equal_tails(values, 0.95)
    is_outside: Flags = (fit.estimates < low) | (fit.estimates > high)
    if fit.converged and not (others_moved or is_outside[priors.given_positions()].any()):
        return is_outside & (scales > 0)
    # The estimates are no guide, or another prior may be what moved the variances. So ask how much
    # the term -scale / variance of the default's own log density varies over the draws.
    with np.errstate(all="ignore"):
        matters: Flags = (scales > 0) & ((scales / values).std(axis=0) > _NOTABLE_SHIFT)
    return matters & is_outside if fit.converged else matters
