"""Brant's (1990) test of proportional odds, which compares a binary logit at each cutpoint."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import scipy

from mixedord.arrays import Floats
from mixedord.design.info import Equation
from mixedord.design.matrices import Matrix
from mixedord.errors import ModelError, warn
from mixedord.estimation.training import Training
from mixedord.families import family_of
from mixedord.inference import Covariance, wald
from mixedord.postestimation.comparable import allows_likelihood_ratio
from mixedord.postestimation.names import coefficient_terms
from mixedord.postestimation.parallel import ParallelTest
from mixedord.results import Results, Test

_MOST_STEPS = 30
_MOST_HALVINGS = 30
_LAST_STEP = 1e-8  # of any row's log odds. Towards an infinite estimate each step is about 1
_REMEDY = "Use parallel_test() without method=."


def brant_test(training: Training) -> ParallelTest:
    results = training.estimation.results
    _check(results)
    data = training.local
    rows = data.rows
    assert rows.categories is not None
    weights = np.ones(rows.count) if data.overall is None else data.overall
    owners = coefficient_terms(results)
    columns = _columns(rows.mean)
    slopes = [i for i in owners if results.parameters[i].status == "free"]
    if not slopes:
        raise ModelError("The model has no free slope that is common to all cutpoints to test.")
    centred = [columns[results.parameters[i].index[0]] for i in slopes]
    centred = [x - x.mean() for x in centred]
    # The logits are fitted on orthonormal columns, so that units and collinearity cost no digits.
    basis, triangle = np.linalg.qr(np.column_stack([np.ones(rows.count), *centred]))
    offset = 0.0 if rows.mean.offset is None else rows.mean.offset
    labels = results.design.outcome.labels
    fits = [
        _logit(basis, (rows.categories > cut).astype(float), weights, offset, label)
        for cut, label in enumerate(labels[:-1])
    ]
    above = [scipy.special.expit(basis @ fit + offset) for fit in fits]
    covariance = _joint_covariance(basis, weights, above)
    to_slopes = np.linalg.inv(triangle)[1:]
    to_differences = np.eye(len(fits))[1:] - np.eye(len(fits))[0]

    def test(label: str, chosen: list[int]) -> Test:
        contrast = np.kron(to_differences, np.linalg.qr(to_slopes[chosen].T)[0].T)
        between = contrast @ covariance @ contrast.T
        if np.linalg.eigvalsh(between)[0] <= 0:
            raise ModelError(
                "Brant's covariance matrix is not positive definite, as happens when the binary "
                f"logits cross or a category is rare. {_REMEDY}"
            )
        differences = contrast @ np.concatenate(fits)
        return wald(differences, Covariance(between), np.eye(len(between)), label=label)

    names = [owners[position].name for position in slopes]
    each = [
        test(name, [k for k, own in enumerate(names) if own == name])
        for name in dict.fromkeys(names)
    ]
    overall = test("Brant test of parallel slopes", list(range(len(slopes))))
    if not allows_likelihood_ratio(results):
        note = (
            "Brant's test takes the rows as independent, so the fit's "
            f"{results.vcov_info.kind} standard errors play no part in it. parallel_test() without "
            "method= uses them."
        )
        warn(note)
        overall = replace(overall, note=note)
    return ParallelTest(**vars(overall), _terms=tuple(each))


def _check(results: Results) -> None:
    design = results.design
    if family_of(design).cutpoints(design.outcome) < 2:
        raise ModelError("parallel_test() needs an ordered outcome with three or more categories.")
    obstacles = {
        f"the {results.link} link": results.link != "logit",
        "ranges of categories": design.outcome.has_ranges,
        "random effects": bool(design.levels),
        "het=": design.scale != Equation(),
        "nominal=": bool(design.nominal.terms),
        "constraints": bool(results.constraints),
        "a survey design": results.vcov_info.is_survey,
        "sampling weights": results.stored.get("wtype") == "pweight",
    }
    for obstacle, applies in obstacles.items():
        if applies:
            raise ModelError(
                f"Brant's test is for a plain ordered logit, and this fit has {obstacle}. {_REMEDY}"
            )


def _columns(matrix: Matrix) -> dict[int, Floats]:
    """Every kept column, by its position."""
    columns = dict(matrix.dense)
    for coded in matrix.coded:
        values = 1.0 if coded.values is None else coded.values
        for code, position in enumerate(coded.columns):
            columns[position] = (coded.codes == code) * values
    return columns


def _logit(x: Floats, y: Floats, weights: Floats, offset: Floats | float, label: str) -> Floats:
    """The coefficients, by Newton's method."""

    def loglik(eta: Floats) -> float:
        return float(weights @ scipy.special.log_expit((2 * y - 1) * eta))

    coefficients = x.sum(axis=0) * -np.mean(offset)
    for _ in range(_MOST_STEPS):
        eta = x @ coefficients + offset
        above = scipy.special.expit(eta)
        information = (x.T * (weights * above * (1 - above))) @ x
        try:
            step = np.linalg.solve(information, x.T @ (weights * (y - above)))
        except np.linalg.LinAlgError:
            break
        change = x @ step
        if np.abs(change).max() < _LAST_STEP:
            return np.asarray(coefficients + step)
        length = 1.0
        for _ in range(_MOST_HALVINGS):
            if length * np.abs(change).max() < 1 or loglik(eta + length * change) > loglik(eta):
                break
            length /= 2
        coefficients = coefficients + length * step
    raise ModelError(
        f"Brant's test needs a logit of the outcomes above {label!r}, but the covariates predict "
        f"some of those perfectly. {_REMEDY}"
    )


def _joint_covariance(x: Floats, weights: Floats, above: list[Floats]) -> Floats:
    """Of all the logits' coefficients. For j <= k, Cov(Y > j, Y > k) is Pr(Y > k) Pr(Y <= j)."""
    products = {
        (j, k): (x.T * (weights * above[k] * (1 - above[j]))) @ x
        for j, k in combinations_with_replacement(range(len(above)), 2)
    }
    cuts = range(len(above))
    meat = np.block([[products[min(j, k), max(j, k)] for k in cuts] for j in cuts])
    bread = scipy.linalg.block_diag(*(np.linalg.inv(products[k, k]) for k in cuts))
    return np.asarray(bread @ meat @ bread)
