"""The record of a finished fit: plain data that holds no training rows.

Reports, predictions and saved files are all functions of this record.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from mixedord.arrays import Floats
from mixedord.design.info import DesignInfo, Scalar
from mixedord.rendering.render import Element, Grid, Printer, Prose, Row, render

Status = Literal["converged", "boundary", "separated", "unidentified", "stopped"]
# What is wrong with a fit of each status, to follow "the fit" or a fit's name.
FAULTS: dict[Status, str] = {
    "separated": "has no maximum: some estimates are infinite",
    "unidentified": "is not identified: some estimates are arbitrary",
    "stopped": "did not converge",
}
Role = Literal["mean", "scale", "cut", "nominal", "random", "residual"]


def error_sd(probitparam: bool) -> float:
    """Of the latent error, in standard ones. Under `probitparam` a difference of two has that."""
    return 0.5**0.5 if probitparam else 1.0


@dataclass(frozen=True)
class Parameter:
    """What one reported number is. `role` and `index` say where it acts in the model:

    mean       (column,) of DesignInfo.mean; if unordered, (column, outcome)
    scale      (column,) of DesignInfo.scale
    cut        (cutpoint,)
    nominal    (column, cutpoint): Pr(Y <= k) = F((cut_k - x b - w b_k) / sigma)
    random     (level, i, j), i >= j, of the level's covariance matrix over all its blocks' columns
    residual   (): the variance of an interval model where the scale equation is zero
    """

    name: str  # "[school]var(Intercept)"
    equation: str  # "school"; "" in the main equation
    term: str  # "var(Intercept)"
    role: Role
    index: tuple[int, ...]
    # "omitted" and "empty" are zero. "fixed" is set by a constraint or a fixed matrix, and
    # "boundary" is a variance estimated as zero. None of them has a standard error.
    status: Literal["free", "omitted", "empty", "fixed", "boundary"] = "free"

    @property
    def is_variance(self) -> bool:
        return self.role == "residual" or (self.role == "random" and self.index[1] == self.index[2])


@dataclass(frozen=True)
class Test:
    """The result of a hypothesis test. It prints as one line, and is never built by hand.

    Attributes
    ----------
    kind : {"Wald", "LR", "chibar2", "F"}
        "Wald" and "LR" (likelihood ratio) are chi-squared tests. "chibar2" is the likelihood-ratio
        test that one variance is zero, whose p-value is half that of chi-squared on 1 degree of
        freedom. "F" is the Wald test under ``small=True`` or design degrees of freedom.
    statistic : float
        The test statistic. It is NaN if nothing could be tested.
    df : int
        The degrees of freedom; for F, those of the numerator.
    p_value : float
        The probability of a larger statistic under the null hypothesis.
    df_denominator : float or None
        The denominator's degrees of freedom, for F.
    label : str
        What was tested, such as "LR test vs. ologit model".
    note : str
        A caution, or which hypotheses were left out. It is usually empty.

    Examples
    --------
    >>> import mixedord as mo
    >>> test = mo.ologit("grade ~ pretest + program", mo.datasets.students()).test("program")
    >>> test.kind, round(test.statistic, 1), test.df
    ('Wald', 22.3, 2)
    """

    __test__ = False  # not for pytest to collect

    kind: str
    statistic: float
    df: int
    p_value: float
    df_denominator: float | None = None  # of an F test
    label: str = ""  # such as "LR test vs. ologit model"
    note: str = ""

    def __str__(self) -> str:
        figures = f"{self._statistic_name} = {self.statistic:.2f}, p = {self.p_value:.4f}"
        line = f"{self.label or self.kind}: {figures}"
        return f"{line}\nNote: {self.note}" if self.note else line

    def _repr_pretty_(self, printer: Printer, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        row = Row(self.label or self.kind, (f"{self.statistic:.2f}", f"{self.p_value:.4f}"))
        elements: list[Element] = [Grid("", ((self._statistic_name, 1), ("p", 1)), (row,))]
        if self.note:
            elements.append(Prose((f"Note: {self.note}",)))
        return render(elements, "html")

    @property
    def _statistic_name(self) -> str:
        if self.kind == "F":
            return f"F({self.df}, {self.df_denominator:g})"
        return "chibar2(01)" if self.kind == "chibar2" else f"chi2({self.df})"


@dataclass(frozen=True)
class Effects:
    """One level's groups and their predicted effects; arrays are (groups, effects)."""

    keys: tuple[tuple[Scalar, ...], ...]  # one tuple of ids per key column
    means: Floats
    mean_errors: Floats
    modes: Floats
    mode_errors: Floats
    # Factors F of the posterior covariance, which `Fit.update` needs. A group's effects less their
    # centres are F z, where z holds standard normals for each group that it is nested in, outermost
    # first, and then its own: (groups, effects, len(z)). A crossed model has only a group's own z.
    # None where F is the standard error alone, and in files of version 1.
    mean_factors: Floats | None = None
    mode_factors: Floats | None = None
    # The derivatives of the modes in the reported parameters: (groups, effects, parameters). None
    # for a very large level, in files of version 1, and until `estimation.responses` finds them.
    responses: Floats | None = None
    # In a crossed model, a factor of the modes' covariance that keeps most of that between levels.
    # It is (groups, effects, columns), with the columns of `predict.crossed_factors`.
    crossed_factors: Floats | None = None


