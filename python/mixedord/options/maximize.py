"""The options of the optimizer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, get_args

from mixedord.errors import ModelError, check_choice
from mixedord.options.checks import NamesChecked, check_count, check_flag, check_number

StartValues = Literal["zero", "constantonly", "fixedonly", "iv"]

_DEFAULT_RUN = 5  # iterations of each technique in a cycle, as in Stata
_MOST_DIGITS = 9  # of a number of iterations
_LOGS = ("log", "trace", "gradient", "showstep", "hessian", "showtolerance")


class HasParams(Protocol):
    @property
    def params(self) -> Mapping[str, float]: ...


@dataclass(frozen=True, kw_only=True)
class Maximize(NamesChecked):
    """How the likelihood is maximized, for a model's ``maximize=``.

    The options are those of Stata's ``maximize``, and each is also an attribute. The defaults
    seldom need changing.

    Parameters
    ----------
    technique : str, default "nr"
        "nr" (Newton-Raphson), "bhhh", "dfp" or "bfgs"; or a cycle of them with the iterations of
        each, such as "bhhh 5 nr 20".
    iterate : int, default 300
        The most iterations. 0 reports the starting values.
    tolerance : float, default 1e-6
        The relative change in the parameters that counts as none.
    ltolerance : float, default 1e-7
        The relative change in the log likelihood that counts as none. Convergence needs this or
        `tolerance` to be met.
    nrtolerance : float, default 1e-5
        Convergence also needs the scaled gradient, g'(-H)^-1 g, to be below this.
    nonrtolerance : bool, default False
        True drops the test of `nrtolerance`.
    difficult : bool, default False
        True climbs by steepest ascent in the directions where the likelihood is not concave.
    start : mapping of str to float, or Fit, optional
        Starting values by parameter name, or an earlier fit.
    startvalues : {"fixedonly", "zero", "constantonly", "iv"}, default "fixedonly"
        Start from the model without random effects, from zeros, or from the model with constants
        alone. "iv" is the first of these, always with moment estimates of the variances.
    startgrid : bool, sequence of float, or mapping, default False
        True tries 0.1, 1 and 10 for each variance in turn. Or give the values to try, for all
        variances or by name.
    noestimate : bool, default False
        True reports the starting values, as ``iterate=0`` does.
    dnumerical : bool, default False
        True takes derivatives by finite differences.
    log : bool, default False
        True prints the log likelihood at each iteration.
    trace, gradient, showstep, hessian, showtolerance : bool, default False
        Each prints the log, and adds to it the parameters, the gradient, the steps, the Hessian or
        the convergence criteria.

    Examples
    --------
    >>> import mixedord as mo
    >>> students = mo.datasets.students()
    >>> first = mo.ologit("grade ~ pretest", students)
    >>> options = mo.Maximize(technique="bfgs", start=first)
    >>> mo.ologit("grade ~ pretest + hours", students, maximize=options).converged
    True
    """

    technique: str = "nr"
    iterate: int = 300
    tolerance: float = 1e-6
    ltolerance: float = 1e-7
    nrtolerance: float = 1e-5
    nonrtolerance: bool = False
    difficult: bool = False
    start: Mapping[str, float] | HasParams | None = None
    startvalues: StartValues = "fixedonly"
    startgrid: bool | Sequence[float] | Mapping[str, Sequence[float]] = False
    noestimate: bool = False
    dnumerical: bool = False
    log: bool = False
    trace: bool = False
    gradient: bool = False
    showstep: bool = False
    hessian: bool = False
    showtolerance: bool = False

    def __post_init__(self) -> None:
        self._schedule()
        check_count("iterate", self.iterate, 0)
        for name in ("tolerance", "ltolerance", "nrtolerance"):
            check_number(name, getattr(self, name), 0)
        for name in ("nonrtolerance", "difficult", "noestimate", "dnumerical", *_LOGS):
            check_flag(name, getattr(self, name))
        check_choice("startvalues", self.startvalues, get_args(StartValues))
        if self.start is not None:
            values = getattr(self.start, "params", self.start)
            if not isinstance(values, Mapping):
                raise ModelError("start= takes values by name, such as {'x': 0.5}, or a fit.")
            for name, value in values.items():
                check_number(f"start[{name!r}]", value)
        if not isinstance(self.startgrid, bool):
            grid = self.startgrid
            for tried in grid.values() if isinstance(grid, Mapping) else [grid]:
                if not isinstance(tried, Sequence) or not tried:
                    raise ModelError("startgrid= takes True, or variances such as [0.1, 1, 10].")
                for value in tried:
                    check_number("startgrid", value, 0)

    def _schedule(self) -> list[tuple[str, int]]:
        """Each technique with its run of iterations."""
        schedule: list[tuple[str, int]] = []
        for word in str(self.technique).split() or [""]:
            if schedule and word.isdecimal() and len(word) <= _MOST_DIGITS:
                schedule[-1] = (schedule[-1][0], check_count("technique", int(word), 1))
            else:
                check_choice("technique", word, ("nr", "bhhh", "dfp", "bfgs"))
                schedule.append((word, _DEFAULT_RUN))
        return schedule

    @property
    def _iterations(self) -> int:
        return 0 if self.noestimate else self.iterate

    @property
    def _logs(self) -> bool:
        return any(getattr(self, name) for name in _LOGS)
