"""The multinomial kernels against scalar formulas and finite differences."""

import numpy as np
import pytest
from scipy import special

from differences import check
from mixedord import _core

ROWS = 150
ERRORS = [("logit", 1.0, None), ("probit", 1.0, None), ("probit", 0.7, 15)]
each_error = pytest.mark.parametrize("errors", ERRORS, ids=str)


def row_model(errors, outcomes, tree, rng, weighted):
    codes = rng.integers(2, size=ROWS).astype(np.uint32)
    design = _core.Design(ROWS, True, [rng.normal(size=ROWS)], [(codes, None, 2)], tree, 1)
    chosen = rng.integers(outcomes, size=ROWS).astype(np.uint32)
    weights = rng.uniform(0.5, 2, ROWS) if weighted else None
    return _core.Multinomial(*errors, design, chosen, outcomes, [], weights, tree)


def nested_model(errors, outcomes, dims, slopes, method, points, weighted):
    rng = np.random.default_rng(1)
    leaves = rng.permutation(np.r_[np.zeros(54), np.arange(96) % 12]).astype(np.uint32)
    tree = _core.Tree([leaves % 3, leaves][2 - len(dims) :])
    rows = row_model(errors, outcomes, tree, rng, weighted)
    z = _core.Design(ROWS, True, list(rng.normal(size=(slopes, ROWS))), [], tree, 1)
    effects = range((outcomes - 1) * z.size)
    entries = [(c, d) for c in effects for d in range(sum(dims)) if (c + d) % 4 != 3]
    weights = [rng.uniform(0.5, 2, 12) if weighted else None] * (len(dims) - 1)
    likelihood = rows.nested(tree, z, dims, entries, weights, method, points)
    return likelihood, rng.uniform(-0.6, 0.6, likelihood.size)


@each_error
@pytest.mark.parametrize("outcomes", [2, 3, 5])
def test_independent_rows(errors, outcomes):
    rng = np.random.default_rng(0)
    likelihood = row_model(errors, outcomes, None, rng, weighted=True).independent(1)
    check(likelihood, rng.normal(size=likelihood.size))


SHAPES = [(2, [1], 0), (3, [2], 0), (3, [3], 1), (4, [2], 0), (3, [1, 2], 0), (4, [1, 1], 1)]


@pytest.mark.parametrize("errors", ERRORS[:2], ids=str)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_with_nodes_held(errors, shape):
    check(*nested_model(errors, *shape, "mvaghermite", 3, shape[0] == 3), frozen=True)


@pytest.mark.parametrize("errors", [ERRORS[0], ("probit", 0.7, None)], ids=str)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("points", [1, 2])
def test_gradient_follows_the_mode(errors, shape, points):
    check(*nested_model(errors, *shape, "mcaghermite", points, points == 2), hessian=False)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("outcomes", [2, 3, 4, 8, 16])
def test_a_rows_probability_keeps_its_digits_far_into_the_tails(link, outcomes):
    rng = np.random.default_rng(outcomes)
    constant = _core.Design(1, True, [], [], None, 1)
    t = np.arange(-12, 150, 0.05)[:, None]
    for spread in np.geomspace(0.1, 30, 40):
        etas = np.r_[spread * rng.normal(size=outcomes - 1), 0.0]
        chosen = rng.integers(outcomes, size=1).astype(np.uint32)
        rows = _core.Multinomial(link, 1.0, None, constant, chosen, outcomes, [], None, None)
        found = rows.independent(1).evaluate(etas[:-1].copy(), 0, np.zeros(0), 1).value
        expected = special.log_softmax(etas)[chosen[0]]
        if link == "probit":
            leads = etas[chosen] - np.delete(etas, chosen)
            terms = special.log_ndtr(t + leads).sum(axis=1) - t[:, 0] ** 2 / 2
            expected = special.logsumexp(terms) + np.log(0.05 / np.sqrt(2 * np.pi))
        assert found == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("outcomes", [3, 4])
@pytest.mark.parametrize("stretch", [1, 400])
def test_the_logits_odds_agree_with_its_etas(outcomes, stretch):
    """A slope of no variance leaves the model as it is, but keeps exponentials in the loop."""
    found = []
    for slopes in ([], [np.ones(ROWS)]):
        tree = _core.Tree([np.arange(ROWS, dtype=np.uint32) % 9])
        rows = row_model(ERRORS[0], outcomes, tree, np.random.default_rng(0), weighted=False)
        z = _core.Design(ROWS, True, slopes, [], tree, 1)
        entries = [(k * z.size, k % 2) for k in range(outcomes - 1)]
        likelihood = rows.nested(tree, z, [2], entries, [], "ghermite", 4)
        kernel_params = stretch * np.random.default_rng(1).uniform(0.2, 0.6, likelihood.size)
        found.append(likelihood.evaluate(kernel_params, 2, np.zeros(likelihood.state_size), 1))
    assert np.isfinite(found[0].value)
    for one, other in zip(*found, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-9)
