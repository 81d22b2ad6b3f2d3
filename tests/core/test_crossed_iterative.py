"""The iterative path against the exact factor and against finite differences."""

import numpy as np
import pytest

from mixedord import _core
from mixedord.errors import ModelError

from .test_crossed_laplace import compact, evaluate, full_cholesky_entries
from .test_derivatives import KINDS, ROWS, row_model

# With this many, the probes of a small model make up the identity, and nothing is left to chance.
EVERY_PROBE = 32


def small(kind, dims):
    """A weighted model with a scale equation on both paths, and parameters for it."""
    rng = np.random.default_rng(3)
    codes = [compact(rng.integers(count, size=ROWS)) for count in [30, 9, 4, 1][: len(dims)]]
    tree = _core.Tree(codes[:1])
    rows, kernel_params = row_model(kind, tree, rng, weighted=True)
    z = _core.Design(ROWS, True, list(rng.normal(size=(2, ROWS))), [], tree, 1)
    entries = full_cholesky_entries(dims)
    arguments = (rows, z, codes, dims, entries, tree, 1)
    kernel_params = np.r_[kernel_params, rng.uniform(0.2, 0.9, len(entries))]
    return (
        _core.crossed_iterative(*arguments, EVERY_PROBE),
        _core.crossed(*arguments),
        kernel_params,
    )


