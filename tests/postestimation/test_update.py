"""Updated group effects against brute force, closed forms, and fits held at the same parameters."""

import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

import mixedord as mo
from mixedord.predict import layers
from simulated import GRID, GRID_WEIGHTS, grouped, row_likelihoods

SAMPLES = Path(__file__).parents[1] / "storage" / "samples"
DISTRIBUTIONS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": stats.gumbel_l.cdf,
    "loglog": stats.gumbel_r.cdf,
}
pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=mo.MixedordWarning):
        return function(*arguments, **options)


def effects(fit, method="means"):
    """(effects, 2): the estimates and their errors, in an order that does not depend on the fit."""
    table = quietly(fit.random_effects, method).sort("level", "group", "term")
    return table.select("estimate", "std_error").to_numpy()


def held(fit, model, formula, data, **options):
    """The fit of all of `data`, with its parameters held at those of `fit`."""
    options = {"intpoints": fit._results.intpoints, **options}
    return quietly(model, formula, data, maximize=mo.Maximize(start=fit, iterate=0), **options)


def gap(fit, reference, method="means"):
    """The largest error of an effect or of its standard error, in the true standard errors."""
    expected = effects(reference, method)
    return np.abs((effects(fit, method) - expected) / expected[:, 1:]).max()


def reloaded(fit, folder):
    fit.save(folder / "model.json")
    return mo.load(folder / "model.json")


@pytest.fixture(scope="module")
def nested():
    """Rows in 24 `top` groups, each with three groups `g`."""
    data = grouped([8] * 72, slope_sd=0.7, seed=3).with_row_index("row")
    data = data.with_columns(
        top=pl.col("g") // 3, weight=1 + pl.col("a"), class_w=1 + pl.col("g") % 2
    )
    shift = np.random.default_rng(1).normal(size=24)[data["top"].to_numpy()]
    latent = data["latent"].to_numpy() + shift
    moved = {name: data[name] + shift for name in ("latent", "lo", "hi")}
    return data.with_columns(**moved, y=np.searchsorted([-1.0, 0.0, 1.2], latent))


@pytest.mark.parametrize("link", DISTRIBUTIONS)
def test_a_new_group_by_brute_force_with_every_kind_of_term(link, tmp_path):
    data = grouped([10] * 40, seed=2)
    formula = "y ~ x + offset(w / 2) + (1 | g)"
    options = {"link": link, "het": "w", "nominal": "I(a == 1)", "intpoints": 25}
    fit = mo.ordinal(formula, data.filter(pl.col("g") > 0), **options)
    new = data.filter(g=0)
    x, w, a, y = (new[name].to_numpy() for name in "xway")
    values = fit.params
    slopes = [value for name, value in values.items() if "a == 1" in name]
    cuts = np.array([values[f"cut{k}"] for k in (1, 2, 3)]) - np.outer(a == 1, slopes)
    cuts = np.c_[np.full(10, -np.inf), cuts, np.full(10, np.inf)]
    sigma = np.exp(values["[lnsigma]w"] * w)
    variance = values["[g]var(Intercept)"]

    def density(u):
        eta = values["x"] * x + w / 2 + u
        below, above = (DISTRIBUTIONS[link]((cuts[range(10), k] - eta) / sigma) for k in (y, y + 1))
        return np.prod(above - below) * np.exp(-u * u / (2 * variance))

    grid = np.linspace(-6, 6, 241)
    posterior = np.array([density(u) for u in grid])
    mean = np.average(grid, weights=posterior)
    error = np.sqrt(np.average((grid - mean) ** 2, weights=posterior))
    top = grid[posterior.argmax()]
    mode = optimize.brent(lambda u: -np.log(density(u)), brack=(top - 0.1, top, top + 0.1))
    curvature = np.log([density(mode + h) for h in (-1e-3, 0, 1e-3)]) @ [1, -2, 1] / 1e-6
    updated = reloaded(fit, tmp_path).update(new)
    assert_allclose(effects(updated)[0], [mean, error], atol=1e-7)
    assert_allclose(effects(updated, "modes")[0], [mode, (-curvature) ** -0.5], atol=1e-6)
    assert_allclose(effects(updated)[1:], effects(fit), rtol=0)


