"""Unordered categories: the outcome is the one with the highest utility, x b_k + e_k."""

from collections.abc import Callable
from dataclasses import replace
from math import pi
from typing import Any

import numpy as np

from mixedord import _core
from mixedord.arrays import Codes, Floats, Indices
from mixedord.design.info import Block, DesignInfo, Equation, Level, Outcome
from mixedord.design.levels import MAX_EFFECTS
from mixedord.design.matrices import ModelMatrices
from mixedord.errors import ModelError, listing
from mixedord.families.categories import Categorical
from mixedord.families.family import (
    Bounds,
    Cutpoints,
    KnownPredictors,
    RowDesigns,
    RowModel,
    StatisticRule,
)
from mixedord.families.links import Exponentiated
from mixedord.formula.terms import Side
from mixedord.results import Results, error_sd

MOST_MIXED_OUTCOMES = 16  # the Hessian's sums grow with the fourth power of this
_LAGUERRE_POINTS = 15  # as in Stata
_PROBIT_PER_LOGIT = 0.7  # roughly, for independent standard normal errors
_FIXED_UTILITY = StatisticRule("linear", "fixed utilities", each_outcome=True)


class Multinomial(Categorical):
    """The link names the errors: Gumbel for "logit", and normal for "probit"."""

    kind = "unordered"
    options = ("order", "base", "probitparam", "covariance", "intmethod", "intpoints", "small")
    most_categories = 100
    predictor_sign = 1.0
    statistics = {  # noqa: RUF012
        "pr": StatisticRule("unordered", "unit utilities", "logit", each_outcome=True),
        "class": StatisticRule("unordered", "unit utilities", "logit"),
        "xb": _FIXED_UTILITY,
        "eta": StatisticRule("linear", "utilities", each_outcome=True),
        "stdp": _FIXED_UTILITY,
        "density": StatisticRule("unordered", "unit utilities", "logit", at="observed category"),
    }

    def check_formula(self, right: Side) -> None:
        if right.offsets:
            raise ModelError(
                "A multinomial model takes no offset, since each outcome has its own equation. "
                "Make it a term, and fix its coefficients with constraints=."
            )

    def adapt_levels(self, design: DesignInfo) -> tuple[Level, ...]:
        """Each random term has its effects once for each outcome but the base."""
        outcome = design.outcome
        if design.crossed:
            raise ModelError(
                f"The groups of {listing([level.name for level in design.levels])} are crossed, "
                "and a multinomial model takes only nested ones: the method for crossed factors "
                "handles one linear predictor a row. Make all but one of them fixed terms."
            )
        if design.levels and len(outcome.levels) > MOST_MIXED_OUTCOMES:
            raise ModelError(
                f"Outcome {outcome.name!r} has {len(outcome.levels)} categories, and with random "
                f"effects the limit is {MOST_MIXED_OUTCOMES}. Merge some, or drop the random terms "
                "and allow for the groups with vce=mo.cluster(...)."
            )
        labels = list(self.equations(outcome))
        levels = tuple(
            replace(level, blocks=tuple(_in_each(labels, block) for block in level.blocks))
            for level in design.levels
        )
        for level in levels:
            if len(level.columns) > MAX_EFFECTS:
                raise ModelError(
                    f"{level.name!r} has {len(level.columns):,} random effects in each group, over "
                    f"{len(labels)} equations, and the limit is {MAX_EFFECTS}. Drop some slopes."
                )
        return levels

    def row_points(self, link: str) -> int | None:
        return _LAGUERRE_POINTS if link == "probit" else None

    def error_variance(self, link: str) -> float:
        """Of the difference between two errors."""
        return 2.0 if link == "probit" else pi**2 / 3

    def exponentiated(self, link: str) -> Exponentiated:
        return Exponentiated("RRR", "relative-risk ratios") if link == "logit" else Exponentiated()

    def equations(self, outcome: Outcome) -> dict[str, tuple[int, ...]]:
        return {label: (k,) for k, label in enumerate(outcome.labels) if k != outcome.base}

    def is_complete(self, outcome: Outcome) -> bool:
        return super().is_complete(outcome) and outcome.base in range(len(outcome.levels))

    def row_models(
        self, outcome: Outcome, matrices: ModelMatrices, location: float
    ) -> Callable[[RowDesigns], RowModel]:
        chosen = _with_base_last(outcome, matrices)
        return lambda given: _core.Multinomial(
            given.link,
            given.error_sd,
            given.points,
            given.mean,
            chosen,
            len(outcome.levels),
            [],
            given.weights,
            given.tree,
        )

    def known_rows(
        self,
        results: Results,
        matrices: ModelMatrices,
        known: KnownPredictors,
        weights: Floats | None,
        tree: _core.Tree,
    ) -> RowModel:
        outcome = results.design.outcome
        return _core.Multinomial(
            results.link,
            error_sd(results.probitparam),
            None,
            _core.Design(matrices.count, True, [], [], tree, 0),
            _with_base_last(outcome, matrices),
            len(outcome.levels),
            list(known.etas),
            weights,
            tree,
        )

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
        return _PROBIT_PER_LOGIT * log_odds if link == "probit" else log_odds

    def title(self, design: DesignInfo, link: str) -> str:
        return "multinomial probit" if link == "probit" else "multinomial logistic"

    def short_name(self, link: str) -> str:
        return f"m{link}"

    def reference(self, outcome: Outcome) -> dict[str, str]:
        return {"the base outcome is": repr(outcome.labels[outcome.base or 0])}

    def stored_results(self, results: Results) -> dict[str, Any]:
        outcome = results.design.outcome
        base = outcome.base or 0
        columns = results.design.mean.columns
        slopes = [column.name for column in columns if column.value or column.cell]
        is_probit = results.link == "probit"
        return {
            **dict.fromkeys(("k_out", "k_eq", "k_eq_model"), len(outcome.levels)),
            "k_points": None if results.design.levels else results.intpoints,
            "k_indvars": len(slopes),
            "k_eq_base": base + 1,
            "ibaseout": base + 1,
            "baseout": outcome.levels[base],
            "const": int(len(slopes) < len(columns)),
            "probitparam": int(results.probitparam) if is_probit else None,
            "indvars": " ".join(slopes),
            "outeqs": " ".join(outcome.labels),
            **{f"out{number}": label for number, label in enumerate(outcome.labels, 1)},
            "outcomes": outcome.levels,
        }


def _in_each(labels: list[str], block: Block) -> Block:
    """The block's effects in each of these equations."""
    terms = []
    for label in labels:
        for term in block.equation.terms:
            columns = (replace(c, name=f"[{label}]{c.name}", equation=label) for c in term.columns)
            terms.append(replace(term, columns=tuple(columns)))
    return replace(block, equation=Equation(tuple(terms)))


def _with_base_last(outcome: Outcome, matrices: ModelMatrices) -> Codes:
    """The rows' outcomes, as the kernel numbers them."""
    assert matrices.categories is not None and outcome.base is not None
    count = len(outcome.levels)
    renumbered = [*range(outcome.base), count - 1, *range(outcome.base, count - 1)]
    return np.array(renumbered, np.uint32).take(matrices.categories)
