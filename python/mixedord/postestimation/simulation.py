"""New outcomes drawn from a fit, and residuals that are standard normal if it is right."""

from dataclasses import replace
from numbers import Integral

import numpy as np
import polars as pl

from mixedord.arrays import Flags, Floats
from mixedord.design.build import encode
from mixedord.design.expressions import add_shifts
from mixedord.design.factors import scalars
from mixedord.design.matrices import Grouping
from mixedord.errors import ModelError
from mixedord.predict.frames import feed
from mixedord.predict.plan import Plan, shown
from mixedord.predict.predict import categories
from mixedord.predict.request import Request, check_request
from mixedord.results import Effects, Results


def simulate(
    results: Results, frame: pl.DataFrame, sample: Flags, seed: int | None = None
) -> pl.Series:
    """One outcome for each input row, null outside the sample, with new random effects.

    An interval model gives the value itself, held within the limits of `censored()`.
    """
    random, outcome = _generator(seed), results.design.outcome
    groups = encode(results.design, frame, keep=sample).groups if results.levels else ()
    pairs = zip(groups, results.levels, strict=True)
    drawn = replace(
        results, effects=tuple(_draw(g, level.covariance, random) for g, level in pairs)
    )
    rows = _Rows(drawn, frame, sample, "conditional")
    if outcome.kind == "interval":
        y = rows.one("eta") + rows.one("sigma") * random.standard_normal(rows.count)
        floor, ceiling = outcome.limits
        y = y.clip(-np.inf if floor is None else floor, np.inf if ceiling is None else ceiling)
        return rows.spread(y).alias(outcome.name)
    below = rows.probabilities().cumsum(axis=0)
    passed = np.heaviside(random.random(rows.count) * below[-1] - below[:-1], 1.0).sum(axis=0)
    values = categories(shown(outcome.levels, outcome.labels))
    return values.gather(rows.spread(passed).cast(pl.UInt32)).alias(outcome.name)


def residuals(
    results: Results, frame: pl.DataFrame, sample: Flags, seed: int | None = None
) -> pl.Series:
    """Dunn and Smyth's randomized quantile residuals, with the random effects integrated out.

    Posterior means were fitted to these same rows, and would shrink the residuals.
    """
    from scipy.special import ndtri
    from scipy.stats import truncnorm

    random, observed = _generator(seed), encode(results.design, frame, keep=sample)
    rows = _Rows(results, frame, sample, "marginal")
    share = random.random(rows.count)
    if observed.categories is not None:
        pr, order = rows.probabilities(), np.arange(len(results.design.outcome.levels))[:, None]
        own = pr[observed.categories, np.arange(rows.count)]
        # Each tail is summed by itself, so that neither is lost to rounding.
        below = pr.sum(axis=0, where=order < observed.categories) + share * own
        above = pr.sum(axis=0, where=order > observed.categories) + (1 - share) * own
        found = np.where(below < above, ndtri(below), -ndtri(above))
    else:
        assert observed.lower is not None and observed.upper is not None
        mean, spread = rows.one("eta"), np.sqrt(rows.one("sigma") ** 2 + rows.one("variance"))
        found, upper = (observed.lower - mean) / spread, (observed.upper - mean) / spread
        wide = found < upper
        found[wide] = truncnorm.ppf(share[wide], found[wide], upper[wide])
    return rows.spread(found).alias("residual")


class _Rows:
    """Predictions on the rows of the sample."""

    def __init__(self, results: Results, frame: pl.DataFrame, sample: Flags, effects: str) -> None:
        self.results, self.sample, self.effects = results, sample, effects
        self.frame = add_shifts(frame, results.design).filter(sample)
        self.count = self.frame.height

    def _run(self, request: Request) -> list[Floats]:
        plan = Plan(self.results, request)
        return plan.run(feed(plan.compiler, self.frame, numbered=False))[0]

    def one(self, statistic: str) -> Floats:
        return self._run(Request(statistic, effects=self.effects))[0]

    def probabilities(self) -> Floats:
        """(outcomes, rows)."""
        return np.array(self._run(check_request(self.results, "pr", {"effects": self.effects})))

    def spread(self, values: Floats) -> pl.Series:
        """Values for the sample, on all the input rows."""
        full = np.full(len(self.sample), np.nan)
        full[self.sample] = values
        return pl.Series(full, nan_to_null=True)


def _generator(seed: object) -> "np.random.Generator":
    if seed is not None and not (isinstance(seed, Integral) and int(seed) >= 0):
        raise ModelError(f"seed={seed!r} must be a whole number of at least 0, or None.")
    return np.random.default_rng(None if seed is None else int(seed))


def _draw(groups: Grouping, covariance: Floats, random: "np.random.Generator") -> Effects:
    # The covariance may be singular, so its root comes from eigenvalues.
    values, vectors = np.linalg.eigh(covariance)
    normal = random.standard_normal((groups.keys.height, len(values)))
    u = (normal * np.sqrt(values.clip(0))) @ vectors.T
    return Effects(tuple(tuple(scalars(key)) for key in groups.keys), u, 0 * u, u, 0 * u)
