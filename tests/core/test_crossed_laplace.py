"""Laplace's method for crossed effects, against dense algebra and finite differences."""

import numpy as np
import pytest
from scipy.special import expit

from mixedord import _core

from .test_derivatives import KINDS, ROWS, row_model


def full_cholesky_entries(dims):
    starts = np.cumsum([0, *dims])
    return [(c, starts[k] + d) for k, q in enumerate(dims) for c in range(q) for d in range(c + 1)]


def compact(labels):
    return np.unique(labels, return_inverse=True)[1].astype(np.uint32)


def evaluate(likelihood, kernel_params, order=1, threads=1):
    return likelihood.evaluate(
        kernel_params, order, np.full(likelihood.state_size, np.nan), threads
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dims", [[1, 1], [2, 1], [1, 2, 2, 1]], ids=str)
@pytest.mark.parametrize("corrected", [False, True])
def test_gradient_follows_the_mode(kind, dims, corrected):
    rng = np.random.default_rng(3)
    codes = [compact(rng.integers(count, size=ROWS)) for count in [30, 9, 4, 1][: len(dims)]]
    tree = _core.Tree(codes[:1])
    rows, kernel_params = row_model(kind, tree, rng, weighted=corrected)
    z = _core.Design(ROWS, True, [rng.normal(size=ROWS)], [], tree, 1)
    cholesky_entries = full_cholesky_entries(dims)
    points = [3] * len(dims) if corrected else None
    likelihood = _core.crossed(rows, z, codes, dims, cholesky_entries, tree, 1, points)
    kernel_params = np.r_[kernel_params, rng.uniform(0.2, 0.9, len(cholesky_entries))]
    state = np.full(likelihood.state_size, np.nan)
    gradient = likelihood.evaluate(kernel_params, 1, state, 1)[1]
    for j, step in enumerate(1e-4 * np.eye(kernel_params.size)):
        near, far = (
            likelihood.evaluate(kernel_params + k * step, 0, state, 1)[0]
            - likelihood.evaluate(kernel_params - k * step, 0, state, 1)[0]
            for k in (1, 2)
        )
        assert gradient[j] == pytest.approx((8 * near - far) / 12e-4, rel=1e-6, abs=2e-6)


def layouts(name, rng):
    """Codes and dimensions whose factors fill in different ways."""
    n = 3000
    a, b = rng.integers(500, size=n), rng.integers(260, size=n)
    return {
        "dense": ([a, b % 110], [1, 1]),
        "slopes": ([b % 120, a % 200], [2, 3]),
        "reordered": ([a, b, rng.integers(200, size=n)], [1, 1, 1]),
        "nested leftovers": ([a, a // 2, a // 8, b % 5, 0 * a], [1, 1, 2, 1, 1]),
        "banded": ([a, a + b % 4], [1, 1]),
        "separate blocks": ([a, a // 100 * 40 + b % 40], [1, 2]),
        "uneven": ([a, (400 * rng.random(n) ** 4).astype(int)], [1, 1]),
        "nearly complete": ([a % 45, b % 40], [3, 3]),
        "one level": ([b], [2]),
    }[name]


class Binary:
    """A logit model with one slope, in the core and in dense NumPy."""

    def __init__(self, name):
        rng = np.random.default_rng(4)
        labels, self.dims = layouts(name, rng)
        self.codes, self.cholesky_entries = (
            [compact(x) for x in labels],
            full_cholesky_entries(self.dims),
        )
        n = len(labels[0])
        self.z = np.c_[np.ones(n), rng.normal(size=(n, 2))]
        signal = sum(rng.normal(0, 0.7, codes.max() + 1)[codes] for codes in self.codes)
        self.sides = np.where(rng.logistic(size=n) < signal, -1, 1).astype(np.int8)
        self.kernel_params = np.r_[0.2, -0.3, rng.uniform(0.3, 0.8, len(self.cholesky_entries))]
        slopes = list(self.z.T[1:].copy())
        mean = _core.Design(n, True, slopes[:1], [], None, 1)
        offsets = [None, np.full(n, _core.OPEN), None]
        rows = _core.CumulativeLink("logit", [(0, mean)], offsets, self.sides, None, None)
        z = _core.Design(n, True, slopes, [], None, 1)
        self.core = _core.crossed(rows, z, self.codes, self.dims, self.cholesky_entries, None)

    def dense(self):
        from scipy import sparse

        factor = np.zeros((3, sum(self.dims)))
        factor[tuple(zip(*self.cholesky_entries, strict=True))] = self.kernel_params[2:]
        blocks = []
        for codes, b in zip(
            self.codes, np.split(self.z @ factor, np.cumsum(self.dims)[:-1], axis=1), strict=True
        ):
            rows, dims = np.indices(b.shape).reshape(2, -1)
            blocks.append(sparse.csr_array((b.ravel(), (rows, codes[rows] * b.shape[1] + dims))))
        design = sparse.hstack(blocks).tocsr()
        v = np.zeros(design.shape[1])
        for _ in range(8):
            # The fixed part is a cutpoint less eta, and the effects add to eta.
            p = expit(-self.sides * (self.z[:, :2] @ self.kernel_params[:2] - design @ v))
            precision = np.eye(v.size) + design.T @ (design * (p * (1 - p))[:, None])
            v += np.linalg.solve(precision, design.T @ (self.sides * (1 - p)) - v)
        value = np.log(p).sum() - v @ v / 2 - np.linalg.slogdet(precision)[1] / 2
        return value, v, np.linalg.inv(precision)


FILLS = ["dense", "slopes", "reordered", "nested leftovers", "banded", "separate blocks", "uneven"]
FILLS += ["nearly complete"]


@pytest.mark.parametrize("name", [*FILLS, "one level"])
def test_value_modes_and_covariances_match_dense_algebra(name):
    model = Binary(name)
    value, v, covariance = model.dense()
    found, gradient, *_ = evaluate(model.core, model.kernel_params)
    assert found == pytest.approx(value, abs=1e-8)
    step = 1e-4 * np.random.default_rng(0).normal(size=gradient.size)
    up, down = (evaluate(model.core, model.kernel_params + k * step, 0)[0] for k in (1, -1))
    assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-5)
    state = np.full(model.core.state_size, np.nan)
    model.core.modes(model.kernel_params, state, 1)
    at = 0
    for level, q in zip(model.core.posteriors(state), model.dims, strict=True):
        own = at + np.arange(level.centres.size).reshape(-1, q)
        np.testing.assert_allclose(level.centres, v[own], atol=1e-9)
        blocks = covariance[own[:, :, None], own[:, None, :]]
        np.testing.assert_allclose(level.covariances, blocks, atol=1e-9)
        at += own.size
    assert at == v.size
    # What the state holds from other parameters only guides the search.
    model.core.evaluate(3 * model.kernel_params, 0, state, 1)
    again = model.core.evaluate(model.kernel_params, 1, state, 1)
    assert again[0] == pytest.approx(value, abs=1e-8)
    np.testing.assert_allclose(again[1], gradient, atol=1e-7)


@pytest.mark.parametrize("name", FILLS)
def test_threads_do_not_change_a_bit(name):
    model = Binary(name)
    alone, shared = (evaluate(model.core, model.kernel_params, 2, threads) for threads in (1, 3))
    for one, other in zip(alone, shared, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("name", ["dense", "reordered", "uneven"])
def test_the_approximate_hessian_converges_quickly(name):
    model = Binary(name)
    kernel_params = model.kernel_params
    for _ in range(15):
        _, gradient, hessian, _ = evaluate(model.core, kernel_params, 2)
        step = np.linalg.solve(-hessian.reshape(kernel_params.size, -1), gradient)
        kernel_params = kernel_params + step
    assert 0 <= step @ gradient < 1e-10


def test_a_poor_state_or_impossible_parameters_do_no_harm():
    model = Binary("dense")
    value = evaluate(model.core, model.kernel_params)[0]
    for start in (50.0, 1e200, np.inf):
        state = np.full(model.core.state_size, start)
        assert model.core.evaluate(model.kernel_params, 0, state, 1)[0] == pytest.approx(
            value, abs=1e-8
        )
    assert model.core.evaluate(model.kernel_params * 1e200, 2, state, 1)[0] == -np.inf
    assert model.core.evaluate(model.kernel_params, 0, state, 1)[0] == pytest.approx(
        value, abs=1e-8
    )


def test_a_factor_that_cannot_fit_is_not_built():
    n = 60_000
    rng = np.random.default_rng(0)
    codes = [compact(rng.integers(2000, size=n)) for _ in range(3)]
    empty = _core.Design(n, True, [], [], None, 1)
    rows = _core.CumulativeLink(
        "logit", [], [None, np.ones(n), None], np.ones(n, np.int8), None, None
    )
    assert _core.crossed(rows, empty, codes, [10, 10, 10], [(0, 0)], None) is None


def test_nested_posteriors_and_path_factors_match_dense_algebra():
    model = Binary("nested leftovers")
    model.codes = model.codes[2:0:-1]
    model.dims = [2, 1]
    model.cholesky_entries = full_cholesky_entries(model.dims)
    model.kernel_params = model.kernel_params[: 2 + len(model.cholesky_entries)]
    _, v, covariance = model.dense()
    tree, n = _core.Tree(model.codes), len(model.sides)
    z = _core.Design(n, True, [model.z[:, 1].copy()], [], tree, 1)
    offsets = [None, np.full(n, _core.OPEN), None]
    rows = _core.CumulativeLink("logit", [(0, z)], offsets, model.sides, None, tree)
    core = rows.nested(tree, z, model.dims, model.cholesky_entries, [None], "laplace", 1)
    state = np.full(core.state_size, np.nan)
    core.modes(model.kernel_params, state, 1)
    top, leaves = core.posteriors(state)
    np.testing.assert_allclose(np.r_[top.centres.ravel(), leaves.centres.ravel()], v, atol=1e-7)
    own = top.centres.size + np.arange(len(leaves.centres))
    np.testing.assert_allclose(leaves.covariances[:, 0, 0], covariance[own, own], atol=1e-7)
    parents = np.empty_like(own)
    parents[model.codes[1]] = model.codes[0]
    outer, inner = core.path_factors(state)
    between = np.einsum("gik,gk->gi", outer[parents], inner[:, 0, :2])
    expected = covariance[own[:, None], 2 * parents[:, None] + np.arange(2)]
    np.testing.assert_allclose(between, expected, atol=1e-7)
