"""The sampler's density against the fit's likelihood, SciPy's priors and a differenced Jacobian."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mixedord as mo
from mixedord.bayes.target import Target

STUDENTS = mo.datasets.students(300).with_columns(
    copies=pl.int_range(300) % 3 + 1, x=(pl.col("hours") - 5) / 3
)
INCOMES = mo.datasets.incomes(200).with_columns(z=(pl.col("age") - 40) / 10)
RATINGS = mo.datasets.ratings(200)
TINY = STUDENTS.with_columns(half=pl.int_range(300) % 2)
NAN = np.nan
V0, V1, V2 = (f"[school]var({name})" for name in ("Intercept", "pretest", "x"))
C01, C02, C12 = (f"[school]cov({x})" for x in ("Intercept,pretest", "Intercept,x", "pretest,x"))
CUTS = [f"cut{k}" for k in range(1, 7)]
SLOPE, THREE = "grade ~ x + (1 + pretest | school)", "grade ~ x + (1 + pretest + x | school)"

vague, igamma = stats.norm(0, 100).logpdf, stats.invgamma(0.01, scale=0.01).logpdf


def defaults(p):
    """Of everything but covariance matrices."""
    variances = [x for name, x in p.items() if "var(" in name]
    slopes = [x for name, x in p.items() if not ("var(" in name or "cov(" in name or name in CUTS)]
    return vague(slopes).sum() + igamma(variances).sum()


def matrix(p):
    return np.array([[p[V0], p[C01], p[C02]], [p[C01], p[V1], p[C12]], [p[C02], p[C12], p[V2]]])


def lkj(p):
    sds = np.sqrt(matrix(p).diagonal())
    return 1.5 * np.log(np.linalg.det(matrix(p) / np.outer(sds, sds))) - 2 * np.log(sds).sum()


def separate(p):
    sd, other = np.sqrt(p[V0]), np.sqrt(p[V1])
    corr = stats.uniform(-0.5, 1.4).logpdf(p[C01] / sd / other) - np.log(sd * other)
    return vague(p["x"]) + stats.t(3, 0, 2).logpdf(sd) - np.log(sd) + igamma(p[V1]) + corr


def families(p):
    return (
        stats.laplace(1, 2).logpdf(p["education"])
        + stats.lognorm(0.5, scale=np.exp(1)).logpdf(p["z"])
        + stats.cauchy(5, 3).logpdf(p["Intercept"])
        + stats.gamma(2, scale=3).logpdf(p["[region]var(Intercept)"])
        - np.log(p["var(Residual)"])
    )


SCALE = np.array([[2, 0.5, 0], [0.5, 1, -0.2], [0, -0.2, 3]])
ONE, INTERVAL = "grade ~ x + (1 | school)", "interval(low, high) ~ education + z + (1 | region)"
INNER = "[school>class]var(Intercept)"


def case(formula, model=mo.meologit, data=STUDENTS, priors=None, log=defaults, tied=(), **options):
    """`log` is the priors' log density, and `tied` lists what follows from other parameters."""
    return model, formula, data, options, priors, log, tied


def structured(covariance, log, tied=(), priors=None):
    options = {"covariance": {"school": covariance}, "intpoints": 3}
    return case(THREE, priors=priors, log=log, tied=tied, **options)


