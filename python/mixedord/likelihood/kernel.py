"""A likelihood of the core, with the state that one search over its raw parameters keeps."""

from collections.abc import Iterator
from copy import copy
from typing import Literal, NamedTuple, Self

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats

_SCORES_AT_ONCE = 1 << 21  # numbers


class Evaluation(NamedTuple):
    """The value is minus infinity at impossible parameters. What was not asked for is empty."""

    value: float
    gradient: Floats
    hessian: Floats


class GroupPosteriors(NamedTuple):
    """One level's standard effects v, by group code."""

    centres: Floats  # (groups, dimensions)
    covariances: Floats  # (groups, dimensions, dimensions)


class Kernel:
    """A sum over units, which are rows or top-level groups, each times its multiplier."""

    # "approximate" is good enough to step with, and "poor" is not.
    hessian: Literal["exact", "approximate", "poor"] = "exact"
    # Whether the gradient leaves out the movement of adaptive nodes, as mvaghermite's does.
    ignores_node_movement = False
    # The raw parameter behind each of the core's, where the two differ.
    repeated: list[int] | None = None

    def __init__(self, core: _core.Likelihood, threads: int, multipliers: Floats | None) -> None:
        self.core, self.threads, self.multipliers = core, threads, multipliers
        self.state = np.full(core.state_size, np.nan)

    @property
    def units(self) -> int:
        return self.core.units

    def evaluate(self, kernel_params: Floats, order: int, frozen: bool = False) -> Evaluation:
        """With `order` derivatives. `frozen` keeps the nodes of the last evaluation."""
        value, gradient, hessian, _ = self.core.evaluate(
            kernel_params, order, self.state, self.threads, self.multipliers, frozen=frozen
        )
        side = len(kernel_params) if order == 2 else 0
        return Evaluation(value, gradient, hessian.reshape(side, side))

    def scores(self, kernel_params: Floats) -> Iterator[tuple[slice, Floats]]:
        """Runs of units, with the gradient of each before its multiplier."""
        step = max(_SCORES_AT_ONCE // len(kernel_params), 1)
        for start in range(0, self.units, step):
            run = (start, min(start + step, self.units))
            flat = self.core.evaluate(kernel_params, 1, self.state, self.threads, scores=run)[3]
            yield slice(*run), flat.reshape(-1, len(kernel_params))

    def outer(self, kernel_params: Floats, power: int = 1) -> Floats:
        """The sum of the scores' outer products, each times its multiplier to this power."""
        total = np.zeros((len(kernel_params), len(kernel_params)))
        for run, scores in self.scores(kernel_params):
            weights = 1.0 if self.multipliers is None else self.multipliers[run] ** power
            total += (scores.T * weights) @ scores
        return total

    def fork(self, multipliers: Floats | None = None, threads: int | None = None) -> Self:
        """A kernel with its own copy of the state, and its units reweighted by `multipliers`."""
        forked = copy(self)
        forked.state = self.state.copy()
        forked.threads = self.threads if threads is None else threads
        if multipliers is not None:
            forked.multipliers = multipliers * (
                1.0 if self.multipliers is None else self.multipliers
            )
        return forked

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
        `raw` is at, or negligibly near, the parameters of the last evaluation."""
        return self.modes(kernel_params)

    def mode_sums(self, kernel_params: Floats) -> Floats:
        """For each dimension, the sums over groups of the squared mode and of the share of the
        prior's variance that the data removed. They are equal when the variance suits the data."""
        levels = self.modes(kernel_params, rough=True)
        squares = [np.einsum("gd,gd->d", level.centres, level.centres) for level in levels]
        removed = [len(level.centres) - np.einsum("gdd->d", level.covariances) for level in levels]
        return np.array([np.concatenate(squares), np.concatenate(removed)])
