import pickle
from itertools import combinations_with_replacement

import numpy as np
import polars as pl
import pytest
from scipy import stats

import mixedord as mo
from mixedord.multifit.fractional import fp
from mixedord.options.survey import Survey

POWERS = (-2, -1, -0.5, 0, 0.5, 1, 2, 3)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z = rng.integers(1, 60, 400) / 2, rng.normal(size=400)
    y = 3 / x + 0.1 * x * np.log(x) + z + 0.3 * rng.normal(size=400)
    return pl.DataFrame({"x": x, "z": z, "y": y, "g": np.arange(400) % 20})


def terms(x, powers):
    found = []
    for i, power in enumerate(powers):
        repeated = i and power == powers[i - 1]
        found.append(found[-1] * np.log(x) if repeated else x**power if power else np.log(x))
    return found


def least_squares(data, columns):
    """The normal deviance, the coefficients and the fitted values."""
    design, y = np.column_stack([*columns, data["z"], np.ones(len(data))]), data["y"].to_numpy()
    b = np.linalg.lstsq(design, y)[0]
    return len(y) * (1 + np.log(2 * np.pi * np.mean((y - design @ b) ** 2))), b, design @ b


def test_the_search_matches_least_squares(data):
    fit, x = fp(mo.intreg, "y ~ fp(x) + z", data), data["x"].to_numpy()

    def deviance(powers):
        return least_squares(data, terms(x, powers))[0]

    best = [
        (),
        (1,),
        *(min(combinations_with_replacement(POWERS, m), key=deviance) for m in (1, 2)),
    ]
    table, deviances = fit.comparison, np.array([deviance(powers) for powers in best])
    assert fit.powers == best[-1]
    assert table["model"].to_list() == ["omitted", "linear", "m = 1", "m = 2"]
    assert table["powers"].to_list() == [list(powers) for powers in best]
    assert table["df"].to_list() == [4, 3, 2, 0]
    assert table["deviance"].to_list() == pytest.approx(deviances, abs=1e-6)
    tails = stats.chi2.sf(deviances[:3] - deviances[3], [4, 3, 2])
    assert table["p_value"].to_list()[:3] == pytest.approx(tails, rel=1e-5, abs=0)
    fitted = fit.predict(data.select("x", "z"), "xb").to_series().to_numpy()
    assert fitted == pytest.approx(least_squares(data, terms(x, fit.powers))[2], abs=1e-6)
    assert "m = 2" in repr(fit) and fit.summary() in repr(fit) and "m = 2" in fit._repr_html_()
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


@pytest.mark.parametrize("powers", [(0, 0, 0), (-0.5, -0.5), (1, 1, 2)])
def test_scaled_and_centred_terms(data, powers):
    moved = data.select("y", "z", (pl.col("x") - 10).alias("a b"))
    fit = fp("intreg", "y ~ fp(`a b`) + z", moved, fixed=powers, scale=True, center=True)
    x = data["x"].to_numpy() / 10  # the least value becomes the gap of 0.5, and the range is 29
    columns = [t - c for t, c in zip(terms(x, powers), terms(x.mean(), powers), strict=True)]
    assert list(fit.params.values())[:-1] == pytest.approx(least_squares(data, columns)[1])


@pytest.mark.parametrize("option", ["zero", "catzero"])
def test_values_that_are_not_positive(data, option):
    fit = fp(mo.intreg, "y ~ fp(x) + z", data, fixed=[-1, 0], scale=(-3, 2), **{option: True})
    x = (data["x"].to_numpy() - 3) / 2
    columns = [t * (x > 0) for t in terms(np.where(x > 0, x, 1), (-1, 0))]
    columns += [x <= 0] * (option == "catzero")
    assert list(fit.params.values())[:-1] == pytest.approx(least_squares(data, columns)[1])


def test_every_model_has_the_same_rows_and_the_marks_may_be_anywhere(data):
    gaps = data.with_columns(
        x=pl.when(pl.col("g") == 0).then(None).when(pl.col("g") == 1).then(-1).otherwise("x"),
        y=pl.when(pl.col("g") != 1).then((pl.col("y") / 3).round()),
    )
    fit = fp(mo.meoprobit, "y ~ z + fp(x) + (1 | g)", gaps, het="fp(x)", powers=[0, 2], degree=1)
    omitted = mo.meoprobit("y ~ z + (1 | g)", gaps.drop_nulls())
    assert fit.nobs == 360 and fit.powers in [(0,), (2,)]
    assert fit.comparison["df"].to_list() == [3, 1, 0]
    assert fit.comparison["deviance"][0] == pytest.approx(-2 * omitted.loglik)


@pytest.mark.parametrize(
    "options",
    [
        {"vce": mo.bootstrap(3, cluster="unit", seed=1)},
        {"survey": Survey(psu="g", subpop=pl.col("unit") > 0)},
    ],
)
def test_other_variances_keep_one_sample_and_have_no_tests(data, options):
    data = data.with_columns(unit=pl.col("g").replace(0, None))
    fit = fp(mo.intreg, "y ~ fp(x) + z", data, powers=[-1, 1], degree=1, **options)
    assert fit.comparison["p_value"].null_count() == 3
    assert fit.comparison["deviance"][0] == pytest.approx(least_squares(data.drop_nulls(), [])[0])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "Mark one column"),
        ("y ~ fp(x) + fp(z)", {}, "2 are marked"),
        ("y ~ fp(log(x))", {}, "takes one column"),
        ("y ~ fp(z)", {}, "scale=True"),
        ("y ~ fp(w)", {}, "no column 'w'"),
        ("y ~ fp(x)", {"degree": 0}, "degree=0"),
        ("y ~ fp(x)", {"degree": 9}, "limit"),
        ("y ~ fp(x)", {"powers": []}, "Pass numbers"),
        ("y ~ fp(x)", {"scale": (0, 0)}, "divisor"),
        ("y ~ fp(x)", {"center": -1}, "larger center"),
        ("y ~ fp(x)", {"constraints": "q = 1"}, "q"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(mo.MixedordError, match=message):
        fp(mo.intreg, formula, data, **options)
