"""What is kept of each level: its groups' sizes, its covariance and its predicted effects."""

import numpy as np

from mixedord.arrays import Floats
from mixedord.estimation.data import Data
from mixedord.estimation.solver import Solved
from mixedord.likelihood.reported import Reported
from mixedord.results import Effects, LevelSummary


def summarize_levels(data: Data, reported: Reported, values: Floats) -> tuple[LevelSummary, ...]:
    found = []
    for level, positions in enumerate(reported.positions):
        sizes, copies = data.group_sizes(level)
        blocks = [block for block in reported.layout.blocks if block.level == level]
        found.append(
            LevelSummary(
                groups=round(copies.sum()),
                smallest=round(sizes.min()),
                average=float(sizes @ copies / copies.sum()),
                largest=round(sizes.max()),
                structures=tuple(block.structure.name for block in blocks),
                covariance=np.where(positions >= 0, values[positions], 0.0),
                positions=tuple(map(tuple, positions.tolist())),
            )
        )
    return tuple(found)


def predict_effects(
    data: Data, solved: Solved, reported: Reported, theta: Floats
) -> tuple[Effects, ...]:
    layout, kernel = solved.layout, solved.objective.kernel
    if not layout.blocks:
        return ()
    raw, dims = layout.chart(theta)[0], layout.model.dims
    factors = [
        np.zeros((len(positions), own))
        for positions, own in zip(reported.positions, dims, strict=True)
    ]
    for block, at in zip(layout.blocks, layout.block_at, strict=True):
        own = np.arange(len(block.effects)) + block.first - sum(dims[: block.level])
        # The core adds L v to a bound, which takes it from the linear predictor.
        factor = -reported.unit(theta) * block.structure.factor(theta[at])[0]
        factors[block.level][np.array(block.effects)[:, None], own] = factor
    found = []
    for level, (factor, *posteriors) in enumerate(
        zip(factors, kernel.means(raw), kernel.modes(raw), strict=True)
    ):
        arrays = []
        for centres, covariances in posteriors:
            variances = np.tensordot(covariances, np.einsum("ed,ef->dfe", factor, factor))
            arrays += [centres @ factor.T + 0.0, np.sqrt(variances.clip(0))]
        found.append(Effects(data.group_keys(level), *arrays))
    return tuple(found)
