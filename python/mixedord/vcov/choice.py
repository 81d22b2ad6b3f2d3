"""Which variance a fit gets, and the combinations of options that are refused."""

from dataclasses import replace
from typing import Any

from mixedord.design.info import DesignInfo
from mixedord.design.weights import weighted_levels
from mixedord.errors import ModelError, Notes
from mixedord.likelihood.blocks import check_even, check_several, check_summed
from mixedord.likelihood.model_data import ModelData
from mixedord.options.model import ModelOptions
from mixedord.options.variance import Estimator, as_estimator
from mixedord.options.weights import Weighting
from mixedord.vcov import resampling, sandwich
from mixedord.vcov.fitted import FittedLikelihood, VcovResult
from mixedord.vcov.survey import SurveyUnits, survey_variance

OIM = Estimator("oim")


def choose_estimator(options: ModelOptions, design: DesignInfo) -> Estimator:
    given = options.get("vce")
    search = options.get("maximize")
    survey = options.get("survey")
    if survey is not None:
        return Estimator("survey")
    sampled = _weight_kind(options) == "pweight"
    if given is not None:
        estimator = as_estimator(given)
    elif sampled:
        estimator = Estimator("robust")
    elif options.get("small"):
        return OIM
    elif search and not design.crossed and {name for name, _ in search._schedule()} == {"bhhh"}:
        estimator = Estimator("opg")
    else:
        return OIM
    if sampled and estimator.kind in ("oim", "opg"):
        raise ModelError(
            f"vce={estimator.kind!r} is not valid with sampling weights, since it would take them "
            "for counts. Leave vce= out for robust errors, or use mo.iweight()."
        )
    return estimator


def check_small(estimator: Estimator, options: ModelOptions, design: DesignInfo) -> None:
    """The restricted likelihood takes the model as true, and its groups as all the clustering."""
    if not design.levels:
        raise ModelError(
            "small=True is for models with random effects. Add a term such as (1 | group), or for "
            "few clusters use vce=mo.jackknife(cluster=...), which gives t statistics."
        )
    if estimator.kind == "survey":
        raise ModelError(
            "small=True is not allowed with survey=, whose design has its own degrees of freedom. "
            "Leave small= out."
        )
    if _weight_kind(options) == "pweight" or estimator.kind != "oim":
        other = "sampling weights" if _weight_kind(options) == "pweight" else None
        raise ModelError(
            f"small=True is not allowed with {other or f'vce={estimator.kind!r}'}, since its "
            "degrees of freedom are those of the model's own standard errors. For robust errors "
            "with few groups, leave it out and use vce='jackknife', which gives t statistics."
        )


def check_blocks(
    data: ModelData, estimator: Estimator, options: ModelOptions, units: int, notes: Notes
) -> None:
    """A crossed model, whose kernel has `units`, must be a sum for any estimator but "oim"."""
    subject = f"vce={estimator.kind!r}"
    remedy = "Use vce='oim'."
    if _weight_kind(options) == "pweight":
        subject = "The robust variance that goes with sampling weights"
        remedy = "Drop the weights, and add the variables that decided the sampling as covariates."
    check_several(data.design, data.top_groups, subject, remedy)
    check_summed(data.top_groups, units, subject)
    check_even(*data.top_group_sizes(), subject, remedy, notes)


def find_variance(
    fitted: FittedLikelihood,
    estimator: Estimator,
    options: ModelOptions,
    design: DesignInfo,
    notes: Notes,
) -> VcovResult:
    """By any estimator but the observed information, which the maximum already has."""
    level = design.levels[0].name if design.levels else None
    if design.crossed and any(inner.parent is None for inner in design.levels[1:]):
        level = f"blocks of {level}"
    weighting = options.get("weights")
    rows_alone = weighting and not (weighting.groups or weighting.scale)
    if level and weighting and weighting.kind == "pweight" and rows_alone:
        remedy = "rescale it to a mean of one" if design.crossed else "pass groups= or scale="
        notes.add(
            "Only the rows have sampling weights, so every group has weight one. If "
            f"{weighting.rows!r} is a final weight, and not one given the group, the estimates may "
            f"be biased: {remedy}."
        )
    if isinstance(fitted.units, SurveyUnits):
        return survey_variance(fitted, fitted.units.survey_design, options.get("progress"), notes)
    if estimator.kind == "opg":
        return sandwich.outer_product(fitted)
    if estimator.kind == "robust":
        return sandwich.robust(fitted, _weight_kind(options) == "fweight", level)
    if estimator.kind == "cluster":
        return sandwich.clustered(fitted, str(estimator.cluster))
    resample = resampling.bootstrap if estimator.kind == "bootstrap" else resampling.jackknife
    return resample(fitted, estimator, level, options.get("progress"), notes)


def _weight_kind(options: ModelOptions) -> str | None:
    weighting = options.get("weights")
    return None if weighting is None else weighting.kind


def without_replicates(options: ModelOptions) -> ModelOptions:
    """Changes that spare a refit its replicates. The variance's columns still decide the sample."""
    if (survey := options.get("survey")) is not None:
        plain = replace(survey, method=None, replicates=None, fay=0.0, multipliers=None, mse=False)
        return {"survey": plain}
    estimator = as_estimator(options.get("vce") or OIM)
    resampled = estimator.kind in ("bootstrap", "jackknife")
    return {"vce": replace(estimator, kind="robust")} if resampled else {}


def is_pseudolikelihood(estimator: Estimator, options: ModelOptions) -> bool:
    return _weight_kind(options) == "pweight" or estimator.kind in ("robust", "cluster", "survey")


def stored_weights(weighting: Weighting | None, design: DesignInfo) -> dict[str, Any]:
    """The stored results on weights, under the keys of Stata's manual."""
    if weighting is None:
        return {}
    kind = weighting.kind
    levels = weighted_levels(weighting, design)
    return {
        "wtype": kind,
        "wexp": None if weighting.rows is None else f"= {weighting.rows}",
        "pwscale": weighting.scale,
        **{f"{kind}{level + 1}": name for level, name in levels.items()},
    }
