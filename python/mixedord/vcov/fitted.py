"""What every variance estimator starts from, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mixedord.arrays import Floats
from mixedord.likelihood.objective import Objective
from mixedord.linalg import spectrum
from mixedord.parameters.constraints import FreeParameters
from mixedord.results import VcovInfo
from mixedord.vcov.factored import FactoredCovariance
from mixedord.vcov.units import Units

_FLAT = 1e-13  # an eigenvalue below this share of the largest is rounding error


@dataclass(frozen=True)
class FittedLikelihood:
    """A likelihood at its maximum, with the units whose terms it sums."""

    objective: Objective
    space: FreeParameters
    free_params: Floats
    estimates: Floats  # the reported parameters
    jacobian: Floats  # (reported, free); zero for those that have no standard error
    inverse_information: Floats  # D: of minus the Hessian, over the directions that are curved
    units: Units
    # The reported estimates under other multipliers of the units and from a start, if they exist.
    refit: Callable[["FittedLikelihood", Floats, Floats], Floats | None]

    @cached_property
    def root(self) -> Floats:
        """R with R R' = D, and one column for each curved direction."""
        values, vectors = spectrum(-self.inverse_information)
        curved = values > _FLAT * values.max(initial=0.0)
        return np.asarray(np.linalg.inv(vectors).T[:, curved] * np.sqrt(values[curved]))

    def sandwich(self, meat: Floats) -> FactoredCovariance:
        """D M D, for the reported parameters."""
        bread = self.inverse_information
        return FactoredCovariance(self.jacobian, bread @ meat @ bread)


@dataclass(frozen=True)
class VcovResult:
    covariance: FactoredCovariance  # of the reported parameters
    vcov_info: VcovInfo
    stored: dict[str, Any] = field(default_factory=dict)
