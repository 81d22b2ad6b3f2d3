"""Whole fits on the iterative path, against the exact factor; and the choice between the two."""

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from mixedord.estimation.verdict import highest, probes
from mixedord.likelihood import crossed, iterative, model_data
from r_data import r_data

INTERCEPTS = "y ~ x + g + (1 | user) + (1 | item)"
SLOPES = "y ~ x + g + (1 + x | user) + (1 + x | item)"

pytestmark = pytest.mark.filterwarnings("ignore:Laplace's method is biased")


def simulate(rows=5000, users=400, items=160, communities=4, sds=(0.8, 0.9, 0, 0), seed=0):
    """Users mostly rate the items of their own community. `sds` are those of the users' and the
    items' intercepts, and then of their slopes."""
    rng = np.random.default_rng(seed)
    home = rng.integers(communities, size=rows)
    visited = np.where(rng.random(rows) < 0.03, rng.integers(communities, size=rows), home)
    user = communities * rng.integers(users // communities, size=rows) + home
    item = communities * rng.integers(items // communities, size=rows) + visited
    x, w = rng.normal(size=(2, rows))
    g = rng.normal(size=items)[item]
    latent = 0.5 * x + 0.2 * g + rng.logistic(size=rows)
    latent += rng.normal(0, sds[0], users)[user] + rng.normal(0, sds[1], items)[item]
    latent += x * (rng.normal(0, sds[2], users)[user] + rng.normal(0, sds[3], items)[item])
    day = rng.integers(60, size=rows)
    genre = item % 10
    latent += rng.normal(0, 0.4, 60)[day] + rng.normal(0, 0.4, 10)[genre]
    columns = {"y": np.digitize(latent, [-1.5, 0, 1.5]), "x": x, "w": w, "g": g}
    columns |= {"user": user, "item": item, "day": day, "genre": genre}
    columns |= {"low": np.floor(latent), "high": np.floor(latent) + 1}
    return pl.DataFrame(columns | {"n": 30 * rng.integers(1, 5, rows)})


@pytest.fixture(scope="module")
def data():
    return simulate()


@pytest.fixture
def always_iterative(monkeypatch):
    """So that designs can be small enough for the exact factor to be quick."""
    monkeypatch.setattr(model_data, "is_faster", lambda *_: True)


def is_iterative(fit):
    return any("iterative path" in note for note in fit.notes)


def assert_as_stated(fit, exact):
    assert is_iterative(fit)
    assert not is_iterative(exact)
    assert fit.status == exact.status
    assert abs(fit.loglik - exact.loglik) < fit.e["ll_error"]
    for name, error in exact.std_errors.items():
        assert fit.std_errors[name] == pytest.approx(error, rel=0.02, nan_ok=True)
        gap = abs(fit.params[name] - exact.params[name])
        assert gap < 0.03 * error if error > 0 else gap < 1e-12
    found, expected = (x.random_effects(method="modes") for x in (fit, exact))
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=0.02, atol=1e-4)
    gaps = (found["estimate"] - expected["estimate"]).abs()
    assert (gaps <= 0.03 * expected["std_error"] + 1e-4).all()


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (mo.meologit, INTERCEPTS, {}),
        (mo.meologit, INTERCEPTS + " + (1 | day)", {}),
        (mo.meologit, INTERCEPTS + " + (1 | genre)", {}),
        (mo.meologit, INTERCEPTS, {"weights": mo.fweight("n")}),
        (mo.meologit, INTERCEPTS, {"nominal": "w"}),
        (mo.meologit, INTERCEPTS, {"constraints": "x = 0.5"}),
        (mo.meoprobit, INTERCEPTS, {"het": "w + g"}),
        (mo.meintreg, INTERCEPTS.replace("y", "interval(low, high)"), {}),
    ],
)
@pytest.mark.usefixtures("always_iterative")
def test_the_stated_accuracy_holds(data, model, formula, options):
    exact = model(formula, data, intmethod="laplace", **options)
    assert_as_stated(model(formula, data, **options), exact)


