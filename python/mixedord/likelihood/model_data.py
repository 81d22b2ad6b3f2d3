"""The sample as Rust holds it: its designs, its sums, and the kernel of any submodel on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats
from mixedord.design.info import DesignInfo, Level
from mixedord.design.matrices import Grouping, Matrix, ModelMatrices
from mixedord.design.weights import Weights, by_code
from mixedord.errors import ModelError
from mixedord.families import family_of
from mixedord.families.family import RowDesigns, RowModel
from mixedord.likelihood.blocks import independent_blocks
from mixedord.likelihood.crossed import CrossedAsNestedKernel, LaplaceKernel, nested_form
from mixedord.likelihood.integration import Integration, check_affordable
from mixedord.likelihood.iterative import IterativeKernel, first_probes, is_faster
from mixedord.likelihood.kernel import Kernel
from mixedord.likelihood.nested import NestedKernel, Nesting
from mixedord.parameters.model import slope_columns
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.parameters.sums import Origin, Placed, SampleSums, densified
from mixedord.results import error_sd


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
        self.design = design
        self.rows = rows
        self.origin = origin
        self.weights = weights
        self.threads = threads
        self.overall = weights.on_rows(rows)  # each row's weight times those of its groups
        self.tree = self._tree()
        self._nominal = _centred(densified(rows.nominal), origin.nominal)
        mean = [*_centred(rows.mean, origin.mean).values(), *self._nominal.values()]
        scale = [*_centred(rows.scale, origin.scale).values()]
        self._mean = self.core_design(mean, rows.mean)
        self._scale = self.core_design(scale, rows.scale)
        self._constant = self.core_design([])
        self.slopes = [
            rows.groups[level].blocks[block].dense[position]
            for level, block, position in slope_columns(design).values()
        ]
        self.z = self.core_design(self.slopes)
        self._unweighted: dict[tuple[object, ...], RowModel] = {}

    def core_design(self, dense: list[Floats], matrix: Matrix | None = None) -> _core.Design:
        """A constant, these columns and the matrix's coded ones, in the tree's order."""
        coded = [(c.codes, c.values, len(c.columns) + 1) for c in (matrix.coded if matrix else ())]
        return _core.Design(self.rows.count, True, dense, coded, self.tree, self.threads)

    def statistics(self) -> SampleSums:
        rows = self.rows
        family = family_of(self.design)
        weight = rows.count if self.overall is None else float(self.overall.sum())
        offsets = [0.0 if m.offset is None else m.offset.sum() for m in (rows.mean, rows.scale)]
        equations = len(family.equations(self.design.outcome))
        random = self._cross_products(self.z)
        return SampleSums(
            count=rows.count,
            weight=weight,
            frequency=weight if self.weights.frequency else rows.count,
            mean=self._cross_products(self._mean),
            scale=self._cross_products(self._scale),
            random=random if equations == 1 else np.asarray(np.kron(np.eye(equations), random)),
            categories=family.totals(self.design.outcome, rows, self.overall),
            censoring=family.censoring(rows, self.overall if self.weights.frequency else None),
            offsets=np.array(offsets),
        )

    def kernel(
        self, parameter_map: ParameterMap, integration: Integration, thinning: int = 1
    ) -> Kernel:
        """Without random effects, a `thinning` above 1 uses that fraction of the rows."""
        if not parameter_map.blocks:
            # Sorted rows carry their weights with them; unsorted ones are the units themselves.
            is_sorted = self.tree is not None
            weights = self.overall if is_sorted else None
            row_model = self._row_model(parameter_map, weights, integration.row_points)
            multipliers = None if is_sorted else self.overall
            return Kernel(row_model.independent(thinning), self.threads, multipliers)
        dims = parameter_map.model.dims
        entries = parameter_map.cholesky_entries
        if not self.design.crossed:
            nesting = self.nesting(parameter_map, self.z, dims, entries)
            return NestedKernel(nesting, integration, self.threads)
        if integration.points > 1:
            return self._crossed_as_nested(parameter_map, integration)
        return self._laplace(parameter_map, integration)

    def _laplace(self, parameter_map: ParameterMap, integration: Integration) -> Kernel:
        """For crossed effects, by the exact factor or else by the iterative path."""
        row_model = self._row_model(parameter_map, self.weights.rows)
        assert isinstance(row_model, _core.CumulativeLink)  # other families refuse crossed levels
        codes = [grouping.codes for grouping in self.rows.groups]
        dims = parameter_map.model.dims
        entries = parameter_map.cholesky_entries
        arguments = (row_model, self.z, codes, dims, entries, self.tree, self.threads)
        settings = integration.crossed
        points = settings.correction_points(dims) if integration.method == "corrected" else None
        multipliers = self.weights.by_level(self.rows)[0]
        effects = [len(own.keys) * size for own, size in zip(self.rows.groups, dims, strict=True)]
        probes = max(settings.probes, first_probes(effects))
        needs_factor = points is not None or multipliers is not None
        if needs_factor or settings.exact_factor or not is_faster(codes, dims, effects, probes):
            core = _core.crossed(*arguments, points)
            if core is not None:
                return LaplaceKernel(core, self.threads, multipliers, self.rows.count * sum(dims))
        if needs_factor:
            subject = "intmethod='corrected'" if points else "A weight for each group"
            raise ModelError(
                f"{subject} needs the exact factor of the {sum(effects):,} crossed effects, and "
                "that would not fit in 2 GiB. Leave it out, or fit a subset of the groups."
            )
        core = _core.crossed_iterative(*arguments, probes)
        return IterativeKernel(core, self.threads, len(entries), probes)

    @cached_property
    def top_groups(self) -> Grouping:
        """The independent units of a mixed model: its top-level groups, or its crossed blocks."""
        groups = self.rows.groups
        return independent_blocks(groups) if self.design.crossed else groups[0]

    def top_group_sizes(self) -> tuple[Floats, Floats]:
        """The rows and the copies of each of `top_groups`, counting frequency weights."""
        rows = replace(self.rows, groups=(self.top_groups, *self.rows.groups[1:]))
        return self.weights.group_sizes(rows, 0)

    def _crossed_as_nested(self, parameter_map: ParameterMap, integration: Integration) -> Kernel:
        form = nested_form(self.design.levels, self.rows.groups, parameter_map.model.dims)
        check_affordable(integration, sum(form.dims), self.rows.count)
        data = self.renested(self.rows, form.groups())
        columns, entries, sources = form.expand(self.slopes, parameter_map.cholesky_entries)
        nesting = data.nesting(parameter_map, data.core_design(columns), form.dims, entries)
        nested = NestedKernel(nesting, integration, self.threads)
        return CrossedAsNestedKernel(nested, form, sources)

    def renested(
        self, rows: ModelMatrices, groups: tuple[Grouping, ...], weights: Weights | None = None
    ) -> "ModelData":
        """These rows, sorted for a chain of nested levels that have no slopes yet."""
        levels = tuple(Level("", (), (), i - 1 if i else None) for i in range(len(groups)))
        design = replace(self.design, levels=levels)
        if weights is None:
            # Only a level that contains all the others has weights, which pass to its groups.
            outer = self.weights.by_level(self.rows)[0]
            if outer is not None:
                on_rows = outer[self.rows.groups[0].codes]
                outer = by_code(on_rows, groups[0].codes, len(groups[0].keys))[0]
            weights = replace(self.weights, groups=(outer, *[None] * (len(groups) - 1)))
        return ModelData(design, replace(rows, groups=groups), self.origin, weights, self.threads)

    def narrowest(self, positions: tuple[int, ...], slopes: Floats) -> Floats:
        """For each column of `slopes`, a width's slopes on these centred nominal columns: their
        values on the row where that width is least. The shape is (widths, columns)."""
        columns = np.array([self._nominal[position] for position in positions])
        return columns.T[[int((own @ columns).argmin()) for own in slopes.T]]

    def nesting(
        self,
        parameter_map: ParameterMap,
        z: _core.Design,
        dims: list[int],
        entries: list[tuple[int, int]],
    ) -> Nesting:
        assert self.tree is not None
        row_model = self._row_model(parameter_map, self.weights.rows)
        weights = self.weights.by_level(self.rows)
        return Nesting(row_model, self.rows.count, self.tree, z, dims, entries, weights)

    def _row_model(
        self, parameter_map: ParameterMap, weights: Floats | None, points: int | None = None
    ) -> RowModel:
        """With its designs in the order of the kernel parameters."""
        scale = self._scale if len(parameter_map.scale) else self._constant
        designs = RowDesigns(
            link=parameter_map.model.link,
            points=points,
            error_sd=error_sd(parameter_map.model.probitparam),
            mean=self._mean if len(parameter_map.mean) else self._constant,
            scale=scale if parameter_map.has_scale else None,
            nominal=[self._nominal[position] for position in parameter_map.nominal.positions],
            weights=weights,
            tree=self.tree,
            threads=self.threads,
        )
        if weights is not None:
            return self._build_row_model(designs)
        # Sorting its columns is the cost, and most fits want the same one several times.
        nominal = parameter_map.nominal.positions
        key = (designs.link, designs.points, designs.mean, designs.scale, nominal)
        if key not in self._unweighted:
            self._unweighted[key] = self._build_row_model(designs)
        return self._unweighted[key]

    @cached_property
    def _build_row_model(self) -> Callable[[RowDesigns], RowModel]:
        family = family_of(self.design)
        return family.row_models(self.design.outcome, self.rows, self.origin.outcome)

    def _cross_products(self, columns: _core.Design) -> Floats:
        if columns.size == 1:
            return np.full((1, 1), float(self.rows.count))
        return columns.gram(self.threads)

    def _tree(self) -> _core.Tree | None:
        groups = self.rows.groups
        if not groups:
            return None
        if not self.design.crossed:
            return _core.Tree([grouping.codes for grouping in groups])
        # The rows follow the factor with most effects, which is eliminated first.
        effects = [
            len(grouping.keys) * sum(len(block.equation.columns) for block in level.blocks)
            for grouping, level in zip(groups, self.design.levels, strict=True)
        ]
        return _core.Tree([groups[effects.index(max(effects))].codes])


def _centred(matrix: Matrix, placed: Placed) -> dict[int, Floats]:
    centres = dict(zip(placed.positions, placed.centres.tolist(), strict=True))
    return {at: x - centres[at] if centres[at] else x for at, x in matrix.dense.items()}
