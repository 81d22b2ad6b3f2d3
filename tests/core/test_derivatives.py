"""Every analytic derivative of the core against finite differences."""

import numpy as np
import pytest

from differences import check
from mixedord import _core

ROWS = 150


def row_model(kind, tree, rng, weighted, levels=3):
    """A model with dense, coded and coded-with-values columns and a scale equation."""
    x, s = rng.normal(size=(2, ROWS))
    coded = [
        (rng.integers(levels, size=ROWS).astype(np.uint32), values, levels) for values in (None, s)
    ]
    mean = _core.Design(ROWS, True, [x, x * s], coded, tree, 1)
    scale = _core.Design(ROWS, True, [s], coded[:1], tree, 1)
    kernel_params = 0.3 * rng.normal(size=mean.size + scale.size)
    weights = rng.uniform(0.5, 2, ROWS) if weighted else None
    if kind == "interval":
        lower = rng.normal(size=ROWS)
        upper = lower + rng.choice([0, 1e-9, 0.03, 1, np.inf], ROWS)
        lower[np.isfinite(upper) & (rng.random(ROWS) < 0.2)] = -np.inf
        anchors, widths, sides = _core.anchor_intervals(lower, upper, 0.1)
        designs = [(0, mean), (2, scale)]
        return _core.CumulativeLink(
            "probit", designs, [anchors, widths, None], sides, weights, tree
        ), kernel_params
    y = rng.integers(5, size=ROWS).astype(np.uint32)
    cuts = _core.Design(ROWS, False, [], [(y, None, 5)], tree, 1)
    designs = [(0, mean), (2, scale), (0, cuts), (1, cuts)]
    widths = np.where((y == 0) | (y == 4), _core.OPEN, 0.0)
    sides = np.where(y == 0, -1, 1).astype(np.int8)
    rows = _core.CumulativeLink(kind, designs, [None, widths, None], sides, weights, tree)
    return rows, np.r_[kernel_params, -1, -1, 0, 0.04, 0.8, 0, 1, 0.04, 0.76, 0]


def nested_model(kind, method, points, dims, weighted, levels=3):
    rng = np.random.default_rng(1)
    leaves = rng.permutation(np.r_[np.zeros(54), np.arange(96) % 12]).astype(np.uint32)
    tree = _core.Tree([leaves % 3, leaves % 6, leaves][3 - len(dims) :])
    rows, kernel_params = row_model(kind, tree, rng, weighted, levels)
    z = _core.Design(ROWS, True, [rng.normal(size=ROWS)], [], tree, 1)
    starts = np.cumsum([0, *dims])
    cholesky_entries = [
        (c, starts[k] + d) for k, q in enumerate(dims) for c in range(q) for d in range(q)
    ]
    counts = [3, 6, 12][4 - len(dims) :]
    weights = [rng.uniform(0.5, 2, count) if weighted else None for count in counts]
    likelihood = rows.nested(tree, z, dims, cholesky_entries, weights, method, points)
    return likelihood, np.r_[kernel_params, rng.uniform(0.2, 0.7, len(cholesky_entries))]


KINDS = ["logit", "probit", "cloglog", "loglog", "interval"]
SHAPES = [[1], [2], [1, 1], [2, 1], [1, 1, 2]]


@pytest.mark.parametrize("kind", KINDS)
def test_independent_rows(kind):
    rows, kernel_params = row_model(kind, None, np.random.default_rng(0), weighted=True)
    check(rows.independent(1), kernel_params)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dims", SHAPES, ids=str)
def test_with_nodes_held(kind, dims):
    check(*nested_model(kind, "mvaghermite", 3, dims, weighted=len(dims) != 2), frozen=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dims", SHAPES, ids=str)
@pytest.mark.parametrize("points", [1, 2])
def test_gradient_follows_the_mode(kind, dims, points):
    check(*nested_model(kind, "mcaghermite", points, dims, weighted=points == 2), hessian=False)


def test_with_nodes_at_the_prior():
    check(*nested_model("logit", "ghermite", 9, [1, 1], weighted=False))


def test_where_each_group_meets_few_of_many_columns():
    check(*nested_model("logit", "mvaghermite", 3, [1, 1], weighted=True, levels=30), frozen=True)


def intercepts_alone(dims, weights, stretch=1.0):
    """A logit whose exponentials leave the inner loop, unless it has weights."""
    rng = np.random.default_rng(4)
    leaves = rng.permutation(np.r_[np.zeros(54), np.arange(96) % 12]).astype(np.uint32)
    tree, y = _core.Tree([leaves % 3, leaves][2 - len(dims) :]), rng.integers(4, size=ROWS)
    mean = _core.Design(ROWS, True, [stretch * rng.normal(size=ROWS)], [], tree, 1)
    cuts = _core.Design(ROWS, False, [], [(y.astype(np.uint32), None, 4)], tree, 1)
    offsets, sides = (
        [None, np.where(y % 3, 0.0, _core.OPEN), None],
        np.where(y, 1, -1).astype(np.int8),
    )
    rows = _core.CumulativeLink(
        "logit", [(0, mean), (0, cuts), (1, cuts)], offsets, sides, weights, tree
    )
    z, cholesky_entries = (
        _core.Design(ROWS, True, [], [], tree, 1),
        [(0, d) for d in range(len(dims))],
    )
    return rows.nested(tree, z, dims, cholesky_entries, [None] * (len(dims) - 1), "mvaghermite", 5)


@pytest.mark.parametrize("dims", [[1], [1, 1]], ids=str)
@pytest.mark.parametrize(("stretch", "entry"), [(1, 0.6), (40, 0.6), (1, 25.0)])
def test_exponentials_out_of_the_loop(dims, stretch, entry):
    kernel_params = np.r_[0.2, 0.5, -1, -1, 0, 0.04, 0, 1, 0.04, 0, [entry] * len(dims)]
    quick, plain = (intercepts_alone(dims, weights, stretch) for weights in (None, np.ones(ROWS)))
    state = np.full(plain.state_size, np.nan)
    plain.evaluate(kernel_params, 0, state, 1)
    state[0 :: 1 + len(dims)] += 0.05 * entry  # the largest entry then shifts beyond reach
    found, wanted = (
        each.evaluate(kernel_params, 2, state, 1, frozen=True) for each in (quick, plain)
    )
    for one, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-9)
    if entry < 1:
        check(quick, kernel_params, frozen=True)


def test_an_open_interval_stays_open_under_any_sigma():
    scale = _core.Design(1, True, [], [], None, 1)
    offsets = [np.zeros(1), np.full(1, _core.OPEN), None]
    rows = _core.CumulativeLink("logit", [(2, scale)], offsets, np.ones(1, np.int8), None, None)
    for ln_sigma in (-140.0, 0.5, 140.0):
        sums = rows.independent(1).evaluate(np.array([ln_sigma]), 2, np.zeros(0), 1)
        assert sums.value == pytest.approx(np.log(0.5), rel=1e-15)
        assert sums.gradient == sums.hessian == 0
