"""More that Stata printed, on data that any clone can make.

A binary logit is `ologit` with two outcomes, whose cut1 is minus Stata's constant. Stata stops
short of the maximum, so long figures are compared to five digits.
"""

import numpy as np
import polars as pl
import pytest

import mixedord as mo
import published_data
from published import printed
from r_data import r_data


def five_digits(figures):
    return pytest.approx(np.array(figures), rel=2e-5, abs=2e-7)


def estimates(table):
    return table["estimate", "std_error"].to_numpy()


def test_margins_and_their_contrasts_on_mtcars():
    """Source: vincentarelbundock/marginaleffects@0d23db8, stata/results/args.csv."""
    cars = r_data("datasets", "mtcars").with_columns(pl.col("wt").cast(pl.Float32))
    fit = mo.ologit("am ~ hp + wt + C(cyl)", cars)
    # margins cyl
    shares = fit.margins(at={"cyl": [4, 6, 8]}, outcome=1)
    assert estimates(shares.tidy()) == five_digits(
        [[0.45175153, 0.11314674], [0.57154938, 0.14793993], [0.10389399, 0.10692161]]
    )
    contrasts = {
        "m1 - m0": [0.11979785, 0.10628729],  # margins r.cyl
        "m2 - m0": [-0.34785754, 0.20675417],
        "m2 - m1": [-0.46765539, 0.23934383],  # margins ar.cyl
        "m0 - 0.5*m1 - 0.5*m2": [0.11402985, 0.11269770],  # margins h.cyl
    }
    for contrast, figures in contrasts.items():
        assert estimates(shares.lincom(contrast)) == five_digits([figures]), contrast
    joint = shares.test("m0 = m1 = m2")
    assert [joint.statistic, joint.df, joint.p_value] == five_digits([3.8422893, 2, 0.14643925])
    # margins r.cyl, over(vs)
    by_engine = fit.margins("cyl", over="vs", outcome=1).tidy().sort("level", "vs")
    assert estimates(by_engine) == five_digits(
        [
            [0.15129518, 0.14602601],
            [0.07930127, 0.06972810],
            [-0.29267488, 0.23735377],
            [-0.41880667, 0.16932803],
        ]
    )


def test_margins_on_a_grid_on_mtcars():
    """The same source: margins, at(hp = (100 200) wt = (2 4))."""
    cars = r_data("datasets", "mtcars").with_columns(pl.col("wt").cast(pl.Float32))
    grid = mo.ologit("am ~ hp + wt", cars).margins(at={"hp": [100, 200], "wt": [2, 4]}, outcome=1)
    assert estimates(grid.tidy().sort("hp", "wt")) == five_digits(
        [
            [0.99821207, 0.00468846],
            [0.00005317, 0.00020604],
            [0.99995230, 0.00018577],
            [0.00199228, 0.00509011],
        ]
    )


def test_margins_on_iris():
    """The same project's results/unconditional.csv, whose standard errors are of another kind."""
    flowers = r_data("datasets", "iris").select(
        species="Species",
        slength="Sepal.Length",
        pwidth="Petal.Width",
        wide=(pl.col("Sepal.Width") > 3).cast(int),
        heavy=pl.col("Petal.Length") > 4,
    )
    fit = mo.ologit("wide ~ slength + pwidth + heavy", flowers, vce="robust")
    by_species = {
        None: [0.67554779, 0.39102132, 0.27343089],
        "heavy": [-0.27461489, -0.26673405, -0.24558906],
        "slength": [0.24450396, 0.25370504, 0.20687534],
    }
    for covariate, figures in by_species.items():
        found = fit.margins(covariate, over="species", outcome=1).tidy()
        assert found["estimate"].to_numpy() == five_digits(figures), covariate