@dataclass(frozen=True)
class LevelSummary:
    """One level's group sizes, counting frequency weights, and its estimated covariance."""

    groups: int
    smallest: int
    average: float
    largest: int
    structures: tuple[str, ...]  # one per block, such as "unstructured"
    covariance: Floats  # (effects, effects), zero between blocks
    # For each entry of `covariance`, its position among the parameters, or -1 for a structural 0.
    positions: tuple[tuple[int, ...], ...]
    # In a crossed model, the levels whose groups contain this one's: `Level.parent` names only one.
    # Files of version 1 lack them.
    enclosing: tuple[int, ...] = ()
    # Whether the crossed groups form separate blocks, within which `Effects.crossed_factors` lacks
    # much of the covariance between levels. Like that, it is found when it is first needed.
    has_blocks: bool = False


@dataclass(frozen=True)
class VcovUncertainty:
    """How the coefficients' covariance errs with the variance parameters, under `small=True`.

    With those known it is R R'. An error of one standard deviation in the kth of their
    uncorrelated combinations changes it by R M[k] R', give or take the sign.
    """

    root: Floats  # R: (parameters, r)
    changes: Floats  # M: (variance parameters, r, r)


@dataclass(frozen=True)
class VcovInfo:
    """How the covariance of the estimates was obtained."""

    kind: str = "oim"  # oim, opg, robust, cluster, bootstrap, jackknife, linearized, brr, sdr
    label: str = ""  # above "Std. err.", such as "Robust"
    df: float | None = None  # t and F statistics on these degrees of freedom, else z and chi2
    cluster: str | None = None
    clusters: int | None = None
    header: tuple[tuple[str, float], ...] = ()  # more header lines, such as ("Design df", 31)
    replicates: Floats | None = None  # (successful draws, parameters)
    model_based: Floats | None = None  # the oim covariance, where `kind` is another
    random_sampling: Floats | None = None  # variances under simple random sampling, for surveys
    # It gives each estimate its own degrees of freedom, and `df` is then the least of any.
    uncertainty: VcovUncertainty | None = None

    @property
    def is_survey(self) -> bool:
        """A survey's jackknife is told from a plain one by its design effects."""
        return self.kind in ("linearized", "brr", "sdr") or self.random_sampling is not None


