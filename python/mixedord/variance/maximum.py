"""What every variance estimator starts from, and what it gives."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mixedord.arrays import Floats
from mixedord.likelihood.objective import Objective
from mixedord.likelihood.space import Space
from mixedord.maximize.steps import spectrum
from mixedord.results import Variance
from mixedord.variance.units import Units


@dataclass(frozen=True)
class Maximum:
    objective: Objective
    space: Space
    point: Floats
    values: Floats  # the reported estimates
    jacobian: Floats  # (reported, searched); zero for those that have no standard error
    inverse: Floats  # D: of minus the Hessian, over the directions that are curved
    units: Units

    @cached_property
    def root(self) -> Floats:
        """R with R R' = D, and one column for each curved direction."""
        values, vectors = spectrum(-self.inverse)
        curved = values > 1e-13 * values.max(initial=0.0)
        return np.asarray(np.linalg.inv(vectors).T[:, curved] * np.sqrt(values[curved]))

    def sandwich(self, meat: Floats) -> Floats:
        """D M D, for the reported parameters."""
        bread = self.jacobian @ self.inverse
        return bread @ meat @ bread.T


@dataclass(frozen=True)
class Found:
    vcov: Floats  # of the reported parameters
    variance: Variance
    stored: dict[str, Any] = field(default_factory=dict)
