"""The latent error's distribution in SQL, alone and with a normal effect added to it.

An argument must be `moderate`. The results keep their relative accuracy in the tails.
"""

from collections.abc import Callable
from math import ceil, floor, log, pi, sqrt
from typing import NamedTuple

from mixedord.sql.arithmetic import LN_NEGLIGIBLE, decay, divide, moderate, polynomial
from mixedord.sql.keys import CODE
from mixedord.sql.query import Query, number

LN_PEAK = number(-log(2 * pi) / 2)  # of the normal density
NORMAL_REACH = 8.0  # the density is below 1e-14 beyond this
LAST_NORMAL = floor(sqrt(-2 * LN_NEGLIGIBLE))

# Neither database has erf. This is the rational form of rust/core/src/link/normal.rs.
_MILLS_NUMERATOR = (
    *(254042.13897695616, 407964.557990424, 322868.97560270614, 162280.62840768686),
    *(56607.674469277954, 14167.788680332245, 2546.348987912863, 318.3823177524333),
    *(25.37043780111811, 1.0),
)
_MILLS_DENOMINATOR = (
    *(202696.3004830492, 487236.87086259277, 545022.7972697234, 374637.46394357213),
    *(175821.66060241766, 59103.28233813198, 14484.171002880874, 2571.7194256577222),
    *(319.3823177527637, 25.370437801117447, 1.0),
)
MILLS_LIMIT = 1e14
# Above this ratio of the effect's deviation to the scale, the integral is taken over the error.
_WIDE = 6.0
# Below this, 1 - exp(-exp(x)) is found from its series, as neither database has expm1.
_SERIES = -11


def mills(x: str) -> str:
    """(1 - Phi(x)) / phi(x), for x from 0 to `MILLS_LIMIT`."""
    return f"({polynomial(x, _MILLS_NUMERATOR)} / {polynomial(x, _MILLS_DENOMINATOR)})"


def normal_density(x: str) -> str:
    return decay(f"({LN_PEAK} - {x} * {x} / 2)")


def normal_below(x: str) -> str:
    tail = f"exp({LN_PEAK} - {x} * {x} / 2) * {mills(f'abs({x})')}"
    return (
        f"CASE WHEN abs({x}) > {LAST_NORMAL} THEN CAST({x} > 0 AS INTEGER) "
        f"ELSE abs(CAST({x} > 0 AS INTEGER) - {tail}) END"
    )


def _logistic_below(x: str) -> str:
    return f"CASE WHEN {x} < {LN_NEGLIGIBLE} THEN 0 ELSE 1 / (1 + exp(-LEAST({x}, 40))) END"


def _gumbel_below(x: str) -> str:
    """1 - exp(-exp(x))."""
    return (
        f"CASE WHEN {x} < {LN_NEGLIGIBLE} THEN 0 WHEN {x} < {_SERIES} THEN exp({x} - exp({x}) / 2) "
        f"ELSE 1 - exp(-exp(LEAST({x}, 4))) END"
    )


def _gumbel_above(x: str) -> str:
    """exp(-exp(x))."""
    last = number(log(-LN_NEGLIGIBLE))
    return f"CASE WHEN {x} > {last} THEN 0 ELSE exp(-exp(GREATEST({x}, -40))) END"


def _mirrored(function: Callable[[str], str]) -> Callable[[str], str]:
    return lambda x: function(f"(-{x})")


class Error(NamedTuple):
    """A link's distribution. The last three fields serve the trapezoid rule."""

    below: Callable[[str], str]
    above: Callable[[str], str]
    density: str | None = None  # at {0}; None for the normal, which needs no integral
    step: float = 0.0  # for an error below 1e-12, given how far the poles are from the real line
    support: tuple[float, float] = (0.0, 0.0)  # outside which the mass is below 1e-13


ERRORS = {
    "probit": Error(normal_below, _mirrored(normal_below)),
    "logit": Error(
        _logistic_below,
        _mirrored(_logistic_below),
        "1 / (2 + exp({0}) + exp(-{0}))",
        0.5,
        (-32, 32),
    ),
    "cloglog": Error(_gumbel_below, _gumbel_above, "exp({0} - exp({0}))", 0.25, (-32, 4)),
    "loglog": Error(
        _mirrored(_gumbel_above), _mirrored(_gumbel_below), "exp(-{0} - exp(-{0}))", 0.25, (-4, 32)
    ),
}


def near_tail(query: Query, error: Error, gap: str, scale: str, sd: str | None) -> str:
    """The probability that `scale` times the error, plus a normal effect with the deviation `sd`,
    lies beyond `gap`: below it if that is negative, and else above."""

    def ratio(a: str, b: str) -> str:
        return query.let(moderate(query.let(divide(a, b))))

    def tail(evaluate: Callable[[Callable[[str], str]], str]) -> str:
        return f"CASE WHEN {gap} < 0 THEN {evaluate(error.below)} ELSE {evaluate(error.above)} END"

    z = ratio(gap, scale)
    alone = tail(lambda side: side(z))
    if sd is None:
        return query.let(alone)
    assert error.density is not None
    spread = ratio(sd, scale)
    # The integrand changes over 1 / spread, so the nodes close up as that grows.
    step = query.let(f"{number(error.step)} / sqrt(1 + {spread} * {spread})")
    count = query.let(f"LEAST(ceil({number(NORMAL_REACH)} / {step}), 1e6)", CODE)
    shift = query.let(f"{spread} * {step}")
    weight = f"{step} * exp({LN_PEAK} - k * k * {step} * {step} / 2)"
    over_effect = tail(
        lambda side: query.dialect.total(
            f"{weight} * {side(f'({z} + k * {shift})')}", f"-{count}", count
        )
    )
    # From here on, in the effect's deviations, and signed so that the tail is the lower one.
    centre = query.let(f"-abs({ratio(gap, sd)})")
    stride = query.let(
        f"CASE WHEN {gap} < 0 THEN -1 ELSE 1 END * {number(error.step)} * {ratio(scale, sd)}"
    )
    density = error.density.format(f"(k * {number(error.step)})")
    over_error = query.dialect.total(
        f"{number(error.step)} * {density} * {normal_below(f'({centre} + k * {stride})')}",
        str(floor(error.support[0] / error.step)),
        str(ceil(error.support[1] / error.step)),
    )
    return query.let(
        f"CASE WHEN {sd} IS NULL OR {gap} IS NULL OR {scale} IS NULL THEN NULL "
        f"WHEN {spread} = 0 THEN {alone} WHEN {spread} <= {number(_WIDE)} THEN {over_effect} "
        f"ELSE {over_error} END"
    )
