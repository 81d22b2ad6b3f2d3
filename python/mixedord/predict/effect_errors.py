"""The part of a prediction's error that comes from a known group's predicted effects.

The true effects are the predicted ones, plus their response to the error in the parameters, plus
their posterior's own spread, which is independent of that error. Both parts enter the linear
predictor as further parameters of the engine whose value is zero, so one delta method serves.
"""

from collections.abc import Iterator

import numpy as np

from mixedord.arrays import Floats
from mixedord.design.info import Column
from mixedord.errors import warn
from mixedord.predict.compiler import Compiler
from mixedord.predict.linear_predictors import ONE, LinearPredictor, LinearPredictors
from mixedord.predict.request import CONDITIONAL, PredictionRequest
from mixedord.results import Results

# Beyond these, responses would swell a model file and slow each prediction. A level with so many
# groups leaves little error in the parameters for its effects to respond to.
_MOST_RESPONSES = 200_000
_MOST_PARAMETERS = 200


def needs_effect_errors(results: Results, request: PredictionRequest) -> bool:
    return request.se and request.effects in CONDITIONAL and bool(results.effects)


def keeps_responses(results: Results, level: int) -> bool:
    size = len(results.parameters)
    effects = results.levels[level].groups * len(results.levels[level].covariance)
    return size <= _MOST_PARAMETERS and effects * size <= _MOST_RESPONSES


def fixed_shift(results: Results, column: Column) -> Floats:
    """The change in the parameters that adds a random effect's column to the linear predictor;
    zeros if the fixed part lacks that column."""
    shift = np.zeros(len(results.parameters))
    for position, parameter in enumerate(results.parameters):
        if parameter.role == "cut" and column.value is None and not column.cell:
            shift[position] = -1.0
        elif parameter.role in ("mean", "nominal") and column.name in (
            parameter.term,
            parameter.name,
        ):
            shift[position] = parameter.status not in ("omitted", "empty")
    return shift


class UncertainEffects(LinearPredictors):
    """After its parent's `values` come the error in each reported parameter, and then independent
    standard normals."""

    def __init__(self, results: Results, request: PredictionRequest, compiler: Compiler) -> None:
        super().__init__(results, request, compiler)
        self._first_error = len(self.values)
        self._loadings = list(_loadings(results, request.effects == "modes"))
        self._first_normal = self._first_error + len(results.parameters)
        ends = [first + loadings.shape[2] for _, first, loadings in self._loadings]
        count = max(ends, default=len(results.parameters))
        self.values = np.pad(self.values, (0, count))

    def eta(self, which: tuple[int, ...] = ()) -> LinearPredictor:
        predictor = super().eta(which)
        if any(
            effects.responses is None and keeps_responses(self.results, level)
            for level, effects in enumerate(self.results.effects)
        ):
            warn(
                "This model does not hold the dependence of its groups' effects on the parameters, "
                "as when it was saved by release 0.1.0. So the standard errors are too large, most "
                "of all for large groups. Fit it again with a model function such as mo.meologit."
            )
        if any(level.has_blocks for level in self.results.levels):
            warn(
                "The crossed groups fall into blocks that share no rows. The standard errors of "
                "predictions for known groups are then too large, by several times if the groups "
                "are large. The predictions themselves are right. For closer errors, fit each "
                "block by itself."
            )
        compiler = self.compiler
        totals: dict[int, int] = {}
        for level, first, loadings in self._loadings:
            groups, order = self._grouping(level)
            ordered = loadings if groups is None else loadings[order]
            for effect, value, weight in self._random_columns(level, which):
                z = compiler.apply("mul", compiler.number(value), weight)
                for column in np.flatnonzero(ordered[:, effect].any(axis=0)).tolist():
                    own = ordered[:, effect, column]
                    step = (
                        compiler.constant(own[0]) if groups is None else compiler.table(groups, own)
                    )
                    step = compiler.apply("mul", z, step)
                    position = self._first_error + first + column
                    if position in totals:
                        step = compiler.apply("add", totals[position], step)
                    totals[position] = step
        return predictor + [self._summand(ONE, position, step) for position, step in totals.items()]

    def on_values(self, errors: Floats) -> Floats:
        moved = super().on_values(errors)
        moved[self._first_error : self._first_normal] = errors
        return moved

    def covariance(self) -> tuple[Floats, bool]:
        covariance, is_root = super().covariance()
        normals = np.eye(len(self.values))[:, self._first_normal :]
        return np.c_[covariance, normals] if is_root else covariance + normals @ normals.T, is_root


def _loadings(results: Results, of_modes: bool) -> Iterator[tuple[int, int, Floats]]:
    """A level, the first of some errors, and the loadings on those: (groups, effects, errors)."""
    size = len(results.parameters)
    unused = size
    for level, effects in enumerate(results.effects):
        if effects.responses is not None:
            yield level, 0, effects.responses
        if effects.crossed_factors is not None:
            yield level, size, effects.crossed_factors
            continue
        factors = effects.mode_factors if of_modes else effects.mean_factors
        is_on_path = not results.design.crossed and (factors is not None or level == 0)
        if factors is None:
            errors = effects.mode_errors if of_modes else effects.mean_errors
            factors = errors[:, :, None] * np.eye(errors.shape[1])
        # Nested levels share the standard normals of the levels above them.
        first = size if is_on_path else unused
        yield level, first, factors
        unused = first + factors.shape[2]
