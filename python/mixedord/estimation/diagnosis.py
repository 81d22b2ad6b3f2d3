"""What a maximum says of itself: its covariance, its boundaries, and the reasons to doubt it."""

from dataclasses import dataclass, replace

import numpy as np

from mixedord.arrays import Flags, Floats
from mixedord.errors import ModelError, Notes, listing
from mixedord.estimation.directions import FLAT
from mixedord.estimation.solver import Solved, Solver
from mixedord.likelihood.integration import MOST_POINTS, Integration
from mixedord.likelihood.objective import Objective
from mixedord.linalg import spectrum
from mixedord.parameters.constraints import FreeParameters
from mixedord.parameters.latent import error_variance, random_variance
from mixedord.parameters.reported import ReportedParameters
from mixedord.results import Parameter

# A coefficient's standard error, in units of its own column, beyond which the data do not bound it.
_UNBOUNDED = 30.0
_FAR = 2.5  # such a coefficient has run off if it moves some row by this many error units
# The quadrature is checked with more points unless the posteriors are surely near normal.
_SAFE_SHARE, _MOST_CHECK_NODES = 0.5, 2500
_MOVED = 0.1  # standard errors


@dataclass(frozen=True)
class Estimates:
    """The maximum on the reported scale, with the observed-information covariance."""

    standardized: Floats
    parameters: tuple[Parameter, ...]
    values: Floats
    jacobian: Floats  # (parameters, searched ones); zero for those that are not free
    inverse: Floats  # of minus the Hessian in the searched parameters, where it is curved
    unknown: Flags  # the parameters that move along a flat direction
    rank: int
    converged: bool

    def vcov(self, of_searched: Floats) -> Floats:
        vcov = self.jacobian @ of_searched @ self.jacobian.T
        vcov = (vcov + vcov.T) / 2
        vcov[self.unknown, self.unknown] = np.nan
        return vcov


def examine(solved: Solved, space: FreeParameters, estimated: bool, notes: Notes) -> Estimates:
    optimum, parameter_map, reported = solved.optimum, solved.parameter_map, space.reported
    curvatures, vectors = spectrum(optimum.hessian / solved.objective.weight)
    curved = curvatures > 10 * FLAT
    inverse = (vectors[:, curved] / curvatures[curved]) @ vectors[:, curved].T
    standardized, slopes = space.to_standardized(optimum.free)
    standardized = standardized.copy()
    if optimum.converged and parameter_map.blocks:
        # Zero is an ordinary point of a factor, which Newton's method nears but never lands on.
        at = parameter_map.slices["random"]
        information = np.einsum("ij,ij->i", slopes[at] @ optimum.hessian, slopes[at])
        small = standardized[at] ** 2 * np.abs(information) < 1e-9 * solved.objective.weight
        standardized[at][small & (np.abs(standardized[at]) < 1e-4)] = 0
    values, jacobian = reported.values(standardized)
    if not (
        np.isfinite(values).all()
        and np.isfinite(jacobian).all()
        and reported.unit(standardized) > 1e-100
    ):
        raise ModelError(
            "The estimates overflow, because sigma is one where the columns of het= are zero and "
            "that is far from the data. Centre them: het='center(year)'."
        )
    values[space.fixed & (np.abs(values) < 1e-12 * np.abs(jacobian).max(axis=1))] = 0
    jacobian = jacobian @ slopes
    parameters = _statuses(space, values, notes if estimated else Notes())
    jacobian[[parameter.status != "free" for parameter in parameters]] = 0
    sizes = np.sqrt(np.einsum("ij,ij->i", jacobian, jacobian))
    flat = vectors[:, ~curved] / np.linalg.norm(vectors[:, ~curved], axis=0)
    unknown = np.abs(jacobian @ flat).max(axis=1, initial=0.0) > 1e-4 * sizes
    spread = (vectors / np.maximum(np.abs(curvatures), FLAT)) @ vectors.T
    separated: list[str] = []
    if estimated:
        unbounded, separated = _unbounded(reported, standardized, slopes @ spread @ slopes.T)
        unknown[unbounded] = True
    if separated:
        notes.warn(
            f"Separation: {listing(separated)} predict{'s' * (len(separated) == 1)} some outcomes "
            "perfectly, so the likelihood has no maximum and the estimate is really infinite. "
            "Drop the term or those rows, or merge levels."
        )
    elif not estimated:
        notes.add("The model was not fitted: these are its starting values.")
    elif not optimum.converged:
        steps = len(optimum.iteration_log) - 1
        notes.warn(
            f"The fit did not converge in {steps} iteration{'s' * (steps != 1)}, so these are not "
            "maximum-likelihood estimates. Simplify the model, or see mo.Maximize."
        )
    elif unknown.any():
        names = [name for name, lost in zip(reported.names, unknown, strict=True) if lost]
        notes.warn(
            f"The data do not identify {listing(names)}: other values fit equally well, so they "
            "have no standard errors. Drop a term or add a constraint."
        )
    rank = int(curved.sum())
    if parameter_map.blocks:
        # A variance of zero or a correlation of one takes a dimension from the reported estimates.
        rank = min(rank, _rank(jacobian, sizes))
    inverse /= solved.objective.weight
    return Estimates(
        standardized,
        parameters,
        values,
        jacobian,
        inverse,
        unknown,
        rank,
        optimum.converged and not separated,
    )


