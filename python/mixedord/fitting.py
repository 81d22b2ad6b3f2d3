"""Where a model is fitted: on this machine, or on the cluster that `client=` names."""

from mixedord.estimation.pipeline import Estimation, estimate_locally
from mixedord.specification import Specification


def estimate(specification: Specification, data: object) -> Estimation:
    if specification.options.get("client") is None:
        return estimate_locally(specification, data)
    from mixedord.distributed.fitting import estimate_remotely

    return estimate_remotely(specification, data)
