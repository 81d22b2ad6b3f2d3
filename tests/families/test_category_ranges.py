"""Ordered outcomes that are known only to lie in a range, against a likelihood written out here."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special

import mixedord as mo

LABELS = ["poor", "fair", "good", "fine", "best"]
CDFS = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda z: -np.expm1(-np.exp(z))}


def ratings(count=400, groups=25):
    random = np.random.default_rng(5)
    x = random.normal(size=count)
    g = np.arange(count) % groups
    y = np.digitize(
        x + random.normal(size=groups)[g] + random.logistic(size=count), [-2, -0.5, 0.5, 2]
    )
    # Some rows were rated on a coarser scale, whatever their outcome.
    scale = random.integers(0, 4, count)
    firsts = np.array([[0, 1, 2, 3, 4], [0, 1, 2, 2, 2], [0, 0, 2, 2, 4], [0, 1, 1, 1, 4]])
    lasts = np.array([[0, 1, 2, 3, 4], [0, 1, 4, 4, 4], [1, 1, 3, 3, 4], [0, 3, 3, 3, 4]])
    columns = {"x": x, "z": random.integers(0, 2, count), "g": g, "h": random.integers(0, 9, count)}
    weights = random.integers(1, 4, count)
    return pl.DataFrame(
        {**columns, "w": weights, "y": y, "low": firsts[scale, y], "high": lasts[scale, y]}
    )


DATA = ratings()
X, Z, G, W, LOW, HIGH = (DATA[name].to_numpy() for name in ("x", "z", "g", "w", "low", "high"))
RANGE = "interval(low, high)"


def probabilities(params, link="logit", effect=0.0, low=LOW, high=HIGH):
    """Of each row's range, from a fit's parameters by name."""
    cuts = np.array([params[f"cut{k}"] - params.get(f"[cut{k}]z", 0) * Z for k in range(1, 5)])
    cuts = np.pad(cuts, ((1, 1), (0, 0)), constant_values=((-np.inf, np.inf), (0, 0)))
    eta = params.get("x", 0) * X + effect
    sigma = np.exp(params.get("[lnsigma]z", 0) * Z)
    rows = np.arange(len(X))
    return np.subtract(*(CDFS[link]((cuts[k, rows] - eta) / sigma) for k in (high + 1, low)))


def loglik(params, link, weights):
    if "[g]var(Intercept)" not in params:
        return (weights * np.log(probabilities(params, link))).sum()
    nodes, masses = special.roots_hermitenorm(80)
    effects = np.sqrt(params["[g]var(Intercept)"]) * nodes[:, None]
    logs = weights * np.log(probabilities(params, link, effects).clip(1e-300))
    by_group = np.array([np.bincount(G, row) for row in logs])
    return special.logsumexp(by_group, axis=0, b=masses[:, None] / masses.sum()).sum()


@pytest.mark.parametrize(
    ("terms", "link", "options"),
    [
        ("x", "logit", {}),
        ("x", "cloglog", {}),
        ("x", "probit", {"het": "z"}),
        ("x", "logit", {"nominal": "z"}),
        ("x", "logit", {"weights": mo.fweight("w")}),
        ("x + (1 | g)", "logit", {"intpoints": 25}),
        ("x + (1 | g)", "probit", {"intpoints": 25, "het": "z"}),
        ("x + (1 | g)", "logit", {"intpoints": 25, "nominal": "z"}),
    ],
)
def test_the_fit_is_the_maximum_of_the_likelihood(terms, link, options):
    fit = mo.ordinal(f"{RANGE} ~ {terms}", DATA, link=link, **options)
    weights = W if "weights" in options else 1
    estimates = np.array(list(fit.params.values()))

    def value(at):
        return loglik(dict(zip(fit.params, at, strict=True)), link, weights)

    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(value(estimates), abs=1e-5)
    steps = 1e-3 * np.eye(len(estimates))
    gradient = [(value(estimates + a / 10) - value(estimates - a / 10)) / 2e-4 for a in steps]
    assert np.abs(gradient).max() < 1e-3
    curvature = [
        [
            value(estimates + a + b)
            + value(estimates - a - b)
            - value(estimates + a - b)
            - value(estimates - a + b)
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(-np.array(curvature) / 4e-6).diagonal())
    np.testing.assert_allclose(fit.tidy()["std_error"], errors, rtol=1e-3)
    density = fit.predict(DATA, "density", **({"effects": "zero"} if "|" in terms else {}))
    np.testing.assert_allclose(density.to_series(), probabilities(fit.params, link), rtol=1e-9)


def test_the_null_model_has_the_ranges_too():
    def loss(cuts):
        return -loglik({f"cut{k}": cut for k, cut in enumerate(np.sort(cuts), 1)}, "logit", 1)

    null = -optimize.minimize(loss, [-2, -1, 1, 2]).fun
    fit = mo.ologit(f"{RANGE} ~ x", DATA)
    assert fit.r2()["mcfadden"].item() == pytest.approx(1 - fit.loglik / null, abs=1e-7)
    assert fit.e["ll_0"] == pytest.approx(null)


@pytest.mark.parametrize("terms", ["x + (1 + x | g)", "x + (1 | g) + (1 | h)", "x + (1 | g/z)"])
def test_ranges_of_one_category_are_that_category(terms):
    data = DATA.with_columns(low="y", high="y")
    fit, plain = (mo.meologit(f"{outcome} ~ {terms}", data) for outcome in (RANGE, "y"))
    assert fit.loglik == pytest.approx(plain.loglik)
    assert mo.meologit(f"{RANGE} ~ {terms}", DATA).converged


def labelled(name, dtype):
    return pl.col(name).replace_strict(dict(enumerate(LABELS)), return_dtype=dtype)


OPEN_ENDS = [pl.col("low").replace(0, None), pl.col("high").replace(4, None)]


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ([labelled("low", pl.Enum(LABELS)), labelled("high", pl.Enum(LABELS))], {}),
        ([labelled("low", pl.String), labelled("high", pl.Enum(LABELS))], {}),
        ([labelled("low", pl.String), labelled("high", pl.Categorical)], {"order": LABELS}),
        ([(pl.col("low") / 10).cast(pl.Float32), (pl.col("high") / 10).round(1)], {}),
        ([pl.col("high").cast(pl.Float64).replace(4, np.inf)], {}),
        (OPEN_ENDS[:1], {}),
        ([pl.col("low").alias("high"), pl.col("high").alias("low")], {"order": [4, 3, 2, 1, 0]}),
    ],
)
def test_the_ends_may_have_any_type(columns, options):
    data = DATA.with_columns(columns)
    fit = mo.ologit(f"{RANGE} ~ x", data, **options)
    assert fit.loglik == pytest.approx(mo.ologit(f"{RANGE} ~ x", DATA).loglik)
    assert fit.evaluate(data.filter(DATA["low"] == DATA["high"]))["accuracy"].item() > 0.3


def test_a_range_of_every_category_is_missing():
    rows = pl.int_range(pl.len())
    low = pl.when(rows >= 6).then("low").when(rows >= 3).then(0)
    high = pl.when(rows >= 6).then("high").when(rows % 2 == 0).then(4)
    data = DATA.with_columns(low=low, high=high)
    fit = mo.ologit(f"{RANGE} ~ x", data)
    assert (fit.nobs, fit.loglik) == (
        394,
        pytest.approx(mo.ologit(f"{RANGE} ~ x", DATA[6:]).loglik),
    )
    assert fit.predict(data, "density").null_count().item() == 6


def test_what_follows_a_fit(tmp_path):
    fit = mo.meologit(f"C({RANGE}, labels={dict(enumerate(LABELS))}) ~ x + (1 | g)", DATA)
    fit.save(tmp_path / "fit.json")
    loaded = mo.load(tmp_path / "fit.json")
    each = loaded.predict(DATA.select("x", "g")).to_numpy()
    order = np.arange(5)
    inside = (each * ((LOW[:, None] <= order) & (order <= HIGH[:, None]))).sum(axis=1)
    below = (each * (order <= HIGH[:, None])).sum(axis=1)
    np.testing.assert_allclose(loaded.predict(DATA, "density").to_series(), inside)
    np.testing.assert_allclose(loaded.predict(DATA, "distribution").to_series(), below)
    first = DATA.with_columns(low=2, high=2)
    np.testing.assert_allclose(
        fit.predict(first, "density", se=True), fit.predict(first, outcome="good", se=True)
    )
    with pytest.warns(mo.MixedordWarning, match="give only a range"):
        scores = loaded.evaluate(DATA)
    assert scores.row(0)[1:] == (pytest.approx(-np.log(inside).mean()), None, None, None)
    new = DATA.with_columns(g=pl.col("g") + 100)
    np.testing.assert_allclose(loaded.update(new).predict(new), each, atol=1e-4)
    assert set(fit.simulate(1)) == set(LABELS)
    assert abs(fit.residuals(seed=1).std() - 1) < 0.1
    assert fit.margins().tidy()["estimate"].sum() == pytest.approx(1)
    assert fit.parallel_test().df == 3
    assert "pr_best" in fit.to_sql("t", dialect="duckdb")
    with pytest.raises(mo.DataError, match="'high' has 9 in row 0"):
        fit.predict(DATA.with_columns(high=9), "density")
    with pytest.raises(mo.ModelError, match="do not show each category's share"):
        fit.plot("shares")
    with pytest.raises(mo.ModelError, match="has ranges of categories"):
        mo.ologit(f"{RANGE} ~ x", DATA).parallel_test(method="brant")


def merged(first, last):
    """No row tells these categories apart."""
    return DATA.with_columns(
        low=pl.when(pl.col("low").is_between(first, last)).then(first).otherwise("low"),
        high=pl.when(pl.col("high").is_between(first, last)).then(last).otherwise("high"),
    )


@pytest.mark.parametrize("terms", ["x", "x + (1 | g)"])
@pytest.mark.parametrize(("first", "cut"), [(0, "cut1"), (2, "cut3"), (3, "cut4")])
def test_a_cutpoint_that_no_row_reaches_is_unidentified(terms, first, cut):
    data = merged(first, first + 1)
    with pytest.warns(mo.MixedordWarning) as caught:
        fit = mo.ologit(f"{RANGE} ~ {terms}", data)
    assert f"no row shows that '{first}', '{first + 1}'" in str(caught[0].message)
    assert fit.status == "unidentified"
    assert [row["name"] for row in fit.tidy().to_dicts() if not row["std_error"]] == [cut]
    data = data.with_columns(pl.col("high").replace(first + 1, first))
    assert fit.loglik == pytest.approx(mo.ologit(f"{RANGE} ~ {terms}", data).loglik)


@pytest.mark.parametrize("terms", ["x", "x + (1 | g)"])
def test_cutpoints_stay_in_order_round_a_category_that_no_row_needs(terms):
    data = DATA.filter(pl.col("high") != 2)
    with pytest.warns(mo.MixedordWarning, match="no row shows that '2'"):
        fit = mo.ologit(f"{RANGE} ~ {terms}", data)
    assert fit.status == "boundary"
    assert 0 <= fit.params["cut3"] - fit.params["cut2"] < 1e-6
    without = data.with_columns(pl.col("low").replace(2, 3))
    assert fit.loglik == pytest.approx(mo.ologit(f"{RANGE} ~ {terms}", without).loglik)


def test_separation():
    with pytest.warns(mo.MixedordWarning, match="Separation: 'top"):
        fit = mo.ologit(f"{RANGE} ~ x + top", DATA.with_columns(top=(HIGH == 4) & (G < 5)))
    assert fit.status == "separated"
    with pytest.warns(mo.MixedordWarning):
        assert mo.ologit(f"{RANGE} ~ x", DATA.filter(pl.col("low") != 4)).status == "separated"


@pytest.mark.parametrize(
    ("model", "outcome", "columns", "message"),
    [
        (mo.ologit, "interval(high, low)", [], "above the upper in row"),
        (mo.ologit, "interval(low)", [], "first and the last category"),
        (mo.ologit, RANGE, [labelled("low", pl.String)], "types String and Int64"),
        (mo.ologit, RANGE, [labelled(x, pl.String) for x in ("low", "high")], "Pass order="),
        (mo.ologit, RANGE, [pl.lit(0).alias("low"), pl.lit(1).alias("high")], "no rows to fit"),
        (mo.ologit, "interval(x, x + 0)", [], "the limit is 100"),
        (mo.ologit, "censored(y, upper=3)", [], r"write interval\(low, high\)"),
        (mo.mprobit, RANGE, [], "of an interval or an ordered model"),
    ],
)
def test_refusals(model, outcome, columns, message):
    with pytest.raises(mo.MixedordError, match=message):
        model(f"{outcome} ~ z", DATA.with_columns(columns))