def large(dims, probes=8, count=20_000, groups=(900, 300, 40)):
    """A binary model on both paths, whose groups mostly keep to one of four communities."""
    rng = np.random.default_rng(5)
    home = rng.integers(4, size=count)
    codes = []
    for size in groups[: len(dims)]:
        community = np.where(rng.random(count) < 0.95, home, rng.integers(4, size=count))
        codes.append(compact(4 * rng.integers(size // 4, size=count) + community))
    tree = _core.Tree(codes[:1])
    z = _core.Design(count, True, [rng.normal(size=count)], [], tree, 1)
    signal = sum(rng.normal(0, 0.7, own.max() + 1)[own] for own in codes)
    sides = np.where(rng.logistic(size=count) < signal, -1, 1).astype(np.int8)
    offsets = [None, np.full(count, _core.OPEN), None]
    rows = _core.CumulativeLink("logit", [(0, z)], offsets, sides, None, tree)
    entries = full_cholesky_entries(dims)
    arguments = (rows, z, codes, dims, entries, tree, 1)
    kernel_params = np.r_[0.1, -0.05, [0.7 if column == 0 else 0.2 for column, _ in entries]]
    return _core.crossed_iterative(*arguments, probes), _core.crossed(*arguments), kernel_params


def posteriors(core, kernel_params):
    state = np.full(core.state_size, np.nan)
    core.modes(kernel_params, state, 1)
    return core.posteriors(state)


def differenced_hessian(core, kernel_params):
    steps = 1e-4 * np.eye(len(kernel_params))
    ups, downs = (
        np.array([evaluate(core, kernel_params + sign * step).gradient for step in steps])
        for sign in (1, -1)
    )
    return (ups - downs) / 2e-4


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dims", [[1, 1], [2, 1], [1, 3], [3, 2, 2, 1]], ids=str)
def test_with_every_probe_it_is_the_exact_path(kind, dims):
    iterative, exact, kernel_params = small(kind, dims)
    expected = evaluate(exact, kernel_params)
    assert evaluate(iterative, kernel_params, 0).value == pytest.approx(expected.value, abs=1e-7)
    found = evaluate(iterative, kernel_params)
    assert found.value == pytest.approx(expected.value, abs=1e-6)
    np.testing.assert_allclose(found.gradient, expected.gradient, atol=1e-3)
    pairs = zip(posteriors(iterative, kernel_params), posteriors(exact, kernel_params), strict=True)
    for own, theirs in pairs:
        np.testing.assert_allclose(own.centres, theirs.centres, atol=1e-3)
        np.testing.assert_allclose(own.covariances, theirs.covariances, atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_is_that_of_the_value(kind):
    iterative, _, kernel_params = small(kind, [2, 2, 1])
    gradient = evaluate(iterative, kernel_params).gradient
    for j, step in enumerate(1e-4 * np.eye(len(kernel_params))):
        up, down = (evaluate(iterative, kernel_params + k * step, 0).value for k in (1, -1))
        assert gradient[j] == pytest.approx((up - down) / 2e-4, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dims", [[1], [3]], ids=str)
def test_the_hessian_is_exact_where_the_precision_is_block_diagonal(kind, dims):
    iterative, exact, kernel_params = small(kind, dims)
    hessian = evaluate(iterative, kernel_params, 2).hessian
    expected = differenced_hessian(exact, kernel_params)
    np.testing.assert_allclose(hessian, expected, rtol=2e-3, atol=5e-3)


@pytest.mark.parametrize("dims", [[1, 1], [2, 2], [1, 1, 1]], ids=str)
def test_eight_probes_come_close_on_a_design_with_communities(dims):
    iterative, exact, kernel_params = large(dims)
    found = evaluate(iterative, kernel_params, 2)
    expected = evaluate(exact, kernel_params)
    assert found.value == pytest.approx(expected.value, abs=0.1)
    gap = found.gradient - expected.gradient
    assert np.abs(gap / np.sqrt(np.abs(found.hessian.diagonal()))).max() < 0.03
    pairs = zip(posteriors(iterative, kernel_params), posteriors(exact, kernel_params), strict=True)
    for own, theirs in pairs:
        np.testing.assert_allclose(own.centres, theirs.centres, atol=1e-3)
        variances = [np.einsum("gdd->gd", level.covariances) for level in (own, theirs)]
        np.testing.assert_allclose(*np.sqrt(variances), rtol=0.02)


def test_the_estimate_depends_on_the_covariance_and_not_on_its_factor():
    iterative, _, kernel_params = large([1, 2], count=4000)
    entries = full_cholesky_entries([1, 2])
    # With the intercepts' entry at zero, the slopes' two entries may turn in any direction.
    slope = [2 + entries.index(entry) for entry in ((1, 1), (1, 2))]
    kernel_params[2 + entries.index((0, 1))] = 0
    values = []
    for angle in (0, 0.7, 2.5):
        kernel_params[slope] = 0.6 * np.cos(angle), 0.6 * np.sin(angle)
        values.append(evaluate(iterative, kernel_params, 0).value)
    np.testing.assert_allclose(values, values[0], atol=1e-7, rtol=0)
    kernel_params[2:] = [0.7, 0.7, 0.3, 0]
    assert abs(evaluate(iterative, kernel_params).gradient[-1]) < 1e-9


@pytest.mark.parametrize("dims", [[1, 1], [2, 1, 2]], ids=str)
def test_threads_do_not_change_a_bit(dims):
    iterative, _, kernel_params = large(dims, probes=16, count=40_000, groups=(900, 100, 40))
    alone, shared = (evaluate(iterative, kernel_params, 2, threads) for threads in (1, 3))
    for one, other in zip(alone, shared, strict=True):
        np.testing.assert_array_equal(one, other)


def test_a_poor_state_or_extreme_parameters_do_no_harm():
    iterative, exact, kernel_params = large([1, 1], count=4000)
    value = evaluate(iterative, kernel_params, 0).value
    for start in (50.0, 1e200, np.inf):
        state = np.full(iterative.state_size, start)
        assert iterative.evaluate(kernel_params, 0, state, 1).value == pytest.approx(
            value, abs=1e-6
        )
    assert iterative.evaluate(kernel_params * 1e200, 2, state, 1).value == -np.inf
    for variances in ([0, 0], [0.7, 0], [0, 0.7]):
        kernel_params[2:] = variances
        found, expected = (evaluate(core, kernel_params, 2) for core in (iterative, exact))
        assert found.value == pytest.approx(expected.value, abs=1e-6)
        np.testing.assert_allclose(found.gradient, expected.gradient, atol=1e-3)
        assert np.isfinite(found.hessian).all()


@pytest.mark.parametrize(
    ("first", "probes", "complaint"),
    [
        ([1, 0, 1, 0], 8, "sorted"),
        ([0, 0, 2, 2], 8, "no gaps"),
        ([1, 1, 2, 2], 8, "no gaps"),
        ([0, 0, 1, 9], 8, "no gaps"),
        ([0, 0, 1, 1], 0, "eights"),
        ([0, 0, 1, 1], 12, "eights"),
    ],
)
def test_bad_arguments_are_refused(first, probes, complaint):
    codes = [np.array(own, np.uint32) for own in (first, [1, 0, 1, 0])]
    z = _core.Design(4, True, [], [], None, 1)
    rows = _core.CumulativeLink("logit", [], [None, np.ones(4), None], np.ones(4, "i1"), None, None)
    with pytest.raises(ModelError, match=complaint):
        _core.crossed_iterative(rows, z, codes, [1, 1], [(0, 0)], None, 1, probes)


def test_the_exact_factors_work_follows_the_design():
    rng = np.random.default_rng(0)
    users, items, few = (rng.integers(size, size=50_000) for size in (3000, 1000, 10))

    def work(*labels):
        return _core.dense_work([compact(own) for own in labels], [1] * len(labels))

    assert work(users, items) == 1000**3
    # Ten separate blocks of a hundred items each.
    assert work(users, users % 10 * 100 + items % 100) == 10 * 100**3
    # Classes of three users each tie nothing but the few raters together.
    assert work(users, users // 3, few) < 100**3
