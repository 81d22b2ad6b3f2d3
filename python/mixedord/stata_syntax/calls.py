"""A command and its data as one call of a model function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mixedord import models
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
    """What Stata would have in memory besides the data, and options that it has no words for."""

    typed: str
    matrices: Mapping[str, object]
    constraints: settings.Constraints | None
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
        fit._results = replace(fit._results, command=self.typed, stored=stored)
        return fit


def translate(command: Command, data: Dataset, context: Context, by: Sequence[str] = ()) -> Call:
    equations = write_equations(command, data, context.matrices, by)
    display = settings.display_settings(command.options)
    options = context.passed | settings.model_settings(command.options, equations, data)
    options |= variance_settings(command, equations, data, context.survey)
    unfitted = {**options, "vce": None, "maximize": Maximize(noestimate=True, startvalues="zero")}

    def outline() -> Results:
        """The parameters, from a fit that is not iterated. A fractional term stands as itself."""
        formula = equations.formula.replace("fp(", "I(") if data.fractional else equations.formula
        het = (
            {"het": equations.het.replace("fp(", "I(")} if data.fractional and equations.het else {}
        )
        return estimate(specify(command.model, formula, unfitted | het), data.frame).results

    names = StataNames(outline, data, equations.outcome)
    if maximize := settings.maximize_setting(command.options, names, context.matrices):
        options["maximize"] = maximize
    constraints = ["var(Residual) = 1"] if equations.unit_scale else []
    if chosen := command.options.get("constraints"):
        constraints += settings.constraint_settings(
            chosen, context.constraints, names, context.matrices
        )
    if constraints:
        options["constraints"] = constraints
    model = getattr(models, command.model)
    return Call(model, equations.formula, data, options, display, context.typed, names)
