"""A survey's variance by its chosen method, with the counts that describe its design."""

from typing import Any

import numpy as np

from mixedord.errors import Notes
from mixedord.likelihood.shard import Shard
from mixedord.results import Variance
from mixedord.variance.design import Design
from mixedord.variance.linearized import linearized, random_sampling
from mixedord.variance.maximum import Found, Maximum
from mixedord.variance.replicates import replicate
from mixedord.variance.reweighting import survey_plan
from mixedord.variance.units import LocalUnits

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
    def __init__(self, shard: Shard, design: Design) -> None:
        super().__init__(shard)
        self.design = design


def survey_variance(at: Maximum, design: Design, progress: bool | None, notes: Notes) -> Found:
    survey, method, stored = design.survey, design.survey._method, _counts(design, notes)
    df, draws = stored["N_psu"] - stored["N_strata"], None
    if method == "linearized":
        vcov = linearized(at, design, notes)
    else:
        plan = survey_plan(design, notes)
        total = plan.factors.sum()
        # Lone units leave no variance, and a census none to find.
        vcov = np.full((len(at.values),) * 2, total)
        if total > 0:
            found = replicate(at, plan, progress, notes)
            # Under other multipliers the draws' percentiles need not be those of the estimates.
            vcov, draws = found.vcov, found.draws if survey.multipliers is None else None
            stored |= found.stored
    if survey.replicates is not None:
        most = max(stored["N_reps"] - 1, 0)
        if survey.psu is None and survey.strata is None:
            df, stored["N_psu"], stored["N_strata"] = most, None, None
        df = min(df, most)
    stored["df_r"] = df = df if survey.df is None else survey.df
    variance = Variance(
        method,
        _LABELS.get(method, method.capitalize()),
        df,
        header=tuple(
            (text, stored[key]) for key, text in _HEADER.items() if stored.get(key) is not None
        ),
        replicates=draws,
        random_sampling=random_sampling(at, design),
    )
    return Found(vcov, variance, stored | _settings(design))


def _counts(design: Design, notes: Notes) -> dict[str, Any]:
    stage, part = design.stages[0], design.survey.subpop is not None
    occupied = design.occupied(stage)
    if omitted := int(np.count_nonzero(~occupied)):
        notes.add(
            f"{omitted:,} {'stratum has' if omitted == 1 else 'strata have'} no rows in the fit, "
            "and so no part in the design degrees of freedom."
        )
    return {
        "N_strata": len(occupied) - omitted,
        "N_strata_omit": omitted,
        "N_psu": int(stage.sizes[occupied].sum()),
        "N_poststrata": None if design.poststrata is None else int(design.poststrata.max()) + 1,
        "N_design": len(design.final) if len(design.final) > len(design.fitted) else None,
        "N_pop": float(design.final.sum()),
        "N_sub": len(design.fitted) if part else None,
        "N_subpop": float(design.final[design.fitted].sum()) if part else None,
        "singleton": int((occupied & (stage.sizes == 1)).any()),
    }


def _settings(design: Design) -> dict[str, Any]:
    survey = design.survey
    found: dict[str, Any] = {
        "prefix": "svy",
        "stages": len(design.stages),
        "singleunit": survey.singleunit,
        "subpop": None if survey.subpop is None else str(survey.subpop),
        "poststrata": survey.poststrata,
        "postweight": survey.postweight,
        "fay": survey.fay or None,
        "wtype": "pweight" if design.placed else None,
    }
    for number, stage in enumerate(survey._stages, 1):
        found |= {f"su{number}": stage.psu, f"strata{number}": stage.strata}
        found[f"fpc{number}"] = stage.fpc
    for level, names in design.placed.items():
        product = " * ".join(names)
        found |= {"wexp": f"= {product}"} if level is None else {f"pweight{level + 1}": product}
    return found
