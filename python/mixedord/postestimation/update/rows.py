"""Further rows, reduced to what they say of the random effects."""

from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np
import polars as pl

from mixedord import _core
from mixedord.arrays import Flags, Floats
from mixedord.data.frames import as_frame, column_names, rereadable
from mixedord.design.encode import encode
from mixedord.design.expressions import design_columns
from mixedord.design.info import Level
from mixedord.design.matrices import Grouping, ModelMatrices
from mixedord.design.shifts import add_shifts
from mixedord.design.weights import Weights, resolve_weights, weight_values
from mixedord.errors import warn
from mixedord.families import family_of
from mixedord.families.family import KnownPredictors
from mixedord.options.weights import Weighting
from mixedord.postestimation.new_weights import present_factors, weight_factors
from mixedord.predict.compiler import Compiler
from mixedord.predict.frames import feed
from mixedord.predict.layers import Key, LayeredResults, LevelLayers
from mixedord.predict.linear_predictors import LinearPredictors
from mixedord.predict.request import PredictionRequest
from mixedord.predict.statistics import StatisticDefinition
from mixedord.results import Results


@dataclass(frozen=True)
class FurtherRows:
    """The rows' outcomes, their predictors without random effects, and what adds those."""

    matrices: ModelMatrices
    fixed: KnownPredictors
    z: list[Floats]  # by level: (equations, rows, effects)
    groups: tuple[Grouping, ...]
    keys: list[list[Key]]  # by level and group code
    weights: Weights
    nobs: int  # counting frequency weights

    @property
    def count(self) -> int:
        return self.matrices.count


def further_rows(
    layered: LayeredResults, data: object, keep: Flags | None = None
) -> tuple[FurtherRows | None, int]:
    """Those among `keep` that a fit would use, if there are any, and the number left out."""
    results = layered.without_effects
    design = results.design
    data = rereadable(data)
    factors = weight_factors(results)
    factors.pop(0, None)  # the weight of an outermost group does not move its posterior
    factors = present_factors(factors, column_names(data))
    weight_names = list(dict.fromkeys(name for names in factors.values() for name in names))
    frame = add_shifts(as_frame(data, [*design_columns(design), *weight_names]), design)
    if frame.is_empty():
        return None, 0
    matrices = encode(design, frame, weights=weight_names, keep=keep)
    predictors = _fixed_predictors(results, frame.filter(matrices.sample))
    labels = list(family_of(design).equations(design.outcome))
    scale = len(labels)
    possible = _possible(predictors, predictors[scale + 1 :])
    if not possible.all():
        keep = matrices.sample.copy()
        keep[matrices.sample] = possible
        matrices = encode(design, frame, weights=weight_names, keep=keep)
        predictors = predictors[:, possible]
    left_out = frame.height - matrices.count
    if not matrices.count:
        return None, left_out
    identified = list(map(_identified, layered.levels, matrices.groups))
    matrices = replace(matrices, groups=tuple(grouping for grouping, _ in identified))
    weights = _weights(results, matrices, factors)
    copies = weights.on_rows(matrices) if weights.frequency else None
    rows = FurtherRows(
        matrices,
        KnownPredictors(predictors[:scale], predictors[scale], predictors[scale + 1 :]),
        z=list(map(partial(_random_columns, labels), design.levels, matrices.groups)),
        groups=matrices.groups,
        keys=[keys for _, keys in identified],
        weights=weights,
        nobs=matrices.count if copies is None else round(copies.sum()),
    )
    return rows, left_out


def _fixed_predictors(results: Results, frame: pl.DataFrame) -> Floats:
    """Each equation's xb, ln sigma and each cutpoint, as `predict` has them: (predictors, rows)."""
    compiler = Compiler(results.design, "null")
    builder = LinearPredictors(results, PredictionRequest("xb", effects="zero"), compiler)
    equations = family_of(results.design).equations(results.design.outcome)
    wanted = [*map(builder.xb, equations.values()), builder.scale(), *builder.cutpoints()]
    model = StatisticDefinition("linear", wanted).model(builder)
    engine = _core.Predictor(model, [("statistic", k, 0) for k in range(len(wanted))], None)
    inputs = feed(compiler, frame, numbered=False)
    outputs = [np.empty(frame.height) for _ in wanted]
    inputs.check(compiler, engine.fill(inputs.rows, inputs.numbers, inputs.keys, outputs).fault)
    return np.array(outputs)


def _possible(predictors: Floats, cuts: Floats) -> Flags:
    """The rows for which the model is a probability model, with a warning of the others."""
    in_order = (np.diff(cuts, axis=0) > 0).all(axis=0)
    possible = np.asarray(np.isfinite(predictors).all(axis=0) & in_order)
    if not possible.all():
        warn(
            f"The model has no prediction for {np.count_nonzero(~possible):,} of the rows, so they "
            "were left out. They lie in an interaction cell in which the fit had no rows, or their "
            "cutpoints cross under nominal=."
        )
    return possible


def _identified(known: LevelLayers, grouping: Grouping) -> tuple[Grouping, list[Key]]:
    """The groups by the model's own ids, under which two spellings may be one group."""
    spelt = known.keys(grouping.keys, may_add=True)
    numbers = {key: number for number, key in enumerate(dict.fromkeys(spelt))}
    if len(numbers) == len(spelt):
        return grouping, spelt
    renumbered = np.array([numbers[key] for key in spelt], np.uint32)
    first = np.unique(renumbered, return_index=True)[1]
    return Grouping(renumbered[grouping.codes], grouping.keys[first], grouping.blocks), [*numbers]


def _random_columns(labels: list[str], level: Level, grouping: Grouping) -> Floats:
    """An omitted effect is zero with no variance, so its column does not matter."""
    ones = np.ones(len(grouping.codes))
    columns = []
    for block, matrix in zip(level.blocks, grouping.blocks, strict=True):
        columns += [matrix.dense.get(i, ones) for i in range(len(block.equation.columns))]
    acts = [[column.equation in (None, label) for column in level.columns] for label in labels]
    return np.asarray(np.array(acts)[:, None] * np.column_stack(columns))


def _weights(
    results: Results, matrices: ModelMatrices, factors: dict[int | None, list[str]]
) -> Weights:
    if not factors:
        return Weights()
    names = {level: " * ".join(columns) for level, columns in factors.items()}
    products = {
        names[level]: prod(weight_values(matrices.extra[name]) for name in columns)
        for level, columns in factors.items()
    }
    levels = results.design.levels
    groups = tuple((levels[k].name, name) for k, name in names.items() if k is not None)
    stored = results.stored
    weighting = Weighting(stored["wtype"], names.get(None), groups, stored.get("pwscale"))
    weighted = replace(matrices, extra=pl.DataFrame(products))
    return resolve_weights(weighting, results.design, weighted)
