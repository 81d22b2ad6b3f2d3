"""A normal outcome that is known as a point, an interval, or only to be beyond a limit."""

from collections.abc import Callable
from dataclasses import replace
from math import inf, pi, sqrt
from typing import Any

import numpy as np
import polars as pl

from mixedord import _core
from mixedord.arrays import Floats, Indices
from mixedord.design.build import DesignRequest
from mixedord.design.expressions import LOGARITHMS, to_polars
from mixedord.design.factors import Contrast
from mixedord.design.info import DesignInfo, Expr, Outcome
from mixedord.design.matrices import ModelMatrices
from mixedord.design.observed import LOWER, UPPER, limits_of
from mixedord.design.sample import Sample
from mixedord.design.transforms import is_pending
from mixedord.design.variables import ExpressionBuilder, arguments
from mixedord.errors import DataError, FormulaError, Notes
from mixedord.families.censoring import read_bands, read_censored
from mixedord.families.censoring_checks import check_censoring
from mixedord.families.family import (
    LINEAR_STATISTICS,
    POSITION,
    SCALE,
    SIGMA,
    Bounds,
    Cutpoints,
    Family,
    Predict,
    RowDesigns,
    RowModel,
    StatisticRule,
)
from mixedord.formula.nodes import Node
from mixedord.lazy import scipy
from mixedord.results import Results

_SD_PER_MEDIAN_DEVIATION = 1.5
_NO_TAIL = -40.0  # below this, the normal distribution function is zero in floating point


