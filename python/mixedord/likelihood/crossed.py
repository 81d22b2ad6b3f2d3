"""The kernels of a model with crossed random effects: Laplace's method, or quadrature if small."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mixedord import _core
from mixedord.arrays import Floats, Indices
from mixedord.design.info import Level
from mixedord.design.matrices import Grouping
from mixedord.likelihood.kernel import Evaluation, GroupPosteriors, Kernel

_WHOLE = -1  # the level whose one group is the whole sample
# In rows times effects. A smaller model is so quick that central differences' extra digit is free.
_LEAST_FOR_FORWARD = 10_000


class LaplaceKernel(Kernel):
    """Laplace's method over all effects at once: equations 12 and 13 of docs/methods.md."""

    hessian = "approximate"
    divides_by_units = False
    leaves_posteriors = True

    def __init__(
        self,
        core: _core.Likelihood,
        threads: int,
        multipliers: Floats | None = None,
        row_effects: int = 0,
    ) -> None:
        """`row_effects` is the number of rows times the effects that each has."""
        super().__init__(core, threads, multipliers)
        self.differences_forward = row_effects >= _LEAST_FOR_FORWARD
        self._modes: list[GroupPosteriors] = []
        self._modes_key: object = None

    def modes(self, kernel_params: Floats, rough: bool = False) -> list[GroupPosteriors]:
        # They stand in for the means too, and each search costs as much as a gradient.
        key = (kernel_params.tobytes(), rough)
        if key != self._modes_key:
            self.core.modes(kernel_params, self.state, self.threads, rough)
            self._modes = self.core.posteriors(self.state)
            self._modes_key = key
        return self._modes


@dataclass(frozen=True)
class _HostedLevel:
    """A level whose groups' effects are dimensions of the groups of a nested level, its host."""

    host: int
    host_groups: Indices  # for each group, the host's group that contains it
    ranks: Indices  # for each group, its number among those in the same host group
    dims: Indices  # (ranks, own effects): which of the host's dimensions these are


class NestedForm:
    """A crossed model written as a nested one, like `_all: R.a || b:` in Stata's manual.

    The level `leaf` stays nested, as do those above it. The groups of any other level become random
    slopes on their indicators, in the deepest level of that chain that contains them whole.
    """

    def __init__(
        self, levels: tuple[Level, ...], groups: tuple[Grouping, ...], dims: list[int], leaf: int
    ) -> None:
        def ancestry(level: int | None) -> list[int]:
            return [_WHOLE] if level is None else [level, *ancestry(levels[level].parent)]

        self._groups = groups
        self._hosted: list[_HostedLevel] = []
        sizes: dict[int, int] = {}
        for level, grouping in enumerate(groups):
            host = next(outer for outer in ancestry(level) if outer in ancestry(leaf))
            host_groups = np.zeros(len(grouping.keys), np.intp)
            if host != _WHOLE:
                host_groups[grouping.codes] = groups[host].codes
            ranks = _ranks_within(host_groups)
            first = sizes.get(host, 0)
            sizes[host] = first + (int(ranks.max()) + 1) * dims[level]
            own = np.arange(first, sizes[host]).reshape(-1, dims[level])
            self._hosted.append(_HostedLevel(host, host_groups, ranks, own))
        self._chain = sorted(sizes)
        self.dims = [sizes[host] for host in self._chain]  # of each nested level

    def groups(self) -> tuple[Grouping, ...]:
        """The groups of the nested levels, outermost first."""
        whole = Grouping(np.zeros_like(self._groups[0].codes), pl.DataFrame(), ())
        return tuple(whole if host == _WHOLE else self._groups[host] for host in self._chain)

    def expand(
        self, slopes: list[Floats], cholesky_entries: list[tuple[int, int]]
    ) -> tuple[list[Floats], list[tuple[int, int]], list[int]]:
        """The nested model's slope columns, its Cholesky entries, and which of the crossed model's
        entries each one repeats. Column 0 is the constant."""
        columns = list(slopes)
        entries = []
        sources = []
        added: dict[tuple[int, int, int], int] = {}  # the new column of each level, rank and column
        # For each of the crossed model's dimensions: its level, and the host's dimensions by rank.
        copies = [(k, own) for k, hosted in enumerate(self._hosted) for own in hosted.dims.T]
        for source, (column, dimension) in enumerate(cholesky_entries):
            level, host_dims = copies[dimension]
            hosted = self._hosted[level]
            above = sum(self.dims[: self._chain.index(hosted.host)])
            for rank, host_dim in enumerate(host_dims.tolist()):
                key = (level, rank, column)
                if len(host_dims) > 1 and key not in added:
                    indicator = (hosted.ranks == rank)[self._groups[level].codes]
                    columns.append(indicator * (slopes[column - 1] if column else 1.0))
                    added[key] = len(columns)
                entries.append((added.get(key, column), above + host_dim))
                sources.append(source)
        return columns, entries, sources

    def by_level(self, nested: list[GroupPosteriors]) -> list[GroupPosteriors]:
        """The crossed levels' posteriors, cut from those of their hosts."""
        found = []
        for hosted in self._hosted:
            centres, covariances = nested[self._chain.index(hosted.host)]
            groups = hosted.host_groups[:, None]
            own = hosted.dims[hosted.ranks]
            blocks = covariances[groups[:, :, None], own[:, :, None], own[:, None, :]]
            found.append(GroupPosteriors(centres[groups, own], blocks))
        return found


