"""A likelihood with no maximum is called separated, and one with a maximum never is."""

from functools import partial

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from choices import repeated_choices, two_level_loglik
from simulated import grouped

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")
ROW = pl.int_range(pl.len())
RARE = grouped([8] * 40).with_columns(rare=((pl.col("y") == 3) & (ROW < 20)).cast(pl.Float64))
SEARCHES = [
    {},
    {"technique": "bfgs"},
    {"technique": "bhhh"},
    {"tolerance": 1e-9},
    {"ltolerance": 1e-2, "nonrtolerance": True},
    {"iterate": 2},
]


def separated(model, formula, data, match, **options):
    with pytest.warns(mo.MixedordWarning, match=match):
        fit = model(formula, data, **options)
    assert (fit.status, fit.converged, fit.glance()["status"][0]) == (
        "separated",
        False,
        fit.status,
    )
    return fit


@pytest.mark.parametrize("search", SEARCHES, ids=str)
@pytest.mark.parametrize("random", ["", "+ (1 | g)"])
def test_the_search_does_not_decide(search, random):
    formula = f"y ~ x + rare {random}"
    fit = separated(mo.meoprobit, formula, RARE, "'rare' predicts", maximize=mo.Maximize(**search))
    assert np.isnan(fit.std_errors["rare"]) and fit.std_errors["x"] > 0


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("weight", [mo.pweight, mo.iweight, mo.fweight])
@pytest.mark.parametrize("size", [1, 1e6])
def test_units_and_weights_do_not_decide(unit, weight, size):
    data = RARE.with_columns(pl.col("rare") * unit, w=size * (1 + ROW % 5))
    separated(mo.ologit, "y ~ x + rare", data, "'rare' predicts", weights=weight("w"))
    # One row on the other side gives a maximum.
    spoiled = data.with_columns(
        rare=pl.when((pl.col("y") == 0).cum_sum() == 1, y=0).then(unit).otherwise("rare")
    )
    assert mo.ologit("y ~ x + rare", spoiled, weights=weight("w")).status == "converged"


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog"])
@pytest.mark.parametrize("rows", [60, 200_000])
def test_one_row_is_enough(link, rows):
    data = grouped([rows]).with_columns(
        one=(pl.col("y") == 0) & ((pl.col("y") == 0).cum_sum() == 1)
    )
    separated(mo.ordinal, "y ~ x + one", data, r"'one\[True\]' predicts", link=link)


def test_an_overlap_of_one_pair_has_a_maximum():
    x = np.arange(40.0)
    y = (x >= 20) * 1
    separated(mo.ologit, "y ~ x", {"x": x, "y": y}, "'x' predicts")
    x[[19, 20]] = 19.51, 19.49
    assert mo.ologit("y ~ x", {"x": x, "y": y}).status == "converged"


def test_every_separated_term_is_named_and_no_other():
    data = RARE.with_columns(low=(pl.col("y") == 0) & (ROW > 290))
    fit = separated(mo.ologit, "y ~ x + rare + w + low", data, r"n: 'rare', 'low\[True\]' predict")
    rest = mo.ologit("y ~ x + w", data.filter(pl.col("rare") == 0, ~pl.col("low")))
    assert fit.std_errors["cut2"] == pytest.approx(rest.std_errors["cut2"], rel=1e-5)


def test_a_separated_base_level_takes_the_cutpoints_along():
    data = RARE.with_columns(a=pl.when(rare=1).then(-1).otherwise("a"))
    fit = separated(mo.ologit, "y ~ x + C(a)", data, r"'a\[0\]', 'a\[1\]', 'a\[2\]' predict")
    assert np.isnan(fit.std_errors["cut1"]) and fit.std_errors["x"] > 0


def test_a_combination_separates_though_neither_column_does():
    data = RARE.with_columns(u=pl.col("w") + pl.col("rare"))
    separated(mo.oprobit, "y ~ x + w + u", data, "'w', 'u' predict")


@pytest.mark.parametrize("constraint", ["rare = 2", "rare = x"])
def test_a_constraint_can_restore_the_maximum(constraint):
    assert mo.ologit("y ~ x + rare", RARE, constraints=constraint).status == "converged"
    separated(mo.ologit, "y ~ x + w + rare", RARE, "'rare' predicts", constraints="x = -w")


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("formula", ["interval(low, high) ~ x", "line ~ x", "line ~ x + (1 | g)"])
def test_sigma_goes_to_zero(unit, formula):
    line = 1 + 2 * pl.col("x") + (pl.col("g") % 3 if "g" in formula[-3:] else 0)
    data = grouped([4] * 15).with_columns(
        line=unit * line, low=unit * line.floor(), high=unit * (line.floor() + 1)
    )
    separated(mo.meintreg, formula, data, r"'var\(Residual\)' is really zero")


