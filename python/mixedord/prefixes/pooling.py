"""Rubin's rules, for fits of one model to multiply imputed data."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Unpack

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.design.coding import Expr
from mixedord.design.expressions import equations
from mixedord.errors import MixedordWarning, ModelError, Notes, listing
from mixedord.fit import Fit
from mixedord.inference import hypotheses, intervals
from mixedord.options.checks import check_flag
from mixedord.report.coefficients import coefficient_grid
from mixedord.report.numbers import count, formatter
from mixedord.report.options import SummaryOptions, check_options
from mixedord.report.render import Block, Facts, Prose, render
from mixedord.report.stored import title
from mixedord.results import Results, Test

_ESTIMATED = ("free", "boundary")


def pool(fits: Iterable[Fit], *, mcerror: bool = False) -> "Pooled":
    """Combine fits to imputed data. `mcerror` adds Monte Carlo errors to the tables."""
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    if wrong := [type(fit).__name__ for fit in given if not isinstance(fit, Fit)]:
        raise ModelError(f"pool() takes a list of fits, one for each imputation, not {wrong[0]}.")
    if len(given) < (least := 2 + check_flag("mcerror", mcerror)):
        needs = "mcerror=True" if mcerror else "pool()"
        raise ModelError(f"{needs} needs at least {least} imputations, and has {len(given)}.")
    records, notes = [fit._results for fit in given], Notes()
    for number, results in enumerate(records, 1):
        _check_fit(number, results, records[0])
    _note_differences(records, notes)
    for doubt in notes.doubts:
        warnings.warn(doubt, MixedordWarning, stacklevel=2)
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
        dfs = [results.variance.df for results in records]
        self._complete = min(math.inf if df is None else df for df in dfs)
        first = records[0]
        self._within = replace(
            first,
            parameters=parameters,
            estimates=mean,
            vcov=within,
            variance=replace(first.variance, df=None),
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
        constants = [c.value is None and not c.cell for c in total.coding.mean.columns]
        tested = [
            p.status == "free"
            and (p.role == "nominal" or (p.role == "mean" and not constants[p.index[0]]))
            for p in total.parameters
        ]
        contrast = np.eye(len(tested))[tested]
        if not len(contrast):
            return None
        return self._joint(lambda at: hypotheses.wald(at.estimates, at.vcov, contrast))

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
        texts = [
            x if isinstance(x, str) or not isinstance(x, Iterable) else list(x) for x in hypothesis
        ]
        return self._joint(lambda at: hypotheses.test(at, *texts))

    def lincom(
        self, expression: str, exponentiate: bool = False, level: float | None = None
    ) -> pl.DataFrame:
        """A linear combination of parameters, such as "x1 + 2*x2"."""
        within, total = (hypotheses.lincom(x, expression) for x in (self._within, self._total))
        frame = self._frame(within, total, level, "linear")
        return intervals.exponentiated(frame, np.array([check_flag("exponentiate", exponentiate)]))

    def summary(self, **options: Unpack[SummaryOptions]) -> str:
        """The table, with a fit's reporting options."""
        total = self._total
        options = check_options({**total.stored.get("display", {}), **options})
        if options.get("deff") or options.get("interval", "normal") != "normal":
            raise ModelError("Pooled estimates have no design effects or bootstrap intervals.")
        frame = self.tidy(options.get("exponentiate", False), options.get("level"))
        blocks: list[Block] = [] if options.get("noheader") else [self._header(frame)]
        if total.constraints and not options.get("nocnsreport"):
            numbered = enumerate(total.constraints, 1)
            blocks.append(Prose(tuple(f"Constraint {i}: {text}" for i, text in numbered)))
        if not options.get("notable"):
            with_t = replace(total, variance=replace(total.variance, df=self._complete))
            blocks.append(coefficient_grid(with_t, options, frame))
        if self._mcerror and not (options.get("notable") or options.get("coeflegend")):
            show = formatter("cformat", options.get("cformat", "%9.0g"))
            titles = {"estimate": "Estimate", "std_error": "Std. err.", "statistic": "t"}
            titles |= {"p_value": "P>|t|"}
            columns = [(text, {f"{name}_mcse": show}) for name, text in titles.items()]
            blocks += [
                Prose(("Monte Carlo errors",)),
                coefficient_grid(total, options, frame, columns),
            ]
        if total.notes:
            blocks.append(Prose(tuple(f"Note: {note}" for note in total.notes)))
        return render(blocks, options.get("format", "text"))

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
            name = f"F({test.df}, {test.df_denominator:,.1f})"
            values += [(name, f"{test.statistic:.2f}"), ("Prob > F", f"{test.p_value:.4f}")]
        adjustment = f"Df adjustment: {'small' if small else 'large'} sample"
        return Facts(
            ("Multiple-imputation estimates", title(self._total), adjustment), tuple(values)
        )

    def _tidy(self, exponentiate: bool, level: float | None) -> pl.DataFrame:
        within, total = intervals.tidy(self._within), intervals.tidy(self._total)
        scales: list[intervals.Scale] = [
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
        scale: intervals.Scale | Sequence[intervals.Scale],
    ) -> pl.DataFrame:
        """From the same estimates with their errors within imputations and in total."""
        errors, m = total["std_error"].to_numpy(), len(self._records)
        riv = np.maximum((errors / within["std_error"].to_numpy()) ** 2 - 1, 0)
        df = self._freedom(_rubin_freedom(riv, m), riv)
        fmi = 1 - _precision(df) / _precision(self._complete) / (1 + riv)
        level = intervals.check_level(level, self._total.level)
        found = intervals.estimate_frame(
            total["estimate"].to_numpy(), errors, level, df, scale=scale
        )
        more = {"df": df, "riv": riv, "fmi": fmi, "efficiency": 1 / (1 + fmi / m)}
        return total.drop(found.columns).hstack(found).hstack(pl.DataFrame(more, nan_to_null=True))

    def _freedom(self, large: Floats, riv: Floats) -> Floats:
        """Large-sample degrees of freedom, lowered for the design's by Barnard and Rubin (1999)."""
        observed = _precision(self._complete) * self._complete / (1 + riv)
        with np.errstate(divide="ignore"):
            return np.asarray(1 / (1 / large + 1 / observed))

    def _joint(self, wald: Callable[[Results], Test]) -> Test:
        """The test of Li, Raghunathan and Rubin (1991), which takes the missing information to be
        the same in every direction. `wald` is a chi-squared test under a record's covariance."""
        from scipy.special import chdtrc, fdtrc

        found, m = wald(self._within), len(self._records)
        k, t = found.df, found.df * (m - 1)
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
        p_value = fdtrc(k, df, statistic) if df < 1e12 else chdtrc(k, k * statistic)
        return Test("F", statistic, k, float(p_value), df, found.label, found.note)


