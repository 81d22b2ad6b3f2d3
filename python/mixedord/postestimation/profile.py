"""Profile-likelihood intervals: the values of a parameter that a likelihood-ratio test accepts."""

import math

import numpy as np
import polars as pl
import scipy

from mixedord.arrays import Floats
from mixedord.errors import ModelError, listing, warn
from mixedord.estimation.pipeline import Estimation
from mixedord.forks import never_hanging
from mixedord.inference import check_level, critical_value, standard_errors
from mixedord.options.checks import check_flag
from mixedord.postestimation import intervals
from mixedord.postestimation.held import HeldFits, HeldMaximum
from mixedord.results import Results

_PRECISION = 1e-5  # of a limit, as a share of its distance from the estimate
_OVERSHOOT = 1.02  # so that a nearly quadratic profile is bracketed at the second try
_MOST_GROWTH = 3.0  # of the distance, in one step outwards
_MOST_STEPS = 12
# A profile that has not fallen enough at this many times the first distance never does.
_FARTHEST = 200.0
# A standard deviation nears zero by at most this factor in a step, and is zero below the share.
_MOST_SHRINKING = 8.0
_NEGLIGIBLE_SHARE = 1e-3
_MOST_HALVINGS = 3
_TRIAL_FACTOR_ENTRY = 0.3  # standardized: the first try for a variance that is estimated as zero
_HIGHER = 0.01  # a gain in log likelihood beyond what quadrature and the search can explain


class _NotFoundError(Exception):
    """The likelihood could not be maximized at some value."""


@never_hanging
def tidy(estimation: Estimation, exponentiate: bool, level: float | None) -> pl.DataFrame:
    """The table of `intervals.tidy`, with the profile's limits."""
    results = estimation.results
    level = check_level(level, results.level)
    check_flag("exponentiate", exponentiate)
    if results.vcov_info.uncertainty is not None:
        raise ModelError(
            "interval='profile' makes no allowance for few groups, so it would undo small=True. "
            "Use the default intervals, or fit without small=."
        )
    if not (results.converged or results.at_supremum):
        raise ModelError(
            f"interval='profile' starts from the maximum, and this fit {results.fault}."
        )
    return intervals.tidy(results, exponentiate, level, limits=_limits(estimation, level))


def _limits(estimation: Estimation, level: float) -> Floats:
    """(2, parameters)."""
    results = estimation.results
    fits = HeldFits(estimation)
    reaches = _reaches(results, level)
    limits = np.full((2, len(results.parameters)), np.nan)
    failed = []
    higher = []
    for position, parameter in enumerate(results.parameters):
        is_zero_variance = parameter.status == "boundary" and parameter.is_variance
        if not (parameter.status == "free" or is_zero_variance) or np.isnan(reaches[position]):
            continue
        profile = _Profile(results, fits, position, reaches[position])
        for side, sign in enumerate((-1.0, 1.0)):
            try:
                limits[side, position] = profile.limit(sign)
            except _NotFoundError:
                failed.append(parameter.name)
        if profile.highest > results.loglik + _HIGHER * estimation.solved.objective.weight:
            higher.append(parameter.name)
    if failed:
        warn(
            f"The profile of {listing(dict.fromkeys(failed))} could not be followed to a limit, "
            "which is left null."
        )
    if higher:
        warn(
            f"The profile of {listing(higher)} rises above the fit's log likelihood, so the "
            "intervals are not reliable. Try more intpoints=, or other starting values."
        )
    return limits


def _reaches(results: Results, level: float) -> Floats:
    """The root of the likelihood-ratio statistic at each parameter's limits.

    Under a variance that does not trust the likelihood, the statistic is divided by the parameter's
    design effect, as in Rao and Scott (1984).
    """
    info = results.vcov_info
    reaches = np.full(len(results.parameters), critical_value(level, info.df))
    if info.model_based is None or info.kind == "opg":
        return reaches
    errors = standard_errors(results.vcov.diagonal())
    return np.asarray(reaches * errors / standard_errors(info.model_based.diagonal()))


