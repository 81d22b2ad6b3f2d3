"""A fit's statistics by name: Stata's stored results, and one-row and per-level frames."""

import math
from typing import Any

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.design.expressions import leaves
from mixedord.design.info import Equation
from mixedord.families import family_of
from mixedord.families.presets import PRESETS
from mixedord.forks import never_hanging
from mixedord.options.checks import without_none
from mixedord.postestimation.comparable import weight_columns
from mixedord.results import Results, Test

# Kept in Results.stored for the library's own use.
_PRIVATE = ("display", "k_free")


def aic(results: Results) -> float:
    return -2 * results.loglik + 2 * results.rank


def bic(results: Results) -> float:
    return -2 * results.loglik + results.rank * math.log(results.nobs)


def pseudo_r2(results: Results) -> float | None:
    """McFadden's, where the null model has constants alone. A survey has none, as in Stata."""
    if "r2_p" in results.stored:  # as tobit has it
        return float(results.stored["r2_p"])
    has_null = PRESETS[results.model].null_model == "constants"
    if not (has_null and results.null_loglik) or results.stored.get("prefix") == "svy":
        return None
    return 1 - results.loglik / results.null_loglik


def design_effects(results: Results) -> Floats | None:
    """Each variance over what simple random sampling would give; NaN where there is none."""
    simple = results.vcov_info.random_sampling
    if simple is None:
        return None
    return results.vcov.diagonal() / np.where(simple > 0, simple, np.nan)


def title(results: Results) -> str:
    design = results.design
    words = ["mixed-effects"] if design.levels else []
    if design.scale != Equation():
        words.append("heteroskedastic")
    return " ".join(
        [*words, family_of(design).title(design, results.link), "regression"]
    ).capitalize()


def likelihood_title(results: Results) -> str:
    return "Log pseudolikelihood" if results.pseudolikelihood else "Log likelihood"


def groups(results: Results) -> pl.DataFrame:
    """The number of groups at each level, and their sizes."""
    return pl.DataFrame(
        [
            (level.name, sizes.groups, sizes.smallest, sizes.average, sizes.largest)
            for level, sizes in zip(results.design.levels, results.levels, strict=True)
        ],
        schema={
            "level": pl.String,
            "groups": pl.Int64,
            "min": pl.Int64,
            "mean": pl.Float64,
            "max": pl.Int64,
        },
        orient="row",
    )


@never_hanging
def glance(results: Results) -> pl.DataFrame:
    """One row, with the same columns for every model."""
    columns = [
        pl.Series("model", [results.model]),
        pl.Series("nobs", [results.nobs], pl.Int64),
        pl.Series("rank", [results.rank], pl.Int64),
        pl.Series("loglik", [results.loglik], pl.Float64),
        pl.Series("aic", [aic(results)], pl.Float64),
        pl.Series("bic", [bic(results)], pl.Float64),
        pl.Series("pseudo_r2", [pseudo_r2(results)], pl.Float64),
    ]
    for prefix, test in (("", results.model_test), ("comparison_", results.comparison_test)):
        columns += [
            pl.Series(f"{prefix}test", [test and test.kind], pl.String),
            pl.Series(f"{prefix}statistic", [test and test.statistic], pl.Float64).fill_nan(None),
            pl.Series(f"{prefix}df", [test and test.df], pl.Int64),
            pl.Series(f"{prefix}p_value", [test and test.p_value], pl.Float64).fill_nan(None),
        ]
    columns += [
        pl.Series("vce", [results.vcov_info.kind]),
        pl.Series("converged", [bool(results.converged)]),
        pl.Series("status", [results.status]),
    ]
    return pl.DataFrame(columns)


def stored_results(results: Results) -> dict[str, Any]:
    """Stata's e(), without the keys that do not apply. Matrices are read-only arrays."""
    found = (
        _common(results)
        | _tests(results)
        | family_of(results.design).stored_results(results)
        | _of_levels(results)
    )
    found |= {
        key: value for key, value in without_none(results.stored).items() if key not in _PRIVATE
    }
    return {key: _frozen(value) for key, value in without_none(found).items()}


