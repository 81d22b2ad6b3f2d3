"""The update of a crossed model, and the factors that it starts from.

The rows move the own normals of their groups. The shared normals are held at zero, since they
belong to every group, and the updated effects' dependence on them is found by differences. That is
Schmidt's form of the Kalman filter.
"""

import warnings
from dataclasses import replace

import numpy as np
import polars as pl

from mixedord.arrays import Flags, Floats, Indices
from mixedord.errors import DataError, MixedordWarning, warn
from mixedord.forks import never_hanging
from mixedord.likelihood.kernel import GroupPosteriors
from mixedord.parameters.cholesky import semidefinite_cholesky
from mixedord.postestimation.update.crossed_rows import STEP, CrossedRows, posterior_factors
from mixedord.postestimation.update.moved import MovedGroups, key_positions
from mixedord.postestimation.update.normals import (
    Normals,
    as_effects,
    has_plain_errors,
    integration_order,
    population_factor,
)
from mixedord.postestimation.update.rows import FurtherRows, further_rows
from mixedord.predict.crossed_factors import FactorColumns, mode_covariances
from mixedord.predict.layers import LayeredResults
from mixedord.results import Effects, Results

# A shared normal with less than this share of each moved effect's variance changes no error by 1%.
_NEGLIGIBLE = 0.01


class CrossedUpdate(MovedGroups):
    def __init__(self, layered: LayeredResults, rows: FurtherRows) -> None:
        results = layered.without_effects
        super().__init__(layered, rows, [summary.enclosing for summary in results.levels])
        self._earlier = [x for x in self.stored("crossed_factors") if x is not None]
        self._columns = FactorColumns.of(results.design, self._earlier[0])
        # By level, then by that level or one that encloses it: each moved group's group there, as
        # a position among those with rows, or else as -1.
        self._owners = [
            {outer: self._owners_of(level, outer) for outer in (level, *summary.enclosing)}
            for level, summary in enumerate(results.levels)
        ]
        for level, summary in enumerate(results.levels):
            for outer in summary.enclosing:
                self._check_nesting(level, outer)

    def _check_nesting(self, level: int, outer: int) -> None:
        """Warn if the known groups of `level` cannot follow those of `outer` that enclose them."""
        results = self.layered.without_effects
        inner, around = (results.design.levels[k] for k in (level, outer))
        vary = all(results.levels[k].covariance.any() for k in (level, outer))
        if not (vary and self.is_known(outer).any()):
            return
        loadings = self._earlier[level][self.is_known(level)][:, :, self._columns.own(outer)]
        if loadings.size and not loadings.any():
            warn(
                f"This model does not hold how the effects of {inner.name!r} are correlated with "
                f"those of {around.name!r}, so update() may move them too far. It is very large, "
                "or is from release 0.1.0 or a scikit-learn estimator. Fit it again on all the "
                "rows, with a model function such as mo.meologit."
            )
        elif key_positions(inner, around) is None:
            warn(
                f"The groups of {inner.name!r} lie within those of {around.name!r}, but the model "
                "does not hold in which, so update() is inaccurate for those without further rows. "
                "Fit it again with that term's groups written as "
                f"{':'.join(dict.fromkeys([*around.keys, *inner.keys]))}."
            )

    def _owners_of(self, level: int, outer: int) -> Indices:
        owners = self.positions(level, outer)
        owners[owners >= len(self.rows.keys[outer])] = -1
        owners[self.rows.groups[level].codes] = self.rows.groups[outer].codes
        return owners

    def modes(self, results: Results, rows: FurtherRows, before: list[Floats]) -> list[Floats]:
        factors = self._prior_factors(results)
        model = _crossed_rows(results, rows, before, factors, self._columns)
        return self._moved(before, factors, model.posteriors())

    def effects(self) -> list[Effects]:
        results = self.layered.without_effects
        before = self.centres("modes")
        priors = self._prior_factors(results)
        model = _crossed_rows(results, self.rows, before, priors, self._columns)
        posteriors = model.posteriors()
        modes = means = self._moved(before, priors, posteriors)
        if not all(map(np.array_equal, before, self.centres("means"))):
            means = self.modes(results, self.rows, self.centres("means"))
        factors = self._on_new_normals(priors, posterior_factors(model, posteriors, self._columns))
        least = [np.linalg.norm(own, axis=2) * _NEGLIGIBLE**0.5 for own in factors]
        for column in range(self._columns.shared):
            loadings = [prior[:, :, column] for prior in priors]
            if any((np.abs(x) > small).any() for x, small in zip(loadings, least, strict=True)):
                shifted = [m + STEP * x for m, x in zip(before, loadings, strict=True)]
                after = self.modes(results, self.rows, shifted)
                loadings = [(a - b) / STEP for a, b in zip(after, modes, strict=True)]
            for own, x in zip(factors, loadings, strict=True):
                own[:, :, column] += x
        moved = []
        for level, own in enumerate(factors):
            spread = _marginal_factors(results, level, own)
            centres = Normals(means[level], spread), Normals(modes[level], spread)
            effects = as_effects(self.keys[level], *centres, has_plain_errors(results, level))
            moved.append(replace(effects, crossed_factors=own + 0.0))
        return moved

    def _prior_factors(self, results: Results) -> list[Floats]:
        """Those stored for the known groups, and the population's for the new."""
        factors = [earlier.copy() for earlier in self._earlier]
        for level, own in enumerate(factors):
            new = ~self.is_known(level)
            own[new, :, self._columns.own(level)] = population_factor(results, level)
        return factors

    def _moved(
        self, before: list[Floats], factors: list[Floats], posteriors: list[GroupPosteriors]
    ) -> list[Floats]:
        after = [centres.copy() for centres in before]
        for centres, own, owners in zip(after, factors, self._owners, strict=True):
            for outer, positions in owners.items():
                normals = np.pad(posteriors[outer].centres, ((0, 1), (0, 0)))[positions]
                centres += np.einsum("ged,gd->ge", own[:, :, self._columns.own(outer)], normals)
        return after

    def _on_new_normals(self, priors: list[Floats], posterior: list[Floats]) -> list[Floats]:
        """The part of the prior factors that was on own normals."""
        factors = [np.zeros_like(prior) for prior in priors]
        for own, prior, owners in zip(factors, priors, self._owners, strict=True):
            for outer, positions in owners.items():
                columns = self._columns.own(outer)
                unmoved = np.eye(self._columns.count)[None, columns]
                own += prior[:, :, columns] @ np.concatenate([posterior[outer], unmoved])[positions]
        return factors


