"""The update of a nested model, in which the rows move every group of their outermost groups."""

from itertools import accumulate

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats
from mixedord.errors import DataError
from mixedord.likelihood.integration import Integration, choose_integration
from mixedord.likelihood.kernel import Centre, FactoredPosteriors
from mixedord.likelihood.nested import NestedKernel, Nesting
from mixedord.postestimation.update.moved import MovedGroups
from mixedord.postestimation.update.normals import (
    Normals,
    as_effects,
    has_plain_errors,
    population_factor,
)
from mixedord.postestimation.update.posteriors import ALL_CORES, StandardRows, unit_parameters
from mixedord.postestimation.update.rows import FurtherRows
from mixedord.predict.layers import LayeredResults
from mixedord.results import Effects, Results


class NestedUpdate(MovedGroups):
    def __init__(self, layered: LayeredResults, rows: FurtherRows) -> None:
        inner = range(1, len(layered.levels))
        super().__init__(layered, rows, [[], *([0] for _ in inner)])
        self._parents = {level: self.positions(level, level - 1) for level in inner}

    def modes(self, results: Results, rows: FurtherRows, before: list[Floats]) -> list[Floats]:
        return [x.centres for x in self._posteriors(results, rows, before, "modes")]

    def effects(self) -> list[Effects]:
        results = self.layered.without_effects
        means = self._posteriors(results, self.rows, self.centres("means"), "means")
        modes = self._posteriors(results, self.rows, self.centres("modes"), "modes")
        return [
            as_effects(keys, means[level], modes[level], has_plain_errors(results, level))
            for level, keys in enumerate(self.keys)
        ]

    def _posteriors(
        self, results: Results, rows: FurtherRows, before: list[Floats], centre: Centre
    ) -> list[Normals]:
        priors = list(map(Normals, before, self._prior_factors(results, centre)))
        standard = _standard_posteriors(results, rows, priors, centre)
        found = []
        path: Normals | None = None
        for level, (prior, own) in enumerate(zip(priors, standard, strict=True)):
            if path is not None:
                parents = self._parents[level]
                path = Normals(path.centres[parents], path.factors[parents])
            path = _along_path(own, path, len(prior.centres))
            moves = np.einsum("ged,gd->ge", prior.factors, path.centres)
            found.append(Normals(prior.centres + moves, prior.factors @ path.factors))
        return found

    def _prior_factors(self, results: Results, centre: Centre) -> list[Floats]:
        """Those stored for the known groups, and the population's for the new."""
        prefix = "mean" if centre == "means" else "mode"
        stored = zip(self.stored(f"{prefix}_factors"), self.stored(f"{prefix}_errors"), strict=True)
        found = []
        for level, (factors, errors) in enumerate(stored):
            assert errors is not None
            factors = errors[:, :, None] if factors is None else factors
            population = population_factor(results, level)
            factors[~self.is_known(level), :, -population.shape[1] :] = population
            found.append(factors)
        return found


def _along_path(own: FactoredPosteriors, outer: Normals | None, groups: int) -> Normals:
    """The posterior of v for each group and those above it. Without rows, its own v is as it was,
    so its effects move only with those above."""
    with_rows, dims, path_dims = own.factors.shape
    first = path_dims - dims
    centres = np.zeros((groups, path_dims))
    factors = np.tile(np.eye(path_dims), (groups, 1, 1))
    centres[:with_rows, first:] = own.centres
    factors[:with_rows, first:] = own.factors
    if outer is not None:
        centres[:, :first] = outer.centres
        factors[:, :first, :first] = outer.factors
    return Normals(centres, factors)


def _standard_posteriors(
    results: Results, rows: FurtherRows, priors: list[Normals], centre: Centre
) -> list[FactoredPosteriors]:
    """Of the standard normal v of each group with rows: see `posteriors`."""
    dims = [level.dims for level in results.design.levels]
    etas = rows.fixed.etas.copy()
    slopes = np.zeros((len(etas), sum(dims), rows.count))
    for z, grouping, prior, end in zip(rows.z, rows.groups, priors, accumulate(dims), strict=True):
        etas += np.einsum("kre,re->kr", z, prior.centres[grouping.codes])
        slopes[:, :end] += np.einsum("kre,red->kdr", z, prior.factors[grouping.codes])
    tree = _core.Tree([grouping.codes for grouping in rows.groups])
    model, design, entries = StandardRows.of(results, rows, etas, slopes, tree)
    weights = list(rows.weights.groups) or [None] * len(dims)
    nesting = Nesting(model, rows.count, tree, design, dims, entries, weights)
    rule = _integration(results, slopes, tuple(dims))
    if not rule.is_affordable(sum(dims), rows.count):
        raise DataError(
            f"{rows.count:,} rows are too many for one update with this model's integration rule. "
            "Pass them in several smaller batches, or fit the model again."
        )
    kernel = NestedKernel(nesting, rule, ALL_CORES)
    return kernel.factored(unit_parameters(kernel, slopes), centre)


def _integration(results: Results, slopes: Floats, dims: tuple[int, ...]) -> Integration:
    """The fit's rule. One that was tailored to the fit's rows is tailored to these by the same
    steps, until it is as fine."""
    if results.intrule is None or results.intpoints is None:
        return choose_integration(results.intmethod, results.intpoints, crossed=False)
    rows = slopes.shape[2]
    strengths = np.sqrt(np.mean(slopes**2, axis=(0, 2)))
    rule = choose_integration(results.intmethod, None, crossed=False).first(dims, rows)
    while rule.points < results.intpoints and (finer := rule.following(dims, rows, strengths)):
        rule = finer
    return rule
