"""The margins of a fit, with their covariance."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.errors import ModelError, check_choice
from mixedord.formula.linear import parse_equalities, parse_linear
from mixedord.inference import Covariance, check_level, wald
from mixedord.options.checks import names_checked
from mixedord.postestimation.hypotheses import as_texts, check_consistent
from mixedord.postestimation.intervals import delta_method
from mixedord.postestimation.margins.plot import plot_margins
from mixedord.postestimation.margins.table import MarginsView, margins_blocks
from mixedord.rendering.render import FORMATS, Element, Format, Printable, render
from mixedord.results import Results, Test

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Shares that must sum to one cancel to this part of their standard errors, and not to zero.
_CANCELLED = 1e-7


@dataclass(frozen=True, repr=False, eq=False)
class Margins(Printable):
    """Average predictions or marginal effects, with their covariance. Print it for the table.

    `Fit.margins` makes one. Standard errors are by the delta method over all parameters, with the
    fit's covariance matrix and degrees of freedom. `test` and `lincom` name the rows of `tidy()`
    m0, m1 and so on, as the printed table does.

    Attributes
    ----------
    nobs : int
        The number of rows that were averaged over.
    notes : list of str
        What was left out, and any warnings.

    Examples
    --------
    >>> import mixedord as mo
    >>> fit = mo.ologit("grade ~ pretest + program", mo.datasets.students(500))
    >>> margins = fit.margins(dydx="pretest", outcome="A")
    >>> margins.nobs
    500
    >>> round(margins.tidy()["estimate"].item(), 3)
    0.114
    """

    _results: Results
    _keys: pl.DataFrame  # term, level, outcome, and the at and over columns
    _estimates: Floats  # NaN where not estimable
    _jacobian: Floats  # (margins, parameters)
    _heading: str
    _quantity: str
    nobs: int
    notes: list[str]

    @property
    def vcov(self) -> Floats:
        """The covariance matrix of the margins.

        Returns
        -------
        numpy.ndarray
            In the order of `tidy()`, with NaN for a margin that has no standard error.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(500))
        >>> fit.margins(at={"pretest": [0, 1]}, outcome="A").vcov.round(5).tolist()
        [[0.0003, 0.00039], [0.00039, 0.0009]]
        """
        covariance = Covariance.of(self._results).between(self._jacobian)
        unknown = np.isnan(self._estimates)
        covariance[unknown] = covariance[:, unknown] = np.nan
        return covariance

    @names_checked
    def tidy(self, level: float | None = None) -> pl.DataFrame:
        """The margins as a table, with a row for each.

        Parameters
        ----------
        level : float, optional
            The confidence level. The default is the fit's.

        Returns
        -------
        polars.DataFrame
            `term`, `level` and `outcome` as text, the columns of `at` and `over`, then `estimate`,
            `std_error`, `statistic`, `p_value`, `conf_low` and `conf_high`, which are null where a
            margin is not estimable. A column whose name is taken gets the prefix `at_` or `over_`.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest + program", mo.datasets.students(500))
        >>> table = fit.margins(dydx="program", outcome="A").tidy()
        >>> table["level"].to_list(), table["estimate"].round(3).to_list()
        (['tutoring', 'online'], [0.067, 0.027])
        """
        return self._keys.hstack(self._table(self._estimates, self._jacobian, level))

    @names_checked
    def lincom(self, expression: str, level: float | None = None) -> pl.DataFrame:
        """Estimate a linear combination of margins.

        Parameters
        ----------
        expression : str
            In the names m0, m1 and so on, such as "m1 - m0".
        level : float, optional
            The confidence level. The default is the fit's.

        Returns
        -------
        polars.DataFrame
            One row: `term`, `estimate`, `std_error`, `statistic`, `p_value`, `conf_low`,
            `conf_high`.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(500))
        >>> margins = fit.margins(at={"pretest": [0, 1]}, outcome="A")
        >>> round(margins.lincom("m1 - m0")["estimate"].item(), 3)
        0.143
        """
        weights, constant = parse_linear(expression, self._names)
        estimates, jacobian = self._combined(weights[None])
        table = self._table(estimates + constant, jacobian, level)
        return pl.DataFrame({"term": [expression.strip()]}).hstack(table)

    def test(self, *hypothesis: str | Iterable[str]) -> Test:
        """Test equalities between margins jointly, by a Wald test.

        Parameters
        ----------
        *hypothesis : str or iterable of str
            Linear equalities in the names m0, m1 and so on, such as "m0 = m1 = m2".

        Returns
        -------
        Test
            A chi-squared test, or an F test if the fit has design degrees of freedom.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest + program", mo.datasets.students(500))
        >>> print(fit.margins(over="program", outcome="A").test("m0 = m1 = m2"))
        Wald test of m0 = m1 = m2: chi2(2) = 4.79, p = 0.0911
        """
        texts = as_texts(hypothesis, example="'m0 = m1'")
        weights, target = parse_equalities(texts, self._names)
        check_consistent(weights, target, texts)
        estimates, jacobian = self._combined(weights)
        fit = self._results
        tested = ", ".join(texts)
        # To first order, the margins are their estimates plus the Jacobian times a change.
        no_change = 0 * fit.estimates
        title = f"Wald test of {tested}"
        test = wald(no_change, Covariance.of(fit), jacobian, target - estimates, title)
        if test.df == 0:
            raise ModelError(f"There is nothing to test: {tested} cannot vary.")
        return test

    @names_checked
    def summary(
        self, format: Format = "text", *, level: float | None = None, cformat: str | None = None
    ) -> str:
        """The table of margins, as a string that a notebook shows as a table.

        Parameters
        ----------
        format : {"text", "markdown", "html", "latex"}, default "text"
            The language of the table.
        level : float, optional
            The confidence level. The default is the fit's.
        cformat : str, optional
            The format of the estimates, their errors and their limits, such as "%9.3f" or ".3f".

        Returns
        -------
        str
            The header, the margins and the notes.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(500))
        >>> margins = fit.margins(dydx="pretest", outcome="A")
        >>> margins.summary("markdown", cformat=".2f").splitlines()[-1]
        '| m0 | pretest | A | 0.11 | 0.01 | 8.29 | 0.000 | 0.09 | 0.14 |'
        """
        check_choice("format", format, FORMATS)
        return render(margins_blocks(self._view(level), cformat), format)

    @names_checked
    def plot(self, x: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the margins and their intervals, with a series for each outcome.

        This needs the extra `mixedord[plot]`.

        Parameters
        ----------
        x : str, optional
            The column of `tidy()` to put on the axis. The default is the first column of `at` or
            `over` that varies, else the terms, else the outcomes.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(500))
        >>> fit.margins(at={"pretest": [-1, 0, 1]}).plot().get_ylabel()
        'Probability'
        """
        return plot_margins(self._view(), x=x, ax=ax)

    @property
    def _names(self) -> list[str]:
        return [f"m{row}" for row in range(len(self._estimates))]

    def _combined(self, weights: Floats) -> tuple[Floats, Floats]:
        used = weights.any(axis=0)
        for row in np.flatnonzero(used & np.isnan(self._estimates)):
            raise ModelError(f"Margin m{row} is not estimable. Leave it out.")
        weights = weights[:, used]
        rows = self._jacobian[used]
        jacobian = weights @ rows
        covariance = Covariance.of(self._results)
        # An estimate with no standard error counts as if it had one of its own.
        root = np.c_[covariance.known_root(), np.eye(len(rows.T))[:, covariance.unknown]]
        summed = np.abs(weights) @ np.linalg.norm(rows @ root, axis=1)
        jacobian[np.linalg.norm(jacobian @ root, axis=1) <= _CANCELLED * summed] = 0.0
        return weights @ self._estimates[used], jacobian

    def _table(self, estimates: Floats, jacobian: Floats, level: float | None) -> pl.DataFrame:
        fit = self._results
        return delta_method(fit, estimates, jacobian, level)

    def _view(self, level: float | None = None) -> MarginsView:
        """What `summary`, `plot` and `mo.table` show."""
        effects = not self._keys["term"].has_nulls()
        quantity = self._quantity
        return MarginsView(
            results=self._results,
            keys=self._keys,
            numbers=self._table(self._estimates, self._jacobian, level),
            level=check_level(level, self._results.level),
            heading=self._heading,
            quantity=quantity,
            estimate_title="dy/dx" if effects else "Margin",
            axis_title=f"Effect on {quantity[0].lower()}{quantity[1:]}" if effects else quantity,
            null_value=0.0 if effects else None,
            nobs=self.nobs,
            notes=tuple(self.notes),
        )

    def _blocks(self) -> list[Element]:
        return margins_blocks(self._view())