def nested_form(
    levels: tuple[Level, ...], groups: tuple[Grouping, ...], dims: list[int]
) -> NestedForm:
    """The form with the fewest dimensions, all of which quadrature integrates over at once."""
    forms = (NestedForm(levels, groups, dims, leaf) for leaf in range(len(dims)))
    return min(forms, key=lambda form: sum(form.dims))


def _ranks_within(codes: Indices) -> Indices:
    """For each element, how many earlier ones have the same code."""
    order = codes.argsort(kind="stable")
    ranks = np.empty_like(codes)
    ranks[order] = np.arange(len(order)) - codes[order].searchsorted(codes[order])
    return ranks


class CrossedAsNestedKernel(Kernel):
    """Quadrature on the `nested` kernel of a `NestedForm`, with the `sources` of its `expand`."""

    def __init__(self, nested: Kernel, form: NestedForm, sources: list[int]) -> None:
        super().__init__(nested.core, nested.threads, nested.multipliers)
        self._nested = nested
        self._form = form
        self.state = nested.state
        self.hessian = nested.hessian
        self.ignores_node_movement = nested.ignores_node_movement
        fixed = nested.core.size - len(sources)
        self.repeated = [*range(fixed), *(fixed + source for source in sources)]
        self._repeat = np.eye(max(self.repeated) + 1)[self.repeated]

    def evaluate(self, kernel_params: Floats, order: int, frozen: bool = False) -> Evaluation:
        repeat = self._repeat
        value, gradient, hessian = self._nested.evaluate(repeat @ kernel_params, order, frozen)
        return Evaluation(
            value,
            gradient @ repeat if order > 0 else gradient,
            repeat.T @ hessian @ repeat if order > 1 else hessian,
        )

    def scores(self, kernel_params: Floats) -> Iterator[tuple[slice, Floats]]:
        for run, scores in self._nested.scores(self._repeat @ kernel_params):
            yield run, scores @ self._repeat

    def fork(self, multipliers: Floats | None = None, threads: int | None = None) -> Self:
        forked = copy(self)
        forked._nested = nested = self._nested.fork(multipliers, threads)
        forked.state = nested.state
        forked.threads = nested.threads
        forked.multipliers = nested.multipliers
        return forked

    def modes(self, kernel_params: Floats, rough: bool = False) -> list[GroupPosteriors]:
        return self._form.by_level(self._nested.modes(self._repeat @ kernel_params, rough))

    def means(self, kernel_params: Floats) -> list[GroupPosteriors]:
        return self._form.by_level(self._nested.means(self._repeat @ kernel_params))
