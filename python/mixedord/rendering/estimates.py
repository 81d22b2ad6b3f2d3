"""A result as one column of a table that sets several side by side."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import polars as pl

from mixedord.arrays import Flags

NUMBERS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
AT_BOUNDARY = "The maximum is on the boundary of the parameter space."


@dataclass(frozen=True)
class Estimate:
    """A parameter or a margin."""

    name: str  # unique in its column
    term: str  # "program[online]"; "" for a margin that is not an effect
    numbers: Mapping[str, float | None]  # by the names in NUMBERS
    equation: str = ""
    settings: tuple[tuple[str, str], ...] = ()  # a margin's: ("age", "30") or ("", "b - a")
    role: str = "margin"  # or that of a parameter
    status: str = "free"  # that of a parameter, or "not estimable"
    gloss: str = ""  # follows the name in print: the categories at a cutpoint


def row_name(term: str, equation: str, settings: tuple[tuple[str, str], ...]) -> str:
    """As in `Fit.params`. A margin's settings follow, as in "pretest, grade=A"."""
    parts = [term, *(f"{key}={value}" if key else value for key, value in settings)]
    return (f"[{equation}]" if equation else "") + ", ".join(filter(None, parts))


@dataclass(frozen=True, eq=False)
class FittedRows:
    frame: pl.DataFrame  # the model's columns, on all the input rows
    sample: Flags  # which of those were used
    outcome_columns: tuple[str, ...]


@dataclass(frozen=True)
class Likelihood:
    """A fit's log likelihood and criteria, and what decides if they compare with another's."""

    title: str  # "Log likelihood" or "Log pseudolikelihood"
    value: float
    criteria: Mapping[str, float]  # "AIC" and "BIC"
    outcome: str
    outcome_kind: str  # "categories" or "numbers"
    nobs: int
    signature: str | None  # a checksum of the outcome's values
    rows: FittedRows | None  # None if the fit does not hold them
    weights: tuple[str, ...]
    has_sampling_weights: bool
    approximation: str | None  # of the integrals; None if they are exact
    lacks_rank: bool  # whether the criteria count fewer parameters than were estimated


@dataclass(frozen=True)
class EstimateColumn:
    """A result's estimates, and all that a table must say about them."""

    estimates: tuple[Estimate, ...]
    level: float
    outcome: str
    sizes: Mapping[str, float]  # "N", and the numbers of groups
    status: str  # as `Fit.status`
    fault: str | None  # to follow the column's name, as in "did not converge"
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # that are no reason for distrust
    description: str = ""  # of anything but a fit's coefficients
    likelihood: Likelihood | None = None
    base_levels: Mapping[str, str] = field(default_factory=dict)  # by factor
    base_outcome: str | None = None
    variance: str = ""  # such as "Robust, clustered by school"; "" for the observed information
    credible: bool = False  # whether the numbers summarize a posterior

    @property
    def log_likelihood(self) -> Mapping[str, float]:
        """By its title, or empty."""
        return {self.likelihood.title: self.likelihood.value} if self.likelihood else {}

    @property
    def criteria(self) -> Mapping[str, float]:
        return self.likelihood.criteria if self.likelihood else {}
