"""Which prior each parameter has: the user's by name, and Stata's defaults for the rest."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mixedord.arrays import Floats
from mixedord.bayes.distributions import Distribution, read_distribution
from mixedord.bayes.subspace import CovarianceBlock, ReportedSubspace
from mixedord.errors import ModelError, listing, suggestion
from mixedord.formula.linear import loose
from mixedord.parameters.tape import Value, dot, log, sqrt
from mixedord.results import Parameter

COEFFICIENT_SD = 100.0
COEFFICIENT = Distribution("normal", (0.0, COEFFICIENT_SD))
_VARIANCE = Distribution("igamma", (0.01, 0.01))
_FLAT = Distribution("flat")
_EVERY = "*"  # the key for all coefficients
_ASYMMETRY = 1e-9  # allowed in a scale matrix, whose entries may have been computed and rounded

# What a prior is a density of: the parameter, a variance's root, or a covariance's correlation.
PriorScale = Literal["value", "sd", "corr"]


@dataclass(frozen=True)
class Prior:
    name: str
    distribution: Distribution
    scale: PriorScale = "value"
    given: bool = False  # by the user

    def bounds(self, parameter: Parameter) -> tuple[float, float]:
        """Of the parameter, or for "corr" of the correlation."""
        low, high = self.distribution.support
        if self.scale == "corr":
            return max(low, -1.0), min(high, 1.0)
        if not parameter.is_variance:
            return low, high
        low = max(low, 0.0)
        high = max(high, 0.0)
        return (low * low, high * high) if self.scale == "sd" else (low, high)


class Priors:
    """`single` is by position. A parameter that others determine has no prior there, and neither
    has one under an inverse Wishart. `joint` is by the number of a covariance block."""

    def __init__(self, subspace: ReportedSubspace, asked: object) -> None:
        if asked is not None and not isinstance(asked, Mapping):
            raise ModelError(
                f"priors={asked!r} is not valid. Pass a prior for each name, such as "
                "{'x': 'normal(0, 2)'}."
            )
        self.subspace = subspace
        self._parameters = subspace.parameters
        self.single: dict[int, Prior] = {}
        self.joint: dict[int, Prior] = {}
        self._coefficient = Prior(_EVERY, COEFFICIENT)
        self._keys = _keys(subspace)
        for key, text in (asked or {}).items():
            self._add(key, read_distribution(key, text))
        under_wishart = []
        for number, block in enumerate(subspace.blocks):
            if self._settle_joint(number, block) == "iwishart":
                under_wishart += block.positions
        # Of parameters that are tied together, the first in this order takes the prior.
        order = list(dict.fromkeys([*self.single, *under_wishart, *range(len(self._parameters))]))
        for position, is_free in zip(order, subspace.undetermined(order), strict=True):
            if position in self.single and not is_free:
                raise ModelError(
                    f"{self.single[position].name!r} follows from other parameters that have "
                    "priors, by a constraint or by the covariance structure. Give a prior to one "
                    "of them."
                )
            if is_free and position not in under_wishart:
                self.single.setdefault(position, self._default(self._parameters[position]))

    def log_density(self, values: list[Value], factors: list[list[list[Value]]]) -> Value:
        """Of the reported `values`, up to a constant. `factors` are the blocks' Cholesky rows."""
        total: Value = 0.0
        for position, prior in self.single.items():
            value = values[position]
            # The change of variable from a standard deviation, or from a correlation.
            if prior.scale == "sd":
                value = sqrt(value)
                total -= log(value)
            elif prior.scale == "corr":
                level, i, j = self._parameters[position].index
                variances = self.subspace.reported.positions[level].diagonal()
                sd_product = sqrt(values[variances[i]] * values[variances[j]])
                value /= sd_product
                total -= log(sd_product)
            total += prior.distribution.log_density(value)
        for number, prior in self.joint.items():
            total += _log_joint(prior, self.subspace.blocks[number], factors[number])
        return total

    def given_positions(self) -> list[int]:
        """Of the parameters whose priors the user chose."""
        positions = [position for position, prior in self.single.items() if prior.given]
        for number, prior in self.joint.items():
            if prior.given:
                positions += self.subspace.blocks[number].positions
        return positions

    def default_scales(self) -> Floats:
        """For each variance under a default prior, the scale of its inverse gamma; else zero."""
        scales = np.zeros(len(self._parameters))
        for position, prior in self.single.items():
            if prior.distribution == _VARIANCE and not prior.given:
                scales[position] = _VARIANCE.numbers[1]
        for number, prior in self.joint.items():
            if not prior.given:
                variances = self.subspace.blocks[number].entries.diagonal()
                scales[variances] = prior.distribution.numbers[1] / 2
        return scales * [parameter.status == "free" for parameter in self._parameters]

    def correlation_bounds(self, position: int) -> tuple[float, float]:
        prior = self.single.get(position)
        if prior is None or prior.scale != "corr":
            return -1.0, 1.0
        return prior.bounds(self._parameters[position])

    def listed(self) -> tuple[tuple[str, str], ...]:
        """For the table: what has a prior, and that prior. Defaults are grouped."""
        priors = [self.single[position] for position in sorted(self.single)]
        lines = [
            ("coefficients" if prior.name == _EVERY else prior.name, str(prior.distribution))
            for prior in [*priors, *self.joint.values()]
        ]
        return tuple(dict.fromkeys(lines))

    def _default(self, parameter: Parameter) -> Prior:
        if parameter.is_variance:
            return Prior(parameter.name, _VARIANCE)
        if parameter.role == "random":
            return Prior(_sd_or_corr_name(parameter), _FLAT, "corr")
        if parameter.role == "cut":
            return Prior("cutpoints", _FLAT)
        return self._coefficient

    def _add(self, key: str, distribution: Distribution) -> None:
        loose_keys = {loose(name): name for name in self._keys}
        name = key if key == _EVERY or key in self._keys else loose_keys.get(loose(str(key)))
        if name is None:
            hint = suggestion(key, self._keys)
            raise ModelError(f"priors= names {key!r}, which is not a parameter. {hint}")
        subject = self._keys.get(name)
        if distribution.is_joint != isinstance(subject, list):
            raise ModelError(
                f"{key!r} cannot have the prior {distribution}. iwishart and lkj are for a level "
                "with correlated effects, written like '[school]'; the rest for one parameter."
            )
        if isinstance(subject, list):
            self.joint |= dict.fromkeys(subject, Prior(name, distribution, given=True))
        elif name == _EVERY or subject is None:
            self._coefficient = Prior(name, distribution, given=True)
        else:
            position, scale = subject
            self._add_single(position, Prior(name, distribution, scale, given=True))

    def _add_single(self, position: int, prior: Prior) -> None:
        parameter = self._parameters[position]
        if parameter.status != "free":
            raise ModelError(f"{parameter.name!r} is {parameter.status}, so it takes no prior.")
        if position in self.single:
            names = [self.single[position].name, prior.name]
            raise ModelError(f"{listing(names)} are two priors for one parameter. Keep one.")
        low, high = prior.bounds(parameter)
        if low >= high:
            raise ModelError(f"{prior.name!r} can take no value under {prior.distribution}.")
        if prior.distribution.family == "jeffreys" and parameter.role != "residual":
            raise ModelError(
                f"The prior jeffreys on {prior.name!r} has infinite mass near zero, where the "
                "likelihood is not zero, so there is no posterior. It suits only var(Residual)."
            )
        self.single[position] = prior

    def _settle_joint(self, number: int, block: CovarianceBlock) -> str | None:
        """Give a block the default joint prior if it is due, check it, and return its family."""
        given = [position for position in block.positions if position in self.single]
        is_unstructured = block.structure.name == "unstructured" and block.size > 1
        if is_unstructured and not given:
            default = Distribution("iwishart", (block.size + 1.0, 1.0))
            self.joint.setdefault(number, Prior(f"[{block.level}]", default))
        if number not in self.joint:
            return None
        prior = self.joint[number]
        family = prior.distribution.family
        if family == "lkj":  # it leaves the variances to their own priors
            given = [position for position in given if not self._parameters[position].is_variance]
        elif not is_unstructured:
            raise ModelError(
                f"iwishart needs an unstructured covariance, and that of {prior.name!r} is "
                f"{block.structure.name}. Use lkj, and priors for the variances."
            )
        if given:
            names = [self.single[position].name for position in given]
            raise ModelError(
                f"The prior {prior.distribution} of {prior.name!r} already covers "
                f"{listing(names)}. Keep one of them."
            )
        return family