@pytest.mark.parametrize(
    ("formula", "sds", "status"),
    [
        (SLOPES, (0.8, 0.9, 0.5, 0.4), "converged"),
        (SLOPES, (0.8, 0.9, 0.5, 0.0), "boundary"),
        (SLOPES.replace("x |", "x + w ||"), (0.8, 0.9, 0.5, 0.0), "boundary"),
    ],
)
@pytest.mark.usefixtures("always_iterative")
def test_slopes_reach_the_boundary_where_the_exact_factor_does(formula, sds, status):
    data = simulate(4000, 160, 80, sds=sds, seed=3)
    exact = mo.meologit(formula, data, intmethod="laplace")
    assert exact.status == status
    assert_as_stated(mo.meologit(formula, data), exact)


@pytest.mark.usefixtures("always_iterative")
def test_many_communities_get_more_probes_or_else_a_warning(monkeypatch):
    data = simulate(8000, 800, 400, communities=40, sds=(2, 2, 0, 0))
    fit = mo.meologit(INTERCEPTS, data)
    assert "with 8 random probes" not in str(fit.notes)
    assert_as_stated(fit, mo.meologit(INTERCEPTS, data, intmethod="laplace"))
    monkeypatch.setattr(probes, "_MOST_PROBES", 8)
    assert not is_iterative(mo.meologit(INTERCEPTS, data))
    monkeypatch.setattr(model_data._core, "crossed", lambda *_: None)  # as if it did not fit
    with pytest.warns(match="would not fit in 2 GiB. They are too few"):
        mo.meologit(INTERCEPTS, data)
    with pytest.raises(mo.ModelError, match="needs the exact factor"):
        mo.meologit(INTERCEPTS, data, intmethod="corrected")


def test_movielens_takes_the_iterative_path_at_its_stated_accuracy():
    ratings = r_data("dslabs", "movielens").select("userId", "movieId", "rating", "timestamp")
    ratings = ratings.with_columns(years=pl.col("timestamp") / 3.156e7)
    formula = "rating ~ years + (1 | userId) + (1 | movieId)"
    exact = mo.meologit(formula, ratings, intmethod="laplace")
    assert_as_stated(mo.meologit(formula, ratings), exact)


