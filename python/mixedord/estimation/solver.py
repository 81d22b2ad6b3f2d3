"""The fits that lead to the full model. Each starts the next, and serves in its tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import Notes
from mixedord.estimation import starts
from mixedord.estimation.data import Data
from mixedord.likelihood.integration import Integration, many_points
from mixedord.likelihood.layout import WHOLE, Layout, Submodel
from mixedord.likelihood.model import Model
from mixedord.likelihood.objective import Differenced, Objective
from mixedord.likelihood.reported import Reported
from mixedord.likelihood.space import Constrained, Space
from mixedord.maximize.log import Log
from mixedord.maximize.newton import DEFAULTS, Optimum, maximize, maximum_value
from mixedord.options.maximize import Maximize
from mixedord.progress import Progress

# A fit to this many rows for each parameter is within two Newton steps of the fit to all.
_PILOT_ROWS, _PILOT_LEAST = 50, 2000
_PILOT = Maximize(iterate=10, ltolerance=1.0, nrtolerance=0.5)


@dataclass(frozen=True)
class Solved:
    layout: Layout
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
        self.reported = Reported(self._layout(WHOLE))
        self.space = Space(self.reported)  # of the full fit, once that is made
        self._solved: dict[Submodel, Solved] = {}

    def full(self, notes: Notes) -> Solved:
        """The whole model. Its optimum is a point of `space`."""
        layout, options = self.reported.layout, self.options
        free = self.objective(layout)
        log = Log(options, self.progress, lambda at: (self.reported.names, *self.space.values(at)))
        start = self._full_start(free, log)
        if self.constraints:
            self.space = Constrained(self.reported, self.constraints, start, notes)
            start = starts.on_constraints(self.space, free, start)
        kind = Differenced if options.dnumerical else Objective
        objective = kind(free.kernel, self.space, self.model.weight)
        log.heading("Fitting full model:")
        optimum = maximize(objective, start, options, log)
        if optimum.frozen and not (used := self.integration).asked:
            points = many_points(sum(self.model.dims), self.model.statistics.count)
            if points > used.points:
                notes.doubt(
                    f"Adaptive quadrature did not settle with {used.points} points, as happens "
                    f"with a large variance and small groups, so {points} were used."
                )
                self.integration = replace(used, points=points)
                kernel = self.data.kernel(layout, self.integration)
                objective = kind(kernel, self.space, self.model.weight)
                log.heading(f"Fitting full model with {points} points:")
                optimum = maximize(objective, start, options, log)
        if optimum.frozen:
            notes.doubt(
                f"Adaptive quadrature did not settle with {self.integration.points} points, so "
                "its nodes were held still and the estimates are rough. Raise intpoints=."
            )
        return Solved(layout, objective, optimum)

    def part(self, submodel: Submodel) -> Solved:
        """A fit without random effects, and perhaps without more, under the default options."""
        if submodel not in self._solved:
            layout, log = (
                self._layout(submodel),
                Log(replace(DEFAULTS, log=True) if self.options._logs else DEFAULTS, self.progress),
            )
            objective = self.objective(layout)
            start = self._fixed_start(layout, objective)
            log.heading(f"Fitting {'comparison' if submodel.mean else 'constant-only'} model:")
            self._solved[submodel] = Solved(layout, objective, maximum_value(objective, start, log))
        return self._solved[submodel]

    def null_loglik(self, keep_scale: bool) -> float | None:
        """Of the model with no slopes in the mean, if it converges."""
        coding, totals = self.model.coding, self.model.statistics.categories
        keep_scale &= len(self.model.scale) > 0
        if coding.outcome.kind == "ordered" and not (
            keep_scale or coding.mean.offset or coding.scale.offset
        ):
            return float(totals @ np.log(totals / totals.sum()))
        optimum = self.part(Submodel(mean=False, scale=keep_scale, random=False)).optimum
        return optimum.value if optimum.converged else None

    def objective(self, layout: Layout, thinning: int = 1) -> Objective:
        return Objective(
            self.data.kernel(layout, self.integration, thinning), layout, self.model.weight
        )

    def _layout(self, submodel: Submodel) -> Layout:
        return Layout(self.model, submodel, recentre=not self.constraints)

    def _full_start(self, objective: Objective, log: Log) -> Floats:
        layout, options = self.reported.layout, self.options
        shown = options._iterations == 0  # the start is then the result, and follows the manual
        if options.startvalues == "zero":
            theta = starts.zeros(self.reported)
        elif options.startvalues == "constantonly":
            theta = self._from(Submodel(mean=False, scale=False, random=False), layout)
        elif layout.blocks:
            theta = self._from(Submodel(random=False), layout)
        else:
            theta = self._fixed_start(layout, objective, pilot=not shown)
        if layout.blocks and (
            options.startvalues == "iv" or (options.startvalues == "fixedonly" and not shown)
        ):
            theta = starts.moment_variances(layout, objective, theta)
        elif layout.blocks:
            theta = starts.unit_variances(self.reported, theta)
        theta = starts.given(self.reported, theta, options)
        if options.startgrid is not False:
            theta = starts.best_on_grid(self.reported, objective, theta, options, log)
        return theta

    def _from(self, submodel: Submodel, layout: Layout) -> Floats:
        solved = self.part(submodel)
        return layout.carry(solved.layout, solved.optimum.theta)

    def _fixed_start(self, layout: Layout, objective: Objective, pilot: bool = True) -> Floats:
        thinning = self.model.statistics.count // max(_PILOT_ROWS * layout.size, _PILOT_LEAST)
        thinning = min(thinning, 32) if pilot and thinning >= 4 else 1
        cheap = self.objective(layout, thinning) if thinning > 1 else objective
        if len(layout.scale) and len(layout.mean):
            plain = theta = self._from(replace(layout.submodel, scale=False, random=False), layout)
        else:
            plain = theta = starts.constants_only(layout)
            if self.model.coding.outcome.kind == "interval":
                theta = starts.least_squares(layout, cheap, plain)
        if thinning > 1:
            found = maximize(cheap, theta, _PILOT)
            # A rare category or level may be missing from the pilot, and then has no information.
            information = np.linalg.eigvalsh(-found.hessian).min(initial=np.inf) / self.model.weight
            theta = found.theta if found.converged and information > 10 else plain
            if rough := self.integration.rough():
                cheap = Objective(self.data.kernel(layout, rough), layout, self.model.weight)
                theta = maximize(cheap, theta, _PILOT).theta
        return theta
