"""A likelihood of the core against finite differences of itself."""

import numpy as np
import pytest


def check(likelihood, kernel_params, frozen=False, hessian=True):
    state = np.full(likelihood.state_size, np.nan)
    multipliers = np.random.default_rng(2).uniform(0, 2, likelihood.units)

    def at(point, order=1, **more):
        return likelihood.evaluate(point, order, state, 1, multipliers, **more)

    at(kernel_params)
    _, gradient, second, scores = at(kernel_params, 2, frozen=frozen, scores=(0, likelihood.units))
    np.testing.assert_allclose(multipliers @ scores, gradient, atol=1e-9)
    for j, step in enumerate(2e-6 * np.eye(kernel_params.size)):
        up, down = at(kernel_params + step, frozen=frozen), at(kernel_params - step, frozen=frozen)
        assert gradient[j] == pytest.approx((up.value - down.value) / 4e-6, rel=1e-6, abs=1e-6)
        if hessian:
            row = second[j]
            np.testing.assert_allclose(
                row, (up.gradient - down.gradient) / 4e-6, rtol=1e-6, atol=1e-5
            )
