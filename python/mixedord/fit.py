"""The object that a model function returns. It computes nothing: each member calls a module."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from mixedord.arrays import Floats, Scalar
from mixedord.docstrings import (
    DISPLAY_OPTIONS,
    MARGINS_OPTIONS,
    PREDICTION_OPTIONS,
    shared_parameters,
)
from mixedord.errors import ModelError, check_choice
from mixedord.inference import standard_errors
from mixedord.lazy import LazyModule
from mixedord.options.checks import (
    check_flag,
    check_names,
    keywords_checked,
    names_checked,
    without_none,
)
from mixedord.options.prediction import (
    At,
    EffectsChoice,
    Elasticity,
    MarginsVce,
    NewGroups,
    NewLevels,
    Scores,
)
from mixedord.rendering.estimates import EstimateColumn
from mixedord.rendering.maketables import Tabulable
from mixedord.results import Results, Test

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mixedord import pickles
    from mixedord.bayes import sampling
    from mixedord.bayes.posterior import Posterior
    from mixedord.distributed import scoring as distributed
    from mixedord.estimation import scores
    from mixedord.estimation.training import Training
    from mixedord.postestimation import (
        anova,
        brant,
        components,
        evaluation,
        explained,
        hypotheses,
        intervals,
        parallel,
        profile,
        quadcheck,
        simulation,
    )
    from mixedord.postestimation.margins import compute as margins
    from mixedord.postestimation.margins import rows as margins_rows
    from mixedord.postestimation.margins.result import Margins
    from mixedord.postestimation.parallel import ParallelTest
    from mixedord.postestimation.quadcheck import QuadCheck
    from mixedord.postestimation.update import compute as updating
    from mixedord.postestimation.update import crossed
    from mixedord.predict import augment, batch, layers, request, scorer
    from mixedord.predict import effects as group_effects
    from mixedord.predict.scorer import Scorer
    from mixedord.rendering.render import Format
    from mixedord.report import columns as table_columns
    from mixedord.report import options as summary_options
    from mixedord.report import plots, stored, summary
    from mixedord.sql import select as sql
    from mixedord.storage import model_file
else:
    anova = LazyModule("mixedord.postestimation.anova")
    augment = LazyModule("mixedord.predict.augment")
    batch = LazyModule("mixedord.predict.batch")
    brant = LazyModule("mixedord.postestimation.brant")
    components = LazyModule("mixedord.postestimation.components")
    crossed = LazyModule("mixedord.postestimation.update.crossed")
    distributed = LazyModule("mixedord.distributed.scoring")
    evaluation = LazyModule("mixedord.postestimation.evaluation")
    explained = LazyModule("mixedord.postestimation.explained")
    group_effects = LazyModule("mixedord.predict.effects")
    hypotheses = LazyModule("mixedord.postestimation.hypotheses")
    intervals = LazyModule("mixedord.postestimation.intervals")
    layers = LazyModule("mixedord.predict.layers")
    margins = LazyModule("mixedord.postestimation.margins.compute")
    margins_rows = LazyModule("mixedord.postestimation.margins.rows")
    model_file = LazyModule("mixedord.storage.model_file")
    parallel = LazyModule("mixedord.postestimation.parallel")
    pickles = LazyModule("mixedord.pickles")
    plots = LazyModule("mixedord.report.plots")
    profile = LazyModule("mixedord.postestimation.profile")
    quadcheck = LazyModule("mixedord.postestimation.quadcheck")
    request = LazyModule("mixedord.predict.request")
    sampling = LazyModule("mixedord.bayes.sampling")
    scorer = LazyModule("mixedord.predict.scorer")
    scores = LazyModule("mixedord.estimation.scores")
    simulation = LazyModule("mixedord.postestimation.simulation")
    sql = LazyModule("mixedord.sql.select")
    stored = LazyModule("mixedord.report.stored")
    summary = LazyModule("mixedord.report.summary")
    summary_options = LazyModule("mixedord.report.options")
    table_columns = LazyModule("mixedord.report.columns")
    updating = LazyModule("mixedord.postestimation.update.compute")

# An unknown keyword goes to the check of the module that owns the options, which refuses it.
_summary_checked = keywords_checked(lambda unknown, _: summary_options.check_options(unknown))
_prediction_checked = keywords_checked(
    lambda unknown, given: request.check_request(given["self"]._results, None, unknown)
)
_plot_checked = keywords_checked(
    lambda unknown, given: plots.check_options(given.get("kind", "coefficients"), unknown)
)
_bayes_checked = keywords_checked(
    lambda unknown, _: check_names(
        "bayes()", unknown, ("warmup", "target_accept", "threads", "progress")
    )
)


def _given(arguments: Mapping[str, Any], *but: str) -> dict[str, Any]:
    """A method's `locals()` on entry, as keywords to pass on. None means left out."""
    kept = {name: value for name, value in arguments.items() if name not in ("self", *but)}
    return without_none(kept)


