"""Starting values, as standardized parameters."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import ModelError, suggestion
from mixedord.estimation.directions import direction
from mixedord.estimation.iteration_log import Log
from mixedord.likelihood.objective import Objective
from mixedord.options.maximize import Maximize
from mixedord.parameters.constraints import ConstraintSubspace
from mixedord.parameters.latent import error_variance, ln_sigma, random_variance
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.parameters.reported import ReportedParameters
from mixedord.results import error_sd

_FIRST_SHARE = 0.15  # of the error's variance, that each block of random effects starts with
_MOST_ROUNDS = 4
_NEAR_ENOUGH = 0.7  # in the log of a variance: a factor of two
_MOST_HASTE = 2.0  # the factor by which each shortcut may differ from the fixed-point rule
_DEFAULT_GRID = (0.1, 1.0, 10.0)  # Stata's


def constants_only(parameter_map: ParameterMap) -> Floats:
    """No slopes, and cutpoints or intercepts that fit the outcome's own distribution."""
    model = parameter_map.model
    slices = parameter_map.slices
    start = np.zeros(parameter_map.size)
    constants = parameter_map.family.null_constants(
        model.design.outcome, model.link, model.statistics.categories
    )
    if parameter_map.cuts:
        start[slices["cuts"]] = np.exp(ln_sigma(parameter_map, start)) * constants
    elif len(parameter_map.indices("intercept")):
        start[slices["intercept"]] = error_sd(model.probitparam) * constants
    elif model.origin.outcome:
        # Without an intercept, the slopes must carry the outcome's level.
        level = model.origin.outcome / model.origin.unit
        start[slices["mean"]] = level * parameter_map.mean.plain_means @ parameter_map.mean.whiten
    return start


def least_squares(parameter_map: ParameterMap, objective: Objective, start: Floats) -> Floats:
    """An interval model's slopes by one Newton step with sigma held, and then sigma from what
    they leave. For point data that is the maximum itself."""
    value, gradient, hessian = objective(start)
    if value == -np.inf:
        return start
    mean = slice(0, parameter_map.slices["mean"].stop)
    sigma = parameter_map.slices["sigma"].start
    newton = direction(gradient[mean], hessian[mean, mean], False)
    start = start.copy()
    start[mean] += newton.step
    # The slope in ln sigma is the sum of the squared residuals, less one each.
    information = -hessian[sigma, sigma] / 2 - gradient[sigma]
    if information > 0:
        unexplained = 1 + (gradient[sigma] - newton.decrement) / information
        start[sigma] += np.log(max(unexplained, 0.01)) / 2
    return start


def moment_variances(parameter_map: ParameterMap, objective: Objective, fixed: Floats) -> Floats:
    """Variances under which the posterior modes spread as much as the model expects, by the
    fixed-point rule of MacKay (1992). It gets near in a round or two at any group size. The rule
    alone falls short of its goal, which two shortcuts make up for."""
    start = fixed.copy()
    error = error_variance(parameter_map, fixed)
    blocks = list(zip(parameter_map.blocks, parameter_map.block_slices, strict=True))
    for block, own in blocks:
        start[own] = block.structure.nearest(_FIRST_SHARE * error * block.typical)
    for _ in range(_MOST_ROUNDS):
        kernel_params = parameter_map.to_kernel(make_room(parameter_map, start, error))[0]
        if not np.isfinite(kernel_params).all():
            break
        squares, removed, information = objective.kernel.mode_sums(kernel_params)
        ratios = np.clip(squares / np.maximum(removed, 1e-12), 0.1, 30)
        # Fisher scoring is exact for normal groups of one size, and erratic for weak ones.
        scoring = 1 + (squares - removed) / np.maximum(information, 1e-12)
        multiples = scoring.clip(ratios / _MOST_HASTE, ratios * _MOST_HASTE)
        factors = parameter_map.factors(start)
        if not parameter_map.family.has_residual_variance:
            multiples *= _growth_of_scale(parameter_map, factors, multiples, error)
        for (block, own), factor in zip(blocks, factors, strict=True):
            stretched = factor * multiples[block.first : block.first + len(factor)]
            start[own] = block.structure.nearest(stretched @ factor.T)
        if np.abs(np.log(ratios)).max() < _NEAR_ENOUGH:
            break
    return make_room(parameter_map, start, error)


