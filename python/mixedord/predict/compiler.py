"""Stored expressions, factors and groups as a program for the prediction engine in Rust.

A program is a list of steps. Each computes one number or one code for every row, from the input
columns and earlier steps, and is known by its position in the list.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from math import nan, prod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mixedord import _core
from mixedord.design.expressions import col, columns_read
from mixedord.design.info import Column, DesignInfo, Expr, Level, Scalar, Term
from mixedord.design.observed import LOWER, UPPER
from mixedord.errors import listing
from mixedord.predict.level_codes import LevelCodes


class HeldValues(NamedTuple):
    """Variables that are held fixed instead of being read from the rows."""

    values: Mapping[Expr, float] = {}  # by "col" or "is" leaf
    shares: Mapping[Expr, Sequence[float]] = {}  # by a factor's source


class CodeStep(NamedTuple):
    """A step that gives codes: those below `known`, then one for new and one for missing values."""

    step: int
    known: int


class CellColumn(NamedTuple):
    """A design column: `share` times its value, on the rows whose cell has this `code`."""

    column: Column
    code: int
    fixed: tuple[int, ...]  # its levels of the factors that are held fixed
    share: float


class GroupKey(NamedTuple):
    """A column of group ids."""

    position: int  # in `Compiler.keys`
    outermost: bool  # not nested in another


class Refusal(NamedTuple):
    """Why a step can stop the engine, and the input columns to quote in the message."""

    columns: Collection[str]
    reason: str


def is_empty(column: Column) -> bool:
    """Whether the fit had no rows in this column's cell."""
    return column.status == "empty" or column.vacant


