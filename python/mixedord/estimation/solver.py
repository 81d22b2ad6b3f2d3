"""The fits that lead to the full model. Each starts the next, and serves in its tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import Notes
from mixedord.estimation import pivoting, starts
from mixedord.estimation.data import Data, LocalData
from mixedord.estimation.iteration_log import Log
from mixedord.estimation.optimizer import (
    DEFAULTS,
    Optimum,
    explore,
    maximize,
    maximum_value,
    searches_fully,
)
from mixedord.estimation.ordering import narrowest_widths
from mixedord.estimation.ridge import Ridge
from mixedord.likelihood.crossed import nested_form
from mixedord.likelihood.integration import LAPLACE, MANY_DIMS, Integration
from mixedord.likelihood.objective import Differenced, Objective
from mixedord.options.maximize import Maximize
from mixedord.parameters.constraints import ConstraintSubspace, FreeParameters, holds_in_any_unit
from mixedord.parameters.model import Model
from mixedord.parameters.parameter_map import WHOLE, ParameterMap, Submodel
from mixedord.parameters.reported import ReportedParameters
from mixedord.progress import Progress

# A fit to this many rows for each parameter is within two Newton steps of the fit to all.
_PILOT_ROWS = 50
_SMALLEST_PILOT = 2000
_THINNINGS = range(4, 33)  # less saves too little, and more gains nothing
# In every direction, in observations. A rare category or level may be missing from a pilot.
_LEAST_PILOT_INFORMATION = 10
_PILOT = Maximize(iterate=10, ltolerance=1.0, nrtolerance=0.5)
# A second fit starts near its maximum, if it has one, and may have many nodes.
_AGAIN = Maximize(iterate=50)
# As a share of the outcome's spread. The precision matrix of crossed effects has the square of this
# ratio, and then no digits are left of its determinant.
_LEAST_CROSSED_SIGMA = 5e-7
_ON_CHEAPER_RULE = Maximize(iterate=30)
_BY_LAPLACE = Maximize(iterate=40, ltolerance=1.0, nrtolerance=0.3)


@dataclass(frozen=True)
class Solved:
    parameter_map: ParameterMap
    objective: Objective
    optimum: Optimum
    integration: Integration


class Solver:
    def __init__(
        self,
        data: Data,
        model: Model,
        integration: Integration,
        options: Maximize,
        progress: Progress,
        constraints: Sequence[str] = (),
        ridge: Ridge | None = None,
    ) -> None:
        self.ridge = ridge
        self.data = data
        self.model = model
        # How many dimensions the quadrature has at each level, and in all.
        self.integrated_levels = tuple(model.dims) or (1,)
        if model.design.crossed and integration.points > 1:
            assert isinstance(data, LocalData)
            form = nested_form(model.design.levels, data.rows.groups, model.dims)
            self.integrated_levels = tuple(form.dims)
        self.integrated_dims = sum(self.integrated_levels)
        self.usual_integration = integration  # the one asked for, or else Stata's
        self.integration = integration.first(self.integrated_levels, model.statistics.count)
        self.options = options
        self.progress = progress
        self.quiet_log = Log(DEFAULTS, progress)
        self.constraints = constraints
        self.reported = ReportedParameters(ParameterMap(model))
        self._recentres = holds_in_any_unit(self.reported, constraints)
        if not self._recentres:
            self.reported = ReportedParameters(self._parameter_map(WHOLE))
        # Of the full fit, once that is made.
        self.space = FreeParameters(self.reported)
        self.start = np.zeros(self.space.size)
        self.group_sizes = [data.group_sizes(level) for level in range(len(model.dims))]
        self._solved: dict[Submodel, Solved] = {}

    def full(self, notes: Notes) -> Solved:
        """The whole model, from its starting values. Its optimum is a point of `space`."""
        pilot = self._pivot()
        objective = self.objective(self.reported.parameter_map)
        self.start = self._full_start(objective, self._log(), pilot)
        if self.constraints:
            self.space = ConstraintSubspace(self.reported, self.constraints, self.start, notes)
            self.start = starts.on_constraints(self.space, objective, self.start)
        start = self._by_cheaper_rules(objective, self.start)
        self._log().heading("Fitting full model:")
        return self._maximize(objective, start, self.integration, self.options)

    def _pivot(self) -> Floats | None:
        """Where the rule is our own, put the strongest effects first, and give the estimates that
        showed which they are. No option of the search bears on the order, since the rule's nodes
        follow it, and the likelihood must be one function."""
        is_own_rule = self.integration.tailored is not None and self.integrated_dims >= MANY_DIMS
        has_order = any(map(pivoting.has_order, self.model.blocks))
        if self.model.design.crossed or not (is_own_rule and has_order):
            return None
        parameter_map = self.reported.parameter_map
        laplace = self.objective(parameter_map, rule=LAPLACE)
        laplace = replace(laplace, parameterization=self.space)
        fixed = self._from(Submodel(random=False), parameter_map)
        start = starts.moment_variances(parameter_map, laplace, fixed)
        end = explore(laplace, start, _BY_LAPLACE, self.quiet_log, None)
        if end is None:
            return None
        self.model, start = pivoting.pivot(parameter_map, end)
        self.reported = ReportedParameters(self._parameter_map(WHOLE))
        self.space = FreeParameters(self.reported)
        return start

    def _by_cheaper_rules(self, objective: Objective, start: Floats) -> Floats:
        """A start so near the maximum that a dear rule takes only a pass or two. Options that ask
        for a certain path, or a short one, are given it."""
        options = self.options
        if not searches_fully(options) or options.iterate < DEFAULTS.iterate or options._logs:
            return start
        for rule in self.integration.pilots(self.integrated_levels):
            cheap = self.objective(self.reported.parameter_map, rule=rule)
            cheap = replace(cheap, parameterization=self.space)
            cheap.kernel.start_from(objective.kernel)
            optimum = maximize(cheap, start, _ON_CHEAPER_RULE, self.quiet_log)
            if optimum.frozen or not optimum.converged:
                break
            start = optimum.free
            objective.kernel.start_from(cheap.kernel)
        return start

    def fit(self, start: Floats, rule: Integration) -> Solved:
        """The whole model again, from other free parameters or under another rule."""
        self._log().heading(
            f"Fitting full model again{f', with {rule.describe()}' if rule.points else ''}:"
        )
        objective = self.objective(self.reported.parameter_map, rule=rule)
        return self._maximize(objective, start, rule, _AGAIN)

    def polish(self, solved: Solved) -> Solved:
        """Carried on to the maximum itself, by Newton's method under the default tolerances."""
        objective = solved.objective.fork()
        optimum = maximize(objective, solved.optimum.free, DEFAULTS, self.quiet_log)
        return replace(solved, objective=objective, optimum=optimum)

    def _maximize(
        self, plain: Objective, start: Floats, rule: Integration, options: Maximize
    ) -> Solved:
        objective = replace(plain, parameterization=self.space)
        if self.options.dnumerical:
            objective = Differenced(**vars(objective))
        optimum = maximize(objective, start, options, self._log())
        return Solved(self.reported.parameter_map, objective, optimum, rule)

    def _log(self) -> Log:
        return Log(
            self.options, self.progress, lambda x: (self.reported.names, *self.space.values(x))
        )

    def part(self, submodel: Submodel) -> Solved:
        """A fit without random effects, and perhaps without more, under the default options."""
        if submodel not in self._solved:
            parameter_map = self._parameter_map(submodel)
            log = Log(Maximize(log=True) if self.options._logs else DEFAULTS, self.progress)
            objective = self.objective(parameter_map)
            start = self._fixed_start(parameter_map, objective)
            log.heading(f"Fitting {'comparison' if submodel.mean else 'constant-only'} model:")
            optimum = maximum_value(objective, start, log)
            self._solved[submodel] = Solved(parameter_map, objective, optimum, self.integration)
        return self._solved[submodel]

    def null_loglik(self, keep_scale: bool) -> float | None:
        """Of the model with no slopes in the mean, if it converges."""
        design = self.model.design
        keep_scale = keep_scale and len(self.model.scale) > 0
        has_bounds = design.outcome.has_bounds
        has_offset = design.mean.offset or design.scale.offset
        if self.reported.parameter_map.cuts and not (keep_scale or has_offset or has_bounds):
            totals = self.model.statistics.categories
            return float(totals @ np.log(totals / totals.sum()))
        optimum = self.part(Submodel(mean=False, scale=keep_scale, random=False)).optimum
        return optimum.value if optimum.converged else None

    def objective(
        self, parameter_map: ParameterMap, thinning: int = 1, rule: Integration | None = None
    ) -> Objective:
        kernel = self.data.kernel(parameter_map, rule or self.integration, thinning)
        can_cross = parameter_map.can_cross
        narrowest = partial(narrowest_widths, self.data, parameter_map) if can_cross else None
        penalty = self.ridge.penalty(parameter_map) if self.ridge else None
        is_crossed = self.model.design.crossed and parameter_map.blocks
        may_vanish = is_crossed and parameter_map.family.has_residual_variance
        rounding_rules = partial(_sigma_has_vanished, parameter_map) if may_vanish else None
        weight = self.model.weight
        return Objective(kernel, parameter_map, weight, narrowest, penalty, rounding_rules)

    def _parameter_map(self, submodel: Submodel) -> ParameterMap:
        return ParameterMap(self.model, submodel, recentre=self._recentres)

    def _full_start(self, objective: Objective, log: Log, pilot: Floats | None) -> Floats:
        options = self.options
        shown = options._iterations == 0  # the start is then the result, and follows Stata's
        if pilot is not None and options.startvalues == DEFAULTS.startvalues and not shown:
            start = pilot
        else:
            start = self._named_start(objective, shown)
        start = starts.given(self.reported, start, options)
        if options.startgrid is not False:
            start = starts.best_on_grid(self.reported, objective, start, options, log)
        return start

    def _named_start(self, objective: Objective, shown: bool) -> Floats:
        """The one that `startvalues` names."""
        parameter_map = self.reported.parameter_map
        options = self.options
        if options.startvalues == "zero":
            start = starts.zeros(self.reported)
        elif options.startvalues == "constantonly":
            start = self._from(Submodel(mean=False, scale=False, random=False), parameter_map)
        elif parameter_map.blocks:
            start = self._from(Submodel(random=False), parameter_map)
        else:
            start = self._fixed_start(parameter_map, objective, pilot=not shown)
        if parameter_map.blocks and (
            options.startvalues == "iv" or (options.startvalues == "fixedonly" and not shown)
        ):
            start = starts.moment_variances(parameter_map, objective, start)
        elif parameter_map.blocks:
            start = starts.unit_variances(self.reported, start)
        return start

    def _from(self, submodel: Submodel, parameter_map: ParameterMap) -> Floats:
        solved = self.part(submodel)
        return parameter_map.carry(solved.parameter_map, solved.optimum.free)

    def _fixed_start(
        self, parameter_map: ParameterMap, objective: Objective, pilot: bool = True
    ) -> Floats:
        """For a model without random effects. On large data, a `pilot` fit uses a part of them."""
        pilot_rows = max(_PILOT_ROWS * parameter_map.size, _SMALLEST_PILOT)
        thinning = min(self.model.statistics.count // pilot_rows, _THINNINGS[-1])
        pilot = pilot and thinning in _THINNINGS
        cheap = self.objective(parameter_map, thinning) if pilot else objective
        if len(parameter_map.scale) and len(parameter_map.mean):
            unscaled = replace(parameter_map.submodel, scale=False, random=False)
            start = fallback = self._from(unscaled, parameter_map)
        else:
            start = fallback = starts.constants_only(parameter_map)
            if parameter_map.family.has_residual_variance:
                start = starts.least_squares(parameter_map, cheap, start)
        if not pilot:
            return start
        optimum = maximize(cheap, start, _PILOT)
        information = np.linalg.eigvalsh(-optimum.hessian).min(initial=np.inf) / self.model.weight
        usable = optimum.converged and information > _LEAST_PILOT_INFORMATION
        start = optimum.free if usable else fallback
        if rough := self.integration.rough():
            start = maximize(self.objective(parameter_map, rule=rough), start, _PILOT).free
        return start


def _sigma_has_vanished(parameter_map: ParameterMap, kernel_params: Floats) -> bool:
    model = parameter_map.model
    offset = model.statistics.offsets[1] / model.statistics.count
    ln_sigma = parameter_map.ln_sigma_at(model.scale.means) @ kernel_params + offset
    return bool(ln_sigma < np.log(_LEAST_CROSSED_SIGMA * model.origin.unit))
