"""Every way of writing a censored laboratory value, against R's survreg and plain bounds."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import mixedord as mo
from designs import build
from mixedord.cli import main
from mixedord.sklearn import MixedRegressor


def laboratory(count=300):
    random = np.random.default_rng(7)
    x = random.normal(size=count).round(2)
    site = np.arange(count) % 20
    true = np.exp(0.3 + 0.6 * x + 0.5 * random.normal(size=20)[site] + random.normal(size=count))
    true = true.round(2) + 0.003
    lod = random.choice([0.1, 0.7, 1.1], count)
    left = true < lod
    right = true > 8
    value = true.clip(lod, 8).round(3)
    signs = np.select([left, right], ["<", "> "], "")
    return pl.DataFrame(
        {
            "x": x,
            "site": site,
            "lod": lod,
            "nd": left,
            "over": right,
            "value": value,
            "conc": [f"{sign}{v:g}" for sign, v in zip(signs, value, strict=True)],
            "low": np.where(left, np.nan, value),
            "high": np.where(right, np.nan, value),
        }
    )


def where_left(cell, column="value"):
    return pl.when("nd").then(cell).otherwise(column)


LAB = laboratory().with_columns(
    zeros=where_left(0.0),
    halves=where_left(pl.col("lod") / 2),
    blanks=where_left(None),
    own_lod=pl.when("nd").then("lod"),
    qualifier=pl.when("nd").then(pl.lit("<")).when("over").then(pl.lit(">")),
    detected=1 - pl.col("nd").cast(pl.Int8),
    named=where_left(pl.lit("< LOD"), "conc"),
    worded=where_left(pl.lit("ND"), "conc"),
    german=pl.col("conc").str.replace(".", ",", literal=True).str.replace("<", "\u2264\xa0"),
    category=pl.col("conc").cast(pl.Categorical),
    value32=pl.col("value").cast(pl.Float32),
    lod32=pl.col("lod").cast(pl.Float32),
)
BOUNDS = "interval(log(low), log(high))"
LIMITS = "censored(log(value), lower=log(lod), upper=log(8))"
FLAGS = "censored(log(value), left=nd, right=over)"
CELLS = "censored(log(conc))"
SPELLINGS = [
    LIMITS,
    FLAGS,
    CELLS,
    "censored(log(zeros), lower=log(lod), upper=log(2**3))",
    "censored(log(halves), lower=log(lod), right=over)",
    "censored(log(blanks), lower=log(own_lod), left=nd, right=over)",
    "censored(log(value), left=qualifier == '<', right=qualifier == '>')",
    "censored(log(value), left=!detected, upper=log(8))",
    "censored(log(named), lower=log(lod))",
    "censored(log(worded), lower=log(lod), left=worded == 'ND')",
    "censored(log(german))",
    "censored(log(category))",
    "censored(log(1000 * conc) - log(1000))",
    "censored(log(value32), lower=log(lod), upper=log(8))",
    "censored(log(value), lower=log(lod32), upper=log(8))",
]


@pytest.mark.parametrize("outcome", SPELLINGS)
def test_each_spelling_matches_survreg(outcome):
    # survreg(Surv(low, high, type = "interval2") ~ x, dist = "lognormal"), with survival 3.5.3.
    fit = mo.intreg(f"{outcome} ~ x", LAB)
    assert list(fit.params.values()) == pytest.approx(
        [0.539918037, 0.152600248, 0.923092100], rel=1e-6
    )
    assert fit.tidy()["std_error"][:2].to_list() == pytest.approx(
        [0.0673744295, 0.0601163955], rel=1e-6
    )
    # survreg's density is that of the value, and ours is that of its logarithm.
    jacobian = LAB.filter(~pl.col("nd"), ~pl.col("over"))["value"].log().sum()
    assert fit.loglik - jacobian == pytest.approx(-430.089471, abs=1e-4)
    assert (fit.e["N_lc"], fit.e["N_rc"]) == (LAB["nd"].sum(), LAB["over"].sum())
    assert np.log(fit.predict(LAB, "density")).sum() == pytest.approx(fit.loglik)


@pytest.mark.parametrize("log", ["log", "log10", "log2"])
def test_original_units_match_survreg(log):
    # predict(fit, data.frame(x = 1)), and that times exp(fit$scale^2 / 2).
    fit = mo.intreg(f"censored({log}(conc)) ~ x", LAB)
    new = {"x": [1.0]}
    assert fit.predict(new, "median", original=True).item() == pytest.approx(1.9987426, rel=1e-6)
    assert fit.predict(new, "mean", original=True).item() == pytest.approx(3.17105498, rel=1e-6)
    with pytest.warns(mo.MixedordWarning, match=f"{log} scale"):
        fit.margins(bounds=(100, None))


@pytest.mark.parametrize("outcome", [LIMITS, FLAGS, CELLS])
def test_all_that_follows_a_fit_is_as_for_plain_bounds(outcome, tmp_path):
    fit, plain = (
        mo.meintreg(f"{y} ~ scale(x) + (1 | site)", LAB, het="x") for y in (outcome, BOUNDS)
    )
    fit.save(tmp_path / "fit.json")
    loaded = mo.load(tmp_path / "fit.json")
    for statistic in ("density", "distribution", "mean"):
        expected = plain.predict(LAB, statistic)
        np.testing.assert_allclose(loaded.predict(LAB, statistic), expected, rtol=1e-7)
        lazy = LAB.lazy().select(fit.expr(statistic)).unnest("prediction").collect()
        np.testing.assert_allclose(lazy, expected, rtol=1e-7)
    questions = [
        lambda f: f.residuals(seed=1),
        lambda f: f.margins("x", original=True).tidy()["estimate"],
        lambda f: f.r2().drop("mcfadden"),
        lambda f: f.evaluate(LAB)["log_loss"],
        lambda f: pickle.loads(pickle.dumps(f)).update(LAB[:50]).predict(LAB.select("x", "site")),
    ]
    for ask in questions:
        np.testing.assert_allclose(ask(fit), ask(plain), rtol=1e-6, atol=1e-8)
    assert outcome in str(mo.table([fit])) + str(fit.summary())
    assert fit.scorer("mean", original=True).inputs == plain.scorer("mean", original=True).inputs
    assert fit.to_sql("t", dialect="duckdb", statistic="median", original=True).count("exp(")
    with pytest.raises(mo.ModelError, match="observed outcome"):
        fit.to_sql("t", dialect="duckdb", statistic="density")
    with pytest.raises(mo.ModelError, match=r"Use fit\.predict"):
        fit.scorer("density")


def test_simulated_values_stop_at_each_rows_limits():
    fit = mo.intreg(f"{LIMITS} ~ x", LAB)
    free = mo.intreg(f"{CELLS} ~ x", LAB).simulate(3).to_numpy()
    expected = free.clip(np.log(LAB["lod"].to_numpy()), np.log(8))
    np.testing.assert_allclose(fit.simulate(3), expected, atol=1e-7)
    np.testing.assert_allclose(fit.simulate(3, data=LAB.select("x", "lod")), expected, atol=1e-7)


def test_scores_stop_at_each_rows_limits():
    fit = mo.intreg(f"{LIMITS} ~ x", LAB)
    rows = LAB[:12]
    means = fit.predict(rows).to_series()
    sd = fit.params["var(Residual)"] ** 0.5
    scores = []
    for mean, lod, value in zip(means, rows["lod"], rows["value"], strict=True):
        grid = np.linspace(np.log(lod), np.log(8), 40_001)
        scores.append(
            np.trapezoid((stats.norm.cdf(grid, mean, sd) - (grid >= np.log(value))) ** 2, grid)
        )
    assert fit.evaluate(rows)["crps"].item() == pytest.approx(np.mean(scores), rel=1e-3)


def bounds_of(cells, call="censored(y)"):
    _, rows, _ = build(f"{call} ~ 1", {"y": cells}, "interval")
    return list(zip(rows.lower.tolist(), rows.upper.tolist(), strict=True))


@pytest.mark.parametrize(
    ("cells", "last"),
    [
        (["1", "2", " <= .5 "], (-np.inf, 0.5)),
        (["1", "2", "\u2265 1e3"], (1000, np.inf)),
        (["1", "2", "<\u22122"], (-np.inf, -2)),
        (["1.5", "2", ">1,000"], (1000, np.inf)),
        (["1,5", "2", ">1.000"], (1000, np.inf)),
        (["1,5", "2", "1.234"], (1234, 1234)),
        (["1,5", "2", "1,234"], (1.234, 1.234)),
        (["1", "2", ">1,000,000"], (1e6, np.inf)),
        (["1", "2", "> 10 000"], (1e4, np.inf)),
        (["<1", "2.500", "1.234"], (1.234, 1.234)),
        (["0.7", "2", "<0,5"], (-np.inf, 0.5)),
        (["<1", "2", "3", "", " ", "NA", "n/a", ".", None], (3, 3)),
    ],
)
def test_cells_with_one_reading(cells, last):
    assert bounds_of(cells)[-1] == last


@pytest.mark.parametrize("cell", ["1,234", "1.234", ">1,000"])
def test_a_cell_with_two_readings_needs_the_decimal_mark(cell):
    with pytest.raises(mo.DataError, match=f"'y' has '{cell}'.*decimal="):
        bounds_of(["<5", "12", cell])
    point, comma = (bounds_of(["<5", "12", cell], f"censored(y, decimal='{x}')") for x in ".,")
    assert sorted([point[-1][0], comma[-1][0]]) in ([1.234, 1234], [1, 1000])
    assert (point[-1][0] < 2) == ("." in cell)


@pytest.mark.parametrize("cell", ["ND", "<LOD", "BDL", "<", "<0.5 mg/L", "1-2", "<10\xb3", "1,2,3"])
@pytest.mark.parametrize("call", ["censored(y)", "censored(log(y))"])
def test_other_cells_are_refused(cell, call):
    with pytest.raises(mo.DataError, match=f"'y' has '{cell}' in row 3") as caught:
        bounds_of(["<0.5", "1", "2", cell], call)
    assert "missing" not in str(caught.value)


@pytest.mark.parametrize("start", ["<", "below", "mg/"])
def test_a_huge_cell_is_refused_in_a_short_message(start):
    with pytest.raises(mo.DataError, match="cannot read") as caught:
        bounds_of(["<0.5", "1", "2", start + " " * 300_000 + "x\ny"])
    assert len(str(caught.value)) < 1000


def test_cells_outside_the_subset_are_not_read():
    fit = mo.intreg("censored(worded) ~ x + subset(!nd)", LAB)
    assert fit.nobs == (~LAB["nd"]).sum()
    with pytest.raises(mo.DataError, match="'worded' has 'ND'"):
        fit.evaluate(LAB)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ("censored(value)", "needs a limit"),
        ("censored(value, left=0)", "write lower=0"),
        ("censored(value, left=qualifier)", "left=qualifier == '<'"),
        ("censored(value, left=site)", "left= is 2 in row 2"),
        ("censored(value, left=nd, right=nd)", "both left- and right"),
        ("censored(blanks, left=nd)", "gives no finite limit"),
        ("censored(log(zeros), left=nd)", "'zeros' has 0.0 .* no finite limit"),
        ("censored(value, lower=lod, upper=1)", "not below the upper"),
        ("censored(value, lower=log(0))", "a limit is -inf"),
        ("censored(value, lower=conc)", "'conc' must be a number"),
        ("censored(log10(named), lower=log(lod))", "mixes log and log10"),
        ("censored(log2(worded))", r"censored\(log2\(worded\), lower=log2\(limit\)"),
        ("censored(log(named))", r"as lower=log\(limit\)"),
        ("censored(center(value), lower=lod)", "would not centre"),
        ("censored(1 / conc)", "increasing function"),
        ("censored(-2 * conc)", "increasing function"),
        ("censored(conc * x)", "increasing function"),
        ("censored(value, lower=1, decimal=',')", "only for a column of text"),
        ("censored(conc, decimal=';')", "must be '.' or ','"),
        ("log(censored(conc))", r"censored\(log\(y\)\)"),
        ("log(zeros)", r"infinite .* censored\(\)"),
        ("conc", r"censored\(conc\)"),
        ("log(worded)", r"censored\(log\(worded\)\)"),
        ("interval(conc, high)", r"censored\(conc\)"),
        ("interval(conc)", r"not an interval .* censored\(conc\)"),
        ("interval(value)", "needs two bounds"),
    ],
)
def test_refusals(outcome, message):
    with pytest.raises(mo.MixedordError, match=message) as caught:
        mo.intreg(f"{outcome} ~ x", LAB)
    assert "null" not in str(caught.value)


def test_two_named_limits_need_a_column_of_limits():
    with pytest.raises(mo.DataError, match="'<LOD', '<LOQ', which may be different"):
        bounds_of(["<LOD", "<loq", "2", "3"], "censored(y, lower=1)")


def test_an_unknown_flag_drops_its_row():
    data = LAB.with_columns(nd=pl.when(pl.int_range(pl.len()) > 3).then("nd"))
    assert mo.intreg(f"{FLAGS} ~ x", data).notes == [
        "4 rows were dropped for missing values in 'nd' (4)."
    ]


def test_a_term_with_such_cells_is_not_to_be_made_missing():
    with pytest.raises(mo.DataError, match=r"Keep such cells.*censored\(conc\).*indicator"):
        mo.intreg("x ~ conc", LAB)


@pytest.mark.parametrize("cell", ["<0.5", "> 100", "\u22640,5", "ND", "<LOD"])
def test_reading_a_file_points_to_censored(cell, tmp_path):
    path = tmp_path / "lab.csv"
    rows = [f'"{cell}","{cell}"', *(f"{i},{i + 1}" for i in range(30))]
    path.write_text("\n".join(["lead,zinc", *rows]), encoding="utf-8")
    with pytest.warns(mo.MixedordWarning, match=r"censored\(\)") as caught:
        assert mo.read(path).row(0) == (cell, cell)
    assert not any("missing" in str(warning.message) for warning in caught)


def test_the_command_line_scores_cells(tmp_path):
    fit = mo.intreg("censored(log(german)) ~ x", LAB)
    model, source, target = (str(tmp_path / name) for name in ("fit.json", "in.csv", "out.csv"))
    fit.save(model)
    LAB.select("x", "german").write_csv(source, separator=";", decimal_comma=True)
    assert not main(["score", model, source, "-o", target, "--statistic", "density"])
    np.testing.assert_allclose(pl.read_csv(target), fit.predict(LAB, "density"))


def piled(unit=1.0, dtype=pl.Float64, share=0.3, count=400):
    random = np.random.default_rng(1)
    x = random.normal(size=count)
    latent = 1.4 * stats.norm.ppf(1 - share) + np.log(0.5) + x + random.normal(size=count)
    y = unit * latent.clip(np.log(0.5))
    return pl.DataFrame({"x": x, "y": y, "minus": -y}).cast({"y": dtype, "minus": dtype})


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("dtype", [pl.Float64, pl.Float32])
@pytest.mark.parametrize(("typed", "share"), [(0.69315, 0.3), (0.7, 0.3), (0.6932, 0.03)])
def test_a_limit_that_just_misses_its_rows_warns(unit, dtype, typed, share):
    data = piled(unit, dtype, share).with_columns(lod=-typed * unit)
    limit = typed * unit
    for outcome in (f"y, lower={-limit!r}", f"minus, upper={limit!r}", "y, lower=lod"):
        with pytest.warns(mo.MixedordWarning, match="just beside it"):
            mo.intreg(f"censored({outcome}) ~ x", data)
    exact = mo.intreg(f"censored(y, lower={unit!r} * log(0.5)) ~ x", data)
    assert exact.e["N_lc"] == (data["y"] == data["y"].min()).sum()


def test_a_pile_may_be_one_weighted_row_or_some_of_several_limits():
    counted = piled().with_columns(pl.col("x").sign()).group_by("x", "y").len()
    with pytest.warns(mo.MixedordWarning, match="just beside it"):
        mo.intreg("censored(y, lower=-0.6932) ~ x", counted, weights=mo.fweight("len"))
    rounded = LAB.with_columns(limit=pl.col("lod").log().round(4))
    with pytest.warns(mo.MixedordWarning, match="just beside it"):
        mo.intreg("censored(log(value), lower=limit) ~ x", rounded)


def test_a_limit_in_the_columns_units_warns():
    data = piled().with_columns(pl.col("y").exp())
    with pytest.warns(mo.MixedordWarning, match=r"write lower=log\(0.5\)"):
        mo.intreg("censored(log(y), lower=0.5) ~ x", data)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
@pytest.mark.parametrize(
    ("outcome", "remedy"),
    [
        ("log(value), lower=lod", r"lower=log\(lod\)"),
        ("log(zeros), lower=lod", r"lower=log\(lod\)"),
        ("log2(halves), lower=lod", r"lower=log2\(lod\)"),
        ("log10(blanks), lower=lod, left=nd", r"lower=log10\(lod\)"),
        ("log(value), upper=top, right=over", r"upper=log\(top\)"),
        ("log(value), upper=top", r"upper=log\(top\)"),
    ],
)
def test_a_column_of_limits_needs_its_logarithm_too(outcome, remedy, unit):
    amounts = pl.col("value", "zeros", "halves", "blanks", "lod", "top")
    data = LAB.with_columns(top=8.0).with_columns(amounts * unit)
    # In some units every row is censored, which is an error.
    complaint = pytest.raises((mo.MixedordWarning, mo.DataError), match=f"{remedy}|logarithm too")
    with warnings.catch_warnings(action="error"), complaint:
        mo.intreg(f"censored({outcome}) ~ x", data)
    logarithm = outcome.partition("(")[0]
    logged = data.with_columns(pl.col("lod", "top").map_batches(getattr(np, logarithm), pl.Float64))
    with warnings.catch_warnings(action="error"):
        mo.intreg(f"censored({outcome}) ~ x", logged)


@pytest.mark.parametrize(
    "outcome",
    [
        "censored(log(conc), lower=log(lod))",
        "censored(log(named), lower=log(lod))",
        "censored(log(worded), lower=log(lod), left=worded == 'ND')",
        "censored(log(value32), lower=log(lod), left=nd, right=over)",
    ],
)
def test_an_unmarked_value_at_its_limit_was_measured(outcome):
    is_tied = ~pl.col("nd") & (pl.col("value") < 1.5 * pl.col("lod"))
    tied = LAB.with_columns(
        pl.when(is_tied).then(pl.col("lod").cast(LAB[name].dtype)).otherwise(name).alias(name)
        for name in ("conc", "named", "worded", "value32", "low", "high")
    )
    fit = mo.intreg(f"{outcome} ~ x", tied)
    assert fit.loglik == pytest.approx(mo.intreg(f"{BOUNDS} ~ x", tied).loglik)
    assert f"equals {LAB.filter(is_tied).height} of the unmarked values" in fit.notes[0]
    # The rule is the fit's, though the new rows have no mark among them.
    loaded = pickle.loads(pickle.dumps(fit))
    rows = tied.filter(LAB.select(is_tied).to_series())
    mean = fit.predict(rows).to_series()
    density = stats.norm.pdf(rows["lod"].log(), mean, fit.params["var(Residual)"] ** 0.5)
    np.testing.assert_allclose(loaded.predict(rows, "density").to_series(), density, rtol=1e-6)


def test_a_limit_censors_unmarked_values_beyond_it_and_says_so():
    fit = mo.intreg("censored(log(conc), lower=log(2)) ~ x", LAB)
    assert fit.e["N_lc"] == (LAB["value"] < 2).sum()
    assert f"also censors {fit.e['N_lc'] - LAB['nd'].sum()} of the unmarked" in fit.notes[0]


def test_a_label_that_marks_no_row_warns():
    with pytest.warns(mo.MixedordWarning, match="left= marks no row"):
        mo.intreg("censored(log(value), left=qualifier == 'U') ~ x", LAB)


@pytest.mark.parametrize(
    "outcome",
    [
        "log({}), lower=log(1.1)",
        "log10({}), lower=log10(lod)",
        "sqrt({}), lower=sqrt(1.1)",
        "log({}) - log(1 + site), lower=log(lod) - log(1 + site)",
    ],
)
def test_a_negative_reading_is_below_its_limit(outcome):
    data = LAB.with_columns(signed=where_left(-pl.col("lod")))
    plain = mo.intreg(f"censored({outcome.format('value')}) ~ x", data)
    with pytest.warns(mo.MixedordWarning, match=f"censors {LAB['nd'].sum()} of .* negative"):
        fit = mo.intreg(f"censored({outcome.format('signed')}) ~ x", data)
    assert (fit.nobs, fit.loglik) == (300, pytest.approx(plain.loglik))
    assert np.log(fit.predict(data, "density")).sum() == pytest.approx(plain.loglik)
    np.testing.assert_allclose(fit.evaluate(data), plain.evaluate(data))


@pytest.mark.parametrize("outcome", ["log(y)", "censored(log(y), upper=log(8))"])
def test_a_negative_reading_with_no_limit_is_dropped_with_the_remedy(outcome):
    with pytest.warns(mo.MixedordWarning, match="undefined values.*biases the fit.*lower="):
        fit = mo.intreg(f"{outcome} ~ x", LAB.with_columns(y=where_left(-1.0)))
    assert fit.nobs == (~LAB["nd"]).sum()


@pytest.mark.parametrize("log", ["log", "log10", "log2"])
def test_a_limit_that_is_typed_in_full_survives_the_last_digit(log):
    limit = float(getattr(np, log)(11.0))
    data = LAB.with_columns(y=(2 * pl.col("value")).clip(upper_bound=11.0))
    for typed in (np.nextafter(limit, 0), limit, np.nextafter(limit, 9)):
        fit = mo.intreg(f"censored({log}(y), upper={float(typed)!r}) ~ x", data)
        assert fit.e["N_rc"] == (data["y"] == 11).sum()
        assert np.log(fit.predict(data, "density")).sum() == pytest.approx(fit.loglik)


def test_numbers_among_cells_with_decimal_commas_keep_their_size():
    cells = pd.Series([1.234, 12, "<0,5", 2.125], dtype=object)
    expected = [(1.234, 1.234), (12, 12), (-np.inf, 0.5), (2.125, 2.125)]
    assert bounds_of(cells) == bounds_of(cells, "censored(y, decimal=',')") == expected


def test_the_note_on_the_log_scale_offers_only_what_works():
    fit = mo.intreg(f"{CELLS} ~ x", LAB)
    assert "original=True" in fit.margins(statistic="median").notes[0]
    assert "geometric means" in fit.margins(statistic="xb").notes[0]
    assert "original" not in fit.margins(statistic="sigma").notes[0]


@pytest.mark.parametrize("count", [30, 3000])
def test_a_limit_that_is_merely_not_reached_is_quiet(count):
    random = np.random.default_rng(2)
    outcomes = [
        random.exponential(size=count),
        random.exponential(size=count).round(1) + 0.1,
        random.lognormal(0, 3, count),
        random.geometric(0.5, count),
        random.integers(1, 11, count),
    ]
    for y in outcomes:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert mo.intreg("censored(y, lower=0) ~ 1", {"y": y}).e["N_lc"] == 0


EDGES = np.array([0, 0.5, 1, 2.5, 6, np.inf])


@pytest.mark.parametrize(
    "band",
    [
        lambda y: pd.cut(y, EDGES),
        lambda y: pd.cut(y, EDGES, right=False),
        lambda y: pd.cut(y, EDGES, include_lowest=True),
        lambda y: pd.cut(y, EDGES).astype("interval"),
        lambda y: pd.cut(y, EDGES).astype(object),
        lambda y: pd.cut(y, EDGES).astype(str).str.replace(" ", "").str.replace("inf", "Inf"),
    ],
)
def test_bands_are_their_two_ends(band):
    data = pd.DataFrame({"x": LAB["x"].to_numpy(), "y": LAB["value"].to_numpy() + 1e-4})
    position = np.digitize(data["y"], EDGES)
    data = data.assign(band=band(data["y"]), low=EDGES[position - 1], high=EDGES[position])
    data.loc[:4, ["band", "low", "high"]] = np.nan
    fit = mo.intreg("interval(log(band)) ~ x", data)
    plain = mo.intreg(f"{BOUNDS} ~ x", data)
    assert (fit.nobs, fit.loglik) == (295, pytest.approx(plain.loglik))
    np.testing.assert_allclose(fit.evaluate(data), plain.evaluate(data))
    np.testing.assert_allclose(fit.predict(data, original=True), plain.predict(data, original=True))
    assert mo.intreg("interval(band) ~ x", data).e["N_rc"] == plain.e["N_rc"]


def test_a_raised_digit_in_a_file_is_not_a_plain_one(tmp_path):
    path = tmp_path / "counts.csv"
    path.write_text("count\n" + "20\n" * 9 + "10\xb3\n", encoding="utf-8")
    with pytest.warns(mo.MixedordWarning, match="read as text"):
        assert mo.read(path)["count"][-1] == "10\xb3"


def test_routes_that_take_only_numbers_point_to_censored():
    with pytest.raises(mo.DataError, match=r"y has '<.*censored\(\)"):
        MixedRegressor().fit(LAB.select("x"), LAB["conc"])
    with pytest.raises(mo.DataError, match=r"holds '<0.5'.*censored\(\)"):
        mo.intreg("x ~ value", LAB).scorer()({"value": "<0.5"})


def test_copies_of_rows_are_no_pile():
    assert not mo.intreg(f"{LIMITS} ~ x", pl.concat([LAB] * 20)).notes
