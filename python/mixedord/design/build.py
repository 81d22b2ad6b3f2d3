"""From a formula and data to a Coding and its Rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import polars as pl

from mixedord.arrays import Flags
from mixedord.data.frames import as_frame, select_lazily
from mixedord.design.contrasts import INTERCEPT, Coder
from mixedord.design.encode import encode_sample
from mixedord.design.expressions import (
    add_shifts,
    col,
    columns_read,
    equations,
    expressions,
    fold,
    leaves,
    to_polars,
)
from mixedord.design.factors import check_groupable, not_numeric
from mixedord.design.info import DesignInfo, Equation, Expr, Outcome, Scalar
from mixedord.design.levels import learn_levels
from mixedord.design.matrices import ModelMatrices
from mixedord.design.sample import LoadedSample, Sample, draw_sample
from mixedord.design.screen import Needs
from mixedord.design.transforms import Transforms, is_pending, known_parts
from mixedord.design.variables import Contrast, Lowering, arguments
from mixedord.errors import DataError, FormulaError, ModelError, Notes
from mixedord.formula.nodes import Node
from mixedord.formula.terms import Formula, Side, parse_formula, parse_side

MOST_PARAMETERS = 5000


class OutcomeReader(Protocol):
    """The part of a `Family` that decides the design."""

    has_cutpoints: bool = False  # which take the place of an intercept
    has_residual_variance: bool = False

    def check_formula(self, right: Side) -> None:
        """Refuse what this family's formulas cannot hold."""

    def read_outcome(self, node: Node, lowering: Lowering) -> tuple[Outcome, Contrast]:
        """The outcome as far as the formula alone says, with any labels that it gives."""

    def learn_outcome(
        self,
        outcome: Outcome,
        contrast: Contrast,
        sample: Sample,
        request: "DesignRequest",
        notes: Notes,
    ) -> Outcome:
        """The outcome completed from the sample."""

    def cutpoints(self, outcome: Outcome) -> int: ...

    def equations(self, outcome: Outcome) -> dict[str, tuple[int, ...]]:
        """The mean equations by label, each with what it adds to `Parameter.index`."""


@dataclass(frozen=True)
class DesignRequest:
    """All that decides a design, apart from the data."""

    formula: str
    family: OutcomeReader
    het: str | None = None
    nominal: str | None = None
    order: Sequence[Scalar] | None = None
    base: Scalar | None = None
    panel: str | None = None
    time: str | None = None
    extra: tuple[str, ...] = ()  # columns for Rows.extra; a null drops the row
    weights: tuple[str, ...] = ()  # likewise, and so does a zero
    frequency: str | None = None  # the row weight by which the most frequent level is found
    keep: str | None = None  # a Boolean column: a subset that the Coding does not remember


def prepare(request: DesignRequest, data: object, notes: Notes) -> tuple[DesignInfo, ModelMatrices]:
    """Learn the coding of `data` and encode it, sharing the work between the two."""
    design, sample = learn_sample(request, as_frame(data, columns(request)), notes)
    assert isinstance(sample, LoadedSample)
    return design, encode_sample(design, sample, (*request.extra, *request.weights))


def learn(request: DesignRequest, data: object, notes: Notes) -> DesignInfo:
    """The coding alone. A LazyFrame is streamed, in several passes, and never collected whole."""
    names = columns(request)
    frame = select_lazily(data, names) if isinstance(data, pl.LazyFrame) else as_frame(data, names)
    return learn_sample(request, frame, notes)[0]


def encode(
    design: DesignInfo,
    data: object,
    *,
    extra: tuple[str, ...] = (),
    weights: tuple[str, ...] = (),
    keep: Flags | None = None,
    notes: Notes | None = None,
) -> ModelMatrices:
    """Encode `data` as a fit did, dropping rows as it would, and also those not in `keep`.

    There may be no rows, one group, or levels that are absent. An unseen level is an error.
    """
    names = [*columns_read(design), *extra, *weights]
    if isinstance(data, pl.DataFrame):
        names += [shift.name for shift in design.shifts if shift.name in data]
    frame = add_shifts(as_frame(data, names), design)
    if keep is not None:
        frame = frame.with_columns(pl.Series("__keep", keep))
        design = _narrowed(design, "__keep")
    values = [pair for equation in equations(design) for pair in expressions(equation)]
    values += [(col(key), key) for level in design.levels for key in level.keys]
    values += [(col(name), name) for name in (*extra, *weights)]
    lowering = Lowering(frame.schema, partial(not_numeric, frame))
    terms = [term for equation in equations(design) for term in equation.terms]
    numbers = [c.value for term in terms for c in term.columns]
    numbers += [design.mean.offset, design.scale.offset, design.outcome.lower, design.outcome.upper]
    for expr in dict.fromkeys([*numbers, *map(col, weights)]):
        for leaf in leaves(expr) if expr is not None else ():
            lowering.numeric(leaf)
    sample = LoadedSample(frame, _needs(design, values, weights), notes or Notes())
    return encode_sample(design, sample, (*extra, *weights))


