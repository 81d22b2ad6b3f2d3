"""A prediction made ready for the engine. Frames, queries, arrays and rows all run one of these."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixedord import _core
from mixedord.arrays import Floats, Scalar
from mixedord.data.frames import AbsentColumnError
from mixedord.data.spelling import plain
from mixedord.errors import DataError, ModelError, warn
from mixedord.families.categories import shown
from mixedord.inference import critical_value
from mixedord.predict.compiler import Compiler
from mixedord.predict.effect_errors import UncertainEffects, needs_effect_errors
from mixedord.predict.linear_predictors import LinearPredictors
from mixedord.predict.log_outcome import logarithm_of
from mixedord.predict.request import PredictionRequest, far_bound_warnings
from mixedord.predict.statistics import StatisticDefinition, define
from mixedord.results import Results

Chunks = Sequence[NDArray[Any]]

# The engine's number for each part of a prediction, by the suffix of its column.
_PARTS = {"": 0, "_se": 1, "_low": 2, "_high": 3}
_TYPICAL_ROWS = 1000  # from which a column of bounds is judged


class EngineInputs(NamedTuple):
    """The input columns of a program, in its order."""

    rows: int
    numbers: list[Chunks]
    keys: list[tuple[Chunks, _core.Lookup]]
    columns: Any  # a frame or a dict of arrays, from which a message quotes a value
    numbered: bool = True  # whether a row's number means anything to the user

    def check(self, compiler: Compiler, fault: tuple[int, int] | None) -> None:
        """Raise the error for a value that the engine refused."""
        if fault is not None:
            step, row = fault
            where = f"Row {row}" if self.numbered else "A row"
            columns, reason = compiler.refusals[step]
            values = (f"{name!r} = {plain(self.columns[name][row])!r}" for name in columns)
            raise DataError(f"{where} has {' and '.join(values)}, {reason}")


def output_columns(
    results: Results, request: PredictionRequest, statistic: StatisticDefinition
) -> tuple[Sequence[Scalar] | None, list[tuple[str, str, int]]]:
    """The categories, if the output is one. Then each column's name, the engine's rule for choosing
    among the outcomes, and that rule's argument."""
    name = request.statistic
    outcome = results.design.outcome
    if request.outcomes is not None:
        return None, [(f"{name}_{outcome.labels[k]}", "statistic", k) for k in request.outcomes]
    if statistic.observed is not None:
        return None, [(name, "observed", statistic.observed)]
    if name == "class":
        return shown(outcome.levels, outcome.labels), [(name, "largest", 0)]
    return None, [(name, "statistic", 0)]


class PredictionPlan:
    """`names` are the output columns. Where the output is a category, it indexes `classes`."""

    def __init__(self, results: Results, request: PredictionRequest) -> None:
        self.compiler = Compiler(results.design, request.new_levels)
        kind = UncertainEffects if needs_effect_errors(results, request) else LinearPredictors
        predictors = kind(results, request, self.compiler)
        statistic = define(predictors)
        name = request.statistic
        self.classes, picks = output_columns(results, request, statistic)
        self._has_errors = request.se or name == "stdp"
        parts = _PARTS if request.se else {"": _PARTS["_se" if name == "stdp" else ""]}
        self.names = [column + suffix for column, _, _ in picks for suffix in parts]
        if len(set(self.names)) < len(self.names):
            raise ModelError(
                f"Two columns would be named {Counter(self.names).most_common(1)[0][0]!r}. "
                "Ask for one outcome= at a time."
            )
        self._group_columns = [key for level in results.design.levels for key in level.keys]
        self._results = results
        self._request = request
        # The columns of bounds that may be in the wrong units, until some rows have been seen.
        self._unchecked = [end for end in request.bounds if isinstance(end, str)]
        if logarithm_of(results.design.outcome) is None:
            self._unchecked = []
        errors = None
        if self._has_errors:
            covariance, is_root = predictors.covariance()
            critical = _critical_value(results)
            errors = (covariance.ravel(), is_root, critical, statistic.scale, statistic.limits)
        columns = [(rule, which, part) for _, rule, which in picks for part in parts.values()]
        self.predictor = _core.Predictor(statistic.model(predictors), columns, errors)

    @contextmanager
    def explaining_absent_groups(self) -> Iterator[None]:
        """Add the way round it to the error for a group column that is absent."""
        try:
            yield
        except AbsentColumnError as error:
            if error.name not in self._group_columns:
                raise
            raise DataError(
                f"{error} To predict without groups, pass effects='marginal'."
            ) from None

    def run(self, inputs: EngineInputs) -> tuple[list[Floats], bool]:
        """The output columns, with NaN for no result, and whether there may be any NaN."""
        outputs, may_have_nan, counts = self.fill(inputs)
        warn_of_crossing(counts.crossed, inputs.rows)
        warn_of_inaccuracy(counts.inaccuracy)
        return outputs, may_have_nan

    def fill(self, inputs: EngineInputs) -> tuple[list[Floats], bool, _core.RowCounts]:
        """As `run`, but it gives the counts of what deserves a warning, and does not warn."""
        outputs = [np.empty(inputs.rows) for _ in self.names]
        counts = self.predictor.fill(inputs.rows, inputs.numbers, inputs.keys, outputs)
        inputs.check(self.compiler, counts.fault)
        self.check_bounds(inputs)
        return outputs, bool(counts.nulls) or self._has_errors, counts

    def check_bounds(self, inputs: EngineInputs) -> None:
        """Warn, once, of columns of bounds that seem to be in the wrong units."""
        if not (self._unchecked and inputs.rows):
            return
        columns = {x: inputs.numbers[self.compiler.numbers.index(x)][0] for x in self._unchecked}
        self._unchecked = []
        for warning in far_bound_warnings(self._results, self._request, typical(columns)):
            warn(warning)


def typical(columns: Mapping[str, NDArray[Any]]) -> dict[str, float]:
    """The median of each column's finite values, on evenly spaced rows."""
    samples = {name: x[:: len(x) // _TYPICAL_ROWS + 1] for name, x in columns.items()}
    finite = {name: x[np.isfinite(x)] for name, x in samples.items()}
    return {name: float(np.median(x)) for name, x in finite.items() if len(x)}


def warn_of_crossing(crossed: int, rows: int) -> None:
    if crossed:
        warn(
            f"The cutpoints cross in {crossed:,} of {rows:,} rows, where a probability would be "
            "negative, so those rows have no prediction. The nominal= terms do not hold at their "
            "values."
        )


def inaccuracy_warning(error: float) -> str:
    return (
        f"Some probabilities may be off by about {error:.1g}, as their mean over the random "
        "effects is an integral in many dimensions. Do not rely on finer differences. Those of "
        "known groups under effects='conditional' have no such error."
    )


def warn_of_inaccuracy(error: float) -> None:
    if error:
        warn(inaccuracy_warning(error))


def _critical_value(results: Results) -> float:
    if results.vcov_info.df is None:  # without loading SciPy
        return -NormalDist().inv_cdf((1 - results.level) / 2)
    return float(critical_value(results.level, results.vcov_info.df))
