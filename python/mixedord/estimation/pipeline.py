"""One fit, from its specification and data to its Results."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import polars as pl

from mixedord.data.frames import as_frame
from mixedord.design.build import DesignRequest, columns, prepare
from mixedord.design.info import DesignInfo
from mixedord.design.matrices import ModelMatrices
from mixedord.design.survey import SUBPOP, SurveyDesign, survey_frame
from mixedord.design.weights import resolve_weights
from mixedord.errors import ModelError, Notes
from mixedord.estimation.covariance import estimate_covariance
from mixedord.estimation.data import Data, LocalData
from mixedord.estimation.estimates import Estimates
from mixedord.estimation.levels import predict_effects
from mixedord.estimation.optimizer import DEFAULTS
from mixedord.estimation.record import Findings, model_name, record
from mixedord.estimation.responses import with_responses
from mixedord.estimation.restricted import check_restrictable, restrict
from mixedord.estimation.ridge import Ridge
from mixedord.estimation.solver import Solved, Solver
from mixedord.estimation.verdict.judge import Verdict, judge
from mixedord.estimation.verdict.probes import describe_probes
from mixedord.families import family_of
from mixedord.inference import check_level
from mixedord.likelihood.integration import MOST_POINTS, Integration, choose_integration
from mixedord.options.checks import check_count
from mixedord.options.model import ModelOptions
from mixedord.options.variance import Estimator, as_estimator
from mixedord.parameters.model import build_model, check_size
from mixedord.parameters.sums import Origin, find_origin
from mixedord.progress import Progress
from mixedord.results import Results
from mixedord.specification import Specification
from mixedord.vcov.choice import (
    check_blocks,
    check_small,
    choose_estimator,
)
from mixedord.vcov.survey import SurveyUnits
from mixedord.vcov.units import LocalUnits, Units


@dataclass(frozen=True)
class Estimation:
    """A finished fit, with all that is needed to go back to its likelihood."""

    results: Results
    specification: Specification
    solver: Solver
    solved: Solved  # the maximum of the likelihood, even under small=True
    estimates: Estimates
    units: Units
    frame: pl.DataFrame | None = None  # the columns in use, over all input rows; None if remote

    def refit(
        self, rule: Integration | None = None, /, **changes: Unpack[ModelOptions]
    ) -> "Estimation":
        """The same formula and data under other options, and under a `rule` that none can name."""
        options = self.specification.options | changes
        return estimate_locally(replace(self.specification, options=options), self.frame, rule)


def estimate_locally(
    specification: Specification, data: object, rule: Integration | None = None
) -> Estimation:
    notes = Notes()
    request = design_request(specification)
    survey = specification.options.get("survey")
    names = columns(request)
    frame = as_frame(data, names) if survey is None else survey_frame(survey, data, names)
    check = partial(check_size, covariance=specification.options.get("covariance"))
    design, rows = prepare(request, frame, notes, check)
    origin = find_origin(design, rows)
    if survey is None:
        local = local_data(specification, design, rows, origin)
        units = LocalUnits(local)
    else:
        survey_design = SurveyDesign(survey, frame, design, rows, notes)
        threads = specification.options.get("threads") or 0
        local = LocalData(design, rows, origin, survey_design.weights(), threads)
        units = SurveyUnits(local, survey_design)
    return replace(estimate_on(specification, local, units, notes, rule), frame=frame)


def local_data(
    specification: Specification, design: DesignInfo, rows: ModelMatrices, origin: Origin
) -> LocalData:
    """Of all the rows, or of some whole top-level groups."""
    options = specification.options
    weights = resolve_weights(options.get("weights"), design, rows)
    return LocalData(design, rows, origin, weights, options.get("threads") or 0)


def design_request(specification: Specification) -> DesignRequest:
    options = specification.options
    vce = options.get("vce")
    extra = () if vce is None else as_estimator(vce).columns
    weights: tuple[str, ...] = ()
    frequency = None
    if weighting := options.get("weights"):
        weights = weighting.columns
        frequency = weighting.rows
    if survey := options.get("survey"):
        extra = survey._labels
        weights = survey._weights
        frequency = weights[0] if len(weights) == 1 else None
    return DesignRequest(
        specification.formula,
        specification.family,
        het=options.get("het"),
        nominal=options.get("nominal"),
        order=options.get("order"),
        base=options.get("base"),
        panel=options.get("panel"),
        time=options.get("time"),
        extra=extra,
        weights=weights,
        frequency=frequency,
        keep=None if survey is None or survey.subpop is None else SUBPOP,
        may_saturate=specification.may_saturate,
    )


def estimate_on(
    specification: Specification,
    data: Data,
    units: Units,
    notes: Notes,
    rule: Integration | None = None,
) -> Estimation:
    options = specification.options
    design = data.design
    check_level(options.get("level"))
    integration = replace(rule, asked=True) if rule else _integration(specification, design, notes)
    estimator = choose_estimator(options, design)
    if options.get("small"):
        check_small(estimator, options, design)
    if _needs_exact_factor(options, estimator):
        integration = integration.with_crossed(exact_factor=True)
    with Progress(model_name(specification, design), options.get("progress")) as progress:
        solver = _solver(specification, data, integration, progress, notes)
        if design.crossed and estimator.kind != "oim":
            _check_blocks(solver, estimator, options, notes)
        if options.get("small"):
            check_restrictable(solver.reported.parameter_map)
        maximum = judge(solver, solver.full(notes), notes)
        findings = _findings(solver, maximum, units, estimator, options, notes)
        results = record(specification, solver, findings, estimator, notes)
    if not isinstance(data, LocalData):  # the workers may be gone by the time that they are needed
        results = with_responses(results, solver, findings.verdict.solved)
    return Estimation(results, specification, solver, maximum.solved, maximum.estimates, units)


def _solver(
    specification: Specification,
    data: Data,
    integration: Integration,
    progress: Progress,
    notes: Notes,
) -> Solver:
    options = specification.options
    model = build_model(
        data.design,
        specification.link,
        data.origin,
        data.statistics(),
        notes,
        covariance=options.get("covariance"),
        collinear=bool(options.get("collinear")),
        probitparam=bool(options.get("probitparam")),
    )
    ridge = Ridge(specification.alpha, data, model, notes) if specification.alpha else None
    search = options.get("maximize") or DEFAULTS
    return Solver(data, model, integration, search, progress, _constraints(options), ridge)


def _findings(
    solver: Solver,
    maximum: Verdict,
    units: Units,
    estimator: Estimator,
    options: ModelOptions,
    notes: Notes,
) -> Findings:
    """The estimates to report, with their covariance and the groups' effects."""
    verdict, uncertainty = maximum, None
    if options.get("small"):
        verdict, uncertainty = restrict(solver, maximum, notes)
    _, solved, estimates = verdict
    describe_probes(solved, notes)
    effects = predict_effects(solver.data, solved, solver.reported, estimates.standardized)
    covariance = estimate_covariance(solver, solved, estimates, units, estimator, options, notes)
    if uncertainty is not None:
        # The rank goes with the log likelihood, which is still the unrestricted maximum.
        covariance = covariance.with_degrees(uncertainty)._replace(rank=maximum.estimates.rank)
    return Findings(verdict, covariance, effects)


