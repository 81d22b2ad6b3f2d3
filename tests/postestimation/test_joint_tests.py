"""Joint tests of margins that rest on fewer coefficients than there are hypotheses.

The reference is the Wald test of those coefficients, which is nearly the same if they are zero.
"""

import re

import numpy as np
import polars as pl
import pytest

import mixedord as mo

pytestmark = pytest.mark.filterwarnings("ignore:These hypotheses outnumber")

GRID = {"x": [-2, -1, 0, 1, 2]}


def sample(seed, rows=1500):
    """Only z and b have an effect."""
    rng = np.random.default_rng(seed)
    z, x = rng.normal(size=(2, rows))
    a = rng.integers(3, size=rows)
    b = rng.integers(2, size=rows)
    g = np.arange(rows) % 30
    latent = z + b + 0.5 * rng.normal(size=30)[g] + rng.logistic(size=rows)
    y = np.digitize(latent, [-1.5, -0.2, 1, 2.2])
    return pl.DataFrame({"y": y, "latent": latent, "z": z, "x": x, "a": a, "b": b, "g": g})


def agrees(test, reference):
    """The test in the note, or else the test itself."""
    df, p_value = test.df, test.p_value
    if sound := re.search(r"holds its size: \w+\((\d+).*, p = (\d\.\d+)", test.note):
        df, p_value = int(sound[1]), float(sound[2])
    assert (df, p_value) == (reference.df, pytest.approx(reference.p_value, abs=0.03))


@pytest.mark.parametrize(
    ("model", "more", "options"),
    [
        (mo.ologit, "", {}),
        (mo.oprobit, "", {"het": "x + C(a)"}),
        (mo.meologit, "+ (1 | g)", {}),
        (mo.ologit, "", {"survey": mo.Survey(psu="g")}),
        (mo.mlogit, "", {}),
    ],
)
def test_the_sound_test_is_that_of_the_coefficients(model, more, options):
    fit = model(f"y ~ z + x + C(a) + C(b) {more}", sample(0), **options)
    of_a, of_x = (
        fit.test(name, *([f"[lnsigma]{name}"] if "het" in options else [])) for name in "ax"
    )
    for method in ("pairwise", "reference"):
        agrees(fit.margins(levels=["a", "b"]).contrast("a", method).test(), of_a)
    agrees(fit.margins(at=GRID).contrast().test(), of_x)
    agrees(fit.margins(at=GRID).contrast(ratio=True).test(), of_x)
    agrees(fit.margins(levels="a", vce="unconditional").contrast().test(), of_a)
    agrees(fit.margins("x").test("m0 = m1 = m2 = m3 = m4 = 0"), of_x)


def test_written_hypotheses_pools_and_do_files():
    data = sample(1)
    fit = mo.ologit("y ~ z + x", data)
    with pytest.warns(mo.MixedordWarning, match="not valid. The test of 1 of them"):
        written = fit.margins(at=GRID, outcome=4).test("m0 = m1 = m2 = m3 = m4")
    agrees(written, fit.test("x"))
    pool = mo.pool([fit, mo.ologit("y ~ z + x", data.with_columns(pl.col("z") + 0.1 * data["b"]))])
    agrees(pool.margins(at=GRID).contrast().test(), pool.test("x"))
    script = "ologit y z x\nmargins, at(x=(-2(1)2)) predict(outcome(4)) contrast(atcontrast(r))"
    assert "not valid" in str(mo.do(script, data))


def test_an_interval_outcome():
    fit = mo.intreg("latent ~ z + x + I(x**2)", sample(2))
    both = fit.test("x", "I(x**2)")
    agrees(fit.margins(at=GRID, bounds=(1, None)).contrast().test(), both)
    assert fit.margins(at=GRID).contrast().test().statistic == pytest.approx(both.statistic)


def test_hypotheses_that_the_coefficients_can_tell_apart_are_all_kept():
    fit = mo.ologit("y ~ z + C(a) * x", sample(3))
    margins = fit.margins("z", levels="a", outcome=4).contrast(method="reference")
    estimates = margins.tidy()["estimate"].to_numpy()
    test = margins.test()
    assert (test.df, test.note) == (2, "")
    assert test.statistic == pytest.approx(estimates @ np.linalg.solve(margins.vcov, estimates))


def test_groups_of_rows_get_a_caution():
    fit = mo.ologit("y ~ z + C(a)", sample(4))
    assert "may reject far too often" in fit.margins(over="a").contrast().test().note
    assert "far too often" not in fit.margins(over="a", outcome=4).contrast().test().note
