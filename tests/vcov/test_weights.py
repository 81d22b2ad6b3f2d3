"""Weights, against duplicated data, hand-scaled columns and a direct integral."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import mixedord as mo
from simulated import grouped

THREE = "grade ~ pretest + (1 | school/class)"
TWO = "grade ~ pretest + (1 | school)"


@cache
def students():
    data = mo.datasets.students(600, seed=2)
    return data.with_columns(
        f1=1 + pl.int_range(pl.len()) % 3,
        f2=1 + (pl.col("school") + pl.col("class")) % 2,
        f3=1 + pl.col("school") % 3,
        district=pl.col("school") // 2,
        low=pl.when(pl.col("hours") > 3).then(pl.col("hours").floor()),
        high=pl.col("hours").floor().clip(2) + 1,
    )


def copied(data, weight, key=None):
    """Each row `weight` times; with `key`, the copies are different groups."""
    data = data.with_columns(copy=pl.int_ranges(weight)).explode("copy")
    return data if key is None else data.with_columns(pl.col(key) * 10 + pl.col("copy"))


def assert_same(one, other):
    assert one.loglik == pytest.approx(other.loglik, rel=1e-9)
    assert_allclose(one.e["b"], other.e["b"], 1e-6, 1e-8)
    assert_allclose(one.vcov, other.vcov, 1e-5, 1e-9)
    assert one.nobs == other.nobs and one.groups.equals(other.groups)
    for key in ("N_clust", "N_lc", "N_int", "chi2", "F", "chi2_c", "ll_0", "df_r", "rank"):
        assert one.e.get(key, 0) == pytest.approx(other.e.get(key, 0), rel=1e-5), key


@pytest.mark.parametrize("vce", ["oim", "opg", "robust", mo.cluster("district")])
@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (mo.ologit, "grade ~ pretest + program", {}),
        (mo.hetoprobit, "grade ~ pretest", {"het": "female"}),
        (mo.intreg, "interval(low, high) ~ pretest", {}),
        (mo.mprobit, "program ~ pretest", {}),
        (mo.meintreg, "interval(low, high) ~ pretest + (1 | school)", {}),
        (mo.meoprobit, TWO, {"intmethod": "mcaghermite"}),
    ],
)
def test_row_frequencies_are_copies(model, formula, options, vce):
    weighted = model(formula, students(), weights=mo.fweight("f1"), vce=vce, **options)
    assert_same(weighted, model(formula, copied(students(), "f1"), vce=vce, **options))


@pytest.mark.parametrize("vce", ["oim", "opg", "robust", mo.cluster("district"), "jackknife"])
def test_frequencies_at_three_levels_are_copies(vce):
    weights = mo.fweight("f1", groups={"school": "f3", "class": "f2"})
    data = copied(copied(copied(students(), "f1"), "f2", "class"), "f3", "school")
    weighted = mo.meologit(THREE, students(), weights=weights, vce=vce)
    assert_same(weighted, mo.meologit(THREE, data, vce=vce))


def test_the_pseudolikelihood_is_the_weighted_integral():
    data = students()
    weights = mo.pweight("student_weight", groups={"school": "school_weight"})
    fit = mo.meologit(TWO, data, weights=weights, intpoints=25)
    slope, *cuts, variance = fit.params.values()
    cuts, total = np.array([-np.inf, *cuts, np.inf]), 0
    for _, own in data.group_by("school"):
        y, eta = own["grade"].to_physical().to_numpy(), slope * own["pretest"].to_numpy()
        u = np.linspace(-5, 5, 2001)[:, None]
        rows = special.expit(cuts[y + 1] - eta - u) - special.expit(cuts[y] - eta - u)
        logs = np.log(rows) @ own["student_weight"].to_numpy()
        logs += stats.norm.logpdf(u[:, 0], scale=variance**0.5)
        area = integrate.trapezoid(np.exp(logs - logs.max()), u[:, 0])
        total += own["school_weight"][0] * (np.log(area) + logs.max())
    assert fit.loglik == pytest.approx(total, rel=1e-9)
    assert (fit.nobs, fit.comparison_test, fit.e["vce"]) == (600, None, "robust")
    assert (fit.e["wexp"], fit.e["pweight1"]) == ("= student_weight", "school_weight")
    assert "Log pseudolikelihood" in str(fit) and "12 clusters in school" in str(fit)


@pytest.mark.parametrize("scale", ["size", "effective"])
def test_rescaling(scale):
    def scaled(w):
        return w * (w.len() / w.sum() if scale == "size" else w.sum() / (w * w).sum())

    classes = students().unique(["school", "class"])
    classes = classes.select("school", "class", w2=scaled(pl.col("f2")).over("school"))
    data = students().join(classes, on=["school", "class"])
    data = data.with_columns(w1=scaled(pl.col("student_weight")).over("school", "class"))
    asked = mo.pweight("student_weight", groups={"school": "f3", "class": "f2"}, scale=scale)
    direct = mo.pweight("w1", groups={"school": "f3", "class": "w2"})
    assert_same(mo.meologit(THREE, data, weights=asked), mo.meologit(THREE, data, weights=direct))


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_units_of_top_level_sampling_weights_do_not_matter(factor):
    data = students().with_columns(w=pl.col("school_weight") * factor)
    for formula, weights in (
        ("grade ~ pretest", mo.pweight),
        (TWO, lambda name: mo.pweight(groups={"school": name})),
    ):
        one, other = (mo.ologit(formula, data, weights=weights(w)) for w in ("school_weight", "w"))
        assert other.converged and not other.notes
        assert_allclose(other.e["b"], one.e["b"], 1e-6)
        assert_allclose(other.vcov, one.vcov, 1e-5)


def test_importance_weights_only_multiply():
    counts, plain = (
        mo.ologit("grade ~ pretest", students(), weights=kind("f1"))
        for kind in (mo.fweight, mo.iweight)
    )
    assert_allclose(plain.vcov, counts.vcov, 1e-7)
    assert (plain.nobs, counts.nobs, plain.model_test.kind) == (600, 1200, "LR")
    robust = mo.ologit("grade ~ pretest", students(), weights=mo.iweight("f1"), vce="robust")
    assert_same(robust, mo.ologit("grade ~ pretest", students(), weights=mo.pweight("f1")))


def test_zero_and_missing_weights_drop_rows():
    school = pl.col("school")
    data = students().with_columns(
        f3=pl.when(school > 1).then("f3").otherwise(0), f1=pl.when(pl.col("hours") < 9).then("f1")
    )
    weights = mo.pweight("f1", groups={"school": "f3"})
    fit = mo.meologit(TWO, data, weights=weights)
    assert_same(
        fit, mo.meologit(TWO, data.filter(school > 1, pl.col("hours") < 9), weights=weights)
    )
    assert any("weight of zero in 'f3'" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (TWO, lambda: {"weights": mo.pweight("pretest")}, "'pretest' is negative"),
        (TWO, lambda: {"weights": mo.iweight("pretest")}, "'pretest' is negative"),
        (TWO, lambda: {"weights": mo.fweight("hours")}, "whole number"),
        (TWO, lambda: {"weights": mo.pweight("program")}, "program"),
        (TWO, lambda: {"weights": mo.pweight("wieght")}, "Did you mean 'weight'"),
        (TWO, lambda: {"weights": mo.fweight(groups={"school": "f1"})}, "varies within the group"),
        (TWO, lambda: {"weights": mo.fweight(groups={"shool": "f3"})}, "Did you mean 'school'"),
        (TWO, lambda: {"weights": "weight"}, r"mo.pweight\('weight'\)"),
        (TWO, lambda: {"weights": mo.pweight("f1", group={})}, "Did you mean 'groups'"),
        (TWO, lambda: {"weights": mo.pweight()}, "needs a column"),
        (TWO, lambda: {"weights": mo.pweight(np.ones(600))}, "name of a column"),
        (TWO, lambda: {"weights": mo.pweight(groups="f3")}, "for each level"),
        (TWO, lambda: {"weights": [mo.pweight("f1"), mo.fweight("f3")]}, "one kind"),
        (TWO, lambda: {"weights": mo.pweight(groups={"school": mo.fweight("f3")})}, "one kind"),
        (TWO, lambda: {"weights": mo.pweight("f1", scale="gk")}, "not known"),
        (TWO, lambda: {"weights": mo.pweight("f1"), "vce": "oim"}, "sampling weights"),
        (TWO + " + (1 | class)", lambda: {"weights": mo.pweight("f1")}, "independent blocks"),
        (TWO + " + (1 | class)", lambda: {"weights": mo.pweight("f1", scale="size")}, "crossed"),
        (
            TWO + " + (1 | class)",
            lambda: {"weights": mo.fweight(groups={"school": "f3"})},
            "crossed",
        ),
        ("grade ~ 1", lambda: {"weights": mo.pweight("f1", scale="size")}, "random term"),
        ("grade ~ 1", lambda: {"weights": mo.pweight(groups={"school": "f3"})}, "no random term"),
        (
            THREE,
            lambda: {"weights": mo.fweight(groups={"class": "f2", "school>class": "f2"})},
            "two weights",
        ),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(mo.MixedordError, match=message):
        mo.meologit(formula, students(), **options())


def test_sampling_weights_on_the_rows_alone_are_noted():
    alone = mo.meologit(TWO, students(), weights=mo.pweight("student_weight"))
    both = mo.meologit(TWO, students(), weights=mo.pweight("f1", groups={"school": "f3"}))
    assert "every group has weight one" in " ".join(alone.notes)
    assert "every group has weight one" not in " ".join(both.notes)
    assert (alone.e["marginswexp"], both.e["marginswexp"]) == ("= student_weight", "= f1 * f3")


@pytest.mark.parametrize("scale", ["size", "effective"])
def test_averages_over_rows_use_the_weights_as_given(scale):
    data = grouped([8] * 30).with_columns(own=1 + pl.col("g") % 3 * 20 + pl.col("a"), top=2.0)
    weights = mo.pweight("own", groups={"g": "top"}, scale=scale)
    fit = mo.meologit("y ~ x + (1 | g)", data, weights=weights)
    shares = data.with_columns(fit.predict(effects="marginal")).group_by("a")
    expected = shares.agg(pl.col("pr_0").dot("own") / pl.col("own").sum()).sort("a")["pr_0"]
    found = fit.margins(over="a", outcome=0).tidy()["estimate"]
    np.testing.assert_allclose(found, expected, 1e-9)
    mean = {"x": [np.average(data["x"], weights=data["own"])]}
    at_means = fit.margins(atmeans=True).tidy()["estimate"]
    np.testing.assert_allclose(at_means, fit.predict(mean, effects="marginal").row(0), 1e-9)