def test_brackets_of_a_new_and_a_known_group_by_brute_force():
    data = grouped([6] * 40, link="probit", seed=4)
    fit = mo.meintreg("interval(lo, hi) ~ x + (1 | g)", data[9:], het="w", intpoints=25)
    known = fit.random_effects().row(0)[3:]
    priors = {0: (0.0, np.sqrt(fit.params["[g]var(Intercept)"])), 1: known}
    found = fit.update(data[:9]).random_effects()
    for group, (centre, spread) in priors.items():
        u = centre + spread * GRID
        rows = row_likelihoods(data[:9].filter(g=group), fit.params, "probit", u[None])
        posterior = rows.prod(axis=0) * GRID_WEIGHTS
        mean = np.average(u, weights=posterior)
        error = np.sqrt(np.average((u - mean) ** 2, weights=posterior))
        assert_allclose(found.filter(group=str(group)).row(0)[3:], [mean, error], atol=1e-8)


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("(1 + x | top)", {}),
        ("(1 + x || top)", {"intpoints": 3}),
        ("(1 | top) + (0 + x | top)", {}),
        ("(1 | top/g)", {}),
        ("(1 | top/g)", {"intmethod": "laplace"}),
        ("(1 | top/g)", {"intmethod": "ghermite"}),
        ("(1 | top) + (1 + x | top:g)", {"intmethod": "mcaghermite", "intpoints": 3}),
        ("(1 + x + I(2 * x) | top)", {}),
        ("(1 + w | top) + (1 | top:a)", {"intpoints": 4}),
        ("(1 | top/g)", {"weights": mo.fweight("weight", groups={"g": "class_w"})}),
        ("(1 | top/g)", {"weights": mo.pweight("weight", scale="effective")}),
        ("(1 | top)", {"survey": mo.Survey(weight="weight", psu="top")}),
    ],
)
def test_new_outermost_groups_are_exact(nested, random, options, tmp_path):
    formula = f"y ~ x + {random}"
    fit = quietly(mo.meologit, formula, nested.filter(pl.col("top") > 2), **options)
    updated = reloaded(fit, tmp_path).update(nested.filter(pl.col("top") <= 2))
    reference = held(fit, mo.meologit, formula, nested, **options)
    for method in ("means", "modes"):
        assert_allclose(effects(updated, method), effects(reference, method), atol=2e-6)


@pytest.mark.parametrize(
    "random", ["(1 + x + z0 + z1 + z2 | g)", "(1 + x + z0 + z1 + z2 + z3 + z4 || g)"]
)
def test_a_fit_with_a_tailored_rule(random, tmp_path):
    """The reference weights a million draws from the prior of one new group by its likelihood."""
    generator = np.random.default_rng(5)
    data = grouped([20] * 25, slope_sd=0.7, seed=2)
    data = data.with_columns(**{f"z{k}": generator.normal(size=500) for k in range(5)})
    fit = reloaded(quietly(mo.meologit, f"y ~ x + {random}", data), tmp_path)
    assert fit._results.intrule
    rows = data[:4].with_columns(g=99)
    found = fit.update(rows).random_effects().filter(group="99")
    covariance = fit._results.levels[0].covariance
    draws = generator.multivariate_normal(np.zeros(len(covariance)), covariance, 500_000)
    draws = np.vstack([draws, -draws])
    z = rows.with_columns(Intercept=1.0).select(found["term"].to_list()).to_numpy()
    eta = draws @ z.T + fit.params["x"] * rows["x"].to_numpy()
    cuts = np.r_[-np.inf, [fit.params[f"cut{k}"] for k in (1, 2, 3)], np.inf]
    y = np.searchsorted(np.unique(data["y"]), rows["y"])
    weights = (special.expit(cuts[y + 1] - eta) - special.expit(cuts[y] - eta)).prod(axis=1)
    assert_allclose(found["estimate"], np.average(draws, 0, weights), atol=3e-3)


