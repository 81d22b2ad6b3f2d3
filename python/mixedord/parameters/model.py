"""A design joined with what the data say of it: collinear columns out, and the rest scaled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import cast, get_args

import numpy as np

from mixedord.arrays import Floats
from mixedord.design.build import check_parameters, count_fixed_parameters
from mixedord.design.info import Block, DesignInfo, Level
from mixedord.design.levels import level_index
from mixedord.errors import DataError, ModelError, Notes, check_choice, listing
from mixedord.families import family_of
from mixedord.options.covariance import Covariance, CovarianceByLevel, Restriction, StructureName
from mixedord.parameters.basis import (
    Basis,
    find_bases,
    independent_columns,
    intercept_position,
    omit,
)
from mixedord.parameters.patterned import restricted_structure
from mixedord.parameters.structures import Structure, linear_structure
from mixedord.parameters.sums import Origin, SampleSums
from mixedord.results import error_sd


@dataclass(frozen=True)
class RandomBlock:
    level: int
    effects: tuple[int, ...]  # its kept columns, among all of the level's
    columns: tuple[int, ...]  # the same, in the random effects' design, which each equation repeats
    intercepts: tuple[bool, ...]  # whether each is one
    first: int  # its first dimension, over all levels
    structure: Structure
    typical: Floats  # a covariance under which the block adds about 1 to a predictor's variance
    moments: Floats  # Z'Z / n


@dataclass(frozen=True)
class Model:
    design: DesignInfo
    link: str
    origin: Origin
    statistics: SampleSums
    mean: Basis
    nominal: Basis
    scale: Basis
    blocks: tuple[RandomBlock, ...]
    probitparam: bool = False

    @property
    def error_variance(self) -> float:
        """Of the latent error where the scale equation is zero, in the outcome's unit."""
        return family_of(self.design).error_variance(self.link) * error_sd(self.probitparam) ** 2

    @property
    def collinear(self) -> bool:
        """Whether collinear columns were kept."""
        return any(basis.collinear for basis in (self.mean, self.nominal, self.scale))

    @property
    def dims(self) -> list[int]:
        """How many dimensions are integrated at each level."""
        dims = [0] * len(self.design.levels)
        for block in self.blocks:
            dims[block.level] += len(block.effects)
        return dims

    @property
    def weight(self) -> float:
        """The weight of one observation: tolerances are relative to it."""
        return self.statistics.weight / self.statistics.frequency


def slope_columns(design: DesignInfo) -> dict[str, tuple[int, int, int]]:
    """The distinct random slopes by name, each with a (level, block, position) that has it.
    They follow the constant in the random effects' design."""
    found: dict[str, tuple[int, int, int]] = {}
    for i, level in enumerate(design.levels):
        for j, block in enumerate(level.blocks):
            for position, column in enumerate(block.equation.columns):
                if column.status == "kept" and (column.value is not None or column.cell):
                    found.setdefault(column.plain_name, (i, j, position))
    return found


def check_size(design: DesignInfo, covariance: CovarianceByLevel | None) -> None:
    """Refuse too many parameters, by counting: a large structure is dear to build."""
    if not design.levels:
        return
    count = count_fixed_parameters(design, family_of(design))
    for level, choices in zip(design.levels, _choices(design.levels, covariance), strict=True):
        for block, choice in zip(level.blocks, choices, strict=True):
            count += _count_parameters(choice, len(block.equation.columns))
    check_parameters(count)


def _count_parameters(choice: Covariance, effects: int) -> int:
    if not isinstance(choice, Restriction):
        entries = effects * (effects + 1) // 2
        counts = {"identity": 1, "exchangeable": 2, "independent": effects}
        return min(counts.get(choice, entries), entries)
    if choice.kind == "fixed":
        varies = choice.matrix.diagonal() != 0
        return int(np.tril(np.isnan(choice.matrix[varies][:, varies])).sum())
    free = np.isnan(choice.matrix)
    return int(np.tril(free).sum()) + len(np.unique(choice.matrix[~free]))


def build_model(
    design: DesignInfo,
    link: str,
    origin: Origin,
    statistics: SampleSums,
    notes: Notes,
    *,
    covariance: CovarianceByLevel | None = None,
    collinear: bool = False,
    probitparam: bool = False,
) -> Model:
    if not all(
        np.isfinite(x).all() for x in (statistics.mean, statistics.scale, statistics.random)
    ):
        raise DataError("A column's squares overflow. Divide it by a power of ten.")
    constant = family_of(design).has_cutpoints or intercept_position(design.mean) is not None
    found = find_bases(statistics.mean, [origin.mean, origin.nominal], constant, collinear)
    found += find_bases(statistics.scale, [origin.scale], True, collinear)
    equations = {"mean": design.mean, "nominal": design.nominal, "scale": design.scale}
    for (role, equation), (_, omitted) in zip(equations.items(), found, strict=True):
        if omitted:
            where = "" if role == "mean" else f" from the {role} equation"
            _note_omitted([equation.columns[i].name for i in omitted], where, notes)
            equations[role] = omit(equation, omitted)
    levels, blocks = _random_blocks(design, statistics, origin.unit, covariance, notes)
    mean, nominal, scale = equations.values()
    design = replace(design, mean=mean, nominal=nominal, scale=scale, levels=levels)
    mean_basis, nominal_basis, scale_basis = (basis for basis, _ in found)
    return Model(
        design,
        link,
        origin,
        statistics,
        mean_basis,
        nominal_basis,
        scale_basis,
        blocks,
        probitparam,
    )