def test_sigma_goes_to_infinity():
    # Each value is only compared with a limit, and is more often above the higher limits.
    limit = np.repeat([0.0, 1.0], 20)
    above = np.r_[np.arange(20) < 8, np.arange(20) < 12]
    data = {"low": np.where(above, limit, np.nan), "high": np.where(above, np.nan, limit)}
    separated(mo.intreg, "interval(low, high) ~ 1", data, r"'var\(Residual\)' is really infinite")


@pytest.mark.parametrize(
    ("answers", "random"), [(3 * (ROW % 2), ""), (3 * (ROW % 2), "+ (1 | g)"), (pl.lit(1), "")]
)
def test_a_level_whose_sigma_runs_off(answers, random):
    data = grouped([12] * 20, link="probit").with_columns(
        y=pl.when(pl.col("g") < 3).then(answers).otherwise("y"), level=1000.0 * (pl.col("g") < 3)
    )
    fit = separated(
        mo.meoprobit, f"y ~ 1 {random}", data, r"'\[lnsigma\]level' is really", het="level"
    )
    assert np.isnan(fit.std_errors["[lnsigma]level"])


@pytest.mark.parametrize("model", [mo.meologit, mo.meoprobit])
@pytest.mark.parametrize("cuts", [(0.0,), (-1.0, 0.0, 1.0)])
def test_an_outcome_that_is_constant_in_groups(model, cuts):
    data = grouped([4] * 40, cuts=cuts).with_columns(pl.col("y", "x").first().over("g"))
    separated(model, "y ~ x + (1 | g)", data, r"'\[g\]var\(Intercept\)' is really infinite")


def test_groups_that_their_own_slopes_separate():
    data = grouped([6] * 20).with_columns(y=((pl.col("x") > 0) ^ (pl.col("g") % 2 == 0)).cast(int))
    separated(mo.meoprobit, "y ~ 1 + (0 + x | g)", data, r"'\[g\]var\(x\)' is really infinite")


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_slope_whose_rows_are_constant_in_groups(unit):
    treated = ROW % 8 < 4
    data = grouped([8] * 20).with_columns(
        y=pl.when(treated).then(3 * (pl.col("g") % 2)).otherwise("y"), dose=unit * treated
    )
    formula = "y ~ x + dose + (0 + dose | g)"
    separated(mo.meologit, formula, data, r"'\[g\]var\(dose\)' is really infinite", intpoints=7)
    # An infinite variance would leave a middle category no probability.
    middle = data.with_columns(y=pl.when(treated, g=0).then(1).otherwise("y"))
    with pytest.warns(mo.MixedordWarning, match="points"):
        assert mo.meologit(formula, middle, intpoints=30).status != "separated"


def loyal_choices(link):
    """A third of the groups always choose outcome 2, and the others never do."""
    data = repeated_choices([4] * 12, link, outcomes=2, sd=0.5)
    return data.with_columns(y=pl.when(pl.col("g") % 3 == 0).then(2).otherwise("y"))


@pytest.mark.parametrize(
    ("link", "base", "named"),
    [
        ("logit", 0, r": '\[g\]var\(\[2\]Intercept\)'"),
        ("probit", 1, r": '\[g\]var\(\[2\]Intercept\)'"),
        ("logit", 2, r"each of '\[g\]var\(\[0\]Intercept\)', '\[g\]var\(\[1\]Intercept\)'"),
    ],
)
def test_one_outcome_that_is_constant_in_groups(link, base, named):
    model = partial(getattr(mo, f"m{link}"), base=base, intpoints=None if base == 2 else 7)
    separated(model, "y ~ x + (1 | g)", loyal_choices(link), f"{named} is really infinite")


@pytest.mark.parametrize("constraint", ["[2]x = 0", "[1]x = 0.5"])
def test_a_constraint_on_coefficients_leaves_one_variance_infinite(constraint):
    options = {"base": 0, "intpoints": 7, "constraints": constraint}
    separated(mo.mlogit, "y ~ x + (1 | g)", loyal_choices("logit"), "is really infinite", **options)


def test_a_fixed_slope_leaves_a_variance_infinite():
    data = grouped([4] * 20).with_columns(pl.col("y").first().over("g"))
    options = {"intpoints": 7, "constraints": "x = 0.5"}
    separated(mo.meologit, "y ~ x + w + (1 | g)", data, "is really infinite", **options)


