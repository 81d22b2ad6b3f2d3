"""The distributions of the latent error. Each has a type of the same name in rust/core/src/link."""

from collections.abc import Callable
from dataclasses import dataclass
from math import log, log1p, pi
from statistics import NormalDist
from typing import Literal, NamedTuple


class Exponentiated(NamedTuple):
    """What the exponentials of coefficients are called."""

    title: str = "exp(b)"
    in_words: str = "exp(b)"


_PLAIN = Exponentiated()


@dataclass(frozen=True)
class Link:
    """Pr(Y <= k) = F((cut_k - eta) / sigma), where F has a positive, log-concave density.

    The mode finders assume that: it gives each group's effects one posterior mode, which Newton's
    method reaches. A heavy-tailed F, such as the Cauchy, would need other mode finders.
    """

    variance: float
    quantile: Callable[[float], float]
    title: str  # "{title} regression"
    mixed_title: str = ""  # where Stata's mixed command has another
    exponentiated: Exponentiated = _PLAIN


LinkName = Literal["logit", "probit", "cloglog", "loglog"]
LINKS = {
    "logit": Link(
        pi**2 / 3,
        lambda p: log(p / (1 - p)),
        "ordered logistic",
        "ologit",
        Exponentiated("Odds ratio", "odds ratios"),
    ),
    "probit": Link(1.0, NormalDist().inv_cdf, "ordered probit", "oprobit"),
    "cloglog": Link(pi**2 / 6, lambda p: log(-log1p(-p)), "ordered cloglog"),
    "loglog": Link(pi**2 / 6, lambda p: -log(-log(p)), "ordered loglog"),
}
