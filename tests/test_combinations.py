"""Features drawn together: each draw fits and scores alike by every route, or is refused."""

import random

import numpy as np
import polars as pl
import pytest

import mixedord as mo

pytestmark = pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")

DRAWS = 30
ROWS = 360


def simulate():
    rng = np.random.default_rng(0)
    g, h, item = np.arange(ROWS) % 24, np.arange(ROWS) % 72, rng.integers(8, size=ROWS)
    x, z, s, o = rng.normal(size=(4, ROWS))
    a = rng.integers(3, size=ROWS)
    u, v, r, t = rng.normal(size=(4, 72))
    effects = 0.8 * u[g] + 0.5 * v[g] * x + 0.6 * r[h] + 0.5 * t[item]
    latent = 0.6 * x - 0.4 * z + 0.3 * a + effects + rng.normal(size=ROWS) * np.exp(0.2 * s)
    y = np.searchsorted([-0.8, 0.3, 1.4], latent)
    edges = np.array([-np.inf, -0.8, 0.3, 1.4, np.inf])
    columns = {"y": y, "latent": latent, "lo": edges[y], "hi": edges[y + 1], "x": x, "s": s}
    columns |= {"z": np.where(np.arange(ROWS) == 5, np.nan, z), "o": 0.1 * o}
    columns |= {"a": np.array(["p", "q", "r"])[a], "g": g, "h": h, "item": item}
    columns |= {"town": g // 2, "stratum": g // 8, "copies": rng.integers(1, 4, ROWS)}
    return pl.DataFrame(columns | {"w": rng.uniform(0.5, 2, ROWS), "wg": 1 + g % 3 / 2})


DATA = simulate().with_columns(choice=pl.col("y").clip(upper_bound=2))
UNORDERED = ("mlogit", "mprobit")
STRUCTURES = [
    *(["", "", "(1 | g)", "(1 | g)", "(1 + x | g)", "(1 + x || g)", "(0 + x | g)"]),
    *(["(1 | g/h)", "(1 | g) + (1 | item)"]),
]


def draw(seed):
    """A model's name, its formula and its options."""
    rng = random.Random(seed)

    def sometimes(*values):
        return rng.choice(values) if rng.random() < 0.4 else None

    model = rng.choice(["meologit", "meoprobit", "ordinal", "hetoprobit", "meintreg", *UNORDERED])
    outcome, options = "y", {}
    # Two equations double the dimensions, so these take only the cheaper structures.
    structure = rng.choice(STRUCTURES[:4] if model in UNORDERED else STRUCTURES)
    if model in UNORDERED:
        outcome = "choice"
        options["probitparam"] = sometimes(True) if model == "mprobit" else None
    else:
        scales = "s", "s + a", "s + offset(o)"
        options["het"] = rng.choice(scales) if model == "hetoprobit" else sometimes(*scales)
    if model == "meintreg":
        outcome = rng.choice(["latent", "interval(lo, hi)", "censored(latent, lower=-1, upper=2)"])
    elif model not in UNORDERED:
        options["nominal"] = sometimes("z", "a")
    if model == "ordinal":
        options["link"] = rng.choice(["logit", "probit", "cloglog", "loglog"])
    if structure:
        options["intmethod"] = sometimes("mvaghermite", "mcaghermite", "ghermite", "laplace")
    if structure == "(1 + x | g)":
        known = mo.fixed([[0.6, np.nan], [np.nan, 0.3]])
        options["covariance"] = sometimes({"g": "exchangeable"}, {"g": "identity"}, {"g": known})
    if rng.random() < 0.2:
        weight = ["wg", "w"] if structure else "w"
        psu = ["g", None] if structure else "g"
        design = rng.choice([{}, {"method": "jackknife"}, {"subpop": pl.col("s") > -1}])
        options["survey"] = mo.Survey(psu=psu, strata="stratum", weight=weight, **design)
    else:
        sampling = mo.pweight("w", groups={"g": "wg"} if structure else None)
        copies = mo.fweight("copies")
        options["weights"] = sometimes(copies, copies, mo.iweight("w"), sampling)
        resampled = mo.bootstrap(6, seed=seed), mo.jackknife(cluster="town")
        options["vce"] = sometimes("opg", "robust", mo.cluster("town"), *resampled)
    if model in UNORDERED:
        options["constraints"] = sometimes("[1]x = [2]x")
        options["base"] = sometimes(1, 2) or 0
    else:
        options["constraints"] = sometimes("x = 0.5", "x + a[q] = 1", "x = 2*a[r]")
        if options.get("nominal") == "a" and options["constraints"]:
            options["constraints"] = "x = -z"
    terms = [
        "x + z + a",
        sometimes("offset(o)", "x:z") if model not in UNORDERED else "",
        structure,
    ]
    formula = f"{outcome} ~ {' + '.join(filter(None, terms))}"
    return model, formula, {name: value for name, value in options.items() if value is not None}


def check_inference(fit):
    assert fit.converged, fit.notes
    assert np.isfinite([fit.loglik, *fit.params.values()]).all()
    slopes = fit.tidy().filter(pl.col("term") == "z")["std_error"]
    assert len(slopes) and slopes.is_between(1e-3, 2).all()
    for format in ("text", "html", "markdown", "latex"):
        assert "std. err." in fit.summary(format=format).lower()


def check_routes(fit, effects, path):
    """`predict`, `expr`, `scorer`, a saved model and `margins` give the same numbers."""
    rows = DATA.filter(fit.sample).head(20)
    options = {"effects": effects} | ({} if fit.outcomes else {"bounds": (-0.5, 1.0)})
    expected = fit.predict(rows, "pr", **options)
    values = expected.to_numpy()
    assert ((values >= 0) & (values <= 1)).all()
    if fit.outcomes:
        np.testing.assert_allclose(values.sum(axis=1), 1, atol=1e-6)
    fit.save(path)
    loaded = mo.load(path)
    assert loaded.summary() == fit.summary()
    scorer = loaded.scorer("pr", **options)
    for found in (
        loaded.predict(rows, "pr", **options),
        fit.predict(None, "pr", **options).filter(fit.sample).head(20),
        rows.lazy().select(fit.expr("pr", **options)).collect().unnest("prediction"),
        pl.DataFrame([scorer(row) for row in rows.iter_rows(named=True)]),
    ):
        assert found.columns == expected.columns
        np.testing.assert_allclose(found.to_numpy(), values, atol=1e-10)
    margins = fit.margins(statistic="pr", data=rows, **options).tidy()
    np.testing.assert_allclose(margins["estimate"], values.mean(axis=0), atol=1e-8)
    slopes = fit.margins("x", statistic="pr", data=rows, **options).tidy()["estimate"]
    up, down = (
        fit.predict(rows.with_columns(pl.col("x") + step), "pr", **options).to_numpy().mean(axis=0)
        for step in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(slopes, (up - down) / 2e-5, atol=1e-6)


def check_copies(fit, model, formula, options):
    copies = DATA[np.repeat(np.arange(ROWS), DATA["copies"])]
    other = getattr(mo, model)(formula, copies, **options | {"weights": None})
    assert fit.nobs == other.nobs
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-5)
    assert dict(fit.params) == pytest.approx(dict(other.params), abs=1e-4)
    if options.get("vce") in (None, "opg", "robust", mo.cluster("town")):
        assert dict(fit.std_errors) == pytest.approx(dict(other.std_errors), rel=1e-3, nan_ok=True)


def attempt(seed, path):
    """The reason for a refusal, or None once the fit has passed every check."""
    model, formula, options = draw(seed)
    try:
        fit = getattr(mo, model)(formula, DATA, **options)
    except mo.MixedordError as error:
        assert not isinstance(error, mo.InternalError)
        return str(error)
    check_inference(fit)
    check_routes(fit, ("conditional", "modes", "zero", "marginal")[seed % 4], path)
    if options.get("weights") == mo.fweight("copies"):
        check_copies(fit, model, formula, options)
    return None


def test_most_draws_work_and_the_rest_are_refused(tmp_path):
    refusals = []
    for seed in range(DRAWS):
        try:
            refusals += filter(None, [attempt(seed, tmp_path / "model.json")])
        except Exception as error:
            error.add_note(f"Draw {seed}: {draw(seed)}")
            raise
    assert len(refusals) <= DRAWS / 4, refusals
