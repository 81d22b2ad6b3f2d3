"""The spherical-radial and tailored rules, against the moments of the normal distribution."""

from itertools import combinations_with_replacement
from math import prod

import numpy as np
import pytest

from mixedord.likelihood.cubature import MOST_SPHERICAL_DIMS, Spheres
from mixedord.likelihood.integration import Integration
from mixedord.likelihood.tailored import FIRST_SPHERES, ON_SPHERES, TailoredRule

EVERY_DIMS = range(1, MOST_SPHERICAL_DIMS + 1)
KINDS = [Spheres(5, 1), Spheres(7, 2), Spheres(7, 3, turned=True), Spheres(11, 2), Spheres(11, 4)]


def normal_moment(power):
    return 0 if power % 2 else prod(range(power - 1, 0, -2))


def integral(rule, powers):
    return np.exp(rule.ln_weights) @ np.prod(rule.nodes ** np.array(powers), axis=1)


@pytest.mark.parametrize("dims", EVERY_DIMS)
@pytest.mark.parametrize("spheres", KINDS, ids=str)
def test_a_rule_is_exact_up_to_its_degree(spheres, dims):
    """The powers of linear forms span the polynomials, so random ones try every monomial."""
    nodes, ln_weights = spheres.rule(dims)
    assert nodes.shape == (spheres.size(dims), dims)
    assert np.isfinite(ln_weights).all()  # so every weight is positive
    directions = np.random.default_rng(dims).normal(size=(dims, 6))
    along = nodes @ (directions / np.linalg.norm(directions, axis=0))
    for power in range(min(spheres.degree, 4 * spheres.radii + 1) + 1):
        found = np.exp(ln_weights) @ along**power
        assert found == pytest.approx(normal_moment(power), rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("dims", [3, 5, 10])
def test_a_rule_is_not_exact_beyond_its_degree(dims):
    found = integral(FIRST_SPHERES.rule(dims), [8] + [0] * (dims - 1))
    assert found != pytest.approx(normal_moment(8), rel=1e-3)
    found = integral(Spheres(5, 1).rule(dims), [6] + [0] * (dims - 1))
    assert found != pytest.approx(normal_moment(6), rel=1e-3)


@pytest.mark.parametrize("dims", [2, 5, 8])
def test_reversing_an_axis_leaves_a_rule_as_it_is(dims):
    def as_set(nodes, ln_weights):
        return set(map(tuple, np.c_[nodes, ln_weights].round(10).tolist()))

    nodes, ln_weights = Spheres(11, 2).rule(dims)
    for signs in 1 - 2 * np.eye(dims):
        assert as_set(nodes * signs, ln_weights) == as_set(nodes, ln_weights)


def test_a_tailored_rule_gives_each_dimension_its_own_points():
    rule = TailoredRule((4, 2), (ON_SPHERES, 9, ON_SPHERES, ON_SPHERES, 3, ON_SPHERES))
    outer, inner = rule.by_level()
    assert rule.nodes == len(outer.nodes) * len(inner.nodes) == (53 * 9) * (3 * 5)
    assert integral(outer, [0, 16, 0, 0]) == pytest.approx(normal_moment(16))
    assert integral(outer, [2, 16, 2, 2]) == pytest.approx(normal_moment(16))
    assert integral(outer, [16, 0, 0, 0]) < 0.9 * normal_moment(16)
    assert integral(inner, [4, 8]) == pytest.approx(3 * 105)


@pytest.mark.parametrize("levels", [(5,), (7,), (10,), (2, 3), (3, 3), (1, 1, 3), (1, 9)])
def test_refining_ends_and_every_rule_on_the_way_has_another_to_check_it(levels):
    dims = sum(levels)
    for strengths in (np.ones(dims), 0.2 ** np.arange(dims), np.zeros(dims)):
        rule = Integration("mvaghermite", 7, asked=False).first(levels, 1000)
        seen = []
        while rule is not None:
            assert rule not in seen
            assert len(seen) < 20
            seen.append(rule)
            assert rule.reference(dims, 1000) not in (None, rule)
            rule = rule.following(levels, 1000, strengths)


def test_up_to_ten_effects_on_three_levels_have_a_rule_and_a_check():
    usual = Integration("mvaghermite", 7, asked=False)
    for depth in (1, 2, 3):
        for levels in combinations_with_replacement(EVERY_DIMS, depth):
            dims = sum(levels)
            if dims <= MOST_SPHERICAL_DIMS:
                rule = usual.first(levels, 2000)
                assert rule.is_affordable(dims, 2000), levels
                assert rule.reference(dims, 2000) is not None, levels
