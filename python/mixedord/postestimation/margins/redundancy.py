"""Hypotheses about margins that follow from the others, but only where they are true.

A covariate with one coefficient moves the probabilities at five of its values. The four contrasts
are all zero if that coefficient is, so there is one thing to test. At the estimates, the curvature
of the probabilities makes the four look independent, and a Wald test of them all then rejects a
true hypothesis nearly every time. That is the test which Stata gives. A test of only as many as the
coefficients can tell apart holds its size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy

from mixedord.arrays import Floats, Indices
from mixedord.design.expressions import columns_read
from mixedord.design.info import Term
from mixedord.inference import Covariance, wald
from mixedord.postestimation.margins.options import Effect
from mixedord.postestimation.names import coefficient_terms
from mixedord.results import Results

_ZERO = 1e-8  # of a standard error
# Of a unit gradient: what is left of one that depends on others, which has six digits at worst.
_DEPENDENT = 1e-5
# With less of its standard error left by the others, a hypothesis is at the mercy of curvature.
_NEARLY_DEPENDENT = 0.03


class Redundancy(NamedTuple):
    essential: Sequence[int] = ()  # hypotheses that imply all the others, where that is known
    is_suspected: bool = False  # or else, whether some nearly follow from the others


class NoEffect(NamedTuple):
    """The case that some covariates have no effect, because their parameters are zero."""

    positions: Indices  # of those parameters
    estimates: Floats  # of those
    # Stand-ins for the margins: equal where the margins would then be, and zero where they would.
    values: Floats


def cases_of_no_effect(
    results: Results,
    effects: Sequence[Effect],
    settings: pl.DataFrame,
    values: Floats,
) -> tuple[NoEffect, ...]:
    """For each covariate that the margins change, and for all of them together.

    `values` is (effects or 1, outcomes, rows of `settings`, groups).
    """
    differentiated = [effect.covariate.name for effect in effects]
    varied = [column.name for column in settings if column.n_unique() > 1]
    changed = list(dict.fromkeys([*differentiated, *varied]))
    each = [(name,) for name in changed]
    by_name = _parameters_of(results) if changed else {}
    cases = []
    for names in dict.fromkeys(filter(None, [*each, tuple(differentiated), tuple(varied)])):
        stand_ins = values.copy()
        if not set(names).isdisjoint(varied):
            stand_ins = values[:, :, _first_alike(settings, names)]
        stand_ins[np.flatnonzero(np.isin(differentiated, names))] = 0.0
        positions = np.unique([i for name in names for i in by_name.get(name, ())]).astype(np.intp)
        cases.append(NoEffect(positions, results.estimates[positions], stand_ins.ravel()))
    return tuple(cases)


def _first_alike(settings: pl.DataFrame, names: Sequence[str]) -> list[int]:
    """For each row, the first that differs from it in nothing but `names`."""
    others = [column.to_list() for column in settings if column.name not in names]
    firsts: dict[tuple[object, ...], int] = {}
    rows = range(settings.height)
    return [firsts.setdefault(tuple(column[row] for column in others), row) for row in rows]


def _parameters_of(results: Results) -> dict[str, list[int]]:
    """By covariate, the positions of its coefficients and of its random slopes' covariances."""
    owners = {position: [term] for position, term in coefficient_terms(results).items()}
    effects = [
        [t for x in level.blocks for t in x.equation.terms for c in t.columns if c.status != "base"]
        for level in results.design.levels
    ]
    for position, parameter in enumerate(results.parameters):
        if parameter.role == "random":
            level, i, j = parameter.index
            owners[position] = [effects[level][i], effects[level][j]]
    distinct = {term.name: term for terms in owners.values() for term in terms}
    covariates = {name: _covariates_in(term) for name, term in distinct.items()}
    by_name: dict[str, list[int]] = {}
    for position, terms in owners.items():
        for name in {name for term in terms for name in covariates[term.name]}:
            by_name.setdefault(name, []).append(position)
    return by_name


def _covariates_in(term: Term) -> set[str]:
    read = {factor.source for factor in term.factors} | {x.value for x in term.columns if x.value}
    return {x.name for x in term.factors} | {name for expr in read for name in columns_read(expr)}


def find_redundancy(
    jacobian: Floats, covariance: Covariance, cases: Sequence[NoEffect]
) -> Redundancy:
    """Of the hypotheses that these rows are zero. `cases` have the rows' stand-ins."""
    errors = covariance.errors(jacobian)
    varies = np.flatnonzero(np.isfinite(errors))
    if len(varies) < 2 or jacobian[:, covariance.unknown].any():
        return Redundancy()
    scaled = jacobian[varies] / errors[varies, None]
    root = covariance.known_root()
    holding = [
        case
        for case in cases
        if (np.abs(case.values[varies]) <= _ZERO * errors[varies]).all()
        and (scaled[:, case.positions] @ root[case.positions]).any()
    ]
    if not holding:
        _, remainders = _pivots(scaled @ root)
        return Redundancy(is_suspected=bool(remainders.min() < _NEARLY_DEPENDENT))
    nearest = min(holding, key=lambda case: _distance(case, covariance))
    # Where that case is true, the rows have no slope in any other parameter.
    rows, _ = _pivots(scaled[:, nearest.positions] @ root[nearest.positions])
    return Redundancy(np.sort(varies[rows]).tolist())


def _pivots(rows: Floats) -> tuple[Indices, Floats]:
    """The independent rows, longest first, and the length that the earlier ones leave of each."""
    triangle, order = scipy.linalg.qr(rows.T, mode="r", pivoting=True)
    remainders = np.abs(triangle.diagonal())
    count = np.count_nonzero(remainders > _DEPENDENT)
    return order[:count], remainders[:count]


def _distance(case: NoEffect, covariance: Covariance) -> float:
    """Wald's statistic for its parameters' being zero."""
    own = Covariance(covariance.known_matrix()[np.ix_(case.positions, case.positions)])
    statistic = wald(case.estimates, own, np.eye(len(case.positions))).statistic
    return float(np.nan_to_num(statistic, nan=np.inf))