@pytest.mark.parametrize(
    ("rows", "groups", "dims", "blocks", "expected"),
    [
        (20_000, (2000, 500), (1, 1), 1, False),  # the exact factor is quick
        (20_000, (2000, 600), (1, 1), 1, True),
        (50_000, (2000, 50), (1, 1), 1, False),
        (60_000, (2000, 50), (1, 1), 1, True),
        (60_000, (4000, 2000), (1, 1), 40, False),  # each block's factor is small
        (60_000, (4000, 2000), (1, 1), 2, True),
        (60_000, (500, 350), (2, 2), 1, False),  # slopes cost the iterative path more
        (60_000, (500, 450), (2, 2), 1, True),
    ],
)
def test_the_choice_of_path(rows, groups, dims, blocks, expected):
    rng = np.random.default_rng(0)
    block = rng.integers(blocks, size=rows)
    labels = [blocks * rng.integers(count // blocks, size=rows) + block for count in groups]
    codes = [np.unique(own, return_inverse=True)[1].astype(np.uint32) for own in labels]
    effects = [count * own for count, own in zip(groups, dims, strict=True)]
    assert iterative.is_faster(codes, list(dims), effects, 8) == expected


@pytest.mark.usefixtures("always_iterative")
def test_threads_do_not_change_a_bit_of_a_fit():
    data = simulate(20_000, 400, 120, sds=(0.8, 0.9, 0.5, 0.4))
    one, other = (mo.meologit(SLOPES, data, threads=k) for k in (1, 3))
    assert (one.loglik, dict(one.params)) == (other.loglik, dict(other.params))
    np.testing.assert_array_equal(one.vcov, other.vcov)
    assert one.random_effects(method="modes").equals(other.random_effects(method="modes"))


@pytest.mark.usefixtures("always_iterative")
def test_an_iterative_fit_serves_wherever_a_fit_does(data, tmp_path):
    fit = mo.meologit(INTERCEPTS, data)
    exact = mo.meologit(INTERCEPTS, data, intmethod="laplace")
    fit.save(tmp_path / "fit.json")
    loaded = mo.load(tmp_path / "fit.json")
    assert loaded.predict(data, effects="modes").equals(fit.predict(data, effects="modes"))
    predictions = [x.predict(data, effects="modes").to_numpy() for x in (fit, exact)]
    np.testing.assert_allclose(*predictions, atol=1e-3)
    formula = INTERCEPTS.replace(" + g", "")
    small = mo.meologit(formula, data)
    assert is_iterative(small)
    test = mo.lrtest(small, loaded)
    expected = mo.lrtest(mo.meologit(formula, data, intmethod="laplace"), exact)
    bound = 2 * (small.e["ll_error"] + fit.e["ll_error"])
    assert abs(test.statistic - expected.statistic) < bound
    assert f"moved the statistic by up to about {bound:.2g}" in test.note
    assert "iterative" not in expected.note


@pytest.mark.usefixtures("always_iterative")
def test_what_needs_blocks_takes_the_exact_factor_or_says_so(data):
    with pytest.raises(mo.ModelError, match="independent blocks"):
        mo.meologit(INTERCEPTS, data, vce="bootstrap")
    apart = data.filter(pl.col("user") % 4 == pl.col("item") % 4)
    assert not is_iterative(mo.meologit(INTERCEPTS, apart, vce="robust"))
    with pytest.raises(mo.ModelError, match="Pass intmethod='laplace'"):
        mo.meologit(INTERCEPTS, apart).scores()


@pytest.mark.usefixtures("always_iterative")
def test_numerical_derivatives_take_the_exact_factor_or_are_not_checked(monkeypatch):
    data = simulate(600, 60, 40)
    formula = "y ~ 1 + (1 | user) + (1 | item)"
    search = mo.Maximize(dnumerical=True)
    assert not is_iterative(mo.meologit(formula, data, maximize=search))
    monkeypatch.setattr(model_data._core, "crossed", lambda *_: None)  # as if it did not fit
    assert "error was not checked" in str(mo.meologit(formula, data, maximize=search).notes)


def test_forward_differences_give_the_errors_of_central_ones(data, monkeypatch):
    options = {"intmethod": "laplace", "weights": mo.fweight("n")}
    errors = []
    for least in (0, np.inf):
        monkeypatch.setattr(crossed, "_LEAST_FOR_FORWARD", least)
        errors.append(list(mo.meologit(INTERCEPTS, data, **options).std_errors.values()))
    assert errors[0] != errors[1]
    np.testing.assert_allclose(*errors, rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "bar", "explores"),
    [
        (lambda d: d, "|", False),
        (lambda d: d.with_columns(a=1e4 * pl.col("a") + 3e4), "|", False),
        (lambda d: d.sample(fraction=0.85, seed=0), "|", False),
        (lambda d: d, "||", True),
        (lambda d: d.filter((pl.col("subject") > 0) | (pl.col("item") < 3)), "|", True),
        (lambda d: d.with_columns(a=pl.col("a") * (1 + 4 * (pl.col("item") == 0))), "|", True),
        (lambda d: d.with_columns(item=pl.col("item") + 24 * (pl.col("subject") // 8)), "|", True),
    ],
)
def test_other_starts_are_spared_only_in_a_balanced_experiment(monkeypatch, change, bar, explores):
    rng = np.random.default_rng(0)
    subject, item = np.divmod(np.arange(24 * 24), 24)
    a = (subject + item) % 2 - 0.5
    latent = rng.normal(size=24)[subject] + rng.normal(size=24)[item] + rng.logistic(size=len(a))
    columns = {"y": np.digitize(latent, [-1, 1]), "a": a, "subject": subject, "item": item}
    searches = []
    monkeypatch.setattr(highest, "find_higher", lambda *arguments: searches.append(arguments))
    formula = f"y ~ a + (1 + a {bar} subject) + (1 + a {bar} item)"
    assert mo.meologit(formula, change(pl.DataFrame(columns))).converged
    assert bool(searches) == explores
