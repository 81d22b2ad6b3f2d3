"""The parameters as the table shows them, and the map to them from the optimizer's."""

from collections import Counter

import numpy as np

from mixedord.arrays import Floats, Indices
from mixedord.design.info import Column
from mixedord.errors import FormulaError, listing
from mixedord.parameters.basis import intercept_position
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.results import Parameter


class ReportedParameters:
    def __init__(self, parameter_map: ParameterMap) -> None:
        self.parameter_map = parameter_map
        self._listed: list[Parameter] = []
        sources = self._list_coefficients()
        # For each level's covariance matrix, the parameter in each entry, or -1.
        self.positions = [
            self._list_level(i) for i in range(len(parameter_map.model.design.levels))
        ]
        self._residual = (
            [len(self._listed)] if parameter_map.model.design.outcome.kind == "interval" else []
        )
        for position in self._residual:
            sources[position] = parameter_map.slices["sigma"].start
            self._add("", "var(Residual)", "residual", ())
        self.parameters = tuple(self._listed)
        self.names = [parameter.name for parameter in self.parameters]
        if twice := [name for name, count in Counter(self.names).items() if count > 1]:
            raise FormulaError(f"{listing(twice)} would be estimated twice. Drop one of the terms.")
        self.sources = sources  # each free coefficient's place in the natural vector, by position
        self._rows, self._sources = list(sources), list(sources.values())
        self._factor = np.sqrt(0.5) if parameter_map.model.probitparam else 1.0
        # ln sigma at the scale columns' means, as a function of theta, where it was taken out.
        self._gauge = np.zeros(parameter_map.size)
        if parameter_map.recentred:
            self._gauge[parameter_map.slices["scale"]] = (
                parameter_map.scale.means @ parameter_map.scale.whiten
            )
        self._powers = np.array([{"scale": 0, "random": 2}.get(p.role, 1) for p in self.parameters])

    def values(self, theta: Floats) -> tuple[Floats, Floats]:
        """The estimates, and their derivatives (parameters, theta)."""
        parameter_map = self.parameter_map
        values, jacobian = (
            np.zeros(len(self.names)),
            np.zeros((len(self.names), parameter_map.size)),
        )
        jacobian[self._rows] = self._factor * parameter_map.to_natural[self._sources]
        values[self._rows] = (
            jacobian[self._rows] @ theta + parameter_map.natural_shift[self._sources]
        )
        for row in self._residual:
            values[row] = np.exp(min(2 * values[row], 700))
            jacobian[row] *= 2 * values[row]
        for block, at in zip(parameter_map.blocks, parameter_map.block_slices, strict=True):
            factor, slopes = block.structure.factor(theta[at])
            rows = self.positions[block.level][np.ix_(block.effects, block.effects)]
            half = slopes @ factor.T
            values[rows[rows >= 0]] = (factor @ factor.T)[rows >= 0]
            jacobian[rows[rows >= 0], at] = (half + half.transpose(0, 2, 1))[:, rows >= 0].T
        if self._gauge.any():
            with np.errstate(over="ignore", invalid="ignore"):
                units = np.exp(self._powers * (self._gauge @ theta))
                values *= units
                jacobian = units[:, None] * jacobian + np.outer(values * self._powers, self._gauge)
        return values, jacobian

    def unit(self, theta: Floats) -> float:
        """One unit of the fitted latent scale, on the reported one."""
        return float(np.exp(self._gauge @ theta))

    def to_standardized(self, values: Floats) -> Floats:
        """The inverse of `values`, as nearly as the covariance structures allow."""
        parameter_map = self.parameter_map
        values = values.copy()
        values[self._residual] = np.log(values[self._residual]) / 2
        theta = np.zeros(parameter_map.size)
        # The scale slopes are right after one round, and they give the units for the second.
        for _ in range(2):
            scaled = values / self.unit(theta) ** self._powers
            natural = np.zeros(parameter_map.size)
            natural[self._sources] = scaled[self._rows] / self._factor
            theta = np.linalg.solve(
                parameter_map.to_natural, natural - parameter_map.natural_shift
            ).astype(float)
        for block, at in zip(parameter_map.blocks, parameter_map.block_slices, strict=True):
            rows = self.positions[block.level][np.ix_(block.effects, block.effects)]
            theta[at] = block.structure.nearest(np.where(rows >= 0, scaled[rows], 0.0))
        return theta

    def _add(
        self, equation: str, term: str, role: str, index: tuple[int, ...], *columns: Column
    ) -> None:
        status = next((column.status for column in columns if column.status != "kept"), "free")
        name = f"[{equation}]{term}" if equation else term
        self._listed.append(Parameter(name, equation, term, role, index, status))  # type: ignore[arg-type]

    def _list_coefficients(self) -> dict[int, int]:
        """List all but the variances, and return each free one's place in the natural vector."""
        parameter_map, design = self.parameter_map, self.parameter_map.model.design
        at, outcome = parameter_map.slices, design.outcome
        sources: dict[int, int] = {}
        others = [k for k in range(len(outcome.levels)) if k != outcome.base]
        for equation in range(parameter_map.equations):
            start = len(self._listed)
            for position, column in enumerate(design.mean.columns):
                if outcome.kind == "unordered":
                    k = others[equation]
                    self._add(outcome.labels[k], column.name, "mean", (position, k), column)
                else:
                    self._add("", column.name, "mean", (position,), column)
            first = at["mean"].start + equation * len(parameter_map.mean)
            sources |= {start + p: i for i, p in enumerate(parameter_map.mean.positions, first)}
            if (intercept := intercept_position(design.mean)) is not None:
                sources[start + intercept] = at["intercept"].start + equation
        start = len(self._listed)
        for position, column in enumerate(design.scale.columns):
            self._add("lnsigma", column.name, "scale", (position,), column)
        sources |= {
            start + p: i for i, p in enumerate(parameter_map.scale.positions, at["scale"].start)
        }
        for cut in range(parameter_map.cuts):
            start = len(self._listed)
            for position, column in enumerate(design.nominal.columns):
                self._add(f"cut{cut + 1}", column.name, "nominal", (position, cut), column)
            for j, position in enumerate(parameter_map.nominal.positions):
                sources[start + position] = at["nominal"].start + j * parameter_map.cuts + cut
        for cut in range(parameter_map.cuts):
            sources[len(self._listed)] = at["cuts"].start + cut
            self._add("", f"cut{cut + 1}", "cut", (cut,))
        return sources

    def _list_level(self, number: int) -> Indices:
        level = self.parameter_map.model.design.levels[number]
        columns = [column for block in level.blocks for column in block.equation.columns]
        positions, start = np.full((len(columns), len(columns)), -1, dtype=np.intp), 0
        fitted = [block for block in self.parameter_map.model.blocks if block.level == number]
        for block, random in zip(level.blocks, fitted, strict=True):
            own = range(start, start := start + len(block.equation.columns))
            pairs = [(i, i) for i in own]
            if random.structure.correlated:
                pairs += [(i, j) for j in own for i in own if i > j]
            for i, j in pairs:
                positions[i, j] = positions[j, i] = len(self._listed)
                term = (
                    f"var({columns[i].name})"
                    if i == j
                    else f"cov({columns[j].name},{columns[i].name})"
                )
                self._add(level.name, term, "random", (number, i, j), columns[i], columns[j])
        return positions
