"""Whether two fits' log likelihoods may be compared, and on how many degrees of freedom."""

from collections.abc import Iterator

import numpy as np

from mixedord.design.info import Level
from mixedord.errors import ModelError
from mixedord.results import Results


def check_comparable(one: Results, other: Results) -> None:
    for fit in (one, other):
        if fit.pseudolikelihood or fit.vcov_info.kind not in ("oim", "opg"):
            cause = "sampling weights or " * fit.pseudolikelihood + f"{fit.vcov_info.kind} errors"
            raise ModelError(
                f"A likelihood-ratio test is not valid for a fit with {cause}. "
                "Use the Wald test, fit.test(...), on the larger fit."
            )
    a, b = one.design.outcome, other.design.outcome
    if a.kind != b.kind or one.link != other.link:
        raise ModelError(
            f"The fits are of different families ({a.kind} {one.link} and {b.kind} {other.link}), "
            "so neither is nested in the other. Compare their aic or bic."
        )
    if one.nobs != other.nobs:
        raise ModelError(
            f"The fits use different rows ({one.nobs:,} and {other.nobs:,} observations). "
            "Refit both on the same rows, such as data.filter(big.sample)."
        )
    if one.stored.get("datasignature") != other.stored.get("datasignature"):
        raise ModelError(
            f"The fits use different rows or outcomes ({a.name!r} and {b.name!r}). "
            "Refit both to the same outcome on the same rows."
        )
    if _weights(one) != _weights(other):
        raise ModelError("The fits use different weights. Refit both with the same weights.")
    rules = _approximate(one), _approximate(other)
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
    if small.intpoints and _approximate(small) and _rule(small) != _rule(big):
        yield "The fits use different integration rules, which adds to their difference."
    if _variances(big) != _variances(small):
        yield (
            "No boundary correction is made: if the smaller model sets a variance to zero, the "
            "test is conservative."
        )


def weight_columns(results: Results) -> list[tuple[Level | None, str]]:
    """The weight of the rows, then of each level, where they have one."""
    stored, levels = results.stored, enumerate(results.design.levels, 1)
    found = [
        (None, str(stored.get("wexp") or "").removeprefix("= ")),
        *((level, stored.get(f"{stored.get('wtype')}{number}")) for number, level in levels),
    ]
    return [(level, str(name)) for level, name in found if name]


def _weights(results: Results) -> list[object]:
    """A level goes by its last key, since its name changes with the levels around it."""
    return [(level and level.keys[-1:], name) for level, name in weight_columns(results)]


def _variances(results: Results) -> set[str]:
    return {p.name for p in results.parameters if p.role == "random" and p.status != "fixed"}


def _rule(results: Results) -> tuple[str | None, int | None]:
    return results.intmethod, results.intpoints


def _approximate(results: Results) -> str | None:
    """The family of the integration rule, or None where the log likelihood is exact."""
    if not results.design.levels:
        return None
    if results.intmethod == "ghermite":
        return "nonadaptive quadrature"
    if results.censoring is not None and not any(results.censoring[1:]):
        return None  # the integrand is normal
    if results.intmethod == "laplace" or results.intpoints == 1:
        return "the Laplace approximation"
    return "adaptive quadrature"
