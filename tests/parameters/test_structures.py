"""Every covariance structure and deep nesting, against likelihoods computed the slow way."""

import pickle

import numpy as np
import polars as pl
import pytest
from scipy import special

import mixedord as mo
from mixedord.parameters.patterned import restricted_structure
from simulated import GRID, grouped, numeric_derivatives, row_likelihoods

N = np.nan
EFFECTS = ["Intercept", "x", "w"]
TRUTH = np.array([[1.0, 0.3, 0.1], [0.3, 0.7, 0.2], [0.1, 0.2, 0.8]])
# Each structure, and its matrix with a name for each free value.
PAIRS = {
    "identity": ("identity", [["a"], [0, "a"]]),
    "exchangeable": ("exchangeable", [["a"], ["b", "a"]]),
    "fixed variance": (mo.fixed([[0.5, N], [N, N]]), [[0.5], ["a", "b"]]),
    "variance is covariance": (mo.pattern([[N, N], [1, 1]]), [["a"], ["b", "b"]]),
}
TRIPLES = {
    "identity": ("identity", [["a"], [0, "a"], [0, 0, "a"]]),
    "exchangeable": ("exchangeable", [["a"], ["b", "a"], ["b", "b", "a"]]),
    "zero": (mo.fixed([[N, 9, 9], [N, N, 9], [0, N, N]]), [["a"], ["b", "c"], [0, "d", "e"]]),
    "covariance": (
        mo.fixed([[N, N, N], [0.25, N, N], [N, N, 0.9]]),
        [["a"], [0.25, "b"], ["c", "d", 0.9]],
    ),
    "correlations": (mo.fixed(np.where(np.eye(3), 1, N)), [[1], ["a", 1], ["b", "c", 1]]),
    "no slope": (mo.fixed([[N, N, N], [N, 0, N], [N, N, N]]), [["a"], [0, 0], ["b", 0, "c"]]),
    "singular": (mo.fixed([[1, N, N], [1, 1, N], [N, N, N]]), [[1], [1, 1], ["a", "a", "b"]]),
    "all": (mo.fixed(TRUTH), [row[: i + 1] for i, row in enumerate(TRUTH.tolist())]),
    "toeplitz": (
        mo.pattern([[1, 2, 3], [2, 1, 2], [3, 2, 1]]),
        [["a"], ["b", "a"], ["c", "b", "a"]],
    ),
    "equal covariances": (
        mo.pattern(np.where(np.eye(3), N, 0)),
        [["a"], ["d", "b"], ["d", "d", "c"]],
    ),
    "two alike": (
        mo.pattern([[1, N, N], [2, 3, N], [2, 4, 3]]),
        [["a"], ["b", "c"], ["b", "d", "c"]],
    ),
    "free": (mo.pattern(np.full((3, 3), N)), [["a"], ["b", "c"], ["d", "e", "f"]]),
}


def entry(i, j):
    return f"[g]var({EFFECTS[i]})" if i == j else f"[g]cov({EFFECTS[j]},{EFFECTS[i]})"


def matrix_of(shape, params):
    lower = np.array(
        [[params.get(x, x) for x in row] + [0] * (len(shape) - len(row)) for row in shape]
    )
    return lower + np.tril(lower, -1).T


def assert_is_the_maximum(fit, loglik, shape=()):
    """The slow likelihood has the fit's value, no slope, and the fit's standard errors."""
    names = {x: entry(i, j) for i, row in enumerate(shape) for j, x in enumerate(row)}
    names = {x: name for x, name in names.items() if isinstance(x, str)}
    names |= {name: name for name in fit.params if not (shape and name.startswith("[g]"))}
    point = {key: fit.params[name] for key, name in names.items()}
    for i, row in enumerate(shape):
        for j, x in enumerate(row):
            assert fit.params.get(entry(i, j), 0) == pytest.approx(point.get(x, x), abs=1e-12)
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(point), abs=1e-5)
    gradient, hessian = numeric_derivatives(loglik, point, 2e-4)
    assert gradient @ np.linalg.solve(-hessian, gradient) < 1e-7
    errors = np.sqrt(np.linalg.inv(-hessian).diagonal())
    np.testing.assert_allclose([fit.std_errors[name] for name in names.values()], errors, 1e-3)


def normal_data(covariance, quiet=False, groups=60, size=8):
    """With `quiet`, the errors are orthogonal to each group's design, so that a direction with no
    variance shows less than none, and the maximum is on the boundary."""
    rng, q = np.random.default_rng(5), len(covariance)
    z = np.concatenate([np.ones((groups, size, 1)), rng.normal(size=(groups, size, 2))], axis=2)
    error = rng.normal(size=(groups, size, 1))
    error -= quiet * z @ np.linalg.pinv(z) @ error
    u = rng.multivariate_normal(np.zeros(q), covariance, groups, method="eigh")
    y = (z[:, :, :q] @ u[:, :, None] + error)[:, :, 0]
    columns = {"y": y, "x": z[:, :, 1], "w": z[:, :, 2], "g": np.indices(y.shape)[0]}
    return pl.DataFrame({name: values.ravel() for name, values in columns.items()}), z[:, :, :q], y


