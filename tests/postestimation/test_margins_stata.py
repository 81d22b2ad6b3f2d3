"""Contrasts, adjustments, elasticities, unconditional errors, nlcom and testnl, as Stata gave them.

The figures and their sources are in the reference folder's stata_output.json. A binary logit is
`ologit` with two outcomes. Stata stops short of the maximum, so figures agree to five digits.
"""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from mixedord.results import VcovInfo

COLUMNS = ("estimate", "std_error", "statistic", "df", "p_value", "conf_low", "conf_high")


class Case:
    def __init__(self, folder, name):
        cases = json.loads((folder / "stata_output.json").read_text())
        case = next(case for case in cases if case["name"] == name)
        self.data = pl.read_csv(folder / "data" / case["data"], infer_schema_length=None)
        self.unchecked = case["printed"]

    def holds(self, line, *found, rel=2e-5):
        """The rows of some tables, and tests, are all that Stata printed for the line."""
        rows = []
        for part in found:
            rows += part.to_dicts() if isinstance(part, pl.DataFrame) else [vars(part)]
        printed = [row for row in self.unchecked if row["line"] == line]
        self.unchecked = [row for row in self.unchecked if row["line"] != line]
        for ours, theirs in zip(rows, printed, strict=True):
            for name in filter(theirs.get, COLUMNS):
                wanted = float(theirs[name])
                # A small p-value moves by this many times the relative change in its statistic.
                slack = max(1, -2 * np.log(wanted)) if name == "p_value" else 1
                least = 0 if name == "p_value" else 2e-7
                assert ours[name] == pytest.approx(wanted, rel=rel * slack, abs=least), theirs


def as_regress(fit):
    """The normal model with the unbiased variance and the t statistics of least squares."""
    df = fit.nobs - len(fit.params) + 1
    vcov = fit.vcov * fit.nobs / df
    return mo.Fit(replace(fit._results, vcov=vcov, vcov_info=VcovInfo(df=df)), fit._kept)


def test_contrast_operators_and_nlcom(shared):
    case = Case(shared, "mtcars_contrasts_nlcom")
    cars = case.data.with_columns(pl.col("wt").cast(pl.Float32))
    fit = mo.ologit("am ~ hp + wt + C(cyl)", cars)
    margins = fit.margins(levels="cyl", outcome=1)
    case.holds(1, margins.tidy())
    for line, method in {2: "reference", 3: "adjacent", 5: "mean", 7: "poly"}.items():
        contrasts = margins.contrast(method=method)
        case.holds(line, contrasts.tidy(), contrasts.test())
    backwards = fit.margins(at={"cyl": [8, 6, 4]}, outcome=1).contrast(method="adjacent")
    case.holds(4, backwards.tidy().reverse(), backwards.test())
    helmert = ("m0 - (m1 + m2) / 2", "m1 - m2")
    case.holds(6, *map(margins.lincom, helmert), margins.test(helmert))
    case.holds(8, margins.contrast().tidy())
    within = fit.margins(levels="cyl", over="vs", outcome=1).contrast("cyl", "reference")
    with pytest.warns(mo.MixedordWarning, match="outnumber the coefficients"):
        case.holds(9, within.tidy().sort("contrast", "vs"), within.test())
    grid = {"hp": [100, 200], "wt": [2, 4]}
    case.holds(11, mo.ologit("am ~ hp + wt", cars).margins(at=grid, outcome=1).tidy())
    engines = mo.ologit("am ~ hp + wt + C(vs)", cars).margins(levels="vs", outcome=1)
    texts = ["m1 - m0", "m1 / m0", "ln(m1 / m0)", "(m1 - m0) / m0"]
    case.holds(14, *map(engines.nlcom, [*texts, "ln((m1 / (1 - m1)) / (m0 / (1 - m0)))"]))
    assert not case.unchecked


def test_contrast_and_pwcompare(shared):
    case = Case(shared, "sim_contrast_pwcompare")
    fit = mo.ologit("yb ~ C(g) + x + z", case.data)
    case.holds(0, fit.tidy()[:5])
    case.holds(1, fit.margins(levels="g", outcome=1).contrast(method="reference").tidy())
    linear = fit.margins(levels="g", statistic="xb", balanced=True)
    contrasts = linear.contrast(method="reference")
    case.holds(2, contrasts.tidy(), contrasts.test())
    case.holds(3, linear.contrast(adjust="bonferroni").tidy())
    regress = as_regress(mo.intreg("yl ~ C(g) * C(h) + x", case.data))
    case.holds(5, regress.margins(levels="g").contrast(adjust="sidak").tidy())
    case.holds(6, regress.margins(levels="g", balanced=True).contrast(method="reference").tidy())
    assert not case.unchecked


def test_adjustments_with_t_statistics(shared):
    case = Case(shared, "pwmean_scheffe")
    fit = as_regress(mo.intreg("z ~ C(g)", case.data))
    for line, adjust in enumerate(("bonferroni", "sidak", "scheffe")):
        table = fit.margins(levels="g").contrast(adjust=adjust).tidy()
        critical = table[:1].select(
            estimate=(pl.col("conf_high") - pl.col("estimate")) / pl.col("std_error")
        )
        case.holds(line, table.with_columns(df=fit._results.vcov_info.df), critical, rel=1e-7)
    assert not case.unchecked


def test_elasticities(shared):
    case = Case(shared, "sim_elasticities")
    fit = mo.ologit("y ~ x1 * x2", case.data)
    for line, elasticity in enumerate(("eyex", "dyex", "eydx"), 1):
        case.holds(line, fit.margins(["x1", "x2"], elasticity=elasticity, outcome=1).tidy())
    assert not case.unchecked


def test_unconditional_errors(shared):
    case = Case(shared, "iris_unconditional")
    fit = mo.ologit("wide ~ slength + pwidth + C(heavy)", case.data, vce="robust")
    calls = [(dydx, over) for dydx in (None, "heavy", "slength") for over in (None, "species")]
    for line, (dydx, over) in enumerate(calls, 1):
        case.holds(line, fit.margins(dydx, over=over, outcome=1, vce="unconditional").tidy())
    assert not case.unchecked


def test_testnl(shared):
    case = Case(shared, "testnl")
    case.holds(1, mo.ologit("b ~ z + w", case.data).test("exp(z) = 1.1"))
    fit = as_regress(mo.intreg("x ~ z + w", case.data))
    by_chi2 = mo.Fit(replace(fit._results, vcov_info=VcovInfo()))  # as testnl is after regress
    case.holds(3, by_chi2.test("z / w = 0.1"))
    case.holds(4, by_chi2.test("z * w = 0.05", "Intercept^2 = 4"))
    assert not case.unchecked
