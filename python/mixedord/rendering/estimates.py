"""A result as one column of a table that sets several side by side."""

from collections.abc import Mapping
from dataclasses import dataclass, field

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


@dataclass(frozen=True)
class Sample:
    """What a likelihood is of. Criteria such as AIC compare only fits that share it."""

    outcome: str
    nobs: int
    signature: str | None  # a checksum of the outcome's values
    weights: tuple[str, ...]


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
    likelihood: Mapping[str, float] = field(default_factory=dict)
    criteria: Mapping[str, float] = field(default_factory=dict)  # "AIC" and "BIC"
    sample: Sample | None = None  # behind the criteria
    sampling_weights: bool = False
    variance: str = ""  # such as "Robust, clustered by school"; "" for the observed information
    credible: bool = False  # whether the numbers summarize a posterior
