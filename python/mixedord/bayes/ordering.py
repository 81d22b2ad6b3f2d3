"""The inequalities that keep every row's cutpoints in order, under `nominal=`.

There is one for each row and middle category, but only rows at the edge of the nominal columns'
range can bind. Those are found by asking which row is narrowest at many parameter values.
"""

import numpy as np

from mixedord.arrays import Floats
from mixedord.bayes.subspace import ReportedSubspace
from mixedord.estimation.ordering import narrowest_widths
from mixedord.estimation.solver import Solver

_ROUNDING = 1e-10  # of a width, in error units
_TRIALS = 60  # at each spread
# Of the trial values around the estimates, in units of 1 / sqrt(observations): about as wide as the
# posterior, and then so wide that every direction is tried.
_SPREADS = (5.0, 1e4)


class CutpointOrder:
    """`widths` are the inequalities so far, as weights on the subspace's quantities."""

    def __init__(self, solver: Solver, subspace: ReportedSubspace) -> None:
        self._data = solver.data
        self._subspace = subspace
        self._map = subspace.parameter_map
        self._met: dict[bytes, Floats] = {}
        self.can_cross = self._map.can_cross
        if not self.can_cross:
            return
        random = np.random.default_rng(0)
        unit = solver.model.statistics.weight**-0.5
        for spread in (0.0, *np.repeat(_SPREADS, _TRIALS)):
            trial = subspace.standardized + spread * unit * random.standard_normal(self._map.size)
            rows = narrowest_widths(self._data, self._map, self._map.to_kernel(trial)[0])
            self._met |= {row.tobytes(): row for row in rows}

    def widths(self) -> Floats:
        """The narrowest at the estimates come first."""
        subspace = self._subspace
        if not self._met:
            return np.zeros((0, len(subspace.estimates)))
        kernel_params, jacobian = self._map.to_kernel(subspace.standardized)
        rows = np.array(list(self._met.values()))
        rows = rows[np.argsort(rows @ kernel_params, kind="stable")]
        return np.pad(rows @ jacobian, ((0, 0), (len(subspace.parameters), 0)))

    def learn(self, kernel_params: Floats) -> bool:
        """Whether cutpoints cross in some row at these parameters. Its inequality is then added."""
        # The sampler's Cholesky entries may not be the fit's, and no width depends on them.
        size = len(next(iter(self._met.values())))
        padded = np.pad(kernel_params, (0, size))[:size]
        rows = narrowest_widths(self._data, self._map, padded)
        broken = rows[rows @ padded < -_ROUNDING]
        self._met |= {row.tobytes(): row for row in broken}
        return len(broken) > 0