def normal_posterior(fit, data, designs):
    """Henderson's equations for point outcomes. `designs` has each level's keys and columns."""
    columns = []
    covariances = []
    for (keys, names), level in zip(designs, fit._results.levels, strict=True):
        labels = data.select(pl.concat_str(keys, separator=">")).to_series().to_numpy()
        z = data.with_columns(Intercept=1.0).select(names).to_numpy()
        for label in sorted(set(labels)):
            columns.append(z * (labels == label)[:, None])
            covariances.append(level.covariance)
    z = np.hstack(columns)
    prior = linalg.block_diag(*covariances)
    residuals = data["latent"] - fit.params["Intercept"] - fit.params["x"] * data["x"]
    marginal = z @ prior @ z.T + fit.params["var(Residual)"] * np.eye(len(z))
    gain = np.linalg.solve(marginal, z @ prior).T
    return np.c_[gain @ residuals.to_numpy(), np.sqrt(np.diag(prior - gain @ z @ prior))]


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_normal_model_is_exact_for_known_groups_however_the_rows_arrive(nested, unit, tmp_path):
    """Its posteriors are normal, so any loss of a covariance would show. That includes the groups
    that have no further rows, and a slope on a column that is far from zero."""
    data = nested.with_columns(pl.col("latent") * unit, year=pl.col("x") + 200, b=pl.col("a") > 0)
    formula = "latent ~ x + (1 + year | top) + (1 | top:g) + (1 | top:g:b)"
    is_later = (pl.col("row") % 5 == 0) & (pl.col("g") % 3 == 0) | (pl.col("g") % 7 == 1)
    is_later |= pl.col("top") == 4
    variances = {"top": mo.fixed(unit**2 * np.array([[4001, -20], [-20, 0.1]]))}
    variances |= {name: mo.fixed([[0.5 * unit**2]]) for name in ("g", "b")}
    fit = mo.meintreg(formula, data.filter(~is_later), covariance=variances, intpoints=3)
    updated = fit
    later = data.filter(is_later).sample(fraction=1, shuffle=True, seed=1)
    for number, batch in enumerate(later.iter_slices(15)):
        updated = (reloaded(updated, tmp_path) if number == 3 else updated).update(batch)
    designs = [(["top"], ["Intercept", "year"]), (["top", "g"], ["Intercept"])]
    expected = normal_posterior(fit, data, [*designs, (["top", "g", "b"], ["Intercept"])])
    for method in ("means", "modes"):
        assert_allclose(effects(updated, method) / unit, expected / unit, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("random", "most"), [("(1 | g)", 0.06), ("(1 + x | g)", 0.12), ("(1 | top/g)", 0.06)]
)
def test_known_groups_are_near_a_held_fit(nested, random, most):
    formula = f"y ~ x + {random}"
    is_later = (pl.col("row") % 8 >= 5) | (pl.col("g") % 6 == 0)
    fit = mo.meologit(formula, nested.filter(~is_later))
    reference = held(fit, mo.meologit, formula, nested)
    assert gap(fit.update(nested.filter(is_later)), reference) < most


def test_a_crossed_model(tmp_path):
    data = mo.datasets.ratings(1500).with_row_index("row")
    formula = "rating ~ price + (1 | rater) + (1 + expert | item)"
    is_later = (pl.col("rater") <= 2) | (pl.col("row") % 50 == 0)
    fit = quietly(mo.meoprobit, formula, data.filter(~is_later))
    updated = reloaded(fit, tmp_path).update(data.filter(is_later))
    reference = held(fit, mo.meoprobit, formula, data, intpoints=None)
    assert gap(updated, reference, "modes") < 0.3
    assert_allclose(effects(updated), effects(updated, "modes"))


def test_crossed_groups_that_are_all_new_are_exact():
    data = grouped([10] * 30, link="probit", seed=1).with_columns(item=pl.int_range(pl.len()) % 7)
    data = data.with_columns(latent=pl.col("latent") + pl.col("item") / 3)
    fit = mo.meintreg("latent ~ x + (1 | g) + (1 | item)", data)
    new = data[:40].with_columns(pl.col("g", "item") + 100)
    expected = normal_posterior(
        fit, pl.concat([data, new]), [([k], ["Intercept"]) for k in ("g", "item")]
    )
    assert_allclose(effects(fit.update(new), "modes"), expected, atol=1e-7)


