"""Starting values."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import ModelError, suggestion
from mixedord.estimation.directions import direction
from mixedord.estimation.iteration_log import Log
from mixedord.families.links import LINKS
from mixedord.likelihood.objective import Objective
from mixedord.options.maximize import Maximize
from mixedord.parameters.constraints import ConstraintSubspace
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.parameters.reported import ReportedParameters


def constants_only(parameter_map: ParameterMap) -> Floats:
    """No slopes, and cutpoints or intercepts that fit the outcome's own distribution."""
    model, at, theta = parameter_map.model, parameter_map.slices, np.zeros(parameter_map.size)
    outcome, totals = model.design.outcome, model.statistics.categories
    constants = parameter_map.family.null_constants(outcome, model.link, totals)
    if parameter_map.cuts:
        theta[at["cuts"]] = np.exp(_ln_sigma(parameter_map, theta)) * constants
    elif len(theta[at["intercept"]]):
        theta[at["intercept"]] = constants
    else:
        # Without an intercept, the slopes must carry the outcome's level.
        level = model.origin.outcome / model.origin.unit
        theta[at["mean"]] = level * parameter_map.mean.plain_means @ parameter_map.mean.whiten
    return theta


def least_squares(parameter_map: ParameterMap, objective: Objective, theta: Floats) -> Floats:
    """An interval model's slopes by one Newton step with sigma held, and then sigma from what
    they leave. For point data that is the maximum itself."""
    at = objective(theta)
    if at.value == -np.inf:
        return theta
    own, sigma = slice(0, parameter_map.slices["mean"].stop), parameter_map.slices["sigma"].start
    step = direction(at.gradient[own], at.hessian[own, own], False).step
    # The slope in ln sigma is the sum of the squared residuals, less one each.
    information = -at.hessian[sigma, sigma] / 2 - at.gradient[sigma]
    left = (
        1 + (at.gradient[sigma] - step @ at.gradient[own]) / information if information > 0 else 1
    )
    theta = theta.copy()
    theta[own] += step
    theta[sigma] += np.log(max(left, 0.01)) / 2
    return theta


def _ln_sigma(parameter_map: ParameterMap, theta: Floats) -> float:
    """Where the scale columns and their offset are at their means, in the outcome's unit."""
    if not parameter_map.cuts:
        return float(theta[parameter_map.slices["sigma"]].sum())
    statistics, slopes = (
        parameter_map.model.statistics,
        parameter_map.scale.whiten @ theta[parameter_map.slices["scale"]],
    )
    at_means = 0.0 if parameter_map.recentred else parameter_map.scale.means @ slopes
    return float(statistics.offsets[1] / statistics.count + at_means)


def error_variance(parameter_map: ParameterMap, theta: Floats) -> float:
    """Of the latent error in a typical row."""
    sigma = parameter_map.model.origin.unit * np.exp(_ln_sigma(parameter_map, theta))
    return float(LINKS[parameter_map.model.link].variance * sigma**2)


def random_variance(parameter_map: ParameterMap, theta: Floats) -> float:
    """What the random effects add to the linear predictor's variance, on average."""
    factors = [
        b.structure.factor(theta[at])[0]
        for b, at in zip(parameter_map.blocks, parameter_map.block_slices, strict=True)
    ]
    return sum(
        float(np.vdot(b.moments @ factor, factor))
        for b, factor in zip(parameter_map.blocks, factors, strict=True)
    )


def moment_variances(parameter_map: ParameterMap, objective: Objective, fixed: Floats) -> Floats:
    """Variances under which the posterior modes spread as much as the model expects, by the
    fixed-point rule of MacKay (1992). It gets near in a round or two at any group size."""
    theta, error = fixed.copy(), error_variance(parameter_map, fixed)
    blocks = list(zip(parameter_map.blocks, parameter_map.block_slices, strict=True))
    for block, at in blocks:
        theta[at] = block.structure.nearest(0.15 * error * block.typical)
    for _ in range(4):
        kernel_params = parameter_map.to_kernel(_make_room(parameter_map, theta, error))[0]
        if not np.isfinite(kernel_params).all():
            break
        squares, removed = objective.kernel.mode_sums(kernel_params)
        ratios = np.clip(squares / np.maximum(removed, 1e-12), 0.1, 30)
        for block, at in blocks:
            factor = block.structure.factor(theta[at])[0]
            own = ratios[block.first : block.first + len(factor)]
            theta[at] = block.structure.nearest(factor * own @ factor.T)
        if np.abs(np.log(ratios)).max() < 0.7:
            break
    return _make_room(parameter_map, theta, error)


