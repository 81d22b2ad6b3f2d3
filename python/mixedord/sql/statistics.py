"""The functions of rust/scoring/src/statistic in SQL, from a row's linear predictors.

Where a predictor is null they give any number without failing, and the caller discards it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import ceil, sqrt
from typing import NamedTuple

from mixedord.errors import ModelError
from mixedord.sql.arithmetic import OPERATIONS, clamp, decay, moderate, multiply
from mixedord.sql.distributions import (
    ERRORS,
    LAST_NORMAL,
    LN_PEAK,
    NORMAL_REACH,
    near_tail,
    normal_below,
)
from mixedord.sql.intervals import Between
from mixedord.sql.query import Query, inexpressible, number, total

# The linear predictors of ordered and interval statistics.
MEAN, LN_SCALE, VARIANCE, FIRST_CUT = range(4)
WITH_CUTPOINTS = ("ordered", "cumulative", "mean score")
_MOST_LN_SCALE = 300.0  # as in the engine
_UNIT_STEP = 0.85  # of the trapezoid rule, in deviations of a normal peak, for an error near 1e-12
_MOST_PROBIT_OUTCOMES = 30  # the query's length grows as the square of the number of outcomes


class Row(NamedTuple):
    """The names of a row's values in the query."""

    query: Query
    predictors: list[str]
    link: str
    outcomes: int
    is_mixed: bool  # whether any effect is integrated out
    bounds: tuple[str, str]

    def scale(self) -> str:
        ln_scale = clamp(self.predictors[LN_SCALE], -_MOST_LN_SCALE, _MOST_LN_SCALE)
        return self.query.let(f"exp({ln_scale})")

    def total_sd(self) -> str:
        """Of a normal error and the effects together."""
        scale = self.scale()
        return self.query.let(f"sqrt({scale} * {scale} + GREATEST({self.predictors[VARIANCE]}, 0))")


def _ordered(row: Row, cumulative: bool) -> list[str]:
    query = row.query
    if row.link not in ERRORS:
        raise inexpressible(f"the {row.link} link")
    error = ERRORS[row.link]
    scale = row.total_sd() if error.density is None else row.scale()
    sd = None
    if row.is_mixed and error.density is not None:
        sd = query.let(f"sqrt(GREATEST({row.predictors[VARIANCE]}, 0))")
    # Pr(Y <= k) is a whole number and a signed tail, so that differences keep their digits.
    wholes = ["0"]
    tails = ["0"]
    for cut in row.predictors[FIRST_CUT:]:
        gap = query.let(f"{cut} - {row.predictors[MEAN]}")
        tail = near_tail(query, error, gap, scale, sd)
        wholes.append(f"CAST({gap} >= 0 AS INTEGER)")
        tails.append(f"CASE WHEN {gap} < 0 THEN {tail} ELSE -{tail} END")
    wholes.append("1")
    tails.append("0")
    values = []
    for k in range(1, len(tails)):
        below = 0 if cumulative else k - 1
        difference = f"({wholes[k]} - {wholes[below]}) + ({tails[k]} - {tails[below]})"
        values.append(query.let(f"GREATEST({difference}, 0)"))
    return values


def _unordered(row: Row) -> list[str]:
    if len(row.predictors) != row.outcomes:  # the others are the covariances of the effects
        raise ModelError(
            "SQL cannot express the integral over the random effects of unordered outcomes. Pass "
            "new_groups='error', or 'zero' for a typical group and not the average one; or use "
            "fit.predict."
        )
    if row.link not in _CHOICES:
        raise inexpressible(f"unordered outcomes under the {row.link} link")
    return _CHOICES[row.link](row.query, row.predictors)


def _logit_choice(query: Query, utilities: list[str]) -> list[str]:
    highest = query.let(f"GREATEST({', '.join(utilities)})")
    odds = [query.let(decay(f"({utility} - {highest})")) for utility in utilities]
    whole = query.let(total(odds))
    return [query.let(f"{own} / {whole}") for own in odds]


def _probit_choice(query: Query, utilities: list[str]) -> list[str]:
    """Pr(k) is the integral of phi(t) times Phi(t + its lead over j), for all other j."""
    count = len(utilities)
    if count > _MOST_PROBIT_OUTCOMES:
        raise ModelError(
            f"The query for {count} outcomes of mprobit would be too long: the limit is "
            f"{_MOST_PROBIT_OUTCOMES}. Use fit.predict, or statistic='xb'."
        )
    step = _UNIT_STEP / sqrt(count)  # the integrand's curvature is at most the number of outcomes
    nodes = ceil(NORMAL_REACH / step)
    t = f"k * {number(step)}"
    values = []
    for k, own in enumerate(utilities):
        logs = [f"{LN_PEAK} - {t} * {t} / 2"]
        for other in utilities[:k] + utilities[k + 1 :]:
            difference = query.let(f"{own} - {other}")
            lead = query.let(moderate(difference, LAST_NORMAL - NORMAL_REACH - 1))
            logs.append(f"ln({normal_below(f'({lead} + {t})')})")
        term = f"exp(GREATEST({total(logs)}, -700))"
        integral = query.dialect.total(term, str(-nodes), str(nodes))
        values.append(query.let(f"LEAST({number(step)} * {integral}, 1)"))
    return values


_CHOICES = {"logit": _logit_choice, "probit": _probit_choice}


def _interval(moment: Callable[[Between], str], row: Row) -> list[str]:
    if row.link != "probit":
        raise inexpressible(f"intervals under the {row.link} link")
    return [moment(Between(row.query, row.predictors[MEAN], row.total_sd(), row.bounds))]


def mean_score(query: Query, probabilities: list[str], scores: Sequence[float]) -> str:
    """The scores are measured from the one nearest zero, so that large ones lose no digits."""
    origin = min(scores, key=abs)
    terms = [
        query.let(multiply(probability, query.let(number(score - origin))))
        for probability, score in zip(probabilities, scores, strict=True)
    ]
    return query.let(f"{total(terms)} + {number(origin)}")


# By `StatisticRule.function`. Each gives one value, or one for each outcome.
FUNCTIONS: dict[str, Callable[[Row], list[str]]] = {
    "linear": lambda row: row.predictors,
    "exponential": lambda row: [row.query.let(OPERATIONS["exp"](x)) for x in row.predictors],
    "ordered": partial(_ordered, cumulative=False),
    "mean score": partial(_ordered, cumulative=False),  # which `mean_score` then sums
    "cumulative": partial(_ordered, cumulative=True),
    "unordered": _unordered,
    "probability": partial(_interval, Between.probability),
    "likelihood": partial(_interval, Between.likelihood),
    "truncated": partial(_interval, Between.truncated),
    "censored": partial(_interval, Between.censored),
    "lognormal": partial(_interval, Between.lognormal),
    "truncated lognormal": partial(_interval, Between.truncated_lognormal),
    "censored lognormal": partial(_interval, Between.censored_lognormal),
}
