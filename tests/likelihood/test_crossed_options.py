"""Weights, scores and the correction under Laplace's method, against dense algebra in NumPy and
against rows that are written out."""

import numpy as np
import polars as pl
import pytest
from scipy import special

import mixedord as mo

CROSSED = "y ~ x + (1 | a) + (1 | b)"
SITES = 8

pytestmark = pytest.mark.filterwarnings("ignore:Laplace's method is biased")


@pytest.fixture(scope="module")
def data():
    """In each site, six groups `a` are crossed with four groups `b`."""
    rng = np.random.default_rng(5)
    site, cell = np.divmod(np.arange(SITES * 24), 24)
    a = 6 * site + cell // 4
    b = 4 * site + cell % 4
    x = rng.normal(size=len(a))
    latent = x + rng.normal(size=6 * SITES)[a] + 1.5 * rng.normal(size=4 * SITES)[b]
    latent += 1.2 * rng.normal(size=SITES)[site] + rng.logistic(size=len(a))
    columns = {"y": np.digitize(latent, [-1, 1]), "x": x, "a": a, "b": b, "site": site}
    columns |= {"n": rng.integers(1, 4, len(a)), "copies": site % 3 + 1, "region": site // 2}
    return pl.DataFrame(columns).sample(fraction=1.0, shuffle=True, seed=1)


def dense_loglik(data, values, weights=1.0, corrected=False):
    """Of CROSSED at (slope, two cutpoints, two variances)."""
    slope, *cuts, var_a, var_b = values
    indicators = [data[name].to_dummies().to_numpy() for name in ("a", "b")]
    design = np.hstack([np.sqrt(var_a) * indicators[0], np.sqrt(var_b) * indicators[1]])
    bounds = np.r_[-np.inf, cuts, np.inf]
    y = data["y"].to_numpy()
    fixed = slope * data["x"].to_numpy()

    def rows(shift):
        upper = special.expit(bounds[y + 1] - fixed - shift)
        lower = special.expit(bounds[y] - fixed - shift)
        curvature = upper * (1 - upper) + lower * (1 - lower)
        return weights * np.log(upper - lower), weights * (upper + lower - 1), weights * curvature

    v = np.zeros(design.shape[1])
    for _ in range(12):
        logs, slopes, curvatures = rows(design @ v)
        precision = np.eye(len(v)) + design.T * curvatures @ design
        v += np.linalg.solve(precision, design.T @ slopes - v)
    value = logs.sum() - v @ v / 2 - np.linalg.slogdet(precision)[1] / 2
    if corrected:
        # Each group's integral by the trapezoidal rule, which shares nothing with Gauss's.
        grid = np.linspace(-7, 7, 57)
        for column, mode, curvature in zip(design.T, v, precision.diagonal(), strict=True):
            steps = grid / np.sqrt(curvature)
            gains = rows(design @ v + np.outer(steps, column))[0].sum(axis=1) - logs.sum()
            heights = np.exp(gains - steps * (mode + steps / 2))
            value += np.log(np.trapezoid(heights, grid) / np.sqrt(2 * np.pi))
    return value


def estimates(fit):
    return np.array(list(fit.params.values()))


def errors(fit):
    return np.array(list(fit.std_errors.values()))


def in_dense_order(fit):
    names = ["x", "cut1", "cut2", "[a]var(Intercept)", "[b]var(Intercept)"]
    return names, np.array([fit.params[name] for name in names])


def dense_gradient(data, values, **options):
    steps = 1e-4 * np.eye(len(values))
    ups = np.array([dense_loglik(data, values + step, **options) for step in steps])
    downs = np.array([dense_loglik(data, values - step, **options) for step in steps])
    return (ups - downs) / 2e-4


def assert_same(fit, expected):
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-6)
    assert fit.nobs == expected.nobs
    np.testing.assert_allclose(estimates(fit), estimates(expected), rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(errors(fit), errors(expected), rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (CROSSED, {}),
        (CROSSED, {"intmethod": "corrected"}),
        (CROSSED, {"vce": "robust"}),
        ("y ~ x + (1 + x | a) + (1 | b)", {}),
        ("y ~ x + (1 | a) + (1 | copies)", {}),
        ("y ~ x + (1 | site) + (1 | a)", {"intmethod": "laplace"}),
        ("y ~ x + (1 + x | a)", {"intmethod": "laplace"}),
        (CROSSED + " + (1 | site)", {"intmethod": "mcaghermite", "intpoints": 2}),
    ],
)
@pytest.mark.filterwarnings("ignore:More integration points")
def test_counts_on_rows_equal_the_rows_written_out(data, formula, options):
    expanded = data[np.repeat(np.arange(len(data)), data["n"])]
    fit = mo.meologit(formula, data, weights=mo.fweight("n"), **options)
    assert_same(fit, mo.meologit(formula, expanded, **options))


