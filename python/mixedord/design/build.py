"""From a formula and data to the design info and the model matrices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from mixedord.data.frames import AnyFrame, as_frame, is_text
from mixedord.data.label_codes import recall_codes
from mixedord.design.contrasts import INTERCEPT, TermCoder
from mixedord.design.encode import encode_sample
from mixedord.design.expressions import (
    col,
    columns_read,
    design_columns,
    expressions,
    fold,
    to_polars,
)
from mixedord.design.factors import Contrast, check_groupable
from mixedord.design.identity import with_value_labels
from mixedord.design.info import DesignInfo, Equation, Expr, Level, Outcome, Scalar
from mixedord.design.levels import learn_levels
from mixedord.design.matrices import ModelMatrices
from mixedord.design.sample import LoadedSample, Sample, draw_sample
from mixedord.design.screen import RowRequirements, row_requirements
from mixedord.design.shifts import add_shifts
from mixedord.design.transforms import Transforms, is_pending, known_parts
from mixedord.design.variables import ExpressionBuilder, arguments
from mixedord.errors import DataError, FormulaError, ModelError, Notes
from mixedord.formula.nodes import Node
from mixedord.formula.terms import Formula, Product, Side, parse_formula, parse_side

MOST_PARAMETERS = 5000


class OutcomeReader(Protocol):
    """The part of a `Family` that decides the design."""

    has_cutpoints: bool = False  # which take the place of an intercept
    has_residual_variance: bool = False

    def check_formula(self, right: Side) -> None:
        """Refuse what this family's formulas cannot hold."""

    def adapt_levels(self, design: DesignInfo) -> tuple[Level, ...]:
        """The levels with this family's effects, from those that the formula writes."""
        return design.levels

    def read_outcome(self, node: Node, builder: ExpressionBuilder) -> tuple[Outcome, Contrast]:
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
    extra: tuple[str, ...] = ()  # columns for ModelMatrices.extra; a null drops the row
    weights: tuple[str, ...] = ()  # likewise, and so does a zero
    frequency: str | None = None  # the row weight by which the most frequent level is found
    keep: str | None = None  # a Boolean column: a subset that the DesignInfo does not remember
    may_saturate: bool = False  # whether there may be more parameters than rows


def prepare(
    request: DesignRequest,
    data: object,
    notes: Notes,
    check: Callable[[DesignInfo], None] | None = None,
) -> tuple[DesignInfo, ModelMatrices]:
    """Learn the design of `data` and encode it, sharing the work between the two.

    `check` may refuse the design before its matrices take any memory.
    """
    design, sample = learn_sample(request, as_frame(data, columns(request)), notes)
    assert isinstance(sample, LoadedSample)
    if check is not None:
        check(design)
    return design, encode_sample(design, sample, (*request.extra, *request.weights))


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


class _ParsedModel:
    """A model as expressions, before its levels and constants are learned from the sample."""

    def __init__(self, request: DesignRequest, frame: AnyFrame) -> None:
        self.request = request
        formula, self.het, self.nominal = _parse(request)
        self.right = formula.right
        schema = frame.collect_schema()
        for name, dtype in schema.items():
            check_groupable(name, dtype)
        self.builder = builder = ExpressionBuilder(frame, schema)
        nodes = (node for side in (self.right, self.het, self.nominal) for node in side.variables())
        self.variables = {node: builder.variable(node) for node in dict.fromkeys(nodes)}
        if (formula.outcome,) in self.right.terms:
            written = formula.outcome.written
            raise FormulaError(f"The outcome {written} is also a term. Remove the term.")
        outcome, self.contrast = request.family.read_outcome(formula.outcome, builder)
        mean = self.offset(self.right)
        scale = self.offset(self.het)
        tests = [self.argument(node) for node in self.right.subsets]
        if any(map(is_pending, tests)):
            raise FormulaError("subset() cannot use center() or scale(), which depend on it.")
        for name in filter(None, (*request.weights, request.frequency)):
            builder.numeric(col(name))
        if builder.shifts and request.time is None:
            raise ModelError(
                f"{next(iter(builder.shifts))} needs time=, the column of periods, and for "
                "panel data also panel=."
            )
        self.design = DesignInfo(
            outcome,
            mean,
            scale,
            shifts=tuple(builder.shifts.values()),
            panel=request.panel,
            time=request.time,
            subset=fold("and", tests) if tests else None,
            panel_is_text=request.panel is not None and is_text(schema[request.panel]),
        )

    def argument(self, call: Node) -> Expr:
        return self.builder.numeric(self.builder.source(arguments(call)["x"]))

    def offset(self, side: Side) -> Equation:
        if not side.offsets:
            return Equation()
        inner = [arguments(call)["x"] for call in side.offsets]
        name = " + ".join(node.name for node in inner)
        return Equation((), fold("add", [self.argument(call) for call in side.offsets]), name)

    def requirements(self) -> RowRequirements:
        request = self.request
        values = [(expr, v.name) for v in self.variables.values() for expr in v.values]
        values += [*expressions(self.design.mean), *expressions(self.design.scale)]
        names = [key for bar in self.right.bars for key in bar.keys]
        names += [*request.extra, *request.weights, *filter(None, [request.frequency])]
        values += [(col(name), name) for name in names]
        return row_requirements(self.design, values, request.weights, request.keep)

    def split_terms(self) -> tuple[list[Product], list[Product]]:
        """The terms of the formula that keep one slope, and those of nominal=.

        `a` and `C(a, base=2)` are one factor. It takes its options from nominal= if that has
        `C()`, and otherwise from the formula.
        """

        def identity(node: Node) -> Node | Expr:
            variable = self.variables[node]
            return variable.values[0] if variable.is_whole_factor and not variable.omitted else node

        def key(term: Product) -> frozenset[Node | Expr]:
            return frozenset(map(identity, term))

        written = {key(term): term for term in self.right.terms}
        freed = []
        for term in self.nominal.terms:
            spelling = {identity(node): node for node in written.get(key(term), term)}
            freed.append(tuple(n if n.calls("C") else spelling[identity(n)] for n in term))
        taken = set(map(key, freed))
        return [term for term in self.right.terms if key(term) not in taken], freed

    def pending_values(self, required: RowRequirements) -> dict[Expr, str]:
        """The required values, with that of `censored()` if it has something to learn."""
        outcome = self.design.outcome
        return {x: outcome.name for x in outcome.parts if is_pending(x)} | required.values

    def learn_transforms(self, frame: AnyFrame, required: RowRequirements) -> None:
        """Learn center(), scale(), poly() and bs() from the rows that have their inputs."""
        inputs = {
            part: name
            for expr, name in self.pending_values(required).items()
            for part in known_parts(expr)
            if columns_read(part)
        }
        outcome = required.outcome
        bounded = None if outcome and any(map(is_pending, outcome.parts)) else outcome
        sample = draw_sample(frame, replace(required, values=inputs, outcome=bounded), Notes())
        transforms = Transforms(sample)
        for node, variable in self.variables.items():
            values = tuple(map(transforms.apply, variable.values))
            self.variables[node] = replace(variable, values=values)
        self.design = replace(
            self.design,
            outcome=transforms.apply_to_fields(self.design.outcome),
            mean=transforms.apply_to_fields(self.design.mean),
            scale=transforms.apply_to_fields(self.design.scale),
        )


