"""A fit's warnings follow it into whatever is made of it."""

import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mixedord as mo
from mixedord.cli import main
from simulated import grouped

QUICK = {"draws": 20, "warmup": 30, "chains": 1, "seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")


def inaccurate(seed=0):
    return mo.meologit("y ~ x + (1 | g)", grouped([2] * 100, sd=3, seed=seed), intmethod="laplace")


def unidentified(seed=0):
    data = grouped([2] * 60, seed=seed).with_columns(wave=pl.int_range(120) % 2)
    return mo.meintreg("latent ~ x + (1 + wave | g)", data)


def separated():
    data = grouped([10] * 20).with_columns(top=(pl.int_range(200) < 15).cast(float))
    return data.with_columns(y=pl.when(top=1).then(3).otherwise("y"))


def warned(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("make", "words"), [(inaccurate, "More integration points"), (unidentified, "do not identify")]
)
def test_derived_results_repeat_them(make, words, tmp_path, capsys):
    fit = make()
    other = make(1)
    fit.save(tmp_path / "fit.json")
    loaded = mo.load(tmp_path / "fit.json")
    data = fit._kept.frame()
    for call in (
        lambda: mo.pool([fit, other]),
        lambda: fit.bayes(**QUICK),
        lambda: fit.margins("x"),
        lambda: loaded.margins("x", data=data),
        lambda: mo.table([fit]),
    ):
        result, said = warned(call)
        assert words in said
        assert words in " ".join(str(result).split())
    assert words in warned(lambda: mo.table([loaded], format="dataframe"))[1]
    assert main(["show", str(tmp_path / "fit.json"), "--format", "csv"]) == 0
    assert words in capsys.readouterr().err


def test_many_fits_repeat_them():
    data = separated().with_columns(half=pl.int_range(200) % 2, v=pl.col("x").exp())
    table, said = warned(lambda: mo.by(mo.ologit, "y ~ x + top", data, "half"))
    assert "2 of 2 fits are in doubt" in said
    assert "Separation" in said
    assert table["notes"].str.contains("Separation").all()
    fit, said = warned(lambda: mo.fp(mo.ologit, "y ~ fp(v) + top", data, fixed=[0]))
    assert "Separation" in said
    assert "Separation" in " ".join(fit.margins("v").notes)


def test_tables_are_headed_by_the_verdict():
    stopped = mo.ologit("y ~ x", separated(), maximize=mo.Maximize(iterate=1))
    for fit, words in (
        (mo.ologit("y ~ x + top", separated()), "has no maximum"),
        (unidentified(), "is not identified"),
        (stopped, "did not converge"),
    ):
        assert fit.summary().startswith(f"Warning: the fit {words}")
        assert f"Warning: (1) {words}" in mo.table([fit])


def test_only_what_needs_an_infinite_estimate_loses_its_error():
    data = separated()
    fit = mo.ologit("y ~ x + top", data)
    # The separated rows drop out of the likelihood.
    others = data.filter(top=0)
    expected = mo.ologit("y ~ x", others)
    errors = fit.predict(se=True, outcome=1)["pr_1_se"]
    assert errors[:15].null_count() == 15
    assert_allclose(errors[15:], expected.predict(se=True, outcome=1)["pr_1_se"], 1e-5)
    margins = fit.margins(at={"top": [0, 1]}, outcome=1, data=others).tidy()["std_error"]
    assert margins[0] == pytest.approx(expected.margins(outcome=1).tidy()["std_error"][0], 1e-5)
    assert margins[1] is None
    assert fit.lincom("x + top")["std_error"][0] is None
    assert fit.test("x").statistic == pytest.approx(expected.test("x").statistic, 1e-5)
    assert np.isnan(fit.test("x", "top").statistic)


def test_one_unidentified_variance_leaves_the_others_their_errors():
    data = grouped([8] * 40).with_row_index("row")
    fit = mo.meintreg("latent ~ x + (1 | g) + (1 | g:row)", data)
    expected = mo.meintreg("latent ~ x + (1 | g)", data)
    for sd in (False, True):
        errors = fit.variance_components(sd)["std_error"].to_list()
        own = expected.variance_components(sd)["std_error"][0]
        assert errors == [pytest.approx(own, 1e-3), None, None]
    assert fit.icc()["std_error"][1] is None
