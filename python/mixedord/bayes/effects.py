"""Draws of the random effects. The sampler integrates them out, so they are drawn afterwards, from
a normal distribution with their mean and curvature given each draw of the parameters."""

from collections.abc import Iterator

import numpy as np

from mixedord.arrays import Floats
from mixedord.bayes.draws import DrawSource
from mixedord.likelihood.kernel import Kernel
from mixedord.likelihood.nested import NestedKernel
from mixedord.results import Effects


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