@never_hanging
def with_nesting(results: Results, frame: pl.DataFrame, sample: Flags) -> Results:
    """A fit's record, whose crossed factors then allow for the groups that enclose others, and
    have a remainder. `sample` marks the fitted rows of `frame`."""
    if not results.effects or results.effects[0].crossed_factors is None:
        return results
    with warnings.catch_warnings(action="ignore", category=MixedordWarning):
        try:
            return _with_nesting(results, frame, sample)
        except DataError:  # too many groups are tied together; `update` warns of what is lacking
            return results


def _with_nesting(results: Results, frame: pl.DataFrame, sample: Flags) -> Results:
    layered = LayeredResults.of(results)
    rows = further_rows(layered, frame, sample)[0]
    if rows is None:
        return results
    fitted = [layers.find(keys)[1] for layers, keys in zip(layered.levels, rows.keys, strict=True)]
    roots = [population_factor(results, level) for level in range(len(fitted))]
    factors = [x.crossed_factors.copy() for x in fitted if x.crossed_factors is not None]
    columns = FactorColumns.of(results.design, factors[0])
    priors = [np.zeros_like(own) for own in factors]
    posteriors = []
    for level, (effects, root) in enumerate(zip(fitted, roots, strict=True)):
        priors[level][:, :, columns.own(level)] = root
        posteriors.append(_standardized(effects, factors[level][:, :, : columns.sums], root))
    zeros = [np.zeros_like(effects.modes) for effects in fitted]
    model = _crossed_rows(results, rows, zeros, priors, columns)
    completed = []
    for level, found in enumerate(posterior_factors(model, posteriors, columns)):
        factors[level][:, :, columns.sums :] = roots[level] @ found[:, :, columns.sums :] + 0.0
        effects = replace(fitted[level], crossed_factors=factors[level])
        completed.append(layered.levels[level].with_layer(effects).whole())
    return replace(results, effects=tuple(completed))


def _standardized(effects: Effects, sums: Floats, root: Floats) -> GroupPosteriors:
    """Given the sums, the posterior of the normals that the population's factor multiplies."""
    sizes = np.linalg.norm(root, axis=1)
    sizes[sizes == 0] = 1.0
    inverse = np.linalg.pinv(root / sizes[:, None]) / sizes
    covariances = mode_covariances(effects) - sums @ sums.swapaxes(1, 2)
    return GroupPosteriors(effects.modes @ inverse.T, inverse @ covariances @ inverse.T)


def _crossed_rows(
    results: Results,
    rows: FurtherRows,
    centres: list[Floats],
    factors: list[Floats],
    columns: FactorColumns,
) -> CrossedRows:
    """Under these normal priors, whose first groups are those of the rows."""
    offsets = rows.fixed.etas[0].copy()
    slopes = [np.zeros((level.dims, rows.count)) for level in results.design.levels]
    for level, (z, grouping) in enumerate(zip(rows.z, rows.groups, strict=True)):
        offsets += np.einsum("re,re->r", z[0], centres[level][grouping.codes])
        for outer in (level, *results.levels[level].enclosing):
            loadings = factors[level][:, :, columns.own(outer)][grouping.codes]
            slopes[outer] += np.einsum("re,red->dr", z[0], loadings)
    return CrossedRows(results, rows, offsets, slopes)


def _marginal_factors(results: Results, level: int, factors: Floats) -> Floats:
    """`Effects.mode_factors`, from crossed factors."""
    order = integration_order(results, level)
    marginal = np.zeros((*factors.shape[:2], len(order)))
    marginal[:, order] = semidefinite_cholesky(factors[:, order] @ factors[:, order].swapaxes(1, 2))
    return marginal
