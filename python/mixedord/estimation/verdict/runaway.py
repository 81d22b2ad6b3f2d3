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
from mixedord.likelihood.latent_rows import dense_columns, in_chunks
from mixedord.likelihood.objective import Parameterization
from mixedord.linalg import spectrum
from mixedord.options.maximize import Maximize
from mixedord.parameters.constraints import FIXED_SHARE, split_space
from mixedord.parameters.parameter_map import ParameterMap

_DETERMINED = 0.5  # a standard error of ln sigma, below which its profile plainly turns down
_STEPS = (0.5, 1.0, 2.0)  # outwards in ln sigma, one after the other
_LEAST_FALL = 1e-5  # of the log likelihood, in observations
_LEVEL = 1e-3  # a change too small to tell two maxima apart, likewise
# A sigma this many powers of e from the others' is lost in the rounding of the residuals.
_BEYOND_ROUNDING = 18
_PROFILE = Maximize(iterate=50)
_STAYS = 0.05  # an estimate that changes by less than this share along the profile has a limit

_SCALE_IS_INFINITE = (
    "is really infinite, as happens when a level uses only the end categories, or when some rows "
    "are fitted exactly. Drop the term from het=, or merge its levels."
)
_SIGMA_IS_ZERO = (
    "is really zero, as happens when the model passes through every row's interval. These data "
    "cannot tell the scale: if they are brackets, fit them with an ordered model; if the outcome "
    "was measured once for each group, fit one row a group."
)
_EFFECTS_FIT_EXACTLY = (
    "is really zero, because the terms and the groups' effects give every row's outcome exactly. "
    "If the outcome was measured once for each group, fit one row a group."
)
_SIGMA_IS_INFINITE = (
    "is really infinite, as happens when every row is censored and the limits make no difference. "
    "These data cannot tell the scale: fit the side of the limit with oprobit."
)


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
    far_points = {}
    for source, span in zip(parameter_map.indices("scale").tolist(), spans, strict=True):
        far_points[source] = _follow(solver, solved, np.sign(span @ standardized) * span)
    reason = _SCALE_IS_INFINITE
    if all(far is None for far in far_points.values()):
        for source in parameter_map.indices("sigma").tolist():
            # A sigma that has run off is far from the outcome's spread, on the side that it went.
            outwards = np.sign(standardized[source]) * np.eye(parameter_map.size)[source]
            far_points[source] = _follow(solver, solved, outwards)
            reason = _SIGMA_IS_ZERO if standardized[source] < 0 else _SIGMA_IS_INFINITE
    reached = {source: far for source, far in far_points.items() if far is not None}
    if not reached:
        return None
    positions = [p for p, source in solver.reported.sources.items() if source in reached]
    named = no_maximum(solver, positions, reason)
    values = solver.space.values(solved.optimum.free)[0]
    far_values = np.array([solver.space.values(far)[0] for far in reached.values()])
    stays = (np.abs(far_values - values) <= _STAYS * np.abs(values)).all(axis=0)
    return named._replace(infinite=named.infinite | ~stays)


def find_vanished_sigma(solver: Solver, solved: Solved) -> NoMaximum | None:
    """Whether the search has ended because the effects leave only rounding error."""
    if not solved.objective.is_lost_in_rounding(solved.optimum.free):
        return None
    residual = [i for i, p in enumerate(solver.reported.parameters) if p.role == "residual"]
    found = no_maximum(solver, residual, _EFFECTS_FIT_EXACTLY)
    return found._replace(infinite=np.ones_like(found.infinite))


def no_maximum(solver: Solver, positions: list[int], rest: str) -> NoMaximum:
    infinite = np.isin(np.arange(len(solver.reported.names)), positions)
    names = [solver.reported.names[position] for position in positions]
    subject = f"each of {listing(names)}" if len(names) > 1 else listing(names)
    return NoMaximum(f"The likelihood has no maximum: {subject} {rest}", infinite)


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


def _follow(solver: Solver, solved: Solved, outwards: Floats) -> Floats | None:
    """Free parameters far along the profile of `outwards @ standardized`, unless it falls."""
    optimum = solved.optimum
    weight = solved.objective.weight
    standardized, jacobian = solver.space.to_standardized(optimum.free)
    gradient = outwards @ jacobian
    if np.linalg.norm(gradient) <= FIXED_SHARE * np.linalg.norm(outwards):
        return None
    curvatures, vectors = spectrum(optimum.hessian / weight)
    # How the other parameters follow it, to first order.
    tangent = vectors @ (gradient @ vectors / np.abs(curvatures).clip(1e-14))
    if optimum.converged and gradient @ tangent < _DETERMINED**2:
        return None
    is_far = outwards @ standardized > _BEYOND_ROUNDING
    if is_far and not optimum.converged:
        return optimum.free + gradient / (gradient @ gradient)
    least_fall = _LEVEL if is_far else _LEAST_FALL  # so far out, the searches have few digits
    moves = [tangent / (gradient @ tangent), gradient / (gradient @ gradient)]
    basis = split_space(gradient[None])[1]
    objective = solved.objective.fork()
    free = optimum.free
    value = optimum.value
    for step in _STEPS:
        starts = [free + step * move for move in moves]
        values = [objective(start, 0).value for start in starts]
        if max(values) == -np.inf:
            return None
        plane = _Plane(objective.parameterization, starts[int(np.argmax(values))], basis)
        held = maximize(replace(objective, parameterization=plane), np.zeros(plane.size), _PROFILE)
        if held.value < value - least_fall * weight:
            # After a level stretch above the maximum, a fall is this search's own failure.
            is_level = optimum.converged and 0 < value - optimum.value < _LEVEL * weight
            return free if is_level else None
        reached = plane.origin + basis @ held.free
        moves[0] = (reached - free) / step
        free = reached
        value = max(value, held.value)
    return free


def _scale_extremes(parameter_map: ParameterMap, data: LocalData) -> Floats:
    """Rows among which are the least and the greatest value of each scale column."""
    extremes = []
    for chunk in in_chunks(data.rows.count, len(parameter_map.scale)):
        columns = dense_columns(data.rows.scale, parameter_map.scale.positions, chunk)
        extremes += [columns.min(axis=0), columns.max(axis=0)]
    return np.array(extremes)
