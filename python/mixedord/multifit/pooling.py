"""Rubin's rules, for fits of one model to multiply imputed data."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Unpack

import numpy as np
import polars as pl
import scipy

from mixedord import inference
from mixedord.arrays import Floats
from mixedord.errors import ModelError, warn
from mixedord.fit import Fit
from mixedord.multifit.poolable import check_poolable
from mixedord.options.checks import check_flag, names_checked
from mixedord.postestimation import hypotheses, intervals
from mixedord.rendering.numbers import count, formatter
from mixedord.rendering.render import Element, Facts, Format, Prose, render
from mixedord.report.coefficients import coefficient_grid, constraint_lines, scale_notes
from mixedord.report.options import DisplayOptions, check_options
from mixedord.report.stored import title
from mixedord.results import Results, Test

_SINGULAR = "The covariance matrices are singular, as with too few clusters, so there is no test."


@names_checked
def pool(fits: Iterable[Fit], *, mcerror: bool = False) -> "Pooled":
    """Combine fits to imputed data. `mcerror` adds Monte Carlo errors to the tables."""
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    if wrong := [type(fit).__name__ for fit in given if not isinstance(fit, Fit)]:
        raise ModelError(f"pool() takes a list of fits, one for each imputation, not {wrong[0]}.")
    if len(given) < (least := 2 + check_flag("mcerror", mcerror)):
        needs = "mcerror=True" if mcerror else "pool()"
        raise ModelError(f"{needs} needs at least {least} imputations, and has {len(given)}.")
    records = [fit._results for fit in given]
    notes = check_poolable(records)
    for warning in notes.warnings:
        warn(warning)
    return Pooled(records, mcerror, tuple(notes.sentences))


class Pooled:
    """Estimates combined over imputations. Print it for the table."""

    def __init__(
        self, records: Sequence[Results], mcerror: bool = False, notes: tuple[str, ...] = ()
    ) -> None:
        self._records, self._mcerror, m = list(records), mcerror, len(records)
        self._each = np.array([results.estimates for results in records])
        mean = self._each[0] + (self._each - self._each[0]).mean(axis=0)
        parameters = tuple(
            next((p for p in same if p.status == "free"), same[0])
            for same in zip(*(results.parameters for results in records), strict=True)
        )
        deviations = (self._each - mean) * [p.status == "free" for p in parameters]
        within = np.mean([results.vcov for results in records], axis=0)
        between = deviations.T @ deviations / (m - 1)
        dfs = [results.vcov_info.df for results in records]
        self._complete = min(math.inf if df is None else df for df in dfs)
        first = records[0]
        self._within = replace(
            first,
            parameters=parameters,
            estimates=mean,
            vcov=within,
            vcov_info=replace(first.vcov_info, df=None),
            notes=notes,
        )
        self._total = replace(self._within, vcov=within + (1 + 1 / m) * between)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary(format="html")

    def _column(self, name: str) -> Mapping[str, float]:
        frame = self._tidy(False, None)
        return MappingProxyType(
            dict(zip(frame["name"], frame[name].fill_null(math.nan), strict=True))
        )

    @cached_property
    def params(self) -> Mapping[str, float]:
        return self._column("estimate")

    @cached_property
    def std_errors(self) -> Mapping[str, float]:
        return self._column("std_error")

    def __reduce__(self) -> tuple[type["Pooled"], tuple[object, ...]]:
        return Pooled, (self._records, self._mcerror, self._total.notes)

    @property
    def vcov(self) -> Floats:
        """The total covariance, within and between imputations, in the order of `params`."""
        return self._total.vcov.copy()

    @property
    def notes(self) -> list[str]:
        return list(self._total.notes)

    @property
    def model_test(self) -> Test | None:
        """That all slopes of the linear predictor are zero."""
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
        found = self._joint(lambda at: inference.wald(at.estimates, at.vcov, contrast))
        # Constraints may lower the degrees of freedom, but too few clusters leave no test.
        based = total.vcov_info.model_based
        df = found.df if based is None else inference.wald(total.estimates, based, contrast).df
        if df > found.df:
            return Test("F", math.nan, df, math.nan, math.nan, note=_SINGULAR)
        return found

    def tidy(self, exponentiate: bool = False, level: float | None = None) -> pl.DataFrame:
        """A fit's columns, then df, riv, fmi and efficiency, and any Monte Carlo errors."""
        frame = self._tidy(exponentiate, level)
        if not self._mcerror:
            return frame
        # A jackknife over the imputations.
        records, m = self._records, len(self._records)
        kept = [name for name in frame.columns[3:] if name not in ("df", "efficiency")]
        others = (Pooled(records[:i] + records[i + 1 :]) for i in range(m))
        left = np.array([each._tidy(exponentiate, level)[kept].to_numpy() for each in others])
        errors = zip(kept, np.sqrt((m - 1) * left.var(axis=0)).T, strict=True)
        return frame.hstack([pl.Series(f"{name}_mcse", x, nan_to_null=True) for name, x in errors])

    def test(self, *hypothesis: str | Iterable[str]) -> Test:
        """An F test of equalities, terms or equations, written as for a fit."""
        texts = hypotheses.as_texts(hypothesis)
        return self._joint(lambda at: hypotheses.test(at, *texts))

    def lincom(
        self, expression: str, exponentiate: bool = False, level: float | None = None
    ) -> pl.DataFrame:
        """A linear combination of parameters, such as "x1 + 2*x2"."""
        within, total = (hypotheses.lincom(x, expression) for x in (self._within, self._total))
        frame = self._frame(within, total, level, "linear")
        return intervals.exponentiated(frame, np.array([check_flag("exponentiate", exponentiate)]))

    def summary(self, format: Format = "text", **options: Unpack[DisplayOptions]) -> str:
        """The table, with a fit's reporting options."""
        total = self._total
        shown = check_options({**total.stored.get("display", {}), **options, "format": format})
        if shown.get("deff") or shown.get("interval", "normal") != "normal":
            raise ModelError("Pooled estimates have no design effects or bootstrap intervals.")
        frame = self.tidy(shown.get("exponentiate", False), shown.get("level"))
        blocks: list[Element] = [] if shown.get("noheader") else [self._header(frame)]
        if constraints := constraint_lines(total, shown):
            blocks.append(Prose(constraints))
        below: list[str] = []
        if not shown.get("notable"):
            below += scale_notes(total, shown)
            with_t = replace(total, vcov_info=replace(total.vcov_info, df=self._complete))
            blocks.append(coefficient_grid(with_t, shown, frame))
        if self._mcerror and not (shown.get("notable") or shown.get("coeflegend")):
            show = formatter("cformat", shown.get("cformat", "%9.0g"))
            titles = {"estimate": "Estimate", "std_error": "Std. err.", "statistic": "t"}
            titles |= {"p_value": "P>|t|"}
            columns = [(text, {f"{name}_mcse": show}) for name, text in titles.items()]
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

    def _header(self, frame: pl.DataFrame) -> Facts:
        riv, fmi, df = (frame[name].drop_nulls().to_list() for name in ("riv", "fmi", "df"))
        values = [
            ("Imputations", count(len(self._records))),
            ("Number of obs", count(min(results.nobs for results in self._records))),
        ]
        if small := math.isfinite(self._complete):
            values.append(("Complete df", count(self._complete)))
        if df:
            values += [("Average RVI", f"{np.mean(riv):.4f}"), ("Largest FMI", f"{max(fmi):.4f}")]
            values += [("Df: min", f"{min(df):,.2f}"), ("Df: max", f"{max(df):,.2f}")]
        if test := self.model_test:
            name = f"F({test.df}, {formatter('df', ',.1f')(test.df_denominator)})"
            values.append((name, formatter("statistic", ".2f")(test.statistic)))
            values.append(("Prob > F", formatter("probability", ".4f")(test.p_value)))
        adjustment = f"Df adjustment: {'small' if small else 'large'} sample"
        return Facts(
            ("Multiple-imputation estimates", title(self._total), adjustment), tuple(values)
        )

    def _tidy(self, exponentiate: bool, level: float | None) -> pl.DataFrame:
        within, total = intervals.tidy(self._within), intervals.tidy(self._total)
        scales: list[intervals.IntervalScale] = [
            "log" if p.is_variance else "linear" for p in self._total.parameters
        ]
        frame = self._frame(within, total, level, scales)
        rows = intervals.slopes(self._total) & check_flag("exponentiate", exponentiate)
        return intervals.exponentiated(frame, rows)

    def _frame(
        self,
        within: pl.DataFrame,
        total: pl.DataFrame,
        level: float | None,
        scale: intervals.IntervalScale | Sequence[intervals.IntervalScale],
    ) -> pl.DataFrame:
        """From the same estimates with their errors within imputations and in total."""
        errors, m = total["std_error"].to_numpy(), len(self._records)
        riv = np.maximum((errors / within["std_error"].to_numpy()) ** 2 - 1, 0)
        df = self._freedom(_rubin_freedom(riv, m), riv)
        fmi = 1 - _precision(df) / _precision(self._complete) / (1 + riv)
        level = inference.check_level(level, self._total.level)
        found = intervals.estimate_frame(
            total["estimate"].to_numpy(), errors, level, df, scale=scale
        )
        more = {"df": df, "riv": riv, "fmi": fmi, "efficiency": 1 / (1 + fmi / m)}
        return total.drop(found.columns).hstack(found).hstack(pl.DataFrame(more, nan_to_null=True))

    def _under(self, fit: Results) -> Results:
        """The pooled estimates with one fit's covariance, filled in where that is on a boundary."""
        lacking = self._within.vcov.diagonal() * (fit.vcov.diagonal() == 0)
        return replace(self._within, vcov=fit.vcov + np.diag(lacking))

    def _freedom(self, large: Floats, riv: Floats) -> Floats:
        """Large-sample degrees of freedom, lowered for the design's by Barnard and Rubin (1999)."""
        observed = _precision(self._complete) * self._complete / (1 + riv)
        with np.errstate(divide="ignore"):
            return np.asarray(1 / (1 / large + 1 / observed))

    def _joint(self, wald: Callable[[Results], Test]) -> Test:
        """The test of Li, Raghunathan and Rubin (1991), which takes the missing information to be
        the same in every direction. `wald` is a chi-squared test under a record's covariance."""
        found, m = wald(self._within), len(self._records)
        k, t = found.df, found.df * (m - 1)
        # A mean of singular matrices has more rank than they, but no more information.
        if k > min(wald(self._under(results)).df for results in self._records):
            found = replace(found, statistic=math.nan, p_value=math.nan, note=_SINGULAR)
        if not math.isfinite(found.statistic):
            return replace(found, kind="F", df_denominator=math.nan)
        # The statistics of the imputations exceed that of their mean by (m - 1) tr(B W^-1) in all.
        excess = sum(
            wald(replace(self._within, estimates=x)).statistic - found.statistic for x in self._each
        )
        riv = np.array(max((1 + 1 / m) * excess / t, 0.0))
        large = _rubin_freedom(riv, m) * k * (1 + 1 / k) / 2
        if k > 1 and t > 4:
            with np.errstate(divide="ignore"):
                large = 4 + (t - 4) * (1 + (1 - 2 / t) / riv) ** 2
        df, statistic = float(self._freedom(large, riv)), float(found.statistic / (k * (1 + riv)))
        p_value = (
            scipy.special.fdtrc(k, df, statistic)
            if df < 1e12
            else scipy.special.chdtrc(k, k * statistic)
        )
        return Test("F", statistic, k, float(p_value), df, found.label, found.note)


def _rubin_freedom(riv: Floats, m: int) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray((m - 1) * (1 + 1 / riv) ** 2)


def _precision(df: float | Floats) -> Floats:
    """The information of a t distribution about its centre, relative to the normal's."""
    return np.asarray(1 - 2 / (df + 3))
