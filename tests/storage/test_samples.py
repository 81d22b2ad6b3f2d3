"""Files that were saved earlier still load, print and predict as they did."""

import json
import pickle
import pickletools
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixedord as mo
from mixedord.pickles import restore
from mixedord.storage.schema import FIELDS, RECORDS, VERSION

FOLDER = Path(__file__).parent / "samples"
pytestmark = pytest.mark.filterwarnings("ignore:This model does not hold the dependence")


def same_predictions(found, expected, version, fit):
    """Not to the bit, since instruction sets round differently."""
    found, expected = np.array(found), np.array(expected)
    if version == "version1" and len(fit.groups):
        # That release's standard errors left out the error in the groups' effects.
        assert (found[:, 1] > expected[:, 1]).all()
        found, expected = found[:, 0], expected[:, 0]
    assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*/*.json")), ids=lambda path: path.stem)
def test_a_saved_model(path):
    expected = json.loads(path.parent.with_suffix(".json").read_text())[path.stem]
    fit = pickle.loads(pickle.dumps(mo.load(path)))
    assert dict(fit.params) == expected["params"]
    found = fit.predict(expected["rows"], "density", se=True)
    same_predictions(found.rows(), expected["density"], path.parent.name, fit)
    assert f"{fit.nobs:,}" in str(fit) and fit.e["ll"] == fit.loglik
    with pytest.raises(mo.ModelError, match="needs the training rows"):
        fit.predict()


def test_every_version_has_samples_of_every_kind():
    for version in range(1, VERSION + 1):
        assert len(list(FOLDER.glob(f"version{version}/*.json"))) >= 8


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob(f"version{VERSION}/*.json")), ids=lambda p: p.stem
)
def test_a_file_of_this_version_is_written_again_to_the_byte(path, tmp_path):
    mo.load(path).save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == path.read_bytes()


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_kept_pickle(version):
    expected = json.loads((FOLDER / f"version{version}.json").read_text())["meologit"]
    kept = pickle.loads((FOLDER / f"version{version}" / "meologit.pickle").read_bytes())
    assert dict(kept["fit"].params) == expected["params"]
    scored = kept["scorer"](expected["rows"])
    found = list(zip(*scored.values(), strict=True))
    same_predictions(found, expected["density"], f"version{version}", kept["fit"])


def test_a_pickle_names_the_stable_loader_and_nothing_else():
    fit = mo.load(FOLDER / "version1" / "meoprobit.json")
    powers = mo.fp(mo.ologit, "grade ~ fp(hours)", mo.datasets.students(300))
    for kept in (fit, fit.scorer(outcome=iter([1, 2]), effects="marginal"), powers):
        operations = pickletools.genops(pickle.dumps(kept, protocol=0))
        named = {name for operation, name, _ in operations if operation.name == "GLOBAL"}
        assert named == {"mixedord.pickles restore"}
    assert pickle.loads(pickle.dumps(powers)).comparison.equals(powers.comparison)


def test_a_pickle_from_a_newer_release_is_refused():
    _, (kind, version, *rest) = mo.load(FOLDER / "version1" / "ologit.json").__reduce__()
    with pytest.raises(mo.DataError, match=r"pickled Fit has format version .* Upgrade"):
        restore(kind, version + 1, *rest)


@pytest.mark.parametrize("kind", RECORDS, ids=lambda kind: kind.__name__)
def test_the_schema_has_a_key_for_every_field(kind):
    named = [FIELDS.get((kind, key), key) for key in RECORDS[kind].keys]
    assert sorted(named) == sorted(field.name for field in fields(kind))


@pytest.mark.parametrize(
    ("notes", "converged", "status"),
    [
        ([], True, "converged"),
        (["'[g]var(x)' is estimated as zero, on the boundary. The other"], True, "boundary"),
        (["Separation: 'x' predicts some outcomes perfectly"], False, "separated"),
        (["The data do not identify 'x': other values"], True, "unidentified"),
        (["The fit did not converge in 1 iteration"], False, "stopped"),
    ],
)
def test_version_1_gets_its_status_and_warnings_from_its_notes(notes, converged, status):
    plain = json.loads((FOLDER / "version1" / "ologit.json").read_text())["results"]
    fit = restore("Fit", 1, plain | {"notes": notes, "converged": converged}, {})
    assert (fit.status, fit.notes) == (status, notes)
    assert bool(fit._results.warnings) == (status not in ("converged", "boundary"))
