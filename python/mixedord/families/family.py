"""What the rest of the package may ask about a kind of outcome."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl

from mixedord import _core
from mixedord.arrays import Floats, Indices
from mixedord.design.build import OutcomeReader
from mixedord.design.info import DesignInfo, Outcome
from mixedord.design.matrices import ModelMatrices
from mixedord.families.links import LINKS, Exponentiated
from mixedord.formula.terms import Side
from mixedord.results import Results

# The linear predictors of a cumulative-link row.
POSITION, WIDTH, SCALE = range(3)


class RowDesigns(NamedTuple):
    """What a row model is built from, apart from the outcome."""

    link: str
    points: int | None  # of a given rule for the row's own integral
    error_sd: float  # where no parameter sets it
    mean: _core.Design
    scale: _core.Design | None
    nominal: list[Floats]
    weights: Floats | None
    tree: _core.Tree | None
    threads: int


RowModel = _core.RowModel


class KnownPredictors(NamedTuple):
    """Some rows' linear predictors, at given parameters."""

    etas: Floats  # (equations, rows)
    ln_sigma: Floats
    cuts: Floats  # (cutpoints, rows)


class StatisticRule(NamedTuple):
    """How the prediction engine computes one of `predict`'s statistics."""

    function: str  # the engine's name for it
    predictors: Literal[
        "xb",
        "eta",
        "scale",
        "latent",
        "fixed utilities",
        "utilities",
        "unit utilities",
        "natural eta",
        "natural latent",
    ]
    scale: str = "linear"  # on which its confidence intervals are symmetric
    each_outcome: bool = False  # whether it has a column for each category
    at: Literal["bounds", "observed category", "observed bounds", "observed upper"] | None = None
    scored: bool = False  # whether it is the mean of a score for each category


LINEAR_STATISTICS = {
    "xb": StatisticRule("linear", "xb"),
    "eta": StatisticRule("linear", "eta"),
    "stdp": StatisticRule("linear", "xb"),
}
SIGMA = StatisticRule("exponential", "scale", "log")


class Bounds(NamedTuple):
    """Limits on the rows' errors, each signed so that a row is more likely as it grows."""

    rows: Indices  # among those that were asked about
    signs: Floats  # 1 for an upper bound and -1 for a lower one
    known: Floats  # the part that has no coefficient, which is infinite for an open bound
    linear: Floats  # the rest: (bounds, m), for m vectors of coefficients


# Gives the cutpoint of each number on each row, as (rows, m).
Cutpoints = Callable[[Indices, Indices], Floats]
# Gives a statistic's columns on the rows of the sample, as (columns, rows).
Predict = Callable[[str], Floats]