def _growth_of_scale(
    parameter_map: ParameterMap, factors: list[Floats], multiples: Floats, error: float
) -> float:
    """`make_room` stretches the latent scale as the variances grow, and the effects with it. This
    further multiple keeps the share of the latent variance that they were found to have."""
    pairs = zip(parameter_map.blocks, factors, strict=True)
    variances = np.concatenate([(block.moments @ own * own).sum(axis=0) for block, own in pairs])
    left_to_error = 1 - float(variances @ (multiples - 1)) / (error * parameter_map.equations)
    return 1 / min(max(left_to_error, 1 / _MOST_HASTE), _MOST_HASTE)


def make_room(parameter_map: ParameterMap, start: Floats, error: float) -> Floats:
    """A fit without random effects took them for error. Give their share back."""
    start = start.copy()
    share = random_variance(parameter_map, start) / error
    if not parameter_map.family.has_residual_variance:
        for name in ("intercept", "mean", "cuts", "nominal"):
            start[parameter_map.slices[name]] *= np.sqrt(1 + min(share, 20))
    else:
        start[parameter_map.slices["sigma"]] += np.log(max(1 - share, 0.05)) / 2
    return start


def unit_variances(reported: ReportedParameters, fixed: Floats) -> Floats:
    """Stata's start: every variance of a random effect is one."""
    values = reported.values(fixed)[0]
    for position, parameter in enumerate(reported.parameters):
        if parameter.role == "random":
            values[position] = parameter.is_variance
    return reported.to_standardized(values)


def zeros(reported: ReportedParameters) -> Floats:
    """Coefficients of zero and variances of one. Cutpoints must differ, so they are one apart."""
    middle = (reported.parameter_map.cuts - 1) / 2
    values = [
        p.index[0] - middle if p.role == "cut" else p.is_variance for p in reported.parameters
    ]
    return reported.to_standardized(np.array(values, dtype=float))


def given(reported: ReportedParameters, start: Floats, options: Maximize) -> Floats:
    """With the user's values put in. An earlier fit may have parameters that this one lacks."""
    asked = options.start
    if asked is None:
        return start
    if not isinstance(asked, Mapping):
        asked = {name: value for name, value in asked.params.items() if name in reported.names}
    values = reported.values(start)[0]
    for name, value in asked.items():
        position = _position(reported, name, "start")
        parameter = reported.parameters[position]
        if (parameter.is_variance and value < 0) or (parameter.role == "residual" and value == 0):
            raise ModelError(f"start gives the variance {name!r} as {value}. Make it positive.")
        values[position] = value
    return reported.to_standardized(values)


def best_on_grid(
    reported: ReportedParameters, objective: Objective, start: Floats, options: Maximize, log: Log
) -> Floats:
    """Each variance in turn takes the best of the values tried for it."""
    grid = options.startgrid
    variances = [p.name for p in reported.parameters if p.role == "random" and p.is_variance]
    if not variances:
        raise ModelError("startgrid searches over variances, and the model has no random effects.")
    if not isinstance(grid, Mapping):
        grid = dict.fromkeys(variances, _DEFAULT_GRID if isinstance(grid, bool) else grid)
    log.heading("Refining starting values:")
    for name, tried in grid.items():
        position = _position(reported, name, "startgrid")
        if name not in variances:
            raise ModelError(f"startgrid names {name!r}, which is not a random effect's variance.")
        values = reported.values(start)[0]
        best = -np.inf
        for value in tried:
            values[position] = value
            point = reported.to_standardized(values)
            loglik = objective(point, 0).value
            log.heading(f"Grid node {name} = {value:g}: log likelihood = {loglik:.8g}")
            if loglik > best:
                best = loglik
                start = point
    return start


def on_constraints(space: ConstraintSubspace, objective: Objective, start: Floats) -> Floats:
    """Free parameters near `start` at which the cutpoints still increase, if any are found."""
    cuts = space.parameter_map.slices["cuts"]
    constrained = Objective(objective.kernel, space)
    centre = np.zeros(space.size)
    moved = space.to_standardized(centre)[0][cuts]
    # A constraint may move one cutpoint past the others: take them along, and close them up.
    for shrink, k in product((1.0, 0.2, 0.02, 0.001), range(len(moved))):
        if constrained(centre, 0).value > -np.inf:
            break
        tried = start.copy()
        tried[cuts] = moved[k] + shrink * (start[cuts] - start[cuts][k])
        space.move_to(tried)
    return centre


def _position(reported: ReportedParameters, name: str, option: str) -> int:
    if name not in reported.names:
        raise ModelError(
            f"{option} names {name!r}, which is no parameter. {suggestion(name, reported.names)}"
        )
    return reported.names.index(name)
