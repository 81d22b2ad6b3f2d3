"""A command and its data as one call of a model function."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from mixedord import models
from mixedord.arrays import Scalar
from mixedord.design.expressions import to_polars
from mixedord.design.identity import with_value_labels
from mixedord.design.shifts import add_shifts
from mixedord.estimation.pipeline import Estimation
from mixedord.estimation.training import Training
from mixedord.families.presets import PRESETS
from mixedord.fit import Fit
from mixedord.models import estimate
from mixedord.options.maximize import Maximize
from mixedord.options.survey import Survey
from mixedord.results import Results
from mixedord.specification import specify
from mixedord.stata_syntax import settings
from mixedord.stata_syntax.aliases import alias_settings, as_reported, with_panel
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.equations import Equations, write_equations
from mixedord.stata_syntax.names import StataNames
from mixedord.stata_syntax.syntax import Command
from mixedord.stata_syntax.variance import variance_settings
from mixedord.stata_syntax.xi import with_indicators


@dataclass(frozen=True)
class Context:
    """The command as typed, and the keywords of `stata` that are not part of a Dataset."""

    typed: str
    constraints: settings.Constraints
    survey: Survey | None
    passed: dict[str, Any]  # straight to the model function


@dataclass
class Call:
    model: Callable[..., Fit]
    formula: str
    data: Dataset
    options: dict[str, Any]
    display: dict[str, object]
    typed: str
    names: StataNames
    command: Command
    notes: list[str]

    def fit(self) -> Fit:
        return self.labelled(self.model(self.formula, self.data.frame, **self.options))

    def labelled(self, fit: Fit) -> Fit:
        """Give a new fit the command as typed, and make it print as the command asks."""
        results = _counting_all_rows(as_reported(fit._results, self.command))
        fit._results = replace(
            results,
            design=with_value_labels(results.design, self.data.labels),
            command=self.typed,
            stored={**results.stored, "display": self.display},
            notes=(*results.notes, *self.notes),
        )
        return fit


def _counting_all_rows(results: Results) -> Results:
    """Under subpop(), Stata's number of observations is that of the whole design."""
    stored = results.stored
    if stored.get("N_sub") is None:
        return results
    header = [line for line in results.vcov_info.header if line[0] != "Obs in the design"]
    place = [name for name, _ in header].index("Subpop. size")
    header.insert(place, ("Subpop. no. obs", stored["N_sub"]))
    return replace(
        results,
        vcov_info=replace(results.vcov_info, header=tuple(header)),
        stored={**stored, "N": stored.get("N_design") or results.nobs},
    )


def translate(command: Command, data: Dataset, context: Context) -> Call:
    command = with_panel(with_indicators(command, data), data)
    equations = write_equations(command, data)
    display = settings.display_settings(command.options)
    options = context.passed | alias_settings(command)
    options |= settings.model_settings(command.options, equations, data)
    options |= variance_settings(command, equations, data, context.survey)
    if equations.nominal:
        options["nominal"] = equations.nominal

    bare = [x for name, x in command.options.items() if name in ("ll", "ul") and not x.argument]
    if bare:
        if command.prefixes.keys() & {"by", "statsby", "rolling", "mi"}:
            raise bare[0].place.error(f"Here {bare[0].name} needs its value, in parentheses.")
        values = _fitted_outcomes(command, equations, options, data)[0].cast(pl.Float64).to_numpy()
        extremes = {"ll": float(values.min()), "ul": float(values.max())}
        equations = write_equations(command, data, extremes)
    if "survey" in options and "base" in PRESETS[command.model].options and "base" not in options:
        # Under svy, Stata's base is the outcome with the most rows, whatever their weights.
        outcomes, levels = _fitted_outcomes(command, equations, options, data)
        options["base"] = max(levels, key=Counter(outcomes.to_list()).__getitem__)
    given = dict(options)
    names = StataNames(
        lambda: _unfitted(command, equations, given, data).results, data, equations.outcome
    )
    if maximize := settings.maximize_setting(command.options, names):
        options["maximize"] = maximize
    constraints = ["var(Residual) = 1"] if equations.unit_scale else []
    if chosen := command.options.get("constraints"):
        constraints += settings.constraint_settings(chosen, context.constraints, names)
    if constraints:
        options["constraints"] = constraints
    model = getattr(models, command.model)
    typed = context.typed
    formula = equations.formula
    return Call(model, formula, data, options, display, typed, names, command, equations.notes)


def _unfitted(
    command: Command, equations: Equations, options: dict[str, Any], data: Dataset
) -> Estimation:
    """A fit that is not iterated. A fractional term stands as itself."""
    options = {**options, "vce": None, "maximize": Maximize(noestimate=True, startvalues="zero")}
    formula = equations.formula
    if data.fractional:
        formula = formula.replace("fp(", "I(")
        if equations.het:
            options["het"] = equations.het.replace("fp(", "I(")
    return estimate(specify(command.model, formula, options), data.frame)


def _fitted_outcomes(
    command: Command, equations: Equations, options: dict[str, Any], data: Dataset
) -> tuple[pl.Series, tuple[Scalar, ...]]:
    """The outcome in the rows that the fit will use, and its categories if it has any."""
    estimation = _unfitted(command, equations, options, data)
    training = Training(estimation, data.frame)
    outcome = estimation.results.design.outcome
    source = outcome.source or outcome.lower
    assert source is not None
    frame = add_shifts(training.frame(), estimation.results.design).filter(training.sample)
    values = frame[source.text] if source.op == "col" else frame.select(to_polars(source))[:, 0]
    return values, outcome.levels