def _log_joint(prior: Prior, block: CovarianceBlock, factor: list[list[Value]]) -> Value:
    """The log density of an LKJ or inverse Wishart prior, up to a constant."""
    log_determinant = 2 * sum(log(row[-1]) for row in factor)
    if prior.distribution.family == "lkj":
        # Each correlation already has a flat prior, with its Jacobian.
        (eta,) = prior.distribution.numbers
        return (eta - 1) * (log_determinant - sum(log(dot(row, row)) for row in factor))
    # With the scale matrix C C', the trace of C C' (L L')^-1 is the sum of squares of L^-1 C.
    trace: Value = 0.0
    for column in _wishart_root(prior, block.size)[block.order].T.tolist():
        solved: list[Value] = []
        for row, entry in zip(factor, column, strict=True):
            solved.append((entry - dot(row, solved)) / row[-1])
        trace += dot(solved, solved)
    df = prior.distribution.numbers[0]
    return -((df + block.size + 1) * log_determinant + trace) / 2


def _wishart_root(prior: Prior, size: int) -> Floats:
    """The lower Cholesky factor of an inverse Wishart's scale matrix."""
    df, *numbers = prior.distribution.numbers
    matrix = np.zeros((size, size))
    if len(numbers) in (1, size):
        matrix = np.eye(size) * numbers
    elif len(numbers) == size * size:
        matrix = np.reshape(numbers, (size, size))
    is_symmetric = np.allclose(matrix, matrix.T, rtol=_ASYMMETRY, atol=0)
    if df <= size - 1 or not is_symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ModelError(
            f"The prior {prior.distribution} of {prior.name!r} is not valid for {size} effects. It "
            f"needs df above {size - 1}, then a positive definite scale matrix: one number for its "
            f"diagonal, {size} for the diagonal, or all {size * size} by rows."
        )
    return np.asarray(np.linalg.cholesky(matrix))


def _sd_or_corr_name(parameter: Parameter) -> str:
    """The name of a variance's standard deviation, or of a covariance's correlation."""
    old, new = ("var", "sd") if parameter.is_variance else ("cov", "corr")
    return parameter.name.removesuffix(parameter.term) + parameter.term.replace(old, new, 1)


def _keys(subspace: ReportedSubspace) -> dict[str, tuple[int, PriorScale] | list[int]]:
    """The keys of `priors=`, each with a parameter's position and the scale that the key names, or
    with the numbers of a level's correlated blocks."""
    keys: dict[str, tuple[int, PriorScale]] = {}
    for position, parameter in enumerate(subspace.parameters):
        keys[parameter.name] = (position, "value")
        if parameter.role in ("random", "residual"):
            keys[_sd_or_corr_name(parameter)] = (
                position,
                "sd" if parameter.is_variance else "corr",
            )
    levels: dict[str, list[int]] = {}
    for number, block in enumerate(subspace.blocks):
        if block.is_correlated:
            levels.setdefault(f"[{block.level}]", []).append(number)
    return {**keys, **levels}
