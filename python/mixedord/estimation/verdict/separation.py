"""Whether some combination of the columns predicts outcomes perfectly.

A direction separates when moving along it widens some row's bounds and narrows none. The likelihood
then rises for ever, whatever the link, the scale equation, the random effects and the weights. A
linear program finds such a direction (Konis 2007), among those in which the likelihood is flat.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from mixedord.arrays import Flags, Floats
from mixedord.design.info import Equation
from mixedord.errors import listing
from mixedord.estimation.data import LocalData
from mixedord.estimation.optimizer import maximize
from mixedord.estimation.solver import Solver
from mixedord.likelihood.latent_rows import LatentRows, in_chunks
from mixedord.parameters.constraints import row_norms
from mixedord.parameters.latent import ln_sigma
from mixedord.parameters.parameter_map import ParameterMap, Submodel
from mixedord.results import Parameter

# The search is among directions with less information than this, in observations. A separating
# one has under a thousandth of that once Newton's method has followed it.
_WEAK = 1.0
# Changes in a bound, in error units, for a direction of length one.
_ROUNDING = 1e-7
_LEAST_GAIN = 1e-3
_ROWS_A_ROUND = 20  # for each direction, of the most narrowed bounds
_MOST_ROUNDS = 100
_ENOUGH_GAIN = 0.9  # the share of it that the chief terms must reach to be named alone


class NoMaximum(NamedTuple):
    sentence: str
    infinite: Flags  # the reported parameters that have no finite estimate


def find_separation(solver: Solver) -> NoMaximum | None:
    plain = solver.part(Submodel(scale=False, random=False))
    parameter_map = plain.parameter_map
    optimum = maximize(plain.objective, plain.optimum.free)
    # A penalty keeps the slopes finite.
    held = ("sigma", "mean", "nominal") if solver.ridge else ("sigma",)
    own = np.setdiff1d(
        np.arange(parameter_map.size), np.concatenate([parameter_map.indices(x) for x in held])
    )
    information = -optimum.hessian[np.ix_(own, own)] / plain.objective.weight
    if parameter_map.family.has_residual_variance:
        information *= np.exp(2 * ln_sigma(parameter_map, optimum.free))
    curvatures, vectors = np.linalg.eigh(information)
    weak = vectors[:, curvatures < _WEAK] if optimum.converged else vectors
    if not weak.size:
        return None
    # From here on, directions are in the whole model's coefficients, without its scale equation.
    whole = solver.reported.parameter_map
    directions = np.array([whole.carry(parameter_map, x) for x in np.eye(parameter_map.size)[own]])
    program = _Program(solver, whole.to_coefficients @ directions.T @ weak)
    found = program.solve(held=np.zeros(whole.size, dtype=bool))
    if found is None:
        return None
    sizes, gain = found
    # A term that separates fills its limit. Others may only ride along, within the gap it leaves.
    riders = program.is_slope & (sizes < 1 - 1e-3)
    chief = program.solve(held=riders) if (sizes[riders] > _LEAST_GAIN).any() else None
    named = chief[0] if chief and chief[1] > _ENOUGH_GAIN * gain else sizes
    reported = solver.reported
    by_position = np.zeros((2, len(reported.names)))
    by_position[:, list(reported.sources)] = np.array([sizes, named])[
        :, list(reported.sources.values())
    ]
    infinite = by_position[0] > 10 * _ROUNDING
    culprits = [reported.parameters[i] for i in np.flatnonzero(by_position[1] > _LEAST_GAIN)]
    slopes = [p for p in culprits if p.role != "cut" and p.term != "Intercept"]
    names = [parameter.name for parameter in slopes or culprits]
    sentence = (
        f"Separation: {listing(names)} {'predicts' if len(names) == 1 else 'predict'} some "
        "outcomes perfectly, so the likelihood has no maximum and the estimate is really infinite. "
        "Its size is arbitrary, but a likelihood-ratio test of it still holds. Merge levels or "
        "categories, or put a prior on it with fit.bayes()."
    )
    return NoMaximum(sentence + _advice_on_bases(solver.model.design.mean, slopes), infinite)


def _advice_on_bases(mean: Equation, separating: list[Parameter]) -> str:
    """A base level that separates has no coefficient, so all the factor's others run off."""
    named = {parameter.term for parameter in separating if parameter.role == "mean"}
    advice = ""
    for term in mean.terms:
        others = [column for column in term.columns if column.status == "kept"]
        if len(term.factors) != 1 or len(others) < 2:
            continue
        (factor,) = term.factors
        if factor.base is not None and all(x.value is None and x.name in named for x in others):
            advice += (
                f" All levels of {factor.name!r} are measured against its base, "
                f"{factor.labels[factor.base]!r}, so look at that level's outcomes first. With "
                "another base, the levels that do not separate can be compared."
            )
    return advice


