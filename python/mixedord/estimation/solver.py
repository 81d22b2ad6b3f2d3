"""The fits that lead to the full model. Each starts the next, and serves in its tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import Notes
from mixedord.estimation import starts
from mixedord.estimation.data import Data
from mixedord.estimation.iteration_log import Log
from mixedord.estimation.optimizer import DEFAULTS, Optimum, maximize, maximum_value
from mixedord.likelihood.integration import Integration, many_points
from mixedord.likelihood.objective import Differenced, Objective
from mixedord.options.maximize import Maximize
from mixedord.parameters.constraints import ConstraintSubspace, FreeParameters
from mixedord.parameters.model import Model
from mixedord.parameters.parameter_map import WHOLE, ParameterMap, Submodel
from mixedord.parameters.reported import ReportedParameters
from mixedord.progress import Progress

# A fit to this many rows for each parameter is within two Newton steps of the fit to all.
_PILOT_ROWS, _PILOT_LEAST = 50, 2000
_PILOT = Maximize(iterate=10, ltolerance=1.0, nrtolerance=0.5)


@dataclass(frozen=True)
class Solved:
    parameter_map: ParameterMap
    objective: Objective
    optimum: Optimum


class Solver:
    def __init__(
        self,
        data: Data,
        model: Model,
        integration: Integration,
        options: Maximize,
        progress: Progress,
        constraints: Sequence[str] = (),
    ) -> None:
        self.data, self.model, self.integration = data, model, integration
        self.options, self.progress, self.constraints = options, progress, constraints
        self.reported = ReportedParameters(self._layout(WHOLE))
        self.space = FreeParameters(self.reported)  # of the full fit, once that is made
        self._solved: dict[Submodel, Solved] = {}

    def full(self, notes: Notes) -> Solved:
        """The whole model. Its optimum is a point of `space`."""
        parameter_map, options = self.reported.parameter_map, self.options
        free = self.objective(parameter_map)
        log = Log(options, self.progress, lambda at: (self.reported.names, *self.space.values(at)))
        start = self._full_start(free, log)
        if self.constraints:
            self.space = ConstraintSubspace(self.reported, self.constraints, start, notes)
            start = starts.on_constraints(self.space, free, start)
        kind = Differenced if options.dnumerical else Objective
        objective = kind(free.kernel, self.space, self.model.weight)
        log.heading("Fitting full model:")
        optimum = maximize(objective, start, options, log)
        if optimum.frozen and not (used := self.integration).asked:
            points = many_points(sum(self.model.dims), self.model.statistics.count)
            if points > used.points:
                notes.warn(
                    f"Adaptive quadrature did not settle with {used.points} points, as happens "
                    f"with a large variance and small groups, so {points} were used."
                )
                self.integration = replace(used, points=points)
                kernel = self.data.kernel(parameter_map, self.integration)
                objective = kind(kernel, self.space, self.model.weight)
                log.heading(f"Fitting full model with {points} points:")
                optimum = maximize(objective, start, options, log)
        if optimum.frozen:
            notes.warn(
                f"Adaptive quadrature did not settle with {self.integration.points} points, so "
                "its nodes were held still and the estimates are rough. Raise intpoints=."
            )
        return Solved(parameter_map, objective, optimum)

    def part(self, submodel: Submodel) -> Solved:
        """A fit without random effects, and perhaps without more, under the default options."""
        if submodel not in self._solved:
            parameter_map, log = (
                self._layout(submodel),
                Log(replace(DEFAULTS, log=True) if self.options._logs else DEFAULTS, self.progress),
            )
            objective = self.objective(parameter_map)
            start = self._fixed_start(parameter_map, objective)
            log.heading(f"Fitting {'comparison' if submodel.mean else 'constant-only'} model:")
            self._solved[submodel] = Solved(
                parameter_map, objective, maximum_value(objective, start, log)
            )
        return self._solved[submodel]

    def null_loglik(self, keep_scale: bool) -> float | None:
        """Of the model with no slopes in the mean, if it converges."""
        design, totals = self.model.design, self.model.statistics.categories
        keep_scale &= len(self.model.scale) > 0
        if self.reported.parameter_map.cuts and not (
            keep_scale or design.mean.offset or design.scale.offset
        ):
            return float(totals @ np.log(totals / totals.sum()))
        optimum = self.part(Submodel(mean=False, scale=keep_scale, random=False)).optimum
        return optimum.value if optimum.converged else None

    def objective(self, parameter_map: ParameterMap, thinning: int = 1) -> Objective:
        return Objective(
            self.data.kernel(parameter_map, self.integration, thinning),
            parameter_map,
            self.model.weight,
        )

    def _layout(self, submodel: Submodel) -> ParameterMap:
        return ParameterMap(self.model, submodel, recentre=not self.constraints)

    def _full_start(self, objective: Objective, log: Log) -> Floats:
        parameter_map, options = self.reported.parameter_map, self.options
        shown = options._iterations == 0  # the start is then the result, and follows the manual
        if options.startvalues == "zero":
            theta = starts.zeros(self.reported)
        elif options.startvalues == "constantonly":
            theta = self._from(Submodel(mean=False, scale=False, random=False), parameter_map)
        elif parameter_map.blocks:
            theta = self._from(Submodel(random=False), parameter_map)
        else:
            theta = self._fixed_start(parameter_map, objective, pilot=not shown)
        if parameter_map.blocks and (
            options.startvalues == "iv" or (options.startvalues == "fixedonly" and not shown)
        ):
            theta = starts.moment_variances(parameter_map, objective, theta)
        elif parameter_map.blocks:
            theta = starts.unit_variances(self.reported, theta)
        theta = starts.given(self.reported, theta, options)
        if options.startgrid is not False:
            theta = starts.best_on_grid(self.reported, objective, theta, options, log)
        return theta

    def _from(self, submodel: Submodel, parameter_map: ParameterMap) -> Floats:
        solved = self.part(submodel)
        return parameter_map.carry(solved.parameter_map, solved.optimum.free)

    def _fixed_start(
        self, parameter_map: ParameterMap, objective: Objective, pilot: bool = True
    ) -> Floats:
        thinning = self.model.statistics.count // max(
            _PILOT_ROWS * parameter_map.size, _PILOT_LEAST
        )
        thinning = min(thinning, 32) if pilot and thinning >= 4 else 1
        cheap = self.objective(parameter_map, thinning) if thinning > 1 else objective
        if len(parameter_map.scale) and len(parameter_map.mean):
            plain = theta = self._from(
                replace(parameter_map.submodel, scale=False, random=False), parameter_map
            )
        else:
            plain = theta = starts.constants_only(parameter_map)
            if parameter_map.family.has_residual_variance:
                theta = starts.least_squares(parameter_map, cheap, plain)
        if thinning > 1:
            found = maximize(cheap, theta, _PILOT)
            # A rare category or level may be missing from the pilot, and then has no information.
            information = np.linalg.eigvalsh(-found.hessian).min(initial=np.inf) / self.model.weight
            theta = found.free if found.converged and information > 10 else plain
            if rough := self.integration.rough():
                cheap = Objective(
                    self.data.kernel(parameter_map, rough), parameter_map, self.model.weight
                )
                theta = maximize(cheap, theta, _PILOT).free
        return theta
