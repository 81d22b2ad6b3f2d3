"""Rules for the standard normal density in several dimensions, with far fewer nodes than a grid.

A product of n Gauss-Hermite points integrates every polynomial of degree 2n - 1, and a great many
more that matter little. A spherical-radial rule leaves those out: it has the centre, and one set of
directions on each of a few spheres. See "Tailored rules" in docs/methods.md.

Every rule here has positive weights, so the posterior on its nodes is a distribution. Unless
it is turned, it is unchanged when an axis is reversed, so a variance of zero stays stationary.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product
from math import comb, perm, prod
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats

MOST_SPHERICAL_DIMS = 10

# The directions that integrate a degree over the sphere, by dimensions. A count k stands for every
# direction with k coordinates of plus or minus one and the rest zero. Degree 11 also has every
# direction with one coordinate of plus or minus three and the rest plus or minus one. A search by
# linear programming found these as the fewest such directions whose weights are positive.
_NONZERO: dict[int, dict[int, tuple[int, ...]]] = {
    5: {dims: (1, dims) for dims in range(2, MOST_SPHERICAL_DIMS + 1)},
    7: {2: (1, 2)}
    | {dims: (1, 2, dims) for dims in range(3, 8)}
    | {8: (2, 8), 9: (1, 3, 9), 10: (1, 3, 10)},
    11: {
        2: (1, 2),
        3: (1, 2, 3),
        4: (1, 2, 3, 4),
        5: (1, 2, 3, 4, 5),
        6: (1, 2, 3, 4, 6),
        7: (1, 2, 3, 4, 7),
        8: (1, 2, 4, 8),
        9: (1, 2, 4, 5, 9),
        10: (1, 2, 4, 5, 10),
    },
}


class Cubature(NamedTuple):
    nodes: Floats  # (nodes, dimensions)
    ln_weights: Floats  # the weights sum to one


@cache
def hermite(points: int) -> Cubature:
    """The Gauss-Hermite rule, in one dimension."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return Cubature(nodes[:, None], np.log(weights / weights.sum()))


def product_of(rules: Sequence[Cubature]) -> Cubature:
    """Every combination of the rules' nodes, with their dimensions side by side."""
    choices = np.indices([len(rule.nodes) for rule in rules]).reshape(len(rules), -1)
    pairs = list(zip(rules, choices, strict=True))
    nodes = np.hstack([rule.nodes[chosen] for rule, chosen in pairs])
    return Cubature(nodes, np.sum([rule.ln_weights[chosen] for rule, chosen in pairs], axis=0))


@dataclass(frozen=True)
class Spheres:
    """A spherical-radial rule. It is exact up to `degree`, or to 4 `radii` + 1 if that is less."""

    degree: int  # of its directions: 5, 7 or 11
    radii: int
    turned: bool = False  # away from the axes, which gives it errors of its own

    def size(self, dims: int) -> int:
        """The nodes of `rule`, without making them."""
        if dims == 1:
            return 2 * self.radii + 1
        directions = sum(comb(dims, count) * 2**count for count in _NONZERO[self.degree][dims])
        if self.degree == 11:
            directions += dims * 2**dims
        return directions * self.radii + 1

    def rule(self, dims: int) -> Cubature:
        if dims == 1:
            return hermite(self.size(dims))
        directions, ln_shares = _sphere(dims, self.degree)
        if self.turned:
            # The cosine transform is orthogonal, and spreads each axis over all the others.
            halves = np.arange(dims) + 0.5
            cosines = np.cos(np.pi / dims * np.outer(halves, halves))
            directions = directions @ cosines * np.sqrt(2 / dims)
        radii, weights = _radial(dims, self.radii)
        nodes = [np.zeros((1, dims)), *(radius * directions for radius in radii)]
        ln_weights = [np.log([1 - weights.sum()]), *(np.log(x) + ln_shares for x in weights)]
        return Cubature(np.vstack(nodes), np.concatenate(ln_weights))


def _radial(dims: int, count: int) -> tuple[Floats, Floats]:
    """Radii and their weights; the centre has the weight that is left. Half the squared radius has
    a gamma distribution, and this is its Gauss-Radau rule, from the Laguerre polynomials' Jacobi
    matrix."""
    shape = dims / 2 + 1
    orders = np.arange(count)
    beside = np.sqrt(orders[1:] * (orders[1:] + shape - 1))
    halved_squares, vectors = np.linalg.eigh(np.diag(2 * orders + shape) + np.diag(beside, -1))
    return np.sqrt(2 * halved_squares), vectors[0] ** 2 * dims / 2 / halved_squares


@cache
def _sphere(dims: int, degree: int) -> Cubature:
    """Unit vectors, in sets that share a weight. By symmetry, it is enough that they integrate the
    products of even powers of the coordinates whose degree is `degree` - 1."""
    sets = [_signed(_with_nonzero(dims, count)) for count in _NONZERO[degree][dims]]
    if degree == 11:
        sets.append(_signed(1 + 2 * np.eye(dims)))
    powers = [x for x in _partitions(degree // 2, degree // 2) if len(x) <= dims]
    found = [[np.prod((x[:, : len(p)] ** 2) ** p, axis=1).mean() for x in sets] for p in powers]
    # The normal's moments, over that of its squared radius.
    moments = np.array([prod(perm(2 * k, k) >> k for k in p) for p in powers])
    exact = moments / prod(range(dims, dims + degree - 1, 2))
    shares = np.linalg.lstsq(np.array(found) / exact[:, None], np.ones(len(powers)), rcond=None)[0]
    sizes = [len(x) for x in sets]
    return Cubature(np.vstack(sets), np.repeat(np.log(shares / sizes), sizes))


def _with_nonzero(dims: int, count: int) -> Floats:
    return np.asarray(np.eye(dims)[list(combinations(range(dims), count))].sum(axis=1))


def _signed(vectors: Floats) -> Floats:
    """Of length one, with every choice of signs. All have equally many nonzero coordinates."""
    count = int(np.count_nonzero(vectors[0]))
    signs = np.array(list(product((1.0, -1.0), repeat=count)))
    signed = np.repeat(vectors / np.linalg.norm(vectors[0]), len(signs), axis=0)
    signed[signed != 0] *= np.tile(signs.ravel(), len(vectors))
    return signed


def _partitions(total: int, largest: int) -> Iterator[tuple[int, ...]]:
    """The ways to write `total` as a sum of descending counts, none above `largest`."""
    if total == 0:
        yield ()
    for first in range(min(total, largest), 0, -1):
        for rest in _partitions(total - first, first):
            yield (first, *rest)
