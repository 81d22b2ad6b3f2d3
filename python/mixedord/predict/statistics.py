"""Each statistic as a family of the engine and the indices that it is a function of."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from mixedord import _core
from mixedord.design.expressions import col, num
from mixedord.design.info import Expr, Outcome
from mixedord.families import family_of
from mixedord.predict.indices import Index, Indices

_PREDICTORS: dict[str, Callable[[Indices], list[Index]]] = {
    "xb": lambda of: [of.xb()],
    "eta": lambda of: [of.eta()],
    "scale": lambda of: [of.scale()],
    "latent": Indices.latent,
    "utilities": lambda of: of.utilities(reported=True),
    "unit utilities": lambda of: of.utilities(reported=False),
}


@dataclass(frozen=True)
class Statistic:
    family: str
    indices: list[Index]
    scale: str = "linear"  # on which its intervals are symmetric
    limits: tuple[float, float] = (-inf, inf)  # between which it lies
    bounds: tuple[int, int] = (0, 0)  # the steps that give an interval family's bounds
    observed: int | None = None  # the step that picks one outcome's value for each row

    def model(self, of: Indices) -> _core.ScoringModel:
        """The engine's model. Steps that are added to the program later are not in it."""
        lowered = [of.lower(index) for index in self.indices]
        program, link = of.compiler.program, of.results.link
        return _core.ScoringModel(program, of.theta, lowered, self.family, link, self.bounds)


def define(of: Indices) -> Statistic:
    """The statistic of `of.request`."""
    if of.request.statistic == "variance":  # of the integrated effects; for the library's own use
        return Statistic("linear", [of.variance()])
    rule = family_of(of.design).statistics[of.request.statistic]
    statistic = Statistic(rule.function, _PREDICTORS[rule.predictors](of), rule.scale)
    if rule.at is None:
        return statistic
    if rule.at == "observed category":
        return _at_category(of, statistic)
    return _between_bounds(of, statistic, rule.at)


def _at_category(of: Indices, statistic: Statistic) -> Statistic:
    outcome = of.design.outcome
    assert outcome.source is not None
    slot = of.compiler.factor(outcome.name, outcome.source, outcome.levels, outcome.labels)
    observed = of.compiler.table(slot, np.arange(slot.known))
    statistic.indices[0].append(of.guard(observed))
    return replace(statistic, observed=observed)


def _between_bounds(of: Indices, statistic: Statistic, at: str) -> Statistic:
    given = of.request.bounds
    ends = [col(end) if isinstance(end, str) else num(end) for end in given]
    if at != "bounds":
        ends = _observed_bounds(of.design.outcome)
    lower, upper = (of.compiler.number(end, finite=False) for end in ends)
    if any(end.op != "num" for end in ends):
        statistic.indices[0].append(of.guard(of.compiler.apply("bounded", lower, upper)))
    if at == "observed upper":
        lower = of.compiler.constant(-inf)
    limits = (
        -inf if isinstance(given[0], str) else given[0],
        inf if isinstance(given[1], str) else given[1],
    )
    return replace(statistic, limits=limits, bounds=(lower, upper))


def _observed_bounds(outcome: Outcome) -> list[Expr]:
    """The bounds of the observed outcome, not finite where they are open."""
    assert outcome.lower is not None and outcome.upper is not None
    if outcome.limits == (None, None):
        return [outcome.lower, outcome.upper]
    floor, ceiling = outcome.limits
    y, low, high = (
        outcome.lower,
        num(-inf if floor is None else floor),
        num(inf if ceiling is None else ceiling),
    )
    clipped = Expr("min", (Expr("max", (y, low)), high))
    # Dividing by a false comparison opens the bound.
    return [
        Expr("div", (clipped, Expr(op, (y, limit)))) for op, limit in (("gt", low), ("lt", high))
    ]