def _note_omitted(names: list[str], where: str, notes: Notes) -> None:
    verb = "is" if len(names) == 1 else "are"
    notes.add(
        f"{listing(names)} {verb} omitted{where}: constant, or collinear with earlier columns."
    )


def _random_blocks(
    design: DesignInfo,
    statistics: SampleSums,
    unit: float,
    asked: CovarianceByLevel | None,
    notes: Notes,
) -> tuple[tuple[Level, ...], tuple[RandomBlock, ...]]:
    choices = _choices(design.levels, asked)
    slopes = {name: i for i, name in enumerate(slope_columns(design), 1)}
    labels = family_of(design).equations(design.outcome)
    width = 1 + len(slopes)
    starts: dict[str | None, int] = {label: width * k for k, label in enumerate(labels)}
    levels = []
    blocks: list[RandomBlock] = []
    for number, level in enumerate(design.levels):
        revised: list[Block] = []
        for block, choice in zip(level.blocks, choices[number], strict=True):
            names = [column.name for column in block.equation.columns]
            kept = [i for i, column in enumerate(block.equation.columns) if column.status == "kept"]
            own = [block.equation.columns[i] for i in kept]
            columns = [starts.get(c.equation, 0) + slopes.get(c.plain_name, 0) for c in own]
            moments = statistics.random[columns][:, columns] / statistics.count
            usable = moments.diagonal() > 0
            if choice == "unstructured":
                usable = independent_columns(moments)
            if not usable.all():
                omitted = list(compress(kept, ~usable))
                _note_omitted([names[i] for i in omitted], f" from level {level.name!r}", notes)
                block = replace(block, equation=omit(block.equation, dict.fromkeys(omitted)))
                kept = list(compress(kept, usable))
                columns = list(compress(columns, usable))
                moments = moments[usable][:, usable]
            if not kept:
                raise DataError(f"The random effects {listing(names)} are zero on every row.")
            # Stata integrates slopes first and the intercept last.
            intercepts = tuple(column % width == 0 for column in columns)
            order = sorted(range(len(kept)), key=intercepts.__getitem__)
            structure = _structure(choice, level, block, kept, moments, order, unit)
            whitened = moments if choice == "unstructured" else np.diag(moments.diagonal())
            typical = np.linalg.inv(whitened) * len(labels) / len(kept)
            start = sum(len(earlier.equation.columns) for earlier in revised)
            effects = tuple(start + i for i in kept)
            first = sum(len(earlier.effects) for earlier in blocks)
            blocks.append(
                RandomBlock(
                    number, effects, tuple(columns), intercepts, first, structure, typical, moments
                )
            )
            revised.append(block)
        levels.append(replace(level, blocks=tuple(revised)))
    return tuple(levels), tuple(blocks)


def _structure(
    choice: Covariance,
    level: Level,
    block: Block,
    kept: list[int],
    moments: Floats,
    order: list[int],
    unit: float,
) -> Structure:
    if not isinstance(choice, Restriction):
        return linear_structure(choice, moments, order, unit)
    names = [column.name for column in block.equation.columns]
    if len(choice.matrix) != len(names):
        raise ModelError(
            f"The {choice.kind} matrix for {level.name!r} is {len(choice.matrix)} by "
            f"{len(choice.matrix)}, but the level has {len(names)} effects: {listing(names)}. "
            "Give one row and column for each, in that order."
        )
    restriction = Restriction(choice.kind, choice.matrix[kept][:, kept])
    return restricted_structure(restriction, level.name, moments, order, unit)


def _choices(levels: tuple[Level, ...], asked: CovarianceByLevel | None) -> list[list[Covariance]]:
    """Each block's structure. One value serves all of a level's blocks; a list has one for each."""
    choices: list[list[Covariance]] = [
        ["independent" if block.independent else "unstructured" for block in level.blocks]
        for level in levels
    ]
    if asked is not None and not isinstance(asked, Mapping):
        raise ModelError(f"covariance= takes a structure for each level: {{'school': {asked!r}}}.")
    for name, value in (asked or {}).items():
        own = choices[level_index(levels, name, "covariance")]
        each = (
            [value] * len(own)
            if isinstance(value, str) or not isinstance(value, Sequence)
            else value
        )
        if len(each) != len(own):
            raise ModelError(
                f"covariance= lists {len(each)} structures for {name!r}, which has {len(own)} "
                "random terms. Give one for each. A matrix goes in mo.fixed() or mo.pattern()."
            )
        for i, choice in enumerate(each):
            if choice is not None and not isinstance(choice, Restriction):
                check_choice("covariance", choice, get_args(StructureName))
            own[i] = own[i] if choice is None else cast(Covariance, choice)
    return choices
