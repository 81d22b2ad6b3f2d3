"""What some rows say of a crossed model's standard normals: see predict/crossed_factors.py."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats, Indices
from mixedord.errors import DataError
from mixedord.likelihood.crossed import LaplaceKernel
from mixedord.likelihood.kernel import GroupPosteriors
from mixedord.parameters.cholesky import semidefinite_cholesky
from mixedord.postestimation.update.posteriors import ALL_CORES, StandardRows, unit_parameters
from mixedord.postestimation.update.rows import FurtherRows
from mixedord.predict.crossed_factors import FactorColumns
from mixedord.results import Results

STEP = 1e-3  # of a difference, in standard deviations
# The range of a group's own variance, in multiples of its variance when the groups crossed with it
# are known. Further rows are weighed against the own variance, so a larger one would let a few of
# them outweigh many earlier rows. A smaller one is rounding, or the noise of the iterative path.
_LEAST_OWN = 0.5
_MOST_OWN = 2.0


class CrossedRows(NamedTuple):
    """A row's linear predictor is its offset, plus its slopes times its groups' own normals."""

    results: Results
    rows: FurtherRows
    offsets: Floats  # (rows,)
    slopes: list[Floats]  # by level: (dimensions, rows)

    def posteriors(self, levels: Sequence[int] | None = None) -> list[GroupPosteriors]:
        """Of the normals of these levels, or of all, by Laplace's method. Any others are zero."""
        levels = range(len(self.slopes)) if levels is None else levels
        codes = [self.rows.groups[level].codes for level in levels]
        dims = [len(self.slopes[level]) for level in levels]
        # The rows follow the factor with most effects, which is eliminated first.
        sizes = [len(self.rows.keys[level]) * len(self.slopes[level]) for level in levels]
        tree = _core.Tree([codes[sizes.index(max(sizes))]])
        slopes = np.vstack([self.slopes[level] for level in levels])[None]
        standard = StandardRows.of(self.results, self.rows, self.offsets[None], slopes, tree)
        assert isinstance(standard.model, _core.CumulativeLink)  # no other family may be crossed
        core = _core.crossed(
            standard.model, standard.z, codes, dims, standard.entries, tree, ALL_CORES
        )
        if core is None:
            raise DataError(
                "These rows tie too many crossed groups together for one update. "
                "Pass them in several smaller batches, or fit the model again."
            )
        kernel = LaplaceKernel(core, ALL_CORES)
        return kernel.modes(unit_parameters(kernel, slopes))

    def shifted(self, shift: Floats) -> "CrossedRows":
        return self._replace(offsets=self.offsets + shift)

    def enclosing_groups(self, level: int, outer: int) -> Indices:
        """For each group of `level`, the group of `outer` that its rows are in."""
        found = np.zeros(len(self.rows.keys[level]), np.intp)
        found[self.rows.groups[level].codes] = self.rows.groups[outer].codes
        return found


def posterior_factors(
    model: CrossedRows, posteriors: list[GroupPosteriors], columns: FactorColumns
) -> list[Floats]:
    """Each group's normals, less their modes, on new standard normals: (groups, dims, columns).

    A group errs with the groups that enclose it, as its mode moves when theirs do. The rest of its
    posterior covariance is its own, or else a remainder.
    """
    enclosing = [summary.enclosing for summary in model.results.levels]
    levels = range(len(enclosing))
    factors: dict[int, Floats] = {}
    for level in sorted(levels, key=lambda level: len(enclosing[level])):
        free = [level, *(inner for inner in levels if level in enclosing[inner])]
        covariances = posteriors[level].covariances
        found = factors[level] = np.zeros((*covariances.shape[:2], columns.count))
        if len(free) == len(levels):  # it encloses all the others
            found[:, :, columns.own(level)] = semidefinite_cholesky(covariances)
            continue
        held = model
        for other in (other for other in levels if other not in free):
            modes = posteriors[other].centres[model.rows.groups[other].codes]
            held = held.shifted(np.einsum("dr,rd->r", model.slopes[other], modes))
        alone = held.posteriors(free)[0]
        for outer in enclosing[level]:
            moved = [held.shifted(STEP * x).posteriors(free)[0] for x in model.slopes[outer]]
            rates = np.stack([x.centres - alone.centres for x in moved], axis=2) / STEP
            found += rates @ factors[outer][model.enclosing_groups(level, outer)]
        rest = covariances - found @ found.swapaxes(1, 2)
        if len(free) + len(enclosing[level]) == len(levels):  # no level is crossed with this one
            rest = alone.covariances
        own, remainder = _split(rest, alone.covariances)
        found[:, :, columns.own(level)] = own
        found[:, :, columns.remainder(level)] = remainder
    return [factors[level] for level in levels]


def _split(covariances: Floats, conditional: Floats) -> tuple[Floats, Floats]:
    """Factors of the groups' own part of `covariances`, and of the remainder."""
    root = semidefinite_cholesky(conditional)
    whiten = np.linalg.pinv(root)
    ratios, vectors = np.linalg.eigh(whiten @ covariances @ whiten.swapaxes(1, 2))
    axes = root @ vectors

    def factor(multiples: Floats) -> Floats:
        return semidefinite_cholesky((axes * multiples[:, None]) @ axes.swapaxes(1, 2))

    return factor(ratios.clip(_LEAST_OWN, _MOST_OWN)), factor((ratios - _MOST_OWN).clip(0))
