"""A prediction made ready for the engine. Frames, queries, arrays and rows all run one of these."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixedord import _core
from mixedord.arrays import Floats
from mixedord.errors import DataError, ModelError, warn
from mixedord.families.categories import shown
from mixedord.inference import critical_value
from mixedord.predict.compiler import Compiler
from mixedord.predict.linear_predictors import LinearPredictors
from mixedord.predict.request import PredictionRequest
from mixedord.predict.statistics import define
from mixedord.results import Results

Chunks = Sequence[NDArray[Any]]

_PARTS = ("", "_se", "_low", "_high")


class EngineInputs(NamedTuple):
    """The input columns of a program, in its order, and a way to read a cell for a message."""

    rows: int
    numbers: list[Chunks]
    keys: list[tuple[Chunks, _core.Lookup]]
    cell: Callable[[str, int], Any]
    numbered: bool = True  # whether a row's number means anything to the user

    def check(self, compiler: Compiler, fault: tuple[int, int] | None) -> None:
        """Raise the error for a value that the engine refused."""
        if fault is not None:
            step, row = fault
            where = f"Row {row}" if self.numbered else "A row"
            raise compiler.refusal(step, where, lambda name: self.cell(name, row))


class PredictionPlan:
    """`names` are the output columns. Where the output is a category, it indexes `classes`."""

    def __init__(self, results: Results, request: PredictionRequest) -> None:
        self.compiler = Compiler(request.new_levels)
        predictors = LinearPredictors(results, request, self.compiler)
        found, name, outcome = define(predictors), request.statistic, results.design.outcome
        self.classes = shown(outcome.levels, outcome.labels) if name == "class" else None
        if request.outcomes is not None:
            picks = [(f"{name}_{outcome.labels[k]}", "statistic", k) for k in request.outcomes]
        elif found.observed is not None:
            picks = [(name, "observed", found.observed)]
        else:
            picks = [(name, "statistic" if self.classes is None else "largest", 0)]
        parts = {"": 1} if name == "stdp" else {_PARTS[i]: i for i in range(4 if request.se else 1)}
        self.names = [column + suffix for column, _, _ in picks for suffix in parts]
        if len(set(self.names)) < len(self.names):
            raise ModelError(
                f"Two columns would be named {Counter(self.names).most_common(1)[0][0]!r}. "
                "Ask for one outcome= at a time."
            )
        self._groups = [key for level in results.design.levels for key in level.keys]
        self.uncertain = request.se or name == "stdp"
        errors = None
        if self.uncertain:
            errors = (predictors.vcov().ravel(), _critical(results), found.scale, found.limits)
        columns = [(pick, which, part) for _, pick, which in picks for part in parts.values()]
        self.predictor = _core.Predictor(found.model(predictors), columns, errors)

    @contextmanager
    def finding_columns(self) -> Iterator[None]:
        """Add the way round it to the error for a group column that is absent."""
        try:
            yield
        except DataError as error:
            if not any(f"no column {key!r}" in str(error) for key in self._groups):
                raise
            raise DataError(
                f"{error} To predict without groups, pass effects='marginal'."
            ) from None

    def run(self, feed: EngineInputs) -> tuple[list[Floats], bool]:
        """The output columns, with NaN for no result, and whether there may be any NaN."""
        outputs = [np.empty(feed.rows) for _ in self.names]
        nulls, crossed, fault = self.predictor.fill(feed.rows, feed.numbers, feed.keys, outputs)
        feed.check(self.compiler, fault)
        if crossed:
            warn(
                f"The cutpoints cross in {crossed:,} of {feed.rows:,} rows, where a probability "
                "would be negative, so those rows have no prediction. The nominal= terms do not "
                "hold at their values."
            )
        return outputs, bool(nulls) or self.uncertain


def _critical(results: Results) -> float:
    if results.vcov_info.df is None:  # without loading SciPy
        return -NormalDist().inv_cdf((1 - results.level) / 2)
    return float(critical_value(results.level, results.vcov_info.df))
