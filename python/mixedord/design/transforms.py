"""Transforms that learn constants from the sample: center, scale, poly and bs."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from math import sqrt
from operator import mul
from typing import Any

import numpy as np
import polars as pl

from mixedord.design.expressions import fold, num, to_polars
from mixedord.design.info import Expr
from mixedord.design.sample import Sample
from mixedord.errors import DataError

_LEARNED = ("center", "scale", "poly", "bs")
_VANISHED = 1e-16  # a polynomial whose squared norm falls by this factor is rounding error


def is_pending(expr: Expr) -> bool:
    """Whether an expression still has something to learn."""
    return expr.op in _LEARNED or any(map(is_pending, expr.args))


def known_parts(expr: Expr) -> Iterator[Expr]:
    """The largest parts of an expression that can be computed before anything is learned."""
    if not is_pending(expr):
        yield expr
    else:
        for arg in expr.args[:1] if expr.op in _LEARNED else expr.args:
            yield from known_parts(arg)


class Transforms:
    """Learns each transform once, unweighted, and rewrites it as arithmetic on its constants."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.learned: dict[object, list[list[float]]] = {}

    def apply(self, expr: Expr) -> Expr:
        args = tuple(map(self.apply, expr.args))
        if expr.op not in _LEARNED:
            return replace(expr, args=args)
        x, reference = args
        key = (expr.op, reference, expr.numbers[1:])
        if key not in self.learned:
            self.learned[key] = self.learn(expr, to_polars(reference).fill_nan(None))
        constants = self.learned[key]
        if expr.op == "bs":
            index, _, degree = map(float, expr.numbers[:3])
            return Expr("bspline", (x,), numbers=(degree, index, *constants[0]))
        # The rest are each a product of (x - root) over a divisor.
        divisor, *roots = constants[int(expr.numbers[0]) - 1 if expr.numbers else 0]
        product = fold("mul", [Expr("sub", (x, num(root))) for root in roots])
        return product if divisor == 1 else Expr("div", (product, num(divisor)))

    def apply_to_fields(self, record: Any) -> Any:
        """A copy of an Outcome or an Equation, with each of its own expressions rewritten."""
        fields = vars(record).items()
        return replace(record, **{k: self.apply(v) for k, v in fields if isinstance(v, Expr)})

    def learn(self, expr: Expr, x: pl.Expr) -> list[list[float]]:
        """The knots of bs; for the others, each column's divisor and then its roots."""
        mean, sd, low, high = self.sample.aggregate(x.mean(), x.std(), x.min(), x.max())
        if mean is None or not np.isfinite([mean, sd or 0.0]).all():
            raise DataError(f"{expr.text} cannot be computed: its input is missing or too large.")
        if expr.op == "center":
            return [[1.0, mean]]
        if low == high or not sd:
            raise DataError(f"{expr.text} cannot be computed: its input is always {low!r}.")
        if expr.op == "scale":
            return [[sd, mean]]
        if expr.op == "poly":
            return self.polynomials(expr, x, mean, sd)
        count, degree, *inner = expr.numbers[1:]
        if not inner and count > degree:
            shares = np.linspace(0, 1, int(count - degree) + 2)[1:-1]
            inner = list(self.sample.aggregate(*(x.quantile(float(p), "linear") for p in shares)))
        if any(a >= b for a, b in pairwise([low, *inner, high])):
            raise DataError(
                f"The knots of {expr.text} must differ and lie strictly between {low:g} and "
                f"{high:g}, but are {', '.join(f'{k:g}' for k in inner)}. Lower df or give knots=."
            )
        return [[low] * int(degree + 1) + inner + [high] * int(degree + 1)]

    def polynomials(self, expr: Expr, x: pl.Expr, mean: float, sd: float) -> list[list[float]]:
        """R's orthonormal polynomials, by Stieltjes' procedure on the standardized input.

        Each is held by its roots, the eigenvalues of the Jacobi matrix: a stable and short form.
        """
        degree = int(expr.numbers[2])
        z = (x - mean) / sd
        count, first = self.sample.aggregate(x.count(), z.mean())
        alphas = [first]
        norms = [float(count)]
        polynomials = []
        for k in range(1, degree + 1):
            betas = np.sqrt(np.divide(norms[1:], norms[:-1]))
            roots = np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas, -1))
            value = reduce(mul, [z - root for root in roots.tolist()])
            norm, moment = self.sample.aggregate((value**2).sum(), (z * value**2).sum())
            divisor = sqrt(norm) * float(np.prod([sd] * k, dtype=np.longdouble))
            if norm < _VANISHED * norms[-1] or not 0 < divisor < np.inf:
                raise DataError(
                    f"{expr.text} needs more than {degree} distinct values of moderate size. "
                    "Lower the degree."
                )
            alphas.append(moment / norm)
            norms.append(norm)
            polynomials.append([divisor, *(mean + sd * roots).tolist()])
        return polynomials
