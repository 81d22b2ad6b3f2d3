"""The choice of integration method, and the refusal of one that is out of reach."""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any

from mixedord.arrays import Floats
from mixedord.errors import ModelError, check_choice
from mixedord.likelihood.crossed_settings import LEAST_PROBES, CrossedSettings
from mixedord.likelihood.cubature import MOST_SPHERICAL_DIMS
from mixedord.likelihood.tailored import FINE_SPHERES, FIRST_SPHERES, ROUGH_SPHERES, TailoredRule
from mixedord.options.checks import check_count

MOST_POINTS = 300  # per dimension
MOST_NODES = 50_000  # per group
_MOST_WORK = 2e10  # rows times nodes, some minutes a pass
_DEFAULT_POINTS = 7  # as in Stata
_LEAST_POINTS = {"mvaghermite": 3, "ghermite": 2}  # to find a variance
_ROUGH_POINTS = 4  # a start from this Laguerre rule pays if the final one is over twice as long
_CHEAP_WORK = 2e8  # what a pass may take without being asked: some seconds
MANY_DIMS = 5  # from here on, Stata's points are too dear to start with
_REFINEMENT = 2.2  # each rule has this many times the nodes of the last
# The points of a rule that is far better than Laplace's method, by dimensions; three beyond these.
_GOOD_POINTS = {1: 8, 2: 8, 3: 6, 4: 4}
# Points go to the dimensions that need them once equal points would take more nodes than this, and
# some dimension moves the rows by less than this share of what the strongest does.
_FEW_NODES = 1000
_WEAK = 0.5
_PILOT_SAVING = 4  # a search on a cheaper rule pays if that has this many times fewer nodes
_MOST_DIMS_SPELLED = 20  # beyond this, a count of nodes is too long to print
_EXACT_FACTOR = CrossedSettings()