def _needs_exact_factor(options: ModelOptions, estimator: Estimator) -> bool:
    """Only the exact factor gives a crossed likelihood block by block, or smoothly."""
    search = options.get("maximize") or DEFAULTS
    needs_blocks = estimator.kind != "oim" or "bhhh" in search.technique
    return needs_blocks or search.dnumerical or bool(options.get("small"))


def _check_blocks(
    solver: Solver, estimator: Estimator, options: ModelOptions, notes: Notes
) -> None:
    """Before the search, which may be long."""
    assert isinstance(solver.data, LocalData)
    kernel = solver.data.kernel(solver.reported.parameter_map, solver.integration)
    check_blocks(solver.data, estimator, options, kernel.units, notes)


def _constraints(options: ModelOptions) -> list[str]:
    given = options.get("constraints") or ()
    return [given] if isinstance(given, str) else list(given)


def _integration(specification: Specification, design: DesignInfo, notes: Notes) -> Integration:
    options = specification.options
    method = options.get("intmethod")
    points = options.get("intpoints")
    row_points = None if design.levels else family_of(design).row_points(specification.link)
    chosen = choose_integration(method, None if row_points else points, design.crossed)
    if design.levels:
        return chosen
    asked = options.get("covariance")
    if asked is not None and (not isinstance(asked, Mapping) or asked):
        raise ModelError("covariance= needs a random term in the formula, such as (1 + x | group).")
    if row_points:
        if method is not None:
            raise ModelError("intmethod= needs a random term in the formula, such as (1 | group).")
        count = check_count("intpoints", points or row_points, 1, MOST_POINTS)
        return Integration("laguerre", count, asked=points is not None)
    if method is not None or points is not None:
        notes.add("There are no random effects, so nothing is integrated: the likelihood is exact.")
    return Integration("none", 0)
