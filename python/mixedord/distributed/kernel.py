"""A likelihood whose shards are on the workers: parameters go out, and their sums come back.

A shard's adaptive nodes are the result of one task and an input of the next. Nothing is changed in
place, so Dask rebuilds a lost shard's nodes exactly, by running its tasks again.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import partial, reduce
from operator import add, itemgetter
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from mixedord.arrays import Floats
from mixedord.distributed.cluster import Cluster, Future
from mixedord.distributed.shard import KernelRecipe, Shard
from mixedord.errors import ModelError
from mixedord.estimation.data import LocalData
from mixedord.likelihood.kernel import (
    Centre,
    Evaluation,
    FactoredPosteriors,
    GroupPosteriors,
    Kernel,
)

T = TypeVar("T")
Posteriors = TypeVar("Posteriors", GroupPosteriors, FactoredPosteriors)
Action = Callable[[LocalData, Kernel], T]


class RemoteKernel(Kernel):
    """Sums are added in the order of the shards, whichever worker has them."""

    def __init__(self, cluster: Cluster, shards: list[Future], recipe: KernelRecipe) -> None:
        self._cluster = cluster
        self._shards = shards
        self.threads = 1
        # A task goes to a worker that has one of its inputs, so each shard has inputs of its own.
        self._setups = cluster.map(partial(_set_up, recipe), shards)
        self._steps: list[Future | None] = [None] * len(shards)
        descriptions = cluster.ask(_describe, shards, self._setups)
        self._units = [description.units for description in descriptions]
        first = descriptions[0]
        self._stateful = first.stateful
        self._weighted = first.weighted
        self.hessian = first.hessian
        self.ignores_node_movement = first.ignores_node_movement
        self.leaves_posteriors = first.leaves_posteriors

    @property
    def units(self) -> int:
        return sum(self._units)

    @property
    def has_multipliers(self) -> bool:
        return self._weighted

    def each(self, action: Action[T]) -> list[T]:
        """What `action` gives on each shard's rows and kernel."""
        inputs = (self._shards, self._setups, self._steps)
        if not self._stateful:
            return self._cluster.ask(partial(_ask, action), *inputs)
        steps = self._cluster.map(partial(_step, action), *inputs)
        answers = self._cluster.ask(itemgetter(1), steps)
        self._steps = steps
        return answers

    def _call(self, method: str, kernel_params: Floats, *arguments: object) -> list[Any]:
        # An array that Dask unpickles may not be aligned, which the core needs.
        return self.each(partial(_method, method, kernel_params.tolist(), arguments))

    def evaluate(self, kernel_params: Floats, order: int, frozen: bool = False) -> Evaluation:
        evaluations: list[Evaluation] = self._call("evaluate", kernel_params, order, frozen)
        for each in evaluations:
            if each.value == -np.inf:
                return each
        return Evaluation(*(reduce(add, terms) for terms in zip(*evaluations, strict=True)))

    def scores(self, kernel_params: Floats) -> Iterator[tuple[slice, Floats]]:
        raise ModelError("The rows of a distributed fit stay on the workers, as do their scores.")

    def outer(
        self, kernel_params: Floats, power: int = 1, jacobian: Floats | None = None
    ) -> Floats:
        return np.asarray(reduce(add, self._call("outer", kernel_params, power, jacobian)))

    def mode_sums(self, kernel_params: Floats) -> Floats:
        return np.asarray(reduce(add, self._call("mode_sums", kernel_params)))

    def modes(self, kernel_params: Floats, rough: bool = False) -> list[GroupPosteriors]:
        return _joined(self._call("modes", kernel_params, rough))

    def means(self, kernel_params: Floats) -> list[GroupPosteriors]:
        return _joined(self._call("means", kernel_params))

    def factored(self, kernel_params: Floats, centre: Centre) -> list[FactoredPosteriors]:
        return _joined(self._call("factored", kernel_params, centre))

    def last_posteriors(self) -> list[GroupPosteriors]:
        return _joined(self.each(_last_posteriors))

    def start_from(self, other: Self) -> None:
        self._steps = other._steps

    def sample(self, count: int) -> None:
        return None  # a pass over all shards takes no more messages

    def opposite(self, moved: Self) -> Self:
        return self.fork()  # the states stay on the workers

    def fork(self, multipliers: Floats | None = None, threads: int | None = None) -> Self:
        forked = copy(self)
        if multipliers is not None:
            forked._weighted = True
            runs = np.split(multipliers, np.cumsum(self._units)[:-1])
            forked._setups = [
                self._cluster.submit(partial(_reweight, run), shard, setup)
                for run, shard, setup in zip(runs, self._shards, self._setups, strict=True)
            ]
        return forked


def _joined(shards: list[list[Posteriors]]) -> list[Posteriors]:
    return [
        level[0]._make(map(np.concatenate, zip(*level, strict=True)))
        for level in zip(*shards, strict=True)
    ]


# What follows runs on the workers.


@dataclass(frozen=True)  # not a tuple, which Dask would search for tasks
class _Setup:
    recipe: KernelRecipe
    multipliers: Floats | None = None


def _set_up(recipe: KernelRecipe, _: Shard) -> _Setup:
    return _Setup(recipe)


def _reweight(multipliers: Floats, _: Shard, setup: _Setup) -> _Setup:
    earlier = 1.0 if setup.multipliers is None else setup.multipliers
    return _Setup(setup.recipe, multipliers * earlier)


class _Description(NamedTuple):
    """A shard's kernel, as far as the driver must know it."""

    units: int
    stateful: bool  # whether it has adaptive nodes to pass from task to task
    weighted: bool
    hessian: Any
    ignores_node_movement: bool
    leaves_posteriors: bool


def _describe(shard: Shard, setup: _Setup) -> _Description:
    kernel = shard.kernel(setup.recipe)
    return _Description(
        kernel.units,
        stateful=len(kernel.state) > 0,
        weighted=kernel.has_multipliers,
        hessian=kernel.hessian,
        ignores_node_movement=kernel.ignores_node_movement,
        leaves_posteriors=kernel.leaves_posteriors,
    )


def _last_posteriors(_: LocalData, kernel: Kernel) -> list[GroupPosteriors]:
    return kernel.last_posteriors()


def _step(
    action: Action[T], shard: Shard, setup: _Setup, last: tuple[Floats, object] | None
) -> tuple[Floats, T]:
    kernel = shard.kernel(setup.recipe).fork(setup.multipliers)
    if last is not None:
        kernel.state[:] = last[0]
    return kernel.state, action(shard.data, kernel)


def _ask(action: Action[T], shard: Shard, setup: _Setup, last: None) -> T:
    return _step(action, shard, setup, last)[1]


def _method(
    name: str,
    kernel_params: list[float],
    arguments: tuple[object, ...],
    _: LocalData,
    kernel: Kernel,
) -> Any:
    return getattr(kernel, name)(np.array(kernel_params), *arguments)
