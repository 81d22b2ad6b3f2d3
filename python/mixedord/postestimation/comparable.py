"""Whether two fits' log likelihoods may be compared, and on how many degrees of freedom."""

from collections.abc import Iterator

import numpy as np

from mixedord.design.info import Level
from mixedord.errors import ModelError
from mixedord.families import family_of
from mixedord.results import Results


def allows_likelihood_ratio(results: Results) -> bool:
    """Whether the fit has a true likelihood, and a variance that trusts it."""
    return not results.pseudolikelihood and results.vcov_info.kind in ("oim", "opg")


def check_comparable(one: Results, other: Results) -> None:
    for fit in (one, other):
        if not allows_likelihood_ratio(fit):
            weights = "sampling weights, a penalty or " if fit.pseudolikelihood else ""
            raise ModelError(
                f"A likelihood-ratio test is not valid for a fit with {weights}"
                f"{fit.vcov_info.kind} errors. Use the Wald test, fit.test(...), on the larger fit."
            )
    a, b = one.design.outcome, other.design.outcome
    if family_of(one.design) is not family_of(other.design) or one.link != other.link:
        raise ModelError(
            f"The fits are of different families ({a.kind} {one.link} and {b.kind} {other.link}), "
            "so neither is nested in the other. Compare their aic or bic."
        )
    if one.nobs != other.nobs:
        raise ModelError(
            f"The fits use different rows ({one.nobs:,} and {other.nobs:,} observations). "
            "Refit both on the same rows, such as data.filter(big.sample), or in pandas "
            "data[list(big.sample)]."
        )
    if one.stored.get("datasignature") != other.stored.get("datasignature"):
        raise ModelError(
            f"The fits use different rows or outcomes ({a.name!r} and {b.name!r}). "
            "Refit both to the same outcome on the same rows."
        )
    if _weights(one) != _weights(other):
        raise ModelError("The fits use different weights. Refit both with the same weights.")
    rules = approximation(one), approximation(other)
    if None not in rules and rules[0] != rules[1]:
        raise ModelError(
            f"One fit uses {rules[0]} and the other {rules[1]}, so their log likelihoods differ "
            "by more than the models do. Refit both with the same intmethod=."
        )


def free_parameters(results: Results) -> int:
    """How many parameters the data determine, with those that ended on a boundary."""
    determined = results.rank + sum(p.status == "boundary" for p in results.parameters)
    if results.converged and np.isnan(results.vcov.diagonal()).any():
        return determined  # some that were searched are not identified
    return int(results.stored.get("k_free", determined))


def cautions(small: Results, big: Results) -> Iterator[str]:
    rules = {(fit.intmethod, fit.intpoints, fit.intrule) for fit in (small, big)}
    if small.intpoints and approximation(small) and len(rules) > 1:
        yield "The fits use different integration rules, which adds to their difference."
    if error := sum(fit.stored.get("ll_error", 0.0) for fit in (small, big)):
        yield (
            f"The iterative path may have moved the statistic by up to about {2 * error:.2g}. "
            "If that matters, refit with intmethod='laplace'."
        )
    if small.vcov_info.uncertainty or big.vcov_info.uncertainty:
        yield (
            "The test compares unrestricted likelihoods and makes no allowance for few groups. "
            "For coefficients, fit.test(...) does."
        )
    if _variances(big) != _variances(small):
        yield (
            "No boundary correction is made: if the smaller model sets a variance to zero, the "
            "test is conservative."
        )


def starting_values(results: Results) -> dict[str, float]:
    """For a refit. The variances are left out: one that started on its boundary would stay."""
    values = zip(results.parameters, results.estimates.tolist(), strict=True)
    return {p.name: value for p, value in values if p.role != "random"}


def weight_columns(results: Results) -> list[tuple[Level | None, str]]:
    """The weight of the rows, then of each level, where they have one."""
    stored = results.stored
    names: list[object] = [str(stored.get("wexp") or "").removeprefix("= ")]
    levels = (None, *results.design.levels)
    names += [stored.get(f"{stored.get('wtype')}{number}") for number in range(1, len(levels))]
    return [(level, str(name)) for level, name in zip(levels, names, strict=True) if name]


def _weights(results: Results) -> list[object]:
    """A level goes by its last key, since its name changes with the levels around it."""
    return [(level and level.keys[-1:], name) for level, name in weight_columns(results)]


def _variances(results: Results) -> set[str]:
    return {p.name for p in results.parameters if p.role == "random" and p.status != "fixed"}


def approximation(results: Results) -> str | None:
    """The kind of integration rule, or None where the log likelihood is exact."""
    if not results.design.levels:
        return None
    if results.intmethod == "ghermite":
        return "nonadaptive quadrature"
    if results.censoring is not None and not any(results.censoring[1:]):
        return None  # the integrand is normal
    if results.intmethod == "corrected":
        return "the corrected Laplace approximation"
    if results.intmethod == "laplace" or results.intpoints == 1:
        return "the Laplace approximation"
    return "adaptive quadrature"
