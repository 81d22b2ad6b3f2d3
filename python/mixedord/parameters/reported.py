"""The parameters as the table shows them, and the map to them from the standardized ones."""

from collections import Counter
from typing import Literal

import numpy as np

from mixedord.arrays import Floats, Indices
from mixedord.design.info import Column
from mixedord.errors import FormulaError, listing
from mixedord.parameters.basis import intercept_position
from mixedord.parameters.model import RandomBlock
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.results import Parameter, Role

# A parameter is in units of the latent variable to this power.
_POWERS = {"scale": 0, "random": 2}
_LARGEST_EXPONENT = 700


class ReportedParameters:
    def __init__(self, parameter_map: ParameterMap) -> None:
        self.parameter_map = parameter_map
        self._listed: list[Parameter] = []
        # For each parameter that is estimated linearly, its place among the map's coefficients.
        self.sources: dict[int, int] = {}
        self._list_coefficients()
        # For each level's covariance matrix, the parameter in each entry, or -1.
        levels = parameter_map.model.design.levels
        self.positions = [self._list_level(number) for number in range(len(levels))]
        self._residual = []
        for source in parameter_map.indices("sigma").tolist():
            self._residual.append(len(self._listed))
            self._add("", "var(Residual)", "residual", (), source=source)
        self.parameters = tuple(self._listed)
        self.names = [parameter.name for parameter in self.parameters]
        if twice := [name for name, count in Counter(self.names).items() if count > 1]:
            raise FormulaError(f"{listing(twice)} would be estimated twice. Drop one of the terms.")
        self._rows = list(self.sources)
        self._sources = list(self.sources.values())
        # The gradient of ln sigma at the scale columns' means, where that was taken out of the fit.
        self._ln_unit = np.zeros(parameter_map.size)
        if parameter_map.recentred:
            scale = parameter_map.scale
            self._ln_unit[parameter_map.slices["scale"]] = scale.means @ scale.whiten
        self.powers = np.array([_POWERS.get(p.role, 1) for p in self.parameters])

    def values(self, standardized: Floats) -> tuple[Floats, Floats]:
        """The estimates, and their Jacobian (reported, standardized)."""
        values, jacobian = self.fitted_values(standardized)
        if self._ln_unit.any():
            with np.errstate(over="ignore", invalid="ignore"):
                units = np.exp(self.powers * (self._ln_unit @ standardized))
                values *= units
                jacobian *= units[:, None]
                jacobian += np.outer(values * self.powers, self._ln_unit)
        return values, jacobian

    def fitted_values(self, standardized: Floats) -> tuple[Floats, Floats]:
        """The same in the `unit` of the latent scale that was fitted."""
        parameter_map = self.parameter_map
        jacobian = np.zeros((len(self.names), parameter_map.size))
        jacobian[self._rows] = parameter_map.to_coefficients[self._sources]
        values = np.zeros(len(self.names))
        values[self._rows] = jacobian[self._rows] @ standardized
        values[self._rows] += parameter_map.coefficient_shift[self._sources]
        for row in self._residual:
            values[row] = np.exp(min(2 * values[row], _LARGEST_EXPONENT))
            jacobian[row] *= 2 * values[row]
        for block, own in zip(parameter_map.blocks, parameter_map.block_slices, strict=True):
            factor, derivatives = block.structure.factor(standardized[own])
            rows = self.block_positions(block)
            listed = rows >= 0
            half = derivatives @ factor.T
            values[rows[listed]] = (factor @ factor.T)[listed]
            jacobian[rows[listed], own] = (half + half.transpose(0, 2, 1))[:, listed].T
        return values, jacobian

    def unit(self, standardized: Floats) -> float:
        """One unit of the fitted latent scale, on the reported one."""
        return float(np.exp(self._ln_unit @ standardized))

    def block_positions(self, block: RandomBlock) -> Indices:
        """The parameter in each entry of the block's covariance matrix, or -1."""
        return self.positions[block.level][np.ix_(block.effects, block.effects)]

    def to_standardized(self, values: Floats) -> Floats:
        """The inverse of `values`, as nearly as the covariance structures allow."""
        parameter_map = self.parameter_map
        values = values.copy()
        values[self._residual] = np.log(values[self._residual]) / 2
        standardized = np.zeros(parameter_map.size)
        # The scale slopes are right after one round, and they give the units for the second.
        for _ in range(2):
            scaled = values / self.unit(standardized) ** self.powers
            coefficients = -parameter_map.coefficient_shift
            coefficients[self._sources] += scaled[self._rows]
            standardized[:] = np.linalg.solve(parameter_map.to_coefficients, coefficients)
        for block, own in zip(parameter_map.blocks, parameter_map.block_slices, strict=True):
            rows = self.block_positions(block)
            standardized[own] = block.structure.nearest(np.where(rows >= 0, scaled[rows], 0.0))
        return standardized

    def _add(
        self,
        equation: str,
        term: str,
        role: Role,
        index: tuple[int, ...],
        *columns: Column,
        source: int | None = None,
    ) -> None:
        status: Literal["free", "omitted", "empty"] = "free"
        for column in reversed(columns):
            if column.status == "omitted" or column.status == "empty":
                status = column.status
        if source is not None:
            self.sources[len(self._listed)] = source
        name = f"[{equation}]{term}" if equation else term
        self._listed.append(Parameter(name, equation, term, role, index, status))

    def _list_coefficients(self) -> None:
        """All but the variances."""
        parameter_map = self.parameter_map
        design = parameter_map.model.design
        equations = parameter_map.family.equations(design.outcome)
        slopes = parameter_map.indices("mean").reshape(len(equations), -1).tolist()
        for number, (label, which) in enumerate(equations.items()):
            sources = dict(zip(parameter_map.mean.positions, slopes[number], strict=True))
            intercept = intercept_position(design.mean)
            if intercept is not None:
                sources[intercept] = parameter_map.slices["intercept"].start + number
            self._list_equation(label, design.mean.columns, "mean", which, sources)
        own = parameter_map.indices("scale").tolist()
        sources = dict(zip(parameter_map.scale.positions, own, strict=True))
        self._list_equation("lnsigma", design.scale.columns, "scale", (), sources)
        for cut in range(parameter_map.cuts):
            own = parameter_map.indices("nominal")[cut :: parameter_map.cuts].tolist()
            sources = dict(zip(parameter_map.nominal.positions, own, strict=True))
            self._list_equation(f"cut{cut + 1}", design.nominal.columns, "nominal", (cut,), sources)
        for cut, source in enumerate(parameter_map.indices("cuts").tolist()):
            self._add("", f"cut{cut + 1}", "cut", (cut,), source=source)

    def _list_equation(
        self,
        label: str,
        columns: tuple[Column, ...],
        role: Role,
        which: tuple[int, ...],
        sources: dict[int, int],
    ) -> None:
        for position, column in enumerate(columns):
            index = (position, *which)
            self._add(label, column.name, role, index, column, source=sources.get(position))

    def _list_level(self, number: int) -> Indices:
        model = self.parameter_map.model
        level = model.design.levels[number]
        columns = level.columns
        positions = np.full((len(columns), len(columns)), -1, dtype=np.intp)
        structures = [block.structure for block in model.blocks if block.level == number]
        own = range(0)
        for block, structure in zip(level.blocks, structures, strict=True):
            own = range(own.stop, own.stop + len(block.equation.columns))
            pairs = [(i, i) for i in own]
            if structure.correlated:
                pairs += [(i, j) for j in own for i in own if i > j]
            for i, j in pairs:
                positions[i, j] = positions[j, i] = len(self._listed)
                term = f"cov({columns[j].name},{columns[i].name})"
                if i == j:
                    term = f"var({columns[i].name})"
                self._add(level.name, term, "random", (number, i, j), columns[i], columns[j])
        return positions
