"""The steps that predict/compiler.py asks of the engine, as values of a query.

A step that gives codes has null for a missing value, where the engine has a code of its own.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from math import floor, isnan, log10, nan, prod
from typing import NamedTuple, NoReturn, cast

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats, Scalar
from mixedord.design.expressions import spline_pieces
from mixedord.design.identity import codes_by_label
from mixedord.design.info import DesignInfo
from mixedord.predict.compiler import Compiler
from mixedord.predict.level_codes import LevelCodes
from mixedord.predict.linear_predictors import CompiledPredictor
from mixedord.sql.arithmetic import COMPARISONS, LOGARITHMS, OPERATIONS, polynomial, snapped
from mixedord.sql.keys import CODE, SqlCodes, is_missing, number_keys
from mixedord.sql.query import DOUBLE, INFINITY, NAN, Query, inexpressible, number, total
from mixedord.sql.shifts import shifted

# A term of a linear predictor is kept within this many powers of ten, so that their sum is finite.
_WIDEST_TERM = 300
_SAME_LEVEL = 1e-14  # the relative error of a level that the database computes from a logarithm


class _Codes(NamedTuple):
    """A step that gives codes, before it is known what to say of a refused value."""

    found: str  # null for a new value
    is_missing: str
    known: int
    unseen: int
    refuses_some: bool = False  # whether `found` may be `_core.REFUSED`


class SqlCompiler(Compiler):
    def __init__(self, design: DesignInfo, new_levels: str, query: Query) -> None:
        self.sql = SqlProgram(self, query)
        super().__init__(design, new_levels, program=cast(_core.Program, self.sql))

    def read_bounds(self) -> NoReturn:
        raise inexpressible(f"the observed outcome {self.design.outcome.name}")

    def _codes(self, name: str, levels: Sequence[Scalar], labels: Sequence[str] = ()) -> LevelCodes:
        return SqlCodes(levels, labels, self.design.labels_of(name), name)

    def _numbers(self, level_codes: LevelCodes) -> _core.Lookup:
        return cast(_core.Lookup, level_codes.numbers)

    def _pairs(self, codes: Mapping[int, int]) -> _core.Lookup:
        return cast(_core.Lookup, codes)


class SqlProgram:
    """Has the methods of `_core.Program`. Its look-ups are plain mappings."""

    def __init__(self, compiler: Compiler, query: Query) -> None:
        self._compiler = compiler
        self.query = query
        self._steps: list[float | str | _Codes] = []
        self._finite_inputs: dict[str, str] = {}  # by their columns' names
        self._logarithms: set[str] = set()
        self._inexact: set[str] = set()  # the logarithms, and all that is computed from them

    def __getattr__(self, name: str) -> NoReturn:
        """A kind of step that the engine has, and this class has not."""
        if name.startswith("_"):
            raise AttributeError(name)
        raise inexpressible(f"the operation {name!r}")

    def _push(self, step: float | str | _Codes) -> int:
        self._steps.append(step)
        return len(self._steps) - 1

    def column(self, step: int) -> str:
        """The name of a step's value in the query."""
        own = self._steps[step]
        if isinstance(own, str):
            return own
        if not isinstance(own, _Codes):
            return self.query.let(number(own))
        found = self.query.let(own.found, CODE)
        cases = f"WHEN {own.is_missing} THEN NULL WHEN {found} < {own.known} THEN {found}"
        if own.unseen == _core.REFUSED:
            cases += f" ELSE {self._refusal(step)}"
        elif own.refuses_some:
            cases += f" WHEN {found} = {_core.REFUSED} THEN {self._refusal(step)}"
        if own.unseen == own.known:
            cases += f" ELSE {own.known}"
        return self.query.let(f"CASE {cases} END", CODE)

    def _refusal(self, step: int) -> str:
        names, reason = self._compiler.refusals[step]
        values = [f"{self.query.text(f'{name!r} = ')} || {self._text(name)}" for name in names]
        return self.query.refusal(f", {reason}", " || ' and ' || ".join(values))

    def _text(self, name: str) -> str:
        return self.query.let(self._input(name), "TEXT")

    def _input(self, name: str) -> str:
        design = self._compiler.design
        for shift in design.shifts:
            if shift.name == name:
                return shifted(self.query, design, shift)
        return self.query.column(name)

    def constant(self, value: float) -> int:
        return self._push(float(value))

    def number(self, finite: bool) -> int:
        query = self.query
        name = self._compiler.numbers[-1]
        source = self._input(name)
        value = query.dialect.as_double(source)
        value_labels = self._compiler.design.labels_of(name)
        if value_labels is not None:
            codes = {text: float(code) for text, code in codes_by_label(value_labels).items()}
            labelled = query.look_up(source, codes, DOUBLE)
            is_text = f"NOT {query.dialect.is_number(source)}"
            value = f"COALESCE(CASE WHEN {is_text} THEN {labelled} END, {value})"
        value = query.let(f"NULLIF({value}, {NAN})")
        if finite:
            self._finite_inputs[name] = value
        return self._push(value)

    def has_result(self, condition: str) -> str:
        """Whether a row meets `condition`. If not, an infinite input stops the query."""
        cases = [f"WHEN {condition} THEN 1"]
        for name, value in self._finite_inputs.items():
            quoted = f"{self.query.text(f'{name!r} = ')} || CAST({value} AS TEXT)"
            refusal = self.query.refusal(", which is not finite. Make it null.", quoted)
            cases.append(f"WHEN abs({value}) = {INFINITY} THEN {refusal}")
        return self.query.let(f"CASE {' '.join(cases)} ELSE 0 END = 1", None)

    def apply(self, name: str, args: Sequence[int]) -> int:
        if name not in OPERATIONS:
            raise inexpressible(f"the operation {name!r}")
        constants = [own for step in args if isinstance(own := self._steps[step], float)]
        if name == "mul" and len(constants) == 2:
            return self.constant(prod(constants))
        values = list(map(self.column, args))
        if name in COMPARISONS:
            for own, other in ((0, 1), (1, 0)):
                if values[own] in self._logarithms:
                    values[own] = self.query.let(snapped(values[own], values[other]))
        result = self.query.let(OPERATIONS[name](*values))
        if name in LOGARITHMS:
            self._logarithms.add(result)
        if name in LOGARITHMS or self._inexact.intersection(values):
            self._inexact.add(result)
        return self._push(result)

    def spline(self, of: int, degree: int, basis: int, knots: Sequence[float]) -> int:
        """Each piece is a polynomial in the distance from its knot, over the knots' range."""
        query = self.query
        x = self.column(of)
        width = knots[-1] - knots[0]
        farthest = 10 ** (_WIDEST_TERM // 2 // max(degree, 1))
        cases = []
        for start, end, coefficients in spline_pieces(degree, basis, tuple(knots)):
            below = "ELSE" if end is None else f"WHEN {x} < {number(end)} THEN"
            if not coefficients.any():
                cases.append(f"{below} 0")
                continue
            gap = query.let(OPERATIONS["sub"](x, query.let(number(start))))
            gap = query.let(OPERATIONS["div"](gap, query.let(number(width))))
            t = query.let(f"CASE WHEN abs({gap}) < 1e-18 THEN 0 ELSE {gap} END")
            scaled = coefficients * width ** np.arange(degree + 1.0)
            cases.append(f"{below} {polynomial(t, scaled.tolist())}")
        reach = f"{number(knots[0] - farthest * width)} AND {number(knots[0] + farthest * width)}"
        undefined = f"WHEN {x} IS NULL OR {x} NOT BETWEEN {reach} THEN NULL"
        return self._push(query.let(f"CASE {undefined} {' '.join(cases)} END"))

    def table(self, of: int, values: Floats) -> int:
        """`values` has an entry for each known code, then for a new value and a missing one."""
        code = self.column(of)
        *entries, missing = values.tolist()
        assert isnan(missing)
        usual = Counter(x for x in entries if not isnan(x)).most_common(1) or [(0.0, 0)]
        default = usual[0][0]
        others = {str(i): entry for i, entry in enumerate(entries) if entry != default}
        found = f"COALESCE({self.query.look_up(code, others, DOUBLE)}, {number(default)})"
        return self._push(
            self.query.let(f"CASE WHEN {code} IS NOT NULL THEN NULLIF({found}, {NAN}) END")
        )

    def key(self, known: int, unseen: int) -> int:
        name, codes = self._compiler.keys[-1]
        assert isinstance(codes, SqlCodes)
        value = self._input(name)
        found = codes.find_in(self.query, value)
        return self._push(_Codes(found, is_missing(self.query, value), known, unseen))

    def classify(self, known: int, unseen: int, of: int, codes: Mapping[float, int]) -> int:
        value = self.column(of)
        key = self.query.dialect.number_key(self.query.let(value, "TEXT"))
        found = self.query.look_up(key, number_keys(codes), CODE)
        if value in self._inexact:
            cases = [f"WHEN {found} IS NOT NULL THEN {found}"]
            for level, code in codes.items():
                margin = _SAME_LEVEL * abs(level)
                ends = f"{number(level - margin)} AND {number(level + margin)}"
                cases.append(f"WHEN {value} BETWEEN {ends} THEN {code}")
            found = f"CASE {' '.join(cases)} END"
        return self._push(_Codes(found, f"{value} IS NULL", known, unseen))

    def join(self, known: int, unseen: int, of: Sequence[int], codes: Mapping[float, int]) -> int:
        left, right = map(self.column, of)
        outer, inner = (cast(_Codes, self._steps[step]).known for step in of)
        are_known = f"{left} < {outer} AND {right} < {inner}"
        pair = f"CASE WHEN {are_known} THEN {left} * {inner} + {right} END"
        found = self.query.look_up(pair, number_keys(codes), CODE)
        lacks_one = f"{left} IS NULL OR {right} IS NULL"
        refuses_some = _core.REFUSED in codes.values()
        return self._push(_Codes(found, lacks_one, known, unseen, refuses_some))

    def linear(self, predictor: CompiledPredictor, values: Floats) -> str:
        """A linear predictor at the parameters `values`. It is null unless it is finite."""
        terms = []
        for step, cell, positions in predictor:
            coefficients = values[list(positions)]
            sizes = np.abs(coefficients[np.isfinite(coefficients) & (coefficients != 0)])
            if cell is None:
                coefficient = number(coefficients[0])
            else:
                coefficient = self.column(self.table(cell, coefficients))
            own = self._steps[step]
            if isinstance(own, float):
                factor = number(own if np.isfinite(own) else nan)
                terms.append(coefficient if own == 1 else f"{coefficient} * {factor}")
                continue
            x = self.column(step)
            least = -_WIDEST_TERM - floor(log10(sizes.min(initial=1.0)))
            most = _WIDEST_TERM - floor(log10(sizes.max(initial=1.0)))
            terms.append(
                f"{coefficient} * CASE WHEN abs({x}) < 1e{least} THEN 0 "
                f"WHEN abs({x}) < 1e{most} THEN {x} END"
            )
        return self.query.let(total(terms))