@pytest.mark.parametrize(
    ("terms", "figures"),
    [
        ("k5 + k618 + C(agecat) + wc + hc + lwg + inc", (-452.7237, 923.4473, 965.0639, 124.299)),
        ("k5 + C(agecat) + wc + inc + I(inc**2)", (-461.103, 936.206, 968.5745, 107.54)),
    ],
)
def test_measures_of_fit_on_mroz(terms, figures):
    """estat ic and fitstat, for two models of Long and Freese (2014)."""
    women = r_data("carData", "Mroz").with_columns(agecat=(pl.col("age") // 10).clip(3, 5))
    fit = mo.ologit(f"lfp ~ {terms}", women, order=["no", "yes"])
    assert fit.e["ll_0"] == printed(-514.8732)
    found = (fit.loglik, fit.aic, fit.bic, fit.model_test.statistic)
    assert found == tuple(map(printed, figures))


@pytest.mark.parametrize(
    ("terms", "ours", "derived"),
    [
        (
            "k5 + k618 + C(agecat) + wc + hc + lwg + inc",
            (0.121, 0.204, 0.215),
            (905.447, 0.103, 0.152, 4.192, 0.153, 0.153, 0.676, 0.249),
        ),
        (
            "k5 + C(agecat) + wc + inc + I(inc**2)",
            (0.104, 0.179, 0.183),
            (922.206, 0.091, 0.133, 4.026, 0.135, 0.135, 0.672, 0.240),
        ),
    ],
)
def test_r_squared_on_mroz(terms, ours, derived):
    """fitstat, for the same models. Its other measures follow from ours or from predictions."""
    women = r_data("carData", "Mroz").with_columns(agecat=(pl.col("age") // 10).clip(3, 5))
    fit = mo.ologit(f"lfp ~ {terms}", women, order=["no", "yes"])
    mcfadden, nagelkerke, latent = fit.r2().row(0)[:3]
    assert (mcfadden, nagelkerke, latent) == pytest.approx(ours, abs=5e-4)
    null = fit.e["ll_0"]
    y = (women["lfp"] == "yes").to_numpy()
    p = fit.predict(outcome="yes")["pr_yes"].to_numpy()
    right = np.mean((p > 0.5) == y)
    found = {
        "deviance": -2 * fit.loglik,
        "McFadden adjusted": mcfadden + len(fit.params) / null,
        "Cox-Snell": nagelkerke * (1 - np.exp(2 * null / fit.nobs)),
        "variance of y-star": np.pi**2 / 3 / (1 - latent),
        "Efron": 1 - np.mean((y - p) ** 2) / y.var(),
        "Tjur": p[y].mean() - p[~y].mean(),
        "count": right,
        "count adjusted": (right - y.mean()) / (1 - y.mean()),
    }
    assert list(found.values()) == pytest.approx(derived, abs=5e-4)


def test_contrasts_of_a_factor():
    """Source: brycewang-stanford/StatsPAI-JSS-replication@e46ceb7, r2_postest_stata.json."""
    fit = mo.ologit("yb ~ C(g) + x + z", published_data.four_groups())
    # margins r.g
    assert estimates(fit.margins("g", outcome=1).tidy()) == five_digits(
        [[0.11095648, 0.04861207], [0.19693188, 0.05207540], [-0.03804561, 0.06394202]]
    )
    # pwcompare g
    differences = {
        "g[2]": [0.50085308, 0.21992756],
        "g[3] - g[2]": [0.41123034, 0.24965112],
        "g[4] - g[2]": [-0.67285137, 0.29063222],
        "g[4] - g[3]": [-1.08408171, 0.30967854],
    }
    for difference, figures in differences.items():
        assert estimates(fit.lincom(difference)) == five_digits([figures]), difference
    assert fit.test("g").statistic == five_digits(19.489258)


# gologit2 3.2.8. Source: brycewang-stanford/StatsPAI@7723409, stata_gologit2.json.
GOLOGIT2 = {
    "all slopes free": (
        {"nominal": "x1 + x2 + C(g)"},
        {
            "[cut1]x1": [1.64476408, 0.14790292],
            "[cut2]x2": [-0.86836289, 0.11775505],
            "[cut3]g[2]": [0.60133472, 0.29991596],
            "[cut3]g[3]": [-0.56783516, 0.33974098],
            "cut1": [-1.09390834, 0.18599648],
            "cut3": [2.55340961, 0.26742710],
        },
    ),
    "npl(x1)": (
        {"nominal": "x1"},
        {
            "[cut1]x1": [1.62647864, 0.14261761],
            "[cut2]x1": [1.50566416, 0.13278741],
            "[cut3]x1": [1.70339414, 0.16593723],
            "x2": [-0.89615599, 0.09259817],
            "cut2": [0.69347131, 0.15120561],
        },
    ),
    "link(p) npl(x1)": (
        {"nominal": "x1", "link": "probit"},
        {
            "[cut1]x1": [0.96812575, 0.07965906],
            "[cut3]x1": [0.98581306, 0.09076563],
            "x2": [-0.52625589, 0.05198305],
            "cut3": [1.41218074, 0.11251041],
        },
    ),
    "npl(x1) vce(robust)": (
        {"nominal": "x1", "vce": "robust"},
        {
            "[cut1]x1": [1.62647864, 0.13699437],
            "[cut3]x1": [1.70339414, 0.15589829],
            "x2": [-0.89615599, 0.09725897],
            "cut1": [-0.97236501, 0.15366720],
        },
    ),
}


@pytest.mark.parametrize("command", GOLOGIT2)
def test_partial_proportional_odds(command):
    options, coefficients = GOLOGIT2[command]
    fit = mo.ordinal("yo ~ x1 + x2 + C(g)", published_data.limited_outcomes(), **options)
    for name, figures in coefficients.items():
        assert [fit.params[name], fit.std_errors[name]] == five_digits(figures), name


def test_margins_under_partial_proportional_odds():
    fit = mo.ologit("yo ~ x2 + C(g)", published_data.limited_outcomes(), nominal="x1")
    assert estimates(fit.margins("x1").tidy()) == five_digits(
        [
            [-0.23173533, 0.01188153],
            [0.00181180, 0.01364215],
            [0.06483489, 0.01303888],
            [0.16508864, 0.01174345],
        ]
    )


# xttobit y x1 x2. Source: brycewang-stanford/StatsPAI@affdd30, stata_xttobit.json.
# The rows are x1, x2, the constant, sigma_u and sigma_e.
XTTOBIT = [
    (
        "lower=0, upper=4",
        12,
        (-654.73598, 89.954968),
        [
            [0.94678206, 0.05487313],
            [-0.57673420, 0.05340421],
            [0.72075671, 0.08803588],
            [0.78287800, 0.07776676],
            [0.94474305, 0.04195993],
        ],
    ),
    (
        "lower=0",
        40,
        (-653.17070, 88.925369),
        [
            [0.89743683, 0.05143859],
            [-0.55248095, 0.05130362],
            [0.72366077, 0.08501564],
            [0.75528369, 0.07493409],
            [0.91853579, 0.03990800],
        ],
    ),
]


@pytest.mark.parametrize(("limits", "points", "statistics", "figures"), XTTOBIT)
def test_tobit_with_a_random_intercept(limits, points, statistics, figures):
    formula = f"censored(y, {limits}) ~ x1 + x2 + (1 | id)"
    fit = mo.meintreg(formula, published_data.censored_panel(), intpoints=points)
    assert (fit.loglik, fit.comparison_test.statistic) == pytest.approx(statistics, abs=1e-4)
    found = np.vstack([estimates(fit.tidy().head(3)), estimates(fit.variance_components(sd=True))])
    assert found == five_digits(figures)
