"""A normal outcome between two bounds, as in rust/scoring/src/statistic/interval.rs."""

from functools import reduce

from mixedord.sql.arithmetic import OPERATIONS, add, decay, divide, is_finite, moderate, multiply
from mixedord.sql.distributions import LN_PEAK, MILLS_LIMIT, mills, normal_below, normal_density
from mixedord.sql.query import INFINITY, Query, number

# An interval is narrow when its width, times its distance from zero if above one, is below this.
_NARROW = 1e-3


class Between:
    """Its attributes and results are values of the query. A bound that is not finite is open."""

    def __init__(self, query: Query, mean: str, sd: str, bounds: tuple[str, str]) -> None:
        let = query.let
        self.query = query
        self.mean = mean
        self.sd = sd
        self.a = let(f"CASE WHEN {is_finite(bounds[0])} THEN {bounds[0]} ELSE -{INFINITY} END")
        self.b = let(f"CASE WHEN {is_finite(bounds[1])} THEN {bounds[1]} ELSE {INFINITY} END")
        self.low = self._standardized(self.a, mean)
        self.high = self._standardized(self.b, mean)
        # The width comes from the bounds themselves, to keep its digits when it is narrow.
        self.width = let(f"GREATEST({self._standardized(self.b, self.a)}, 0)")
        # The interval is reflected, if need be, to run upwards from the end nearer the mean.
        self.near = let(f"GREATEST({self.low}, -{self.high})")
        self.far = let(f"GREATEST({self.high}, -{self.low})")
        self.middle = let(f"({self.near} + {self.far}) / 2")
        self.is_narrow = f"{self.width} * GREATEST({self.middle}, 1) < {number(_NARROW)}"
        # The density at the far end, over that at the near one.
        self.fall = let(decay(f"(-{self.width} * {self.middle})"))
        self.factor = self._factor()

    def _standardized(self, end: str, start: str) -> str:
        let = self.query.let
        return let(moderate(let(divide(let(add(end, f"(-{start})")), self.sd)), MILLS_LIMIT))

    def _factor(self) -> str:
        """The probability, over the highest standard normal density in the interval. It cannot
        underflow, however far the interval is from the mean."""
        let = self.query.let
        width = self.width
        middle = self.middle
        near = self.near
        series = f"{width} * (1 + {width} * {width} * ({middle} * {middle} - 1) / 24)"
        # The fall in the log density, from its highest to the middle.
        drop = (
            f"CASE WHEN {near} < 0 THEN {middle} * {middle} / 2 "
            f"ELSE {width} * ({middle} + {near}) / 4 END"
        )
        near_ratio = let(mills(f"abs({near})"))
        far_ratio = let(mills(f"abs({self.far})"))
        return let(
            f"CASE WHEN {self.is_narrow} THEN {series} * exp(-{drop}) "
            f"WHEN {near} >= 0 THEN {near_ratio} - {self.fall} * {far_ratio} "
            f"ELSE ({normal_below(self.far)} - {normal_below(near)}) / exp({LN_PEAK}) END"
        )

    def _held_within(self, value: str) -> str:
        """A null gives the lower bound."""
        return self.query.let(f"LEAST(GREATEST({value}, {self.a}), {self.b})")

    def probability(self) -> str:
        let = self.query.let
        highest = let(normal_density(let(f"GREATEST({self.near}, 0)")))
        return let(multiply(highest, self.factor))

    def likelihood(self) -> str:
        density = divide(self.query.let(normal_density(self.near)), self.sd)
        return self.query.let(
            f"CASE WHEN {self.a} = {self.b} THEN {density} ELSE {self.probability()} END"
        )

    def truncated(self) -> str:
        let = self.query.let
        near_density = let(decay(f"(-{self.near} * LEAST({self.near}, 0) / 2)"))  # over the highest
        series = f"{self.middle} * (1 - {self.width} * {self.width} / 12)"
        shift = let(
            f"CASE WHEN {self.low} + {self.high} < 0 THEN -1 ELSE 1 END * "
            f"CASE WHEN {self.is_narrow} THEN {series} "
            f"ELSE {near_density} * (1 - {self.fall}) / NULLIF({self.factor}, 0) END"
        )
        return self._held_within(f"{self.mean} + {multiply(self.sd, shift)}")

    def censored(self) -> str:
        inside = self.query.let(multiply(self.probability(), self.truncated()))
        return self._held_within(self._with_ends(inside, self.a, self.b))

    def _with_ends(self, inside: str, at_a: str, at_b: str) -> str:
        """Adds the value at each bound, times the probability of lying beyond it."""
        let = self.query.let
        parts = [inside]
        for bound, value, beyond in ((self.a, at_a, self.low), (self.b, at_b, f"(-{self.high})")):
            share = multiply(value, let(normal_below(beyond)))
            parts.append(let(f"CASE WHEN {is_finite(bound)} THEN {share} ELSE 0 END"))
        return reduce(lambda total, part: let(add(total, part)), parts)

    def _exp(self, x: str) -> str:
        return self.query.let(OPERATIONS["exp"](self.query.let(x)))

    def lognormal(self) -> str:
        return self._exp(f"{self.mean} + {self.sd} * {self.sd} / 2")

    def _weighted_by_exp(self) -> tuple[str, str, str]:
        """Weighting the density by exp(y) moves its mean up by its variance. This gives that
        normal's `factor`, and the y at which it is highest: as it is, and standardized."""
        mean = self.query.let(f"{self.mean} + {self.sd} * {self.sd}")
        factor = Between(self.query, mean, self.sd, (self.a, self.b)).factor
        z = self.query.let(f"LEAST(GREATEST({self.sd}, {self.low}), {self.high})")
        return factor, self._held_within(mean), z

    def truncated_lognormal(self) -> str:
        let = self.query.let
        factor, y, z = self._weighted_by_exp()
        plain_z = let(f"LEAST(GREATEST(0, {self.low}), {self.high})")
        ratio = let(OPERATIONS["log"](let(divide(factor, self.factor))))
        return self._exp(
            self._held_within(f"{y} - ({z} - {plain_z}) * ({z} + {plain_z}) / 2 + {ratio}")
        )

    def censored_lognormal(self) -> str:
        factor, y, z = self._weighted_by_exp()
        inside = self.query.let(multiply(factor, self._exp(f"{y} - {z} * {z} / 2 + {LN_PEAK}")))
        return self._with_ends(inside, self._exp(self.a), self._exp(self.b))
