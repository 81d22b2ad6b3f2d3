"""A callable for services: one row or NumPy arrays in, a dict out. It never calls polars."""

import sys
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mixedord import _core, pickles
from mixedord.data.censored_cells import looks_censored
from mixedord.data.frames import require_columns
from mixedord.data.spelling import number_in, plain
from mixedord.design.identity import censored_input, codes_by_label
from mixedord.design.info import ValueLabels
from mixedord.errors import DataError, ModelError
from mixedord.predict.level_codes import LevelCodes
from mixedord.predict.plan import Chunks, EngineInputs, PredictionPlan
from mixedord.predict.request import check_request, is_list
from mixedord.predict.tally import BatchTally
from mixedord.results import Results

_NATIVE = frozenset(map(np.dtype, ("f8", "f4", "i8", "i4", "i2", "i1", "u4", "u2", "u1")))


class Scorer(_core.RowScorer):
    """A fit's predictions as a function of a dict, for use in a service.

    `Fit.scorer` makes one. It evaluates transforms and look-ups itself and calls neither polars nor
    SciPy, so it can be shared between threads, pickled, and used in forked workers.

    Call it with a dict that has the keys in `inputs`. One row gives a dict of floats. Arrays or
    lists give a dict of NumPy arrays, and a single value among them stands for every row. NaN takes
    the place of null; the statistic "class" gives the category, or None. Lagged inputs are passed
    by name, such as "lag(x, 1)". The quickest inputs are plain Python numbers and strings, or
    contiguous float64 arrays, which are not copied.

    Attributes
    ----------
    inputs : tuple of str
        The keys that it reads.
    outputs : tuple of str
        The keys that it returns, which are the columns of `Fit.predict`.

    Examples
    --------
    >>> import mixedord as mo
    >>> fit = mo.ologit("grade ~ pretest + program", mo.datasets.students(500))
    >>> score = fit.scorer(outcome="A")
    >>> score.inputs, score.outputs
    (('pretest', 'program'), ('pr_A',))
    >>> round(score({"pretest": 0.4, "program": "online"})["pr_A"], 3)
    0.233
    >>> score({"pretest": [0.4, None], "program": "online"})["pr_A"].round(3).tolist()
    [0.233, nan]
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    _plan: PredictionPlan
    _results: Results
    _warned: set[str]  # the group columns in which a batch had no known id
    _keywords: dict[str, Any]  # as the user gave them, since those last across releases

    def __new__(cls, results: Results, statistic: str | None = None, **options: Any) -> Self:
        options = {name: list(x) if is_list(x) else x for name, x in options.items()}
        plan = PredictionPlan(results, check_request(results, statistic, options))
        if plan.compiler.bounds:
            raise ModelError(
                f"A scorer does not read the outcome {results.design.outcome.name}, which "
                f"statistic={statistic!r} needs. Use fit.predict or fit.expr."
            )
        # Interned names are found in a dict literal by their address alone.
        numbers = list(map(sys.intern, plan.compiler.numbers))
        outputs = tuple(map(sys.intern, plan.names))
        keys = [
            (sys.intern(name), known.spellings, known.find) for name, known in plan.compiler.keys
        ]
        self = super().__new__(cls, plan.predictor, numbers, keys, outputs, plan.classes)
        self.inputs = tuple(plan.compiler.columns)
        self.outputs = outputs
        self._plan = plan
        self._results = results
        self._warned = set()
        self._keywords = {"statistic": statistic, **options}
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return pickles.reduce("Scorer", self._results, **self._keywords)

    def __repr__(self) -> str:
        return f"<Scorer of {self._results.model}: {self.inputs} -> {self.outputs}>"

    def _score(self, data: object) -> dict[str, Any]:
        """The engine calls this for arrays, and for any row that needs a warning or an error."""
        if not isinstance(data, Mapping):
            raise DataError(
                f"A scorer takes a dict of one row or of arrays, not {type(data).__name__}. "
                "Use fit.predict for a frame."
            )
        with self._plan.explaining_absent_groups():
            require_columns(self.inputs, [str(key) for key in data])
        arrays = {name: _array(name, data[name]) for name in self.inputs or data}
        lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
        rows = max(lengths.values(), default=1)
        for name, length in lengths.items():
            if length != rows:
                raise DataError(f"Column {name!r} has {length:,} values but another has {rows:,}.")
        arrays = {name: np.broadcast_to(array, rows) for name, array in arrays.items()}
        plan = self._plan
        labels_of = self._results.design.labels_of
        numbers: list[Chunks] = [
            [_numbers(name, arrays[name], labels_of(name))] for name in plan.compiler.numbers
        ]
        keys = [_keys(arrays[name], level_codes) for name, level_codes in plan.compiler.keys]
        inputs = EngineInputs(rows, numbers, keys, arrays, bool(lengths))
        outputs: list[NDArray[Any]] = plan.run(inputs)[0]
        if rows > 1:
            BatchTally(warned=self._warned).count(plan.compiler, inputs).report(plan.compiler)
        if plan.classes is not None:
            positions = np.nan_to_num(outputs[0], nan=-1).astype(np.intp)
            outputs = [np.array([*plan.classes, None], dtype=object)[positions]]
        values = outputs if lengths else [output.item() for output in outputs]
        return dict(zip(self.outputs, values, strict=True))


def _array(name: str, value: object) -> NDArray[Any]:
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.array(None), value.data.astype(object))
    # NumPy would turn a list of numbers and text into text, and round long ids among floats.
    exact = isinstance(value, list | tuple) or not hasattr(value, "__array__")
    try:
        array = np.asarray(value, dtype=object if exact else None)
    except (TypeError, ValueError) as error:
        raise DataError(f"Column {name!r} could not be converted: {error}") from error
    nested = array.dtype == object and any(isinstance(x, list | dict | set) for x in array.flat)
    if array.ndim > 1 or nested:
        raise DataError(f"Column {name!r} must be one value, or a vector of values.")
    return array


def _native(array: NDArray[Any]) -> NDArray[Any] | None:
    """The array as the engine reads it, if it holds numbers that lose nothing on the way."""
    if array.dtype == np.bool_:
        array = array.view(np.uint8)
    return np.require(array, requirements=("C", "A")) if array.dtype in _NATIVE else None


def _numbers(name: str, array: NDArray[Any], value_labels: ValueLabels | None) -> NDArray[Any]:
    if (native := _native(array)) is not None:
        return native
    if array.dtype.kind in "iuf":
        return array.astype(np.float64)
    values = [plain(value) for value in array]
    if value_labels is not None:
        codes = codes_by_label(value_labels)
        for text in {value for value in values if isinstance(value, str)}:
            number = number_in(text)  # a code with no label is written as itself
            codes.setdefault(text, text if number is None else number)
        values = [codes[value] if isinstance(value, str) else value for value in values]
    for value in values:
        if looks_censored(value):
            raise censored_input(name, value)
        if isinstance(value, str) or (isinstance(value, int) and abs(value) > 1e308):
            raise DataError(
                f"Column {name!r} must be a number here but holds {str(value)[:40]!r}. "
                "Convert it to numbers, with None for missing values."
            )
    return np.array(values, dtype=np.float64)


def _keys(array: NDArray[Any], level_codes: LevelCodes) -> tuple[Chunks, _core.Lookup]:
    native = _native(array)
    if native is not None and not level_codes.doubtful_numbers:
        return [native], level_codes.lookup
    places: dict[Any, int] = {}
    values = array if array.dtype.kind in "Mm" else array.tolist()
    try:
        codes = [places.setdefault(value, len(places)) for value in values]
    except TypeError as error:
        raise DataError(f"A level or id must be a number, text or a date: {error}.") from error
    return [np.array(codes, np.uint32)], level_codes.recode(list(places))
