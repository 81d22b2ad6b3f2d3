"""The derivatives of each unit's log likelihood, in the reported parameters."""

import numpy as np
import polars as pl

from mixedord.errors import ModelError
from mixedord.estimation.data import LocalData
from mixedord.estimation.estimates import in_reported_parameters
from mixedord.estimation.pipeline import Estimation
from mixedord.likelihood.blocks import check_several, check_summed
from mixedord.vcov.units import weighted_scores


def scores(estimation: Estimation) -> pl.DataFrame:
    """One row for each row of the sample, or for each top-level group or block after its keys."""
    solver = estimation.solver
    data = solver.data
    reported = solver.reported
    standardized = estimation.estimates.standardized
    if not isinstance(data, LocalData):
        raise ModelError("The rows of a distributed fit stay on the workers, as do their scores.")
    if data.design.crossed:
        check_several(data.design, data.top_groups, "scores()", "This model has no scores.")
        check_summed(data.top_groups, estimation.solved.objective.kernel.units, "scores()")
    kernel_params, jacobian = reported.parameter_map.to_kernel(standardized)
    reported_jacobian = reported.values(standardized)[1]
    reported_jacobian[[p.status == "boundary" for p in estimation.estimates.parameters]] = 0
    back = in_reported_parameters(reported_jacobian, jacobian.T)
    kernel = estimation.solved.objective.kernel.fork()
    columns = np.empty((len(reported.names), kernel.units))
    for run, part in weighted_scores(kernel, kernel_params):
        columns[:, run] = back @ part.T
    keys = data.top_groups.keys.get_columns() if data.rows.groups else []
    keys = [key.alias(f"[group]{key.name}") if key.name in reported.names else key for key in keys]
    return pl.DataFrame([*keys, *map(pl.Series, reported.names, columns)])
