"""The Results record of a finished search, with the table's tests and the stored results."""

from typing import Any, NamedTuple

import numpy as np

from mixedord.design.info import DesignInfo
from mixedord.errors import Notes
from mixedord.estimation.covariance import EstimatedCovariance
from mixedord.estimation.estimates import in_reported_parameters
from mixedord.estimation.levels import summarize_levels
from mixedord.estimation.model_tests import ModelTest, ModelTests
from mixedord.estimation.solver import Solved, Solver
from mixedord.estimation.verdict.judge import Verdict
from mixedord.estimation.verdict.probes import stored_error
from mixedord.families.presets import PRESETS
from mixedord.inference import check_level
from mixedord.options.model import ModelOptions
from mixedord.options.variance import Estimator
from mixedord.results import Effects, Results
from mixedord.specification import Specification
from mixedord.vcov.choice import is_pseudolikelihood, stored_weights

# Towards a finite supremum, what is left to gain is about as large as the slope.
_LEVEL_SLOPE = 1e-4


class Findings(NamedTuple):
    verdict: Verdict  # with the estimates that are reported
    covariance: EstimatedCovariance
    effects: tuple[Effects, ...]


def model_name(specification: Specification, design: DesignInfo) -> str:
    """With random effects, "ologit" is "meologit"."""
    name = specification.model
    return (PRESETS[name].mixed_name or name) if design.levels else name


def record(
    specification: Specification,
    solver: Solver,
    findings: Findings,
    estimator: Estimator,
    notes: Notes,
) -> Results:
    options = specification.options
    model = solver.model
    verdict, covariance, effects = findings
    _, solved, estimates = verdict
    name = model_name(specification, model.design)
    of_slopes = comparison = ModelTest()
    if solver.options._iterations and solver.ridge is None:
        tests = ModelTests(name, solver, estimates, solved.optimum.value, covariance)
        of_slopes = tests.of_slopes()
        comparison = tests.comparison(bool(options.get("waldhet")))
    censoring: Any = tuple(round(count) for count in model.statistics.censoring)
    return Results(
        model=name,
        command=specification.formula,
        link=specification.link,
        design=model.design,
        parameters=estimates.parameters,
        estimates=estimates.values,
        vcov=covariance.vcov,
        vcov_root=covariance.root,
        rank=covariance.rank,
        loglik=solved.optimum.value,
        nobs=round(model.statistics.frequency),
        converged=verdict.converged,
        status=verdict.status,
        at_supremum=verdict.status == "separated" and _has_levelled(solved),
        level=check_level(options.get("level")),
        pseudolikelihood=is_pseudolikelihood(estimator, options) or solver.ridge is not None,
        vcov_info=covariance.vcov_info,
        model_test=of_slopes.test,
        comparison_test=comparison.test,
        null_loglik=of_slopes.smaller_loglik,
        comparison_loglik=comparison.smaller_loglik,
        intmethod=solver.usual_integration.method if model.design.levels else None,
        intpoints=solved.integration.points or None,
        intrule=solved.integration.name,
        probitparam=model.probitparam,
        levels=summarize_levels(solver, estimates.values),
        effects=effects,
        censoring=censoring or None,
        constraints=solver.space.texts,
        notes=tuple(notes.sentences),
        warnings=tuple(notes.warnings),
        stored=_stored(solver, verdict, options) | covariance.stored,
    )


def _stored(solver: Solver, verdict: Verdict, options: ModelOptions) -> dict[str, Any]:
    """What `fit.e` has beyond the record's own fields, mostly under the keys of Stata's manual."""
    _, solved, estimates = verdict
    optimum = solved.optimum
    space = solver.space
    gradient = in_reported_parameters(estimates.jacobian, optimum.gradient[:, None])
    return {
        "ic": len(optimum.iteration_log) - 1,
        "ilog": list(optimum.iteration_log[:20]),
        "gradient": gradient.ravel().tolist(),
        "technique": solver.options.technique,
        "datasignature": solver.data.signature(),
        **({"small": "small"} if options.get("small") else {}),
        "k_free": len(optimum.free),
        "Cns": np.c_[space.matrix, space.target].tolist() if len(space.matrix) else None,
        **stored_weights(options.get("weights"), solver.data.design),
        **stored_error(solved),
    }


def _has_levelled(solved: Solved) -> bool:
    """Whether the log likelihood has stopped rising, though the estimates may run on."""
    slope = np.abs(solved.optimum.gradient).max(initial=0.0) / solved.objective.weight
    return solved.optimum.converged or bool(slope < _LEVEL_SLOPE)
