"""Bayes' rule from normal priors and further rows, by the kernels of the fit.

With a prior u = m + F v, the rows are an ordinary mixed model in the standard normal v: z m is an
offset, and the columns of z F are random slopes of variance one.
"""

from itertools import accumulate

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats, Indices
from mixedord.errors import DataError
from mixedord.families.family import POSITION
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
    eta = rows.xb.copy()
    slopes = np.zeros((sum(dims), rows.count))
    ends = accumulate(dims)
    for z, grouping, prior, end in zip(rows.z, rows.groups, priors, ends, strict=True):
        eta += np.einsum("re,re->r", z, prior.centres[grouping.codes])
        loadings = np.einsum("re,red->dr", z, prior.factors[grouping.codes])
        slopes[end - len(loadings) : end] += loadings
    kernel = _kernel(results, rows, eta, slopes, dims)
    kernel_params = np.r_[0.0, np.ones(len(slopes))]
    # This also puts adaptive nodes at the means.
    if not np.isfinite(kernel.evaluate(kernel_params, 0).value):
        raise DataError(
            "Some of the rows are too far from the model's predictions to have a probability. "
            "Check the units of their columns."
        )
    return kernel.factored(kernel_params, centre)


def _kernel(
    results: Results, rows: FurtherRows, eta: Floats, slopes: Floats, dims: list[int]
) -> Kernel:
    """Its parameters are a shift of eta, and a standard deviation for each of the `slopes`."""
    codes = [grouping.codes for grouping in rows.groups]
    crossed = results.design.crossed
    if crossed:  # the rows follow the factor with most effects, which is eliminated first
        sizes = [len(keys) * own for keys, own in zip(rows.keys, dims, strict=True)]
        tree = _core.Tree([codes[sizes.index(max(sizes))]])
    else:
        tree = _core.Tree(codes)
    middle = float(np.median(eta))
    anchors, widths, sides = _core.anchor_intervals(rows.lower, rows.upper, middle)
    constant = _core.Design(rows.count, True, [], [], tree, _ALL_CORES)
    offsets = [anchors - (eta - middle), widths, rows.ln_sigma]
    row_model = _core.CumulativeLink(
        results.link, [(POSITION, constant)], offsets, sides, rows.weights.rows, tree
    )
    z = _core.Design(rows.count, True, list(slopes), [], tree, _ALL_CORES)
    entries = [(1 + dimension, dimension) for dimension in range(len(slopes))]
    if crossed:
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
    rows = slopes.shape[1]
    strengths = np.sqrt(np.mean(slopes**2, axis=1))
    rule = choose_integration(results.intmethod, None, crossed=False).first(dims, rows)
    while rule.points < results.intpoints and (finer := rule.following(dims, rows, strengths)):
        rule = finer
    return rule