class Fit(Tabulable):
    """A fitted model, as the model functions and `load` return it. Print it for the full table.

    A parameter is named ``term`` in the main equation and ``[equation]term`` elsewhere: ``age``,
    ``arm[drug]``, ``Intercept``, ``cut1``, ``var(Residual)``, ``[lnsigma]age``, ``[bus]age``,
    ``[school>class]var(Intercept)``, ``[school]cov(Intercept,age)``.

    Some members need the rows that were fitted, and say so. A loaded, unpickled, updated or
    distributed fit does not hold those rows, and refuses them. Do not call the class yourself.

    Examples
    --------
    >>> import mixedord as mo
    >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
    >>> list(fit.params)
    ['pretest', 'cut1', 'cut2', 'cut3', 'cut4', '[school]var(Intercept)']
    """

    def __init__(
        self, results: Results | layers.LayeredResults, training: Training | None = None
    ) -> None:
        if isinstance(results, Results):
            self._results = results
        else:
            self._layered = results
        self._kept = training

    # A fit is given one of these two forms, and makes the other when it first needs it.
    @cached_property
    def _results(self) -> Results:
        return self._layered.whole()

    @cached_property
    def _layered(self) -> layers.LayeredResults:
        return layers.LayeredResults.of(self._results)

    @property
    def _complete(self) -> Fit:
        """The same fit with what only the standard errors of predictions need, which is dear."""
        return self if self._kept is None else self._completed

    @cached_property
    def _completed(self) -> Fit:
        training = self._training("se=True")
        results = training.completed(self._results)
        if results.design.crossed:
            results = crossed.with_nesting(results, training.frame(), training.sample)
        return Fit(results)

    @cached_property
    def _updatable(self) -> layers.LayeredResults:
        return updating.with_factors(self._complete._layered)

    def _for_errors(self, se: bool) -> Fit:
        return self._complete if se is not None and check_flag("se", se) else self

    def _results_for(self, data: object) -> Results:
        """The record, with only the groups of these rows if that is quicker."""
        return self._layered.for_rows(data) or self._results

    def __reduce__(self) -> tuple[Any, ...]:
        return pickles.reduce("Fit", self._complete._results)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary(format="html")

    def _table_column(
        self, exponentiate: bool = False, level: float | None = None
    ) -> EstimateColumn:
        training = self._kept if self._holds_rows else None
        return table_columns.fit_column(self._results, training, exponentiate, level)

    def _training(self, purpose: str) -> Training:
        if self._kept is None:
            raise ModelError(
                f"{purpose} needs the training rows, which a loaded, unpickled or updated model "
                "does not hold. Pass data= where the method takes it, or fit the model again."
            )
        return self._kept

    @property
    def _holds_rows(self) -> bool:
        """False for a loaded, unpickled, updated or distributed fit."""
        return self._kept is not None and self._kept.estimation.frame is not None

    def _by_name(self, values: Floats) -> Mapping[str, float]:
        names = (parameter.name for parameter in self._results.parameters)
        return MappingProxyType(dict(zip(names, values.tolist(), strict=True)))

    @cached_property
    def params(self) -> Mapping[str, float]:
        """The estimates.

        Returns
        -------
        mapping of str to float
            Read-only, by name: "age", "cut1", "[lnsigma]age", "[school]var(Intercept)".

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> round(fit.params["pretest"], 2)
        0.91
        """
        return self._by_name(self._results.estimates)

    @cached_property
    def std_errors(self) -> Mapping[str, float]:
        """The standard errors of the estimates.

        Returns
        -------
        mapping of str to float
            Read-only, with the keys of `params`. A parameter that is omitted, fixed, on a boundary
            or not identified has NaN.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> round(fit.std_errors["pretest"], 3)
        0.046
        """
        free = [parameter.status == "free" for parameter in self._results.parameters]
        return self._by_name(standard_errors(self._results.vcov.diagonal() * free))

    @property
    def vcov(self) -> Floats:
        """The covariance matrix of the estimates.

        Returns
        -------
        numpy.ndarray
            A copy, with rows and columns in the order of `params`.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> fit.vcov.shape
        (6, 6)
        """
        return self._results.vcov.copy()

    @property
    def loglik(self) -> float:
        """The maximized log likelihood.

        Returns
        -------
        float
            Under sampling weights, it is the log pseudolikelihood.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> round(fit.loglik, 1)
        -2868.3
        """
        return self._results.loglik

    @property
    def nobs(self) -> int:
        """The number of observations.

        Returns
        -------
        int
            The rows that were used, counting frequency weights.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> fit.nobs
        2000
        """
        return self._results.nobs

    @property
    def converged(self) -> bool:
        """Whether the optimizer reached a maximum.

        Returns
        -------
        bool
            If it is False, these are not maximum-likelihood estimates, and `notes` says why.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> fit.converged
        True
        """
        return self._results.converged

    @property
    def status(self) -> str:
        """The verdict on the fit, in one word.

        Returns
        -------
        str
            "converged" for an ordinary maximum. "boundary" for one at which a variance is zero, a
            correlation is 1 or -1, or two cutpoints meet. "separated" if no maximum exists, so
            that some estimate is really infinite. "unidentified" if other values fit equally
            well. "stopped" if the search ended before a maximum. `notes` names the parameters,
            and says if the integral is inaccurate.

        Examples
        --------
        >>> import mixedord as mo
        >>> mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students()).status
        'converged'
        """
        return self._results.status

    @property
    def aic(self) -> float:
        """Akaike's information criterion.

        Returns
        -------
        float
            -2 `loglik` + 2 k. k is the rank of `vcov`, so a variance estimated as zero does not
            count. It is no guide to the choice of a model under sampling weights, or if there are
            too few clusters or replicates for `vcov` to have full rank.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> round(fit.aic, 1)
        5748.6
        """
        return stored.aic(self._results)

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian information criterion.

        Returns
        -------
        float
            -2 `loglik` + k ln(`nobs`), with k and the cautions as in `aic`.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> round(fit.bic, 1)
        5782.2
        """
        return stored.bic(self._results)

    @property
    def outcomes(self) -> list[Scalar]:
        """The outcome's categories.

        Returns
        -------
        list
            In order, as the data show them. It is empty for an interval model.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> fit.outcomes
        ['F', 'D', 'C', 'B', 'A']
        """
        return list(self._results.design.outcome.levels)

    @property
    def notes(self) -> list[str]:
        """What was dropped, omitted or doubtful.

        Returns
        -------
        list of str
            The sentences under the table. They include the fit's warnings.

        Examples
        --------
        >>> import mixedord as mo
        >>> mo.ologit("grade ~ hours + I(2 * hours)", mo.datasets.students()).notes
        ["'I(2 * hours)' is omitted: constant, or collinear with earlier columns."]
        """
        return list(self._results.notes)

    @property
    def sample(self) -> pl.Series:
        """Which of the input rows were used. It needs the rows that were fitted.

        Returns
        -------
        polars.Series
            A Boolean for each input row. ``data.filter(fit.sample)`` keeps those rows in polars,
            and ``data[list(fit.sample)]`` in pandas.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest + subset(hours > 3)", mo.datasets.students())
        >>> len(fit.sample), fit.sample.sum()
        (2000, 1556)
        """
        return pl.Series("sample", self._training("sample").sample)

    @property
    def groups(self) -> pl.DataFrame:
        """The number of groups at each level, and their sizes.

        Returns
        -------
        polars.DataFrame
            A row for each level: ``level, groups, min, mean, max``.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> fit.groups.rows()
        [('school', 40, 21, 50.0, 78)]
        """
        return stored.groups(self._results)

    @property
    def model_test(self) -> Test | None:
        """The test above the table, that the slopes in the mean are zero.

        It is a likelihood-ratio test for `ologit`, `oprobit`, `ordinal`, `hetoprobit`, `intreg` and
        `mlogit` without random terms. It is a Wald test for other models, and wherever there are
        constraints, a survey, or a `vce` other than "oim" and "opg".

        Returns
        -------
        Test or None
            None if there is nothing to test.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> fit.model_test.kind, round(fit.model_test.statistic, 1), fit.model_test.df
        ('Wald', 383.6, 1)
        """
        return self._results.model_test

    @property
    def comparison_test(self) -> Test | None:
        """The test below the table, against no random effects or else no scale equation.

        It is a likelihood-ratio test, unless `waldhet` asks for Wald's test of the scale equation.
        With constraints, a survey, or a `vce` other than "oim" and "opg", the scale equation gets a
        Wald test and random terms get none.

        Returns
        -------
        Test or None
            None if there is no such test.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> fit.comparison_test.kind, round(fit.comparison_test.statistic, 1)
        ('chibar2', 263.9)
        """
        return self._results.comparison_test

    @cached_property
    def e(self) -> Mapping[str, Any]:
        """The stored results, under the keys of Stata's ``e()``.

        Returns
        -------
        mapping
            Read-only. Matrices are NumPy arrays in the order of `params`. A key that does not apply
            to the fit is absent.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> fit.e["N"], fit.e["cmd2"], round(fit.e["ll_c"], 1)
        (2000, 'meologit', -3000.2)
        """
        found = stored.stored_results(self._results)
        if self._holds_rows:
            found["sample"] = self.sample
        return MappingProxyType(found)

    @names_checked
    def tidy(
        self,
        exponentiate: bool = False,
        level: float | None = None,
        interval: intervals.IntervalMethod = "normal",
    ) -> pl.DataFrame:
        """The estimates, with their standard errors, tests and confidence intervals.

        Parameters
        ----------
        exponentiate : bool, default False
            True gives the exponentials of the linear predictor's coefficients: odds ratios under
            the logit link. Cutpoints, variances and the scale equation stay as they are.
        level : float, optional
            The confidence level, by default that of the fit.
        interval : {"normal", "percentile", "bc", "profile"}, default "normal"
            Wald intervals, on a scale that keeps them in range; or after a bootstrap, percentile or
            bias-corrected ones, which need about 1,000 draws. "profile" gives the values that a
            likelihood-ratio test does not reject. It needs the rows that were fitted, and refits
            about ten times for each parameter.

        Returns
        -------
        polars.DataFrame
            A row for each parameter: ``name, equation, term, estimate, std_error, statistic,
            p_value, conf_low, conf_high``. The statistic is z, or t where a survey or the jackknife
            gives degrees of freedom. Under ``small=True`` it is t, and a last column, ``df``, has
            each one's degrees of freedom. Variances have no statistic.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> row = fit.tidy(exponentiate=True).row(0, named=True)
        >>> row["name"], [round(row[key], 2) for key in ("estimate", "conf_low", "conf_high")]
        ('pretest', [2.48, 2.26, 2.71])
        """
        if isinstance(interval, str) and interval == "profile":
            return self._profiled(exponentiate, level)
        return intervals.tidy(self._results, exponentiate, level, interval)

    def _profiled(self, exponentiate: bool, level: float | None) -> pl.DataFrame:
        return profile.tidy(self._training("interval='profile'").estimation, exponentiate, level)

    def glance(self) -> pl.DataFrame:
        """The statistics of the whole fit, in one row with the same columns for every model.

        Returns
        -------
        polars.DataFrame
            ``model, nobs, rank, loglik, aic, bic, pseudo_r2``; the `model_test` as ``test,
            statistic, df, p_value``; the `comparison_test` as the same after ``comparison_``; and
            ``vce, converged, status``. ``pseudo_r2`` is McFadden's, for `ologit`, `oprobit`,
            `ordinal` and `mlogit` without random terms, constraints or a survey.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> fit.glance().select("model", "nobs", "rank", "vce").row(0)
        ('meologit', 2000, 6, 'oim')
        """
        return stored.glance(self._results)

    @_summary_checked
    @shared_parameters(DISPLAY_OPTIONS)
    def summary(
        self,
        format: Format = "text",
        *,
        exponentiate: bool | None = None,
        level: float | None = None,
        interval: intervals.IntervalMethod | None = None,
        deff: bool | None = None,
        noheader: bool | None = None,
        nogroup: bool | None = None,
        notable: bool | None = None,
        nocnsreport: bool | None = None,
        coeflegend: bool | None = None,
        noci: bool | None = None,
        nopvalues: bool | None = None,
        noomitted: bool | None = None,
        noemptycells: bool | None = None,
        baselevels: bool | None = None,
        allbaselevels: bool | None = None,
        vsquish: bool | None = None,
        nofvlabel: bool | None = None,
        fvwrap: int | None = None,
        fvwrapon: Literal["word", "width"] | None = None,
        nolstretch: bool | None = None,
        cformat: str | None = None,
        pformat: str | None = None,
        sformat: str | None = None,
    ) -> str:
        """The table of results, as text. The options have Stata's names.

        An option that is left out is off, unless the ``mo.stata`` command behind the fit set it.
        No option hides the notes, or the warning that heads a fit without a single maximum.

        Parameters
        ----------
        {shared}

        Returns
        -------
        str
            The header, the estimates, the comparison test and the notes.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students())
        >>> print(fit.summary(noheader=True, nopvalues=True, cformat="%9.2f"))
        ------------------------------------------------------------
               grade |  Coefficient  Std. err.  [95% conf. interval]
        -------------+----------------------------------------------
             pretest |         0.81       0.04           0.72   0.90
        -------------+----------------------------------------------
          cut1 (F|D) |        -2.02       0.07          -2.16  -1.89
          cut2 (D|C) |        -0.84       0.05          -0.94  -0.74
          cut3 (C|B) |         0.32       0.05           0.23   0.42
          cut4 (B|A) |         1.44       0.06           1.33   1.55
        ------------------------------------------------------------
        """
        return summary.summary(self._results, self._profiled, **_given(locals()))

    def test(self, *hypothesis: str | Iterable[str]) -> Test:
        """A Wald test of some hypotheses, all together.

        Where there are design degrees of freedom, it is the adjusted F test. Redundant hypotheses
        are left out, with a note.

        Parameters
        ----------
        *hypothesis : str or iterable of str
            Each is one of these, with parameters named as in `params`:

            - equalities, such as ``"x1 = x2"``, ``"2*x3 + x4 = 1"`` or ``"x1 = x2 = 0"``;
            - nonlinear ones, such as ``"x1 / x2 = 2"``, written as for `nlcom`;
            - an expression that is to be zero, such as ``"x1 - x2"``;
            - a term, all of whose columns are to be zero: ``"program"``, or ``"[bus]area"``;
            - an equation, all of whose slopes are to be zero: ``"[lnsigma]"``;
            - two equations that are to have the same slopes: ``"[bus] = [bike]"``.

            A name with no equation means the main one; if unordered, it means every outcome.

        Returns
        -------
        Test
            The statistic, its degrees of freedom and its p-value.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest + program", mo.datasets.students())
        >>> test = fit.test("program")
        >>> round(test.statistic, 1), test.df
        (22.3, 2)
        >>> round(fit.test("program[tutoring] = 2*program[online]").p_value, 2)
        0.4
        """
        return hypotheses.test(self._results, *hypothesis)

    @names_checked
    def lincom(
        self, expression: str, exponentiate: bool = False, level: float | None = None
    ) -> pl.DataFrame:
        """A linear combination of parameters, with its standard error.

        Parameters
        ----------
        expression : str
            Such as ``"x1 + 2*x2"``, with parameters named as in `params`.
        exponentiate : bool, default False
            True gives the exponential of the combination and of its limits.
        level : float, optional
            The confidence level, by default that of the fit.

        Returns
        -------
        polars.DataFrame
            One row: ``term, estimate, std_error, statistic, p_value, conf_low, conf_high``.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> round(fit.lincom("cut2 - cut1")["estimate"].item(), 2)
        1.31
        """
        return hypotheses.lincom(self._results, expression, exponentiate, level)

    @names_checked
    def nlcom(self, expression: str, level: float | None = None) -> pl.DataFrame:
        """A nonlinear combination of parameters, with its standard error by the delta method.

        Parameters
        ----------
        expression : str
            Such as ``"-age / (2 * I(age**2))"``, with parameters named as in `params`. It may use
            ``+ - * / ^`` and the functions ``exp``, ``log`` or ``ln``, ``log10``, ``log2``,
            ``sqrt``, ``abs``, ``tanh``, ``atanh``, ``logit``, ``invlogit`` or ``expit``, and the
            normal distribution function ``normal`` with its inverse ``invnormal``.
        level : float, optional
            The confidence level, by default that of the fit.

        Returns
        -------
        polars.DataFrame
            One row, as from `lincom`. Its test is that the combination is zero.

        Notes
        -----
        The interval is symmetric, and is poor where the function bends within a few standard
        errors, as a ratio does whose denominator may be near zero.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest + hours", mo.datasets.students())
        >>> round(fit.nlcom("pretest / hours")["estimate"].item(), 1)
        6.8
        """
        return hypotheses.nlcom(self._results, expression, level)

    @names_checked
    def anova(self, method: Literal["wald", "lr"] = "wald") -> pl.DataFrame:
        """A test of each term, after all the other terms that do not contain it (type II).

        A main effect is so tested as if its interactions were absent, and the choice of base level
        does not matter. A term is tested in all the outcomes' or cutpoints' equations at once.

        Parameters
        ----------
        method : {"wald", "lr"}, default "wald"
            Wald tests, or likelihood-ratio tests by refits, which need the rows that were fitted.
            Under sampling weights, or a `vce` other than "oim" and "opg", the likelihood ratios
            have Rao and Scott's correction.

        Returns
        -------
        polars.DataFrame
            A row for each term: ``term, statistic, df, p_value``. The statistic is chi-squared, or
            F where there is a last column, ``df_denominator``. A term of the scale equation is
            named like ``[lnsigma]age``.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest + program", mo.datasets.students())
        >>> term, statistic, df, p_value = fit.anova("lr").row(1)
        >>> term, round(statistic, 1), df
        ('program', 22.4, 2)
        """
        check_choice("method", method, ("wald", "lr"))
        if method == "wald":
            return anova.by_wald(self._results)
        return anova.by_likelihood_ratio(self._training("anova(method='lr')").estimation)

    def r2(self) -> pl.DataFrame:
        """Analogues of R-squared. Most need the rows that were fitted, and are otherwise null.

        Returns
        -------
        polars.DataFrame
            One row, with null for a measure that does not apply.

            - ``mcfadden``: 1 less the ratio of the log likelihood to that of the model with only
              constants and offsets. It does not apply where some outcome is an exact value.
            - ``nagelkerke``: Cox and Snell's measure against that model, over its largest value.
            - ``mckelvey_zavoina`` and ``marginal``, which are equal: the share of the latent
              outcome's variance that the fixed terms explain.
            - ``conditional``: the share that the fixed and random terms explain together.

            The last three do not apply to unordered outcomes, or with `nominal`.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> [round(fit.r2()[name].item(), 2) for name in ("marginal", "conditional")]
        [0.17, 0.31]
        """
        return explained.r2(self._results, self._kept)

    def icc(self, level: float | None = None) -> pl.DataFrame:
        """The intraclass correlations: those of the latent outcomes of two rows in one group.

        Parameters
        ----------
        level : float, optional
            The confidence level, by default that of the fit.

        Returns
        -------
        polars.DataFrame
            A row for each grouping level: ``level, estimate, std_error, conf_low, conf_high``.

        Notes
        -----
        The numerator sums the intercept variances of the level and of those that it is nested in.
        The denominator sums all of them and the row's own variance: pi^2/3 for logit, 1 for probit,
        pi^2/6 for cloglog and loglog, and ``var(Residual)`` for intervals. With random slopes or
        `het`, the correlation holds where their covariates are zero, and a warning says so.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> round(fit.icc()["estimate"].item(), 2)
        0.17
        """
        return components.icc(self._results, level)

    @names_checked
    def variance_components(self, sd: bool = False, level: float | None = None) -> pl.DataFrame:
        """The variances and covariances of the random effects, and any residual variance.

        Parameters
        ----------
        sd : bool, default False
            True gives standard deviations and correlations instead.
        level : float, optional
            The confidence level, by default that of the fit.

        Returns
        -------
        polars.DataFrame
            A row for each: ``name, level, term, estimate, std_error, conf_low, conf_high``.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> row = fit.variance_components(sd=True).row(0, named=True)
        >>> row["name"], round(row["estimate"], 2)
        ('[school]sd(Intercept)', 0.82)
        """
        return components.variance_components(self._results, sd, level)

    def scores(self) -> pl.DataFrame:
        """Each unit's term of the gradient, weights included. It needs the rows that were fitted.

        The units are the rows of the sample, or in a mixed model the top-level groups. In a
        crossed model they are the independent blocks of groups, of which there must be several.
        A block has the keys of its first group.

        Returns
        -------
        polars.DataFrame
            A row for each unit, with a group's keys and then a column for each parameter.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> scores = fit.scores()
        >>> scores.height, abs(scores["pretest"].sum()) < 0.01
        (40, True)
        """
        return scores.scores(self._training("scores()").estimation)

    def random_effects(self, method: Literal["means", "modes"] = "means") -> pl.DataFrame:
        """Each group's predicted random effects (empirical Bayes), with their standard errors.

        Parameters
        ----------
        method : {"means", "modes"}, default "means"
            The posterior means or modes. A crossed model that was fitted by Laplace's method has no
            means, so it gives the modes with a warning.

        Returns
        -------
        polars.DataFrame
            A row for each group and effect: ``level, group, term, estimate, std_error``. A nested
            group is named like ``3>1``.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> level, group, term, estimate, std_error = fit.random_effects().row(0)
        >>> level, group, round(estimate, 2), round(std_error, 2)
        ('school', '1', 0.85, 0.23)
        """
        return group_effects.random_effects(self._results, method)

    @_prediction_checked
    @shared_parameters(PREDICTION_OPTIONS)
    def predict(
        self,
        data: object = None,
        statistic: str | None = None,
        *,
        effects: EffectsChoice = "conditional",
        outcome: Any = None,
        scores: Scores = None,
        bounds: tuple[request.Bound, request.Bound] | None = None,
        original: bool = False,
        se: bool = False,
        offset: bool = True,
        new_groups: NewGroups = "marginal",
        new_levels: NewLevels | None = None,
        client: object = None,
    ) -> pl.DataFrame:
        """Predictions for each row of a frame.

        Parameters
        ----------
        data : DataFrame, LazyFrame, mapping of columns or Arrow stream, optional
            The rows to predict. By default, all those that were given to the fit, which it must
            then still hold.
        {shared}
        new_levels : {"error", "null"}, optional
            Whether a factor level that the fit never saw is refused, or gives nulls. The default is
            "error", or "null" without `data`.
        client : distributed.Client, optional
            A Dask client, whose workers then read and score the rows.

        Returns
        -------
        polars.DataFrame
            A row for each input row, in order, with nulls where an input is missing.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> new = {"pretest": [-1.0, 1.0], "school": [3, 3]}
        >>> fit.predict(new).columns
        ['pr_F', 'pr_D', 'pr_C', 'pr_B', 'pr_A']
        >>> fit.predict(new, outcome="A")["pr_A"].round(2).to_list()
        [0.02, 0.13]
        >>> fit.predict(new, outcome="A", effects="marginal")["pr_A"].round(2).to_list()
        [0.09, 0.34]
        """
        options = _given(locals(), "data", "statistic", "client")
        if data is None:
            training = self._training("predict() without data")
            ends = request.check_request(self._results, statistic, options).bounds
            data = training.frame(end for end in ends if isinstance(end, str))
            # Rows that the fit dropped may hold levels that it never saw.
            options.setdefault("new_levels", "null")
        fit = self._for_errors(se)
        if client is not None:
            return distributed.predict_remotely(fit._results, data, client, statistic, **options)
        return batch.predict(fit._results_for(data), data, statistic, **options)

    @names_checked
    @shared_parameters(PREDICTION_OPTIONS)
    def augment(
        self,
        data: object = None,
        statistic: str | None = None,
        *,
        effects: EffectsChoice = "conditional",
        outcome: Any = None,
        scores: Scores = None,
        bounds: tuple[request.Bound, request.Bound] | None = None,
        original: bool = False,
        se: bool = False,
        offset: bool = True,
        new_groups: NewGroups = "marginal",
        new_levels: NewLevels | None = None,
        prefix: str = "",
    ) -> Any:
        """The data with the columns of `predict` added, as the same kind of frame.

        Parameters
        ----------
        data : DataFrame, LazyFrame, mapping of columns or Arrow stream, optional
            The rows to predict, which are not changed. By default, all those that were given to the
            fit, which it must then still hold.
        {shared}
        new_levels : {"error", "null"}, optional
            Whether a factor level that the fit never saw is refused, or gives nulls. The default is
            "error", or "null" without `data`.
        prefix : str, default ""
            Text to put before the name of each new column. A name that the data already have is
            refused.

        Returns
        -------
        DataFrame, LazyFrame, dict or pyarrow.Table
            A pandas frame keeps its index, and has NaN for a missing prediction. A LazyFrame is not
            run. A mapping gives a dict, whose new values are NumPy arrays. An Arrow stream that is
            not a Table gives a polars DataFrame.

        Examples
        --------
        >>> import mixedord as mo
        >>> rows = mo.datasets.students().select("school", "pretest", "grade")
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", rows)
        >>> fit.augment(outcome="A").columns
        ['school', 'pretest', 'grade', 'pr_A']
        >>> fit.augment(rows.lazy(), "class", prefix="best_").collect().columns
        ['school', 'pretest', 'grade', 'best_class']
        """
        options = _given(locals(), "data")
        if data is None:
            data = self._training("augment() without data").given()
            options.setdefault("new_levels", "null")
        return augment.augment(self._for_errors(se)._results_for(data), data, **options)

    @names_checked
    @shared_parameters(PREDICTION_OPTIONS)
    def evaluate(
        self,
        data: object,
        *,
        effects: EffectsChoice = "conditional",
        offset: bool = True,
        new_groups: NewGroups = "marginal",
        new_levels: NewLevels = "error",
        weights: str | None = None,
    ) -> pl.DataFrame:
        """How well the model predicts rows whose outcomes are known, such as held-out ones.

        Parameters
        ----------
        data : DataFrame, LazyFrame, mapping of columns or Arrow stream
            The rows, with the outcome. Those without one are left out. So, with a warning, are
            those that have no prediction. A ``subset()`` in the formula does not apply.
        {shared}
        new_levels : {"error", "null"}, default "error"
            Whether a factor level or an outcome that the fit never saw is refused, or leaves its
            row out.
        weights : str, optional
            A column by which the rows' scores are averaged. By default it is the product of the
            fit's own weight columns, if it had any.

        Returns
        -------
        polars.DataFrame
            One row of means. Lower is better, except for ``accuracy``.

            - ``nobs``: the rows that were scored, counting the fit's frequency weights.
            - ``log_loss``: minus the log of the observed outcome's probability, or of its density.
            - ``rps``, for ordered outcomes: the ranked probability score, which is the squared
              error of Pr(Y <= k), averaged over the cutpoints.
            - ``brier``, for categories: the squared error of Pr(Y = k), summed over them.
            - ``accuracy``, for categories: how often the most probable one was observed.
            - ``crps``, for intervals: the continuous ranked probability score, which is the squared
              error of Pr(Y <= y), integrated over the y at which the row shows whether Y <= y.
            - ``mae``, for intervals: the distance from the predicted median to the interval.

        Notes
        -----
        For rows that are brackets, ``crps`` and ``mae`` cannot see an error inside the bracket, so
        they favour a model that is too sure of itself. Choose between models by ``log_loss``.

        Examples
        --------
        >>> import mixedord as mo
        >>> students = mo.datasets.students().sample(fraction=1, shuffle=True, seed=1)
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", students.head(1500))
        >>> scores = fit.evaluate(students.tail(500))
        >>> scores.columns
        ['nobs', 'log_loss', 'rps', 'brier', 'accuracy']
        >>> round(scores["log_loss"].item(), 1)
        1.4
        """
        return evaluation.evaluate(self._results_for(data), data, **_given(locals(), "data"))

    def update(self, data: object) -> Fit:
        """A new fit with the same parameters, whose group effects take in further rows.

        A service can so learn a new user's effect from their first ratings, without a refit. The
        time taken follows the rows and not the number of groups, once the first call has indexed
        those. It works on a loaded model, and this fit is left as it was.

        Parameters
        ----------
        data : DataFrame, LazyFrame, mapping of columns or Arrow stream
            Rows that the model has not seen, with the outcome and any weights. A row that is given
            twice counts twice. Rows that a fit would drop are left out, and counted in a note.

        Returns
        -------
        Fit
            Its `random_effects` and predictions have changed. Its estimates, `nobs`, `groups` and
            tests are those of the rows that were fitted, and it holds no rows.

        Notes
        -----
        A new outermost group gets the effects that a fit held at these parameters would give it.
        For a known group, a normal distribution with its stored posterior's centre and covariance
        stands in for its earlier rows. The other groups inside the same outermost group move too.

        A crossed model is updated by Laplace's method. Only the groups that have further rows move,
        and the posterior covariances between groups are not kept.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> first = {"school": [99, 99, 99], "pretest": [0.0, 0.5, -1.0], "grade": ["A", "A", "B"]}
        >>> updated = fit.update(first)
        >>> level, group, term, estimate, std_error = updated.random_effects().row(-1)
        >>> group, round(estimate, 2), round(std_error, 2)
        ('99', 1.04, 0.66)
        >>> updated.params == fit.params
        True
        """
        return Fit(updating.update(self._updatable, data))

    @_prediction_checked
    @shared_parameters(PREDICTION_OPTIONS)
    def expr(
        self,
        statistic: str | None = None,
        *,
        effects: EffectsChoice = "conditional",
        outcome: Any = None,
        scores: Scores = None,
        bounds: tuple[request.Bound, request.Bound] | None = None,
        original: bool = False,
        se: bool = False,
        offset: bool = True,
        new_groups: NewGroups = "marginal",
        new_levels: NewLevels = "error",
    ) -> pl.Expr:
        """`predict` as a polars expression, for lazy and streaming queries.

        It is elementwise, so memory does not grow with a streamed file. A model with lags or leads
        is the exception: it holds its input columns whole.

        Parameters
        ----------
        {shared}

        Returns
        -------
        polars.Expr
            A struct named "prediction", whose fields are the columns of `predict`.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> query = mo.datasets.students().lazy().select(fit.expr(outcome="A")).unnest("prediction")
        >>> round(query.collect()["pr_A"].mean(), 2)
        0.22
        """
        return batch.expr(self._for_errors(se)._results, **_given(locals()))

    @_prediction_checked
    @shared_parameters(PREDICTION_OPTIONS)
    def scorer(
        self,
        statistic: str | None = None,
        *,
        effects: EffectsChoice = "conditional",
        outcome: Any = None,
        scores: Scores = None,
        bounds: tuple[request.Bound, request.Bound] | None = None,
        original: bool = False,
        se: bool = False,
        offset: bool = True,
        new_groups: NewGroups = "marginal",
        new_levels: NewLevels = "error",
    ) -> Scorer:
        """`predict` as a function of a dict, for services.

        Parameters
        ----------
        {shared}

        Returns
        -------
        Scorer
            Call it with a dict of one row or of arrays. It can be shared between threads, pickled,
            and used in forked workers.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> score = fit.scorer(outcome="A")
        >>> round(score({"pretest": 0.4, "school": 3})["pr_A"], 2)
        0.08
        """
        return scorer.Scorer(self._for_errors(se)._results, **_given(locals()))

    @names_checked
    @shared_parameters(PREDICTION_OPTIONS)
    def to_sql(
        self,
        table: str | Sequence[str],
        *,
        dialect: Literal["duckdb", "postgres"],
        statistic: str | None = None,
        keep: str | Sequence[str] = (),
        effects: EffectsChoice = "conditional",
        outcome: Any = None,
        scores: Scores = None,
        bounds: tuple[request.Bound, request.Bound] | None = None,
        original: bool = False,
        offset: bool = True,
        new_groups: NewGroups = "marginal",
        new_levels: NewLevels = "error",
    ) -> str:
        """`predict` as one SELECT, for scoring inside a database. It needs the extra `sql`.

        The query holds the whole model, with its groups' effects, and reads only `table`. It gives
        one row for each of the table's, and agrees with `predict` to 1e-9. A value that `predict`
        refuses, such as a new level, stops the query with a message that quotes it.

        Parameters
        ----------
        table : str or sequence of str
            The table or view to score, as "name" or "schema.name". Each part is quoted, so its case
            matters in PostgreSQL. Pass the parts as a list if one of them holds a dot.
        dialect : {"duckdb", "postgres"}
            The database. PostgreSQL must be version 14 or later. There, run ``SET jit = off``
            first, or it may spend seconds on compiling the query.
        keep : str or sequence of str, optional
            Columns of the table to give before the predictions, such as a key to join them by.
        {shared}

        Returns
        -------
        str
            The query, with no semicolon, so that it can stand in CREATE VIEW or in brackets.

        Raises
        ------
        ModelError
            For what SQL cannot express, such as statistic="stdp". The message gives the reason.

        Examples
        --------
        >>> import mixedord as mo
        >>> import duckdb
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> database = duckdb.connect()
        >>> _ = database.execute("CREATE TABLE pupils AS SELECT 0.4 AS pretest, 3 AS school")
        >>> query = fit.to_sql("pupils", dialect="duckdb", outcome="A")
        >>> round(database.execute(query).fetchone()[0], 2)
        0.08
        """
        return sql.to_sql(self._results, table, dialect, **_given(locals(), "table", "dialect"))

    @names_checked
    @shared_parameters(MARGINS_OPTIONS)
    def margins(
        self,
        dydx: str | Sequence[str] | None = None,
        *,
        at: At = None,
        levels: str | Sequence[str] | None = None,
        over: str | Sequence[str] | None = None,
        atmeans: bool = False,
        balanced: bool = False,
        elasticity: Elasticity | None = None,
        vce: MarginsVce = "delta",
        statistic: str | None = None,
        outcome: Any = None,
        effects: Literal["marginal", "conditional", "modes", "zero"] = "marginal",
        scores: Scores = None,
        bounds: tuple[request.Bound, request.Bound] | None = None,
        original: bool = False,
        data: object = None,
    ) -> Margins:
        """Average predictions, or average marginal effects.

        Averages use the fit's sample and its weights. Standard errors are by the delta method over
        all the parameters.

        Parameters
        ----------
        {shared}

        Returns
        -------
        Margins
            It prints as a table, and has ``tidy``, ``contrast``, ``plot``, ``test``, ``lincom``
            and ``nlcom``.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> fit.margins("pretest", outcome="A").tidy()["estimate"].round(2).to_list()
        [0.13]
        >>> fit.margins(at={"pretest": [-1, 1]}, outcome="A").tidy()["estimate"].round(2).to_list()
        [0.09, 0.34]
        """
        options = _given(locals(), "data")
        source = margins_rows.row_source(self._kept, data, options)
        return margins.margins(self._results, source, **options)

    def quadcheck(self, intpoints: int | Iterable[int] | None = None) -> QuadCheck:
        """Refit with other numbers of integration points, and say whether the estimates hold.

        It needs the rows that were fitted.

        Parameters
        ----------
        intpoints : int or iterable of int, optional
            The numbers to try. By default, about 1.5 and 2 times the fit's, or 5 and 9 after
            Laplace's method. After a rule for many effects, the next two finer ones of its kind.

        Returns
        -------
        QuadCheck
            Its ``stable`` is True if every refit converges and none moves an estimate by 0.05
            standard errors. Its ``tidy()`` has a row for each refit and parameter.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> fit.quadcheck().stable
        True
        """
        return quadcheck.quadcheck(self._training("quadcheck()").estimation, intpoints)

    @names_checked
    def parallel_test(self, method: Literal["refit", "brant"] = "refit") -> ParallelTest:
        """Test that the slopes are the same at every cutpoint (proportional odds).

        The model is refitted with `nominal` for all terms together and for each alone, so this
        needs the rows that were fitted. The tests are likelihood-ratio tests under "oim" and "opg",
        and otherwise Wald tests. Where cells are rare or clusters few, likelihood-ratio tests with
        Rao and Scott's correction for the design take the Wald tests' place.

        Parameters
        ----------
        method : {"refit", "brant"}, default "refit"
            "brant" gives Brant's Wald test instead, which compares a binary logit at each cutpoint.
            It is for a plain ordered logit, and takes the rows as independent whatever the `vce`.

        Returns
        -------
        ParallelTest
            The `Test` of all terms together. Its ``tidy()`` adds a row for each term.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> test = fit.parallel_test()
        >>> test.df, round(test.p_value, 2)
        (3, 0.89)
        """
        check_choice("method", method, ("refit", "brant"))
        training = self._training("parallel_test()")
        if method == "brant":
            return brant.brant_test(training)
        return parallel.parallel_test(training.estimation)

    @_bayes_checked
    def bayes(
        self,
        priors: Mapping[str, str] | None = None,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        *,
        warmup: int = 400,
        target_accept: float = 0.8,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Draws from the posterior, by the no-U-turn sampler. It needs the rows that were fitted.

        The random effects are integrated out, so the sampler moves only the parameters of the
        table. The fit need not have converged: a prior is a remedy for separation.

        Parameters
        ----------
        priors : mapping of str to str, optional
            A distribution for each name, such as ``{"age": "normal(0, 2)"}``. A key is a parameter;
            a standard deviation or correlation, such as ``"[school]sd(Intercept)"``; a level's
            matrix, such as ``"[school]"``; or ``"*"`` for all other coefficients. By default
            coefficients are ``normal(0, 100)``, cutpoints are flat, variances are
            ``igamma(0.01, 0.01)``, and an unstructured covariance of d effects is
            ``iwishart(d + 1, 1)``. These are vague only at moderate scales.
        draws : int, default 1000
            The number of draws kept from each chain.
        chains : int, default 4
            The number of chains, which run in parallel.
        seed : int, optional
            It repeats the draws on one machine. By default one is drawn, and printed.
        warmup : int, default 400
            The draws of each chain that tune the sampler and are then dropped.
        target_accept : float, default 0.8
            Nearer 1 takes smaller steps, which removes divergences and takes longer.
        threads : int, optional
            The number of threads, by default as in the fit.
        progress : bool, optional
            Whether to show a progress bar, by default as in the fit.

        Returns
        -------
        Posterior
            The draws, with their summaries and diagnostics.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(300))
        >>> posterior = fit.bayes({"pretest": "normal(0, 2)"}, seed=1)
        >>> posterior.converged, abs(posterior.params["pretest"] - fit.params["pretest"]) < 0.05
        (True, True)
        """
        return sampling.bayes(self._results, self._training("bayes()"), **_given(locals()))

    @names_checked
    def simulate(self, seed: int | None = None, *, data: object = None) -> pl.Series:
        """Draw new random effects for every group, and then an outcome for every row.

        Parameters
        ----------
        seed : int, optional
            It repeats the draws. By default they differ at each call.
        data : DataFrame, LazyFrame, mapping of columns or Arrow stream, optional
            Other rows, such as those of a planned study. They need no outcome, and may have any
            groups. By default, the rows that were fitted, which the fit must then still hold.

        Returns
        -------
        polars.Series
            An outcome for each input row, with nulls outside the sample or where an input is
            missing. An interval model gives an exact value, held within the limits of
            ``censored()``, and as a logarithm if the formula takes one.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> grades = fit.simulate(seed=1)
        >>> grades.name, len(grades)
        ('grade', 2000)
        >>> len(fit.simulate(1, data={"school": [101, 101, 102], "pretest": [0.0, 1.0, -1.0]}))
        3
        """
        if data is not None:
            return simulation.simulate_new(self._results, data, seed)
        training = self._training("simulate()")
        return simulation.simulate(self._results, training.frame(), training.sample, seed)

    def residuals(self, seed: int | None = None) -> pl.Series:
        """Randomized quantile residuals. They need the rows that were fitted.

        Each is the normal quantile of a point drawn uniformly between the fitted distribution
        function just below the outcome and at it. The random effects are integrated out, so under
        a correct model each residual is standard normal, and those of one group are correlated.

        Parameters
        ----------
        seed : int, optional
            It repeats the draws. By default they differ at each call.

        Returns
        -------
        polars.Series
            A residual for each input row, with nulls outside the sample.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> round(fit.residuals(seed=1).std(), 1)
        1.0
        """
        training = self._training("residuals()")
        return simulation.residuals(self._results, training.frame(), training.sample, seed)

    @_plot_checked
    def plot(
        self,
        kind: plots.Kind = "coefficients",
        *,
        ax: Axes | None = None,
        exponentiate: bool | None = None,
        level: float | None = None,
        group: str | None = None,
        term: str | None = None,
        seed: int | None = None,
    ) -> Axes:
        """Draw the coefficients, the random effects, the shares of the outcomes, or the residuals.

        It needs the extra ``mixedord[plot]``. An option that does not apply to `kind` is refused.

        Parameters
        ----------
        kind : {"coefficients", "random_effects", "shares", "residuals"}, default "coefficients"
            "coefficients" shows the slopes and their intervals, by equation. "random_effects" shows
            one level's posterior means in rank order, with the groups' names if they fit. "shares"
            shows each category's observed against its predicted share, in tenths of the rows by
            prediction and with the random effects integrated out. "residuals" has two panels: a
            normal quantile plot of `residuals`, and those against the linear prediction. The last
            two kinds need the fitted rows.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        exponentiate : bool, optional
            True shows the exponentials of the coefficients, on a log axis.
        level : float, optional
            The confidence level, by default that of the fit.
        group : str, optional
            The level whose random effects are shown, by default the first.
        term : str, optional
            Which of that level's effects is shown, by default the first.
        seed : int, optional
            That of the residuals' draws. By default they differ at each call.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on, or the first of two panels.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> fit.plot("coefficients", exponentiate=True).get_xlabel()
        'Odds ratio, with 95% interval'
        """
        return plots.plot(self._results, self._training, **_given(locals()))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as JSON, which `load` opens in this and every later release.

        The file holds no rows. It does hold factor levels, group ids with their predicted effects,
        the constants of transforms and a logged outcome's range, so treat it as being as private.

        Parameters
        ----------
        path : str or path-like
            The file. If writing fails, an older file of that name is left whole.

        Returns
        -------
        None

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(pathlib.Path(folder, "model.json"))
        ...     print([path.name for path in pathlib.Path(folder).iterdir()])
        ['model.json']
        """
        model_file.save(self._complete._results, path)


def load(path: str | PathLike[str]) -> Fit | Any:
    """Open a model that `Fit.save`, `Posterior.save` or `Pooled.save` wrote.

    Parameters
    ----------
    path : str or path-like
        The model file.

    Returns
    -------
    Fit, Posterior or Pooled
        Whichever was saved. A Fit predicts, prints its table, and gives tests, intervals and random
        effects. None holds rows, so `predict` and `margins` need ``data=``.

    Raises
    ------
    DataError
        If the file is damaged, was edited, or comes from a newer mixedord.

    Examples
    --------
    >>> import mixedord as mo
    >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students())
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder, "model.json"))
    ...     loaded = mo.load(pathlib.Path(folder, "model.json"))
    >>> loaded.params == fit.params
    True
    """
    return pickles.build(model_file.load(path))
