from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

from numpy.typing import NDArray

from mixedord.arrays import Floats

REFUSED: int

# Each term has the step of its value, that of its cell if any, and its parameters' positions.
_LinearPredictor: TypeAlias = Sequence[tuple[int, int | None, Sequence[int]]]
_Chunks: TypeAlias = Sequence[NDArray[Any]]

class RefusedValue(NamedTuple):
    step: int
    row: int

class RowCounts(NamedTuple):
    nulls: int  # rows with no result
    crossed: int  # those of them whose cutpoints are out of order
    inaccuracy: float  # the largest estimated error of an integral, or 0 if all are accurate
    fault: RefusedValue | None  # it ended the pass early

class StatisticSums(NamedTuple):
    sums: Floats  # (variables or 1, statistics, 1 + parameters): each sum, then its gradient
    terms: Floats  # (rows, variables or 1, statistics), weighted; no rows unless asked for
    counts: RowCounts

class Lookup:
    def __init__(
        self, wholes: Sequence[int], codes: Sequence[int], fractions: Sequence[tuple[float, int]]
    ) -> None: ...

class Program:
    def number(self, finite: bool) -> int: ...
    def key(self, count: int, unseen: int) -> int: ...
    def constant(self, value: float) -> int: ...
    def apply(self, name: str, args: Sequence[int]) -> int: ...
    def spline(self, of: int, degree: int, basis: int, knots: Sequence[float]) -> int: ...
    def table(self, of: int, values: Floats) -> int: ...
    def classify(self, count: int, unseen: int, of: int, lookup: Lookup) -> int: ...
    def join(self, count: int, unseen: int, of: tuple[int, int], lookup: Lookup) -> int: ...

class ScoringModel:
    def __init__(
        self,
        program: Program,
        scoring_params: Floats,
        predictors: Sequence[_LinearPredictor],
        kind: str,
        link: str,
        bounds: tuple[int, int],
        *,
        outcomes: int | None = None,  # if unordered, and a covariance follows the utilities
        scores: Sequence[float] | None = None,
        logarithms: bool = False,
    ) -> None: ...

class Predictor:
    def __init__(
        self,
        model: ScoringModel,
        columns: Sequence[tuple[str, int, int]],
        errors: tuple[Floats, bool, float, str, tuple[float, float]] | None,
    ) -> None: ...
    def fill(
        self,
        rows: int,
        numbers: Sequence[_Chunks],
        keys: Sequence[tuple[_Chunks, Lookup]],
        outputs: Sequence[Floats],
    ) -> RowCounts: ...

class Averager:
    def __init__(
        self,
        model: ScoringModel,
        statistics: Sequence[int],
        rates: Sequence[Sequence[_LinearPredictor]],
    ) -> None: ...
    def sum(
        self,
        rows: int,
        numbers: Sequence[_Chunks],
        keys: Sequence[tuple[_Chunks, Lookup]],
        weights: Floats | None,
        each_row: bool = False,
    ) -> StatisticSums: ...

class RowScorer:
    def __new__(
        cls,
        predictor: Predictor,
        numbers: Sequence[str],
        keys: Sequence[tuple[str, dict[Any, int], Callable[[Any], int | None]]],
        outputs: Sequence[str],
        classes: Sequence[object] | None,
    ) -> Self: ...
    def __call__(self, row: Any) -> dict[str, Any]: ...
