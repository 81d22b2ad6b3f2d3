"""Powers of a calendar year give what the same model gives with the year centred."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mixedord as mo
from simulated import grouped

CUBIC = "t + I(t**2) + I(t**3)"


def years(seed=0):
    data = grouped([10] * 40, seed=seed)
    t = np.random.default_rng(seed).integers(1985, 2021, len(data)).astype(float)
    return data.with_columns(t=t, p=1 + pl.col("a") / 2)


def centred(data):
    return data.with_columns(pl.col("t") - 2003)


def derived(fit, data):
    """Quantities that do not depend on where the year's zero is."""
    slope = fit.margins("t")
    at = fit.margins(at={"t": data["t"].unique().sort()[[1, 30]].to_list()})
    t = data["t"][0]
    e = next(name for name in fit.params if name.endswith("I(t**3)")).removesuffix("I(t**3)")
    return [
        *(error for name, error in fit.std_errors.items() if name.endswith("I(t**3)")),
        fit.model_test.statistic,
        fit.test("t", "I(t**2)", "I(t**3)").statistic,
        fit.lincom(f"{e}t + {2 * t} * {e}I(t**2) + {3 * t * t} * {e}I(t**3)")["std_error"][0],
        *slope.tidy()["std_error"],
        *at.tidy()["std_error"],
        at.vcov[0, 1],
        at.test("m0 = m1").statistic,
        at.lincom("m0 - m1")["std_error"][0],
        *fit.predict(data[:5], se=True).select("^.*_se$").to_numpy().ravel(),
        fit.aic,
    ]


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (mo.oprobit, f"y ~ {CUBIC} + C(a)", {"vce": "opg"}),
        (mo.ologit, f"y ~ {CUBIC} + x + w", {"vce": "robust", "constraints": "x + w = 0.3"}),
        (mo.ologit, f"y ~ {CUBIC}", {"vce": mo.cluster("g")}),
        (mo.ologit, f"y ~ {CUBIC}", {"vce": mo.bootstrap(12, seed=1)}),
        (mo.ologit, f"y ~ {CUBIC}", {"survey": mo.Survey(psu="g", weight="p")}),
        (mo.meologit, f"y ~ {CUBIC} + (1 | g)", {}),
        (mo.intreg, f"interval(lo, hi) ~ {CUBIC}", {"het": "x"}),
        (mo.mprobit, f"a ~ {CUBIC}", {}),
    ],
)
def test_digits_are_kept(model, formula, options, tmp_path):
    data = years()
    fit = model(formula, data, **options)
    expected = model(formula, centred(data), **options)
    assert fit.notes == expected.notes
    assert_allclose(derived(fit, data), derived(expected, centred(data)), rtol=1e-5)
    fit.save(tmp_path / "fit.json")
    assert mo.load(tmp_path / "fit.json").predict(data, se=True).equals(fit.predict(data, se=True))
    expected.save(tmp_path / "centred.json")
    assert expected._results.vcov_root is None


def test_pooling_keeps_them():
    imputed = [years(seed) for seed in range(3)]
    found, expected = (
        mo.pool([mo.ologit(f"y ~ {CUBIC}", change(data)) for data in imputed])
        for change in (pl.DataFrame, centred)
    )
    assert found.model_test.statistic == pytest.approx(expected.model_test.statistic, rel=1e-4)
    at_2003 = f"2003 * t + {2003**2} * I(t**2) + {2003**3} * I(t**3) - cut1"
    assert_allclose(found.lincom(at_2003).row(0)[1:], expected.lincom("-cut1").row(0)[1:], 1e-4)


def test_a_note_says_when_even_the_root_has_too_few_digits():
    data = years().with_columns(pl.col("x") + 1e12)
    with pytest.warns(mo.MixedordWarning, match="'cut1', 'cut2'.*lose most of their digits"):
        fit = mo.ologit("y ~ x + w", data)
    expected = mo.ologit("y ~ x + w", data.with_columns(pl.col("x") - 1e12))
    assert fit.params["x"] == pytest.approx(expected.params["x"], rel=1e-6)
    assert fit.std_errors["x"] == pytest.approx(expected.std_errors["x"], rel=1e-6)
