"""A sample and a fixed DesignInfo to the arrays that the likelihood reads."""

from collections.abc import Iterable, Sequence
from math import prod

import numpy as np
import polars as pl

from mixedord.arrays import Codes, Flags, Floats
from mixedord.data.columns import label
from mixedord.data.frames import as_frame, is_text
from mixedord.design import factors
from mixedord.design.expressions import col, design_columns, equations, expressions, leaves
from mixedord.design.identity import KnownValues, as_codes
from mixedord.design.info import DesignInfo, Equation, Expr, Outcome, Scalar
from mixedord.design.matrices import CodedColumns, Grouping, Matrix, ModelMatrices
from mixedord.design.observed import LIMITS, LOWER, UPPER
from mixedord.design.sample import LoadedSample, cell_codes
from mixedord.design.screen import row_requirements
from mixedord.design.shifts import add_shifts
from mixedord.design.variables import ExpressionBuilder
from mixedord.errors import DataError, Notes, listing

# A term with more indicator columns than this is passed to Rust as one column of codes.
_MOST_DUMMIES = 3


def encode(
    design: DesignInfo,
    data: object,
    *,
    extra: Sequence[str] = (),
    weights: Sequence[str] = (),
    keep: Flags | None = None,
) -> ModelMatrices:
    """Encode `data` as a fit did, dropping rows as it would, and also those not in `keep`.

    There may be no rows, one group, or levels that are absent. An unseen level is an error.
    """
    extra = [*extra, *weights]
    names = [*design_columns(design), *extra]
    if isinstance(data, pl.DataFrame):
        names += [shift.name for shift in design.shifts if shift.name in data]
    frame = add_shifts(as_frame(data, names), design)
    if keep is not None:
        frame = frame.with_columns(__keep=keep)

    numbers = [c.value for eq in equations(design) for term in eq.terms for c in term.columns]
    numbers += [design.mean.offset, design.scale.offset, *outcome_numbers(design.outcome)]
    numeric = filter(None, dict.fromkeys([*numbers, *map(col, weights)]))
    frame = as_fitted(design, frame, numeric)

    values = [pair for equation in equations(design) for pair in expressions(equation)]
    values += [(col(key), key) for level in design.levels for key in level.keys]
    values += [(col(name), name) for name in extra]
    required = row_requirements(design, values, weights, None if keep is None else "__keep")
    return encode_sample(design, LoadedSample(frame, required, Notes()), extra)


def outcome_numbers(outcome: Outcome) -> list[Expr]:
    """The parts of an outcome that are numbers. A column of categories may have any type."""
    parts = [part for part in outcome.parts if part is not outcome.source]
    return [part for part in parts if part.args or not outcome.has_ranges]


def as_fitted(design: DesignInfo, frame: pl.DataFrame, numbers: Iterable[Expr]) -> pl.DataFrame:
    """Codes in the labelled columns that these expressions read as numbers, and labels where they
    read text. Any other text in place of a number is refused."""
    read = [leaf for expr in numbers for leaf in leaves(expr)]
    for leaf in read:
        value_labels = design.labels_of(leaf.text)
        if value_labels is None:
            continue
        series = frame.get_column(leaf.text)
        if leaf.op == "col" and is_text(series.dtype):
            frame = frame.with_columns(as_codes(series, value_labels))
        elif leaf.op == "is" and series.dtype.is_numeric():
            known = KnownValues(value_labels.labels, (), value_labels, leaf.text)
            texts = {}
            for number in series.drop_nulls().unique():
                position = known.position(number)
                texts[number] = label(number) if position is None else known.levels[position]
            frame = frame.with_columns(series.replace_strict(texts, return_dtype=pl.String))
    builder = ExpressionBuilder(frame, frame.schema)
    for leaf in read:
        builder.numeric(leaf)
    return frame


def encode_sample(design: DesignInfo, sample: LoadedSample, extra: Sequence[str]) -> ModelMatrices:
    outcome = design.outcome
    categories = lower = upper = None
    if outcome.source is not None:
        categories = _codes(
            design, sample, outcome.name, outcome.source, outcome.levels, outcome.labels
        )
    elif outcome.has_bounds:
        lower = sample.frame[LOWER].to_numpy()
        upper = sample.frame[UPPER].to_numpy()
    elif outcome.lower is not None:
        lower = upper = sample.numbers(outcome.lower)
    limits = None
    if outcome.is_censored and any(outcome.row_limits):
        limits = (sample.frame[LIMITS[0]].to_numpy(), sample.frame[LIMITS[1]].to_numpy())
    groups = []
    for level in design.levels:
        keys, codes = sample.groups(level.keys)
        blocks = tuple(
            _matrix(design, block.equation, sample, dense=True) for block in level.blocks
        )
        groups.append(Grouping(codes, keys, blocks))
    return ModelMatrices(
        sample=sample.mask,
        count=sample.count,
        categories=categories,
        lower=lower,
        upper=upper,
        mean=_matrix(design, design.mean, sample),
        scale=_matrix(design, design.scale, sample),
        nominal=_matrix(design, design.nominal, sample),
        groups=tuple(groups),
        extra=as_frame(sample.frame, extra),
        limits=limits,
    )


def _codes(
    design: DesignInfo,
    sample: LoadedSample,
    name: str,
    source: Expr,
    levels: Sequence[Scalar],
    labels: Sequence[str],
) -> Codes:
    """Each row's position in `levels`."""
    values, codes = sample.distinct(source)
    present = factors.scalars(values)
    if present == list(levels):
        return codes
    known = KnownValues(levels, labels, design.labels_of(source.text), name)
    positions = list(map(known.position, present))
    if unseen := [v for v, position in zip(present, positions, strict=True) if position is None]:
        raise DataError(
            f"{name!r} has values that the fit never saw: {listing(unseen)}. "
            f"It knows {listing(levels)}."
        )
    return np.array(positions, np.uint32).take(codes)


def _matrix(
    design: DesignInfo, equation: Equation, sample: LoadedSample, dense: bool = False
) -> Matrix:
    columns: dict[int, Floats] = {}
    coded = []
    start = 0
    for term in equation.terms:
        # The position and cell of each kept column, under its value.
        by_value: dict[Expr | None, list[tuple[int, tuple[int, ...]]]] = {}
        own = [column for column in term.columns if column.status != "base"]
        for position, column in enumerate(own, start):
            if column.status == "kept" and (term.factors or column.value is not None):
                by_value.setdefault(column.value, []).append((position, column.cell))
        start += len(own)
        shape = [len(factor.levels) for factor in term.factors]
        codes = [_codes(design, sample, f.name, f.source, f.levels, f.labels) for f in term.factors]
        cells = cell_codes(codes, shape) if codes else None
        for value, members in by_value.items():
            values = None if value is None else sample.numbers(value, term.name)
            positions, own_cells = zip(*members, strict=True)
            if cells is None:
                assert values is not None
                columns[positions[0]] = values
                continue
            flat = np.ravel_multi_index(tuple(np.transpose(own_cells)), shape)
            if dense or len(members) <= _MOST_DUMMIES:
                for position, cell in zip(positions, flat.tolist(), strict=True):
                    inside = cells == cell
                    columns[position] = inside.astype(float) if values is None else inside * values
            else:
                table = np.full(prod(shape), len(members), np.uint32)
                table[flat] = np.arange(len(members))
                coded.append(CodedColumns(positions, table.take(cells), values))
    offset = None if equation.offset is None else sample.numbers(equation.offset)
    return Matrix(dict(sorted(columns.items())), tuple(coded), offset)
