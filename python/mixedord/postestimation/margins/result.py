"""The margins of a fit, with their covariance."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, get_args

import numpy as np
import polars as pl

from mixedord.arrays import Floats
from mixedord.design.info import Factor
from mixedord.errors import ModelError, check_choice, warn
from mixedord.formula.linear import parse_linear
from mixedord.formula.nonlinear import Expression, parse_expression, parse_restrictions
from mixedord.inference import check_level
from mixedord.options.checks import check_flag, names_checked
from mixedord.postestimation.hypotheses import NONLINEAR_NOTE, as_texts, joined, with_warnings
from mixedord.postestimation.margins.adjustments import Adjustment, AdjustMethod
from mixedord.postestimation.margins.contrasts import ContrastMethod, contrasted, plan_contrasts
from mixedord.postestimation.margins.estimates import (
    LOGARITHMS,
    MarginEstimates,
    check_testable,
    linear,
    nonlinear,
    shifted,
)
from mixedord.postestimation.margins.options import ColumnNames
from mixedord.postestimation.margins.plot import plot_margins
from mixedord.postestimation.margins.table import MarginsView, margins_blocks, margins_column
from mixedord.postestimation.margins.titles import QUANTITIES, MarginTitles
from mixedord.postestimation.names import linearized, restrictions
from mixedord.rendering.estimates import EstimateColumn
from mixedord.rendering.maketables import Tabulable
from mixedord.rendering.render import FORMATS, Element, Format, Printable, render
from mixedord.results import Results, Test

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Margins(Printable, Tabulable):
    """Average predictions or marginal effects, with their covariance. Print it for the table.

    `Fit.margins` makes one, and so do a pool and a posterior. A fit's standard errors are by the
    delta method over all parameters, with its covariance matrix and degrees of freedom. `contrast`
    compares the margins. `test`, `lincom` and `nlcom` name the rows of `tidy()` m0, m1 and so on,
    as the printed table does.

    Attributes
    ----------
    nobs : int
        The number of rows that were averaged over. It is 0 if the model held none and needed none.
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
    _estimates: MarginEstimates
    _titles: MarginTitles
    nobs: int
    notes: list[str]
    _factors: Mapping[str, Factor]  # behind the columns that levels= made
    _adjustment: Adjustment | None = None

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
        return self._estimates.vcov()

    @names_checked
    def tidy(self, level: float | None = None, *, exponentiate: bool = False) -> pl.DataFrame:
        """The margins as a table, with a row for each.

        Parameters
        ----------
        level : float, optional
            The confidence level. The default is the fit's.
        exponentiate : bool, default False
            True gives the exponentials of the estimates and their limits, and keeps the tests.
            Under the logit link, contrasts of "xb" become odds ratios.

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
        view = self._view(level, exponentiate)
        return view.keys.hstack(view.numbers)

    @names_checked
    def contrast(
        self,
        factor: ColumnNames = None,
        method: ContrastMethod = "pairwise",
        *,
        adjust: AdjustMethod | None = None,
        ratio: bool = False,
    ) -> "Margins":
        """Compare the margins, within each outcome and each value of the other settings.

        Parameters
        ----------
        factor : str or sequence of str, optional
            The columns of `tidy()` whose values are compared. The default is all those that
            `levels`, `at` and `over` vary.
        method : {"pairwise", "reference", "adjacent", "mean", "poly"}, default "pairwise"
            Each margin less every earlier one; less the first, or the base level of a factor in
            `levels`; less the one before; or less the mean of them all. "poly" gives the linear,
            quadratic and higher trends, in the values if they are numbers and else in their order.
        adjust : {"bonferroni", "sidak", "holm", "scheffe", "tukey"}, optional
            Makes the p-values and the intervals hold jointly, within each outcome and each value of
            the other settings. "tukey" is for "pairwise" alone. "holm" has Bonferroni's intervals.
        ratio : bool, default False
            True divides in place of subtracting. Tests are then of a ratio of one, and they and the
            intervals are found on the log scale.

        Returns
        -------
        Margins
            A column `contrast` takes the place of those that were compared. Its ``test()`` tests
            all the contrasts together, and its ``contrast()`` gives differences of differences.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest + program", mo.datasets.students(500))
        >>> pairs = fit.margins(levels="program", outcome="A").contrast(adjust="tukey").tidy()
        >>> pairs["contrast"].to_list()
        ['tutoring - standard', 'online - standard', 'online - tutoring']
        >>> pairs["estimate"].round(3).to_list()
        [0.067, 0.027, -0.04]
        """
        check_choice("method", method, get_args(ContrastMethod))
        ratio = check_flag("ratio", ratio)
        if adjust is not None:
            check_choice("adjust", adjust, get_args(AdjustMethod))
        if adjust and self._estimates.credible:
            raise ModelError(
                "adjust= is for p-values, which a posterior has none of. Leave it out."
            )
        if adjust == "tukey" and method != "pairwise":
            raise ModelError(
                f"adjust='tukey' is for method='pairwise', not {method!r}. Use 'sidak' or 'holm'."
            )
        if ratio and method == "poly":
            raise ModelError("A polynomial trend is not a ratio. Leave out ratio=True.")
        plan = plan_contrasts(self._keys, factor, method, ratio, self._factors)
        estimates = self._estimates.combined(contrasted(plan, ratio))
        notes = [x for x in self.notes if not (self._adjustment and x == self._adjustment.note)]
        notes += plan.notes
        adjustment = None if adjust is None else Adjustment(adjust, plan.families)
        if adjustment:
            notes.append(adjustment.note)
        if ratio and not (estimates.are_positive() or estimates.credible):
            notes.append(
                "Some ratios are not positive, so all are tested without taking logarithms. Where "
                "a denominator may be near zero, that is not reliable: compare differences."
            )
            warn(notes[-1])
        return replace(
            self,
            _keys=plan.keys,
            _estimates=estimates,
            _titles=self._titles.of_contrasts(plan.compared, method, ratio),
            notes=notes,
            _adjustment=adjustment,
        )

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
        self._check_estimable(np.flatnonzero(weights))
        return self._row(
            expression, self._estimates.combined(linear(weights[None], constant)), level
        )

    @names_checked
    def nlcom(self, expression: str, level: float | None = None) -> pl.DataFrame:
        """Estimate a nonlinear combination of margins, by the delta method.

        Parameters
        ----------
        expression : str
            In the names m0, m1 and so on, such as "log(m1 / m0)", with the operators and functions
            of `Fit.nlcom`.
        level : float, optional
            The confidence level. The default is the fit's.

        Returns
        -------
        polars.DataFrame
            One row, as from `lincom`. Its test is that the combination is zero.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(500))
        >>> margins = fit.margins(at={"pretest": [0, 1]}, outcome="A")
        >>> round(margins.nlcom("1 / (m1 - m0)")["estimate"].item(), 1)
        7.0
        """
        parsed = parse_expression(expression, self._names)
        self._check_defined(parsed)
        return self._row(expression, self._estimates.combined(nonlinear([parsed])), level)

    def test(self, *hypothesis: str | Iterable[str]) -> Test:
        """Test equalities between margins jointly, by a Wald test.

        Parameters
        ----------
        *hypothesis : str or iterable of str
            Equalities in the names m0, m1 and so on, such as "m0 = m1 = m2" or "m1 / m0 = 2".
            With none, the result of `contrast` tests all its rows.

        Returns
        -------
        Test
            A chi-squared test, or an F test if the fit has design degrees of freedom.

        Notes
        -----
        Hypotheses about curved margins may outnumber the coefficients behind them, as the contrasts
        of all the outcomes' probabilities do. The Wald test of them all, which is Stata's, is then
        not valid. Its `note` says so, and gives a test of fewer that is.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest + program", mo.datasets.students(500))
        >>> print(fit.margins(over="program", outcome="A").test("m0 = m1 = m2"))
        Wald test of m0 = m1 = m2: chi2(2) = 4.79, p = 0.0911
        """
        if not hypothesis and self._titles.are_contrasts:
            self._check_estimable(range(self._keys.height))
            tested = "the contrasts"
            test = self._about_zero()[0].test("Wald test of all the contrasts")
        else:
            texts = as_texts(hypothesis, example="'m0 = m1'")
            tested = ", ".join(texts)
            test = self._test(texts, f"Wald test of {tested}")
        if test.df == 0:
            raise ModelError(f"There is nothing to test: {tested} cannot vary.")
        return with_warnings(test, self._results)

    @names_checked
    def summary(
        self,
        format: Format = "text",
        *,
        exponentiate: bool = False,
        level: float | None = None,
        cformat: str | None = None,
    ) -> str:
        """The table of margins, as a string that a notebook shows as a table.

        Parameters
        ----------
        format : {"text", "markdown", "html", "latex"}, default "text"
            The language of the table.
        exponentiate : bool, default False
            True shows the exponentials, as in `tidy`.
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
        return render(margins_blocks(self._view(level, exponentiate), cformat), format)

    @names_checked
    def plot(
        self, x: str | None = None, ax: "Axes | None" = None, *, facet: str | bool | None = None
    ) -> "Axes":
        """Draw the margins and their intervals, with a series for each outcome.

        This needs the extra `mixedord[plot]`.

        Parameters
        ----------
        x : str, optional
            The column of `tidy()` to put on the axis. The default is the first setting that
            varies, else the terms, else the outcomes. A numeric column of `at` or `over` goes
            before the contrasts and the factors of `levels`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure. Panels divide its place among them.
        facet : str or bool, optional
            The column of `tidy()` that has a panel for each value. True chooses one, and False
            makes one panel. By default a new figure has panels if two or more columns, besides
            the axis, make over four series.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on, or the first panel. Its ``figure.axes`` holds them all.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(500))
        >>> fit.margins(at={"pretest": [-1, 0, 1]}).plot().get_ylabel()
        'Probability'
        """
        return plot_margins(self._view(), x=x, ax=ax, facet=facet)

    @property
    def _names(self) -> list[str]:
        return [f"m{row}" for row in range(self._keys.height)]

    def _check_estimable(self, rows: Iterable[int]) -> None:
        for row in rows:
            if np.isnan(self._estimates.values[row]):
                raise ModelError(f"Margin m{row} is not estimable. Leave it out.")

    def _check_defined(self, expression: Expression) -> None:
        self._check_estimable(expression.positions)
        linearized(expression, self._estimates.values)

    def _row(self, expression: str, estimate: MarginEstimates, level: float | None) -> pl.DataFrame:
        numbers = estimate.frame(check_level(level, self._results.level))
        return pl.DataFrame({"term": [expression.strip()]}).hstack(numbers)

    def _test(self, texts: list[str], label: str) -> Test:
        names = self._names
        expressions = [each for text in texts for each in parse_restrictions(text, names)]
        check_testable(len(expressions))
        for expression in expressions:
            self._check_estimable(expression.positions)
        parts = [restrictions(text, names, self._estimates.values) for text in texts]
        weights, target, is_linear = joined(parts, texts)
        if is_linear:
            return self._estimates.combined(linear(weights, -target)).test(label)
        test = self._estimates.combined(nonlinear(expressions)).test(label)
        return replace(test, note=f"{test.note} {NONLINEAR_NOTE}".strip())

    def _about_zero(self) -> tuple[MarginEstimates, bool]:
        """The estimates on a scale where no effect is zero, and whether that is their logarithm."""
        if not self._titles.are_ratios:
            return self._estimates, False
        if self._estimates.are_positive():
            return self._estimates.combined(LOGARITHMS), True
        return self._estimates.combined(shifted(-1.0, self._keys.height)), False

    def _numbers(self, level: float, exponentiate: bool) -> pl.DataFrame:
        if exponentiate and self._titles.are_ratios:
            raise ModelError("These are ratios already. Leave out exponentiate=True.")
        estimates, are_logarithms = self._about_zero()
        exponentiate |= are_logarithms
        if self._adjustment is None:
            numbers = estimates.frame(level, exponentiate)
        else:
            plain = estimates.frame(level)
            numbers = self._adjustment.apply(plain, level, estimates.degrees(), exponentiate)
        if self._titles.are_ratios and not are_logarithms:
            return numbers.with_columns(pl.col("estimate", "conf_low", "conf_high") + 1)
        return numbers

    def _view(self, level: float | None = None, exponentiate: bool = False) -> MarginsView:
        """What `tidy`, `summary`, `plot` and `mo.table` show."""
        level = check_level(level, self._results.level)
        numbers = self._numbers(level, check_flag("exponentiate", exponentiate))
        titles = self._titles.exponentiated() if exponentiate else self._titles
        return MarginsView(
            results=self._results,
            keys=self._keys.rename({x: f"at_{x}" for x in numbers.columns if x in self._keys}),
            numbers=numbers,
            level=level,
            heading=titles.heading,
            quantity=titles.quantity,
            estimate_title=titles.estimate_title,
            axis_title=titles.axis_title,
            null_value=titles.null_value,
            nobs=self.nobs,
            notes=tuple(self.notes),
            details=titles.details,
            credible=self._estimates.credible,
            factors=tuple(self._factors),
            contrast=self._keys.columns[3] if titles.are_contrasts else None,
        )

    def _table_column(
        self, exponentiate: bool = False, level: float | None = None
    ) -> EstimateColumn:
        # A table's one option covers fits too, so it may not have been meant for these margins.
        if exponentiate and self._titles.quantity not in (QUANTITIES["xb"], QUANTITIES["eta"]):
            raise ModelError(
                "exponentiate=True is for coefficients and margins of the linear prediction. Leave "
                "it out, or give these margins a table of their own."
            )
        return margins_column(self._view(level, exponentiate))

    def _blocks(self) -> list[Element]:
        return margins_blocks(self._view())
