"""Rules that spend nodes where a model needs them, in place of equal points in every dimension."""

from dataclasses import dataclass, replace
from itertools import pairwise
from math import ceil, prod

import numpy as np

from mixedord.arrays import Floats
from mixedord.likelihood.cubature import Cubature, Spheres, hermite, product_of

ON_SPHERES = 0  # as a dimension's points: it shares a spherical-radial rule with others
# The degrees of these are 5, 7 and 11. The second serves groups of 30 rows with usual variances.
ROUGH_SPHERES = Spheres(5, 1)
FIRST_SPHERES = Spheres(7, 2)
FINE_SPHERES = Spheres(11, 4)
_MOST_RADII = 9  # beyond these, the error is all in the directions
_LEAST_POINTS = 3  # to find a variance, even one of zero
_GROWTH = 1.5  # of the points of the dimension that needs most
# A dimension stands out if it moves the rows by this share of what the strongest does. Up to two
# such dimensions leave the spheres for points of their own.
_STANDS_OUT = 1 / 3
_MOST_STANDING_OUT = 2


@dataclass(frozen=True)
class TailoredRule:
    """At each level, the product of a spherical-radial rule and of Gauss-Hermite rules."""

    levels: tuple[int, ...]  # the dimensions of each, outermost first
    points: tuple[int, ...]  # by dimension over all levels
    spheres: Spheres = FIRST_SPHERES

    @classmethod
    def spherical(cls, levels: tuple[int, ...], spheres: Spheres) -> "TailoredRule":
        return cls(levels, (ON_SPHERES,) * sum(levels), spheres)

    @property
    def nodes(self) -> int:
        """Along a path from a top group to a leaf."""
        shared = [points.count(ON_SPHERES) for points in self._points_by_level()]
        on_spheres = prod(self.spheres.size(dims) for dims in shared if dims)
        return on_spheres * prod(count for count in self.points if count != ON_SPHERES)

    @property
    def most_points(self) -> int:
        """On any line through the centre."""
        return max(count or 2 * self.spheres.radii + 1 for count in self.points)

    def by_level(self) -> list[Cubature]:
        rules = []
        for points in self._points_by_level():
            shared = [d for d, count in enumerate(points) if count == ON_SPHERES]
            apart = [d for d, count in enumerate(points) if count != ON_SPHERES]
            factors = [self.spheres.rule(len(shared))] if shared else []
            nodes, ln_weights = product_of(factors + [hermite(points[d]) for d in apart])
            rules.append(Cubature(nodes[:, np.argsort(shared + apart)], ln_weights))
        return rules

    def describe(self) -> str:
        counts = " x ".join(str(count) for count in self.points if count != ON_SPHERES)
        if ON_SPHERES not in self.points:
            return f"{counts} points"
        name = f"spherical-radial x {counts} points" if counts else "spherical-radial"
        return f"{name}, {self.nodes:,} nodes"

    def finer(self, strengths: Floats) -> list["TailoredRule"]:
        """The rules that could come next, the best first. `strengths` says how far a standard
        deviation in each dimension moves the rows."""
        shares = strengths / strengths.max() if strengths.max() > 0 else np.ones(len(strengths))
        most = ceil(_GROWTH * self.most_points)
        needed = _LEAST_POINTS + np.rint((most - _LEAST_POINTS) * shares).astype(int)
        if ON_SPHERES not in self.points:
            return [replace(self, points=tuple(needed.tolist()))]
        apart = shares > _STANDS_OUT
        if self.spheres == ROUGH_SPHERES or apart.sum() > _MOST_STANDING_OUT:
            return self._with_more_spheres()
        points = tuple(np.where(apart, needed, ON_SPHERES).tolist())
        radii = max(int(needed[~apart].max()) // 2, FIRST_SPHERES.radii)
        choices = [FINE_SPHERES] if radii >= FINE_SPHERES.radii else []
        choices.append(replace(FIRST_SPHERES, radii=min(radii, FINE_SPHERES.radii)))
        return [TailoredRule(self.levels, points, spheres) for spheres in choices]

    def _with_more_spheres(self) -> list["TailoredRule"]:
        degree = self.spheres.degree
        radii = self.spheres.radii
        if degree == ROUGH_SPHERES.degree:
            choices = [FIRST_SPHERES]
        elif degree == FINE_SPHERES.degree:
            choices = [Spheres(degree, ceil(_GROWTH * radii))] if radii < _MOST_RADII else []
        elif radii == FIRST_SPHERES.radii:
            choices = [Spheres(degree, radii + 1)]
        else:
            choices = [FINE_SPHERES]
        return [replace(self, spheres=spheres) for spheres in choices]

    def references(self) -> list["TailoredRule"]:
        """Rules to check this one against, the best first. Each differs from it in every
        dimension, in its radii and in its directions, so that the two share no error. The last is
        coarser if any rule is, since agreeing with that shows convergence too."""
        more = [count and max(count + 1, int(_GROWTH * count) - 2) for count in self.points]
        fewer = [count and max(int(count / _GROWTH), _LEAST_POINTS) for count in self.points]
        degree = max(self.spheres.degree, FIRST_SPHERES.degree)
        radii = self.spheres.radii
        found = [TailoredRule(self.levels, tuple(more), Spheres(degree, radii + 1, turned=True))]
        if radii > 1:
            coarser = Spheres(FIRST_SPHERES.degree if radii > 2 else 5, radii - 1, turned=True)
            found.append(TailoredRule(self.levels, tuple(fewer), coarser))
        else:
            found.append(TailoredRule(self.levels, tuple(more), Spheres(5, 2, turned=True)))
        return found

    def for_exploring(self) -> "TailoredRule":
        points = (count and max(count // 2, _LEAST_POINTS) for count in self.points)
        return TailoredRule(self.levels, tuple(points), ROUGH_SPHERES)

    def _points_by_level(self) -> list[tuple[int, ...]]:
        return [self.points[start:end] for start, end in pairwise(np.cumsum([0, *self.levels]))]
