"""An outcome that is the logarithm of a column, and bounds that may be in the wrong units."""

from math import inf, isfinite, log, sqrt
from typing import NamedTuple

from mixedord.design.expressions import LOGARITHMS
from mixedord.design.info import TEXT_LEAVES, DesignInfo, Outcome
from mixedord.errors import ModelError
from mixedord.families import family_of
from mixedord.results import Results

# A bound is far from the data when it lies beyond their range by this share of the range's width,
# and by this many residual standard deviations too.
_FAR_SHARE = 0.25
_FAR_DEVIATIONS = 2.0
# A file of version 1 has no range. Natural logarithms of measured things lie within this one.
_ANY_RANGE = (-30.0, 30.0)


class Logarithm(NamedTuple):
    function: str  # "log", "log10" or "log2"
    of_columns: bool  # rather than of arithmetic, as in log(y + 1)

    @property
    def to_natural(self) -> float:
        """The factor that turns it into a natural logarithm."""
        return log(LOGARITHMS[self.function])


def logarithm_of(outcome: Outcome) -> Logarithm | None:
    """The logarithm that both of the outcome's bounds are, if there is one."""
    lower, upper = outcome.lower, outcome.upper
    if (
        outcome.levels
        or lower is None
        or upper is None
        or lower.op != upper.op
        or lower.op not in LOGARITHMS
    ):
        return None
    return Logarithm(lower.op, {lower.args[0].op, upper.args[0].op} <= {"col", *TEXT_LEAVES})


def original_units(outcome: Outcome) -> Logarithm:
    """The logarithm that `original=True` undoes."""
    logarithm = logarithm_of(outcome)
    if logarithm is None:
        raise ModelError(
            "original=True needs an interval model whose outcome is written with one of log(), "
            f"log10() or log2(), as in interval(log(low), log(high)). {outcome.name!r} is not."
        )
    if not logarithm.of_columns:
        raise ModelError(
            f"original=True gives the units of the column inside {logarithm.function}(), but "
            f"{outcome.name!r} has arithmetic there. Compute that as a column first."
        )
    return logarithm


def scale_note(design: DesignInfo, statistic: str) -> str | None:
    """For margins without `original=True`."""
    outcome = design.outcome
    logarithm = logarithm_of(outcome)
    if logarithm is None:
        return None
    family = family_of(design)
    rule = family.statistics[statistic]
    subject = "The statistic is"
    if rule.at == "bounds":
        is_probability = rule.function == "probability"
        subject = "The bounds are" if is_probability else "The bounds and the statistic are"
    remedy = ""
    if logarithm.of_columns and statistic in family.original_statistics:
        remedy = " Pass original=True for the column's own units."
    elif logarithm.function == "log" and rule.predictors in ("xb", "eta"):
        remedy = " Exponentiated, its margins are geometric means."
    return f"{subject} on the {logarithm.function} scale of {outcome.name}.{remedy}"


def far_bound_warning(results: Results, bound: float, original: bool, name: str) -> str | None:
    """If a bound, which the message calls `name`, lies far outside a logged outcome's range."""
    design = results.design
    logarithm = logarithm_of(design.outcome)
    if logarithm is None:
        return None
    logged = bound
    if original:
        logged = log(bound) / logarithm.to_natural if bound > 0 else -inf
    low, high = design.outcome.span or _ANY_RANGE
    margin = _FAR_SHARE * (high - low)
    for parameter, variance in zip(results.parameters, results.estimates, strict=True):
        # With a scale equation, that variance may belong to no row that is like the data.
        if parameter.role == "residual" and not design.scale.terms:
            margin = max(margin, _FAR_DEVIATIONS * sqrt(max(variance, 0.0)))
    if not isfinite(logged) or low - margin <= logged <= high + margin:
        return None
    scale = f"the {logarithm.function} scale"
    seen = f"{design.outcome.name}"
    if design.outcome.span:
        seen += f", which runs from {low:.4g} to {high:.4g}"
    if original:
        return (
            f"{name} is {logged:.4g} on {scale}, far outside {seen}. With original=True, give "
            "bounds= in the column's own units, not as logarithms."
        )
    remedy = "pass original=True" if logarithm.of_columns else "take its logarithm"
    return (
        f"{name} lies far outside {seen}. bounds= is read on {scale}: if it is in the column's "
        f"own units, {remedy}."
    )
