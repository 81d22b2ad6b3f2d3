"""The derivatives of each unit's log likelihood, in the reported parameters."""

import numpy as np
import polars as pl

from mixedord.errors import ModelError
from mixedord.estimation.data import LocalData
from mixedord.estimation.pipeline import Estimation, reported_slopes
from mixedord.vcov.units import weighted_scores


def scores(estimation: Estimation) -> pl.DataFrame:
    """One row for each row of the sample, or for each top-level group after its keys."""
    solver, theta = estimation.solver, estimation.estimates.standardized
    data, reported = solver.data, solver.reported
    if solver.model.design.crossed:
        raise ModelError(
            "A crossed model has no scores, because its likelihood is not a sum over groups."
        )
    if not isinstance(data, LocalData):
        raise ModelError("The rows of a distributed fit stay on the workers, as do their scores.")
    kernel_params, jacobian = reported.parameter_map.to_kernel(theta)
    slopes = reported.values(theta)[1]
    slopes[[p.status == "boundary" for p in estimation.estimates.parameters]] = 0
    back = reported_slopes(slopes, jacobian.T)
    kernel = estimation.solved.objective.kernel.fork()
    found = np.empty((len(reported.names), kernel.units))
    for run, part in weighted_scores(kernel, kernel_params):
        found[:, run] = back @ part.T
    keys = data.rows.groups[0].keys.get_columns() if data.rows.groups else []
    keys = [key.alias(f"[group]{key.name}") if key.name in reported.names else key for key in keys]
    return pl.DataFrame([*keys, *map(pl.Series, reported.names, found)])
