"""The predicted random effects of a fit, as a table."""

import numpy as np
import polars as pl

from mixedord.data.columns import label
from mixedord.errors import ModelError, check_choice, warn
from mixedord.forks import never_hanging
from mixedord.results import Results


@never_hanging
def random_effects(results: Results, method: str = "means") -> pl.DataFrame:
    """level, group, term, estimate and std_error. A nested group is named like "3>1"."""
    check_choice("method", method, ("means", "modes"))
    if not results.design.levels:
        raise ModelError("The model has no random effects. Add a term such as (1 | group).")
    if not results.effects:
        raise ModelError("This fit holds no predicted random effects.")
    laplace = results.intmethod == "laplace" or results.intpoints == 1
    if results.design.crossed and laplace and method == "means":
        warn(
            "In a crossed Laplace fit the posterior means are approximated by the modes. "
            "Pass method='modes' to ask for those by name."
        )
    parts = []
    for level, effects in zip(results.design.levels, results.effects, strict=True):
        terms = [column.name for block in level.blocks for column in block.equation.columns]
        groups = [">".join(map(label, ids)) for ids in zip(*effects.keys, strict=True)]
        estimates = effects.modes if method == "modes" else effects.means
        errors = effects.mode_errors if method == "modes" else effects.mean_errors
        group, term = np.divmod(np.arange(estimates.size), len(terms))
        columns = {
            "level": pl.repeat(level.name, estimates.size, eager=True),
            "group": pl.Series(groups or [level.name]).gather(group),
            "term": pl.Series(terms).gather(term),
            "estimate": estimates.ravel(),
            "std_error": errors.ravel(),
        }
        parts.append(pl.DataFrame(columns, nan_to_null=True))
    return pl.concat(parts)