class _Profile:
    """Of one parameter. It is followed in x: the parameter itself, or a variance's square root."""

    def __init__(self, results: Results, fits: HeldFits, position: int, reach: float) -> None:
        self.results = results
        self.fits = fits
        self.position = position
        self.reach = reach
        self.is_variance = results.parameters[position].is_variance
        estimate = float(results.estimates[position])
        self.centre = math.sqrt(estimate) if self.is_variance else estimate
        self.found = {self.centre: HeldMaximum(results.loglik, results.estimates)}
        based = results.vcov_info.model_based
        self.covariances = (results.vcov if based is None else based)[position]

    @property
    def highest(self) -> float:
        return max(maximum.loglik for maximum in self.found.values())

    def limit(self, sign: float) -> float:
        """Step outwards until the limit is passed, and then close in on it."""
        first = distance = self._first_distance()
        inside = self.centre
        towards_zero = self.is_variance and sign < 0
        for _ in range(_MOST_STEPS):
            if towards_zero and inside <= _NEGLIGIBLE_SHARE * self.centre:
                return 0.0
            x = self.centre + sign * distance
            if towards_zero:
                x = max(x, inside / _MOST_SHRINKING)
            root = self._root(x)
            if root >= self.reach:
                precision = _PRECISION * abs(x - self.centre)
                x = scipy.optimize.brentq(
                    lambda x: self._root(x) - self.reach, inside, x, xtol=precision
                )
                return self._value(x)
            if distance > _FARTHEST * first and not towards_zero:
                return sign * math.inf
            inside = x
            distance *= _OVERSHOOT * self.reach / max(root, self.reach / _MOST_GROWTH)
            distance *= _OVERSHOOT ** len(self.found)
        raise _NotFoundError

    def _value(self, x: float) -> float:
        return x**2 if self.is_variance else x

    def _first_distance(self) -> float:
        """To Wald's limit, or where there is no standard error, a fair step."""
        trial = self.fits.reported.to_standardized(self.results.estimates)
        trial[self.fits.reported.parameter_map.slices["random"]] = _TRIAL_FACTOR_ENTRY
        value = abs(float(self.fits.reported.values(trial)[0][self.position]))
        size = (math.sqrt(value) if self.is_variance else value) if value > 0 else 1.0
        variance = self.covariances[self.position]
        if not variance > 0:
            return size if self.is_variance else size / _MOST_GROWTH
        distance = self.reach * math.sqrt(variance)
        # A standard deviation near zero has a huge standard error.
        return (
            min(distance / (2 * self.centre), max(size, self.centre))
            if self.is_variance
            else distance
        )

    def _root(self, x: float) -> float:
        """Of the likelihood-ratio statistic."""
        return math.sqrt(2 * max(self.results.loglik - self._maximum(x).loglik, 0.0))

    def _maximum(self, x: float, halvings: int = _MOST_HALVINGS) -> HeldMaximum:
        if x not in self.found:
            nearest = min(self.found, key=lambda known: abs(known - x))
            start = self._start(self.found[nearest].values, self._value(x))
            maximum = self.fits.maximum([self.position], [self._value(x)], start)
            if maximum is not None:
                self.found[x] = maximum
            elif halvings:
                self._maximum((nearest + x) / 2, halvings - 1)
                self._maximum(x, halvings - 1)
            else:
                raise _NotFoundError
        return self.found[x]

    def _start(self, values: Floats, target: float) -> Floats:
        """Values near these, and near the target, whose covariance matrices are still possible."""
        parameters = self.results.parameters
        own = parameters[self.position]
        change = target - values[self.position]
        start = values.copy()
        if own.role not in ("random", "residual"):
            variance = self.covariances[self.position]
            if variance > 0:
                follows = np.array([p.role not in ("random", "residual") for p in parameters])
                follows &= np.isfinite(self.results.vcov.diagonal())
                start[follows] += change * self.covariances[follows] / variance
        elif self.is_variance:
            if own.role == "random" and values[self.position] > 0:
                level, effect, _ = own.index
                row = [i for i in self.results.levels[level].positions[effect] if i >= 0]
                start[row] *= math.sqrt(target / values[self.position])
            start[self.position] = target
        return start
