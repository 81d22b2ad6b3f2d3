"""A likelihood of the core, with the state that one search over its parameters keeps."""

from collections.abc import Iterator
from copy import copy
from typing import Literal, NamedTuple, Self

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats
from mixedord.parameters.cholesky import semidefinite_cholesky
from mixedord.threads import processors

_SCORES_AT_ONCE = 1 << 21  # 16 MiB of them
_GOLDEN_SECTION = (5**0.5 - 1) / 2

GroupPosteriors = _core.GroupPosteriors


Centre = Literal["means", "modes"]


class FactoredPosteriors(NamedTuple):
    """One level's `GroupPosteriors`, with its rows of a factor of their joint covariance."""

    centres: Floats
    covariances: Floats
    factors: Floats  # as `NestedKernel.path_factors`; a crossed level has no levels above it


class Evaluation(NamedTuple):
    """The value is minus infinity at impossible parameters. What was not asked for is empty."""

    value: float
    gradient: Floats
    hessian: Floats


class Kernel:
    """A log likelihood: a sum over rows or top-level clusters, each times its multiplier.

    The kernel parameters are a coefficient for each design column, and then the entries of the
    Cholesky factor L. The effects u = L v add to the linear predictor, with v standard normal.
    """

    # "approximate" is good enough to step with, and "poor" is not.
    hessian: Literal["exact", "approximate", "poor"] = "exact"
    # Whether the gradient leaves out the movement of adaptive nodes, as mvaghermite's does.
    ignores_node_movement = False
    # Whether random probes estimate a part of it, so that the gradient is not quite the value's.
    has_probes = False
    # Whether forward differences of the gradient give the Hessian, at half the cost of central.
    differences_forward = False
    # Whether a pass divides among threads by units. If not, passes are better run side by side.
    divides_by_units = True
    # Whether a gradient leaves the modes and inverse curvatures for `last_posteriors`.
    leaves_posteriors = False
    # The kernel parameter behind each of the core's, where the core repeats some.
    repeated: list[int] | None = None

    def __init__(self, core: _core.Likelihood, threads: int, multipliers: Floats | None) -> None:
        self.core = core
        self.threads = threads
        self.multipliers = multipliers
        # Where the core last found the random effects, and starts from. Only the core reads it.
        self.state = np.full(core.state_size, np.nan)

    @property
    def units(self) -> int:
        return self.core.units

    @property
    def has_multipliers(self) -> bool:
        return self.multipliers is not None

    def evaluate(self, kernel_params: Floats, order: int, frozen: bool = False) -> Evaluation:
        """With `order` derivatives. `frozen` keeps the nodes of the last evaluation."""
        sums = self.core.evaluate(
            kernel_params, order, self.state, self.threads, self.multipliers, frozen=frozen
        )
        return Evaluation(sums.value, sums.gradient, sums.hessian)

    def scores(self, kernel_params: Floats) -> Iterator[tuple[slice, Floats]]:
        """Runs of units, with the gradient of each before its multiplier."""
        step = max(_SCORES_AT_ONCE // len(kernel_params), 1)
        for start in range(0, self.units, step):
            run = (start, min(start + step, self.units))
            sums = self.core.evaluate(kernel_params, 1, self.state, self.threads, scores=run)
            yield slice(*run), sums.scores

    def outer(
        self, kernel_params: Floats, power: int = 1, jacobian: Floats | None = None
    ) -> Floats:
        """The sum of the scores' outer products, each times its multiplier to this power. The
        scores are first multiplied by `jacobian`, if there is one."""
        size = len(kernel_params) if jacobian is None else jacobian.shape[1]
        total = np.zeros((size, size))
        for run, own in self.scores(kernel_params):
            scores = own if jacobian is None else own @ jacobian
            weights = 1.0 if self.multipliers is None else self.multipliers[run] ** power
            total += (scores.T * weights) @ scores
        return total

    def fork(self, multipliers: Floats | None = None, threads: int | None = None) -> Self:
        """A kernel with its own copy of the state, and its units reweighted by `multipliers`."""
        forked = copy(self)
        forked.state = self.state.copy()
        forked.threads = self.threads if threads is None else threads
        if multipliers is not None:
            own = 1.0 if self.multipliers is None else self.multipliers
            forked.multipliers = multipliers * own
        return forked

    def start_from(self, other: Self) -> None:
        """Seek the random effects from where `other`, of the same model, last found them."""
        self.state[:] = other.state

    def sample(self, count: int) -> Self | None:
        """A fork that estimates the sums from `count` of the units, if it can.

        Neighbouring ids are often alike, as those of one site are, so each stretch of the units
        gives one. Its place in the stretch varies, since ids may also repeat a pattern.
        """
        if self.multipliers is not None:
            return None
        stretches = np.arange(count)
        places = (stretches + (stretches + 1) * _GOLDEN_SECTION % 1) * self.units / count
        taken = np.bincount(places.astype(np.intp), minlength=self.units)
        return self.fork(np.asarray(taken * (self.units / count)))

    def opposite(self, moved: Self) -> Self:
        """A fork whose state expects the reverse of the step that the fork `moved` has taken."""
        forked = self.fork()
        forked.state += self.state - moved.state
        return forked

    def modes(self, kernel_params: Floats, rough: bool = False) -> list[GroupPosteriors]:
        """Each level's posterior modes, with the inverse curvature there. They may be `rough`
        where they only serve as a start."""
        return []

    def means(self, kernel_params: Floats) -> list[GroupPosteriors]:
        """Each level's posterior means and covariances; the modes where those are out of reach.
        `kernel_params` is at, or negligibly near, the parameters of the last evaluation."""
        return self.modes(kernel_params)

    def factored(self, kernel_params: Floats, centre: Centre) -> list[FactoredPosteriors]:
        """`means` or `modes`, with what is known of the covariances between levels."""
        levels = self.means(kernel_params) if centre == "means" else self.modes(kernel_params)
        return [
            FactoredPosteriors(centres, covariances, semidefinite_cholesky(covariances))
            for centres, covariances in levels
        ]

    def last_posteriors(self) -> list[GroupPosteriors]:
        """Each level's, as the last evaluation left them. See `leaves_posteriors`."""
        return self.core.posteriors(self.state)

    def side_by_side(self) -> int:
        """How many independent passes are worth running at once."""
        if self.divides_by_units and self.units > 1:
            return 1
        return self.threads or processors()

    def mode_sums(self, kernel_params: Floats) -> Floats:
        """For each dimension, three sums over groups: of the squared mode, of the share of the
        prior's variance that the data removed, and of that share's square. The first two are equal
        when the variance suits the data."""
        by_level = []
        for centres, covariances in self.modes(kernel_params, rough=True):
            removed = 1 - np.einsum("gdd->dg", covariances)
            by_level.append(np.array([centres.T**2, removed, removed**2]).sum(axis=2))
        return np.concatenate(by_level, axis=1)