def learn_sample(
    request: DesignRequest, frame: AnyFrame, notes: Notes
) -> tuple[DesignInfo, Sample]:
    """The design and its sample, from a frame that has the `columns` of the request."""
    model = _ParsedModel(request, frame)
    frame = add_shifts(frame, model.design)  # type: ignore[type-var]
    required = model.requirements()
    if any(map(is_pending, model.pending_values(required))):
        model.learn_transforms(frame, required)
        required = model.requirements()
    design = model.design
    # Which ranges span every category, and so are missing, is known only once the categories are.
    is_provisional = design.outcome.has_ranges
    sample = draw_sample(frame, required, Notes() if is_provisional else notes)
    weight = request.frequency
    outcome = request.family.learn_outcome(design.outcome, model.contrast, sample, request, notes)
    if is_provisional:
        sample = draw_sample(frame, replace(required, outcome=outcome), notes)
    coder = TermCoder(model.variables, sample, weight, notes)
    # A term in nominal= leaves the mean equation, and the two are coded as one.
    common, freed = model.split_terms()
    ordered = request.family.has_cutpoints
    terms = coder.terms([*common, *freed], ordered or model.right.contrasted)
    intercept = [INTERCEPT] if model.right.intercept and not ordered else []
    design = replace(
        design,
        outcome=outcome,
        mean=replace(design.mean, terms=(*terms[: len(common)], *intercept)),
        scale=replace(design.scale, terms=tuple(coder.terms(model.het.terms, True))),
        nominal=Equation(tuple(terms[len(common) :])),
        levels=learn_levels(model.right.bars, coder),
    )
    design = replace(design, levels=request.family.adapt_levels(design))
    if design.shifts:  # lag(lag(x)) and the like leave steps that nothing reads
        used = design_columns(replace(design, shifts=()))
        design = replace(design, shifts=tuple(s for s in design.shifts if s.name in used))
    _check_size(design, request, sample, weight)
    labels = {name: recall_codes(name, dtype) for name, dtype in frame.collect_schema().items()}
    return with_value_labels(design, labels) if any(labels.values()) else design, sample


def count_fixed_parameters(design: DesignInfo, family: OutcomeReader) -> int:
    """All but those of the random effects, before any collinear columns are omitted."""
    mean, scale, nominal = (
        sum(column.status == "kept" for column in equation.columns)
        for equation in (design.mean, design.scale, design.nominal)
    )
    count = len(family.equations(design.outcome)) * mean + scale
    if family.has_residual_variance:
        count += 1
    return count + family.cutpoints(design.outcome) * (1 + nominal)


def _check_size(
    design: DesignInfo, request: DesignRequest, sample: Sample, weight: str | None
) -> None:
    count = count_fixed_parameters(design, request.family)
    count += sum(len(block.equation.columns) for v in design.levels for block in v.blocks)
    rows = sample.count
    if (
        count > rows
        and not request.may_saturate
        and (weight is None or count > sample.aggregate(to_polars(col(weight)).sum())[0])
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
