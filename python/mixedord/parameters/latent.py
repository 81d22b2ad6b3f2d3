"""How the latent variable's variance divides between the error and the random effects."""

import numpy as np

from mixedord.arrays import Floats
from mixedord.parameters.parameter_map import ParameterMap


def ln_sigma(parameter_map: ParameterMap, standardized: Floats) -> float:
    """Where the scale columns and their offset are at their means, in the outcome's unit."""
    if parameter_map.family.has_residual_variance:
        return float(standardized[parameter_map.slices["sigma"].start])
    sums = parameter_map.model.statistics
    scale = parameter_map.scale
    slopes = scale.whiten @ standardized[parameter_map.slices["scale"]]
    at_means = 0.0 if parameter_map.recentred else scale.means @ slopes
    return float(sums.offsets[1] / sums.count + at_means)


def error_variance(parameter_map: ParameterMap, standardized: Floats) -> float:
    """Of the latent error in a typical row."""
    sigma = parameter_map.model.origin.unit * np.exp(ln_sigma(parameter_map, standardized))
    return float(parameter_map.model.error_variance * sigma**2)


def random_variance(parameter_map: ParameterMap, standardized: Floats) -> float:
    """What the random effects add to a linear predictor's variance, on average."""
    pairs = zip(parameter_map.blocks, parameter_map.factors(standardized), strict=True)
    total = sum(float(np.vdot(block.moments @ factor, factor)) for block, factor in pairs)
    return total / parameter_map.equations