def columns(request: DesignRequest) -> tuple[str, ...]:
    """The columns that a request reads."""
    formula, het, nominal = _parse(request)
    names = [*formula.outcome.names(), *formula.right.names(), *het.names(), *nominal.names()]
    settings = (request.panel, request.time, request.frequency, request.keep)
    names += [name for name in settings if name is not None]
    return tuple(dict.fromkeys([*names, *request.extra, *request.weights]))


def _parse(request: DesignRequest) -> tuple[Formula, Side, Side]:
    formula = parse_formula(request.formula)
    het = Side() if request.het is None else parse_side(request.het, "het")
    nominal = Side() if request.nominal is None else parse_side(request.nominal, "nominal")
    for option, side in (("het", het), ("nominal", nominal)):
        if side.bars or side.subsets:
            raise FormulaError(f"{option}= cannot hold a random term or subset().")
    if nominal.offsets:
        raise FormulaError("nominal= cannot hold an offset. Put it in the formula.")
    request.family.check_formula(formula.right)
    return formula, het, nominal


def _narrowed(design: DesignInfo, keep: str | None) -> DesignInfo:
    if keep is None:
        return design
    return replace(design, subset=fold("and", [*filter(None, [design.subset]), col(keep)]))


def _needs(
    outline: DesignInfo, values: Iterable[tuple[Expr, str]], weights: Sequence[str]
) -> Needs:
    outcome = outline.outcome
    response = outcome.source or (outcome.lower if outcome.lower == outcome.upper else None)
    needed = {} if response is None else {response: outcome.name}
    for expr, name in values:
        needed.setdefault(expr, name)
    bounded = outcome if outcome.has_bounds else None
    return Needs(needed, bounded, tuple(weights), outline.subset)


