"""Bayes' rule from normal priors and further rows, by the kernels of the fit.

With a prior u = m + F v, the rows are an ordinary mixed model in the standard normal v: z m is an
offset, and the columns of z F are random slopes of variance one.
"""

from itertools import accumulate

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats, Indices
from mixedord.errors import DataError
from mixedord.families import family_of
from mixedord.likelihood.crossed import LaplaceKernel
from mixedord.likelihood.integration import Integration, choose_integration
from mixedord.likelihood.kernel import Centre, FactoredPosteriors, Kernel
from mixedord.likelihood.nested import NestedKernel, Nesting
from mixedord.postestimation.update.normals import Normals
from mixedord.postestimation.update.rows import FurtherRows
from mixedord.results import Results

_ALL_CORES = 0


def posteriors(
    results: Results,
    rows: FurtherRows,
    priors: list[Normals],
    parents: list[Indices | None],
    centre: Centre,
) -> list[Normals]:
    """A level's `priors` begin with the groups of the rows. Any others are nested in those, and
    `parents` gives each nested group's position in the level above."""
    found = []
    path: Normals | None = None
    standard = _standard_posteriors(results, rows, priors, centre)
    for prior, own, above in zip(priors, standard, parents, strict=True):
        outer = None
        if path is not None and above is not None:
            outer = Normals(path.centres[above], path.factors[above])
        path = _along_path(own, outer, len(prior.centres))
        moves = np.einsum("ged,gd->ge", prior.factors, path.centres)
        found.append(Normals(prior.centres + moves, prior.factors @ path.factors))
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
    dims = [level.dims for level in results.design.levels]
    etas = rows.fixed.etas.copy()
    slopes = np.zeros((len(etas), sum(dims), rows.count))
    ends = accumulate(dims)
    for z, grouping, prior, end in zip(rows.z, rows.groups, priors, ends, strict=True):
        etas += np.einsum("kre,re->kr", z, prior.centres[grouping.codes])
        loadings = np.einsum("kre,red->kdr", z, prior.factors[grouping.codes])
        slopes[:, end - loadings.shape[1] : end] += loadings
    kernel = _kernel(results, rows, etas, slopes, dims)
    kernel_params = np.r_[np.zeros(len(etas)), np.ones(len(etas) * sum(dims))]
    # This also puts adaptive nodes at the means.
    if not np.isfinite(kernel.evaluate(kernel_params, 0).value):
        raise DataError(
            "Some of the rows are too far from the model's predictions to have a probability. "
            "Check the units of their columns."
        )
    return kernel.factored(kernel_params, centre)


def _kernel(
    results: Results, rows: FurtherRows, etas: Floats, slopes: Floats, dims: list[int]
) -> Kernel:
    """Its parameters are a shift of each eta, and a multiple of each of the `slopes`, which are
    (equations, dimensions, rows)."""
    codes = [grouping.codes for grouping in rows.groups]
    crossed = results.design.crossed
    if crossed:  # the rows follow the factor with most effects, which is eliminated first
        sizes = [len(keys) * own for keys, own in zip(rows.keys, dims, strict=True)]
        tree = _core.Tree([codes[sizes.index(max(sizes))]])
    else:
        tree = _core.Tree(codes)
    known = rows.fixed._replace(etas=etas)
    family = family_of(results.design)
    row_model = family.known_rows(results, rows.matrices, known, rows.weights.rows, tree)
    columns = list(slopes.reshape(-1, rows.count))
    z = _core.Design(rows.count, True, columns, [], tree, _ALL_CORES)
    # An equation has an effect for every column of z, and uses only those of its own slopes.
    entries = [
        (equation * z.size + 1 + column, dimension)
        for column, (equation, dimension) in enumerate(np.ndindex(slopes.shape[:2]))
    ]
    if crossed:
        assert isinstance(row_model, _core.CumulativeLink)  # other families refuse crossed levels
        core = _core.crossed(row_model, z, codes, dims, entries, tree, _ALL_CORES)
        if core is None:
            raise DataError(
                "These rows tie too many crossed groups together for one update. "
                "Pass them in several smaller batches, or fit the model again."
            )
        return LaplaceKernel(core, _ALL_CORES)
    weights = list(rows.weights.groups) or [None] * len(dims)
    nesting = Nesting(row_model, rows.count, tree, z, dims, entries, weights)
    return NestedKernel(nesting, _integration(results, slopes, tuple(dims)), _ALL_CORES)


def _integration(results: Results, slopes: Floats, dims: tuple[int, ...]) -> Integration:
    """The fit's rule. One that was tailored to the fit's rows is tailored to these by the same
    steps, until it is as fine."""
    assert results.intmethod is not None and results.intpoints is not None
    if results.intrule is None:
        return Integration(results.intmethod, results.intpoints)
    rows = slopes.shape[2]
    strengths = np.sqrt(np.mean(slopes**2, axis=(0, 2)))
    rule = choose_integration(results.intmethod, None, crossed=False).first(dims, rows)
    while rule.points < results.intpoints and (finer := rule.following(dims, rows, strengths)):
        rule = finer
    return rule
