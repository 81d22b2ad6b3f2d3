"""The log posterior of the unconstrained coordinates, as a program for the core."""

from collections.abc import Iterator
from copy import copy
from itertools import product

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats
from mixedord.bayes.coordinates import Coordinates, Factor
from mixedord.bayes.priors import Prior, Priors, wishart_root
from mixedord.bayes.surface import Block, Surface
from mixedord.bayes.tape import Value, linear, log, total
from mixedord.errors import ModelError
from mixedord.estimation.pipeline import Estimation
from mixedord.likelihood.integration import Integration


class Target:
    def __init__(self, estimation: Estimation, priors: object) -> None:
        self.surface = surface = Surface(estimation)
        if not surface.size:
            raise ModelError("The constraints fix every parameter, so there is nothing to sample.")
        self.priors = Priors(surface, priors)
        self.integration = _integration(estimation)
        coordinates = Coordinates(surface, self.priors)
        tape, self.start = coordinates.tape, coordinates.start
        cholesky_entries = dict(_loadings(surface, coordinates))
        parameter_map = copy(surface.parameter_map)
        parameter_map.cholesky_entries = list(cholesky_entries)
        self.kernel = estimation.solver.data.kernel(parameter_map, self.integration)
        self._loadings = parameter_map.cholesky_entries
        prior = total([coordinates.log_jacobian, *_log_priors(self.priors, coordinates)])
        self._prior = tape.indices([prior])[0]
        self._raw = tape.indices([*_coefficients(surface, coordinates), *cholesky_entries.values()])
        self._values = tape.indices(coordinates.quantities[: len(surface.parameters)])
        self._tape = tape.compile()

    def density(self, near: Floats) -> _core.Density:
        """Each of its evaluations seeks the random effects from where they are at `near`."""
        kernel = self.kernel.fork()
        kernel.evaluate(self.kernel_params(near)[0], 0)
        kernel_params = (
            self._raw if kernel.repeated is None else [self._raw[i] for i in kernel.repeated]
        )
        return _core.Density(
            kernel.core, kernel.multipliers, kernel.state, self._tape, kernel_params, self._prior
        )

    def values(self, points: Floats) -> Floats:
        """The reported parameters, (points, parameters)."""
        return self._read(points, self._values)

    def kernel_params(self, points: Floats) -> Floats:
        """The kernel's parameters, (points, raw)."""
        return self._read(points, self._raw)

    def factors(self, kernel_params: Floats) -> list[Floats]:
        """Each level's L, (effects, dimensions)."""
        surface, entries = self.surface, kernel_params[len(kernel_params) - len(self._loadings) :]
        cholesky_entries, dims = (
            dict(zip(self._loadings, entries, strict=True)),
            surface.parameter_map.model.dims,
        )
        levels = zip(surface.reported.positions, dims, strict=True)
        factors = [np.zeros((len(effects), own)) for effects, own in levels]
        for block in surface.parameter_map.blocks:
            own, above = (
                range(block.first, block.first + len(block.effects)),
                sum(dims[: block.level]),
            )
            for (effect, column), d in product(zip(block.effects, block.columns, strict=True), own):
                factors[block.level][effect, d - above] = cholesky_entries.get((column, d), 0.0)
        return factors

    def _read(self, points: Floats, nodes: list[int]) -> Floats:
        return self._tape.read(points.ravel(), nodes).reshape(-1, len(nodes))


def _integration(estimation: Estimation) -> Integration:
    """The fit's rule, with nodes that are a function of the parameters alone."""
    used, model = estimation.solver.integration, estimation.solver.model
    censoring = model.statistics.censoring
    if model.blocks and len(censoring) and not censoring[1:].any():
        return Integration("laplace", 1)  # exact for normal data
    # Mean-variance nodes depend on where their iteration stops, and their gradient is inexact.
    return Integration("mcaghermite", used.points) if used.method == "mvaghermite" else used


def _coefficients(surface: Surface, coordinates: Coordinates) -> Iterator[Value]:
    """The raw parameters before the loadings, which are affine in the layout's theta."""
    parameter_map, count = surface.parameter_map, len(surface.parameters)
    theta = coordinates.quantities[count:]
    changes = [new - old for new, old in zip(theta, surface.theta.tolist(), strict=True)]
    for at in parameter_map.indices("sigma").tolist():
        # Theta has ln sigma at the scale columns' means, and the residual variance is at zero.
        ratio = coordinates.quantities[count - 1] / float(surface.base[count - 1])
        others = [
            (-parameter_map.to_coefficients[at, k], changes[k])
            for k in parameter_map.indices("scale")
        ]
        changes[at] = linear([(0.5, log(ratio)), *others])
    kernel_params, jacobian = parameter_map.to_kernel(surface.theta)
    for value, row in zip(
        kernel_params[: len(kernel_params) - len(parameter_map.cholesky_entries)].tolist(),
        jacobian,
        strict=False,
    ):
        yield linear(((row[k], changes[k]) for k in np.flatnonzero(row)), value)


def _loadings(
    surface: Surface, coordinates: Coordinates
) -> Iterator[tuple[tuple[int, int], Value]]:
    """The factors' entries that are not always zero, by design column and dimension."""
    for block, factor in zip(surface.blocks, coordinates.factors, strict=True):
        for effect, row in zip(block.order, factor, strict=True):
            column, entries = block.fitted.columns[effect], enumerate(row, block.fitted.first)
            yield from (((column, dimension), entry) for dimension, entry in entries if entry)


def _log_priors(priors: Priors, coordinates: Coordinates) -> Iterator[Value]:
    surface, values = priors.surface, coordinates.quantities
    variances = {
        int(block.rows[i, j]): (values[block.rows[i, i]], values[block.rows[j, j]])
        for block in surface.blocks
        for i, j in np.argwhere(block.rows >= 0)
    }
    for position, prior in priors.each.items():
        yield prior.log_density(values[position], variances.get(position))
    for number, prior in priors.joint.items():
        yield _log_joint(prior, surface.blocks[number], coordinates.factors[number], values)


def _log_joint(prior: Prior, block: Block, factor: Factor, values: list[Value]) -> Value:
    log_determinant = 2.0 * total(log(row[-1]) for row in factor)
    first = prior.distribution.numbers[0]
    if prior.distribution.family == "lkj":
        # Each correlation already has a flat prior, with its Jacobian.
        return (first - 1) * (
            log_determinant - total(log(values[i]) for i in block.rows.diagonal())
        )
    # With the scale matrix C C', the trace of C C' (L L')^-1 is the sum of squares of L^-1 C.
    squares = []
    for column in wishart_root(prior, block.size)[block.order].T.tolist():
        solved: list[Value] = []
        for row, entry in zip(factor, column, strict=True):
            known = total(a * b for a, b in zip(row, solved, strict=False))
            solved.append((entry - known) / row[-1])
        squares += [x * x for x in solved]
    return -0.5 * ((first + block.size + 1) * log_determinant + total(squares))
