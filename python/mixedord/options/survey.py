"""A survey's design, by column."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import polars as pl

from mixedord.errors import ModelError, check_choice
from mixedord.options.checks import NamesChecked, check_column, check_flag, check_number

ByStage = str | Sequence[str | None] | None
SurveyMethod = Literal["linearized", "brr", "jackknife", "bootstrap", "sdr"]
SingleUnit = Literal["missing", "certainty", "scaled", "centered"]


class Stage(NamedTuple):
    psu: str | None
    strata: str | None
    fpc: str | None
    weight: str | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Survey(NamesChecked):
    """How the sample was drawn, for a model's ``survey=``.

    `psu`, `strata`, `fpc` and `weight` each take a column, or a list with an entry for each stage
    and None where a stage has none. Each option is also an attribute.

    Parameters
    ----------
    psu : str or sequence, optional
        The sampling units, whose ids may restart in each stratum. By default they are the rows, or
        at the first stage of a mixed model the top-level groups.
    strata : str or sequence, optional
        The strata that the units were drawn within.
    fpc : str or sequence, optional
        The finite population correction: a stratum's sampling rate if it is at most 1, and else
        its number of units in the population.
    weight : str or sequence, optional
        The final weight; or in a list, each stage's weight given the stages before.
    subpop : str or polars.Expr, optional
        A Boolean or 0/1 column, or an expression, that marks the rows to fit. The others stay in
        the design. Null is outside.
    singleunit : {"missing", "certainty", "scaled", "centered"}, default "missing"
        A stratum of one unit leaves all standard errors missing, adds no variance, adds the
        average of the other strata, or is centred at the mean of all units.
    poststrata : str, optional
        The poststrata. A mixed model refuses them: adjust its stage weights beforehand.
    postweight : str, optional
        Each poststratum's size in the population.
    method : {"linearized", "brr", "jackknife", "bootstrap", "sdr"}, optional
        The variance estimator: Taylor linearization, which is the default, balanced repeated
        replication, the jackknife, the bootstrap, or successive difference replication.
    replicates : sequence of str, optional
        The columns of replicate weights, each of which replaces the final weight. "brr" and
        "jackknife" can make their own.
    fay : float, default 0
        Fay's factor, for "brr".
    multipliers : float or sequence of float, optional
        The multipliers of the replicates' squared deviations, in place of the method's own.
    mse : bool, default False
        True takes deviations from the estimates, and not from the replicates' mean.
    df : float, optional
        The design degrees of freedom, in place of the number of PSUs less that of strata.

    Examples
    --------
    >>> import mixedord as mo
    >>> design = mo.Survey(psu="school", strata="stratum", weight="weight")
    >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(), survey=design)
    >>> round(fit.std_errors["pretest"], 3), fit.e["N_psu"], fit.e["N_strata"]
    (0.097, 40, 4)
    """

    psu: ByStage = None
    strata: ByStage = None
    fpc: ByStage = None
    weight: ByStage = None
    subpop: str | pl.Expr | None = None
    singleunit: SingleUnit = "missing"
    poststrata: str | None = None
    postweight: str | None = None
    method: SurveyMethod | None = None
    replicates: Sequence[str] | None = None
    fay: float = 0.0
    multipliers: float | Sequence[float] | None = None
    mse: bool = False
    df: float | None = None

    def __post_init__(self) -> None:
        first, *later = (stage.psu is not None for stage in self._stages)
        # The first stage may go unnamed only where the one stage after it samples rows.
        if not all(later[:-1]) or (any(later) and not first):
            raise ModelError("psu= must name the units of every stage but the last.")
        if not isinstance(self.subpop, pl.Expr):
            check_column("subpop=", self.subpop)
        elif self.subpop.meta.has_multiple_outputs():
            raise ModelError("subpop= takes one test of named columns, such as pl.col('age') > 64.")
        check_choice("singleunit", self.singleunit, get_args(SingleUnit))
        check_column("poststrata=", self.poststrata)
        check_column("postweight=", self.postweight)
        if (self.poststrata is None) != (self.postweight is None):
            raise ModelError("poststrata= and postweight= go together. Give both, or neither.")
        if self.df is not None:
            check_number("df", self.df, 1)
        self._check_replication()

    def _check_replication(self) -> None:
        method = self.method
        if method is not None:
            check_choice("method", method, get_args(SurveyMethod))
        if check_number("fay", self.fay, 0) and (method != "brr" or not self.fay < 1):
            raise ModelError(f"fay={self.fay!r} needs method='brr', and must be below 1.")
        if check_flag("mse", self.mse) and self._method == "linearized":
            raise ModelError("mse=True needs a replication method, such as method='jackknife'.")
        if self.replicates is None:
            if method in ("bootstrap", "sdr") or self.multipliers is not None:
                option = "multipliers=" if self.multipliers is not None else f"method={method!r}"
                raise ModelError(f"{option} needs replicates=, the columns of replicate weights.")
            return
        names = _listed("replicates", self.replicates)
        if None in names or len(names) < 2 or len(set(names)) < len(names):
            raise ModelError("replicates= takes a list of at least two different columns.")
        if self._method == "linearized":
            raise ModelError(
                "replicates= needs the method that made them: method='brr', 'jackknife', "
                "'bootstrap' or 'sdr'."
            )
        if any(stage.fpc for stage in self._stages):
            raise ModelError("fpc= does not apply to replicates=. Put it into multipliers=.")
        if self.multipliers is not None:
            each = np.atleast_1d(np.array(self.multipliers, dtype=object)).tolist()
            values = [check_number("multipliers", value, 0) for value in each]
            if len(values) not in (1, len(names)) or not any(values):
                raise ModelError(
                    f"multipliers= takes a positive number, or one for each of the {len(names)} "
                    "replicates."
                )

    @property
    def _method(self) -> str:
        return self.method or "linearized"

    @property
    def _stages(self) -> list[Stage]:
        lists = (_listed(name, getattr(self, name)) for name in Stage._fields)
        return [Stage(*each) for each in zip_longest(*lists)] or [Stage(None, None, None, None)]

    @property
    def _weights(self) -> tuple[str, ...]:
        return tuple(stage.weight for stage in self._stages if stage.weight is not None)

    @property
    def _labels(self) -> tuple[str, ...]:
        """The other columns without which a row has no place in the design."""
        names = [name for stage in self._stages for name in (stage.psu, stage.strata, stage.fpc)]
        names += [self.poststrata, self.postweight]
        return tuple(dict.fromkeys(name for name in names if name is not None))


def _listed(option: str, given: object) -> list[str | None]:
    if given is None:
        return []
    names: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    for name in names:
        check_column(f"{option}=", name)
    return names