class Interval(Family):
    kind = "interval"
    options = ("het", "waldhet", "covariance", "intmethod", "intpoints", "small")
    has_residual_variance = True
    outcome_columns = 2
    default_statistic = "eta"
    statistics = {  # noqa: RUF012
        **LINEAR_STATISTICS,
        **dict.fromkeys(("mean", "median"), LINEAR_STATISTICS["eta"]),
        "density": StatisticRule("likelihood", "latent", "log", at="observed bounds"),
        "distribution": StatisticRule("probability", "latent", "logit", at="observed upper"),
        "sigma": SIGMA,
        "pr": StatisticRule("probability", "latent", "logit", at="bounds"),
        "e": StatisticRule("truncated", "latent", at="bounds"),
        "ystar": StatisticRule("censored", "latent", at="bounds"),
    }
    original_statistics = {  # noqa: RUF012
        "mean": StatisticRule("lognormal", "natural latent", "log"),
        "median": StatisticRule("exponential", "natural eta", "log"),
        "pr": StatisticRule("probability", "natural latent", "logit", at="bounds"),
        "e": StatisticRule("truncated lognormal", "natural latent", at="bounds"),
        "ystar": StatisticRule("censored lognormal", "natural latent", at="bounds"),
    }

    def read_outcome(self, node: Node, builder: ExpressionBuilder) -> tuple[Outcome, Contrast]:
        def bound(part: Node) -> Expr:
            return builder.numeric(builder.source(part))

        if node.calls("censored"):
            return read_censored(node, builder), Contrast()
        if not node.calls("interval"):
            lower = upper = bound(node)
        elif "upper" not in arguments(node):
            return read_bands(node, builder), Contrast()
        else:
            lower = bound(arguments(node)["lower"])
            upper = bound(arguments(node)["upper"])
            if is_pending(lower) or is_pending(upper):
                raise FormulaError(
                    f"{node.name} would centre its two bounds differently. Use I() for both."
                )
        return Outcome(self.kind, node.name, lower=lower, upper=upper), Contrast()

    def learn_outcome(
        self,
        outcome: Outcome,
        contrast: Contrast,
        sample: Sample,
        request: DesignRequest,
        notes: Notes,
    ) -> Outcome:
        """Refuse bounds that cannot be fitted, and keep the range of a logged outcome."""
        assert outcome.lower is not None
        lower = pl.col(LOWER) if outcome.has_bounds else to_polars(outcome.lower)
        upper = pl.col(UPPER) if outcome.has_bounds else lower
        highest, lowest, *ends = sample.aggregate(
            lower.max(), upper.min(), lower.min(), upper.max()
        )
        if highest == -inf or lowest == inf:
            side = "left" if highest == -inf else "right"
            remedy = "Check the bounds."
            if outcome.lower.op in LOGARITHMS and any(limits_of(outcome)):
                remedy += f" A limit needs the logarithm too, as in lower={outcome.lower.op}(0.5)."
            raise DataError(
                f"Every row of {outcome.name} is {side}-censored, so the model cannot be "
                f"estimated. {remedy}"
            )
        if ends == [highest, lowest]:
            raise DataError(
                f"Outcome {outcome.name!r} is the same in every row: nothing to explain."
            )
        check_censoring(outcome, sample, request.frequency, notes)
        if outcome.lower.op not in LOGARITHMS:
            return outcome
        finite = [bound.filter(bound.is_finite()) for bound in (lower, upper)]
        extremes = sample.aggregate(*(x.min() for x in finite), *(x.max() for x in finite))
        seen = [value for value in extremes if value is not None]
        return replace(outcome, span=(min(seen), max(seen)))

    def is_complete(self, outcome: Outcome) -> bool:
        return not outcome.levels and None not in (outcome.lower, outcome.upper)

    def location_and_unit(self, matrices: ModelMatrices, step: int) -> tuple[float, float]:
        lower, upper = _bounds(matrices)
        for stride in (step, 1):
            bounds = np.concatenate([lower[::stride], upper[::stride]])
            if matrices.mean.offset is not None:
                bounds -= np.tile(matrices.mean.offset[::stride], 2)
            # Quantiles, because a bound of 1e30 may stand in for infinity.
            bounds = np.sort(bounds[np.isfinite(bounds)])
            median = float(bounds[len(bounds) // 2])
            distances = np.sort(np.abs(bounds[bounds != median] - median))
            if len(distances):
                deviation = float(distances[(len(distances) - 1) // 2])
                return median, _SD_PER_MEDIAN_DEVIATION * deviation
        return median, 1.0

    def censoring(self, matrices: ModelMatrices, copies: Floats | None) -> Floats:
        lower, upper = _bounds(matrices)
        kinds = [lower == upper, lower == -inf, upper == inf]
        counts = [np.count_nonzero(kind) if copies is None else kind @ copies for kind in kinds]
        total = matrices.count if copies is None else copies.sum()
        return np.array([*counts, total - sum(counts)])

    def row_models(
        self, outcome: Outcome, matrices: ModelMatrices, location: float
    ) -> Callable[[RowDesigns], RowModel]:
        anchors, widths, sides = _core.anchor_intervals(*_bounds(matrices), location)
        if matrices.mean.offset is not None:
            anchors = anchors - matrices.mean.offset
        offsets = [anchors, widths, matrices.scale.offset]

        def build(given: RowDesigns) -> RowModel:
            assert given.scale is not None
            designs = [(POSITION, given.mean), (SCALE, given.scale)]
            return _core.CumulativeLink(
                given.link, designs, offsets, sides, given.weights, given.tree
            )

        return build

    def bounds(
        self, outcome: Outcome, matrices: ModelMatrices, rows: Indices, eta: Floats, cuts: Cutpoints
    ) -> Bounds:
        lower, upper = _bounds(matrices)
        own = np.tile(np.arange(len(rows)), 2)
        signs = np.repeat([1.0, -1.0], len(rows))
        return Bounds(own, signs, np.r_[upper[rows], -lower[rows]], np.r_[-eta[0], eta[0]])

    def null_constants(self, outcome: Outcome, link: str, totals: Floats) -> Floats:
        return np.zeros(1)  # the outcome is already centred

    def simulate(self, outcome: Outcome, predict: Predict, rng: np.random.Generator) -> pl.Series:
        """The value itself, held within the limits of `censored()`."""
        eta = predict("eta")[0]
        values = eta + predict("sigma")[0] * rng.standard_normal(len(eta))
        return pl.Series(values, nan_to_null=True).clip(*outcome.limits)

    def residuals(self, observed: ModelMatrices, predict: Predict, uniform: Floats) -> Floats:
        mean = predict("eta")[0]
        spread = np.sqrt(predict("sigma")[0] ** 2 + predict("variance")[0])
        lower, upper = ((bound - mean) / spread for bound in _bounds(observed))
        wide = lower < upper
        lower[wide] = scipy.stats.truncnorm.ppf(uniform[wide], lower[wide], upper[wide])
        return np.asarray(lower)

    def held_out_scores(
        self, outcome: Outcome, observed: ModelMatrices, predict: Predict
    ) -> dict[str, Floats]:
        """The prediction is normal. Beyond the limits of `censored()` no row can show an error, so
        the distances stop there, which keeps the ranked score proper."""
        mean = predict("eta")[0]
        spread = np.sqrt(predict("sigma")[0] ** 2 + predict("variance")[0])
        lower, upper = ((bound - mean) / spread for bound in _bounds(observed))
        is_point = np.equal(*_bounds(observed))
        log_loss = np.log(spread) - scipy.stats.norm.logpdf(np.where(is_point, lower, 0.0))
        log_loss[~is_point] = -_log_probability(lower[~is_point], upper[~is_point])
        floor, ceiling = outcome.limits
        constants = (-inf if floor is None else floor, inf if ceiling is None else ceiling)
        floor_z, ceiling_z = ((limit - mean) / spread for limit in observed.limits or constants)
        below = _squared_tail(np.maximum(lower, floor_z)) - _squared_tail(floor_z)
        above = _squared_tail(-np.minimum(upper, ceiling_z)) - _squared_tail(-ceiling_z)
        median = np.clip(0.0, floor_z, ceiling_z)
        return {
            "log_loss": log_loss,
            "crps": spread * (below + above),
            "mae": spread * np.abs(median - median.clip(lower, upper)),
        }

    def title(self, design: DesignInfo, link: str) -> str:
        return "interval"

    def short_name(self, link: str) -> str:
        return "interval"

    def stored_results(self, results: Results) -> dict[str, Any]:
        counts = zip(("N_unc", "N_lc", "N_rc", "N_int"), results.censoring or (), strict=False)
        return {**dict(counts), "model": "interval", "link": "identity", "family": "gaussian"}


def _bounds(matrices: ModelMatrices) -> tuple[Floats, Floats]:
    assert matrices.lower is not None and matrices.upper is not None
    return matrices.lower, matrices.upper


def _log_probability(lower: Floats, upper: Floats) -> Floats:
    """Of a standard normal's interval, from the lower tail, where it does not underflow."""
    flipped = lower > -upper
    near = scipy.special.log_ndtr(np.where(flipped, -lower, upper))
    far = scipy.special.log_ndtr(np.where(flipped, -upper, lower))
    with np.errstate(divide="ignore"):
        return np.asarray(near + np.log(-np.expm1(far - near)))


def _squared_tail(z: Floats) -> Floats:
    """The integral of Phi^2 up to z."""
    z = np.maximum(z, _NO_TAIL)
    below = scipy.special.ndtr(z)
    last = scipy.special.ndtr(sqrt(2) * z) / sqrt(pi)
    return np.asarray(z * below**2 + 2 * scipy.stats.norm.pdf(z) * below - last)
