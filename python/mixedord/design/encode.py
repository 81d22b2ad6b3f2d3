"""A sample and a fixed Coding to the arrays that the likelihood reads."""

from collections.abc import Sequence
from math import prod

import numpy as np
import polars as pl

from mixedord.arrays import Codes, Floats
from mixedord.design import factors
from mixedord.design.info import DesignInfo, Equation, Expr, Scalar, Term
from mixedord.design.matrices import Coded, Grouping, Matrix, ModelMatrices
from mixedord.design.sample import LoadedSample, cell_codes
from mixedord.design.screen import LOWER, UPPER
from mixedord.errors import DataError, listing

# A term with more indicator columns than this travels as codes.
_MOST_DUMMIES = 3


def encode_sample(design: DesignInfo, sample: LoadedSample, extra: Sequence[str]) -> ModelMatrices:
    outcome, frame = design.outcome, sample.frame
    categories = lower = upper = None
    if outcome.source is not None:
        categories = _codes(sample, outcome.name, outcome.source, outcome.levels, outcome.labels)
    elif outcome.has_bounds:
        lower, upper = frame.get_column(LOWER).to_numpy(), frame.get_column(UPPER).to_numpy()
    elif outcome.lower is not None:
        lower = upper = sample.numbers(outcome.lower)
    groups = []
    for level in design.levels:
        keys, codes = sample.groups(level.keys)
        blocks = tuple(_matrix(block.equation, sample, dense=True) for block in level.blocks)
        groups.append(Grouping(codes, keys, blocks))
    columns = [frame.get_column(name) for name in dict.fromkeys(extra)]
    return ModelMatrices(
        sample=sample.mask,
        count=sample.count,
        categories=categories,
        lower=lower,
        upper=upper,
        mean=_matrix(design.mean, sample),
        scale=_matrix(design.scale, sample),
        nominal=_matrix(design.nominal, sample),
        groups=tuple(groups),
        extra=pl.DataFrame(columns) if columns else pl.DataFrame(height=sample.count),
    )


def _codes(
    sample: LoadedSample, name: str, source: Expr, levels: Sequence[Scalar], labels: Sequence[str]
) -> Codes:
    """Each row's position in `levels`."""
    values, codes = sample.distinct(source)
    present = factors.scalars(values)
    if present == list(levels):
        return codes
    index = factors.level_index(levels, labels)
    positions = [factors.locate(index, value) for value in present]
    if unseen := [v for v, position in zip(present, positions, strict=True) if position is None]:
        raise DataError(
            f"{name!r} has values that the fit never saw: {listing(unseen)}. "
            f"It knows {listing(levels)}."
        )
    return np.array(positions, np.uint32).take(codes)


def _matrix(equation: Equation, sample: LoadedSample, dense: bool = False) -> Matrix:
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
        cells = _cells(term, sample) if term.factors else None
        shape = [len(factor.levels) for factor in term.factors]
        for value, members in by_value.items():
            values = None if value is None else sample.numbers(value, term.name)
            positions = tuple(position for position, _ in members)
            if cells is None:
                assert values is not None
                columns[positions[0]] = values
                continue
            flat = np.ravel_multi_index(tuple(np.array([cell for _, cell in members]).T), shape)
            if dense or len(members) <= _MOST_DUMMIES:
                for position, cell in zip(positions, flat.tolist(), strict=True):
                    inside = cells == cell
                    columns[position] = inside.astype(float) if values is None else inside * values
            else:
                table = np.full(prod(shape), len(members), np.uint32)
                table[flat] = np.arange(len(members))
                coded.append(Coded(positions, table.take(cells), values))
    offset = None if equation.offset is None else sample.numbers(equation.offset)
    return Matrix(dict(sorted(columns.items())), tuple(coded), offset)


def _cells(term: Term, sample: LoadedSample) -> Codes:
    codes = [_codes(sample, f.name, f.source, f.levels, f.labels) for f in term.factors]
    return cell_codes(codes, [len(factor.levels) for factor in term.factors])
