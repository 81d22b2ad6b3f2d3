"""The penalized estimates, against scikit-learn's own and against optima that SciPy finds."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mixedord as mo
from mixedord.estimation import ridge
from mixedord.sklearn import MixedClassifier, MixedRegressor

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")

ROWS = 240
RANDOM = np.random.default_rng(3)
GROUP = np.arange(ROWS) % 20
ITEM = RANDOM.integers(0, 8, ROWS)
Z = RANDOM.normal(size=(ROWS, 3)) @ [[1, 0.6, 0], [0, 1, 0.3], [0, 0, 1]]
X = Z * [1, 50, 0.01] + [0, 3000, 0]
LATENT = Z @ [1, -0.5, 0.5] + RANDOM.normal(size=20)[GROUP] + RANDOM.logistic(size=ROWS)
CLASS = np.digitize(LATENT, [-1, 1])
WEIGHTS = RANDOM.uniform(0.2, 3, ROWS)
FRAME = pl.DataFrame(X, ["a", "b", "c"]).with_columns(g=GROUP, item=ITEM)
ALPHA = 12.0
NODES, NODE_WEIGHTS = special.roots_hermitenorm(80)
NODE_WEIGHTS = NODE_WEIGHTS / NODE_WEIGHTS.sum()


def standardized(columns, weights=None):
    return StandardScaler().fit_transform(columns, sample_weight=weights)


def maximum(function, start):
    """Where a function is largest, and its value there."""
    found = optimize.minimize(lambda x: -function(x), start, jac="3-point", options={"gtol": 1e-7})
    assert np.abs(found.jac).max() < 1e-5
    return found.x, -found.fun


DESIGNS = {
    "plain": (X, slice(None)),
    "collinear": (np.c_[X, np.eye(8)[ITEM], 2 * X[:, 0], np.full(ROWS, 0.1)], slice(None)),
    "more columns than rows": (np.c_[X, RANDOM.normal(size=(ROWS, 40))], slice(25)),
}


@pytest.mark.parametrize("alpha", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("weights", [np.ones(ROWS), WEIGHTS, 100 * WEIGHTS], ids=["1", "w", "100w"])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_linear_models_of_scikit_learn(design, weights, alpha):
    columns, rows = DESIGNS[design]
    with np.errstate(invalid="ignore"):  # its variance of a constant may round below zero
        scaler = StandardScaler().fit(columns[rows], sample_weight=weights[rows])
    scaled = scaler.transform(columns)
    theirs = Ridge(alpha, solver="svd").fit(scaled[rows], LATENT[rows], weights[rows])
    ours = MixedRegressor(alpha=alpha).fit(columns[rows], LATENT[rows], weights[rows])
    assert_allclose(ours.predict(columns), theirs.predict(scaled), atol=1e-6)
    theirs = LogisticRegression(C=1 / alpha, solver="newton-cholesky", tol=1e-14)
    theirs.fit(scaled[rows], LATENT[rows] > 0, weights[rows])
    ours = MixedClassifier(alpha=alpha).fit(columns[rows], LATENT[rows] > 0, weights[rows])
    assert_allclose(ours.predict_proba(columns), theirs.predict_proba(scaled), atol=1e-6)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_multinomial_logit_of_scikit_learn(design):
    columns, rows = DESIGNS[design]
    theirs = make_pipeline(StandardScaler(), LogisticRegression(C=1 / ALPHA, tol=1e-14))
    theirs.fit(columns[rows], CLASS[rows])
    ours = MixedClassifier(model="mlogit", alpha=ALPHA).fit(columns[rows], CLASS[rows])
    assert_allclose(ours.predict_proba(columns), theirs.predict_proba(columns), atol=1e-6)


def test_a_mixed_multinomial_logit():
    z = standardized(X[:, :2])
    nodes, weights = special.roots_hermitenorm(24)
    grid = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)

    def penalized(p):  # every outcome has slopes of its own
        effects = [[0, 0], [p[2], 0], [0, p[3]]] @ grid
        utilities = (np.r_[0, p[:2]] + z @ p[4:].reshape(2, 3))[..., None] + effects
        rows = special.log_softmax(utilities, axis=1)[np.arange(ROWS), CLASS]
        groups = np.exp(np.eye(20)[GROUP].T @ rows)
        return np.log(groups @ weights).sum() - ALPHA / 2 * p[4:] @ p[4:]

    options = {"base": 0, "covariance": {"g": "independent"}, "intpoints": 24}
    model = MixedClassifier("a + b + (1 | g)", model="mlogit", alpha=ALPHA, options=options)
    fit = model.fit(FRAME, CLASS).fit_
    _, value = maximum(penalized, np.r_[0, 0, 0.5, 0.5, np.zeros(6)])
    assert_allclose(fit.loglik, value, rtol=1e-6)


def test_an_ordered_model_with_scale_and_nominal_terms():
    z = standardized(X, WEIGHTS)

    def probabilities(p):
        gaps = p[:2] - np.outer(z[:, 2], p[2:4]) - (z[:, :2] @ p[4:6])[:, None]
        below = special.ndtr(gaps / np.exp(p[6] * z[:, [1]]))
        return np.diff(below, prepend=0.0, append=1.0)

    def penalized(p):
        own = probabilities(p)[np.arange(ROWS), CLASS].clip(1e-300)
        return WEIGHTS @ np.log(own) - ALPHA / 2 * p[2:6] @ p[2:6]

    best, value = maximum(penalized, [-0.5, 0.5, 0, 0, 0, 0, 0])
    options = {"het": "b", "nominal": "c"}
    model = MixedClassifier("a + b", model="oprobit", alpha=ALPHA, options=options)
    assert_allclose(model.fit(FRAME, CLASS, WEIGHTS).fit_.loglik, value, rtol=1e-10)
    assert_allclose(model.predict_proba(FRAME), probabilities(best), atol=1e-6)


def test_a_mixed_model_with_a_factor():
    dummies = np.eye(8)[ITEM][:, 1:]
    z = standardized(np.c_[X, dummies])

    def penalized(p):
        edges = np.r_[-np.inf, p[:2], np.inf]
        eta = (z @ p[3:])[:, None] + p[2] * NODES
        rows = special.expit(edges[CLASS + 1, None] - eta) - special.expit(edges[CLASS, None] - eta)
        groups = np.exp(np.eye(20)[GROUP].T @ np.log(rows.clip(1e-300)))
        return np.log(groups @ NODE_WEIGHTS).sum() - ALPHA / 2 * p[3:] @ p[3:]

    best, value = maximum(penalized, np.r_[-1, 1, 1, np.zeros(10)])
    model = MixedClassifier("a + b + c + C(item) + (1 | g)", alpha=ALPHA, options={"intpoints": 30})
    fit = model.fit(FRAME, CLASS).fit_
    assert_allclose(fit.loglik, value, rtol=1e-8)
    slopes = np.array(list(fit.params.values()))[:10]
    assert_allclose(slopes * np.c_[X, dummies].std(axis=0), best[3:], atol=1e-5)
    assert_allclose(fit.params["[g]var(Intercept)"], best[2] ** 2, rtol=1e-4)


@pytest.mark.parametrize("slope", [False, True])
def test_a_crossed_linear_model(slope):
    z = standardized(X)
    y = 100 * (LATENT + np.sin(3 * ITEM) + slope * np.cos(GROUP) * X[:, 0])
    same_group = GROUP[:, None] == GROUP
    same_item = ITEM[:, None] == ITEM

    def penalized(p):
        effects = np.c_[np.ones(ROWS), X[:, 0]] @ ([[p[6], 0], p[7:9]] if slope else [[p[6]], [0]])
        relative = np.eye(ROWS) + p[5] ** 2 * same_item + effects @ effects.T * same_group
        root = np.linalg.cholesky(relative)
        residuals = np.linalg.solve(root, y / 100 - p[3] - z @ p[:3])
        squares = (residuals @ residuals + ALPHA * p[:3] @ p[:3]) / np.exp(2 * p[4])
        ln_scales = np.log(100 * np.sqrt(2 * np.pi) * root.diagonal()) + p[4]
        return -ln_scales.sum() - squares / 2

    best, value = maximum(penalized, [1, -0.5, 0.5, 0, 0.5, 0.5, 0.5, 0, 0.5][: 7 + 2 * slope])
    model = MixedRegressor(f"a + b + c + ({'a' if slope else 1} | g) + (1 | item)", alpha=ALPHA)
    fit = model.fit(FRAME, y).fit_
    assert_allclose(fit.loglik, value, rtol=1e-9)
    assert_allclose([fit.params[x] for x in "abc"] * X.std(axis=0), 100 * best[:3], rtol=1e-4)


def test_intervals_with_a_scale_equation_and_its_offset():
    z = standardized(X)
    bounds = np.c_[np.floor(LATENT), np.floor(LATENT) + 1]
    offset = 3 + 0.2 * z[:, 2]

    def penalized(p):
        normal = stats.norm(p[3] + z @ p[:3], np.exp(p[4] + p[5] * z[:, 1] + offset - 3))
        own = (normal.cdf(bounds[:, 1]) - normal.cdf(bounds[:, 0])).clip(1e-300)
        return np.log(own).sum() - ALPHA / 2 * p[:3] @ p[:3] / np.exp(2 * p[4])

    best, value = maximum(penalized, [0, 0, 0, 0, 1, 0])
    frame = FRAME.with_columns(shift=offset)
    model = MixedRegressor("a + b + c", alpha=ALPHA, options={"het": "b + offset(shift)"})
    assert_allclose(model.fit(frame, bounds).fit_.loglik, value, rtol=1e-10)
    assert_allclose(model.predict(frame), best[3] + z @ best[:3], atol=1e-5)


@pytest.mark.parametrize("base", [0, 2])
def test_unordered_outcomes_whatever_the_base(base):
    z = standardized(X)

    def probabilities(p):
        utilities = np.r_[0, p[:2]] + z @ p[2:].reshape(3, 3)
        leads = utilities[:, :, None] - utilities[:, None, :]
        each = special.ndtr(leads[..., None] + NODES).prod(axis=2) / special.ndtr(NODES)
        return each @ NODE_WEIGHTS

    def penalized(p):  # every outcome has slopes of its own
        return np.log(probabilities(p)[np.arange(ROWS), CLASS]).sum() - ALPHA / 2 * p[2:] @ p[2:]

    best, _ = maximum(penalized, np.zeros(11))
    model = MixedClassifier(model="mprobit", alpha=ALPHA, options={"base": base, "intpoints": 40})
    assert_allclose(model.fit(X, CLASS).predict_proba(X), probabilities(best), atol=1e-6)


def test_the_derivatives_of_the_penalty():
    random = np.random.default_rng(0)
    root, ln_sigma, at = random.normal(size=(4, 4)), *random.normal(0, 0.5, (2, 4))
    steps = 1e-6 * np.eye(4)

    def penalty(x):
        return ridge._evaluate(root @ root.T, ln_sigma, 0.3, x)

    for part, derivative in (("value", "gradient"), ("gradient", "hessian")):
        differences = [
            getattr(penalty(at + h), part) - getattr(penalty(at - h), part) for h in steps
        ]
        assert_allclose(np.array(differences) / 2e-6, getattr(penalty(at), derivative), rtol=1e-6)


def test_a_penalty_gives_separated_data_a_maximum():
    y = np.digitize(X[:, 0], [-1, 1])
    with pytest.warns(mo.MixedordWarning, match="Separation"):
        assert MixedClassifier().fit(X, y).fit_.status == "separated"
    assert MixedClassifier(alpha=1e-3).fit(X, y).fit_.status == "converged"


def test_a_penalized_fit_says_so_and_has_no_likelihood_ratios():
    small, large = (MixedClassifier(x, alpha=2).fit(FRAME, CLASS).fit_ for x in ("a", "a + b"))
    assert "ridge penalty, with alpha = 2." in str(large).replace("\n", " ")
    assert large.model_test is None
    with pytest.raises(mo.ModelError, match="a penalty"):
        mo.lrtest(small, large)


def test_the_penalty_does_not_depend_on_units():
    model = make_pipeline(StandardScaler(), MixedClassifier(alpha=ALPHA)).fit(X, CLASS)
    far = X * [1e-8, 1e8, 1] + [0, 0, 1e3]
    found = MixedClassifier(alpha=ALPHA).fit(far, CLASS).predict_proba(far)
    assert_allclose(found, model.predict_proba(X), atol=1e-8)
