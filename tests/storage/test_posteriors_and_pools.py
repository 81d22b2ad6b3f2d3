"""A saved Posterior or Pooled comes back whole, and a damaged one is refused."""

import hashlib
import json
import pickle
import pickletools
from pathlib import Path

import polars as pl
import pytest
from numpy.testing import assert_allclose

import mixedord as mo
from mixedord.bayes import effects
from mixedord.cli import main

SAMPLES = sorted((Path(__file__).parent / "samples").glob("*/others"))
STUDENTS = mo.datasets.students(200)
pytestmark = pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")


@pytest.fixture(scope="module")
def posterior():
    fit = mo.meologit("grade ~ pretest + (1 | school/class)", STUDENTS, intpoints=3)
    return fit.bayes({"pretest": "normal(0, 2)"}, draws=15, chains=2, seed=2**70, warmup=30)


@pytest.fixture(scope="module")
def pooled():
    imputed = [mo.datasets.students(200 + seed, seed=seed) for seed in range(3)]
    formula = "grade ~ pretest + program + (1 | school)"
    return mo.pool((mo.meologit(formula, x, vce="robust") for x in imputed), mcerror=True)


def reloaded(result, folder, **options):
    result.save(folder / "saved.json", **options)
    return mo.load(folder / "saved.json")


def test_a_posterior_comes_back(posterior, tmp_path):
    loaded = reloaded(posterior, tmp_path)
    for copy in (loaded, pickle.loads(pickle.dumps(loaded)), reloaded(loaded, tmp_path)):
        assert isinstance(copy, mo.Posterior) and str(copy) == str(posterior)
        assert copy.notes == posterior.notes != []
        assert copy.draws.equals(posterior.draws)
        assert copy.tidy(True, hpd=True).equals(posterior.tidy(True, hpd=True))
        for options in ({"se": True}, {"effects": "marginal", "draws": 7}):
            expected = posterior.predict(STUDENTS[:9], **options)
            assert copy.predict(STUDENTS[:9], **options).equals(expected)
    with pytest.raises(mo.ModelError, match="effects='modes' needs the training rows"):
        loaded.predict(STUDENTS, effects="modes")


def test_fewer_draws_of_the_effects(posterior, tmp_path, monkeypatch):
    expected = posterior.predict(STUDENTS[:9], draws=4)
    assert reloaded(posterior, tmp_path, draws=4).predict(STUDENTS[:9]).equals(expected)
    whole = reloaded(posterior, tmp_path)
    assert whole.predict(STUDENTS[:9], draws=4).equals(expected)
    assert reloaded(whole, tmp_path, draws=4).predict(STUDENTS[:9]).equals(expected)
    with pytest.raises(mo.ModelError, match="needs the training rows"):
        reloaded(posterior, tmp_path, draws=0).predict(STUDENTS)
    with pytest.raises(mo.ModelError, match="draws=1 "):
        posterior.save(tmp_path / "saved.json", draws=1)
    monkeypatch.setattr(effects, "MAX_BYTES", 10_000)
    with pytest.raises(mo.ModelError, match=r"30 draws of \d+ effects are too many.* draws=\d+ or"):
        posterior.save(tmp_path / "saved.json")


def test_a_pool_comes_back(pooled, tmp_path):
    for copy in (reloaded(pooled, tmp_path), pickle.loads(pickle.dumps(pooled))):
        assert type(copy) is type(pooled) and str(copy) == str(pooled)
        assert copy.notes == pooled.notes != []
        assert copy.tidy().equals(pooled.tidy()) and "estimate_mcse" in copy.tidy()
        assert copy.test("program") == pooled.test("program")


def test_their_pickles_name_the_stable_loader_and_nothing_else(posterior, pooled):
    operations = pickletools.genops(pickle.dumps([posterior, pooled], protocol=0))
    named = {name for operation, name, _ in operations if operation.name == "GLOBAL"}
    assert named == {"mixedord.pickles restore"}


