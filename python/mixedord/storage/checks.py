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
# The stored results that the library computes with, and their types. Any may also be None.
_STORED_TYPES: dict[str, type | tuple[type, ...]] = {
    **dict.fromkeys(("wtype", "wexp", "pwscale", "prefix"), str),
    **dict.fromkeys(("N", "N_reps", "N_update", "N_update_drop"), (int, float)),
    **dict.fromkeys(("k_free", "ll_error", "r2_p"), (int, float)),
    "display": dict,
}
# Beyond what any fit has. Scoring takes up to the square of these, so a small file could stall it.
_MOST_LEVELS = 1_000
_MOST_COLUMNS = 10_000
_LARGEST_SIZE = 1e300  # sizes count frequency weights, so they may be beyond any integer type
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
    _require(len(design.levels) <= _MOST_LEVELS, f"it has over {_MOST_LEVELS:,} levels")
    _counts(results)
    _stored(results)
    _outcome(design.outcome)
    for equation in equations(design):
        _equation(equation)
    timed = design.time is not None and all(abs(s.periods) < 2**31 for s in design.shifts)
    _require(timed or not design.shifts, "the time shifts are impossible")
    paired = all(len(entry.codes) == len(entry.labels) for entry in design.value_labels)
    _require(paired, "the value labels do not match their codes")
    _estimates(results)
    _require(0 < results.level < 1, "the confidence level is not between 0 and 1")
    _levels(results)
    present = sorted((p.role, p.index) for p in results.parameters if p.role != "random")
    wanted = sorted(islice(_parameters(results), size + 1))
    distinct = len({(p.role, p.index) for p in results.parameters}) == size
    _require(distinct and present == wanted, "the parameters do not match the model's terms")


def _require(holds: bool, complaint: str) -> None:
    if not holds:
        raise Mismatch(complaint)


def _counts(results: Results) -> None:
    tests = filter(None, (results.model_test, results.comparison_test))
    counts = [results.rank, *(test.df for test in tests), results.intpoints or 0]
    sizes = [results.nobs, results.vcov_info.clusters or 0, *(results.censoring or ())]
    sizes += [n for level in results.levels for n in (level.groups, level.smallest, level.largest)]
    possible = all(0 <= count < 2**31 for count in counts) and results.nobs > 0
    _require(possible and all(0 <= n <= _LARGEST_SIZE for n in sizes), "a count is impossible")


def _stored(results: Results) -> None:
    for key, kind in _STORED_TYPES.items():
        value = results.stored.get(key)
        complaint = f"results.stored.{key} cannot be {value!r:.40}"
        _require(value is None or isinstance(value, kind), complaint)
    typed = results.stored.get("wtype") or not results.stored.get("wexp")
    _require(bool(typed), "the weights have no type")


def _estimates(results: Results) -> None:
    size = len(results.parameters)
    info = results.vcov_info
    shapes = [(results.estimates, (size,)), (results.vcov, (size, size))]
    optional = [(info.model_based, (size, size)), (info.random_sampling, (size,))]
    shapes += [(array, shape) for array, shape in optional if array is not None]
    if results.vcov_root is not None:
        shapes.append((results.vcov_root, (size, *results.vcov_root.shape[-1:])))
    if info.replicates is not None:
        shapes.append((info.replicates, (*info.replicates.shape[:1], size)))
    if info.uncertainty:
        root, changes = info.uncertainty.root, info.uncertainty.changes
        width = root.shape[-1:]
        shapes += [(root, (size, *width)), (changes, (*changes.shape[:1], *width, *width))]
    complaint = "the estimates or their covariance do not match the parameters"
    _require(all(array.shape == shape for array, shape in shapes), complaint)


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
    columns = sum(len(term.columns) for term in equation.terms)
    _require(columns <= _MOST_COLUMNS, f"an equation has over {_MOST_COLUMNS:,} columns")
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
    _crossed_factors(results)
    for parameter in results.parameters:
        if parameter.role == "random":
            placed = len(parameter.index) == 3 and parameter.index[0] in range(len(levels))
            _require(placed, f"{parameter.name!r:.40} belongs to no level")


def _crossed_factors(results: Results) -> None:
    complaint = "the covariances between the levels' effects are inconsistent"
    depths = dict(enumerate(len(summary.enclosing) for summary in results.levels))
    for depth, summary in zip(depths.values(), results.levels, strict=True):
        _require(all(depths.get(outer, depth) < depth for outer in summary.enclosing), complaint)
        _require(len(set(summary.enclosing)) == depth, complaint)
    factors = [effects.crossed_factors for effects in results.effects]
    if all(own is None for own in factors):
        return
    shapes = [() if own is None else own.shape for own in factors]
    columns = max(shapes[0][2:], default=0)
    _require(shapes == [(*x.modes.shape, columns) for x in results.effects], complaint)
    dims = sum(level.dims for level in results.design.levels)
    _require(results.design.crossed and columns >= 2 * dims, complaint)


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
