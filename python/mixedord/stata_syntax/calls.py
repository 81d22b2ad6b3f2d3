"""A command and its data as one call of a model function."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mixedord import models
from mixedord.design.identity import with_value_labels
from mixedord.fit import Fit
from mixedord.models import estimate
from mixedord.options.maximize import Maximize
from mixedord.options.survey import Survey
from mixedord.results import Results
from mixedord.specification import specify
from mixedord.stata_syntax import settings
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.equations import write_equations
from mixedord.stata_syntax.names import StataNames
from mixedord.stata_syntax.syntax import Command
from mixedord.stata_syntax.variance import variance_settings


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

    def fit(self) -> Fit:
        return self.labelled(self.model(self.formula, self.data.frame, **self.options))

    def labelled(self, fit: Fit) -> Fit:
        """Give a new fit the command as typed, and make it print as the command asks."""
        stored = {**fit._results.stored, "display": self.display}
        design = with_value_labels(fit._results.design, self.data.labels)
        fit._results = replace(fit._results, design=design, command=self.typed, stored=stored)
        return fit


def translate(command: Command, data: Dataset, context: Context) -> Call:
    equations = write_equations(command, data)
    display = settings.display_settings(command.options)
    options = context.passed | settings.model_settings(command.options, equations, data)
    options |= variance_settings(command, equations, data, context.survey)
    unfitted = {**options, "vce": None, "maximize": Maximize(noestimate=True, startvalues="zero")}

    def start_fit() -> Results:
        """The parameters, from a fit that is not iterated. A fractional term stands as itself."""
        formula = equations.formula
        if data.fractional:
            formula = formula.replace("fp(", "I(")
            if equations.het:
                unfitted["het"] = equations.het.replace("fp(", "I(")
        return estimate(specify(command.model, formula, unfitted), data.frame).results

    names = StataNames(start_fit, data, equations.outcome)
    if maximize := settings.maximize_setting(command.options, names):
        options["maximize"] = maximize
    constraints = ["var(Residual) = 1"] if equations.unit_scale else []
    if chosen := command.options.get("constraints"):
        constraints += settings.constraint_settings(chosen, context.constraints, names)
    if constraints:
        options["constraints"] = constraints
    model = getattr(models, command.model)
    return Call(model, equations.formula, data, options, display, context.typed, names)