@pytest.mark.parametrize(
    ("formula", "level", "renamed"),
    [
        (CROSSED + " + (1 | site)", "site", ["site", "a", "b"]),
        ("y ~ x + (1 | site) + (1 | a)", "site", ["site", "a"]),
        ("y ~ x + (1 | region) + (1 | site)", "site", ["site"]),
    ],
)
@pytest.mark.parametrize("vce", ["oim", "robust"])
def test_counts_on_groups_equal_the_groups_written_out(data, formula, level, renamed, vce):
    copies = [
        data.filter(pl.col("copies") > k).with_columns(pl.col(renamed) + 100 * k) for k in range(3)
    ]
    options = {"intmethod": "laplace", "vce": vce}
    fit = mo.meologit(formula, data, weights=mo.fweight(groups={level: "copies"}), **options)
    assert_same(fit, mo.meologit(formula, pl.concat(copies), **options))


@pytest.mark.parametrize("method", ["laplace", "corrected"])
def test_scores_and_sandwiches_match_dense_algebra(data, method):
    data = data.with_columns(w=pl.col("n") / 1.7)
    options = {"weights": mo.pweight("w"), "intmethod": method}
    fit = mo.meologit(CROSSED, data, **options)
    names, values = in_dense_order(fit)
    corrected = method == "corrected"
    blocks = data.sort("site").partition_by("site")
    weights = [block["w"].to_numpy() for block in blocks]
    parts = [dense_loglik(b, values, w, corrected) for b, w in zip(blocks, weights, strict=True)]
    assert fit.loglik == pytest.approx(sum(parts), abs=2e-4 if corrected else 1e-8)
    scores = np.array(
        [
            dense_gradient(block, values, weights=own, corrected=corrected)
            for block, own in zip(blocks, weights, strict=True)
        ]
    )
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=5e-4)
    np.testing.assert_allclose(fit.scores().select(names).to_numpy(), scores, atol=2e-4)
    order = [list(fit.params).index(name) for name in names]
    bread = np.asarray(fit.e["V_modelbased"])[np.ix_(order, order)]
    clustered = mo.meologit(CROSSED, data, vce=mo.cluster("region"), **options)
    for found, totals in ((fit, scores), (clustered, scores[::2] + scores[1::2])):
        variances = ((totals @ bread) ** 2).sum(axis=0) * len(totals) / (len(totals) - 1)
        np.testing.assert_allclose(errors(found)[order], np.sqrt(variances), rtol=1e-3)


def test_the_outer_product_is_that_of_the_blocks(data):
    fit = mo.meologit(CROSSED, data, vce="opg")
    names, values = in_dense_order(fit)
    scores = np.array([dense_gradient(block, values) for block in data.partition_by("site")])
    expected = np.sqrt(np.linalg.inv(scores.T @ scores).diagonal())
    np.testing.assert_allclose([fit.std_errors[name] for name in names], expected, rtol=1e-4)


@pytest.mark.parametrize("method", ["laplace", "corrected"])
def test_the_jackknife_leaves_out_whole_blocks(data, method):
    fit = mo.meologit(CROSSED, data, vce="jackknife", intmethod=method)
    subsets = [data.filter(pl.col("site") != site) for site in range(SITES)]
    refits = np.array([estimates(mo.meologit(CROSSED, x, intmethod=method)) for x in subsets])
    np.testing.assert_allclose(errors(fit), np.sqrt((SITES - 1) * refits.var(axis=0)), rtol=1e-3)


