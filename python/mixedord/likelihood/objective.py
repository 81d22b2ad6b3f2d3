"""The one interface that everything after the likelihood sees: a function of `theta`."""

from typing import Protocol, Self

import numpy as np

from mixedord.arrays import Floats
from mixedord.likelihood.kernel import Evaluation, Kernel
from mixedord.threads import in_threads, processors

_NOTHING = np.zeros(0)


class Parameterization(Protocol):
    """A map from the parameters that are searched to the kernel's."""

    @property
    def size(self) -> int: ...

    def to_kernel(self, theta: Floats) -> tuple[Floats, Floats]:
        """The raw parameters, and their derivatives (raw, theta)."""

    def second_order_term(self, theta: Floats, gradient: Floats) -> Floats:
        """What the map's own curvature adds to the Hessian, given the raw gradient."""


class Objective:
    def __init__(
        self, kernel: Kernel, parameterization: Parameterization, weight: float = 1.0
    ) -> None:
        self.kernel, self.parameterization = kernel, parameterization
        self.weight = weight  # of one observation

    def __call__(self, theta: Floats, order: int = 2, frozen: bool = False) -> Evaluation:
        """The log likelihood with `order` derivatives. See `Kernel.hessian` for the second."""
        kernel_params, jacobian = self.parameterization.to_kernel(theta)
        value, gradient, hessian = self.kernel.evaluate(kernel_params, order, frozen)
        if order == 0 or value == -np.inf:
            return Evaluation(value, _NOTHING, _NOTHING)
        with np.errstate(all="ignore"):
            if order == 2:
                hessian = jacobian.T @ hessian @ jacobian + self.parameterization.second_order_term(
                    theta, gradient
                )
            gradient = gradient @ jacobian
            finite = np.isfinite(gradient.sum() + hessian.sum())
        return Evaluation(value if finite else -np.inf, gradient, hessian)

    @property
    def exact(self) -> bool:
        return self.kernel.hessian == "exact"

    def fork(self, multipliers: Floats | None = None, threads: int | None = None) -> Self:
        """The same function with its own state, and with the units reweighted by `multipliers`."""
        return type(self)(
            self.kernel.fork(multipliers, threads), self.parameterization, self.weight
        )

    def outer(self, theta: Floats, power: int = 1) -> Floats:
        """The sum of the units' score products, each times its multiplier to this power."""
        kernel_params, jacobian = self.parameterization.to_kernel(theta)
        return jacobian.T @ self.kernel.outer(kernel_params, power) @ jacobian

    def differenced_hessian(self, theta: Floats, rough: Floats) -> Floats:
        """By central differences of the gradient, in steps that a rough Hessian makes small."""
        steps = 3e-3 / np.sqrt(np.abs(rough.diagonal()) / self.weight + 10)

        def column(j: int) -> Floats:
            step = steps[j] * np.eye(1, len(theta), j)[0]
            ahead = self.fork()
            up = ahead(theta + step, 1)
            behind = type(self)(
                self.kernel.opposite(ahead.kernel), self.parameterization, self.weight
            )
            down = behind(theta - step, 1)
            if not np.isfinite(up.value + down.value):
                return np.asarray(rough[j])
            return np.asarray((up.gradient - down.gradient) / (2 * steps[j]))

        # A kernel with one unit cannot share its pass out, so the passes are shared instead.
        workers = (self.kernel.threads or processors()) if self.kernel.units == 1 else 1
        matrix = np.array(list(in_threads(column, range(len(theta)), workers)))
        return np.asarray((matrix + matrix.T) / 2)


class Differenced(Objective):
    """Both derivatives from values alone, holding adaptive nodes as the analytic ones do."""

    @property
    def exact(self) -> bool:
        return True

    def __call__(self, theta: Floats, order: int = 2, frozen: bool = False) -> Evaluation:
        centre = super().__call__(theta, 0, frozen)
        if order == 0 or centre.value == -np.inf:
            return centre
        plain, each = Objective(self.kernel, self.parameterization), np.eye(len(theta))

        def at(step: Floats) -> float:
            return plain(theta + step, 0, self.kernel.ignores_node_movement).value

        gradient = np.array([at(1e-5 * e) - at(-1e-5 * e) for e in each]) / 2e-5
        hessian, h = np.zeros((len(theta) if order == 2 else 0,) * 2), 3e-4
        for i, j in zip(*np.tril_indices(len(hessian)), strict=True):
            along, across = h * (each[i] + each[j]), h * (each[i] - each[j])
            bent = at(along) + at(-along) - at(across) - at(-across)
            hessian[i, j] = hessian[j, i] = bent / (4 * h * h)
        finite = np.isfinite(gradient).all() and np.isfinite(hessian).all()
        return Evaluation(centre.value if finite else -np.inf, gradient, hessian)