@dataclass(frozen=True)
class Integration:
    """A quadrature rule, by its name in `intmethod=`, or "laguerre" for mprobit's rows."""

    method: str
    points: int  # per dimension; of a tailored rule, the most on any line
    asked: bool = True  # whether the user chose the points
    tailored: TailoredRule | None = None  # in place of the product of equal points
    crossed: CrossedSettings = _EXACT_FACTOR

    @property
    def row_points(self) -> int | None:
        """Of the rule for each row's own integral, if this is one."""
        return self.points if self.method == "laguerre" else None

    def with_crossed(self, **changes: Any) -> "Integration":
        return replace(self, crossed=replace(self.crossed, **changes))

    def nodes(self, dims: int) -> int:
        return int(self.points**dims) if self.tailored is None else self.tailored.nodes

    @property
    def name(self) -> str | None:
        """Of a tailored rule, as `Results.intrule` has it."""
        return None if self.tailored is None else self.tailored.describe()

    def using(self, tailored: TailoredRule) -> "Integration":
        return replace(self, points=tailored.most_points, tailored=tailored)

    def rough(self) -> "Integration | None":
        """A much cheaper rule whose maximum is within one Newton step of this one's, if any."""
        if self.method == "laguerre" and self.points > 2 * _ROUGH_POINTS:
            return Integration(self.method, _ROUGH_POINTS)
        return None

    def pilots(self, levels: tuple[int, ...]) -> list["Integration"]:
        """Much cheaper rules whose maxima lead to this one's, the cheapest first."""
        if self.tailored is not None or self.method == "ghermite":
            return []
        if max(levels) > MOST_SPHERICAL_DIMS or sum(levels) == len(levels):
            return []
        rules = [TailoredRule.spherical(levels, x) for x in (FIRST_SPHERES, FINE_SPHERES)]
        nodes = self.nodes(sum(levels))
        return [_ADAPTIVE.using(rule) for rule in rules if _PILOT_SAVING * rule.nodes <= nodes]

    def first(self, levels: tuple[int, ...], rows: int) -> "Integration":
        """The rule that a fit starts with. Nodes are added later if they are needed."""
        dims = sum(levels)
        # Nodes that do not adapt need every point they can get, and a cheap rule has too few.
        if self.asked or dims < MANY_DIMS or self.method == "ghermite":
            return self
        if max(levels) <= MOST_SPHERICAL_DIMS:
            for spheres in (FIRST_SPHERES, ROUGH_SPHERES):
                rule = self.using(TailoredRule.spherical(levels, spheres))
                if rule.is_affordable(dims, rows):
                    return rule
        return replace(self, points=3)

    def following(
        self, levels: tuple[int, ...], rows: int, strengths: Floats
    ) -> "Integration | None":
        """What to try when this rule is too coarse, if anything is cheap. `strengths` says how far
        a standard deviation in each dimension moves the rows."""
        dims = sum(levels)
        if self.tailored is not None:
            choices = [self.using(rule) for rule in self.tailored.finer(strengths)]
        else:
            finer = self.finer(dims)
            choices = [finer] if finer else []
            is_uneven = strengths.min() < _WEAK * strengths.max()
            if is_uneven and (self.points + 1) ** dims > _FEW_NODES:
                equal = TailoredRule(levels, (self.points,) * dims)
                choices = [self.using(rule) for rule in equal.finer(strengths)] + choices
        within = (x for x in choices if x.is_affordable(dims, rows) and x.is_cheap(dims, rows))
        return next(within, None)

    def finer(self, dims: int) -> "Integration | None":
        """The next product of equal points, if there is one."""
        points = min(ceil(self.points * _REFINEMENT ** (1 / dims)), MOST_POINTS)
        while points > self.points and points**dims > MOST_NODES:
            points -= 1
        return replace(self, points=points) if points > self.points else None

    def is_cheap(self, dims: int, rows: int) -> bool:
        return self.nodes(dims) * rows <= _CHEAP_WORK

    def is_affordable(self, dims: int, rows: int) -> bool:
        nodes = self.nodes(dims)
        return self.points <= MOST_POINTS and nodes <= MOST_NODES and nodes * rows <= _MOST_WORK

    def reference(self, dims: int, rows: int) -> "Integration | None":
        """A rule to check this one against: a better one, or failing that a worse one, since
        agreeing with that shows convergence too."""
        if self.tailored is not None:
            others = (_ADAPTIVE.using(rule) for rule in self.tailored.references())
            return next((rule for rule in others if rule.is_affordable(dims, rows)), None)
        method = self.method if self.method == "laguerre" else "mvaghermite"
        finer = self.finer(dims)
        for points in range(_GOOD_POINTS.get(dims, 3), max((finer or self).points, 2), -1):
            if points**dims <= MOST_NODES and Integration(method, points).is_cheap(dims, rows):
                return Integration(method, points)
        coarser = int(self.points / _REFINEMENT ** (1 / dims))
        for points in ((finer or self).points, coarser):
            if 3 <= points != self.points and is_affordable(points, dims, rows):
                return Integration(method, points)
        return None

    def for_exploring(self, dims: int) -> "Integration":
        """A rule that is good enough to find another maximum with."""
        if self.method == "corrected":
            return LAPLACE
        if dims < 3 or self.method == "ghermite":
            return self
        if self.tailored is not None:
            return self.using(self.tailored.for_exploring())
        return replace(self, points=min(self.points, max(3, self.points // 2)))

    def describe(self) -> str:
        if self.tailored is not None:
            return f"another rule ({self.tailored.describe()})"
        if self.crossed.probes > LEAST_PROBES:
            return "a more accurate determinant"
        return f"{self.points} {'points' if self.method == 'laguerre' else 'adaptive points'}"


_ADAPTIVE = Integration("mvaghermite", _DEFAULT_POINTS)
LAPLACE = Integration("laplace", 1)


def choose_integration(method: str | None, points: int | None, crossed: bool) -> Integration:
    if method is None and crossed and points is None:
        return Integration("laplace", 1, crossed=CrossedSettings(exact_factor=False))
    if method is None:
        method = "mvaghermite"
    methods = ("mvaghermite", "mcaghermite", "ghermite", "laplace", "corrected")
    check_choice("intmethod", method, methods)
    if method == "corrected":
        if not crossed:
            raise ModelError(
                "intmethod='corrected' is for crossed factors, and this model has none. Leave "
                "intmethod= out: adaptive quadrature then does the whole integral."
            )
        if points not in (None, 1):
            raise ModelError("intmethod='corrected' chooses its own points. Drop intpoints=.")
        return Integration(method, 1)
    if method == "laplace":
        if points not in (None, 1):
            raise ModelError("Laplace's method has one point. Drop intpoints=, or use mcaghermite.")
        return Integration(method, 1)
    if points is None:
        return Integration(method, _DEFAULT_POINTS, asked=False)
    points = check_count("intpoints", points, 1, MOST_POINTS)
    least = _LEAST_POINTS.get(method, 1)
    if points < least:
        raise ModelError(
            f"{method} needs at least {least} points to find a variance, and intpoints={points}. "
            "Raise it, or pass intmethod='laplace'."
        )
    return Integration(method, points)


def is_affordable(points: int, dims: int, rows: int) -> bool:
    return replace(_ADAPTIVE, points=points).is_affordable(dims, rows)


def check_affordable(integration: Integration, dims: int, rows: int) -> None:
    points = integration.points
    if integration.is_affordable(dims, rows):
        return
    fewer = [count for count in range(3, points) if is_affordable(count, dims, rows)]
    remedy = f", or intpoints={fewer[-1]}" if fewer else ""
    if integration.asked and MANY_DIMS <= dims <= MOST_SPHERICAL_DIMS:
        remedy += ", or leave out intpoints= for a rule with fewer nodes"
    total = f" = {points**dims:,}" if dims < _MOST_DIMS_SPELLED else ""
    raise ModelError(
        f"{dims} dimensions at {points} points each need {points}^{dims}{total} nodes for every "
        f"one of {rows:,} rows in each pass, which is out of reach. "
        f"Pass intmethod='laplace'{remedy}."
    )