def test_one_outcome_that_is_fitted_perfectly_by_chance_has_a_maximum():
    """Seven points overshoot it, to a variance of 119."""
    x = [-106, 94, 5, -109, -77, 18, -17, 107, 84, -120, 99, -11, -127, 12, 69]
    x += [156, -83, -110, -112, -160, -208, 1, 19, -71, -140, 93, -153, -152, 97, -30]
    y = [int(digit) for digit in "011011011011211001100202000010"]
    data = pl.DataFrame({"x": np.divide(x, 100), "y": y}).with_columns(g=ROW // 3, w=ROW // 3 % 2)
    fit = mo.mprobit("y ~ x + w + (1 | g)", data, base=0)
    assert fit.converged
    assert fit.params["[g]var([2]Intercept)"] < 25
    exact = two_level_loglik("probit", fit.params, data, step=0.25)
    assert fit.loglik == pytest.approx(exact, abs=2e-3)


def test_a_few_disloyal_rows_give_a_maximum():
    swap = pl.when(ROW.is_in([0, 1, 4, 5])).then((pl.col("y") + 1) % 3).otherwise("y")
    fit = mo.mlogit("y ~ 1 + (1 | g)", loyal_choices("logit").with_columns(y=swap), base=0)
    assert fit.converged


def test_a_very_skewed_outcome_is_least_squares():
    data = grouped([300]).with_columns(skewed=(3 * pl.col("latent")).exp())
    fit = mo.intreg("skewed ~ x", data)
    x, y = data["x"].to_numpy(), data["skewed"].to_numpy()
    residuals = y - np.polyval(np.polyfit(x, y, 1), x)
    assert fit.status == "converged"
    assert fit.std_errors["x"] == pytest.approx(residuals.std() / x.std() / 300**0.5)


@pytest.mark.parametrize("constraint", ["x = -w", "cut2 = 0", "[lnsigma]year = 0.02"])
def test_a_year_in_the_scale_equation_under_a_constraint(constraint):
    data = grouped([500]).with_columns(year=pl.col("a") + 2020.0)
    fit = mo.hetoprobit("y ~ x + w", data, het="year", constraints=constraint)
    centred = data.with_columns(pl.col("year") - 2021)
    tame = mo.hetoprobit("y ~ x + w", centred, het="year", constraints=constraint)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(tame.loglik, abs=1e-8)


def test_a_loose_tolerance_that_stops_short_is_not_converged():
    loose = mo.Maximize(ltolerance=1, nonrtolerance=True, startvalues="zero")
    with pytest.warns(mo.MixedordWarning, match="standard errors short of the maximum"):
        fit = mo.meologit("y ~ x + w + (1 | g)", grouped([20] * 100), maximize=loose)
    assert (fit.status, fit.converged) == ("stopped", False)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("share", [0.0, 1.0])
def test_crossed_effects_that_give_every_point(share, unit):
    rng = np.random.default_rng(0)
    data = {"a": rng.integers(20, size=120), "b": rng.integers(10, size=120)}
    y = rng.normal(size=20)[data["a"]] + share * rng.normal(size=10)[data["b"]]
    formula = "y ~ 1 + (1 | a) + (1 | b)"
    separated(mo.meintreg, formula, data | {"y": unit * y}, "'var\\(Residual\\)' is really zero")
    # Small errors are no such case, and their variance is that of a two-way analysis.
    y += 1e-4 * rng.normal(size=120)
    dummies = np.hstack([np.eye(20)[data["a"]], np.eye(10)[data["b"]]])
    residuals = y - dummies @ np.linalg.lstsq(dummies, y)[0]
    fit = mo.meintreg(formula, data | {"y": unit * y})
    expected = unit**2 * (residuals @ residuals) / (120 - 29)
    assert fit.params["var(Residual)"] == pytest.approx(expected, rel=0.01 if share else 0.1)


def test_a_constraint_does_not_hide_an_outcome_that_is_constant_in_groups():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(20), 4)
    data = dict(zip("xz", rng.normal(size=(2, 80)), strict=True))
    data |= {"g": g, "y": rng.integers(3, size=20)[g]}
    separated(mo.meologit, "y ~ x + z + (1 | g)", data, "really infinite", constraints="x = z")


@pytest.mark.parametrize("model", [mo.ologit, partial(mo.mlogit, base=0)])
def test_a_base_level_that_separates_is_named(model):
    random = np.random.default_rng(3)
    genre = np.repeat(["action", "comedy", "drama", "horror"], [4, 60, 60, 60])
    data = {"genre": genre, "y": np.where(genre == "action", 2, random.integers(0, 3, 184))}
    separated(model, "y ~ genre", data, "against its base, 'action'")

    rebased = separated(model, "y ~ C(genre, base='drama')", data, r"genre\[action\]")
    assert "against its base" not in " ".join(rebased.notes)
    without = model("y ~ C(genre, base='drama') + subset(genre != 'action')", data)
    comedy = next(name for name in without.params if "comedy" in name)
    assert rebased.params[comedy] == pytest.approx(without.params[comedy], abs=1e-4)
    assert rebased.std_errors[comedy] == pytest.approx(without.std_errors[comedy], rel=1e-3)
