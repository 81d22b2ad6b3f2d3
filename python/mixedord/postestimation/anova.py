"""A test of each term, after all the terms that do not contain it (type II)."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.design.info import Term
from mixedord.errors import ModelError, listing, warn
from mixedord.estimation.pipeline import Estimation
from mixedord.forks import never_hanging
from mixedord.inference import Covariance, likelihood_ratio, wald
from mixedord.postestimation.comparable import allows_likelihood_ratio
from mixedord.postestimation.held import HeldFits
from mixedord.postestimation.names import coefficient_terms, variables_of
from mixedord.postestimation.rao_scott import second_order
from mixedord.results import Results, Test

_DEPENDENT = 1e-11  # a singular value of rows of length one, below which they are dependent


class _Term(NamedTuple):
    name: str
    own: list[int]  # the positions of its estimated coefficients, in every equation that has it
    above: list[int]  # those of the interactions that contain it


def by_wald(results: Results) -> pl.DataFrame:
    covariance = Covariance.of(results)
    tests = [
        wald(results.estimates, covariance, _contrast(results, term), label=term.name)
        for term in _terms(results)
    ]
    return _table(results, tests)


@never_hanging
def by_likelihood_ratio(estimation: Estimation) -> pl.DataFrame:
    results = estimation.results
    if results.vcov_info.uncertainty is not None:
        raise ModelError(
            "A likelihood-ratio test makes no allowance for few groups, so it would undo "
            "small=True. Use method='wald', which gives F tests."
        )
    if not (results.converged or results.at_supremum):
        raise ModelError(f"anova(method='lr') compares maxima, and this fit {results.fault}.")
    fits = HeldFits(estimation)
    logliks: dict[frozenset[int], float] = {frozenset(): results.loglik}

    def without(positions: list[int]) -> float:
        if frozenset(positions) not in logliks:
            maximum = fits.maximum(positions, [0.0] * len(positions), results.estimates)
            logliks[frozenset(positions)] = math.nan if maximum is None else maximum.loglik
        return logliks[frozenset(positions)]

    jacobian = estimation.estimates.jacobian
    tests = []
    for term in _terms(results):
        both = term.own + term.above
        df = _rank(jacobian[both]) - _rank(jacobian[term.above])
        test = likelihood_ratio(without(both), without(term.above), df, term.name)
        if df and math.isnan(test.statistic):
            test = replace(
                test, note="The model without it has no maximum, or breaks a constraint."
            )
        elif df and not allows_likelihood_ratio(results):
            test = _corrected(test, results, _contrast(results, term))
        tests.append(test)
    return _table(results, tests)


def _terms(results: Results) -> list[_Term]:
    """The scale equation's terms are apart from those of the mean and the cutpoints."""
    members: dict[tuple[bool, frozenset[str]], list[int]] = defaultdict(list)
    names = {}
    owners = coefficient_terms(results)
    numbers = {term.name for term in owners.values() if not term.factors}
    for position, term in owners.items():
        parameter = results.parameters[position]
        if not term.factors and term.columns[0].value is None:
            continue  # the intercept
        in_scale = parameter.role == "scale"
        key = (in_scale, _variables(term))
        name = f"C({term.name})" if term.factors and term.name in numbers else term.name
        names[key] = f"[{parameter.equation}]{name}" if in_scale else name
        if parameter.status == "free":
            members[key].append(position)
    if not names:
        raise ModelError("The model has no terms to test. mo.lrtest compares random effects.")
    terms = []
    for key, name in names.items():
        containing = [other for other in names if other[0] == key[0] and other[1] > key[1]]
        terms.append(_Term(name, members[key], [i for other in containing for i in members[other]]))
    return terms


def _variables(term: Term) -> frozenset[str]:
    """A factor contains the column that it is made of, as C(dose) does a trend in dose."""
    return frozenset([*variables_of(term.name), *(f"C({x.name})" for x in term.factors)])


def _model_based(results: Results) -> Covariance:
    based = results.vcov_info.model_based
    return Covariance.of(results) if based is None else Covariance(based)


def _contrast(results: Results, term: _Term) -> Floats:
    """The term's coefficients as they would be, to first order, without the terms above it."""
    identity = np.eye(len(results.parameters))
    contrast = identity[term.own]
    if term.above and term.own:
        root = _model_based(results).known_root()
        sizes = np.linalg.norm(root[term.above], axis=1, keepdims=True)
        sizes[sizes == 0] = 1.0
        regression = np.linalg.lstsq((root[term.above] / sizes).T, root[term.own].T, _DEPENDENT)[0]
        contrast[:, term.above] = -(regression / sizes).T
        # An interaction without a standard error leaves no test of what it contains.
        unknown = np.intersect1d(term.above, np.flatnonzero(Covariance.of(results).unknown))
        contrast[:, unknown] = 1.0
    return contrast


def _rank(rows: Floats) -> int:
    if not len(rows):
        return 0
    return int(np.linalg.matrix_rank(rows / np.linalg.norm(rows, axis=1)[:, None], _DEPENDENT))


def _corrected(ratio: Test, results: Results, contrast: Floats) -> Test:
    """As F, by Rao and Scott's second-order correction (1984) for the design's effects."""
    by_model = _model_based(results).between(contrast)
    by_design = Covariance.of(results).between(contrast)
    if not (np.isfinite(by_design).all() and by_design.any()):
        note = "The standard errors are missing."
        return replace(ratio, kind="F", statistic=math.nan, p_value=math.nan, note=note)
    sizes = np.sqrt(np.outer(by_model.diagonal(), by_model.diagonal()))
    effects = np.linalg.pinv(by_model / sizes, _DEPENDENT, hermitian=True) @ (by_design / sizes)
    statistic = ratio.statistic / float(np.trace(effects))
    effective_df = float(np.trace(effects) ** 2 / np.trace(effects @ effects))
    p_value, denominator = second_order(statistic, effective_df, results)
    return Test("F", statistic, ratio.df, p_value, denominator, ratio.label)


def _table(results: Results, tests: list[Test]) -> pl.DataFrame:
    for sentence in results.warnings:
        warn(sentence)
    untested = [test for test in tests if test.df and math.isnan(test.statistic)]
    for note in dict.fromkeys(test.note for test in untested):
        warn(f"{listing(x.label for x in untested if x.note == note)} cannot be tested. {note}")
    table = pl.DataFrame(
        [
            (x.label, x.statistic if x.df else None, x.df, x.p_value, x.df_denominator)
            for x in tests
        ],
        {
            "term": pl.String,
            "statistic": pl.Float64,
            "df": pl.Int64,
            "p_value": pl.Float64,
            "df_denominator": pl.Float64,
        },
        orient="row",
    ).fill_nan(None)
    has_f = any(test.kind == "F" for test in tests)
    return table if has_f else table.drop("df_denominator")
