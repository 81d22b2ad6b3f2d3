"""A survey's design on the data: its rows, stages and weights."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import prod

import numpy as np
import polars as pl

from mixedord.arrays import Codes, Flags, Floats, Indices
from mixedord.data.distinct import distinct, pair
from mixedord.data.frames import as_frame, column, reading
from mixedord.design.expressions import to_polars
from mixedord.design.factors import check_groupable
from mixedord.design.info import DesignInfo
from mixedord.design.matrices import ModelMatrices
from mixedord.design.shifts import add_shifts
from mixedord.design.weights import (
    Weights,
    by_code,
    group_phrase,
    group_weights,
    weight_values,
)
from mixedord.errors import DataError, ModelError, Notes
from mixedord.options.survey import Stage, Survey

SUBPOP = "__subpop"


def survey_frame(survey: Survey, data: object, names: Iterable[str]) -> pl.DataFrame:
    """The named columns and the replicate weights, with the subpopulation as `SUBPOP`."""
    wanted = [*(name for name in names if name != SUBPOP), *(survey.replicates or ())]
    if survey.subpop is None:
        return as_frame(data, wanted)
    test = column(survey.subpop) if isinstance(survey.subpop, str) else survey.subpop
    sources = [survey.subpop] if isinstance(survey.subpop, str) else test.meta.root_names()
    frame = as_frame(data, [*wanted, *sources])
    with reading():
        marks = frame.with_columns(test.alias(SUBPOP)).get_column(SUBPOP)
    if not (marks.dtype.is_numeric() or marks.dtype == pl.Boolean):
        raise DataError(
            f"subpop= has type {marks.dtype}. Give a Boolean or 0/1 column, or a test such as "
            "pl.col('sex') == 'female'."
        )
    inside = (marks.cast(pl.Float64).fill_nan(None) != 0).fill_null(False)
    if not inside.any():
        raise DataError("No row is in the subpopulation. Check subpop=.")
    return frame.with_columns(inside)


@dataclass(frozen=True)
class SamplingStage:
    """One stage of sampling. Its strata lie within the units of the stage before."""

    keys: tuple[str, ...]  # the columns that name its units; none if they are rows
    units: Codes  # of each row of the design
    strata: Codes  # of each unit
    sizes: Floats  # each stratum's units
    rates: Floats  # and its sampling fraction
    earlier: Floats  # and the product of the fractions of the stages before


class SurveyDesign:
    """The design has the rows that were fitted, and those that were left out only for being
    outside the subpopulation or of weight zero. Arrays are over these rows unless they say not."""

    def __init__(
        self,
        survey: Survey,
        frame: pl.DataFrame,
        design: DesignInfo,
        matrices: ModelMatrices,
        notes: Notes,
    ) -> None:
        if design.crossed:
            raise ModelError(
                "survey= is not supported for crossed models, whose likelihood is not a sum over "
                "sampling units. Keep only nested random terms."
            )
        self.survey = survey
        self.design = design
        self.matrices = matrices
        top = design.levels[0].keys if design.levels and survey._stages[0].psu is None else ()
        inside = self._design_rows(frame, top)
        self.frame = frame if inside.all() else frame.filter(inside)
        self.fitted: Indices = np.flatnonzero(matrices.sample[inside])
        self.stages = list(self._sampling_stages(top))
        if design.levels:
            self._check_nesting()
        self._columns = {name: weight_values(self.frame[name]) for name in survey._weights}
        self.base: Floats = prod(
            (self._columns[name] for name in survey._weights), start=np.ones(self.frame.height)
        )
        self.poststrata, self._population = self._poststrata()
        self.final = self.poststratified(self.base)
        # The weight columns of each level, with None for the rows.
        self.placed = self._weights_by_level(notes)

    def weights(self) -> Weights:
        matrices = self.matrices
        if not matrices.groups:
            return Weights(self.final[self.fitted])
        by_level: dict[int | None, Floats] = {}
        for level, names in self.placed.items():
            values = np.prod([self._columns[name][self.fitted] for name in names], axis=0)
            name = " * ".join(names)
            by_level[level] = (
                values if level is None else group_weights(values, name, matrices, level)
            )
        return Weights(by_level.get(None), tuple(map(by_level.get, range(len(matrices.groups)))))

    def poststratified(self, weights: Floats) -> Floats:
        """Scaled to sum to each poststratum's population."""
        if self.poststrata is None:
            return weights
        totals = np.bincount(self.poststrata, weights)
        return weights * (self._population / np.where(totals > 0, totals, 1.0))[self.poststrata]

    def unit_rows(self) -> Indices:
        """For each unit of the likelihood, one of its rows."""
        if not self.matrices.groups:
            return self.fitted
        top = self.matrices.groups[0]
        chosen = np.empty(len(top.keys), np.intp)
        chosen[top.codes] = self.fitted
        return chosen

    def straddler(self, values: Codes, level: int) -> int | None:
        """A fitted row whose group at `level` has more than one of these values, if any has."""
        grouping = self.matrices.groups[level]
        return by_code(values[self.fitted], grouping.codes, len(grouping.keys))[1]

    def occupied(self, stage: SamplingStage) -> Flags:
        """The strata that have fitted rows."""
        strata = stage.strata[stage.units[self.fitted]]
        return np.bincount(strata, minlength=len(stage.sizes)) > 0

    def _design_rows(self, frame: pl.DataFrame, top: tuple[str, ...]) -> Flags:
        survey = self.survey
        if self.matrices.count == frame.height:
            return self.matrices.sample
        left_out = [column(name).cast(pl.Float64) == 0 for name in survey._weights]
        left_out.append(pl.lit(False) if survey.subpop is None else ~pl.col(SUBPOP))
        tests = [pl.any_horizontal(left_out)]
        for name in (*survey._labels, *survey._weights, *top):
            floating = frame.schema[name].is_float()
            tests.append(column(name).is_not_nan() if floating else column(name).is_not_null())
        if self.design.subset:
            frame = add_shifts(frame, self.design)
            tests.append(to_polars(self.design.subset).fill_nan(None) != 0)
        marked = frame.with_columns(pl.all_horizontal(tests).fill_null(False).alias("__spared"))
        return np.asarray(self.matrices.sample | marked.get_column("__spared").to_numpy())

    def _split(self, codes: Codes, names: Iterable[str | None]) -> Codes:
        """Codes split further by these columns, whose values may restart within each code."""
        for name in names:
            if name is not None:
                check_groupable(name, self.frame.schema[name])
                values, own = distinct(self.frame[name])
                codes = pair(codes, int(codes.max()) + 1, own, len(values))[2]
        return codes

    def _sampling_stages(self, top: tuple[str, ...]) -> Iterator[SamplingStage]:
        height = self.frame.height
        units = np.zeros(height, np.uint32)
        earlier = np.ones(height)
        for stage in self.survey._stages:
            keys = top if stage.psu is None else (stage.psu,)
            top = ()  # only the first stage's units may be the model's groups
            strata = self._split(units, [stage.strata])
            units = self._split(strata, keys) if keys else np.arange(height, dtype=np.uint32)
            owners = by_code(strata, units, int(units.max()) + 1)[0]
            sizes = np.bincount(owners).astype(float)
            rates = self._rates(stage, strata, sizes)
            yield SamplingStage(
                keys, units, owners, sizes, rates, by_code(earlier, strata, len(sizes))[0]
            )
            earlier = earlier * rates[strata]
            if not keys:
                return

    def _rates(self, stage: Stage, strata: Codes, sizes: Floats) -> Floats:
        if stage.fpc is None:
            return np.zeros(len(sizes))
        given = self._constant(stage.fpc, strata, "stratum")
        short = (given > 1) & (given < sizes)
        if short.any():
            raise DataError(
                f"The fpc {stage.fpc!r} gives a stratum {given[short][0]:g} units, but "
                f"{sizes[short][0]:,.0f} were sampled from it. Give the number of units in the "
                "population, or a sampling rate of at most 1."
            )
        return np.where(given > 1, sizes / np.maximum(given, 1), given)

    def _constant(self, name: str, codes: Codes, within: str) -> Floats:
        values = weight_values(self.frame[name], what="column")
        each, row = by_code(values, codes, int(codes.max()) + 1)
        if row is not None:
            raise DataError(
                f"{name!r} varies within a {within}: it is both {values[row]:.15g} and "
                f"{each[codes[row]]:.15g}. It must be the same on all the {within}'s rows."
            )
        return each

    def _check_nesting(self) -> None:
        if not self.stages[0].keys:
            raise ModelError("survey= needs top-level groups to sample, and the model has one.")
        row = self.straddler(self.stages[0].units, 0)
        if row is not None:
            raise DataError(
                f"The groups are not nested within the sampling units: "
                f"{group_phrase(self.matrices, 0, row)} is in more than one PSU or stratum. A "
                "top-level group is one term of the likelihood. If its ids restart in each "
                "stratum, write the random term as (1 | stratum:id)."
            )

    def _poststrata(self) -> tuple[Codes | None, Floats]:
        survey = self.survey
        if survey.postweight is None:
            return None, np.zeros(0)
        if self.design.levels:
            raise ModelError(
                "poststrata= adjusts the final weight, which does not say how to adjust the "
                "weight of each level of a mixed model. Adjust the stage weights beforehand."
            )
        codes = self._split(np.zeros(self.frame.height, np.uint32), [survey.poststrata])
        population = self._constant(survey.postweight, codes, "poststratum")
        if not population.all():
            raise DataError(f"{survey.postweight!r} gives a sampled poststratum a size of zero.")
        return codes, population

    def _weights_by_level(self, notes: Notes) -> dict[int | None, list[str]]:
        """A stage's weight goes to the outermost level whose groups lie within its units."""
        survey = self.survey
        levels = self.design.levels
        if not survey._weights:
            return {}
        if not levels:
            return {None: list(survey._weights)}
        if isinstance(survey.weight, str):
            if self.straddler(distinct(self.frame[survey.weight]).codes, 0) is None:
                return {0: [survey.weight]}
            notes.warn(
                f"The final weight {survey.weight!r} varies within {levels[0].name!r}, so it was "
                "taken as the weight of rows within groups that all have weight one, which may "
                "bias the estimates. Give each stage's weight: weight=['w_group', 'w_row']."
            )
            return {None: [survey.weight]}
        placed: dict[int | None, list[str]] = {}
        for stage, drawn in zip(survey._stages, self.stages, strict=True):
            inside = (i for i in range(len(levels)) if self.straddler(drawn.units, i) is None)
            if stage.weight is not None:
                level = next(inside, None) if drawn.keys else None
                placed.setdefault(level, []).append(stage.weight)
        return placed
