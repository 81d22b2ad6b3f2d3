"""The keys of a model file. They are fixed here, so that renaming a field changes no file."""

from typing import Any, NamedTuple

from mixedord import results
from mixedord.design import info

VERSION = 2


class Record(NamedTuple):
    """The keys of one kind of object. An optional key has the JSON value that it stands for."""

    required: str
    optional: dict[str, Any]

    @property
    def keys(self) -> list[str]:
        return [*self.required.split(), *self.optional]


RECORDS = {
    info.Expr: Record("op", {"args": [], "text": "", "label": "", "numbers": []}),
    info.Shift: Record("name column periods", {}),
    info.Factor: Record("name source levels labels base", {}),
    info.Column: Record(
        "name",
        {"cell": [], "value": None, "status": "kept", "vacant": False, "alias": None}
        | {"equation": None},
    ),
    info.Term: Record("name factors columns", {}),
    info.Equation: Record("", {"terms": [], "offset": None, "offset_name": None}),
    info.Block: Record("equation", {"independent": False}),
    info.Level: Record("name keys blocks parent", {}),
    info.Outcome: Record(
        "kind name",
        dict.fromkeys(("source", "base", "lower", "upper", "span"))
        | {"levels": [], "labels": [], "limits": [None, None]}
        | {"row_limits": [None, None], "flags": [None, None], "rounding": [0.0, 0.0]},
    ),
    info.ValueLabels: Record("column codes labels", {}),
    info.DesignInfo: Record(
        "outcome mean",
        dict.fromkeys(("panel", "time", "subset"))
        | {"scale": {}, "nominal": {}, "levels": [], "shifts": []}
        | {"value_labels": [], "panel_is_text": False},
    ),
    results.Parameter: Record("name equation term role index", {"status": "free"}),
    results.Test: Record(
        "kind statistic df p_value", {"df_denominator": None, "label": "", "note": ""}
    ),
    results.Effects: Record(
        "keys means mean_errors modes mode_errors",
        dict.fromkeys(("mean_factors", "mode_factors", "mode_derivatives", "crossed_factors")),
    ),
    results.LevelSummary: Record(
        "groups smallest average largest structures covariance positions",
        {"enclosing": [], "has_blocks": False},
    ),
    results.VcovUncertainty: Record("root changes", {}),
    results.VcovInfo: Record(
        "",
        dict.fromkeys(("df", "cluster", "clusters", "replicates", "model_based", "random_sampling"))
        | {"kind": "oim", "label": "", "header": [], "uncertainty": None},
    ),
    results.Results: Record(
        "model command link coding parameters estimates vcov rank loglik nobs converged status",
        dict.fromkeys(("model_test", "comparison_test", "null_loglik", "comparison_loglik"))
        | dict.fromkeys(("intmethod", "intpoints", "intrule", "censoring", "vcov_root"))
        | {"level": 0.95, "pseudolikelihood": False, "probitparam": False, "variance": {}}
        | {"at_supremum": False}
        | {
            "levels": [],
            "effects": [],
            "constraints": [],
            "notes": [],
            "warnings": [],
            "stored": {},
        },
    ),
    results.DrawnEffects: Record("keys values", {}),
    results.Draws: Record(
        "model values statistics diagnostics priors warmup seed",
        {"effect_draws": [], "effects": []},
    ),
    results.Imputations: Record("fits mcerror notes", {}),
}

# The key under which a file has each kind of record. Version 1 has only the first.
CONTENTS: dict[type[results.Saved], str] = {
    results.Results: "results",
    results.Draws: "posterior",
    results.Imputations: "pooled",
}

# The field that a key is read into, where the two have different names.
FIELDS: dict[tuple[type, str], str] = {
    (results.Results, "coding"): "design",
    (results.Results, "variance"): "vcov_info",
    (results.Effects, "mode_derivatives"): "responses",
}
