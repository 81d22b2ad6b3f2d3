"""The maximum of a fit's likelihood with some of its parameters held at chosen values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import ModelError, Notes
from mixedord.estimation import starts
from mixedord.estimation.optimizer import maximize
from mixedord.estimation.pipeline import Estimation
from mixedord.options.maximize import Maximize
from mixedord.parameters.constraints import ConstraintSubspace
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.parameters.reported import ReportedParameters

# Only the log likelihood is wanted, and this finds it to about 1e-7.
_SEARCH = Maximize(iterate=40, ltolerance=1.0, nrtolerance=1e-7)
# A variance is held on a curved surface, and a search can reach the edge of its coordinates there.
_MOST_RESTARTS = 3


class HeldMaximum(NamedTuple):
    loglik: float
    values: Floats  # all the reported parameters


class HeldFits:
    """The fit's own rows, weights, constraints and integration rule apply to each."""

    def __init__(self, estimation: Estimation) -> None:
        solver = estimation.solver
        self._constraints = solver.space.texts
        # A value for a slope fixes the latent scale's unit, so sigma cannot be recentred.
        self.reported = ReportedParameters(ParameterMap(solver.model, recentre=False))
        self._objective = solver.objective(
            self.reported.parameter_map, rule=estimation.solved.integration
        )

    def maximum(
        self, positions: Sequence[int], targets: Sequence[float], start: Floats
    ) -> HeldMaximum | None:
        """From the reported values `start`. None if the targets are impossible or it fails."""
        names = [self.reported.names[position] for position in positions]
        held = [f"`{name}` = {float(x)!r}" for name, x in zip(names, targets, strict=True)]
        try:
            standardized = self.reported.to_standardized(start)
            texts = [*self._constraints, *held]
            space = ConstraintSubspace(self.reported, texts, standardized, Notes())
            objective = replace(self._objective.fork(), parameterization=space)
            free = starts.on_constraints(space, objective, standardized)
            for _ in range(_MOST_RESTARTS):
                optimum = maximize(objective, free, _SEARCH)
                if optimum.converged:
                    return HeldMaximum(optimum.value, space.values(optimum.free)[0])
                space.move_to(space.to_standardized(optimum.free)[0])
        except (ModelError, np.linalg.LinAlgError):
            pass
        return None
