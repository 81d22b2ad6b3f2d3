"""The ways in which a model with free slopes can depart from proportional odds.

All is computed at the smaller model's estimates. The larger model is regular there, even if its own
maximum is at infinity or on a boundary, as it is when some cell of the table is empty.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from mixedord.arrays import Floats
from mixedord.design.weights import Weights
from mixedord.errors import Notes
from mixedord.estimation.data import LocalData
from mixedord.estimation.pipeline import Estimation
from mixedord.likelihood.integration import Integration
from mixedord.parameters.parameter_map import ParameterMap, Submodel
from mixedord.postestimation.rao_scott import design_df
from mixedord.predict.batch import predict
from mixedord.vcov.choice import choose_estimator, find_variance
from mixedord.vcov.fitted import FittedLikelihood

# A departure with less than this share of its information left is one that the smaller model has.
_ALIASED = 1e-9
_ROUNDING = 1e-13  # an eigenvalue's share of the largest


class DesignEffects(NamedTuple):
    """Of the departures: their variances under the design, over those that the likelihood takes."""

    mean: float
    squared_variation: float  # their variance over the squared mean


class Departures:
    """`null` is the smaller fit as the larger one's reported parameters, and `contrast` has rows
    that are zero there."""

    def __init__(self, small: Estimation, big: Estimation, null: Floats, contrast: Floats) -> None:
        self._small = small
        self._big = big
        assert isinstance(big.solver.data, LocalData)
        self._data = big.solver.data
        space = big.solver.space
        self._free = space.from_standardized(big.solver.reported.to_standardized(null))
        self._probabilities = self._predicted("pr")
        self._random_part = (self._predicted("eta") - self._predicted("xb"))[:, 0]
        overall = self._data.overall
        self._weights = np.ones(self._data.rows.count) if overall is None else overall
        information = np.zeros((space.size, space.size))
        for probabilities, weights, scores in self._possible_scores():
            information += (scores.T * (probabilities * weights)) @ scores
        self._directions = _efficient(information, contrast @ space.values(self._free)[1])

    @property
    def df(self) -> int:
        """How many there are. The scale equation may already allow some."""
        return int(self._directions.shape[1])

    def typical_count(self) -> float:
        """How many observations a departure rests on. For a factor this is about the harmonic mean
        of the expected counts in its table with the outcome."""
        power = 1 if self._data.weights.frequency else 2
        total = 0.0
        for probabilities, weights, scores in self._possible_scores():
            leverages = np.square(scores @ self._directions).sum(axis=1)
            total += (probabilities * weights**power) @ leverages**2
        return self.df / total

    def score_statistic(self) -> float:
        """Rao's, with the expected information. For a table this is Pearson's chi-squared."""
        gradient = self._big.solved.objective.fork()(self._free, 1).gradient
        return float(np.square(gradient @ self._directions).sum())

    def design_effects(self) -> DesignEffects:
        """From the variance of their scores, under the fit's own estimator.

        It is compared with the scores' outer product and not with their expected information, since
        an empty cell lacks its large scores in both. Traces are compared, so that such a cell,
        which says nothing about the design, counts for little.
        """
        by_design = self._design_variance()
        outer = self._big.solved.objective.fork().outer(self._free)
        by_model = self._directions.T @ outer @ self._directions
        if not np.trace(by_design) > 0:
            return DesignEffects(np.nan, 0.0)
        mean = np.trace(by_design) / np.trace(by_model) * self._weight_within_units()
        # Rare cells and few clusters spread the estimates even if the true effects are all equal.
        by_chance = _squared_variation(by_model) + self.df / design_df(self._small.results)
        return DesignEffects(float(mean), max(_squared_variation(by_design) - by_chance, 0.0))

    def _predicted(self, statistic: str) -> Floats:
        """(rows of the sample, columns), with the random effects at their posterior means."""
        values = predict(self._small.results, self._small.frame, statistic, new_levels="null")
        return np.asarray(np.nan_to_num(values.to_numpy()[self._data.rows.sample]))

    def _possible_scores(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Runs of rows under each outcome that they could have had, with the random effects taken
        as known: its probability, the rows' weights, and the scores in the free parameters."""
        data = self._data
        solver = self._big.solver
        recentred = solver.reported.parameter_map.recentred
        fixed = ParameterMap(solver.model, Submodel(random=False), recentred)
        kernel_params, jacobian = solver.space.to_kernel(self._free)
        size = len(kernel_params) - len(solver.reported.parameter_map.cholesky_entries)
        design = replace(data.design, levels=())
        mean = data.rows.mean
        offset = self._random_part if mean.offset is None else mean.offset + self._random_part
        mean = replace(mean, offset=offset)
        for category, probabilities in enumerate(self._probabilities.T):
            outcomes = np.full(data.rows.count, category, np.uint32)
            rows = replace(data.rows, categories=outcomes, mean=mean, groups=())
            recoded = LocalData(design, rows, data.origin, Weights(), data.threads)
            kernel = recoded.kernel(fixed, Integration("none", 0))
            for run, scores in kernel.scores(kernel_params[:size]):
                possible = np.isfinite(scores).all(axis=1) & (probabilities[run] > 0)
                scores = np.where(possible[:, None], scores, 0.0) @ jacobian[:size]
                yield probabilities[run], self._weights[run], scores

    def _design_variance(self) -> Floats:
        """A replicate needs no refit: it only sums the scores under its own weights."""

        def total(fitted: FittedLikelihood, multipliers: Floats | None, _: Floats) -> Floats | None:
            value, gradient, _ = fitted.objective.fork(multipliers, threads=1)(self._free, 1)
            return gradient @ self._directions if np.isfinite(value) else None

        small = self._small
        options = small.specification.options
        objective = self._big.solved.objective.fork()
        totals = objective(self._free, 1).gradient @ self._directions
        identity = np.eye(len(self._free))
        space = self._big.solver.space
        fitted = FittedLikelihood(
            objective, space, self._free, totals, self._directions.T, identity, small.units, total
        )
        design = small.results.design
        estimator = choose_estimator(options, design)
        estimator = replace(estimator, seed=small.results.stored.get("seed"))
        return find_variance(fitted, estimator, options, design, Notes()).covariance.matrix()

    def _weight_within_units(self) -> float:
        """Weights below a mixed model's top level enter the outer product squared, but the
        information only once. This is about the ratio."""
        weights = self._data.weights
        inner = weights.on_rows(self._data.rows, below=0) if self._data.rows.groups else None
        if inner is None or weights.frequency:
            return 1.0
        return float(np.average(inner, weights=self._weights))


def _efficient(information: Floats, contrast: Floats) -> Floats:
    """Directions that change the contrast, with unit information and none shared with the
    directions that leave it alone: (free parameters, departures)."""
    rows = contrast / np.linalg.norm(contrast, axis=1, keepdims=True)
    kept = scipy.linalg.null_space(rows)
    changing = _whitened(scipy.linalg.orth(rows.T), information)
    kept = _whitened(kept, information)
    changing -= kept @ (kept.T @ information @ changing)
    shares, vectors = np.linalg.eigh(changing.T @ information @ changing)
    is_new = shares > _ALIASED
    return np.asarray(changing @ vectors[:, is_new] / np.sqrt(shares[is_new]))


def _whitened(directions: Floats, information: Floats) -> Floats:
    """A basis of their span with unit information, less what has none."""
    values, vectors = np.linalg.eigh(directions.T @ information @ directions)
    informed = values > _ROUNDING * values.max(initial=0.0)
    return np.asarray(directions @ vectors[:, informed] / np.sqrt(values[informed]))


def _squared_variation(matrix: Floats) -> float:
    """The squared coefficient of variation of a symmetric matrix's eigenvalues."""
    return float(len(matrix) * np.square(matrix).sum() / np.trace(matrix) ** 2 - 1)
