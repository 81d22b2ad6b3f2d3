"""The kernel of a model with nested random effects."""

from dataclasses import dataclass

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats
from mixedord.families.family import RowModel
from mixedord.likelihood.integration import Integration, check_affordable
from mixedord.likelihood.kernel import Centre, FactoredPosteriors, GroupPosteriors, Kernel

# After another method, posterior means take the finest of these rules whose nodes stay cheap.
_POINTS_FOR_MEANS = (7, 5, 3)
_NODES_FOR_MEANS = 800
# With fewer points, the Hessian at fixed nodes misses too much of the posterior's spread.
_POINTS_FOR_HESSIAN = 3


@dataclass(frozen=True)
class Nesting:
    """All that the core integrates over. `rows` and `z` are in the tree's order."""

    rows: RowModel
    count: int  # of rows
    tree: _core.Tree
    z: _core.Design  # a constant and the random slopes
    dims: list[int]  # of v, by level
    # (effect, dimension over all levels). Effects lie by equation, and then by column of z.
    cholesky_entries: list[tuple[int, int]]
    weights: list[Floats | None]  # by level and group code


class NestedKernel(Kernel):
    """Gaussian quadrature at every level, of which Laplace's method is one point.

    These are equations 6 to 12 of docs/methods.md.
    """

    def __init__(self, nesting: Nesting, integration: Integration, threads: int) -> None:
        check_affordable(integration, sum(nesting.dims), nesting.count)
        self._nesting = nesting
        self._method = method = integration.method
        tailored = integration.tailored
        core = nesting.rows.nested(
            nesting.tree,
            nesting.z,
            nesting.dims,
            nesting.cholesky_entries,
            nesting.weights[1:],
            method,
            integration.points if tailored is None else tailored.by_level(),
        )
        super().__init__(core, threads, nesting.weights[0])
        self.ignores_node_movement = method == "mvaghermite"
        self.leaves_posteriors = method == "laplace"
        if method in ("mcaghermite", "laplace"):
            self.hessian = "approximate" if integration.points >= _POINTS_FOR_HESSIAN else "poor"

    def modes(self, kernel_params: Floats, rough: bool = False) -> list[GroupPosteriors]:
        return self.core.posteriors(self._state_at_modes(kernel_params, rough))

    def means(self, kernel_params: Floats) -> list[GroupPosteriors]:
        return self.core.posteriors(self._state_at_means(kernel_params))

    def factored(self, kernel_params: Floats, centre: Centre) -> list[FactoredPosteriors]:
        locate = self._state_at_means if centre == "means" else self._state_at_modes
        state = locate(kernel_params)
        levels = zip(self.core.posteriors(state), self.core.path_factors(state), strict=True)
        return [FactoredPosteriors(*level, factors) for level, factors in levels]

    def path_factors(self, kernel_params: Floats) -> list[Floats]:
        """Each level's rows of a factor A of the joint posterior covariance at the modes.

        The shape is (groups, own dimensions, dimensions of this level and those above). With z the
        standard normals of a group's ancestors and then its own, A z is its deviation in a draw.
        """
        return self.core.path_factors(self._state_at_modes(kernel_params))

    def _state_at_means(self, kernel_params: Floats) -> Floats:
        if self._method == "mvaghermite":  # its nodes are centred on the means
            return self.state
        for points in _POINTS_FOR_MEANS:
            if points ** sum(self._nesting.dims) <= _NODES_FOR_MEANS:
                integration = Integration("mvaghermite", points)
                adaptive = NestedKernel(self._nesting, integration, self.threads)
                adaptive.evaluate(kernel_params, 0)
                return adaptive.state  # whose layout depends on neither method nor points
        return self._state_at_modes(kernel_params)

    def _state_at_modes(self, kernel_params: Floats, rough: bool = False) -> Floats:
        # Adaptation starts from the state, so the first modes are worth keeping there.
        unused = np.isnan(self.state[0])
        state = self.state if unused else self.state.copy()
        self.core.modes(kernel_params, state, self.threads, rough)
        return state
