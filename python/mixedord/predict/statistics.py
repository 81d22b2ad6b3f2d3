"""Each statistic as a family of the engine and the indices that it is a function of."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from mixedord import _core
from mixedord.design.expressions import col, num
from mixedord.design.info import Expr, Outcome
from mixedord.predict.indices import Index, Indices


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
    name, outcome = of.request.statistic, of.design.outcome
    if name in ("xb", "eta", "stdp"):
        if outcome.kind == "unordered":
            return Statistic("linear", of.utilities(reported=True))
        return Statistic("linear", [of.eta() if name == "eta" else of.xb()])
    if name == "sigma":
        return Statistic("exponential", [of.scale()], "log")
    if name == "variance":  # of the integrated effects; for the library's own use
        return Statistic("linear", [of.variance()])
    if outcome.kind == "interval":
        return _interval(of, name)
    if outcome.kind == "unordered":
        found = Statistic("unordered", of.utilities(reported=False), "logit")
    else:
        family = "cumulative" if name in ("cumulative", "distribution") else "ordered"
        found = Statistic(family, of.latent(), "logit")
    if name not in ("density", "distribution"):
        return found
    assert outcome.source is not None
    slot = of.compiler.factor(outcome.name, outcome.source, outcome.levels, outcome.labels)
    observed = of.compiler.table(slot, np.arange(slot.known))
    found.indices[0].append(of.guard(observed))
    return replace(found, observed=observed)


def _interval(of: Indices, name: str) -> Statistic:
    indices, given = of.latent(), of.request.bounds
    at_outcome = name in ("density", "distribution")
    ends = [col(end) if isinstance(end, str) else num(end) for end in given]
    if at_outcome:
        ends = _observed_bounds(of.design.outcome)
    lower, upper = (of.compiler.number(end, finite=False) for end in ends)
    if any(end.op != "num" for end in ends):
        indices[0].append(of.guard(of.compiler.apply("bounded", lower, upper)))
    if name == "distribution":
        lower = of.compiler.constant(-inf)
    family, scale = {
        "pr": ("probability", "logit"),
        "distribution": ("probability", "logit"),
        "density": ("likelihood", "log"),
        "e": ("truncated", "linear"),
        "ystar": ("censored", "linear"),
    }[name]
    limits = (
        -inf if isinstance(given[0], str) else given[0],
        inf if isinstance(given[1], str) else given[1],
    )
    return Statistic(family, indices, scale, limits, (lower, upper))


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
