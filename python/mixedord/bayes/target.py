"""The sampler's target: the log posterior of the unconstrained coordinates, recorded for Rust."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats
from mixedord.bayes.ordering import CutpointOrder
from mixedord.bayes.priors import Priors
from mixedord.bayes.subspace import ReportedSubspace
from mixedord.bayes.transform import ConstrainingTransform
from mixedord.errors import ModelError
from mixedord.estimation.pipeline import Estimation
from mixedord.likelihood.integration import Integration
from mixedord.likelihood.kernel import Kernel
from mixedord.parameters.tape import Value, linear, log


class Target:
    def __init__(self, estimation: Estimation, priors: object) -> None:
        self.subspace = subspace = ReportedSubspace(estimation)
        if not subspace.size:
            raise ModelError("The constraints fix every parameter, so there is nothing to sample.")
        self.priors = Priors(subspace, priors)
        self.order = CutpointOrder(estimation.solver, subspace)
        self.integration = _integration(estimation)
        self._data = estimation.solver.data
        self.record()

    def record(self) -> None:
        """Write the tape, under the inequalities that `order` has now."""
        subspace = self.subspace
        transform = ConstrainingTransform(self.priors, self.order.widths())
        self.start = transform.start
        values = transform.quantities[: len(subspace.parameters)]
        kernel_params = list(_kernel_coefficients(subspace, transform.quantities))

        # The sampler's factors are triangular, so their entries may not be those of the fit.
        parameter_map = copy(subspace.parameter_map)
        parameter_map.cholesky_entries = []
        self._places = {}  # of a kernel parameter in the factors: its level, effect and dimension
        for block, factor in zip(subspace.blocks, transform.factors, strict=True):
            fitted = block.fitted
            above = sum(parameter_map.model.dims[: fitted.level])
            for effect, row in zip(block.order, factor, strict=True):
                for dimension, entry in enumerate(row, fitted.first):
                    if entry:
                        place = (fitted.level, fitted.effects[effect], dimension - above)
                        self._places[len(kernel_params)] = place
                        parameter_map.cholesky_entries.append((fitted.columns[effect], dimension))
                        kernel_params.append(entry)
        self._parameter_map = parameter_map
        self.kernel = self.kernel_under(self.integration)

        tape = transform.tape
        log_prior = self.priors.log_density(values, transform.factors)
        self._prior_node = tape.index(log_prior + transform.log_jacobian)
        self._kernel_nodes = list(map(tape.index, kernel_params))
        self._value_nodes = list(map(tape.index, values))
        self._tape = tape.compile()

    def kernel_under(self, rule: Integration) -> Kernel:
        return self._data.kernel(self._parameter_map, rule)

    def use(self, rule: Integration) -> None:
        self.integration = rule
        self.kernel = self.kernel_under(rule)

    def density(self, near: Floats) -> _core.Density:
        """Each of its evaluations seeks the random effects from where they are at `near`."""
        kernel = self.kernel.fork()
        kernel.evaluate(self.kernel_params(near), 0)
        nodes = self._kernel_nodes
        if kernel.repeated is not None:
            nodes = [nodes[i] for i in kernel.repeated]
        return _core.Density(
            kernel.core, kernel.multipliers, kernel.state, self._tape, nodes, self._prior_node
        )

    def values(self, points: Floats) -> Floats:
        """The reported parameters, along the last axis, at each point."""
        return self._tape.read(points.ravel(), self._value_nodes).reshape(*points.shape[:-1], -1)

    def kernel_params(self, point: Floats) -> Floats:
        return self._tape.read(point, self._kernel_nodes)

    def factors(self, kernel_params: Floats) -> list[Floats]:
        """Each level's L, (effects, dimensions)."""
        dims = self.subspace.parameter_map.model.dims
        levels = zip(self.subspace.reported.positions, dims, strict=True)
        factors = [np.zeros((len(effects), dimensions)) for effects, dimensions in levels]
        for index, (level, effect, dimension) in self._places.items():
            factors[level][effect, dimension] = kernel_params[index]
        return factors


def _integration(estimation: Estimation) -> Integration:
    """The fit's rule, with nodes that are a function of the parameters alone."""
    used = estimation.solved.integration
    model = estimation.solver.model
    censoring = model.statistics.censoring
    if model.blocks and len(censoring) and not censoring[1:].any():
        return Integration("laplace", 1)  # exact for normal data
    # Mean-variance nodes depend on where their iteration stops, and their gradient is inexact.
    return replace(used, method="mcaghermite") if used.method == "mvaghermite" else used


def _kernel_coefficients(subspace: ReportedSubspace, quantities: list[Value]) -> Iterator[Value]:
    """The kernel parameters before the factors' entries. They are affine in the standardized."""
    parameter_map = subspace.parameter_map
    count = len(subspace.parameters)
    pairs = zip(quantities[count:], subspace.standardized.tolist(), strict=True)
    changes = [value - estimate for value, estimate in pairs]
    scale = parameter_map.slices["scale"]
    for sigma in parameter_map.indices("sigma"):
        # The standardized ln sigma is at the scale columns' means, and the residual variance, which
        # is the last parameter, is at zero.
        ratio = quantities[count - 1] / subspace.estimates[count - 1]
        shift = linear(parameter_map.to_coefficients[sigma, scale], changes[scale])
        changes[sigma] = log(ratio) / 2 - shift
    estimates, jacobian = parameter_map.to_kernel(subspace.standardized)
    for i in range(len(estimates) - len(parameter_map.cholesky_entries)):
        used = np.flatnonzero(jacobian[i])
        yield linear(jacobian[i, used], [changes[k] for k in used], estimates[i])