def normal_loglik(z, y, covariance, params):
    v = z @ covariance @ z.transpose(0, 2, 1) + params["var(Residual)"] * np.eye(y.shape[1])
    r = (y - params["Intercept"])[:, :, None]
    return -(np.sum(r * np.linalg.solve(v, r)) + np.linalg.slogdet(2 * np.pi * v)[1].sum()) / 2


@pytest.mark.parametrize("name", TRIPLES)
def test_point_data_match_the_multivariate_normal(name):
    (structure, shape), (data, z, y) = TRIPLES[name], normal_data(TRUTH)
    fit = mo.meintreg("y ~ 1 + (1 + x + w | g)", data, covariance={"g": structure}, intpoints=3)
    assert_is_the_maximum(fit, lambda p: normal_loglik(z, y, matrix_of(shape, p), p), shape)


@pytest.mark.parametrize("name", PAIRS)
def test_ordered_data_match_a_plain_double_integral(name):
    (structure, shape), data = PAIRS[name], grouped([6] * 30, slope_sd=0.8, cuts=(-0.5, 0.7))
    fit = mo.meologit("y ~ (1 + x | g)", data, covariance={"g": structure}, intpoints=15)
    grid = np.stack(np.meshgrid(*[np.arange(-5.6, 5.7, 0.7)] * 2)).reshape(2, -1)
    weights, z = special.softmax(-(grid**2).sum(axis=0) / 2), np.c_[np.ones(180), data["x"]]

    def loglik(params):
        shifts = z @ np.linalg.cholesky(matrix_of(shape, params)) @ grid
        rows = row_likelihoods(data, params, "logit", shifts)
        return np.log(rows.reshape(30, 6, -1).prod(axis=1) @ weights).sum()

    assert_is_the_maximum(fit, loglik, shape)


