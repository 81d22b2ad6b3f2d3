"""Whether the parts of a record that was read from a file agree with one another."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

from mixedord.design.expressions import coefficient_equations, equations, expressions
from mixedord.design.info import TEXT_LEAVES, Equation, Expr, Outcome
from mixedord.families import FAMILIES, family_of
from mixedord.families.links import LINKS
from mixedord.families.presets import PRESETS
from mixedord.results import Draws, Imputations, Results, Saved
from mixedord.storage.codec import Mismatch

# By their number of arguments.
_OPERATIONS = {
    0: ("col", "is", "num"),
    1: ("neg", "log", "log10", "log2", "exp", "sqrt", "abs", "bspline"),
    2: ("add", "sub", "mul", "div", "pow", "and", "or", "lt", "le", "gt", "ge", "eq", "ne"),
}
_SAMPLER_STATISTICS = 3
_DIAGNOSTICS = 4


def check_saved(record: Saved) -> None:
    """Raise a Mismatch unless the record can be used."""
    if isinstance(record, Draws):
        _draws(record)
    elif isinstance(record, Imputations):
        _imputations(record)
    else:
        check(record)


def _draws(draws: Draws) -> None:
    model = draws.model
    check(model)
    size = len(model.parameters)
    runs = draws.values.shape[:2]  # chains, and draws in each
    shapes = (draws.values.shape, draws.statistics.shape, draws.diagnostics.shape)
    wanted = ((*runs, size), (*runs, _SAMPLER_STATISTICS), (size, _DIAGNOSTICS))
    filled = len(runs) == 2 and runs[0] > 0 and runs[1] > 1
    _require(filled and shapes == wanted, "the draws do not match the parameters")
    kept = len(draws.effect_draws)
    complaint = "the draws of the random effects are inconsistent"
    _require(all(0 <= draw < len(draws.flat) for draw in draws.effect_draws), complaint)
    _require(kept > 1 if draws.effects else kept == 0, complaint)
    _require(all(x.values.ndim == 3 and len(x.values) == kept for x in draws.effects), complaint)
    _levels(replace(model, effects=tuple(level.at(0) for level in draws.effects)))


def _imputations(pooled: Imputations) -> None:
    _require(len(pooled.fits) >= (3 if pooled.mcerror else 2), "there are too few imputations")
    for fit in pooled.fits:
        check(fit)
    names = {tuple(parameter.name for parameter in fit.parameters) for fit in pooled.fits}
    _require(len(names) == 1, "the imputations have different parameters")


def check(results: Results) -> None:
    """Raise a Mismatch unless the record can be scored."""
    design = results.design
    size = len(results.parameters)
    _require(results.model in PRESETS, f"results.model cannot be {results.model!r:.40}")
    _require(results.link in LINKS, f"results.link cannot be {results.link!r:.40}")
    _outcome(design.outcome)
    for equation in equations(design):
        _equation(equation)
    timed = design.time is not None and all(abs(s.periods) < 2**31 for s in design.shifts)
    _require(timed or not design.shifts, "the time shifts are impossible")
    paired = all(len(entry.codes) == len(entry.labels) for entry in design.value_labels)
    _require(paired, "the value labels do not match their codes")
    shaped = results.estimates.shape == (size,) and results.vcov.shape == (size, size)
    if results.vcov_root is not None:
        shaped = shaped and results.vcov_root.ndim == 2 and len(results.vcov_root) == size
    if uncertainty := results.vcov_info.uncertainty:
        width = uncertainty.root.shape[-1:]
        shaped = shaped and uncertainty.root.shape == (size, *width)
        shaped = shaped and uncertainty.changes.shape[1:] == width * 2
    _require(shaped, "the estimates or their covariance do not match the parameters")
    _require(0 < results.level < 1, "the confidence level is not between 0 and 1")
    _levels(results)
    present = sorted((p.role, p.index) for p in results.parameters if p.role != "random")
    wanted = sorted(islice(_parameters(results), size + 1))
    distinct = len({(p.role, p.index) for p in results.parameters}) == size
    _require(distinct and present == wanted, "the parameters do not match the model's terms")


def _require(holds: bool, complaint: str) -> None:
    if not holds:
        raise Mismatch(complaint)


def _expr(expr: Expr, more_leaves: tuple[str, ...] = ()) -> None:
    operations = _OPERATIONS.get(len(expr.args), ()) + (() if expr.args else more_leaves)
    _require(expr.op in operations, f"{expr.op!r:.40} is not an operation")
    if expr.op == "bspline":
        _require(len(expr.numbers) > 3, "a spline has no knots")
        degree, basis, *knots = expr.numbers
        sound = degree in range(16) and basis in range(len(knots) - int(degree) - 1)
        _require(sound and knots == sorted(knots), "a spline's knots do not suit its degree")
    elif expr.op == "num":
        _require(len(expr.numbers) == 1, "a constant has no value")
    for arg in expr.args:
        _expr(arg, more_leaves)


def _outcome(outcome: Outcome) -> None:
    count = len(outcome.levels)
    distinct = count == len(set(outcome.levels)) == len(set(outcome.labels)) == len(outcome.labels)
    _require(distinct and FAMILIES[outcome.kind].is_complete(outcome), "the outcome is incomplete")
    for part in outcome.parts:
        _expr(part, TEXT_LEAVES)


def _equation(equation: Equation) -> None:
    for expr, _ in expressions(equation):
        _expr(expr)
    known = range(-1, len(equation.columns))
    for column in equation.columns:
        _require(all(i in known for i, _ in column.alias or ()), "an alias names no column")
    for term in equation.terms:
        sizes = [len(factor.levels) for factor in term.factors]
        for factor, size in zip(term.factors, sizes, strict=True):
            sound = 0 < size == len(set(factor.levels)) == len(factor.labels)
            based = factor.base is None or factor.base in range(size)
            _require(sound and based, f"the levels of {factor.name!r:.40} are inconsistent")
        for column in term.columns:
            inside = all(i in range(size) for i, size in zip(column.cell, sizes, strict=False))
            _require(inside and len(column.cell) == len(sizes), f"{column.name!r:.40} has no cell")
        _require(bool(term.columns), f"{term.name!r:.40} has no columns")


def _levels(results: Results) -> None:
    levels = results.design.levels
    counted = len(results.levels) == len(levels) and len(results.effects) in (0, len(levels))
    _require(counted, "the random effects do not match the levels")
    for i, (level, summary) in enumerate(zip(levels, results.levels, strict=True)):
        complaint = f"the random effects of {level.name!r:.40} are inconsistent"
        size = sum(len(block.equation.columns) for block in level.blocks)
        square = [len(row) for row in summary.positions] == [size] * size
        _require(size > 0 and square and summary.covariance.shape == (size, size), complaint)
        known = range(-1, len(results.parameters))
        _require(all(p in known for row in summary.positions for p in row), complaint)
        _require(level.parent is None or level.parent in range(i), complaint)
        for effects in results.effects[i : i + 1]:
            groups = len(effects.keys[0]) if effects.keys else 1
            arrays = (effects.means, effects.mean_errors, effects.modes, effects.mode_errors)
            _require([len(ids) for ids in effects.keys] == [groups] * len(level.keys), complaint)
            _require(groups > 0 and all(a.shape == (groups, size) for a in arrays), complaint)
            shape = (groups, size, results.design.path_dims[i])
            shapes = {
                getattr(a, "shape", None) for a in (effects.mean_factors, effects.mode_factors)
            }
            _require(shapes in ({None}, {shape}), complaint)
            shape = (groups, size, len(results.parameters))
            _require(effects.responses is None or effects.responses.shape == shape, complaint)
            if effects.crossed_factors is not None:
                *leading, columns = effects.crossed_factors.shape or (0,)
                _require(leading == [groups, size] and columns >= size, complaint)
    crossed = [effects.crossed_factors for effects in results.effects]
    shared = {None if x is None else x.shape[2] - x.shape[1] for x in crossed}
    _require(len(shared) < 2, "the covariances between the levels' effects are inconsistent")
    for parameter in results.parameters:
        if parameter.role == "random":
            placed = len(parameter.index) == 3 and parameter.index[0] in range(len(levels))
            _require(placed, f"{parameter.name!r:.40} belongs to no level")


def _parameters(results: Results) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The role and index of every parameter, other than those of random effects."""
    design = results.design
    family = family_of(design)
    cuts = [(k,) for k in range(family.cutpoints(design.outcome))]
    copies = {"mean": family.equations(design.outcome).values(), "scale": [()], "nominal": cuts}
    for role, equation in coefficient_equations(design).items():
        for j, which in product(range(len(equation.columns)), copies[role]):
            yield role, (j, *which)
    yield from (("cut", cut) for cut in cuts)
    if family.has_residual_variance:
        yield "residual", ()
