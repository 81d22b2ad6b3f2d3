"""Draws of the random effects. The sampler integrates them out, so they are drawn afterwards, from
a normal distribution with their mean and curvature given each draw of the parameters."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mixedord.arrays import Floats, Indices
from mixedord.bayes.draws import DrawSource
from mixedord.errors import ModelError
from mixedord.likelihood.kernel import Kernel
from mixedord.likelihood.nested import NestedKernel
from mixedord.options.checks import check_count
from mixedord.results import DrawnEffects, Draws, Effects
from mixedord.storage.model_file import MAX_BYTES

_BYTES_PER_NUMBER = 21  # in a model file


def evenly_spaced(count: int, most: int) -> Indices:
    return np.linspace(0, count - 1, min(most, count)).astype(np.intp)


def with_effect_draws(draws: Draws, source: DrawSource | None, most: int) -> Draws:
    """The record with at most this many draws of the effects: those that `predict` would use."""
    if most != 0:
        most = check_count("draws", most, 2)
    if most == 0 or not draws.model.levels:
        return replace(draws, effect_draws=(), effects=())
    if source is None:
        kept = evenly_spaced(len(draws.effect_draws), most)
        effects = tuple(replace(level, values=level.values[kept]) for level in draws.effects)
        return replace(
            draws, effect_draws=tuple(draws.effect_draws[i] for i in kept), effects=effects
        )
    chosen = evenly_spaced(len(draws.flat), most).tolist()
    drawer = EffectDraws(source, draws.seed)
    first = drawer.at(chosen[0], modes=False)
    each = sum(level.means.size for level in first)
    room = (MAX_BYTES // _BYTES_PER_NUMBER - draws.values.size) // each
    if len(chosen) > room:
        raise ModelError(
            f"{len(chosen):,} draws of {each:,} effects are too many for a model file. Pass "
            f"draws={max(room * 9 // 10, 0)} or fewer; draws=0 keeps no effects."
        )
    drawn = [first, *(drawer.at(draw, modes=False) for draw in chosen[1:])]
    effects = tuple(
        DrawnEffects(level[0].keys, np.array([draw.means for draw in level]))
        for level in zip(*drawn, strict=True)
    )
    return replace(draws, effect_draws=tuple(chosen), effects=effects)


class SavedEffectDraws:
    """As `EffectDraws`, at the draws that a saved posterior kept."""

    def __init__(self, draws: Draws) -> None:
        self._levels = draws.effects
        self._positions = {draw: position for position, draw in enumerate(draws.effect_draws)}

    def at(self, draw: int, modes: bool) -> tuple[Effects, ...]:
        assert not modes
        return tuple(level.at(self._positions[draw]) for level in self._levels)


class EffectDraws:
    def __init__(self, source: DrawSource, seed: int) -> None:
        self._source = source
        self._seed = seed
        data = source.training.local
        self._groups = data.rows.groups
        self._keys = [data.group_keys(level) for level in range(len(self._groups))]

    def at(self, draw: int, modes: bool) -> tuple[Effects, ...]:
        """A draw of every effect, or with `modes` their modes, in the place of the predictions."""
        target = self._source.target
        kernel_params = target.kernel_params(self._source.points[draw])
        kernel = target.kernel.fork()
        levels = kernel.modes(kernel_params) if modes else kernel.means(kernel_params)
        noise = self._noise(kernel, kernel_params, np.random.default_rng([self._seed, draw]))
        found = []
        for keys, level, factor in zip(
            self._keys, levels, target.factors(kernel_params), strict=True
        ):
            standard = level.centres if modes else level.centres - next(noise)
            effects = standard @ factor.T
            errors = np.zeros_like(effects)
            found.append(Effects(keys, effects, errors, effects, errors))
        return tuple(found)

    def _noise(
        self, kernel: Kernel, kernel_params: Floats, random: np.random.Generator
    ) -> Iterator[Floats]:
        """For each level, normal deviates with its standard effects' posterior covariance."""
        if not isinstance(kernel, NestedKernel):
            # Crossed effects come with no covariances between groups.
            for centres, covariances in kernel.modes(kernel_params):
                normals = random.standard_normal(centres.shape)
                yield np.einsum("gij,gj->gi", np.linalg.cholesky(covariances), normals)
            return
        factors = kernel.path_factors(kernel_params)
        path = np.zeros((len(factors[0]), 0))  # the normals of each group and those above it
        for level, factor in enumerate(factors):
            if level:
                parents = np.empty(len(factor), np.intp)
                parents[self._groups[level].codes] = self._groups[level - 1].codes
                path = path[parents]
            path = np.hstack([path, random.standard_normal(factor.shape[:2])])
            yield np.einsum("gik,gk->gi", factor, path)