def test_quadrature_within_a_common_level_has_robust_errors(data):
    data = data.filter(pl.col("b") % 4 < 2)
    formula = "x ~ 1 + (1 | site) + (1 | a) + (1 | b)"
    data = data.with_columns(x=pl.col("x") + 2 * pl.col("y"))
    exact = mo.meintreg(formula, data, vce="robust")
    assert_same(mo.meintreg(formula, data, vce="robust", intpoints=3), exact)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (CROSSED, {"vce": mo.cluster("a")}, "block of groups .* more than one value of 'a'"),
        ("y ~ x + (1 | a) + (1 | n)", {"vce": "robust"}, "independent blocks"),
        ("y ~ x + (1 | a)", {"intmethod": "corrected"}, "for crossed factors"),
        (CROSSED, {"intmethod": "corrected", "intpoints": 5}, "its own points"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(mo.MixedordError, match=message):
        mo.meologit(formula, data, **options)


def test_one_block_has_no_scores(data):
    with pytest.raises(mo.ModelError, match="independent blocks"):
        mo.meologit("y ~ x + (1 | a) + (1 | n)", data).scores()


def test_a_corrected_fit_serves_wherever_a_fit_does(data, tmp_path):
    fit = mo.meologit(CROSSED, data, intmethod="corrected")
    assert any("corrected one group at a time" in note for note in fit.notes)
    assert "Integration method: corrected" in str(fit)
    assert "Integration pts." not in str(fit)
    fit.save(tmp_path / "fit.json")
    loaded = mo.load(tmp_path / "fit.json")
    assert loaded.e["intmethod"] == "corrected"
    assert loaded.predict(data).equals(fit.predict(data))
    small = mo.meologit(CROSSED.replace("x", "1"), data, intmethod="corrected")
    assert mo.lrtest(small, fit).statistic == pytest.approx(2 * (fit.loglik - small.loglik))
    with pytest.raises(mo.ModelError, match="same intmethod="):
        mo.lrtest(small, mo.meologit(CROSSED, data))


def test_the_correction_comes_near_full_quadrature():
    """Three binary rows a group, crossed with three items, which is within quadrature's reach."""
    rng = np.random.default_rng(1)
    a, b = np.divmod(np.arange(900), 3)
    latent = 1.5 * rng.normal(size=300)[a] + (b - 1) + rng.logistic(size=900)
    data = pl.DataFrame({"y": (latent > 0).astype(int), "a": a, "b": b})
    formula = "y ~ 1 + (1 | a) + (1 | b)"
    name = "[a]var(Intercept)"
    with pytest.warns(match="Pass intmethod='corrected'"):
        laplace = mo.meologit(formula, data).params[name]
    corrected = mo.meologit(formula, data, intmethod="corrected").params[name]
    full = mo.meologit(formula, data, intpoints=7).params[name]
    assert abs(corrected - full) < abs(laplace - full) / 4


@pytest.mark.parametrize("vce", ["robust", "jackknife"])
def test_a_few_stray_blocks_do_not_make_errors_robust(data, vce):
    """Seven sites share their items, and the eighth keeps two rows."""
    shared = data.filter(pl.col("site") > 0).with_columns(pl.col("b") % 4 + 4)
    strays = data.filter(pl.col("site") == 0).head(2)
    with pytest.raises(mo.ModelError, match=r"like size.* has 98\.8% of the rows"):
        mo.meologit(CROSSED, pl.concat([shared, strays]), vce=vce)


def test_one_large_block_brings_a_warning(data):
    """Its share is 5/8, and three have 1/8: the variance is (1 - 28/64) 4/3 of the right one."""
    b = pl.col("b")
    shared = data.with_columns(b=pl.when(pl.col("site") < 5).then(b % 4).otherwise(b))
    with pytest.warns(mo.MixedordWarning, match="about 13% too small"):
        mo.meologit(CROSSED, shared, vce="robust")