CASES = {
    "ologit": case("grade ~ x + program"),
    "het": case("grade ~ x", mo.hetoprobit, het="hours"),
    "nominal": case("grade ~ x", mo.ordinal, nominal="female", link="cloglog"),
    "mprobit": case("mode ~ distance", mo.mprobit, mo.datasets.commutes(200), probitparam=True),
    "interval": case(INTERVAL, mo.meintreg, INCOMES, het="age"),
    "points": case("hours ~ pretest + (1 | school)", mo.meintreg),
    "nested": case("grade ~ x + offset(pretest) + (1 | school/class)", mo.meoprobit),
    "mixed het": case(ONE, het="hours"),
    "crossed": case("rating ~ price + (1 | rater) + (1 | item)", data=RATINGS),
    "crossed quadrature": case(ONE + " + (1 | half)", data=TINY, intpoints=3),
    "fweight": case(ONE, weights=mo.fweight("copies")),
    "single-level fweight": case("grade ~ x", weights=mo.fweight("copies")),
    "independent": case(SLOPE.replace("|", "||")),
    "identity": structured("identity", lambda p: vague(p["x"]) + igamma(p[V0]), [V1, V2]),
    "exchangeable": structured(
        "exchangeable", lambda p: vague(p["x"]) + igamma(p[V0]) - np.log(p[V0]), [V1, V2, C02, C12]
    ),
    "unstructured": structured(
        None, lambda p: vague(p["x"]) + stats.invwishart(4, np.eye(3)).logpdf(matrix(p))
    ),
    "iwishart": structured(
        None,
        lambda p: vague(p["x"]) + stats.invwishart(6, SCALE).logpdf(matrix(p)),
        priors={"[school]": f"iwishart{(6, *SCALE.ravel().tolist())}"},
    ),
    "lkj": structured(None, lambda p: defaults(p) + lkj(p), priors={"[school]": "lkj(2.5)"}),
    "fixed": structured(
        mo.fixed([[1, NAN, 0], [NAN, NAN, NAN], [0, NAN, NAN]]),
        lambda p: defaults(p) - np.log(p[V1]) - np.log(p[V2]) / 2,
        [V0, C02],
    ),
    "fixed at zero": structured(
        mo.fixed([[NAN, NAN, NAN], [NAN, 0, NAN], [NAN, NAN, NAN]]),
        lambda p: vague(p["x"]) + igamma([p[V0], p[V2]]).sum() - np.log(p[V0] * p[V2]) / 2,
        [V1, C01, C12],
    ),
    "pattern": structured(
        mo.pattern([[1, NAN, NAN], [NAN, 2, NAN], [NAN, NAN, 2]]),
        lambda p: defaults(p) - igamma(p[V2]) - np.log(p[V0] * p[V1] ** 2),
        [V2],
    ),
    "sd and corr": case(
        SLOPE,
        priors={
            "[school]sd(Intercept)": "t(3, 0, 2)",
            "[school]corr(Intercept, pretest)": "uniform(-0.5, 0.9)",
        },
        log=separate,
    ),
    "constraints": case(
        "grade ~ x + pretest + (1 | school/class)",
        constraints=["pretest = 2*x", "cut2 - cut1 = 1.5", f"{V0} = 2*{INNER}"],
        log=lambda p: vague(p["x"]) + igamma(p[V0]),
        tied=["pretest", "cut2", INNER],
    ),
    "bounded": case(
        "grade ~ x + pretest",
        het="female",
        priors={
            "x": "uniform(-1, 0)",
            "cut1": "uniform(-5, 0)",
            "pretest": "exponential(2)",
            "*": "normal(1, 0.5)",
        },
        log=lambda p: -p["pretest"] / 2 + stats.norm(1, 0.5).logpdf(p["[lnsigma]female[True]"]),
    ),
    "families": case(
        INTERVAL,
        mo.meintreg,
        INCOMES,
        priors={
            "education": "laplace(1, 2)",
            "z": "lognormal(1, 0.5)",
            "Intercept": "cauchy(5, 3)",
            "[region]var(Intercept)": "gamma(2, 3)",
            "var(Residual)": "jeffreys",
        },
        log=families,
    ),
}


def differences(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([function(point + e) - function(point - e) for e in steps]) / (2 * step)


@pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_density_is_likelihood_times_prior_times_jacobian(name):
    model, formula, data, options, priors, log_prior, determined = CASES[name]
    fit = model(formula, data, **options)
    target = Target(fit._kept.estimation, priors)
    density, names = target.density(target.start), list(fit.params)
    free = [each not in determined for each in names]
    if "|" in formula and name != "crossed":
        options = {**options, "intmethod": "mcaghermite"}
    gaps = []
    for shift in np.random.default_rng(0).normal(0, 0.05, (3, len(target.start))):
        point = target.start + shift
        value, gradient = density.evaluate(point, 1)
        expected = differences(lambda x: density.evaluate(x, 1)[0], point)
        assert_allclose(gradient, expected, rtol=1e-5, atol=1e-5)
        assert density.evaluate(point, 2)[0] == value  # whatever came between
        values = dict(zip(names, target.values(point).tolist(), strict=True))
        there = model(formula, data, **options, maximize=mo.Maximize(iterate=0, start=values))
        assert dict(there.params) == pytest.approx(values)
        jacobian = differences(lambda x: target.values(x)[free], point)
        gaps.append(value - there.loglik - log_prior(values) - np.linalg.slogdet(jacobian)[1])
    # A factor that is not the fit's own turns the quadrature's grid.
    assert np.ptp(gaps) < (2e-3 if name == "exchangeable" else 1e-5)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ("normal(0, 1)", "for each name"),
        ({"pretst": "flat"}, "not a parameter"),
        ({"x": stats.norm()}, "as text"),
        ({"x": "norml(0, 1)"}, "Did you mean 'normal'"),
        ({"x": "normal(0)"}, r"normal\(mean, sd\)"),
        ({"x": "normal(0, nan)"}, "finite"),
        ({"x": "normal(0, -1)"}, "sd must be positive"),
        ({"x": "uniform(1, 0)"}, "lower end"),
        ({"x": "lkj(2)"}, "correlated effects"),
        ({"*": "lkj(2)"}, "correlated effects"),
        ({"[school]": "flat"}, "correlated effects"),
        ({"cut1": "flat"}, "fixed, so it takes no prior"),
        ({"x": "flat", "hours": "flat"}, "follows from"),
        ({V0: "uniform(-2, -1)"}, "no value"),
        ({V0: "jeffreys"}, "no posterior"),
        ({V0: "flat", "[school]sd(Intercept)": "flat"}, "two priors"),
        ({V0: "flat", "[school]": "iwishart(3, 1)"}, "already covers"),
        ({"[school]": "iwishart(1, 1)"}, "df above 1"),
        ({"[school]": "iwishart(3, 1, 2, 2, 1)"}, "positive definite"),
    ],
)
def test_bad_priors_are_refused(constrained, priors, message):
    with pytest.raises(mo.ModelError, match=message):
        Target(constrained._kept.estimation, priors)


@pytest.fixture(scope="module")
def constrained():
    formula = "grade ~ x + hours + (1 + pretest | school)"
    data = STUDENTS.with_columns(hours=pl.col("pretest") ** 2)
    return mo.meologit(formula, data, constraints=["cut1 = -2", "x = hours"])