@pytest.mark.parametrize("folder", SAMPLES, ids=lambda folder: folder.parent.name)
def test_the_kept_samples(folder):
    expected = json.loads((folder / "expected.json").read_text())
    files = {name: mo.load(folder / f"{name}.json") for name in ("posterior", "pooled")}
    for kept in (files, pickle.loads((folder / "both.pickle").read_bytes())):
        for name, result in kept.items():
            names, *figures = zip(*expected[name], strict=True)
            assert list(result.params) == list(names) and "Number of obs" in str(result)
            assert_allclose(result.tidy()["estimate", "std_error"].to_numpy().T, figures, 1e-11)
        found = kept["posterior"].predict(expected["predicted"]["rows"], outcome="A", se=True)
        assert_allclose(found.rows(), expected["predicted"]["pr_A"], rtol=1e-11)


def reshaped(array, *shape):
    array["array"][0] = list(shape)


@pytest.mark.parametrize(
    ("name", "damage", "reason"),
    [
        ("posterior", lambda x: reshaped(x["values"], 20, 6), "draws do not match"),
        ("posterior", lambda x: reshaped(x["statistics"], 2, 3, 10), "draws do not match"),
        ("posterior", lambda x: reshaped(x["diagnostics"], 4, 6), "draws do not match"),
        ("posterior", lambda x: x["effect_draws"].pop(), "random effects are inconsistent"),
        ("posterior", lambda x: x.update(effect_draws=[0, 1, 2, 3, 20]), "are inconsistent"),
        ("posterior", lambda x: x["effects"][0]["keys"][0].pop(), "of 'school' are inconsistent"),
        ("posterior", lambda x: x["model"].update(link="other"), "link cannot be"),
        ("posterior", lambda x: x.pop("seed"), "posterior lacks 'seed'"),
        ("pooled", lambda x: x["fits"].pop(), "too few imputations"),
        ("pooled", lambda x: x["fits"][1]["parameters"][0].update(name="z"), "different param"),
        ("pooled", lambda x: x["fits"][2].update(level=2.0), "confidence level"),
    ],
)
def test_damage_is_refused(name, damage, reason, tmp_path):
    document = json.loads((SAMPLES[-1] / f"{name}.json").read_text())
    damage(document[name])
    path = tmp_path / "saved.json"
    path.write_text(json.dumps(document))
    with pytest.raises(mo.DataError, match="checksum"):
        mo.load(path)
    body = json.dumps(document[name], sort_keys=True, separators=(",", ":"))
    path.write_text(json.dumps(document | {"sha256": hashlib.sha256(body.encode()).hexdigest()}))
    with pytest.raises(mo.DataError, match=reason):
        mo.load(path)


def test_the_command_line_saves_and_shows_them_but_does_not_score(tmp_path, capsys):
    data, model, out = (str(tmp_path / name) for name in ("a.parquet", "m.json", "out.csv"))
    STUDENTS.write_parquet(data)
    assert main(["fit", data, "bayes, rseed(1): ologit grade pretest", "--save", model]) == 0
    printed = capsys.readouterr().out
    assert main(["show", model]) == 0 and capsys.readouterr().out == printed
    assert main(["show", model, "--format", "csv", "--exponentiate"]) == 0
    shown = pl.read_csv(capsys.readouterr().out.encode())
    assert_allclose(shown["median"], mo.load(model).tidy(exponentiate=True)["median"])
    assert main(["score", model, data, "-o", out]) == 1
    assert "holds a Posterior" in capsys.readouterr().err


@pytest.mark.parametrize("format", ["text", "csv", "json", "latex"])
def test_the_command_line_shows_a_pool_with_its_warnings(format, tmp_path, capsys):
    fit = mo.ologit("grade ~ pretest", STUDENTS)
    with pytest.warns(mo.MixedordWarning) as warned:
        mo.pool([fit, fit]).save(tmp_path / "pooled.json")
    assert main(["show", str(tmp_path / "pooled.json"), "--format", format, "--level", "0.9"]) == 0
    shown = capsys.readouterr()
    assert "pretest" in shown.out
    assert shown.err == "".join(f"mixedord: warning: {x.message}\n" for x in warned)
