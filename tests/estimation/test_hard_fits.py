"""Data that break other fitters."""

import warnings

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from simulated import assert_same_fit, grouped, two_level_loglik

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")
MIXED = [(mo.meologit, "y"), (mo.meoprobit, "y"), (mo.meintreg, "interval(lo, hi)")]


@pytest.mark.parametrize(("model", "outcome"), MIXED)
@pytest.mark.parametrize(
    "sizes", [[1000] * 5, [200_000, 30, 5, 1, 40, 12, 25]], ids=["five", "one"]
)
def test_huge_groups(model, outcome, sizes):
    data = grouped(sizes, sd=1.0, link="probit")
    fit = model(f"{outcome} ~ x + w + (1 | g)", data)
    finer = model(f"{outcome} ~ x + w + (1 | g)", data, intpoints=8)
    assert fit.nobs == sum(sizes)
    assert fit.groups["groups"].item() == len(sizes)
    assert_same_fit(fit, finer, rtol=2e-4)


@pytest.mark.parametrize("method", ["mvaghermite", "laplace"])
def test_huge_groups_of_point_data_have_the_closed_form(method):
    data = grouped([20_000] * 6, link="probit")
    fit = mo.meintreg("latent ~ 1 + (1 | g)", data, intmethod=method)
    means = data.group_by("g").agg(pl.col("latent").mean())["latent"].to_numpy()
    within = data.select(((pl.col("latent") - pl.col("latent").mean().over("g")) ** 2).sum()).item()
    residual = within / (data.height - 6)
    assert fit.params["var(Residual)"] == pytest.approx(residual, rel=1e-8)
    assert fit.params["[g]var(Intercept)"] == pytest.approx(
        means.var() - residual / 20_000, rel=1e-7
    )
    assert fit.std_errors["Intercept"] == pytest.approx(np.sqrt(means.var() / 6), rel=1e-5)


@pytest.mark.parametrize(("model", "link"), [(mo.meologit, "logit"), (mo.meoprobit, "probit")])
@pytest.mark.parametrize("seed", range(2))
def test_a_variance_of_25_fits_and_asks_for_more_points(model, link, seed):
    data = grouped([1, 1, 3, 6] * 100, sd=5.0, link=link, seed=seed)
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        fit = model("y ~ x + w + (1 | g)", data)
    many = model("y ~ x + w + (1 | g)", data, intpoints=200)
    assert fit.converged
    assert many.loglik == pytest.approx(two_level_loglik(data, many.params, link), abs=2e-3)
    moved = max(
        abs(fit.params[name] - many.params[name]) / many.std_errors[name] for name in fit.params
    )
    assert moved < 0.15 or any("More integration points" in note for note in fit.notes)


def test_too_few_plain_points_are_warned_of():
    with pytest.warns(mo.MixedordWarning, match="More integration points"):
        mo.meologit(
            "y ~ x + (1 | g)", grouped([60] * 30, sd=1.5), intmethod="ghermite", intpoints=5
        )


@pytest.mark.parametrize(("model", "outcome"), MIXED)
@pytest.mark.parametrize("method", ["mvaghermite", "laplace", "ghermite"])
@pytest.mark.parametrize("rows", [22, 400])
def test_a_variance_of_zero(model, outcome, method, rows):
    # Dealing the rows out in order of their residual makes the groups more alike than chance.
    data = grouped([rows], seed=2).sort(pl.col("latent") - 0.7 * pl.col("x"))
    turn = np.arange(rows) % 16
    data = data.with_columns(g=np.minimum(turn, 15 - turn))
    fit, plain = (
        model(f"{outcome} ~ x + (1 | g)", data, intmethod=method),
        model(f"{outcome} ~ x", data),
    )
    assert fit.params["[g]var(Intercept)"] == 0
    assert any("[g]var(Intercept)" in note and "boundary" in note for note in fit.notes)
    assert fit.comparison_test.p_value == 1
    assert_same_fit(plain, fit, rtol=1e-5)