def _make_room(parameter_map: ParameterMap, theta: Floats, error: float) -> Floats:
    """A fit without random effects took them for error. Give their share back."""
    theta, share = theta.copy(), random_variance(parameter_map, theta) / error
    if parameter_map.cuts:
        for name in ("mean", "cuts", "nominal"):
            theta[parameter_map.slices[name]] *= np.sqrt(1 + min(share, 20))
    else:
        theta[parameter_map.slices["sigma"]] += np.log(max(1 - share, 0.05)) / 2
    return theta


def unit_variances(reported: ReportedParameters, fixed: Floats) -> Floats:
    """The manual's start: every variance of a random effect is one."""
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


def given(reported: ReportedParameters, theta: Floats, options: Maximize) -> Floats:
    """With the user's values put in. An earlier fit may have parameters that this one lacks."""
    start = options.start
    if start is None:
        return theta
    values = reported.values(theta)[0]
    for name, value in (start if isinstance(start, Mapping) else start.params).items():
        if name in reported.names or isinstance(start, Mapping):
            position = _position(reported, name, "start")
            parameter = reported.parameters[position]
            if parameter.is_variance and (
                value < 0 or (value == 0 and parameter.role == "residual")
            ):
                raise ModelError(f"start gives the variance {name!r} as {value}. Make it positive.")
            values[position] = value
    return reported.to_standardized(values)


def best_on_grid(
    reported: ReportedParameters, objective: Objective, theta: Floats, options: Maximize, log: Log
) -> Floats:
    """Each variance in turn takes the best of the values tried for it."""
    grid = options.startgrid
    variances = [p.name for p in reported.parameters if p.role == "random" and p.is_variance]
    if not variances:
        raise ModelError("startgrid searches over variances, and the model has no random effects.")
    if not isinstance(grid, Mapping):
        grid = dict.fromkeys(variances, (0.1, 1.0, 10.0) if isinstance(grid, bool) else grid)
    log.heading("Refining starting values:")
    for name, tried in grid.items():
        position, values, scored = (
            _position(reported, name, "startgrid"),
            reported.values(theta)[0],
            [],
        )
        if name not in variances:
            raise ModelError(f"startgrid names {name!r}, which is not a random effect's variance.")
        for value in tried:
            values[position] = value
            point = reported.to_standardized(values)
            scored.append((objective(point, 0).value, point))
            log.heading(f"Grid node {name} = {value:g}: log likelihood = {scored[-1][0]:.8g}")
        theta = max(scored, key=lambda pair: pair[0])[1]
    return theta


def on_constraints(space: ConstraintSubspace, free: Objective, theta: Floats) -> Floats:
    """A point of `space` near `theta` at which the cutpoints still increase, if one is found."""
    at, bound, centre = (
        space.parameter_map.slices["cuts"],
        Objective(free.kernel, space),
        np.zeros(space.size),
    )
    moved = space.to_standardized(centre)[0][at]
    # A constraint may move one cutpoint past the others: take them along, and close them up.
    for shrink, k in product((1.0, 0.2, 0.02, 0.001), range(space.parameter_map.cuts)):
        if bound(centre, 0).value > -np.inf:
            break
        tried = theta.copy()
        tried[at] = moved[k] + shrink * (theta[at] - theta[at][k])
        space.move_to(tried)
    return centre


def _position(reported: ReportedParameters, name: str, option: str) -> int:
    if name not in reported.names:
        raise ModelError(
            f"{option} names {name!r}, which is no parameter. {suggestion(name, reported.names)}"
        )
    return reported.names.index(name)
