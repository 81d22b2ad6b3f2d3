"""Whether the likelihood rises for ever as a sigma goes to zero or infinity."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import listing
from mixedord.estimation.data import LocalData
from mixedord.estimation.optimizer import maximize
from mixedord.estimation.solver import Solved, Solver
from mixedord.estimation.verdict.separation import NoMaximum
from mixedord.likelihood.latent_rows import LatentRows, dense_columns, in_chunks
from mixedord.likelihood.objective import Parameterization
from mixedord.linalg import spectrum
from mixedord.options.maximize import Maximize
from mixedord.parameters.constraints import FIXED_SHARE, split_space
from mixedord.parameters.latent import error_variance, random_variance
from mixedord.parameters.parameter_map import ParameterMap

_DETERMINED = 0.5  # a standard error of ln sigma, below which its profile plainly turns down
_STEPS = (0.5, 1.0, 2.0)  # outwards in ln sigma, one after the other
_LEAST_FALL = 1e-5  # of the log likelihood, in observations
# A sigma this many powers of e from the others' is lost in the rounding of the residuals.
_BEYOND_ROUNDING = 18
_PROFILE = Maximize(iterate=50)
# The random effects' variance over the error's, beyond which quadrature cannot follow a profile.
_STEP_LIKE = 25.0


def find_runaway(solver: Solver, solved: Solved) -> NoMaximum | None:
    """Follows the profile likelihood of each ill-determined part of ln sigma outwards."""
    parameter_map = solved.parameter_map
    if not parameter_map.has_scale:
        return None
    standardized = solver.space.to_standardized(solved.optimum.free)[0]
    extremes = np.concatenate(solver.data.each_part(partial(_scale_extremes, parameter_map)))
    # Each of these gives the difference in ln sigma across the range of one scale column.
    spans = parameter_map.to_coefficients[parameter_map.slices["scale"]]
    spans = spans * np.ptp(extremes, axis=0)[:, None]
    sources = [
        source
        for source, span in zip(parameter_map.indices("scale"), spans, strict=True)
        if _never_falls(solver, solved, np.sign(span @ standardized) * span)
    ]
    advice = "Drop the term from het=, or merge its levels."
    if sources:
        cause = "as happens when a level uses only the end categories, or is fitted exactly"
        fate = "is really infinite" if len(sources) == 1 else "are really infinite"
    else:
        sources = list(parameter_map.indices("sigma"))
        outwards = np.eye(parameter_map.size)[sources].sum(axis=0)
        advice = "These data cannot tell the scale. Fit their categories with an ordered model."
        if sources and _never_falls(solver, solved, -outwards):
            fate = "is really zero"
            cause = "as happens when the model passes through every row's interval"
        elif sources and _never_falls(solver, solved, outwards):
            fate = "is really infinite"
            cause = "as happens when every row is censored and the limits do not matter"
        else:
            return None
    positions = [p for p, source in solver.reported.sources.items() if source in sources]
    return _no_maximum(solver, positions, f"{fate}, {cause}. {advice}")


def find_perfect_groups(solver: Solver, solved: Solved) -> NoMaximum | None:
    """Where the error is all but gone, whether an intercept for each group fits all of its rows.

    The integrand is then a step, which no quadrature follows, so the rows are asked instead.
    """
    parameter_map = solved.parameter_map
    if not parameter_map.blocks:
        return None
    standardized = solver.space.to_standardized(solved.optimum.free)[0]
    error = error_variance(parameter_map, standardized)
    if random_variance(parameter_map, standardized) < _STEP_LIKE * error or solver.space.texts:
        return None
    coefficients = parameter_map.to_coefficients @ standardized + parameter_map.coefficient_shift
    for block in parameter_map.blocks:
        if 0 not in block.columns or not block.structure.scale_free:
            continue
        if not all(solver.data.each_part(partial(_fits, parameter_map, coefficients, block.level))):
            continue
        level = parameter_map.model.design.levels[block.level].name
        roles = [parameter.role for parameter in solver.reported.parameters]
        intercept = block.columns.index(0)
        position = solver.reported.block_positions(block)[intercept, intercept]
        fate = "is really infinite"
        if parameter_map.family.has_residual_variance:
            position = roles.index("residual")
            fate = "is really zero"
        found = _no_maximum(
            solver,
            [position],
            f"{fate}, because an effect for each group of {level!r} fits all of its rows. If the "
            "outcome was measured once for each group, fit one row a group with no random effect.",
        )
        return found._replace(infinite=np.ones_like(found.infinite))
    return None


def _no_maximum(solver: Solver, positions: list[int], rest: str) -> NoMaximum:
    infinite = np.isin(np.arange(len(solver.reported.names)), positions)
    names = [solver.reported.names[position] for position in positions]
    return NoMaximum(f"The likelihood has no maximum: {listing(names)} {rest}", infinite)


@dataclass(frozen=True)
class _Plane:
    """The free parameters `origin + basis @ x`, as a parameterization in x."""

    whole: Parameterization
    origin: Floats
    basis: Floats

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])

    def to_kernel(self, x: Floats) -> tuple[Floats, Floats]:
        kernel_params, jacobian = self.whole.to_kernel(self.origin + self.basis @ x)
        return kernel_params, jacobian @ self.basis

    def second_order_term(self, x: Floats, gradient: Floats) -> Floats:
        term = self.whole.second_order_term(self.origin + self.basis @ x, gradient)
        return self.basis.T @ term @ self.basis


def _never_falls(solver: Solver, solved: Solved, outwards: Floats) -> bool:
    """Whether the profile likelihood of `outwards @ standardized` holds up as that grows."""
    optimum = solved.optimum
    weight = solved.objective.weight
    standardized, jacobian = solver.space.to_standardized(optimum.free)
    gradient = outwards @ jacobian
    if np.linalg.norm(gradient) <= FIXED_SHARE * np.linalg.norm(outwards):
        return False
    curvatures, vectors = spectrum(optimum.hessian / weight)
    # How the other parameters follow it, to first order.
    tangent = vectors @ (gradient @ vectors / np.abs(curvatures).clip(1e-14))
    if optimum.converged and gradient @ tangent < _DETERMINED**2:
        return False
    if not optimum.converged and outwards @ standardized > _BEYOND_ROUNDING:
        return True
    moves = [tangent / (gradient @ tangent), gradient / (gradient @ gradient)]
    basis = split_space(gradient[None])[1]
    objective = solved.objective.fork()
    free = optimum.free
    value = optimum.value
    for step in _STEPS:
        starts = [free + step * move for move in moves]
        values = [objective(start, 0).value for start in starts]
        if max(values) == -np.inf:
            return False
        plane = _Plane(objective.parameterization, starts[int(np.argmax(values))], basis)
        held = maximize(replace(objective, parameterization=plane), np.zeros(plane.size), _PROFILE)
        if held.value < value - _LEAST_FALL * weight:
            return False
        reached = plane.origin + basis @ held.free
        moves[0] = (reached - free) / step
        free = reached
        value = max(value, held.value)
    return True


def _scale_extremes(parameter_map: ParameterMap, data: LocalData) -> Floats:
    """Rows among which are the least and the greatest value of each scale column."""
    extremes = []
    for chunk in in_chunks(data.rows.count, len(parameter_map.scale)):
        columns = dense_columns(data.rows.scale, parameter_map.scale.positions, chunk)
        extremes += [columns.min(axis=0), columns.max(axis=0)]
    return np.array(extremes)


def _fits(parameter_map: ParameterMap, coefficients: Floats, level: int, data: LocalData) -> bool:
    """Whether, for each group, some shift of the predictor lies within all of its rows' bounds."""
    grouping = data.rows.groups[level]
    room = np.full((2, len(grouping.keys)), np.inf)  # downwards and upwards
    for chunk in in_chunks(data.rows.count, parameter_map.size):
        bounds = LatentRows(data.rows, parameter_map, chunk).bounds(coefficients[:, None])
        where = ((bounds.signs > 0).astype(np.intp), grouping.codes[chunk][bounds.rows])
        np.minimum.at(room, where, bounds.known + bounds.linear[:, 0])
    return bool((room.sum(axis=0) > 0).all())
