"""Rows handed to the core: their designs, their sums, and the kernel of any submodel on them."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mixedord import _core
from mixedord.arrays import Codes, Floats
from mixedord.data.distinct import tally
from mixedord.design.info import DesignInfo
from mixedord.design.matrices import Matrix, ModelMatrices
from mixedord.design.weights import Weights
from mixedord.likelihood.integration import Integration
from mixedord.likelihood.kernel import Kernel
from mixedord.likelihood.nested import NestedKernel, Nesting
from mixedord.parameters.model import slope_columns
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.parameters.sums import Origin, Placed, SampleSums, densified

POSITION, WIDTH, SCALE = range(3)  # the channels of a bounded row


class ModelData:
    """The whole sample, or some of its top-level groups."""

    def __init__(
        self,
        design: DesignInfo,
        rows: ModelMatrices,
        origin: Origin,
        weights: Weights,
        threads: int,
    ) -> None:
        self.design, self.rows, self.origin, self.weights = design, rows, origin, weights
        self.threads = threads
        self.overall = weights.on_rows(rows)
        self.tree = self._tree()
        self._nominal = _centred(densified(rows.nominal), origin.nominal)
        mean = [*_centred(rows.mean, origin.mean).values(), *self._nominal.values()]
        self._mean = self.core_design(mean, rows.mean)
        self._scale = self.core_design(
            list(_centred(rows.scale, origin.scale).values()), rows.scale
        )
        self._constant = self.core_design([])
        self.slopes = [
            rows.groups[i].blocks[j].dense[at] for i, j, at in slope_columns(design).values()
        ]
        self.z = self.core_design(self.slopes)
        self._plain: dict[tuple[object, ...], _core.Bounded] = {}

    def core_design(self, dense: list[Floats], matrix: Matrix | None = None) -> _core.Design:
        """A constant, these columns and the matrix's coded ones, in the tree's order."""
        coded = [(c.codes, c.values, len(c.columns) + 1) for c in (matrix.coded if matrix else ())]
        return _core.Design(self.rows.count, True, dense, coded, self.tree, self.threads)

    def statistics(self) -> SampleSums:
        rows, overall = self.rows, self.overall
        counted = overall if self.weights.frequency else None
        weight = rows.count if overall is None else float(overall.sum())
        categories: Floats = np.zeros(0)
        censoring: Floats = np.zeros(0)
        if rows.categories is not None:
            categories = tally(rows.categories, len(self.design.outcome.levels), overall)
        elif rows.lower is not None and rows.upper is not None:
            kinds = [rows.lower == rows.upper, rows.lower == -np.inf, rows.upper == np.inf]
            counts = [
                np.count_nonzero(kind) if counted is None else kind @ counted for kind in kinds
            ]
            censoring = np.array(
                [*counts, (rows.count if counted is None else weight) - sum(counts)]
            )
        mean, scale, random = (
            core_design.gram(self.threads)
            if core_design.size > 1
            else np.full((1, 1), float(rows.count))
            for core_design in (self._mean, self._scale, self.z)
        )
        offsets = [0.0 if m.offset is None else m.offset.sum() for m in (rows.mean, rows.scale)]
        frequency = rows.count if counted is None else weight
        return SampleSums(
            rows.count,
            weight,
            frequency,
            mean,
            scale,
            random,
            categories,
            censoring,
            np.array(offsets),
        )

    def kernel(
        self, parameter_map: ParameterMap, integration: Integration, thinning: int = 1
    ) -> Kernel:
        """Without random effects, a `thinning` above 1 uses that fraction of the rows."""
        outcome = self.design.outcome
        if outcome.kind == "unordered":
            core_design = self._mean if len(parameter_map.mean) else self._constant
            core = _core.Likelihood.mprobit(
                core_design, self._chosen, len(outcome.levels), integration.points, thinning
            )
            return Kernel(core, self.threads, self.overall)
        if not parameter_map.blocks:
            # Sorted rows carry their weights with them; unsorted ones are the units themselves.
            inside, outside = (None, self.overall) if self.tree is None else (self.overall, None)
            return Kernel(
                self.bounded(parameter_map, inside).independent(thinning), self.threads, outside
            )
        if self.design.crossed:
            from mixedord.likelihood.crossed import crossed_kernel

            return crossed_kernel(self, parameter_map, integration)
        assert self.tree is not None
        rows, weights = (
            self.bounded(parameter_map, self.weights.rows),
            self.weights.by_level(self.rows),
        )
        nesting = Nesting(
            rows,
            self.rows.count,
            self.tree,
            self.z,
            parameter_map.model.dims,
            parameter_map.cholesky_entries,
            weights,
        )
        return NestedKernel(nesting, integration, self.threads)

    def bounded(self, parameter_map: ParameterMap, weights: Floats | None = None) -> _core.Bounded:
        """The row model, with its designs in the order of `Layout`'s raw parameters."""
        if weights is not None:
            return self._bounded(parameter_map, weights)
        # Sorting its columns is the cost, and most fits want the same one several times.
        key = (
            parameter_map.model.link,
            len(parameter_map.mean),
            parameter_map.nominal.positions,
            len(parameter_map.scale),
        )
        if key not in self._plain:
            self._plain[key] = self._bounded(parameter_map, None)
        return self._plain[key]

    def _bounded(self, parameter_map: ParameterMap, weights: Floats | None) -> _core.Bounded:
        designs = [(POSITION, self._mean if len(parameter_map.mean) else self._constant)]
        if (categories := self.rows.categories) is not None:
            values = [
                None,
                *(self._nominal[position] for position in parameter_map.nominal.positions),
            ]
            coded = [(categories, each, parameter_map.cuts + 1) for each in values]
            cuts = _core.Design(self.rows.count, False, [], coded, self.tree, self.threads)
            designs += [(POSITION, cuts), (WIDTH, cuts)]
        if parameter_map.has_scale:
            designs.append((SCALE, self._scale if len(parameter_map.scale) else self._constant))
        anchors, widths, sides = self._spans
        offsets = [anchors, widths, self.rows.scale.offset]
        return _core.Bounded(parameter_map.model.link, designs, offsets, sides, weights, self.tree)

    def _tree(self) -> _core.Tree | None:
        groups = self.rows.groups
        if not groups:
            return None
        if self.design.crossed:
            # The rows follow the factor with most effects, which is eliminated first.
            effects = [
                sum(len(b.equation.columns) for b in level.blocks) for level in self.design.levels
            ]
            sizes = [
                len(grouping.keys) * own for grouping, own in zip(groups, effects, strict=True)
            ]
            return _core.Tree([groups[sizes.index(max(sizes))].codes])
        return _core.Tree([grouping.codes for grouping in groups])

    @cached_property
    def _spans(self) -> tuple[Floats | None, Floats | None, NDArray[np.int8]]:
        """The known part of each row's anchor and width, and the side that it reaches to."""
        rows, offset = self.rows, self.rows.mean.offset
        if rows.categories is not None:
            sides = 2 * (rows.categories > 0).view(np.int8) - 1
            return None if offset is None else -offset, None, sides.astype(np.int8, copy=False)
        assert rows.lower is not None and rows.upper is not None
        anchors, widths, sides = _core.anchor_intervals(rows.lower, rows.upper, self.origin.outcome)
        return anchors if offset is None else anchors - offset, widths, sides

    @cached_property
    def _chosen(self) -> Codes:
        """The outcomes renumbered with the base last."""
        assert self.rows.categories is not None
        count, base = len(self.design.outcome.levels), self.design.outcome.base or 0
        return np.array([*range(base), count - 1, *range(base, count - 1)], np.uint32).take(
            self.rows.categories
        )


def _centred(matrix: Matrix, placed: Placed) -> dict[int, Floats]:
    centres = dict(zip(placed.positions, placed.centres.tolist(), strict=True))
    return {at: x - centres[at] if centres[at] else x for at, x in matrix.dense.items()}
