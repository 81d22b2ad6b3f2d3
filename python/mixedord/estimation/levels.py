"""What is kept of each level: its groups' sizes, its covariance and its predicted effects."""

import numpy as np

from mixedord.arrays import Floats
from mixedord.design.weights import by_code
from mixedord.estimation.data import Data, LocalData
from mixedord.estimation.solver import Solved, Solver
from mixedord.likelihood.kernel import FactoredPosteriors
from mixedord.parameters.reported import ReportedParameters
from mixedord.results import Effects, LevelSummary


def summarize_levels(solver: Solver, values: Floats) -> tuple[LevelSummary, ...]:
    reported = solver.reported
    found = []
    for level, positions in enumerate(reported.positions):
        sizes, copies = solver.group_sizes[level]
        blocks = [block for block in reported.parameter_map.blocks if block.level == level]
        found.append(
            LevelSummary(
                groups=round(copies.sum()),
                smallest=round(sizes.min()),
                average=float(sizes @ copies / copies.sum()),
                largest=round(sizes.max()),
                structures=tuple(block.structure.name for block in blocks),
                covariance=np.where(positions >= 0, values[positions], 0.0),
                positions=tuple(map(tuple, positions.tolist())),
                enclosing=_enclosing_levels(solver.data, level),
            )
        )
    return tuple(found)


def _enclosing_levels(data: Data, level: int) -> tuple[int, ...]:
    """In a crossed model, the coarser levels between whose groups none of this one's is divided."""
    if not (isinstance(data, LocalData) and data.design.crossed):
        return ()
    groups = data.rows.groups
    inner = groups[level]
    return tuple(
        position
        for position, outer in enumerate(groups)
        if (len(outer.keys), position) < (len(inner.keys), level)
        and by_code(outer.codes, inner.codes, len(inner.keys))[1] is None
    )


def level_factors(reported: ReportedParameters, standardized: Floats) -> list[Floats]:
    """Each level's map from its standard effects v to the reported ones: u = L v."""
    parameter_map = reported.parameter_map
    dims = parameter_map.model.dims
    factors = [np.zeros((len(p), own)) for p, own in zip(reported.positions, dims, strict=True)]
    unit = reported.unit(standardized)
    for block, factor in zip(
        parameter_map.blocks, parameter_map.factors(standardized), strict=True
    ):
        own = np.arange(len(factor)) + block.first - sum(dims[: block.level])
        factors[block.level][np.array(block.effects)[:, None], own] = unit * factor
    return factors


def predict_effects(
    data: Data, solved: Solved, reported: ReportedParameters, standardized: Floats
) -> tuple[Effects, ...]:
    parameter_map = solved.parameter_map
    if not parameter_map.blocks:
        return ()
    factors = level_factors(reported, standardized)
    kernel = solved.objective.kernel
    kernel_params = parameter_map.to_kernel(standardized)[0]
    means = kernel.factored(kernel_params, "means")
    modes = kernel.factored(kernel_params, "modes")
    return tuple(
        Effects(
            data.group_keys(level),
            *_scaled(means[level], factor),
            *_scaled(modes[level], factor),
            _scaled_factors(means[level], factor),
            _scaled_factors(modes[level], factor),
        )
        for level, factor in enumerate(factors)
    )


def _scaled(posteriors: FactoredPosteriors, factor: Floats) -> tuple[Floats, Floats]:
    """The effects u, and their standard errors. Adding zero turns -0.0 into 0.0."""
    products = np.einsum("ed,ef->dfe", factor, factor).reshape(-1, len(factor))
    variances = posteriors.covariances.reshape(-1, len(products)) @ products
    return posteriors.centres @ factor.T + 0.0, np.sqrt(variances.clip(0))


def _scaled_factors(posteriors: FactoredPosteriors, factor: Floats) -> Floats | None:
    """The factors of the posterior covariance of u, unless the standard errors are just that."""
    if len(factor) == posteriors.factors.shape[2] == 1:
        return None
    return np.tensordot(posteriors.factors, factor, (1, 1)).swapaxes(1, 2) + 0.0
