"""Predictive margins, marginal effects and discrete changes, with delta-method errors."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import Any, get_args

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.design.info import Scalar
from mixedord.errors import ModelError, Notes, check_choice, listing, warn
from mixedord.families.categories import categories, shown
from mixedord.forks import never_hanging
from mixedord.inference import Covariance
from mixedord.options.checks import check_flag
from mixedord.options.prediction import Elasticity, MarginsVce
from mixedord.postestimation.intervals import ESTIMATE_COLUMNS
from mixedord.postestimation.margins.averages import MarginAverager, means
from mixedord.postestimation.margins.covariates import Covariate, covariates
from mixedord.postestimation.margins.estimates import DeltaEstimates, MarginEstimates
from mixedord.postestimation.margins.options import (
    MAX_MARGINS,
    ColumnNames,
    Effect,
    Grid,
    check_effects,
    check_grids,
    check_names,
    free_factors,
)
from mixedord.postestimation.margins.redundancy import NoEffect, cases_of_no_effect
from mixedord.postestimation.margins.result import Margins
from mixedord.postestimation.margins.rows import RowSource, population, split
from mixedord.postestimation.margins.titles import QUANTITIES, titles
from mixedord.postestimation.margins.unconditional import (
    SampledUnits,
    check_size,
    sampled_units,
    with_sampling_error,
)
from mixedord.predict.compiler import HeldValues
from mixedord.predict.frames import numbers
from mixedord.predict.log_outcome import scale_note
from mixedord.predict.plan import inaccuracy_warning, typical
from mixedord.predict.request import CONDITIONAL, check_request, far_bound_warnings, rule_of
from mixedord.results import Results


@never_hanging
def margins(
    results: Results, source: RowSource, dydx: ColumnNames = None, **options: Any
) -> Margins:
    plan = MarginsPlan(results, source, dydx, **options)
    return plan.result(plan.estimates())


class MarginsPlan:
    """A request for margins, checked and with its rows found, to evaluate at any parameters."""

    def __init__(
        self,
        results: Results,
        source: RowSource,
        dydx: ColumnNames = None,
        *,
        at: object = None,
        levels: ColumnNames = None,
        over: ColumnNames = None,
        atmeans: bool = False,
        balanced: bool = False,
        elasticity: str | None = None,
        vce: str = "delta",
        statistic: str | None = None,
        effects: str = "marginal",
        **options: Any,
    ) -> None:
        request = check_request(results, statistic, {"effects": effects, **options})
        if request.statistic not in QUANTITIES:
            raise ModelError(
                f"statistic={statistic!r} has no margins: it must be a smooth function of the "
                "covariates and the parameters alone, such as 'pr' or 'xb'."
            )
        check_choice("vce", vce, get_args(MarginsVce))
        if elasticity is not None:
            check_choice("elasticity", elasticity, get_args(Elasticity))
        self.results = results
        self.request = request
        self.notes = Notes()
        self._inaccuracy = 0.0  # the largest of all the tables so far
        self._source = source
        self._atmeans = check_flag("atmeans", atmeans)
        self._elasticity = elasticity
        self._known = covariates(results.design)
        self._grids = check_grids(self._known, at, levels)
        self._effects = check_effects(self._known, dydx, self._grids, elasticity, self.notes)
        by = check_names("over", over)
        self._balanced = [
            free_factors(self._known, {*grid, *by}) if check_flag("balanced", balanced) else []
            for grid in self._grids
        ]
        self.units = self._sampled_units() if vce == "unconditional" else None
        everywhere = set.intersection(*map(set, self._grids))
        all_rows = population(results, request, self._known, everywhere, by, source, self.notes)
        groups, self._members = split(all_rows, by)
        self.nobs = all_rows.frame.height if source.data is not None else 0
        outcomes = request.outcomes or (None,)
        points = sum(prod(map(len, grid.values())) for grid in self._grids)
        shape = (len(self._effects) or 1, len(outcomes), points, groups.height)
        if prod(shape) > MAX_MARGINS:
            raise ModelError(
                f"That makes {prod(shape):,} margins, and the limit is {MAX_MARGINS:,}. "
                "Use fewer values in at=, fewer groups in over=, or one outcome=."
            )
        if self.units:
            check_size(prod(shape), self.units)
        self._shape = shape
        self._settings = _settings(self._known, self._grids)
        self.keys = _keys(results, self._effects, outcomes, self._settings, groups, shape)
        # The settings follow term, level and outcome, and those of levels= come first.
        named = zip(self.keys.columns[3:], check_names("levels", levels), strict=False)
        self._factors = {key: x for key, name in named if (x := self._known[name].factor)}
        self._note_the_scale(all_rows.frame)
        self._warn_of_fixed_bounds()

    def _sampled_units(self) -> SampledUnits:
        training = self._source.training
        if training is None:
            raise ModelError(
                "vce='unconditional' needs the training rows, and cannot take data=. A loaded, "
                "unpickled, updated or distributed model does not hold them."
            )
        if self._atmeans:
            raise ModelError(
                "vce='unconditional' is for averages over the rows, and atmeans=True holds the "
                "covariates fixed. Leave one out."
            )
        if self.request.effects in CONDITIONAL and self.results.design.levels:
            raise ModelError(
                f"vce='unconditional' counts the groups as sampled, but effects="
                f"{self.request.effects!r} takes these groups as given. Use 'marginal' or 'zero'."
            )
        return sampled_units(training)

    def _note_the_scale(self, frame: pl.DataFrame) -> None:
        results = self.results
        request = self.request
        if not request.original and (note := scale_note(results.design, request.statistic)):
            self.notes.add(note)
        for warning in far_bound_warnings(results, request):
            self.notes.add(warning)  # checking the request has warned of it
        named = [end for end in request.bounds if isinstance(end, str) and end in frame]
        medians = typical({name: numbers(frame[name])[0] for name in named})
        for warning in far_bound_warnings(results, request, medians):
            self.notes.warn(warning)

    def _warn_of_fixed_bounds(self) -> None:
        sloped = [effect.covariate.name for effect in self._effects if effect.label is None]
        for name in filter(sloped.__contains__, self.request.bounds):
            self.notes.warn(
                f"{name!r} is a bound as well as a covariate, and its slope holds the bound fixed. "
                "To move both, contrast two of its values in at=."
            )

    def estimates(self) -> DeltaEstimates:
        table = self._table(self.results, self.units)
        gradients, totals = np.split(table[:, 1:], [len(self.results.estimates)], axis=1)
        values = table[:, 0].copy()
        covariance = Covariance.of(self.results)
        fixed = DeltaEstimates(values, gradients.copy(), covariance, self._no_effects(values))
        if self.units is None or self._source.training is None:
            return fixed
        return with_sampling_error(fixed, totals, self._source.training)

    def _no_effects(self, values: Floats) -> tuple[NoEffect, ...] | None:
        is_linear = rule_of(self.results.design, self.request).function == "linear"
        if is_linear and self._elasticity in (None, "dyex"):
            return None
        by_key = values.reshape(self._shape)
        return cases_of_no_effect(self.results, self._effects, self._settings, by_key)

    def values(self, results: Results, multipliers: Floats | None = None) -> Floats:
        """At other parameters, and with the weights of the fit's rows times `multipliers`."""
        return self._table(results, None, multipliers)[:, 0]

    def _table(
        self, results: Results, units: SampledUnits | None, multipliers: Floats | None = None
    ) -> Floats:
        """A row for each margin, as in `MarginAverager.margins`."""
        averager = MarginAverager(results, self.request, self._elasticity, units, self.notes)
        members = self._members
        if multipliers is not None:
            members = [member.reweighted(multipliers) for member in members]
        by_batch = []
        # At the means, each group holds its own values. Otherwise the groups share one program.
        for batch in [[member] for member in members] if self._atmeans else [members]:
            by_point = []
            for grid, balanced in zip(self._grids, self._balanced, strict=True):
                held = HeldValues()
                if self._atmeans:
                    free = [x for x in self._known.values() if x not in balanced]
                    held = means(results.design, free, grid, batch[0])
                for point in product(*grid.values()):
                    for name, value in zip(grid, point, strict=True):
                        held = self._known[name].held(value, held)
                    by_point.append(averager.margins(self._effects, held, balanced, batch))
            by_batch.append(np.stack(by_point, axis=2))
        self._inaccuracy = max(self._inaccuracy, averager.inaccuracy)
        return np.concatenate(by_batch, axis=3).reshape(self.keys.height, -1)

    def result(self, estimates: MarginEstimates, *details: str) -> Margins:
        """With the notes so far, of which the warnings are given now."""
        results = self.results
        notes = self.notes
        if any(effect.label is not None for effect in self._effects):
            change = "dy/dx is the change"
            if self._elasticity:
                change = "ey/dx is the change in the logarithm"
            notes.add(f"For a level of a factor, {change} from the base level.")
        if self._inaccuracy:
            notes.warn(inaccuracy_warning(self._inaccuracy))
        for sentence in results.warnings:
            notes.warn(sentence)
        if results.status in ("separated", "unidentified"):
            notes.warn(
                f"The fit {results.fault}. Margins that depend on those have no standard errors, "
                "and are not reliable."
            )
        elif results.fault:
            notes.warn(f"The fit {results.fault}, so its margins are not reliable.")
        for warning in notes.warnings:
            warn(warning)
        lines = list(details)
        if balanced := dict.fromkeys(x.name for each in self._balanced for x in each):
            lines.append(f"Levels weighted equally: {listing(balanced)}")
        if self.units:
            lines.append("Unconditional: the covariates count as sampled")
        changes = bool(self._effects)
        named = titles(results, self.request, changes, self._atmeans, self._elasticity, lines)
        return Margins(
            results, self.keys, estimates, named, self.nobs, notes.sentences, self._factors
        )