def _rank(jacobian: Floats, sizes: Floats) -> int:
    rows = jacobian[sizes > 0] / sizes[sizes > 0, None]
    return int(np.linalg.matrix_rank(rows, 1e-12)) if rows.size else 0


def _statuses(space: FreeParameters, values: Floats, notes: Notes) -> tuple[Parameter, ...]:
    reported, parameter_map = space.reported, space.parameter_map
    pairs = zip(reported.parameters, space.fixed, strict=True)
    parameters = [replace(p, status="fixed") if fixed else p for p, fixed in pairs]
    for block in parameter_map.blocks:
        rows = reported.positions[block.level][np.ix_(block.effects, block.effects)]
        covariance = np.where(rows >= 0, values[rows], 0.0)
        alive = covariance.diagonal() > 0
        for i, j in zip(*np.nonzero(np.tril(rows >= 0)), strict=True):
            if block.structure.fixed[i, j] or not (alive[i] and alive[j]):
                status = "fixed" if block.structure.fixed[i, j] else "boundary"
                parameters[rows[i, j]] = replace(parameters[rows[i, j]], status=status)
        if zero := [
            parameters[row].name for row in rows.diagonal() if parameters[row].status == "boundary"
        ]:
            notes.add(
                f"{listing(zero)} {'is' if len(zero) == 1 else 'are'} estimated as zero, on the "
                "boundary. The other standard errors take that as known."
            )
        if alive.sum() > 1 and block.structure.size:
            sds = np.sqrt(covariance.diagonal()[alive])
            if np.linalg.eigvalsh(covariance[alive][:, alive] / np.outer(sds, sds))[0] < 1e-11:
                names = [
                    parameters[row].name
                    for row in rows[np.tril(np.outer(alive, alive) & (rows >= 0), -1)]
                ]
                notes.add(
                    f"{listing(names)} put{'s' * (len(names) == 1)} the covariance matrix on the "
                    "boundary: some effects are perfectly correlated (a correlation of 1 or -1)."
                )
    return tuple(parameters)


def _unbounded(
    reported: ReportedParameters, standardized: Floats, spread: Floats
) -> tuple[list[int], list[str]]:
    """The slopes that the data do not bound, given the covariance `spread` of theta, and the names
    of those among them that have run off towards infinity."""
    parameter_map = reported.parameter_map
    own = [parameter_map.indices(name) for name in ("mean", "scale", "nominal")]
    row_of = {source: row for row, source in reported.sources.items()}
    rows = np.array([row_of[source] for source in np.concatenate(own).tolist()], dtype=int)
    slopes = parameter_map.to_coefficients[np.concatenate(own)]
    sds = 1 / np.linalg.norm(slopes, axis=1)  # of each column, given the others
    slopes *= sds[:, None]
    unbounded = np.einsum("ij,ij->i", slopes @ spread, slopes) > _UNBOUNDED**2
    if not unbounded.any():
        return [], []
    each = (
        parameter_map.mean.plain_means,
        parameter_map.scale.plain_means,
        parameter_map.nominal.plain_means,
    )
    means = np.r_[
        np.tile(each[0], parameter_map.equations), each[1], np.repeat(each[2], parameter_map.cuts)
    ]
    sds[: len(own[0])] *= parameter_map.model.origin.unit
    # An indicator, whose variance is below its mean, reaches further than a standard deviation.
    reach = np.where((sds**2 < means) & (means < 1), 1 / sds, 1.0)
    sizes = np.abs(slopes @ standardized) * unbounded
    far = (sizes * reach > _FAR) & (sizes > 0.1 * sizes.max())
    return rows[unbounded].tolist(), [reported.names[row] for row in rows[far]]


def check_quadrature(solver: Solver, solved: Solved, estimates: Estimates, notes: Notes) -> None:
    """Warn if one Newton step under a finer rule would move an estimate."""
    parameter_map, used, model = solved.parameter_map, solver.integration, solver.model
    if not parameter_map.blocks or model.design.crossed or not estimates.converged:
        return
    censoring, adaptive = model.statistics.censoring, used.method != "ghermite"
    share = random_variance(parameter_map, estimates.standardized) / error_variance(
        parameter_map, estimates.standardized
    )
    exact = len(censoring) > 0 and not censoring[1:].any()
    if adaptive and (exact or (used.points >= 7 and share < _SAFE_SHARE)):
        return
    dims = sum(model.dims)
    finest = int(min(max(2 * used.points + 2, 8), MOST_POINTS, _MOST_CHECK_NODES ** (1 / dims)))
    if finest < 3 or (adaptive and finest <= used.points):
        return
    finer = Objective(
        solver.data.kernel(parameter_map, Integration("mvaghermite", finest)),
        solved.objective.parameterization,
    )
    at = finer(solved.optimum.free, 1)
    if at.value == -np.inf:
        return
    errors = np.sqrt(np.abs(estimates.vcov(estimates.inverse).diagonal()) * model.weight)
    known = errors > 0
    moves = np.abs(estimates.jacobian @ estimates.inverse @ at.gradient)[known] / errors[known]
    if moves.max(initial=0.0) > _MOVED:
        name = np.array(solver.reported.names)[known][moves.argmax()]
        notes.warn(
            f"More integration points would move the estimates: with {finest} adaptive points, "
            f"{str(name)!r} moves by about {moves.max():.2g} standard errors. Use mvaghermite with "
            "larger intpoints= until fit.quadcheck() finds them stable."
        )