@pytest.mark.parametrize("model", [mo.ologit, mo.oprobit, mo.mprobit])
@pytest.mark.parametrize("rows", [300, 60_000])
def test_a_level_wholly_in_the_top_category_is_named(model, rows):
    data = grouped([rows]).with_columns(rare=(pl.col("y") == 3) & (pl.int_range(rows) < 40))
    with pytest.warns(mo.MixedordWarning, match=r"Separation: .*rare\[True\]") as caught:
        fit = model("y ~ x + rare", data)
    assert "x'" not in str(caught[0].message)
    assert not fit.converged


@pytest.mark.parametrize("formula", ["y ~ latent + w", "y ~ latent + w + (1 | g)"])
@pytest.mark.parametrize("model", [mo.meologit, mo.meoprobit])
def test_a_perfect_predictor_is_named(model, formula):
    with pytest.warns(mo.MixedordWarning, match="Separation: 'latent' predicts"):
        model(formula, grouped([10] * 12))


def test_separation_in_a_mixed_model_leaves_the_other_errors():
    data = grouped([10] * 30).with_columns(rare=(pl.col("y") == 0) & (pl.col("a") == 2))
    with pytest.warns(mo.MixedordWarning, match=r"Separation: 'rare\[True\]'"):
        fit = mo.meologit("y ~ x + rare + (1 | g)", data)
    rest = mo.meologit("y ~ x + (1 | g)", data.filter(~pl.col("rare")))
    assert fit.params["x"] == pytest.approx(rest.params["x"], rel=1e-5)
    assert fit.std_errors["x"] == pytest.approx(rest.std_errors["x"], rel=1e-4)


def test_a_wholly_censored_level_is_named():
    data = grouped([300]).with_columns(rare=pl.col("hi").is_nan() & (pl.col("a") == 0))
    with pytest.warns(mo.MixedordWarning, match=r"Separation: 'rare\[True\]'"):
        mo.intreg("interval(lo, hi) ~ x + rare", data)


def test_an_exact_fit_does_not_pass_for_converged():
    data = grouped([50]).with_columns(line=2 * pl.col("x") + 1)
    with pytest.warns(mo.MixedordWarning):
        assert not mo.intreg("line ~ x", data).converged


def test_one_row_a_group_cannot_split_the_variance():
    with pytest.warns(mo.MixedordWarning, match=r"do not identify.*var\(Residual\)"):
        fit = mo.meintreg("latent ~ x + (1 | g)", grouped([1] * 200))
    assert np.isnan(fit.std_errors["var(Residual)"])
    assert fit.std_errors["x"] > 0


@pytest.mark.parametrize(("model", "outcome"), MIXED)
def test_income_beside_a_year(model, outcome):
    data = grouped([12] * 40, slope_sd=0.5)
    wild = data.with_columns(x=pl.col("x") * 3 + 2020, w=pl.col("w") * 2e5 + 1e6)
    formula = f"{outcome} ~ x + w + (1 + x | g)"
    tame, fit = model(formula, data), model(formula, wild)
    moved = [name for name in tame.params if "cut" in name or "Intercept" in name]
    factors = {"x": 1 / 3, "w": 1 / 2e5, "[g]var(x)": 1 / 9}
    assert fit.loglik == pytest.approx(tame.loglik, abs=1e-7)
    assert_same_fit(tame, fit, names=dict.fromkeys(moved), factors=factors)


@pytest.mark.parametrize(("model", "outcome"), MIXED)
def test_a_year_in_the_scale_equation(model, outcome):
    data = grouped([12] * 40).with_columns(year=pl.col("w") * 5 + 2020)
    tame, fit = (model(f"{outcome} ~ x + (1 | g)", data, het=het) for het in ("w", "year"))
    assert fit.converged
    assert fit.loglik == pytest.approx(tame.loglik, abs=1e-7)
    assert fit.params["[lnsigma]year"] * 5 == pytest.approx(tame.params["[lnsigma]w"], rel=1e-6)
    assert fit.std_errors["[lnsigma]year"] * 5 == pytest.approx(
        tame.std_errors["[lnsigma]w"], rel=1e-5
    )