class _Draft:
    """A model whose variables are lowered, but whose levels and constants are not yet learned."""

    def __init__(self, request: DesignRequest, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self.request = request
        formula, self.het, self.nominal = _parse(request)
        self.right = formula.right
        schema = frame.collect_schema()
        for name, dtype in schema.items():
            check_groupable(name, dtype)
        self.lowering = lowering = Lowering(schema, partial(not_numeric, frame))
        nodes = (node for side in (self.right, self.het, self.nominal) for node in side.variables())
        self.variables = {node: lowering.variable(node) for node in dict.fromkeys(nodes)}
        if (formula.outcome,) in self.right.terms:
            written = formula.outcome.written
            raise FormulaError(f"The outcome {written} is also a term. Remove the term.")
        outcome, self.contrast = request.family.read_outcome(formula.outcome, lowering)
        mean, scale = self.offset(self.right), self.offset(self.het)
        tests = [self.argument(node) for node in self.right.subsets]
        if any(map(is_pending, tests)):
            raise FormulaError("subset() cannot use center() or scale(), which depend on it.")
        for name in filter(None, (*request.weights, request.frequency)):
            lowering.numeric(col(name))
        if lowering.shifts and request.time is None:
            raise ModelError(
                f"{next(iter(lowering.shifts))} needs time=, the column of periods, and for "
                "panel data also panel=."
            )
        self.outline = DesignInfo(
            outcome,
            mean,
            scale,
            shifts=tuple(lowering.shifts.values()),
            panel=request.panel,
            time=request.time,
            subset=fold("and", tests) if tests else None,
        )

    def argument(self, call: Node) -> Expr:
        return self.lowering.numeric(self.lowering.source(arguments(call)["x"]))

    def offset(self, side: Side) -> Equation:
        if not side.offsets:
            return Equation()
        inner = [arguments(call)["x"] for call in side.offsets]
        name = " + ".join(node.name for node in inner)
        return Equation((), fold("add", [self.argument(call) for call in side.offsets]), name)

    def needs(self) -> Needs:
        request, outline = self.request, _narrowed(self.outline, self.request.keep)
        values = [(expr, v.name) for v in self.variables.values() for expr in v.values]
        values += [*expressions(outline.mean), *expressions(outline.scale)]
        names = [key for bar in self.right.bars for key in bar.keys]
        names += [*request.extra, *request.weights, *filter(None, [request.frequency])]
        return _needs(outline, [*values, *((col(name), name) for name in names)], request.weights)

    def settle(self, change: Callable[[Expr], Expr]) -> None:
        """Apply `change` to every expression."""

        def changed(expr: Expr | None) -> Expr | None:
            return None if expr is None else change(expr)

        self.variables = {node: v.mapped(change) for node, v in self.variables.items()}
        old, y = self.outline, self.outline.outcome
        self.outline = replace(
            old,
            outcome=replace(
                y, source=changed(y.source), lower=changed(y.lower), upper=changed(y.upper)
            ),
            mean=replace(old.mean, offset=changed(old.mean.offset)),
            scale=replace(old.scale, offset=changed(old.scale.offset)),
        )


def learn_sample(
    request: DesignRequest, frame: pl.DataFrame | pl.LazyFrame, notes: Notes
) -> tuple[DesignInfo, Sample]:
    """The coding and its sample, from a frame that has the `columns` of the request."""
    draft = _Draft(request, frame)
    frame = add_shifts(frame, draft.outline)  # type: ignore[type-var]
    needs = draft.needs()
    if any(map(is_pending, needs.values)):
        parts = {
            part: name
            for expr, name in needs.values.items()
            for part in known_parts(expr)
            if columns_read(part)
        }
        outcome = needs.outcome
        bounded = outcome if outcome and outcome.lower != outcome.upper else None
        draft.settle(
            Transforms(_draw(frame, replace(needs, values=parts, outcome=bounded), Notes())).settle
        )
        needs = draft.needs()
    sample = _draw(frame, needs, notes)

    outline, weight = draft.outline, request.frequency
    outcome = request.family.learn_outcome(outline.outcome, draft.contrast, sample, request, notes)
    coder = Coder(draft.variables, sample, weight, notes)
    # A term in nominal= leaves the mean equation, and the two are coded as one.
    freed = set(map(frozenset, draft.nominal.terms))
    common = [term for term in draft.right.terms if frozenset(term) not in freed]
    ordered = request.family.has_cutpoints
    terms = coder.terms([*common, *draft.nominal.terms], ordered or draft.right.contrasted)
    intercept = [INTERCEPT] if draft.right.intercept and not ordered else []
    design = replace(
        outline,
        outcome=outcome,
        mean=replace(outline.mean, terms=(*terms[: len(common)], *intercept)),
        scale=replace(outline.scale, terms=tuple(coder.terms(draft.het.terms, True))),
        nominal=Equation(tuple(terms[len(common) :])),
        levels=learn_levels(draft.right.bars, coder, notes),
    )
    if design.shifts:  # lag(lag(x)) and the like leave steps that nothing reads
        used = columns_read(replace(design, shifts=()))
        design = replace(design, shifts=tuple(s for s in design.shifts if s.name in used))
    _check_size(design, request.family, sample, weight)
    return design, sample


def _draw(frame: pl.DataFrame | pl.LazyFrame, needs: Needs, notes: Notes) -> Sample:
    known = len(notes.sentences)
    sample = draw_sample(frame, needs, notes)
    if not sample.count:
        reason = "None is in the subset." if needs.subset else "The data are empty."
        raise DataError(f"There are no rows to fit. {' '.join(notes.sentences[known:]) or reason}")
    return sample


def _check_size(
    design: DesignInfo, family: OutcomeReader, sample: Sample, weight: str | None
) -> None:
    mean, scale, nominal = (
        sum(column.status == "kept" for column in equation.columns)
        for equation in (design.mean, design.scale, design.nominal)
    )
    count = len(family.equations(design.outcome)) * mean + family.has_residual_variance
    count += family.cutpoints(design.outcome) * (1 + nominal)
    count += scale + sum(len(block.equation.columns) for v in design.levels for block in v.blocks)
    rows = sample.count
    if count > rows and (
        weight is None or count > sample.aggregate(to_polars(col(weight)).sum())[0]
    ):
        raise DataError(
            f"The model has more parameters ({count:,}) than rows ({rows:,}). "
            "Use fewer terms or categories."
        )
    check_parameters(count)


def check_parameters(count: int) -> None:
    if count > MOST_PARAMETERS:
        raise ModelError(
            f"The model has {count:,} parameters, and the limit is {MOST_PARAMETERS:,}. "
            "Make a factor with many levels a random effect: (1 | name)."
        )