class _Program:
    """Maximize the total widening of the bounds over combinations of `directions`, narrowing none.

    Only the bounds that an answer narrows join the program, so it stays small on any data.
    """

    def __init__(self, solver: Solver, directions: Floats) -> None:
        parameter_map = solver.reported.parameter_map
        self._ask = partial(_narrowed, parameter_map, directions)
        self._data = solver.data
        # Each coefficient in units of its own column, so that a limit of one suits them all.
        self._sizes = directions / row_norms(parameter_map.to_coefficients)[:, None]
        self.is_slope = np.zeros(parameter_map.size, dtype=bool)
        for name in ("mean", "nominal"):
            self.is_slope[parameter_map.slices[name]] = True
        sources = solver.reported.sources
        constraints = solver.space.matrix[:, list(sources)]
        scales = (
            np.abs(constraints) @ row_norms(parameter_map.to_coefficients)[list(sources.values())]
        )
        self._constraints = constraints @ directions[list(sources.values())]
        self._constraints /= scales.clip(1e-300)[:, None]
        self._met = np.zeros((0, directions.shape[1]))
        self._total = self._survey(np.zeros(directions.shape[1]))[0]

    def solve(self, held: Flags) -> tuple[Floats, float] | None:
        """The size of each coefficient in the best direction, and its gain, if there is one."""
        zero = np.vstack([self._constraints, self._sizes[held]])
        limited = np.vstack([self._sizes, -self._sizes, zero, -zero])
        limits = np.full(len(limited), _ROUNDING)
        limits[: 2 * len(self._sizes)] = np.tile(np.where(self.is_slope, 1.0, 1e3), 2)
        for _ in range(_MOST_ROUNDS):
            answer = scipy.optimize.linprog(
                -self._total / max(np.abs(self._total).max(), 1.0),
                np.vstack([limited, -self._met]),
                np.r_[limits, np.full(len(self._met), _ROUNDING)],
                bounds=(None, None),
            )
            if not answer.success:
                return None
            _, narrowed, largest = self._survey(answer.x)
            if largest < _LEAST_GAIN:
                return None
            if not len(narrowed):
                return np.abs(self._sizes @ answer.x), float(self._total @ answer.x)
            self._met = np.vstack([self._met, narrowed])
        return None

    def _survey(self, trial: Floats) -> tuple[Floats, Floats, float]:
        totals, narrowed, largest = zip(
            *self._data.each_part(partial(self._ask, trial)), strict=True
        )
        return np.sum(totals, axis=0), np.vstack(narrowed), max(largest)


def _narrowed(
    parameter_map: ParameterMap, directions: Floats, trial: Floats, data: LocalData
) -> tuple[Floats, Floats, float]:
    """The bounds' total change along each direction; the changes of those bounds and widths that
    the combination `trial` narrows most; and the most that it widens a bound."""
    total = np.zeros(len(trial))
    narrowed = np.zeros((0, len(trial)))
    largest = 0.0
    width = parameter_map.size + len(trial) * (2 + len(parameter_map.model.design.outcome.levels))
    for chunk in in_chunks(data.rows.count, width):
        rows = LatentRows(data.rows, parameter_map, chunk)
        changes = rows.bounds(directions).linear / parameter_map.model.origin.unit
        total += changes.sum(axis=0)
        largest = max(largest, (changes @ trial).max(initial=0.0))
        candidates = np.vstack([narrowed, changes, rows.widths(directions)])
        # Rows that are alike change alike, and one of them is enough.
        values, distinct = np.unique((candidates @ trial).round(10), return_index=True)
        narrowed = candidates[distinct[values < -10 * _ROUNDING][: _ROWS_A_ROUND * len(trial)]]
    return total, narrowed, largest
