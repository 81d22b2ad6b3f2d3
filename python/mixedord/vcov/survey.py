"""A survey's variance by its chosen method, with the counts that describe its design."""

from typing import Any

import numpy as np

from mixedord.design.survey import SurveyDesign
from mixedord.errors import Notes
from mixedord.likelihood.model_data import ModelData
from mixedord.results import VcovInfo
from mixedord.vcov.factored import FactoredCovariance
from mixedord.vcov.fitted import FittedLikelihood, VcovResult
from mixedord.vcov.linearized import linearized, random_sampling
from mixedord.vcov.replicates import replicate
from mixedord.vcov.reweighting import survey_plan
from mixedord.vcov.units import LocalUnits

_LABELS = {"brr": "BRR", "sdr": "SDR"}
_HEADER = {
    "N_strata": "Number of strata",
    "N_psu": "Number of PSUs",
    "N_poststrata": "Number of poststrata",
    "N_design": "Obs in the design",
    "N_pop": "Population size",
    "N_subpop": "Subpop. size",
    "N_reps": "Replications",
    "df_r": "Design df",
}


class SurveyUnits(LocalUnits):
    def __init__(self, data: ModelData, survey_design: SurveyDesign) -> None:
        super().__init__(data)
        self.survey_design = survey_design


def survey_variance(
    fitted: FittedLikelihood, survey_design: SurveyDesign, progress: bool | None, notes: Notes
) -> VcovResult:
    survey = survey_design.survey
    method = survey._method
    stored = _counts(survey_design, notes)
    df = stored["N_psu"] - stored["N_strata"]
    draws = None
    if method == "linearized":
        covariance = linearized(fitted, survey_design, notes)
    else:
        plan = survey_plan(survey_design, notes)
        total = plan.factors.sum()
        # Lone units leave no variance, and a census none to find.
        covariance = FactoredCovariance.constant(len(fitted.estimates), total)
        if total > 0:
            replicated = replicate(fitted, plan, progress, notes)
            covariance = replicated.covariance
            stored |= replicated.stored
            # Under other multipliers the draws' percentiles need not be those of the estimates.
            if survey.multipliers is None:
                draws = replicated.draws
    if survey.replicates is not None:
        most = max(stored["N_reps"] - 1, 0)
        if survey.psu is None and survey.strata is None:
            df = most
            stored["N_psu"] = stored["N_strata"] = None
        df = min(df, most)
    stored["df_r"] = df if survey.df is None else survey.df
    header = [(text, stored[key]) for key, text in _HEADER.items() if stored.get(key) is not None]
    info = VcovInfo(
        method,
        _LABELS.get(method, method.capitalize()),
        stored["df_r"],
        header=tuple(header),
        replicates=draws,
        random_sampling=random_sampling(fitted, survey_design),
    )
    return VcovResult(covariance, info, stored | _settings(survey_design))


def _counts(survey_design: SurveyDesign, notes: Notes) -> dict[str, Any]:
    stage = survey_design.stages[0]
    occupied = survey_design.occupied(stage)
    if omitted := int(np.count_nonzero(~occupied)):
        notes.add(
            f"{omitted:,} {'stratum has' if omitted == 1 else 'strata have'} no rows in the fit, "
            "and so no part in the design degrees of freedom."
        )
    weights = survey_design.final
    fitted = survey_design.fitted
    poststrata = survey_design.poststrata
    has_subpop = survey_design.survey.subpop is not None
    return {
        "N_strata": len(occupied) - omitted,
        "N_strata_omit": omitted,
        "N_psu": int(stage.sizes[occupied].sum()),
        "N_poststrata": None if poststrata is None else int(poststrata.max()) + 1,
        "N_design": len(weights) if len(weights) > len(fitted) else None,
        "N_pop": float(weights.sum()),
        "N_sub": len(fitted) if has_subpop else None,
        "N_subpop": float(weights[fitted].sum()) if has_subpop else None,
        "singleton": int((occupied & (stage.sizes == 1)).any()),
    }


def _settings(survey_design: SurveyDesign) -> dict[str, Any]:
    survey = survey_design.survey
    stored: dict[str, Any] = {
        "prefix": "svy",
        "stages": len(survey_design.stages),
        "singleunit": survey.singleunit,
        "subpop": None if survey.subpop is None else str(survey.subpop),
        "poststrata": survey.poststrata,
        "postweight": survey.postweight,
        "fay": survey.fay or None,
        "wtype": "pweight" if survey_design.placed else None,
    }
    for number, stage in enumerate(survey._stages, 1):
        stored[f"su{number}"] = stage.psu
        stored[f"strata{number}"] = stage.strata
        stored[f"fpc{number}"] = stage.fpc
    for level, names in survey_design.placed.items():
        product = " * ".join(names)
        stored |= {"wexp": f"= {product}"} if level is None else {f"pweight{level + 1}": product}
    return stored
