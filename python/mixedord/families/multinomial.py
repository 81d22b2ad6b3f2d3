"""Unordered categories: the outcome is the one with the highest utility, x b_k + e_k."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats, Indices
from mixedord.design.info import DesignInfo, Outcome
from mixedord.design.matrices import ModelMatrices
from mixedord.errors import ModelError
from mixedord.families.categories import Categorical
from mixedord.families.family import Bounds, Cutpoints, RowDesigns, RowModel, StatisticRule
from mixedord.formula.terms import Side
from mixedord.results import Results

_UTILITY = StatisticRule("linear", "utilities", each_outcome=True)
_PROBIT_PER_LOGIT = 0.7  # roughly, for independent standard normal errors


class Multinomial(Categorical):
    kind = "unordered"
    options = ("order", "base", "probitparam", "intpoints")
    most_categories = 100
    predictor_sign = 1.0
    row_points = 15
    statistics = {  # noqa: RUF012
        "pr": StatisticRule("unordered", "unit utilities", "logit", each_outcome=True),
        "class": StatisticRule("unordered", "unit utilities", "logit"),
        **dict.fromkeys(("xb", "eta", "stdp"), _UTILITY),
        "density": StatisticRule("unordered", "unit utilities", "logit", at="observed category"),
    }

    def check_formula(self, right: Side) -> None:
        if right.bars or right.offsets:
            raise ModelError("mprobit takes no random terms, offset or het=.")

    def equations(self, outcome: Outcome) -> dict[str, tuple[int, ...]]:
        return {label: (k,) for k, label in enumerate(outcome.labels) if k != outcome.base}

    def is_complete(self, outcome: Outcome) -> bool:
        return super().is_complete(outcome) and outcome.base in range(len(outcome.levels))

    def row_models(
        self, outcome: Outcome, matrices: ModelMatrices, location: float
    ) -> Callable[[RowDesigns], RowModel]:
        assert matrices.categories is not None and outcome.base is not None
        count = len(outcome.levels)
        # The kernel numbers the base outcome last.
        renumbered = [*range(outcome.base), count - 1, *range(outcome.base, count - 1)]
        chosen = np.array(renumbered, np.uint32).take(matrices.categories)
        return lambda given: _core.MultinomialProbit(given.mean, chosen, count, given.points)

    def bounds(
        self, outcome: Outcome, matrices: ModelMatrices, rows: Indices, eta: Floats, cuts: Cutpoints
    ) -> Bounds:
        """The chosen outcome's lead in utility bounds each other outcome's lead in error."""
        assert matrices.categories is not None and outcome.base is not None
        chosen = matrices.categories[rows]
        utilities = np.insert(eta, outcome.base, 0.0, axis=0)
        others, own = np.nonzero(np.arange(len(utilities))[:, None] != chosen)
        leads = utilities[chosen[own], own] - utilities[others, own]
        return Bounds(own, np.ones(len(own)), np.zeros(len(own)), leads)

    def null_constants(self, outcome: Outcome, link: str, totals: Floats) -> Floats:
        assert outcome.base is not None
        log_odds: Floats = np.log(np.delete(totals, outcome.base) / totals[outcome.base])
        return _PROBIT_PER_LOGIT * log_odds

    def title(self, design: DesignInfo, link: str) -> str:
        return "multinomial probit"

    def short_name(self, link: str) -> str:
        return "mprobit"

    def reference(self, outcome: Outcome) -> dict[str, str]:
        return {"the base outcome is": repr(outcome.labels[outcome.base or 0])}

    def stored_results(self, results: Results) -> dict[str, Any]:
        outcome = results.design.outcome
        base = outcome.base or 0
        columns = results.design.mean.columns
        slopes = [column.name for column in columns if column.value or column.cell]
        return {
            **dict.fromkeys(("k_out", "k_eq", "k_eq_model"), len(outcome.levels)),
            "k_points": results.intpoints,
            "k_indvars": len(slopes),
            "k_eq_base": base + 1,
            "ibaseout": base + 1,
            "baseout": outcome.levels[base],
            "const": int(len(slopes) < len(columns)),
            "probitparam": int(results.probitparam),
            "indvars": " ".join(slopes),
            "outeqs": " ".join(outcome.labels),
            **{f"out{number}": label for number, label in enumerate(outcome.labels, 1)},
            "outcomes": outcome.levels,
        }
