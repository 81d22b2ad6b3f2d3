"""One fit, from its specification and data to its Results."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import polars as pl

from mixedord.arrays import Floats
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
from mixedord.estimation.levels import predict_effects, stored_nesting, summarize_levels
from mixedord.estimation.model_tests import ModelTest, ModelTests
from mixedord.estimation.optimizer import DEFAULTS
from mixedord.estimation.responses import with_responses
from mixedord.estimation.restricted import restrict
from mixedord.estimation.ridge import Ridge
from mixedord.estimation.solver import Solved, Solver
from mixedord.estimation.verdict.judge import judge
from mixedord.estimation.verdict.probes import describe_probes, stored_error
from mixedord.families import family_of
from mixedord.families.presets import PRESETS
from mixedord.inference import check_level
from mixedord.likelihood.integration import MOST_POINTS, Integration, choose_integration
from mixedord.options.checks import check_count
from mixedord.options.model import ModelOptions
from mixedord.options.variance import as_estimator
from mixedord.parameters.model import build_model, check_size
from mixedord.parameters.sums import Origin, find_origin
from mixedord.progress import Progress
from mixedord.results import Results
from mixedord.specification import Specification
from mixedord.vcov.choice import (
    check_blocks,
    check_small,
    choose_estimator,
    is_pseudolikelihood,
    stored_weights,
)
from mixedord.vcov.survey import SurveyUnits
from mixedord.vcov.units import LocalUnits, Units

# Towards a finite supremum, what is left to gain is about as large as the slope.
_LEVEL_SLOPE = 1e-4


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
    level = check_level(options.get("level"))
    search = options.get("maximize") or DEFAULTS
    integration = replace(rule, asked=True) if rule else _integration(specification, design, notes)
    estimator = choose_estimator(options, design)
    if options.get("small"):
        check_small(estimator, options, design)
    needs_blocks = estimator.kind != "oim" or "bhhh" in search.technique
    if needs_blocks or search.dnumerical or options.get("small"):
        # Only the exact factor gives a crossed likelihood block by block, or smoothly.
        integration = replace(integration, exact_factor=True)
    model = build_model(
        design,
        specification.link,
        data.origin,
        data.statistics(),
        notes,
        covariance=options.get("covariance"),
        collinear=bool(options.get("collinear")),
        probitparam=bool(options.get("probitparam")),
    )
    name = specification.model
    name = (PRESETS[name].mixed_name or name) if design.levels else name
    ridge = Ridge(specification.alpha, data, model, notes) if specification.alpha else None
    with Progress(name, options.get("progress")) as progress:
        solver = Solver(data, model, integration, search, progress, _constraints(options), ridge)
        if design.crossed and estimator.kind != "oim":
            assert isinstance(data, LocalData)
            kernel = data.kernel(solver.reported.parameter_map, solver.integration)
            check_blocks(data, estimator, options, kernel.units)
        verdict = judge(solver, solver.full(notes), notes)
        maximum = verdict
        uncertainty = None
        if options.get("small"):
            verdict, uncertainty = restrict(solver, maximum, notes)
        _, solved, estimates = verdict
        describe_probes(solved, notes)
        effects = predict_effects(data, solved, solver.reported, estimates.standardized)
        covariance = estimate_covariance(
            solver, solved, estimates, units, estimator, options, notes
        )
        if uncertainty is not None:
            # The rank goes with the log likelihood, which is still the unrestricted maximum.
            covariance = covariance.with_degrees(uncertainty)._replace(rank=maximum.estimates.rank)
        optimum = solved.optimum
        above = below = ModelTest()
        if search._iterations and ridge is None:
            tests = ModelTests(name, solver, estimates, optimum.value, covariance)
            above = tests.of_slopes()
            below = tests.comparison(bool(options.get("waldhet")))
    censoring: Any = tuple(round(count) for count in model.statistics.censoring)
    gradient = in_reported_parameters(estimates.jacobian, optimum.gradient[:, None])
    results = Results(
        model=name,
        command=specification.formula,
        link=specification.link,
        design=model.design,
        parameters=estimates.parameters,
        estimates=estimates.values,
        vcov=covariance.vcov,
        vcov_root=covariance.root,
        rank=covariance.rank,
        loglik=optimum.value,
        nobs=round(model.statistics.frequency),
        converged=verdict.converged,
        status=verdict.status,
        at_supremum=verdict.status == "separated" and _has_levelled(solved),
        level=level,
        pseudolikelihood=is_pseudolikelihood(estimator, options) or ridge is not None,
        vcov_info=covariance.vcov_info,
        model_test=above.test,
        comparison_test=below.test,
        null_loglik=above.smaller_loglik,
        comparison_loglik=below.smaller_loglik,
        intmethod=integration.method if design.levels else None,
        intpoints=solved.integration.points or None,
        intrule=solved.integration.name,
        probitparam=model.probitparam,
        levels=summarize_levels(solver, estimates.values),
        effects=effects,
        censoring=censoring or None,
        constraints=solver.space.texts,
        notes=tuple(notes.sentences),
        warnings=tuple(notes.warnings),
        stored={
            "ic": len(optimum.iteration_log) - 1,
            "ilog": list(optimum.iteration_log[:20]),
            "gradient": gradient.ravel().tolist(),
            "technique": search.technique,
            "datasignature": data.signature(),
            **({"small": "small"} if options.get("small") else {}),
            "k_free": len(optimum.free),
            "Cns": np.c_[solver.space.matrix, solver.space.target].tolist() or None,
            **stored_weights(options.get("weights"), design),
            **stored_nesting(data),
            **stored_error(solved),
            **covariance.stored,
        },
    )
    if not isinstance(data, LocalData):  # the workers may be gone by the time that they are needed
        results = with_responses(results, solver, solved)
    return Estimation(results, specification, solver, maximum.solved, maximum.estimates, units)


def _has_levelled(solved: Solved) -> bool:
    """Whether the log likelihood has stopped rising, though the estimates may run on."""
    slope = np.abs(solved.optimum.gradient).max(initial=0.0) / solved.objective.weight
    return solved.optimum.converged or bool(slope < _LEVEL_SLOPE)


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


def in_reported_parameters(jacobian: Floats, gradients: Floats) -> Floats:
    """Columns of derivatives as ones in the reported parameters: the shortest solution g of
    jacobian' g = gradients."""
    sizes = np.linalg.norm(jacobian, axis=1, keepdims=True)
    sizes[sizes == 0] = 1.0
    return np.asarray(np.linalg.lstsq((jacobian / sizes).T, gradients, 1e-13)[0] / sizes)
