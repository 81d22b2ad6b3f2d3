"""The kernel of a model with nested random effects."""

from dataclasses import dataclass

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats
from mixedord.likelihood.integration import Integration, check_affordable
from mixedord.likelihood.kernel import GroupPosteriors, Kernel

_NODES_FOR_MEANS = 800


@dataclass(frozen=True)
class Nesting:
    """All that the core integrates over. `rows` and `z` are in the tree's order."""

    rows: _core.Bounded
    count: int
    tree: _core.Tree
    z: _core.Design
    dims: list[int]
    cholesky_entries: list[tuple[int, int]]
    weights: list[Floats | None]  # by level and group code


class NestedKernel(Kernel):
    def __init__(self, nesting: Nesting, integration: Integration, threads: int) -> None:
        check_affordable(integration, sum(nesting.dims), nesting.count)
        self.nesting, method, points = nesting, integration.method, integration.points
        core = nesting.rows.nested(
            nesting.tree,
            nesting.z,
            nesting.dims,
            nesting.cholesky_entries,
            nesting.weights[1:],
            method,
            points,
        )
        super().__init__(core, threads, nesting.weights[0])
        self.ignores_node_movement = method == "mvaghermite"
        if method in ("mcaghermite", "laplace"):
            self.hessian = "approximate" if points >= 3 else "poor"

    def modes(self, kernel_params: Floats, rough: bool = False) -> list[GroupPosteriors]:
        # Adaptation starts from the state, so the first modes are worth keeping there.
        state = self.state if np.isnan(self.state[0]) else self.state.copy()
        self.core.modes(kernel_params, state, self.threads, rough)
        return self._read(state)

    def means(self, kernel_params: Floats) -> list[GroupPosteriors]:
        if self.ignores_node_movement:
            return self._read(self.state)
        for points in (7, 5, 3):
            if points ** sum(self.nesting.dims) <= _NODES_FOR_MEANS:
                adaptive = NestedKernel(
                    self.nesting, Integration("mvaghermite", points), self.threads
                )
                adaptive.evaluate(kernel_params, 0)
                return adaptive.means(kernel_params)
        return self.modes(kernel_params)

    def _read(self, state: Floats) -> list[GroupPosteriors]:
        dims = self.nesting.dims
        maps = state.reshape(-1, max(dims), 1 + sum(dims))  # v = m + A z, as rows [m, A]
        found = []
        for positions, own in zip(self.nesting.tree.positions(), dims, strict=True):
            level = maps[:, :own].take(positions.astype(np.intp), axis=0)
            factors = level[:, :, 1:]
            found.append(
                GroupPosteriors(level[:, :, 0], np.einsum("gik,gjk->gij", factors, factors))
            )
        return found
