"""The margins of a fit, with their covariance."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.data.columns import label
from mixedord.errors import FormulaError, ModelError
from mixedord.families import family_of
from mixedord.formula.linear import parse_equalities, parse_linear
from mixedord.inference import check_level, wald
from mixedord.postestimation.hypotheses import as_texts, check_consistent
from mixedord.postestimation.intervals import combination_errors, estimate_frame
from mixedord.postestimation.margins.plot import plot_margins
from mixedord.rendering.numbers import general
from mixedord.rendering.render import Block, Facts, Grid, Prose, Row, render
from mixedord.results import Results, Test

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Margins:
    """Print it for the table. `test` and `lincom` name the rows of `tidy()` m0, m1 and so on."""

    _results: Results
    _keys: pl.DataFrame  # term, level, outcome, and the at and over columns
    _estimates: Floats  # NaN where not estimable
    _jacobian: Floats  # (margins, parameters)
    _heading: str
    _quantity: str
    nobs: int
    notes: list[str] = field(default_factory=list)

    @property
    def vcov(self) -> Floats:
        """The covariance of the margins, in the order of `tidy()`; NaN where it is unknown."""
        vcov = self._results.vcov
        found: Floats = self._jacobian @ np.nan_to_num(vcov) @ self._jacobian.T
        unknown = np.isnan(self._estimates) | self._jacobian[:, np.isnan(vcov.diagonal())].any(1)
        found[unknown] = found[:, unknown] = np.nan
        return found

    def tidy(self, level: float | None = None) -> pl.DataFrame:
        """One row for each margin, with nulls where it is not estimable."""
        return self._keys.hstack(self._table(self._estimates, self._jacobian, level))

    def lincom(self, expression: str, level: float | None = None) -> pl.DataFrame:
        """A linear combination of margins, such as "m1 - m0"."""
        weights, constant = parse_linear(expression, self._names)
        estimates, jacobian = self._combined(weights[None])
        table = self._table(estimates + constant, jacobian, level)
        return pl.DataFrame({"term": [expression.strip()]}).hstack(table)

    def test(self, *hypothesis: str | Iterable[str]) -> Test:
        """A joint Wald test of equalities between margins, such as "m0 = m1 = m2"."""
        if not (texts := as_texts(hypothesis)):
            raise FormulaError("test() needs a hypothesis, such as 'm0 = m1'.")
        weights, target = parse_equalities(texts, self._names)
        check_consistent(weights, target, texts)
        estimates, jacobian = self._combined(weights)
        fit, title = self._results, f"Wald test of {', '.join(texts)}"
        # To first order, the margins are their estimates plus the jacobian times a change.
        found = wald(
            0 * fit.estimates, fit.vcov, jacobian, target - estimates, fit.vcov_info.df, title
        )
        if found.df == 0:
            raise ModelError(f"There is nothing to test: {', '.join(texts)} cannot vary.")
        return found

    def plot(self, x: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """The margins and their intervals against `x`, a column of `tidy()`."""
        outcome = self._results.design.outcome
        title = self._quantity
        if self._keys["term"].null_count() == 0:
            title = f"Effect on {title[0].lower()}{title[1:]}"
        ordered = family_of(self._results.design).has_cutpoints
        return plot_margins(
            self.tidy(), title=title, outcome=outcome.name, ordered=ordered, x=x, ax=ax
        )

    def __repr__(self) -> str:
        return render(self._blocks(), "text")

    def _repr_html_(self) -> str:
        return render(self._blocks(), "html")

    @property
    def _names(self) -> list[str]:
        return [f"m{row}" for row in range(len(self._estimates))]

    def _combined(self, weights: Floats) -> tuple[Floats, Floats]:
        used = weights.any(axis=0)
        for row in np.flatnonzero(used & np.isnan(self._estimates)):
            raise ModelError(f"Margin m{row} is not estimable. Leave it out.")
        weights, rows = weights[:, used], self._jacobian[used]
        jacobian = weights @ rows
        # Shares that must sum to one cancel to rounding error, not to zero.
        spread = np.sqrt(np.abs(np.nan_to_num(self._results.vcov.diagonal(), nan=1.0)))
        jacobian[np.abs(jacobian) @ spread <= 1e-7 * np.abs(weights) @ np.abs(rows) @ spread] = 0.0
        return weights @ self._estimates[used], jacobian

    def _table(self, estimates: Floats, jacobian: Floats, level: float | None) -> pl.DataFrame:
        fit = self._results
        errors = combination_errors(jacobian, np.nan_to_num(fit.vcov))
        errors[jacobian[:, np.isnan(fit.vcov.diagonal())].any(axis=1)] = np.nan
        return estimate_frame(estimates, errors, check_level(level, fit.level), fit.vcov_info.df)

    def _blocks(self) -> list[Block]:
        fit, shown = self._results, [key for key in self._keys if key.null_count() < len(key)]
        table = self._table(self._estimates, self._jacobian, None)
        rows = []
        for row, (name, numbers) in enumerate(zip(self._names, table.iter_rows(), strict=True)):
            keys = ["" if key[row] is None else label(key[row]) for key in shown]
            if numbers[0] is None:
                rows.append(Row(name, (*keys, "(not estimable)"), "remark"))
                continue
            formats = (general, general, "{:.2f}".format, "{:.3f}".format, general, general)
            cells = ("." if x is None else f(x) for x, f in zip(numbers, formats, strict=True))
            rows.append(Row(name, (*keys, *cells)))
        z = "z" if fit.vcov_info.df is None else "t"
        first = "Margin" if self._keys["term"].null_count() else "dy/dx"
        singles = (*(key.name for key in shown), first, "Std. err.", z, f"P>|{z}|")
        titles = (
            *((title, 1) for title in singles),
            (f"[{100 * fit.level:.10g}% conf. interval]", 2),
        )
        lines = (self._heading, f"Expression: {self._quantity}", f"Model VCE: {fit.vcov_info.kind}")
        facts = Facts(lines, (("Number of rows", f"{self.nobs:,}"),))
        notes = [Prose(tuple(f"Note: {note}" for note in self.notes))] if self.notes else []
        return [facts, Grid("", titles, tuple(rows)), *notes]
