"""Which prior each parameter has: the user's by name, and the manual's defaults for the rest."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Literal

import numpy as np

from mixedord.arrays import Floats
from mixedord.bayes.distributions import Distribution, read_distribution
from mixedord.bayes.surface import Block, Surface
from mixedord.bayes.tape import Value, log, sqrt, within
from mixedord.errors import ModelError, listing, suggestion
from mixedord.formula.linear import loose
from mixedord.results import Parameter

COEFFICIENT = Distribution("normal", (0.0, 100.0))
_VARIANCE, _FLAT = Distribution("igamma", (0.01, 0.01)), Distribution("flat")
_EVERY = "*"

# What a prior is a density of: the parameter, a variance's root, or a covariance's correlation.
Scale = Literal["value", "sd", "corr"]


@dataclass(frozen=True)
class Prior:
    name: str
    distribution: Distribution
    scale: Scale = "value"
    given: bool = False  # by the user

    def bounds(self, parameter: Parameter) -> tuple[float, float]:
        """Of the parameter, or for "corr" of the correlation."""
        low, high = self.distribution.support
        if self.scale == "corr":
            return max(low, -1.0), min(high, 1.0)
        if not parameter.is_variance:
            return low, high
        low, high = max(low, 0.0), max(high, 0.0)
        return (low * low, high * high) if self.scale == "sd" else (low, high)

    def log_density(self, value: Value, variances: tuple[Value, Value] | None) -> Value:
        """As a density of the parameter itself. A covariance comes with its two `variances`."""
        jacobian: Value = 0.0
        if self.scale == "sd":
            value, jacobian = sqrt(value), -0.5 * log(value)
        elif self.scale == "corr":
            assert variances is not None
            product = variances[0] * variances[1]
            value, jacobian = value / sqrt(product), -0.5 * log(product)
        inside = within(value, *self.distribution.support)
        return self.distribution.log_density(value) + jacobian + inside


class Priors:
    """`each` is by position. A parameter that others determine has none, and neither has one under
    an inverse Wishart. `joint` is by block."""

    def __init__(self, surface: Surface, asked: object) -> None:
        self.surface = surface
        self.each: dict[int, Prior] = {}
        self.joint: dict[int, Prior] = {}
        self._coefficient: Distribution | None = None
        if asked is not None and not isinstance(asked, Mapping):
            raise ModelError(
                f"priors={asked!r} is not valid. Pass a prior for each name, such as "
                "{'x': 'normal(0, 2)'}."
            )
        self.any_given = bool(asked)
        self._targets = _targets(surface)
        for key, text in (asked or {}).items():
            self._add(key, read_distribution(key, text))
        covered = [
            position
            for number, block in enumerate(surface.blocks)
            if self._has_wishart(number, block)
            for position in block.positions
        ]
        order = list(dict.fromkeys([*self.each, *covered, *range(len(surface.parameters))]))
        for position, free in zip(order, surface.undetermined(order), strict=True):
            if position in self.each and not free:
                raise ModelError(
                    f"{self.each[position].name!r} follows from other parameters that have priors, "
                    "by a constraint or by the covariance structure. Give a prior to one of them."
                )
            if free and position not in self.each and position not in covered:
                self.each[position] = self._default(surface.parameters[position])

    def listed(self) -> tuple[tuple[str, str], ...]:
        """For the table: what has a prior, and that prior. Defaults are grouped."""
        lines = []
        for position, prior in sorted(self.each.items()):
            role, name = self.surface.parameters[position].role, prior.name
            if role == "cut" and not prior.given:
                name = "cutpoints"
            lines.append(("coefficients" if name == _EVERY else name, str(prior.distribution)))
        lines += [(prior.name, str(prior.distribution)) for prior in self.joint.values()]
        return tuple(dict.fromkeys(lines))

    def _default(self, parameter: Parameter) -> Prior:
        if parameter.is_variance:
            return Prior(parameter.name, _VARIANCE)
        if parameter.role == "random":
            return Prior(_other_name(parameter), _FLAT, "corr")
        if parameter.role == "cut":
            return Prior(parameter.name, _FLAT)
        return Prior(_EVERY, self._coefficient or COEFFICIENT, given=bool(self._coefficient))

    def _add(self, key: object, distribution: Distribution) -> None:
        if key == _EVERY and not distribution.is_joint:
            self._coefficient = distribution
            return
        names = {loose(name): name for name in self._targets}
        name = key if key in self._targets else names.get(loose(str(key)))
        if name is None and key != _EVERY:
            hint = suggestion(key, self._targets)
            raise ModelError(f"priors= names {key!r}, which is not a parameter. {hint}")
        target = self._targets.get(str(name), (-1, "value"))
        if distribution.is_joint != isinstance(target, list):
            raise ModelError(
                f"{key!r} cannot have the prior {distribution}. iwishart and lkj are for a level "
                "with correlated effects, written like '[school]'; the rest for one parameter."
            )
        if isinstance(target, list):
            self.joint |= dict.fromkeys(target, Prior(str(name), distribution, given=True))
        else:
            self._add_single(target[0], Prior(str(name), distribution, target[1], given=True))

    def _add_single(self, position: int, prior: Prior) -> None:
        parameter = self.surface.parameters[position]
        if parameter.status != "free":
            raise ModelError(f"{parameter.name!r} is {parameter.status}, so it takes no prior.")
        if position in self.each:
            names = [self.each[position].name, prior.name]
            raise ModelError(f"{listing(names)} are two priors for one parameter. Keep one.")
        low, high = prior.bounds(parameter)
        if low >= high:
            raise ModelError(f"{prior.name!r} can take no value under {prior.distribution}.")
        is_random = parameter.role == "random" and parameter.is_variance
        if prior.distribution.family == "jeffreys" and (is_random or not parameter.is_variance):
            raise ModelError(
                f"The prior jeffreys on {prior.name!r} has infinite mass near zero, where the "
                "likelihood is not zero, so there is no posterior. It suits only var(Residual)."
            )
        self.each[position] = prior

    def _has_wishart(self, number: int, block: Block) -> bool:
        """Check a block's joint prior, and give it the default one if it is due."""
        own = [position for position in block.positions if position in self.each]
        unstructured = block.fitted.structure.name == "unstructured" and block.size > 1
        if unstructured and not own:
            default = Distribution("iwishart", (block.size + 1.0, 1.0))
            self.joint.setdefault(number, Prior(f"[{block.level}]", default))
        if (prior := self.joint.get(number)) is None:
            return False
        wishart = prior.distribution.family == "iwishart"
        if wishart and not unstructured:
            raise ModelError(
                f"iwishart needs an unstructured covariance, and that of {prior.name!r} is "
                f"{block.fitted.structure.name}. Use lkj, and priors for the variances."
            )
        if twice := [i for i in own if wishart or not self.surface.parameters[i].is_variance]:
            names = [self.each[position].name for position in twice]
            raise ModelError(
                f"The prior {prior.distribution} of {prior.name!r} already covers "
                f"{listing(names)}. Keep one of them."
            )
        if wishart:
            wishart_root(prior, block.size)
        return wishart


