"""Each statistic as one of the engine's functions, and the linear predictors that it takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, ulp

import numpy as np

from mixedord import _core
from mixedord.design.bounds import negatives_as_zero, undefined_bounds
from mixedord.design.expressions import col, num
from mixedord.design.info import Expr, Outcome
from mixedord.predict.linear_predictors import LinearPredictor, LinearPredictors
from mixedord.predict.request import numeric_limits, rule_of

_PREDICTORS: dict[str, Callable[[LinearPredictors], list[LinearPredictor]]] = {
    "xb": lambda predictors: [predictors.xb()],
    "eta": lambda predictors: [predictors.eta()],
    "scale": lambda predictors: [predictors.scale()],
    "latent": LinearPredictors.latent,
    "natural eta": lambda predictors: [predictors.natural_eta()],
    "natural latent": LinearPredictors.natural_latent,
    "fixed utilities": lambda predictors: predictors.utilities(with_effects=False),
    "utilities": lambda predictors: predictors.utilities(with_effects=True),
    "unit utilities": LinearPredictors.unit_utilities,
}


@dataclass
class StatisticDefinition:
    function: str  # the engine's name for it
    predictors: list[LinearPredictor]
    scale: str = "linear"  # on which its intervals are symmetric
    limits: tuple[float, float] = (-inf, inf)  # between which it lies
    bounds: tuple[int, int] = (0, 0)  # the steps that give the ends of an interval
    observed: int | None = None  # the step that picks one outcome's value for each row
    scores: tuple[float, ...] | None = None  # of the outcomes, whose mean it is

    def model(self, predictors: LinearPredictors, logarithms: bool = False) -> _core.ScoringModel:
        """The engine's model. Steps that are added to the program later are not in it."""
        compiled = list(map(predictors.compile, self.predictors))
        program = predictors.compiler.program
        link = predictors.results.link
        return _core.ScoringModel(
            program,
            predictors.values,
            compiled,
            self.function,
            link,
            self.bounds,
            outcomes=len(predictors.design.outcome.levels),
            scores=self.scores,
            logarithms=logarithms,
        )


def define(predictors: LinearPredictors) -> StatisticDefinition:
    """The statistic of `predictors.request`."""
    # The variance of the effects that are integrated out, which only the library asks for.
    if predictors.request.statistic == "variance":
        return StatisticDefinition("linear", [predictors.variance()])
    rule = rule_of(predictors.design, predictors.request)
    statistic = StatisticDefinition(
        rule.function, _PREDICTORS[rule.predictors](predictors), rule.scale
    )
    if scores := predictors.request.scores:
        statistic.scores = scores
        statistic.limits = (min(scores), max(scores))
    if rule.at == "observed category" and predictors.design.outcome.has_ranges:
        _set_range(predictors, statistic)
    elif rule.at == "observed category":
        outcome = predictors.design.outcome
        assert outcome.source is not None
        compiler = predictors.compiler
        codes = compiler.factor(outcome.name, outcome.source, outcome.levels, outcome.labels)
        statistic.observed = compiler.table(codes, np.arange(codes.known))
        statistic.predictors[0].append(predictors.guard(statistic.observed))
    elif rule.at is not None:
        _set_bounds(predictors, statistic, rule.at)
    return statistic


def _set_range(predictors: LinearPredictors, statistic: StatisticDefinition) -> None:
    """Each row gets two cutpoints of its own, at the ends of its range. That is then the middle one
    of three categories. If it is open, the cutpoints coincide and it is the first or the last."""
    compiler = predictors.compiler
    apply = compiler.apply
    lower, upper = (compiler.number(end, finite=False) for end in compiler.read_bounds())
    from_start = apply("eq", lower, compiler.constant(-inf))
    to_end = apply("eq", upper, compiler.constant(inf))
    below: LinearPredictor = []
    above: LinearPredictor = []
    for k, cut in enumerate(predictors.cutpoints()):
        starts = apply("eq", lower, compiler.constant(k + 1.0))
        ends = apply("eq", upper, compiler.constant(float(k)))
        for own, weight in (
            (below, apply("add", starts, apply("mul", from_start, ends))),
            (above, apply("add", ends, apply("mul", to_end, starts))),
        ):
            own += [x._replace(weight=apply("mul", x.weight, weight)) for x in cut]
    statistic.predictors = [*statistic.predictors[: -len(predictors.cutpoints())], below, above]
    statistic.observed = apply("add", apply("sub", compiler.one, from_start), to_end)
    statistic.predictors[0].append(predictors.guard(statistic.observed))


def _set_bounds(predictors: LinearPredictors, statistic: StatisticDefinition, which: str) -> None:
    given = predictors.request.bounds
    ends = [col(end) if isinstance(end, str) else num(end) for end in given]
    if which != "bounds" and predictors.design.outcome.has_rules:
        ends = list(predictors.compiler.read_bounds())
    elif which != "bounds":
        outcome = predictors.design.outcome
        if outcome.lower is not None and outcome.limits[0] is not None:
            value = negatives_as_zero(outcome.lower)
            outcome = replace(outcome, lower=value, upper=value)
        ends = _observed_bounds(outcome)
        if is_undefined := undefined_bounds(outcome):
            zero_or_nan = Expr("div", (num(0), Expr("eq", (is_undefined, num(0)))))
            step = predictors.compiler.number(zero_or_nan, finite=False)
            statistic.predictors[0].append(predictors.guard(step))
    lower, upper = (predictors.compiler.number(end, finite=False) for end in ends)
    if any(end.op != "num" for end in ends):
        statistic.predictors[0].append(
            predictors.guard(predictors.compiler.apply("bounded", lower, upper))
        )
    if which == "observed upper":
        lower = predictors.compiler.constant(-inf)
    statistic.limits = numeric_limits(*given)
    statistic.bounds = (lower, upper)
    if predictors.request.original:
        _take_logarithms(predictors, statistic)


def _take_logarithms(predictors: LinearPredictors, statistic: StatisticDefinition) -> None:
    """Of bounds in the original units. A lower one that is not positive becomes open, and such an
    upper one leaves its row without a result."""
    compiler = predictors.compiler
    lower, upper = statistic.bounds
    is_positive = compiler.apply("bounded", compiler.constant(ulp(0.0)), upper)
    statistic.predictors[0].append(predictors.guard(is_positive))
    statistic.bounds = (compiler.apply("log", lower), compiler.apply("log", upper))
    statistic.limits = (max(statistic.limits[0], 0.0), statistic.limits[1])


def _observed_bounds(outcome: Outcome) -> list[Expr]:
    """The bounds of the observed outcome, not finite where they are open."""
    assert outcome.lower is not None and outcome.upper is not None
    if outcome.limits == (None, None):
        return [outcome.lower, outcome.upper]
    floor, ceiling = outcome.limits
    y = outcome.lower
    low = num(-inf if floor is None else floor)
    high = num(inf if ceiling is None else ceiling)
    clipped = Expr("min", (Expr("max", (y, low)), high))
    relative, absolute = outcome.rounding
    if floor is not None:
        low = num(floor + (absolute + relative * abs(floor)))
    if ceiling is not None:
        high = num(ceiling - (absolute + relative * abs(ceiling)))
    # Dividing by a false comparison opens the bound.
    return [
        Expr("div", (clipped, Expr(op, (y, limit)))) for op, limit in (("gt", low), ("lt", high))
    ]
