"""The fit under `small=True`: restricted estimates, a covariance that allows for their error, and
what Satterthwaite's degrees of freedom need. See "Few groups" in docs/methods.md."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mixedord.arrays import Floats
from mixedord.errors import ModelError, Notes
from mixedord.estimation.estimates import examine
from mixedord.estimation.restricted_likelihood import (
    NoMaximumError,
    Point,
    RestrictedLikelihood,
    spread_positions,
)
from mixedord.estimation.solver import Solved, Solver
from mixedord.estimation.verdict.judge import Verdict
from mixedord.linalg import covariance_root, narrowed
from mixedord.parameters.constraints import FreeParameters
from mixedord.parameters.parameter_map import ParameterMap
from mixedord.parameters.structures import symmetric_root
from mixedord.results import Status, VcovUncertainty

_DIFFERENCE = 0.02  # in standard errors of the spreads, and at most that in the spreads themselves
_MOST_SPREADS = 60  # each step of the search maximizes the likelihood twice for each pair of them
_MOST_NUMBERS = 10**7  # in the derivatives of the coefficients' covariance, which a model keeps


def check_restrictable(parameter_map: ParameterMap) -> None:
    spreads = len(spread_positions(parameter_map))
    coefficients = parameter_map.size - spreads
    if spreads > _MOST_SPREADS:
        raise ModelError(
            f"small=True is limited to {_MOST_SPREADS} variance and scale parameters, and this "
            f"model has {spreads:,}. Use fewer het= terms, or a simpler covariance=."
        )
    if spreads * coefficients**2 > _MOST_NUMBERS:
        raise ModelError(
            f"small=True would keep {spreads} matrices of {coefficients:,} coefficients, and is "
            f"limited to {_MOST_NUMBERS:,} numbers. Make a factor of many levels a random term."
        )


def restrict(
    solver: Solver, verdict: Verdict, notes: Notes
) -> tuple[Verdict, VcovUncertainty | None]:
    """The fit at the maximum of the restricted likelihood, if it has one, or else as it was.

    Its log likelihood stays the unrestricted maximum, by which fits can be compared.
    """
    solved = verdict.solved
    if solved.objective.kernel.has_probes:
        raise ModelError(
            "small=True needs the exact factor of the crossed effects, and that would not fit in "
            "2 GiB. Leave it out, or make a factor that has few groups a fixed effect."
        )
    if verdict.status not in ("converged", "boundary"):
        reason = "the likelihood has no single maximum"
    elif len(solved.optimum.binding):
        reason = "the cutpoints meet in some rows"
    else:
        try:
            return _restrict(solver.space, solved, notes, verdict.estimates.boundaries)
        except NoMaximumError:
            reason = (
                "the restricted likelihood has no single maximum, as when there are no more groups "
                "than terms that are constant within them"
            )
    notes.warn(
        f"small=True was not applied, because {reason}. These are maximum-likelihood estimates "
        "with large-sample intervals, which are too short if groups are few."
    )
    return verdict, None


def _restrict(
    space: FreeParameters, solved: Solved, notes: Notes, outdated: tuple[str, ...]
) -> tuple[Verdict, VcovUncertainty]:
    likelihood = RestrictedLikelihood(solved.objective.fork(), space, solved.optimum.free)
    basis = likelihood.basis
    if not basis[:, likelihood.s].size:
        raise ModelError(
            "small=True allows for the error in estimated variances, but all of this model's are "
            "fixed. Leave it out."
        )
    point, found = likelihood.maximum(solved.optimum.free)
    spread_root = covariance_root(np.linalg.pinv(-found.hessian, hermitian=True).astype(float))
    # In the coordinates of `root`, the coefficients' covariance at known spreads is the identity,
    # and its correction for bias is diagonal.
    root = np.linalg.inv(np.linalg.cholesky(likelihood.true_information(point))).T
    whiten = np.linalg.inv(root)
    shortfall = _shortfall(likelihood, space, point, found.coefficients, spread_root.T)
    shares, rotation = np.linalg.eigh(whiten @ shortfall @ whiten.T)
    inflation = 1 + shares.clip(0)
    root = root @ rotation
    whiten = rotation.T @ whiten
    information = (whiten.T / inflation) @ whiten
    # The Hessian whose profile in the spreads is that of the restricted likelihood.
    cross = found.coefficients @ information
    hessian = np.block(
        [[-information, cross.T], [cross, found.hessian - cross @ found.coefficients.T]]
    )
    optimum = replace(
        solved.optimum, free=likelihood.free(point), hessian=basis @ hessian @ basis.T
    )
    likelihood.objective(optimum.free, 0)  # the posterior means are those of the last evaluation
    restricted = replace(solved, objective=likelihood.objective, optimum=optimum)
    estimates = examine(restricted, space)
    if estimates.unknown.any():
        raise NoMaximumError
    for sentence in outdated:
        notes.sentences.remove(sentence)
    for sentence in estimates.boundaries:
        notes.add(sentence)
    # A variance that falls short by some share has lost that share of its degrees of freedom too.
    stretched = root * inflation**0.25
    changes = stretched.T @ np.tensordot(spread_root, found.information, (0, 0)) @ stretched
    # The whole covariance is taken to be as uncertain as its part at known spreads.
    responses = whiten @ found.coefficients.T @ spread_root
    whole_root = root @ symmetric_root(np.diag(inflation) + responses @ responses.T)
    uncertainty = VcovUncertainty(estimates.jacobian @ basis[:, likelihood.b] @ whole_root, changes)
    status: Status = "boundary" if estimates.boundaries else "converged"
    return Verdict(status, restricted, estimates), uncertainty


def _shortfall(
    likelihood: RestrictedLikelihood,
    space: FreeParameters,
    point: Point,
    tangents: Floats,
    deviations: Floats,
) -> Floats:
    """By how much the coefficients' covariance is too small on average, because it is a concave
    function of estimated variances (Kenward and Roger 1997).

    The rows of `deviations` are uncorrelated errors in the spreads, of one standard deviation. It
    is the variances that are nearly unbiased, and not their Cholesky factors. So the part of the
    second differences that comes from the variances' own curvature in the spreads is taken out.
    """
    variances = _variance_function(space, likelihood.free(point))

    def variance_differences(centre: Point, steps: Floats) -> tuple[Floats, Floats]:
        free = likelihood.free(centre)
        moves = steps @ likelihood.basis[:, likelihood.s].T
        return _differences(lambda move: variances(free + move), moves, variances(free))

    def covariance_differences(centre: Point, steps: Floats) -> tuple[Floats, Floats]:
        def covariance(at: Point) -> Floats:
            return np.linalg.inv(at.information).astype(float)

        return _differences(
            lambda step: covariance(likelihood.moved(centre, step, tangents)),
            steps,
            covariance(centre),
        )

    probes, shares = _short_steps(deviations)
    first, second = variance_differences(point, probes)
    directions, lengths, _ = np.linalg.svd(first, full_matrices=False)
    is_level = lengths < np.linalg.norm(second.sum(axis=0))
    if is_level.any():
        # On a boundary some direction moves no variance, so the differences are taken a little
        # inside, along the steps that move the variances there by the same errors.
        errors = first / shares[:, None]
        point = likelihood.moved(point, 2 * directions[:, is_level].sum(axis=1) @ probes, tangents)
        first, _ = variance_differences(point, probes)
        slopes, _ = covariance_differences(point, probes)
        steps, shares = _short_steps(np.linalg.lstsq(first.T, errors.T)[0].T @ probes)
        _, second = variance_differences(point, steps)
        _, curvatures = covariance_differences(point, steps)
    else:
        slopes, curvatures = covariance_differences(point, probes)
    drift = np.linalg.lstsq(first.T, shares**-2 @ second)[0]
    return np.asarray(np.tensordot(drift, slopes, 1) - np.tensordot(shares**-2, curvatures, 1)) / 2


def _short_steps(deviations: Floats) -> tuple[Floats, Floats]:
    """A step for differences along each row, and the share of the row that it is. The root of a
    variance that is nearly zero has a standard error without bound, hence the limit on length."""
    shares = _DIFFERENCE / np.maximum(np.linalg.norm(deviations, axis=1), 1.0)
    return shares[:, None] * deviations, shares


def _differences(
    function: Callable[[Floats], Floats], steps: Floats, centre: Floats
) -> tuple[Floats, Floats]:
    """The first and the second central difference along each step."""
    up = np.array([function(step) for step in steps])
    down = np.array([function(-step) for step in steps])
    return (up - down) / 2, up + down - 2 * centre


def _variance_function(space: FreeParameters, free: Floats) -> Callable[[Floats], Floats]:
    """From free parameters near these to the variances and covariances, and the scale equation.
    The random effects are whitened, so that their units and origins cost no digits."""
    parameter_map = space.parameter_map
    standardized = space.to_standardized(free)[0]
    whitenings = []
    for block, own in zip(parameter_map.blocks, parameter_map.block_slices, strict=True):
        factor, derivatives = block.structure.factor(standardized[own])
        span = np.hstack([factor, *derivatives])
        whitenings.append(np.linalg.pinv(narrowed(span)))

    def variances(free: Floats) -> Floats:
        standardized = space.to_standardized(free)[0]
        pairs = zip(whitenings, parameter_map.factors(standardized), strict=True)
        factors = [whitening @ factor for whitening, factor in pairs]
        return np.concatenate(
            [
                standardized[parameter_map.slices["scale"]],
                np.exp(2 * standardized[parameter_map.slices["sigma"]]),
                *((factor @ factor.T).ravel() for factor in factors),
            ]
        )

    return variances