def test_what_an_updated_fit_says(nested):
    fit = mo.meologit("y ~ x + (1 | top/g) + subset(row != 1)", nested[100:])
    before = effects(fit)
    rows = nested[:10].with_columns(y=pl.when(pl.col("row") > 0).then("y"))
    updated = fit.update(rows).update(nested[10:11])
    assert updated.notes == [
        "update() took 9 further rows into the groups' effects, and left out 2 that could not be "
        "used. The estimates, tests and counts are those of the rows that were fitted."
    ]
    assert "update() took 9" in updated.summary()
    assert (updated.e["N_update"], updated.e["N_update_drop"]) == (9, 2)
    assert updated.glance().equals(fit.glance()) and updated.groups.equals(fit.groups)
    assert updated.tidy().equals(fit.tidy())
    assert_allclose(effects(fit), before, rtol=0)
    assert_allclose(effects(pickle.loads(pickle.dumps(updated))), effects(updated), rtol=0)
    assert_allclose(effects(fit.update(nested[:0])), before, rtol=0)
    with pytest.raises(mo.ModelError, match="training rows, which a loaded, unpickled or updated"):
        updated.residuals()
    with pytest.warns(mo.MixedordWarning, match="could use none of the rows"):
        assert_allclose(effects(fit.update(rows[:2])), before, rtol=0)


def test_two_updates_of_one_fit_do_not_meet(nested):
    fit = mo.meologit("y ~ x + (1 | g)", nested[16:]).update(nested[:4])
    first = fit.update(nested[4:8])
    second = fit.update(nested[8:16])
    assert [len(effects(x)) for x in (fit, first, second)] == [71, 71, 72]
    assert_allclose(effects(second)[0], effects(fit)[0], rtol=0)
    assert effects(first)[0, 1] < effects(fit)[0, 1]


def test_frequency_weights_are_copies(nested):
    fit = mo.meologit("y ~ x + (1 | g)", nested[8:], weights=mo.fweight("weight"))
    rows = nested[:12]
    copies = rows[np.repeat(np.arange(12), rows["weight"])]
    with pytest.warns(mo.MixedordWarning, match="weighted by 'weight', which these rows lack"):
        expected = fit.update(copies.drop("weight"))
    assert_allclose(effects(fit.update(rows)), effects(expected), atol=1e-7)
    assert fit.update(rows).notes == expected.notes


def test_a_subpopulation_is_warned_of_once(nested):
    design = mo.Survey(psu="top", subpop=pl.col("x") > -1)
    fit = quietly(mo.meologit, "y ~ x + (1 | top)", nested, survey=design)
    with pytest.warns(mo.MixedordWarning, match="subpopulation .*x.* every row to be in it"):
        updated = fit.update(nested[:5])
    assert updated.update(nested[5:9]).e["N_update"] == 9


def test_ids_in_other_forms_name_the_same_groups(nested):
    fit = mo.meologit("y ~ x + (1 | top/g)", nested.filter(pl.col("g") > 3))
    expected = fit.update(nested[:20]).update(nested[20:40])
    text = nested[:20].with_columns(pl.col("top", "g").cast(pl.String))
    floats = nested[20:40].with_columns(pl.col("top", "g").cast(pl.Float32))
    updated = fit.update(text.lazy()).update(floats.to_pandas())
    assert updated.random_effects().equals(expected.random_effects())
    assert updated._results.effects[1].keys == expected._results.effects[1].keys
    with pytest.raises(mo.DataError, match="'g' was fitted as numbers, and 'guest' is not one"):
        fit.update(nested[:2].with_columns(g=pl.lit("guest")))
    named = mo.meologit("y ~ x + (1 | g)", nested[8:].with_columns(pl.col("g").cast(pl.String)))
    assert named.update(nested[:16])._results.effects[0].keys[0][-1] == "0"


