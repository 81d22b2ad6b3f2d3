"""Files that were saved earlier still load, print and predict as they did."""

import json
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import mixedord as mo
from mixedord.storage.model_file import VERSION

FOLDER = Path(__file__).parent / "samples"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*/*.json")), ids=lambda path: path.stem)
def test_a_saved_model(path):
    expected = json.loads(path.parent.with_suffix(".json").read_text())[path.stem]
    fit = pickle.loads(pickle.dumps(mo.load(path)))
    assert dict(fit.params) == expected["params"]
    # Not to the bit, since instruction sets round differently.
    found = fit.predict(expected["rows"], "density", se=True)
    assert_allclose(found.rows(), expected["density"], rtol=1e-11)
    assert f"{fit.nobs:,}" in str(fit) and fit.e["ll"] == fit.loglik
    with pytest.raises(mo.ModelError, match="needs the training rows"):
        fit.predict()


def test_every_version_has_samples_of_every_kind():
    for version in range(1, VERSION + 1):
        assert len(list(FOLDER.glob(f"version{version}/*.json"))) >= 8