class Compiler:
    """Adds each step once. `numbers` and `keys` are the input columns, in the engine's order."""

    def __init__(
        self,
        design: DesignInfo,
        new_levels: str = "error",
        held_values: HeldValues | None = None,
        program: _core.Program | None = None,
    ) -> None:
        self.design = design
        self.program = _core.Program() if program is None else program
        self.numbers: list[str] = []
        self.bounds: tuple[str, ...] = ()  # the numbers that `design.observed` must compute
        self.keys: list[tuple[str, LevelCodes]] = []
        self.group_keys: dict[str, GroupKey] = {}
        self.strict = new_levels == "error"
        self.held_values = held_values or HeldValues()
        self._steps: dict[object, int] = {}
        self.refusals: dict[int, Refusal] = {}
        self.one = self.constant(1.0)

    @property
    def columns(self) -> list[str]:
        """The columns of the data that the inputs come from."""
        names = [name for name in self.numbers if name not in self.bounds]
        if self.bounds:
            names += [name for part in self.design.outcome.parts for name in columns_read(part)]
        return list(dict.fromkeys([*names, *(name for name, _ in self.keys)]))

    def read_bounds(self) -> tuple[Expr, Expr]:
        """The observed bounds as two inputs, for an outcome whose rules the engine lacks."""
        self.bounds = (LOWER, UPPER)
        return col(LOWER), col(UPPER)

    def _once(self, key: object, make: Callable[[], int]) -> int:
        if key not in self._steps:
            self._steps[key] = make()
        return self._steps[key]

    def constant(self, value: float) -> int:
        return self._once(("num", value), lambda: self.program.constant(value))

    def apply(self, op: str, *args: int) -> int:
        if op == "mul" and self.one in args:
            return args[1] if args[0] == self.one else args[0]
        return self._once((op, args), lambda: self.program.apply(op, args))

    def table(self, codes: CodeStep, values: ArrayLike, new: float = 0.0) -> int:
        """A number for each known code, `new` for a new value, and NaN for a missing one."""
        return self.program.table(codes.step, np.append(values, [new, nan]))

    def number(self, expr: Expr, finite: bool = True) -> int:
        """The step that computes `expr`. An infinite input is refused if it must be `finite`."""
        if expr.op == "num":
            return self.constant(expr.numbers[0])
        if expr.op in ("col", "is"):
            if expr in self.held_values.values:
                return self.constant(self.held_values.values[expr])
            return self._once((expr, finite), lambda: self._leaf(expr, finite))
        args = [self.number(arg, finite) for arg in expr.args]
        if expr.op != "bspline":
            return self.apply(expr.op, *args)
        degree, basis, *knots = expr.numbers
        return self._once(
            (args[0], expr.numbers),
            lambda: self.program.spline(args[0], int(degree), int(basis), knots),
        )

    def _leaf(self, expr: Expr, finite: bool) -> int:
        if expr.op == "is":
            return self.table(self._key(expr.text, self._codes(expr.text, [expr.label]), 1), [1.0])
        self.numbers.append(expr.text)
        step = self.program.number(finite)
        self.refusals[step] = Refusal((expr.text,), "which is not finite. Make it null.")
        return step

    def _codes(self, name: str, levels: Sequence[Scalar], labels: Sequence[str] = ()) -> LevelCodes:
        return LevelCodes(levels, labels, self.design.labels_of(name), name)

    def _numbers(self, level_codes: LevelCodes) -> _core.Lookup:
        return level_codes.lookup

    def _pairs(self, codes: Mapping[int, int]) -> _core.Lookup:
        return _core.Lookup(list(codes), list(codes.values()), [])

    def _key(self, name: str, level_codes: LevelCodes, unseen: int) -> CodeStep:
        self.keys.append((name, level_codes))
        known = len(level_codes.levels)
        return CodeStep(self.program.key(known, unseen), known)

    def _join(
        self,
        left: CodeStep | None,
        right: CodeStep,
        pairs: list[int],
        refuse_new: bool,
        refused: Iterable[int] = (),
    ) -> tuple[CodeStep, list[int]]:
        """A step that codes the known `pairs` of two steps' codes, and the code of each pair.

        A pair is written `left * right.known + right`. With no left step, the right one serves.
        """
        if left is None:
            return right, pairs
        codes = {pair: code for code, pair in enumerate(dict.fromkeys(pairs))}
        table = codes | dict.fromkeys(refused, _core.REFUSED)
        unseen = _core.REFUSED if refuse_new else len(codes)
        step = self.program.join(len(codes), unseen, (left.step, right.step), self._pairs(table))
        return CodeStep(step, len(codes)), [codes[pair] for pair in pairs]

    def factor(
        self, name: str, source: Expr, levels: Sequence[Scalar], labels: Sequence[str]
    ) -> CodeStep:
        """Each row's level. A new one is refused, or counts as missing."""

        def make() -> int:
            level_codes = self._codes(source.text if source.op == "col" else name, levels, labels)
            unseen = _core.REFUSED if self.strict else level_codes.missing
            if source.op == "col":
                step = self._key(source.text, level_codes, unseen).step
            else:
                step = self.program.classify(
                    len(levels), unseen, self.number(source), self._numbers(level_codes)
                )
            self.refusals[step] = Refusal(
                [column for column in columns_read(source) if column in self.columns],
                f"but the fit knows only these levels of {name!r}: {listing(labels)}. "
                "Correct it, or pass new_levels='null' for a null result.",
            )
            return step

        return CodeStep(self._once(("factor", source, tuple(levels)), make), len(levels))

    def cells(self, term: Term, refuse_empty: bool) -> tuple[CodeStep | None, list[CellColumn]]:
        """Each row's cell among the term's factors that are not held fixed, and its columns."""
        shares = [self.held_values.shares.get(factor.source) for factor in term.factors]
        held = {i: share for i, share in enumerate(shares) if share is not None}
        cells = None
        codes = [0] * len(term.columns)
        for i, factor in enumerate(term.factors):
            if i in held:
                continue
            own = self.factor(factor.name, factor.source, factor.levels, factor.labels)
            pairs = [c * own.known + x.cell[i] for c, x in zip(codes, term.columns, strict=True)]
            empty = []
            if refuse_empty and self.strict and not held and i == len(term.factors) - 1:
                empty = [pair for pair, x in zip(pairs, term.columns, strict=True) if is_empty(x)]
            cells, codes = self._join(cells, own, pairs, False, empty)
            if cells != own:
                self.refusals[cells.step] = Refusal(
                    dict.fromkeys(name for f in term.factors for name in columns_read(f.source)),
                    f"a cell of {term.name} in which the fit had no rows, so it cannot be "
                    "predicted. Pass new_levels='null' for a null result.",
                )
        columns = []
        for column, code in zip(term.columns, codes, strict=True):
            fixed = tuple(column.cell[i] for i in held)
            share = prod(held[i][column.cell[i]] for i in held)
            columns.append(CellColumn(column, code, fixed, share))
        return cells, columns

    def groups(
        self, level: Level, keys: Sequence[Sequence[Scalar]], refuse: bool
    ) -> tuple[CodeStep, list[int]]:
        """Each row's group, and the fitted group that each code stands for."""
        groups = None
        codes = [0] * len(keys[0])
        for i, (name, ids) in enumerate(zip(level.keys, keys, strict=True)):
            known = self._codes(name, list(dict.fromkeys(ids)))
            self.group_keys.setdefault(name, GroupKey(len(self.keys), outermost=i == 0))
            own = self._key(name, known, _core.REFUSED if refuse else len(known.levels))
            pairs = [c * own.known + known.codes[x] for c, x in zip(codes, ids, strict=True)]
            self.refusals[own.step] = Refusal(
                level.keys[: i + 1],
                f"a group of {level.name!r} that the fit never saw. Pass new_groups='marginal' "
                "to average over its effects, or 'zero'.",
            )
            groups, codes = self._join(groups, own, pairs, refuse)
            self.refusals[groups.step] = self.refusals[own.step]
        assert groups is not None
        order = [0] * groups.known
        for group, code in enumerate(codes):
            order[code] = group
        return groups, order