@dataclass(frozen=True)
class Results:
    """A new field needs a key in storage/schema.py, to be saved."""

    model: str  # the function that was called, such as "meologit"
    command: str  # the formula or command as typed
    link: str
    design: DesignInfo
    parameters: tuple[Parameter, ...]
    estimates: Floats
    vcov: Floats  # zero in the rows and columns of parameters that are not free
    rank: int
    loglik: float
    nobs: int
    converged: bool
    status: Status = "converged"
    # R with R R' = vcov, but for the NaNs. It is kept where vcov itself has lost many digits.
    vcov_root: Floats | None = None
    # Whether a separated fit has come to the likelihood's least upper bound, which tests can use.
    at_supremum: bool = False
    level: float = 0.95
    pseudolikelihood: bool = False
    vcov_info: VcovInfo = VcovInfo()
    model_test: Test | None = None
    comparison_test: Test | None = None
    null_loglik: float | None = None  # behind an LR model test
    comparison_loglik: float | None = None
    intmethod: str | None = None
    intpoints: int | None = None  # of the groups' integrals, or else of mprobit's rows
    # What stood in for equal points in every dimension. `intpoints` is then its most on any line.
    intrule: str | None = None
    probitparam: bool = False  # mprobit coefficients are divided by sqrt(2)
    levels: tuple[LevelSummary, ...] = ()
    effects: tuple[Effects, ...] = ()
    censoring: tuple[int, int, int, int] | None = None  # uncensored, left, right, interval
    constraints: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # the notes that are reasons to distrust the fit
    # Stored results that follow from no other field, under Stata's keys: ic, ilog, gradient,
    # technique, wtype, Cns and so on. Values are numbers, text, or nested lists of them.
    stored: Mapping[str, Any] = field(default_factory=dict)

    @property
    def fault(self) -> str | None:
        """Why the estimates are not the one maximum, if they are not: see `FAULTS`."""
        return FAULTS.get(self.status, None if self.converged else FAULTS["stopped"])


@dataclass(frozen=True)
class DrawnEffects:
    """Posterior draws of one level's effects."""

    keys: tuple[tuple[Scalar, ...], ...]  # as in Effects
    values: Floats  # (draws, groups, effects)

    def at(self, draw: int) -> Effects:
        """One draw, in the place of the predicted effects."""
        effects = self.values[draw]
        errors = np.zeros_like(effects)
        return Effects(self.keys, effects, errors, effects, errors)


@dataclass(frozen=True)
class Draws:
    """The record of a sampler's run, which is all that a saved Posterior holds."""

    # The fit's record, with the posterior's statuses, integration, convergence and notes.
    model: Results
    values: Floats  # (chains, draws, parameters)
    statistics: Floats  # (chains, draws, 3), which `sample_stats` names
    diagnostics: Floats  # (parameters, fields of Diagnostics)
    priors: tuple[tuple[str, str], ...]  # what has a prior, and that prior
    warmup: int
    seed: int
    # A saved posterior has no rows to draw the groups' effects from, so it keeps some draws.
    effect_draws: tuple[int, ...] = ()  # the rows of `flat` at which they were drawn
    effects: tuple[DrawnEffects, ...] = ()  # by level

    @property
    def flat(self) -> Floats:
        """(all chains' draws, parameters)."""
        return self.values.reshape(-1, self.values.shape[2])

    @property
    def sample_stats(self) -> dict[str, Any]:
        """(chains, draws) of each of the sampler's statistics, under ArviZ's names."""
        diverging, steps, sizes = np.moveaxis(self.statistics, 2, 0).copy()
        return {"diverging": diverging > 0, "n_steps": steps.astype(int), "step_size": sizes}

    @property
    def divergences(self) -> int:
        return int(self.sample_stats["diverging"].sum())


@dataclass(frozen=True)
class Imputations:
    """The fits that were pooled, which is all that a saved Pooled holds."""

    fits: tuple[Results, ...]
    mcerror: bool
    notes: tuple[str, ...]


# What a model file or a pickle holds.
Saved = Results | Draws | Imputations