def test_rows_that_the_model_cannot_take(nested):
    fit = quietly(mo.meologit, "y ~ C(a) + (1 | g)", nested, nominal="x")
    with pytest.raises(mo.DataError, match="'y' has values that the fit never saw: 9"):
        fit.update(nested[:3].with_columns(y=9))
    with pytest.raises(mo.DataError, match="never saw: 7"):
        fit.update(nested[:3].with_columns(a=7))
    with pytest.raises(mo.DataError, match="no column 'y'"):
        fit.update(nested.drop("y"))
    with pytest.raises(mo.DataError, match="'x' is infinite in row 0"):
        fit.update(nested[:3].with_columns(x=np.inf))
    far = nested[:3].with_columns(x=pl.Series([-1e4, 0.0, 1e4]))
    crossing = quietly(fit.predict, far)["pr_0"].is_null()
    with pytest.warns(mo.MixedordWarning, match=f"no prediction for {crossing.sum()} of the rows"):
        updated = fit.update(far)
    assert_allclose(effects(updated), effects(fit.update(far.filter(~crossing))), rtol=0)
    with pytest.raises(mo.ModelError, match="no random term"):
        mo.ologit("y ~ x", nested).update(nested)


def test_a_small_batch_reads_only_its_own_groups(nested, monkeypatch):
    fit = mo.meologit("y ~ x + (1 | top/g)", nested[40:])
    for rows in nested[:60].iter_slices(7):
        fit = fit.update(rows)
    rows = {"top": [0, 2, 2, 99, None, 20], "g": [1, 7, 99, 1, 1, 61], "x": [0.5] * 6}
    expected = pickle.loads(pickle.dumps(fit))
    choices = [{}, {"effects": "modes"}, {"new_groups": "zero"}, {"effects": "marginal"}]
    expected = [expected.predict(rows, **options) for options in choices]
    updated = fit.update(nested[:0])
    monkeypatch.setattr(layers, "_MANY_GROUPS", 0)
    monkeypatch.setattr(layers.LayeredResults, "whole", None)
    for options, own in zip(choices, expected, strict=True):
        assert updated.predict(rows, **options).equals(own)
    assert updated.predict({"x": [0.5] * 6}, effects="marginal").equals(expected[-1])
    with pytest.raises(mo.DataError, match="Row 3 has 'top' = 99, a group"):
        updated.predict(rows, new_groups="error")
    assert updated.update(nested[:3]).evaluate(nested[:3])["nobs"].item() == 3


def without_factors(fit):
    bare = [replace(x, mean_factors=None, mode_factors=None) for x in fit._results.effects]
    return mo.Fit(replace(fit._results, effects=tuple(bare)))


def test_the_covariances_of_nested_intercepts_are_recovered_from_their_errors(nested):
    fit = mo.meintreg("latent ~ x + (1 | top/g)", nested[::2])
    with pytest.warns(mo.MixedordWarning, match="without the posterior covariances"):
        updated = without_factors(fit).update(nested[1::16])
    designs = [(["top"], ["Intercept"]), (["top", "g"], ["Intercept"])]
    expected = normal_posterior(fit, pl.concat([nested[::2], nested[1::16]]), designs)
    assert_allclose(effects(updated, "modes"), expected, atol=1e-12)
    # A fit's means stop where its adaptive nodes do, and an update inherits that error.
    assert_allclose(effects(updated), effects(fit.update(nested[1::16])), atol=1e-6)


def test_a_file_of_version_1(tmp_path):
    fit = mo.load(SAMPLES / "version1" / "meologit.json")
    rows = mo.datasets.students(600)[:20]
    new = rows.with_columns(school=999)
    updated = reloaded(fit.update(new), tmp_path)
    assert any("release 0.1.0" in note for note in updated.notes)
    formula = "grade ~ pretest + program + (1 + pretest | school) + (1 | school:class)"
    reference = held(
        fit,
        mo.meologit,
        formula,
        pl.concat([mo.datasets.students(600), new], how="vertical_relaxed"),
    )
    assert gap(updated, reference) < 1e-4
    for older in (fit, updated):
        with pytest.warns(mo.MixedordWarning, match="without the posterior covariances"):
            older.update(rows)
    assert not mo.load(SAMPLES / "version1" / "ordinal.json").update(rows).notes[:-1]