def test_four_levels_match_nested_sums():
    data = grouped([4] * 72, sd=0.9, seed=3).with_columns(b=pl.col("g") // 3, c=pl.col("g") // 9)
    rng = np.random.default_rng(1)
    latent = data["latent"] + rng.normal(size=24)[data["b"]] + rng.normal(size=8)[data["c"]]
    data = data.with_columns(y=np.searchsorted([-1, 1], latent))
    fit = mo.meologit("y ~ x + (1 | c/b/g)", data, intpoints=11)
    steps = GRID[::2] * 1.5

    def loglik(params):
        # By the sum of the effects so far, on one grid: each level is then a convolution.
        below = row_likelihoods(data, params, "logit", steps[None, :])
        for level, members in (("c>b>g", 4), ("c>b", 3), ("c", 3)):
            variance = params[f"[{level}]var(Intercept)"]
            kernel = special.softmax(-((steps[:, None] - steps) ** 2) / (2 * variance), axis=0)
            below = below.reshape(-1, members, len(steps)).prod(axis=1) @ kernel
        return np.log(below[:, len(steps) // 2]).sum()

    assert_is_the_maximum(fit, loglik)


ALIKE, NONE = np.ones((3, 3)), np.zeros((3, 3))
CONTRASTS, TOEPLITZ = np.eye(3) - 1 / 3, TRIPLES["toeplitz"][0]


@pytest.mark.parametrize(
    ("structure", "truth", "note"),
    [
        *((x, NONE, "zero") for x in ("identity", "independent", "exchangeable", "unstructured")),
        *((TRIPLES[x][0], NONE, "zero") for x in ("zero", "toeplitz", "two alike", "free")),
        (TRIPLES["equal covariances"][0], NONE, "zero"),
        (PAIRS["variance is covariance"][0], NONE[:2, :2], "zero"),
        ("independent", np.diag([1.0, 0, 1]), "zero"),
        (mo.fixed([[N, N], [0, N]]), np.diag([1.0, 0]), "zero"),
        *((x, ALIKE, "correlated") for x in ("exchangeable", "unstructured", TOEPLITZ)),
        *((TRIPLES[x][0], ALIKE, "correlated") for x in ("correlations", "two alike")),
        *((x, CONTRASTS, "correlated") for x in ("exchangeable", TOEPLITZ)),
        (PAIRS["fixed variance"][0], ALIKE[:2, :2] / 2, "correlated"),
        (mo.fixed([[N, N], [1, N]]), ALIKE[:2, :2], "correlated"),
        (mo.pattern([[1, N], [N, 1]]), ALIKE[:2, :2], "correlated"),
        (mo.pattern([[N, N, N], [N, 1, N], [N, N, 1]]), ALIKE, "correlated"),
    ],
)
def test_boundaries_converge_and_are_named(structure, truth, note):
    data, z, y = normal_data(truth, quiet=True)
    formula = f"y ~ 1 + (1 + {' + '.join(EFFECTS[1 : len(truth)])} | g)"
    fit = mo.meintreg(formula, data, covariance={"g": structure}, intpoints=3)
    assert fit.converged
    assert any(note in sentence and "boundary" in sentence for sentence in fit.notes)
    shape = [[fit.params.get(entry(i, j), 0.0) for j in range(i + 1)] for i in range(len(truth))]
    covariance = matrix_of(shape, {})
    assert np.linalg.eigvalsh(covariance)[0] == pytest.approx(0, abs=1e-10)
    assert fit.loglik == pytest.approx(normal_loglik(z, y, covariance, fit.params), abs=1e-6)
    # Under normal errors the intercept is all but independent of the variances.
    known = numeric_derivatives(
        lambda p: normal_loglik(z, y, covariance, {**fit.params, **p}),
        {"Intercept": fit.params["Intercept"]},
    )
    assert fit.std_errors["Intercept"] == pytest.approx((-known[1].item()) ** -0.5, rel=0.02)


@pytest.mark.parametrize("name", [x for x in TRIPLES if not isinstance(TRIPLES[x][0], str)])
def test_a_restricted_factor_has_the_right_derivatives(name):
    rng = np.random.default_rng(0)
    structure = restricted_structure(TRIPLES[name][0], "g", np.diag([1, 4, 0.5]), [1, 2, 0], 1.5)
    structure = pickle.loads(pickle.dumps(structure))  # as a worker gets it
    standardized, weights = structure.nearest(TRUTH), rng.normal(size=(3, 3))
    factor, jacobian = structure.factor(standardized)
    assert not factor[~structure.support].any()
    again = structure.factor(structure.nearest(factor @ factor.T))[0]
    np.testing.assert_allclose(again @ again.T, factor @ factor.T, atol=1e-12)
    second_order_term = structure.second_order_term(standardized, weights)
    for j, step in enumerate(1e-6 * np.eye(structure.size)):
        up, down = structure.factor(standardized + step), structure.factor(standardized - step)
        np.testing.assert_allclose(jacobian[j], (up[0] - down[0]) / 2e-6, atol=1e-7)
        second = np.tensordot(up[1] - down[1], weights) / 2e-6
        np.testing.assert_allclose(
            0 if second_order_term is None else second_order_term[j], second, atol=1e-6
        )


def test_free_entries_are_found_where_zeros_would_be_impossible():
    matrix = [[1, N, N], [0.99, 1, N], [N, 0.99, 1]]
    data, z, y = normal_data(np.array([[1, 0.99, 0.98], [0.99, 1, 0.99], [0.98, 0.99, 1]]))
    fit = mo.meintreg("y ~ (1 + x + w | g)", data, covariance={"g": mo.fixed(matrix)}, intpoints=3)
    shape = [[1], [0.99, 1], [fit.params[entry(2, 0)], 0.99, 1]]
    assert fit.converged
    assert fit.loglik == pytest.approx(normal_loglik(z, y, matrix_of(shape, {}), fit.params))
    assert np.isnan(fit.std_errors[entry(1, 0)])


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (mo.fixed(np.eye(2)), "is 2 by 2, but the level has 3 effects"),
        (mo.pattern(np.eye(4)), "is 4 by 4, but the level has 3 effects"),
        (mo.fixed(np.diag([1, -2, N])), "variance -2, so it cannot be positive semidefinite"),
        (mo.fixed([[1, N, N], [1.5, 1, N], [N, N, N]]), "covariance 1.5 of effects 1 and 2"),
        (mo.fixed([[0, N, N], [0.1, N, N], [N, N, N]]), "covariance 0.1 of effects 1 and 2"),
        (mo.fixed(1.9 * np.eye(3) - 0.9), "'g' cannot be positive semidefinite"),
    ],
)
def test_impossible_matrices_are_refused(structure, message):
    with pytest.raises(mo.ModelError, match=message):
        mo.meintreg("y ~ (1 + x + w | g)", normal_data(TRUTH)[0], covariance={"g": structure})


def test_a_cycle_of_correlations_with_no_completion_is_refused():
    matrix = mo.fixed([[1, N, N, N], [0.9, 1, N, N], [N, 0.9, 1, N], [-0.9, N, 0.9, 1]])
    with pytest.raises(mo.ModelError, match="whatever its free entries are"):
        restricted_structure(matrix, "g", np.eye(4), [1, 2, 3, 0], 1.0)
