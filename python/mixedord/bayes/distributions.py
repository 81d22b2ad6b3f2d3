"""The families of priors, read from text such as "normal(0, 2)"."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from mixedord.errors import ModelError, suggestion
from mixedord.parameters.tape import Value, log, require_between, sqrt


def _square(x: Value, centre: float, scale: float) -> Value:
    standard = (x - centre) / scale
    return standard * standard


def _student(x: Value, df: float, centre: float, scale: float) -> Value:
    return -(df + 1) / 2 * log(1.0 + _square(x, centre, scale) / df)


class _PriorFamily(NamedTuple):
    arguments: tuple[str, ...]
    # Up to a constant. None for a prior on a whole covariance matrix.
    log_density: Callable[..., Value] | None
    low: float = -inf


_POSITIVE = ("sd", "sdlog", "scale", "shape", "df", "eta")
_FAMILIES = {
    "flat": _PriorFamily((), lambda x: 0.0),
    "normal": _PriorFamily(("mean", "sd"), lambda x, mean, sd: -0.5 * _square(x, mean, sd)),
    "t": _PriorFamily(("df", "location", "scale"), _student),
    "cauchy": _PriorFamily(("location", "scale"), lambda x, at, scale: _student(x, 1, at, scale)),
    "laplace": _PriorFamily(
        ("location", "scale"), lambda x, at, scale: -sqrt(_square(x, at, scale))
    ),
    "uniform": _PriorFamily(("low", "high"), lambda x, low, high: 0.0),
    "lognormal": _PriorFamily(
        ("meanlog", "sdlog"), lambda x, mean, sd: -0.5 * _square(log(x), mean, sd) - log(x), 0.0
    ),
    "gamma": _PriorFamily(("shape", "scale"), lambda x, a, b: (a - 1) * log(x) - x / b, 0.0),
    "igamma": _PriorFamily(("shape", "scale"), lambda x, a, b: -(a + 1) * log(x) - b / x, 0.0),
    "exponential": _PriorFamily(("scale",), lambda x, scale: -x / scale, 0.0),
    "jeffreys": _PriorFamily((), lambda x: -log(x), 0.0),
    "iwishart": _PriorFamily(("df", "scale"), None),
    "lkj": _PriorFamily(("eta",), None),
}


@dataclass(frozen=True)
class Distribution:
    family: str
    numbers: tuple[float, ...] = ()

    def __str__(self) -> str:
        numbers = ", ".join(f"{number:.10g}" for number in self.numbers)
        return f"{self.family}({numbers})" if numbers else self.family

    @property
    def is_joint(self) -> bool:
        """Whether it is a distribution of matrices."""
        return _FAMILIES[self.family].log_density is None

    @property
    def support(self) -> tuple[float, float]:
        if self.family == "uniform":
            return self.numbers[0], self.numbers[1]
        return _FAMILIES[self.family].low, inf

    def log_density(self, x: Value) -> Value:
        """Up to a constant, and NaN outside the support."""
        function = _FAMILIES[self.family].log_density
        assert function is not None
        return function(x, *self.numbers) + require_between(x, *self.support)


def read_distribution(owner: str, text: object) -> Distribution:
    parts = re.fullmatch(r"\s*(\w+)\s*(?:\(\s*(.*)\))?\s*", text) if isinstance(text, str) else None
    opening = f"The prior {text!r} of {owner!r}"
    if parts is None:
        raise ModelError(f"{opening} cannot be read. Write it as text, such as 'normal(0, 2)'.")
    name, listed = parts.groups("")
    if name not in _FAMILIES:
        raise ModelError(f"{opening} is not known. {suggestion(name, _FAMILIES)}")
    arguments = _FAMILIES[name].arguments
    try:
        numbers = tuple(map(float, listed.split(","))) if listed else ()
    except ValueError:
        numbers = (math.nan,)
    # An inverse Wishart's scale may be a diagonal or a whole matrix.
    is_complete = len(numbers) == len(arguments) or (name == "iwishart" and len(numbers) > 2)
    if not is_complete or not all(map(math.isfinite, numbers)):
        usage = f"{name}({', '.join(arguments)}), with finite numbers" if arguments else name
        raise ModelError(f"{opening} is not valid. Write {usage}.")
    for argument, number in zip(arguments, numbers, strict=False):
        if argument in _POSITIVE and number <= 0:
            raise ModelError(f"{opening} is not valid: its {argument} must be positive.")
    if name == "uniform" and numbers[0] >= numbers[1]:
        raise ModelError(f"{opening} is not valid: the lower end must come first.")
    return Distribution(name, numbers)