class Family(OutcomeReader, ABC):
    """The stages of a fit ask these questions, and never which family they have."""

    kind: Literal["ordered", "unordered", "interval"]
    options: tuple[str, ...]  # beyond those of every model
    outcome_columns = 1  # that a Stata command names
    # The kernels take a bound less the linear predictor, or else the predictor itself.
    predictor_sign = -1.0
    statistics: Mapping[str, StatisticRule]
    # With original=True, for an outcome that is a logarithm.
    original_statistics: Mapping[str, StatisticRule] = {}
    default_statistic = "pr"

    def check_formula(self, right: Side) -> None:
        """Most families take any formula."""

    def row_points(self, link: str) -> int | None:
        """The default rule, where a row's probability is an integral."""
        return None

    def error_variance(self, link: str) -> float:
        """Of the latent error that is added to a linear predictor, where sigma is one."""
        return LINKS[link].variance

    def exponentiated(self, link: str) -> Exponentiated:
        return LINKS[link].exponentiated

    def cutpoints(self, outcome: Outcome) -> int:
        return len(outcome.levels) - 1 if self.has_cutpoints else 0

    def equations(self, outcome: Outcome) -> dict[str, tuple[int, ...]]:
        return {"": ()}

    @abstractmethod
    def is_complete(self, outcome: Outcome) -> bool:
        """Whether an outcome that was read from a file has all that this family needs."""

    def location_and_unit(self, matrices: ModelMatrices, step: int) -> tuple[float, float]:
        """A rough centre and spread of the latent variable, from one row in `step`."""
        return 0.0, 1.0

    def totals(self, outcome: Outcome, matrices: ModelMatrices, weights: Floats | None) -> Floats:
        """The weight of the rows in each category, if there are categories."""
        return np.zeros(0)

    def censoring(self, matrices: ModelMatrices, copies: Floats | None) -> Floats:
        """The numbers of uncensored, left-, right- and interval-censored rows, if that applies."""
        return np.zeros(0)

    @abstractmethod
    def row_models(
        self, outcome: Outcome, matrices: ModelMatrices, location: float
    ) -> Callable[[RowDesigns], RowModel]:
        """A builder of this sample's row models, which share the work of coding the outcome."""

    @abstractmethod
    def bounds(
        self, outcome: Outcome, matrices: ModelMatrices, rows: Indices, eta: Floats, cuts: Cutpoints
    ) -> Bounds:
        """What these rows' outcomes say of their errors, given eta as (equations, rows, m)."""

    def known_rows(
        self,
        results: Results,
        matrices: ModelMatrices,
        known: KnownPredictors,
        weights: Floats | None,
        tree: _core.Tree,
    ) -> RowModel:
        """The row model at these predictors. Its parameters are a shift of each eta."""

        def cutpoints(rows: Indices, which: Indices) -> Floats:
            return known.cuts[which, rows, None]

        count = matrices.count
        bounds = self.bounds(
            results.design.outcome, matrices, np.arange(count), np.zeros((1, count, 1)), cutpoints
        )
        values = bounds.signs * (bounds.known + bounds.linear[:, 0])
        is_upper = bounds.signs > 0
        lower = np.full(count, -np.inf)
        upper = np.full(count, np.inf)
        lower[bounds.rows[~is_upper]] = values[~is_upper]
        upper[bounds.rows[is_upper]] = values[is_upper]
        middle = float(np.median(known.etas[0]))
        anchors, widths, sides = _core.anchor_intervals(lower, upper, middle)
        constant = _core.Design(count, True, [], [], tree, 0)
        offsets = [anchors - (known.etas[0] - middle), widths, known.ln_sigma]
        designs = [(POSITION, constant)]
        return _core.CumulativeLink(results.link, designs, offsets, sides, weights, tree)

    @abstractmethod
    def null_constants(self, outcome: Outcome, link: str, totals: Floats) -> Floats:
        """Cutpoints or intercepts that roughly fit the outcome without covariates."""

    @abstractmethod
    def simulate(self, outcome: Outcome, predict: Predict, rng: np.random.Generator) -> pl.Series:
        """An outcome drawn for each row."""

    @abstractmethod
    def residuals(self, observed: ModelMatrices, predict: Predict, uniform: Floats) -> Floats:
        """Normal quantiles of the rows' outcomes, placed within their intervals by `uniform`."""

    @abstractmethod
    def held_out_scores(
        self, outcome: Outcome, observed: ModelMatrices, predict: Predict
    ) -> dict[str, Floats]:
        """Each row's scores, by the name of the column of `Fit.evaluate` that has their mean."""

    @abstractmethod
    def title(self, design: DesignInfo, link: str) -> str:
        """The words before "regression", apart from "mixed-effects" and "heteroskedastic"."""

    @abstractmethod
    def short_name(self, link: str) -> str:
        """Of the model without random effects, as in "LR test vs. ologit model"."""

    def reference(self, outcome: Outcome) -> dict[str, str]:
        """What the coefficients are relative to, which must agree between fits shown together."""
        return {}

    @abstractmethod
    def stored_results(self, results: Results) -> dict[str, Any]:
        """This family's part of Stata's e()."""