def wishart_root(prior: Prior, size: int) -> Floats:
    """The lower Cholesky factor of an inverse Wishart's scale matrix."""
    df, *numbers = prior.distribution.numbers
    matrix = np.full((size, size), -inf)
    if len(numbers) in (1, size):
        matrix = np.eye(size) * numbers
    elif len(numbers) == size * size:
        matrix = np.reshape(numbers, (size, size))
    symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, rtol=1e-9, atol=0)
    if df <= size - 1 or not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ModelError(
            f"The prior {prior.distribution} of {prior.name!r} is not valid for {size} effects. It "
            f"needs df above {size - 1}, then a positive definite scale matrix: one number for its "
            f"diagonal, {size} for the diagonal, or all {size * size} by rows."
        )
    return np.asarray(np.linalg.cholesky(matrix), dtype=float)


def _other_name(parameter: Parameter) -> str:
    """A variance's standard deviation, or a covariance's correlation."""
    term = ("sd" if parameter.is_variance else "corr") + parameter.term[3:]
    return parameter.name.removesuffix(parameter.term) + term


def _targets(surface: Surface) -> dict[str, tuple[int, Scale] | list[int]]:
    """By name, a parameter's position and scale, or the numbers of a level's correlated blocks."""
    found: dict[str, tuple[int, Scale] | list[int]] = {}
    for position, parameter in enumerate(surface.parameters):
        found[parameter.name] = (position, "value")
        if parameter.role in ("random", "residual"):
            found[_other_name(parameter)] = (position, "sd" if parameter.is_variance else "corr")
    for level in dict.fromkeys(block.level for block in surface.blocks if block.is_correlated):
        blocks = enumerate(surface.blocks)
        found[f"[{level}]"] = [i for i, b in blocks if b.level == level and b.is_correlated]
    return found
