"""Brant's test against Stata's, and against its formula on separately fitted logits."""

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from published import printed

STUDENTS = mo.datasets.students(600)


def test_stata_figures(shared):
    """SPost's brant after ologit ..., cluster(country). Source: agrogan1/newstuff@c50e609."""
    data = pl.read_csv(shared / "data" / "grogan_brant_mlogit.csv")
    formula = "outcome_group ~ physical_punishment + warmth + HDI + C(group)"
    with pytest.warns(mo.MixedordWarning, match="takes the rows as independent"):
        test = mo.ologit(formula, data, vce=mo.cluster("country")).parallel_test("brant")
    figures = [
        (1.98, 4, 0.739),
        (1.45, 1, 0.229),
        (0.2, 1, 0.656),
        (0.05, 1, 0.818),
        (0.18, 1, 0.672),
    ]
    found = test.tidy().select("statistic", "df", "p_value").rows()
    assert found == [(printed(x), df, printed(p)) for x, df, p in figures]
    assert mo.ologit(formula, data).parallel_test(method="brant").statistic == test.statistic


def test_five_categories_and_a_wide_factor_follow_the_formula():
    data = STUDENTS.with_columns(band=pl.int_range(600) % 6, rank=pl.col("grade").to_physical())
    terms = "pretest + C(band) + offset(I(hours / 10))"
    x = np.c_[data["pretest"], np.eye(6)[data["band"]][:, 1:], -np.ones(600)]
    logits = [
        mo.ologit(f"y ~ {terms}", data.with_columns(y=1 * (pl.col("rank") > k))) for k in range(4)
    ]
    above = [fit.predict(outcome=1).to_numpy()[:, 0] for fit in logits]

    def block(j, k):
        weights = above[max(j, k)] - above[j] * above[k]
        return logits[j].vcov @ (x.T * weights) @ x @ logits[k].vcov

    covariance = np.block([[block(j, k) for k in range(4)] for j in range(4)])
    estimates = np.concatenate([list(fit.params.values()) for fit in logits])
    expected = []
    for columns in (slice(0, 6), slice(0, 1), slice(1, 6)):
        contrast = np.kron(np.diff(np.eye(4), axis=0), np.eye(7)[columns])
        gaps = contrast @ estimates
        expected.append(gaps @ np.linalg.solve(contrast @ covariance @ contrast.T, gaps))
    table = mo.ologit(f"grade ~ {terms}", data).parallel_test("brant").tidy()
    assert table["statistic"].to_list() == pytest.approx(expected, 1e-5)
    assert table["df"].to_list() == [18, 3, 15]


def test_units_do_not_matter_and_frequency_weights_are_copies():
    data = STUDENTS.with_columns(w=1 + pl.int_range(600) % 3)
    repeated = data[np.repeat(np.arange(600), data["w"])]
    expected = mo.ologit("grade ~ pretest + hours", repeated).parallel_test("brant").tidy()
    data = data.with_columns(pl.col("pretest") * 1e-6, pl.col("hours") * 1e3 + 1e7)
    fit = mo.ologit("grade ~ pretest + hours", data, weights=mo.fweight("w"))
    np.testing.assert_allclose(
        fit.parallel_test("brant").tidy()["statistic"], expected["statistic"]
    )


@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        ("pretest", {"link": "probit"}, "probit link"),
        ("pretest + (1 | school)", {}, "random effects"),
        ("pretest", {"het": "hours"}, "het="),
        ("pretest", {"nominal": "female"}, "nominal="),
        ("pretest", {"weights": mo.pweight("w")}, "sampling weights"),
        ("pretest", {"survey": mo.Survey(psu="school")}, "survey"),
        ("1", {}, "no free slope"),
        ("pretest + passed", {}, "above 'F'"),
    ],
)
def test_refusals(terms, options, words):
    passed = (pl.col("grade") != "F") & (pl.col("hours") > 6)
    fit = mo.ordinal(f"grade ~ {terms}", STUDENTS.with_columns(w=2.0, passed=passed), **options)
    with pytest.raises(mo.ModelError, match=words):
        fit.parallel_test("brant")
