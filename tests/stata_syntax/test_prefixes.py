"""Weights, vce() and prefixes, each against the Python call that it stands for."""

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from mixedord import stata
from quickstarts import DATA, same

pytestmark = pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")

DESIGN = {"psu": "lev2", "strata": "w2", "weight": "w"}
SURVEY = mo.Survey(**DESIGN)


@pytest.mark.parametrize(
    ("command", "options"),
    [
        ("ologit y x [fw=w]", {"weights": mo.fweight("w")}),
        ("ologit y x [weight = w]", {"weights": mo.fweight("w")}),
        ("ologit y x [iw=w]", {"weights": mo.iweight("w")}),
        ("ologit y x [pweight = (w + w)/2] if x < .", {"weights": mo.pweight("w")}),
        (
            "meologit y x [fw=w] || lev2:, fw(w2)",
            {"weights": mo.fweight("w", groups={"lev2": "w2"})},
        ),
        ("meologit y x || lev2:, iw(w2)", {"weights": mo.iweight(groups={"lev2": "w2"})}),
        ("meologit y x || lev2:, pweight(w2)", {"weights": mo.pweight(groups={"lev2": "w2"})}),
        ("hetoprobit y x, het(x2) vce(robust)", {"het": "x2", "vce": "robust"}),
        ("ologit y x, r", {"vce": "robust"}),
        (
            "ologit y x, vce(oim) tech(bhhh)",
            {"vce": "oim", "maximize": mo.Maximize(technique="bhhh")},
        ),
        ("meologit y x || lev2:, vce(opg)", {"vce": "opg"}),
        ("meologit y x || lev2:, vce(cl lev3)", {"vce": mo.cluster("lev3")}),
        ("ologit y x, robust cluster(lev3)", {"vce": mo.cluster("lev3")}),
        ("mprobit y x, vce(boot, r(4) seed(1)) b(1)", {"vce": mo.bootstrap(4, seed=1), "base": 1}),
        ("ologit y x, vce(jack, cl(lev3) mse)", {"vce": mo.jackknife(cluster="lev3", mse=True)}),
        (
            "bootstrap _b, reps(4) seed(2) cluster(lev3 lev2) strata(w2) nodots: ologit y x",
            {"vce": mo.bootstrap(4, seed=2, cluster="lev2", strata="w2")},
        ),
        (
            "bayesboot, reps(4) rseed(3): oprobit y x",
            {"vce": mo.bootstrap(4, seed=3, bayesian=True)},
        ),
        (
            "jackknife, cl(lev3) l(80): ologit y x",
            {"vce": mo.jackknife(cluster="lev3"), "level": 0.8},
        ),
        ("svy: ologit y x", {"survey": SURVEY}),
        (
            "svy jackknife, mse: ologit y x",
            {"survey": mo.Survey(**DESIGN, method="jackknife", mse=True)},
        ),
        ("svy linearized, dof(5): ologit y x", {"survey": mo.Survey(**DESIGN, df=5)}),
        ("svy, subpop(flag): ologit y x", {"survey": mo.Survey(**DESIGN, subpop="flag")}),
        (
            "svy, subpop(flag if a > 1): ologit y x",
            {"survey": mo.Survey(**DESIGN, subpop=pl.col("flag") & (pl.col("a") > 1))},
        ),
        ("collect: quietly ologit y x", {}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_standard_errors_and_weights(command, options):
    (model,) = [word for word in command.split() if word.endswith("bit") or word.endswith("git")]
    formula = "y ~ x + (1 | lev2)" if "||" in command else "y ~ x"
    same(stata(command, DATA, survey=SURVEY), getattr(mo, model)(formula, DATA, **options))


def test_a_prefix_may_hold_reporting_options():
    assert "Odds ratio" in str(stata("svy, or: ologit y x", DATA, survey=SURVEY))


def test_by_statsby_and_rolling():
    expected = mo.by(mo.ologit, "y ~ x", DATA, "a")
    assert stata("bysort a: ologit y x", DATA).equals(expected)
    assert stata("statsby _b _se, by(a) clear: ologit y x", DATA).equals(expected)
    ratios = stata("by a, sort: ologit y x, or", DATA).filter(term="x")["estimate"]
    np.testing.assert_allclose(ratios, expected.filter(term="x")["estimate"].exp())
    assert set(stata("by a (x1): ologit y x if _n <= 90", DATA)["nobs"]) == {90}
    chosen = stata("statsby slope=_b[x] n = e(N) _se, by(a): ologit y x", DATA)
    assert chosen.select("a", "slope", "n", "_se[x]").rows() == (
        expected.filter(term="x").select("a", "estimate", "nobs", "std_error").rows()
    )
    windows = stata("rolling _b, w(4) step(2) recursive start(1): ologit y x", DATA, time="t")
    assert windows.equals(
        mo.rolling(mo.ologit, "y ~ x", DATA, time="t", window=4, step=2, recursive=True, start=1)
    )


def test_fractional_polynomials():
    fit = stata(
        "fp <w>, powers(-1 0 2) dim(1) center: ologit y <w> x, or const(1)",
        DATA,
        constraints=["x = 1"],
    )
    expected = mo.fp(
        mo.ologit,
        "y ~ fp(w) + x",
        DATA,
        powers=[-1, 0, 2],
        degree=1,
        center=True,
        constraints="x = 1",
    )
    same(fit, expected)
    assert fit.comparison.equals(expected.comparison)
    assert "Odds ratio" in str(fit)
    assert stata("fp <x>, fp(0 2) scale: ologit y <x>", DATA).powers == (0, 2)


def imputed(style):
    """Three completed data sets, and the same in one of Stata's styles."""
    rng = np.random.default_rng(0)
    data = DATA.select("y", "x1", "x2", "a", _mi_id=pl.int_range(pl.len()))
    hole = pl.col("_mi_id") % 7 == 0
    filled = [
        pl.when(hole).then(pl.Series(rng.normal(size=len(data)))).otherwise("x1") for _ in "123"
    ]
    sets = [data.with_columns(x1=x) for x in filled]
    original = data.with_columns(x1=pl.when(~hole).then("x1"))
    if style == "wide":
        return sets, original.hstack([s["x1"].alias(f"_{m}_x1") for m, s in enumerate(sets, 1)])
    parts = [original, *(s.filter(hole) if style == "mlong" else s for s in sets)]
    stacked = pl.concat(part.with_columns(_mi_m=m) for m, part in enumerate(parts))
    return sets, sets if style == "list" else stacked


@pytest.mark.parametrize("style", ["list", "wide", "mlong", "flong"])
def test_multiple_imputation(style):
    sets, data = imputed(style)
    fits = [mo.mprobit("y ~ x1 + x2 + C(a)", each) for each in sets]
    pooled = stata("mi estimate, mcerror: mprobit y x1 x2 i.a", data)
    assert pooled.tidy().equals(mo.pool(fits, mcerror=True).tidy())
    chosen = stata("mi est, imputations(1 3): mprobit y x1 x2 i.a", data)
    assert chosen.params == mo.pool(fits[::2]).params


def test_imputations_share_the_first_base_outcome():
    sets = [{"y": [1, 1, 1, 2, 3, 2]}, {"y": [1, 2, 2, 2, 3, 1]}]
    assert list(stata("mi estimate: mprobit y", sets).params) == ["[2]Intercept", "[3]Intercept"]


@pytest.mark.parametrize(
    ("option", "priors"),
    [
        ("", None),
        (
            "normalprior(2) igammaprior(1 3)",
            {"*": "normal(0, 2)", "[lev2]var(Intercept)": "igamma(1, 3)"},
        ),
        (
            "prior({y:i.a} {cut1}, normal(1, 4)) prior({y:x}, t(0, 9, 5)) "
            "prior({U0:sigma2}, chi2(2))",
            dict.fromkeys(["a[2]", "a[3]", "cut1"], "normal(1, 2)")
            | {"x": "t(5, 0, 3)", "[lev2]var(Intercept)": "gamma(1, 2)"},
        ),
        ("prior({y:}, flat)", dict.fromkeys(["x", "a[2]", "a[3]"], "flat")),
    ],
)
def test_bayes(option, priors):
    data = DATA.head(100)
    prefix = f"bayes, mcmcsize(30) burnin(30) nchains(1) rseed(1) {option}"
    posterior = stata(f"{prefix}: meologit y x i.a || lev2:", data)
    fit = mo.meologit("y ~ x + C(a) + (1 | lev2)", data)
    assert posterior.tidy().equals(fit.bayes(priors, 30, 1, 1, warmup=30).tidy())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("svy: ologit y x [pw=w]", "not allowed with the svy"),
        ("svy: ologit y x, vce(robust)", "both choose"),
        ("bootstrap: ologit y x [fw=w]", "not allowed with the bootstrap"),
        ("bootstrap e(ll): ologit y x", "Only the coefficients"),
        ("bootstrap, saving(f): ologit y x", "not an option of bootstrap"),
        ("meologit y x [fw=w] || lev2:, pw(w2)", "one kind of weight"),
        ("ologit y x [aw=w]", "Analytic weights"),
        ("ologit y x, vce(cluster)", "Expected a variable"),
        ("by a: bayes: ologit y x", "cannot be combined"),
        ("by a: ologit y x, noci", "prints no table"),
        ("rolling, window(3): ologit y x", "needs time="),
        ("fp <w>: ologit y x", "must also be a term"),
        ("ologit y <w>", "needs the prefix"),
        ("mi estimate: ologit y x", "at least two imputations"),
        ("bayes, prior({y:z}, flat): ologit y x", "no column 'z'"),
    ],
)
def test_refusals(command, message):
    with pytest.raises(mo.MixedordError, match=message):
        stata(command, DATA, survey=SURVEY)