def _settings(known: Mapping[str, Covariate], grids: Iterable[Grid]) -> pl.DataFrame:
    """A row for each point of each grid, with null for a covariate that its grid does not set."""
    points = [dict(zip(x, point, strict=True)) for x in grids for point in product(*x.values())]
    columns = []
    for name in dict.fromkeys(name for point in points for name in point):
        values: list[Scalar | None] = [point.get(name) for point in points]
        if factor := known[name].factor:
            levels = categories(shown(factor.levels, factor.labels))
            codes = [None if value is None else factor.levels.index(value) for value in values]
            columns.append(levels.gather(pl.Series(codes, dtype=pl.UInt32)).alias(name))
        else:
            columns.append(pl.Series(name, values, strict=False))
    return pl.DataFrame(columns)


def _keys(
    results: Results,
    wanted: Sequence[Effect],
    outcomes: Sequence[int | None],
    points: pl.DataFrame,
    groups: pl.DataFrame,
    shape: tuple[int, ...],
) -> pl.DataFrame:
    effect, outcome, point, group = np.indices(shape).reshape(4, -1)
    labels = results.design.outcome.labels
    text = partial(pl.Series, dtype=pl.String)
    columns = {
        "term": text([x.covariate.name for x in wanted] or [None]).gather(effect),
        "level": text([x.label for x in wanted] or [None]).gather(effect),
        "outcome": text([None if k is None else labels[k] for k in outcomes]).gather(outcome),
    }
    for prefix, frame, rows in (("at_", points, point), ("over_", groups, group)):
        for series in frame:
            name = series.name
            while name in columns or name in ESTIMATE_COLUMNS:
                name = prefix + name
            columns[name] = series.gather(rows)
    return pl.DataFrame(columns)
