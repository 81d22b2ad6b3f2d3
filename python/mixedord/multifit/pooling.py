"""Rubin's rules, for fits of one model to multiply imputed data."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Literal

import numpy as np
import polars as pl

from mixedord import inference, pickles
from mixedord.arrays import Floats
from mixedord.docstrings import DISPLAY_OPTIONS, MARGINS_OPTIONS, shared_parameters
from mixedord.errors import ModelError, warn
from mixedord.estimation.training import Training
from mixedord.fit import Fit
from mixedord.inference import Covariance
from mixedord.linalg import narrowed
from mixedord.multifit import pooled_margins, rubin
from mixedord.multifit.poolable import check_poolable
from mixedord.options.checks import check_flag, keywords_checked, names_checked, without_none
from mixedord.options.prediction import At, EffectsChoice, Elasticity, MarginsVce, Scores
from mixedord.postestimation import hypotheses, intervals
from mixedord.postestimation.margins.result import Margins
from mixedord.predict.request import Bound
from mixedord.rendering.estimates import EstimateColumn
from mixedord.rendering.maketables import Tabulable
from mixedord.rendering.numbers import count, formatter
from mixedord.rendering.render import Element, Facts, Format, Prose, render
from mixedord.report.coefficients import coefficient_grid, constraint_lines, scale_notes
from mixedord.report.columns import pooled_column
from mixedord.report.options import check_options
from mixedord.report.stored import title
from mixedord.results import Imputations, Results, Test
from mixedord.storage import model_file

_TITLES = {"estimate": "Estimate", "std_error": "Std. err.", "statistic": "t", "p_value": "P>|t|"}


@names_checked
def pool(fits: Iterable[Fit], *, mcerror: bool = False) -> "Pooled":
    """Combine fits of one model to multiply imputed data, by Rubin's rules.

    mixedord does not impute. Estimates are pooled only if they mean the same in every fit, so fits
    that differ in their model, levels, bases or learned constants are refused. So are fits that did
    not converge, and those with `vce=mo.bootstrap()` or `mo.jackknife()`. A sample size that
    varies, a variance of zero in some fit, and identical fits are warnings.

    Parameters
    ----------
    fits : iterable of Fit
        One fit for each completed data set, and at least two.
    mcerror : bool, default False
        Add Monte Carlo errors to the tables, from a jackknife over three or more imputations. They
        say how much a figure would change with other imputations.

    Returns
    -------
    Pooled
        The combined estimates and their tests.

    Examples
    --------
    To stay short, this fills every tenth value of `hours` with a nearby row's.

    >>> import mixedord as mo
    >>> import polars as pl
    >>> students = mo.datasets.students(300)
    >>> gap = pl.int_range(pl.len()) % 10 == 0
    >>> draws = [pl.when(gap).then(pl.col("hours").shift(-k)).otherwise("hours") for k in (1, 2, 3)]
    >>> fits = [mo.ologit("grade ~ pretest + hours", students.with_columns(x)) for x in draws]
    >>> pooled = mo.pool(fits)
    >>> round(pooled.params["pretest"], 2), round(pooled.std_errors["pretest"], 2)
    (0.67, 0.11)
    """
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    if wrong := [type(fit).__name__ for fit in given if not isinstance(fit, Fit)]:
        raise ModelError(f"pool() takes a list of fits, one for each imputation, not {wrong[0]}.")
    least = 3 if check_flag("mcerror", mcerror) else 2
    if len(given) < least:
        needs = "mcerror=True" if mcerror else "pool()"
        raise ModelError(f"{needs} needs at least {least} imputations, and has {len(given)}.")
    records = [fit._results for fit in given]
    notes = check_poolable(records)
    for warning in notes.warnings:
        warn(warning)
    pooled = Pooled(records, mcerror, tuple(notes.sentences))
    pooled._trainings = [fit._kept for fit in given]
    return pooled


class Pooled(Tabulable):
    """Estimates combined over imputations, as `mo.pool` returns them. Print it for the table.

    Parameters are pooled as the table reports them, so variances as variances, whose intervals are
    on the log scale.

    Examples
    --------
    >>> import mixedord as mo
    >>> imputed = [mo.datasets.students(300, seed=k) for k in range(3)]  # stand-ins
    >>> pooled = mo.pool(mo.ologit("grade ~ pretest + hours", data) for data in imputed)
    >>> list(pooled.params)
    ['pretest', 'hours', 'cut1', 'cut2', 'cut3', 'cut4']
    """

    def __init__(
        self, records: Sequence[Results], mcerror: bool = False, notes: tuple[str, ...] = ()
    ) -> None:
        self._records = list(records)
        self._trainings: list[Training | None] = [None] * len(records)  # their rows, for margins
        self._mcerror = mcerror
        m = len(records)
        self._each = np.array([results.estimates for results in records])
        mean = self._each[0] + (self._each - self._each[0]).mean(axis=0)
        parameters = tuple(
            next((p for p in same if p.status == "free"), same[0])
            for same in zip(*(results.parameters for results in records), strict=True)
        )
        deviations = (self._each - mean) * [p.status == "free" for p in parameters]
        within = np.mean([results.vcov for results in records], axis=0)
        between = deviations.T @ deviations / (m - 1)
        within_root = total_root = None
        if any(results.vcov_root is not None for results in records):
            roots = [Covariance.of(results).known_root() for results in records]
            within_root = narrowed(np.hstack(roots) / math.sqrt(m))
            between_root = deviations.T * math.sqrt((1 + 1 / m) / (m - 1))
            total_root = narrowed(np.c_[within_root, between_root])
        dfs = [results.vcov_info.df for results in records]
        self._complete_df = min(math.inf if df is None else df for df in dfs)
        first = records[0]
        self._within = replace(
            first,
            parameters=parameters,
            estimates=mean,
            vcov=within,
            vcov_root=within_root,
            vcov_info=replace(first.vcov_info, df=None, uncertainty=None),
            notes=notes,
        )
        self._total = replace(
            self._within, vcov=within + (1 + 1 / m) * between, vcov_root=total_root
        )
        self._fit = Fit(self._total)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary(format="html")

    def _table_column(
        self, exponentiate: bool = False, level: float | None = None
    ) -> EstimateColumn:
        warnings = check_poolable(self._records).warnings
        frame = self._tidy(exponentiate, level)
        return pooled_column(self._total, self._records, warnings, frame, level)

    @property
    def params(self) -> Mapping[str, float]:
        """The mean of each parameter's estimates.

        Returns
        -------
        mapping of str to float
            Read-only, under the names of `Fit.params`.

        Examples
        --------
        >>> import mixedord as mo
        >>> imputed = [mo.datasets.students(300, seed=k) for k in range(3)]  # stand-ins
        >>> pooled = mo.pool(mo.ologit("grade ~ pretest + hours", data) for data in imputed)
        >>> round(pooled.params["pretest"], 2)
        0.6
        """
        return self._fit.params

    @property
    def std_errors(self) -> Mapping[str, float]:
        """The standard errors, from the total variance.

        Returns
        -------
        mapping of str to float
            Read-only, with NaN for a parameter that is omitted, fixed or on a boundary in every
            fit.

        Examples
        --------
        >>> import mixedord as mo
        >>> imputed = [mo.datasets.students(300, seed=k) for k in range(3)]  # stand-ins
        >>> pooled = mo.pool(mo.ologit("grade ~ pretest + hours", data) for data in imputed)
        >>> round(pooled.std_errors["pretest"], 2)
        0.4
        """
        return self._fit.std_errors

    def _imputations(self) -> Imputations:
        return Imputations(tuple(self._records), self._mcerror, self._total.notes)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickles.reduce("Pooled", self._imputations())

    @property
    def vcov(self) -> Floats:
        """The total covariance, W + (1 + 1/m) B, within and between the m imputations.

        Returns
        -------
        numpy.ndarray
            In the order of `params`.

        Examples
        --------
        >>> import mixedord as mo
        >>> imputed = [mo.datasets.students(300, seed=k) for k in range(3)]  # stand-ins
        >>> pooled = mo.pool(mo.ologit("grade ~ pretest + hours", data) for data in imputed)
        >>> pooled.vcov.shape
        (6, 6)
        """
        return self._fit.vcov

    @property
    def notes(self) -> list[str]:
        """The warnings of the fits, and those that pooling gave.

        Returns
        -------
        list of str
            A sentence for each.

        Examples
        --------
        >>> import mixedord as mo
        >>> imputed = [mo.datasets.students(300, seed=k) for k in range(3)]  # stand-ins
        >>> pooled = mo.pool(mo.ologit("grade ~ pretest + hours", data) for data in imputed)
        >>> pooled.notes
        []
        """
        return self._fit.notes

    @property
    def model_test(self) -> Test | None:
        """The test that all slopes of the linear predictor are zero.

        Returns
        -------
        Test or None
            An F test, as in `test`. None if the model has no free slope.

        Examples
        --------
        >>> import mixedord as mo
        >>> imputed = [mo.datasets.students(300, seed=k) for k in range(3)]  # stand-ins
        >>> pooled = mo.pool(mo.ologit("grade ~ pretest + hours", data) for data in imputed)
        >>> pooled.model_test.kind, pooled.model_test.df
        ('F', 2)
        """
        total = self._total
        constants = [c.value is None and not c.cell for c in total.design.mean.columns]
        tested = [
            p.status == "free"
            and (p.role == "nominal" or (p.role == "mean" and not constants[p.index[0]]))
            for p in total.parameters
        ]
        contrast = np.eye(len(tested))[tested]
        if not len(contrast):
            return None
        test = self._joint(
            lambda results: inference.wald(results.estimates, Covariance.of(results), contrast)
        )
        # Constraints may lower the degrees of freedom, but too few clusters leave no test.
        based = total.vcov_info.model_based
        df = (
            test.df
            if based is None
            else inference.wald(total.estimates, Covariance(based), contrast).df
        )
        if df > test.df:
            return Test("F", math.nan, df, math.nan, math.nan, note=rubin.SINGULAR)
        return test

    @names_checked
    def tidy(self, exponentiate: bool = False, level: float | None = None) -> pl.DataFrame:
        """The pooled estimates as a table, with a row for each parameter.

        Parameters
        ----------
        exponentiate : bool, default False
            Report exp(b) for the coefficients of the linear predictor, such as odds ratios.
        level : float, optional
            The confidence level. The default is the first fit's.

        Returns
        -------
        polars.DataFrame
            The columns of `Fit.tidy`, then `df`, the relative increase in variance `riv`, the
            fraction of missing information `fmi`, and the `efficiency` against infinitely many
            imputations. With `mcerror=True`, the Monte Carlo errors follow in columns that end in
            `_mcse`.

        Examples
        --------
        >>> import mixedord as mo
        >>> imputed = [mo.datasets.students(300, seed=k) for k in range(3)]  # stand-ins
        >>> pooled = mo.pool(mo.ologit("grade ~ pretest + hours", data) for data in imputed)
        >>> round(pooled.tidy().filter(name="hours")["fmi"].item(), 2)
        0.81
        """
        frame = self._tidy(exponentiate, level)
        if not self._mcerror:
            return frame
        # A jackknife over the imputations.
        records = self._records
        m = len(records)
        kept = [name for name in frame.columns[3:] if name not in ("df", "efficiency")]
        others = (Pooled(records[:i] + records[i + 1 :]) for i in range(m))
        left = np.array([each._tidy(exponentiate, level)[kept].to_numpy() for each in others])
        errors = zip(kept, np.sqrt((m - 1) * left.var(axis=0)).T, strict=True)
        return frame.hstack([pl.Series(f"{name}_mcse", x, nan_to_null=True) for name, x in errors])

    def test(self, *hypothesis: str | Iterable[str]) -> Test:
        """Test hypotheses jointly, by the D1 statistic of Li, Raghunathan and Rubin (1991).

        That takes the same fraction of information to be missing in every direction. The test of
        one hypothesis is the square of its t statistic. With too few clusters, a joint test is
        missing.

        Parameters
        ----------
        *hypothesis : str or iterable of str
            Equalities, terms or equations, written as for `Fit.test`.

        Returns
        -------
        Test
            An F test.

        Examples
        --------
        >>> import mixedord as mo
        >>> imputed = [mo.datasets.students(300, seed=k) for k in range(3)]  # stand-ins
        >>> pooled = mo.pool(mo.ologit("grade ~ pretest + hours", data) for data in imputed)
        >>> round(pooled.test("pretest", "hours").statistic, 1)
        2.2
        """
        texts = hypotheses.as_texts(hypothesis)
        return self._joint(lambda results: hypotheses.test(results, *texts, about=self._within))

    @names_checked
    def lincom(
        self, expression: str, exponentiate: bool = False, level: float | None = None
    ) -> pl.DataFrame:
        """Estimate a linear combination of the parameters.

        Parameters
        ----------
        expression : str
            Such as "x1 + 2*x2".
        exponentiate : bool, default False
            Report exp of the combination.
        level : float, optional
            The confidence level. The default is the first fit's.

        Returns
        -------
        polars.DataFrame
            One row: the columns of `Fit.lincom`, then `df`, `riv`, `fmi` and `efficiency`.

        Examples
        --------
        >>> import mixedord as mo
        >>> imputed = [mo.datasets.students(300, seed=k) for k in range(3)]  # stand-ins
        >>> pooled = mo.pool(mo.ologit("grade ~ pretest + hours", data) for data in imputed)
        >>> round(pooled.lincom("pretest + 2*hours")["estimate"].item(), 2)
        0.94
        """
        frame = self._frame(lambda results: hypotheses.lincom(results, expression), level, "linear")
        return intervals.exponentiated(frame, np.array([check_flag("exponentiate", exponentiate)]))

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
        effects: EffectsChoice = "marginal",
        scores: Scores = None,
        bounds: tuple[Bound, Bound] | None = None,
        original: bool = False,
        data: object = None,
    ) -> Margins:
        """The margins of each imputation, over its own rows, combined by Rubin's rules.

        Contrasts and other functions of the margins are also taken in each imputation, and then
        pooled.

        Parameters
        ----------
        {shared}
        data : data frame or list of data frames, optional
            Other rows to average over, unweighted: one frame for all the imputations, or one for
            each. Loaded fits need them, unless the options set every covariate.

        Returns
        -------
        Margins
            As from `Fit.margins`. Its ``tidy()`` also has `df`, `riv`, `fmi` and `efficiency`.

        Examples
        --------
        >>> import mixedord as mo
        >>> imputed = [mo.datasets.students(300, seed=k) for k in range(3)]  # stand-ins
        >>> pooled = mo.pool(mo.ologit("grade ~ pretest + hours", data) for data in imputed)
        >>> round(pooled.margins("pretest", statistic="mean").tidy()["estimate"].item(), 1)
        0.4
        """
        options = without_none(locals())
        for name in ("self", "data"):
            options.pop(name, None)
        return pooled_margins.margins(self._records, self._trainings, data, options)

    @keywords_checked(lambda unknown, _: check_options(unknown))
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
        """The table of pooled estimates, as text, with the options of `Fit.summary`.

        Pooled estimates have no design effects or bootstrap intervals, so `deff` and those values
        of `interval` are refused.

        Parameters
        ----------
        {shared}

        Returns
        -------
        str
            The header, the estimates, any Monte Carlo errors, and the notes.

        Examples
        --------
        >>> import mixedord as mo
        >>> imputed = [mo.datasets.students(300, seed=k) for k in range(3)]  # stand-ins
        >>> pooled = mo.pool(mo.ologit("grade ~ pretest + hours", data) for data in imputed)
        >>> print(pooled.summary(noheader=True, noci=True, cformat="%9.2f"))
        ---------------------------------------------------
               grade |  Coefficient  Std. err.     t  P>|t|
        -------------+-------------------------------------
             pretest |         0.60       0.40  1.49  0.257
               hours |         0.17       0.09  1.96  0.126
        -------------+-------------------------------------
          cut1 (F|D) |        -1.33       0.40
          cut2 (D|C) |         0.08       0.49
          cut3 (C|B) |         1.27       0.45
          cut4 (B|A) |         2.49       0.36
        ---------------------------------------------------
        """
        options = without_none(locals())
        del options["self"]
        total = self._total
        shown = check_options({**total.stored.get("display", {}), **options})
        if shown.get("deff") or shown.get("interval", "normal") != "normal":
            raise ModelError("Pooled estimates have no design effects or bootstrap intervals.")
        frame = self.tidy(shown.get("exponentiate", False), shown.get("level"))
        blocks: list[Element] = []
        if fault := next((results.fault for results in self._records if results.fault), None):
            blocks.append(Prose((f"Warning: a fit {fault}. See the notes.",), strong=True))
        if not shown.get("noheader"):
            blocks.append(self._header(frame))
        if constraints := constraint_lines(total, shown):
            blocks.append(Prose(constraints))
        below: list[str] = []
        if not shown.get("notable"):
            below += scale_notes(total, shown)
            with_t = replace(total, vcov_info=replace(total.vcov_info, df=self._complete_df))
            blocks.append(coefficient_grid(with_t, shown, frame))
        if self._mcerror and not (shown.get("notable") or shown.get("coeflegend")):
            show = formatter("cformat", shown.get("cformat", "%9.0g"))
            columns = [(text, {f"{name}_mcse": show}) for name, text in _TITLES.items()]
            blocks += [
                Prose(("Monte Carlo errors",)),
                coefficient_grid(total, shown, frame, columns),
            ]
        test = None if shown.get("noheader") else self.model_test
        if test and math.isnan(test.statistic):
            below.append(f"Note: Model test: {test.note}")
        below += [f"Note: {note}" for note in total.notes]
        if below:
            blocks.append(Prose(tuple(below)))
        return render(blocks, format)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the pooled fits as JSON, which `load` opens in this and every later release.

        The file holds each imputation's fit, as `Fit.save` would write it, and no rows.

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
        >>> import pathlib, tempfile
        >>> imputed = [mo.datasets.students(300, seed=k) for k in range(3)]  # stand-ins
        >>> pooled = mo.pool(mo.ologit("grade ~ pretest + hours", data) for data in imputed)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pooled.save(pathlib.Path(folder, "pooled.json"))
        ...     loaded = mo.load(pathlib.Path(folder, "pooled.json"))
        >>> loaded.tidy().equals(pooled.tidy())
        True
        """
        model_file.save(self._imputations(), path)

    def _header(self, frame: pl.DataFrame) -> Facts:
        riv, fmi, df = (frame[name].drop_nulls().to_list() for name in ("riv", "fmi", "df"))
        values = [
            ("Imputations", count(len(self._records))),
            ("Number of obs", count(min(results.nobs for results in self._records))),
        ]
        small = math.isfinite(self._complete_df)
        # Under small=True each estimate has its own.
        if small and self._records[0].vcov_info.uncertainty is None:
            values.append(("Complete df", count(self._complete_df)))
        if df:
            values += [("Average RVI", f"{np.mean(riv):.4f}"), ("Largest FMI", f"{max(fmi):.4f}")]
            values += [("Df: min", f"{min(df):,.2f}"), ("Df: max", f"{max(df):,.2f}")]
        if test := self.model_test:
            name = f"F({test.df}, {formatter('df', '.1f')(test.df_denominator)})"
            values.append((name, formatter("statistic", ".2f")(test.statistic)))
            values.append(("Prob > F", formatter("probability", ".4f")(test.p_value)))
        adjustment = f"Df adjustment: {'small' if small else 'large'} sample"
        return Facts(
            ("Multiple-imputation estimates", title(self._total), adjustment), tuple(values)
        )

    def _tidy(self, exponentiate: bool, level: float | None) -> pl.DataFrame:
        frame = self._frame(intervals.tidy, level, intervals.interval_scales(self._total))
        rows = intervals.slopes(self._total) & check_flag("exponentiate", exponentiate)
        return intervals.exponentiated(frame, rows)

    def _frame(
        self,
        table: Callable[[Results], pl.DataFrame],
        level: float | None,
        scale: intervals.IntervalScale | Sequence[intervals.IntervalScale],
    ) -> pl.DataFrame:
        """From a `table` of estimates, with their errors within imputations and in total."""
        m = len(self._records)
        total = table(self._total)
        errors = total["std_error"].to_numpy()
        riv = np.maximum((errors / table(self._within)["std_error"].to_numpy()) ** 2 - 1, 0)
        complete = self._complete(lambda results: table(results)["df"].to_numpy())
        more = rubin.diagnostics(riv, m, complete)
        level = inference.check_level(level, self._total.level)
        frame = intervals.estimate_frame(
            total["estimate"].to_numpy(), errors, level, more["df"].to_numpy(), scale=scale
        )
        return total.with_columns(*frame, *more)

    def _with_covariance_of(self, fit: Results) -> Results:
        """The pooled estimates with one fit's covariance, filled in where that is on a boundary."""
        lacking = self._within.vcov.diagonal() * (fit.vcov.diagonal() == 0)
        root = fit.vcov_root
        if root is not None:
            root = np.c_[root, np.diag(np.sqrt(np.nan_to_num(lacking)))]
        return replace(self._within, vcov=fit.vcov + np.diag(lacking), vcov_root=root)

    def _complete(self, degrees: Callable[[Results], object]) -> float | Floats:
        """The degrees of freedom with no values missing: the design's, or under small=True the
        harmonic mean of the `degrees` that each fit's covariance gives."""
        if self._records[0].vcov_info.uncertainty is None:
            return self._complete_df
        each = [
            degrees(replace(self._with_covariance_of(fit), vcov_info=fit.vcov_info))
            for fit in self._records
        ]
        with np.errstate(divide="ignore"):
            return np.asarray(1 / np.mean(1 / np.array(each, dtype=float), axis=0))

    def _joint(self, wald: Callable[[Results], Test]) -> Test:
        """`wald` is a chi-squared test under a record's covariance."""
        return rubin.joint_test(
            wald(self._within),
            min(wald(self._with_covariance_of(results)).df for results in self._records),
            [wald(replace(self._within, estimates=x)).statistic for x in self._each],
            lambda: self._complete(lambda results: wald(results).df_denominator),
        )


def restored(saved: Imputations) -> Pooled:
    """From a model file or a pickle."""
    return Pooled(saved.fits, saved.mcerror, saved.notes)