@pytest.mark.parametrize(("unit", "level"), [(1e7, 0), (1e-7, 0), (1, 1e7)])
def test_an_interval_outcome_in_any_units(unit, level):
    data = grouped([8] * 40)
    formula = "interval(lo, hi) ~ x + w + (1 | g)"
    tame = mo.meintreg(formula, data)
    fit = mo.meintreg(formula, data.with_columns(pl.col("lo", "hi") * unit + level))
    factors = {name: unit ** (1 + ("var" in name)) for name in tame.params}
    assert_same_fit(tame, fit, names={"Intercept": None}, factors=factors)
    assert (fit.params["Intercept"] - level) / unit == pytest.approx(
        tame.params["Intercept"], abs=1e-6
    )


def test_a_huge_number_standing_for_an_open_end():
    data = grouped([300])
    closed = data.with_columns(pl.col("lo").fill_nan(-1e30), pl.col("hi").fill_nan(1e300))
    assert_same_fit(
        *(mo.intreg("interval(lo, hi) ~ x", frame, het="w") for frame in (data, closed))
    )


def test_six_slopes_are_refused_with_their_cost_and_fit_by_laplace():
    rng = np.random.default_rng(1)
    data = grouped([40] * 20).with_columns(**{f"z{j}": rng.normal(size=800) for j in range(4)})
    formula = "y ~ x + (1 + x + z0 + z1 + z2 + z3 | g)"
    with pytest.raises(mo.ModelError, match=r"7\^6 = 117,649 nodes.*intmethod='laplace'"):
        mo.meologit(formula, data, intpoints=7)
    with pytest.warns(mo.MixedordWarning, match="More integration points"):
        assert mo.meologit(formula, data, intmethod="laplace").converged


@pytest.mark.parametrize(("model", "outcome"), [*MIXED, (mo.mprobit, "y")])
def test_collinear_columns_are_omitted_from_the_right(model, outcome):
    data = grouped([400]).with_columns(
        twin="x", same=pl.lit(0.1), mix=pl.col("x") - 3 * pl.col("w") + 2020
    )
    fit = model(f"{outcome} ~ same + x + twin + w + mix", data)
    assert_same_fit(model(f"{outcome} ~ x + w", data), fit)
    assert "'same', 'twin', 'mix' are omitted" in " ".join(fit.notes)
    assert "(omitted)" in str(fit)
    assert fit.model_test.df == (6 if model is mo.mprobit else 2)


def test_a_raw_cubic_in_the_year_is_not_taken_for_collinear():
    data = grouped([500]).with_columns(year=(pl.col("x") * 15 + 2000).round())
    powers = mo.ologit("y ~ year + I(year**2) + I(year**3)", data)
    assert powers.loglik == pytest.approx(mo.ologit("y ~ poly(year, 3)", data).loglik, abs=1e-6)


def test_constants_are_omitted_from_the_scale_equation():
    data = grouped([400]).with_columns(one=pl.lit(1.0))
    fit = mo.hetoprobit("y ~ x", data, het="one + w")
    assert "'one' is omitted from the scale equation" in " ".join(fit.notes)
    assert_same_fit(mo.hetoprobit("y ~ x", data, het="w"), fit)


def test_kept_collinear_columns_need_a_constraint():
    data = grouped([400]).with_columns(twin="x")
    with pytest.warns(mo.MixedordWarning, match="do not identify 'x', 'twin'"):
        mo.ologit("y ~ x + twin + w", data, collinear=True)
    fit = mo.ologit("y ~ x + twin + w", data, collinear=True, constraints=["x = twin"])
    assert_same_fit(mo.ologit("y ~ x + w", data), fit, factors={"x": 0.5})


def test_a_saturated_scale_equation_is_not_taken_for_separation():
    with pytest.warns(mo.MixedordWarning, match="do not identify"):
        mo.hetoprobit("y ~ C(a)", grouped([600]), het="C(a)", nominal="C(a)")


@pytest.mark.parametrize(("model", "outcome"), MIXED)
def test_offsets_far_from_zero(model, outcome):
    data = grouped([8] * 30).with_columns(o=pl.col("w") * -0.4, far=pl.col("w") * -0.4 + 1e4)
    near, far = (model(f"{outcome} ~ x + offset({o}) + (1 | g)", data) for o in ("o", "far"))
    assert_same_fit(near, far, names=dict.fromkeys(["Intercept", "cut1", "cut2", "cut3"]))