def _frozen(value: Any) -> Any:
    if not isinstance(value, list | tuple | np.ndarray):
        return value
    array = np.array(value)
    array.flags.writeable = False
    return array


def _common(results: Results) -> dict[str, Any]:
    design = results.design
    outcome = design.outcome
    vcov_info = results.vcov_info
    mixed = PRESETS[results.model].mixed or bool(design.levels)
    sources = filter(None, (outcome.source, outcome.lower, outcome.upper))
    outcomes = dict.fromkeys(leaf.text for source in sources for leaf in leaves(source))
    covariates = " ".join(dict.fromkeys(c.name for c in design.mean.columns if c.value or c.cell))
    # Cutpoints and variances together count as one equation.
    ancillary = ("cut", "random", "residual")
    equations = {None if p.role in ancillary else p.equation for p in results.parameters}
    weights = [name for _, name in weight_columns(results)]
    return {
        "N": results.nobs,
        "k": len(results.parameters),
        "k_dv": len(outcomes),
        "k_eq": len(equations | {""}),
        "k_eq_model": 1,
        "ll": results.loglik,
        "ll_0": results.null_loglik,
        "ll_c": results.comparison_loglik,
        "r2_p": pseudo_r2(results),
        "N_clust": vcov_info.clusters,
        "df_r": None if vcov_info.uncertainty else vcov_info.df,
        "rank": results.rank,
        "rc": 0 if results.converged else 430,  # Stata's code for "convergence not achieved"
        "converged": int(results.converged),
        "cmd": "meglm" if mixed else results.model,
        "cmd2": results.model if mixed else None,
        "cmdline": results.command,
        "depvar": " ".join(outcomes),
        "covariates": covariates,
        "title": title(results),
        "clustvar": vcov_info.cluster,
        "offset": design.mean.offset_name,
        "offset1": design.mean.offset_name if design.scale != Equation() else None,
        "offset2": design.scale.offset_name,
        "vce": vcov_info.kind,
        "vcetype": vcov_info.label or None,
        "which": "max",
        "properties": "b V",
        "datasignaturevars": " ".join(outcomes) if "datasignature" in results.stored else None,
        "marginswtype": results.stored.get("wtype"),
        "marginswexp": "= " + " * ".join(weights) if weights else None,
        "b": results.estimates,
        "V": results.vcov,
        "V_modelbased": vcov_info.model_based,
        "deff": design_effects(results),
    }


def _tests(results: Results) -> dict[str, Any]:
    def principle(test: Test) -> str:
        return "Wald" if test.kind in ("Wald", "F") else "LR"

    found: dict[str, Any] = {"df_m": 0}
    if test := results.model_test:
        found["F" if test.kind == "F" else "chi2"] = test.statistic
        found |= {"df_m": test.df, "p": test.p_value, "chi2type": principle(test)}
    if test := results.comparison_test:
        found["F_c" if test.kind == "F" else "chi2_c"] = test.statistic
        found |= {"df_c": test.df, "p_c": test.p_value, "chi2_ct": principle(test)}
        found["df_m_c"] = None if results.design.levels else test.df
    return found


def _of_levels(results: Results) -> dict[str, Any]:
    levels = results.design.levels
    if not levels and not PRESETS[results.model].mixed:
        return {}
    variances = sum(p.is_variance for p in results.parameters)
    random = sum(p.role in ("random", "residual") for p in results.parameters)
    counts = {
        "k_f": len(results.parameters) - random,
        "k_r": random,
        "k_rs": variances,
        "k_rc": random - variances,
    }
    if not levels:
        return counts
    return {
        **counts,
        "ivars": " ".join(level.keys[-1] if level.keys else level.name for level in levels),
        "intmethod": results.intmethod,
        "n_quad": results.intpoints,
        "intrule": results.intrule,
        "N_g": [sizes.groups for sizes in results.levels],
        "g_min": [sizes.smallest for sizes in results.levels],
        "g_avg": [sizes.average for sizes in results.levels],
        "g_max": [sizes.largest for sizes in results.levels],
    }
