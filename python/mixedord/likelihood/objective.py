"""The log likelihood as a function of the free parameters, which is all that later stages see."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from mixedord.arrays import Floats
from mixedord.likelihood.kernel import Evaluation, Kernel
from mixedord.threads import in_threads

_NOTHING = np.zeros(0)
# Steps of finite differences: in standard errors, and for parameters of size one.
_STEP_IN_ERRORS = 3e-3
_FORWARD_STEP_IN_ERRORS = 5e-5  # standard errors then have four or five digits
_LEAST_INFORMATION = 10  # in observations, which keeps the step short along a flat direction
_GRADIENT_STEP = 1e-5
_HESSIAN_STEP = 3e-4

# What is added to the log likelihood, with both derivatives, given the kernel parameters.
Penalty = Callable[[Floats], Evaluation]


class Parameterization(Protocol):
    """A map from the free parameters to the kernel's."""

    @property
    def size(self) -> int: ...

    def to_kernel(self, free: Floats, /) -> tuple[Floats, Floats]:
        """The kernel parameters, and their Jacobian (kernel, free)."""

    def second_order_term(self, free: Floats, gradient: Floats, /) -> Floats:
        """What the map's own second derivatives add to the Hessian, given the kernel's gradient."""


@dataclass(frozen=True)
class Objective:
    kernel: Kernel
    parameterization: Parameterization
    weight: float = 1.0  # of one observation
    # Where rows have cutpoints of their own: from the kernel parameters to the linear function of
    # them that gives each middle category's least width, (categories, kernel parameters).
    narrowest: Callable[[Floats], Floats] | None = None
    penalty: Penalty | None = None
    # Whether the likelihood is mostly rounding error at these kernel parameters.
    rounding_rules: Callable[[Floats], bool] | None = None

    def __call__(self, free: Floats, order: int = 2, frozen: bool = False) -> Evaluation:
        """The log likelihood with `order` derivatives. See `Kernel.hessian` for the second."""
        kernel_params, jacobian = self.parameterization.to_kernel(free)
        value, gradient, hessian = self._in_kernel_parameters(kernel_params, order, frozen)
        if order == 0 or value == -np.inf:
            return Evaluation(value, _NOTHING, _NOTHING)
        with np.errstate(all="ignore"):
            if order == 2:
                hessian = jacobian.T @ hessian @ jacobian
                hessian += self.parameterization.second_order_term(free, gradient)
            gradient = gradient @ jacobian
            finite = np.isfinite(gradient.sum() + hessian.sum())
        if order == 2 and finite and self.kernel.hessian == "exact":
            for j in self._imprecise:
                hessian[j] = hessian[:, j] = self._precise_row(free, hessian[j], j)
        return Evaluation(value if finite else -np.inf, gradient, hessian)

    def _in_kernel_parameters(self, kernel_params: Floats, order: int, frozen: bool) -> Evaluation:
        own = self.kernel.evaluate(kernel_params, order, frozen)
        if self.penalty is None or own.value == -np.inf:
            return own
        with np.errstate(all="ignore"):
            added = self.penalty(kernel_params)
            return Evaluation(
                own.value + added.value if np.isfinite(added.value) else -np.inf,
                own.gradient + added.gradient if order > 0 else own.gradient,
                own.hessian + added.hessian if order > 1 else own.hessian,
            )

    def is_lost_in_rounding(self, free: Floats) -> bool:
        if self.rounding_rules is None:
            return False
        return self.rounding_rules(self.parameterization.to_kernel(free)[0])

    @property
    def exact(self) -> bool:
        return self.kernel.hessian == "exact"

    @property
    def _imprecise(self) -> Sequence[int]:
        """The free parameters that move the kernel's by huge amounts, which nearly cancel. A
        product of two such derivatives is mostly rounding error, if the kernel sums it. Only the
        parameterizations that lead to standard errors name them."""
        return getattr(self.parameterization, "imprecise", ())

    def fork(self, multipliers: Floats | None = None, threads: int | None = None) -> Self:
        """The same function with its own state, and with the units reweighted by `multipliers`."""
        return replace(self, kernel=self.kernel.fork(multipliers, threads))

    def outer(self, free: Floats, power: int = 1) -> Floats:
        """The sum of the units' score products, each times its multiplier to this power."""
        kernel_params, jacobian = self.parameterization.to_kernel(free)
        if len(self._imprecise):
            return self.kernel.outer(kernel_params, power, jacobian)
        return jacobian.T @ self.kernel.outer(kernel_params, power) @ jacobian

    def _precise_row(self, free: Floats, rough: Floats, j: int) -> Floats:
        """Of the Hessian, by differences of the gradient, which has lost only half as many digits.
        Adaptive nodes are held still, as they are in the analytic one."""
        length = _STEP_IN_ERRORS / np.sqrt(abs(rough[j]) / self.weight + _LEAST_INFORMATION)
        step = length * (np.arange(len(free)) == j)
        forked = self.fork()
        up = forked(free + step, 1, self.kernel.ignores_node_movement)
        down = forked(free - step, 1, self.kernel.ignores_node_movement)
        if not np.isfinite(up.value + down.value):
            return rough
        return np.asarray((up.gradient - down.gradient) / (2 * length))

    def differenced_hessian(self, free: Floats, rough: Floats) -> Floats:
        """By differences of the gradient, in steps that a rough Hessian makes small."""
        information = np.abs(rough.diagonal()) / self.weight + _LEAST_INFORMATION
        centre = self(free, 1) if self.kernel.differences_forward else None
        length = _STEP_IN_ERRORS if centre is None else _FORWARD_STEP_IN_ERRORS
        steps = np.diag(length / np.sqrt(information))

        def column(j: int) -> Floats:
            ahead = self.fork()
            up = ahead(free + steps[j], 1)
            if centre is None:
                behind = replace(self, kernel=self.kernel.opposite(ahead.kernel))
                down = behind(free - steps[j], 1)
                span = 2 * steps[j, j]
            else:
                down = centre
                span = steps[j, j]
            if not np.isfinite(up.value + down.value):
                return np.asarray(rough[j])
            return np.asarray((up.gradient - down.gradient) / span)

        workers = self.kernel.side_by_side()
        matrix = np.array(list(in_threads(column, range(len(free)), workers)))
        return np.asarray((matrix + matrix.T) / 2)


class Differenced(Objective):
    """Both derivatives from values alone, holding adaptive nodes as the analytic ones do."""

    @property
    def exact(self) -> bool:
        return True

    def __call__(self, free: Floats, order: int = 2, frozen: bool = False) -> Evaluation:
        centre = super().__call__(free, 0, frozen)
        if order == 0 or centre.value == -np.inf:
            return centre

        def value(step: Floats) -> float:
            return Objective.__call__(self, free + step, 0, self.kernel.ignores_node_movement).value

        steps = _GRADIENT_STEP * np.eye(len(free))
        gradient = np.array([value(step) - value(-step) for step in steps]) / (2 * _GRADIENT_STEP)
        steps = _HESSIAN_STEP * np.eye(len(free) if order == 2 else 0)
        hessian = np.zeros_like(steps)
        for i, j in zip(*np.tril_indices(len(steps)), strict=True):
            along = steps[i] + steps[j]
            across = steps[i] - steps[j]
            difference = value(along) + value(-along) - value(across) - value(-across)
            hessian[i, j] = hessian[j, i] = difference / (4 * _HESSIAN_STEP**2)
        finite = np.isfinite(gradient).all() and np.isfinite(hessian).all()
        return Evaluation(centre.value if finite else -np.inf, gradient, hessian)
