"""Each draw of features is refused as a stated rule predicts, or agrees with itself by every route.

`python tests/test_combinations.py 100 300` runs the draws from 100 to 299, and prints the failures.
"""

import sys
import tempfile
import traceback
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats

import mixedord as mo
from combinations import (
    AS_BOUNDS,
    DATA,
    NON_DETECTS,
    ONE_BLOCK,
    SIMPLE,
    Case,
    draw,
    in_stata,
    refusals,
)
from databases import duckdb_database

pytestmark = pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")

DRAWS = 36
EFFECTS = ("conditional", "modes", "zero", "marginal")
GROUPS = ("g", "h", "item", "rater")


def refused(words):
    return pytest.raises((mo.ModelError, mo.DataError), match=words)


def statistic_of(case):
    """The options of a prediction that has margins."""
    choices = [{"statistic": "pr"}]
    if case.outcome in NON_DETECTS:
        choices = [{"statistic": name, "original": True} for name in ("mean", "median")]
        choices.append({"statistic": "pr", "bounds": (0.5, 3.0), "original": True})
    elif case.is_interval:
        choices = [{"statistic": name, "bounds": (-0.5, 1.0)} for name in ("pr", "e", "ystar")]
    elif not case.is_unordered:
        choices += [{"statistic": "mean"}, {"statistic": "cumulative", "outcome": 1}]
    return choices[case.seed // 8 % len(choices)]


def check_table(fit, loaded):
    assert fit.converged, fit.notes
    assert np.isfinite([fit.loglik, *fit.params.values()]).all()
    slopes = fit.tidy().filter(pl.col("term") == "z")["std_error"]
    assert len(slopes) and slopes.is_between(1e-3, 2).all()
    for format in ("text", "html", "markdown", "latex"):
        assert "std. err." in fit.summary(format=format).lower()
    assert loaded.summary() == fit.summary()
    assert_frame_equal(loaded.anova(), fit.anova())


def check_predictions(case, fit, loaded, duckdb):
    rows = DATA.filter(fit.sample).head(12)
    rows = pl.concat([rows, rows.head(2).with_columns(pl.col("g", "h") + 1000)])
    options = statistic_of(case) | {"effects": EFFECTS[case.seed // 3 % 4]}
    expected = fit.predict(rows, **options)
    assert np.isfinite(expected.to_numpy()).all()
    if options["statistic"] == "pr" and fit.outcomes:
        assert_allclose(expected.sum_horizontal(), 1, atol=1e-6)
    scorer = loaded.scorer(**options)
    for found in (
        loaded.predict(rows, **options),
        loaded.augment(rows, **options).drop(rows.columns),
        rows.lazy().select(fit.expr(**options)).collect().unnest("prediction"),
        pl.DataFrame([scorer(row) for row in rows.iter_rows(named=True)]),
    ):
        assert_frame_equal(found, expected, rel_tol=1e-10, abs_tol=1e-10)
    assert_allclose(fit.predict(None, **options).filter(fit.sample)[:12], expected[:12], 1e-10)
    if case.is_unordered and case.structure and options["effects"] != "zero":
        with refused("cannot express the integral"):
            duckdb.predict(loaded, rows, **options)
    else:
        duckdb.agrees(loaded, rows, **options)
    assert_frame_equal(*(x.predict(rows, se=True, **options) for x in (fit, loaded)))


def check_log_loss(case, fit, loaded):
    """With no effects to integrate, the log loss is the likelihood itself."""
    rows = DATA.filter(fit.sample)
    weights = case.weights.filter(fit.sample).to_numpy()
    loss = loaded.evaluate(rows)["log_loss"].item()
    density = fit.predict(rows, "density").to_series().to_numpy()
    assert loss == pytest.approx(-np.average(np.log(density), weights=weights), rel=1e-8)
    if not case.structure:
        assert loss == pytest.approx(-fit.loglik / weights.sum(), rel=1e-8)


def check_update(case, fit, loaded):
    """The fitted rows under new ids get the effects of the old ones."""
    rows = DATA.filter(fit.sample)
    if not case.structure:
        with refused("no random term"):
            loaded.update(rows)
        return
    renamed = rows.with_columns(pl.col(GROUPS) + 1000)
    options = {"statistic": "eta", "effects": "modes" if case.is_crossed else "conditional"}
    found = loaded.update(renamed).predict(renamed, new_groups="error", **options)
    assert_allclose(found, fit.predict(rows, **options), atol=1e-4)


def check_margins(case, fit, loaded):
    """Against averages of predictions, and the delta method by finite differences."""
    options = statistic_of(case) | {"effects": ("marginal", "zero")[case.seed // 5 % 2]}
    rows = DATA.filter(fit.sample)
    weights = case.weights.filter(fit.sample).to_numpy()
    step = 1e-4
    shifted = [rows.with_columns(pl.col("x") + change) for change in (-step, step)]
    stacked = pl.concat([*(rows.with_columns(a=pl.lit(a, pl.Int64)) for a in range(3)), *shifted])

    def averages(estimates):
        """The two contrasts with the base level, and the slope of x, for the last outcome."""
        moved = mo.Fit(replace(fit._results, estimates=estimates))
        values = moved.predict(stacked, **options)[:, -1].to_numpy().reshape(5, -1)
        base, first, second, down, up = np.average(values, axis=1, weights=weights)
        return np.array([first - base, second - base, (up - down) / (2 * step)])

    estimates = np.array(list(fit.params.values()))
    expected = averages(estimates)
    levels = fit.margins(levels="a", **options)
    contrasts = levels.contrast(method="reference")
    slopes = fit.margins("x", **options)
    table = pl.concat([contrasts.tidy().tail(2), slopes.tidy().tail(1)], how="diagonal")
    assert_allclose(table["estimate"].to_numpy(), expected, rtol=1e-5, atol=1e-7)
    if np.isnan(expected).any():  # cutpoints cross at some level
        return
    # Along the direction in which the first contrast varies, its change gives its variance.
    gradient = contrasts._estimates.jacobian[-2]
    direction = fit.vcov @ gradient / table["std_error"][0]
    change = averages(estimates + 1e-3 * direction) - averages(estimates - 1e-3 * direction)
    assert change[0] / 2e-3 == pytest.approx(table["std_error"][0], rel=1e-3)
    slope = slopes._estimates.jacobian[-1]
    assert change[2] / 2e-3 == pytest.approx(slope @ direction, rel=1e-3, abs=1e-6)
    df = table["df"][:2] if case.has("small") else fit.e.get("df_r", np.inf)
    assert_allclose(table["p_value"][:2], 2 * stats.t.sf(table["statistic"][:2].abs(), df), 1e-5)
    if not case.has("weights") and not case.has("survey"):
        assert_frame_equal(loaded.margins(levels="a", data=rows, **options).tidy(), levels.tidy())


def check_tests(case, fit):
    """A factor's test by its name, by its contrasts, in the table of terms, and by a refit."""
    by_name = fit.test("a")
    row = fit.anova().row(by_predicate=pl.col("term") == "a", named=True)
    assert (row["df"], row["p_value"]) == (by_name.df, pytest.approx(by_name.p_value))
    if case.options.get("nominal") != "C(a)":
        by_contrasts = fit.margins(levels="a", statistic="xb").contrast().test()
        assert by_contrasts.df == by_name.df
        assert by_contrasts.p_value == pytest.approx(by_name.p_value, rel=1e-4)
    if case.has("small"):
        with refused("few groups"):
            fit.anova("lr")
        return
    ratios = fit.anova("lr").row(by_predicate=pl.col("term") == "a", named=True)
    assert ratios["df"] == by_name.df
    names = [name for name in fit.params if "a[" in name and "lnsigma" not in name]
    held = [*filter(None, [case.options.get("constraints")]), *(f"{name} = 0" for name in names)]
    points = {"intpoints": fit.e["n_quad"]} if case.structure and not case.is_crossed else {}
    spared = {"vce": None} if case.has("vce") else {}
    expected = 2 * (fit.loglik - case.fit(constraints=held, **points, **spared).loglik)
    if case.vce not in ("oim", "opg"):
        own = np.ix_(*[np.isin(list(fit.params), names)] * 2)
        expected /= np.trace(np.linalg.solve(fit.e["V_modelbased"][own], fit.vcov[own]))
    assert ratios["statistic"] == pytest.approx(expected, rel=1e-3)


def check_parallel_slopes(case, fit):
    if case.is_interval or case.is_unordered:
        with refused("needs an ordered outcome"):
            fit.parallel_test()
    elif case.structure in SIMPLE:  # it takes five more fits
        terms = fit.parallel_test().tidy()
        assert terms["p_value"].is_between(0, 1).all() and not terms["p_value"].has_nulls()
        assert terms["df"][0] == terms["df"][1:].sum()


def unconditional_errors(case, fit):
    options = statistic_of(case) | {"over": "stratum", "vce": "unconditional"}
    if case.is_resampled or case.structure == ONE_BLOCK:
        with refused("linearizes the margins" if case.is_resampled else "independent groups"):
            fit.margins(**options)
        return []
    return fit.margins(**options).tidy()["std_error"].to_numpy()


def check_other_data(case, fit):
    """The same sample, shuffled, with copies as rows and with non-detects as bounds."""
    data = DATA
    other = case._replace(outcome=AS_BOUNDS) if case.outcome in NON_DETECTS else case
    changes = {}
    if case.weight_kind == "fweight":
        data = DATA[np.repeat(np.arange(DATA.height), DATA["copies"])]
        changes = {"weights": None}
    same = other.fit(data.sample(fraction=1, shuffle=True, seed=0), **changes)
    assert fit.nobs == same.nobs
    assert fit.loglik == pytest.approx(same.loglik, abs=1e-5)
    # A crossed model's restricted likelihood rests on differences of differences.
    tolerance = 1e-3 if case.is_crossed and case.has("small") else 1e-4
    assert dict(fit.params) == pytest.approx(dict(same.params), abs=tolerance)
    assert_frame_equal(fit.r2(), same.r2(), abs_tol=tolerance)
    assert_allclose(unconditional_errors(case, fit), unconditional_errors(case, same), rtol=2e-3)
    if case.vce != "bootstrap":
        assert dict(fit.std_errors) == pytest.approx(dict(same.std_errors), rel=2e-3, nan_ok=True)


def check_simulation(fit, loaded):
    drawn = fit.simulate(1)
    assert drawn.is_not_null().equals(fit.sample)
    assert drawn.drop_nulls().equals(loaded.simulate(1, data=DATA.filter(fit.sample)))


def check_stata(case, fit):
    if (command := in_stata(case)) is None:
        return
    same = mo.stata(command, DATA)
    assert same.loglik == pytest.approx(fit.loglik, abs=1e-6), command
    assert same.test("a").statistic == pytest.approx(fit.test("a").statistic, rel=1e-3)
    outcome = {"outcome": 2} if fit.outcomes else {"bounds": (0, 1)}
    predict = "outcome(2)" if fit.outcomes else "pr(0,1)"
    log = mo.do(f"{command}\ntestparm i.a\nmargins, dydx(x) predict({predict})", DATA)
    _, test, margins = log.results
    in_scale = ["[lnsigma]a"] * ("[lnsigma]a[1]" in fit.params)
    assert test.statistic == pytest.approx(fit.test("a", *in_scale).statistic, rel=1e-3)
    numbers = ["estimate", "std_error"]
    assert_allclose(margins.tidy()[numbers], fit.margins("x", **outcome).tidy()[numbers], rtol=1e-3)


def check(case: Case, path, duckdb):
    if rules := refusals(case):
        with refused("|".join(rules)):
            case.fit()
        return
    fit = case.fit()
    fit.save(path)
    loaded = mo.load(path)
    check_table(fit, loaded)
    check_predictions(case, fit, loaded, duckdb)
    check_log_loss(case, fit, loaded)
    check_update(case, fit, loaded)
    check_margins(case, fit, loaded)
    check_tests(case, fit)
    check_parallel_slopes(case, fit)
    check_other_data(case, fit)
    check_simulation(fit, loaded)
    check_stata(case, fit)


@pytest.mark.parametrize("seed", range(DRAWS))
def test_a_draw_works_or_is_refused_by_rule(seed, tmp_path, duckdb):
    case = draw(seed)
    print(case)
    check(case, tmp_path / "model.json", duckdb)


def main(first, last):
    warnings.simplefilter("ignore", mo.MixedordWarning)
    with tempfile.TemporaryDirectory() as folder, duckdb_database() as duckdb:
        for case in map(draw, range(first, last)):
            try:
                check(case, Path(folder, "model.json"), duckdb)
            except (Exception, pytest.fail.Exception):
                print(case, traceback.format_exc(), sep="\n", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