def _rubin_freedom(riv: Floats, m: int) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray((m - 1) * (1 + 1 / riv) ** 2)


def _precision(df: float | Floats) -> Floats:
    """The information of a t distribution about its centre, relative to the normal's."""
    return np.asarray(1 - 2 / (df + 3))


def _check_fit(number: int, results: Results, first: Results) -> None:
    if not results.converged:
        raise ModelError(f"Fit {number} did not converge, so it cannot be pooled. See its notes.")
    if results.variance.kind in ("bootstrap", "jackknife") and not results.stored.get("prefix"):
        raise ModelError(
            f"Fit {number} has {results.variance.kind} standard errors, which are not pooled. Use "
            "the default, 'robust' or mo.cluster(...)."
        )
    for (what, remedy, ours), (_, _, theirs) in zip(
        _meaning(results), _meaning(first), strict=False
    ):
        if ours != theirs:
            shown = f"{listing(ours)} in fit {number} and {listing(theirs)} in fit 1"
            if len(ours) > 4 and set(ours) != set(theirs):
                lone = sorted(set(ours) ^ set(theirs))
                shown = f"only one of fits 1 and {number} has {listing(lone)}"
            raise ModelError(f"The fits differ in {what}: {shown}. {remedy}")
    pairs = zip(equations(results.coding), equations(first.coding), strict=True)
    for ours_, theirs_ in pairs:
        for a, b in zip(ours_.columns, theirs_.columns, strict=True):
            if not _same(a.value, b.value):
                raise ModelError(
                    f"The column {a.name!r} learned other constants in fit {number} than in fit 1, "
                    "so its coefficient means something else. Write the constants out, as in "
                    "I((x - 50) / 10), or make the column before fitting."
                )


def _meaning(results: Results) -> Iterator[tuple[str, str, Sequence[str]]]:
    """All that gives the estimates their meaning: what it is, a remedy, and its value."""
    coding, outcome = results.coding, results.coding.outcome
    same = "Fit one model, with the same options, to every imputation."
    probitparam = ["probitparam"] * results.probitparam
    yield "their model", same, [outcome.kind, results.link, *probitparam]
    yield "their outcome", same, [outcome.name]
    merge = "Merge rare levels, so that every imputation has them all."
    yield "the outcome's levels", merge, outcome.labels
    if outcome.base is not None:
        yield "their base outcome", "Pass one base= to all.", [outcome.labels[outcome.base]]
    terms = [term for equation in equations(coding) for term in equation.terms]
    yield "their terms", same, [term.name for term in terms]
    for factor in (factor for term in terms for factor in term.factors):
        yield f"the levels of {factor.name!r}", merge, factor.labels
        base = [] if factor.base is None else [factor.labels[factor.base]]
        yield f"the base of {factor.name!r}", "Choose it with C(..., base=).", base
    yield "their parameters", same, [p.name for p in results.parameters]
    yield "their constraints", same, results.constraints
    yield "their covariance structures", same, [s for x in results.levels for s in x.structures]
    held = [p.name for p in results.parameters if p.status not in _ESTIMATED]
    yield "what is omitted or fixed", "Drop those terms, or merge their levels.", held
    yield "their kind of standard error", same, [results.variance.kind]
    yield "their weights", same, [results.stored.get("wtype") or "none"]


def _same(a: Expr | None, b: Expr | None) -> bool:
    """Up to the rounding that another order of the rows brings."""
    if a is None or b is None:
        return a is b
    shapes = [(x.op, x.text, x.label, len(x.args), len(x.numbers)) for x in (a, b)]
    return (
        shapes[0] == shapes[1]
        and np.allclose(a.numbers, b.numbers, rtol=1e-9, atol=1e-13)
        and all(map(_same, a.args, b.args))
    )


def _note_differences(records: Sequence[Results], notes: Notes) -> None:
    sizes = [results.nobs for results in records]
    if min(sizes) < max(sizes):
        notes.doubt(
            f"The sample varies over the imputations, from {min(sizes):,} to {max(sizes):,} rows, "
            "which may bias the estimates. Impute every missing value, and select on none."
        )
    parameters = (p for results in records for p in results.parameters)
    if edge := list(dict.fromkeys(p.name for p in parameters if p.status == "boundary")):
        notes.doubt(
            f"In some fits {listing(edge)} ended on the boundary, with no standard error, so the "
            "pooled error is too small. Consider dropping that random term."
        )
    if all(np.array_equal(results.estimates, records[0].estimates) for results in records):
        notes.doubt("The fits are identical, so nothing that the model uses was imputed.")
